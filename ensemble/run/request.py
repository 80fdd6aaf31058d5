"""Everything that a run was asked to do, checked at the door."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ensemble.engine.method import Method, Settings, method_for
from ensemble.engine.stopping import Stop
from ensemble.errors import InputError, check_count, check_flag, check_number, check_path
from ensemble.methods import default_method, make_settings
from ensemble.methods.multistart import Multistart, has_named_columns
from ensemble.problem.objective import Objective
from ensemble.problem.problem import Problem, definition_of
from ensemble.run import given_starts
from ensemble.run.progress import Progress
from ensemble.run.same_model import Anchor
from ensemble.run.warm_start import seed_after, warm_start


class Observer:
    """Told of the moments that the command's supervisor must know about."""

    patience = float("inf")  # seconds to wait, after the end, for MPI ranks that are still in the model

    def recording(self, path: Path | None) -> None:
        """The file exists, and can be resumed from. None says that it has been taken away again."""

    def saving(self) -> None:
        """The search has ended, for whatever reason, and the record is being saved."""


@dataclass
class Request:
    problem: Problem
    method: Any  # a name, settings, or None for the problem's own; once checked, a `Method`
    seed: int | None
    stop: Stop
    output: Any
    resume: bool
    overwrite: bool
    timeout: float | None
    retries: int
    progress: bool | None
    callback: Callable[[Progress], Any] | None
    from_run: Any = None
    keep_runs: bool = False
    numbered: bool = False  # if the output is taken, use the next free name
    observer: Observer = field(default_factory=Observer)
    provenance: dict[str, str] = field(default_factory=dict)  # the command and the campaign, for the file's /settings
    is_a_part: bool = False  # of some larger work, which will tell of its failures
    anchor: Anchor | None = None  # for a study: where the model must give the fit's cost
    from_campaign: bool = False  # as for a `Job`

    def __post_init__(self) -> None:
        if not isinstance(self.problem, Problem):
            raise InputError(f"The problem must be a Problem, not {type(self.problem).__name__}.")
        if self.method is None:
            self.method = definition_of(self.problem).info.inversion.method
        is_default = isinstance(self.method, str) and self.method == "auto"
        self.notes: list[str] = []  # on what was given, for the user
        self.method = _as_method(self._with_rows(self.method))
        self.keep_runs = check_flag("keep_runs", self.keep_runs)
        if not isinstance(self.stop, Stop):
            raise InputError(f"stop must be a Stop, such as Stop(evaluations=1000), not {self.stop!r}.")
        if self.callback is not None and not callable(self.callback):
            raise InputError("callback must be a function of the progress.")
        self.seed = None if self.seed is None else check_count("seed", self.seed, 0, 2**63 - 1)
        self.retries = check_count("retries", self.retries, 0, 1000)
        self.progress = None if self.progress is None else check_flag("progress", self.progress)
        if self.timeout not in (None, math.inf):
            self.timeout = check_number("timeout", self.timeout, 0)
        self.output = checked_output(self.output, self.resume, self.overwrite)
        self.objective = self._objective()
        self.method = _as_method(default_method(self.objective) if is_default else self.method).suited_to(
            self.objective
        )
        if self.objective.space.n > (most := self.method.most_parameters or self.objective.space.n):
            raise InputError(
                f"There are {self.objective.space.n:,} free parameters; the limit for {self.method.name} is {most:,}. "
                "The smoother takes more."
            )
        self.method.check(self.objective)
        if self.from_run is not None and not self.method.takes_starts:
            raise InputError(
                f"The {self.method.name} begins from the prior, and not from an earlier run. Leave that out."
            )
        self.warm = None if self.from_run is None else warm_start(self.from_run, self.objective)
        self.earlier = None if self.warm is None else self.warm.starts
        count = getattr(self.method.settings, "starts", None)
        if self.earlier is not None and isinstance(count, int) and count <= len(self.earlier):
            self.notes.append(f"All {count} starts are minima of the earlier run. Ask for more, to try new ones too.")

    def stream_seed(self, seed: int) -> int:
        """That of the search's random numbers."""
        return seed if self.warm is None else seed_after(self.warm.lineage, seed)

    def _objective(self) -> Objective:
        return Objective(self.problem)

    def _with_rows(self, method: Any) -> Any:
        if not (isinstance(method, Multistart) and has_named_columns(method.starts)):
            return method
        rows, note = given_starts.rows_of(method.starts, self.problem.parameters)
        self.notes += filter(None, [note])
        return replace(method, starts=rows)


def checked_output(output: Any, resume: bool, overwrite: bool) -> Path | None:
    if resume and overwrite:
        raise InputError("Choose either resume or overwrite, not both.")
    if output is None and resume:
        raise InputError("resume needs an output: the file of the run to take up.")
    return None if output is None else check_path("output", output)


def _as_method(given: Any) -> Method[Any]:
    if isinstance(given, Method):
        return given
    if isinstance(given, type) and issubclass(given, Settings):
        given = given()
    return method_for(given if isinstance(given, Settings) else make_settings(given))
