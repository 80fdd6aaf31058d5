"""An external program, with its template and instruction files, as a problem."""

from collections.abc import Mapping, Sequence
from typing import Any

from ensemble.errors import InputError, checks_keywords
from ensemble.formats.programs.loading import Pairs, Place, load_simulator
from ensemble.formats.programs.problems import fitting_problem, minimizing_problem
from ensemble.problem.observations import Observations
from ensemble.problem.parameter import Parameter
from ensemble.problem.problem import Problem


@checks_keywords
class Program:
    """A simulator that reads and writes text files. Each worker runs it in its own copy of `folder`.

    Args:
        command: The program and its arguments. There is no shell.
        templates: Each PEST template, and the input file that it becomes. Paths are relative to `folder`.
        instructions: Each PEST instruction file, and the output file that it reads.
        scratch: Where the copies go. By default, the system's temporary folder.
        delimiters: Characters that separate numbers in the outputs, beside blanks and commas.
    """

    def __init__(
        self,
        command: Sequence[str],
        *,
        templates: Pairs,
        instructions: Pairs,
        folder: Place = ".",
        scratch: Place | None = None,
        delimiters: str = "",
    ) -> None:
        self._simulator = load_simulator(
            command,
            templates=templates,
            instructions=instructions,
            folder=folder,
            scratch=scratch,
            delimiters=delimiters,
        )

    def problem(
        self,
        parameters: Sequence[Parameter],
        *,
        observations: Mapping[str, float] | None = None,
        sigma: Mapping[str, float] | float | None = None,
        minimize: str | None = None,
        constraints: Any = (),
        **as_problem: Any,
    ) -> Problem:
        """Fits the outputs to `observations`, by name, or makes a formula as small as it can be.

        `minimize` and written `constraints` may use the names of both parameters and outputs, in any letter case.
        Other keywords are those of `Problem`.
        """
        if observations is None and minimize is not None:
            return minimizing_problem(self._simulator, parameters, minimize, constraints=constraints, **as_problem)
        if observations is None or minimize is not None:
            raise InputError("A program needs either observations to fit, or a formula to minimize.")
        if not isinstance(observations, Mapping) or (isinstance(sigma, Mapping) and set(sigma) != set(observations)):
            raise InputError("observations must map names to values, and sigma be one number or have the same names.")
        names = list(observations)
        sigmas = [sigma[name] for name in names] if isinstance(sigma, Mapping) else sigma
        group = Observations(list(observations.values()), sigmas)
        return fitting_problem(self._simulator, parameters, names, group, constraints=constraints, **as_problem)
