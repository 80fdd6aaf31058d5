"""`solve`, `fit` and `load`."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ensemble.backends import choice
from ensemble.errors import InputError
from ensemble.problem.curves import curve_problem
from ensemble.problem.problem import Problem
from ensemble.run.progress import Progress
from ensemble.run.request import Request
from ensemble.run.session import execute
from ensemble.search.stop import Stop
from ensemble.search.strategy import Method
from ensemble.store.result import Result

_DEFAULT_STOP = Stop()
_OF_THE_PROBLEM = "loss", "loss_scale", "priors", "constraints", "penalty", "preference"


def solve(
    problem: Problem,
    method: str | Method = "auto",
    *,
    backend: Any = "serial",
    workers: int | None = None,
    seed: int | None = None,
    stop: Stop = _DEFAULT_STOP,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    timeout: float | None = None,
    retries: int = 0,
    progress: bool | None = None,
    callback: Callable[[Progress], Any] | None = None,
    from_run: Result | str | os.PathLike[str] | None = None,
) -> Result:
    """Finds the parameters of least cost.

    Args:
        method: A method, or its name for the default settings.
        backend: "serial", "dask", "mpi", "auto", a `distributed.Client` or an mpi4py communicator.
        workers: The size of a local Dask cluster. Given alone, it means Dask.
        seed: Gives the same bits on every back end. One is drawn if it is left out.
        stop: When to end.
        output: An HDF5 file to keep the run in. An existing one needs `resume` or `overwrite`.
        resume: Take up the run in `output`, or begin it if there is none.
        timeout: Seconds for one evaluation. The model then runs in a child process, whose crash is survived too.
        retries: How often to try a failed point again.
        progress: Show progress on standard error. By default, only once the run has lasted a while.
        callback: Called with the progress after each leg. If it returns true, the run stops.
        from_run: An earlier result, or its file, whose best minima are the first starts. They are matched by name.

    Raises:
        InputError: Something given cannot be used. It is a `ValueError`.
        RunError: A worker or the scheduler was lost. The output can be resumed.
    """
    settings = seed, stop, output, resume, overwrite, timeout, retries, progress, callback, from_run
    return carry_out(lambda: Request(problem, method, *settings), backend, workers)


def carry_out(prepare: Callable[[], Request], backend: Any, workers: int | None) -> Result:
    """Under MPI, an error in `prepare` on any rank is raised on all."""
    comm = choice.communicator(backend)

    def checked() -> tuple[Request, Any]:
        return prepare(), choice.opener(backend, workers)

    if comm is None:
        return execute(*checked(), None)
    from ensemble.backends.mpi import agree

    return execute(*agree(comm, checked), comm)


def fit(
    model: str | Callable[..., Any],
    x: Any,
    y: ArrayLike,
    *,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool | None = None,
    **as_solve: Any,
) -> Result:
    """Fits a curve to data. Other keywords are those of `solve`, and `Problem`'s from `loss` onward.

    Args:
        model: A formula such as "y = a*exp(-x/tau)", or a function `f(x, a, tau)` as for `curve_fit`.
        x: The independent variable. For a formula with other names or several, a mapping of names to columns.
        start, bounds: By name, a value to try first and `(low, high)`. Both are optional.
        sigma: The standard deviations of `y`, or its covariance matrix.
        absolute_sigma: Do not rescale errors by reduced χ². Unlike in `curve_fit`, it is true if `sigma` is given.
    """
    if "p0" in as_solve:
        raise InputError("There is no p0. A start is optional, and goes by name: start={'a': 1.5}.")
    settings = {key: as_solve.pop(key) for key in _OF_THE_PROBLEM if key in as_solve}
    problem = curve_problem(model, x, y, start, bounds, sigma, absolute_sigma=absolute_sigma, **settings)
    return solve(problem, **as_solve)


def load(path: str | os.PathLike[str]) -> Result:
    """The result in a file, also while its run is going."""
    from ensemble.store.files import read

    return Result(read(Path(os.path.realpath(Path(path).expanduser()))))
