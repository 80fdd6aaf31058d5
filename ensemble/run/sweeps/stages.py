"""Where the stages of a forecast run, and their files."""

import contextlib
import glob
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ensemble.engine.stopping import Stop
from ensemble.errors import InputError, RunError, check_count
from ensemble.results.fit import Fit
from ensemble.results.forecasts import Forecast, read_forecasts, with_forecasts
from ensemble.results.result import Result, fit_of
from ensemble.run import session, study
from ensemble.run.progress import Display
from ensemble.run.request import Observer, Request, checked_output
from ensemble.run.sweeps import designs, loop


@dataclass
class Stages:
    """Each has a file of its own beside the `output`, until the forecast is complete."""

    carry_out: Callable[[Callable[[], Request], Callable[..., Result]], Result]  # from a request's maker, and a `lead`
    on_first: Callable[[Callable[[], Any]], Any]  # does something in one process, and gives all of them its value
    output: Path | None
    resume: bool
    overwrite: bool
    seed: int | None
    timeout: float | None
    retries: int
    progress: bool | None
    observer: Observer

    def __post_init__(self) -> None:
        self.output = checked_output(self.output, self.resume, self.overwrite)
        self.seed = None if self.seed is None else check_count("seed", self.seed, 0, 2**63 - 1)

    def file(self, stage: str) -> Path | None:
        return self.output and self.output.with_name(f"{self.output.name}.forecast-{stage}")

    def leftovers(self) -> list[Path]:
        """All the stages' files."""
        assert self.output is not None
        return list(self.output.parent.glob(f"{glob.escape(self.output.name)}.forecast-*"))

    def sweep(self, stage: str, problem: Any, design: designs.Design) -> Fit:
        """A stage with no name is not recorded."""

        def prepare() -> Request:
            path = self.file(stage) if stage else None
            return designs.SweepRequest(
                problem,
                design,
                seed=self.seed,
                stop=Stop(),
                output=path,
                resume=path is not None,
                overwrite=False,
                timeout=self.timeout,
                retries=self.retries,
                progress=self.progress,
                callback=None,
                is_a_part=True,
            )

        return self._finished(prepare, loop.lead)

    def sample(self, request: study.StudyRequest, note: str) -> Fit:
        """The request's fit, with its posterior."""
        self.on_first(partial(Display(self.progress).note, note))
        request.output = self.file("sample")
        request.resume = request.output is not None
        found = self._finished(lambda: request, session.lead)
        return Fit(study.added(request.fit, request.fit.contents, found.contents, request.method))

    def _finished(self, prepare: Callable[[], Request], lead: Callable[..., Result]) -> Fit:
        fit = fit_of(self.carry_out(prepare, lead))
        if fit.attributes.get("unsaved"):
            raise RunError("The forecast cannot be recorded. Make room on the disk, and resume it.")
        return fit

    def open(self, fit: Fit) -> dict[str, dict[str, Forecast]]:
        """If it is resumed, and no work was under way, this gives the output's forecasts, by what they came from."""
        return {} if self.output is None else dict(self.on_first(partial(_open, fit, self)))

    def close(self, fit: Fit, forecasts: dict[str, Forecast], made_from: str) -> None:
        if self.output is not None:
            self.on_first(partial(_close, fit, forecasts, made_from, self))


def _open(fit: Fit, stages: Stages) -> dict[str, dict[str, Forecast]]:
    """The output is the fit's own file, or becomes a copy of it."""
    from ensemble.store import files

    assert stages.output is not None
    if stages.leftovers() and not (stages.resume or stages.overwrite):
        raise InputError(
            f"A forecast for {stages.output} was stopped. Resume it (--resume), or discard its work (--overwrite)."
        )
    if files.resolved(stages.output) != fit.path and not (stages.resume and stages.output.exists()):
        files.save(fit.contents, stages.output, stages.overwrite)
    with contextlib.closing(files.Writer(stages.output)) as writer:
        contents = files.read(writer.path, with_state=False)
        study.check_unchanged(fit, contents, stages.output)
        for path in stages.leftovers() if stages.overwrite else ():
            path.unlink()
    stages.observer.recording(stages.output)
    earlier: dict[str, dict[str, Forecast]] = {}
    if stages.resume and not stages.leftovers():
        forecasts = read_forecasts(contents)
        for one in contents.groups.get("forecasts", {}).values():
            earlier.setdefault(one["made_from"], {})[one["name"]] = forecasts[one["name"]]
    return earlier


def _close(fit: Fit, forecasts: dict[str, Forecast], made_from: str, stages: Stages) -> None:
    from ensemble.store import files

    assert stages.output is not None
    with contextlib.closing(files.Writer(stages.output)) as writer:
        contents = files.read(writer.path)
        study.check_unchanged(fit, contents, stages.output)
        study.fold(writer, with_forecasts(contents, forecasts, made_from))
    for path in stages.leftovers():
        path.unlink()
