"""Measuring the noise in a model's output: random draws, a solver's tolerance, or digits lost in a text file.

Take the residuals at k points, evenly spaced along a line. A polynomial of low degree accounts for all that is smooth
in them. What it leaves lies in the k − 1 − degree **contrasts** at right angles to it, and each contrast of independent
noise is as large as one draw. For four points and a parabola, that is the third difference:

    signal = ‖r₃ − r₀‖/3,    noise = ‖r₃ − 3r₂ + 3r₁ − r₀‖/√20,    level = h·noise/signal

With points a relative step h apart, the level is the relative change in the parameters that the noise is worth. The
best forward difference step is about 2·√level. A penalty's residuals may be of any weight, and would hide the noise of
the rest or be hidden by them. So the two parts are measured apart, and the noisier one decides.

Reference: Moré and Wild's ECnoise, in "Estimating computational noise", SIAM J. Scientific Computing 33 (2011). Their
table of differences spans the same contrasts.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ensemble.numerics.differences import evaluate, inward
from ensemble.numerics.evaluation import SMOOTH_STEP, ModelProperties, StepContext, Steps
from ensemble.problem.objective import Objective
from ensemble.records import TINY, Array

_SPACINGS = 1e-7, 1e-5, 1e-3, 2e-2, 0.1  # tried in turn, until the signal stands clear; 2e-2 suits three digits
MOST_EVALUATIONS = 3 * len(_SPACINGS) + 3  # three points at each spacing, and a few for the step that follows
# Tuned: noise over signal, below which the estimate is trusted. A jump has 0.67 or more, and a curve ever more with h.
_CLEAR = 0.03
_EMERGING = 0.3  # if a shorter spacing has shown no signal
_LOUDEST = 0.03  # of the output, for noise that is no random draw
_STEADY = 0.1  # The last spacing is only for noise that has kept this share of its size over shorter ones.
_ROUNDING = 1e-14  # about 50ε: noise below this share of the output is double precision's own
_WORTH_TELLING = 1e-11  # of the output: less may be the rounding of a smooth model's own sums
_SMOOTH_LEVEL = 1e-13  # below which √ε is as good a step as any
_LONGEST_STEP = 0.03  # tuned: beyond it, truncation spoils the derivative whatever the noise
_ROUGH = 4e-6  # of the output, as when it has five digits: with less noise, long differences serve
ROUGH_STEP = 2 * _ROUGH**0.5  # the difference step that goes with it
_EXTREME_DECADES = 5  # beyond the data's units: with no such parameter, no term has lost its digits
_GROWN = 3  # a step must grow by this factor to be worth a new descent
# Noise is often relative to a cost that will yet fall. It is measured again once the cost has fallen by these shares.
_REMEASURE_NOISY = 0.75
_REMEASURE_UNKNOWN = 1e-3


def may_be_noisy(objective: Objective) -> bool:
    """A formula or a built-in model is not, and some others state their own accuracy."""
    return not ({"formula", "builtin"} & objective.info.description.keys() or objective.info.difference_step)


@cache
def contrasts(points: int | tuple[float, ...], degree: int) -> Array:
    """Orthonormal rows, which give zero for any polynomial of that degree: at so many even places, or at those."""
    places = np.linspace(-1, 1, points) if isinstance(points, int) else np.array(points)
    basis, _ = np.linalg.qr(np.polynomial.legendre.legvander(places, places.size - 1))
    return np.asarray(basis.T[degree + 1 :])


def length_of(draws: Array) -> float:
    """The typical length of some draws of the noise, which are rows."""
    return float(np.linalg.norm(draws) / np.sqrt(len(draws)))


def magnitude_of(context: StepContext, r: Array) -> float:
    """Of the model's output, as far as the data and the residuals at one point tell."""
    return max(float(np.linalg.norm(r)), context.objective.data_length)


def is_seen(context: StepContext, r: Array, draws: Array) -> bool:
    """Whether some draws show any noise. A few rounded values may happen to fall in a line."""
    return _ROUNDING * magnitude_of(context, r) < length_of(draws) < np.inf


def swamps_differences(context: StepContext, r: Array) -> bool:
    return context.properties.noise > _ROUGH * magnitude_of(context, r)


def may_lie_in_rounding(context: StepContext, u: Array) -> bool:
    """Whether a model that is smooth elsewhere has so extreme a parameter that its digits may have cancelled."""
    space = context.space
    if context.properties.noise and not context.properties.began_smooth:
        return False
    decades = np.where(space.log, u, np.log10(np.abs(np.where(u == 0, 1.0, u))))
    return bool(np.abs(decades).max() > _EXTREME_DECADES + space.scales.decades)


def measured_at(properties: ModelProperties) -> float:
    """The cost of a least-squares problem, at the point where its noise was measured."""
    return properties.remeasure_below / (1 - _REMEASURE_NOISY)


def note_noise(context: StepContext, r: Array, cost: float, draws: Array, level: float | None = None) -> None:
    """Adds to what is known of the model, from some draws of its noise near the residuals `r`."""
    properties = context.properties
    length = length_of(draws)
    share = length / max(magnitude_of(context, r), length, TINY)
    properties.difference_step = float(
        np.clip(2 * np.sqrt(share if level is None else level), SMOOTH_STEP, _LONGEST_STEP)
    )
    properties.remeasure_below = cost - _REMEASURE_NOISY * abs(cost)
    if may_be_noisy(context.objective):
        properties.noise = length
        properties.noise_in_residuals = _in_residuals(context, r, draws) if share > _WORTH_TELLING else 0.0


def _in_residuals(context: StepContext, r: Array, draws: Array) -> float:
    if not context.objective.least_squares:
        return length_of(draws)
    likelihood = context.objective.likelihood
    change = likelihood.residuals(r + draws) - likelihood.residuals(r[None])
    return float(np.sqrt(np.mean(change[:, : context.data_size] ** 2)))


def random_direction(context: StepContext, size: Array) -> Array:
    """It does not fall in step with the rounding of any one parameter. Integers stay as they are."""
    space = context.space
    return np.asarray(np.minimum(size, space.width) * context.rng.uniform(0.5, 1, space.n) * ~space.integer)


class _Measure(NamedTuple):
    signal: float
    noise: float
    length: float  # of the residuals

    @classmethod
    def of(cls, line: Array, draws: Array) -> "_Measure":
        return cls(float(np.linalg.norm(line[3] - line[0]) / 3), length_of(draws), float(np.linalg.norm(line[0])))


def measure_noise(context: StepContext, u: Array, r: Array, cost: float, chain: int, size: Array) -> Steps[bool]:
    """Measures the noise near one point, and sets the model's difference step to suit. True if the step grew."""
    properties = context.properties
    space = context.space
    direction = random_direction(context, size)
    measures: list[_Measure] = []
    # On a far axis, a model turns so quickly that its curve would pass for noise, and its rounding is coarser too.
    narrowing = space.scales.narrowing
    for h in _SPACINGS[0] * narrowing, *_SPACINGS[1:]:
        if h == _SPACINGS[-1] and not _is_steady(measures):
            break
        points = u + np.arange(1, 4)[:, None] * (inward(space, u, 3 * h * direction) - u) / 3
        line = np.vstack([r, *(yield from evaluate(context, space.clip(points)[None], np.array([chain])))])
        draws = contrasts(4, 2) @ (line - r)
        parts = [_Measure.of(line[:, rows], draws[:, rows]) for rows in _parts(context, r)]
        if not np.isfinite(parts).all():
            break
        measures.append(max(parts, key=lambda part: part.noise / part.signal if part.signal else np.inf))
        signal, noise, length = measures[-1]
        if len(measures) == 1 and signal > max(noise / _CLEAR, _LOUDEST * magnitude_of(context, r)):
            break  # Even the shortest spacing is a long step here, so what is left over may be the model's curve.
        # A wave that is far too quick for any spacing looks like noise too, but it is loud, and only in places.
        is_all_over = not properties.began_smooth and noise < _LOUDEST * magnitude_of(context, r)
        may_emerge = len(measures) > 1 and (is_all_over or not measures[0].signal)
        if not noise < (_EMERGING if may_emerge else _CLEAR) * signal:
            continue
        level = h * noise / signal if noise > _ROUNDING * max(length, context.objective.data_length) else 0.0
        rough = _ROUGH * magnitude_of(context, r)
        is_too_quick = bool(space.scales.far) and measures[0].noise > rough
        if properties.began_smooth and noise > rough and (is_too_quick or may_lie_in_rounding(context, u)):
            return False  # It is this point's own, and says nothing of the model.
        before = properties.difference_step
        if level * narrowing >= _SMOOTH_LEVEL:
            note_noise(context, r, cost, draws, level)
        elif h > _SPACINGS[0]:
            continue  # A shorter spacing was noisy, so this is rounding that happened to fall in a line.
        else:
            note_noise(context, r, cost, 0 * draws, 0.0)
            if properties.began_smooth or not may_be_noisy(context.objective):  # Else vast values may hide rounding.
                properties.remeasure_below = -np.inf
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
