"""An aquifer's description, assembled once. The equations are linear in the zones' values, so a run only sums terms.

With u and v for the linear basis functions of two nodes, Galerkin's method gives

    conductance   K = Σ over the zones of Tx·∫ ∂u/∂x·∂v/∂x + Ty·∫ ∂u/∂y·∂v/∂y
    storage       M = Σ over the zones of S·∫ v, on the diagonal
    leakage       Bᵢ = ∫ u·v along boundary i
    loads         q = Σ recharge·∫ v over a zone + Σ flux·∫ v along a boundary − Σ rate·v at a well

M is the mass matrix ∫ u·v lumped at the nodes, which keeps the heads from overshooting in a short first step.

Reference: the documentation of `skfem.assembly`, by which the integrals over zones are made.
"""

from typing import Any

import numpy as np
import skfem
from scipy import sparse

from ensemble.errors import InputError
from ensemble.models.aquifer.geometry import CellGrid
from ensemble.models.aquifer.options import Boundary, Options, Well, Zone
from ensemble.models.aquifer.pilot_points import KrigedConductance
from ensemble.models.aquifer.terms import FlowTerms, Load, Loads
from ensemble.models.base import Setup, Value
from ensemble.records import Array

_NO_OWNER = -1  # of a triangle that no zone covers, or a node that no boundary fixes


@skfem.BilinearForm
def _conductance_x(u: Any, v: Any, _: Any) -> Any:
    return u.grad[0] * v.grad[0]


@skfem.BilinearForm
def _conductance_y(u: Any, v: Any, _: Any) -> Any:
    return u.grad[1] * v.grad[1]


@skfem.BilinearForm
def _mass(u: Any, v: Any, _: Any) -> Any:
    return u * v


class Site:
    """All of an aquifer that is the same in every run.

    Attributes:
        conductance, storage, leaks, loads: K, M, the αᵢBᵢ, and q. The terms of K are those along x, then along y.
        flow_owner: For each triangle, which of the zones in K it belongs to.
        head_boundaries, heads: The boundaries of fixed head, and their values.
        head_nodes: (boundaries, nodes), with 1 where the boundary fixes the node. `fixed` says where any does.
        leak_boundaries, levels: The boundaries of leakage, and their Hᵢ.
        leak_lengths: (boundaries, nodes), the length of the boundary that each node stands for.
        initial: The initial head, if the run does not begin from the steady state.
    """

    def __init__(self, setup: Setup, options: Options, transient: bool) -> None:
        self.options = options
        self.grid = _grid(setup, options)
        self.node_count = len(self.grid.nodes)
        self._flow_key = "transmissivity" if options.base is None else "conductivity"
        self._covered = [self.grid.inside(zone.polygon) for zone in options.zones]
        self._check_zones()
        self.conductance, self.flow_owner = self._conductance(setup)
        self.storage = self._storage(setup, transient)
        loads = self._recharge()
        loads += self._assemble_boundaries(setup)
        for number, well in enumerate(options.wells, 1):
            loads += self._pumping(number, well)
        self.loads = Loads(setup, loads)
        self.initial = None if options.initial_head is None else setup.slots([options.initial_head], "initial_head")
        if not (self.fixed.any() or self.leaks.count or (transient and self.initial is not None)):
            raise InputError(
                "The steady heads are not determined. Give a boundary with head or leakage, or an initial_head."
            )

    def conductance_by_triangle(self, p: Array) -> Array:
        """(2, triangles): along x, and along y."""
        if isinstance(self.conductance, KrigedConductance):
            return self.conductance.by_triangle(p)
        return np.asarray(self.conductance.values(p).reshape(2, -1)[:, self.flow_owner])

    def zones_with(self, key: str, everywhere: bool = True) -> tuple[list[Zone], Array]:
        """The zones that set a property, and each triangle's owner: the last of them that covers it."""
        owner = np.full(len(self.grid.centres), _NO_OWNER)
        zones: list[Zone] = []
        for zone, covered in zip(self.options.zones, self._covered, strict=True):
            if getattr(zone, key) is not None:
                owner[covered] = len(zones)
                zones.append(zone)
        if everywhere and _NO_OWNER in owner:
            x, y = self.grid.centres[owner == _NO_OWNER][0]
            raise InputError(f"There is a gap between the zones: none gives {key} at ({x:g}, {y:g}).")
        return zones, owner

    def _check_zones(self) -> None:
        key = self._flow_key
        wrong_key = "conductivity" if key == "transmissivity" else "transmissivity"
        for number, (zone, covered) in enumerate(zip(self.options.zones, self._covered, strict=True), 1):
            if not covered.any():
                raise InputError(
                    f"Zone {number} holds the centre of no triangle. Move it onto the mesh, or refine that."
                )
            given = zone.given()
            only_along_y = f"{key}_y" in given and key not in given
            if only_along_y or any(name.startswith(wrong_key) for name in given):
                raise InputError(
                    f"Zone {number} needs {key}: it is transmissivity without a base, and conductivity with one."
                )

    def _by_zone(self, form: Any, owner: Array, zones: list[Zone]) -> list[Any]:
        """The form's matrix over each zone. Later zones may have left one with no triangle."""
        matrices = []
        for i in range(len(zones)):
            triangles = np.flatnonzero(owner == i)
            if triangles.size:
                matrices.append(form.assemble(self.grid.basis(triangles)))
            else:
                matrices.append(sparse.csr_array((self.node_count, self.node_count)))
        return matrices

    def _nodal_areas(self, owner: Array, zones: list[Zone]) -> list[Array]:
        """∫ v over each zone."""
        return [np.ravel(mass.sum(axis=1)) for mass in self._by_zone(_mass, owner, zones)]

    def _conductance(self, setup: Setup) -> tuple[Any, Array]:
        key = self._flow_key
        zones, owner = self.zones_with(key)
        along_x = values_of(zones, key)
        given_y = values_of(zones, f"{key}_y")
        along_y = [x if y is None else y for x, y in zip(along_x, given_y, strict=True)]
        values = setup.slots(along_x + along_y, key, least=0, strict=True)
        if self.options.pilot_points is not None:
            return KrigedConductance(setup, self.options.pilot_points, self.grid, values, owner), owner
        matrices = self._by_zone(_conductance_x, owner, zones) + self._by_zone(_conductance_y, owner, zones)
        return FlowTerms(values, matrices, self.node_count), owner

    def _storage(self, setup: Setup, transient: bool) -> FlowTerms:
        zones, owner = self.zones_with("storage", everywhere=transient)
        lumped = [sparse.diags_array(areas) for areas in self._nodal_areas(owner, zones)]
        return FlowTerms(setup.slots(values_of(zones, "storage"), "storage", least=0), lumped, self.node_count)

    def _recharge(self) -> list[Load]:
        zones, owner = self.zones_with("recharge", everywhere=False)
        loads = [Load("recharge", 0.0, np.zeros(self.node_count))]  # so that there is always a load to sum
        for value, areas in zip(values_of(zones, "recharge"), self._nodal_areas(owner, zones), strict=True):
            loads.append(Load("recharge", value, areas))
        return loads

    def _assemble_boundaries(self, setup: Setup) -> list[Load]:
        """Sets the attributes of fixed heads and of leakage, and returns the loads of fixed flux."""
        self.head_boundaries: list[Boundary] = []
        self.leak_boundaries: list[Boundary] = []
        owner = np.full(self.node_count, _NO_OWNER)  # of each node: the last head boundary through it
        leak_matrices = []
        fluxes = []
        for number, boundary in enumerate(self.options.boundaries, 1):
            what = f"Boundary {number}"
            segments = self._segments(boundary, what)
            if boundary.head is not None:
                nodes = self.grid.nodes_on(segments)
                if not nodes.any():
                    raise InputError(f"{what} meets no node of the mesh.")
                owner[nodes] = len(self.head_boundaries)
                self.head_boundaries.append(boundary)
            elif boundary.flux is not None:
                lengths = self.grid.line_mass(segments, what).sum(axis=1)
                fluxes.append(Load("flux", boundary.flux, lengths, boundary.concentration or 0.0))
            else:
                leak_matrices.append(self.grid.line_mass(segments, what))
                self.leak_boundaries.append(boundary)

        self.heads = setup.slots(values_of(self.head_boundaries, "head"), "head")
        self.head_nodes = (owner == np.arange(len(self.head_boundaries))[:, None]).astype(float)
        self.fixed = owner != _NO_OWNER
        alpha = setup.slots(values_of(self.leak_boundaries, "leakage"), "leakage", least=0)
        self.leaks = FlowTerms(alpha, leak_matrices, self.node_count)
        self.levels = setup.slots(values_of(self.leak_boundaries, "level"), "level")
        self.leak_lengths = self.leaks.each(np.ones(self.node_count))
        return fluxes

    def _segments(self, boundary: Boundary, what: str) -> Array:
        """The straight pieces of a boundary, (k, 2, 2), once its keys are known to fit together."""
        if (boundary.side is None) == (boundary.line is None):
            raise InputError(f"{what} needs either side or line.")
        conditions = sum(value is not None for value in (boundary.head, boundary.flux, boundary.leakage))
        if conditions != 1 or (boundary.leakage is None) != (boundary.level is None):
            raise InputError(f"{what} needs exactly one of head, flux, and leakage with its level.")
        if boundary.side is None:
            line = np.array(boundary.line)
            return np.stack([line[:-1], line[1:]], axis=1)
        edges = self.grid.side(boundary.side)
        if not len(edges):
            raise InputError(f"{what} meets no edge of the mesh.")
        return edges

    def _pumping(self, number: int, well: Well) -> list[Load]:
        """A load for each of a well's rates. A positive rate takes water out."""
        interpolation, outside = self.grid.interpolation(np.array([[well.x, well.y]]))
        if outside[0]:
            raise InputError(f"Well {number}, at ({well.x:g}, {well.y:g}), is outside the mesh.")
        changes = [time for time, _ in well.schedule if not isinstance(time, str) and time >= 0]
        times = [-np.inf, *changes, np.inf]
        if len(changes) < len(well.schedule) or not (np.diff(times) > 0).all():
            raise InputError(
                f"The schedule of well {number} must be [time, rate] pairs, with times rising from zero on."
            )
        rates = [well.rate, *(rate for _, rate in well.schedule)]
        vector = -interpolation.toarray()[0]
        return [Load("wells", rate, vector, well.concentration, times[i], times[i + 1]) for i, rate in enumerate(rates)]


def values_of(sections: list[Zone] | list[Boundary], key: str) -> list[Value]:
    return [getattr(section, key) for section in sections]


def _grid(setup: Setup, options: Options) -> CellGrid:
    if options.size is not None and options.mesh is None:
        return CellGrid.rectangle(options.origin, options.size, options.cells)
    if options.mesh is not None and options.size is None:
        return CellGrid.read(setup.path(options.mesh))
    raise InputError("[setup] needs either size, for a rectangle, or mesh, the name of a file.")
