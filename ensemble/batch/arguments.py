"""From the arguments of `fit_each`, or from a table, to a source of sets and their fitter.

The parameters and the settings are checked as `fit` checks them, by declaring the problem of one set.
"""

import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.batch.curves import Form
from ensemble.batch.fitter import Fitter
from ensemble.batch.sources import Gridded, Grouped, Source, sample_of
from ensemble.batch.stack import MEASURED, Stack, of_sets
from ensemble.errors import InputError, suggestion
from ensemble.problem.curves import rows
from ensemble.problem.curves.arguments import curve_problem, join_sets
from ensemble.problem.curves.complete_rows import codes_of
from ensemble.problem.curves.given import Arguments, column_or_values
from ensemble.problem.curves.missing_codes import NO_CODES, without_codes
from ensemble.problem.curves.times import Clock
from ensemble.problem.formula import Formula
from ensemble.problem.observations import is_complex, number_array
from ensemble.problem.problem import Problem, definition_of
from ensemble.problem.registered import LOSSES
from ensemble.problem.units import check_bare
from ensemble.records import Array
from ensemble.store.contents import COUNTS

MOST_SETS = 100_000_000
MOST_PARAMETERS = 50
MOST_LENGTH = 1_000_000  # values, in one set
_BY_FIT = "Loop over fit for that."

Declare = Callable[[dict[str, Array], Array | None], Problem]  # from one set's columns and σ


def read(given: Arguments, dim: str | None, settings: dict[str, Any], derived: Any) -> tuple[Source, Fitter]:
    formula = Formula(given.model) if isinstance(given.model, str) else None
    check_loss(settings["loss"])
    for what in "y", "sigma":
        check_bare(what, getattr(given, what))
    rows.check_same_order({what: getattr(given, what) for what in ("x", "y", "sigma", "by")})
    if dim is not None and not hasattr(given.y, "coords"):
        raise InputError("dim names a dimension of a DataArray. The sets of any other y lie along its last axis.")
    if isinstance(given.y, Mapping) or (isinstance(given.y, list | tuple) and len(set(map(np.size, given.y))) > 1):
        given = _as_long_table(given)
    read_source = _grouped if given.by is not None else _of_data_array if hasattr(given.y, "coords") else _gridded
    source, form = read_source(given, formula, dim)

    def declare(columns: dict[str, Array], sigma: Array | None) -> Problem:
        x, y = (columns, None) if formula else (form(columns), columns[MEASURED])
        one = replace(given, x=x, y=y, sigma=sigma, by=None, clock=Clock(), missing=NO_CODES, notes=[])
        with warnings.catch_warnings(action="ignore"):
            return curve_problem(one, **settings, derived=derived)

    fitter = fitter_for(source, declare, settings, form, checks_codes=not codes_of(given.missing)[1])
    if given.clock.has_read:
        info = definition_of(fitter.objective.problem).info
        info.description |= given.clock.description
        info.notes.append(given.clock.note)
    elif (given.clock.unit, given.clock.origin, given.clock.zone) != (None, None, None):
        raise InputError("An origin, a time unit or a time zone is given, but x holds no dates or times.")
    return source, fitter


def check_loss(loss: Any) -> None:
    if isinstance(loss, str) and loss.lower() in LOSSES and loss.lower() != COUNTS:
        raise InputError(f"Separate fits cannot have the {loss} loss. {_BY_FIT}")


def fitter_for(source: Source, declare: Declare, settings: dict[str, Any], form: Form, checks_codes: bool) -> Fitter:
    if not 0 < len(source) <= MOST_SETS or not 0 < source.length <= MOST_LENGTH:
        limits = f"There must be from 1 to {MOST_SETS:,} data sets, of up to {MOST_LENGTH:,} values each"
        raise InputError(f"{limits}, not {len(source):,} of {source.length:,}.")
    stack = sample_of(source, _has_values)
    refusals = []
    # Bad data are refused too, and those of one set stop no other.
    for i in np.argsort(-_counts(stack), kind="stable"):
        columns = {name: of_sets(column, i)[: stack.sizes[i]] for name, column in stack.columns.items()}
        try:
            problem = declare(columns, None if stack.sigma is None else of_sets(stack.sigma, i)[: stack.sizes[i]])
            break
        except InputError as error:
            refusals.append(error)
    else:
        raise refusals[0]
    definition = definition_of(problem)
    if "implicit" in definition.info.description or is_complex(definition.groups[0]):
        raise InputError(f"Separate fits need a real formula, with only the data on its left. {_BY_FIT}")
    if (integers := [p.name for p in problem.parameters if p.integer]) or len(problem.parameters) > MOST_PARAMETERS:
        raise InputError(
            f"Separate fits take up to {MOST_PARAMETERS} parameters{', and no integer' * bool(integers)}. {_BY_FIT}"
        )
    return Fitter(problem, settings, form, checks_codes)


def _counts(stack: Stack) -> Array:
    total = sum(stack.columns.values(), 0 if stack.sigma is None else stack.sigma)
    return np.asarray(np.broadcast_to(np.isfinite(total).sum(axis=-1), len(stack)))


def _has_values(stack: Stack) -> Array:
    return _counts(stack) > 1


def _columns(given: Arguments, formula: Formula | None, shape: tuple[int, ...]) -> tuple[dict[str, Any], Form]:
    """The independent variables by name, and the form in which a function takes them. `shape` is that of y."""
    x = given.x
    if rows.is_table(x):
        wanted = [name for name in x if formula is None or name in formula.names + formula.left_names]
        if not wanted and len(x.keys()) == 1:
            return {"x": x[next(iter(x))]}, as_mapping
        return {name: x[name] for name in wanted}, as_mapping
    x = x if hasattr(x, "shape") else np.asarray(x)
    if x.ndim == 2 and x.shape != shape and x.shape[1] == shape[-1] and len(x) > 1:  # a row for each variable
        first = "x1" if formula and "x" not in formula.names else "x"
        return {f"x{i + 1}" if i else first: row for i, row in enumerate(x)}, _as_rows
    name = getattr(x, "name", None)
    return {name if formula and name in formula.names else "x": x}, _as_array


def as_mapping(columns: dict[str, Array]) -> Any:
    return {name: column for name, column in columns.items() if name != MEASURED}


def _as_rows(columns: dict[str, Array]) -> Any:
    return np.array(list(as_mapping(columns).values()))


def _as_array(columns: dict[str, Array]) -> Any:
    return columns["x"]


def _measured_name(formula: Formula | None, columns: Mapping[str, Any]) -> str:
    if formula is None:
        return MEASURED
    names = [name for name in formula.left_names if name not in columns] or formula.left_names
    if len(names) != 1:
        raise InputError("The left side of the formula must have one name for the measured values, such as y.")
    return names[0]


def _gridded(given: Arguments, formula: Formula | None, dim: str | None, **labels: Any) -> tuple[Source, Form]:
    y = given.y
    if y is None:
        raise InputError(
            "y is missing. It may be left out only for a long table, with by to name its column of labels."
        )
    if hasattr(y, "iloc") and y.ndim == 2:
        is_by_column = _is_by_column(given.x, y)
        y = y.T if is_by_column else y
        name = str(y.index.name or "set")
        labels = {"dimensions": [name], "labels": {name: np.asarray(y.index)}, "like": y.iloc[:, :0]}
        if hasattr(given.sigma, "iloc") and given.sigma.ndim == 2 and is_by_column:
            given = replace(given, sigma=given.sigma.T)
    y = _array("y", y)
    if y.ndim < 2:
        raise InputError("y is one data set. Use fit for that, or give by, with a label for each row.")
    columns, form = _columns(given, formula, y.shape)
    if columns and not any(np.shape(column)[-1:] == y.shape[-1:] for column in columns.values()):
        shape = np.shape(next(iter(columns.values())))
        raise InputError(f"x has the shape {shape}, but y has {y.shape}. Each set must lie along the last axis of y.")
    columns = {name: _beside(name, _as_numbers(given, column), y) for name, column in columns.items()}
    columns[_measured_name(formula, columns)] = y
    if np.shape(given.sigma) == y.shape[:-1] == y.shape[-1:]:
        raise InputError(
            "y is square, so sigma may be for each x or for each set. Give it the shape (1, m), or else (m, 1)."
        )
    sigma = None if given.sigma is None else _beside("sigma", _checked_sigma(given), y)
    return Gridded(tuple(y.shape[:-1]), y.shape[-1], columns, sigma, codes_of(given.missing)[0], **labels), form


def _is_by_column(x: Any, frame: Any) -> bool:
    if isinstance(x, str):
        raise InputError(f"x is the text {x!r}. Beside a data frame, give its values, such as y.index or y.columns.")
    if np.shape(x) != (len(frame),) or frame.shape[1] != len(frame):
        return bool(np.shape(x) == (len(frame),))
    is_index, is_columns = (np.array_equal(x, axis) for axis in frame.axes)
    if is_index == is_columns:
        raise InputError("y is square, so a set may be a row or a column. Give an array, with a set in each row.")
    return is_index


def _as_numbers(given: Arguments, column: Any) -> Any:
    return column if getattr(getattr(column, "dtype", None), "kind", "O") in "fiub" else given.clock.numbers(column)


def _checked_sigma(given: Arguments) -> Any:
    sigma = (
        given.x[given.sigma]
        if isinstance(given.sigma, str) and rows.is_table(given.x) and given.sigma in given.x
        else given.sigma
    )
    if isinstance(sigma, str):
        raise InputError(
            f"sigma must be numbers or a column, not '{sigma}'. If it is left out, each set's is estimated."
        )
    return sigma


def _array(what: str, values: Any) -> Any:
    """One that is read by slices stays as it is."""
    check_bare(what, values)
    values = rows.without_na(values)
    values = values.to_numpy() if hasattr(values, "isna") else values
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if kind == "c" or (kind == "O" and np.iscomplexobj(number_array(what, values, True))):
        raise InputError(f"Separate fits take real data, and {what} is complex. {_BY_FIT}")
    return values if kind in "fiub" else number_array(what, values, False)


def _beside(what: str, values: Any, y: Any) -> Any:
    """As (m,), if the sets share it, or else in the shape of y."""
    values = _array(what, values)
    shape = tuple(y.shape)
    if tuple(values.shape) == shape:
        return values
    values = np.ma.filled(np.asanyarray(values).astype(float), np.nan)
    if values.ndim == 0 or values.shape == (1,) * (values.ndim - 1) + shape[-1:]:
        return np.broadcast_to(values.ravel(), shape[-1:]).copy()
    try:
        return np.broadcast_to(values[..., None] if values.shape == shape[:-1] else values, shape)
    except ValueError:
        raise InputError(
            f"{what} has the shape {values.shape}, but y has {shape}, with each set along its last axis."
        ) from None


def _of_data_array(given: Arguments, formula: Formula | None, dim: str | None) -> tuple[Source, Form]:
    y = given.y
    x = given.x
    if isinstance(x, str) or x is None:
        name = dim if x is None else x
        if name not in (*y.coords, *y.dims):
            raise InputError(
                f"x or dim must name a coordinate of y, not {name!r}. {suggestion(str(name), map(str, y.coords))}"
            )
        x = y[name]
    if dim is None:
        dim = x.dims[0] if hasattr(x, "coords") and x.ndim == 1 else y.dims[-1]
    if dim not in y.dims:
        raise InputError(f"y has no dimension {dim!r}. {suggestion(str(dim), map(str, y.dims))}")
    y = y.transpose(..., dim)

    def aligned(what: str, values: Any) -> Any:
        if not hasattr(values, "coords"):
            return values
        if not set(values.dims) <= set(y.dims):
            raise InputError(f"{what} has the dimensions {values.dims}, but y has {y.dims}.")
        values, _ = rows.aligned([values, y])
        return (
            values.values if values.dims in ((), (dim,)) else values.variable.set_dims(dict(y.sizes)).transpose(*y.dims)
        )

    named = {name: y[name] for name in y.coords if formula and name in formula.names}
    x = x if rows.is_table(x) else named | {"x": x} if named and formula and "x" in formula.names else named or x
    x = {name: aligned(name, x[name]) for name in x} if rows.is_table(x) else aligned("x", x)
    labels = {str(name): y[name].values for name in y.dims[:-1] if name in y.coords}
    like = sys.modules["xarray"].Dataset(coords={name: one for name, one in y.coords.items() if dim not in one.dims})
    sigma = aligned("sigma", given.sigma)
    plain = replace(given, x=x, y=y.variable, sigma=sigma[None] if getattr(given.sigma, "dims", 0) == (dim,) else sigma)
    return _gridded(
        plain, formula, dim, dimensions=list(map(str, y.dims[:-1])), labels=labels, like=(like, y.dims[:-1])
    )


def _as_long_table(given: Arguments) -> Arguments:
    given = replace(given)
    join_sets(given)
    return given


def _grouped(given: Arguments, formula: Formula | None, dim: str | None) -> tuple[Source, Form]:
    by = column_or_values(given, "by", given.by)
    labels = np.asarray(by)
    if labels.ndim != 1 or (rows.is_table(given.x) and isinstance(by, list) and set(by) <= set(given.x.keys())):
        raise InputError(
            "by must have a label for each row of a long table, or name one column. Join several into one."
        )
    if (unlabelled := np.flatnonzero(by.isna() if hasattr(by, "isna") else labels != labels)).size:
        raise InputError(f"by has no label at index {unlabelled[0]}. Give it one, or leave that row out.")
    columns, form = _columns(given, formula, labels.shape)
    if formula is None:
        named = {value for value in (given.by, given.y, given.sigma) if isinstance(value, str)}
        columns = {name: column for name, column in columns.items() if name not in named}
    if given.y is not None or formula is None:
        if given.y is None:
            raise InputError("y is missing. A function is fitted to it.")
        columns[_measured_name(formula, columns)] = column_or_values(given, "y", given.y)
    codes, _ = codes_of(given.missing)

    def column(what: str, values: Any) -> Array:
        array = np.ma.filled(np.asanyarray(_array(what, _as_numbers(given, values))).astype(float), np.nan)
        if array.shape not in ((), labels.shape):
            raise InputError(f"{what.strip()} has {array.size:,} values, but by has {labels.size:,} labels.")
        return without_codes(np.broadcast_to(array, labels.shape), codes)

    sigma = None if given.sigma is None else column("sigma", _checked_sigma(given))
    name = given.by if isinstance(given.by, str) else str(getattr(by, "name", None) or "set")
    source = Grouped.by(name, labels, {name: column(name, values) for name, values in columns.items()}, sigma)
    if hasattr(by, "isna"):
        pandas = sys.modules["pandas"]
        source.like = pandas.DataFrame(index=pandas.Index(source.labels[name], name=name))
    return source, form
