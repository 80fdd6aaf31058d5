"""A table of numbers that is too large for memory, such as the outputs of a long sweep. It stays on the disk.

Its rows lie in the results file, where HDF5 keeps them as one plain block. Those that are set later go to a nameless
scratch file. Both are read by calls, not mapped, so that they never count as the memory of the process.
"""

import math
import os
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.records import Array, widened

MOST_IN_MEMORY = 4_000_000  # numbers, or 32 MB
_BLOCK = 500_000  # numbers that are copied at once
_NOT_SET = -1


class Place(NamedTuple):
    """Of the block in a results file."""

    path: Path
    offset: int
    stamp: tuple[int, int]  # the file's size and time, which tell it from a later one of the same name


def _stamp_of(file: BinaryIO) -> tuple[int, int]:
    status = os.fstat(file.fileno())
    return status.st_size, status.st_mtime_ns


def enlarged(table: "Array | Bulk", rows: int, width: int, folder: Path | None) -> "Array | Bulk":
    """With NaN. If that makes it large, it keeps a scratch file in `folder`."""
    larger = np.full((rows, width), np.nan) if rows * width <= MOST_IN_MEMORY else Bulk((rows, width), None, folder)
    for block in blocks(table) if table.size else ():
        larger[np.arange(block.start, block.stop)] = widened(table[block], width)
    return larger


def appended(table: "Array | Bulk", rows: Array, folder: Path | None) -> "Array | Bulk":
    if table.size + rows.size <= MOST_IN_MEMORY:
        return np.vstack([table[:], rows])
    before = len(table)
    table = (
        table.lengthened(len(rows))
        if isinstance(table, Bulk)
        else enlarged(table, before + len(rows), rows.shape[1], folder)
    )
    assert isinstance(table, Bulk)
    table.folder = folder
    table[np.arange(before, len(table))] = rows
    return table


def blocks(table: "Array | Bulk") -> Iterator[slice]:
    """Its rows, in parts that take little memory."""
    rows, width = table.shape
    step = math.ceil(_BLOCK / max(width, 1))
    return (slice(first, min(first + step, rows)) for first in range(0, rows, step))


def first_row_with_number(table: "Array | Bulk") -> int | None:
    for block in blocks(table):
        for row in np.flatnonzero(np.isfinite(table[block]).any(axis=1)):
            return block.start + int(row)
    return None


class Bulk:
    """It is read by slices of rows, and set by lists of them. `np.asarray` maps the whole, without reading it."""

    def __init__(self, shape: tuple[int, int], place: Place | None, folder: Path | None = None) -> None:
        self.shape = shape
        self.size = math.prod(shape)
        self.folder = folder
        self._place = place
        self._stored_rows = shape[0]
        self._stored: BinaryIO | None = None
        self._scratch: BinaryIO | None = None
        self._offsets = np.full(shape[0], _NOT_SET)  # of each row, in the scratch file

    @classmethod
    def within(cls, file: BinaryIO, offset: int, shape: tuple[int, int]) -> "Bulk":
        """It keeps the results file open, so that it can be read even after that has been replaced."""
        table = cls(shape, Place(Path(file.name), offset, _stamp_of(file)))
        table._stored = table._closed_with_self(open(os.dup(file.fileno()), "rb"))  # noqa: SIM115
        return table

    def lengthened(self, rows: int) -> "Bulk":
        self.shape = self.shape[0] + rows, self.shape[1]
        self.size = math.prod(self.shape)
        self._offsets = np.append(self._offsets, np.full(rows, _NOT_SET))
        return self

    def __len__(self) -> int:
        return self.shape[0]

    def _results_file(self) -> BinaryIO:
        assert self._place is not None
        if self._stored is None:
            file = self._closed_with_self(self._place.path.open("rb"))
            if _stamp_of(file) != self._place.stamp:
                raise InputError(f"{self._place.path} has changed since these runs were read from it. Load it again.")
            self._stored = file
        return self._stored

    def __getitem__(self, rows: slice) -> Array:
        first, last, _ = rows.indices(len(self))
        block = np.full((last - first, self.shape[1]), np.nan)
        if self._place is not None:
            _read(
                self._results_file(),
                self._place.offset + first * block[:1].nbytes,
                block[: max(self._stored_rows - first, 0)],
            )
        for row in np.flatnonzero(self._offsets[rows] != _NOT_SET).tolist():
            assert self._scratch is not None
            _read(self._scratch, int(self._offsets[first + row]), block[row])
        return block

    def __setitem__(self, rows: Array, values: Array) -> None:
        if self._scratch is None:
            self._scratch = self._closed_with_self(tempfile.TemporaryFile(dir=self.folder))  # noqa: SIM115
        values = np.ascontiguousarray(values, float)
        end = self._scratch.seek(0, os.SEEK_END)
        self._scratch.write(values.data)
        self._scratch.flush()
        self._offsets[rows] = end + values[0].nbytes * np.arange(len(values))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """Changes to it do not reach the disk."""
        if self._place is not None and self._scratch is None:
            return np.memmap(self._results_file(), float, "c", self._place.offset, self.shape)
        with tempfile.TemporaryFile(dir=self.folder) as whole:
            for rows in blocks(self):
                whole.write(self[rows].data)
            whole.flush()
            return np.memmap(whole, float, "c", 0, self.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        """One that is all in a results file travels as its place."""
        if self._place is not None and self._scratch is None:
            return Bulk, (self.shape, self._place)
        return np.asarray, (self[:],)

    def _closed_with_self(self, file: Any) -> BinaryIO:
        weakref.finalize(self, file.close)
        return file  # type: ignore[no-any-return]


def _read(file: Any, offset: int, into: Array) -> None:
    file.seek(offset)
    file.readinto(into.data)
