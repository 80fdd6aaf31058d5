"""Whether a model is the smooth function that its Jacobian makes it seem.

Differences look at a millionth of a parameter, and a standard error is far wider. In between, a solver may change its
steps, or a term that cancels may jump from one float to the next. Over a step d, a smooth model has

    odd = (r(u + d) − r(u − d))/2 = Jd + a term of the third order

so two runs usually settle it. If they do not, the noise is measured along that line (`numerics/noise.py`). A kink or a
sharp curve passes for noise there too. But that fades on a shorter stretch around it, and a jump does not.

A cost that is low by such noise is luck, whether the noise is a random draw or the rounding of floating point.
"""

from typing import NamedTuple

import numpy as np

from ensemble.numerics import differences, noise
from ensemble.numerics.evaluation import Ask, StepContext, Steps, one_chain
from ensemble.records import TINY, Array

LINE = 8  # points on a line,
_DEGREE = 4  # and the degree of what counts as smooth along it
# Their places, from −1 to 1. Even ones could fall in step with the rounding, and then show none.
_PLACES = tuple((2 * np.arange(LINE) + 0.6 + 0.8 * (np.sqrt([2, 3, 5, 7, 11, 13, 17, 19]) % 1)) / LINE - 1)
_REACH = 0.1  # of a parameter's size: no step is longer
_LEAST_SIGNAL = 1e-5  # of the output; for an exact fit, whose errors are no wider than rounding
_AS_FORETOLD = 1e-3, 0.02  # the shares of `odd` by which Jd may miss it: always, and at most for the third order
_NEGLIGIBLE = 1e-3  # of the signal
_OF_TERMS = 1e-13  # of the largest: the rounding of any sum
_ZOOM = 0.22  # of the line, for the shorter stretch,
_LASTING = 0.35  # on which a jump keeps about all of its size, and a kink only that share
_MANY_ROWS = 10  # Among so many, a jump in one or two is a step in the model, and no noise.
_DECISIVE = 0.03  # of the residuals: so much rounding may have chosen the point


class Roughness(NamedTuple):
    is_as_foretold: bool  # by the Jacobian
    draws: Array | None = None  # of the noise, as rows, if there is any


def roughness(context: StepContext, u: Array, r: Array, J: Array, root: Array, signal: float) -> Steps[Roughness]:
    """The rows of `root` are steps that each change the residuals alike, and `signal` multiplies them."""
    step = _step(context, u, r, J, root, signal)
    if not (step.any() and np.isfinite(step).all()):
        return Roughness(True)

    ends, (up, down) = yield from _unjudged(context, np.array([u + step, u - step]), r.size)
    odd = np.linalg.norm(up - down) / 2
    even = np.linalg.norm(up + down - 2 * r) / 2
    miss = np.linalg.norm(up - down - (ends[0] - ends[1]) @ J) / 2
    if not miss > odd * np.clip(3 * (even / odd) ** 2 if odd else 0, *_AS_FORETOLD) + 2 * context.properties.noise:
        return Roughness(True)
    if context.remaining < 2 * LINE:
        return Roughness(False)

    draws = yield from draws_along(context, u - step, u + step, r.size)
    rounding = _OF_TERMS * np.max(differences.magnitudes(context.space, u) * np.linalg.norm(J, axis=1))
    if (
        not noise.length_of(draws)
        > _NEGLIGIBLE * max(signal, _LEAST_SIGNAL * noise.magnitude_of(context, r)) + rounding
    ):
        return Roughness(False)
    middle = u + _likeliest_jump(draws) * step
    closer = yield from draws_along(context, middle - _ZOOM * step, middle + _ZOOM * step, r.size)
    return Roughness(False, draws if noise.length_of(closer) > _LASTING * noise.length_of(draws) else None)


def _step(context: StepContext, u: Array, r: Array, J: Array, root: Array, signal: float) -> Array:
    """A mixture of the axes, within the box on both sides. An axis that is long is cut short by itself."""
    space = context.space
    alone = np.linalg.norm(r) / np.linalg.norm(J, axis=1).clip(TINY)
    reach = _REACH * np.minimum(np.maximum(differences.first_sizes(space, u), alone), space.span(u))
    least = _LEAST_SIGNAL * noise.magnitude_of(context, r) / np.linalg.norm(root @ J, axis=1)
    lengths = np.fmin(np.fmax(signal, least), 1 / np.abs(root / reach).max(axis=1).clip(TINY))
    step = context.rng.choice([-1.0, 1.0], len(root)) * lengths @ root * ~space.integer / max(len(root), 1) ** 0.5
    return np.asarray(np.copysign(np.minimum(np.abs(step), np.minimum(u - space.low, space.high - u)), step))


def _likeliest_jump(draws: Array) -> float:
    """The middle of the gap, on a line from −1 to 1, in which a jump would best explain them."""
    jumps = np.triu(np.ones((LINE, LINE)))[1:] @ noise.contrasts(_PLACES, _DEGREE).T
    gap = np.argmax(np.linalg.norm(jumps @ draws, axis=1) / np.linalg.norm(jumps, axis=1))
    return float(_PLACES[gap] + _PLACES[gap + 1]) / 2


def draws_along(context: StepContext, first: Array, last: Array, size: int) -> Steps[Array]:
    """Of the noise in the first `size` residuals, or in a plain cost. They are NaN if the model fails on the line."""
    _, line = yield from _unjudged(context, first + np.outer(np.add(_PLACES, 1) / 2, last - first), size)
    return np.asarray(noise.contrasts(_PLACES, _DEGREE) @ (line - line[0]))


def _unjudged(context: StepContext, u: Array, size: int) -> Steps[tuple[Array, Array]]:
    """The points as the model got them, and their residuals. None may become the best point."""
    u = context.space.clip(u)
    output = yield Ask(u, one_chain(len(u)), raw=True)
    values = context.objective.values(u, output)
    return u, values.r[:, :size] if context.objective.least_squares else values.cost[:, None]


def is_step(draws: Array) -> bool:
    """Whether they lie in only a row or two of many, which a step in the model has passed."""
    squares = np.sort(np.mean(draws**2, axis=0))
    return bool(
        squares.size >= _MANY_ROWS and squares[: -differences.ROWS_OF_A_JUMP].sum() < _NEGLIGIBLE * squares.sum()
    )


def is_decisive(context: StepContext, r: Array, draws: Array | None) -> bool:
    """Whether rounding may be why the residuals are as small as they are. An exact fit is sound."""
    least = _DECISIVE * np.linalg.norm(r) + _NEGLIGIBLE * _LEAST_SIGNAL * noise.magnitude_of(context, r)
    return draws is not None and bool(noise.length_of(draws) > least)
