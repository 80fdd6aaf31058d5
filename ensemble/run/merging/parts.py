"""What a merge keeps of each run while it reads the rest, and whether that is a run of the same problem."""

from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.records import Array, Table, length, take
from ensemble.results import starts
from ensemble.results.fit import Fit
from ensemble.run.recording import minima, resume

_EXTRAS = {"trace": "traces", "runs": "model runs"}  # groups that cannot be pooled, and what users call them
_STUDIES = {"intervals": "profiles", "posterior": "samples"}
_ROUNDING = 1e-12  # in data that each job has computed, perhaps on another kind of processor
_SAME_COST = 1e-6  # likewise, of the model's cost at one point
_MOST_FAILURES = 100  # of each run, so that a thousand fit in memory


class MergedRun(NamedTuple):
    label: str
    attributes: dict[str, Any]
    settings: dict[str, str]
    series: list[str]
    starts: Table  # that have ended
    repeats: Table  # the `series` and `start` of those that an earlier merge has left out
    warm: Table | None
    minima: Table
    numbers: Array  # of those
    marks: Table | None
    structure: int  # the most that the model has shown
    probe: Table  # its first row of /legs
    history: Table
    failures: Table
    extras: set[str]
    studies: set[str]


def part_of(fit: Fit, label: str) -> MergedRun:
    contents = fit.contents
    held = {name for name in (*_EXTRAS, *_STUDIES) if name in contents.groups and length(contents.table(name))}
    return MergedRun(
        label,
        fit.attributes,
        {key: fit.settings[key] for key in ("method", "stop", "sized", "merged") if key in fit.settings},
        starts.series_names(contents),
        starts.ended(contents),
        contents.groups.get("repeats", {"series": np.empty(0, int), "start": np.empty(0, int)}),
        contents.groups.get("warm"),
        contents.groups["minima"],
        starts.minimum_numbers(contents),
        minima.marks_of(contents),
        int(contents.groups.get("catalogue", {}).get("structure", 0)),
        _probe(fit),
        fit.history,
        take(contents.table("failures"), np.arange(min(length(contents.table("failures")), _MOST_FAILURES))),
        {words for name, words in _EXTRAS.items() if name in held},
        {words for name, words in _STUDIES.items() if name in held},
    )


def _probe(fit: Fit) -> Table:
    legs = fit.contents.table("legs")
    return take(legs, np.flatnonzero(legs["chain"][:1] < 0))


def check_alike(fit: Fit, label: str, first: Fit, first_label: str) -> None:
    if fit.is_sweep:
        raise InputError(f"Cannot merge {label}: it is a table of model runs, which has no minima to pool.")
    if fit.inversion:
        raise InputError(f"Cannot merge {label}: it is an inversion, which has no minima to pool.")
    own, other = (resume.without_starts(one.contents.groups) for one in (fit, first))
    difference = resume.first_difference(own, other.groups, _ROUNDING)
    if difference := difference or _other_model(fit, first):
        raise InputError(f"Cannot merge {label} with {first_label}, since it is of another problem: {difference}.")


def _other_model(fit: Fit, first: Fit) -> str | None:
    """A file does not hold the code of a function, but it shows what that gave at the first point."""
    if fit.minima and first.minima and fit.residuals.size != first.residuals.size:
        return f"it had {fit.residuals.size:,} residuals, not {first.residuals.size:,}"
    own, other = (one.contents.groups.get("preference", {}).get("constant") for one in (fit, first))
    if own != other:
        return f"its preference had the constant {own}, not {other}. Give all the runs the same one"
    a = _probe(fit)
    b = _probe(first)
    is_random = any(one.attributes.get("stochastic") for one in (fit, first))
    if is_random or not (length(a) and np.array_equal(a["x"], b["x"]) and np.isfinite([a["cost"], b["cost"]]).all()):
        return None
    if np.isclose(a["cost"], b["cost"], rtol=_SAME_COST, atol=0).all():
        return None
    return f"at the same first point its model gave the cost {a['cost'][0]:.9g}, not {b['cost'][0]:.9g}"
