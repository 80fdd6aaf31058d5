"""Plots of a `Result`. They need only what its file holds.

Each is `plot(result, ax=None)`, and returns the matplotlib axes that it drew on. A plot with several panels cuts them
from the place of a single `ax`, or takes an array of as many. One that does not apply to the run raises `InputError`.

In the place of a result it takes its file, or a list or a dict of several. `costs` and `progress` draw those on the
same axes. The others draw them side by side, and return a list.
"""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from ensemble.problem.problem import Problem
from ensemble.results.fit import Fit
from ensemble.results.forecasts import Forecast
from ensemble.results.plots import corner as corner_plot
from ensemble.results.plots import curve, ensembles, landscape, several, site, starts, sweeps, time_courses, trace
from ensemble.results.plots import failures as failure_plot
from ensemble.results.plots import profiles as profile_plot
from ensemble.results.plots import progress as progress_plots
from ensemble.results.result import Result, as_results, fit_of
from ensemble.results.runs import Runs
from ensemble.results.sensitivity import Sensitivity

__all__ = [
    "chain", "corner", "costs", "ensemble", "failures", "field", "fit", "forecasts", "misfits", "observables", "path",
    "profiles", "progress", "sensitivity", "site_map", "spread", "swaps", "sweep", "workers",
]  # fmt: skip

Source = Result | str | os.PathLike[str]
Shown = Source | Iterable[Source] | Mapping[str, Source]


def _drawn(given: Shown, ax: Any, draw: Callable[[Fit, Any], Any], arrange: Any = several.side_by_side) -> Any:
    fits = {label: fit_of(result) for label, result in as_results(given, "A plot")}
    is_one = isinstance(given, Result | str | os.PathLike)
    return draw(fits.popitem()[1], ax) if is_one else arrange(fits, ax, draw)


def fit(result: Shown, ax: Any = None) -> Any:
    """The data and the fit, over the residuals. With no axis to the data, it is the fit against the data.

    Returns both axes. A model that gives only residuals has one.
    """
    return _drawn(result, ax, curve.data_and_fit)


def observables(result: Shown, ax: Any = None) -> Any:
    """Of a PEtab problem: the measurements and their fit. Axes for each observable, and a colour for each condition."""
    return _drawn(result, ax, time_courses.time_courses)


def site_map(result: Shown, ax: Any = None) -> Any:
    """Stations coloured by their mean residual, with the fitted zones, stacks or source, and their 95% ellipses."""
    return _drawn(result, ax, site.site_map)


def ensemble(result: Shown, ax: Any = None) -> Any:
    """Of an inversion: the prior's and the posterior's fits, less the data. Axes for each group."""
    return _drawn(result, ax, ensembles.fits)


def misfits(result: Shown, ax: Any = None) -> Any:
    """Of the same: the misfit of each group of observations, at each iteration."""
    return _drawn(result, ax, ensembles.misfits)


def field(result: Shown, ax: Any = None) -> Any:
    """Of an aquifer with pilot points: maps of the field, and of its standard deviation. Returns both axes."""
    return _drawn(result, ax, ensembles.field)


def corner(result: Shown, ax: Any = None, *, parameters: Sequence[str] | None = None) -> Any:
    """Each parameter alone, and each pair: from the posterior, else the linear estimate, else the search's chains.

    By default it has the first 8 free parameters. Returns a square array of axes.
    """
    return _drawn(result, ax, lambda fit, ax: corner_plot.corner(fit, ax, parameters))


def profiles(result: Shown, ax: Any = None, *, parameters: Sequence[str] | None = None) -> Any:
    """Each profile's rise in cost, with its interval, and dotted the parabola of the linear estimate.

    By default it has the first 24 that were made. Returns an array of axes.
    """
    return _drawn(result, ax, lambda fit, ax: profile_plot.profiles(fit, ax, parameters))


def costs(result: Shown, ax: Any = None) -> Any:
    """The lowest cost from each start, sorted. A plateau is a minimum that many starts found."""
    return _drawn(result, ax, starts.costs, several.overlaid)


def spread(result: Shown, ax: Any = None, *, parameters: Sequence[str] | None = None) -> Any:
    """Where each start ended in each parameter, coloured by cost. By default, the first 20 free parameters."""
    return _drawn(result, ax, lambda fit, ax: starts.spread(fit, ax, parameters))


def progress(result: Shown, ax: Any = None) -> Any:
    """The best cost so far, against the evaluations spent."""
    return _drawn(result, ax, progress_plots.progress, several.overlaid)


def workers(result: Shown, ax: Any = None) -> Any:
    """How busy each worker was, through the run."""
    return _drawn(result, ax, progress_plots.workers)


def failures(result: Shown, ax: Any = None, *, parameters: Sequence[str] | None = None) -> Any:
    """Where the model failed, among points where it worked. By default, in the two parameters that part them best."""
    return _drawn(result, ax, lambda fit, ax: failure_plot.failures(fit, ax, parameters))


def path(
    result: Shown, ax: Any = None, *, parameters: Sequence[str] | None = None, problem: Problem | None = None
) -> Any:
    """Starts joined to their ends, and the best point's path, over contours in two parameters, by default the first.

    The contours of a formula or a tabulated surface are exact, with the other parameters at their best. So are those
    of any `problem` that is given, whose model is then run 8,100 times. Otherwise they join the lowest recorded costs.
    """
    return _drawn(result, ax, lambda fit, ax: landscape.path(fit, ax, parameters, problem))


def chain(result: Shown, ax: Any = None, *, number: int | None = None) -> Any:
    """A chain's best, current and proposed cost, over its temperature and acceptance rate. Returns three axes."""
    return _drawn(result, ax, lambda fit, ax: trace.chain(fit, ax, number))


def swaps(result: Shown, ax: Any = None) -> Any:
    """The share of swaps made between each chain and the next hotter, in the search or else in the sampling."""
    return _drawn(result, ax, trace.swaps)


def sweep(
    runs: Runs | Shown, ax: Any = None, *, parameters: Sequence[str] | None = None, output: int | None = None
) -> Any:
    """The cost of each model run, or the `output` of that index, against each parameter. Returns an array of axes.

    By default it has the first 12 parameters that vary. Marks along the top are runs that failed.
    """
    if isinstance(runs, Runs):
        return sweeps.scatter(runs, ax, parameters, output)
    return _drawn(runs, ax, lambda fit, ax: sweeps.scatter(fit.runs, ax, parameters, output))


def sensitivity(analysis: Sensitivity | Shown, ax: Any = None) -> Any:
    """The indices of the 20 parameters that matter most, for the cost and each output. Returns an array of axes."""
    return _drawn(analysis.result if isinstance(analysis, Sensitivity) else analysis, ax, sweeps.sensitivity)


def forecasts(given: Mapping[str, Forecast] | Shown, ax: Any = None) -> Any:
    """The first 12 of what `forecast` returned, or of a file's, with their intervals. Returns an array of axes."""
    if isinstance(given, Mapping) and all(isinstance(one, Forecast) for one in given.values()):
        return sweeps.intervals(given, ax)  # type: ignore[arg-type]
    return _drawn(given, ax, sweeps.forecasts)  # type: ignore[arg-type]
