"""The curvature of a plain cost at a minimum. With Minuit's errordef e, the covariance is 2e·H⁻¹, for the Hessian H.

For steps aᵢ, let D(a) = S(u + a) + S(u − a) − 2S(u). Then aᵢᵀHaⱼ = (D(aᵢ + aⱼ) − D(aᵢ) − D(aⱼ))/2, which takes n² + n
model runs. The steps begin along the axes, each as long as raises the cost by a small share of e. If the parameters
prove strongly correlated, it is all done again along the principal axes.

Last, each principal axis is tried at half its length. One whose D does not fall to a quarter is no parabola: it is a
ridge, a kink or noise, and is left undetermined. Under active constraints g, H is that of the Lagrangian S + λᵀg.

Reference: HESSE, in James, "MINUIT: function minimization and error analysis" (CERN D506).
"""

from typing import NamedTuple

import numpy as np

from ensemble.engine.protocol import Ask, StepContext, Steps
from ensemble.numerics import differences
from ensemble.numerics.evaluation import one_chain
from ensemble.records import TINY, Array

_PARTS = 8  # A step is at most one of so many parts of the box, so that every point fits.
# The rest are tuned.
_RISE = 1e-5  # of errordef. Steps of 0.003 standard errors keep to a curved valley.
_ROUNDING = 1e-11  # of the cost: the least rise that rounding leaves five digits of
_CLEAR = 100.0  # times the model's noise,
_MOST_RISE = 4.0  # but within two standard errors
_FIRST_STEP = 1e-4  # of a parameter's size
_MOST_GROWTH = 100.0  # of a step, at once
_SIZED = 4.0  # A rise is near enough within this factor.
_PASSES = 3
_ROUND = 30.0  # the ratio of the largest curvature to the least, at which the steps serve
_PARABOLA = 0.2  # the share by which the curvatures at two lengths may differ
_WRITTEN = 30.0  # times the least step that a program's input file can show


class Hessian(NamedTuple):
    rows: Array  # R, with RᵀR = H/2e in the directions that are determined
    normals: Array  # the gradients of the active constraints, as columns


def hessian_of(
    context: StepContext, u: Array, errordef: float, noise: float, active: Array | None = None
) -> Steps[Hessian]:
    """`noise` is the scatter of the cost, and `active` flags entries of the constraints. Integers are held."""
    n = u.size
    stencil = _Stencil(context, u, np.zeros(0, bool) if active is None else active)
    rise = max(_RISE * errordef, min(_CLEAR * noise, _MOST_RISE * errordef))
    h, D = yield from stencil.sized(rise)
    axes = np.diag(h)[D > 0]
    if not len(axes):
        return Hessian(np.empty((0, n)), np.empty((n, 0)))
    rise = float(np.median(D[D > 0])) / 2
    for passes_left in reversed(range(_PASSES)):
        curvatures, turn = np.linalg.eigh((yield from stencil.matrix(axes)))
        axes = turn.T @ axes
        if _ROUND * curvatures[0] > curvatures[-1] or not passes_left or context.remaining < n * n + 3 * n + 2:
            break
        axes *= np.sqrt(2 * rise / np.maximum(np.abs(curvatures), 2 * rise / _MOST_GROWTH**2))[:, None]
        axes /= np.maximum((np.abs(axes) * _PARTS / context.space.width).max(axis=1, keepdims=True), 1)
    halved = yield from stencil.second_differences(axes / 2)
    is_sound = np.abs(4 * halved - curvatures) < _PARABOLA * curvatures
    back = np.zeros((len(axes), n))
    back[:, D > 0] = np.linalg.inv(axes[:, D > 0] / h[D > 0]).T / h[D > 0]
    rows = np.sqrt(curvatures[is_sound, None] / (2 * errordef)) * back[is_sound]
    return Hessian(rows, back.T @ stencil.slopes[:, 1:])


class _Stencil:
    """Attributes:
    slopes: Of the cost and the active constraints, over each of the last steps.
    """

    def __init__(self, context: StepContext, u: Array, active: Array) -> None:
        self._context = context
        self._u = u
        self._active = np.flatnonzero(active) - active.size  # as places from the end of the residuals
        self._multipliers: Array = np.zeros(self._active.size)
        self._cost = 0.0
        self.slopes = np.empty(0)

    def sized(self, rise: float) -> Steps[tuple[Array, Array]]:
        """A step along each axis that raises the cost about so much, and its D."""
        space = self._context.space
        least = _WRITTEN * space.step(self._u, np.zeros(space.n)) * ~space.integer
        h = _FIRST_STEP * differences.first_sizes(space, self._u)
        D = np.zeros(space.n)
        factor = np.ones(space.n)
        left = np.flatnonzero(~space.integer)
        for _ in range(differences.SIZINGS):
            if not left.size:
                break
            h[left] = np.minimum(np.maximum(h * factor, least), space.width / _PARTS)[left]
            D[left] = yield from self.second_differences(np.diag(h)[left])
            ratio = 2 * max(rise, _ROUNDING * abs(self._cost)) / np.maximum(np.abs(D), TINY)
            factor = np.clip(np.sqrt(np.nan_to_num(ratio)), 1 / _MOST_GROWTH, _MOST_GROWTH)
            left = left[np.abs(np.log(factor[left])) > np.log(_SIZED) / 2]
        if self._active.size:  # Along a constraint that bends, even a cost with no curvature has a minimum.
            yield from self.second_differences(np.diag(h * ~space.integer))
            slopes = np.nan_to_num(self.slopes)
            self._multipliers = -np.linalg.lstsq(slopes[:, 1:], slopes[:, 0])[0]
            D = yield from self.second_differences(np.diag(h * ~space.integer))
        return h, np.nan_to_num(D, posinf=0)

    def matrix(self, axes: Array) -> Steps[Array]:
        i, j = np.triu_indices(len(axes), 1)
        D = yield from self.second_differences(np.vstack([axes, axes[i] + axes[j]]))
        matrix = np.diag(D[: len(axes)])
        matrix[i, j] = matrix[j, i] = (D[len(axes) :] - D[i] - D[j]) / 2
        return matrix if np.isfinite(matrix).all() else np.zeros(matrix.shape)

    def second_differences(self, steps: Array) -> Steps[Array]:
        """Near a bound, they are taken around a point so far inside it that all of them fit."""
        space = self._context.space
        reach = np.abs(steps).max(axis=0)
        centre = np.clip(self._u, space.low + reach, space.high - reach)
        points = space.clip(np.vstack([centre, centre + steps, centre - steps]))
        r, cost = yield Ask(points, one_chain(len(points)), penalty=self._context.properties.raw_penalty)
        values = np.column_stack([cost, r[:, self._active]])
        up, down = np.split(values[1:] - values[0], 2)
        self._cost = float(np.nan_to_num(cost[0], posinf=0))
        self.slopes = up - down
        D = (up + down) @ np.append(1, self._multipliers)
        return np.where(np.isfinite(D), D, np.nan)
