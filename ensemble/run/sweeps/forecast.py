"""The stages of a forecast, each of which is a sweep or a sample. `studies/forecasting.py` has the mathematics.

Under MPI every rank takes the same course through them, since every rank gets each stage's result.
"""

import contextlib
import copy
import hashlib
import json
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.diagnostics.findings import Severity
from ensemble.engine.stopping import Stop
from ensemble.errors import InputError, RunError, check_count, check_number
from ensemble.problem.space import Space
from ensemble.records import Array
from ensemble.results.fit import Fit
from ensemble.results.forecasts import Forecast, read_forecasts, with_forecasts
from ensemble.results.result import Result, fit_of
from ensemble.results.runs import Runs
from ensemble.results.stored_problem import stored_parameters
from ensemble.results.text.checks import findings_of
from ensemble.results.text.number_format import listed
from ensemble.run import session, study
from ensemble.run.progress import Display
from ensemble.run.request import Request, Witness, checked_output
from ensemble.run.sweeps import designs, loop
from ensemble.run.sweeps.quantities import quantities_of
from ensemble.studies import forecasting
from ensemble.studies.forecasting import Gaussian, Spread, Unseen

MOST_DRAWS = 100_000
_MOST_RIVALS = 50
_WIDENED = 1.2  # Rivals are spoken of if they have made an interval so many times as wide.
_MIXED = 1.05  # the R̂ up to which chains agree well enough for the ends of an interval
_CHAINS = 4  # of a sample that replaces the linear estimate
_FEWEST_BEYOND = 1  # draws beyond each end of an interval


@dataclass
class Stages:
    """How they are run. Each has a file of its own beside the `output`, until the forecast is complete."""

    carry_out: Callable[[Callable[[], Request], Callable[..., Result]], Result]  # from a request's maker, and a `lead`
    on_first: Callable[[Callable[[], Any]], Any]  # does something in one process, and gives all of them its value
    output: Path | None
    resume: bool
    overwrite: bool
    seed: int | None
    timeout: float | None
    retries: int
    progress: bool | None
    witness: Witness

    def __post_init__(self) -> None:
        self.output = checked_output(self.output, self.resume, self.overwrite)
        self.seed = None if self.seed is None else check_count("seed", self.seed, 0, 2**63 - 1)

    def file(self, stage: str) -> Path | None:
        return self.output and self.output.with_name(f"{self.output.name}.forecast-{stage}")

    def sweep(self, stage: str, problem: Any, x: Array) -> Runs:
        """A stage with no name is not recorded."""

        def prepare() -> Request:
            path = self.file(stage) if stage else None
            return designs.SweepRequest(
                problem,
                designs.Exact(x),
                seed=self.seed,
                stop=Stop(),
                output=path,
                resume=bool(path and self.resume),
                overwrite=not self.resume,
                timeout=self.timeout,
                retries=self.retries,
                progress=self.progress,
                callback=None,
                is_a_part=True,
            )

        fit = self._finished(prepare, loop.lead)
        assert fit.runs is not None
        return fit.runs

    def sample(self, request: study.StudyRequest) -> Fit:
        request.output = self.file("sample")
        request.resume = self.resume
        request.overwrite = not self.resume
        found = self._finished(lambda: request, session.lead)
        return Fit(study.added(request.fit, request.fit.contents, found.contents, request.method))

    def _finished(self, prepare: Callable[[], Request], lead: Callable[..., Result]) -> Fit:
        fit = fit_of(self.carry_out(prepare, lead))
        if fit.attributes.get("unsaved"):
            raise RunError("The forecast cannot be recorded. Make room on the disk, and resume it.")
        return fit


def _open(fit: Fit, stages: Stages) -> dict[str, dict[str, Forecast]]:
    """The output is the fit's own file, or becomes a copy of it.

    If it is resumed, and no work was under way, this returns the forecasts that it has, by what they were made from.
    """
    from ensemble.store import files

    assert stages.output is not None
    if files.resolved(stages.output) != fit.path and not (stages.resume and stages.output.exists()):
        files.save(fit.contents, stages.output, stages.overwrite)
    with contextlib.closing(files.Writer(stages.output)) as writer:
        contents = files.read(writer.path, with_state=False)
        study.check_unchanged(fit, contents, stages.output)
    stages.witness.recording(stages.output)
    earlier: dict[str, dict[str, Forecast]] = {}
    if stages.resume and not Path(str(stages.file("centre"))).exists():
        forecasts = read_forecasts(contents)
        for one in contents.groups.get("forecasts", {}).values():
            earlier.setdefault(one["made_from"], {})[one["name"]] = forecasts[one["name"]]
    return earlier


def _close(fit: Fit, forecasts: dict[str, Forecast], made_from: str, stages: Stages) -> None:
    """A posterior that had to be sampled is kept too."""
    from ensemble.store import files

    assert stages.output is not None
    with contextlib.closing(files.Writer(stages.output)) as writer:
        contents = files.read(writer.path)
        study.check_unchanged(fit, contents, stages.output)
        if "posterior" in fit.contents.groups and "posterior" not in contents.groups:
            contents.groups |= {
                key: fit.contents.groups[key] for key in fit.contents.groups.keys() & {"posterior", "better"}
            }
            contents.attributes |= {key: value for key, value in fit.attributes.items() if key.startswith("sample_")}
        study.fold(writer, with_forecasts(contents, forecasts, made_from))
    for stage in "centre", "check", "sample", "draws":
        with contextlib.suppress(FileNotFoundError):
            Path(str(stages.file(stage))).unlink()


class Forecasting:
    """Attributes:
    fit: With its posterior, if that has had to be sampled.
    """

    def __init__(self, fit: Fit, f: Any, problem: Any, level: float, draws: int, stages: Stages) -> None:
        if not (fit.minima or fit.inversion) or fit.is_sweep:
            raise InputError(f"There is no fit in {fit.path or 'the result'} to forecast from.")
        if not fit.has_covariance and fit.posterior is None:
            cure = "Resume it until it has" if fit.has_residuals else "For a plain cost, sample the posterior first"
            raise InputError(f"The fit has no errors to forecast with. {cure}.")
        self.fit = fit
        self._level = check_number("level", level, 0, 1)
        stages.seed = fit.seed if stages.seed is None else stages.seed
        self._draws = check_count("draws", draws, 10, MOST_DRAWS)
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
        self._centre = self._space.coordinates(fit.x)
        self._rivals = fit.rival_rows(level)[:_MOST_RIVALS] if fit.minima and not fit.inversion else np.empty(0, int)

    def complete(self) -> dict[str, Forecast]:
        stages = self._stages
        if stages.output is not None and (earlier := stages.on_first(partial(_open, self.fit, stages))):
            (at_centre,) = self._run("", self.fit.x[None])
            if finished := earlier.get(self._digest(at_centre)):
                return dict(finished)
        with np.errstate(all="ignore"):
            at_centre, forecasts = self._forecasts()
        if stages.output is not None:
            stages.on_first(partial(_close, self.fit, forecasts, self._digest(at_centre), stages))
        return forecasts

    def _digest(self, at_centre: Array) -> str:
        """Of the request. The function is known by what it gives at the best fit."""
        request = (
            self._quantities.shapes,
            at_centre.tolist(),
            self.fit.cost,
            self._level,
            self._draws,
            self._stages.seed,
        )
        return hashlib.sha256(json.dumps(request).encode()).hexdigest()

    def _forecasts(self) -> tuple[Array, dict[str, Forecast]]:
        """They follow the values at the best fit."""
        fit = self.fit
        space = self._space
        axes, directions = _seen_and_unseen(fit, space)
        unseen = Unseen(space, self._centre, directions)
        gaussian = None
        if fit.posterior is None:
            z = fit.scale.quantile(self._level)
            gaussian = Gaussian(space, self._centre, axes, z, self._stages.seed or 0)
        parts = [
            fit.x[None],
            fit.contents.groups["minima"]["x"][self._rivals],
            space.natural(unseen.points),
            self._posterior_points() if gaussian is None else space.natural(space.clip(gaussian.points)),
        ]
        f = self._run("centre", np.vstack(parts))
        (at_centre,), at_rivals, at_unseen, rest = np.split(f, np.cumsum([len(part) for part in parts[:-1]]))
        method, spread = self._from_posterior(rest) if gaussian is None else self._estimate(gaussian, at_centre, rest)
        return at_centre, self._assembled(method, spread, at_rivals, unseen.columns, unseen.moving(at_unseen))

    def _run(self, stage: str, x: Array) -> Array:
        quantities = self._quantities
        runs = self._stages.sweep(stage, quantities.problem, quantities.points(x))
        if not np.isfinite(runs.outputs[: None if stage == "draws" else 1]).any():
            place = "at every draw" if stage == "draws" else "at the best fit"
            raise InputError(f"The forecast fails {place}: {runs.messages[0]}")
        return quantities.read(runs)

    def _estimate(self, gaussian: Gaussian, at_centre: Array, around: Array) -> tuple[str, Spread]:
        """The linear one if it passes its checks, and otherwise the least costly that will do."""
        g, is_linear = gaussian.slopes(at_centre, around)
        ends = gaussian.ends(g) if is_linear else gaussian.points
        is_inside = not gaussian.leaves_box(np.vstack([gaussian.points, ends]))
        if self._objective is None:
            self._warnings.append("The fit's own model was not at hand, so its errors were used without a check.")
        elif not self.fit.inversion and not (is_inside and self._is_parabola(ends, gaussian)):
            try:
                request = self._sampling()
            except InputError as error:
                self._warnings.append(f"The fit is too far from linear for this interval to be relied on. {error}")
            else:
                self.fit = self._stages.sample(request)
                return self._from_posterior(self._run("draws", self._posterior_points()))
        if is_linear and is_inside:
            return "linear", gaussian.spread(at_centre, g)
        scale = self.fit.scale
        freedom = scale.degrees_of_freedom if scale.estimated or scale.fitted_noise else math.inf
        f = self._run("draws", self._space.natural(gaussian.draws(self._draws, freedom)))
        return "gaussian", self._of_draws(f)._replace(value=at_centre)

    def _is_parabola(self, u: Array, gaussian: Gaussian) -> bool:
        """The points are opposite pairs, at the same distance or at any other."""
        assert self._objective is not None
        if not len(u):
            return True
        scale = self.fit.scale
        runs = self._stages.sweep("check", self._objective.problem, self._space.natural(u))
        xi = np.linalg.lstsq(gaussian.axes.T, (u - self._centre).T)[0]
        rises = (runs.cost - self.fit.cost) * gaussian.z**2 / np.sum(xi**2, axis=0)
        return forecasting.is_parabola(rises, scale.threshold(self._level), scale.negligible)

    def _sampling(self) -> study.StudyRequest:
        stages = self._stages
        fit = copy.copy(self.fit)
        assert self._objective is not None
        fit.problem = self._objective.problem
        rungs = 3 if self._rivals.size else 1
        plan = partial(study.sampling, draws=self._draws, chains=_CHAINS, temperatures=rungs, thin=None)
        running = stages.timeout, stages.retries, stages.progress
        request = study.request(fit, None, plan, stages.seed, Stop(), *running)
        count = request.method.usual_evaluations(self._space.n)
        note = f"The fit is too far from linear for its errors to serve. Sampling takes up to {count:,} model runs."
        stages.on_first(partial(Display(stages.progress).note, note))
        return request

    def _posterior_points(self) -> Array:
        x = self.fit.contents.groups["posterior"]["x"].reshape(-1, self.fit.x.size)
        return np.asarray(x[np.linspace(0, len(x) - 1, min(len(x), self._draws)).round().astype(int)])

    def _from_posterior(self, f: Array) -> tuple[str, Spread]:
        posterior = self.fit.posterior
        assert posterior is not None
        if unmixed := [name for name, r_hat in posterior.r_hat.items() if r_hat > _MIXED]:
            self._warnings.append(f"The posterior's chains do not agree on {listed(unmixed)}. Sample more draws.")
        if self.fit.better is not None:
            self._warnings.append("A better fit than this one has been met. Fit again from it.")
        return "posterior" if self.fit.ensemble is None else "ensemble", self._of_draws(f)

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
        fit = self.fit
        spread = own
        if self._rivals.size:
            rises = fit.contents.groups["minima"]["cost"][self._rivals] - fit.cost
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
