"""A robust loss of another misfit's residuals. `numerics/reweighting.py` finds its steps."""

from ensemble.problem.transforms.losses import Loss
from ensemble.problem.transforms.misfit import Misfit
from ensemble.records import Array


class Robust(Misfit):
    """The loss applies to the first `data_size` residuals. Those of priors and penalties stay squares."""

    is_squares = False

    def __init__(self, squares: Misfit, loss: Loss, data_size: int) -> None:
        self._squares = squares
        self.loss = loss
        self.data_size = data_size

    def cost(self, v: Array) -> Array:
        return self.loss.total(self.differences(v), self.data_size)

    def differences(self, v: Array) -> Array:
        return self._squares.differences(v)

    def scoring(self, v: Array, J: Array) -> tuple[Array, Array]:
        """They are not yet weighted."""
        return self._squares.scoring(v, J)
