"""Many small quadratic programmes at once: minimise gᵀz + zᵀHz/2 with low ≤ z ≤ high.

By the primal–dual active-set method (Hintermüller, Ito and Kunisch, 2002): hold the variables that leave the box, free
those whose gradient points back in, and solve again. It can cycle, so the best feasible iterate is kept.
"""

import numpy as np

from ensemble.records import Array

RIDGE = 1e-13  # keeps normal equations of unit diagonal solvable when columns coincide
_PASSES = 8


def normal_equations(columns: Array, r: Array) -> tuple[Array, Array, Array]:
    """JᵀJ and Jᵀr for `columns` (k, n, m) scaled to unit length, and the lengths. A useless column has length 0."""
    gram = columns @ columns.swapaxes(1, 2)
    g = np.vecdot(columns, r[:, None, :])
    norms = np.sqrt(gram.diagonal(axis1=1, axis2=2))
    alive = (norms > 1e-150) & (norms < 1e150)
    if not alive.all():
        gram = np.where(alive[:, :, None] & alive[:, None, :], gram, 0.0)
        g, norms = np.where(alive, g, 0.0), np.where(alive, norms, 0.0)
    inverse = 1 / np.where(alive, norms, 1.0)
    return gram * inverse[:, :, None] * inverse[:, None, :], g * inverse, norms


def with_diagonal(matrix: Array, extra: Array | float) -> Array:
    total = matrix.copy()
    total.reshape(len(total), -1)[:, :: total.shape[1] + 1] += extra
    return total


def times(matrix: Array, z: Array) -> Array:
    return np.vecdot(matrix, z[:, None, :])


def solve_held(H: Array, g: Array, held: Array, values: Array | float = 0.0) -> Array:
    """The minimum with the `held` variables at `values`."""
    if held.any():
        H = np.where(held[:, :, None], np.eye(H.shape[1]), H)
        g = np.where(held, -values, g)
    try:
        z = -np.linalg.solve(H, g[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        z = -times(np.linalg.pinv(np.nan_to_num(H, posinf=0, neginf=0)), g)
    return np.where(held, values, z)


def solve_boxed(H: Array, g: Array, low: Array, high: Array) -> Array:
    """The box must hold z = 0."""
    held = ((low == 0) & (g >= 0)) | ((high == 0) & (g <= 0))
    z = solve_held(H, g, held)
    if not (held.any() or ((z < low) | (z > high)).any()):
        return z
    best, least, rows = np.zeros_like(z), np.zeros(len(z)), np.arange(len(z))
    for _ in range(_PASSES):
        inside = np.minimum(np.maximum(z, low), high)
        curved = times(H, inside)
        value = np.vecdot(inside, g + curved / 2)
        better = value < least[rows]
        best[rows[better]], least[rows[better]] = inside[better], value[better]
        slope = g + times(H, z)
        wanted = (z != inside) | (held & (((z == low) & (slope >= 0)) | ((z == high) & (slope <= 0))))
        again = np.flatnonzero((wanted != held).any(axis=1))
        if not again.size:
            break
        H, g, low, high, held, rows = H[again], g[again], low[again], high[again], wanted[again], rows[again]
        z = solve_held(H, g, held, inside[again])
    return best
