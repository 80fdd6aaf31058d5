"""From the arguments of `fit` to a problem."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ensemble.errors import InputError, check_number, suggestion
from ensemble.problem.curves import rows
from ensemble.problem.curves.assembly import Layout, assembled, observations
from ensemble.problem.curves.declaring import all_parameters
from ensemble.problem.curves.formulas import IMPLICIT_WITH_SIGMA_X, formula_problem
from ensemble.problem.curves.functions import FunctionCurve, argument_names
from ensemble.problem.curves.missing_codes import NO_CODES, code_text, find_code, without_codes
from ensemble.problem.curves.times import Clock
from ensemble.problem.formula import Formula, expression
from ensemble.problem.losses import make_loss
from ensemble.problem.observations import (
    ESTIMATE,
    PREDICTION,
    NoiseFormula,
    finite_array,
    is_number,
    mask_of,
    read_noise,
)
from ensemble.problem.parameter import Parameter
from ensemble.problem.problem import Problem, definition_of
from ensemble.problem.sets import Sets
from ensemble.problem.units import check_bare
from ensemble.records import Array

_CALLERS = 6  # frames from the warning of rows left out, up to the user's call of `fit`


@dataclass
class Arguments:
    """Those of `fit`, as the user gave them."""

    model: str | Callable[..., Any]
    x: Any
    y: Any
    start: Any = None
    bounds: Any = None
    p0: Any = None
    sigma: Any = None
    sigma_x: Any = None
    by: Any = None
    each: Any = ()
    tie: Any = None
    integer: Any = ()
    log: Any = ()
    jacobian: Any = None
    clock: Clock = field(default_factory=Clock)
    missing: Any = None
    notes: list[str] = field(default_factory=list)


def curve_problem(given: Arguments, **settings: Any) -> Problem:
    given.each = _names("each", given.each)
    for what in "y", "sigma", "sigma_x", "by", "p0":
        check_bare(what, getattr(given, what))
    if not rows.is_table(given.x):  # A function gets a table as it is, and a formula takes only some of its columns.
        check_bare("x", given.x)
    if isinstance(given.model, str) and not (given.by is None and given.each):
        _take_columns(given, Formula(given.model))
    if given.by is None and (given.each or isinstance(given.y, Mapping)):
        _join_sets(given)
    given.x = rows.as_grids(given.x)
    _read_times(given)
    build = _of_formula if isinstance(given.model, str) else _of_function
    problem = build(given, settings)
    info = definition_of(problem).info
    info.description |= given.clock.description
    info.notes = given.notes + info.notes
    return problem


def _take_columns(given: Arguments, formula: Formula) -> None:
    """Whatever the formula or another argument names, and the data have, is a column and no parameter."""
    beside = {what: getattr(given, what) for what in ("y", "sigma", "sigma_x", "by")}
    named = [*beside.values(), *(given.sigma_x.values() if isinstance(given.sigma_x, Mapping) else ())]
    wanted = {*formula.names, *formula.left_names, *(text for text in named if isinstance(text, str))}
    if _is_formula(given.sigma) and not (rows.is_table(given.x) and given.sigma in given.x.keys()):  # noqa: SIM118
        wanted |= set(expression("sigma", given.sigma).names)
    given.x, beside = rows.columns_of(given.x, wanted, beside)
    vars(given).update(beside)


def _of_formula(given: Arguments, settings: dict[str, Any]) -> Problem:
    if given.jacobian is not None:
        raise InputError("A formula takes no jacobian: its derivatives are worked out exactly.")
    formula = Formula(str(given.model))
    y = None if given.y is None else rows.with_gaps("y", _column(given, "y", given.y), may_be_complex=True).ravel()
    wanted = formula.names + formula.left_names
    size = _table_size(given.x, wanted) if y is None else y.size
    columns = rows.named_columns(given.x, size, wanted)
    declared = {*_mapping("start", given.start), *_mapping("bounds", given.bounds)}
    if (
        not set(columns) & set(wanted if formula.left_names != ["y"] else formula.names)
        and set(formula.names) - declared
    ):
        raise InputError(
            f"The formula uses none of the data ({', '.join(columns) or 'no matching column'}). "
            "Call the variable x, or pass x as a dict such as {'t': times}."
        )
    if y is not None:
        columns |= _measured(formula, columns, y, declared)
    table = _Rows(given, size, columns, tolerated=formula.left_names if _is_robust(settings) else [])
    names = [name for name in dict.fromkeys(formula.left_names + formula.names) if name not in columns]
    _refuse_like_names(given, set(names) - declared, wanted)
    ordered = _parameters(given, names)
    return formula_problem(formula, table.columns, ordered, table.sigma, table.place, table.layout, **settings)


def _refuse_like_names(given: Arguments, parameters: set[str], used: Sequence[str]) -> None:
    """A file's column `Depth (m)` may be called depth. In Python a column has only its exact name."""
    unused = [name for name in given.x if isinstance(name, str) and name not in used] if rows.is_table(given.x) else []
    for name in sorted(parameters):
        for column in unused:
            if len(name) > 1 and re.fullmatch(rf"\s*{re.escape(name)}\s*([(\[].*)?", column, re.IGNORECASE):
                raise InputError(
                    f"'{name}' would be a parameter, though x has a column '{column}'. Write that in the formula, in "
                    f"quotes. If you do mean a parameter, give it bounds, such as {{'{name}': (None, None)}}."
                )


def _measured(formula: Formula, columns: dict[str, Array], y: Array, declared: set[str]) -> dict[str, Array]:
    """Which name of the formula stands for the argument y.

    It is the one unknown name on the left, whatever that is called. But in r^2 = (x - a)^2 + (y - b)^2 it is y, which
    as a parameter could not be told from b.
    """
    unknown = [name for name in formula.left_names if name not in columns]
    if len(unknown) == 2 and formula.has_complex_left and np.iscomplexobj(y):
        return dict(zip(unknown, formula.parts_for(unknown, y), strict=True))
    if "y" in formula.left_names or (len(unknown) != 1 and "y" in formula.names):
        return {"y": y}
    partners = formula.partners("y") if "y" in formula.names and "y" not in {*columns, *declared} else []
    if partners and all(name is not None and name not in columns for name in partners):
        return {"y": y}
    measured = [name for name in unknown if name not in declared] or unknown or formula.left_names
    if len(measured) != 1:
        choice = f"more than one name for y: {', '.join(measured)}" if measured else "no name for y"
        raise InputError(f"The left side of the formula has {choice}. Call the measured values y.")
    return {measured[0]: y}


def _of_function(given: Arguments, settings: dict[str, Any]) -> Problem:
    function = given.model
    assert not isinstance(function, str)
    if given.y is None:
        raise InputError("y is missing. A function is fitted to it.")
    if not (given.jacobian is None or isinstance(given.jacobian, bool) or callable(given.jacobian)):
        raise InputError("jacobian must be a function of the same arguments as the model, or True.")
    y = _column(given, "y", given.y)
    if set(getattr(y, "dims", "y")) == set(getattr(given.x, "dims", "x")):  # xarray's, perhaps in another order
        y = y.transpose(*given.x.dims)
    y = rows.with_gaps("y", y, may_be_complex=True)
    names = _arguments(given, function)
    x = rows.with_gaps("x", given.x) if rows.is_array(given.x) else given.x
    axes = rows.axes_in(x, y.shape)
    columns = {}
    if isinstance(x, np.ndarray) and x.ndim in (1, 2) and x.shape[-1] == y.size:
        columns = rows.named_columns(x, y.size, ["x"])
    elif isinstance(given.sigma_x, Mapping) and rows.is_table(x):
        columns = rows.named_columns(x, y.size, list(given.sigma_x))
    elif isinstance(x, np.ndarray):
        x = finite_array("x", x)
    table = _Rows(given, y.size, columns | {" y": y.ravel()}, tolerated=[" y"] if _is_robust(settings) else [])
    observed = table.columns.pop(" y")
    layout = table.layout
    if not table.kept.all():
        if layout.sets or layout.sigma_x or table.with_gaps & columns.keys():
            x = rows.rows_of(x, table.kept, y.size) if rows.has_rows(x, y.size) else x
        else:  # The function still gets the whole of x, since it may be a convolution or a running sum.
            layout.kept = table.kept
    groups = observations(observed if y.ndim == 1 or not table.kept.all() else y, table.sigma)
    parameters = all_parameters(names, _parameters(given, names), groups, layout)
    curve = FunctionCurve(function, names, given.jacobian or None)
    problem = assembled(curve, x, table.columns, parameters, groups, layout, **settings)
    definition_of(problem).info.axes = [] if columns else axes
    return problem


def _arguments(given: Arguments, function: Callable[..., Any]) -> list[str]:
    """The names of the function's parameters."""
    start = _mapping("start", given.start)
    bounds = _mapping("bounds", given.bounds)
    # This is the order of `*p`. It is that of `start`, unless `bounds` names all of those and more.
    named = list(bounds if set(bounds) > set(start) else {**start, **bounds})
    if isinstance(given.p0, Mapping):
        named = [*given.p0, *named]
    elif given.p0 is not None:
        named = [f"p{i}" for i in range(len(argument_names(function, [])), np.size(given.p0))]
    noise = expression("sigma", given.sigma).names if _is_formula(given.sigma) else []
    names = argument_names(function, [name for name in dict.fromkeys(named) if name not in noise and "[" not in name])
    if not names:
        raise InputError("The model names no parameters. Write it as f(x, a, b, ...), or name them in start or bounds.")
    return names


class _Rows:
    """The arguments that have a value for each row, without the rows in which any is missing."""

    def __init__(self, given: Arguments, size: int, columns: dict[str, Array], tolerated: Sequence[str]) -> None:
        """A wild value does no harm in the `tolerated` columns."""
        codes, is_settled = _codes(given.missing)
        columns = {name: without_codes(column, codes) for name, column in columns.items()}
        self.with_gaps = {name for name, column in columns.items() if np.isnan(column).any()}
        sigma = _sigma(given, size, columns)
        sigma = without_codes(sigma, codes) if isinstance(sigma, np.ndarray) and sigma.shape == (size,) else sigma
        sigma_x = _sigma_x(given, size, columns)
        labels = _labels(given, size)
        arrays = [*columns.values(), *sigma_x.values()]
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
        tie = dict(_mapping("tie", given.tie, "'a1/2'"))
        self.layout = Layout(sets, tie, {name: column[self.kept] for name, column in sigma_x.items()})

    def place(self, row: int) -> str:
        return f"index {np.flatnonzero(self.kept)[row]}"

    def _refuse_code(self, name: str, labels: Any) -> None:
        column = self.columns[name].real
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
            gap = f"a missing-value code, {gap}" if _codes(given.missing)[0] else gap
            given.notes.append(f"Left out {count} with a value that is {gap}, {first} index {gaps[0]}.")
            warnings.warn(given.notes[-1], stacklevel=_CALLERS)


def _codes(missing: Any) -> tuple[list[float], bool]:
    """The numbers that stand for a missing value, and whether the user has said that there are no others."""
    items = [] if missing is None else list(missing) if isinstance(missing, list | tuple | set) else [missing]
    codes = [item for item in items if not (isinstance(item, str) and item == NO_CODES)]
    return [check_number(f"missing, unless it is '{NO_CODES}',", code) for code in codes], len(codes) < len(items)


def _is_robust(settings: dict[str, Any]) -> bool:
    loss = make_loss(settings.get("loss"), 1.0)
    return loss is not None and (loss.name != "lp" or loss.constant == 1)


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
    if name != PREDICTION and name not in {*_mapping("start", given.start), *_mapping("bounds", given.bounds)}:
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
        sigma = _column(given, "sigma_x", sigma)
        array = rows.with_gaps("sigma_x", given.clock.numbers(sigma) if given.clock.has_read else sigma).ravel()
        if array.size not in (1, size):
            raise InputError(f"sigma_x has {array.size} values, but there are {size} observations.")
        for i in np.flatnonzero(array < 0):
            raise InputError(f"sigma_x cannot be negative, but the value at index {i} is {array[i]:g}.")
        found[name] = np.broadcast_to(array, size)
    return found


def _labels(given: Arguments, size: int) -> list[Any]:
    if given.by is None:
        return []
    by = _column(given, "by", given.by)
    labels = list(np.where(by.isna() if hasattr(by, "isna") else mask_of(by), np.nan, np.array(by, object)).ravel())
    if len(labels) != size:
        raise InputError(f"by has {len(labels)} labels, but y has {size} values. Give one for each.")
    return labels


def _column(given: Arguments, what: str, value: Any) -> Any:
    """Text names a column of x."""
    if not isinstance(value, str):
        return value
    if not (rows.is_table(given.x) and value in given.x):
        known = suggestion(value, map(str, given.x.keys())) if rows.is_table(given.x) else "Give its values instead."
        raise InputError(f"{what} '{value}' is not a column of x. {known}")
    return given.x[value]


def _table_size(x: Any, wanted: Sequence[str]) -> int:
    sizes = [np.size(x[name]) for name in wanted if name in x] if rows.is_table(x) else []
    if not sizes:
        raise InputError("y is missing. It may be left out only if x is a table that has the formula's columns.")
    return int(sizes[0])


def _join_sets(given: Arguments) -> None:
    """y holds a data set in each item. So may x and the standard deviations, unless the sets share them."""
    y = given.y
    keys = list(y.keys()) if rows.is_table(y) else list(range(len(y))) if rows.is_array(y) else []
    if not keys or any(np.ndim(y[key]) != 1 for key in keys):
        raise InputError(
            "each needs to know the data sets. Give by, with a label for each row, or y as a list of them."
        )
    sizes = [len(y[key]) for key in keys]

    def joined(what: str, value: Any) -> Any:
        if value is None or isinstance(value, str) or np.isscalar(value):
            return value
        if rows.is_table(value) and set(value.keys()) != set(keys):
            raise InputError(
                f"{what} must have the labels of y ({', '.join(map(str, keys))}), or be one array for all."
            )
        is_own = rows.is_table(value) or (len(value) == len(keys) and (np.ndim(value[0]) or len(value) not in sizes))
        parts = [value[key if rows.is_table(value) else i] if is_own else value for i, key in enumerate(keys)]
        if any(isinstance(part, str) for part in parts):
            raise InputError(f"{what} for each set must be numbers. To mix in 'estimate', use a Problem or a campaign.")
        for key, part, size in zip(keys, parts, sizes, strict=True):
            if np.shape(part)[-1:] not in ((size,), ()):
                raise InputError(f"In data set {key!r}, {what} has shape {np.shape(part)}, but y has {size} values.")
        check_bare(what, parts)
        masked = [np.ma.array(np.asarray(part), mask=mask_of(part)) for part in parts]
        whole = [part if part.ndim else np.ma.resize(part, size) for part, size in zip(masked, sizes, strict=True)]
        return np.ma.concatenate(whole, axis=-1)

    given.by = np.repeat(np.array(keys, object), sizes)
    for what in "x", "y", "sigma", "sigma_x":
        setattr(given, what, joined(what, getattr(given, what)))


def _read_times(given: Arguments) -> None:
    """A function that takes a table gets it as it is."""
    clock = given.clock
    if rows.is_array(given.x):
        given.x = clock.numbers(given.x)
    elif rows.is_table(given.x) and isinstance(given.model, str):
        used = Formula(given.model).names
        given.x = {
            n: clock.numbers(given.x[n]) if n in used or len(given.x.keys()) == 1 else given.x[n] for n in given.x
        }
    if clock.has_read:
        given.notes.append(clock.note)
    elif (clock.unit, clock.origin, clock.zone) != (None, None, None):
        raise InputError("An origin, a time unit or a time zone is given, but x holds no dates or times.")


def _parameters(given: Arguments, names: Sequence[str]) -> list[Parameter]:
    """One for each of the `names`, which is the order of `p0`; then any others of which the user has said anything."""
    start = dict(_mapping("start", given.start))
    bounds = _mapping("bounds", given.bounds, "(0, 10)")
    integer = _names("integer", given.integer)
    log = _names("log", given.log)
    if given.p0 is not None:
        if start:
            raise InputError("Give either p0 or start, not both. They say the same, in order or by name.")
        start = dict(given.p0) if isinstance(given.p0, Mapping) else _in_order(given.p0, names)
    parameters = []
    for name in dict.fromkeys([*names, *start, *bounds, *integer, *log]):
        family = str(name).partition("[")[0] if str(name).partition("[")[0] in given.each else name
        try:
            low, high = bounds.get(name, bounds.get(family, (-np.inf, np.inf)))
        except (TypeError, ValueError):
            raise InputError(f"The bounds of '{name}' must be (low, high), not {bounds[name]!r}.") from None
        fixed = low == high and low is not None
        flags: dict[str, Any] = {
            "fixed": fixed,
            "integer": bool({name, family} & {*integer}),
            "log": bool({name, family} & {*log}),
        }
        parameters.append(Parameter(name, low, high, start=start.get(name), **flags))
    return parameters


def _in_order(p0: Any, names: Sequence[str]) -> dict[str, float]:
    values = finite_array("p0", p0).ravel().tolist()
    if len(values) != len(names):
        raise InputError(f"p0 has {len(values)} values, but the model has {len(names)} parameters: {', '.join(names)}.")
    return dict(zip(names, values, strict=True))


def _mapping(what: str, value: Any, example: str = "1.5") -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        example = "(0, 10)" if what == "bounds" else example
        raise InputError(f"{what} must map names to values, such as {{'a': {example}}}.")
    return value or {}


def _names(what: str, value: Any) -> list[str]:
    names = [value] if isinstance(value, str) else value or []
    if not isinstance(names, list | tuple | set) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{what} must be a list of the names of parameters, such as ['a'].")
    return sorted(names) if isinstance(names, set) else list(names)


def _is_formula(sigma: Any) -> bool:
    return isinstance(sigma, str) and not is_number(sigma) and sigma.strip() != ESTIMATE
