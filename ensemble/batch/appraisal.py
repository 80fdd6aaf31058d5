"""Each fit's cost and errors, and the signs that it may not be the best one.

    pattern     the residuals' lag-one autocorrelation, in its standard deviations 1/√m (`diagnostics/residuals.py`)
    scatter     their χ², as a normal score. If σ is not known, it is taken to be that of a typical set.
    bending     how far the curve leaves its tangent plane, in σ, over two errors of a nonlinear parameter

A wrong minimum of a clear signal leaves a pattern, or too much scatter. That of a faint one need not. But other minima
can be nearly as low only where the model bends within the reach of the noise. That is Bates and Watts's intrinsic
curvature. For a peak that stands t errors above the noise, the bending is about 3.6/t. Any term that is as faint
counts as much, since a broad one may bend little and still have been fitted to the noise. So does a parameter that may
as well be infinite, such as the time of a decay that is nearly flat.

If the model is poor, every set has a pattern. So each score is measured from those of the pilot, where they are worse
than noise.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ensemble.batch.aliases import is_aliased
from ensemble.batch.descent import EXACT, Ends, StackDescent, parts, sum_of_squares
from ensemble.batch.stack import Weighed
from ensemble.diagnostics.residuals import noise_variance
from ensemble.numerics.linear_algebra import nonzero, times, with_diagonal
from ensemble.records import Array, ByChain, Table, join, record

_RIDGE = 1e-14  # on a unit diagonal,
_UNDETERMINED = 1e12  # and the variance beyond which it is that which limits a parameter
_SIGMA_OVER_MEDIAN = 1.4826  # for a Gaussian's deviations
_NEARLY_EXACT = 1e4  # times the cost that is rounding
_ERRORS = 2.0  # of the step that shows the bending
_BENDING_OF_A_PEAK = 3.6  # measured, times its size in errors
_FADED = 0.5  # of that step, which is all that the curve feels of it if the step doubles a decay's time
# Each pair is tuned: a fit gets more starts beyond the first, and is in doubt beyond the second.
_SCORES = 2.5, 4.5  # Chance passes them once in 160 sets, and once in 300,000.
_BENDING = 0.33, 0.75


class Doubt(IntEnum):
    """Where several apply, the first is given. Their numbers are in the file."""

    NONE = 0
    NOT_FITTED = 1
    BAD_DATA = 2
    TOO_FEW_DATA = 3
    FAILED = 4
    MISSING_CODE = 5
    UNDETERMINED = 6
    NOT_CONVERGED = 7
    PATTERN = 8
    SCATTER = 9
    RIVAL = 10
    FAINT = 11
    ALIASED = 12


WORDS = {
    Doubt.NONE: "",
    Doubt.NOT_FITTED: "it has not been fitted yet",
    Doubt.BAD_DATA: "it has an infinite value, a negative count, or a sigma that is not above zero",
    Doubt.TOO_FEW_DATA: "it has too few values",
    Doubt.FAILED: "the model failed at every start",
    Doubt.MISSING_CODE: "a value may be a code for a missing one",
    Doubt.UNDETERMINED: "the data do not determine every parameter",
    Doubt.NOT_CONVERGED: "the fit has not converged",
    Doubt.PATTERN: "the residuals have a pattern",
    Doubt.SCATTER: "the residuals are too large",
    Doubt.RIVAL: "another minimum fits nearly as well",
    Doubt.FAINT: "the data barely determine the curve's shape",
    Doubt.ALIASED: "the curve oscillates faster than x is sampled",
}


@record("batch.usual")
class Usual:
    """What the pilot's fits were like. By default, noise."""

    variance: float = 1.0  # of the residuals, in which the scatter is measured
    middle: tuple[float, float] = (0.0, 0.0)  # of the pattern and of the scatter
    spread: tuple[float, float] = (1.0, 1.0)
    is_aliased: bool = False  # as when the bounds leave no slower curve


@dataclass
class Appraised(ByChain):
    """Fits of some sets."""

    u: Array
    cost: Array
    converged: Array
    errors: Array  # of all the parameters, in natural units
    unit: Array  # the rise in cost at one error
    freedom: Array
    pattern: Array  # zero for an exact fit,
    mean_square: Array  # as is this
    bending: Array
    is_aliased: Array
    has_rival: Array

    def scores(self, usual: Usual) -> Array:
        """The pattern and the scatter, as two rows. The latter is Wilson and Hilferty's."""
        ninth = 2 / (9 * np.maximum(self.freedom, 1))
        scatter = (np.cbrt(self.mean_square / usual.variance) - 1 + ninth) / np.sqrt(ninth)
        return np.asarray(
            (np.array([self.pattern, scatter]) - np.array(usual.middle)[:, None]) / np.array(usual.spread)[:, None]
        )

    def badness(self, usual: Usual) -> Array:
        return np.where(np.isfinite(self.cost), np.nan_to_num(self.scores(usual)).max(axis=0), np.inf)

    def wants_more_starts(self, usual: Usual) -> Array:
        is_odd = (self.badness(usual) > _SCORES[0]) | (self.is_aliased > usual.is_aliased)
        return np.asarray(~self.converged | is_odd | ~(self.bending < _BENDING[0]))

    def is_bad(self, usual: Usual) -> Array:
        """Whether it leaves more than noise."""
        return np.asarray(self.badness(usual) > _SCORES[1])

    def doubts(self, usual: Usual) -> Array:
        pattern, scatter = self.scores(usual) > _SCORES[1]
        applies = {
            Doubt.FAILED: ~np.isfinite(self.cost),
            Doubt.UNDETERMINED: np.isnan(self.errors).any(axis=1),
            Doubt.NOT_CONVERGED: ~self.converged,
            Doubt.PATTERN: pattern,
            Doubt.SCATTER: scatter,
            Doubt.RIVAL: self.has_rival,
            Doubt.FAINT: ~(self.bending < _BENDING[1]),
            Doubt.ALIASED: self.is_aliased > usual.is_aliased,
        }
        return np.select(list(applies.values()), list(applies), Doubt.NONE).astype(np.int8)


def usual_of(fits: Appraised, is_absolute: bool) -> Usual:
    fits = fits.chosen(np.isfinite(fits.cost) & (fits.mean_square > 0))
    if not len(fits.cost):
        return Usual()
    variance = 1.0 if is_absolute else float(np.median(fits.mean_square))
    scores = fits.scores(Usual(variance))
    middle = np.median(scores, axis=1)
    spread = _SIGMA_OVER_MEDIAN * np.median(np.abs(scores - middle[:, None]), axis=1)
    return Usual(variance, tuple(middle.clip(0).tolist()), tuple(spread.clip(1).tolist()), bool(fits.is_aliased.all()))


def appraise(descent: StackDescent, ends: Ends, sets: Weighed) -> Appraised:
    k, n = ends.u.shape
    found = [_of_part(descent, ends.u[part], sets.subset(part)) for part in parts(k, (n + 1) * sets.y.shape[1])]
    return Appraised(u=ends.u, converged=ends.converged, has_rival=np.zeros(k, bool), **join(found))


def _of_part(descent: StackDescent, u: Array, sets: Weighed) -> Table:
    misfit = descent.misfit
    both = descent.curves.linearised(u, sets, descent.traits)
    if (lost := np.flatnonzero(~np.isfinite(both.sum(axis=(1, 2))))).size:
        both[lost] = descent.curves.linearised(u[lost], sets.subset(lost), descent.traits, exactly=False)
    r = misfit.residuals(both[:, -1], sets)
    aliased = is_aliased(descent.curves, descent.traits, u, sets, both[:, -1])
    freedom = sets.counts - u.shape[1]
    variance = misfit.variance(r, sets, freedom)
    weights = misfit.information_weights(both, sets)
    if weights is not None:
        both *= weights[..., None, :]
    gram = np.nan_to_num(both[:, :-1] @ both[:, :-1].swapaxes(1, 2), posinf=0, neginf=0)
    inverse = _inverse(gram)
    covariance = inverse * variance[:, None, None]
    bending = _bending(descent, u, sets, both, weights, inverse, np.sqrt(variance))
    for term in descent.traits.terms:
        size = _size_in_errors(u * (term & descent.traits.linear), term, gram, covariance)
        bending = np.maximum(bending, _BENDING_OF_A_PEAK / size)
    errors = _errors(descent, u, covariance)

    cost = misfit.cost(r)
    has_noise = np.vecdot(r, r) > _NEARLY_EXACT * EXACT * sum_of_squares(sets)
    if misfit.loss is not None:  # Outliers are what it is for.
        reach = _ERRORS * np.sqrt(noise_variance(r))[:, None]
        r = np.clip(r, -reach, reach)
    squares = np.vecdot(r, r)
    r = _in_order(r, sets)
    pattern = np.vecdot(r[:, 1:], r[:, :-1]) / squares * np.sqrt(sets.counts)
    signs = {"pattern": pattern, "mean_square": squares / np.maximum(freedom, 1), "bending": bending}
    figures = {
        "cost": np.where(np.isfinite(cost), cost, np.inf),
        "errors": errors,
        "unit": variance,
        "freedom": freedom,
        "is_aliased": aliased,
    }
    return figures | {name: np.where(has_noise, sign, 0.0) for name, sign in signs.items()}


def _size_in_errors(amplitudes: Array, term: Array, gram: Array, covariance: Array) -> Array:
    """The length of a term's curve, over the error of that. Unlike an amplitude, it does not depend on x's origin."""
    slopes = times(gram, amplitudes) * term  # of half its square
    return np.asarray(np.vecdot(amplitudes, slopes) / np.sqrt(np.vecdot(slopes, times(covariance, slopes))))


def _inverse(gram: Array) -> Array:
    """(JᵀJ)⁻¹, with NaN for the variance of a parameter that is not determined."""
    norms = nonzero(np.sqrt(gram.diagonal(0, 1, 2)))
    scales = norms[:, :, None] * norms[:, None, :]
    inverse = np.linalg.inv(with_diagonal(gram / scales, _RIDGE))
    sizes = inverse.diagonal(0, 1, 2)
    return np.asarray(with_diagonal(inverse, np.where((sizes > 0) & (sizes < _UNDETERMINED), 0, np.nan)) / scales)


def _errors(descent: StackDescent, u: Array, covariance: Array) -> Array:
    space = descent.curves.space
    p = space.natural(u)
    if not space.ties:
        errors = np.zeros(p.shape)
        errors[:, space.free] = np.sqrt(covariance.diagonal(0, 1, 2)) * space.slope(p)
        return errors
    slopes = space.in_coordinates(p, np.tile(np.eye(p.shape[1]), (len(p), 1, 1)))
    is_unknown = ((slopes != 0) & np.isnan(covariance.diagonal(0, 1, 2))[:, :, None]).any(axis=1)
    variances = np.sum(slopes * (np.nan_to_num(covariance) @ slopes), axis=1)
    return np.where(is_unknown, np.nan, np.sqrt(np.maximum(variances, 0)))


def _bending(
    descent: StackDescent, u: Array, sets: Weighed, both: Array, weights: Array | None, inverse: Array, scatter: Array
) -> Array:
    """The most, as each nonlinear parameter moves and the others follow it along the valley."""
    space = descent.curves.space
    J = both[:, :-1]
    columns = np.flatnonzero(~descent.traits.linear)
    changes = np.empty((len(u), columns.size, J.shape[2]))
    is_amplitude = descent.traits.linear & np.any(descent.traits.terms, axis=0)
    moves = np.empty((len(u), columns.size))
    for i, j in enumerate(columns):
        reach = np.copysign(_ERRORS * scatter / np.sqrt(inverse[:, j, j]), u[:, j])  # away from zero
        step = np.nan_to_num(inverse[:, j] * reach[:, None])
        is_outside = (space.clip(u + step) != u + step).any(axis=1, keepdims=True)
        moved = space.clip(u + np.where(is_outside, -step, step))
        # An amplitude that goes so far does not follow in a straight line, as when x lies far from zero.
        if (rows := np.flatnonzero((np.abs(moved - u) > np.abs(u))[:, is_amplitude].any(axis=1))).size:
            moved[rows] = descent.projected(moved[rows], sets, rows)[0]
        moves[:, i] = moved[:, j] - u[:, j]
        changes[:, i] = descent.curves.values(moved, sets, descent.traits)
    if weights is not None:
        changes *= weights[..., None, :]
    changes -= both[:, -1:]
    felt = changes @ J.swapaxes(1, 2) @ inverse
    changes -= felt @ J
    is_long = np.abs(moves) > np.where(space.log, np.log10(2), np.abs(u))[:, columns]
    fades = is_long & (felt[:, np.arange(columns.size), columns] / moves < _FADED)
    return np.where(fades.any(axis=1), np.inf, np.sqrt(np.vecdot(changes, changes).max(axis=1, initial=0)) / scatter)


def _in_order(r: Array, sets: Weighed) -> Array:
    """By x, if there is just one column."""
    if len(sets.x) != 1:
        return r
    (x,) = sets.x.values()
    if (np.diff(x) >= 0).all():
        return r
    return np.take_along_axis(r, np.broadcast_to(x.argsort(axis=-1, kind="stable"), r.shape), axis=1)
