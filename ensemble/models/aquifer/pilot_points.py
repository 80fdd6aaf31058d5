"""Pilot points: parameters that multiply the zones' transmissivity, from place to place.

Each is a factor, whose log₁₀ is a Gaussian field with mean zero and the variogram's covariance. That is their prior.
The log₁₀ of a triangle's factor comes from its nearest points by simple kriging, with the same variogram. At a distance
h, with t = h/range, the covariance is the sill times

    exponential   exp(−t)
    gaussian      exp(−t²)
    spherical     1 − 1.5t + 0.5t³, up to t = 1

Reference: `pyemu.utils.geostats`, whose variograms are the same, with `a` for the range.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ensemble.errors import InputError
from ensemble.models.aquifer.geometry import CellGrid
from ensemble.models.aquifer.options import PilotPoints
from ensemble.models.base import Setup, Slots
from ensemble.problem.correlated import factor_at, kriging_weights
from ensemble.problem.priors import field_prior
from ensemble.problem.problem import MOST_PARAMETERS
from ensemble.records import Array

_NEIGHBOURS = 12  # of a triangle; the customary number for kriging from pilot points
_SIGMAS = 6  # on each side of the mean, where the bounds lie: no draw reaches them


class KrigedConductance:
    """Stands in for the `Terms` of the zones. Its matrix is a sum over the triangles."""

    def __init__(self, setup: Setup, given: PilotPoints, grid: CellGrid, values: Slots, owner: Array) -> None:
        self.values = values  # of the zones, along x and then along y
        self._owner = owner
        self._given = given
        self._size = len(grid.nodes)
        points = _places(given, grid)
        self._columns = _declare(setup, given, points, self._covariance)
        _, near = KDTree(points).query(grid.centres, list(range(1, min(_NEIGHBOURS, len(points)) + 1)))
        self._weights, _ = kriging_weights(points, grid.centres, near, self._covariance)
        self._near = self._columns[near]
        setup.description |= {
            "pilot_points": points,
            "pilot_near": self._near,
            "pilot_weights": self._weights,
            "zone_parameter": values.index[owner],
            "zone_value": values.constants[owner],
        }

        # The gradient of a corner's basis function is its opposite side, turned, over twice the area.
        sides = np.roll(grid.corners, 1, axis=1) - np.roll(grid.corners, -1, axis=1)
        along = sides[:, :, ::-1].transpose(2, 0, 1)
        self._entries = along[:, :, :, None] * along[:, :, None, :] / (4 * grid.areas[:, None, None])
        keys = grid.triangles[:, :, None] * np.int64(self._size) + grid.triangles[:, None, :]
        places, self._place_of_entry = np.unique(keys.ravel(), return_inverse=True)
        self._pattern = places % self._size, np.searchsorted(places // self._size, np.arange(self._size + 1))

    def by_triangle(self, p: Array) -> Array:
        """(2, triangles): along x, and along y."""
        factors = 10 ** np.vecdot(self._weights, np.log10(p[self._near]))
        return np.asarray(self.values(p).reshape(2, -1)[:, self._owner] * factors)

    def total(self, p: Array) -> Any:
        entries = np.einsum("at,atij->tij", self.by_triangle(p), self._entries)
        sums = np.bincount(self._place_of_entry, entries.ravel())
        return sparse.csr_array((sums, *self._pattern), (self._size, self._size))

    def _covariance(self, distance: Array) -> Array:
        t = distance / self._given.range
        if self._given.variogram == "spherical":
            t = np.minimum(t, 1)
            return np.asarray(self._given.sill * (1 - 1.5 * t + 0.5 * t**3))
        return np.asarray(self._given.sill * np.exp(-t * t if self._given.variogram == "gaussian" else -t))


def _places(given: PilotPoints, grid: CellGrid) -> Array:
    """On a grid, they lie at the centres of its cells, over the mesh's bounding box, row by row from the bottom."""
    if (given.grid is None) == (given.points is None):
        raise InputError("pilot_points needs either grid, the numbers along x and y, or points, a list of [x, y].")
    if given.grid is None:
        points = np.array(given.points, float)
        if len(np.unique(points, axis=0)) < len(points):
            raise InputError("Two pilot points are at the same place.")
        return points
    if (count := given.grid[0] * given.grid[1]) > MOST_PARAMETERS:
        raise InputError(f"There would be {count:,} pilot points; the limit is {MOST_PARAMETERS:,}.")
    low = grid.nodes.min(axis=0)
    size = np.ptp(grid.nodes, axis=0)
    lines = [low[i] + size[i] * (np.arange(count) + 0.5) / count for i, count in enumerate(given.grid)]
    return np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)


def _declare(setup: Setup, given: PilotPoints, points: Array, covariance: Any) -> Array:
    """Adds the parameters and their prior to the problem, and gives their indices."""
    names = [f"{given.name}{i + 1}" for i in range(len(points))]
    reach = 10.0 ** (_SIGMAS * given.sill**0.5)
    indices = setup.add_parameters(names, {"low": 1 / reach, "high": reach, "start": 1.0, "log": True})
    prior = field_prior(dict.fromkeys(names, 1.0), factor_at(points, covariance))
    setup.settings["priors"] = [*setup.settings["priors"], prior]
    return indices
