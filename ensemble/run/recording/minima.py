"""The catalogue as the file's /minima, and as its /catalogue, which has what else it takes to tell them apart."""

from typing import Any

import numpy as np

from ensemble.engine.catalogue import Catalogue, KnownMinimum
from ensemble.engine.descents import SIGNATURE_SIZE
from ensemble.engine.leg import Point
from ensemble.engine.starts import NOWHERE
from ensemble.problem.objective import Objective
from ensemble.records import Table
from ensemble.results.starts import minimum_numbers
from ensemble.store.contents import Contents

_MARKS = "cost", "cost_noise", "flat", "signature"  # of a known minimum


def minima_groups(objective: Objective, catalogue: Catalogue, best: Point | None) -> dict[str, dict[str, Any]]:
    """The best point always heads the list, even if no descent has converged to it."""
    listed: list[KnownMinimum] = []
    u = np.empty((0, objective.space.n))
    cost = np.empty(0)
    if best is not None and not best.violation:
        home = catalogue.home(objective.space, best.u, best.cost)
        head = home or KnownMinimum(
            best.u, best.cost, 0.0, np.full(SIGNATURE_SIZE, np.nan), False, catalogue.stray_hits, NOWHERE
        )
        listed = [head, *(minimum for minimum in catalogue.minima if minimum is not home)]
        u = np.array([best.u, *(minimum.u for minimum in listed[1:])])
        # A cost below the best was a noisy model's luck.
        cost = np.array([best.cost, *(max(minimum.cost, best.cost) for minimum in listed[1:])])
    hits = np.array([minimum.hits for minimum in listed], int)
    return {
        "minima": {"x": objective.space.natural(u), "cost": objective.likelihood.reported(cost), "hits": hits},
        "catalogue": _marks(listed)
        | {"least_cost_scale": catalogue.least_cost_scale, "structure": catalogue.structure},
    }


def _marks(listed: list[KnownMinimum]) -> dict[str, Any]:
    """Its costs are those of the search, which may lack the constants of those that are reported."""
    return {
        "number": np.array([minimum.number for minimum in listed], int),
        "cost": np.array([minimum.cost for minimum in listed], float),
        "cost_noise": np.array([minimum.cost_noise for minimum in listed], float),
        "flat": np.array([minimum.flat for minimum in listed], bool),
        "signature": np.reshape([minimum.signature for minimum in listed], (-1, SIGNATURE_SIZE)),
    }


def marks_of(contents: Contents) -> Table | None:
    """What tells a file's minima apart, if it has that."""
    group = contents.groups.get("catalogue", {})
    return {key: group[key] for key in _MARKS} if "signature" in group else None


def known_minima(objective: Objective, contents: Contents) -> list[KnownMinimum]:
    """Those of a file, without a best point that no descent has converged to."""
    listed = contents.groups["minima"]
    marks = marks_of(contents)
    u = objective.space.coordinates(listed["x"])
    known = []
    for row, number in enumerate(minimum_numbers(contents).tolist()):
        cost = float(objective.likelihood.searched(listed["cost"][row]))
        minimum = KnownMinimum(
            u[row], cost, 0.0, np.full(SIGNATURE_SIZE, np.nan), False, int(listed["hits"][row]), number
        )
        if marks is None:
            minimum.is_listed = True
        else:
            minimum.cost_noise = float(marks["cost_noise"][row])
            minimum.flat = bool(marks["flat"][row])
            minimum.signature = marks["signature"][row]
        known += [minimum] * (number != NOWHERE)
    return known
