"""A warm start: beginning from the minima of earlier runs."""

import hashlib
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from ensemble.engine.catalogue import same_place
from ensemble.errors import InputError
from ensemble.problem.objective import Objective
from ensemble.records import Array
from ensemble.results.fit import Fit
from ensemble.results.result import as_results, fit_of
from ensemble.results.starts import series_names

MOST_STARTS = 10  # tuned: enough for the earlier run's rivals, and few enough to leave the search its own starts
_MOST_NAMED = 30  # parameters, in a message
_SEED_BYTES = 6


class WarmStart(NamedTuple):
    starts: Array  # as rows, in search coordinates
    lineage: bytes  # tells the earlier runs from any others


def seed_after(lineage: bytes, seed: int) -> int:
    """For the random numbers of a search that follows others. With their own, it would repeat their starts."""
    return int.from_bytes(hashlib.sha256(lineage + str(seed).encode()).digest()[:_SEED_BYTES])


def warm_start(sources: Any, objective: Objective) -> WarmStart:
    """The best minimum of each result or file, then the second best of each, and so on."""
    fits = {label: fit_of(result) for label, result in as_results(sources, "from_run")}
    each = [_starts_from(fit, objective, label if len(fits) > 1 else "The earlier run") for label, fit in fits.items()]
    distinct: list[Array] = []
    for u in (u for same_rank in zip_longest(*each) for u in same_rank if u is not None):
        is_new = not (distinct and same_place(objective.space, np.array(distinct), u).any())
        if is_new and len(distinct) < max(MOST_STARTS, len(fits)):
            distinct.append(u)
    return WarmStart(np.array(distinct), repr([series_names(fit.contents) for fit in fits.values()]).encode())


def _starts_from(earlier: Fit, objective: Objective, label: str) -> Array:
    """They are matched by name. If the best is outside the box, it goes to the nearest point of that.

    The others would pile up there, so they are reflected into the box.
    """
    space = objective.space
    places = {name: j for j, name in enumerate(earlier.names)}
    shared = [i for i in space.free if space.names[i] in places]
    if not shared:
        names = ", ".join(earlier.names[:_MOST_NAMED])
        raise InputError(f"{label} has none of this one's free parameters. It has {names}.")
    if not np.isfinite(earlier.cost):
        raise InputError(f"{label} has no result to start from.")
    found = [minimum.x for minimum in filter(None, [earlier.better, *earlier.minima[:MOST_STARTS]])] or [earlier.x]
    if earlier.is_sweep and earlier.runs is not None:
        found = list(earlier.runs.best(MOST_STARTS).x)
    starts = np.repeat(space.natural(objective.first)[None], len(found), axis=0)
    starts[:, shared] = np.array(found)[:, [places[space.names[i]] for i in shared]]
    with np.errstate(all="ignore"):
        u = np.where(space.log, np.log10(starts[:, space.free]), starts[:, space.free])
    u = np.where(np.isfinite(u), u, objective.first)
    return np.vstack([space.clip(u[:1]), space.reflect(u[1:])])
