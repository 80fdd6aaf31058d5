"""Gauss–Newton's model of the cost, which one Levenberg–Marquardt iteration works with.

Let Ĵ be J with its columns scaled to unit length. A step is then z = norms·Δu, and the linearised residuals have the
cost

    ‖r + Ĵz‖² = ‖r‖² + 2gᵀz + zᵀ·gram·z,    where g = Ĵᵀr and gram = ĴᵀĴ.

The Jacobian also tells how finely the cost can be known. Errors are relative to the model's output, which is not seen
here, so its largest term u·∂r/∂u stands in.
"""

from functools import cached_property

import numpy as np

from ensemble.numerics import amplitudes, differences
from ensemble.numerics.box_qp import solve_in_box
from ensemble.numerics.evaluation import StepContext
from ensemble.numerics.linear_algebra import RIDGE, nonzero, normal_equations, times, with_diagonal, without_nan
from ensemble.numerics.points import Points
from ensemble.records import Array, ByChain

_TERM_OVER_OUTPUT = 30  # tuned: the most that counts, as for a fast wave or a narrow peak
_RESOLUTION = 1e-7  # tuned: the share of the output's magnitude to which two descents into one minimum agree


class Quadratic(ByChain):
    """For a sum of squares.

    Attributes:
        at: The points that it is taken at.
        r, J: The least-squares problem of the context's misfit there. J is (k, n, m), and not scaled.
        norms: The lengths of its columns; zero for a parameter with no effect.
        length: That of `r`.
        size: Of the parameters, as their difference steps took it.
        room_below, room_above: The steps z to the bounds.
        low, high: The limits on this iteration's step.
        D: The diagonal that the damping μ multiplies. Whoever damps it sets that.
        magnitude: Of the model's output, roughly.
    """

    D: Array

    def __init__(self, context: StepContext, at: Points, J: Array, size: Array) -> None:
        self._context = context
        self.at = at
        self.size = size
        self.r, self.J = self._least_squares(J)
        self.gram, self.g, self.norms = normal_equations(self.J, self.r)
        self.length = np.sqrt(np.vecdot(self.r, self.r))
        low, high = context.space.walls(at.u)
        self.low = self.room_below = (low - at.u) * self.norms
        self.high = self.room_above = (high - at.u) * self.norms
        self.magnitude = np.maximum(self.largest_term(at.u), self.length)

    def _least_squares(self, J: Array) -> tuple[Array, Array]:
        return self._context.misfit.scoring(self.at.r, J)

    def step(self, damping: Array, low: Array, high: Array) -> Array:
        """The minimum of the model within limits, with `damping` on its diagonal."""
        return without_nan(solve_in_box(with_diagonal(self.gram, damping + RIDGE), self.g, low, high))

    def reduction(self, z: Array) -> Array:
        """The predicted reduction in the cost."""
        return -np.vecdot(z, 2 * self.g + times(self.gram, z))

    def greatest_reduction(self) -> Array:
        """The most that any step within the bounds is predicted to gain."""
        return self.reduction(self.step(np.zeros(self.g.shape), self.room_below, self.room_above))

    def working(self, v: Array) -> Array:
        """The residuals at a trial, in the terms of its own `r`."""
        return self._context.misfit.differences(v)

    @cached_property
    def active(self) -> Array:
        """Flags the coordinates that the gradient holds against a bound."""
        return np.asarray(((self.room_below == 0) & (self.g > 0)) | ((self.room_above == 0) & (self.g < 0)))

    def gradient_norm(self) -> Array:
        """‖∂S/∂u‖, without the coordinates that are on a bound."""
        on_bound = (self.low == 0) | (self.high == 0)
        return np.asarray(2 * np.linalg.norm(np.where(on_bound, 0, self.g * self.norms), axis=1))

    def curvature(self, z: Array) -> Array:
        """The μ at which the damping along a step equals the model's own curvature, and so halves the step."""
        return np.asarray(np.vecdot(z, times(self.gram, z)) / nonzero(np.vecdot(z * z, self.D)))

    def at_limit(self, z: Array) -> Array:
        """Flags the coordinates in which a step has been cut short."""
        return ((z == self.low) | (z == self.high)) & (z != 0)

    def largest_term(self, u: Array) -> Array:
        return np.asarray(np.maximum.reduce(differences.magnitudes(self._context.space, u) * self.norms, axis=1))

    @cached_property
    def output_length(self) -> Array:
        """That of the data or, failing that, of the sum of the linear terms. Infinite if there are neither."""
        context = self._context
        length: Array | float = context.objective.data_length or np.inf
        if not context.objective.data_length and context.linear.any():
            terms = amplitudes.over_slopes(context.space, self.at.u) * self.norms * context.linear
            unit = nonzero(np.abs(terms).max(axis=1, keepdims=True))  # Their squares might overflow.
            length = unit[:, 0] * np.sqrt(np.abs(np.vecdot(terms / unit, times(self.gram, terms / unit))))
        return np.asarray(np.fmax(length, self._residuals_length()))

    def _residuals_length(self) -> Array:
        return np.asarray(self.length)

    @cached_property
    def _magnitude_of_output(self) -> Array:
        """Terms that cancel each other would otherwise pass any cost for an exact fit."""
        return np.asarray(np.minimum(self.magnitude, _TERM_OVER_OUTPUT * self.output_length))

    @cached_property
    def noise_length(self) -> Array:
        """Of the model's noise in `r`. Whoever has measured it at these points sets it."""
        return np.asarray(self._context.properties.difference_step**2 * self._magnitude_of_output)

    @property
    def cost_scatter(self) -> Array:
        """Noise e changes the cost by about 2rᵀe. This is the standard deviation of that."""
        return np.nan_to_num(2 * self.noise_length / (self.length * self.r.shape[1] ** 0.5) * self.at.cost)

    @cached_property
    def cost_noise(self) -> Array:
        """Differences in the cost below this are rounding, or the model's noise."""
        noise = self._cost_of_one(np.maximum(_RESOLUTION * self._magnitude_of_output, self.noise_length))
        return noise + 2 * self.cost_scatter if self._context.properties.noisy else noise

    def _cost_of_one(self, size: Array) -> Array:
        """What a single residual of this size costs."""
        return size * size


class Scored(Quadratic):
    """For a likelihood."""

    def _least_squares(self, J: Array) -> tuple[Array, Array]:
        z, weighted = super()._least_squares(J)
        return without_nan(z), weighted

    def reduction(self, z: Array) -> Array:
        return self._context.misfit.fall(self.at.cost, super().reduction(z))

    def working(self, v: Array) -> Array:
        _, change = self._context.misfit.scoring(self.at.r, (v - self.at.r)[:, None, :])
        return np.asarray(self.r + change[:, 0])

    def _residuals_length(self) -> Array:
        """Far from a fit, the working residuals are vastly longer than the cost would have them."""
        return np.asarray(np.fmin(self.length, np.sqrt(self.at.cost)))
