"""From the arguments of `fit` to a problem."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.curves import rows
from ensemble.problem.curves.assembly import assembled, observations
from ensemble.problem.curves.complete_rows import CompleteRows
from ensemble.problem.curves.declaring import all_parameters
from ensemble.problem.curves.formulas import formula_problem
from ensemble.problem.curves.functions import FunctionCurve, argument_names
from ensemble.problem.curves.given import Arguments, checked_mapping, checked_names, column_or_values, is_noise_formula
from ensemble.problem.formula import Formula, expression
from ensemble.problem.observations import (
    finite_array,
    mask_of,
)
from ensemble.problem.parameter import Parameter
from ensemble.problem.problem import Problem, definition_of
from ensemble.problem.transforms.losses import make_loss
from ensemble.problem.units import check_bare
from ensemble.records import Array


def curve_problem(given: Arguments, **settings: Any) -> Problem:
    given.each = checked_names("each", given.each)
    for what in "y", "sigma", "sigma_x", "by", "p0":
        check_bare(what, getattr(given, what))
    if not rows.is_table(given.x):  # A function gets a table as it is, and a formula takes only some of its columns.
        check_bare("x", given.x)
    rows.check_same_order({"x": given.x} | given.beside_x)
    if isinstance(given.model, str) and not (given.by is None and given.each):
        _take_columns(given, Formula(given.model))
    if given.by is None and (given.each or isinstance(given.y, Mapping)):
        join_sets(given)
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
    beside = given.beside_x
    named = [*beside.values(), *(given.sigma_x.values() if isinstance(given.sigma_x, Mapping) else ())]
    wanted = {*formula.names, *formula.left_names, *(text for text in named if isinstance(text, str))}
    if is_noise_formula(given.sigma) and not (rows.is_table(given.x) and given.sigma in given.x.keys()):  # noqa: SIM118
        wanted |= set(expression("sigma", given.sigma).names)
    given.x, beside = rows.columns_of(given.x, wanted, beside)
    given.beside_x = beside


def _of_formula(given: Arguments, settings: dict[str, Any]) -> Problem:
    if given.jacobian is not None:
        raise InputError("A formula takes no jacobian: its derivatives are worked out exactly.")
    formula = Formula(str(given.model))
    y = (
        None
        if given.y is None
        else rows.with_gaps("y", column_or_values(given, "y", given.y), may_be_complex=True).ravel()
    )
    wanted = formula.names + formula.left_names
    size = _table_size(given.x, wanted) if y is None else y.size
    columns = rows.named_columns(given.x, size, wanted)
    declared = {*checked_mapping("start", given.start), *checked_mapping("bounds", given.bounds)}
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
    table = CompleteRows(given, size, columns, tolerated=formula.left_names if _is_robust(settings) else [])
    names = [name for name in dict.fromkeys(formula.left_names + formula.names) if name not in columns]
    _refuse_like_names(given, set(names) - declared, wanted)
    ordered = _parameters(given, names)
    return formula_problem(formula, table.columns, ordered, table.sigma, table.layout, **settings)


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
    y = column_or_values(given, "y", given.y)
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
    table = CompleteRows(given, y.size, columns | {" y": y.ravel()}, tolerated=[" y"] if _is_robust(settings) else [])
    table.refuse_codes_in([] if columns else axes)
    observed = table.columns.pop(" y")
    layout = table.layout
    if not table.kept.all():
        if layout.sets or layout.sigma_x or table.with_gaps & columns.keys():
            x = rows.rows_of(x, table.kept, y.size) if rows.has_rows(x, y.size) else x
        else:  # The function still gets the whole of x, since it may be a convolution or a running sum.
            layout.kept = table.kept
    groups = observations(observed if y.ndim == 1 or not table.kept.all() else y, table.sigma, **layout.per_row)
    parameters = all_parameters(names, _parameters(given, names), groups, layout)
    curve = FunctionCurve(function, names, given.jacobian or None)
    problem = assembled(curve, x, table.columns, parameters, groups, layout, **settings)
    definition_of(problem).info.axes = [] if columns else axes
    return problem


def _arguments(given: Arguments, function: Callable[..., Any]) -> list[str]:
    """The names of the function's parameters."""
    start = checked_mapping("start", given.start)
    bounds = checked_mapping("bounds", given.bounds)
    # This is the order of `*p`. It is that of `start`, unless `bounds` names all of those and more.
    named = list(bounds if set(bounds) > set(start) else {**start, **bounds})
    if isinstance(given.p0, Mapping):
        named = [*given.p0, *named]
    elif given.p0 is not None:
        named = [f"p{i}" for i in range(len(argument_names(function, [])), np.size(given.p0))]
    noise = expression("sigma", given.sigma).names if is_noise_formula(given.sigma) else []
    names = argument_names(function, [name for name in dict.fromkeys(named) if name not in noise and "[" not in name])
    if not names:
        raise InputError("The model names no parameters. Write it as f(x, a, b, ...), or name them in start or bounds.")
    return names


def _is_robust(settings: dict[str, Any]) -> bool:
    loss = make_loss(settings.get("loss"), 1.0)
    return loss is not None and (loss.name != "lp" or loss.constant == 1)


def _table_size(x: Any, wanted: Sequence[str]) -> int:
    sizes = [np.size(x[name]) for name in wanted if name in x] if rows.is_table(x) else []
    if not sizes:
        raise InputError("y is missing. It may be left out only if x is a table that has the formula's columns.")
    return int(sizes[0])


def join_sets(given: Arguments) -> None:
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
    given.x = joined("x", given.x)
    given.beside_x = {what: joined(what, value) for what, value in given.beside_x.items() if what != "by"}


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
    start = dict(checked_mapping("start", given.start))
    bounds = checked_mapping("bounds", given.bounds, "(0, 10)")
    integer = checked_names("integer", given.integer)
    log = checked_names("log", given.log)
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
