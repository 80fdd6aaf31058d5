"""Where the next peak should go, read from the residuals with no model run.

A term that is confined to a few rows, and that one parameter slides along them, looks much the same anywhere. So a
column φ that has been run stands for all its shifts, and the gain at each shift s is that of a matched filter:

    gain(s) = (Σᵢ eᵢ₊ₛ·φᵢ)² / ‖φ‖²

The axis is not known, nor need it be even. The value that puts a term at a row is found from the terms that have been
run, by a straight line through their centres that gives most weight to those that are near and narrow.
"""

from dataclasses import dataclass

import numpy as np

from ensemble.engine.protocol import Steps
from ensemble.methods.auto import tuning
from ensemble.methods.auto.finders.pursuit.terms import Remainder, Sum, Terms, cosines, of_unit_length
from ensemble.records import Array

_NARROW = 0.12  # of the rows: the most that the standard deviation of a peak's square may be
_INSIDE = 1.5  # standard deviations from the first and the last row
_FAINT = 1e-3  # of the longest column: a shorter one is the tail of a peak that lies outside the data
_LEAST_PEAKS = 5  # to tell that a parameter slides them
_SLIDES = 0.95  # the least rank correlation between its values and their centres
_ONLY_SLIDES = 0.8  # the least cosine between its slope and that along the rows
_COPIES = 7
_CURVATURE = 0.1  # The line is taken to miss by this share of the distance from a term, and by that term's width.
_TEMPLATES = 8  # columns that are shifted


@dataclass
class Positions:
    column: int  # of a shape: the parameter that slides it

    @classmethod
    def of(cls, dictionary: Terms) -> "Positions | None":
        peaks, centres, _ = _peaks(dictionary)
        if len(centres) < _LEAST_PEAKS:
            return None
        ranks = np.vstack([centres, peaks.shapes.T]).argsort(kind="stable").argsort()
        agreement = np.abs(np.corrcoef(ranks)[0, 1:])
        return cls(int(agreement.argmax())) if agreement.max() > _SLIDES else None

    def entries(self, whole: Sum, misfit: Remainder, dictionary: Terms) -> Steps[Terms]:
        """For the next term, at a few distinct places."""
        peaks, centres, widths = _peaks(dictionary)
        if len(centres) < _LEAST_PEAKS:
            return dictionary.rows([])
        by_width = widths.argsort(kind="stable")
        sizes = np.geomspace(widths.min(), widths.max(), _TEMPLATES)
        templates = by_width[np.unique(widths[by_width].searchsorted(sizes).clip(max=widths.size - 1))]
        gains = _matched(whole, misfit.e, peaks.columns[templates, 0], centres[templates])
        shapes = []
        for _ in range(tuning.PURSUIT_ENTRIES):
            i, row = np.unravel_index(gains.argmax(), gains.shape)
            distance = np.abs(np.arange(misfit.e.size) - row)
            gains[distance < 2 * np.minimum(widths[templates], widths[templates[i]])[:, None] + 1] = 0
            weights = (widths + _CURVATURE * np.abs(centres - row)) ** -2
            shapes.append(peaks.shapes[templates[i]].copy())
            shapes[-1][self.column] = _intercept(centres - row, peaks.shapes[:, self.column], weights)
        return (yield from whole.run(np.array(shapes)))


def spread(whole: Sum, terms: Terms) -> Steps[Terms]:
    """Copies of one peak, all along the rows. In a box that is far too wide, few draws are peaks in the data."""
    peaks, centres, widths = _peaks(terms)
    if not len(centres):
        return peaks
    i = int(widths.argsort(kind="stable")[widths.size // 2])
    peak = Terms(peaks.shapes[i, None], peaks.columns[i, None, :1])
    (slopes,) = (yield from whole.slopes(peak)).swapaxes(0, 1)
    sliding = np.gradient(peak.columns[0, 0])
    likeness = cosines(slopes, sliding)
    j = int(likeness.argmax())
    if likeness[j] < _ONLY_SLIDES:
        return peaks.rows([])
    rows = sliding.size * (np.arange(_COPIES) + 0.5) / _COPIES
    shapes = np.repeat(peak.shapes, _COPIES, axis=0)
    shapes[:, j] -= (rows - centres[i]) * (sliding @ sliding) / (sliding @ slopes[j])
    return (yield from whole.run(shapes))


def _peaks(terms: Terms) -> tuple[Terms, Array, Array]:
    """Those that are confined, with their centres and widths in rows."""
    squares = terms.columns[:, 0] ** 2
    total = squares.sum(axis=1)
    rows = np.arange(squares.shape[1])
    centres = squares @ rows / total
    widths = np.sqrt(np.vecdot(squares, (rows - centres[:, None]) ** 2) / total + 1 / 12)  # A row has a width too.
    is_inside = np.minimum(centres, rows[-1] - centres) > _INSIDE * widths
    is_peak = (widths < _NARROW * rows.size) & is_inside & (total > _FAINT**2 * total.max())
    return terms.rows(is_peak), centres[is_peak], widths[is_peak]


def _intercept(x: Array, y: Array, weights: Array) -> float:
    """Of the straight line through some points. If they all have one x, it is level."""
    middle = np.average(x, weights=weights)
    slope = np.nan_to_num(weights * (x - middle) @ y / (weights @ (x - middle) ** 2))
    return float(np.average(y, weights=weights) - slope * middle)


def _matched(whole: Sum, e: Array, templates: Array, centres: Array) -> Array:
    """The gain of each template, with its centre at each row."""
    size = 2 * e.size
    unit = of_unit_length(templates)
    products = np.fft.irfft(np.fft.rfft(e, size) * np.fft.rfft(unit, size).conj(), size)
    shifts = np.arange(e.size) - centres.round().astype(int)[:, None]
    amplitudes = -np.take_along_axis(products, shifts % size, axis=1)
    return np.asarray(np.where(whole.has_room(amplitudes), amplitudes**2, 0.0))
