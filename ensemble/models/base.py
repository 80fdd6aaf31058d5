"""What a built-in model is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ensemble.problem.curves import declare
from ensemble.problem.parameter import Parameter
from ensemble.records import Array


@dataclass
class Setup:
    x: Array
    y: Array
    sigma: Any
    settings: dict[str, Any]  # for the Problem
    declared: dict[str, dict[str, Any]]  # the user's settings for each parameter
    place: Callable[[int], str]  # where a row of the data came from

    def parameters(self, defaults: Sequence[tuple[str, float, float]]) -> list[Parameter]:
        """The model's parameters in its own order, with its own bounds wherever the user has set none."""
        declare([name for name, _, _ in defaults], [Parameter(name) for name in self.declared])
        parameters = []
        for name, low, high in defaults:
            own = self.declared.get(name, {})
            bounds: dict[str, Any] = (
                {}
                if own.get("fixed")
                else {"high": high}
                if own.get("log") and low <= 0
                else {"low": low, "high": high}
            )
            parameters.append(Parameter(name, **bounds | own))
        return parameters
