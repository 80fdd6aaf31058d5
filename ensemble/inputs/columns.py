"""From names to a table's columns, and from those to the data of a fit."""

import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.errors import InputError, check_number, suggestion
from ensemble.inputs.table import Table
from ensemble.problem.curves import formula_problem
from ensemble.problem.formula import Formula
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
        return problem, f"{self.account} Parameters: {', '.join(p.name for p in problem.parameters)}."


def _folded(name: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", name.casefold()) if not unicodedata.combining(c))


class Columns:
    """A column is named by `renamed`, or by its header, or else x, y, c3, c4 and so on."""

    def __init__(self, table: Table, renamed: Sequence[str] = ()) -> None:
        if len(renamed) > table.width:
            raise InputError(f"{len(renamed)} columns are named, but {table.path} has only {table.width}.")
        for name in renamed:
            if not name.isidentifier() or renamed.count(name) > 1:
                raise InputError(f"The column name {name!r} must be a word, and used only once.")
        self.table, self._renamed = table, list(renamed)
        self._plain = ["x", "y", *(f"c{j + 1}" for j in range(2, table.width))]
        header = table.header or self._plain
        # A first column with no name among named ones is a row index, as pandas writes it.
        self.first = int(not header[0] and not renamed and table.width > 2)
        self._plain = ["index"] * self.first + self._plain[: table.width - self.first]
        rest = [header[j] or self._plain[j] for j in range(len(renamed), table.width)]
        self.names = [
            *renamed,
            *(f"c{j}" if name in renamed else name for j, name in enumerate(rest, len(renamed) + 1)),
        ]

    def match(self, wanted: Sequence[str], parameters: Collection[str] = (), plain: bool = True) -> dict[str, int]:
        """The columns that some of the names stand for. Letter case and accents count only where they must."""
        found = {}
        for name in wanted:
            if self.names.count(name) > 1:
                raise InputError(f"{self.table.path} has several columns named '{name}'. Rename them with --columns.")
            if name in self.names:
                found[name] = self.names.index(name)
        for name in wanted:
            near = [j for j in range(len(self._renamed), len(self.names)) if _folded(self.names[j]) == _folded(name)]
            if name not in found and name not in parameters and len(near) == 1 and near[0] not in found.values():
                found[name] = near[0]
        if not plain:
            return found
        usual = {name: self._plain.index(name) for name in wanted if name in self._plain and name not in parameters}
        # Where the header is not being used, the plain names stand.
        return usual if not self._renamed and len(usual) > len(found) and not usual.keys() & found.keys() else found

    def index(self, name: str, what: str) -> int:
        found = self.match([name])
        if not found:
            raise InputError(f"{what} '{name}' is not a column of {self.table.path}. {suggestion(name, self.names)}")
        return found[name]

    def read(self, wanted: dict[str, int], sigma: str | float | None, words: Collection[str] = ()) -> Data:
        """Rows with an empty cell in a wanted column are left out, and counted."""
        table, used = self.table, dict(wanted)
        if isinstance(sigma, str):
            used["sigma "] = self.index(sigma, "sigma")
        values = {name: table.words(j) if name in words else table.numbers(j) for name, j in used.items()}
        whole = np.all(
            [column != "" if name in words else np.isfinite(column) for name, column in values.items()], axis=0
        )
        lines = np.array([line for line, _ in table.rows])
        if not whole.any():
            raise InputError(f"Every row of {table.path} has an empty cell in a column that is used.")
        named = ", ".join(
            f"{name.strip()} = column {j + 1}" for name, j in sorted(used.items(), key=lambda item: item[1])
        )
        account = f"Read {whole.sum():,} rows from {table.path}, lines {lines[0]}–{lines[-1]}: {named}."
        if not whole.all():
            account += f" Left out {(~whole).sum():,} with an empty cell, first at line {lines[~whole][0]}."
        columns = {name: column[whole] for name, column in values.items()}
        deviations = columns.pop("sigma ") if isinstance(sigma, str) else sigma and check_number("sigma", sigma, 0)
        data = Data(columns, deviations, [(str(table.path), lines[whole])], account, int((~whole).sum()))
        if deviations is not None and (bad := np.flatnonzero(np.atleast_1d(deviations) <= 0)).size:
            place = f" at {data.place(int(bad[0]))}" if isinstance(sigma, str) else ""
            raise InputError(f"sigma must be above zero, but it is {np.atleast_1d(deviations)[bad[0]]:g}{place}.")
        return data

    def for_formula(
        self, formula: Formula, given: Sequence[Parameter], sigma: Any, constants: Mapping[str, float]
    ) -> Data:
        path, names = self.table.path, ", ".join(self.names[:30])
        names_used = [name for name in formula.left_names + formula.names if name not in constants]
        wanted = self.match(names_used, [parameter.name for parameter in given])
        for name in formula.left_names:
            if name not in wanted and name not in constants:
                hint = "" if "=" in formula.text else " Name the measured column on the left, as in 'y = ...'."
                raise InputError(f"'{name}' is not a column of {path}, which has {names}.{hint}")
        free = [name for name in formula.names if name not in wanted and name not in constants]
        if len(free) == len(formula.names) > 1 and set(free) - {p.name for p in given}:
            raise InputError(
                f"The right side of the formula uses no column of {path}, which has {names}. "
                "Use those names, or rename the columns with --columns."
            )
        return self.read(wanted, sigma).with_constants(constants, formula.left_names + formula.names)
