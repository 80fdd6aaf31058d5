"""A forecast, as a few sweeps. `studies/forecasting.py` has the mathematics.

Under MPI every rank takes the same course through them, since every rank gets each stage's result.
"""

import hashlib
import json
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ensemble.diagnostics.findings import Severity
from ensemble.engine.stopping import Stop
from ensemble.errors import InputError, check_count, check_number
from ensemble.problem.space import Space
from ensemble.records import Array, Table, length
from ensemble.results.fit import Fit
from ensemble.results.forecasts import FROM_THE_FIT, Forecast, named_forecasts
from ensemble.results.stored_problem import stored_parameters
from ensemble.results.text.checks import findings_of
from ensemble.run import study
from ensemble.run.sampling import sampling
from ensemble.run.sweeps import designs
from ensemble.run.sweeps.checking import Check
from ensemble.run.sweeps.quantities import quantities_of
from ensemble.run.sweeps.rivals import rivals_of, seen_and_unseen
from ensemble.run.sweeps.stages import Stages
from ensemble.studies import forecasting
from ensemble.studies.forecasting import Gaussian, Unseen
from ensemble.text.plain import listed
from ensemble.uncertainty.spread import Spread, spread_of_draws, warnings_on_draws

MOST_DRAWS = 100_000
_MARKS = 9  # points at which a finished forecast's function is run again, before a resume takes it as it is
_FLAT_DRAWS = 64  # for a forecast with no slope. They miss a threshold that one draw in 20 crosses once in 27 times.
_WIDENED = 1.2  # Rivals are spoken of if they have made an interval so many times as wide.
_MIXED = 1.05  # the R̂ up to which chains agree well enough for the ends of an interval
_DRAWS_FOR_A_REFIT = 4  # One takes about so many runs of the model, so there are so many times fewer.
_CHAINS = 4  # of a sample that takes the place of the errors
_ON_THE_ERRORS = "chi-square", "steep for sigma_x", "overdispersion", "outliers"  # warnings of the fit's


class _Estimate(NamedTuple):
    """Of every value. Where `is_linear`, the linear estimate holds all the same."""

    method: str
    spread: Spread
    draws: Array  # of the values, as rows
    is_linear: Array | bool = False


class Forecasting:
    def __init__(self, fit: Fit, f: Any, problem: Any, level: float, draws: int, stages: Stages) -> None:
        if not (fit.minima or fit.inversion) or fit.is_sweep:
            raise InputError(f"There is no fit in {fit.path or 'the result'} to forecast from.")
        if not fit.has_covariance and fit.posterior is None:
            cure = "Resume it until it has" if fit.scale.is_statistical else "Give its errordef, or sample it first"
            raise InputError(f"The fit has no errors to forecast with. {cure}.")
        self._fit = fit
        self._level = check_number("level", level, 0, 1)
        stages.seed = fit.seed if stages.seed is None else stages.seed
        self._draws = check_count("draws", draws, 40, MOST_DRAWS)
        self._stages = stages
        parameters = stored_parameters(fit)
        self._space = Space(parameters)
        self._objective = study.objective_of(fit, problem)
        self._quantities = quantities_of(f, parameters, self._objective)
        self._named = named_forecasts(fit.contents, self._level) if f is None else {}
        self._warnings = [
            f"Of the fit: {finding.text}"
            for finding in findings_of(fit)
            if finding.severity is not Severity.WARNING or finding.code in _ON_THE_ERRORS
        ]
        if fit.better is not None:
            self._warnings.append("A better fit than this one has been met. Fit again from it.")
        self._centre = self._space.coordinates(fit.x)
        self._rivals = rivals_of(fit, level)

    def complete(self) -> dict[str, Forecast]:
        fit = self._fit
        space = self._space
        if self._named and all(one.method != "none" for one in self._named.values()):
            self._stages.open(fit)
            self._stages.close(fit, self._named, FROM_THE_FIT)
            return self._named
        axes, directions = seen_and_unseen(fit, space)
        unseen = Unseen(space, self._centre, directions)
        gaussian = None
        if fit.posterior is None:
            gaussian = Gaussian(space, self._centre, axes, fit.scale.quantile(self._level), self._stages.seed or 0)
        spread_out = self._posterior_points(fit) if gaussian is None else space.natural(space.clip(gaussian.points))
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
            found = self._from_posterior(fit, rest) if gaussian is None else self._estimate(gaussian, at_centre, rest)
            forecasts = self._assembled(found, at_rivals, unseen.columns, unseen.moving(at_centre, at_unseen))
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

    def _estimate(self, gaussian: Gaussian, at_centre: Array, around: Array) -> _Estimate:
        """The linear one if it passes its checks, and otherwise the least costly that will do."""
        has_one_side = any(one.active and one.low < one.high for one in self._fit.constraints)
        if has_one_side and (sampled := self._sampled("The errors take the active constraints to hold exactly")):
            return sampled
        g, is_linear = gaussian.slopes(at_centre, around)
        is_linear &= not gaussian.leaves_box(gaussian.points)
        if len(g) and (is_flat := is_linear & ~g.any(axis=0)).any():
            drawn = self._run("flat", self._space.natural(gaussian.draws(self._noise(gaussian, _FLAT_DRAWS))))
            is_linear &= ~is_flat | (drawn == at_centre).all(axis=0)
        linear = gaussian.spread(at_centre, g)
        refitted = self._check(gaussian, gaussian.ends(g) if is_linear.all() else gaussian.points)
        if refitted is None and is_linear.all():
            return _Estimate("linear", linear, np.empty((0, at_centre.size)))
        lacks_a_tail = refitted and np.count_nonzero(~refitted["solved"]) >= length(refitted) * (1 - self._level) / 2
        if lacks_a_tail and (sampled := self._sampled("The fit is too far from linear for its errors")):
            return sampled
        if refitted is not None and length(refitted):
            method, x, is_linear = "refitted", refitted["x"], np.zeros_like(is_linear)
        else:
            method, x = "gaussian", self._space.natural(gaussian.draws(self._noise(gaussian, self._draws)))
        f = self._run("draws", x)
        _, _, low, high = spread_of_draws(f, self._level)
        drawn_spread = at_centre, (high - low) / (2 * gaussian.z), low, high
        return _Estimate(method, Spread(*np.where(is_linear, linear, drawn_spread)), f, is_linear)

    def _noise(self, gaussian: Gaussian, count: int) -> Array:
        scale = self._fit.scale
        return gaussian.noise(count, scale.degrees_of_freedom if scale.estimated or scale.fitted_noise else math.inf)

    def _check(self, gaussian: Gaussian, u: Array) -> Table | None:
        """None if the model bears the fit's errors out at the points `u`. Else any draws to take their place."""
        if self._fit.inversion or not len(u):
            return None
        if self._objective is None:
            self._warnings.append("The fit's own model was not at hand, so its errors were used without a check.")
            return None
        noise = partial(self._noise, gaussian, self._draws // _DRAWS_FOR_A_REFIT)
        check = Check(self._fit, gaussian, u, self._level, noise)
        return self._stages.sweep("check", self._objective.problem, check).contents.groups.get("refitted")

    def _sampled(self, why: str) -> _Estimate | None:
        """The last resort. If it cannot be had, the forecasts get a warning."""
        stages = self._stages
        plan = partial(sampling, draws=self._draws, chains=_CHAINS)
        running = stages.timeout, stages.retries, stages.progress
        try:
            problem = None if self._objective is None else self._objective.problem
            request = study.request(self._fit, problem, plan, stages.seed, Stop(), *running, how_to_give_model="")
        except InputError as error:
            self._warnings.append(f"{why}, so this interval may be too narrow. It cannot be sampled: {error}".strip())
            return None
        count = request.method.usual_evaluations(self._space.n)
        fit = stages.sample(
            request, f"{why}, so the posterior is sampled. That usually takes about {count:,} model runs."
        )
        return self._from_posterior(fit, self._run("draws", self._posterior_points(fit)))

    def _posterior_points(self, fit: Fit) -> Array:
        x = fit.contents.groups["posterior"]["x"].reshape(-1, fit.x.size)
        return np.asarray(x[np.linspace(0, len(x) - 1, min(len(x), self._draws)).round().astype(int)])

    def _from_posterior(self, fit: Fit, f: Array) -> _Estimate:
        assert fit.posterior is not None
        if unmixed := [name for name, r_hat in fit.posterior.r_hat.items() if r_hat > _MIXED]:
            self._warnings.append(f"The posterior's chains do not agree on {listed(unmixed)}. Sample more draws.")
        elif fit.posterior.method in ("importance", "smc") and not fit.posterior.converged:
            self._warnings.append("The sample of the posterior has not converged, so this interval may be too narrow.")
        return _Estimate("posterior" if fit.ensemble is None else "ensemble", spread_of_draws(f, self._level), f)

    def _assembled(self, found: _Estimate, at_rivals: Array, columns: Array, moving: Array) -> dict[str, Forecast]:
        """`moving` flags the `columns` by which each value is undetermined."""
        fit = self._fit
        own = spread = found.spread
        is_posterior = found.method == "posterior"  # That has the rivals' weights and widths, and keeps to the bounds.
        if length(self._rivals):
            rises = np.maximum(self._rivals["cost"] - fit.cost, np.inf if is_posterior else 0)
            spread = forecasting.with_rivals(own, at_rivals, rises, fit.scale.threshold(self._level), fit.scale.unit)
        is_widened = np.any(np.abs(at_rivals - own.value) > _WIDENED * (own.high - own.low) / 2, axis=0)
        if not is_posterior:
            spread = Spread(spread.value, *np.where(moving.any(axis=0), [[np.inf], [-np.inf], [np.inf]], spread[1:]))
        by_name = self._quantities.by_name
        figures = [by_name(figure) for figure in spread]
        is_linear = np.broadcast_to(found.is_linear, own.value.shape)
        forecasts = {}
        for name, places in by_name(np.arange(own.value.size)).items():
            method = "linear" if is_linear[places].all() else found.method
            said = list(self._warnings)
            if method != "linear":
                said += warnings_on_draws(found.draws[:, places.ravel()], self._level)
            if (culprits := self._space.free[columns[moving[:, places.ravel()].any(axis=1)]]).size:
                said.append(_undetermined([fit.names[j] for j in culprits], is_posterior))
            elif is_widened[places].any():
                said.append("Other minima, which the data cannot rule out, give other values. The interval spans them.")
            if np.isnan(own.value[places]).any():
                said.append("It is not a finite number at the best fit.")
            value, error, low, high = (figure[name][()] if places.ndim else float(figure[name]) for figure in figures)
            forecasts[name] = Forecast(value, error, low, high, self._level, method, tuple(said))
        return forecasts


def _undetermined(names: list[str], is_posterior: bool) -> str:
    what = f"a combination of {listed(names)}" if len(names) > 1 else names[0]
    cure = "Only the bounds limit it." if is_posterior else "To see how far the bounds limit it, sample the fit first."
    return f"It depends on {what}, for which the data give no error. {cure}"
