"""A PEST case: a control file, with the model that it names, as a problem. The cost is PEST's phi."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.formats.pest.command import command_line, paths_outside
from ensemble.formats.pest.control import FILE_SECTIONS, Control, Entry, read_control, read_entries
from ensemble.formats.pest.increments import Increments
from ensemble.formats.pest.inversion import read_inversion
from ensemble.formats.pest.lines import beside, some
from ensemble.formats.pest.listing import ListedParameter, Listing
from ensemble.formats.pest.observations import Observation, grouped, read_observations, read_prior_information
from ensemble.formats.pest.options import BY_NAME, MANAGEMENT
from ensemble.formats.pest.review import notes_on_options
from ensemble.formats.programs.commands import through_shell
from ensemble.formats.programs.fields import Link
from ensemble.formats.programs.loading import MOST_BYTES, load_simulator
from ensemble.formats.programs.problems import fitting_problem
from ensemble.formats.programs.simulator import Simulator
from ensemble.problem.definition import Inversion
from ensemble.problem.parameter import Parameter
from ensemble.problem.problem import MOST_DENSE, Problem, definition_of
from ensemble.records import Array
from ensemble.text.files import read_text

# What NOPTMAX −1 and −2 ask for.
_PARTIAL = {
    "smoother": ("the prior's ensemble alone", "one run, of the ensemble's mean"),
    "regularized": ("the Jacobian, and a linear analysis at the start",) * 2,
}


class PestCase(NamedTuple):
    problem: Problem
    notes: str  # on what was read, for the user to check
    listing: Listing  # which writes the results as PEST would
    method: str  # that suits it
    seed: int | None


def read_case(path: Path) -> PestCase:
    text = read_text(path, MOST_BYTES)
    try:
        return _case(path, read_control(text, path.parent))
    except InputError as error:
        separator = ", " if str(error).startswith("line ") else ": "
        raise InputError(f"{path}{separator}{error}") from None


def _case(path: Path, control: Control) -> PestCase:
    sections = control.sections
    entries = read_entries(control)
    untied = {name: entry for name, entry in entries.items() if entry.parent is None}  # the problem's parameters
    links = _links(entries, untied, exponents=not control.flag("tpl_force_decimal"))
    bounded = _within_tied_bounds(entries, untied) if control.flag("enforce_tied_bounds") else untied
    parameters = [_parameter(name, entry) for name, entry in bounded.items()]
    equations, factors = read_prior_information(control, untied)
    observations, groups = grouped(control, read_observations(sections["observation data"]) + equations)
    outputs = [one.name for one in observations if one.equation is None]
    factors = factors[[one.equation for one in observations if one.equation is not None]]
    sides = np.array([one.side * (one.weight > 0) for one in observations])
    control.beyond_version_1 |= bool(sides.any()) or len(untied) > MOST_DENSE
    if control.beyond_version_1 and (option := next((key for key in MANAGEMENT if key in control.settings), None)):
        control.settings[option].fail(
            f"{option} is for management optimisation, which is not supported. To calibrate, remove it."
        )
    increments = Increments(sections.get("parameter groups"), list(untied.values()))
    simulator = _simulator(path.parent, control)
    is_log = np.array([entry.transform == "log" for entry in untied.values()])

    def prior_equations(p: Array) -> Array:
        logarithms = np.log10(np.where(is_log, p, 1.0))
        return np.asarray(factors @ np.where(is_log, logarithms, p))

    problem = fitting_problem(
        simulator, parameters, outputs, groups, links=links, appended=prior_equations, absolute_sigma=False
    )
    _raise_least_steps(problem, increments)
    info = definition_of(problem).info
    info.description["prior_information"] = _recorded(factors)
    info.group_of_row = np.array([one.group for one in observations], object)
    info.sides = sides if sides.any() else None
    info.inversion = read_inversion(control, path, entries, problem.parameters, observations, prior_equations)
    info.forecasts = _forecasts(control, outputs)

    listed = [
        ListedParameter(name, links[name].parameter, links[name].scale / entry.scale, entry.scale, entry.offset)
        for name, entry in entries.items()
    ]
    method = _method(control, problem)
    counts = f"{len(entries):,} parameters, {len(outputs):,} observations, {len(equations):,} prior equations"
    notes = "\n".join([f"Read {path}: {counts}.", *_notes(control, method, observations, info.inversion)])
    inputs = [
        beside(control.folder, control.text(name))
        for name, option in BY_NAME.items()
        if option.is_file and control.text(name)
    ]
    listing = Listing(path, listed, observations, info.inversion.lists_base, info.inversion.by_rows, inputs)
    seed = control.number("random_seed")
    return PestCase(problem, notes, listing, method, None if seed is None else abs(int(seed)))


def _forecasts(control: Control, outputs: list[str]) -> dict[str, int]:
    places = {name: i for i, name in enumerate(outputs)}
    names = control.text("forecasts").lower().replace(",", " ").replace('"', " ").replace("'", " ").split()
    if strangers := [name for name in names if name not in places]:
        control.notes.append(f"These forecasts are no observations, and are ignored: {some(strangers)}.")
    return {name: places[name] for name in names if name in places}


def _method(control: Control, problem: Problem) -> str:
    """A NOPTMAX below 1 asks for no calibration, but for a part of one of the inversions."""
    if control.regularises and sum(not p.fixed for p in problem.parameters) <= MOST_DENSE:
        return "regularized"
    is_partial = _partial(definition_of(problem).info.inversion)
    for_smoother = any(key.startswith("ies_") for key in control.settings) or len(problem.parameters) > MOST_DENSE
    if for_smoother and (control.beyond_version_1 or is_partial):
        return "smoother"
    return "regularized" if is_partial else "auto"


def _partial(inversion: Inversion) -> bool:
    return inversion.noptmax is not None and inversion.noptmax < 1


def _notes(control: Control, method: str, observations: list[Observation], inversion: Inversion) -> list[str]:
    notes = [
        "The default method, auto, ignores NOPTMAX and the settings of PEST's algorithm. --method marquardt is nearest "
        "to PEST, and --method smoother to PESTPP-IES."
        if method == "auto"
        else f"Its default method is {method}, which NOPTMAX limits. PEST's own tuning is ignored."
    ]
    if _partial(inversion):
        work = "one run of the model" if not inversion.noptmax else _PARTIAL[method][-1 - inversion.noptmax]
        notes = [
            f"NOPTMAX {inversion.noptmax} asks for {work}. --iterations, or a --method that searches, overrides it."
        ]
    for side, kind in (1, "Upper"), (-1, "Lower"):
        if limits := [one.name for one in observations if one.side == side and one.weight]:
            notes.append(f"{kind} limits, which count only when they are broken: {some(limits)}.")
    return [*notes, *notes_on_options(control), *control.notes, *inversion.fault.splitlines()]


def _recorded(factors: Any) -> Any:
    """The equations of prior information, for the file. Those of a large case are only noted by a digest."""
    if factors.shape[1] <= MOST_DENSE:
        return factors.toarray()
    parts = factors.data, factors.indices.astype(np.int64), factors.indptr.astype(np.int64)
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()


def _links(entries: dict[str, Entry], untied: dict[str, Entry], exponents: bool) -> dict[str, Link]:
    """A tied parameter keeps the ratio to its parent that it starts with."""
    index = {name: i for i, name in enumerate(untied)}
    links = {}
    for name, entry in entries.items():
        if entry.parent is None:
            links[name] = Link(index[name], entry.scale, entry.offset, exponents=exponents)
        else:
            ratio = entry.start / untied[entry.parent].start
            links[name] = Link(index[entry.parent], ratio * entry.scale, entry.offset, tied=True, exponents=exponents)
    return links


def _simulator(folder: Path, control: Control) -> Simulator:
    pairs = []  # the templates, and then the instruction files
    for section in FILE_SECTIONS:
        for line in control.sections.get(section, []):
            file, target = line.words(2)[:2]
            pairs.append((file, target))
    control.beyond_version_1 |= any(".." in target.replace("\\", "/").split("/") for _, target in pairs)
    command = command_line(control, folder)
    return load_simulator(
        through_shell(command),
        templates=pairs[: control.template_count],
        instructions=pairs[control.template_count :],
        folder=folder,
        delimiters=control.text("additional_ins_delimiters"),
        outside=paths_outside(command, folder),
    )


def _within_tied_bounds(entries: dict[str, Entry], untied: dict[str, Entry]) -> dict[str, Entry]:
    """With each parent's bounds drawn in, so that those tied to it stay within their own."""
    bounded = dict(untied)
    for name, entry in entries.items():
        if entry.parent is None or not entry.start or untied[entry.parent].transform == "fixed":
            continue
        parent = bounded[entry.parent]
        low, high = sorted(parent.start * (bound / entry.start) for bound in (entry.low, entry.high))
        if not low <= parent.start <= high:
            entry.line.fail(f"'{name}' starts outside its bounds, which enforce_tied_bounds makes binding.")
        bounded[entry.parent] = replace(parent, low=max(parent.low, low), high=min(parent.high, high))
    return bounded


def _parameter(name: str, entry: Entry) -> Parameter:
    try:
        if entry.transform == "fixed":
            return Parameter(name, start=entry.start, fixed=True)
        return Parameter(name, entry.low, entry.high, start=entry.start, log=entry.transform == "log")
    except InputError as error:
        entry.line.fail(str(error))


def _raise_least_steps(problem: Problem, increments: Increments) -> None:
    """A step for differences must show in the template's digits, and be no less than the control file asks."""
    info = definition_of(problem).info
    for_digits = info.least_steps
    assert for_digits is not None
    info.least_steps = lambda p: np.maximum(for_digits(p), increments(p))
