"""The loop of a sweep. Rows are independent, so each is journalled as it comes back, and none waits for another."""

import contextlib
import math
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.backends.base import Backend
from ensemble.backends.driver import Job
from ensemble.errors import InputError
from ensemble.records import Array, widened
from ensemble.results.result import Result
from ensemble.run import session
from ensemble.run.crew import EXPECT_AFTER, Crew
from ensemble.run.progress import clock_part, evaluations_part
from ensemble.run.recording import file_groups, resume
from ensemble.run.recording.keeper import Keeper
from ensemble.run.recording.recorder import Recorder
from ensemble.run.recording.rescue import rescue
from ensemble.run.request import Request
from ensemble.run.scheduling.dispatch import PACK, Dispatcher
from ensemble.run.scheduling.model_runs import ModelRun, Order, RunQueue
from ensemble.run.sweeps.table import RunTable
from ensemble.store import bulk
from ensemble.store.contents import Contents

if TYPE_CHECKING:
    from ensemble.store.files import Writer

_SHORTEST_TASK = 0.002  # seconds; handing one out and journalling it takes a tenth of that
_MOST_TASK_VALUES = 250_000  # of outputs, or 2 MB
_TASKS_EACH = 4  # What is left is cut into at least so many tasks for each worker, so that all end together.
# A resumed sweep runs its best point again. The model has changed if the outputs have moved by more than this share
_ROUNDING = 1e-6
_SCALE_ROWS = 16  # of their own size or their median over so many rows,
_REPEATS = 3  # and so many more runs of it
_SCATTER_MARGIN = 10  # do not scatter by a part in so many of that.


def lead(request: Request, job: Job, open_backend: Callable[[Job], Backend]) -> Result:
    """In place of `session.lead`."""
    objective = request.objective
    with session.opened(request) as (writer, recorded):
        seed = session.seed_of(request)
        contents = file_groups.opening(objective, request.method, seed)
        if recorded is not None:
            resume.check_same(request.output, recorded, contents, request.method)
            contents = recorded
            request.method.go_on_with(len(recorded.groups["runs"]["x"]))
        contents.scratch = None if writer is None else writer.path.parent
        table = RunTable(objective, contents, request.method.rounds(objective, seed), request.output)
        sweep = _Sweep(request, job, table, contents, writer, resumed=recorded is not None)
        try:
            sweep.complete(open_backend)
        except KeyboardInterrupt as interruption:
            if writer is None and not request.is_a_part:
                rescue(interruption, contents, [])
            raise
        is_saved = request.output is not None and not contents.attributes.get("unsaved")
        if writer is not None and is_saved and isinstance(table.columns["outputs"], bulk.Bulk):
            from ensemble.store.files import read

            contents = read(writer.path)  # Its outputs are then the file's, and the scratch copy goes.
        return Result(contents, request.output and request.output.resolve())


class _Sweep:
    def __init__(
        self, request: Request, job: Job, table: RunTable, contents: Contents, writer: "Writer | None", resumed: bool
    ) -> None:
        self._request = request
        self._job = job
        self._table = table
        self._contents = contents
        self._resumed = resumed
        self._earlier = dict(contents.attributes)
        self._crew = Crew(
            request.progress, job.objective.space.names, job.timeout is not None, self._earlier["seconds"]
        )
        self._recorder = Recorder(contents, writer, self._update, list)
        self._keeper = Keeper(request, self._recorder, writer, self._crew.display, resumed)
        self._queue = RunQueue(whole_calls=True)
        self._done_before = table.done
        self._list_rows()
        self._tasks = 0  # that are queued or out
        self._reason = "running"
        self._dispatcher: Dispatcher | None = None

    def complete(self, open_backend: Callable[[Job], Backend]) -> None:
        crew = self._crew
        table = self._table
        with crew.shield, contextlib.ExitStack() as stack:
            stack.callback(crew.display.close)
            if table.done < len(table):
                self._contents.groups.pop("sensitivity", None)  # That was of fewer runs.
            with self._keeper.keeping(lambda: table.row_to_check() is not None):
                backend = stack.enter_context(contextlib.closing(crew.shield.exposed(open_backend, self._job)))
                dispatcher = Dispatcher(self._job, backend, self._queue, lambda leg: None, lambda run: None)
                crew.dispatcher = self._dispatcher = dispatcher
                if self._resumed:
                    self._check_model()
                    self._keeper.open()
                with crew.compared(self._centre, self._resumed):
                    self._run(dispatcher)
                self._end()

    def _run(self, dispatcher: Dispatcher) -> None:
        crew = self._crew
        if (seconds := self._request.stop.seconds) is not None:
            dispatcher.until = dispatcher.backend.deadline = crew.began + seconds
        while (self._table.done < self._wanted or not crew.cross_check.settled) and time.monotonic() < dispatcher.until:
            crew.compare_workers()
            if self._table.done == self._wanted:
                crew.await_verdict()
                continue
            while self._unsent.size and self._tasks < dispatcher.backend.workers:
                self._queue_task(dispatcher)
            dispatcher.send()
            self._tick(dispatcher)
            crew.receive()
            self._keeper.is_proven |= self._table.best is not None and crew.cross_check.settled

    def _list_rows(self) -> None:
        table = self._table
        self._unsent = table.missing()[: max((self._request.stop.evaluations or len(table)) - table.done, 0)]
        self._wanted = table.done + len(self._unsent)

    def _queue_task(self, dispatcher: Dispatcher) -> None:
        count = self._task_size(dispatcher)
        rows, self._unsent = self._unsent[:count], self._unsent[count:]
        run = ModelRun((), ("values", b"", 0), self._table.call(rows))
        order = Order(iter([run]), 1, partial(self._take, rows, run), priority=rows[0], ahead=False, missing=1)
        run.requests.append(order)
        self._queue.push(order)
        self._tasks += 1

    def _task_size(self, dispatcher: Dispatcher) -> int:
        """A slow run travels alone. Quick ones go together, in tasks that outlast their messages."""
        if self._job.objective.vectorized:
            size = self._table.vectorized_rows
            return int(np.count_nonzero(self._unsent[:size] // size == self._unsent[0] // size))
        backend = dispatcher.backend
        lasting = max(PACK * backend.latency, _SHORTEST_TASK, _TASKS_EACH * backend.workers * backend.handling)
        by_time = lasting / max(dispatcher.timing.run_seconds, math.ulp(1))
        by_size = _MOST_TASK_VALUES / max(self._table.columns["outputs"].shape[1], 1)
        by_share = len(self._unsent) / (_TASKS_EACH * backend.workers)
        return max(int(min(by_time, by_size, by_share, dispatcher.timing.runs)), 1)

    def _take(self, rows: Array, run: ModelRun) -> None:
        assert run.call is not None and run.output is not None
        self._tasks -= 1
        width = self._table.columns["outputs"].shape[1]
        self._recorder.journal(self._table.take(rows, run.call, run.output))
        if 0 < width < self._table.columns["outputs"].shape[1]:
            self._table.recount()
        if self._table.done == len(self._table) and (more := self._table.go_on()):
            self._recorder.journal(more)
            self._list_rows()

    def _end(self) -> None:
        table = self._table
        if table.done < len(table):
            self._reason = "evaluations" if table.done == self._wanted else "seconds"
            return
        self._recorder.flush()
        seed = self._contents.attributes["seed"]
        products = self._request.method.products
        self._contents.groups |= self._crew.shield.exposed(products, self._job.objective, seed, table.columns)
        self._reason = "failed" if table.failed == len(table) else "finished"
        if self._reason == "failed":
            self._tell_of_failure("The model failed at every point.")

    def _tick(self, dispatcher: Dispatcher) -> None:
        crew = self._crew
        table = self._table
        self._recorder.tick()
        if crew.elapsed >= crew.display.due:
            parts = [
                clock_part(crew.elapsed, self._seconds_left()),
                evaluations_part(table.done, table.failed, len(table)),
            ]
            crew.display.show_parts(crew.elapsed, parts, dispatcher.busy, dispatcher.backend.workers)
        left = self._wanted - table.done
        crew.size_up(left * dispatcher.timing.run_seconds, left, self._centre)
        if table.failed == table.done > 0 and crew.elapsed > EXPECT_AFTER:
            self._tell_of_failure("The model has not worked yet.")

    def _tell_of_failure(self, opening: str) -> None:
        if not self._request.is_a_part:
            self._crew.adviser.say("failing", f"{opening} {self._contents.attributes['first_failure']}", always=True)

    def _seconds_left(self) -> float | None:
        made = self._table.done - self._done_before
        return self._crew.elapsed * (self._wanted - self._table.done) / made if made else None

    def _centre(self) -> Array:
        table = self._table
        return self._job.objective.space.coordinates(table.columns["x"][table.best or 0])

    def _check_model(self) -> None:
        """With the seed that the run had, so that even a stochastic model should give the same."""
        table = self._table
        if self._job.is_formula or (row := table.row_to_check()) is None:
            return
        call = table.call(np.array([row]))
        nearby = table.columns["outputs"][row : row + _SCALE_ROWS]
        known = np.flatnonzero(np.isfinite(nearby[0]))
        then = nearby[0, known]
        rounding = _ROUNDING * np.fmax(np.abs(then), np.nanmedian(np.abs(nearby[:, known]), axis=0))
        seen: list[Array] = []
        for attempt in range(1 + _REPEATS):
            (output,) = self._crew.run_aside([call._replace(origin=call.origin + (attempt,) * bool(attempt))])
            if (
                output.values is not None
                and np.isfinite(now := widened(output.values, nearby.shape[1])[0, known]).all()
            ):
                seen.append(now)
                scatter = np.ptp(seen, axis=0)
                if (np.abs(now - then) <= rounding + _SCATTER_MARGIN * np.maximum(scatter, np.median(scatter))).all():
                    return
        change = f"at {self._job.objective.describe(call.p[0])} it {'gives other outputs' if seen else 'fails'} now"
        raise InputError(
            f"Cannot resume {self._request.output}: the model has changed: {change}. Begin again, without resuming."
        )

    def _update(self) -> dict[str, Any]:
        dispatcher = self._dispatcher
        reason = "interrupted" if self._keeper.is_broken else self._reason
        update = self._table.update()
        work = dispatcher.timing.work_seconds if dispatcher else 0.0
        update["attributes"] |= {
            "reason": reason,
            "seconds": self._crew.seconds,
            "seconds_left": self._seconds_left() or math.nan,
            "work_seconds": self._earlier.get("work_seconds", 0.0) + work,
            "backend": dispatcher.backend.name if dispatcher else "",
            "workers": dispatcher.backend.workers if dispatcher else 0,
        }
        update["append"] |= self._crew.activity.rows(last=reason != "running")
        return update
