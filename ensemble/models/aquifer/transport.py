"""Solute transport on a flow field: φb·∂c/∂t + q·∇c = ∇·(D∇c) + Σ inflow·(c_in − c), from clean water.

q = −T∇h is the flow through the whole thickness b, and D = (α_T|q| + φb·D₀)I + (α_L − α_T)qqᵀ/|q|.
"""

from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import splu

from ensemble.errors import InputError
from ensemble.models.aquifer.flow import Flow, Step
from ensemble.models.aquifer.site import Site
from ensemble.models.base import Setup
from ensemble.records import Array

_MOST_PECLET = 10.0  # beyond this, Galerkin's solution oscillates


@skfem.BilinearForm
def _carrying(u: Any, v: Any, w: Any) -> Any:
    along_u, along_v = (w.qx * f.grad[0] + w.qy * f.grad[1] for f in (u, v))
    return along_u * v + w.even * (u.grad[0] * v.grad[0] + u.grad[1] * v.grad[1]) + w.lengthwise * along_u * along_v


@skfem.BilinearForm
def _holding(u: Any, v: Any, w: Any) -> Any:
    return w.water * u * v


class Transport:
    def __init__(self, setup: Setup, site: Site) -> None:
        if (site.options.base is None) == (site.options.thickness is None):
            raise InputError("Concentrations need a thickness in [setup] if the aquifer is confined, and only then.")
        self.site, self._basis, self._zoned = site, site.grid.basis(), []
        for key in "porosity", "dispersivity", "transverse_dispersivity":
            zones, owner = site.zoned(key)
            self._zoned.append((setup.slots([getattr(zone, key) for zone in zones], key, 0, key == "porosity"), owner))
        self._at_heads, self._at_leaks = (
            setup.slots([b.concentration or 0.0 for b in boundaries], "concentration")
            for boundaries in (site.head_boundaries, site.leak_boundaries)
        )
        self._held = np.array([b.concentration is not None for b in site.head_boundaries], float) @ site.head_nodes

    def concentrations(self, flow: Flow) -> Array:
        """(steps, nodes)"""
        theta, given = self.site.options.theta, self._at_heads(flow.p) @ self.site.head_nodes
        found, last, free = [self._held * given], None, 1 - self._held
        for step in flow.steps[1:]:
            # Matrices and factors serve for as long as the flow stays as it was.
            same = last and last.rate == step.rate and np.array_equal(flow.acting(last), flow.acting(step))
            if last is None or not same or np.abs(step.h - last.h).max() > 1e-12 * np.abs(step.h).max():
                M, A, load = self._assemble(flow, step)
                last = step
                factors = splu(
                    sparse.csc_array((step.rate * M + theta * A) * free[:, None] + sparse.diags_array(self._held))
                )
            c = found[-1]
            found.append(
                factors.solve(free * (step.rate * (M @ c) - (1 - theta) * (A @ c) + load) + self._held * given)
            )
        return np.array(found)

    def _assemble(self, flow: Flow, step: Step) -> tuple[Any, Any, Array]:
        site, p, o, grid = self.site, flow.p, self.site.options, self.site.grid
        porosity, along, across = (slots(p)[owner, None] for slots, owner in self._zoned)
        T = site.conductance.values(p).reshape(2, -1)[:, site.flow_owner, None]
        q = -T * self._basis.interpolate(flow.potential(step.h)).grad
        depth = o.thickness if o.base is None else step.h[grid.triangles].mean(axis=1, keepdims=True) - o.base
        speed, water = np.hypot(*q) + 1e-300, porosity * depth + 0 * q[0]
        peclet = speed * np.sqrt(2 * grid.areas)[:, None] / (along * speed + water * o.diffusion + 1e-9 * speed.max())
        if peclet.max() > _MOST_PECLET:
            raise ArithmeticError(
                f"the grid Péclet number is {peclet.max():.3g}: refine the mesh, or raise the dispersivity"
            )
        even = across * speed + water * o.diffusion
        A = _carrying.assemble(self._basis, qx=q[0], qy=q[1], even=even, lengthwise=(along - across) / speed)
        loads = site.loads
        supplies = (loads.values(p) * flow.acting(step))[:, None] * loads.vectors
        inflows = np.maximum(np.vstack([supplies, flow.leakage(step), site.head_nodes * flow.imbalance(step)]), 0.0)
        carried = np.concatenate([loads.concentrations(p), self._at_leaks(p), self._at_heads(p)])
        M = sparse.csr_array(_holding.assemble(self._basis, water=water))
        return M, sparse.csr_array(A) + sparse.diags_array(inflows.sum(axis=0)), carried @ inflows
