"""Running a model once, to say whether it works and what a whole run would cost."""

import contextlib
import time

import numpy as np

from ensemble.backends import threads
from ensemble.backends.calls import Call
from ensemble.backends.driver import Job
from ensemble.backends.worker import Task, Worker
from ensemble.methods.draws import first_point
from ensemble.run.request import Request


def trial(request: Request) -> tuple[list[str], bool]:
    """Lines for the user, and whether all is well."""
    objective, space = request.objective, request.objective.space
    u = first_point(objective)[None]
    p = space.natural(u)
    worker = Worker(Job(objective, None, request.timeout, request.retries), "serial")
    with contextlib.closing(worker), threads.limited(threads.blas_threads()), np.errstate(all="ignore"):
        began = time.perf_counter()
        output = worker.run(Task(call=Call("values", p, None))).output
        seconds = time.perf_counter() - began
        assert output is not None
        cost = np.inf if output.values is None else objective.values(u, output.values)[1][0]
    lines = [f"{space.n} free parameters of {len(space.names)}. The model was run once, at {objective.describe(p[0])}."]
    if np.isinf(cost) or output.values is None:
        cause = (
            (output.failures[0].detail or output.failures[0].message)
            if output.failures
            else "Its output is not finite."
        )
        return [*lines, f"It failed there. A run would go on to other points.\n{cause.rstrip()}"], False
    residuals = f" from {output.values.shape[1]:,} residuals" if objective.least_squares else ""
    return [
        *lines,
        f"It took {_duration(seconds)}, and gave cost {cost:.8g}{residuals}.",
        _forecast(request, seconds),
    ], True


def _forecast(request: Request, seconds: float) -> str:
    n, method, stop = request.objective.space.n, request.method, request.stop
    usual, budget = method._usual_evaluations(n), stop._budget(n, method._sized)
    counts = [("about", usual)] if budget is None or usual < budget else []
    counts += [] if budget is None else [("at most", budget)]
    parts = [f"{word} {count:,} evaluations ({_duration(count * seconds)} on one worker)" for word, count in counts]
    limit = "" if stop.seconds is None else f" It stops after {_duration(stop.seconds)}."
    return f"A run of {method._name} would take {', and '.join(parts)}.{limit}"


def _duration(seconds: float) -> str:
    for unit, size in ("days", 86_400), ("hours", 3600), ("minutes", 60), ("s", 1):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{1000 * seconds:.4g} ms" if seconds > 0.1 else f"{1000 * seconds:.2g} ms"
