"""What is to be forecast, as a model that any worker can run.

A user's function gives numbers by name, and a worker can send back only a row of numbers. So the row begins with the
length and the bytes of a JSON text, which has the names and the shapes.
"""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.errors import InputError, suggestion
from ensemble.problem.objective import Objective
from ensemble.problem.parameter import Parameter, is_free
from ensemble.problem.problem import Problem, definition_of
from ensemble.problem.ties import Quantity
from ensemble.records import Array
from ensemble.results.runs import Runs
from ensemble.text.plain import excerpt

MOST_VALUES = 100_000  # of all the forecasts together
UNNAMED = "forecast"
_MOST_NAMED = 200  # outputs of a program, that each become a forecast; more make one array

Shapes = dict[str, list[int]]


class _Labelled:
    def __init__(self, functions: list[Callable[[Array], Any]]) -> None:
        self._functions = functions

    def __call__(self, p: Array) -> Array:
        named: dict[str, Array] = {}
        for function in self._functions:
            returned = function(p.copy())
            for name, value in (returned if hasattr(returned, "keys") else {UNNAMED: returned}).items():
                if value is None or np.iscomplexobj(value) or isinstance(value, str):
                    raise TypeError(f"the forecast '{name}' must be real numbers, not {excerpt(repr(value))}")
                if str(name) in named:
                    raise ValueError(f"two forecasts are called '{name}'")
                named[str(name)] = np.ma.filled(np.ma.asarray(value, float), np.nan)
        if not 0 < (size := sum(value.size for value in named.values())) <= MOST_VALUES:
            raise ValueError(f"there are {size:,} forecasts, and there must be from 1 to {MOST_VALUES:,}")
        label = json.dumps({name: value.shape for name, value in named.items()}).encode()
        return np.concatenate([[len(label)], list(label), *map(np.ravel, named.values())])


class _Named:
    def __init__(self, name: str, what: Any, names: list[str]) -> None:
        if not (isinstance(what, str) or callable(what)):
            raise InputError(f"The forecast '{name}' must be a formula or a function, not {type(what).__name__}.")
        self._name = name
        self._what = Quantity(f"The forecast '{name}'", what, names) if isinstance(what, str) else what

    def __call__(self, p: Array) -> dict[str, Any]:
        what = self._what
        return {self._name: what.values(p[None])[0] if isinstance(what, Quantity) else what(p)}


class Quantities:
    """Functions of the fit's parameters: one that gives several by name, a dict of single ones, or a list of those.

    Attributes:
        problem: The model that gives them.
        shapes: By name; known once some runs have been `read`.
    """

    def __init__(self, f: Any, parameters: list[Parameter]) -> None:
        names = [p.name for p in parameters]
        functions: list[Callable[[Array], Any]] = []
        named: set[str] = set()
        for one in f if isinstance(f, list) else [f]:
            if isinstance(one, Mapping):
                for name in named.intersection(one):
                    raise InputError(f"Two forecasts are called '{name}'.")
                named.update(one)
                functions += [_Named(name, what, names) for name, what in one.items()]
            elif callable(one):
                functions.append(one)
            else:
                raise InputError(
                    "f must be a function, a dict of formulas such as {'half': 'tau*log(2)'}, or a Problem."
                )
        self.problem = Problem(parameters, residuals=_Labelled(functions))
        self.shapes: Shapes = {}

    def points(self, x: Array) -> Array:
        """For its `problem`, from the fit's parameters."""
        return x

    def read(self, runs: Runs) -> Array:
        """A row for each run, which is NaN where that has failed."""
        rows = runs.outputs
        labels = {row[1 : 1 + int(row[0])].astype(np.uint8).tobytes() for row in rows if row[0] > 0}
        found = [json.loads(label) for label in sorted(labels)]
        self.shapes = self.shapes or found[0]
        for other in (one for one in found if list(one.items()) != list(self.shapes.items())):
            raise InputError(f"f must always give the same names and shapes, but it gave {self.shapes} and {other}.")
        values = rows[:, -sum(map(math.prod, self.shapes.values())) :]
        return np.where(np.isfinite(values), values, np.nan)

    def by_name(self, row: Array) -> dict[str, Array]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        parts = np.split(row, ends[:-1])
        return {name: part.reshape(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}


class Scenario(Quantities):
    """Another problem with parameters of the same names, such as a future pumping regime. Its outputs are forecast.

    Of a control file that names its forecasts, only those are.
    """

    def __init__(self, name: str, problem: Problem, parameters: list[Parameter]) -> None:
        names = [p.name for p in parameters]
        for p in problem.parameters:
            if is_free(p) and p.name not in names:
                raise InputError(f"The scenario's parameter '{p.name}' is not the fit's. {suggestion(p.name, names)}")
        self.problem = problem
        self.shapes = {}
        self._name = name
        self._only = definition_of(problem).info.forecasts
        self._space = Objective(problem, eliminate=False).space
        self._columns = [names.index(p.name) for p in problem.parameters if is_free(p)]

    def points(self, x: Array) -> Array:
        space = self._space
        rows = np.tile([p.start or 0.0 for p in self.problem.parameters], (len(x), 1))
        rows[:, space.free] = x[:, self._columns]
        for p, column in zip(self.problem.parameters, rows.T, strict=True):
            if is_free(p) and (outside := column[(column < p.low) | (column > p.high)]).size:
                raise InputError(f"The fit allows {p.name} = {outside[0]:.6g}, which is outside the scenario's bounds.")
        if space.ties:
            space.ties.fill(rows)
        return rows

    def read(self, runs: Runs) -> Array:
        if self._only:
            self.shapes = {name: [] for name in self._only}
            return np.array(runs.outputs[:, list(self._only.values())])
        if runs.outputs.shape[1] > MOST_VALUES:
            raise InputError(f"The scenario has {runs.outputs.shape[1]:,} outputs; the limit is {MOST_VALUES:,}.")
        observed = definition_of(self.problem).info.description.get("observed", [])
        is_named = len(observed) == runs.outputs.shape[1] <= _MOST_NAMED
        self.shapes = {str(name): [] for name in observed} if is_named else {self._name: [runs.outputs.shape[1]]}
        return np.where(np.isfinite(runs.outputs), runs.outputs, np.nan)


def quantities_of(f: Any, parameters: list[Parameter], objective: Objective | None) -> Quantities:
    """`objective` is the fit's, if that is at hand."""
    if f is None:
        if objective is None or not objective.info.forecasts:
            raise InputError("Say what to forecast (--of, or f), or give a control file that names its forecasts.")
        return Scenario(UNNAMED, objective.problem, parameters)
    named = f if isinstance(f, Mapping) else {UNNAMED: f}
    for name, one in named.items():
        if isinstance(one, Problem) and len(named) == 1:
            return Scenario(name, one, parameters)
    return Quantities(f, [replace(p, prior=None) for p in parameters])
