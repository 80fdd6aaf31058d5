"""The public functions."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from numpy.typing import ArrayLike

from ensemble.backends import choice
from ensemble.backends.mpi.world import agree, from_first
from ensemble.engine.method import Settings
from ensemble.engine.stopping import Stop
from ensemble.errors import InputError, check_keywords, check_path, checks_keywords
from ensemble.problem.curves.arguments import curve_problem
from ensemble.problem.curves.given import Arguments
from ensemble.problem.curves.times import Clock
from ensemble.problem.problem import Problem
from ensemble.problem.registered import KEYWORDS
from ensemble.results.forecasts import Forecast
from ensemble.results.result import Result, as_result, as_results, fit_of
from ensemble.results.runs import Runs
from ensemble.results.sensitivity import Sensitivity
from ensemble.run import session
from ensemble.run.progress import Display, Progress
from ensemble.run.request import Observer, Request

if TYPE_CHECKING:
    from ensemble.results.comparison import Comparison
    from ensemble.results.each import Fits

T = TypeVar("T")
Source = Result | str | os.PathLike[str]  # a result, or its file

_DEFAULT_STOP = Stop()
_OF_THE_PROBLEM = "loss", "loss_scale", "priors", "constraints", "penalty", "preference", "derived"


@checks_keywords
def solve(
    problem: Problem,
    method: str | Settings | None = None,
    *,
    backend: Any = "serial",
    workers: int | None = None,
    ranks_per_worker: int | None = None,
    seed: int | None = None,
    stop: Stop = _DEFAULT_STOP,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    timeout: float | None = None,
    retries: int = 0,
    progress: bool | None = None,
    callback: Callable[[Progress], Any] | None = None,
    from_run: Source | Iterable[Source] | None = None,
    keep_runs: bool = False,
) -> Result:
    """Finds the parameters of least cost.

    Args:
        method: A method, or its name for the default settings. By default "auto", or a control file's own.
        backend: "serial", "dask", "mpi", "auto", a `distributed.Client` or an mpi4py communicator.
        workers: The size of a local Dask cluster. Given alone, it means Dask.
        ranks_per_worker: Under MPI, for a model that is itself parallel. So many ranks call it together, and
            `worker().comm` is their communicator.
        seed: Gives the same bits on every back end. One is drawn if it is left out.
        stop: When to end.
        output: An HDF5 file to keep the run in. An existing one needs `resume` or `overwrite`.
        resume: Take up the run in `output`, or begin it if there is none. More `starts` extend a multistart.
        timeout: Seconds for one evaluation. The model then runs in a child process, whose crash is survived too.
        retries: How often to try a failed point again.
        progress: Show progress on standard error. By default, only once the run has lasted a while.
        callback: Called with the progress after each leg. If it returns true, the run stops.
        from_run: Earlier results, or their files, whose best minima are the first starts. They are matched by name.
        keep_runs: Record every run of the model, as `result.runs`, up to 25 million numbers in all.

    Raises:
        InputError: Something given cannot be used. It is a `ValueError`.
        RunError: A worker or the scheduler was lost. The output can be resumed.
        KeyboardInterrupt: With no `output`, it has the work so far as its `result`, and names a file that has it too.
    """

    def prepare() -> Request:
        running = timeout, retries, progress, callback
        return Request(problem, method, seed, stop, output, resume, overwrite, *running, from_run, keep_runs)

    def lead(request: Request, *rest: Any) -> Result:
        result = session.lead(request, *rest)
        if (afterwards := request.objective.info.afterwards) and request.output and result.minima:
            Display(progress).note(afterwards(request.output, fit_of(result).contents.groups, overwrite))
        return result

    return carry_out(prepare, backend, workers, ranks_per_worker, lead)


def carry_out(
    prepare: Callable[[], Request],
    backend: Any,
    workers: int | None,
    ranks_per_worker: int | None,
    lead: Callable[..., Result] = session.lead,
) -> Result:
    """Runs the request that `prepare` makes. Its result has its problem at hand."""
    request, result = on_backend(prepare, backend, workers, ranks_per_worker, lead)
    fit_of(result).problem = request.problem
    return result


def on_backend(
    prepare: Callable[[], Request],
    backend: Any,
    workers: int | None,
    ranks_per_worker: int | None,
    lead: Callable[..., T],
) -> tuple[Request, T]:
    """The request, and what `lead` makes of it. Under MPI, an error in `prepare` on any rank is raised on all."""
    comm = choice.communicator(backend)

    def checked() -> tuple[Request, Any]:
        return prepare(), choice.opener(backend, workers)

    with choice.team(comm, ranks_per_worker) as team:
        request, opener = checked() if comm is None else agree(comm, checked)
        return request, session.execute(request, opener, team, lead)


def fit(
    model: str | Callable[..., Any],
    x: Any,
    y: Any = None,
    *,
    p0: ArrayLike | None = None,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    sigma: ArrayLike | str | None = None,
    absolute_sigma: bool | None = None,
    sigma_x: ArrayLike | Mapping[str, ArrayLike] | None = None,
    by: ArrayLike | str | None = None,
    each: Sequence[str] = (),
    tie: Mapping[str, str] | None = None,
    integer: Sequence[str] = (),
    log: Sequence[str] = (),
    jacobian: Callable[..., Any] | bool | None = None,
    time_unit: str | None = None,
    origin: Any = None,
    time_zone: str | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    **as_solve: Any,
) -> Result:
    """Fits a curve to data.

    Other keywords are those of `solve`, `Problem`'s from `loss` onward, and what some likelihoods need of each row.

    Args:
        model: A formula such as "y = a*exp(-x/tau)", or a function `f(x, a, tau)` as for `curve_fit`.
        x: The independent variable. For a formula with other names or several, a mapping of names to columns.
        y: The measured values, which may be complex. Rows with a NaN or a masked value are left out, with a warning.
        start, bounds: By name, a value to try first and `(low, high)`. Both are optional.
        p0: The same as `start`, as a value for each parameter in order.
        sigma: The standard deviations of `y`, or its covariance matrix. If they are not known, "estimate", or a
            formula of further parameters and the prediction, such as "s0 + s1*fit".
        absolute_sigma: Do not rescale errors by reduced χ². Unlike in `curve_fit`, it is true if `sigma` is given.
        sigma_x: The standard deviations of `x`, for orthogonal distance regression; by name, if it has several columns.
        by: For several data sets, a label for each row. Or give `y` as a list or a dict of the sets.
        each: The parameters that each set has for itself, named as `a[label]`. The others are shared.
        tie: By name, formulas of other parameters, such as {"a2": "a1/2"}. A tied parameter is not searched.
        integer, log: The parameters that are whole numbers, and those to search by order of magnitude.
        jacobian: A function of the same arguments that returns the derivatives, (values, parameters). True says that
            the model returns them itself, as `(values, jacobian)`.
        time_unit, origin: If `x` holds dates, how they count. By default, in days from the earliest.
        time_zone: That of dates which have none, such as "Europe/Berlin". "UTC" takes them as written.
        missing: The numbers that stand for a missing value, such as -9999. "none" says that all the rest are data.
    """
    check_keywords("fit", as_solve, _OF_FIT)
    per_row = {key: value for key in KEYWORDS if (value := as_solve.pop(key, None)) is not None}
    settings = {key: as_solve.pop(key) for key in _OF_THE_PROBLEM if key in as_solve}
    reading = Clock(time_unit, origin, time_zone), missing
    given = Arguments(model, x, y, start, bounds, p0, sigma, sigma_x, by, each, tie, integer, log, jacobian, *reading)
    given.per_row = per_row
    return solve(curve_problem(given, absolute_sigma=absolute_sigma, **settings), **as_solve)


_OF_FIT = [
    name
    for name in (*inspect.signature(fit).parameters, *inspect.signature(solve).parameters, *_OF_THE_PROBLEM, *KEYWORDS)
    if name not in ("problem", "as_solve")
]


@checks_keywords
def fit_each(
    model: str | Callable[..., Any],
    x: Any,
    y: Any = None,
    *,
    dim: str | None = None,
    by: ArrayLike | str | None = None,
    p0: ArrayLike | None = None,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    sigma: Any = None,
    absolute_sigma: bool | None = None,
    loss: str | float | None = None,
    loss_scale: float = 1.0,
    tie: Mapping[str, str] | None = None,
    derived: Mapping[str, str] | None = None,
    log: Sequence[str] = (),
    time_unit: str | None = None,
    origin: Any = None,
    time_zone: str | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    backend: Any = "serial",
    workers: int | None = None,
    seed: int | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool | None = None,
) -> "Fits":
    """Fits one curve to each of many data sets, with no start. A set that cannot be fitted fails alone.

    Args:
        x: Shared by the sets, or shaped as `y`. For a DataArray, it may be the name of a coordinate, or None.
        y: Shaped (..., m), with NaN for a gap. It may be an array of NumPy, Dask, HDF5 or Zarr, a DataArray, or a data
            frame. Or a list or a dict of sets of any lengths.
        dim: The dimension of a DataArray along which each set lies.
        by: For a long table, a label for each row, or the name of that column.
        sigma: The standard deviations: one for all, for each x, for each set, or for each value.

    The other arguments are those of `fit` and `solve`.
    """
    from ensemble.batch import arguments, loop

    def prepare() -> Request:
        reading = Clock(time_unit, origin, time_zone), missing
        given = Arguments(model, x, y, start, bounds, p0, sigma, None, by, (), tie, (), log, None, *reading)
        settings = {"absolute_sigma": absolute_sigma, "loss": loss, "loss_scale": loss_scale}
        method = loop.FitEach(*arguments.read(given, dim, settings, derived))
        return Request(method.problem, method, seed, _DEFAULT_STOP, output, resume, overwrite, None, 0, progress, None)

    request, fits = on_backend(prepare, backend, workers, None, loop.lead)
    return fits.labelled_like(request.method.source.like)  # type: ignore[no-any-return]


def load(path: str | os.PathLike[str]) -> Any:
    """The result in a file, also while its run is going. For a file of `fit_each`, it is what that returns."""
    if not isinstance(path, str | os.PathLike):
        return as_result(path, "path")
    from ensemble.results.each import Fits
    from ensemble.store import files

    contents = files.read(path, with_state=False)
    return (Fits if "fits" in contents.groups else Result)(contents, files.resolved(path))


@checks_keywords
def merge(runs: Iterable[Source], output: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> Result:
    """Pools shards, seeds or methods into one result. It needs no model.

    A start that is in several of the runs counts once. A shard that is missing or unfinished is named in a warning.

    Args:
        runs: Results or their files, all of one problem.
        output: A file for the merged run, which can then be resumed to extend it.
    """
    from ensemble.run import merging

    if isinstance(runs, Result | str | os.PathLike):
        raise InputError("merge takes the runs in one list, such as merge(['a.h5', 'b.h5'], output='all.h5').")
    return merging.merge(runs, None if output is None else check_path("output", output), overwrite)


@checks_keywords
def profile(
    run: Source,
    problem: Problem | None = None,
    *,
    parameters: str | Sequence[str] | None = None,
    level: float = 0.95,
    backend: Any = "serial",
    workers: int | None = None,
    ranks_per_worker: int | None = None,
    stop: Stop = _DEFAULT_STOP,
    timeout: float | None = None,
    retries: int = 0,
    progress: bool | None = None,
) -> Result:
    """Finds profile-likelihood intervals. It returns the result with its `profiles`, and adds them to its file.

    Args:
        run: A result, or its file.
        problem: The one that was solved. It is known already if the result came from this process, or fits a formula.
        parameters: The names to profile. By default, all that are free.
        level: The intervals' confidence.
        stop: Its `evaluations` and `seconds` apply. If the run has a file, the same call goes on from a stop or a kill.
        timeout: By default, the run's.

    The other arguments are those of `solve`.
    """
    from ensemble.run import study

    plan = partial(study.profiling, parameters=parameters, level=level)

    def prepare() -> Request:
        return study.request(fit_of(as_result(run, "run")), problem, plan, None, stop, timeout, retries, progress)

    return carry_out(prepare, backend, workers, ranks_per_worker, study.lead)


@checks_keywords
def sample(
    run: Source,
    problem: Problem | None = None,
    *,
    method: str = "auto",
    draws: int = 1000,
    chains: int = 4,
    temperatures: int | None = None,
    thin: int | None = None,
    seed: int | None = None,
    backend: Any = "serial",
    workers: int | None = None,
    ranks_per_worker: int | None = None,
    stop: Stop = _DEFAULT_STOP,
    timeout: float | None = None,
    retries: int = 0,
    progress: bool | None = None,
) -> Result:
    """Samples the posterior. It returns the result with its `posterior`, and adds that to its file.

    Args:
        method: "auto" is importance sampling around the minima, and where that fails "smc", which is sequential Monte
            Carlo. Both give the evidence. "tempering" is parallel tempering.
        draws, chains: The shape of each parameter's draws is (chains, draws).
        temperatures: For tempering, which it then chooses: the rungs of each chain's ladder. By default, 3.
        thin: Likewise, the steps for each draw. By default, half the number of free parameters, and at least 2.
        seed: By default, the run's.

    The other arguments are those of `profile`.
    """
    from ensemble.run import study
    from ensemble.run.sampling import sampling

    plan = partial(sampling, draws=draws, chains=chains, method=method, temperatures=temperatures, thin=thin)

    def prepare() -> Request:
        return study.request(fit_of(as_result(run, "run")), problem, plan, seed, stop, timeout, retries, progress)

    return carry_out(prepare, backend, workers, ranks_per_worker, study.lead)


@checks_keywords
def compare(runs: Mapping[str, Source] | Iterable[Source], *, by: str | None = None) -> "Comparison":
    """Ranks fits of the same data. It gives {name: row}, best first, which prints as a table. It needs no model.

    Each row has the fit's `cost`, `aic`, `bic`, `log_evidence` and `weight`. The evidence needs a `sample` of the fit.

    Args:
        runs: Results or their files, by name or in a list.
        by: "evidence", "bic" or "aic". By default, the first of those that every fit has.
    """
    from ensemble.results import comparison

    return comparison.compare(((name, fit_of(result)) for name, result in as_results(runs, "compare")), by)


@checks_keywords
def sweep(
    problem: Problem,
    points: Any,
    *,
    backend: Any = "serial",
    workers: int | None = None,
    ranks_per_worker: int | None = None,
    seed: int | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    timeout: float | None = None,
    retries: int = 0,
    progress: bool | None = None,
) -> Runs:
    """Runs the model at some points. A run that fails is a marked row, with its message.

    Args:
        points: Rows of the parameters; a data frame or a CSV file, with their names; a number, to draw so many from
            the prior; or a result, for the draws of its posterior.
        resume: Take up the sweep in `output`, or begin it if there is none. It may be given more points at its end.

    The other arguments are those of `solve`.
    """
    from ensemble.run.sweeps import designs, loop

    def prepare() -> Request:
        running = output, resume, overwrite, timeout, retries, progress, None
        return designs.SweepRequest(problem, designs.for_sweep(points), seed, _DEFAULT_STOP, *running)

    runs = carry_out(prepare, backend, workers, ranks_per_worker, loop.lead).runs
    assert runs is not None
    return runs


@checks_keywords
def sensitivity(
    problem: Problem,
    method: str = "sobol",
    *,
    evaluations: int | None = None,
    backend: Any = "serial",
    workers: int | None = None,
    ranks_per_worker: int | None = None,
    seed: int | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    timeout: float | None = None,
    retries: int = 0,
    progress: bool | None = None,
) -> Sensitivity:
    """Finds how much each parameter moves each output, and the cost, over the whole of its prior or its bounds.

    Args:
        method: "sobol", for shares of the variance, or "morris", which ranks the parameters in far fewer runs.
        evaluations: The most model runs. For n free parameters, 1,024 × (n + 2) by default, or 32 × (n + 1) for Morris.
        resume: Take up the analysis in `output`, or begin it if there is none. It may be given more `evaluations`.

    The other arguments are those of `solve`.
    """
    from ensemble.run.sweeps import designs, loop

    def prepare() -> Request:
        running = output, resume, overwrite, timeout, retries, progress, None
        return designs.SweepRequest(problem, designs.Stars(method, evaluations), seed, _DEFAULT_STOP, *running)

    return Sensitivity(carry_out(prepare, backend, workers, ranks_per_worker, loop.lead))


@checks_keywords
def forecast(
    run: Source,
    f: Callable[[Any], Any] | Mapping[str, Any] | Problem | None = None,
    level: float = 0.9,
    *,
    problem: Problem | None = None,
    draws: int = 1024,
    backend: Any = "serial",
    workers: int | None = None,
    ranks_per_worker: int | None = None,
    seed: int | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    timeout: float | None = None,
    retries: int = 0,
    progress: bool | None = None,
) -> dict[str, Forecast]:
    """Gives a value, an error and an interval for whatever depends on the parameters of a fit.

    It uses the posterior or the ensemble, if there is one. Otherwise it makes the linear estimate, checks that by a few
    runs of `f` and of the fit's model, and replaces it if the check fails.

    Args:
        run: A result, or its file.
        f: A function of all the parameters, in order, that returns {name: number or array}. Or a dict of formulas. Or
            a scenario: a `Problem` with parameters of the same names, whose outputs are then forecast. By default, the
            outputs that a control file names as its forecasts.
        level: The intervals' confidence.
        problem: The one that was solved. It is known already if the result came from this process, or fits a formula.
        draws: The most runs of `f`, where it takes draws.
        output: A file for the fit with its forecasts, which makes the work resumable. It may be the fit's own.
        seed: By default, the run's.

    The other arguments are those of `solve`.
    """
    running = output, resume, overwrite, seed, timeout, retries, progress, Observer()
    return forecast_on((backend, workers, ranks_per_worker), lambda: (run, f, problem), level, draws, running)


def forecast_on(
    machine: tuple[Any, int | None, int | None],
    given: Callable[[], tuple[Any, Any, Problem | None]],
    level: float,
    draws: int,
    running: tuple[Any, ...],
) -> dict[str, Forecast]:
    """`given` makes the run, `f` and the problem, and `running` holds the fields of the `Stages` from `output` on."""
    from ensemble.run.sweeps import stages
    from ensemble.run.sweeps.forecast import Forecasting

    comm = choice.communicator(machine[0])

    def on_first(action: Callable[[], Any]) -> Any:
        return action() if comm is None else from_first(comm, agree(comm, lambda: None if comm.rank else action()))

    def prepare() -> Forecasting:
        run, f, problem = given()
        how = stages.Stages(lambda make, lead: carry_out(make, *machine, lead), on_first, *running)
        return Forecasting(fit_of(as_result(run, "run")), f, problem, level, draws, how)

    return (prepare() if comm is None else agree(comm, prepare)).complete()


def pest(path: str | os.PathLike[str]) -> Problem:
    """The problem of a PEST control file. Its cost is phi. `solve` takes its method and settings from the file."""
    from ensemble.formats.control_file import problem_of

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"pest needs the path of a control file, not {type(path).__name__}.")
    return problem_of(Path(path).expanduser())


def petab(path: str | os.PathLike[str]) -> Problem:
    """The problem of a PEtab YAML file. Its cost is −2 log(likelihood), with all its constants."""
    from ensemble.formats.petab_file import read_petab_file

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"petab needs the path of a YAML file, not {type(path).__name__}.")
    return read_petab_file(Path(path).expanduser()).problem
