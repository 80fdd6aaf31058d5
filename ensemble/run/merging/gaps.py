"""What the runs of a merge lack: shards that are missing, and runs that had not finished."""

import json
from typing import NamedTuple

import numpy as np

from ensemble.results.text.number_format import listed
from ensemble.run.merging.parts import Part
from ensemble.run.merging.pooling import Pool

_UNFINISHED = "running", "interrupted", "seconds", "callback"
_MOST_LISTED = 200  # runs of neighbouring shards

Splits = dict[str, list[int]]  # by series: how many starts it was to have, and in how many shards


class Lacking(NamedTuple):
    starts: int
    warnings: list[str]


def splits_of(parts: list[Part]) -> Splits:
    splits: Splits = {}
    for part in parts:
        for name, (count, shards) in _splits(part).items():
            most, most_shards = splits.get(name, (0, 1))
            splits[name] = [max(count, most), max(shards, most_shards)]
    return splits


def _splits(part: Part) -> Splits:
    if "merged" in part.settings:
        return dict(json.loads(part.settings["merged"])["splits"])
    method = json.loads(part.settings["method"])
    if method["name"] != "multistart" or method["starts"] is None:
        return {}
    count = len(method["starts"]) if isinstance(method["starts"], list) else method["starts"]
    return {part.series[0]: [count, (method.get("shard") or [1, 1])[1]]}


def lacking(parts: list[Part], splits: Splits, pool: Pool) -> Lacking:
    starts = 0
    warnings = []
    for name, (count, shards) in splits.items():
        numbers = np.unique(pool.present["start"][pool.present["series"] == pool.series.index(name)])
        done = np.bincount(numbers[numbers < count] % shards, minlength=shards)
        short = (count - np.arange(shards) + shards - 1) // shards - done
        starts += int(short.sum())
        if shards > 1 and short.any():
            kinds = {"missing": (short > 0) & (done == 0), "unfinished": (short > 0) & (done > 0)}
            told = "; ".join(
                _shards_are(np.flatnonzero(flags) + 1, kind) for kind, flags in kinds.items() if flags.any()
            )
            of_series = f" ({name})" * (len(pool.series) > 1)
            warnings.append(
                f"Of {shards:,} shards{of_series}, {told}. So {short.sum():,} of the {count:,} starts are lacking. "
                "Finish those shards and merge again, or resume the merged run."
            )
    if unfinished := [part.label for part in parts if _is_unfinished(part)]:
        warnings.append(f"Not all the runs had finished. This has the work so far of {listed(unfinished)}.")
    return Lacking(starts, warnings)


def _is_unfinished(part: Part) -> bool:
    """A merged run's own gaps are told by its shards."""
    reason = part.attributes["reason"]
    is_cut = reason == "evaluations" and json.loads(part.settings.get("sized", "false"))
    return bool((reason in _UNFINISHED or is_cut) and not ("merged" in part.settings and _splits(part)))


def _shards_are(numbers: np.ndarray, kind: str) -> str:
    """In the form that a job array takes, such as 2,5-7."""
    stretches = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    words = [f"{one[0]}-{one[-1]}" if one.size > 1 else str(one[0]) for one in stretches[:_MOST_LISTED]]
    text = ",".join(words + ["..."] * (len(stretches) > _MOST_LISTED))
    return f"shards {text} are {kind}" if numbers.size > 1 else f"shard {text} is {kind}"
