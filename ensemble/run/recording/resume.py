"""Taking up a recorded run: check that it is the same run, then replay the legs that came back after its snapshot."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.engine.coordinator import Coordinator
from ensemble.engine.leg import Leg, Point
from ensemble.engine.method import Method
from ensemble.engine.state import CoordinatorState
from ensemble.errors import InputError
from ensemble.problem.objective import Objective
from ensemble.problem.problem import definition_of, with_definition
from ensemble.run.recording.file_groups import OPTIONAL_SETTINGS, recorded_prior
from ensemble.run.same_model import ANEW, READ_OTHERWISE
from ensemble.run.scheduling.model_runs import FinishedRun, RunQueue
from ensemble.run.scheduling.unused import Unused
from ensemble.store import codec
from ensemble.store.contents import Contents
from ensemble.uncertainty.polish import Polish

RESTORE = ". Restore that, or choose another output"
_MOST_NAMED = 100
_LIMITS = {
    "evaluations": "This run had used up its evaluations. To go on, resume with more of them.",
    "target": "This run had reached its target. To go on, resume with a lower one, or with none.",
}


def with_recorded_constant(objective: Objective, recorded: Contents) -> Objective:
    """A run keeps the normalisation of the priors that it began with, so that all its costs can be compared."""
    info = objective.info
    then = recorded.groups.get("model", {}).get("prior_constant")
    now = info.description.get("prior_constant")
    if then is None or now is None or then == now:
        return objective
    info = replace(info, constant=info.constant + then - now, description=info.description | {"prior_constant": then})
    return Objective(with_definition(objective.problem, replace(definition_of(objective.problem), info=info)))


def check_same(path: Path, recorded: Contents, given: Contents, method: Method[Any]) -> None:
    """A run that has just been merged had no one seed or method, so it may go on with any."""
    difference = other_problem(recorded, given.groups)
    if difference and _has_same_files(recorded.groups, given.groups):  # There is nothing to restore.
        raise InputError(f"Cannot resume {path}: {difference}.")
    is_open = _is_newly_merged(recorded)
    for key in () if is_open else ("seed", "method"):
        if recorded.attributes[key] != given.attributes[key]:
            difference = f"its {key} was {recorded.attributes[key]}, not {given.attributes[key]}"
            break
    if difference:
        raise InputError(f"Cannot resume {path}: {difference}{RESTORE}.")
    then, now = (json.loads(contents.groups["settings"]["method"]) for contents in (recorded, given))
    if is_open:
        then = now | {"starts": then.get("starts")} if "starts" in now else now
    try:
        then = method.enlarged(then)
    except InputError as error:
        raise InputError(f"Cannot resume {path}: {error}.") from None
    if difference := _changed_setting("method", then, now):
        advice = f" {method.why_fixed} {method.how_to_go_on}" if method.why_fixed else ""
        raise InputError(f"Cannot resume {path}: {difference}{RESTORE}.{advice}")


def why_no_more(reason: str, method: Method[Any]) -> str:
    """For a run that is resumed, and stays as it was."""
    if reason == "finished" or (reason == "unconfirmed" and method.sized):
        done = "This run had done all that it was asked to, so more evaluations add nothing."
        return " ".join(filter(None, [done, method.why_fixed, method.how_to_go_on]))
    if reason in ("confident", "unconfirmed"):
        return (
            "This run had stopped by its confidence, so more evaluations add nothing. To go on, resume with a higher "
            "one, or with none (--confidence off, or confidence=None)."
        )
    return _LIMITS.get(reason, "")


def other_problem(recorded: Contents, given: dict[str, dict[str, Any]], rounding: float = 0.0) -> str | None:
    """The first way in which the given problem is not the recorded one. `rounding` is a share of each number."""
    if _is_newly_merged(recorded):
        difference = first_difference(without_starts(recorded.groups), without_starts(given).groups, rounding)
    else:
        difference = first_difference(recorded, given, rounding)
    if difference and _has_same_files(recorded.groups, given):
        return f"{READ_OTHERWISE}: {difference}{ANEW}"
    return difference


def _is_newly_merged(recorded: Contents) -> bool:
    return "merged" in recorded.groups["settings"] and not recorded.state


def without_starts(groups: dict[str, dict[str, Any]]) -> Contents:
    """Where the searches began is no part of the problem that several runs share."""
    declared = groups["parameters"]
    declared = declared | {"start": np.where(declared["fixed"], declared["start"], np.nan)}
    problem = json.dumps(json.loads(groups["settings"]["problem"]) | {"start_range": None})
    return Contents({}, groups | {"parameters": declared, "settings": {"problem": problem}})


def _has_same_files(recorded: dict[str, Any], given: dict[str, Any]) -> bool:
    then, now = (groups.get("model", {}).get("petab") for groups in (recorded, given))
    return then is not None and then == now


def first_difference(recorded: Contents, given: dict[str, dict[str, Any]], rounding: float) -> str | None:
    then = recorded.groups["parameters"]
    now = given["parameters"]
    if list(then["name"]) != list(now["name"]):
        return (
            f"its parameters were {', '.join(then['name'][:_MOST_NAMED])}, not {', '.join(now['name'][:_MOST_NAMED])}"
        )
    for key in now:
        if (i := _first_change(then[key], now[key], rounding)) is not None:
            word = "the fixed value" if key == "start" and then["fixed"][i] else key
            return f"parameter '{now['name'][i]}' had {word} = {then[key][i]}, not {now[key][i]}"
    return (
        _changed_setting("problem", *(json.loads(one["settings"]["problem"]) for one in (recorded.groups, given)))
        or _changed_group("model", recorded.groups, given, rounding)
        or _changed_group("data", recorded.groups, given, rounding)
    )


def _changed_setting(part: str, then: dict[str, Any], now: dict[str, Any]) -> str | None:
    if "priors" in then:  # An older file holds even a large one whole.
        then["priors"] = [recorded_prior(*prior) for prior in then["priors"]]
    changed = (k for k in (*then, *OPTIONAL_SETTINGS, "shard") if then.get(k) != now.get(k))
    return next((f"its {part} had {k} = {then.get(k)}, not {now.get(k)}" for k in changed), None)


def _changed_group(
    name: str, then: dict[str, Any], now: dict[str, Any], rounding: float, place: str = ""
) -> str | None:
    a = then.get(name)
    b = now.get(name)
    place = f"{place} {name}"
    if isinstance(a, dict) and isinstance(b, dict):
        return next(filter(None, (_changed_group(key, a, b, rounding, place) for key in {**a, **b})), None)
    if place == " model petab" and a != b and a and b:  # It is a digest.
        return "its SBML model or one of its PEtab tables has changed"
    if isinstance(a, str) and isinstance(b, str):
        return None if "".join(a.split()) == "".join(b.split()) else f"its{place} was '{a}', not '{b}'"
    if a is None or b is None:
        if place.startswith(" model time_"):  # An older file does not say how it counted a table's dates.
            return None
        return f"it had {'no' if a is None else 'also'}{place}"
    if np.shape(a) != np.shape(b):
        return f"its{place} had {np.size(a)} values, not {np.size(b)}"
    i = _first_change(np.ravel(a), np.ravel(b), rounding)
    return None if i is None else f"its{place} had {np.ravel(a)[i]} at index {i}, not {np.ravel(b)[i]}"


def _first_change(a: Any, b: Any, rounding: float) -> int | None:
    unequal = (a != b) & ((a == a) | (b == b))
    if rounding and a.dtype.kind == b.dtype.kind == "f" and np.isfinite(a).any():
        typical = np.median(np.abs(a[np.isfinite(a)]))  # for a value that should be zero
        unequal &= ~np.isclose(a, b, rtol=rounding, atol=rounding * typical)
    changed = np.flatnonzero(unequal)
    return int(changed[0]) if changed.size else None


def restore(path: Path, contents: Contents, objective: Objective, method: Method[Any]) -> tuple[Coordinator, Unused]:
    """The coordinator as it was, and the work that it had not taken in. For another release's, see `carry_over.py`."""
    try:
        state, *parts = map(codec.decode, contents.state)
        if not isinstance(state, CoordinatorState):
            raise ValueError("its /state is not a coordinator's")
    except ValueError as error:
        raise InputError(f"Cannot resume {path}: {error}. Its results can still be read.") from None

    unused = Unused(RunQueue(objective.vectorized))
    for part in parts:
        if isinstance(part, Leg | Point | FinishedRun):  # An ask-and-tell search has a record of its own there too.
            unused.keep(part)
    coordinator = Coordinator(objective, method, Polish.at, state)
    while not coordinator.finished and unused.is_finished(coordinator.awaited):
        coordinator.absorb(unused.take(coordinator.awaited))
        if state.absorbed <= contents.attributes["outcomes"]:  # The file has these rows already.
            coordinator.rows.clear()
    coordinator.fresh = coordinator.open_legs()
    return coordinator, unused
