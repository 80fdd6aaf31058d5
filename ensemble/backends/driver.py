"""The driver, between a method and the model: counting, budgets, failures and the best point live here.

It is a generator that yields calls and is sent their outputs. A worker answers them itself; the coordinator's process
may instead spread each one over idle workers. The arithmetic is the same either way.
"""

import math
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.backends import requests
from ensemble.engine import kept_runs
from ensemble.engine.calls import NOT_FINITE, Call, Output
from ensemble.engine.leg import Leg, Point
from ensemble.engine.protocol import Ask, StepContext
from ensemble.errors import GIVEN_UP
from ensemble.problem.objective import Objective
from ensemble.records import Array, join, padded, some

_MOST_FAILURES_KEPT = 10_000  # by one leg: as many as the file keeps
_MOST_FAILED_VALUES = 2_000_000  # of their parameters
# For drawing a cost of two parameters, so many points are kept from each of so many legs. More would add no detail.
_LANDSCAPE_POINTS = 100
_LANDSCAPE_LEGS = 200
_SAMPLES_OF_AN_ASK = 8  # at most; a search of a single leg then has enough


@dataclass
class Job:
    """All that a worker needs, beside the legs. It is sent once."""

    objective: Objective
    user_function: Callable[..., Any] | None = None  # the method's
    timeout: float | None = None
    retries: int = 0
    recorded: bool = False  # The run has a file.
    from_campaign: bool = False  # No code of the user's has run but that of the model's files.
    gives_up: bool = True  # a model run that would never end: see `watchdog.py`

    def __post_init__(self) -> None:
        if self.timeout == math.inf:
            self.timeout = None
            self.gives_up = False

    @property
    def is_formula(self) -> bool:
        """Then none of the code is the user's: it cannot hang, leak, or differ from one worker to the next."""
        return "formula" in self.objective.info.description and self.objective.constraints is None

    @property
    def is_python(self) -> bool:
        """Whether the model is the user's own function."""
        info = self.objective.info
        return info.workspace is None and not {"formula", "builtin"} & info.description.keys()


def drive(
    job: Job, leg: Leg, deadline: float, speculative: list[tuple[float, Ask]] | None = None
) -> Generator[Call, Output, None]:
    """Advances the leg in place until it is finished or, at the end of a step, the monotonic `deadline` has passed.

    Given a list, the method adds to it its `speculative` requests.
    """
    began = time.monotonic()
    chains = leg.chains
    budget = leg.budget - leg.evaluations
    context = StepContext(job.objective, leg.properties, leg.generator, budget, job.user_function)
    context.speculative = speculative
    while not leg.finished:
        leg.cut = not chains.done and context.remaining < chains.evaluations_needed(context)
        if not (chains.done or leg.cut):
            before = leg.best
            yield from _step(job.objective, leg, context)
            if chains.shows_path and leg.best is not before and leg.best is not None and not leg.best.violation:
                leg.gains.append((leg.evaluations, leg.best.cost, leg.best.u))
            requests.let_go(job.objective, chains)
            leg.steps -= 1
        reached = leg.best is not None and leg.best.rank <= (0, leg.target)
        leg.finished = chains.done or leg.cut or leg.steps == 0 or reached
        if time.monotonic() >= deadline:
            break
    leg.stream = None if leg.finished else dict(context.rng.bit_generator.state)
    leg.trace = [join(leg.trace + context.trace)] if context.trace else leg.trace
    leg.runs = [padded(leg.runs)] if leg.runs else []
    leg.failures = [join(leg.failures)] if leg.failures else []
    leg.seconds += time.monotonic() - began


def _step(objective: Objective, leg: Leg, context: StepContext) -> Generator[Call, Output, None]:
    """One step of the chains. It is cut off at the first request that the budget cannot pay for."""
    steps = leg.chains.step(context)
    reply = None
    while True:
        try:
            ask = steps.send(reply)
        except StopIteration:
            return
        p = objective.space.natural(ask.u, ask.snapped)
        if ask.fixed is not None:
            p[:, ask.fixed[0]] = ask.fixed[1]
        needed = requests.needed_for(context.objective, leg, ask, p)
        k = len(needed.chain)
        if k > context.remaining:
            leg.cut = True
            return
        if objective.space.rounds and ask.snapped:  # The method carries on with the values that the model gets.
            ask.u[...] = objective.space.snap(ask.u, p)
        output = (yield needed.call) if k else Output(None, {})
        if leg.keeps_runs and k:
            kept_runs.keep(objective, leg, needed.call, needed.chain, output)
        output = requests.answer(context.objective, leg.chains, ask, p, needed, output)
        context.spend(k)
        leg.evaluations += k
        leg.spent += np.bincount(needed.chain, minlength=leg.spent.size)
        reply_to = _values if ask.kind == "values" else _derivatives
        reply = reply_to(objective, leg, ask, p, output)
        leg.failed = min(leg.failed, leg.evaluations)  # One run may have served several points.
        del output  # It may be large, and the next is made before this name is bound again.


def _values(objective: Objective, leg: Leg, ask: Ask, p: Array, output: Output) -> Any:
    properties = leg.properties
    rows = output.values
    if rows is None:
        rows = np.full((len(p), properties.output_size or (objective.output_size or 1) + objective.appended), np.nan)
    else:
        properties.output_size = rows.shape[1]
    if ask.raw:
        _record_failures(objective, leg, p, np.flatnonzero(~np.isfinite(rows).all(axis=1)), output)
        return rows
    values = objective.values(ask.u, rows, properties.preference_constant)
    if ask.anew and values.cost.min() < np.inf:
        leg.best = None
        leg.best_known = np.inf, np.inf
    if len(p):
        leg.best = Point.lowest(objective, ask.u, values, leg.best.rank if leg.best else leg.best_known) or leg.best
        leg.asks += 1
        if leg.asks == 1 and leg.chains.is_local_search:
            _note_first_costs(objective, leg, ask, values.cost)
        if leg.asks.bit_count() == 1 and ask.fixed is None:  # ever more seldom, as the leg's points draw together
            _note_samples(leg, ask.u, values.cost)
        if objective.space.n == 2 and leg.stream_key[0] < _LANDSCAPE_LEGS:
            _note_landscape(leg, ask.u, values.cost)
        if some(np.isinf(values.cost)):  # A sum of squares that merely overflows is no failure of the model.
            bad = np.flatnonzero(np.isinf(values.cost))
            _record_failures(objective, leg, p, bad[~np.isfinite(rows[bad]).all(axis=1)], output)
    if objective.unpenalised:
        return values.r, values.cost
    return objective.penalised(ask.u, values, properties.preference_constant, ask.penalty or properties.penalty)


def _derivatives(objective: Objective, leg: Leg, ask: Ask, p: Array, output: Output) -> Array:
    """Derivatives that fail are NaN, and the methods then fall back on differences."""
    values = output.values
    if output.failures:
        _record_failures(objective, leg, p, np.array(list(output.failures)), output)
    if ask.kind == "gradient":
        return objective.gradient(ask.u, p, np.full(p.shape, np.nan) if values is None else values)
    if values is None:
        values = np.full((len(p), leg.properties.output_size or 1, p.shape[1]), np.nan)
    return objective.jacobian(p, values)


def _note_first_costs(objective: Objective, leg: Leg, ask: Ask, cost: Array) -> None:
    is_there = (ask.u == objective.space.snap(leg.chains.u)[ask.chain]).all(axis=1)
    leg.first_costs = np.full(len(leg.spent), np.nan)
    leg.first_costs[ask.chain[is_there]] = cost[is_there]


def _note_samples(leg: Leg, u: Array, cost: Array) -> None:
    """With every amplitude at zero, a point says nothing of the model."""
    linear = leg.properties.linear
    telling = np.isfinite(cost)
    if some(linear):
        telling &= (u != 0) @ linear
    (rows,) = telling.nonzero()
    rows = rows[:: 1 + rows.size // _SAMPLES_OF_AN_ASK]
    new = np.concatenate([u, cost[:, None]], axis=1).take(rows, 0)
    leg.samples = new if leg.samples is None else np.concatenate([leg.samples, new])


def _note_landscape(leg: Leg, u: Array, cost: Array) -> None:
    kept = np.empty((0, 3)) if leg.landscape is None else leg.landscape
    if room := _LANDSCAPE_POINTS - len(kept):
        leg.landscape = np.concatenate([kept, np.concatenate([u[:room], cost[:room, None]], axis=1)])


def _record_failures(objective: Objective, leg: Leg, p: Array, rows: Array, output: Output) -> None:
    if not rows.size:
        return
    if not leg.first_failure:
        first = output.failures.get(int(rows[0]), NOT_FINITE)
        leg.first_failure = first.in_full(objective.describe(p[rows[0]]))
    kept = rows[: max(min(_MOST_FAILURES_KEPT, _MOST_FAILED_VALUES // p.shape[1]) - leg.failed, 0)]
    if kept.size:
        messages = [output.failures.get(row, NOT_FINITE).message for row in kept.tolist()]
        leg.failures.append({"x": p[kept], "message": np.array(messages, object)})
    leg.failed += rows.size
    leg.faults += sum(failure.fault for failure in output.failures.values())
    leg.given_up += sum(failure.message.startswith(GIVEN_UP) for failure in output.failures.values())
