"""A study is work around a finished fit: its profiles, or samples of its posterior. It is a method like any other."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ensemble.engine.method import Method, Settings
from ensemble.problem.objective import Objective
from ensemble.records import Array


@dataclass(frozen=True, kw_only=True)
class StudySettings(Settings):
    """What is known of the fit, in search coordinates.

    An unfinished study's file is named after a digest of the fields, so their names and order must stay.
    """

    centre: Array  # the best fit
    least: float  # its cost
    unit: float  # the rise in cost at one standard error
    covariance: Array  # NaN where it is unknown


S = TypeVar("S", bound=StudySettings)


class Study(Method[S]):
    """It is not registered, since users do not choose it by name."""

    seeks_best = False
    tolerance = 1.0  # of scatter in the cost, over that of the fit's own cost

    def __init__(self, settings: S, objective: Objective, scatter: float = 0.0) -> None:
        """`objective` is the one whose coordinates the settings are in. A noisy model gives its cost a `scatter`."""
        super().__init__(settings)
        self.objective = objective
        self.scatter = scatter

    @property
    def sized(self) -> bool:
        return True

    def recorded_settings(self) -> dict[str, Any]:
        recorded = super().recorded_settings() | {"covariance": np.diag(self.settings.covariance)}
        for key, value in recorded.items():
            if isinstance(value, np.ndarray):
                recorded[key] = repr(value.tolist())
        return recorded
