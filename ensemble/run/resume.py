"""Taking up a recorded run: check that it is the same run, then replay the legs that came back after its snapshot."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.objective import Objective
from ensemble.search.coordinator import Coordinator, Ledger
from ensemble.search.leg import Leg
from ensemble.search.strategy import Method
from ensemble.store import codec
from ensemble.store.contents import Contents


def refusal(path: Path, difference: str) -> InputError:
    return InputError(f"Cannot resume {path}: {difference}. Restore that, or choose another output.")


def check_same(path: Path, recorded: Contents, given: Contents) -> None:
    if difference := _difference(recorded, given):
        raise refusal(path, difference)


def _difference(recorded: Contents, given: Contents) -> str | None:
    for key in "seed", "method":
        if recorded.attributes[key] != given.attributes[key]:
            return f"its {key} was {recorded.attributes[key]}, not {given.attributes[key]}"
    then, now = recorded.groups["parameters"], given.groups["parameters"]
    if list(then["name"]) != list(now["name"]):
        return f"its parameters were {', '.join(then['name'])}, not {', '.join(now['name'])}"
    for key in now:
        if (i := _first_change(then[key], now[key])) is not None:
            return f"parameter '{now['name'][i]}' had {key} = {then[key][i]}, not {now[key][i]}"
    for part in "method", "problem":
        then, now = (json.loads(contents.groups["settings"][part]) for contents in (recorded, given))
        for key in then:
            if then[key] != now.get(key):
                return f"its {part} had {key} = {then[key]}, not {now.get(key)}"
    return _changed_group("model", recorded.groups, given.groups) or _changed_group(
        "data", recorded.groups, given.groups
    )


def _changed_group(name: str, then: dict[str, Any], now: dict[str, Any], place: str = "") -> str | None:
    a, b, place = then.get(name), now.get(name), f"{place} {name}"
    if isinstance(a, dict) and isinstance(b, dict):
        return next(filter(None, (_changed_group(key, a, b, place) for key in {**a, **b})), None)
    if isinstance(a, str) and isinstance(b, str):
        return None if "".join(a.split()) == "".join(b.split()) else f"its{place} was '{a}', not '{b}'"
    if a is None or b is None:
        return f"it had {'no' if a is None else 'also'}{place}"
    if np.shape(a) != np.shape(b):
        return f"its{place} had {np.size(a)} values, not {np.size(b)}"
    i = _first_change(np.ravel(a), np.ravel(b))
    return None if i is None else f"its{place} had {np.ravel(a)[i]} at index {i}, not {np.ravel(b)[i]}"


def _first_change(a: Any, b: Any) -> int | None:
    changed = np.flatnonzero((a != b) & ((a == a) | (b == b)))
    return int(changed[0]) if changed.size else None


def restore(
    path: Path, contents: Contents, objective: Objective, method: Method, version: int
) -> tuple[Coordinator, dict[int, Leg]]:
    """The coordinator as it was, and the legs that were paused or had finished out of order."""
    try:
        if contents.attributes.get("state_version") != version:
            raise ValueError(f"it was written by Ensemble {contents.attributes['version']}, whose search differs")
        ledger, *legs = map(codec.decode, contents.state)
        if not isinstance(ledger, Ledger):
            raise ValueError("its /state is not a coordinator's")
    except ValueError as error:
        raise InputError(f"Cannot resume {path}: {error}. Its results can still be read.") from None
    coordinator, returned = Coordinator(objective, method, ledger), {leg.index: leg for leg in legs}
    while not coordinator.finished and coordinator.awaited in returned and returned[coordinator.awaited].finished:
        coordinator.absorb(returned.pop(coordinator.awaited))
        if ledger.absorbed <= contents.attributes["outcomes"]:  # The file has these rows already.
            coordinator.rows.clear()
    coordinator.fresh = coordinator.open_legs()
    return coordinator, returned
