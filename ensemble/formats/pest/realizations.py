"""The ensembles that a case gives to the smoother: of its parameters, and of its observations with their noise."""

import csv
import io
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.formats.pest.matrices import MOST_BYTES, read_matrix
from ensemble.formats.pest.tables import separator_of
from ensemble.problem.definition import BASE, FEWEST_REALIZATIONS
from ensemble.records import Array
from ensemble.text.files import read_text

SAME_VALUE = 1e-5  # relative: PEST++ may write an ensemble with only six digits


class Realizations(NamedTuple):
    names: list[str]
    values: Array  # a row for each
    base: Array | None  # the one of that name, which is not among the others
    unused: list[str]  # the file's other columns


def read_realizations(path: Path, usual: dict[str, float], needed: Collection[str], by_rows: bool) -> Realizations:
    """With the columns of `usual`, whose values stand in for any that the file lacks and that are not `needed`.

    Unless `by_rows`, a CSV file has a column for each realisation.
    """
    if path.suffix.lower() == ".csv":
        values, labels, columns = _read_table(path, usual, by_rows)
    else:
        sparse_values, labels, columns = read_matrix(path)
        values = sparse_values.toarray()
    labels = [BASE if label.lower() == BASE else label for label in labels]
    for kind, names in ("realisation", labels), ("column", [name for name in columns if name in usual]):
        for name, count in Counter(names).items():
            if count > 1:
                raise InputError(f"{path} has the {kind} '{name}' {count} times.")
    others = [i for i, label in enumerate(labels) if label != BASE]
    if len(others) < FEWEST_REALIZATIONS:
        raise InputError(f"{path} has {len(others)} realisations, but at least {FEWEST_REALIZATIONS} are needed.")
    places = {name: j for j, name in enumerate(columns)}
    whole = np.tile(list(usual.values()), (len(labels), 1))
    for j, name in enumerate(usual):
        if name in places:
            whole[:, j] = values[:, places[name]]
        elif name in needed:
            raise InputError(f"{path} has no column for '{name}'.")
    if not np.isfinite(whole).all():
        i, j = np.argwhere(~np.isfinite(whole))[0]
        raise InputError(f"{path}: realisation '{labels[i]}' has a value of '{list(usual)[j]}' that is not finite.")
    base = whole[labels.index(BASE)].copy() if BASE in labels else None
    unused = [name for name in columns if name not in usual]
    return Realizations([labels[i] for i in others], whole[others], base, unused)


def _read_table(path: Path, wanted: Collection[str], by_rows: bool) -> tuple[Array, list[str], list[str]]:
    """The values, the realisations' labels, and the names. What is not wanted is left as zero, and may be any text."""
    text = read_text(path, MOST_BYTES)
    reader = csv.reader(io.StringIO(text), delimiter=separator_of(text))
    filled = (cells for cells in reader if any(map(str.strip, cells)))
    rows = []
    firsts = []
    try:
        header = [cell.strip() for cell in next(filled, [])[1:]]
        places = [j for j, name in enumerate(header) if not by_rows or name.lower() in wanted]
        for first, *cells in filled:
            firsts.append(first.strip())
            rows.append(np.zeros(len(header)))
            if by_rows or firsts[-1].lower() in wanted:
                rows[-1][places] = np.array([cells[j] for j in places], float)
    except IndexError:
        raise InputError(f"{path}, line {reader.line_num}: it has fewer cells than the header.") from None
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}.") from None
    values = np.reshape(rows, (len(rows), len(header)))
    values, labels, names = (values, firsts, header) if by_rows else (values.T, header, firsts)
    return values, labels, [name.lower() for name in names]
