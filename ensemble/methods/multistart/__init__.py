"""`Multistart`: a local method from many independent starts.

series.py     the starts that follow from a seed
strategy.py   their planning
"""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.engine.descents import Descents
from ensemble.engine.method import Method, Settings, register
from ensemble.engine.strategy import SearchContext, Strategy
from ensemble.errors import InputError, check_choice, check_count
from ensemble.methods.local.assembly import one_at_a_time
from ensemble.methods.local.base import local_method, local_settings
from ensemble.methods.local.default import default_descents
from ensemble.methods.local.marquardt import Marquardt
from ensemble.methods.multistart.series import DESIGNS, MOST_AT_ONCE, Series, check_priors
from ensemble.methods.multistart.strategy import MultistartStrategy
from ensemble.problem.objective import Objective
from ensemble.problem.observations import finite_array
from ensemble.problem.parameter import is_free
from ensemble.records import Array, clone

MOST_STARTS = 10**9
_TOLERANCE = 1e-6  # tuned, on the cost: a hundredth of what tells two minima apart, and the best is polished at the end
_USUAL_STARTS = 100  # until it is confident


@dataclass(frozen=True, kw_only=True)
class Multistart(Settings):
    """A local method from many starts. The user's own start is the first.

    Args:
        starts: How many; by default, until it is confident. Or the starts themselves: rows of all the parameters, some
            minima, or a data frame, a CSV file or `Runs` with a column for each that is free.
        design: How they are drawn: "uniform", "latin", "sobol", or "prior" for the parameters that have one.
        local: A local method, or its name. By default Levenberg–Marquardt, or BFGS for a plain cost.
        batch: How many chains share an array, and so a worker. By default, as suits `starts` and the model.
        shard: Such as (2, 8), to run only the second of eight shares of the starts. `merge` pools the shares.
    """

    starts: Any = None
    design: str = "uniform"
    local: Any = None
    batch: int | None = None
    shard: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        check_choice("design", self.design, DESIGNS)
        if self.local is not None:
            self._set(local=local_settings(self.local))
        if self.batch is not None:
            self._set(batch=check_count("batch", self.batch))
        if isinstance(self.starts, list | tuple | np.ndarray):
            rows = (
                self.starts if isinstance(self.starts, np.ndarray) else [getattr(one, "x", one) for one in self.starts]
            )
            points = finite_array("starts", rows)
            if points.ndim != 2 or not 0 < len(points) <= MOST_AT_ONCE:
                raise InputError(f"starts must be a number, or from 1 to {MOST_AT_ONCE:,} rows of parameters.")
            self._set(starts=points.tolist())
        elif self.starts is not None and not has_named_columns(self.starts):
            self._set(starts=check_count("starts", self.starts, most=MOST_STARTS))
        if self.design != "uniform" and not isinstance(self.starts, int | None):
            raise InputError(f"The starts are given, so none is drawn. Leave out design '{self.design}'.")
        if self.shard is not None:
            self._set(shard=self._checked_shard())

    def _checked_shard(self) -> tuple[int, int]:
        given: Any = self.shard
        try:
            which, shards = map(float, given.split("/")) if isinstance(given, str) else given
        except (TypeError, ValueError):
            raise InputError(f"shard must say which of how many, such as 2/8 or (2, 8), not {given!r:.40}.") from None
        shards = check_count("The number of shards", shards, most=MOST_STARTS)
        if which == 0:
            raise InputError(f"Shards count from 1, so there is no shard 0. Run 1/{shards} to {shards}/{shards}.")
        if self.starts is None:
            raise InputError("A shard is a share of some number of starts. Give that too: the number in all shards.")
        return check_count("shard", which, most=shards), shards


def has_named_columns(starts: Any) -> bool:
    """If so, they are made rows once the problem is known, by `run/given_starts.py`."""
    return isinstance(starts, str | os.PathLike | Mapping) or hasattr(starts, "columns") or hasattr(starts, "names")


@register("multistart", Multistart)
class MultistartMethod(Method[Multistart]):
    how_to_go_on = "To go on, resume with more starts."
    keeps_series = True

    def __init__(self, settings: Multistart) -> None:
        super().__init__(settings)
        self.local = None if settings.local is None else local_method(settings.local)
        self.count = _count(settings.starts)
        self._series: Series | None = None

    def strategy(self, search: SearchContext) -> Strategy:
        batch = 1 if one_at_a_time(search.objective) else self.settings.batch
        if batch is None and search.properties.noise and not search.objective.vectorized:
            batch = 1  # Only a lone chain can do without differences.
        which, shards = self.settings.shard or (1, 1)
        known = clone(search.properties)
        own = self._own_starts(search.objective)
        if own is None:
            return MultistartStrategy(known, self.count, batch, search.starts, which - 1, shards)
        given = np.vstack([search.warm, own])
        return MultistartStrategy(known, len(given), batch, given, which - 1, shards)

    def series(self, search: SearchContext) -> Series:
        self._series = self._series or Series(search.objective, self.settings.design, search.key[0], self.count)
        return self._series

    def series_name(self, objective: Objective, seed: int) -> str:
        if isinstance(self.settings.starts, list):  # Only the first counts, since a resume may add more.
            return f"multistart, given {_digest(self.settings.starts[0])}, seed {seed}"
        size = f" of {self.count}" if self.settings.design == "latin" and self.count else ""
        hints = np.vstack([objective.space.start, objective.space.start_range])
        hinted = f", starts {_digest(hints.tolist())}" if np.isfinite(hints).any() else ""
        return f"multistart, {self.settings.design}{size}{hinted}, seed {seed}"

    @property
    def shared_seed(self) -> int | None:
        return None if self.settings.shard is None else 0

    @property
    def sized(self) -> bool:
        return self.count is not None

    @property
    def polishes(self) -> bool:
        return self.local is None or self.local.polishes

    def separable(self, objective: Objective) -> bool:
        return self.local is None or self.local.solves_linear

    def check(self, objective: Objective) -> None:
        self._own_starts(objective)
        if self.local is not None:
            self.local.check(objective)
        if self.settings.design == "prior":
            check_priors(objective)
        if self.settings.shard and self.count and self.settings.shard[1] > self.count:
            raise InputError(f"{self.count:,} starts are too few for {self.settings.shard[1]:,} shards.")

    def enlarged(self, before: dict[str, Any]) -> dict[str, Any]:
        now = self.settings.starts
        then = before["starts"]
        if now == then:
            return before
        if before["design"] == "latin":
            raise InputError(
                "a Latin hypercube is even only as a whole, so its number of starts cannot change. Make a run with "
                "another seed, and merge the two"
            )
        if isinstance(then, list) or isinstance(now, list):
            if not (isinstance(then, list) and isinstance(now, list) and now[: len(then)] == then):
                raise InputError("its starts were not the first of these. Make a new run, and merge the two")
        elif then is not None and (now or 0) < then:
            raise InputError(f"it had {then:,} starts. Give so many, or more to extend it")
        return before | {"starts": now}

    def usual_evaluations(self, n: int) -> int:
        starts = (self.count or _USUAL_STARTS) // (self.settings.shard or (1, 1))[1]
        return (self.local or local_method(Marquardt())).usual_evaluations(n) * starts

    def descents(self, objective: Objective, u: Array, linear: Array) -> Descents:
        if self.local is None:
            return default_descents(objective, u, linear, _TOLERANCE)
        return self.local.descents(objective, u, linear)

    def _own_starts(self, objective: Objective) -> Array | None:
        if not isinstance(self.settings.starts, list):
            return None
        points = np.array(self.settings.starts)
        parameters = objective.parameters
        if points.shape[1] != len(parameters):
            raise InputError(f"Each start has {points.shape[1]} values, but there are {len(parameters)} parameters.")
        for p, column in zip(parameters, points.T, strict=True):
            outside = np.flatnonzero((column < p.low) | (column > p.high) | (p.log & (column <= 0)))
            if outside.size and is_free(p):
                raise InputError(f"Start {outside[0]} is outside the bounds of '{p.name}': {column[outside[0]]:g}.")
        return objective.space.coordinates(points)


def _count(starts: Any) -> int | None:
    return len(starts) if isinstance(starts, list) else starts if isinstance(starts, int) else None


def _digest(numbers: list[Any]) -> str:
    return hashlib.sha256(repr(numbers).encode()).hexdigest()[:8]
