"""A window: only the leading residuals count, and with fixed weights.

Over a short stretch, an oscillating model has far fewer false minima. And far from a fit, a likelihood's weights are
wild, so a window of all the observations serves as a rough first fit.
"""

from ensemble.problem.transforms.misfit import Misfit
from ensemble.records import Array


class Leading(Misfit):
    def __init__(self, whole: Misfit, size: int) -> None:
        self._whole = whole
        self._size = size

    def cost(self, v: Array) -> Array:
        return super().cost(self.differences(v))

    def differences(self, v: Array) -> Array:
        return self._whole.differences(v)[:, : self._size]

    def scoring(self, v: Array, J: Array) -> tuple[Array, Array]:
        return self.differences(v), J[:, :, : self._size]
