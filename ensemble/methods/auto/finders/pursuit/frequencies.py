"""The frequency and the phase of the next wave, read from the periodogram of the residuals.

A term may have thousands of valleys along its period, and a model run tries only one. A periodogram tries them all,
once `clock.py` has found the times. Its highest lines are then weighed exactly, beside the terms that are there.

A term with harmonics may have its highest line at twice its frequency, so half of that is tried too.

A column that one parameter turns is run again a quarter of a turn on. If the two fit best with weights a and b, the
best phase is atan2(b, a) on from the first.
"""

from dataclasses import dataclass

import numpy as np

from ensemble.engine.protocol import Steps
from ensemble.methods.auto import tuning
from ensemble.methods.auto.finders.pursuit.clock import WaveClock
from ensemble.methods.auto.finders.pursuit.periodogram import Periodogram
from ensemble.methods.auto.finders.pursuit.terms import Remainder, Sum, Terms, of_unit_length
from ensemble.records import Array

_UNLIKE = 0.3  # the most that the median cosine between a wave and the other entries may be,
_UNLIKE_BY_CHANCE = 1.5  # or so many standard deviations of the cosine between two rows of noise
# The radians by which a column turns across the span of a parameter:
_LEAST_OF_FREQUENCY = 10
_LEAST_OF_PHASE = 4.5  # It is 2π for a box of one turn, and is measured roughly.
_LEAST_OF_ANY = 1e-6
_PURE = 0.9  # the power of its fundamental, beyond which a column has no harmonics
_WEIGHED = 20  # lines


@dataclass
class Frequencies:
    clock: WaveClock
    envelope: Array  # the size of the term at each row
    is_pure: bool  # It is one sine, or a sine and a cosine.
    turned: Array  # the places of the amplitudes whose columns have a phase of their own
    phases: Array  # those of the phases, in a shape
    turns: Array  # the change in each that makes a whole turn

    @classmethod
    def of(cls, whole: Sum, dictionary: Terms) -> Steps["Frequencies | None"]:
        """The entry that is least like the others is probably a quick wave, if any is."""
        unit = of_unit_length(dictionary.columns[:, 0])
        varying = of_unit_length(unit - unit.mean(axis=1, keepdims=True))
        likeness = np.where(varying.any(axis=1), np.median(np.abs(varying @ varying.T), axis=1), 1.0)
        if not likeness.min() < max(_UNLIKE, _UNLIKE_BY_CHANCE / np.sqrt(unit.shape[1])):
            return None
        wave = dictionary.rows([int(likeness.argmin())])
        rates = np.linalg.norm((yield from whole.slopes(wave)), axis=2) / np.linalg.norm(wave.columns, axis=2)
        radians = np.nan_to_num(rates * whole.spans(wave.shapes).T)  # (parameters, amplitudes)
        j = int(radians[:, 0].argmax())
        if radians[j, 0] < _LEAST_OF_FREQUENCY or not (clock := (yield from WaveClock.of(whole, wave, j, rates[:, 0]))):
            return None

        is_phase = (radians > _LEAST_OF_PHASE) & ((radians > _LEAST_OF_ANY).sum(axis=1, keepdims=True) == 1)
        is_phase[j] = False
        (turned,) = is_phase.any(axis=0).nonzero()
        phases = np.where(is_phase, rates, np.inf).argmin(axis=0)[turned]
        is_pure = clock.power > _PURE and wave.columns.shape[1] <= 2
        return cls(clock, np.sqrt((unit**2).mean(axis=0)), is_pure, turned, phases, 2 * np.pi / rates[phases, turned])

    def entries(self, whole: Sum, misfit: Remainder, dictionary: Terms) -> Steps[Terms]:
        """For the next term: a few frequencies, each in phase."""
        low, high = self.clock.reach
        lines = self._lines(whole, misfit)
        cycles = np.append(lines[lines < high + 1][: tuning.PURSUIT_ENTRIES], [] if self.is_pure else lines[0] / 2)
        if not cycles.size:
            return dictionary.rows([])
        shapes = whole.context.rng.choice(dictionary.shapes, cycles.size)
        terms = yield from whole.run(self.clock.tuned(shapes, cycles.clip(low, high)))
        return (yield from self._in_phase(whole, misfit, terms)) if self.phases.size else terms

    def _lines(self, whole: Sum, misfit: Remainder) -> Array:
        """The best first. A little chance is added, so that where the data can hardly choose, each try differs."""
        low, high = self.clock.reach
        periodogram = Periodogram.of(self.clock.times, self.envelope * misfit.e, high if self.is_pure else 2 * high)
        lines, _ = periodogram.lines(low - 1)
        lines = lines[:_WEIGHED] if lines.size else self.clock.reach
        angles = 2 * np.pi * np.outer(lines, self.clock.times)
        waves = Terms(lines, self.envelope * np.stack([np.cos(angles), np.sin(angles)], axis=1))
        gains = whole.gains(misfit, waves, bounded=False)
        variance = max(misfit.e @ misfit.e - gains.max(), 0.0) / misfit.e.size
        gains += tuning.PURSUIT_BLUR * variance * whole.context.rng.gumbel(size=gains.size)
        return np.asarray(lines[np.argsort(-gains, kind="stable")])

    def _in_phase(self, whole: Sum, misfit: Remainder, terms: Terms) -> Steps[Terms]:
        space = whole.context.space
        low, high = np.array([space.low, space.high])[:, whole.shape[self.phases]]
        first = terms.shapes[:, self.phases]
        quarters = np.where(first + self.turns / 4 < high, 0.25, -0.25) * self.turns
        shapes = terms.shapes.copy()
        shapes[:, self.phases] += quarters
        ahead = yield from whole.run(shapes)
        both = Terms(shapes, np.concatenate([terms.columns, ahead.columns[:, self.turned]], axis=1))
        weights = whole.amplitudes(misfit, both) * np.where(whole.has_room(np.ones(1)), 1, -1)
        best = first + quarters * np.arctan2(weights[:, -self.turned.size :], weights[:, self.turned]) / (np.pi / 2)
        shapes[:, self.phases] = best + self.turns * (best < low) - self.turns * (best > high)
        return (yield from whole.run(shapes))
