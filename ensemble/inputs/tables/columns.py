"""From names to a table's columns, and from those to the data of a fit."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np

from ensemble.errors import InputError, check_number, suggestion
from ensemble.inputs.tables import names
from ensemble.inputs.tables.hints import option
from ensemble.inputs.tables.table import Table
from ensemble.problem.curves import formula_problem
from ensemble.problem.formula import Formula
from ensemble.problem.formula.parser import identifier
from ensemble.problem.parameter import Parameter
from ensemble.problem.problem import Problem
from ensemble.records import Array


@dataclass
class Data:
    columns: dict[str, Array]
    sigma: Any
    lines: list[tuple[str, Array]]  # that the rows came from, file by file
    account: str  # what was read, for the user to check
    left_out: int = 0  # rows with an empty cell

    def place(self, row: int) -> str:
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
            self.columns[name] = np.full(len(self.lines[0][1]), check_number(name, value))
        return self

    def fit(self, formula: Formula, given: Sequence[Parameter], **settings: Any) -> tuple[Problem, str]:
        """The problem of fitting a formula, and an account of how its names were taken."""
        problem = formula_problem(formula, self.columns, given, self.sigma, self.place, **settings)
        return problem, f"{self.account}\nParameters: {', '.join(p.name for p in problem.parameters)}."


def _ends_in_its_sum(column: Array) -> bool:
    return bool(column[-1] and abs(column[:-1].sum() - column[-1]) < 1e-4 * abs(column[-1]))


class Columns:
    """A column is named by `renamed`, or by its header, or else x, y, c3, c4 and so on."""

    def __init__(self, table: Table, renamed: Sequence[str] = ()) -> None:
        if len(renamed) > table.width:
            raise InputError(f"{len(renamed)} columns are named, but {table.source} has only {table.width}.")
        for name in renamed:
            if not name.isidentifier() or renamed.count(name) > 1:
                raise InputError(f"The column name {name!r} must be a word, and used only once.")
        self.table, self._renamed, header = table, list(renamed), table.header or [""] * table.width
        clocks = list(table.clocks)
        if clocks and table.shape.delimiter is None and clocks[0] < len(renamed) == table.width - 1:
            self._renamed.insert(clocks[0], f"c{clocks[0] + 1}")  # To the user, a date and its time are one column.
        # A first column with no name among named ones is a row index, as pandas writes it.
        index = int(bool(table.header) and not header[0] and not renamed and table.width > 2)
        usual = ["index"] * index + ["x", "y", *(f"c{j + 1}" for j in range(2, table.width - index))]
        idle = [j for j in range(min(table.width, 10)) if j in clocks or (not header[j] and table.kind(j) == "empty")]
        self.axes = [*(j for j in range(index, table.width) if j not in idle), *idle][:2]  # x and y
        self._plain = {name: j for j, name in enumerate(usual)} | dict(zip("xy", self.axes, strict=True))
        plain = {j: name for name, j in self._plain.items()}
        own = [names.usual(cell) or plain.get(j, f"c{j + 1}") for j, cell in enumerate(header)]
        self.names = [f"c{j + 1}" if name in renamed else name for j, name in enumerate(own)]
        self.names[: len(self._renamed)] = self._renamed
        self._whole = [identifier(cell) for cell in header]
        self._spellings = {
            j: names.spellings(header[j] or self.names[j]) for j in range(len(self._renamed), table.width)
        }

    def match(
        self, wanted: Sequence[str], parameters: Collection[str] = (), plain: bool = True, taken: Collection[int] = ()
    ) -> dict[str, int]:
        """The columns that some of the names stand for. Letter case, accents and units count only where they must.

        Neither a declared parameter nor a column that is `taken` is matched loosely.
        """
        found: dict[str, int] = {}
        for name in wanted:
            places = [j for j, own in enumerate(self.names) if own == name]
            places = places or [j for j in self._spellings if self._whole[j] == name and name not in parameters]
            if len(places) > 1:
                raise self._several(name, places)
            found |= {name: places[0]} if places else {}
        for name in wanted:
            if name in found or name in parameters:
                continue
            near = [j for j, own in self._spellings.items() if names.folded(name) in own]
            if len(near := [j for j in near if j not in found.values() and j not in taken]) > 1:
                raise self._several(name, near)
            found |= {name: near[0]} if near else {}
        if not plain:
            return found
        usual = {name: self._plain[name] for name in wanted if name in self._plain and name not in parameters}
        # Where the header is not being used, the plain names stand.
        unused = all(usual.get(name) == j for name, j in found.items()) or not usual.keys() & found.keys()
        return usual if not self._renamed and len(usual) > len(found) and unused else found

    def _several(self, name: str, places: list[int]) -> InputError:
        whole = [self._whole[j] for j in places]
        cure = f"Call one {' or '.join(whole)}" if len(set(whole)) == len(whole) else "Rename them with --columns"
        return InputError(f"{self.table.source} has several columns named '{name}'. {cure}.")

    def index(self, text: str, what: str) -> int:
        found = self.match([name := text if text.isidentifier() else identifier(text)])
        if not found:
            raise InputError(f"{what} '{text}' is not a column of {self.table.source}. {suggestion(name, self.names)}")
        return found[name]

    def listed(self) -> str:
        garbled = "" if "".join(self.names).isascii() else f" If those look wrong, give {option('encoding', 'NAME')}."
        return f"{self.table.source}, which has {', '.join(self.names[:30])}.{garbled}"

    def read(self, wanted: dict[str, int], sigma: str | float | None, words: Collection[str] = ()) -> Data:
        """Rows with an empty cell in a wanted column are left out, and counted."""
        table, used = self.table, dict(wanted)
        if isinstance(sigma, str):
            used["sigma "] = self.index(sigma, "sigma")
        values = {name: table.words(j) if name in words else table.numbers(j, name) for name, j in used.items()}
        whole = np.all(
            [column != "" if name in words else np.isfinite(column) for name, column in values.items()], axis=0
        )
        lines = table.lines
        if not whole.any():
            empty = next((f", as column {j + 1} is empty" for j in used.values() if table.kind(j) == "empty"), "")
            empty += ". If it holds formulas, open the workbook and save it" * bool(
                empty and ", sheet " in table.source
            )
            raise InputError(f"Every row of {table.source} has an empty cell in a column that is used{empty}.")
        for j in set(used.values()):
            if table.clocks.get(j) in used.values():
                raise InputError(
                    f"Columns {table.clocks[j] + 1} and {j + 1} of {table.source} are one date and time. "
                    "Use only one name for it."
                )
        if table.origin is None and (table.hints.origin or table.hints.time_unit):
            raise InputError(
                f"An origin or a time unit is given, but no column used from {table.source} holds dates or times."
            )
        order = sorted(used, key=used.__getitem__)
        named = ", ".join(f"{name.strip()} = column {used[name] + 1}" for name in order)
        notes = [f"{name.strip()} {table.notes[used[name]]}." for name in order if table.notes.get(used[name])]
        account = f"Read {whole.sum():,} rows from {table.source}, lines {lines[0]}–{lines[-1]}: {named}."
        account = "\n".join([account, *notes, *table.remarks])
        if not whole.all():
            account += f"\nLeft out {(~whole).sum():,} with an empty cell, first at line {lines[~whole][0]}."
        if (
            whole[-1]
            and whole.sum() > 3
            and all(_ends_in_its_sum(values[name][whole]) for name in values if name not in words)
        ):
            account += f"\nWarning: line {lines[-1]} is the sum of those above. "
            account += f"If it is a total, give --lines :{lines[-1] - 1}."
        columns = {name: column[whole] for name, column in values.items()}
        deviations = columns.pop("sigma ") if isinstance(sigma, str) else sigma and check_number("sigma", sigma, 0)
        data = Data(columns, deviations, [(table.source, lines[whole])], account, int((~whole).sum()))
        if deviations is not None and (bad := np.flatnonzero(np.atleast_1d(deviations) <= 0)).size:
            place = f" at {data.place(int(bad[0]))}" if isinstance(sigma, str) else ""
            raise InputError(f"sigma must be above zero, but it is {np.atleast_1d(deviations)[bad[0]]:g}{place}.")
        return data

    def for_formula(
        self, formula: Formula, given: Sequence[Parameter], sigma: Any, constants: Mapping[str, float]
    ) -> Data:
        used = [name for name in formula.left_names + formula.names if name not in constants]
        taken = [self.index(sigma, "sigma")] if isinstance(sigma, str) else []
        declared = [parameter.name for parameter in given]
        wanted = self.match(used, declared, taken=taken)
        for name in formula.left_names + formula.quoted:
            if name not in wanted and name not in constants:
                hint = (
                    ""
                    if "=" in formula.text or name in formula.quoted
                    else " Name the measured column on the left, as in 'y = ...'."
                )
                raise InputError(f"'{name}' is not a column of {self.listed()}{hint}")
        free = [name for name in formula.names if name not in wanted and name not in constants]
        if len(free) == len(formula.names) > 1 and set(free) - set(declared):
            raise InputError(
                f"The right side of the formula uses no column of {self.listed()} "
                "Use those names, or rename the columns with --columns."
            )
        data = self.read(wanted, sigma).with_constants(constants, formula.left_names + formula.names)
        unused = {name.lower(): name for j, name in enumerate(self.names[:100]) if j not in [*wanted.values(), *taken]}
        for name in free[:100]:
            if name not in declared and len(name) > 2 and (near := get_close_matches(name.lower(), unused, 1, 0.75)):
                data.account += (
                    f"\nWarning: '{name}' is taken as a parameter. Did you mean the column '{unused[near[0]]}'?"
                )
        return data
