"""Draws of the parameters for a fit that is too curved for its covariance.

Other noise in the data would have given another fit. Only the part of that noise which lies along the model's tangent
plane moves the fit, so take for coordinates the residuals' change along that plane:

    ξ(u) = (J·A)⁺·(r(u) − r̂)

Near the best fit this is the ξ of u = û + A·ξ, and the noise is a standard normal in it. Far from it, ξ(u) follows the
curved valley that the straight axes A leave. Each draw η is turned into parameters by solving ξ(u) = η, within the
bounds, by Broyden's method. That takes a few runs of the model, and no Jacobian but the first.

The result is that of a parametric bootstrap, as far as the model's surface is flat: most curvature lies in the choice
of parameters, and none of that is lost (Bates and Watts, J. R. Stat. Soc. B 42, 1). Unlike a posterior with flat
priors, it does not depend on that choice. The equations are those of randomize-then-optimize (Bardsley, Solonen, Haario
and Laine, SIAM J. Sci. Comput. 36, A1895), without its weights.
"""

from collections.abc import Generator

import numpy as np

from ensemble.numerics.box_qp import solve_in_box
from ensemble.numerics.linear_algebra import times
from ensemble.records import Array
from ensemble.studies.forecasting import Gaussian

MOST_PARAMETERS = 200  # Each draw has a matrix of that size.
_SOLVED = 0.03  # standard errors, in the rms of the coordinates: far less than the scatter of a quantile
_MOST_ROUNDS = 30
_TANGENT_STEP = 0.5  # standard errors, for the first Jacobian: short for its curvature, and long for a model's noise
_FIRST_REACH = 2.0  # of a step, in errors of the parameters. It doubles while steps gain, and is halved otherwise.
_RIDGE = 1e-12  # of the normal equations: a step takes no direction that the data do not see

# It yields points, and is sent their residuals less the best fit's, which are NaN where the model has failed.
Rounds = Generator[Array, Array, tuple[Array, Array]]


def refitted(gaussian: Gaussian, eta: Array) -> Rounds:
    """Returns the draws, and flags for those that were solved for."""
    space = gaussian.space
    centre = gaussian.centre
    used = np.flatnonzero(gaussian.axes.any(axis=0))
    errors = np.linalg.norm(gaussian.axes[:, used], axis=0)
    to_xi = np.linalg.pinv((gaussian.axes[:, used] / errors).T)  # from offsets z, in errors of the parameters
    low, high = ((bound[used] - centre[used]) / errors for bound in (space.low, space.high))

    def at(z: Array) -> Array:
        u = np.tile(centre, (len(z), 1))
        u[:, used] += z * errors
        return space.clip(u)

    around = space.clip(centre + _TANGENT_STEP * np.vstack([gaussian.axes, -gaussian.axes]))
    changes = yield around
    worked = np.isfinite(changes).all(axis=1)
    moves = (around - centre)[:, used] / errors @ to_xi.T
    projector = np.linalg.pinv(np.linalg.lstsq(moves[worked], changes[worked])[0])

    count = len(eta)
    z = np.zeros((count, used.size))
    miss = -eta  # ξ − η
    slopes = np.tile(to_xi, (count, 1, 1))
    reach = np.full(count, np.inf)
    enough = _SOLVED * np.sqrt(eta.shape[1])
    is_solved = np.zeros(count, bool)
    for _ in range(_MOST_ROUNDS):
        rows = np.flatnonzero(~is_solved)
        step = _least_squares_step(slopes[rows], miss[rows], low - z[rows], high - z[rows])
        # A draw that presses on a bound is solved once it has no step left.
        is_solved[rows] = np.linalg.norm(times(slopes[rows], step), axis=1) <= enough
        step = step[~is_solved[rows]]
        if not (rows := rows[~is_solved[rows]]).size:
            break
        length = np.linalg.norm(step, axis=1)
        step *= np.minimum(reach[rows] / length, 1)[:, None]
        there = (yield at(z[rows] + step)) @ projector - eta[rows]
        slopes[rows] += _broyden(slopes[rows], step, there - miss[rows])
        gains = np.linalg.norm(there, axis=1) < np.linalg.norm(miss[rows], axis=1)
        length = np.minimum(length, reach[rows])
        reach[rows] = np.where(gains, np.maximum(2 * length, _FIRST_REACH), length / 2)
        z[rows[gains]] += step[gains]
        miss[rows[gains]] = there[gains]
    return at(z), is_solved


def _least_squares_step(slopes: Array, miss: Array, low: Array, high: Array) -> Array:
    H = slopes.swapaxes(1, 2) @ slopes
    H += _RIDGE * np.trace(H, axis1=1, axis2=2)[:, None, None] * np.eye(H.shape[1])
    return solve_in_box(H, times(slopes.swapaxes(1, 2), miss), np.minimum(low, 0), np.maximum(high, 0))


def _broyden(slopes: Array, step: Array, change: Array) -> Array:
    """The least correction by which the slopes give the change that was seen. A run that failed gives none."""
    surprise = np.nan_to_num(change - times(slopes, step), posinf=0, neginf=0)
    return np.asarray(surprise[:, :, None] * (step / np.vecdot(step, step)[:, None])[:, None])
