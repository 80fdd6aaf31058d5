"""The independent variable in the forms that users give it: an array, rows of arrays, a mapping, or a data frame."""

import contextlib
import sys
from collections.abc import Collection, Iterable, Sequence
from itertools import combinations, islice
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.observations import finite_array, mask_of, number_array
from ensemble.problem.units import check_bare
from ensemble.records import Array

_MOST_AXES = 16  # whose units are heeded; a wider table is one of features, not of coordinates


def is_table(x: Any) -> bool:
    """A pandas Series has keys too, but is one column."""
    return hasattr(x, "keys") and not (hasattr(x, "to_numpy") and np.ndim(x) == 1)


def is_array(x: Any) -> bool:
    return isinstance(x, list | tuple | range | np.ndarray) or (hasattr(x, "to_numpy") and np.ndim(x) == 1)


def columns_of(x: Any, wanted: Collection[str], beside: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Whatever has labels, as a dict of columns. A named index and a coordinate are columns like any other.

    `beside` holds arguments that may have a value for each row. They come back in the same order of rows. Of xarray's
    variables only those that are `wanted` are taken, since they decide what a row is.
    """
    named = [name for name in x if name in wanted] if isinstance(x, dict) else []
    if named and all(hasattr(x[name], "coords") for name in named):
        x = sys.modules["xarray"].Dataset(dict(zip(named, aligned(x[name] for name in named), strict=True)))
    if hasattr(x, "data_vars") or (hasattr(x, "coords") and "x2" not in wanted):  # Else its rows are the variables.
        return _on_one_grid(x, wanted, beside)
    if isinstance(x, np.ndarray) and x.dtype.names:
        return {name: x[name] for name in x.dtype.names}, beside
    indexed = [one for one in (*beside.values(), x) if hasattr(getattr(one, "index", None), "get_level_values")]
    columns = {name: one.index.get_level_values(name) for one in indexed for name in one.index.names if name in wanted}
    if is_table(x):
        return columns | {name: x[name] for name in x.keys()}, beside  # noqa: SIM118  Some iterate over their rows.
    name = getattr(x, "name", None)
    return (columns | {name if name in wanted else "x": x} if columns or name in wanted else x), beside


def check_same_order(arguments: dict[str, Any]) -> None:
    """Rows are paired by position. pandas would pair them by label, so the two must not disagree."""
    x = arguments["x"]
    parts = arguments | ({f"x[{name!r}]": x[name] for name in x} if isinstance(x, dict) else {})
    labelled = {what: part for what, part in parts.items() if hasattr(getattr(part, "index", None), "equals")}
    indexes = [(what, index) for what, part in labelled.items() for index in part.axes]
    for (one, first), (other, second) in combinations(indexes, 2):
        may_pair = one != other and len(first) == len(second)
        if may_pair and not first.equals(second) and set(first) == set(second):
            raise InputError(
                f"{one} and {other} have the same index in another order. To pair their rows by label, sort both by "
                "it. To pair them as they stand, give their .to_numpy()."
            )


def aligned(variables: Iterable[Any]) -> Any:
    try:
        return sys.modules["xarray"].align(*variables, join="exact")
    except ValueError:
        raise InputError("x and y have different coordinates. Align them first, as xarray.align does.") from None


def _on_one_grid(x: Any, wanted: Collection[str], beside: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    labelled = {key: value for key, value in beside.items() if hasattr(value, "coords")}
    variables = dict(x.data_vars) if hasattr(x, "data_vars") else {x.name if x.name in wanted else "x": x}
    coordinates = {name: one.coords[name] for one in (*labelled.values(), x) for name in one.coords}
    used = {name: variable for name, variable in (coordinates | variables).items() if name in wanted} or variables
    grid = {dimension for variable in used.values() for dimension in variable.dims}
    if "y" in labelled and grid <= set(labelled["y"].dims):
        grid = set(labelled["y"].dims)
    labelled = {key: value for key, value in labelled.items() if set(value.dims) <= grid}  # Others go by position.
    spread = sys.modules["xarray"].broadcast(*aligned([*labelled.values(), *used.values()]))
    arrays = [one.data for one in spread]
    return dict(zip(used, arrays[len(labelled) :], strict=True)), beside | dict(zip(labelled, arrays, strict=False))


def as_grids(x: Any) -> Any:
    """Axes such as those of `ogrid` are spread over their whole grid. Anything else comes back as it is."""
    if not isinstance(x, list | tuple) or not all(isinstance(axis, np.ndarray) for axis in x):
        return x
    shapes = list(dict.fromkeys(axis.shape for axis in x))
    try:
        return np.broadcast_arrays(*x, subok=True) if shapes[1:] else x
    except ValueError:
        raise InputError(
            f"The parts of x have the shapes {' and '.join(map(str, shapes))}. If they are the axes of a grid, give "
            "np.meshgrid of them, in the shape of y."
        ) from None


def without_na(values: Any) -> Any:
    """pandas has a missing value of its own. What holds one comes back as lists, with NaN in its place."""
    if hasattr(values, "isna") and np.any(is_gap := np.asarray(values.isna())):
        return np.where(is_gap, np.nan, values.to_numpy(object)).tolist()
    return values


def with_gaps(what: str, values: Any, may_be_complex: bool = False, infinite_is_gap: bool = False) -> Array:
    """An array in which NaN stands for all that is masked or missing."""
    check_bare(what, values)
    values = without_na(values)
    array = number_array(what, values, may_be_complex)
    array[mask_of(values) | (infinite_is_gap & (array == np.inf))] = np.nan
    for i in np.flatnonzero(np.isinf(array)):
        raise InputError(f"{what} must be finite, but the value at index {i} is {array.flat[i]}.")
    return array


def has_rows(x: Any, size: int) -> bool:
    """Whether it has a value for each of so many observations, so that `rows_of` can pick from it."""
    if isinstance(x, np.ndarray):
        return x.shape[-1:] == (size,)
    return is_table(x) and any(np.shape(x[name]) == (size,) for name in x)


def rows_of(x: Any, rows: Any, size: int) -> Any:
    if isinstance(x, np.ndarray):
        return x[..., rows][()]
    if hasattr(x, "iloc"):
        return x.iloc[rows]
    return {name: np.asarray(x[name])[rows] if np.shape(x[name]) == (size,) else x[name] for name in x}


def named_columns(x: Any, size: int, wanted: Sequence[str]) -> dict[str, Array]:
    """From a mapping, a vector (`x`) or the rows of a matrix (`x` or `x1`, `x2`, ...). They may have gaps."""
    if is_table(x):
        columns = {name: with_gaps(f"Column '{name}'", x[name]).ravel() for name in wanted if name in x}
        if not columns and len(x.keys()) == 1:
            columns = {"x": with_gaps("x", x[next(iter(x.keys()))]).ravel()}
    else:
        array = with_gaps("x", x)
        rows = array if array.ndim == 2 and array.shape[1] == size > 1 else array.reshape(1, -1)
        first = "x1" if len(rows) > 1 and "x" not in wanted else "x"
        columns = {f"x{i + 1}" if i else first: row for i, row in enumerate(rows)}
    for name, column in columns.items():
        if column.size != size:
            raise InputError(f"{name} has {column.size} values, but y has {size}.")
    return columns


def axes_in(x: Any, shape: tuple[int, ...]) -> list[Array]:
    """What can be made out of the independent variables, where a function takes them in a form of its own."""
    if is_table(x):
        parts = [x[name] for name in islice(x.keys(), _MOST_AXES)]
    elif not isinstance(x, np.ndarray) or not x.ndim:
        return []
    elif x.shape[1:] == shape:  # such as a pair from meshgrid
        parts = list(x[:_MOST_AXES])
    elif x.shape[:-1] == shape:
        parts = list(np.moveaxis(x, -1, 0)[:_MOST_AXES])
    else:
        parts = [x]
    axes = []
    for part in parts:
        with contextlib.suppress(InputError):
            axes.append(finite_array("x", part).ravel())
    return axes
