"""The result of a run, as plain data."""

import contextlib
import json
import pickle
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.numerics.block_squares import BlockCovariance
from ensemble.problem.problem import Problem
from ensemble.records import Array, Table, length, rebuild
from ensemble.results import chain_statistics, confidence, starts
from ensemble.results.derived import Estimate, derived_estimates, noise_estimates
from ensemble.results.forecasts import Forecast, read_forecasts
from ensemble.results.goodness import goodness_of_fit
from ensemble.results.posterior import Posterior, read_posterior
from ensemble.results.profiles import Profile, read_profiles
from ensemble.results.runs import Runs
from ensemble.store.contents import COUNTS, Contents

_MOST_COVARIANCE = 25_000  # parameters, whose covariance then takes 5 GB
_MOST_LISTED = 60
_SWEEPS = "sweep", "sobol", "morris"
_RIVAL_LEVEL = 0.95  # the customary confidence
# Tuned: two plain costs are equally low if they differ by no more than the sum of these.
_SAME_COST_RELATIVE = 1e-6
_SAME_COST_ABSOLUTE = 1e-12


@dataclass(frozen=True, eq=False)
class Minimum:
    """A distinct minimum, and how many local searches ended in it."""

    x: Array
    cost: float
    hits: int


@dataclass(frozen=True)
class Constraint:
    """One constraint, low ≤ value ≤ high, at the best point. A formula's value is its left side less its right."""

    name: str
    value: float
    low: float
    high: float
    active: bool
    violated: bool


class Fit:
    """A finished or recorded run, which no longer changes. What takes time is worked out once, when it is first wanted.

    The attributes that `Result` also has are described there.

    Attributes:
        contents: All that the results file holds, as docs/format.md describes it.
        path: That file, if there is one.
        attributes: The file's root attributes.
        declared: Its /parameters table: names, bounds, starts and priors.
        data: Its /data group, which is empty unless the problem has observations.
        model: Its /model group.
        settings: Its /settings group.
        merged: What `merge` has noted, if it is made of several runs.
        names: Of all the parameters.
        free: The indices of those that are neither fixed nor tied.
        fitted: Their number, less that of the independent equalities among them.
        ties: The formulas of those that are tied, by name.
        integers: The names of those that are whole numbers.
        steps: By name, for those that place a step, the two data between which it may lie.
        noise: The σ that were solved for, by name.
        model_noise: The rms of the model's own, in the units of the residuals.
        inversion: The file's /inversion group, which only the regularised method and the smoother fill.
        ensemble: The smoother's, as rows.
        likelihood: The name of a registered one, if it has one.
        model_runs: The evaluations, and the runs that were made ahead and not used.
        has_residuals: False for a plain cost.
        has_covariance: Whether the errors have been worked out.
        scale: What a rise in cost means.
    """

    def __init__(self, contents: Contents, path: Path | None = None) -> None:
        self.contents = contents
        self.path = path
        self._packed_problem = b""

        self.attributes = contents.attributes
        self.declared = contents.groups["parameters"]
        self.data = contents.groups["data"]
        self.model = contents.groups["model"]
        self.settings = contents.groups["settings"]
        self.merged: dict[str, Any] = json.loads(self.settings.get("merged", "{}"))
        self.names: list[str] = self.declared["name"].tolist()
        ties = contents.groups.get("ties", {})
        self.ties: dict[str, str] = dict(zip(ties.get("name", ()), ties.get("formula", ()), strict=True))
        problem = json.loads(self.settings["problem"])
        self.integers: list[str] = problem.get("integer", [])
        self.likelihood: str = COUNTS if problem.get("counts") else problem.get("likelihood", "")
        self.steps: dict[str, list[float]] = json.loads(self.attributes.get("steps", "{}"))
        self.model_noise = float(self.attributes.get("model_noise", 0.0))
        self.noise = noise_estimates(contents)
        self.free: Array = np.flatnonzero(~self.declared["fixed"] & ~np.isin(self.declared["name"], list(self.ties)))
        self.fitted: int = self.free.size - self.attributes.get("equalities", 0)

        self.evaluations: int = self.attributes["evaluations"]
        self.model_runs: int = max(self.attributes.get("model_runs", 0), self.evaluations)
        self.failures: int = self.attributes["failures"]
        self.seed: int = self.attributes["seed"]
        self.reason: str = self.attributes["reason"]
        self.converged = bool(self.attributes.get("converged", self.reason in ("confident", "finished")))  # if older

        best = contents.groups["best"]
        self.x: Array = best["x"]
        self.cost = float(best["cost"])
        self.misfit = self.cost - float(contents.groups.get("preference", {}).get("term", 0.0))
        self.residuals: Array = best["residuals"]
        self.predicted: Array = best["predicted"]
        self.inversion = contents.groups.get("inversion", {})
        self.misfit = float(self.inversion.get("misfit", self.misfit))
        self.ensemble: Array | None = contents.groups["posterior"]["x"][0] if "spread" in self.inversion else None
        self.standard_errors = self._standard_errors()
        self.parameters: dict[str, float] = dict(zip(self.names, self.x.tolist(), strict=True))
        self.errors: dict[str, float] = dict(zip(self.names, self.standard_errors.tolist(), strict=True))
        self.has_residuals = self.residuals.size > 0
        self.has_covariance = bool(self.attributes["appraised"]) or self.ensemble is not None

        self.scale = confidence.cost_scale(contents)
        self.goodness = goodness_of_fit(contents, self.scale, self.fitted + len(self.noise))
        self.minima = _minima(contents.groups["minima"])
        self.constraints = _constraints(contents.groups.get("constraints"))
        self.better: Minimum | None = None
        met = filter(None, map(contents.groups.get, ("better", "ahead")))
        lower = min(met, key=lambda point: point["cost"], default=None)
        if lower and lower["cost"] < self.cost - self.scale.negligible:
            self.better = Minimum(lower["x"], float(lower["cost"]), hits=1)

    def _standard_errors(self) -> Array:
        best = self.contents.groups["best"]
        if self.ensemble is not None:
            return np.where(self.declared["fixed"], 0.0, self.ensemble.std(axis=0, ddof=1))
        if best["covariance"].size:
            return np.asarray(np.sqrt(np.diag(best["covariance"])))
        errors = np.where(self.declared["fixed"], 0.0, np.nan)
        of_free = self._by_blocks or best.get("free_covariance")
        errors[self.free] = np.nan if of_free is None else np.sqrt(of_free.diagonal())
        return errors

    @property
    def _by_blocks(self) -> BlockCovariance | None:
        """Of the free parameters of very many data sets."""
        best = self.contents.groups["best"]
        return (
            BlockCovariance(best["shared_root"], best["own_root"], best["set_of_free"]) if "own_root" in best else None
        )

    def covariance_of(self, chosen: Array) -> Array:
        """Among some of the parameters, without making the whole."""
        best = self.contents.groups["best"]
        if self.ensemble is not None:
            offsets = ((self.ensemble - self.ensemble.mean(axis=0)) * ~self.declared["fixed"])[:, chosen]
            return np.asarray(offsets.T @ offsets / (len(offsets) - 1))
        if best["covariance"].size:
            return np.asarray(best["covariance"][np.ix_(chosen, chosen)])
        is_free = np.isin(chosen, self.free)
        rows = np.searchsorted(self.free, chosen[is_free])
        part = np.diag(np.where(self.declared["fixed"][chosen], 0.0, np.nan))
        if self._by_blocks is not None:
            part[np.ix_(is_free, is_free)] = self._by_blocks.among(rows)
        else:
            of_free = best["free_covariance"][np.ix_(rows, rows)] if "free_covariance" in best else np.nan
            part[np.ix_(is_free, is_free)] = of_free
        return part

    @cached_property
    def covariance(self) -> Array:
        """It may be large, so whatever can do without it should."""
        best = self.contents.groups["best"]
        if best["covariance"].size and self.ensemble is None:
            return np.asarray(best["covariance"])
        if self.x.size > _MOST_COVARIANCE:
            raise InputError(
                f"The covariance of {self.x.size:,} parameters would take {8e-9 * self.x.size**2:,.0f} GB; "
                f"the limit is {_MOST_COVARIANCE:,} parameters. Work from result.posterior.draws instead."
            )
        return self.covariance_of(np.arange(self.x.size))

    @property
    def is_large(self) -> bool:
        """Whether a table of all the parameters would be too long to read."""
        return self.x.size > _MOST_LISTED

    @cached_property
    def derived(self) -> dict[str, Estimate]:
        return derived_estimates(self.contents, self.ensemble, self.covariance_of)

    @property
    def estimates(self) -> dict[str, Estimate]:
        """The parameters, and then the σ that were solved for."""
        return {name: Estimate(self.parameters[name], self.errors[name]) for name in self.names} | self.noise

    @cached_property
    def correlation(self) -> Array:
        return confidence.correlation(self.covariance)

    @cached_property
    def rivals(self) -> list[Minimum]:
        if self.scale.is_statistical or self.profiles or self.posterior:
            return [self.minima[i] for i in self.rival_rows(_RIVAL_LEVEL)]
        tolerance = _SAME_COST_RELATIVE * self.attributes.get("cost_scale", abs(self.cost)) + _SAME_COST_ABSOLUTE
        return [other for other in self.minima[1:] if other.cost - self.cost <= tolerance]

    def rival_rows(self, level: float) -> Array:
        """The indices of the other minima that the data cannot rule out with this confidence."""
        minima = self.contents.groups["minima"]
        return confidence.rival_rows(minima, self.standard_errors, self.scale, level, max(self.fitted, 1))

    @cached_property
    def profiles(self) -> dict[str, Profile]:
        return read_profiles(self.contents)

    @cached_property
    def posterior(self) -> Posterior | None:
        return read_posterior(self.contents, np.flatnonzero(~self.declared["fixed"]))

    @cached_property
    def forecasts(self) -> dict[str, Forecast]:
        return read_forecasts(self.contents)

    @property
    def trace(self) -> Table:
        return self.contents.table("trace")

    @cached_property
    def chain_ends(self) -> Table:
        """The `x` and `cost` of each chain's lowest recorded point, with its `chain` and `start`, best first."""
        if not (self.merged or self.attributes["method"] == "multistart"):
            return chain_statistics.chain_ends(self.contents.table("legs"))
        rows = self.starts
        as_legs = {"chain": np.arange(length(rows)), "start": rows["x0"], "x": rows["x"], "cost": rows["cost"]}
        return chain_statistics.chain_ends(as_legs)

    @cached_property
    def starts(self) -> Table:
        return starts.every_start(self.contents)

    @cached_property
    def runs(self) -> Runs | None:
        return Runs(self.names, self.contents.table("runs")) if "runs" in self.contents.groups else None

    @property
    def misfit_by_group(self) -> dict[str, float]:
        """Of an inversion's one best point."""
        groups = self.inversion["group_of_row"]
        sums = np.bincount(groups, self.residuals[: groups.size] ** 2).tolist()
        return dict(zip(self.inversion["group_name"], sums, strict=True))

    def output_name(self, i: int) -> str:
        """An external program's have their own."""
        observed = self.model.get("observed", ())
        return str(observed[i]) if i < len(observed) else f"output[{i}]"

    @property
    def is_sweep(self) -> bool:
        """If so, it is only a table of runs, and its best point is the lowest of those."""
        return self.attributes["method"] in _SWEEPS

    @cached_property
    def history(self) -> Table:
        """The `evaluations`, `cost` and `x` at each gain. For a file with no /history, it comes from the legs."""
        history = self.contents.table("history")
        if history["cost"].size:
            return history
        legs = self.contents.table("legs")
        best_before = np.minimum.accumulate(np.append(np.inf, legs["cost"]))[:-1]
        gains = np.flatnonzero(legs["cost"] < best_before)
        spent = np.cumsum(legs["evaluations"])
        return {"evaluations": spent[gains], "cost": legs["cost"][gains], "x": legs["x"][gains]}

    @cached_property
    def problem(self) -> Problem | None:
        """The one that was solved, if that is at hand. One that has come from another process is unpacked only now."""
        return pickle.loads(self._packed_problem) if self._packed_problem else None

    def __getstate__(self) -> dict[str, Any]:
        """The problem goes too, unless its model holds something that cannot travel."""
        import cloudpickle

        state = vars(self).copy()
        if (problem := state.pop("problem", None)) is not None:
            with contextlib.suppress(Exception):
                state["_packed_problem"] = cloudpickle.dumps(problem)
        return state

    def __copy__(self) -> "Fit":
        return rebuild(Fit, vars(self))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        """It no longer changes, so a copy may share it."""
        return self


def _minima(table: Table) -> list[Minimum]:
    rows = zip(table["x"], table["cost"].tolist(), table["hits"].tolist(), strict=True)
    return [Minimum(*row) for row in rows]


def _constraints(table: Table | None) -> list[Constraint]:
    if not table:
        return []
    columns = [table[key].tolist() for key in ("name", "value", "low", "high", "active", "violated")]
    return [Constraint(*row) for row in zip(*columns, strict=True)]
