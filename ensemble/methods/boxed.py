"""Many small quadratic programmes at once: minimise gᵀz + zᵀHz/2 with low ≤ z ≤ high.

By the primal–dual active-set method (Hintermüller, Ito and Kunisch, 2002): hold the variables that leave the box, free
those whose gradient points back in, and solve again. It is quick but can cycle, so what it has not solved in a few
passes goes to the primal method.
"""

import numpy as np

from ensemble.records import Array

RIDGE = 1e-13  # keeps normal equations of unit diagonal solvable when columns coincide
_PASSES, _MOST_PASSES = 4, 30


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
    if len(g) > 3 * g.shape[1] ** 2 + 20:
        return _eliminate(H, g, held, values)
    if held.any():
        H = np.where(held[:, :, None], np.eye(H.shape[1]), H)
        g = np.where(held, -values, g)
    try:
        z = -np.linalg.solve(H, g[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        z = -times(np.linalg.pinv(np.nan_to_num(H, posinf=0, neginf=0)), g)
    return np.where(held, values, z)


def _eliminate(H: Array, g: Array, held: Array, values: Array | float) -> Array:
    """Gaussian elimination across a tall stack, several times faster than a LAPACK call for each small matrix.

    H is positive definite, so no pivoting is needed.
    """
    n = g.shape[1]
    A, z = H.transpose(1, 2, 0).copy(), -g.T.copy()
    if held.any():
        A, z = np.where(held.T[:, None, :], np.eye(n)[:, :, None], A), np.where(held, values, -g).T.copy()
    for j in range(n - 1):
        factors = A[j + 1 :, j] / A[j, j]
        A[j + 1 :, j + 1 :] -= factors[:, None, :] * A[j, j + 1 :]
        z[j + 1 :] -= factors * z[j]
    for j in reversed(range(n)):
        z[j] /= A[j, j]
        z[:j] -= A[:j, j] * z[j]
    return np.ascontiguousarray(z.T)


def solve_boxed(H: Array, g: Array, low: Array, high: Array) -> Array:
    """The box must hold z = 0."""
    held = _pressing(0.0, g, low, high)
    z = solve_held(H, g, held)
    if not (held.any() or ((z < low) | (z > high)).any()):
        return z
    result, rows, whole = np.empty_like(z), np.arange(len(z)), (H, g, low, high)
    for _ in range(_PASSES):
        inside, slope = np.minimum(np.maximum(z, low), high), g + times(H, z)
        result[rows] = inside
        wanted = (z != inside) | (held & _pressing(z, slope, low, high))
        again = np.flatnonzero((wanted != held).any(axis=1))
        if not again.size:
            return result
        H, g, low, high, held, rows = H[again], g[again], low[again], high[again], wanted[again], rows[again]
        z = solve_held(H, g, held, inside[again])
    result[rows] = _descend(*(part[rows] for part in whole))
    return result


def _pressing(z: Array | float, slope: Array, low: Array, high: Array) -> Array:
    return ((z == low) & (slope >= 0)) | ((z == high) & (slope <= 0))


def _descend(H: Array, g: Array, low: Array, high: Array) -> Array:
    """The primal method: go toward the minimum as far as the first bound, and hold that. Each pass is downhill."""
    z = np.zeros_like(g)
    held = _pressing(z, g, low, high)
    for _ in range(min(2 * g.shape[1] + 2, _MOST_PASSES)):
        step = solve_held(H, g, held, z) - z
        wall = np.where(step < 0, low, high)
        room = np.where(step != 0, (wall - z) / step, np.inf)
        length = np.minimum(room.min(axis=1, keepdims=True), 1.0)
        blocked = room <= length
        z = np.where(blocked, wall, np.minimum(np.maximum(z + length * step, low), high))
        wanted = np.where(length < 1, held | blocked, held & _pressing(z, g + times(H, z), low, high))
        if (wanted == held).all():
            break
        held = wanted
    return z
