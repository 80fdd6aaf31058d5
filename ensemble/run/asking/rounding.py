"""How a user's points are rounded on their way to the model, as by a CSV file, or by what a pipette can do.

A difference step that is rounded away would show no slope. So once points keep coming back rounded, the search asks
only for points that the same rounding leaves as they are, as it does for the input files of a program.
"""

from dataclasses import field

import numpy as np

from ensemble.records import Array, record
from ensemble.text.plain import listed

_MOST_DIGITS = 11  # With more, the shortest difference step still keeps three.
_UNITS_PER_STEP = 5  # of the last place, as for a program
_MOST_EXAMPLES = 30
_HABIT = 3  # times that a parameter has come back rounded. Fewer may be points that were never asked for.
_EXACT = 1e-3  # of a unit: a number that is this near to a multiple of it is one


@record("ask-tell.rounding")
class Rounding:
    """By column: the `digits` that are kept, or the `decimals`; and pairs of a value and what it became.

    While those fit both kinds of rounding, the finer holds for each value, so that the wrong one is found out.
    """

    digits: dict[int, int] = field(default_factory=dict)
    decimals: dict[int, int] = field(default_factory=dict)
    examples: dict[int, Array] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.digits or self.decimals)

    def learn(self, asked: Array, told: Array) -> bool:
        """From rows of points. True if that changes what is known."""
        before = dict(self.digits), dict(self.decimals)
        is_finer = (asked == told) & ~_is_multiple(
            asked, np.maximum(self.least_steps(asked) / _UNITS_PER_STEP, _unit(asked))
        )
        for j in np.flatnonzero(is_finer.any(axis=0)).tolist():  # So it is not always rounded, after all.
            for known in self.digits, self.decimals, self.examples:
                known.pop(j, None)
        is_moved = _is_moved(asked, told)
        for j in np.flatnonzero(is_moved.any(axis=0)).tolist():
            new = np.column_stack([asked[is_moved[:, j], j], told[is_moved[:, j], j]])
            pairs = np.vstack([self.examples.get(j, np.empty((0, 2))), new[:_MOST_EXAMPLES]])
            thought = self.digits.get(j), self.decimals.get(j)
            if len(pairs) >= _HABIT:
                self._explain(j, *pairs.T)
            # What has once changed its mind is kept, or it might change back and forth for ever.
            if len(pairs) <= _MOST_EXAMPLES or thought != (self.digits.get(j), self.decimals.get(j)):
                self.examples[j] = pairs
        return before != (self.digits, self.decimals)

    def allows(self, asked: Array, told: Array) -> bool:
        """Whether a told point may stand for one that was asked for."""
        return set(np.flatnonzero(_is_moved(asked, told)).tolist()) <= {*self.digits, *self.decimals}

    def _explain(self, j: int, asked: Array, told: Array) -> None:
        """By the finest roundings that would move them so far."""
        places = np.ceil(np.log10(np.abs(asked - told)) - _EXACT)  # those of the least units that would do
        first = _first_place(asked)
        digits = int((first - places).min() + 1)
        decimals = int(-places.max())
        self.digits.pop(j, None)
        self.decimals.pop(j, None)
        if digits > 0 and told.all() and _is_multiple(told, 10.0 ** (first + 1 - digits)).all():
            self.digits[j] = digits
        if _is_multiple(told, 10.0**-decimals).all():
            self.decimals[j] = decimals
        if j not in self.digits and j not in self.decimals:  # It is single precision, or a setting as it was measured.
            self.digits[j] = digits
            self.decimals[j] = decimals

    def _kept_decimals(self, p: Array) -> dict[int, Array]:
        kept = {j: digits - 1 - _first_place(p[..., j]) for j, digits in self.digits.items()}
        return kept | {j: np.maximum(kept.get(j, -np.inf), np.full(p.shape[:-1], n)) for j, n in self.decimals.items()}

    def written(self, p: Array) -> Array:
        rounded = p.copy()
        for j, decimals in self._kept_decimals(p).items():
            pairs = zip(p[..., j].ravel().tolist(), np.ravel(decimals).astype(int).tolist(), strict=True)
            rounded[..., j] = np.reshape([round(value, places) for value, places in pairs], p.shape[:-1])
        return rounded

    def least_steps(self, p: Array) -> Array:
        units = np.zeros(p.shape)
        for j, decimals in self._kept_decimals(p).items():
            units[..., j] = 10.0**-decimals
        return _UNITS_PER_STEP * units

    def note(self, names: list[str]) -> str:
        """For the summary."""
        kept = {j: f"{n} decimals" for j, n in self.decimals.items()} | {
            j: f"{n} digits" for j, n in self.digits.items() if n > 0
        }
        each = listed(f"{names[j]} to {kept[j]}" for j in sorted(kept))
        return f"The points came back rounded, so the search has kept {each}."


def _unit(values: Array) -> Array:
    """Of the last digit that matters."""
    return np.asarray(10.0 ** (_first_place(values) + 1 - _MOST_DIGITS))


def _is_moved(asked: Array, told: Array) -> Array:
    return np.asarray(np.abs(asked - told) > _unit(asked) / 2)


def _first_place(values: Array) -> Array:
    return np.asarray(np.floor(np.log10(np.where(values == 0, 1, np.abs(values)))))


def _is_multiple(values: Array, unit: Array | float) -> Array:
    return np.asarray(np.abs(values / unit - np.round(values / unit)) < _EXACT)
