"""Many small quadratic programmes at once: minimise gᵀz + zᵀHz/2 with low ≤ z ≤ high, for a positive definite H.

At the minimum, the slope g + Hz is zero in each free variable, and presses outward in each that is held on a bound.

The primal–dual active-set method guesses which are held, and solves for the rest. It then holds the variables that have
left the box, frees those whose slope points back in, and solves again. It is quick but can cycle, so what it has not
solved in a few passes goes to the primal method, every pass of which is downhill.

No programme's bits depend on the others in its stack.

The method is Hintermüller, Ito and Kunisch's (SIAM J. Optimization 13, 865). Reference: `scipy.optimize.lsq_linear`
solves the same problem one at a time, and the tests compare with it.
"""

import contextlib

import numpy as np

from ensemble.numerics.linear_algebra import times
from ensemble.records import Array, every, some

_PRIMAL_DUAL_PASSES = 4  # tuned: few programmes that do not cycle need more
# Measured: up to so many variables, elimination beats LAPACK; and for so few matrices, Python's floats beat arrays.
_MOST_ELIMINATED = 5
_FEW = 3
_MOST_PRIMAL_PASSES = 30  # A step need only be downhill, so a large programme is not solved to the end.


def solve_in_box(H: Array, g: Array, low: Array, high: Array) -> Array:
    """The minimum within the box, which must hold z = 0."""
    is_inside = every(low < 0) and every(high > 0)
    held = np.zeros(g.shape, bool) if is_inside else _presses_on_bound(0.0, g, low, high)
    z = solve_held(H, g, held)
    if not (some(z < low) or some(z > high) or some(held)):
        return z

    whole = H, g, low, high
    result = np.empty_like(z)
    unsolved = np.arange(len(z))
    for _ in range(_PRIMAL_DUAL_PASSES):
        inside = np.minimum(np.maximum(z, low), high)
        result[unsolved] = inside
        slope = g + times(H, z)
        to_hold = (z != inside) | (held & _presses_on_bound(z, slope, low, high))
        changed = np.flatnonzero((to_hold != held).any(axis=1))
        if not changed.size:
            return result
        unsolved = unsolved[changed]
        held = to_hold[changed]
        H, g, low, high = (array[changed] for array in (H, g, low, high))
        z = solve_held(H, g, held, inside[changed])
    result[unsolved] = _primal_method(*(array[unsolved] for array in whole))
    return result


def solve_held(H: Array, g: Array, held: Array, values: Array | float = 0.0) -> Array:
    """The minimum with the `held` variables at `values`, and no bounds on the rest."""
    if some(held):
        H = np.where(held[:, :, None], np.eye(g.shape[1]), H)
        return np.where(held, values, _solved(H, np.where(held, -values, g)))
    return _solved(H, g)


def _solved(H: Array, g: Array) -> Array:
    k, n = g.shape
    if n > _MOST_ELIMINATED:
        return _by_lapack(H, g)
    if k <= _FEW:
        with contextlib.suppress(ZeroDivisionError):
            rows = [_eliminated_in_floats(*one) for one in zip(H.tolist(), g.tolist(), strict=True)]
            return np.array(rows).reshape(k, n)
    z, is_singular = _eliminated(H, g)
    if some(is_singular):
        z[is_singular] = _by_lapack(H[is_singular], g[is_singular])
    return z


def _by_lapack(H: Array, g: Array) -> Array:
    try:
        return -np.linalg.solve(H, g[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:  # One singular matrix fails the whole stack.
        if len(H) > 1:
            return np.vstack([_by_lapack(H[[i]], g[[i]]) for i in range(len(H))])
        return -times(np.linalg.pinv(np.nan_to_num(H, posinf=0, neginf=0)), g)


def _eliminated_in_floats(A: list[list[float]], g: list[float]) -> list[float]:
    """The very operations of `_eliminated`, for one matrix."""
    n = len(g)
    z = [-value for value in g]
    for j in range(n - 1):
        pivot = A[j]
        for i in range(j + 1, n):
            row = A[i]
            factor = row[j] / pivot[j]
            for column in range(j + 1, n):
                row[column] -= factor * pivot[column]
            z[i] -= factor * z[j]
    for j in reversed(range(n)):
        z[j] /= A[j][j]
        for i in range(j):
            z[i] -= A[i][j] * z[j]
    return z


def _eliminated(H: Array, g: Array) -> tuple[Array, Array]:
    """Gaussian elimination, with the stack as the last axis. H is positive definite, so no pivoting is needed.

    It also flags the matrices that have a pivot of zero all the same.
    """
    n = g.shape[1]
    A = H.transpose(1, 2, 0).copy()
    z = -g.T.copy()
    for j in range(n - 1):
        factors = A[j + 1 :, j] / A[j, j]
        A[j + 1 :, j + 1 :] -= factors[:, None, :] * A[j, j + 1 :]
        z[j + 1 :] -= factors * z[j]
    for j in reversed(range(n)):
        z[j] /= A[j, j]
        z[:j] -= A[:j, j] * z[j]
    return np.ascontiguousarray(z.T), (A.diagonal() == 0).any(axis=1)


def _presses_on_bound(z: Array | float, slope: Array, low: Array, high: Array) -> Array:
    return ((z == low) & (slope >= 0)) | ((z == high) & (slope <= 0))


def _primal_method(H: Array, g: Array, low: Array, high: Array) -> Array:
    """Goes toward the minimum as far as the first bound, and holds that. At the minimum, it frees what pulls inward."""
    z = np.zeros_like(g)
    held = _presses_on_bound(z, g, low, high)
    enough = 2 * g.shape[1] + 2  # to hold and free each variable once
    is_solved = np.zeros((len(z), 1), bool)
    for _ in range(min(enough, _MOST_PRIMAL_PASSES)):
        step = solve_held(H, g, held, z) - z
        bound = np.where(step < 0, low, high)
        room = np.divide(bound - z, step, out=np.full(z.shape, np.inf), where=step != 0)
        length = np.minimum(room.min(axis=1, keepdims=True), 1.0)
        blocked = room <= length
        z = np.where(is_solved, z, np.where(blocked, bound, np.minimum(np.maximum(z + length * step, low), high)))
        to_hold = np.where(length < 1, held | blocked, held & _presses_on_bound(z, g + times(H, z), low, high))
        is_solved |= (to_hold == held).all(axis=1, keepdims=True)
        if is_solved.all():
            break
        held = to_hold
    return z
