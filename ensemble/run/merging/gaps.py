"""What the runs of a merge lack: shards that are missing, and runs that had not finished."""

import json
from typing import NamedTuple

import numpy as np

from ensemble.records import Array, join, length
from ensemble.run.merging.parts import MergedRun
from ensemble.run.merging.pooling import Pool
from ensemble.store.contents import UNFINISHED
from ensemble.text.plain import listed

_MOST_LISTED = 200  # runs of neighbouring shards

Splits = dict[str, list[int]]  # by series: how many starts it was to have, and in how many shards


class Lacking(NamedTuple):
    starts: int
    series: list[str]  # that lack any
    warnings: dict[str, str]  # by series, or by none


def splits_of(parts: list[MergedRun]) -> Splits:
    splits: Splits = {}
    for part in parts:
        for name, (count, shards) in _splits(part).items():
            most, most_shards = splits.get(name, (0, 1))
            splits[name] = [max(count, most), max(shards, most_shards)]
    return splits


def count_of(part: MergedRun) -> int | None:
    """The starts that a multistart was to have, in all its shards."""
    starts = json.loads(part.settings["method"]).get("starts")
    return len(starts) + length(part.warm or {}) if isinstance(starts, list) else starts


def _splits(part: MergedRun) -> Splits:
    """A merged run has noted those of its own parts. If it has been resumed, it has one of its own too."""
    splits: Splits = json.loads(part.settings.get("merged", "{}")).get("splits", {})
    count = count_of(part)
    if count is None or _is_newly_merged(part):
        return splits
    own = part.attributes.get("own_series", 0)
    others = np.count_nonzero(part.starts["series"] != own) - np.count_nonzero(part.repeats["series"] == own)
    _, shards = json.loads(part.settings["method"]).get("shard") or (1, 1)
    return splits | {part.series[own]: [count - int(others), shards]}


def _is_newly_merged(part: MergedRun) -> bool:
    return "merged" in part.settings and "own_series" not in part.attributes


def lacking(parts: list[MergedRun], splits: Splits, pool: Pool) -> Lacking:
    present = join([pool.groups["repeats"], pool.starts])
    order = np.argsort(present["series"], kind="stable")
    firsts = np.searchsorted(present["series"][order], np.arange(1, len(pool.series)))
    by_series = dict(zip(pool.series, np.split(present["start"][order], firsts), strict=True))
    starts = {}
    warnings = {}
    for name, (count, shards) in splits.items():
        numbers = np.unique(by_series[name])
        done = np.bincount(numbers[numbers < count] % shards, minlength=shards)
        short = (count - np.arange(shards) + shards - 1) // shards - done
        if short.any():
            starts[name] = int(short.sum())
        if shards > 1 and short.any():
            kinds = {"missing": (short > 0) & (done == 0), "unfinished": (short > 0) & (done > 0)}
            told = "; ".join(_shards_are(flags, kind) for kind, flags in kinds.items() if flags.any())
            of_series, advice = (f" ({name})", "") if len(pool.series) > 1 else ("", ", or resume the merged run")
            warnings[name] = (
                f"Of {shards:,} shards{of_series}, {told}. So {short.sum():,} of the {count:,} starts are lacking. "
                f"Finish those shards and merge again{advice}."
            )
    if unfinished := [part.label for part in parts if _is_unfinished(part)]:
        warnings[""] = f"Not all the runs had finished. This has the work so far of {listed(unfinished)}."
    return Lacking(sum(starts.values()), list(starts), warnings)


def _is_unfinished(part: MergedRun) -> bool:
    """A merged run's own gaps are told by its shards."""
    reason = part.attributes["reason"]
    is_cut = reason == "evaluations" and json.loads(part.settings.get("sized", "false"))
    return bool((reason in (*UNFINISHED, "failed") or is_cut) and not (_is_newly_merged(part) and _splits(part)))


def _shards_are(flags: Array, kind: str) -> str:
    """In the form that a job array takes, such as 2,5-7."""
    numbers = np.flatnonzero(flags) + 1
    stretches = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    words = [f"{one[0]}-{one[-1]}" if one.size > 1 else str(one[0]) for one in stretches[:_MOST_LISTED]]
    text = ",".join(words + ["..."] * (len(stretches) > _MOST_LISTED))
    return f"shards {text} are {kind}" if numbers.size > 1 else f"shard {text} is {kind}"
