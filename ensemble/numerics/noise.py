"""Measuring the noise in a model's output, such as a solver's tolerance or digits lost in a text file.

Take the residuals r₀ … r₃ at four points along a line, a relative step h apart. A smooth function has almost no third
difference, while independent noise of size σ gives one of size √20·σ, as 1 + 9 + 9 + 1 = 20. So

    signal = ‖r₃ − r₀‖/3,    noise = ‖r₃ − 3r₂ + 3r₁ − r₀‖/√20,    level = h·noise/signal

where the level is the relative change in the parameters that the noise is worth. The best forward difference step is
then about 2·√level. A penalty's residuals may be of any weight, and would hide the noise of the rest or be hidden by
them. So the two parts are measured apart, and the noisier one decides.

Reference: Moré and Wild's CNoise (github.com/POptUS/CNoise), for their "Estimating computational noise", SIAM J.
Scientific Computing 33 (2011). They use a whole table of differences; the third alone is enough to choose a step.
"""

from typing import NamedTuple

import numpy as np

from ensemble.numerics.differences import evaluate, inward
from ensemble.numerics.evaluation import SMOOTH_STEP, StepContext, Steps
from ensemble.records import Array

_SPACINGS = 1e-7, 1e-5, 1e-3, 2e-2, 0.1  # tried in turn, until the signal stands clear; 2e-2 suits three digits
MOST_EVALUATIONS = 3 * len(_SPACINGS) + 3  # three points at each spacing, and a few for the step that follows
_CLEAR = 0.03  # tuned: noise over signal, below which the estimate is trusted
_FAIRLY_CLEAR = 0.3  # At the last spacing a rough estimate is better than none, which would leave absurd errors.
_STEADY = 0.1  # That spacing is only for noise that has kept this share of its size over shorter ones.
_ROUNDING = 1e-14  # about 50ε: noise below this share of the residuals is double precision's own
_SMOOTH_LEVEL = 1e-13  # below which √ε is as good a step as any
_LONGEST_STEP = 0.03  # tuned: beyond it, truncation spoils the derivative whatever the noise
_GROWN = 3  # a step must grow by this factor to be worth a new descent
# Noise is often relative to a cost that will yet fall. It is measured again once the cost has fallen by these shares.
_REMEASURE_NOISY = 0.75
_REMEASURE_UNKNOWN = 1e-3


class _Measure(NamedTuple):
    signal: float
    noise: float
    length: float  # of the residuals

    @classmethod
    def of(cls, r0: Array, r1: Array, r2: Array, r3: Array) -> "_Measure":
        signal = np.linalg.norm(r3 - r0) / 3
        noise = np.linalg.norm(r3 - 3 * r2 + 3 * r1 - r0) / np.sqrt(20)
        return cls(float(signal), float(noise), float(np.linalg.norm(r0)))


def measure_noise(context: StepContext, u: Array, r: Array, cost: float, chain: int, size: Array) -> Steps[bool]:
    """Measures the noise near one point, and sets the model's difference step to suit. True if the step grew."""
    properties = context.properties
    space = context.space
    # A random direction does not fall in step with the rounding of any one parameter.
    direction = np.minimum(size, space.width) * context.rng.uniform(0.5, 1, len(u))
    measures: list[_Measure] = []
    # On a far axis, a model turns so quickly that its curve would pass for noise, and its rounding is coarser too.
    narrowing = space.scales.narrowing
    for h in _SPACINGS[0] * narrowing, *_SPACINGS[1:]:
        if h == _SPACINGS[-1] and not _is_steady(measures):
            break
        line = u + np.arange(1, 4)[:, None] * (inward(space, u, 3 * h * direction) - u) / 3
        ((r1, r2, r3),) = yield from evaluate(context, space.clip(line)[None], np.array([chain]))
        parts = [_Measure.of(r[rows], r1[rows], r2[rows], r3[rows]) for rows in _parts(context, r)]
        if not np.isfinite(parts).all():
            break
        measures.append(max(parts, key=lambda part: part.noise / part.signal if part.signal else np.inf))
        signal, noise, length = measures[-1]
        if not noise < (_CLEAR if h < _SPACINGS[-1] else _FAIRLY_CLEAR) * signal:
            continue
        level = h * noise / signal if noise > _ROUNDING * length else 0.0
        smooth = level * narrowing < _SMOOTH_LEVEL
        if smooth and h > _SPACINGS[0]:
            continue  # A shorter spacing was noisy, so this is rounding that happened to fall in a line.
        before = properties.difference_step
        properties.difference_step = SMOOTH_STEP if smooth else float(min(2 * np.sqrt(level), _LONGEST_STEP))
        properties.remeasure_below = cost - _REMEASURE_NOISY * abs(cost) if properties.noisy else -np.inf
        return properties.difference_step > _GROWN * before
    properties.remeasure_below = cost - _REMEASURE_UNKNOWN * abs(cost)
    return False


def _is_steady(measures: list[_Measure]) -> bool:
    """What grows with the spacing is a kink or a curve.

    Rounded output does not change at all over the shortest one, so its noise shows only over the longer ones.
    """
    shorter = measures[0] if measures[0].signal else measures[-2]
    return shorter.noise > _STEADY * measures[-1].noise


def _parts(context: StepContext, r: Array) -> list[slice]:
    """The rows of the model, and those of the penalty if it has any effect."""
    constraints = context.objective.constraints
    if constraints is None or not context.objective.least_squares or not r[-constraints.size :].any():
        return [slice(None)]
    return [slice(-constraints.size), slice(-constraints.size, None)]
