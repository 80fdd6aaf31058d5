"""From names to a table's columns, and from those to the data of a fit."""

import re
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from ensemble.errors import InputError, suggestion
from ensemble.formats.tables import names
from ensemble.formats.tables.data import LABEL_COLUMN, OF_SIGMA_X, SIGMA_COLUMN, Data, read_data
from ensemble.formats.tables.hints import option
from ensemble.formats.tables.table import Table
from ensemble.problem.curves.formulas import IMPLICIT_WITH_SIGMA_X
from ensemble.problem.formula import Formula, expression
from ensemble.problem.formula.parser import identifier
from ensemble.problem.observations import ESTIMATE, PREDICTION, read_noise
from ensemble.problem.parameter import Parameter
from ensemble.problem.registered import DEFAULTS

_AXES_WITHIN = 10  # columns, among which empty ones are passed over for x and y
_OPERATOR = re.compile(r"[*+^]|\w\(")  # tells a formula from a misspelt header
_MOST_SHOWN = 30  # names in a message
# For the warning that a parameter may be a misspelt column.
_MOST_COMPARED = 100  # names on each side, since every pair is compared
_SHORTEST_COMPARED = 3  # characters
_LEAST_LIKENESS = 0.75  # difflib's ratio


class Columns:
    """A column is named by `renamed`, or by its header, or else x, y, c3, c4 and so on.

    `per_row` has a column's name or a number for each keyword of a likelihood that the user has given.
    """

    def __init__(self, table: Table, renamed: Sequence[str] = (), per_row: Mapping[str, Any] | None = None) -> None:
        if len(renamed) > table.width:
            raise InputError(f"{len(renamed)} columns are named, but {table.source} has only {table.width}.")
        for name in renamed:
            if not name.isidentifier() or renamed.count(name) > 1:
                raise InputError(f"The column name {name!r} must be a word, and used only once.")
        self.table = table
        self._per_row = per_row or {}
        header = table.header or [""] * table.width
        self._renamed = list(renamed)
        clocks = list(table.clocks)
        if clocks and table.shape.delimiter is None and clocks[0] < len(renamed) == table.width - 1:
            self._renamed.insert(clocks[0], f"c{clocks[0] + 1}")  # To the user, a date and its time are one column.

        # A first column with no name among named ones is a row index, as pandas writes it.
        has_index = bool(table.header) and not header[0] and not renamed and table.width > 2
        first = 1 if has_index else 0
        self.axes = _axes(table, header, first)  # x and y
        plain_names = ["x", "y", *(f"c{j + 1}" for j in range(2, table.width - first))]
        if has_index:
            plain_names.insert(0, "index")
        self._plain = {name: j for j, name in enumerate(plain_names)} | dict(zip("xy", self.axes, strict=True))

        plain_name_of = {j: name for name, j in self._plain.items()}
        own = [names.usual(cell) or plain_name_of.get(j, f"c{j + 1}") for j, cell in enumerate(header)]
        self.names = [f"c{j + 1}" if name in renamed else name for j, name in enumerate(own)]
        self.names[: len(self._renamed)] = self._renamed
        self._whole = [identifier(cell) for cell in header]  # with their units
        self._spellings = {
            j: names.spellings(header[j] or self.names[j]) for j in range(len(self._renamed), table.width)
        }

    def match(
        self,
        wanted: Sequence[str],
        parameters: Collection[str] = (),
        plain: bool = True,
        taken: Collection[int] = (),
        quoted: Mapping[str, str] | None = None,
    ) -> dict[str, int]:
        """The columns that some of the names stand for. Letter case, accents and units count only where they must.

        Neither a declared parameter nor a column that is `taken` is matched loosely. With `plain`, the names x, y,
        c3 and so on may stand for columns by position. `quoted` has the headers that were written for some names.
        """
        found = {name: j for name, text in (quoted or {}).items() if name in wanted for j in self._written(text)}
        for name in wanted:
            if name in found:
                continue
            places = [j for j, own in enumerate(self.names) if own == name]
            places = places or [j for j in self._spellings if self._whole[j] == name and name not in parameters]
            if len(places) > 1:
                raise self._several(name, places)
            if places:
                found[name] = places[0]
        for name in wanted:
            if name in found or name in parameters:
                continue
            near = [j for j, own in self._spellings.items() if names.folded(name) in own]
            near = [j for j in near if j not in found.values() and j not in taken]
            if len(near) > 1:
                raise self._several(name, near)
            if near:
                found[name] = near[0]
        if not plain:
            return found
        usual = {name: self._plain[name] for name in wanted if name in self._plain and name not in parameters}
        # Where the header is not being used, the plain names stand.
        unused = all(usual.get(name) == j for name, j in found.items()) or not usual.keys() & found.keys()
        return usual if not self._renamed and len(usual) > len(found) and unused else found

    def _written(self, text: str) -> list[int]:
        """The column that has this header sign for sign, if just one does."""
        header = self.table.header
        places = [j for j in self._spellings if header and names.is_written(header[j], text)]
        return places if len(places) == 1 else []

    def _several(self, name: str, places: list[int]) -> InputError:
        whole = [self._whole[j] for j in places]
        quoted = [f"`{self.table.header[j]}`" for j in places if self.table.header]
        distinct = [calls for calls in (whole, quoted) if len(set(calls)) == len(places)]
        cure = f"Call one {' or '.join(distinct[0])}" if distinct else "Rename them with --columns"
        return InputError(f"{self.table.source} has several columns named '{name}'. {cure}.")

    def index(self, text: str, what: str) -> int:
        """The column that the user gave as `what`."""
        for j in self._named(text).values():
            return j
        hint = suggestion(identifier(text), self.names)
        raise InputError(f"{what} '{text}' is not a column of {self.table.source}. {hint}")

    def _named(self, text: str) -> dict[str, int]:
        if text.isidentifier():
            return self.match([text])
        return self.match([identifier(text)], quoted={identifier(text): text})

    @property
    def shown_names(self) -> str:
        shown = self.names[:_MOST_SHOWN]
        header = self.table.header
        return ", ".join(f"`{header[j]}`" if header and shown.count(name) > 1 else name for j, name in enumerate(shown))

    def _listed(self) -> str:
        garbled = "" if "".join(self.names).isascii() else f" If those look wrong, give {option('encoding', 'NAME')}."
        return f"{self.table.source}, which has {self.shown_names}.{garbled}"

    def read(
        self,
        wanted: dict[str, int],
        sigma: str | float | None,
        words: Collection[str] = (),
        parameters: Collection[str] = (),
    ) -> Data:
        """The `wanted` columns, of which `words` are text. `sigma` is a number, a column, "estimate" or a formula."""
        of_sigma = self._of_sigma(sigma, parameters, wanted)
        # The space keeps them apart from any name in a formula.
        more = {f"{key} ": self.index(one, key) for key, one in self._per_row.items() if isinstance(one, str)}
        number = None if isinstance(sigma, str) else sigma
        if_empty = {f"{key} ": default for key, default in DEFAULTS.items() if f"{key} " in more}
        data = read_data(self.table, wanted | of_sigma | more, number, words, if_empty)
        data.per_row = {key: data.columns.pop(f"{key} ", one) for key, one in self._per_row.items()}
        if isinstance(sigma, str) and SIGMA_COLUMN not in of_sigma:
            data.sigma = read_noise(sigma, data.columns)
            data.columns = {name: data.columns[name] for name in wanted}
        return data

    def _of_sigma(self, sigma: Any, parameters: Collection[str], known: Mapping[str, int]) -> dict[str, int]:
        """The columns that it uses. Text that names a column is that column, whatever else it might mean."""
        if not isinstance(sigma, str):
            return {}
        try:
            return {SIGMA_COLUMN: self.index(sigma, "sigma")}
        except InputError as error:
            if sigma.strip() == ESTIMATE:
                return {}
            if not (_OPERATOR.search(sigma) or sigma in (PREDICTION, *parameters)):
                raise InputError(f"{error} To fit it, give '{ESTIMATE}'.") from None
        noise = expression("sigma", sigma)
        for name, text in noise.quoted.items():
            if name in known and self._written(text) not in ([], [known[name]]):
                raise InputError(
                    f"`{text}` in sigma and another column in the formula are both {name}. Rename them with --columns."
                )
        used = [name for name in noise.names if name != PREDICTION and name not in known]
        return self.match(used, parameters, plain=False, taken=known.values(), quoted=noise.quoted)

    def read_with_sets(
        self,
        wanted: dict[str, int],
        variables: Sequence[str],
        sigma: Any,
        sigma_x: Any,
        by: Any,
        parameters: Collection[str],
    ) -> Data:
        """With the labels of the column `by`, and the errors of the `variables`: each a number or a column."""
        errors = (
            sigma_x if isinstance(sigma_x, Mapping) else {} if sigma_x is None else dict.fromkeys(variables, sigma_x)
        )
        if not isinstance(sigma_x, Mapping) and sigma_x is not None and len(variables) != 1:
            example = f"{variables[0]}={sigma_x}" if variables else "x=0.1"
            raise InputError(f"sigma_x must say which of the variables it is for, as in {example}.")
        for name in errors.keys() - set(variables):
            raise InputError(f"sigma_x names '{name}', which is no independent variable. {suggestion(name, variables)}")
        more = {OF_SIGMA_X + name: self.index(one, "sigma_x") for name, one in errors.items() if isinstance(one, str)}
        if by is not None:
            more[LABEL_COLUMN] = self.index(by, "by")
        data = self.read(wanted | more, sigma, [LABEL_COLUMN], parameters)
        numbers = {OF_SIGMA_X + name: one for name, one in errors.items() if not isinstance(one, str)}
        return data.with_constants(numbers, list(numbers))

    def for_formula(
        self,
        formula: Formula,
        given: Sequence[Parameter],
        sigma: Any,
        constants: Mapping[str, float],
        sigma_x: Any = None,
        by: str | None = None,
    ) -> Data:
        """The columns that a formula names. Its other names are parameters."""
        used = [name for name in formula.left_names + formula.names if name not in constants]
        declared = [parameter.name for parameter in given]
        per_row = [one for one in self._per_row.values() if one not in used]  # Spelt alike, they are one column.
        named = [sigma, by, *per_row, *(sigma_x.values() if isinstance(sigma_x, Mapping) else [sigma_x])]
        taken = [j for text in named if isinstance(text, str) for j in self._named(text).values()]
        wanted = self.match(used, declared, taken=taken, quoted=formula.quoted)
        for name in ([] if _is_implicit(formula, wanted, declared) else formula.left_names) + [*formula.quoted]:
            if name not in wanted and name not in constants:
                implied = formula.left_text is None and name not in formula.quoted
                hint = " Name the measured column on the left, as in 'y = ...'." if implied else ""
                raise InputError(f"'{formula.quoted.get(name, name)}' is not a column of {self._listed()}{hint}")
        free = [name for name in dict.fromkeys(used) if name not in wanted]
        variables = [name for name in formula.names if name in wanted]
        of_data = {*wanted, *constants}
        explicit = bool(formula.left_names) and of_data >= set(formula.left_names)
        if sigma_x is not None and not explicit:
            raise InputError(IMPLICIT_WITH_SIGMA_X)
        if explicit and not of_data & set(formula.names) and len(formula.names) > 1 and set(free) - set(declared):
            raise InputError(
                f"The right side of the formula uses no column of {self._listed()} "
                "Use those names, or rename the columns with --columns."
            )
        data = self.read_with_sets(wanted, variables, sigma, sigma_x, by, [*declared, *free])
        data.with_constants(constants, formula.left_names + formula.names)
        undeclared = [name for name in free[:_MOST_COMPARED] if name not in declared]
        data.notes = "\n".join([data.notes, *self._misspellings(undeclared, [*wanted.values(), *taken])])
        return data

    def _misspellings(self, parameters: list[str], used: list[int]) -> list[str]:
        """A warning for each parameter whose name is like that of an unused column."""
        unused = {name.lower(): name for j, name in enumerate(self.names[:_MOST_COMPARED]) if j not in used}
        warnings = []
        for name in parameters:
            if len(name) < _SHORTEST_COMPARED:
                continue
            for near in get_close_matches(name.lower(), unused, n=1, cutoff=_LEAST_LIKENESS):
                warnings.append(f"Warning: '{name}' is taken as a parameter. Did you mean the column '{unused[near]}'?")
        return warnings


def _is_implicit(formula: Formula, columns: Collection[str], declared: Collection[str]) -> bool:
    """Whether names on the left that are no columns are parameters. Otherwise they are taken for misspelt columns."""
    if set(formula.left_names) <= {*columns, *declared}:
        return True
    on_left = any(name in columns for name in formula.left_names)
    return on_left or (len(columns) > 1 and not formula.has_bare_left)


def _axes(table: Table, header: list[str], first: int) -> list[int]:
    """The first two columns from `first` on. Empty ones, and times that belong to a date, serve only if they must."""
    idle = [
        j
        for j in range(min(table.width, _AXES_WITHIN))
        if j in table.clocks or (not header[j] and table.kind(j) == "empty")
    ]
    return [*(j for j in range(first, table.width) if j not in idle), *idle][:2]
