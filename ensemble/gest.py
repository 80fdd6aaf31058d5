"""The search as a generator of the `gest-api` standard, for libEnsemble and its kin. It needs the `gest` extra."""

from typing import Any

import numpy as np
from gest_api.generator import Generator as StandardGenerator
from gest_api.vocs import VOCS, ContextualVariable, ContinuousVariable, MaximizeObjective, MinimizeObjective

from ensemble.engine.method import Settings
from ensemble.errors import InputError, check_choice
from ensemble.problem.parameter import Parameter
from ensemble.run.asking.ask_tell import AskTell

__all__ = ["Generator"]


class Generator(StandardGenerator):  # type: ignore[misc]
    """It minimises or maximises the one objective, or fits `residuals`. Other keywords are those of `AskTell`.

    Args:
        residuals: The name of an output that is an array of residuals. Their sum of squares is then minimised.

    Attributes:
        search: The `AskTell`, which has `done` and `result`.
    """

    def __init__(
        self, vocs: VOCS, method: str | Settings = "auto", *, residuals: str | None = None, **as_ask_tell: Any
    ):
        self.vocs = vocs
        self._residuals = residuals
        super().__init__(vocs)
        self._output = residuals or vocs.objective_names[0]
        self._sign = -1 if isinstance(vocs.objectives.get(self._output), MaximizeObjective) else 1
        parameters = [Parameter(name, *one.domain, start=one.default_value) for name, one in vocs.variables.items()]
        self.search = AskTell(parameters, method, **as_ask_tell)

    def _validate_vocs(self, vocs: VOCS) -> None:
        for name, variable in vocs.variables.items():
            if not isinstance(variable, ContinuousVariable) or isinstance(variable, ContextualVariable):
                raise InputError(f"The variable '{name}' must be continuous, with bounds.")
        if vocs.constraints:
            raise InputError("This generator takes no constraints.")
        goals = list(vocs.objectives.values())
        if self._residuals is not None:
            check_choice("output", self._residuals, vocs.output_names)
        elif len(goals) != 1 or not isinstance(goals[0], MinimizeObjective | MaximizeObjective):
            raise InputError("This generator needs one objective, to minimise or maximise, or else residuals=.")

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """Exactly so many, as the standard asks. Those that the search has no need of are drawn at random."""
        points = list(self.search.ask(num_points or len(self.vocs.variables) + 1))
        if (lacking := (num_points or 0) - len(points)) > 0:
            points += list(self.search.explore(lacking))
        constants = {name: constant.value for name, constant in self.vocs.constants.items()}
        return [dict(zip(self.search.names, x.tolist(), strict=True)) | constants for x in points]

    def ingest(self, results: list[dict[str, Any]]) -> None:
        names = self.search.names
        for result in results:
            for name in (name for name in [*names, self._output] if not isinstance(result, dict) or name not in result):
                raise InputError(f"ingest takes a list of dicts, each of which must have '{name}'.")
        values = [self._sign * np.ravel(result[self._output]) for result in results]
        if self._residuals is None and any(value.size != 1 for value in values):
            raise InputError(f"The objective '{self._output}' must be one number. To fit an array, give residuals=.")
        points = [[result[name] for name in names] for result in results]
        self.search.tell(points, values if self._residuals else [value.item() for value in values])
