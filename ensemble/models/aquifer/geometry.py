"""A mesh of linear triangles, and where points, lines and polygons fall on it."""

import contextlib
import io
from pathlib import Path
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.spatial import cKDTree

from ensemble.errors import InputError
from ensemble.records import Array

MOST_TRIANGLES = 1_000_000
_MOST_BYTES = 256 * 2**20


def _cross(a: Array, b: Array) -> Array:
    return np.asarray(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])


class Grid:
    def __init__(self, nodes: Array, triangles: Array) -> None:
        used, triangles = np.unique(triangles, return_inverse=True)
        self.mesh = skfem.MeshTri(np.ascontiguousarray(nodes[used].T), np.ascontiguousarray(triangles.reshape(-1, 3).T))
        self.nodes, self.triangles = self.mesh.p.T, self.mesh.t.T
        self.corners = self.nodes[self.triangles]
        self.centres = self.corners.mean(axis=1)
        self.areas = np.abs(_cross(*(self.corners[:, 1:] - self.corners[:, :1]).swapaxes(0, 1))) / 2
        for i in np.flatnonzero(~(self.areas > 0)):
            raise InputError(f"The mesh has a triangle of no area at {self.centres[i]}.")

    @classmethod
    def rectangle(cls, origin: list[float], size: list[float], cells: list[int]) -> "Grid":
        if min(size) <= 0 or 2 * cells[0] * cells[1] > MOST_TRIANGLES:
            raise InputError(f"size must be above zero, and cells may give at most {MOST_TRIANGLES:,} triangles.")
        mesh = skfem.MeshTri.init_tensor(
            *(a + np.linspace(0, b, n + 1) for a, b, n in zip(origin, size, cells, strict=True))
        )
        return cls(mesh.p.T, mesh.t.T)

    @classmethod
    def read(cls, path: Path) -> "Grid":
        """Any format that meshio reads. Quadrilaterals are cut in two."""
        import meshio

        try:
            if path.stat().st_size > _MOST_BYTES:
                raise ValueError("it is larger than the limit of 256 MB")
            with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
                mesh = meshio.read(path)
        except (Exception, SystemExit) as error:  # meshio exits on a file that it cannot parse.
            cause = (
                "its format is not understood" if isinstance(error, SystemExit) else getattr(error, "strerror", error)
            )
            raise InputError(f"Cannot read the mesh {path}: {cause}.") from None
        cuts = {"triangle": [[0, 1, 2]], "triangle6": [[0, 1, 2]], "quad": [[0, 1, 2], [0, 2, 3]]}
        blocks = [block.data[:, cut] for block in mesh.cells for cut in cuts.get(block.type, ())]
        if not 0 < sum(map(len, blocks)) <= MOST_TRIANGLES:
            raise InputError(f"The mesh {path} must have from 1 to {MOST_TRIANGLES:,} triangles or quadrilaterals.")
        return cls(np.asarray(mesh.points[:, :2], float), np.concatenate(blocks))

    def basis(self, elements: Array | None = None) -> Any:
        return skfem.Basis(self.mesh, skfem.ElementTriP1(), elements=elements)

    def inside(self, polygon: list[list[float]] | None) -> Array:
        """The triangles whose centres are in the polygon, by the even–odd rule."""
        x, y = self.centres.T
        odd = np.full(len(x), polygon is None)
        for (x1, y1), (x2, y2) in zip(polygon or [], np.roll(polygon or [], -1, axis=0), strict=True):
            if y1 != y2:
                odd ^= ((y1 > y) != (y2 > y)) & (x < x1 + (y - y1) * (x2 - x1) / (y2 - y1))
        return odd

    def probes(self, points: Array) -> tuple[Any, Array]:
        """The matrix that interpolates nodal values at the points, and which points are outside the mesh."""
        near = cKDTree(self.centres).query(points, range(1, min(12, len(self.centres)) + 1))[1]
        weights = self._barycentric(points[:, None], near)
        choice = np.arange(len(points)), weights.min(axis=2).argmax(axis=1)
        found, weights = near[choice], weights[choice]
        for i in np.flatnonzero(weights.min(axis=1) < -1e-7):  # A long thin triangle's centre may be far away.
            every = self._barycentric(points[i], np.arange(len(self.centres)))
            found[i] = every.min(axis=1).argmax()
            weights[i] = every[found[i]]
        where = np.repeat(np.arange(len(points)), 3), self.triangles[found].ravel()
        return sparse.csr_array((weights.ravel(), where), (len(points), len(self.nodes))), weights.min(axis=1) < -1e-7

    def _barycentric(self, points: Array, triangles: Array) -> Array:
        arms = self.corners[triangles] - points[..., None, :]
        parts = _cross(np.roll(arms, -1, axis=-2), np.roll(arms, -2, axis=-2))
        return np.asarray(parts / parts.sum(axis=-1, keepdims=True))

    def side(self, name: str) -> Array:
        """The edges (k, 2, 2) of the outline that lie on one side of the bounding box, or "all" of them."""
        edges = self.nodes[self.mesh.facets[:, self.mesh.boundary_facets()].T]
        if name == "all":
            return np.asarray(edges)
        along = self.nodes[:, axis := int(name in ("bottom", "top"))]
        limit = along.min() if name in ("left", "bottom") else along.max()
        return np.asarray(edges[(np.abs(edges[:, :, axis] - limit) <= 1e-9 * np.ptp(along)).all(axis=1)])

    def nodes_on(self, segments: Array) -> Array:
        on, tolerance = np.zeros(len(self.nodes), bool), 1e-2 * np.sqrt(self.areas.min())
        for a, b in segments:
            t = np.clip((self.nodes - a) @ (b - a) / ((b - a) @ (b - a) + 1e-300), 0, 1)
            on |= np.linalg.norm(self.nodes - a - t[:, None] * (b - a), axis=1) <= tolerance
        return on

    def line_mass(self, segments: Array, what: str) -> Any:
        """∫ u·v along the segments, which may cut across triangles. Each piece between crossings is exact."""
        first, second = self.nodes[self.mesh.facets]
        points, lengths = [], []
        for a, b in segments:
            with np.errstate(all="ignore"):
                t, s = (_cross(first - a, arm) / _cross(b - a, second - first) for arm in (second - first, b - a))
            cuts = np.unique(np.r_[0, 1, t[(t > 0) & (t < 1) & (s > -1e-9) & (s < 1 + 1e-9)]].round(12))
            gauss = cuts[:-1, None] + np.diff(cuts)[:, None] * (0.5 + np.array([-1, 1]) / 12**0.5)
            points.append(a + gauss.reshape(-1, 1) * (b - a))
            lengths.append(np.repeat(np.diff(cuts), 2) * np.linalg.norm(b - a) / 2)
        probes, outside = self.probes(np.concatenate(points))
        if outside.any():
            raise InputError(f"{what} leaves the mesh, near {np.concatenate(points)[outside][0].round(6)}.")
        return sparse.csr_array(probes.T @ sparse.diags_array(np.concatenate(lengths)) @ probes)
