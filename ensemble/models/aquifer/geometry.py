"""A mesh of linear triangles, and where points, lines and polygons fall on it.

With a × b for the scalar cross product in the plane:

- A point p has in a triangle (v₀, v₁, v₂) the barycentric coordinates λ₀ ∝ (v₁ − p) × (v₂ − p), and so on round, with
  Σλ = 1. They are the weights of linear interpolation, and the point is inside if none is negative.
- A segment a + t·d meets an edge c + s·e at t = (c − a) × e / (d × e) and s = (c − a) × d / (d × e).
- A point is inside a polygon if a ray from it crosses an odd number of the polygon's edges.

Reference, for the last: Wu, "Franklin's Point Inclusion in Polygon (PNPOLY) Algorithm", Wolfram Demonstrations Project.
"""

import contextlib
import io
from pathlib import Path
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.spatial import cKDTree

from ensemble.errors import InputError
from ensemble.records import TINY, Array

# Limits on memory.
_MOST_TRIANGLES = 1_000_000
_MOST_MEGABYTES = 256

# Tolerances, chosen to be well above rounding and well below the size of a triangle.
_OUTSIDE_BELOW = -1e-7  # a barycentric coordinate
_ON_SIDE = 1e-9  # of the mesh's extent
_ON_EDGE = 1e-9  # of an edge's length, past its ends
_ON_LINE = 1e-2  # of the smallest triangle's size; wide, for a line whose points were typed with few digits
_CROSSING_DECIMALS = 12  # of t, within which the crossings of edges that meet at a node are one

_NEAREST_TRIANGLES = 12  # tried first for a point. It affects only the speed, since all are tried if these fail.
_GAUSS_POINTS = 0.5 + np.array([-1, 1]) / 12**0.5  # Derived: two on [0, 1], which are exact for the quadratic u·v.

# The corners of the triangles that each of meshio's kinds of cell gives.
_TRIANGLES_OF = {"triangle": [[0, 1, 2]], "triangle6": [[0, 1, 2]], "quad": [[0, 1, 2], [0, 2, 3]]}


def _cross(a: Array, b: Array) -> Array:
    return np.asarray(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])


class CellGrid:
    """`nodes` are (n, 2), and `triangles` (k, 3) indices of them. Nodes that no triangle uses are dropped."""

    def __init__(self, nodes: Array, triangles: Array) -> None:
        used, renumbered = np.unique(triangles, return_inverse=True)
        self.mesh = skfem.MeshTri(
            np.ascontiguousarray(nodes[used].T), np.ascontiguousarray(renumbered.reshape(-1, 3).T)
        )
        self.nodes = self.mesh.p.T
        self.triangles = self.mesh.t.T
        self.corners = self.nodes[self.triangles]
        self.centres = self.corners.mean(axis=1)
        sides = self.corners[:, 1:] - self.corners[:, :1]
        self.areas = np.abs(_cross(sides[:, 0], sides[:, 1])) / 2
        flat = ~(self.areas > 0)
        if flat.any():
            raise InputError(f"The mesh has a triangle of no area at {self.centres[flat][0]}.")

    @classmethod
    def rectangle(cls, origin: list[float], size: list[float], cells: list[int]) -> "CellGrid":
        if min(size) <= 0 or 2 * cells[0] * cells[1] > _MOST_TRIANGLES:
            raise InputError(f"size must be above zero, and cells may give at most {_MOST_TRIANGLES:,} triangles.")
        x = origin[0] + np.linspace(0, size[0], cells[0] + 1)
        y = origin[1] + np.linspace(0, size[1], cells[1] + 1)
        mesh = skfem.MeshTri.init_tensor(x, y)
        return cls(mesh.p.T, mesh.t.T)

    @classmethod
    def read(cls, path: Path) -> "CellGrid":
        """Any format that meshio reads. Quadrilaterals are cut in two."""
        import meshio

        try:
            if path.stat().st_size > _MOST_MEGABYTES * 2**20:
                raise ValueError(f"it is larger than the limit of {_MOST_MEGABYTES} MB")
            with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
                mesh = meshio.read(path)
        except SystemExit:  # meshio exits on a file that it cannot parse.
            raise InputError(f"Cannot read the mesh {path}: its format is not understood.") from None
        except Exception as error:
            raise InputError(f"Cannot read the mesh {path}: {getattr(error, 'strerror', error)}.") from None
        blocks = [block.data[:, corners] for block in mesh.cells for corners in _TRIANGLES_OF.get(block.type, ())]
        if not 0 < sum(map(len, blocks)) <= _MOST_TRIANGLES:
            raise InputError(f"The mesh {path} must have from 1 to {_MOST_TRIANGLES:,} triangles or quadrilaterals.")
        return cls(np.asarray(mesh.points[:, :2], float), np.concatenate(blocks))

    def basis(self, triangles: Array | None = None) -> Any:
        """scikit-fem's linear basis, on some of the triangles or on all."""
        return skfem.Basis(self.mesh, skfem.ElementTriP1(), elements=triangles)

    def inside(self, polygon: list[list[float]] | None) -> Array:
        """Which triangles have their centres in the polygon. With no polygon, all do."""
        if polygon is None:
            return np.ones(len(self.centres), bool)
        x, y = self.centres.T
        odd = np.zeros(len(self.centres), bool)
        for (x1, y1), (x2, y2) in zip(polygon, polygon[1:] + polygon[:1], strict=True):
            if y1 != y2:
                spans = (y1 > y) != (y2 > y)
                crossing = x1 + (y - y1) * (x2 - x1) / (y2 - y1)
                odd ^= spans & (x < crossing)
        return odd

    def interpolation(self, points: Array) -> tuple[Any, Array]:
        """The matrix that interpolates nodal values at the points, and which points are outside the mesh."""
        triangles, weights = self._locate(points)
        rows = np.repeat(np.arange(len(points)), 3)
        columns = self.triangles[triangles].ravel()
        matrix = sparse.csr_array((weights.ravel(), (rows, columns)), (len(points), len(self.nodes)))
        return matrix, weights.min(axis=1) < _OUTSIDE_BELOW

    def _locate(self, points: Array) -> tuple[Array, Array]:
        """The triangle that each point is deepest in, and its barycentric coordinates there."""
        count = min(_NEAREST_TRIANGLES, len(self.centres))
        _, nearest = cKDTree(self.centres).query(points, range(1, count + 1))
        in_nearest = self._barycentric(points[:, None], nearest)
        best = (np.arange(len(points)), in_nearest.min(axis=2).argmax(axis=1))
        triangles = nearest[best]
        weights = in_nearest[best]
        for i in np.flatnonzero(weights.min(axis=1) < _OUTSIDE_BELOW):  # A long thin triangle's centre may be far away.
            in_all = self._barycentric(points[i], np.arange(len(self.centres)))
            triangles[i] = in_all.min(axis=1).argmax()
            weights[i] = in_all[triangles[i]]
        return triangles, weights

    def _barycentric(self, points: Array, triangles: Array) -> Array:
        to_corners = self.corners[triangles] - points[..., None, :]
        opposite_areas = _cross(np.roll(to_corners, -1, axis=-2), np.roll(to_corners, -2, axis=-2))
        return np.asarray(opposite_areas / opposite_areas.sum(axis=-1, keepdims=True))

    def side(self, name: str) -> Array:
        """The edges (k, 2, 2) of the outline that lie on one side of the bounding box, or "all" of them."""
        edges = self.nodes[self.mesh.facets[:, self.mesh.boundary_facets()].T]
        if name == "all":
            return np.asarray(edges)
        axis = 0 if name in ("left", "right") else 1
        coordinates = self.nodes[:, axis]
        limit = coordinates.min() if name in ("left", "bottom") else coordinates.max()
        ends_on_side = np.abs(edges[:, :, axis] - limit) <= _ON_SIDE * np.ptp(coordinates)
        return np.asarray(edges[ends_on_side.all(axis=1)])

    def nodes_on(self, segments: Array) -> Array:
        """Which nodes lie on any of the segments."""
        tolerance = _ON_LINE * np.sqrt(self.areas.min())
        found = np.zeros(len(self.nodes), bool)
        for start, end in segments:
            direction = end - start
            offsets = self.nodes - start
            t = np.clip(offsets @ direction / (direction @ direction + TINY), 0, 1)  # of the nearest point
            found |= np.linalg.norm(offsets - t[:, None] * direction, axis=1) <= tolerance
        return found

    def line_mass(self, segments: Array, what: str) -> Any:
        """∫ u·v along the segments, which may cut across triangles. Each piece between crossings is exact."""
        edge_starts, edge_ends = self.nodes[self.mesh.facets]
        edges = edge_ends - edge_starts
        points = []
        weights = []
        for start, end in segments:
            direction = end - start
            cuts = _crossings(start, direction, edge_starts, edges)
            pieces = np.diff(cuts)
            t = cuts[:-1, None] + pieces[:, None] * _GAUSS_POINTS
            points.append(start + t.reshape(-1, 1) * direction)
            weights.append(np.repeat(pieces, 2) * np.linalg.norm(direction) / 2)
        all_points = np.concatenate(points)
        basis_values, outside = self.interpolation(all_points)
        if outside.any():
            raise InputError(f"{what} leaves the mesh, near {all_points[outside][0].round(6)}.")
        return sparse.csr_array(basis_values.T @ sparse.diags_array(np.concatenate(weights)) @ basis_values)


def _crossings(start: Array, direction: Array, edge_starts: Array, edges: Array) -> Array:
    """The t at which a segment meets the edges, in rising order from 0 to 1, both included."""
    offsets = edge_starts - start
    determinants = _cross(direction, edges)
    with np.errstate(all="ignore"):  # A parallel edge gives no finite t, and so no crossing.
        t = _cross(offsets, edges) / determinants
        s = _cross(offsets, direction) / determinants
    meets = (t > 0) & (t < 1) & (s > -_ON_EDGE) & (s < 1 + _ON_EDGE)
    return np.unique(np.r_[0, 1, t[meets]].round(_CROSSING_DECIMALS))
