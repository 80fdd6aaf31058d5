"""The public face of a `Fit`. What a plain fit does not print is imported only when it is asked for."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.diagnostics.findings import Finding, Severity
from ensemble.errors import InputError, check_path, checks_keywords
from ensemble.problem.definition import realization_names
from ensemble.records import Array
from ensemble.results import chain_statistics
from ensemble.results.chain_statistics import Statistics
from ensemble.results.derived import Estimate
from ensemble.results.fit import Fit, Minimum
from ensemble.results.forecasts import Forecast
from ensemble.results.posterior import Posterior
from ensemble.results.profiles import Profile
from ensemble.results.runs import Runs
from ensemble.results.text import blocks, checks
from ensemble.results.text.summary import short_summary
from ensemble.store.contents import Contents, iterations_in

MOST_RESULTS = 100_000  # that are given at once


class Result:
    """What `solve`, `fit` and `load` return. It prints as a table.

    Arrays hold every parameter, fixed ones too, in declared order and natural units.

    Attributes:
        x, parameters: The best point, as an array and by name. NaN if the model never worked. A σ that was
            estimated is among the `parameters` and `errors`, as `sigma` or `sigma[label]`.
        errors: Standard errors by name: zero for a fixed parameter, NaN where the data do not determine one.
        cost: The whole sum of squares, not half. For counts, the deviance; if σ is unknown, −2 log(likelihood).
        misfit: The cost without the preference term. Of a regularised fit or the smoother's, the data's alone.
        constraints: Each with `name`, `value`, `low`, `high`, `active` and `violated`.
        residuals: At the best point, weighted; those of priors come last.
        model_noise: The rms of the model's own noise, in the units of those or of a plain cost; 0.0 if it is smooth.
        minima: The distinct minima, best first, each with `x`, `cost` and `hits`.
        evaluations, failures: The model runs that counted, and how many of those failed.
        seed: Repeats the run.
        reason: Why it ended.
        converged: Whether the best point is a true minimum. It need not be the lowest: `reason` tells of that.
        reduced_chi_square, rmse, aic, bic: NaN where they do not apply.
        better: A lower minimum that `profile`, `sample` or a run made ahead met, or None.
    """

    def __init__(self, contents: Contents, path: Path | None = None) -> None:
        fit = Fit(contents, path)
        self._fit = fit
        self.x = fit.x
        self.parameters = {name: value for name, (value, _) in fit.estimates.items()}
        self.errors = {name: error for name, (_, error) in fit.estimates.items()}
        self.cost = fit.cost
        self.misfit = fit.misfit
        self.constraints = fit.constraints
        self.residuals = fit.residuals
        self.model_noise = fit.model_noise
        self.minima = fit.minima
        self.evaluations = fit.evaluations
        self.failures = fit.failures
        self.seed = fit.seed
        self.reason = fit.reason
        self.converged = fit.converged
        self.reduced_chi_square = fit.goodness.reduced_chi_square
        self.rmse = fit.goodness.rmse
        self.aic = fit.goodness.aic
        self.bic = fit.goodness.bic
        self.better = fit.better

    @cached_property
    def covariance(self) -> Array:
        """The matrix that the errors come from. For the smoother it is the ensemble's, and is made when asked for."""
        return self._fit.covariance

    @cached_property
    def derived(self) -> dict[str, Estimate]:
        """The derived quantities by name, each with its `value` and `error`."""
        return self._fit.derived

    @checks_keywords
    def predict(self, x: Any, *, by: Any = None) -> Any:
        """The fitted curve at `x`. With several data sets, `by` is the label of one, or a label for each x."""
        from ensemble.results.prediction import Prediction

        return Prediction(self._fit, x, by).values()

    @checks_keywords
    def band(self, x: Any, level: float = 0.95, *, by: Any = None) -> tuple[Any, Any]:
        """The low and the high edge of the curve's confidence band. It leaves out the scatter of new data."""
        from ensemble.results.prediction import Prediction

        return Prediction(self._fit, x, by).band(level)

    @cached_property
    def correlation(self) -> Array:
        """From the covariance. NaN for a parameter that is fixed or undetermined."""
        return self._fit.correlation

    @cached_property
    def rivals(self) -> list[Minimum]:
        """The other minima that the data cannot rule out with 95% confidence.

        For a plain cost they are those as low, until a profile or a sample has taken it for a likelihood.
        """
        return self._fit.rivals

    @cached_property
    def warnings(self) -> list[str]:
        """What the summary warns of."""
        return [finding.text for finding in self.findings if finding.severity is not Severity.DOUBT]

    @cached_property
    def findings(self) -> list[Finding]:
        """Those warnings, and any doubt of the search's, each with a `code`, a `severity` and its `text`."""
        return checks.findings_of(self._fit)

    @cached_property
    def profiles(self) -> dict[str, Profile]:
        """By name, the intervals that `profile` has found."""
        return self._fit.profiles

    @cached_property
    def posterior(self) -> Posterior | None:
        """What `sample` has drawn."""
        return self._fit.posterior

    @property
    def forecasts(self) -> dict[str, Forecast]:
        """By name, those that its control file names, and those that `forecast` has added to its file."""
        return dict(self._fit.forecasts)

    @property
    def ensembles(self) -> dict[int, dict[str, Array]]:
        """The smoother's, by iteration, as columns: `realization`, `x`, `outputs` and `misfit`. The base is first."""
        kept = self._fit.contents.groups.get("ensembles", {})
        return {
            iteration: {"realization": np.array(realization_names(self._fit.inversion, kept["realization"][rows]))}
            | {key: np.array(kept[key][rows]) for key in ("x", "outputs", "misfit")}
            for iteration, rows in iterations_in(kept).items()
        }

    @property
    def trace(self) -> dict[str, Array]:
        """The chains' steps, as columns: `chain`, `step`, `x`, `cost`, `proposed`, `accepted` and `temperature`."""
        return dict(self._fit.trace)

    @property
    def starts(self) -> dict[str, Array]:
        """A row for each local search, as columns.

        It began at `x0`, with `cost0`, and ended at `x`, with `cost` and a `status`. `minimum` is its index in
        `minima`, or −1. It took so many `evaluations` and `seconds`, and its start was `redrawn` so often. `start` is
        its number within its `series`, of which a merged run may have several.
        """
        return {key: column.copy() for key, column in self._fit.starts.items()}

    @property
    def runs(self) -> Runs | None:
        """Every run of the model, if it is a sweep, or `keep_runs` was set."""
        return self._fit.runs

    @checks_keywords
    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes it as a results file, which can be loaded, merged and resumed as any other."""
        from ensemble.store import files

        files.save(self._fit.contents, check_path("path", path), overwrite)

    def statistics(self, last: float = 0.5) -> Statistics:
        """The spread over the starts, and the correlations over the `last` share of each chain."""
        return chain_statistics.statistics(self._fit.chain_ends, self._fit.trace, last)

    def summary(self, full: bool = False) -> str:
        """The text that it prints as. The full one adds minima, correlations, chains, failures and settings."""
        if not full:
            return blocks.as_text(short_summary(self._fit))
        from ensemble.results.text.full_summary import full_summary

        return blocks.as_text(full_summary(self._fit))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Writes the full summary and the plots as one HTML file, which needs no network."""
        from ensemble.results.export.report import write_report

        write_report(self._fit, path)

    def to_csv(self, path: str | os.PathLike[str], table: str = "minima") -> None:
        """Writes the "minima", "starts", "trace", "failures", "profiles", "posterior", "runs", "sensitivity" or
        "forecasts".
        """
        from ensemble.results.export.tables import write_csv

        write_csv(self._fit, path, table)

    def to_geojson(self, path: str | os.PathLike[str], crs: str | None = None) -> None:
        """Writes the map of an aquifer, plume or source fit. `crs`, such as "EPSG:32631", names its coordinates."""
        from ensemble.results.export.geojson import write_geojson

        write_geojson(self._fit, path, crs)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return blocks.in_notebook(short_summary(self._fit))


def fit_of(result: Result) -> Fit:
    """The package's way into a result. It is a function, so that it is no part of the public surface."""
    return result._fit  # noqa: SLF001


def as_result(given: Any, what: str) -> Result:
    """A result, or the one in a file."""
    if isinstance(given, Result):
        return given
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{what} must be a Result or the path of one, not {type(given).__name__}.")
    from ensemble.store import files

    contents = files.read(given, with_state=False)
    if "fits" in contents.groups:
        raise InputError(f"{given} holds separate fits of many data sets, but this needs the result of one fit.")
    return Result(contents, files.resolved(given))


def as_results(given: Any, what: str) -> Iterator[tuple[str, Result]]:
    """One or several, read in turn, each with a label of its own: its key in a mapping, its file, or its place."""
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    items = [given] if is_one else list(given.values() if isinstance(given, Mapping) else given)
    if not 0 < len(items) <= MOST_RESULTS:
        raise InputError(f"{what} needs from 1 to {MOST_RESULTS:,} results or files, not {len(items):,}.")
    labels = list(map(str, given)) if isinstance(given, Mapping) else [_label(*pair) for pair in enumerate(items)]
    seen: Counter[str] = Counter()
    for label, item in zip(labels, items, strict=True):
        seen[label] += 1
        yield label if seen[label] == 1 else f"{label} ({seen[label]})", as_result(item, what)


def _label(place: int, given: Any) -> str:
    if not isinstance(given, Result):
        return str(given)
    path = fit_of(given).path
    return f"result {place + 1}" if path is None else path.name
