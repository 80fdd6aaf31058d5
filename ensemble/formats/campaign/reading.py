"""A campaign file, as a problem and the settings to solve it with."""

import inspect
import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble import models
from ensemble.engine.stopping import Stop
from ensemble.errors import InputError, check_choice
from ensemble.formats.campaign.groups import read_curve, read_groups, read_named, read_wanted
from ensemble.formats.campaign.modules import beside, load_object
from ensemble.formats.changes import Changes, changed, check_names, with_changes
from ensemble.formats.tables.columns import Columns
from ensemble.formats.tables.data import Data
from ensemble.formats.tables.hints import Hints
from ensemble.formats.tables.reader import MOST_BYTES, read_table
from ensemble.methods import default_method, make_settings
from ensemble.models.base import Setup, Wanted
from ensemble.problem.curves.assembly import assembled
from ensemble.problem.curves.declaring import all_parameters
from ensemble.problem.curves.functions import FunctionCurve
from ensemble.problem.formula import Formula
from ensemble.problem.objective import Objective
from ensemble.problem.parameter import Parameter
from ensemble.problem.priors import Preference, Prior
from ensemble.problem.problem import MOST_DENSE, Problem, definition_of
from ensemble.records import Array
from ensemble.text.files import read_text

if TYPE_CHECKING:
    from ensemble.formats.campaign.schema import CampaignFile, DataSection

# Keys of [model].
_OF_THE_PROBLEM = "absolute_sigma", "errordef", "loss", "loss_scale", "constraints", "penalty", "derived"
_OF_A_CURVE = "each", "by", "label", "sigma_x"  # and of [data]
_OF_PARAMETERS = "tie", "parameters", "priors", "preference"  # The last three are sections.
_OF_A_PROGRAM = "templates", "instructions", "folder", "scratch", "delimiters", "minimize"
_OF_A_FUNCTION = "jacobian", "gradient", "vectorized"

# The keys, in any section, that each kind of model has no use for.
_UNUSED_KEYS = {
    "residuals": {*_OF_A_PROGRAM, *_OF_A_CURVE, "setup"},
    "cost": {*_OF_A_PROGRAM, *_OF_A_CURVE, "setup"},
    "predict": {*_OF_A_PROGRAM, "setup", "constants"},
    "problem": {*_OF_A_PROGRAM, *_OF_A_FUNCTION, *_OF_THE_PROBLEM, *_OF_A_CURVE, *_OF_PARAMETERS, "setup"},
    "formula": {*_OF_A_PROGRAM, *_OF_A_FUNCTION, "setup", "x", "y"},
    "builtin": {*_OF_A_PROGRAM, *_OF_A_FUNCTION, *_OF_A_CURVE},
    "command": {*_OF_A_FUNCTION, *_OF_A_CURVE, "setup", "x", "y", "constants"},
}


@dataclass
class Campaign:
    problem: Problem
    account: str = ""  # the notes on what was read, for the user to check
    seed: int | None = None
    method: str = "auto"
    settings: dict[str, Any] = field(default_factory=dict)
    stop: Stop = field(default_factory=Stop)
    timeout: float | None = None
    retries: int = 0
    keep_runs: bool = False
    # It is given the output's path, its groups, and whether to overwrite; and returns a message.
    afterwards: Callable[[Path, Any, bool], str] | None = None
    text: str = ""  # of its file
    observation_names: list[str] = field(default_factory=list)  # of a control file
    by_import_alone: bool = True  # No function of the user's was called to build the problem.


def ranks_per_worker(path: Path) -> int | None:
    """It is needed before the model is imported. A fault in the file is left for `read_campaign` to tell of."""
    from ensemble.formats.campaign.schema import MOST_BYTES, read_campaign_file

    try:
        return read_campaign_file(path, read_text(path, MOST_BYTES)).model.ranks_per_worker
    except InputError:
        return None


def read_campaign(path: Path, changes: Changes | None = None) -> Campaign:
    from ensemble.formats.campaign.schema import MOST_BYTES, read_campaign_file

    text = read_text(path, MOST_BYTES)
    file = read_campaign_file(path, text)
    try:
        settings = dict(file.method)
        name = settings.pop("name", "auto")
        if isinstance(settings.get("move"), str) and ".py:" in settings["move"]:
            settings["move"] = load_object(path.parent, settings["move"])
        if isinstance(settings.get("starts"), str):
            settings["starts"] = beside(path.parent, settings["starts"])
        make_settings(name, settings)  # This refuses wrong settings before the data is read.
        limits = file.stop.given()
        if limits.get("confidence") is False:  # TOML has no None.
            limits["confidence"] = None
        stop = Stop(**limits)
        problem, notes = _problem(path.parent, file, changes or {})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Campaign(
        problem,
        notes,
        seed=file.seed,
        method=name if file.method or len(problem.parameters) <= MOST_DENSE else default_method(Objective(problem)),
        settings=settings,
        stop=stop,
        timeout=file.model.timeout,
        retries=file.model.retries,
        keep_runs=file.keep_runs,
        text=text,
        by_import_alone=file.model.problem is None,
    )


def _problem(folder: Path, file: "CampaignFile", changes: Changes) -> tuple[Problem, str]:
    """The problem, and the notes on the data that was read for it. Each function below gives the same pair."""
    kind = _kind(file)
    reference = getattr(file.model, kind)
    if kind == "problem":
        return with_changes(_ready_made(folder, reference), changes), ""
    settings = {key: getattr(file.model, key) for key in _OF_THE_PROBLEM}
    settings["priors"] = [Prior(**section.given()) for section in file.priors]
    settings["preference"] = file.preference and Preference(**file.preference.given())
    declared = {name: section.given() for name, section in file.parameters.items()}
    if kind != "formula":  # A formula may tie a parameter that it has not declared.
        for name, text in file.model.tie.items():
            if name not in declared:
                raise InputError(
                    f"tie names '{name}', which is not in [parameters]. Give it a line there: {name} = {{}}."
                )
            declared[name]["expr"] = text
        check_names(changes, declared)
    declared |= {name: changed(declared.get(name, {}), change) for name, change in changes.items()}
    if kind == "builtin":
        check_choice("builtin", reference, models.BUILTINS)
        return _builtin(folder, file, settings, declared)
    parameters = [Parameter(name, **given) for name, given in declared.items()]
    if kind == "command":
        return _command(folder, file, parameters, settings)
    if kind == "formula":
        return _formula(folder, file, parameters, settings)
    return _functions(folder, file, kind, parameters, settings)


def _ready_made(folder: Path, reference: str) -> Problem:
    found = load_object(folder, reference)
    problem = found() if callable(found) else found
    if not isinstance(problem, Problem):
        raise InputError(f"{reference} must be a Problem, or a function that returns one.")
    return problem


def _formula(
    folder: Path, file: "CampaignFile", parameters: list[Parameter], settings: dict[str, Any]
) -> tuple[Problem, str]:
    formula = Formula(str(file.model.formula))

    def read(columns: Columns, section: "DataSection") -> Data:
        return columns.for_formula(formula, parameters, section.sigma, section.constants, section.sigma_x, section.by)

    data = read_groups(folder, file.data, read, formula.left_names + formula.names, _has_sets(file))
    return data.fit(formula, parameters, file.model.each, file.model.tie, **settings)


def _has_sets(file: "CampaignFile") -> bool:
    return bool(file.model.each) or any(section.label is not None for section in file.data)


def _functions(
    folder: Path, file: "CampaignFile", kind: str, parameters: list[Parameter], settings: dict[str, Any]
) -> tuple[Problem, str]:
    """Of a model in Python: "residuals", "cost" or "predict"."""
    if not parameters:
        raise InputError("[parameters] is missing. Give each one a line, such as k = { low = 0, high = 10 }.")
    model = file.model
    references = {key: getattr(model, key) for key in (kind, "jacobian", "gradient")}
    functions: dict[str, Any] = {
        key: name is True or load_object(folder, name) for key, name in references.items() if name
    }
    if kind != "predict":
        return Problem(parameters, vectorized=model.vectorized, **functions, **settings), ""
    names = [p.name for p in parameters]
    data = read_groups(folder, file.data, partial(read_curve, parameters=names), as_sets=_has_sets(file))
    layout = data.take_layout(model.each, {})
    x_name, y_name = data.columns
    x = data.columns[x_name]
    groups = data.sigma(data.columns[y_name])
    if layout.sets or layout.sigma_x:
        if model.vectorized or "gradient" in functions or not _takes_two(functions[kind]):
            raise InputError("with by, each or sigma_x, the model must be f(p, x), for one p, and with no gradient.")
        jacobian = functions.get("jacobian")
        own = [name for name in names if name.partition("[")[0] not in model.each or name in model.each]
        curve = FunctionCurve(_AsCurve(functions[kind]), own, _AsCurve(jacobian) if callable(jacobian) else jacobian)
        declared = all_parameters(own, parameters, groups, layout)
        return assembled(curve, x, {x_name: x}, declared, groups, layout, **settings), data.notes
    for key, function in functions.items():
        if _takes_two(function):
            functions[key] = _WithAxis(function, x)
    problem = Problem(parameters, observations=groups, vectorized=model.vectorized, **functions, **settings)
    definition_of(problem).info.columns = {x_name: x}
    return problem, data.notes


def _builtin(
    folder: Path, file: "CampaignFile", settings: dict[str, Any], declared: dict[str, Any]
) -> tuple[Problem, str]:
    from ensemble.formats.campaign.schema import checked

    name = str(file.model.builtin)
    notes: list[str] = []

    def data(wanted: Wanted | None) -> Data:
        if not file.data:
            raise InputError(f"the {name} model needs [data] with a file.")
        if wanted is None:
            found = read_groups(folder, file.data, read_curve)
        elif any(section.x or section.y for section in file.data):
            raise InputError(f"the {name} model finds its columns by name, so [data] takes 'columns', not x and y.")
        else:
            found = read_wanted(folder, file.data, wanted)
        notes.insert(0, found.notes)
        return found

    def table(path: str, wanted: Wanted) -> Data:
        codes = [code for section in file.data for code in section.hints()["missing"]]  # It has no [data] of its own.
        hints = Hints(missing=codes, names=wanted.names)
        found = read_named(Columns(read_table(beside(folder, path), hints)), wanted, None, {})
        notes.append(found.notes)
        return found

    setup = Setup(
        settings,
        declared,
        options=lambda schema: checked(schema, file.setup, "setup"),
        data=data,
        table=table,
        text=lambda path: read_text(beside(folder, path), MOST_BYTES),
        path=lambda path: beside(folder, path),
        description={"setup": json.dumps(file.setup, default=str)},
    )
    problem = models.build(name, setup)
    if file.data and not notes:
        raise InputError(f"the {name} model takes no [data].")
    return problem, "\n".join(notes)


def _command(
    folder: Path, file: "CampaignFile", parameters: list[Parameter], settings: dict[str, Any]
) -> tuple[Problem, str]:
    from ensemble.formats.programs.loading import load_simulator
    from ensemble.formats.programs.problems import fitting_problem, minimizing_problem

    model = file.model
    if bool(file.data) == (model.minimize is not None):
        raise InputError("a 'command' model needs either [data] to fit, or a formula to minimize.")
    simulator = load_simulator(
        model.command or [],
        templates=model.templates,
        instructions=model.instructions,
        folder=beside(folder, model.folder),
        scratch=model.scratch and beside(folder, os.path.expandvars(model.scratch)),
        delimiters=model.delimiters,
    )
    if model.minimize is not None:
        return minimizing_problem(simulator, parameters, model.minimize, **settings), ""
    data = read_wanted(folder, file.data, Wanted([], words=["name"], measured=["value"]))
    if "name" not in data.columns:
        raise InputError(f"{file.data[0].file} has no column 'name'.")
    groups = data.sigma(data.columns["measured"])
    return fitting_problem(simulator, parameters, data.columns["name"].tolist(), groups, **settings), data.notes


def _kind(file: "CampaignFile") -> str:
    """Which kind of model it is, once it is sure that no key would be silently ignored."""
    from ensemble.formats.campaign.schema import KINDS

    kinds = [kind for kind in KINDS if getattr(file.model, kind) is not None]
    if len(kinds) != 1:
        raise InputError(f"[model] needs exactly one of {', '.join(KINDS)}; it has {' and '.join(kinds) or 'none'}.")
    kind = kinds[0]
    if kind in ("predict", "formula") and not file.data:
        raise InputError(f"a '{kind}' model needs [data] with a file.")
    if kind in ("residuals", "cost", "problem") and file.data:
        raise InputError(f"a '{kind}' model takes no [data].")
    given = {*file.model.given(), *file.model_fields_set, *(key for section in file.data for key in section.given())}
    unused = given & _UNUSED_KEYS[kind]
    if unused:
        raise InputError(f"a '{kind}' model takes no '{min(unused)}'.")
    return kind


def _takes_two(function: Any) -> bool:
    """Whether it needs exactly two arguments, which are then the parameters and the data's axis."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = [one for one in arguments if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)]
    return sum(one.default is one.empty for one in positional) == 2


@dataclass
class _WithAxis:
    """function(p, x), as a function of p alone."""

    function: Any
    x: Array

    def __call__(self, p: Array) -> Any:
        return self.function(p, self.x)


@dataclass
class _AsCurve:
    """function(p, x), as f(x, a, b, ...)."""

    function: Any

    def __call__(self, x: Array, *p: float) -> Any:
        return self.function(np.array(p), x)
