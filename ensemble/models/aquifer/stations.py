"""When the aquifer is solved, and how its nodal values become values at the observations' places and times."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ensemble.errors import InputError
from ensemble.models.aquifer.geometry import CellGrid
from ensemble.models.aquifer.options import Options
from ensemble.models.base import Rows
from ensemble.records import Array

# ln(longest step / shortest step) in a period. Chosen: e⁻²⁵ is 1e-11, so the shortest is not lost in rounding.
_MOST_LOG_GROWTH = 25
_ABOVE_ONE = 1e-9  # keeps the logarithm of a multiplier of 1 from being a zero divisor


def step_times(options: Options, end: float) -> Array:
    """`steps` in each period between changes of pumping, each `multiplier` times as long as the last."""
    scheduled = [float(time) for well in options.wells for time, _ in well.schedule]
    changes = sorted({0.0, end, *(time for time in scheduled if time < end)})
    exponents = np.arange(options.steps) - options.steps + 1.0  # up to 0, so that no power overflows
    least_exponent = -_MOST_LOG_GROWTH / np.log(options.multiplier + _ABOVE_ONE)
    lengths = options.multiplier ** np.maximum(exponents, least_exponent)
    fractions = np.cumsum(lengths)[:-1] / lengths.sum()
    within_periods = [start + fractions * (stop - start) for start, stop in pairwise(changes)]
    return np.unique(np.concatenate([changes, *within_periods]))


def observation_matrix(grid: CellGrid, times: Array, rows: Rows, observed_at: Array) -> Any:
    """The sparse matrix from the nodal values of all the steps, end to end, to the observations.

    It interpolates linearly within a triangle, and linearly in time between two steps.
    """
    stations = np.column_stack([rows.columns["x"], rows.columns["y"]])
    interpolation, outside = grid.interpolation(stations)
    if outside.any():
        row = int(outside.argmax())
        x, y = stations[row]
        raise InputError(f"The station at ({x:g}, {y:g}), on {rows.place(row)}, is outside the mesh.")
    in_space = interpolation.tocoo()
    position = np.interp(observed_at, times, np.arange(times.size))[in_space.row]  # in steps
    neighbours = np.array([np.floor(position), np.ceil(position)], int)
    fraction = position % 1
    weights = in_space.data * [1 - fraction, fraction]
    node_count = len(grid.nodes)
    matrix_rows = np.tile(in_space.row, 2)
    matrix_columns = (neighbours * node_count + in_space.col).ravel()
    shape = (len(stations), times.size * node_count)
    return sparse.csr_array((weights.ravel(), (matrix_rows, matrix_columns)), shape)
