"""The data of a campaign: one or more tables, each a group of observations with its own errors and weight."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.errors import InputError
from ensemble.formats.campaign.modules import beside
from ensemble.formats.tables import dates
from ensemble.formats.tables.columns import Columns
from ensemble.formats.tables.data import LABEL_COLUMN, Data, shared_counting
from ensemble.formats.tables.hints import Hints
from ensemble.formats.tables.reader import read_table
from ensemble.models.base import Wanted
from ensemble.problem.observations import Observations
from ensemble.records import Array

if TYPE_CHECKING:
    from ensemble.formats.campaign.schema import DataSection


def read_curve(columns: Columns, section: "DataSection", parameters: Sequence[str] = ()) -> Data:
    """The axis and the measured values: the first two columns, unless the section names others."""
    x = columns.axes[0] if section.x is None else columns.index(section.x, "x")
    y = columns.axes[1] if section.y is None else columns.index(section.y, "y")
    if columns.names[x] == columns.names[y]:
        raise InputError(f"x and y in [data] are both '{columns.names[x]}'.")
    wanted = {columns.names[x]: x, columns.names[y]: y}
    return columns.read_with_sets(wanted, [columns.names[x]], section.sigma, section.sigma_x, section.by, parameters)


def read_named(columns: Columns, wanted: Wanted, sigma: str | float | None, constants: dict[str, float]) -> Data:
    """The columns that a built-in model asks for."""
    names = wanted.names
    found = columns.match([name for name in names if name not in constants], plain=False)
    measured = [name for name in wanted.measured if name in found]
    missing = [f"'{name}'" for name in wanted.numbers if name not in found and name not in constants]
    if wanted.measured and not measured:
        missing.append(" or ".join(f"'{name}'" for name in wanted.measured))
    if missing:
        raise InputError(f"{columns.table.source} has no column {missing[0]}; it has {columns.shown_names}.")
    if len(measured) > 1:
        raise InputError(f"{columns.table.source} has both {' and '.join(measured)}. Give each a [[data]] of its own.")
    data = columns.read(found, sigma, wanted.words).with_constants(constants, [*wanted.numbers, *wanted.optional])
    data.columns = {name: data.columns[name] for name in names if name in data.columns}
    for name in measured:
        data.columns["measured"] = data.columns.pop(name)
        data.columns["quantity"] = np.full(len(data.columns["measured"]), wanted.measured.index(name))
    return data


def read_wanted(folder: Path, sections: list["DataSection"], wanted: Wanted) -> Data:
    """`read_named` of every table, end to end."""

    def read(columns: Columns, section: "DataSection") -> Data:
        return read_named(columns, wanted, section.sigma, section.constants)

    return read_groups(folder, sections, read, wanted.names)


def read_groups(
    folder: Path,
    sections: list["DataSection"],
    read: Callable[[Columns, "DataSection"], Data],
    names: Sequence[str] = (),
    as_sets: bool = False,
) -> Data:
    """The tables end to end. The `sigma` of the whole is a function that cuts observed values into their groups.

    `names` may be among their headers. Dates keep to the origin, unit and zone of the first table that has any.
    With `as_sets`, several tables that have no column of labels are each a data set, labelled by the file's name.
    """
    parts = []
    time_hints: dict[str, Any] = {}
    for section in sections:
        named = section.x, section.y, section.sigma, section.sigma_x, section.by, *section.per_row().values()
        wanted = [*names, *(name for name in named if isinstance(name, str))]
        table = read_table(beside(folder, section.file), Hints(**section.hints(), names=wanted))
        if any(table.kind(j) in dates.KINDS for j in range(table.width)):
            table.hints = Hints(**(time_hints | section.hints()))
        parts.append(read(Columns(table, section.columns, section.per_row()), section))
        if table.origin is not None and not time_hints:
            time_hints = {
                "origin": table.origin,
                "time_unit": table.hints.time_unit,
                "time_zone": table.hints.time_zone,
            }
    if as_sets and len(parts) > 1:
        for part, name in zip(parts, _labels(sections), strict=True):
            part.columns.setdefault(LABEL_COLUMN, np.full(part.size, name, object))
    for part, section in zip(parts, sections, strict=True):
        if set(part.columns) != set(parts[0].columns):
            raise InputError(
                f"{section.file} gives the columns {', '.join(part.columns)}, but {sections[0].file} gives "
                f"{', '.join(parts[0].columns)}. Name them alike with 'columns'."
            )

    def groups(observed: Array) -> list[Observations]:
        pieces = np.split(observed, np.cumsum([part.size for part in parts])[:-1])
        return [
            _group(folder, section, part, piece) for section, part, piece in zip(sections, parts, pieces, strict=True)
        ]

    columns = {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns}
    notes = "\n".join(part.notes for part in parts)
    counting = shared_counting([part.counting for part in parts])
    return Data(columns, groups, [part.lines[0] for part in parts], notes, counting=counting)


def _labels(sections: list["DataSection"]) -> list[str]:
    """The shortest of their names by which the files differ. One file may be read twice, for two sheets."""
    paths = [Path(section.file) for section in sections]
    # A label is passed on in the report, so it keeps no more of an absolute path than it must.
    shared = os.path.commonpath([path.parent for path in paths if path.is_absolute()] or [Path()])
    tails = [os.path.relpath(s.file, shared) if os.path.isabs(s.file) else s.file for s in sections]
    for names in [path.stem for path in paths], tails:
        names = [section.label or name for section, name in zip(sections, names, strict=True)]
        if len(set(names)) == len(names):
            return names
    return [section.label or str(number + 1) for number, section in enumerate(sections)]


def _group(folder: Path, section: "DataSection", part: Data, observed: Array) -> Observations:
    try:
        matrix = None
        if section.covariance is not None:
            table = read_table(beside(folder, section.covariance), Hints(decimal=section.decimal))
            matrix = np.column_stack([table.numbers(j) for j in range(table.width)])
        return Observations(observed, part.sigma, matrix, section.weight, **part.per_row)
    except InputError as error:
        raise InputError(f"the data of {section.file}: {error}") from None
