"""A forecast, as a few sweeps. `studies/forecasting.py` has the mathematics.

Under MPI every rank takes the same course through them, since every rank gets each stage's result.
"""

import hashlib
import json
import math
import warnings
from typing import Any

import numpy as np

from ensemble.diagnostics.findings import Severity
from ensemble.errors import InputError, check_count, check_number
from ensemble.problem.space import Space
from ensemble.records import Array, Table, join, length, take
from ensemble.results.fit import Fit
from ensemble.results.forecasts import Forecast
from ensemble.results.stored_problem import stored_parameters
from ensemble.results.text.checks import findings_of
from ensemble.results.text.number_format import listed
from ensemble.run import study
from ensemble.run.sweeps import designs
from ensemble.run.sweeps.checking import Check
from ensemble.run.sweeps.quantities import quantities_of
from ensemble.run.sweeps.stages import Stages
from ensemble.studies import forecasting
from ensemble.studies.forecasting import Gaussian, Spread, Unseen

MOST_DRAWS = 100_000
_MOST_RIVALS = 50
_APART = 4  # standard errors in some parameter, for an end to be a twin of the best fit, and not that fit itself
_MARKS = 9  # points at which a finished forecast's function is run again, before a resume takes it as it is
_FLAT_DRAWS = 64  # for a forecast with no slope. They miss a threshold that one draw in 20 crosses once in 27 times.
_WIDENED = 1.2  # Rivals are spoken of if they have made an interval so many times as wide.
_MIXED = 1.05  # the R̂ up to which chains agree well enough for the ends of an interval
_DRAWS_FOR_A_REFIT = 4  # One takes about so many runs of the model, so there are so many times fewer.
_FEWEST_BEYOND = 1  # draws beyond each end of an interval


class Forecasting:
    def __init__(self, fit: Fit, f: Any, problem: Any, level: float, draws: int, stages: Stages) -> None:
        if not (fit.minima or fit.inversion) or fit.is_sweep:
            raise InputError(f"There is no fit in {fit.path or 'the result'} to forecast from.")
        if not fit.has_covariance and fit.posterior is None:
            cure = "Resume it until it has" if fit.has_residuals else "For a plain cost, sample the posterior first"
            raise InputError(f"The fit has no errors to forecast with. {cure}.")
        self._fit = fit
        self._level = check_number("level", level, 0, 1)
        stages.seed = fit.seed if stages.seed is None else stages.seed
        self._draws = check_count("draws", draws, 40, MOST_DRAWS)
        self._stages = stages
        parameters = stored_parameters(fit)
        self._space = Space(parameters)
        self._quantities = quantities_of(f, parameters)
        self._objective = study.objective_of(fit, problem)
        self._warnings = [
            f"The fit itself is in doubt. {finding.text}"
            for finding in findings_of(fit)
            if finding.severity is not Severity.WARNING
        ]
        if fit.posterior is None and any(one.active and one.low < one.high for one in fit.constraints):
            self._warnings.append("It takes the active constraints to hold exactly. If they need not, sample it first.")
        if fit.better is not None:
            self._warnings.append("A better fit than this one has been met. Fit again from it.")
        self._centre = self._space.coordinates(fit.x)
        self._rivals = _rivals_of(fit, level)

    def complete(self) -> dict[str, Forecast]:
        fit = self._fit
        space = self._space
        axes, directions = _seen_and_unseen(fit, space)
        unseen = Unseen(space, self._centre, directions)
        gaussian = None
        if fit.posterior is None:
            gaussian = Gaussian(space, self._centre, axes, fit.scale.quantile(self._level), self._stages.seed or 0)
        spread_out = self._posterior_points() if gaussian is None else space.natural(space.clip(gaussian.points))
        parts = [fit.x[None], self._rivals["x"], space.natural(unseen.points), spread_out]
        x = np.vstack(parts)
        marks = np.unique(np.linspace(0, len(x) - 1, _MARKS).astype(int))
        if earlier := self._stages.open(fit):
            finished = earlier.get(self._digest(self._run("", x[marks])), {})
            if finished.keys() == self._quantities.shapes.keys():
                return finished
        with np.errstate(all="ignore"):
            f = self._run("centre", x)
            (at_centre,), at_rivals, at_unseen, rest = np.split(f, np.cumsum([len(part) for part in parts[:-1]]))
            method, spread = (
                self._from_posterior(rest) if gaussian is None else self._estimate(gaussian, at_centre, rest)
            )
            forecasts = self._assembled(method, spread, at_rivals, unseen.columns, unseen.moving(at_centre, at_unseen))
        self._stages.close(fit, forecasts, self._digest(f[marks]))
        return forecasts

    def _digest(self, at_marks: Array) -> str:
        """Of the request. The function is known by what it gives at a few points."""
        settings = self._level, self._draws, self._stages.seed, self._objective is None, self._fit.posterior is None
        request = self._quantities.shapes, at_marks.tolist(), self._fit.cost, settings
        return hashlib.sha256(json.dumps(request).encode()).hexdigest()

    def _run(self, stage: str, x: Array) -> Array:
        quantities = self._quantities
        runs = self._stages.sweep(stage, quantities.problem, designs.Exact(quantities.points(x))).runs
        assert runs is not None
        if not np.isfinite(runs.outputs[: 1 if stage in ("", "centre") else None]).any():
            place = "at the best fit" if stage in ("", "centre") else "at every draw"
            raise InputError(f"The forecast fails {place}: {runs.messages[0]}")
        return quantities.read(runs)

    def _estimate(self, gaussian: Gaussian, at_centre: Array, around: Array) -> tuple[str, Spread]:
        """The linear one if it passes its checks, and otherwise the least costly that will do."""
        g, is_linear = gaussian.slopes(at_centre, around)
        is_linear &= not gaussian.leaves_box(gaussian.points)
        if is_linear and len(g) and (is_flat := ~g.any(axis=0)).any():
            drawn = self._run("flat", self._space.natural(gaussian.draws(self._noise(gaussian, _FLAT_DRAWS))))
            is_linear = bool((drawn == at_centre)[:, is_flat].all())
        x = self._refitted(gaussian, gaussian.ends(g) if is_linear else gaussian.points)
        if x is None and is_linear:
            return "linear", gaussian.spread(at_centre, g)
        method = "gaussian" if x is None else "refitted"
        x = self._space.natural(gaussian.draws(self._noise(gaussian, self._draws))) if x is None else x
        return method, self._of_draws(self._run("draws", x))._replace(value=at_centre)

    def _noise(self, gaussian: Gaussian, count: int) -> Array:
        scale = self._fit.scale
        return gaussian.noise(count, scale.degrees_of_freedom if scale.estimated or scale.fitted_noise else math.inf)

    def _refitted(self, gaussian: Gaussian, u: Array) -> Array | None:
        """Draws to take the place of the fit's errors, if the model does not bear those out at the points `u`."""
        if self._fit.inversion or not len(u):
            return None
        if self._objective is None:
            self._warnings.append("The fit's own model was not at hand, so its errors were used without a check.")
            return None
        check = Check(
            self._fit, gaussian, u, self._level, lambda: self._noise(gaussian, self._draws // _DRAWS_FOR_A_REFIT)
        )
        found = self._stages.sweep("check", self._objective.problem, check).contents.groups.get("refitted")
        if found is None:
            return None
        if np.count_nonzero(~found["solved"]) >= len(found["x"]) * (1 - self._level) / 2:  # They may be a whole tail.
            self._warnings.append(
                "The fit is so far from linear that this interval may be too narrow. Sample it first."
            )
        return found["x"] if len(found["x"]) else None

    def _posterior_points(self) -> Array:
        x = self._fit.contents.groups["posterior"]["x"].reshape(-1, self._fit.x.size)
        return np.asarray(x[np.linspace(0, len(x) - 1, min(len(x), self._draws)).round().astype(int)])

    def _from_posterior(self, f: Array) -> tuple[str, Spread]:
        posterior = self._fit.posterior
        assert posterior is not None
        if unmixed := [name for name, r_hat in posterior.r_hat.items() if r_hat > _MIXED]:
            self._warnings.append(f"The posterior's chains do not agree on {listed(unmixed)}. Sample more draws.")
        return "posterior" if self._fit.ensemble is None else "ensemble", self._of_draws(f)

    def _of_draws(self, f: Array) -> Spread:
        worked = np.isfinite(f[:, np.isfinite(f).any(axis=0)]).sum(axis=0).min(initial=len(f))
        if worked < len(f):
            self._warnings.append(f"It failed at {len(f) - worked:,} of {len(f):,} draws, which are left out.")
        if (worked + 1) * (1 - self._level) / 2 < _FEWEST_BEYOND:
            self._warnings.append(f"{worked:,} draws are too few for an interval of this level, so it is too narrow.")
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return forecasting.spread_of_draws(f, self._level)

    def _assembled(
        self, method: str, own: Spread, at_rivals: Array, columns: Array, moving: Array
    ) -> dict[str, Forecast]:
        """`moving` flags the `columns` by which each forecast is undetermined."""
        fit = self._fit
        spread = own
        if length(self._rivals):
            rises = np.maximum(self._rivals["cost"] - fit.cost, 0)
            if method == "posterior":  # It has their weights and widths already.
                rises = np.full(rises.shape, np.inf)
            spread = forecasting.with_rivals(own, at_rivals, rises, fit.scale.threshold(self._level), fit.scale.unit)
        is_widened = np.any(np.abs(at_rivals - own.value) > _WIDENED * (own.high - own.low) / 2, axis=0)
        if method != "posterior":
            is_open = moving.any(axis=0)
            ends = zip(spread[1:], (np.inf, -np.inf, np.inf), strict=True)
            spread = Spread(spread.value, *(np.where(is_open, end, figure) for figure, end in ends))
        by_name = self._quantities.by_name
        figures = [by_name(figure) for figure in spread]
        forecasts = {}
        for name, places in by_name(np.arange(own.value.size)).items():
            said = list(self._warnings)
            if (culprits := self._space.free[columns[moving[:, places.ravel()].any(axis=1)]]).size:
                said.append(_undetermined([fit.names[j] for j in culprits], is_bounded=method == "posterior"))
            elif is_widened[places].any():
                said.append("Other minima, which the data cannot rule out, give other values. The interval spans them.")
            if np.isnan(own.value[places]).any():
                said.append("It is not a finite number at the best fit.")
            value, error, low, high = (figure[name][()] if places.ndim else float(figure[name]) for figure in figures)
            forecasts[name] = Forecast(value, error, low, high, self._level, method, tuple(said))
        return forecasts


def _rivals_of(fit: Fit, level: float) -> Table:
    """The `x` and `cost` of other minima that the data cannot rule out, and of the best one's twins.

    A twin has the same residuals, as a source's mirror image has, so it counts as the same minimum. It is a rival only
    in parameters that the user has boxed. In others, it is a sign or a phase that convention settles.
    """
    minima = {key: fit.contents.groups["minima"][key] for key in ("x", "cost")}
    if fit.inversion:
        return take(minima, slice(0))
    rivals = [take(minima, fit.rival_rows(level)[:_MOST_RIVALS])]
    ends = take({key: fit.starts[key] for key in minima}, fit.starts["minimum"] == 0)
    is_boxed = np.isfinite(fit.declared["low"]) & np.isfinite(fit.declared["high"])
    reach = _APART * np.where(np.isin(np.arange(fit.x.size), fit.free), fit.standard_errors, np.nan)
    is_apart = np.abs(ends["x"] - fit.x) > reach
    ends = take(ends, is_apart.any(axis=1) & ~(is_apart & ~is_boxed).any(axis=1))
    while length(ends) and len(rivals) <= _MOST_RIVALS:
        rivals.append(take(ends, [ends["cost"].argmin()]))
        ends = take(ends, (np.abs(ends["x"] - rivals[-1]["x"]) > reach).any(axis=1))
    return join(rivals)


def _undetermined(names: list[str], is_bounded: bool) -> str:
    what = f"a combination of {listed(names)}" if len(names) > 1 else names[0]
    cure = "Only the bounds limit it." if is_bounded else "It may have any value."
    return f"It depends on {what}, which the data do not determine. {cure}"


def _seen_and_unseen(fit: Fit, space: Space) -> tuple[Array, Array]:
    """The axes of the errors, and the directions that have none: as rows, in search coordinates."""
    if fit.ensemble is not None or not fit.has_covariance:
        return np.empty((0, space.n)), np.empty((0, space.n))
    slope = space.slope(fit.x)
    if determined := fit.contents.groups.get("determined"):
        axes, directions = (determined[key][:, space.free] / slope for key in ("axes", "null_space"))
        return axes, directions
    covariance = fit.covariance_of(space.free) / np.outer(slope, slope)
    return forecasting.principal_axes(covariance), np.eye(space.n)[np.isnan(covariance.diagonal())]
