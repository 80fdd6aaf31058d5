"""PEST's matrix files: text, the binary forms of a Jacobian (.jco, .jcb), and PEST++'s dense form.

A binary file begins with three 32-bit integers: columns, rows and entries. If the first two are negative, each entry is
its place, counted from 1 down the columns, and its value; names of 12 and 20 characters follow. If they are positive,
each is a row, a column and a value, and the names have 200 characters.

Reference: `pyemu.Matrix`.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.records import Array
from ensemble.text.files import read_bytes, read_text
from ensemble.text.fortran_numbers import read_number

MOST_BYTES = 2**31  # a limit on memory
_OLD_ENTRY = np.dtype([("place", "<i4"), ("value", "<f8")])
_NEW_ENTRY = np.dtype([("row", "<i4"), ("column", "<i4"), ("value", "<f8")])
_OLD_WIDTHS = 12, 20  # of the columns' names, and the rows'
_NEW_WIDTHS = 200, 200
_HEADER = 12  # bytes


class Matrix(NamedTuple):
    values: Any  # a sparse array
    rows: list[str]  # in lower case; empty if the file has no names
    columns: list[str]


def read_matrix(path: Path) -> Matrix:
    try:
        return _binary(read_bytes(path, MOST_BYTES)) if path.suffix.lower() in (".jco", ".jcb", ".bin") else _text(path)
    except InputError:
        raise
    except (ValueError, IndexError, OverflowError):
        raise InputError(f"{path} is no PEST matrix file, or is cut short.") from None


def jacobian_bytes(values: Array, rows: list[str], columns: list[str]) -> bytes:
    """In the old form if the names and the size allow it, since PEST's own utilities read no other."""
    names = [[name.encode(errors="replace") for name in some] for some in (columns, rows)]
    is_old = values.size < 2**31 and all(
        max(map(len, some)) <= most for some, most in zip(names, _OLD_WIDTHS, strict=True)
    )
    column, row = np.nonzero(values.T)
    entries = np.empty(row.size, _OLD_ENTRY if is_old else _NEW_ENTRY)
    entries["value"] = values[row, column]
    if is_old:
        entries["place"] = column * len(rows) + row + 1
    else:
        entries["row"] = row
        entries["column"] = column
    sign = -1 if is_old else 1
    header = np.array([sign * len(columns), sign * len(rows), row.size], "<i4")
    widths = _OLD_WIDTHS if is_old else _NEW_WIDTHS
    padded = (name[:width].ljust(width) for some, width in zip(names, widths, strict=True) for name in some)
    return b"".join([header.tobytes(), entries.tobytes(), *padded])


def _binary(data: bytes) -> Matrix:
    from scipy import sparse

    columns, rows, count = np.frombuffer(data, "<i4", 3).tolist()
    if columns == 0 and rows == count:
        return _dense(data, abs(rows))
    is_old = columns < 0
    columns, rows = abs(columns), abs(rows)
    entries = np.frombuffer(data, _OLD_ENTRY if is_old else _NEW_ENTRY, max(count, 0), _HEADER)
    places = np.divmod(entries["place"] - 1, max(rows, 1))[::-1] if is_old else (entries["row"], entries["column"])
    at = _HEADER + entries.nbytes
    names = []
    for length, width in zip((columns, rows), _OLD_WIDTHS if is_old else _NEW_WIDTHS, strict=True):
        names.append([_name(one) for one in np.frombuffer(data, f"S{width}", length, at)])
        at += length * width
    return Matrix(sparse.csr_array((entries["value"], places), (rows, columns)), names[1], names[0])


def _dense(data: bytes, count: int) -> Matrix:
    """The lengths of the columns' names, those names, and then for each row its name's length, its name, its values."""
    from scipy import sparse

    at = _HEADER + 4 * count
    columns = []
    for length in np.frombuffer(data, "<i4", count, _HEADER).tolist():
        columns.append(_name(data[at : at + length]))
        at += length
    rows = []
    values = []
    while at < len(data):
        length = abs(int(np.frombuffer(data, "<i4", 1, at)[0]))
        rows.append(_name(data[at + 4 : at + 4 + length]))
        values.append(np.frombuffer(data, "<f8", count, at + 4 + length))
        at += 4 + length + 8 * count
    return Matrix(sparse.csr_array(np.array(values)), rows, columns)


def _name(text: bytes) -> str:
    return text.decode(errors="replace").strip().lower()


def _text(path: Path) -> Matrix:
    """Rows, columns and a code, which is −1 for a diagonal; the values; and lists of names. Or just a square."""
    from scipy import sparse

    body, *lists = read_text(path, MOST_BYTES).partition("\x1a")[0].split("\n*")
    words = body.replace(",", " ").split()
    try:
        numbers = np.array(words, float)
    except ValueError:
        numbers = np.array([np.nan if value is None else value for value in map(read_number, words)])
    if not np.isfinite(numbers).all():
        raise InputError(f"{path}: {words[int(np.argmin(np.isfinite(numbers)))][:40]!r} is not a number.")
    if not lists:
        return Matrix(sparse.csr_array(numbers.reshape(round(numbers.size**0.5), -1)), [], [])
    names = [[line.strip().lower() for line in block.splitlines()[1:] if line.strip()] for block in lists]
    rows, columns, code = numbers[:3].astype(int)
    values = sparse.diags_array(numbers[3:]) if code == -1 else numbers[3:].reshape(rows, columns)
    if values.shape != (len(names[0]), len(names[-1])):
        raise ValueError
    return Matrix(sparse.csr_array(values), names[0], names[-1])
