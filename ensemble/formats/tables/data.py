"""The rows of a table that a fit uses, and the notes that tell the user how they were read."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ensemble.errors import InputError, check_number, suggestion
from ensemble.formats.tables.hints import option
from ensemble.formats.tables.table import Table
from ensemble.problem.curves.assembly import Layout
from ensemble.problem.curves.formulas import formula_problem
from ensemble.problem.curves.missing_codes import NO_CODES, code_text, find_code
from ensemble.problem.formula import Formula
from ensemble.problem.observations import zero_sigma_advice
from ensemble.problem.parameter import Parameter
from ensemble.problem.problem import Problem, definition_of
from ensemble.problem.sets import Sets
from ensemble.records import Array
from ensemble.text.plain import listed

# Columns with a part other than a variable's. The space keeps them apart from any name in a formula.
SIGMA_COLUMN = "sigma "
LABEL_COLUMN = "by "
OF_SIGMA_X = "sigma_x of "  # and then the variable's name

_MOST_NAMED = 20  # parameters of several data sets, in the notes
_TOTAL_TOLERANCE = 1e-4  # relative; it allows for a total that was saved with few digits
_LEAST_ROWS_WITH_TOTAL = 4  # With fewer, the last is too often a sum by chance, as in 1, 2, 3.


@dataclass
class Data:
    columns: dict[str, Array]
    sigma: Any  # the standard deviations of the measured values, as `assembly.observations` takes them
    lines: list[tuple[str, Array]]  # that the rows came from, file by file
    notes: str  # on what was read, for the user to check
    left_out: int = 0  # rows with an empty cell
    counting: dict[str, str] = field(default_factory=dict)  # the unit and origin of its dates, if they share them
    per_row: dict[str, Array] = field(default_factory=dict)  # by a likelihood's keyword

    @property
    def size(self) -> int:
        return sum(len(lines) for _, lines in self.lines)

    def place(self, row: int) -> str:
        """The line and the file of a row, for a message."""
        for file, lines in self.lines:
            if row < len(lines):
                return f"line {lines[row]} of {file}"
            row -= len(lines)
        raise IndexError(row)

    def with_constants(self, constants: Mapping[str, float], known: Sequence[str]) -> "Data":
        """Adds columns that have one value throughout."""
        for name, value in constants.items():
            if name not in known:
                raise InputError(f"The model has no use for the constant '{name}'. {suggestion(name, known)}")
            self.columns[name] = np.full(self.size, check_number(name, value))
        return self

    def fit(
        self,
        formula: Formula,
        given: Sequence[Parameter],
        each: Sequence[str] = (),
        tie: Mapping[str, str] | None = None,
        **settings: Any,
    ) -> tuple[Problem, str]:
        """The problem of fitting a formula, and the notes, which now say which of its names are parameters."""
        layout = self.take_layout(each, tie or {})
        problem = formula_problem(formula, self.columns, given, self.sigma, layout, **settings)
        definition_of(problem).info.description |= self.counting
        names = [p.name for p in problem.parameters]
        more = f", and {len(names) - _MOST_NAMED:,} more" if layout.sets and len(names) > _MOST_NAMED else ""
        notes = f"{self.notes}\nParameters: {', '.join(names[: _MOST_NAMED if more else None])}{more}."
        if "implicit" in definition_of(problem).info.description:
            notes += " The formula is implicit: its left side less its right is to be zero."
        return problem, notes

    def take_layout(self, each: Sequence[str], tie: Mapping[str, str]) -> Layout:
        """The labels and the errors in x leave the columns."""
        labels = self.columns.pop(LABEL_COLUMN, None)
        if each and labels is None:
            raise InputError(
                "each needs to know the data sets. Name a column of labels with by, or give several files."
            )
        keys = [key for key in self.columns if key.startswith(OF_SIGMA_X)]
        sigma_x = {key.removeprefix(OF_SIGMA_X): self.columns.pop(key) for key in keys}
        for sigma in sigma_x.values():
            for row in np.flatnonzero(sigma < 0):
                raise InputError(f"sigma_x cannot be negative, but it is {sigma[row]:g} at {self.place(int(row))}.")
        sets = None if labels is None else Sets.labelled(labels, each)
        return Layout(sets, dict(tie), sigma_x, self.per_row, place=self.place)


def read_data(
    table: Table, used: dict[str, int], sigma: float | None, words: Collection[str], if_empty: Mapping[str, float]
) -> Data:
    """The `used` columns, of which `words` are text. Rows with an empty cell that has no meaning are left out.

    The standard deviations are the column that is used as SIGMA_COLUMN, or else `sigma`.
    """
    values = {name: table.words(j) if name in words else table.numbers(j, name) for name, j in used.items()}
    values |= {name: np.where(np.isnan(values[name]), one, values[name]) for name, one in if_empty.items()}
    filled = [column != "" if name in words else np.isfinite(column) for name, column in values.items()]
    complete = np.all(filled, axis=0)
    if not complete.any():
        raise _no_complete_row(table, used)
    _check_times(table, used)
    rows = slice(None) if complete.all() else complete  # A slice makes no copy.
    emptied = _emptied_sets(values.get(LABEL_COLUMN), complete)
    columns = {name: values.pop(name)[rows] for name in used}
    numeric = [column for name, column in columns.items() if name not in words]
    notes = _notes(table, used, complete) + emptied + _warning_of_total(table, numeric, complete)
    data = Data(columns, None, [(table.source, table.lines[rows])], "\n".join(notes), int((~complete).sum()))
    if NO_CODES not in table.hints.missing:
        _check_codes(table, data, {name: j for name, j in used.items() if name not in words})
    data.sigma = _checked_sigma(data, sigma)
    data.counting = shared_counting([table.counting[j] for j in used.values() if j in table.counting])
    return data


def shared_counting(each: list[dict[str, str]]) -> dict[str, str]:
    return each[0] if each and all(one == each[0] for one in each) else {}


def _no_complete_row(table: Table, used: dict[str, int]) -> InputError:
    message = f"Every row of {table.source} has an empty cell in a column that is used"
    empty = [j for j in used.values() if table.kind(j) == "empty"]
    if empty:
        message += f", as column {empty[0] + 1} is empty"
        if table.from_workbook:
            message += ". If it holds formulas, open the workbook and save it"
    return InputError(f"{message}.")


def _check_codes(table: Table, data: Data, numeric: dict[str, int]) -> None:
    for name, j in numeric.items():
        row = None if j in table.counting else find_code(data.columns[name], data.columns.get(LABEL_COLUMN))
        if row is not None:
            code = code_text(data.columns[name][row])
            besides = " as well" if table.hints.missing else ""
            raise InputError(
                f"{table.source}, line {data.lines[0][1][row]}, column {j + 1}: {code} is far from the other values, "
                f"and may stand for a missing one. If it does, give {option('missing', code)}{besides}. "
                f"If it is data, give {option('missing', NO_CODES)}{besides}."
            )


def _check_times(table: Table, used: dict[str, int]) -> None:
    for j in set(used.values()):
        if table.clocks.get(j) in used.values():
            raise InputError(
                f"Columns {table.clocks[j] + 1} and {j + 1} of {table.source} are one date and time. "
                "Use only one name for it."
            )
    if table.origin is None and (table.hints.origin or table.hints.time_unit or table.hints.time_zone):
        raise InputError(
            f"An origin, a time unit or a zone is given, but no column used from {table.source} holds dates or times."
        )


def _checked_sigma(data: Data, given: float | None) -> Array | float | None:
    """A column of them is taken out of the data's columns."""
    if SIGMA_COLUMN not in data.columns:
        if given == 0:
            raise InputError(f"sigma must be above zero, but it is {given:g}.")
        return None if given is None else check_number("sigma", given, 0)
    sigma = data.columns.pop(SIGMA_COLUMN)
    if (sigma <= 0).any():
        row = int(np.argmax(sigma <= 0))
        advice = zero_sigma_advice(sigma[row])
        raise InputError(f"sigma must be above zero, but it is {sigma[row]:g} at {data.place(row)}.{advice}")
    return sigma


def _notes(table: Table, used: dict[str, int], complete: Array) -> list[str]:
    lines = table.lines
    in_order = [(name.strip(), used[name]) for name in sorted(used, key=used.__getitem__)]
    named = ", ".join(f"{name} = column {j + 1}" for name, j in in_order)
    notes = [f"Read {complete.sum():,} rows from {table.source}, lines {lines[0]}–{lines[-1]}: {named}."]
    notes += [f"{name} {table.notes[j]}." for name, j in in_order if table.notes.get(j)]
    notes += table.remarks
    if not complete.all():
        first = lines[complete.argmin()]
        count = complete.size - complete.sum()
        gap = " or ".join(["an empty cell", *map(code_text, table.hints.codes)])
        if count > 1:
            notes.append(f"Left out {count:,} rows with {gap}, the first at line {first}.")
        else:
            notes.append(f"Left out 1 row with {gap}, at line {first}.")
    return notes


def _emptied_sets(labels: Array | None, complete: Array) -> list[str]:
    lost = [] if labels is None or complete.all() else sorted(set(labels[~complete]) - {"", *labels[complete]})
    return [f"Warning: these data sets have no complete row, and are left out: {listed(lost)}."] if lost else []


def _warning_of_total(table: Table, columns: list[Array], complete: Array) -> list[str]:
    if not (complete[-1] and complete.sum() >= _LEAST_ROWS_WITH_TOTAL and all(map(_ends_in_its_sum, columns))):
        return []
    last = table.lines[-1]
    return [f"Warning: line {last} is the sum of those above. If it is a total, give --lines :{last - 1}."]


def _ends_in_its_sum(column: Array) -> bool:
    return bool(column[-1] and abs(column[:-1].sum() - column[-1]) < _TOTAL_TOLERANCE * abs(column[-1]))
