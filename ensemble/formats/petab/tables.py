"""The files of a PEtab problem, and its tables as version 1 has them."""

import io
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import petab.v1 as petab
import yaml

from ensemble.errors import InputError, suggestion
from ensemble.text.files import read_text
from ensemble.text.plain import excerpt

MOST_BYTES = 2**27  # of each file; the largest in the benchmark collection has a tenth of it
MEASURED = "observableId", "time", "measurement"  # columns
_TOP_KEYS = {"format_version", "parameter_file", "problems", "extensions"}
_PROBLEM_KEYS = {"sbml_files", "condition_files", "observable_files", "measurement_files", "visualization_files"}


@dataclass
class TableRow:
    file: str
    line: int
    cells: dict[str, str]  # An empty one is "". The checksum is of these.
    written: dict[str, str] | None = None  # what the file has, if those were translated
    unnamed: dict[int, str] = field(default_factory=dict)  # the cells of columns that have no name, by position

    def fail(self, message: str) -> NoReturn:
        raise InputError(f"{self.file}, line {self.line}: {message}")

    def text(self, column: str, default: str | None = None) -> str:
        """With no default, the cell must be filled."""
        cell = self.cells.get(column) or default
        if cell is None:
            self.fail(f"it has no {column}.")
        return cell

    def number(self, column: str, default: str | None = None) -> float:
        value = as_number(self.text(column, default))
        if value is None:
            self.fail(f"its {column}, {excerpt(self.cells[column])}, is not a number.")
        return value

    def choice(self, column: str, choices: Any, default: str | None = None) -> str:
        cell = self.text(column, default)
        if cell not in choices:
            self.fail(f"its {column}, {excerpt(cell)}, is unknown. {suggestion(cell, choices)}")
        return cell

    def items(self, column: str) -> list[str]:
        return [item.strip() for item in self.text(column, "").split(";") if item.strip()]


@dataclass
class Period:
    time: float  # of its start; −∞ for a pre-equilibration
    changes: dict[str, TableRow]  # by target


@dataclass
class Tables:
    model: Path
    parameters: dict[str, TableRow]
    conditions: dict[str, TableRow]
    observables: dict[str, TableRow]
    measurements: list[TableRow]
    periods: dict[str, list[Period]] = field(default_factory=dict)  # in version 2, of each experiment
    aliases: dict[str, TableRow] = field(default_factory=dict)  # version 2's mapping table, by the tables' names
    has_scales: bool = True  # Version 2 has none, so there every prior is a density of the value itself.
    default_prior: str = "parameterScaleUniform"  # of a parameter that names none
    notes: list[str] = field(default_factory=list)  # on what is ignored

    @property
    def changes(self) -> list[TableRow]:
        return [row for periods in self.periods.values() for period in periods for row in period.changes.values()]

    @property
    def rows(self) -> list[TableRow]:
        by_name = self.parameters, self.conditions, self.observables, self.aliases
        return [*(row for table in by_name for row in table.values()), *self.measurements, *self.changes]

    @property
    def targets(self) -> set[str]:
        """The names that conditions give values."""
        columns = [key for row in self.conditions.values() for key in row.cells]
        return {*columns, *(row.text("targetId") for row in self.changes)}


def as_number(text: str) -> float | None:
    """A name such as `inf_rate` or `1_0` is none."""
    try:
        return None if "_" in text else float(text)
    except ValueError:
        return None


def read_tables(path: Path, top: dict[str, Any]) -> Tables:
    problems = top.get("problems")
    if not isinstance(problems, list) or len(problems) != 1 or not isinstance(problems[0], dict):
        raise InputError(f"{path} must list exactly one entry under problems.")
    if top.get("extensions"):
        raise InputError(f"{path}: extensions of PEtab are not supported.")
    unknown = [
        key for keys, known in ((top, _TOP_KEYS), (problems[0], _PROBLEM_KEYS)) for key in keys if key not in known
    ]
    files = partial(files_under, path, problems[0])
    model, *others = files("sbml_files")
    if others:
        raise InputError(f"{path}: several SBML files are not supported.")
    return Tables(
        model,
        by_id(rows_of(files_under(path, top, "parameter_file"), petab.get_parameter_df, "parameterId"), "parameterId"),
        by_id(rows_of(files("condition_files"), petab.get_condition_df), "conditionId"),
        by_id(rows_of(files("observable_files"), petab.get_observable_df), "observableId"),
        list(rows_of(files("measurement_files"), petab.get_measurement_df, *MEASURED, "simulationConditionId")),
        notes=[f"{path.name}: PEtab version 1 has no key {excerpt(str(key))}, so it is ignored." for key in unknown],
    )


def files_under(path: Path, holder: dict[str, Any], key: str) -> list[Path]:
    """`holder` is a part of the YAML file at `path`."""
    names = holder.get(key)
    names = names if isinstance(names, list) else [names]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"{path}: {key} must name a file, or list some.")
    return [path.parent / name for name in names]


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        top = yaml.safe_load(read_text(path, MOST_BYTES))
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(top, dict) or "format_version" not in top:
        raise InputError(f"{path} is no PEtab problem: it has no format_version.")
    return top


def rows_of(paths: list[Path], checked: Callable[[Any], Any], *needed: str) -> Iterator[TableRow]:
    """`checked` is the library's reader for the kind of table, and `needed` are columns that it must have."""
    for path in paths:
        text = read_text(path, MOST_BYTES)
        try:
            table, unnamed = _table(path, text)
            table = table[(table != "").any(axis=1)]
            for column in (column for column in needed if column not in table):
                raise InputError(
                    f"{path.name}, line 1: there is no column {column}. Cells must have tabs between them."
                )
            checked(table.copy())
        except InputError:
            raise
        except (KeyError, IndexError, ValueError, AssertionError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"{path.name} cannot be read as a PEtab table, with tabs between cells: {cause}") from None
        for index, cells in zip(table.index, table.to_dict("records"), strict=True):
            others = {j: column[index] for j, column in unnamed.items()}
            yield TableRow(path.name, index + 2, _without_nan(cells), unnamed=_without_nan(others))


def _table(path: Path, text: str) -> tuple[Any, dict[int, list[str]]]:
    """Row i is line i + 2. The columns that have no name, as a data frame's index has none, are given apart."""
    import pandas as pd

    widths = [1 + line.count("\t") for line in text.split("\n")]
    cells = pd.read_csv(
        io.StringIO(text), sep="\t", names=range(max(widths)), dtype=str, na_filter=False, skip_blank_lines=False
    )
    cells = cells.fillna("").map(str.strip)
    names = cells.iloc[0]
    table = cells.iloc[1:].reset_index(drop=True)
    for name in names[names.duplicated() & (names != "")]:
        raise InputError(f"{path.name}, line 1: there are two columns {name}.")
    beyond = table.loc[:, (names != "")[::-1].cumsum()[::-1] == 0]
    for index in table.index[(beyond != "").any(axis=1)]:
        raise InputError(f"{path.name}, line {index + 2}: it has more cells than there are columns.")
    unnamed = {j: table[j].tolist() for j in range(widths[0]) if not names[j]}
    return table.loc[:, names != ""].set_axis(names[names != ""], axis=1), unnamed


def _without_nan(cells: dict[Any, str]) -> dict[Any, str]:
    return {key: "" if math.isnan(as_number(cell) or 0.0) else cell for key, cell in cells.items()}


def by_id(rows: Iterator[TableRow], column: str) -> dict[str, TableRow]:
    found: dict[str, TableRow] = {}
    for row in rows:
        if found.setdefault(row.text(column), row).cells != row.cells:
            row.fail(f"'{row.text(column)}' is listed twice, and differently.")
    return found
