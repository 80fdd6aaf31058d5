"""Asking and telling, between a search and its user."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from ensemble.backends.driver import Job
from ensemble.engine import kept_runs
from ensemble.engine.calls import Call, Failure, Output
from ensemble.engine.coordinator import Coordinator
from ensemble.engine.leg import Point, stream
from ensemble.numerics import draws
from ensemble.records import Array, Table, length, padded
from ensemble.run.asking import offers, told
from ensemble.run.asking.offers import Offers
from ensemble.run.asking.search import WaitingSearch
from ensemble.run.recording.status import Status
from ensemble.run.scheduling.model_runs import ModelRun
from ensemble.run.scheduling.unused import Unused

_NEVER_TOLD = Output(None, {0: Failure(f"The point was asked for {offers.MOST_OFFERS} times, and never told")})
_TOLD_NAN = Failure("The values that were told are not finite")
_DRAWING = 1, 0, 0, 0  # Four numbers keep the key of its own draws apart from any leg's.
NO_COUNTS = {"told": 0, "told_failures": 0, "told_width": 0, "never_told": 0}  # attributes of the file


class Exchange:
    """`on_work` is as for a `WaitingSearch`.

    Attributes:
        counts: Of the points that have been told, of those that failed, of the values of each, and of lost ones.
        budget: The most points that are to be told, whether they were asked for or not.
        has_left_journal: The state has changed outside any leg, so a journal of legs could not repeat it.
    """

    def __init__(
        self, job: Job, coordinator: Coordinator, unused: Unused, offered: Offers, on_work: Callable[[Any], None]
    ) -> None:
        self.offers = offered
        self.counts = dict(NO_COUNTS)
        self.budget = math.inf
        self.has_left_journal = False
        self._objective = job.objective
        self._coordinator = coordinator
        self._unused = unused
        self._rows: list[Table] = []  # of /runs, that the record has not been given
        self._search = WaitingSearch(job, coordinator, unused, on_work)
        self._search.advance()

    @property
    def done(self) -> bool:
        return self._coordinator.finished

    def pending(self) -> Array:
        out = self.offers.by_point()
        return self._stacked([x for x in map(_point, self._search.wanted()) if x.tobytes() in out])

    def ask(self, k: int) -> Array:
        points: list[Array] = []
        while not (self.done or points):
            points = self._next_points(k)
        return self._offered(points)

    def explore(self, k: int) -> Array:
        return self._offered([self._drawn() for _ in range(k)])

    def recall_failures(self, x: Array) -> None:
        """Of points that were told to an earlier form of this search."""
        failed = {row.tobytes() for row in x}
        while runs := [run for run in self._search.wanted() if _point(run).tobytes() in failed]:
            for run in runs:
                failed.discard(_point(run).tobytes())
                self._search.give(run, Output(None, {0: _TOLD_NAN}))
            self._search.advance()

    def waiting_runs(self) -> list[tuple[Any, ...]]:
        """The owners and names of those that were told, and whose steps have not ended."""
        return [(run.owner, run.name) for run in self._unused.queue.finished()]

    def state(self) -> list[Any]:
        """Records, from which it can go on."""
        return [self._coordinator.state, *self._unused.parts()]

    def update(self) -> dict[str, Any]:
        """For the record."""
        update = Status(self._coordinator, self._search.loose_legs()).update("waiting", None)
        update["attributes"] |= self.counts | {
            "evaluations": self.counts["told"] + self.counts["never_told"],
            "failures": self.counts["told_failures"] + self.counts["never_told"],
            "backend": "ask and tell",
            "workers": 0,
        }
        rows, self._rows = self._rows, []
        update["append"] |= {"runs": padded(rows)} if rows else {}
        return update

    # Asking.

    def _stacked(self, points: list[Array]) -> Array:
        return np.reshape(points, (-1, len(self._objective.space.names)))

    def _offered(self, points: list[Array]) -> Array:
        for x in points:
            self.offers.add(x)
        return self._stacked(points)

    def _next_points(self, k: int) -> list[Array]:
        """Nothing, if it has instead given up points that never came back."""
        out = self.offers.by_point()
        wanted = self._search.affordable()
        times = Counter(_point(run).tobytes() for run in wanted)  # A point may be wanted twice, to see its noise.
        seen: Counter[bytes] = Counter()
        new: list[Array] = []
        again: list[Array] = []
        lost: list[ModelRun] = []
        for run in wanted:
            key = _point(run).tobytes()
            seen[key] += 1
            if seen[key] > len(rounds := out.get(key, [])):
                new.append(_point(run))
            elif self.offers.is_overdue(rounds) and len(rounds) < offers.MOST_OFFERS * times[key]:
                again.append(_point(run))
            elif self.offers.is_overdue(rounds):
                lost.append(run)
        if new or again:
            return (new or again)[:k]
        for run in lost:
            self._search.give(run, _NEVER_TOLD)
            self.counts["never_told"] += 1
        self._search.advance()
        return [] if lost else [self._drawn()]

    def _drawn(self) -> Array:
        objective = self._objective
        self.offers.drawn += 1
        rng = stream(self._coordinator.state.seed, (*_DRAWING, self.offers.drawn))
        return objective.space.natural(draws.starts(objective, rng, 1))[0]

    # Telling.

    def were_offered(self, points: Array) -> Array:
        out = self.offers.by_point()
        return np.array([x.tobytes() in out for x in points], bool)

    def match(self, given: told.Told) -> list[tuple[Array, ModelRun | None]]:
        """For each told point, the point as it was asked for, if it was; and the run that waits for it, if one does."""
        space = self._objective.space
        left = Counter(x.tobytes() for x in self.offers.x)
        candidates: list[tuple[Array, ModelRun | None]] = []
        for x, run in [*((_point(run), run) for run in self._search.wanted()), *((x, None) for x in self.offers.x)]:
            if left[x.tobytes()] > 0:
                left[x.tobytes()] -= 1
                candidates.append((x, run))
        points = self._stacked([x for x, _ in candidates])
        span = np.ones(points.shape[1])
        if len(points):
            span = np.abs(points[0]) + (points[0] == 0)
            span[space.free] = space.span(space.coordinates(points)).max(axis=0) * space.slope(points).max(axis=0)
        found = []
        for row, (x, i) in enumerate(zip(given.x, offers.matched(given.x, points, span), strict=True)):
            if i is None:
                told.check_inside(
                    x, row, self._objective.problem.parameters, space.natural(space.coordinates(x), snapped=False)
                )
            found.append((x, None) if i is None else candidates[i])
        return found

    def take(self, given: told.Told, found: list[tuple[Array, ModelRun | None]]) -> None:
        """`found` is as `match` gives it."""
        self.offers.come_back([x for x, _ in found])
        worked = np.asarray(np.isfinite(given.values).all(axis=1) & bool(given.kind))
        for row, (_, run) in enumerate(found):
            if run is not None:
                self._search.give(run, Output(given.values[[row]], {}) if worked[row] else Output(None, {0: _TOLD_NAN}))
        self._tabulate(given, worked)
        self._search.advance()
        if unasked := [row for row, (_, run) in enumerate(found) if run is None and worked[row]]:
            self._take_unasked(given.x[unasked], given.values[unasked])
        if self.counts["told"] >= self.budget and not self.done:
            self._coordinator.run_out()
            self._search.advance()
        self.offers.prune({_point(run).tobytes() for run in self._search.wanted()})

    def _tabulate(self, given: told.Told, worked: Array) -> None:
        counts = self.counts
        state = self._coordinator.state
        counts["told"] += len(given.x)
        counts["told_failures"] += int(np.count_nonzero(~worked))
        counts["told_width"] = counts["told_width"] or given.values.shape[1]
        output = Output(
            given.values if given.kind else None, dict.fromkeys(np.flatnonzero(~worked).tolist(), _TOLD_NAN)
        )
        with np.errstate(all="ignore"):
            rows = kept_runs.table_of(self._objective, Call("values", given.x, None), output, 0.0)
        rows["start"] = np.full(length(rows), kept_runs.NO_SEARCH)
        self._rows.append(kept_runs.counted(rows, None, kept_runs.MOST_VALUES - state.kept_values))
        state.kept_values += kept_runs.size(rows)

    def _take_unasked(self, x: Array, rows: Array) -> None:
        objective = self._objective
        u = objective.space.coordinates(x)
        with np.errstate(all="ignore"):
            lowest = Point.lowest(objective, u, objective.values(u, rows))
        so_far = Status(self._coordinator, self._search.loose_legs()).best
        is_level = self._coordinator.state.catalogue.is_level
        if lowest is not None and (so_far is None or not is_level(so_far.cost, lowest.cost)):
            self._coordinator.take_outside(lowest)
            self.has_left_journal = True
            self._search.advance()


def _point(run: ModelRun) -> Array:
    """One that was read from the journal has no call."""
    return np.frombuffer(run.name[1])
