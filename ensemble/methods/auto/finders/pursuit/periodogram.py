"""The periodogram of a signal at uneven times, which run from 0 to 1. Frequencies are in cycles over that range.

    power(f) = 2·|Σ sᵢ·exp(−2πi·f·tᵢ)|² / (m·Σ sᵢ²)

That is about 1 for a pure wave. It is found by FFT, with each sample shared between two points of an even grid (Press
and Rybicki, Astrophysical Journal 338, 277, 1989).
"""

from typing import NamedTuple

import numpy as np

from ensemble.methods.auto.finders.pursuit.terms import of_unit_length
from ensemble.records import Array

MOST_CYCLES = 2**16  # The FFT then has a million points or two.
_SHORT_GAPS = 0.05  # of them all; for random times, that allows ten cycles for each row
_GRID = 4  # points to a cycle of the highest frequency
_OVERSAMPLING = 4  # frequencies to the width of a line


class Periodogram(NamedTuple):
    cycles: Array
    power: Array

    @classmethod
    def of(cls, times: Array, signal: Array, highest: float) -> "Periodogram":
        signal = of_unit_length(signal) * np.sqrt(2 / signal.size)
        cells = 2 ** int(np.ceil(np.log2(_GRID * (highest + 1))))
        below, share = np.divmod(times * cells, 1)
        even = np.bincount(np.append(below, below + 1).astype(int), np.append(signal * (1 - share), signal * share))
        cycles = np.arange(int(_OVERSAMPLING * (highest + 1))) / _OVERSAMPLING
        spectrum = np.fft.rfft(even, _OVERSAMPLING * cells)[: cycles.size]
        return cls(cycles, np.abs(spectrum / np.sinc(cycles / cells) ** 2) ** 2)  # The sharing has damped it.

    def lines(self, lowest: float) -> tuple[Array, Array]:
        """The frequencies and the heights of its maxima, by parabolas. The highest is first."""
        before, at, after = self.power[:-2], self.power[1:-1], self.power[2:]
        (i,) = np.nonzero((at > before) & (at >= after) & (self.cycles[1:-1] > lowest))
        shifts = (after - before)[i] / (2 * ((at - before) + (at - after))[i])
        heights = at[i] + shifts * (after - before)[i] / 4
        order = np.argsort(-heights, kind="stable")
        return (self.cycles[i + 1] + shifts / _OVERSAMPLING)[order], heights[order]


def nyquist(times: Array) -> float:
    """Half a cycle to one of the shortest gaps. Uneven times tell frequencies apart far above their mean rate."""
    gaps = np.diff(np.sort(times))
    return 0.5 / float(np.quantile(gaps[gaps >= min(1 / MOST_CYCLES, gaps.max())], _SHORT_GAPS))
