"""The data of a campaign: one or more tables, each a group of observations with its own errors and weight."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ensemble.errors import InputError
from ensemble.inputs.columns import Columns, Data
from ensemble.inputs.modules import beside
from ensemble.inputs.table import read_table
from ensemble.problem.observations import Observations
from ensemble.records import Array

if TYPE_CHECKING:
    from ensemble.inputs.schema import DataSection


def read_curve(columns: Columns, section: "DataSection") -> Data:
    """The axis and the measured values: the first two columns, unless the section names others."""
    x = columns.first if section.x is None else columns.index(section.x, "x")
    y = columns.first + 1 if section.y is None else columns.index(section.y, "y")
    if columns.names[x] == columns.names[y]:
        raise InputError(f"x and y in [data] are both '{columns.names[x]}'.")
    return columns.read({columns.names[x]: x, columns.names[y]: y}, section.sigma)


def read_groups(folder: Path, sections: list["DataSection"], read: Callable[[Columns, "DataSection"], Data]) -> Data:
    """The tables end to end. The `sigma` of the whole is a function that cuts observed values into their groups."""
    parts = [read(Columns(read_table(beside(folder, s.file)), s.columns), s) for s in sections]
    for part, section in zip(parts, sections, strict=True):
        if list(part.columns) != list(parts[0].columns):
            raise InputError(
                f"{section.file} gives the columns {', '.join(part.columns)}, but {sections[0].file} gives "
                f"{', '.join(parts[0].columns)}. Name them alike with 'columns'."
            )

    def groups(observed: Array) -> list[Observations]:
        pieces = np.split(observed, np.cumsum([len(part.lines[0][1]) for part in parts])[:-1])
        return [_group(folder, *three) for three in zip(sections, parts, pieces, strict=True)]

    columns = {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns}
    return Data(columns, groups, [part.lines[0] for part in parts], "\n".join(part.account for part in parts))


def _group(folder: Path, section: "DataSection", part: Data, observed: Array) -> Observations:
    try:
        matrix = None
        if section.covariance is not None:
            table = read_table(beside(folder, section.covariance))
            matrix = np.column_stack([table.numbers(j) for j in range(table.width)])
        return Observations(observed, part.sigma, matrix, section.weight)
    except InputError as error:
        raise InputError(f"the data of {section.file}: {error}") from None
