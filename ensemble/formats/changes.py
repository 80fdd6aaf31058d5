"""Changing a few of a file's parameters for one run, as -p and --fix do. What a change does not say stays as it was."""

import copy
import math
from collections.abc import Collection, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ensemble.errors import InputError, suggestion
from ensemble.problem.parameter import Parameter, is_free
from ensemble.problem.problem import Problem, definition_of, with_parameters

Changes = Mapping[str, Mapping[str, Any]]  # by name, arguments of `Parameter`


def check_names(changes: Changes, names: Collection[str]) -> None:
    for name in changes:
        if name not in names:
            raise InputError(f"'{name}' is not a parameter of the model. {suggestion(name, names)}")


def changed(before: Mapping[str, Any], change: Mapping[str, Any]) -> dict[str, Any]:
    """A start that new bounds leave out gives way to them, and a tie to a fixed value."""
    after = {**before, **change}
    if change.get("fixed"):
        after["expr"] = None
    low, high = (
        edge if after.get(key) is None else after[key] for key, edge in (("low", -math.inf), ("high", math.inf))
    )
    start = after.pop("start_range", None) or after.get("start")
    if "start" not in change and start is not None:
        after["start"] = start if low <= np.min(start) and np.max(start) <= high else None
    return after


def with_changes(problem: Problem, changes: Changes) -> Problem:
    """For a problem that has been built. One from a control file or PEtab was built for its own free parameters."""
    if not changes:
        return problem
    before = {p.name: p for p in problem.parameters}
    check_names(changes, before)
    after = before | {name: Parameter(**changed(asdict(before[name]), change)) for name, change in changes.items()}
    info = definition_of(problem).info
    for name in changes if info.description else ():
        if (is_free(after[name]) and not is_free(before[name])) or after[name].log != before[name].log:
            raise InputError(f"'{name}' cannot be freed or made log from the command line. Change it in its file.")
    stays = np.array([is_free(after[name]) for name, p in before.items() if is_free(p)])
    inversion = copy.copy(info.inversion)
    if not stays.all() and (inversion.priors is not None or inversion.ensemble is not None):
        raise InputError("This file gives a prior or an ensemble for its free parameters. Fix any of them in the file.")
    if inversion.widths is not None:
        widths = [np.ptp(np.log10([p.low, p.high]) if p.log else [p.low, p.high]) for p in after.values() if is_free(p)]
        has_bounds = ["low" in changes.get(name, ()) for name, p in after.items() if is_free(p)]
        inversion.widths = np.where(has_bounds, widths, inversion.widths[stays])
    return with_parameters(problem, list(after.values()), replace(info, inversion=inversion))
