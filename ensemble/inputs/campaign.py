"""A campaign file, as a problem and the settings to solve it with."""

import inspect
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ensemble.errors import InputError, check_choice
from ensemble.inputs.columns import Columns, Data
from ensemble.inputs.modules import beside, load_object
from ensemble.inputs.table import read_table
from ensemble.models import BUILTINS
from ensemble.models.base import Setup
from ensemble.problem.observations import Observations
from ensemble.problem.parameter import Parameter
from ensemble.problem.problem import Problem
from ensemble.records import Array
from ensemble.search.registry import make_method
from ensemble.search.stop import Stop

if TYPE_CHECKING:
    from ensemble.inputs.schema import CampaignFile, DataSection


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
    if kind == "builtin":
        check_choice("builtin", reference, BUILTINS)
        data = _curve(folder, file.data)
        x, y = data.columns.values()
        return BUILTINS[reference](Setup(x, y, data.sigma, model.absolute_sigma, declared, data.place)), data.account
    parameters = [Parameter(name, **settings) for name, settings in declared.items()]
    if kind == "formula":
        assert file.data is not None
        return _columns(folder, file.data).fit(reference, parameters, file.data.sigma, model.absolute_sigma)
    if not parameters:
        raise InputError("[parameters] is missing. Give each one a line, such as k = { low = 0, high = 10 }.")
    functions = {
        key: load_object(folder, getattr(model, key)) for key in (kind, "jacobian", "gradient") if getattr(model, key)
    }
    options: dict[str, Any] = {"vectorized": model.vectorized, "absolute_sigma": model.absolute_sigma}
    if kind != "predict":
        return Problem(parameters, **functions, **options), ""
    data = _curve(folder, file.data)
    (name, x), (_, y) = data.columns.items()
    functions = {
        key: _WithAxis(function, x) if _takes_two(function) else function for key, function in functions.items()
    }
    problem = Problem(parameters, observations=Observations(y, data.sigma), **functions, **options)
    problem._origin.columns = {name: x}
    return problem, data.account


def _kind(file: "CampaignFile") -> str:
    """Which kind of model it is, once it is sure that no key would be silently ignored."""
    from ensemble.inputs.schema import KINDS

    kinds = [kind for kind in KINDS if getattr(file.model, kind) is not None]
    if len(kinds) != 1:
        raise InputError(f"[model] needs exactly one of {', '.join(KINDS)}; it has {' and '.join(kinds) or 'none'}.")
    kind = kinds[0]
    if (file.data is None) == (kind in ("predict", "formula", "builtin")):
        raise InputError(
            f"a '{kind}' model " + ("needs [data] with a file." if file.data is None else "takes no [data].")
        )
    ignored = {"jacobian", "gradient", "vectorized"} if kind in ("problem", "formula", "builtin") else set()
    ignored |= {"absolute_sigma", "parameters"} if kind == "problem" else {"x", "y"} if kind == "formula" else set()
    given = {*file.model.given(), *file.model_fields_set, *(file.data.given() if file.data else ())}
    if ignored & given:
        raise InputError(f"a '{kind}' model takes no '{min(ignored & given)}'.")
    return kind


def _columns(folder: Path, section: "DataSection") -> Columns:
    return Columns(read_table(beside(folder, section.file)), section.columns)


def _curve(folder: Path, section: "DataSection | None") -> Data:
    """The axis and the measured values: the first two columns, unless the section names others."""
    assert section is not None
    columns = _columns(folder, section)
    x = 0 if section.x is None else columns.index(section.x, "x")
    y = 1 if section.y is None else columns.index(section.y, "y")
    if columns.names[x] == columns.names[y]:
        raise InputError(f"x and y in [data] are both '{columns.names[x]}'.")
    return columns.read({columns.names[x]: x, columns.names[y]: y}, section.sigma)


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
