"""What a summary says of a run's starts, and the table that puts several runs side by side."""

import json
import math
from collections import Counter
from collections.abc import Iterable

from ensemble.diagnostics.findings import DEGENERATE
from ensemble.results import starts
from ensemble.results.fit import Fit
from ensemble.results.text.blocks import Block, Grid, Note
from ensemble.results.text.checks import findings_of
from ensemble.results.text.number_format import number
from ensemble.text.plain import clock_time, listed

_MOST_PARAMETERS = 8  # beside each run
_FATES = {
    "converged": "converged",
    "warm": "began at an earlier run's minima, which makes no hit",
    "abandoned": "stopped short of any known minimum",
    "exhausted": "ran out of iterations",
    "stalled": "stalled on a kink or in noise",
    "degenerate": "ended on a plateau, where a term drops out or a parameter runs off",
    "rounding": "ended in the rounding of floating point",
    "unlisted": "converged, to minima too high to be listed",
    "failed": "ended where the model fails",
    starts.UNFINISHED: "had not ended",
}


def notes_on_starts(fit: Fit) -> list[str]:
    return [*_origin(fit), *_finds(fit), *_progress(fit), *_kept_runs(fit)]


def _origin(fit: Fit) -> list[str]:
    settings = json.loads(fit.settings["method"])
    if shard := settings.get("shard"):
        return [f"This is shard {shard[0]} of {shard[1]}. Merge them all for the whole run."]
    if not fit.merged:
        return []
    note = f"This merges {fit.merged['count']:,} runs: {listed(fit.merged['names'])}."
    if repeats := fit.merged["repeats"]:
        note += f" Starts that were in more than one count once, which leaves out {repeats:,}."
    if left := fit.merged["left_out"]:
        note += f" It does not have their {listed(left)}."
    return [note]


def _finds(fit: Fit) -> list[str]:
    fates = Counter(starts.ended(fit.contents)["status"].tolist())
    fates.update(starts.unfinished(fit.contents)["status"].tolist())
    independent = fates.total() - fates["warm"] if starts.is_recorded(fit.contents) else fit.attributes["descents"]
    notes = []
    if independent > 1 and fit.minima and fit.attributes.get("doubt") != DEGENERATE.code:
        found = f"The best minimum was found by {fit.minima[0].hits:,} of {independent:,} local searches."
        if len(fit.minima) > 1:
            found += f" Of {len(fit.minima):,} distinct minima, the next best has cost {fit.minima[1].cost:.6g}."
        else:
            found += " No other minimum was seen."
        notes.append(found)
    if fates.total() > max(fates["converged"], fates[starts.UNKNOWN], 1):
        words = _FATES | {starts.UNKNOWN: "came from a file that does not say how they ended"}
        told = "; ".join(f"{fates[status]:,} {text}" for status, text in words.items() if fates[status])
        notes.append(f"Of {fates.total():,} local searches begun, {told}.")
    if redrawn := int((fit.contents.table("starts")["redrawn"] > 0).sum()):
        notes.append(f"Starts at which the model failed were drawn again: {redrawn:,} of them.")
    return notes


def _progress(fit: Fit) -> list[str]:
    done, wanted = _starts_done(fit)
    if done >= wanted:
        return []
    left = _time_left(fit)
    return [f"Of {wanted:,} starts, {done:,} are done." + f" The rest will take about {left}." * bool(left)]


def _starts_done(fit: Fit) -> tuple[int, int]:
    """And how many are wanted, which is zero if that is open."""
    return fit.attributes.get("starts_done", fit.attributes["descents"]), fit.attributes.get("starts_wanted", 0)


def _time_left(fit: Fit) -> str:
    seconds = fit.attributes.get("seconds_left", math.nan)
    return clock_time(seconds) if fit.reason == "running" and math.isfinite(seconds) else ""


def _kept_runs(fit: Fit) -> list[str]:
    notes = []
    if before := fit.attributes.get("runs_kept_after"):
        notes.append(f"The first {before:,} model runs were made before any were to be kept.")
    if fit.attributes.get("runs_are_full") and fit.runs is not None:
        notes.append(f"Only the first {len(fit.runs):,} model runs are kept, since those fill the limit on their size.")
    return notes


def side_by_side(fits: Iterable[tuple[str, Fit]]) -> list[Block]:
    """A row for each labelled run, with the best values of the first parameters that are free in any."""
    rows = []
    names: dict[str, None] = {}
    warned = []
    for label, fit in fits:
        done, wanted = _starts_done(fit)
        state = [label, fit.attributes["method"], fit.reason + f", {_time_left(fit)} left" * bool(_time_left(fit))]
        counts = [fit.minima[0].hits if fit.minima else 0, len(fit.minima), fit.evaluations]
        progress = f"{done:,}/{wanted:,}" if wanted else f"{done:,}"
        rows.append(([*state, progress, *map("{:,}".format, counts), number(fit.cost, ".8g")], fit.parameters))
        names |= dict.fromkeys(fit.names[j] for j in fit.free)
        warned += [label] * bool(findings_of(fit))
    shown = list(names)[:_MOST_PARAMETERS]
    header = ["run", "method", "state", "starts", "hits", "minima", "evaluations", "cost", *shown]
    cells = [[*row, *(number(values.get(name, math.nan)) for name in shown)] for row, values in rows]
    notes = ["Hits are the local searches that found the run's own best minimum."]
    if len(names) > len(shown):
        notes.append(f"These are the first {len(shown)} of {len(names):,} parameters.")
    if warned:
        notes.append(f"These have warnings, which are shown for one run at a time: {listed(warned)}.")
    return [Grid([header, *cells], "<<<>"), *map(Note, notes)]
