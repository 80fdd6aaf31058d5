"""An aquifer's description, assembled once. The equations are linear in the zones' values, so a run only sums terms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import skfem
from scipy import sparse

from ensemble.errors import InputError
from ensemble.models.aquifer.geometry import Grid
from ensemble.models.aquifer.options import Boundary, Options
from ensemble.models.base import Setup, Slots, Value
from ensemble.records import Array


class Terms:
    """Σ valueᵢ·matrixᵢ, where each value is a number or a parameter."""

    def __init__(self, values: Slots, matrices: list[Any], size: int) -> None:
        self.values, self.count = values, len(matrices)
        self._stack = sparse.csr_array(sparse.vstack(matrices) if matrices else (0, size))
        entries = self._stack.tocoo()
        places, self._place = np.unique(entries.row % size * np.int64(size) + entries.col, return_inverse=True)
        self._term, self._entries, self._size = entries.row // size, entries.data, size
        self._pattern = places % size, np.searchsorted(places // size, np.arange(size + 1))

    def total(self, p: Array) -> Any:
        entries = np.bincount(self._place, self.values(p)[self._term] * self._entries, len(self._pattern[0]))
        return sparse.csr_array((entries.astype(float), *self._pattern), (self._size, self._size))

    def each(self, vector: Array) -> Array:
        """(terms, nodes): every matrix times the vector."""
        return np.asarray(self._stack @ vector).reshape(self.count, self._size)


@dataclass
class Loads:
    """Σ valueᵢ·vectorᵢ: water that enters at the nodes."""

    values: Slots
    vectors: Array
    kinds: Array  # for the balance
    begins: Array  # each acts for begin < t ≤ end
    ends: Array
    concentrations: Slots


class Site:
    def __init__(self, setup: Setup, o: Options, transient: bool) -> None:
        if (o.size is None) == (o.mesh is None):
            raise InputError("[setup] needs either size, for a rectangle, or mesh, the name of a file.")
        self.grid = Grid.read(setup.path(o.mesh)) if o.mesh else Grid.rectangle(o.origin, o.size or [], o.cells)
        self.options, self.size = o, len(self.grid.nodes)
        self._members = [self.grid.inside(zone.polygon) for zone in o.zones]
        self.flow_key, wrong = ("transmissivity", "conductivity")[:: 1 if o.base is None else -1]
        for i, (zone, members) in enumerate(zip(o.zones, self._members, strict=True), 1):
            if not members.any():
                raise InputError(f"Zone {i} holds the centre of no triangle. Move it onto the mesh, or refine that.")
            if any(key.startswith(wrong) for key in zone.given()) or (f"{self.flow_key}_y" in zone.given()) > (
                self.flow_key in zone.given()
            ):
                raise InputError(
                    f"Zone {i} needs {self.flow_key}: it is transmissivity without a base, and conductivity with one."
                )
        self._loads: list[tuple[Value, Array, str, float, float, Value]] = []
        self._assemble_zones(setup, transient)
        self._assemble_boundaries(setup)
        self._assemble_wells()
        values, vectors, kinds, begins, ends, concentrations = zip(*self._loads, strict=True)
        columns = {"vectors": vectors, "kinds": kinds, "begins": begins, "ends": ends}
        self.loads = Loads(
            values=setup.slots(values, "A rate"),
            concentrations=setup.slots(concentrations, "concentration"),
            **{name: np.array(column) for name, column in columns.items()},
        )
        self.initial = None if o.initial_head is None else setup.slots([o.initial_head], "initial_head")
        if not (self.fixed.any() or self.leaks.count or (transient and self.initial is not None)):
            raise InputError(
                "The steady heads are not determined. Give a boundary with head or leakage, or an initial_head."
            )

    def zoned(self, key: str, needed: bool = True) -> tuple[list[Any], Array]:
        """The zones that set a property, and for each triangle the last of them that covers it, or −1."""
        owner = np.full(len(self.grid.centres), -1)
        zones: list[Any] = []
        for zone, members in zip(self.options.zones, self._members, strict=True):
            if getattr(zone, key) is not None:
                owner[members] = len(zones)
                zones.append(zone)
        if needed and (gap := np.flatnonzero(owner < 0)).size:
            x, y = self.grid.centres[gap[0]]
            raise InputError(f"There is a gap between the zones: none gives {key} at ({x:g}, {y:g}).")
        return zones, owner

    def _matrices(self, form: Any, owner: Array, count: int) -> list[Any]:
        parts = (np.flatnonzero(owner == i) for i in range(count))
        empty = sparse.csr_array((self.size, self.size))
        return [skfem.BilinearForm(form).assemble(self.grid.basis(part)) if part.size else empty for part in parts]

    def _assemble_zones(self, setup: Setup, transient: bool) -> None:
        key = self.flow_key
        zones, self.flow_owner = self.zoned(key)
        along = [getattr(zone, key) for zone in zones]
        across = [
            value if (other := getattr(zone, key + "_y")) is None else other
            for zone, value in zip(zones, along, strict=True)
        ]
        matrices = [
            matrix
            for axis in (0, 1)
            for matrix in self._matrices(lambda u, v, _, i=axis: u.grad[i] * v.grad[i], self.flow_owner, len(zones))
        ]
        self.conductance = Terms(setup.slots(along + across, key, 0, strict=True), matrices, self.size)
        zones, owner = self.zoned("storage", transient)
        # Storage is lumped at the nodes, which keeps the heads from overshooting in a short first step.
        lumped = [sparse.diags_array(np.ravel(m.sum(axis=1))) for m in self._matrices(_mass, owner, len(zones))]
        self.storage = Terms(setup.slots([zone.storage for zone in zones], "storage", 0), lumped, self.size)
        zones, owner = self.zoned("recharge", False)
        self._load(0.0, np.zeros(self.size), "recharge")
        for zone, matrix in zip(zones, self._matrices(_mass, owner, len(zones)), strict=True):
            self._load(zone.recharge, np.ravel(matrix.sum(axis=1)), "recharge")

    def _load(self, value: Value, vector: Array, kind: str, span: Any = (-np.inf, np.inf), carries: Any = None) -> None:
        self._loads.append((value, vector, kind, span[0], span[1], carries or 0.0))

    def _assemble_boundaries(self, setup: Setup) -> None:
        self.head_owner, leaks = np.full(self.size, -1), []
        heads: list[Boundary] = []
        for i, b in enumerate(self.options.boundaries, 1):
            what = f"Boundary {i}"
            if (b.side is None) == (b.line is None):
                raise InputError(f"{what} needs either side or line.")
            if [b.head, b.flux, b.leakage].count(None) != 2 or (b.leakage is None) != (b.level is None):
                raise InputError(f"{what} needs exactly one of head, flux, and leakage with its level.")
            line = np.array(b.line or [])
            segments = self.grid.side(b.side) if b.side else np.stack([line[:-1], line[1:]], axis=1)
            nodes = self.grid.nodes_on(segments) if b.head is not None else np.ones(len(segments), bool)
            if not nodes.any():
                raise InputError(f"{what} meets no {'node' if b.line else 'edge'} of the mesh.")
            if b.head is not None:
                self.head_owner[nodes] = len(heads)
                heads.append(b)
            elif b.flux is not None:
                self._load(b.flux, self.grid.line_mass(segments, what).sum(axis=1), "flux", carries=b.concentration)
            else:
                leaks.append((b, self.grid.line_mass(segments, what)))
        self.fixed, self.head_boundaries, self.leak_boundaries = self.head_owner >= 0, heads, [b for b, _ in leaks]
        self.heads = setup.slots([b.head for b in heads], "head")  # type: ignore[misc]
        self.head_nodes = (self.head_owner == np.arange(len(heads))[:, None]).astype(float)
        coefficients = setup.slots([b.leakage for b, _ in leaks], "leakage", 0)  # type: ignore[misc]
        self.leaks = Terms(coefficients, [matrix for _, matrix in leaks], self.size)
        self.levels = setup.slots([b.level for b, _ in leaks], "level")  # type: ignore[misc]
        self.leak_lengths = self.leaks.each(np.ones(self.size))

    def _assemble_wells(self) -> None:
        for i, well in enumerate(self.options.wells, 1):
            probe, outside = self.grid.probes(np.array([[well.x, well.y]]))
            if outside[0]:
                raise InputError(f"Well {i}, at ({well.x:g}, {well.y:g}), is outside the mesh.")
            times = [-np.inf, *(time for time, _ in well.schedule), np.inf]
            if any(isinstance(t, str) or t < 0 for t in times[1:]) or not (np.diff(np.array(times)) > 0).all():
                raise InputError(
                    f"The schedule of well {i} must be [time, rate] pairs, with times rising from zero on."
                )
            for j, rate in enumerate([well.rate, *(rate for _, rate in well.schedule)]):
                self._load(rate, -probe.toarray()[0], "wells", times[j : j + 2], well.concentration)


def _mass(u: Any, v: Any, _: Any) -> Any:
    return u * v
