"""Telling a true minimum from the other places where a descent can come to rest.

**A stall.** At a minimum the gradient vanishes. Moving parameter j alone is predicted to gain gⱼ²/Dⱼⱼ, and a chain that
stops while that is large has stalled: on a kink, in noise, or by false derivatives.

**A dead term, or one that is running off.** With s² = cost/m, parameter j has the standard error

    σⱼ = s·√(gram⁻¹)ⱼⱼ / normⱼ

If that is far beyond its span, the data have lost hold of it. But a value that happens to be near zero has a small span
too. So it must also be tied to another parameter, or be pulled on still.

The columns of a noisy model are wrong by about the difference step δ, which makes even equal ones look independent. So
(gram⁻¹)ⱼⱼ cannot rise far above 1/δ², and where it comes near that, σⱼ is only a lower limit.

A model such as `a*b*x` is like that everywhere, and its minima are sound. It is known by the rank of its Jacobian,
which is short at every point that the run has seen, and no shorter at the end. Nor may a column be zero there that has
been anything else.
"""

from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from ensemble.numerics import differences
from ensemble.numerics.evaluation import StepContext
from ensemble.numerics.linear_algebra import with_diagonal, without_nan
from ensemble.numerics.points import Points
from ensemble.numerics.quadratic import Quadratic
from ensemble.records import Array, some

_TERM_ROUNDING = 2e-16  # twice the relative rounding of a term, since the cost changes by 2rᵀe
_NO_MAGNITUDE = 1e280  # A value beyond it, or its inverse, has been stopped by the end of floating point.
# The rest are tuned.
_STEEP = 1e-4  # of the cost: what a stalled chain might have gained
_CANCELLING = 1e7  # A term that is so many times the output has run off, along with another that cancels it.
_LOST = 1000  # spans
LOST_IN_NOISE = 0.3  # spans, if that is a lower limit and the parameter lacks a bound,
_LIMITED_BY_NOISE = 0.1  # as it is once δ²·(gram⁻¹)ⱼⱼ is above this
TIED = 1e3  # (gram⁻¹)ⱼⱼ, which is the variance inflation; it is that of a correlation of 0.9995
_TIED_IF_LINEAR = 1e8  # Coefficients of a polynomial are tied, and may be zero, with nothing amiss.
_PULLED = 1e-5  # of the cost: the gain that is predicted of it alone
_RIDGE = 1e-13
_RESOLVED = 1e-3  # of the largest term: a weaker column may be mostly the error of its differences
_INDEPENDENT = 1e-7  # an eigenvalue of the gram matrix, well above the square of that error,
_INDEPENDENT_OF_STEP = 30  # and above the square of so many difference steps, for a noisy model
_RANKED_ITERATIONS = 5  # of each descent; later ones show little that is new
_FEW = 8  # chains, which usually show the full rank, and so spare the rest


class Degeneracy(NamedTuple):
    """Each array has an entry for each chain."""

    is_degenerate: Array  # A term is dead, or is running off.
    is_flat: Array  # It looks so, but the model may be like that everywhere.
    rounding: Array  # to add to the cost: terms that have run off may have fitted some of the noise by theirs


def is_on_slope(model: Quadratic, cost: Array, tolerance: float) -> Array:
    """Flags the chains in which one parameter alone was predicted to gain much more than the step to `cost` has."""
    gains = np.where(model.active, 0.0, model.g**2 / np.maximum(model.D, 1.0))
    unmet = gains.max(axis=1) - (model.at.cost - cost)
    return np.asarray(unmet > max(_STEEP, tolerance) * cost + model.cost_noise)


def note_structure(context: StepContext, model: Quadratic, iteration: int) -> None:
    """Adds to what is known of the model: which parameters have had a slope, and the rank of its Jacobian."""
    properties = context.properties
    if not all(properties.sloped or [False]) and context.space.n == properties.linear.size:
        # The long steps for a noisy model may straddle a jump, which changes only a residual or two.
        least = differences.ROWS_OF_A_JUMP if properties.noisy else 0
        sloped = ((np.abs(model.J) > 0).sum(axis=2).max(axis=0) > least).tolist()
        properties.sloped = tuple(map(any, zip_longest(properties.sloped, sloped)))
    if properties.rank < context.space.n and iteration <= _RANKED_ITERATIONS:
        few = [model.subset(np.arange(_FEW))] if len(model.g) > _FEW else []
        for part in *few, model:
            if properties.rank < context.space.n:
                properties.rank = max(properties.rank, int(_ranks(context, part.at.u, part).max()))


def degeneracy(context: StepContext, model: Quadratic, end: Points) -> Degeneracy:
    """At the ends of descents whose last `model` that was. An exact fit is always sound."""
    space = context.space
    u = end.u
    cost = end.cost[:, None]
    free = ~model.active
    gram = model.gram * free[:, :, None] * free[:, None, :] if some(model.active) else model.gram
    inflation = np.abs(np.linalg.inv(with_diagonal(gram, _RIDGE + model.active)).diagonal(axis1=1, axis2=2))
    error = np.sqrt(inflation * cost / model.r.shape[1]) / model.norms
    is_lower_limit = inflation * context.properties.difference_step**2 > _LIMITED_BY_NOISE
    lost = free & (error > np.where(is_lower_limit & ~space.bounded, LOST_IN_NOISE, _LOST) * space.span(u))
    if some(lost):
        lost &= (inflation > np.where(context.linear, _TIED_IF_LINEAR, TIED)) | (model.g**2 > _PULLED * cost)
    size = np.abs(u)
    at_edge = ((np.maximum(size, model.norms) > _NO_MAGNITUDE) | ((size < 1 / _NO_MAGNITUDE) & (u != 0))).any(axis=1)
    term = model.largest_term(u)
    cancels = term > _CANCELLING / space.scales.narrowing**4 * model.output_length
    at_edge |= cancels
    if not (some(lost) or some(at_edge)):
        return Degeneracy(at_edge, at_edge, np.zeros(len(u)))
    rounding = np.where(cancels, np.minimum(_TERM_ROUNDING * term * np.sqrt(end.cost), end.cost), 0)
    degenerate = (lost.any(axis=1) | at_edge) & (end.cost > model.cost_noise)
    usual_rank = context.properties.rank
    if usual_rank >= space.n:
        return Degeneracy(degenerate, np.zeros(len(u), bool), rounding)
    has_died = (lost & (model.norms == 0) & _have_had_slopes(context)).any(axis=1)
    return Degeneracy(
        degenerate & (at_edge | has_died | (_ranks(context, u, model) < usual_rank)), degenerate, rounding
    )


def _have_had_slopes(context: StepContext) -> Array:
    """Flags the model's coordinates that have. Those of σ are left out, since a part of σ may well be zero."""
    space = context.space
    sloped = context.properties.sloped
    if not len(sloped) == space.free.size == space.n:  # In a part of the box, as for a profile, that is not known.
        return np.zeros(space.n, bool)
    return np.asarray(~context.objective.is_of_noise & sloped)


def _ranks(context: StepContext, u: Array, model: Quadratic) -> Array:
    """For each chain, how many columns of its Jacobian are surely independent."""
    terms = model.norms * np.minimum(model.size, context.space.span(u))
    largest = np.maximum(terms.max(axis=1), model.length)
    resolved = terms > _RESOLVED * context.objective.scales.narrowing**2 * largest[:, None]
    gram = model.gram * resolved[:, :, None] * resolved[:, None, :]
    least = max(_INDEPENDENT, (_INDEPENDENT_OF_STEP * context.properties.difference_step) ** 2)
    return np.asarray((np.linalg.eigvalsh(without_nan(gram)) > least).sum(axis=1))
