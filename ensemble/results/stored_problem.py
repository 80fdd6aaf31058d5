"""The problems that a results file holds whole, and so can give back: a formula, or a tabulated surface."""

import json
from typing import Any

import numpy as np

from ensemble.problem.curves.assembly import Layout
from ensemble.problem.curves.formulas import bound_problem
from ensemble.problem.definition import ModelInfo
from ensemble.problem.formula import Formula
from ensemble.problem.observations import Observations, read_noise
from ensemble.problem.parameter import Parameter
from ensemble.problem.priors import Preference, Prior
from ensemble.problem.problem import Problem, definition_of
from ensemble.problem.registered import KEYWORDS, LOSSES
from ensemble.problem.sets import Sets
from ensemble.results.fit import Fit

_RELATIONS = set("<>=≤≥")  # A constraint whose name has none of these was given as code.


def stored_problem(fit: Fit) -> Problem | None:
    """None if the model, or a constraint, is the user's own code, or a prior is too large to be in the file.

    Nothing in a file is ever run as code.
    """
    recorded = json.loads(fit.settings["problem"])
    constraints = recorded["constraints"]["name"] if recorded["constraints"] else []
    if not all(set(text) & _RELATIONS for text in constraints) or any(
        isinstance(p[0], str) for p in recorded["priors"]
    ):
        return None
    settings: dict[str, Any] = {
        "priors": [Prior(*prior) for prior in recorded["priors"]],
        "constraints": constraints,
        "penalty": recorded["penalty"],
        "preference": Preference(**recorded["preference"]) if recorded["preference"] else None,
        "absolute_sigma": fit.attributes["absolute_sigma"],
        "errordef": recorded.get("errordef"),
        "loss": fit.likelihood if fit.likelihood in LOSSES else None,
    }
    if (loss := fit.scale.loss) is not None:
        settings["loss"] = loss.constant if loss.name == "lp" else loss.name
        settings["loss_scale"] = loss.constant
    parameters = [_parameter(fit.declared, j, recorded) for j in range(len(fit.names))]
    model = fit.model
    if "formula" in model:
        data = fit.data
        noises = recorded.get("sigma") or [None] * (data["group"].max() + 1)
        groups = [_observations(data, group, noise) for group, noise in enumerate(noises)]
        layout = Layout(stored_sets(fit), sigma_x=data.get("sigma_x", {}))
        problem = bound_problem(stored_formula(fit), data.get("columns", {}), parameters, groups, layout, **settings)
        definition_of(problem).info.description = model
        return problem
    if model.get("builtin") == "surface":
        from ensemble.models.surface import Surface

        quadratic = json.loads(model["setup"]).get("interpolation") == "quadratic"
        surface = Surface(model["box"], model["values"], quadratic)
        problem = Problem(parameters, cost=surface, vectorized=True, **settings)
        definition_of(problem).info = ModelInfo(model)
        return problem
    return None


def stored_parameters(fit: Fit) -> list[Parameter]:
    """As they were searched: with the ties that equality constraints had become."""
    recorded = json.loads(fit.settings["problem"]) | {"tie": fit.ties}
    return [_parameter(fit.declared, j, recorded) for j in range(len(fit.names))]


def stored_formula(fit: Fit) -> Formula:
    formula = Formula(fit.model["formula"])
    return formula.implicit() if "implicit" in fit.model else formula


def stored_sets(fit: Fit) -> Sets | None:
    sets = fit.data.get("sets")
    return sets and Sets(sets["label"].tolist(), sets["of_row"], json.loads(fit.settings["problem"]).get("each", []))


def _parameter(declared: dict[str, Any], j: int, recorded: dict[str, Any]) -> Parameter:
    name = declared["name"][j]
    start = np.nan if name in recorded.get("tie", {}) else declared["start"][j]
    prior_mean = declared["prior_mean"][j]
    return Parameter(
        name,
        declared["low"][j],
        declared["high"][j],
        start=None if np.isnan(start) else start,
        prior=None if np.isnan(prior_mean) else (prior_mean, declared["prior_deviation"][j]),
        log=bool(declared["log"][j]),
        fixed=bool(declared["fixed"][j]),
        linear=recorded["linear"][j],
        integer=name in recorded.get("integer", ()),
        expr=recorded.get("tie", {}).get(name),
    )


def _observations(data: dict[str, Any], group: int, noise: str | None) -> Observations:
    rows = data["group"] == group
    covariance = data.get("covariance", {}).get(str(group))
    values = data.get("given", data["observations"])[rows]
    sigma = data["sigma"][rows]
    known = covariance is None and not np.isnan(sigma[0])
    if "imaginary" in data and data["imaginary"][rows].any():
        values, sigma = (np.array([1, 1j]) @ np.nan_to_num(parts).reshape(2, -1) for parts in (values, sigma))
    if not known:
        sigma = noise and read_noise(noise, data.get("sigma_columns", {}).get(str(group)))
    return Observations(
        values, sigma, covariance, data["weight"][rows][0], **{key: data[key][rows] for key in KEYWORDS if key in data}
    )
