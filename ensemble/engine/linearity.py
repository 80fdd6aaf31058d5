"""Finding the linear parameters, which are then solved for: see `numerics/variable_projection.py`.

Let d(t) be the change in the residuals when a parameter moves by the fraction t of a long step.

- The parameter is linear if d(t) = t·d(1).
- That must hold at a second, uneven point too, from one end of its range to the other. The knee of a broken line looks
  linear while it lies outside the data, or while the two slopes are equal.
- Several are jointly linear if moving them together gives the sum of their d(1), which `a*b*x` does not.
- One that has no effect at the point stays undecided, and is probed again elsewhere.
"""

import numpy as np

from ensemble.engine.protocol import Ask, StepContext, Steps
from ensemble.numerics import draws
from ensemble.numerics.amplitudes import Unlogged
from ensemble.numerics.evaluation import one_chain
from ensemble.records import Array

MOST_EVALUATIONS = 8  # for each parameter, and as many again

_CURVED = 1e-3  # the share of d by which a test may miss: loose enough for output that is rounded to five digits
_EXACT = 1e-10  # a miss below this leaves no room for a curve in even the weakest of several terms
_NOISE_MARGIN = 7  # times the rms of a model's noise: five standard deviations of a difference
_CURVED_IN_NOISE = 0.05  # If that is a larger share of d, a curve might hide in it, and the parameter stays undecided.
_NO_EFFECT = 1e-11  # a change below this share of the residuals may be rounding alone
_FAINT = 1e-6  # and one below this may be too short a step to show a curve
# The long step goes most of the way to the farther bound. It and t are drawn, so that no period can fall in step.
_STEP_SHARE = 0.7, 0.95
_FRACTION = 0.3, 0.45
_END_SHARE = 0.97, 0.99  # of the way to each bound, from the second point
_UNTESTED = 0.9  # the chance that a parameter has some effect, and so needs its second test
_OPEN_STEP = 10  # With no box, the step is this,
_OPEN_STEP_BY_VALUE = 3  # and so many times the value.
_VAST_DECADES = 20  # A vast step goes so far beyond the data's units. What is linear stays so at any size.


def find_linear(context: StepContext, u: Array, r: Array) -> Steps[None]:
    """Updates the model's properties from tests around `u`, where the residuals are `r`."""
    space = context.space
    properties = context.properties
    columns = np.flatnonzero(properties.undecided | properties.linear)
    if space.log[columns].any():
        return (yield from Unlogged(context, columns).run(lambda view, a: find_linear(view, a, r), u))
    far = _far_point(context, u, _OPEN_STEP + _OPEN_STEP_BY_VALUE * np.abs(u))
    fraction = context.rng.uniform(*_FRACTION)
    blur = _blur(context, r)

    def changes(moved: Array, t: float = 1.0) -> Steps[Array]:
        """d(t), for each row of flags on the coordinates that move."""
        rows, _ = yield Ask(np.where(moved, u + t * (far - u), u), one_chain(len(moved)))
        return rows - r

    alone: Array = np.eye(space.n, dtype=bool)[columns]
    context.speculate(_UNTESTED, changes(alone, fraction))
    change = yield from changes(alone)
    faint = (np.abs(change).max(axis=1) <= _FAINT * np.abs(r).max()) & ~space.bounded[columns]
    if faint.any():
        far[columns[faint]] = _far_point(context, u, _vast(context, u))[columns[faint]]
        change[faint] = yield from changes(alone[faint])
    size: Array = np.abs(change).max(axis=1)
    no_effect: Array = size <= _NO_EFFECT * np.abs(r).max() + blur / _CURVED_IN_NOISE
    straight: Array = properties.linear[columns].copy()
    untested = np.flatnonzero(~straight & np.isfinite(size) & ~no_effect)
    if untested.size:
        bend = (yield from changes(alone[untested], fraction)) - fraction * change[untested]
        seeming = untested[np.abs(bend).max(axis=1) <= _CURVED * size[untested] + blur]
        if seeming.size:
            straight[seeming] = yield from _straight_throughout(context, u, columns[seeming])

    def additive(chosen: list[int]) -> Steps[bool]:
        """The test must be fine enough to see the smallest term, but allow for the rounding of the largest."""
        (together,) = yield from changes(np.isin(np.arange(space.n), columns[chosen])[None])
        error = np.abs(together - change[chosen].sum(axis=0)).max()
        return bool(
            error <= _CURVED * size[chosen].min() + 0.1 * _CURVED * size[chosen].max() + blur * np.sqrt(len(chosen))
        )

    def let_in(chosen: list[int], waiting: list[int]) -> Steps[list[int]]:
        for i in waiting:
            if not chosen or (yield from additive([*chosen, i])):
                chosen = [*chosen, i]
        return chosen

    kept = np.flatnonzero(properties.linear[columns]).tolist()
    new = [i for i in np.flatnonzero(straight).tolist() if i not in kept]
    if new:
        _even_out(context, u, far, columns, change, size, kept + new)
    if len(kept + new) < 2 or not new or (yield from additive(kept + new)):
        kept += new
    else:  # Some of them multiply each other, so they are let in one at a time.
        known = kept
        kept = yield from let_in(known, new)
        if len(kept) + 1 < len(known + new):  # The first may be a factor that several of the others share.
            kept = max(kept, (yield from let_in(known, new[::-1])), key=len)
    properties.linear[columns[kept]] = True
    properties.undecided[columns[~no_effect]] = False


def _even_out(
    context: StepContext, u: Array, far: Array, columns: Array, change: Array, size: Array, linear: list[int]
) -> None:
    """Lengthens the open steps of weak linear terms, in place, so that a strong term cannot hide their products."""
    strongest = np.nan_to_num(size[linear], posinf=0).max()
    for i in linear:
        j = columns[i]
        step = (far[j] - u[j]) * strongest / size[i]
        if not context.space.bounded[j] and context.space.low[j] < u[j] + step < context.space.high[j]:
            far[j] = u[j] + step
            change[i] *= strongest / size[i]
            size[i] = strongest


def _straight_throughout(context: StepContext, u: Array, columns: Array) -> Steps[Array]:
    """Flags those of the columns that have the same slope toward both ends of their range, from an uneven point."""
    space = context.space
    centre = draws.uneven(space, context.rng, u)
    reach = _vast(context, centre)
    share = context.rng.uniform(*_END_SHARE, space.n)
    down = np.maximum(space.low - centre, -reach) * share
    up = np.minimum(space.high - centre, _FRACTION[1] * reach) * share
    moved = np.eye(space.n)[columns]
    if len(columns) > 1 and space.bounded[columns].all():  # One line through them all usually settles it.
        low, high = centre + moved.sum(axis=0) * down, centre + moved.sum(axis=0) * up
        t = context.rng.uniform(*_FRACTION)
        (first, between, last), _ = yield Ask(np.array([low, low + t * (high - low), high]), one_chain(3))
        if np.abs(between - first - t * (last - first)).max() <= _EXACT * np.abs(last - first).max():
            return np.ones(len(columns), bool)
    points = np.vstack([centre, centre + moved * down, centre + moved * up])
    rows, _ = yield Ask(points, one_chain(len(points)))
    below, above = np.split(rows[1:] - rows[0], 2)
    weight = (up / (up - down))[columns, None]
    bend = np.abs(weight * below + (1 - weight) * above).max(axis=1)
    blur = _NO_EFFECT * np.abs(rows[0]).max() + _blur(context, rows[0])
    curved = bend > _CURVED * np.abs(above - below).max(axis=1) + blur
    overflowed = ~np.isfinite(bend) & ~space.bounded[columns] & np.isfinite(rows[0]).all()
    return np.asarray(~curved & ~overflowed)


def _blur(context: StepContext, r: Array) -> float:
    """The most that a noisy model's residuals may miss a test by, for no cause but the noise."""
    return float(_NOISE_MARGIN * context.properties.noise / np.sqrt(r.size))


def _vast(context: StepContext, u: Array) -> Array:
    length = np.maximum(10.0 ** (_VAST_DECADES + context.space.scales.reach), _OPEN_STEP_BY_VALUE * np.abs(u))
    return np.where(context.space.bounded, np.inf, length)


def _far_point(context: StepContext, u: Array, open_step: Array) -> Array:
    space = context.space
    room = np.where(space.high - u >= u - space.low, space.high - u, space.low - u)
    step = np.sign(room) * np.minimum(np.abs(room), np.where(space.bounded, np.inf, open_step))
    return np.asarray(u + step * context.rng.uniform(*_STEP_SHARE, space.n))
