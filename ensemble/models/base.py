"""What a built-in model is given. It reads no file itself, but asks for what it needs, parsed.

A model's `build(setup)` checks its keys with `setup.options`, gets its columns with `setup.data`, binds the keys that
may name a parameter with `setup.slots`, and returns `setup.problem(...)`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ensemble.errors import InputError, suggestion
from ensemble.problem.curves.assembly import observations
from ensemble.problem.curves.declaring import declare
from ensemble.problem.definition import ModelInfo
from ensemble.problem.formula import expression
from ensemble.problem.likelihoods.choice import chosen_by
from ensemble.problem.observations import noise_of
from ensemble.problem.parameter import Parameter
from ensemble.problem.problem import Problem, definition_of
from ensemble.records import TINY, Array

Value = float | str  # a number, or the name of a parameter

_CONSTANT = -1  # in `Slots.index`, where a value is a number


class Rows(Protocol):
    """A table as it was read."""

    columns: dict[str, Array]
    sigma: Any  # the standard deviations of the measured values, as `assembly.observations` takes them
    left_out: int  # rows with an empty cell

    def place(self, row: int) -> str:
        """The line and the file of a row, for a message."""


@dataclass(frozen=True)
class Wanted:
    """The columns that a model asks for, by name."""

    numbers: Sequence[str]
    optional: Sequence[str] = ()
    words: Sequence[str] = ()  # optional too, and read as text
    measured: Sequence[str] = ()  # one of these becomes the column "measured"; the column "quantity" has its index

    @property
    def names(self) -> list[str]:
        return [*self.numbers, *self.optional, *self.words, *self.measured]


def refuse(rows: Rows, bad: Array, name: str, why: str) -> None:
    """Raises an error at the first bad row, if there is one."""
    if bad.any():
        row = int(bad.argmax())
        raise InputError(f"{name} is {rows.columns[name][row]} at {rows.place(row)}: {why}.")


@dataclass
class Slots:
    """Values that are each a number or a parameter. Called with the parameters, it gives them all as numbers."""

    index: Array  # of each value's parameter, or −1
    constants: Array

    def __call__(self, p: Array) -> Array:
        """The values, along the last axis, for parameters (..., n)."""
        return np.where(self.index == _CONSTANT, self.constants, p[..., self.index])


@dataclass
class Setup:
    """A campaign, as a built-in model sees it. The paths that it takes are relative to the campaign's folder."""

    settings: dict[str, Any]  # keywords for the Problem
    declared: dict[str, dict[str, Any]]  # the user's settings for each parameter
    options: Callable[[type[Any]], Any]  # the [setup] section, checked against a schema
    data: Callable[[Wanted | None], Rows]  # the tables of [data]; with None, the axis and the measured values
    table: Callable[[str, Wanted], Rows]  # a further table
    text: Callable[[str], str]  # a text file
    path: Callable[[str], Path]  # for a file that a library must open itself
    description: dict[str, Any] = field(default_factory=dict)  # for the results file's /model
    _used: set[str] = field(default_factory=set)  # the parameters that `slots` has bound

    def parameters(self, defaults: Sequence[tuple[str, float, float]]) -> list[Parameter]:
        """For a model that names its own parameters: in its order, with its bounds wherever the user has set none."""
        names = [name for name, _, _ in defaults]
        declare(names, [Parameter(name) for name in self.declared])  # This refuses a name that the model lacks.
        parameters = []
        for name, low, high in defaults:
            given = self.declared.get(name, {})
            bounds: dict[str, Any] = {"low": low, "high": high}
            if given.get("fixed"):
                bounds = {}
            elif given.get("log") and low <= 0:
                del bounds["low"]
            parameters.append(Parameter(name, **(bounds | given)))
        return parameters

    def add_parameters(self, names: Sequence[str], settings: dict[str, Any]) -> Array:
        """Some that the model makes for itself, after the user's. Gives their indices."""
        for name in self.declared.keys() & names:
            raise InputError(f"'{name}' is in [parameters], but the model makes a parameter of that name itself.")
        first = len(self.declared)
        self.declared |= dict.fromkeys(names, settings)
        self._used.update(names)
        return np.arange(first, len(self.declared))

    def slots(self, values: Sequence[Value], what: str, least: float = -np.inf, strict: bool = False) -> Slots:
        """Binds values to the parameters that they name. `what` is how a message calls them.

        None may be able to fall below `least`, nor, if `strict`, to reach it.
        """
        names = list(self.declared)
        index = np.full(len(values), _CONSTANT)
        constants = np.full(len(values), np.nan)
        for i, value in enumerate(values):
            if isinstance(value, str):
                if value not in names:
                    raise InputError(f"{what} is '{value}', which is not in [parameters]. {suggestion(value, names)}")
                self._used.add(value)
                index[i] = names.index(value)
                lowest = _lowest(Parameter(value, **self.declared[value]))
                cure = f" Give '{value}' a lower bound."
            else:
                constants[i] = value
                lowest = value
                cure = ""
            allowed = lowest > least if strict else lowest >= least
            if not allowed:
                relation = "above" if strict else "at least"
                raise InputError(f"{what} must be {relation} {least:g}, not {lowest:g}.{cure}")
        return Slots(index, constants)

    def problem(self, predict: Any, rows: Rows, linear: Sequence[Value], **keywords: Any) -> Problem:
        """For a model whose values were bound with `slots`. It must be jointly affine in the `linear` ones."""
        self._used.update(
            name
            for given in self.declared.values()
            if given.get("expr")
            for name in expression("A tie", given["expr"]).names
        )
        for name in self.declared:
            if name not in self._used:
                raise InputError(f"The parameter '{name}' is not used anywhere in [setup].")
        parameters = [Parameter(name, **given) for name, given in self.declared.items()]
        groups = observations(rows.columns["measured"], rows.sigma)
        if chosen_by(self.settings["loss"], groups) or any(map(noise_of, groups)):
            keywords.pop("gradient", None)  # It is that of a sum of squares.
        problem = Problem(parameters, predict=predict, observations=groups, **(self.settings | keywords))
        numeric = {name: column for name, column in rows.columns.items() if column.dtype != object}
        del numeric["measured"]
        linear_names = [value for value in linear if isinstance(value, str)]
        definition_of(problem).info = ModelInfo(self.description, numeric, linear_names)
        return problem


def _lowest(parameter: Parameter) -> float:
    """The lowest value that a search can give it."""
    if parameter.fixed and parameter.start is not None:
        return parameter.start
    if parameter.expr and parameter.low == -np.inf:
        return np.inf  # Whatever it follows has the bounds.
    return max(parameter.low, TINY) if parameter.log else parameter.low
