"""A misfit is a cost of the vector v that the methods carry for a point, and tells Levenberg–Marquardt how to lower it.

Near a point, with J the Jacobian of v, it stands in a least-squares problem ‖z + ĴΔ‖², which has the gradient of the
cost and about its curvature. For a sum of squares that is v and J themselves. For a likelihood it is Fisher's method of
scoring, and (ĴᵀĴ)⁻¹ is the covariance.

The methods judge a cost by its relative changes, so it is never negative.
"""

import numpy as np

from ensemble.records import Array


class Misfit:
    """This class is the sum of squares. Arrays v are (k, length), and J are (k, n, length)."""

    is_squares = True  # The cost is the sum of the squares of the `differences`.

    def cost(self, v: Array) -> Array:
        return np.asarray(np.vecdot(v, v))

    def differences(self, v: Array) -> Array:
        """Residuals with fixed weights, for a first, rough fit. Their slopes are the leading entries of J."""
        return v

    def scoring(self, v: Array, J: Array) -> tuple[Array, Array]:
        """z and Ĵ, for a step."""
        return v, J

    def information(self, v: Array, J: Array, caution: float = 0.0) -> tuple[Array, Array]:
        """z and Ĵ, with ĴᵀĴ the Fisher information. A `caution` of up to 1 keeps weights from being extreme."""
        return self.scoring(v, J)

    def fall(self, cost: Array, gain: Array) -> Array:
        """The reduction in the cost that is predicted by a `gain` in the least-squares problem."""
        return gain
