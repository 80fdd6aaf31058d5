"""Cooling schedules: each gives the next temperature of many chains. They shrink a move's radius just as well.

To add one, write its function and name it in `SCHEDULES`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ensemble.records import Array

FIRST_ACCEPTANCE = 0.8  # the usual chance of an uphill move, at the start of the "acceptance" schedule
_REGULATED_FROM = 10  # the published reduced χ², at which both branches of the self-regulated rule agree
# The defaults are tuned.
_LAST_ACCEPTANCE = 1e-9
_DEPTH = 3e-3  # where a schedule ends, as a share of where it began
_FASTEST = 0.5  # geometric factor, however few the stages


class CoolingStep(NamedTuple):
    now: Array  # T
    first: Array  # T₀
    k: Array  # the stage that begins, counted from 1
    stages: int  # N: how many are planned
    alpha: float | None  # the schedule's constant; None suits it to the number of stages
    switch: int | None = None  # the last slow stage of "two-speed"


def constant(stage: CoolingStep) -> Array:
    return stage.now


def arithmetic(stage: CoolingStep) -> Array:
    """max(T − α, 0). By default it reaches zero at the last stage."""
    alpha = stage.first / stage.stages if stage.alpha is None else stage.alpha
    return np.maximum(stage.now - alpha, 0.0)


def geometric(stage: CoolingStep) -> Array:
    """αT"""
    alpha = max(_DEPTH ** (1 / stage.stages), _FASTEST) if stage.alpha is None else stage.alpha
    return stage.now * alpha


def inverse(stage: CoolingStep) -> Array:
    """T/(1 + αk). Over N stages that cools by about exp(−αN²/2), from which the default follows."""
    alpha = -2 * np.log(_DEPTH) / stage.stages**2 if stage.alpha is None else stage.alpha
    return stage.now / (1 + alpha * stage.k)


def logarithmic(stage: CoolingStep) -> Array:
    """T₀/ln(e + αk). The published T/ln(1 + αk) heats while αk < e − 1."""
    alpha = 1.0 if stage.alpha is None else stage.alpha
    return stage.first / np.log(np.e + alpha * stage.k)


def two_speed(stage: CoolingStep) -> Array:
    """Inverse, with its default constant, until the switch; then geometric."""
    switch = stage.stages // 2 if stage.switch is None else stage.switch
    return np.where(stage.k <= switch, inverse(stage._replace(alpha=None)), geometric(stage))


def acceptance(stage: CoolingStep) -> Array:
    """T·(ln 0.8/ln α)^(1/N): an uphill move's chance falls from 0.8 in the first stage to α in the last."""
    alpha = _LAST_ACCEPTANCE if stage.alpha is None else stage.alpha
    return stage.now * (np.log(FIRST_ACCEPTANCE) / np.log(alpha)) ** (1 / stage.stages)


def self_regulated(best: Array, degrees_of_freedom: int) -> Array:
    """The best reduced χ², or above 10, χ²/log₁₀χ² (Costa). It is scaled back to units of the whole cost."""
    reduced = best / degrees_of_freedom
    return degrees_of_freedom * (reduced / np.log10(np.maximum(reduced, _REGULATED_FROM)))


SCHEDULES: dict[str, Callable[[CoolingStep], Array]] = {
    "constant": constant,
    "arithmetic": arithmetic,
    "geometric": geometric,
    "inverse": inverse,
    "logarithmic": logarithmic,
    "two-speed": two_speed,
    "acceptance": acceptance,
}
