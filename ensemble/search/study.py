"""Work around a finished fit. It is a method, with legs like any other."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.records import Array
from ensemble.search.strategy import Method


@dataclass(frozen=True, kw_only=True)
class Study(Method):
    """Everything is in search coordinates."""

    centre: Array  # the best fit
    least: float  # its cost
    unit: float  # the rise in cost at one standard error
    covariance: Array  # NaN where it is unknown

    @property
    def _sized(self) -> bool:
        return True

    def _settings(self) -> dict[str, Any]:
        settings = super()._settings() | {"covariance": np.diag(self.covariance)}
        return {
            key: repr(value.tolist()) if isinstance(value, np.ndarray) else value for key, value in settings.items()
        }
