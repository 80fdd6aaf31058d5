"""Curves that oscillate faster than their data are sampled. On an even grid, a slower one fits exactly as well.

Midway between two data that lie Δ apart, a sine of frequency ω has the slope

    f′ = (its rise from one to the other)/Δ × (ωΔ/2)/sin(ωΔ/2)

and the last factor exceeds π/2 just if ω is beyond Nyquist's frequency. A sum of slower sines stays within that factor
in the mean square. A narrow peak or a step may not, but only in a few of the intervals.
"""

from dataclasses import replace

import numpy as np

from ensemble.batch.curves import Curves, Traits
from ensemble.batch.stack import Weighed
from ensemble.records import Array

_OFF_GRID = 1e-2  # of a step, as when x was saved with few digits
_NUDGE = 1e-2  # of a step, over which the slope is taken
_DECADES = np.array([-3, -2, -1, -0.5, 0, 0.5, 1, 2, 3])  # far enough to carry any frequency past Nyquist's
_MANY = 0.25  # of the intervals; tuned


def may_alias(curves: Curves, traits: Traits, u: Array, one: Weighed) -> bool:
    """Whether the model does, within its bounds, as any one nonlinear parameter of a fit grows or shrinks."""
    space = curves.space
    moves = (np.eye(space.n)[~traits.linear] * _DECADES[:, None, None]).reshape(-1, space.n)
    tried = space.clip(np.where(space.log, u + moves, u * 10**moves))
    return bool(len(tried) and is_aliased(curves, traits, tried, one.subset(np.zeros(len(tried), int))).any())


def is_aliased(curves: Curves, traits: Traits, u: Array, sets: Weighed, f: Array | None = None) -> Array:
    """`f` has the curves' values, if they are known."""
    never = np.zeros(len(u), bool)
    if len(sets.x) != 1 or not traits.may_alias or sets.y.shape[1] < 2:
        return never
    ((name, x),) = sets.x.items()
    gaps = np.abs(np.diff(x))
    step = np.where(gaps > 0, gaps, np.inf).min(axis=-1, keepdims=True)
    steps = gaps / step
    is_even = (np.abs(steps - steps.round()) <= _OFF_GRID * steps).all(axis=-1, keepdims=True)
    is_interval = is_even & (steps.round() == 1)
    if not is_interval.any():
        return never

    def between(places: float) -> Array:
        moved = x + places * np.diff(x, append=x[..., -1:])
        return curves.values(u, replace(sets, x={name: moved}), traits)[:, :-1]

    f = curves.values(u, sets, traits) if f is None else f
    excess = (
        ((between(0.5 + _NUDGE / 2) - between(0.5 - _NUDGE / 2)) / _NUDGE) ** 2 - (np.pi / 2 * np.diff(f)) ** 2
    ) * is_interval
    is_widespread = np.count_nonzero(excess > 0, axis=1) > _MANY * np.count_nonzero(gaps, axis=-1)
    return np.asarray(is_widespread & (excess.sum(axis=1) > 0))
