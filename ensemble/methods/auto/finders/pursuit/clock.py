"""The clock of a periodic term: the time of each row, and the frequency that each value of a parameter gives.

A model that gives only residuals says neither. But its slopes show both.

**The times.** Whatever its waveform, a term g(f·t + phase) has ∂/∂f = t·∂/∂phase. So its slope J in the frequency's
parameter is t times some combination of its other slopes and its columns, the rows of B. At two frequencies,

    J₁ = t·(αB₁)  and  J₂ = t·(βB₂),    so    J₁·(βB₂) − J₂·(αB₁) = 0    at every row.

That is linear in α and β. If it has a solution, that gives t, in some unit. A term with no phase has none, and then the
data's own axis is tried, if that is known.

**The frequency.** The parameter may be a frequency, a period, or the logarithm of either. Each is a law f = c·law(u).
The law and the c are those at which the term's own two columns have most power. A run near the highest frequency of
the box then makes c exact enough for all the others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ensemble.engine.protocol import Steps
from ensemble.methods.auto.finders.pursuit.periodogram import MOST_CYCLES, Periodogram, nyquist
from ensemble.methods.auto.finders.pursuit.terms import Sum, Terms, of_unit_length
from ensemble.numerics.linear_algebra import nonzero
from ensemble.records import Array

_SECOND_PLACE = 0.05  # of the span, from the first
_STEP = 1e-3  # the share by which a central difference changes a column, which leaves it seven digits
_RANK = 1e-6  # of the largest singular value: about the error of those differences
_SOLVED = 1e-3  # the most that α and β may leave of their equation
_WAVEFORM = 0.2, 2.5  # The frequency is within these multiples of that of a sine with the same slope.
_LEAST_CYCLES = 1.5  # With fewer, a slope or a step would pass for a wave.
_LEAST_POWER = 0.15  # of its fundamental
_NO_LIMIT = 1e100  # cycles, as an open side of the box gives
_UNCERTAIN = 0.05  # the share by which c may be wrong at first


class Law(NamedTuple):
    frequency: Callable[[Array], Array]  # of the parameter, but for the factor c
    value: Callable[[Array], Array]  # its inverse
    growth: Callable[[Array], Array | float]  # d(ln f)/du


def _laws(sign: float) -> list[Law]:
    """For a parameter of that sign. One whose box holds zero keeps to its side."""

    def power(n: int) -> Law:
        return Law(lambda u: np.maximum(sign * u, 0.0) ** n, lambda f: sign * f**n, lambda u: n / u)

    def exponential(rate: float) -> Law:
        return Law(lambda u: np.exp(rate * u), lambda f: np.log(f) / rate, lambda u: rate)

    return [power(1), power(-1), *map(exponential, (np.log(10), -np.log(10), 1, -1))]


@dataclass
class WaveClock:
    column: int  # of a shape: the parameter that sets the frequency
    times: Array  # of the rows, from 0 to 1
    law: Law
    factor: float  # c, in cycles
    reach: Array  # the lowest and the highest frequency
    power: float  # of the fundamental, in the term's first column

    @classmethod
    def of(cls, whole: Sum, term: Terms, j: int, rates: Array) -> Steps["WaveClock | None"]:
        """`rates` are the shares by which each parameter of its shape changes its first column, for each unit."""
        (spans,) = whole.spans(term.shapes)
        second = yield from whole.run(term.shapes + _SECOND_PLACE * spans * (np.arange(spans.size) == j))
        both = term.joined(second)
        slopes = yield from _central_slopes(whole, both.shapes, _STEP * np.minimum(1 / rates, spans))
        others = np.concatenate([np.delete(slopes, j, axis=1), both.columns], axis=1)
        space = whole.context.space
        times = _times(slopes[:, j], others)
        if times is None and [axis.size for axis in space.scales.axes] == [slopes.shape[2]]:
            times = space.scales.axes[0] / np.ptp(space.scales.axes[0])
        if times is None:
            return None

        signals = both.columns[:, 0]
        speeds = np.linalg.norm(slopes[:, j], axis=1) / np.linalg.norm(times * signals, axis=1) / (2 * np.pi)
        times = times - times.min()
        ends = np.array([space.low, space.high])[:, whole.shape[j]]
        laws = _laws(np.sign(both.shapes[0, j]))
        fits = [_fitted(law, times, signals, both.shapes[:, j], speeds) for law in laws]
        (power, factor), law = max(zip(fits, laws, strict=True), key=lambda fit: fit[0][0])
        reach = np.sort(factor * law.frequency(ends))
        reach[1] = min(reach[1] if reach[1] < _NO_LIMIT else nyquist(times), MOST_CYCLES)
        if not (power > _LEAST_POWER and 0 < factor < np.inf and max(reach[0], _LEAST_CYCLES) < reach[1]):
            return None
        clock = cls(j, times, law, factor, reach, power)
        yield from clock._calibrate(whole, term.shapes)
        return clock

    def tuned(self, shapes: Array, cycles: Array) -> Array:
        """The shapes, with those frequencies."""
        shapes = shapes.copy()
        shapes[:, self.column] = self.law.value(cycles / self.factor)
        return shapes

    def _calibrate(self, whole: Sum, shape: Array) -> Steps[None]:
        expected = self.reach[1] - _UNCERTAIN * np.ptp(self.reach)
        quickest = yield from whole.run(self.tuned(shape, np.array([expected])), 1)
        doubt = _UNCERTAIN * expected + 0.5
        found, _ = Periodogram.of(self.times, quickest.columns[0, 0], expected + doubt).lines(expected - doubt)
        if found.size:
            self.factor *= found[0] / expected
            self.reach *= found[0] / expected


def _central_slopes(whole: Sum, shapes: Array, steps: Array) -> Steps[Array]:
    """Of the first column of each shape, as (shapes, parameters, m)."""
    k, d = shapes.shape
    moved = shapes[None, :, None] + np.multiply.outer([1, -1], np.diag(steps))[:, None]
    ran = yield from whole.run(moved.reshape(-1, d), 1)
    up, down = ran.columns.reshape(2, k, d, -1)
    return np.asarray((up - down) / (2 * steps[:, None]))


def _times(J: Array, B: Array) -> Array | None:
    """t, with a range of 1, from the two J and the two B. None if there is no such t."""
    first, second = J = of_unit_length(J)
    B = of_unit_length(B * J.any(axis=0))  # What acts only on other rows would solve the equation, and tell nothing.
    if not (J.any(axis=1).all() and B.any(axis=(1, 2)).all()):
        return None
    spans = []
    for rows in B:
        _, values, vectors = np.linalg.svd(rows, full_matrices=False)
        spans.append(vectors[values > _RANK * values[0]])
    equations = np.vstack([second * spans[0], -first * spans[1]])
    vectors, values, _ = np.linalg.svd(equations, full_matrices=False)
    if not (values[-1] < _SOLVED * values[0] and 2 * len(equations) < first.size):
        return None
    alpha, beta = np.split(vectors[:, -1], [len(spans[0])])
    waves = np.array([alpha @ spans[0], beta @ spans[1]])
    weights = np.vecdot(waves.T, waves.T)
    is_told = weights > _RANK * weights.max()
    times = (first * waves[0] + second * waves[1]) / nonzero(weights)
    times = np.where(is_told, times, np.median(times[is_told]))
    return np.asarray(times / np.ptp(times)) if np.ptp(times) > 0 else None


def _fitted(law: Law, times: Array, signals: Array, values: Array, speeds: Array) -> tuple[float, float]:
    """The mean power of the signals at the law's frequencies, and the factor c at which that is most.

    `speeds` are the cycles that each would gain for a unit of the parameter, if it were a sine.
    """
    shares = law.frequency(values) / law.frequency(values).max()
    guesses = speeds / np.abs(law.growth(values)) / shares  # of the higher frequency
    low = max(_WAVEFORM[0] * guesses.max(), _LEAST_CYCLES)
    high = min(_WAVEFORM[1] * guesses.min(), MOST_CYCLES)
    if not low < high:
        return 0.0, 0.0
    each = [Periodogram.of(times, signal - signal.mean(), high) for signal in signals]
    power = np.mean([np.interp(share * one.cycles, *one) for one, share in zip(each, shares, strict=True)], axis=0)
    found, heights = Periodogram(each[0].cycles, power).lines(low)
    return (heights[0], found[0] / law.frequency(values).max()) if found.size else (0.0, 0.0)
