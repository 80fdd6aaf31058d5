"""The starts of several runs, each once, and their minima, told apart as those of one run are."""

from typing import Any, NamedTuple

import numpy as np

from ensemble.engine.catalogue import MOST_MINIMA, Catalogue
from ensemble.engine.descents import CONVERGED, SIGNATURE_SIZE, Descents
from ensemble.engine.starts import NOWHERE
from ensemble.problem.parameter import Parameter
from ensemble.problem.space import Space
from ensemble.records import Array, Table, join, length, take
from ensemble.results.fit import Fit
from ensemble.run.merging.parts import MergedRun
from ensemble.store.contents import MOST_ROWS, empty_tables

_AT_ONCE = 500  # minima, each of which may be compared with all the rest; this keeps the work linear


class Pool(NamedTuple):
    series: list[str]
    starts: Table
    groups: dict[str, dict[str, Any]]  # for the file
    failures: Table
    # Of the starts that were left out:
    repeats: int
    repeated_evaluations: int


def pooled(parts: list[MergedRun], best: Fit, place: int) -> Pool:
    """The `best` fit is that of the part at this `place`."""
    series = {name: i for i, name in enumerate(dict.fromkeys(name for part in parts for name in part.series))}
    listed = join([part.minima | {"number": part.numbers} for part in parts])
    offsets = np.cumsum([0, *(part.numbers.size for part in parts)])
    starts = join([_renumbered(part, series, offset) for part, offset in zip(parts, offsets, strict=False)])

    is_repeat, is_shared = _repeats(starts)
    earlier = (one.repeats | {"series": _places(one, series)[one.repeats["series"]]} for one in parts)
    pairs = join([take({key: starts[key] for key in ("series", "start")}, is_shared), *earlier])
    shared = dict(zip(pairs, np.unique(np.array(list(pairs.values())), axis=1), strict=True))
    repeated = take(starts, is_repeat)
    starts = take(starts, ~is_repeat) if is_repeat.any() else starts
    lost_hits = np.bincount(repeated["found"][repeated["found"] >= 0], minlength=length(listed))
    listed["hits"] = (listed["hits"] - lost_hits).clip(0)
    of_parts = np.split(is_repeat, np.cumsum([length(part.starts) for part in parts])[:-1])
    # An older file has hits that none of its rows tells of.
    listed["hits"] *= np.repeat([not flags.all() for flags in of_parts], np.diff(offsets))

    groups, row_of = _minima(parts, listed, best, offsets[place])
    # One whose minimum is no longer listed gets a number that none has.
    numbers = np.append(groups["catalogue"]["number"], length(groups["minima"]))
    starts["found"] = np.where(starts["found"] < 0, NOWHERE, numbers[row_of[starts["found"]]]).astype(np.int32)
    failures = take(join([part.failures for part in parts]), slice(MOST_ROWS["failures"]))
    left_out = length(repeated), int(repeated["evaluations"].sum())
    return Pool(list(series), starts, groups | {"starts": starts, "repeats": shared}, failures, *left_out)


def _places(part: MergedRun, series: dict[str, int]) -> Array:
    return np.array([series[name] for name in part.series])


def _renumbered(part: MergedRun, series: dict[str, int], offset: int) -> Table:
    """Its starts, with `found` as a row among the minima of all the parts."""
    starts = part.starts
    is_found = (starts["found"] >= 0) & np.isin(starts["found"], part.numbers)
    changed = {
        "series": _places(part, series)[starts["series"]],
        "found": np.where(is_found, offset + starts["minimum"], NOWHERE),
    }
    return {
        key: (starts | changed)[key].astype(like.dtype, copy=False) for key, like in empty_tables(0)["starts"].items()
    }


def _repeats(starts: Table) -> tuple[Array, Array]:
    """Flags those whose point an earlier series had, or an earlier row of their own series under the same number.

    It flags the former alone too. One series may well begin at a point twice, as among a few whole numbers.
    """
    x0 = np.ascontiguousarray(starts["x0"] + 0.0)  # not −0
    _, first, point = np.unique(
        x0.view(f"V{x0.itemsize * x0.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    is_shared = starts["series"] != starts["series"][first[point]]
    own = np.flatnonzero(~is_shared)
    _, once = np.unique(
        point[own] * (int(starts["start"].max(initial=0)) + 1) + starts["start"][own], return_index=True
    )
    is_repeat = np.ones(point.size, bool)
    is_repeat[own[once]] = False
    return is_repeat, is_shared


def _minima(parts: list[MergedRun], listed: Table, best: Fit, head: int) -> tuple[dict[str, dict[str, Any]], Array]:
    """The groups for the distinct ones, and for each of those `listed` its row there, with −1 for none at the end.

    The one at `head` is that of the best point, and comes first.
    """
    exact = [part.marks for part in parts if part.marks is not None]
    marks = join(exact) if len(exact) == len(parts) else _rough_marks(listed, best)
    scale = best.contents.groups.get("catalogue", {}).get("least_cost_scale", best.attributes.get("cost_scale", np.inf))
    catalogue = Catalogue(lowest=marks["cost"].min(initial=np.inf), least_cost_scale=scale)
    space = _space(best)
    order = np.argsort(marks["cost"], kind="stable")
    # As in one run, a flat end is a plateau if the model has shown more structure elsewhere.
    shown = np.repeat([part.structure for part in parts], [part.numbers.size for part in parts])
    structure = max(part.structure for part in parts)
    is_plateau = marks["flat"] & ~np.isnan(marks["signature"][:, 0]) & (shown < structure)
    order = order[((listed["number"] != NOWHERE) & ~is_plateau)[order]]
    found = np.full(length(listed), NOWHERE)
    for rows in np.split(order, range(_AT_ONCE, order.size, _AT_ONCE)):
        if len(catalogue.minima) == MOST_MINIMA and not catalogue.is_level(marks["cost"][rows[0]], catalogue.costs[-1]):
            break
        fields: dict[str, Any] = Descents.first_fields(space.coordinates(listed["x"][rows])) | take(marks, rows)
        ends = Descents(**fields)
        ends.status[:] = CONVERGED
        found[rows] = catalogue.add(space, ends, listed["hits"][rows])

    numbers, firsts = np.unique(found[order], return_index=True)
    lowest = dict(zip(numbers.tolist(), order[firsts].tolist(), strict=True))  # of the rows, for each minimum
    hits = {minimum.number: minimum.hits for minimum in catalogue.minima}
    chosen = {number: lowest[number] for number in hits}
    if best.minima:  # Another run's descents may have found the best point, though none of its own run's did.
        home = catalogue.home(space, space.coordinates(best.x), marks["cost"][head])
        number = home.number if found[head] == NOWHERE and home else int(found[head])
        chosen = {number: chosen.get(number, head)} | chosen
    rows = np.array(list(chosen.values()), int)
    minima = take({key: listed[key] for key in ("x", "cost", "hits")}, np.append(head, rows[1:])[: rows.size])
    minima["cost"] = np.maximum(minima["cost"], best.cost)
    minima["hits"] = np.array([hits.get(number, minima["hits"][0]) for number in chosen], int)
    row_of = np.full(catalogue.numbered + 1, NOWHERE)
    row_of[list(chosen)] = np.arange(rows.size)
    row_of[NOWHERE] = NOWHERE
    group: dict[str, Any] = {"number": np.where(found[rows] == NOWHERE, NOWHERE, np.arange(rows.size))}
    if len(exact) == len(parts):
        group |= take(marks, rows) | {"least_cost_scale": scale, "structure": structure}
    return {"minima": minima, "catalogue": group}, row_of[np.append(found, NOWHERE)]


def _rough_marks(listed: Table, best: Fit) -> Table:
    """Older files have no signatures. Level costs must then do, unless the residuals are too few to tell."""
    k = length(listed)
    signature = np.full((k, SIGNATURE_SIZE), 0.0 if best.residuals.size > best.free.size + 1 else np.nan)
    return {"cost": listed["cost"], "cost_noise": np.zeros(k), "flat": np.zeros(k, bool), "signature": signature}


def _space(fit: Fit) -> Space:
    """Only its box matters here."""
    declared = fit.declared
    parameters = [Parameter(name, start=0, fixed=True) for name in fit.names]
    for j in fit.free:
        parameters[j] = Parameter(fit.names[j], declared["low"][j], declared["high"][j], log=bool(declared["log"][j]))
    return Space(parameters)
