"""Trying a model at one point, to say whether it works and what a whole run would cost."""

import contextlib

import numpy as np

from ensemble.backends import threads
from ensemble.backends.driver import Job
from ensemble.backends.worker import Task, Worker
from ensemble.engine.calls import Call
from ensemble.engine.stopping import budget_of
from ensemble.numerics import differences
from ensemble.problem.objective import Objective
from ensemble.problem.problem import MOST_DENSE
from ensemble.run.request import Request

_QUICK = 1.0  # seconds; tuned: a second run costs little below it, and above it starting a process hardly counts
_BESIDE = 1e-6  # of each span: the second run is not at the same point, since a model may remember its results

# For comparing a model's derivatives with central differences.
_OFF_START = 0.01  # of each span
_STEP = 1e-5  # of each parameter's size: about ε^(1/3),
_LONGEST_STEP = 1e-3  # but at most this share of its span, to stay inside the box
_ROUNDING = 1e-10  # of the model's output
_AGREEMENT = 1e-3  # far above the error of the differences, and far below that of a wrong formula


def dry_run(request: Request) -> tuple[list[str], bool]:
    """Lines for the user, and whether all is well."""
    objective = request.objective
    space = request.objective.space
    u = objective.first if request.earlier is None else request.earlier[0]
    worker = Worker(Job(objective, None, request.timeout, request.retries), "serial")
    p = space.natural(u)
    lines = [f"{space.n:,} free parameters of {len(space.names):,}. The model was run at {objective.describe(p)}."]
    with contextlib.closing(worker), threads.limited(threads.blas_threads()), np.errstate(all="ignore"):
        task = Task(call=Call("values", p[None], None))
        reply = worker.run(task)
        assert reply.output is not None
        rows, failures = reply.output
        values = None if rows is None else objective.values(u[None], rows)
        if rows is None or values is None or np.isinf(values.cost[0]):
            cause = (failures[0].detail or failures[0].message) if failures else "Its output is not finite."
            if failures and objective.info.workspace is not None:  # The traceback would be ours, not the user's.
                cause = cause[max(cause.rfind("ProgramError: "), 0) :].removeprefix("ProgramError: ")
            return [*lines, f"It failed there. A run would go on to other points.\n{cause.rstrip()}"], False
        beside = space.natural(differences.inward(space, u, _BESIDE * space.span(u))[None])
        seconds = _usual_seconds(worker, Task(call=Call("values", beside, None)), reply.seconds)
        cost = objective.likelihood.reported(values.cost)[0]
        residuals = f" from {objective.residuals(values.r[0]).size:,} residuals" if objective.least_squares else ""
        lines.append(f"It took {_duration(seconds)}, and gave cost {cost:.8g}{residuals}.")
        if objective.info.remarks is not None:
            lines.append(objective.info.remarks(p))
        verdicts = []
        if "formula" not in objective.info.description and space.n <= MOST_DENSE:
            kinds = [kind for kind in ("jacobian", "gradient") if objective.functions[kind] is not None]
            verdicts = [_compare(worker, objective, kind, rows.shape[1]) for kind in kinds]
    return [*lines, *(line for line, _ in verdicts), _expected_time(request, seconds)], all(ok for _, ok in verdicts)


def _usual_seconds(worker: Worker, task: Task, first: float) -> float:
    """What one evaluation takes in a run, given that the very first took `first` seconds.

    The first also pays for imports, and for starting the process that enforces a timeout. That can be a hundred times
    the work of a quick model, which is therefore timed again.
    """
    if first >= _QUICK:
        return first
    again = worker.run(task)
    assert again.output is not None
    return first if again.output.failures else min(first, again.seconds)


def _compare(worker: Worker, objective: Objective, kind: str, size: int) -> tuple[str, bool]:
    """The model's own derivatives against central differences, a little off the start, where errors could hide."""
    space = objective.space
    columns = np.arange(objective.space.n)
    uneven = 1 + np.sin(columns) / 2
    u = differences.inward(space, objective.first, _OFF_START * space.span(objective.first) * uneven)[None]
    h = np.minimum(_STEP * differences.first_sizes(space, u), _LONGEST_STEP * space.span(u))
    points = np.concatenate([differences.shifted(u, space.clip(u + side * h), columns)[0] for side in (1, -1)])
    p = space.natural(u)
    own, rows = (
        worker.run(Task(call=call)).output
        for call in (Call(kind, p, size), Call("values", space.natural(points), size))
    )
    assert own is not None and rows is not None
    if own.values is None or rows.values is None:
        return (
            f"The {kind} could not be compared: {next(iter((own.failures or rows.failures).values())).message}",
            False,
        )
    values = objective.values(points, rows.values)
    above, below = np.split(values.r if kind == "jacobian" else values.cost[:, None], 2)
    expected = (above - below) / (2 * h.T)
    given = objective.jacobian(p, own.values)[0] if kind == "jacobian" else objective.gradient(u, p, own.values).T
    rounding = _ROUNDING * np.abs(above).max() / h[0]
    error = np.abs(given - expected).max(axis=1) / (np.maximum(np.abs(given), np.abs(expected)).max(axis=1) + rounding)
    error[space.integer] = 0.0
    wrong = [f"{space.names[space.free[j]]} (by {100 * error[j]:.2g}%)" for j in np.flatnonzero(~(error < _AGREEMENT))]
    if wrong:
        return f"The {kind} DISAGREES with differences for {', '.join(wrong)}, at {objective.describe(p[0])}.", False
    return f"The {kind} agrees with differences, to {error.max():.0e}.", True


def _expected_time(request: Request, seconds: float) -> str:
    n = request.objective.space.n
    method = request.method
    stop = request.stop
    usual = method.usual_evaluations_for(request.objective)
    budget = budget_of(stop, n, method.sized)
    counts = [("about", usual)] if budget is None or usual < budget else []
    counts += [] if budget is None else [("at most", budget)]
    parts = [f"{word} {count:,} evaluations ({_duration(count * seconds)} on one worker)" for word, count in counts]
    limit = "" if stop.seconds is None else f" It stops after {_duration(stop.seconds)}."
    return f"A run of {method.name} would take {', and '.join(parts)}.{limit}"


def _duration(seconds: float) -> str:
    for unit, size in ("days", 86_400), ("hours", 3600), ("minutes", 60), ("s", 1):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{1000 * seconds:.4g} ms" if seconds > 0.1 else f"{1000 * seconds:.2g} ms"
