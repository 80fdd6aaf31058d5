"""One run of an external program: write its inputs, run it, and read its outputs."""

import subprocess
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ensemble.formats.programs import commands
from ensemble.formats.programs.fields import Field
from ensemble.formats.programs.instructions import Instructions, OutputError
from ensemble.formats.programs.templates import Template
from ensemble.formats.programs.workspace import Workspace
from ensemble.records import Array

_MOST_OUTPUT_GIGABYTES = 1  # a limit on memory
_LOG = "ensemble-output.log"
_LOG_TAIL = 250  # bytes of it that a message shows; chosen as a few lines
_LAST_PLACES_PER_STEP = 5  # of a step for differences; chosen so that rounding is a small part of it


class ProgramError(Exception):
    """The program failed at this point."""


@dataclass
class Simulator:
    """Called with the parameters, it runs the program and gives the values of its `names`."""

    command: list[str]
    templates: list[tuple[Template, str]]  # each with the input file that it becomes
    instructions: list[tuple[Instructions, str]]  # each with the output file that it reads
    workspace: Workspace
    description: dict[str, str]  # for the results file's /model
    fields: list[Field] = field(default_factory=list)  # once it is linked to parameters
    _last: dict[int, tuple[bytes, Array]] = field(default_factory=dict)  # each thread's last point and outputs

    @property
    def names(self) -> list[str]:
        return [name for instructions, _ in self.instructions for name in instructions.names]

    def written(self, p: Array) -> Array:
        """Parameters (..., n), as rounded in the input files."""
        return self._by_field(p, Field.written)

    def least_steps(self, p: Array) -> Array:
        """For differences: a few units of each field's last digit."""
        return _LAST_PLACES_PER_STEP * self._by_field(p, Field.resolution)

    def _by_field(self, p: Array, function: Callable[[Field, float], float]) -> Array:
        """The function of each parameter's own field and its value."""
        rows = p.reshape(-1, p.shape[-1]).copy()
        for one in self.fields:
            if not one.link.tied:
                j = one.link.parameter
                rows[:, j] = [function(one, value) for value in rows[:, j].tolist()]
        return rows.reshape(p.shape)

    def latest(self, p: Array) -> Array:
        """The outputs of the run that has just been made at `p`, for constraints on them."""
        point, outputs = self._last.get(threading.get_ident(), (b"", p))
        return outputs if point == p.tobytes() else self(p)

    def __call__(self, p: Array) -> Array:
        texts = {one.name: one.text(float(p[one.link.parameter])) for one in self.fields}
        with self.workspace.copy() as place:
            for _, output in self.instructions:
                (place / output).unlink(missing_ok=True)
            for template, target in self.templates:
                (place / target).parent.mkdir(parents=True, exist_ok=True)
                (place / target).write_bytes(template.fill(texts).encode("latin-1"))
            try:
                self._execute(place)
                outputs = np.array([value for pair in self.instructions for value in _read(place, *pair)])
            except (OutputError, ProgramError) as error:
                raise ProgramError(f"{error}.{_log_tail(place / _LOG)}") from None
        self._last[threading.get_ident()] = p.tobytes(), outputs
        return outputs

    def _execute(self, place: Path) -> None:
        command = commands.as_run(self.command, place)
        environment = commands.environment(place)
        with (place / _LOG).open("wb") as log:
            try:
                done = subprocess.run(
                    command, cwd=place, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
                )
            except OSError as error:
                raise ProgramError(f"{self.command[0]} could not be started: {error.strerror}") from None
        if done.returncode > 0:
            raise ProgramError(f"the program exited with status {done.returncode}")
        if done.returncode < 0:
            raise ProgramError(f"the program was killed by signal {-done.returncode}")


def _read(place: Path, instructions: Instructions, output: str) -> list[float]:
    try:
        if (place / output).stat().st_size > _MOST_OUTPUT_GIGABYTES * 2**30:
            raise OutputError(f"{output} is larger than the limit of {_MOST_OUTPUT_GIGABYTES} GB")
        values = instructions.read((place / output).read_bytes().decode("latin-1"), output)
    except OSError:
        raise OutputError(f"the program did not write {output}") from None
    return [values[name] for name in instructions.names]


def _log_tail(log: Path) -> str:
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - _LOG_TAIL, 0))
        words = file.read().decode(errors="replace").strip()
    return f" Its output ends:\n{words}" if words else ""
