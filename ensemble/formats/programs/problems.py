"""A simulator as a problem: a fit of its outputs to observations, or a formula of them to minimize."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ensemble.errors import InputError, suggestion
from ensemble.formats.programs.fields import Link, match_fields, with_writable_bounds
from ensemble.formats.programs.simulator import Simulator
from ensemble.problem.constraints import written_constraints
from ensemble.problem.definition import ModelInfo
from ensemble.problem.formula import Formula
from ensemble.problem.observations import Observations
from ensemble.problem.parameter import Parameter
from ensemble.problem.problem import Problem, definition_of
from ensemble.records import Array


def fitting_problem(
    simulator: Simulator,
    parameters: Sequence[Parameter],
    observed: Sequence[str],
    groups: Observations | list[Observations],
    *,
    links: Mapping[str, Link] | None = None,
    appended: Callable[[Array], Array] | None = None,
    constraints: Any = (),
    **settings: Any,
) -> Problem:
    """Fits the outputs named in `observed` to the values in `groups`. Other keywords are those of `Problem`.

    Args:
        links: What each name in the templates stands for. By default, the parameter of that name.
        appended: Predicts, from the parameters alone, any values in `groups` that follow the outputs.
    """
    simulator, parameters = _linked(simulator, parameters, links)
    constraints = _on_outputs(constraints, simulator, parameters)
    rows = _rows(observed, simulator.names)

    def predict(p: Array) -> Array:
        outputs = simulator(p)[rows]
        return outputs if appended is None else np.append(outputs, appended(p))

    problem = Problem(parameters, predict=predict, observations=groups, constraints=constraints, **settings)
    definition_of(problem).info = _info(simulator, {"observed": np.array(observed, object)})
    return problem


def minimizing_problem(
    simulator: Simulator, parameters: Sequence[Parameter], minimize: str, *, constraints: Any = (), **settings: Any
) -> Problem:
    """Its cost is the formula `minimize`, of parameters and outputs. Other keywords are those of `Problem`."""
    simulator, parameters = _linked(simulator, parameters, None)
    constraints = _on_outputs(constraints, simulator, parameters)
    formula = Formula(minimize).of(_names(parameters, simulator))

    def cost(p: Array) -> Array:
        return formula(np.append(p, simulator(p)))

    problem = Problem(parameters, cost=cost, constraints=constraints, **settings)
    definition_of(problem).info = _info(simulator, {"minimize": minimize})
    return problem


def _linked(
    simulator: Simulator, parameters: Sequence[Parameter], links: Mapping[str, Link] | None
) -> tuple[Simulator, list[Parameter]]:
    """A copy of the simulator that writes these parameters, and the parameters with bounds that it can write."""
    parameters = Problem(parameters, cost=sum).parameters  # This refuses what any problem would, in the same words.
    if links is None:
        links = {parameter.name: Link(i) for i, parameter in enumerate(parameters)}
    fields = match_fields([template for template, _ in simulator.templates], links)
    field_of = {field.link.parameter: field for field in fields if not field.link.tied}
    writable = [with_writable_bounds(parameter, field_of[i]) for i, parameter in enumerate(parameters)]
    return dataclasses.replace(simulator, fields=fields), writable


def _names(parameters: Sequence[Parameter], simulator: Simulator) -> list[str]:
    """Those that a formula may use: the parameters', then the outputs'."""
    return [parameter.name for parameter in parameters] + simulator.names


def _on_outputs(given: Any, simulator: Simulator, parameters: Sequence[Parameter]) -> list[Any]:
    """The constraints, with the written ones bound to the outputs as well as to the parameters."""
    if given is None:
        return []

    def values(p: Array) -> Array:
        return np.append(p, simulator.latest(p))

    constraints: list[Any] = []
    for constraint in given if isinstance(given, list | tuple) else [given]:
        if isinstance(constraint, str):
            constraints += written_constraints(constraint, _names(parameters, simulator), values)
        else:
            constraints.append(constraint)
    return constraints


def _rows(observed: Sequence[str], outputs: list[str]) -> Array:
    """Where each observation is among the outputs."""
    rows = {name: i for i, name in enumerate(outputs)}
    for name, count in Counter(name.lower() for name in observed).items():
        if count > 1:
            raise InputError(f"The observation '{name}' is given {count} times.")
        if name not in rows:
            raise InputError(f"No instruction file reads the observation '{name}'. {suggestion(name, outputs)}")
    return np.array([rows[name.lower()] for name in observed], int)


def _info(simulator: Simulator, description: dict[str, Any]) -> ModelInfo:
    return ModelInfo(
        simulator.description | description,
        written=simulator.written,
        least_steps=simulator.least_steps,
        workspace=simulator.workspace,
    )
