"""An ask-and-tell search from one call to the next: begun or taken up, and kept in its file."""

import contextlib
import copy
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.backends.driver import Job
from ensemble.engine.calls import Output
from ensemble.engine.method import Settings
from ensemble.engine.stopping import Stop
from ensemble.errors import InputError
from ensemble.host.signals import Shield
from ensemble.methods import make_settings
from ensemble.problem.parameter import Parameter
from ensemble.problem.problem import Problem, definition_of
from ensemble.records import Array, record
from ensemble.results.fit import Fit
from ensemble.results.result import Result
from ensemble.results.stored_problem import stored_parameters
from ensemble.run import session
from ensemble.run.asking import told
from ensemble.run.asking.exchange import NO_COUNTS, Exchange
from ensemble.run.asking.offers import Offers
from ensemble.run.asking.record import Record
from ensemble.run.asking.rounding import Rounding
from ensemble.run.recording import file_groups
from ensemble.run.request import Request, checked_output
from ensemble.store import codec
from ensemble.store.contents import Contents

_OWN_RECORDS = "ask-tell.offers", "ask-tell.rounding", "ask-tell.waiting"


@record("ask-tell.waiting")
class _Waiting:
    runs: list[tuple[Any, ...]]


def _elsewhere(p: Array) -> Array:
    raise NotImplementedError("The model of an ask-and-tell search is run by its user.")


@dataclass
class Wishes:
    """What the user has said of the search. None stands for the file's own setting, or else for the default."""

    parameters: Sequence[Parameter] | None = None
    method: str | Settings | None = None
    seed: int | None = None
    stop: Stop | None = None
    absolute_sigma: bool | None = None

    def fill_in(self, fit: Fit) -> None:
        method = json.loads(fit.settings["method"])
        self.parameters = stored_parameters(fit) if self.parameters is None else self.parameters
        self.method = self.method or make_settings(method.pop("name"), method)
        self.seed = fit.seed if self.seed is None else self.seed
        self.stop = self.stop or Stop(**json.loads(fit.settings["stop"]))
        self.absolute_sigma = (
            bool(fit.attributes["absolute_sigma"]) if self.absolute_sigma is None else self.absolute_sigma
        )

    def request(self, kind: str, rounding: Rounding, path: Path | None) -> Request:
        if self.parameters is None:
            raise InputError("A new search needs its parameters.")
        model: dict[str, Any] = {kind: _elsewhere}
        problem = Problem(self.parameters, absolute_sigma=None if kind == "cost" else self.absolute_sigma, **model)
        if rounding:
            info = definition_of(problem).info
            info.written, info.least_steps = rounding.written, rounding.least_steps
            info.notes = [rounding.note([p.name for p in problem.parameters])]
        running = path, False, False, None, 0, False, None
        request = Request(problem, self.method or "auto", self.seed, self.stop or Stop(), *running, keep_runs=True)
        if request.stop.seconds is not None:
            raise InputError("An ask-and-tell search keeps no clock, so its Stop cannot have seconds.")
        if not request.method.minimises:
            raise InputError(f"The method '{request.method.name}' needs the data, so it cannot go by ask and tell.")
        return request


class Session:
    exchange: Exchange
    contents: Contents

    def __init__(self, wishes: Wishes, output: Any, resume: bool, overwrite: bool = False) -> None:
        self._wishes = wishes
        self._path = path = checked_output(output, resume, overwrite)
        self._record = None if path is None else Record(path)
        self._news: list[bytes] = []  # records, for the journal
        self._needs_fold = True
        self._rounding = Rounding()
        with self._locked():
            if path is not None and path.exists() and not (resume or overwrite):
                raise session.exists_already(path)
            if self._record is not None and resume and self._record.has_news:
                self._record.take_up(self._begin)
            else:
                self._begin(None)
            self._write()

    @property
    def parameters(self) -> Sequence[Parameter]:
        return self._objective.problem.parameters

    @contextlib.contextmanager
    def change(self, fold: bool = False) -> Iterator[None]:
        """Within it, this process has the search as the file has. With `fold`, no journal is left afterwards."""
        with Shield(), self._locked():
            self._take_news()
            yield
            self._needs_fold |= fold
            self._write()

    def refreshed(self) -> "Session":
        """With what any other process has done meanwhile."""
        if self._record is not None and self._record.has_news:
            with Shield(), self._locked():
                self._take_news()
        return self

    def _take_news(self) -> None:
        if self._record is not None and self._record.has_news:
            self._wishes.stop = None
            self._record.take_up(self._begin)

    def tell(self, points: Any, values: Any) -> None:
        """During a `change`."""
        width = self.exchange.counts["told_width"]
        given = told.checked(points, values, self.parameters, self._objective.definition.kind if width else "", width)
        if not len(given.x):
            return
        found = self.exchange.match(given)  # Nothing is refused after this.
        awaited = [row for row, (_, run) in enumerate(found) if run is not None]
        before = self.exchange
        if given.kind == "cost" and not width:
            self._begin_with_costs()
        asked = np.array([x for x, _ in found])
        shown = np.union1d(awaited, np.flatnonzero((asked == given.x).all(axis=1) & before.were_offered(asked))).astype(
            int
        )
        if self._rounding.learn(asked[shown], given.x[shown]):  # The steps under way then ask for other points.
            self._catch_up()
            self.contents.state = self._state()
            self._begin(self.contents)
        found = found if self.exchange is before else self.exchange.match(given)
        allows = self._rounding.allows
        self.exchange.take(
            given, [(x, run if allows(x, told_x) else None) for (x, run), told_x in zip(found, given.x, strict=True)]
        )

    def result(self) -> Result:
        self._catch_up()
        contents = copy.deepcopy(self.contents.snapshot())
        contents.state = self._state()
        return Result(contents, None if self._record is None else self._record.path)

    def _locked(self) -> "contextlib.AbstractContextManager[None]":
        return contextlib.nullcontext() if self._record is None else self._record.locked()

    def _begin(self, recorded: Contents | None, kind: str = "residuals") -> None:
        """Until a finite value is told, the problem is taken to have residuals."""
        offered = Offers()
        if recorded is not None:
            if "told" not in recorded.attributes:
                raise InputError(f"Cannot resume {self._path} by ask and tell: its run called the model itself.")
            self._wishes.fill_in(Fit(recorded))
            kind = json.loads(recorded.groups["settings"]["problem"])["kind"]
            own = dict(codec.records_in(recorded.state, _OWN_RECORDS))
            if recorded.attributes["state_version"] == file_groups.STATE_VERSION:
                offered = Offers(**own.get("ask-tell.offers", {}))
                self._rounding = Rounding(**own.get("ask-tell.rounding", {}))
        request = self._wishes.request(kind, self._rounding, self._path)
        contents, coordinator, unused, carried = session.search_of(request, recorded)
        objective = self._objective = request.objective
        self.contents = contents
        self._wishes.seed = contents.attributes["seed"]
        self._needs_fold = True
        if carried is not None:
            carried.take_best(self._recalled)
        elif recorded is not None:
            if waiting := own.get("ask-tell.waiting"):  # A journal also has those that were used since.
                unused.queue.keep_only(waiting["runs"])
            for index in coordinator.retarget(request.stop):
                unused.legs.pop(index, None)
        coordinator.keep_runs(False)  # They are kept as they are told.
        contents.groups["settings"] |= file_groups.invocation(objective, request.method, request.stop, None, 0)
        self.exchange = Exchange(Job(objective, request.method.user_function), coordinator, unused, offered, self._keep)
        self.exchange.counts = {key: contents.attributes.get(key, 0) for key in NO_COUNTS}
        self.exchange.budget = request.stop.evaluations or math.inf

    def _begin_with_costs(self) -> None:
        """All that was told before has failed, and stays in the table."""
        self._catch_up()
        runs = self.contents.table("runs")
        before = self.exchange
        self._begin(None, "cost")
        self.contents.groups["runs"] = runs
        self.exchange.offers = before.offers
        self.exchange.counts = before.counts
        self.exchange.recall_failures(runs["x"])

    def _recalled(self, points: Array) -> list[Output]:
        """What was told nearest to each. A run from another release begins with its best point."""
        runs = self.contents.table("runs")
        distances = np.abs(runs["x"] - points[:, None]).max(axis=2) + np.where(runs["cost"] < np.inf, 0, np.inf)
        return [Output(runs["outputs"][[row]], {}) for row in distances.argmin(axis=1)]

    def _keep(self, part: Any) -> None:
        if self._record is not None:
            self._news.append(codec.encode(part))

    def _state(self) -> list[codec.Encoded]:
        return list(map(codec.encode, [*self.exchange.state(), *self._own_records()]))

    def _own_records(self) -> list[Any]:
        return [self.exchange.offers, self._rounding, _Waiting(self.exchange.waiting_runs())]

    def _catch_up(self) -> dict[str, Any]:
        update = self.exchange.update()
        self.contents.apply(update)
        return update

    def _write(self) -> None:
        if self._record is not None:
            exchange = self.exchange
            news, self._news = self._news, []
            update = self._catch_up() | {"state": [*news, *map(codec.encode, self._own_records())]}
            whole = self._needs_fold or exchange.has_left_journal or exchange.done
            self._record.write(self.contents, update, self._state, whole)
            self._needs_fold = exchange.has_left_journal = False
