"""A Python function `f(x, a, b, ...)` as a curve."""

import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.curves.rows import has_rows, is_table, rows_of
from ensemble.problem.outputs import BadOutput, pair
from ensemble.problem.sets import Sets
from ensemble.problem.units import ADVICE, unit_of
from ensemble.records import Array

# What NumPy and pandas say when a function that was written for one x, with math.exp or `if x < a`, is given them all.
_FOR_ONE_X = re.compile(r"to Python scalars|to a scalar index|is ambiguous|__round__|__trunc__|convert the series")


def argument_names(function: Any, given: Sequence[str]) -> list[str]:
    """Those after x. The `given` names stand for a `*p`."""
    try:
        arguments = list(inspect.signature(getattr(function, "pyfunc", function)).parameters.values())
    except (TypeError, ValueError):
        raise InputError("The model must be a formula, or a function f(x, a, b, ...).") from None
    names = [a.name for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)][1:]
    if any(a.kind == a.VAR_POSITIONAL for a in arguments):
        names += [name for name in given if name not in names]
    return names


def call(function: Callable[..., Any], x: Any, arguments: Sequence[float] | Array) -> Any:
    """With all of x if it will take that, and otherwise with one x at a time."""
    if isinstance(function, np.vectorize) and not (function.otypes or function.signature or function.excluded):
        return _one_at_a_time(function.pyfunc, x, arguments)  # It would take the type of all from the first value.
    try:
        return function(x, *arguments)
    except (TypeError, ValueError) as error:
        if not (_FOR_ONE_X.search(str(error)) and (isinstance(x, np.ndarray) or is_table(x))):
            raise
    return _one_at_a_time(function, x, arguments)


def _one_at_a_time(function: Callable[..., Any], x: Any, arguments: Sequence[float] | Array) -> Any:
    size = np.shape(x)[-1] if isinstance(x, np.ndarray) else max(np.size(x[name]) for name in x)
    returned = [function(rows_of(x, i, size), *arguments) for i in range(size)]
    return tuple(map(np.array, zip(*returned, strict=True))) if isinstance(returned[0], tuple) else np.array(returned)


@dataclass
class FunctionCurve:
    function: Callable[..., Any]
    arguments: list[str]
    jacobian: Callable[..., Any] | bool | None = None  # True if the function returns it beside its values
    vectorized = False

    def bind(
        self, parameters: Sequence[str], x: Any, size: int, sets: Sets | None = None, slopes: bool = True
    ) -> "BoundFunction":
        """As a model of the `parameters`, that gives `size` values."""
        if sets is None or not sets.each:
            return BoundFunction(self, size, [(None, x, np.array([parameters.index(a) for a in self.arguments]))])
        if not has_rows(x, size):
            raise InputError(f"For several data sets, x must have a value for each of the {size} values of y.")
        places = np.column_stack([sets.places(name, parameters) for name in self.arguments])
        rows = [np.flatnonzero(sets.of_row == i) for i in range(len(places))]
        parts = [(own, rows_of(x, own, size), places[i]) for i, own in enumerate(rows) if own.size]
        return BoundFunction(self, size, list(parts))


@dataclass
class BoundFunction:
    """`parts` has, for each data set, its rows, its x, and the indices of its arguments. None stands for all rows."""

    curve: FunctionCurve
    size: int
    parts: list[tuple[Array | None, Any, Array]]
    kept: Array | None = None  # the values that have an observation, where that is not all

    @property
    def differentiable(self) -> bool:
        return bool(self.curve.jacobian)

    def values(self, p: Array) -> Any:
        returned = self._calls(self.curve.function, p)
        return self._joined([pair(one, "jacobian")[0] for one in returned] if self.curve.jacobian is True else returned)

    def jacobian(self, p: Array) -> Any:
        derivatives = self.curve.jacobian
        return self._spread(self._calls(derivatives, p), p) if callable(derivatives) else self.both(p)[1]

    def both(self, p: Array) -> tuple[Any, Any]:
        values, slopes = zip(*(pair(one, "jacobian") for one in self._calls(self.curve.function, p)), strict=True)
        return self._joined(values), self._spread(slopes, p)

    def _calls(self, function: Callable[..., Any], p: Array) -> list[Any]:
        return [call(function, x, p[places]) for _, x, places in self.parts]

    def _joined(self, returned: Sequence[Any]) -> Any:
        if self.parts[0][0] is None and self.kept is None:
            (values,) = returned
            return values if type(values) is np.ndarray or not np.isscalar(values) else np.full(self.size, values)
        if unit := unit_of(returned):
            raise BadOutput(f"The model returned values in {unit}, and not plain numbers. {ADVICE}")
        whole = np.empty(self.size, complex if any(map(np.iscomplexobj, returned)) else float)
        for (rows, _, _), values in zip(self.parts, returned, strict=True):
            count = self.size if rows is None else rows.size
            if np.size(values) not in (1, count):
                raise BadOutput(f"The model returned {np.size(values)} values, for {count} observations")
            whole[slice(None) if rows is None else rows] = np.ma.filled(values, np.nan).ravel()
        return whole if self.kept is None else whole[self.kept]

    def _spread(self, returned: Sequence[Any], p: Array) -> Array:
        """From derivatives in the function's own arguments, to those in all the parameters."""
        whole = np.zeros((self.size, p.size), complex if any(map(np.iscomplexobj, returned)) else float)
        for (rows, _, places), slopes in zip(self.parts, returned, strict=True):
            rows = np.arange(self.size) if rows is None else rows
            shape = rows.size, places.size
            if [d for d in np.shape(slopes) if d != 1] != [d for d in shape if d != 1]:
                raise BadOutput(f"The jacobian must have shape {shape}, but it has {np.shape(slopes)}")
            whole[np.ix_(rows, places)] = np.reshape(slopes, shape)
        return whole if self.kept is None else whole[self.kept]
