"""A linear model of the residuals, fitted to points at which a noisy model has been run.

At an offset x from the centre, in coordinates that are scaled alike, the residuals are

    v(x) = a + Bᵀx + xᵀHx + e

Only a and B are wanted. The noise e has the length ν. The curve H is unknown too, so it is taken for random, such that
its term has the length κ at ‖x‖ = 1. The errors of the linear model at two points then have the covariance

    K(x, y) = κ²·(xᵀy)² + [x = y]·(ν² + c²κ²‖x‖⁶)

whose last term stands for all higher orders. Each is about c times the one before. Generalised least squares with that
K gives a and B, and their variances. It averages points that are close, gives little weight to those that are far, and
lets the curves on either side cancel, as a central difference does. All the residuals share the same weights.

With n + 1 points, it is the interpolation of Cartis, Fiala, Marteau and Roberts ("Improving the flexibility and
robustness of model-based derivative-free optimization solvers", ACM TOMS 45, 2019). With more, and no noise, it is that
by Powell's quadratics of least Frobenius norm.
"""

from typing import NamedTuple

import numpy as np

from ensemble.records import Array

_UNEXPLAINED = 1e-6  # of a point's variance; it keeps K invertible where the points outnumber the terms of a quadratic
# These keep K within floating point.
_FAR = 1e6  # A point that is farther off has no weight.
_FINEST = 1e-12  # of κ, for ν
_WILDEST = 1e100  # times ν, for a misfit
_UNKNOWN_SLOPE = 1e4  # times ν + κ: the error of a slope along which no point lies


class Regression(NamedTuple):
    weights: Array  # (1 + n, points): on the points' residuals, they give a, and then the rows of B
    variance: Array  # (1 + n, 1 + n): of those, as squared lengths


def regression(x: Array, noise: float, curve: float, third: float, misfits: Array | float = 0.0) -> Regression:
    """For points `x`, as rows, with ν, κ and c. `misfits` are the lengths of any further errors that they have."""
    k, n = x.shape
    x = x.clip(-_FAR, _FAR)
    noise = max(noise, _FINEST * curve)
    inner = x @ x.T
    K = (curve / noise * inner) ** 2
    own = 1 + np.minimum(misfits / noise, _WILDEST) ** 2 + K.diagonal() * (_UNEXPLAINED + third**2 * inner.diagonal())
    K[np.diag_indices(k)] += own
    scale = np.sqrt(K.diagonal())
    whiten = np.linalg.inv(np.linalg.cholesky(K / scale / scale[:, None])) / scale
    design = np.column_stack([np.ones(k), x])
    prior = np.eye(1 + n)[1:] / (_UNKNOWN_SLOPE * (1 + curve / noise))
    q, triangle = np.linalg.qr(np.vstack([whiten @ design, prior]))
    root = np.linalg.inv(triangle)
    return Regression(root @ q[:k].T @ whiten, noise**2 * root @ root.T)
