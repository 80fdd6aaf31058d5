"""Small matrices, in stacks: the first axis of every array counts the chains.

The least-squares step that minimises ‖r + JΔ‖ solves the normal equations JᵀJ·Δ = −Jᵀr. Parameters may differ in size
by many decades, so each column of J is first scaled to unit length. The unknown is then z = norms·Δ, and the matrix has
a unit diagonal.
"""

import numpy as np

from ensemble.records import Array, every

RIDGE = 1e-13  # about 500ε; on a unit diagonal, it keeps normal equations solvable when columns coincide
# A column whose length lies outside these is scaled before it is squared, which would underflow or overflow.
_SHORTEST = 1e-150
_LONGEST = 1e150
_EDGE = 1e300  # One beyond this, or its inverse, is taken for dead: floating point could not hold its parameter.


def normal_equations(columns: Array, r: Array) -> tuple[Array, Array, Array]:
    """JᵀJ and Jᵀr for `columns` (k, n, m) scaled to unit length, and the lengths. A dead column has length 0."""
    gram = columns @ columns.swapaxes(1, 2)
    g = np.vecdot(columns, r[:, None, :])
    norms = np.sqrt(gram.diagonal(0, 1, 2))
    usual = (norms > _SHORTEST) & (norms < _LONGEST)
    if every(usual):
        return gram / (norms[:, :, None] * norms[:, None, :]), g / norms, norms
    unit = np.where(usual, 1.0, largest_entries(columns))
    alive = (unit > 0)[:, :, None]
    if (unit != usual).any():
        columns = np.where(alive, columns / nonzero(unit)[:, :, None], 0.0)
        gram = columns @ columns.swapaxes(1, 2)
        g = np.vecdot(columns, r[:, None, :])
    gram = np.where(alive & alive.swapaxes(1, 2), gram, 0.0)
    g = np.where(unit > 0, g, 0.0)
    norms = np.sqrt(gram.diagonal(0, 1, 2))
    divisors = nonzero(norms)
    return gram / (divisors[:, :, None] * divisors[:, None, :]), g / divisors, norms * unit


def largest_entries(columns: Array) -> Array:
    """Of each column, in magnitude. It is zero for a dead one."""
    largest = np.maximum(columns.max(axis=-1, initial=0.0), -columns.min(axis=-1, initial=0.0))
    return np.where((largest > 1 / _EDGE) & (largest < _EDGE), largest, 0.0)


def nonzero(norms: Array) -> Array:
    """Column lengths that can be divided by: a dead column's is taken for 1."""
    alive = norms > 0
    return norms if every(alive) else np.where(alive, norms, 1.0)


def without_nan(z: Array) -> Array:
    """`np.nan_to_num`, which is slow, only where there is any need."""
    return z if every(np.isfinite(z)) else np.nan_to_num(z)


def with_diagonal(matrix: Array, extra: Array | float) -> Array:
    """A copy of the matrices, with `extra` added to their diagonals."""
    total = matrix.copy()
    total.reshape(len(total), -1)[:, :: total.shape[1] + 1] += extra
    return total


def times(matrix: Array, z: Array) -> Array:
    """Each matrix times its vector."""
    return np.vecdot(matrix, z[:, None, :])
