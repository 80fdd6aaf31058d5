"""The arguments of `fit` that have a value for each row, without the rows in which any is missing."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ensemble.errors import InputError, check_number, suggestion
from ensemble.problem.curves import rows
from ensemble.problem.curves.assembly import Layout
from ensemble.problem.curves.formulas import IMPLICIT_WITH_SIGMA_X
from ensemble.problem.curves.given import Arguments, checked_mapping, column_or_values
from ensemble.problem.curves.missing_codes import NO_CODES, code_text, find_code, without_codes
from ensemble.problem.formula import Formula, expression
from ensemble.problem.observations import (
    ESTIMATE,
    PREDICTION,
    NoiseFormula,
    check_one_or_each,
    for_each,
    is_number,
    mask_of,
    read_noise,
)
from ensemble.problem.registered import DEFAULTS
from ensemble.problem.sets import Sets
from ensemble.records import Array, take

_CALLERS = 6  # frames from the warning of rows left out, up to the user's call of `fit`


class CompleteRows:
    def __init__(self, given: Arguments, size: int, columns: dict[str, Array], tolerated: Sequence[str]) -> None:
        """A wild value does no harm in the `tolerated` columns."""
        codes, is_settled = codes_of(given.missing)
        self._is_settled = is_settled
        columns = {name: without_codes(column, codes) for name, column in columns.items()}
        self.with_gaps = {name for name, column in columns.items() if np.isnan(column).any()}
        sigma = _sigma(given, size, columns)
        sigma = without_codes(sigma, codes) if isinstance(sigma, np.ndarray) and sigma.shape == (size,) else sigma
        sigma_x = _sigma_x(given, size, columns)
        labels = _labels(given, size)
        per_row = {what: without_codes(_for_each_row(given, what, size), codes) for what in given.per_row}
        arrays = [*columns.values(), *sigma_x.values(), *per_row.values()]
        if isinstance(sigma, NoiseFormula):
            arrays += sigma.columns.values()
        elif isinstance(sigma, np.ndarray) and sigma.shape == (size,):
            arrays.append(sigma)
        self.kept = np.array(
            [label is not None and label == label for label in labels] if labels else np.ones(size, bool)
        )
        for array in arrays:
            self.kept &= ~np.isnan(array)
        self._tell_of_gaps(given)

        self.columns = {name: column[self.kept] for name, column in columns.items()}
        self.sigma = sigma
        if isinstance(sigma, NoiseFormula):
            sigma.columns = {name: column[self.kept] for name, column in sigma.columns.items()}
        elif isinstance(sigma, np.ndarray) and sigma.shape in ((size,), (size, size)):
            self.sigma = sigma[np.ix_(*[self.kept] * sigma.ndim)]
        sets = Sets.labelled(np.array(labels, object)[self.kept], given.each) if labels else None
        for name in [] if is_settled else [name for name in columns if name not in tolerated]:
            self._refuse_code(name, sets and sets.of_row)
        tie = dict(checked_mapping("tie", given.tie, "'a1/2'"))
        self.layout = Layout(sets, tie, take(sigma_x, self.kept), take(per_row, self.kept), place=self.place)

    def place(self, row: int) -> str:
        return f"index {np.flatnonzero(self.kept)[row]}"

    def refuse_codes_in(self, axes: Sequence[Array]) -> None:
        """Where a function takes x in a form of its own, no row can be left out for it."""
        for axis in [] if self._is_settled else axes:
            if (row := find_code(axis)) is not None:
                raise InputError(
                    f"A column of x is {code_text(axis[row])} at index {row}, far from its other values, and may stand "
                    f"for a missing one. If it does, leave out those rows. If it is data, give missing='{NO_CODES}'."
                )

    def _refuse_code(self, name: str, labels: Any) -> None:
        values = self.columns[name]
        for column in [values.real, values.imag] if np.iscomplexobj(values) else [values]:
            if (row := find_code(column, labels)) is not None:
                code = code_text(column[row])
                raise InputError(
                    f"{name.strip()} is {code} at {self.place(row)}, far from its other values, and may stand for a "
                    f"missing one. If it does, give missing={code}. If it is data, give missing='{NO_CODES}'."
                )

    def _tell_of_gaps(self, given: Arguments) -> None:
        gaps = np.flatnonzero(~self.kept)
        if gaps.size and gaps.size == self.kept.size:
            raise InputError("Every row has a value that is NaN or masked, so there is nothing to fit.")
        if gaps.size:
            count = "1 row" if gaps.size == 1 else f"{gaps.size:,} rows"
            first = "at" if gaps.size == 1 else "the first at"
            gap = "NaN or masked" if given.sigma is None else "NaN or masked, or an infinite sigma"
            gap = f"a missing-value code, {gap}" if codes_of(given.missing)[0] else gap
            given.notes.append(f"Left out {count} with a value that is {gap}, {first} index {gaps[0]}.")
            warnings.warn(given.notes[-1], stacklevel=_CALLERS)


def codes_of(missing: Any) -> tuple[list[float], bool]:
    """The numbers that stand for a missing value, and whether the user has said that there are no others."""
    items = [] if missing is None else list(missing) if isinstance(missing, list | tuple | set) else [missing]
    codes = [item for item in items if not (isinstance(item, str) and item == NO_CODES)]
    return [check_number(f"missing, unless it is '{NO_CODES}',", code) for code in codes], len(codes) < len(items)


def _sigma(given: Arguments, size: int, columns: dict[str, Array]) -> Any:
    sigma = given.sigma
    if isinstance(sigma, Mapping):
        labels = _labels(given, size)
        if not labels or not set(labels) <= sigma.keys():
            raise InputError("sigma, as a dict, must have a number for each label of by.")
        sigma = [sigma[label] for label in labels]
    if isinstance(sigma, str) and rows.is_table(given.x) and sigma in given.x:
        sigma = given.x[sigma]
    if isinstance(sigma, str) and not is_number(sigma):
        names = [name for name in expression("sigma", sigma).names if name != PREDICTION]
        known = rows.named_columns(given.x, size, names) if rows.is_table(given.x) else {}
        noise = read_noise(sigma, known | columns)
        if isinstance(noise, NoiseFormula) and sigma.isidentifier() and not noise.columns:
            _check_lone_name(given, sigma)
        return noise
    if sigma is None or callable(sigma) or np.ndim(sigma) == 0:
        return sigma
    array = rows.with_gaps("sigma", sigma, may_be_complex=True, infinite_is_gap=True)
    return array.ravel() if array.size == size else array


def _check_lone_name(given: Arguments, name: str) -> None:
    """It is more likely misspelt than a parameter, unless it is declared."""
    if name != PREDICTION and name not in {
        *checked_mapping("start", given.start),
        *checked_mapping("bounds", given.bounds),
    }:
        known = [ESTIMATE, *(map(str, given.x.keys()) if rows.is_table(given.x) else ())]
        raise InputError(f"sigma '{name}' is neither a column nor a parameter with bounds. {suggestion(name, known)}")


def _sigma_x(given: Arguments, size: int, columns: dict[str, Array]) -> dict[str, Array]:
    """By the name of the column."""
    value = given.sigma_x
    if value is None:
        return {}
    left = Formula(given.model).left_names if isinstance(given.model, str) else [" y"]
    if not (left and columns.keys() >= set(left)):
        raise InputError(IMPLICIT_WITH_SIGMA_X)
    names = [name for name in columns if name not in left]
    if not isinstance(value, Mapping):
        if len(names) != 1 and np.shape(value)[:1] != (len(names),):
            raise InputError("sigma_x must say which variable it is for, as in {'t': 0.1}, unless x is one column.")
        value = {names[0]: value} if len(names) == 1 else dict(zip(names, value, strict=True))
    found = {}
    for name, sigma in value.items():
        if name not in names:
            raise InputError(f"sigma_x names '{name}', which is no independent variable. {suggestion(name, names)}")
        sigma = column_or_values(given, "sigma_x", sigma)
        array = rows.with_gaps("sigma_x", given.clock.numbers(sigma) if given.clock.has_read else sigma).ravel()
        check_one_or_each("sigma_x", array, size)
        for i in np.flatnonzero(array < 0):
            raise InputError(f"sigma_x cannot be negative, but the value at index {i} is {array[i]:g}.")
        found[name] = np.broadcast_to(array, size)
    return found


def _for_each_row(given: Arguments, what: str, size: int) -> Array:
    values = column_or_values(given, what, given.per_row[what])
    array = for_each(what, values, rows.with_gaps(what, values), size)
    return np.where(np.isnan(array), DEFAULTS.get(what, np.nan), array)


def _labels(given: Arguments, size: int) -> list[Any]:
    if given.by is None:
        return []
    by = column_or_values(given, "by", given.by)
    labels = list(np.where(by.isna() if hasattr(by, "isna") else mask_of(by), np.nan, np.array(by, object)).ravel())
    if len(labels) != size:
        raise InputError(f"by has {len(labels)} labels, but y has {size} values. Give one for each.")
    return labels
