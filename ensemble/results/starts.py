"""The account of a run's local searches: those in the file's /starts, and any that only its /legs show."""

import json
from typing import Any

import numpy as np

from ensemble.engine.catalogue import LEVEL
from ensemble.records import Array, Table, join, length, take
from ensemble.store.contents import Contents

UNFINISHED = "unfinished"  # the status of a search that was under way when the file was written,
UNKNOWN = "unknown"  # and of one in a file that is too old to say
COLUMNS = "start", "series", "x0", "cost0", "x", "cost", "status", "minimum", "evaluations", "seconds", "redrawn"


def is_recorded(contents: Contents) -> bool:
    """Files of the first releases have no /starts."""
    return "series" in contents.attributes


def series_names(contents: Contents) -> list[str]:
    attributes = contents.attributes
    unrecorded = f"{attributes['method']} of an earlier release, seed {attributes['seed']}"
    return json.loads(attributes["series"]) if is_recorded(contents) else [unrecorded]


def ended(contents: Contents) -> Table:
    """An older file does not tell which had not, so all its chains are here."""
    if is_recorded(contents):
        return contents.table("starts")
    rows = _from_legs(contents.table("legs"), UNKNOWN, series=0)
    rows["minimum"] = _level_minima(contents, rows["cost"])
    rows["found"] = np.append(minimum_numbers(contents), -1)[rows["minimum"]]
    return rows


def unfinished(contents: Contents) -> Table:
    """Only a multistart's chains are numbered as its local searches are."""
    legs = contents.table("legs")
    series = contents.attributes.get("own_series", 0)
    is_open = np.zeros(length(legs), bool)
    if is_recorded(contents) and contents.attributes["method"] == "multistart":
        starts = contents.table("starts")
        is_open = ~np.isin(legs["chain"], starts["start"][starts["series"] == series])
    return _from_legs(take(legs, is_open), UNFINISHED, series)


def every_start(contents: Contents) -> Table:
    """As users see them, in the order of their numbers."""
    parts = [part for part in (ended(contents), unfinished(contents)) if length(part)] or [contents.table("starts")]
    rows = join([{key: part[key] for key in COLUMNS} for part in parts])
    order = np.lexsort((rows["start"], rows["series"]))
    return rows if (np.diff(order) > 0).all() else take(rows, order)


def minimum_numbers(contents: Contents) -> Array:
    """By which `found` knows each row of /minima. It is −1 for a best point that no search has converged to."""
    if "catalogue" in contents.groups:
        return np.asarray(contents.groups["catalogue"]["number"])
    hits = contents.groups["minima"]["hits"]
    numbers = np.arange(hits.size)
    numbers[:1] -= hits.sum() > contents.attributes["descents"]
    return numbers


def _from_legs(legs: Table, status: str, series: int) -> Table:
    legs = take(legs, legs["chain"] >= 0)
    numbers, first, row_of_leg = np.unique(legs["chain"], return_index=True, return_inverse=True)
    last = length(legs) - 1 - np.unique(legs["chain"][::-1], return_index=True)[1]
    same: dict[str, Any] = {"series": series, "cost0": np.nan, "redrawn": 0, "found": -1, "minimum": -1}
    return {key: np.full(numbers.size, value) for key, value in same.items()} | {
        "start": numbers,
        "x0": legs["start"][first],
        "x": legs["x"][last],
        "cost": legs["cost"][last],
        "status": np.full(numbers.size, status, object),
        "evaluations": np.bincount(row_of_leg, legs["evaluations"], numbers.size).astype(int),
        "seconds": np.bincount(row_of_leg, legs["seconds"], numbers.size),
    }


def _level_minima(contents: Contents, cost: Array) -> Array:
    """For each cost, the highest minimum that is no higher, if the two are level. Otherwise −1."""
    known = np.append(contents.groups["minima"]["cost"], np.inf)
    below = np.searchsorted(known, cost, side="right") - 1
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(cost - known[below]) < LEVEL * np.abs(known[below]), below, -1)
