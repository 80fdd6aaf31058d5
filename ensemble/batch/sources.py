"""The data sets, numbered from 0, and read a stack at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ensemble.batch.stack import Stack
from ensemble.errors import InputError
from ensemble.problem.curves.missing_codes import without_codes
from ensemble.records import Array, widened

_READ_AHEAD = 2**23  # values, or 64 MB: Dask computes the whole of one of its chunks for any part of it
# A sample is tuned:
_PLACES = 16  # places in the data each give a run of sets,
_SETS = 32  # so long,
_MOST_VALUES = 2**20  # unless they have more values than this in all


@dataclass
class Source:
    """Attributes:
    shape: Of the sets, as the results have it.
    length: The most values that a set has.
    dimensions, labels: The names of that shape's axes, and what any of them is labelled by.
    like: The user's DataArray or data frame, whose labels the results take.
    """

    shape: tuple[int, ...]
    length: int
    dimensions: list[str] = field(default_factory=list, kw_only=True)
    labels: dict[str, Array] = field(default_factory=dict, kw_only=True)
    like: Any = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def read(self, first: int, last: int, ahead: bool = False) -> Stack:
        """`ahead` says that the sets after these will be wanted next."""
        raise NotImplementedError


@dataclass
class Gridded(Source):
    """Each array is (m,), or has the sets' shape and then m. It may be one of Dask, HDF5, Zarr or xarray."""

    columns: dict[str, Any]
    sigma: Any
    codes: Sequence[float]  # that stand for a missing value
    _ahead: tuple[int, Stack] | None = None  # with the number of its first set

    def read(self, first: int, last: int, ahead: bool = False) -> Stack:
        if not ahead or all(isinstance(array, np.ndarray) for array in self.columns.values()):
            return self._read(first, last)
        if self._ahead is None or not self._ahead[0] <= first <= last <= self._ahead[0] + len(self._ahead[1]):
            self._ahead = None  # Its memory is freed first.
            self._ahead = first, self._read(first, min(max(last, first + _READ_AHEAD // self.length), len(self)))
        begin, stack = self._ahead
        return stack.subset(np.arange(first - begin, last - begin))

    def _read(self, first: int, last: int) -> Stack:
        def rows(array: Any) -> Array:
            return without_codes(array if array.ndim < 2 else np.vstack(_pieces(array, (), first, last)), self.codes)

        columns = {name: rows(array) for name, array in self.columns.items()}
        return Stack(columns, None if self.sigma is None else rows(self.sigma), np.full(last - first, self.length))


def _pieces(array: Any, outer: tuple[int, ...], first: int, last: int) -> list[Array]:
    """A run of the sets that lie within the index `outer`, in as few slices as may be."""
    inner = math.prod(array.shape[len(outer) + 1 : -1])
    begin, end = -(-first // inner), last // inner
    if begin > end:
        return _pieces(array, (*outer, end), first - end * inner, last - end * inner)
    before = _pieces(array, (*outer, begin - 1), first % inner, inner) if first % inner else []
    whole = [_numbers(array[(*outer, slice(begin, end))])] if begin < end else []
    after = _pieces(array, (*outer, end), 0, last % inner) if last % inner else []
    return [*before, *whole, *after]


def _numbers(part: Any) -> Array:
    values = np.asanyarray(part.compute() if hasattr(part, "compute") else part)
    return np.asarray(np.ma.filled(values.astype(float), np.nan).reshape(-1, values.shape[-1]))


@dataclass
class Grouped(Source):
    """The columns of a long table, whose rows are in the order of their sets."""

    columns: dict[str, Array]
    sigma: Array | None
    starts: Array  # the first row of each set, and then the number of rows

    @classmethod
    def by(cls, name: str, labels: Array, columns: dict[str, Array], sigma: Array | None) -> "Grouped":
        """From a label for each row. The sets are in the order in which they first appear."""
        try:
            distinct, first, set_of_row = np.unique(labels, return_index=True, return_inverse=True)
        except TypeError:
            raise InputError("The labels of the data sets must be all text or all numbers.") from None
        order = np.argsort(first)
        set_of_row = np.argsort(order)[set_of_row]
        rows = np.argsort(set_of_row, kind="stable")
        sizes = np.bincount(set_of_row)
        columns = {key: column[rows] for key, column in columns.items()}
        sigma = None if sigma is None else np.broadcast_to(sigma, rows.shape)[rows]
        parts = columns, sigma, np.append(0, sizes.cumsum())
        return cls((sizes.size,), int(sizes.max()), *parts, dimensions=[name], labels={name: distinct[order]})

    def read(self, first: int, last: int, ahead: bool = False) -> Stack:
        sizes = np.diff(self.starts[first : last + 1])
        is_there = np.arange(sizes.max()) < sizes[:, None]

        def rows(column: Array) -> Array:
            padded = np.full(is_there.shape, np.nan)
            padded[is_there] = column[self.starts[first] : self.starts[last]]
            return padded[0] if (padded == padded[0]).all() else padded

        columns = {name: rows(column) for name, column in self.columns.items()}
        return Stack(columns, None if self.sigma is None else rows(self.sigma), sizes)


def sample_of(source: Source, usable: Callable[[Stack], Array]) -> Stack:
    """Usable sets from all over. If they are few, as in an image that is mostly masked, it looks on for more."""
    count = int(np.clip(_MOST_VALUES // (_PLACES * source.length), 1, _SETS))
    firsts = np.arange(0, len(source), count)
    stride = -(-firsts.size // _PLACES)
    stacks = []
    for first in firsts[np.argsort((np.arange(firsts.size) - stride // 2) % stride, kind="stable")].tolist():
        stack = source.read(first, min(first + count, len(source)))
        if (rows := np.flatnonzero(usable(stack))).size:
            stacks.append(stack.subset(rows))
        if sum(map(len, stacks)) >= _PLACES * count:
            break
    if not stacks:
        raise InputError("No data set has enough usable values to fit. Each needs more than there are parameters.")
    return _joined(stacks)


def _joined(stacks: list[Stack]) -> Stack:
    width = max(int(stack.sizes.max()) for stack in stacks)

    def rows(arrays: list[Any]) -> Array:
        if all(one.ndim == 1 and np.array_equal(one, arrays[0], equal_nan=True) for one in arrays):
            return np.asarray(arrays[0])
        each = [np.broadcast_to(one, (len(stack), one.shape[-1])) for one, stack in zip(arrays, stacks, strict=True)]
        return np.vstack([widened(one, width) for one in each])

    columns = {name: rows([stack.columns[name] for stack in stacks]) for name in stacks[0].columns}
    sigma = None if stacks[0].sigma is None else rows([stack.sigma for stack in stacks])
    return Stack(columns, sigma, np.concatenate([stack.sizes for stack in stacks]))
