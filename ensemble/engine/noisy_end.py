"""What a noisy model needs at the end of a run, and what must be kept back for that."""

import math

import numpy as np

from ensemble.diagnostics import smoothness
from ensemble.numerics import differences, noise
from ensemble.numerics.evaluation import Ask, ModelProperties, StepContext, Steps, one_chain
from ensemble.numerics.points import cost_of
from ensemble.problem.objective import Objective
from ensemble.records import TINY, Array

_ROUNDS = 3  # of the regression, which is usually enough
_PARTS = 3  # No more than one in so many of the evaluations are kept back.
# The line on which the noise is measured must pass several steps of any rounding. So the residuals change along it
_SIGNAL = 20  # by so many times the noise,
_SIGNAL_OF_RESIDUALS = 4  # and their own length.
_LONGEST_LINE = 0.1  # It is at most this share of each parameter's size.
_ENOUGH_VALUES = 5  # A line gives three draws of each residual. With fewer than this, it is made again.
_MATTERS = 0.01  # of the change in the residuals at one standard error
_LUCKIEST = 6  # standard deviations, between the lowest of many draws and a new one
_SCATTER = 0.3  # of the rise in cost at one standard error: what is aimed at, in the mean of some repeats,
_MOST_REPEATS = 32  # with at most so many


def kept_back(objective: Objective, properties: ModelProperties, budget: int, usual: int) -> int:
    """From a run's budget, where a smooth model has the `usual` number kept back."""
    if not properties.noise:
        return usual
    if _for_errors(objective, 1) <= budget // _PARTS:
        return max(min(wanted(objective, properties, budget), budget // _PARTS), usual)
    return 1 if properties.difference_step > noise.ROUGH_STEP else usual  # That one is for a cost that is not luck.


def wanted(objective: Objective, properties: ModelProperties, remaining: int) -> int:
    """For the errors, unless so few remain that there can be none."""
    if not properties.noise or remaining < _for_errors(objective, 1):
        return 0
    return _for_errors(objective, _ROUNDS) + _MOST_REPEATS * properties.stochastic


def _for_errors(objective: Objective, rounds: int) -> int:
    """The noise, a first Jacobian, so many rounds of the regression, and a last run."""
    n = objective.space.n
    if not objective.least_squares:
        return _ENOUGH_VALUES * smoothness.LINE + 1
    return smoothness.LINE + n + rounds * 2 * (n + 1) + 1


def draws_at(context: StepContext, u: Array, r: Array, cost: float, J: Array | None) -> Steps[Array | None]:
    """Measures again the noise of a model that has any, if that can be paid for."""
    properties = context.properties
    if not properties.noise or context.remaining <= smoothness.LINE:
        return None
    lines = math.ceil(_ENOUGH_VALUES / max(r.size, 1))
    found = []
    for _ in range(max(min(lines, context.remaining // (2 * smoothness.LINE)), 1)):
        found.append((yield from smoothness.draws_along(context, u, _end_of_line(context, u, r, J), r.size)))
    draws = np.vstack(found)
    if not 0 < noise.length_of(draws) < np.inf:  # What was measured before must serve.
        draws = context.rng.standard_normal(draws.shape)
        return np.asarray(draws * properties.noise / noise.length_of(draws))
    step = properties.difference_step
    noise.note_noise(context, r, cost, draws)
    properties.difference_step = step  # The Jacobian in hand was made with it.
    return draws


def _end_of_line(context: StepContext, u: Array, r: Array, J: Array | None) -> Array:
    properties = context.properties
    space = context.space
    direction = noise.random_direction(context, differences.first_sizes(space, u))
    reach = max(_SIGNAL * properties.difference_step**2, properties.difference_step)
    if J is not None:
        signal = max(_SIGNAL * properties.noise, _SIGNAL_OF_RESIDUALS * float(np.linalg.norm(r)))
        reach = signal / max(float(np.linalg.norm(direction @ J)), TINY)
    return differences.inward(space, u, space.step(u, min(reach, _LONGEST_LINE) * direction) * ~space.integer)


def look_for_chance(context: StepContext, u: Array) -> Steps[None]:
    """Rounding may have hidden the draws of a stochastic model at its first point."""
    if not context.properties.stochastic and context.remaining > _for_errors(context.objective, 1):
        once = Ask(u[None].copy(), one_chain(1), raw=True)
        change = (yield once) - (yield once._replace(repeats=1))
        context.properties.stochastic = bool(np.linalg.norm(change) > 0)


def matters(context: StepContext, r: Array) -> bool:
    """Whether the model's noise would spoil errors that came from the Jacobian alone."""
    objective = context.objective
    if not (context.properties.noise and objective.least_squares):
        return False
    is_felt = context.properties.noise_in_residuals * np.sqrt(r.size) > _MATTERS * _scatter(objective, r)
    return bool(is_felt or noise.swamps_differences(context, r))


def cost_scatter(objective: Objective, properties: ModelProperties, r: Array) -> float:
    """The standard deviation of the cost from one run, in the user's units."""
    if not objective.least_squares:
        return properties.noise_in_residuals
    residuals = objective.residuals(r)
    rms = properties.noise_in_residuals
    return float(2 * rms * np.sqrt(residuals @ residuals + residuals.size * rms**2 / 2))


def most_luck(context: StepContext, r: Array) -> float:
    """How far the noise may have lowered the cost of the lowest of many runs, in the units of the search."""
    length = _LUCKIEST * context.properties.noise / np.sqrt(r.size)  # of the part that lies along the residuals
    shifted = r * (1 + length / max(float(np.linalg.norm(r)), TINY))
    across = (2 * context.properties.noise) ** 2  # Two draws may be opposite, which is all there is to an exact fit.
    return float(np.ptp(cost_of(context, np.array([r, shifted])))) + across


def repeats_for(scatter: float) -> int:
    """Of a stochastic model, whose cost scatters by so many times its rise at one standard error."""
    return max(math.ceil(np.fmin((scatter / _SCATTER) ** 2, _MOST_REPEATS)), 1)


def repeats(context: StepContext, r: Array) -> int:
    objective = context.objective
    if not context.properties.stochastic:
        return 0
    unit = _scatter(objective, r) ** 2 if objective.least_squares else objective.errordef
    return repeats_for(cost_scatter(objective, context.properties, r) / max(unit, TINY))


def _scatter(objective: Objective, r: Array) -> float:
    """Of the data, in the units of the user's residuals."""
    return 1.0 if objective.likelihood.unknown_noise else float(np.sqrt(np.fmax(objective.variance(r), 0)))
