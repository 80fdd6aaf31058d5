"""Cooling schedules: each gives the next temperature of many chains. They shrink a move radius just as well."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ensemble.records import Array


class Stage(NamedTuple):
    now: Array
    first: Array
    k: Array  # the stage that begins, counted from 1
    stages: int  # how many are planned
    alpha: float | None  # the schedule's constant; None suits it to the number of stages
    switch: int | None = None  # the last slow stage of "two-speed"


_DEPTH = 3e-3  # where a default geometric schedule ends, as a share of where it began


def constant(s: Stage) -> Array:
    return s.now


def arithmetic(s: Stage) -> Array:
    return np.maximum(s.now - (s.first / s.stages if s.alpha is None else s.alpha), 0.0)


def geometric(s: Stage) -> Array:
    return s.now * (max(_DEPTH ** (1 / s.stages), 0.5) if s.alpha is None else s.alpha)


def inverse(s: Stage) -> Array:
    return s.now / (1 + (-2 * np.log(_DEPTH) / s.stages**2 if s.alpha is None else s.alpha) * s.k)


def logarithmic(s: Stage) -> Array:
    """T₀/log(e + αk). The published T/log(1 + αk) heats while αk < e − 1."""
    return s.first / np.log(np.e + (1.0 if s.alpha is None else s.alpha) * s.k)


def two_speed(s: Stage) -> Array:
    """Inverse, with its default constant, until the switch; then geometric."""
    switch = s.stages // 2 if s.switch is None else s.switch
    return np.where(s.k <= switch, inverse(s._replace(alpha=None)), geometric(s))


def acceptance(s: Stage) -> Array:
    """An uphill move's chance falls from 0.8 in the first stage to α in the last."""
    return s.now * (np.log(0.8) / np.log(1e-9 if s.alpha is None else s.alpha)) ** (1 / s.stages)


def self_regulated(best: Array, freedom: int) -> Array:
    """The temperature follows the best reduced χ². It is scaled back to units of the whole cost."""
    reduced = best / freedom
    return freedom * np.where(reduced < 10, reduced, reduced / np.log10(np.maximum(reduced, 10)))


SCHEDULES: dict[str, Callable[[Stage], Array]] = {
    "constant": constant,
    "arithmetic": arithmetic,
    "geometric": geometric,
    "inverse": inverse,
    "logarithmic": logarithmic,
    "two-speed": two_speed,
    "acceptance": acceptance,
}
