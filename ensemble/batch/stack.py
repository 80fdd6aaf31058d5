"""The data of some sets. An array is (m,) if the sets share it, and otherwise (sets, m)."""

from dataclasses import dataclass, replace

import numpy as np

from ensemble.records import Array

MEASURED = " y"  # the column of a function's data. The space keeps it apart from any name of the user's.


def of_sets(array: Array, rows: Array | slice | int) -> Array:
    return array if array.ndim < 2 else array[rows]


@dataclass(frozen=True)
class Stack:
    """As they were given, with NaN for a gap."""

    columns: dict[str, Array]  # the measured ones too
    sigma: Array | None
    sizes: Array  # of each set. Those of ragged sets are less than m, and the rest of their rows is NaN.

    def __len__(self) -> int:
        return len(self.sizes)

    def subset(self, rows: Array | slice) -> "Stack":
        columns = {name: of_sets(column, rows) for name, column in self.columns.items()}
        return Stack(columns, None if self.sigma is None else of_sets(self.sigma, rows), self.sizes[rows])


@dataclass(frozen=True)
class Weighed:
    """Ready to fit. A gap has no weight, and holds the nearest value that is there."""

    x: dict[str, Array]
    y: Array
    weights: Array | None  # 1/σ; None if all are 1
    sizes: Array
    counts: Array  # of each set's observations

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def shares_x(self) -> bool:
        return all(column.ndim < 2 for column in self.x.values())

    def subset(self, rows: Array | slice) -> "Weighed":
        weights = None if self.weights is None else of_sets(self.weights, rows)
        x = {name: of_sets(column, rows) for name, column in self.x.items()}
        return replace(self, x=x, y=self.y[rows], weights=weights, sizes=self.sizes[rows], counts=self.counts[rows])


def weighed(stack: Stack, y: Array, names: list[str]) -> Weighed:
    """`y` is what the curve is compared with, and `names` are the columns that it uses."""
    x = {name: stack.columns[name] for name in names}
    weights = None if stack.sigma is None else 1 / stack.sigma
    is_there = ~np.isnan(y)
    for array in x.values():
        is_there &= ~np.isnan(array)
    if weights is not None:
        is_there &= ~np.isnan(weights) & (weights != 0)
    if not is_there.all():
        weights = np.where(is_there, 1.0 if weights is None else weights, 0.0)
        x = {name: _filled(column) for name, column in x.items()}
        y = _filled(np.where(is_there, y, np.nan))
    return Weighed(x, y, weights, stack.sizes, is_there.sum(axis=1))


def _filled(values: Array) -> Array:
    """With the last value before each NaN in its place, or failing that the first one."""
    is_there = ~np.isnan(values)
    places = np.where(is_there, np.arange(values.shape[-1]), is_there.argmax(axis=-1, keepdims=True))
    return np.asarray(np.nan_to_num(np.take_along_axis(values, np.maximum.accumulate(places, axis=-1), axis=-1)))
