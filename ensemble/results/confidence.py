"""Confidence regions: how far the cost may rise above its minimum before the data object.

With df degrees of freedom, the joint region of k parameters at confidence P is where the cost has risen by less than

    χ²(P; k)             if σ was given; times its errordef, or else 1, if the cost is a plain one
    s²·k·F(P; k, df)     if σ is estimated from the residuals r, with s² = Σr²/df

These are the likelihood-ratio test and the F-test. With a robust loss, s² is the rise that `Loss.scatter` gives.

Where σ is fitted, the cost is m·ln Σr² and a constant, and the same F-test bounds its rise by m·ln(1 + k·F/df).

Reference: `lmfit.confidence.f_compare`, which is the same F-test solved for P.
"""

import json
import math
from dataclasses import dataclass

import numpy as np

from ensemble.problem.transforms.losses import Loss
from ensemble.records import Array, Table
from ensemble.store.contents import Contents

_COST_ROUNDING = 1e-9  # tuned: costs that agree to this share are equal, even in a fit with no scatter
_NEGLIGIBLE_RISE = 0.01  # derived: in units of s², the rise at a tenth of a standard error
_LUCKIEST = 6  # times its scatter: how far below its mean the lowest of very many costs lies, with a margin
_ELLIPSE_POINTS = 90  # one every 4°, which loses under 0.1% of the area


@dataclass(frozen=True)
class CostScale:
    """What a rise in cost means for one fit.

    Attributes:
        loss: None for the sum of squares.
        estimated: Whether the scatter of the data is estimated from the residuals, rather than known.
        unit: s², the rise in cost at one standard error. NaN if there are too few observations to estimate it.
        fitted_noise: If σ is fitted, m; otherwise zero.
        scatter: The standard deviation that a noisy model gives the cost of one run.
        is_statistical: False for a plain cost with no errordef, which need be no likelihood.
    """

    loss: Loss | None
    estimated: bool
    degrees_of_freedom: int
    unit: float
    fitted_noise: int = 0
    scatter: float = 0.0
    is_statistical: bool = True

    @property
    def negligible(self) -> float:
        """A difference in cost that is too small to matter, or may be luck."""
        return _NEGLIGIBLE_RISE * self.unit + _LUCKIEST * self.scatter

    def threshold(self, level: float, parameters: int = 1) -> float:
        """The rise in cost that bounds the confidence region of so many parameters together."""
        from scipy import special

        if not (self.estimated or self.fitted_noise):
            return self.unit * float(special.chdtri(parameters, 1 - level))
        rise = parameters * float(special.fdtri(parameters, self.degrees_of_freedom, level))
        if self.fitted_noise:
            return self.fitted_noise * math.log1p(rise / max(self.degrees_of_freedom, 1))
        return self.unit * rise

    def quantile(self, level: float) -> float:
        """How many standard errors an interval reaches on each side."""
        from scipy import special

        if self.estimated or self.fitted_noise:
            return float(special.stdtrit(self.degrees_of_freedom, (1 + level) / 2))
        return float(special.ndtri((1 + level) / 2))

    def threshold_ceiling(self, level: float, parameters: int) -> float:
        """A rise that is surely above `threshold`, and is found without SciPy.

        SciPy takes longer to import than a small fit takes to run. Most fits have no second minimum below this ceiling,
        so their summary never needs the threshold itself.

        k·F is χ²(k) over χ²(df)/df. Let exp(−t) = (1 − P)/2. The numerator is above k + 2√(kt) + 2t with probability
        at most exp(−t) (Laurent and Massart, 2000, lemma 1). By Chernoff's bound, the denominator is below
        exp(−1 − 2t/df) with at most the same probability. So k·F exceeds the ratio of these with at most 1 − P.
        """
        t = math.log(2 / (1 - level))
        numerator = parameters + 2 * math.sqrt(parameters * t) + 2 * t
        unit = max(self.unit, self.fitted_noise / max(self.degrees_of_freedom, 1))
        return unit * numerator * math.exp(1 + 2 * t / max(self.degrees_of_freedom, 1))


def cost_scale(contents: Contents) -> CostScale:
    problem = json.loads(contents.groups["settings"]["problem"])
    loss = Loss(**problem["loss"]) if problem.get("loss") else None
    r = contents.groups["best"]["residuals"]
    degrees_of_freedom = contents.attributes["freedom"]
    # An inversion's errors are never rescaled: its misfit is chosen, and it may have more parameters than data.
    estimated = r.size > 0 and not contents.attributes["absolute_sigma"] and "inversion" not in contents.groups
    if not estimated:
        unit = problem.get("errordef", 1.0)
    elif degrees_of_freedom <= 0:
        unit = math.nan
    elif loss is None:
        unit = float(r @ r) / degrees_of_freedom
    else:
        _, unit = loss.scatter(r, degrees_of_freedom)
    fitted_noise = r.size if "noise" in contents.groups else 0
    scatter = contents.attributes.get("cost_scatter", 0.0)
    return CostScale(
        loss, estimated, degrees_of_freedom, unit, fitted_noise, scatter, r.size > 0 or "errordef" in problem
    )


def rival_rows(minima: Table, errors: Array, scale: CostScale, level: float, parameters: int) -> Array:
    """The rows of the other minima that lie within the joint confidence region of so many free parameters.

    In the best minimum's own basin, a point that is d standard errors away in any parameter costs at least d²·s² more.
    A minimum that comes near to obeying this is the same basin found again, and is left out.
    """
    if minima["cost"].size < 2:
        return np.empty(0, int)
    rise = minima["cost"] - minima["cost"][0]
    rounding = _COST_ROUNDING * abs(minima["cost"][0])
    if rise[1] > scale.threshold_ceiling(level, parameters) + rounding:
        return np.empty(0, int)
    is_rival = rise <= np.nan_to_num(scale.threshold(level, parameters)) + rounding
    has_error = errors > 0
    if has_error.any():
        with np.errstate(all="ignore"):
            distances = (minima["x"] - minima["x"][0])[:, has_error] / errors[has_error]
            farthest_squared = (distances**2).max(axis=1)
        # The margins, of one standard error and a factor of two, are tuned. They allow for a basin that is no parabola.
        is_rival &= farthest_squared > 1 + 2 * (rise + _LUCKIEST * scale.scatter) / scale.unit
    return 1 + np.flatnonzero(is_rival[1:])


def correlation(covariance: Array) -> Array:
    """NaN for a parameter that is fixed or undetermined."""
    errors = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        return np.asarray(np.clip(covariance / errors / errors[:, None], -1, 1))


def ellipse(covariance: Array, level: float) -> Array:
    """Points around the origin, which enclose that share of a Gaussian in two dimensions.

    With correlation ρ they are R·(σ₁·cos θ, σ₂·cos(θ + arccos ρ)), where R² = χ²(P; 2) = −2 ln(1 − P).
    """
    errors = np.sqrt(np.diag(covariance))
    angle = np.linspace(0, 2 * np.pi, _ELLIPSE_POINTS, endpoint=False)
    shift = np.arccos(np.clip(covariance[0, 1] / errors.prod(), -1, 1))
    radius = math.sqrt(-2 * math.log(1 - level))
    return np.asarray(radius * errors * np.cos(angle[:, None] + [0, shift]))
