"""Penalties for constraints. Each is a sum of squares, so that least-squares methods can take it as more residuals.

With g scaled to be of order one, and equalities always as w·h²:

    exterior    w·max(0, g + shift)²; with the shift as a multiplier estimate, this is the augmented Lagrangian
    interior    −r/g, and infinite outside
    extended    −r/g for g ≤ ε, and beyond that its tangent, −r(2ε − g)/ε²

A noisy model needs long difference steps, which would straddle the kink of max(0, ·) and give a false slope. So there,
a constraint that has a multiplier is **held**: it is penalised on both sides, as an equality is.

`methods/local/constrained.py` tightens them from one descent to the next, and has the reference.
"""

import numpy as np

from ensemble.records import Array, record

KINDS = "augmented", "exterior", "interior", "extended"


@record("penalty")
class Penalty:
    kind: str  # one of KINDS, or "raw" for the values of g themselves
    scales: Array
    weight: float  # w
    shift: Array | float = 0.0
    barrier: float = 0.0  # r
    edge: float = -0.2  # ε; the middle of the usual first values, −0.3 to −0.1
    held: Array | bool = False

    def residuals(self, g: Array, equal: Array) -> Array:
        if self.kind == "raw":
            return g
        g = g / self.scales + self.shift
        if self.kind in ("augmented", "exterior"):
            return np.sqrt(self.weight) * np.where(equal | self.held, g, np.maximum(g, 0.0))
        if self.kind == "interior":
            barrier = np.where(g < 0, -1 / g, np.inf)
        else:
            barrier = np.where(g <= self.edge, -1 / g, -(2 * self.edge - g) / self.edge**2)
        return np.where(equal, np.sqrt(self.weight) * g, np.sqrt(self.barrier * barrier))
