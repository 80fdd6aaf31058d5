"""Pooling several runs of one problem into one result, with no model.

parts.py     what is kept of each run, and whether it is of the same problem
pooling.py   their starts, each once, and their minima
gaps.py      the shards that are missing or unfinished

The merged run has the best point of one of them, with all that belongs to that point, such as its errors.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.methods.multistart.strategy import unseen_share
from ensemble.records import Table, length, take
from ensemble.results.fit import Fit
from ensemble.results.result import Result, as_results, fit_of
from ensemble.run.merging import gaps, parts, pooling
from ensemble.run.merging.parts import MergedRun
from ensemble.store import files
from ensemble.store.contents import Contents, empty_tables
from ensemble.text.plain import MOST_NAMED

_SUMMED = "failures", "given_up", "seconds", "work_seconds"
_OF_ONE_RUN = (
    "own_series",
    "generation",
    "state_version",
    "covered_share",
    "covered_probability",
    "seconds_left",
    "runs_are_full",
    "runs_kept_after",
)
_ENDINGS = "unconfirmed", "finished", "confident"  # of runs that have come to their own end; the surest is last


def merge(sources: Any, output: Path | None, overwrite: bool) -> Result:
    if output is not None:
        files.check_free(output, overwrite)
    kept: list[MergedRun] = []
    first = best = problem = None
    for label, result in as_results(sources, "merge"):
        fit = fit_of(result)
        first = first or (fit, label)
        parts.check_alike(fit, label, *first)
        if not first[0].minima:  # Its model may never have worked, and then shows nothing of itself.
            first = fit, label
        kept.append(parts.part_of(fit, label))
        problem = problem or fit.problem
        if best is None or _is_better(fit, best[0]):
            best = fit, len(kept) - 1
    assert best is not None
    contents = _contents(kept, *best)
    if output is not None:
        files.save(contents, output, overwrite)
    result = Result(contents, output and files.resolved(output))
    fit_of(result).problem = problem
    return result


def _is_better(fit: Fit, best: Fit) -> bool:
    """Of two fits that are as good as each other, that which has errors, a surer verdict, or a study."""
    if not (fit.minima and best.minima):
        return (bool(fit.minima), -fit.cost) > (bool(best.minima), -best.cost)
    if abs(fit.cost - best.cost) > best.scale.negligible:
        return fit.cost < best.cost

    def rank(one: Fit) -> tuple[float, ...]:
        sureness = _ENDINGS.index(one.reason) if one.reason in _ENDINGS else -1
        return one.has_covariance, one.converged, sureness, bool(one.profiles or one.posterior), -one.cost

    return rank(fit) > rank(best)


def _contents(kept: list[MergedRun], best: Fit, place: int) -> Contents:
    pool = pooling.pooled(kept, best, place)
    lead = next((part for part in kept if part.attributes["method"] == "multistart"), kept[place])
    splits = gaps.splits_of(kept)
    lacking = gaps.lacking(kept, splits, pool)
    method = json.loads(lead.settings["method"])
    wanted = length(pool.starts) + lacking.starts
    if method["name"] == "multistart":
        is_all = isinstance(method["starts"], list) and gaps.count_of(lead) == wanted and len(pool.series) == 1
        method |= {"starts": method["starts"] if is_all else max(wanted, 1), "shard": None}
    labels = [part.label for part in kept]
    noted = {
        "count": len(kept),
        "names": labels if len(labels) <= MOST_NAMED else [labels[0], f"{len(labels) - 2:,} others", labels[-1]],
        "repeats": pool.repeats,
        "left_out": sorted(set().union(*(part.extras for part in kept)) | _other_studies(kept, place)),
        "gaps": lacking.warnings,
        "splits": {name: splits[name] for name in lacking.series},
    }
    settings = {key: text for key, text in best.settings.items() if key not in ("command", "rehearsal")}
    settings |= {key: lead.settings[key] for key in ("stop", "sized") if key in lead.settings}
    settings |= {"method": json.dumps(method), "merged": json.dumps(noted)}

    attributes = {key: value for key, value in best.attributes.items() if key not in _OF_ONE_RUN}
    attributes |= _counts(kept, pool) | {
        "seed": lead.attributes["seed"],
        "stream_seed": lead.attributes.get("stream_seed", lead.attributes["seed"]),
        "method": method["name"],
        "reason": "interrupted" if lacking.starts or best.reason == "running" else best.reason,
        "series": json.dumps(pool.series),
        "starts_done": length(pool.starts),
        "starts_wanted": wanted * (method["name"] == "multistart"),
        "trace_stride": 1,
        "backend": "",
    }
    groups = {name: group for name, group in best.contents.groups.items() if name not in ("runs", "warm")}
    groups |= {} if lead.warm is None else {"warm": lead.warm}
    groups |= empty_tables(len(best.names)) | pool.groups
    groups |= {"settings": settings, "legs": lead.probe, "history": _history(kept), "failures": pool.failures}
    return Contents(attributes, groups)


def _other_studies(kept: list[MergedRun], place: int) -> set[str]:
    return {f"other {name}" for part in kept if part is not kept[place] for name in part.studies}


def _counts(kept: list[MergedRun], pool: pooling.Pool) -> dict[str, Any]:
    counts = {key: sum(part.attributes.get(key, 0) for part in kept) for key in _SUMMED}
    evaluations = sum(part.attributes["evaluations"] for part in kept)
    is_minimum = pool.groups["catalogue"]["number"] >= 0
    descents = int(pool.groups["minima"]["hits"][is_minimum].sum())
    return counts | {
        "evaluations": evaluations - pool.repeated_evaluations,
        "model_runs": sum(part.attributes.get("model_runs", part.attributes["evaluations"]) for part in kept),
        "first_failure": next(filter(None, (part.attributes.get("first_failure") for part in kept)), ""),
        "descents": descents,
        "unseen": unseen_share(descents, length(pool.groups["minima"])),
    }


def _history(kept: list[MergedRun]) -> Table:
    """As if the runs had been made one after another."""
    before = np.cumsum([0, *(part.attributes["evaluations"] for part in kept)])
    history = {key: np.concatenate([part.history[key] for part in kept]) for key in ("evaluations", "cost", "x")}
    history["evaluations"] += np.repeat(before[:-1], [length(part.history) for part in kept])
    return take(history, history["cost"] < np.minimum.accumulate(np.append(np.inf, history["cost"]))[:-1])
