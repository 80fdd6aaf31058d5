"""What all local methods share: how each chain ended, and what the catalogue of minima needs to know of it."""

from typing import Any

import numpy as np

from ensemble.engine.protocol import Chains, StepContext
from ensemble.numerics import differences
from ensemble.numerics.points import Points
from ensemble.records import Array, ByChain, every, record

RUNNING = 0
CONVERGED = 1  # at a minimum
ABANDONED = 2  # given up, or ended at a point that is not known to be a minimum
EXHAUSTED = 3  # out of iterations
FAILED = 4  # at a point where the model fails
STALLED = 5  # unable to go on, though the cost slopes: on a kink, or in noise
DEGENERATE = 6  # where a term of the model is dead, or a parameter is running off toward a limit
IN_ROUNDING = 7  # where the cost is low only by the rounding of floating point

# Unrelated irrational numbers: 1/ρ and 1/ρ² for the plastic number ρ, and √2 − 1. sin(i²·x) then has no pattern in i.
_SIGNATURE_FREQUENCIES = 0.7548776662, 0.5698402910, 0.4142135624
SIGNATURE_SIZE = len(_SIGNATURE_FREQUENCIES)


@record("descents")
class Descents(Chains, ByChain):
    """k runs of a local method. Every array, here and in a subclass, has a row for each."""

    status: Array
    iterations: Array
    cost_noise: Array  # differences in cost below this are rounding, or the model's noise
    flat: Array  # some direction leaves the cost unchanged
    relative_uncertainty: Array  # (k, n): how poorly each coordinate is determined, from 0 to 1
    signature: Array  # (k, 3): the `residual_signature`; NaN where the residuals are too few to tell minima apart

    is_local_search = True

    @staticmethod
    def first_fields(u: Array) -> dict[str, Any]:
        """The fields above, for descents that are to start from `u`."""
        k = len(u)
        return {
            "u": u.copy(),
            "cost": np.full(k, np.inf),
            "status": np.full(k, RUNNING, np.int8),
            "iterations": np.zeros(k, int),
            "cost_noise": np.zeros(k),
            "flat": np.zeros(k, bool),
            "relative_uncertainty": np.ones(u.shape),
            "signature": np.full((k, SIGNATURE_SIZE), np.nan),
        }

    @property
    def done(self) -> bool:
        return every(self.status)

    @property
    def live(self) -> Array:
        """The rows of the chains that are still running."""
        return np.flatnonzero(self.status == RUNNING)

    def disown_flat_ends(self) -> None:
        self.status[self.flat & ~np.isnan(self.signature[:, 0])] = DEGENERATE

    def move_to(self, u: Array) -> None:
        """Gives other starts to chains that have not begun."""
        self.u = u.copy()

    @property
    def points(self) -> Points | None:
        """Where it is, with the residuals there, if it has kept them."""
        return None

    def take_jacobian(self) -> Array | None:
        """That at its end, (1, n, m), if it has kept one."""
        return None

    def start_from(self, context: StepContext, known: Points) -> None:
        """Before its first step. It need not evaluate its start again, if it has any use for the residuals."""

    def difference_sizes(self, context: StepContext) -> Array:
        """The best that it knows of, where it is."""
        return differences.first_sizes(context.space, self.u)


def residual_signature(r: Array) -> Array:
    """Three fixed, patternless projections of the residuals. Equal fits give equal ones, however they are labelled."""
    index = np.arange(1, r.shape[1] + 1)
    return r @ np.sin(np.outer(index * index, _SIGNATURE_FREQUENCIES))


def flagged(flags: Array) -> tuple[int, ...]:
    """The places of the true flags. As a tuple, they are not mistaken for an array with a row for each chain."""
    return tuple(np.flatnonzero(flags).tolist())
