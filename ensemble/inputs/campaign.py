"""A campaign file, as a problem and the settings to solve it with."""

import inspect
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ensemble.errors import InputError, check_choice
from ensemble.inputs.groups import read_curve, read_groups
from ensemble.inputs.modules import load_object
from ensemble.models import BUILTINS
from ensemble.models.base import Setup
from ensemble.problem.beliefs import Preference, Prior
from ensemble.problem.formula import Formula
from ensemble.problem.parameter import Parameter
from ensemble.problem.problem import Problem
from ensemble.records import Array
from ensemble.search.registry import make_method
from ensemble.search.stop import Stop

if TYPE_CHECKING:
    from ensemble.inputs.schema import CampaignFile

_OF_THE_PROBLEM = "absolute_sigma", "loss", "loss_scale", "constraints", "penalty"


@dataclass
class Campaign:
    problem: Problem
    account: str = ""  # of the data that was read
    seed: int | None = None
    method: str = "auto"
    settings: dict[str, Any] = field(default_factory=dict)
    stop: Stop = field(default_factory=Stop)
    timeout: float | None = None
    retries: int = 0


def read_campaign(path: Path) -> Campaign:
    from ensemble.inputs.schema import read_campaign_file

    file = read_campaign_file(path)
    try:
        settings, limits = dict(file.method), file.stop.given()
        name = settings.pop("name", "auto")
        if isinstance(settings.get("move"), str) and ".py:" in settings["move"]:
            settings["move"] = load_object(path.parent, settings["move"])
        make_method(name, settings)
        stop = Stop(**limits | ({"confidence": None} if limits.get("confidence") is False else {}))
        return Campaign(
            *_problem(path.parent, file), file.seed, name, settings, stop, file.model.timeout, file.model.retries
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _problem(folder: Path, file: "CampaignFile") -> tuple[Problem, str]:
    kind, model = _kind(file), file.model
    reference, declared = getattr(model, kind), {name: section.given() for name, section in file.parameters.items()}
    if kind == "problem":
        problem = load_object(folder, reference)
        problem = problem() if callable(problem) else problem
        if not isinstance(problem, Problem):
            raise InputError(f"{reference} must be a Problem, or a function that returns one.")
        return problem, ""
    settings = {key: getattr(model, key) for key in _OF_THE_PROBLEM}
    settings["priors"] = [Prior(**section.given()) for section in file.priors]
    settings["preference"] = file.preference and Preference(**file.preference.given())
    if kind == "builtin":
        check_choice("builtin", reference, BUILTINS)
        data = read_groups(folder, file.data, read_curve)
        x, y = data.columns.values()
        return BUILTINS[reference](Setup(x, y, data.sigma, settings, declared, data.place)), data.account
    parameters = [Parameter(name, **given) for name, given in declared.items()]
    if kind == "formula":
        formula = Formula(reference)
        data = read_groups(folder, file.data, lambda table, part: table.for_formula(formula, parameters, part.sigma))
        return data.fit(formula, parameters, **settings)
    if not parameters:
        raise InputError("[parameters] is missing. Give each one a line, such as k = { low = 0, high = 10 }.")
    named = {key: getattr(model, key) for key in (kind, "jacobian", "gradient")}
    functions = {key: load_object(folder, name) for key, name in named.items() if name is not None}
    if kind != "predict":
        return Problem(parameters, vectorized=model.vectorized, **functions, **settings), ""
    data = read_groups(folder, file.data, read_curve)
    (name, x), (_, y) = data.columns.items()
    functions = {
        key: _WithAxis(function, x) if _takes_two(function) else function for key, function in functions.items()
    }
    problem = Problem(parameters, observations=data.sigma(y), vectorized=model.vectorized, **functions, **settings)
    problem._origin.columns = {name: x}
    return problem, data.account


def _kind(file: "CampaignFile") -> str:
    """Which kind of model it is, once it is sure that no key would be silently ignored."""
    from ensemble.inputs.schema import KINDS

    kinds = [kind for kind in KINDS if getattr(file.model, kind) is not None]
    if len(kinds) != 1:
        raise InputError(f"[model] needs exactly one of {', '.join(KINDS)}; it has {' and '.join(kinds) or 'none'}.")
    kind = kinds[0]
    if bool(file.data) != (kind in ("predict", "formula", "builtin")):
        raise InputError(f"a '{kind}' model " + ("takes no [data]." if file.data else "needs [data] with a file."))
    ignored = {"jacobian", "gradient", "vectorized"} if kind in ("problem", "formula", "builtin") else set()
    ignored |= {*_OF_THE_PROBLEM, "parameters", "priors", "preference"} if kind == "problem" else set()
    ignored |= {"x", "y"} if kind == "formula" else set()
    given = {*file.model.given(), *file.model_fields_set, *(key for part in file.data for key in part.given())}
    if ignored & given:
        raise InputError(f"a '{kind}' model takes no '{min(ignored & given)}'.")
    return kind


def _takes_two(function: Any) -> bool:
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(a.default is a.empty and a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD) for a in arguments) == 2


@dataclass
class _WithAxis:
    function: Any
    x: Array

    def __call__(self, p: Array) -> Any:
        return self.function(p, self.x)
