"""The probe's look at the model's noise. A smooth model pays one run for it.

That run is next to the first point, where a smooth model gives the same output to many digits.

- If the output differs, the point is repeated. A stochastic model then differs again. For any other, `noise.py` makes a
  table of differences.
- If the output has few digits, it may have been printed. Rounding to a step q is noise of q/√12.

Rounding that is hidden, as it is in residuals, shows later, when a descent stalls.
"""

from decimal import Decimal

import numpy as np

from ensemble.numerics import differences, draws, noise
from ensemble.numerics.evaluation import Ask, StepContext, Steps, one_chain
from ensemble.problem.objective import Objective
from ensemble.records import Array

# Shares of the parameters' sizes.
_NEXT_TO = 1e-12
_ASIDE = 1e-2  # from a start whose round numbers may give round output
_SLIGHT = 1e-9  # of the output: over the first, more than a smooth model changes by, unless it is very sensitive
_MOST_DIGITS = 11  # of printed output; next to a round number, a smooth model's has 12 or more
_LOOKED_AT = 100  # values, for their digits


def look_for_noise(context: StepContext, u: Array, r: Array, cost: float) -> Steps[None]:
    """At the first point where the model works."""
    objective = context.objective
    size = differences.first_sizes(context.space, u)
    direction = noise.random_direction(context, size)
    near = differences.inward(context.space, u, _NEXT_TO * direction)
    output = yield Ask(near[None], one_chain(1), raw=True)
    v = _vector(objective, near, output)
    first = r[: v.size] if objective.least_squares else np.array([cost])
    change = np.linalg.norm(v - first)
    if change > _SLIGHT * noise.magnitude_of(context, first):
        again = _vector(objective, near, (yield Ask(near[None], one_chain(1), raw=True, repeats=1)))
        if np.linalg.norm(again - v) > 0:
            context.properties.stochastic = True
            noise.note_noise(context, v, cost, noise.contrasts(3, 0) @ np.array([first, v, again]))
        elif context.remaining >= noise.MOST_EVALUATIONS and not (yield from _is_smooth_elsewhere(context)):
            # A round start may lie just on a jump, so it is left out.
            yield from noise.measure_noise(context, near, np.append(v, r[v.size :]), cost, 0, size)
    elif _rounding(objective, output).any():
        aside = differences.inward(context.space, u, _ASIDE * direction)
        output = yield Ask(aside[None], one_chain(1), raw=True)
        there = _vector(objective, aside, output)
        signs = (-1.0) ** np.arange(output.size)
        draw = _vector(objective, aside, output + signs * _rounding(objective, output) / np.sqrt(12)) - there
        if (signal := np.linalg.norm(there - v)) > 0 and draw.any():
            noise.note_noise(context, v, cost, draw[None], float(_ASIDE * np.linalg.norm(draw) / signal))
    context.properties.began_smooth = bool(change > 0 and not context.properties.noise)


def _is_smooth_elsewhere(context: StepContext) -> Steps[bool]:
    """On a far axis, a wave with a period of 1 changes as noise does. One whose period suits the axis does not."""
    objective = context.objective
    for u in draws.in_each_unit(objective, context.rng)[:2] if objective.scales.far and objective.least_squares else ():
        direction = noise.random_direction(context, differences.first_sizes(context.space, u))
        pair = np.array([u, differences.inward(context.space, u, _NEXT_TO * direction)])
        (r, beside), _ = yield Ask(pair, one_chain(2))
        if 0 < np.linalg.norm(beside - r) <= _SLIGHT * noise.magnitude_of(context, r):
            return True
    return False


def _vector(objective: Objective, u: Array, output: Array) -> Array:
    """For a plain cost, that is its one entry."""
    values = objective.values(u[None], output)
    return values.r[0] if objective.least_squares else values.cost


def _rounding(objective: Objective, output: Array) -> Array:
    """The step of each value, if they have so many decimals, so many digits, or single precision. Otherwise zeros."""
    step = np.zeros(output.size)
    own = output[0, : output.size - objective.appended]
    if not (np.isfinite(own).all() and own.any()):
        return step
    if (own == own.astype(np.float32)).all():
        step[: own.size] = np.spacing(np.abs(own).astype(np.float32))
    least_exponent = np.inf
    most_digits = 0
    for value in own[own != 0][:: 1 + own.size // _LOOKED_AT].tolist():
        _, digits, exponent = Decimal(repr(value)).normalize().as_tuple()
        if len(digits) > _MOST_DIGITS:
            return step
        least_exponent = min(least_exponent, int(exponent))
        most_digits = max(most_digits, len(digits))
    step[: own.size] = 10 ** np.maximum(np.floor(np.log10(np.abs(own))) + 1 - most_digits, least_exponent)
    return step
