"""Groundwater flow, ∇·(T∇h) + recharge = storage·∂h/∂t, by Galerkin finite elements and the θ scheme.

Each step solves R = M(h − h⁻)/Δt + θF(h) + (1 − θ)F(h⁻) − q = 0, with F(h) = Kφ(h) + Σαᵢ Bᵢ(h − Hᵢ); at a node of fixed
head, R is h less that head. Confined, φ = h. Unconfined over a level base b, φ = (h − b)²/2, which makes the
transmissivity k·(h − b), and Newton's method solves the step. With A = ∂R/∂h and C = ∂R/∂h⁻,

    sensitivities   A s = −∂R/∂p − C s⁻
    adjoint         Aᵀλ = ∂S/∂h − C⁺ᵀλ⁺,  ∂S/∂p = −Σ λᵀ ∂R/∂p

and both reuse the factors of A.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ensemble.models.aquifer.site import Site
from ensemble.records import Array


@dataclass
class Step:
    time: float
    rate: float  # 1/Δt, or 0 for the steady state
    theta: float
    h: Array
    before: Array
    factors: Any  # None for a given initial head


class Flow:
    """One run of the model."""

    def __init__(self, site: Site, p: Array, times: Array) -> None:
        self.site, self.p, self._free = site, p, (~site.fixed).astype(float)
        self.K, self.B, self.M = site.conductance.total(p), site.leaks.total(p), site.storage.total(p).diagonal()
        self._alpha, self._levels, self._rates = site.leaks.values(p), site.levels(p), site.loads.values(p)
        self._leak_load, self._heads = self._alpha * self._levels @ site.leak_lengths, site.heads(p) @ site.head_nodes
        self._factors: dict[tuple[float, float], Any] = {}
        if site.initial is None:
            guess = np.full(site.size, max([*site.heads(p), *self._levels, (site.options.base or 0) + 1]))
            self.steps = [self._solve(0.0, 0.0, 1.0, guess)]
        else:
            h = np.where(site.fixed, self._heads, site.initial(p))
            self.steps = [Step(0.0, 0.0, 1.0, h, h, None)]
        for time, length in zip(times[1:], np.diff(times), strict=True):
            self.steps.append(self._solve(time, float(f"{1 / length:.12g}"), site.options.theta, self.steps[-1].h))

    def potential(self, h: Array) -> Array:
        return h if self.site.options.base is None else (h - self.site.options.base) ** 2 / 2

    def _slope(self, h: Array) -> Array:
        return np.ones(h.size) if self.site.options.base is None else h - self.site.options.base

    def acting(self, step: Step) -> Array:
        return np.asarray((self.site.loads.begins < step.time) & (step.time <= self.site.loads.ends))

    def imbalance(self, step: Step) -> Array:
        """R before the fixed heads are put in. At their nodes it is the water that they supply."""
        mean, stored = _between(step, step.h, step.before), step.rate * self.M * (step.h - step.before)
        flows = self.K @ _between(step, self.potential(step.h), self.potential(step.before)) + self.B @ mean
        return np.asarray(stored + flows - self._leak_load - self._rates * self.acting(step) @ self.site.loads.vectors)

    def _solve(self, time: float, rate: float, theta: float, before: Array) -> Step:
        base, step = (
            self.site.options.base,
            Step(time, rate, theta, np.where(self.site.fixed, self._heads, before), before, None),
        )
        driest = None  # where Newton's step first went below the base
        for _ in range(60):
            if base is not None and not (step.h > base + 1e-9 * np.abs(step.h - base).max()).all():
                break
            if base is not None or (rate, theta) not in self._factors:
                A = theta * (self.K * self._slope(step.h) + self.B) + sparse.diags_array(rate * self.M)
                A = A * self._free[:, None] + sparse.diags_array(1 - self._free)
                self._factors[rate, theta] = splu(
                    sparse.csc_array(A), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
                )
            step.factors = self._factors[rate, theta]
            change = -step.factors.solve(self._free * self.imbalance(step))
            if base is not None and driest is None and (step.h + change).min() <= base:
                driest = (step.h + change).argmin()
            step.h = step.h + (change if base is None else np.maximum(change, 0.9 * (base - step.h)))
            if base is None or np.abs(change).max() <= 1e-11 * (step.h - base).max():
                return step
        x, y = self.site.grid.nodes[step.h.argmin() if driest is None else driest]
        raise ArithmeticError(f"the aquifer runs dry near ({x:g}, {y:g}) at time {time:g}")

    def _by_parameter(self, step: Step) -> Array:
        """∂R/∂p, as (parameters, nodes)."""
        site, slopes = self.site, np.zeros((len(self.p) + 1, self.site.size))  # The last row takes the constants.
        if step.factors is None:
            assert site.initial is not None
            terms = [(site.initial, -self._free[None])]
        else:
            potential = _between(step, self.potential(step.h), self.potential(step.before))
            leaking = site.leaks.each(_between(step, step.h, step.before)) - self._levels[:, None] * site.leak_lengths
            terms = [
                (site.conductance.values, site.conductance.each(potential)),
                (site.storage.values, site.storage.each(step.rate * (step.h - step.before))),
                (site.leaks.values, leaking),
                (site.levels, -self._alpha[:, None] * site.leak_lengths),
                (site.loads.values, -site.loads.vectors * self.acting(step)[:, None]),
            ]
        for slots, rows in terms:
            for i in np.flatnonzero(slots.index >= 0):
                slopes[slots.index[i]] += rows[i]
        slopes *= self._free
        for i, nodes in zip(site.heads.index, site.head_nodes, strict=True):
            slopes[i] -= nodes
        return slopes[:-1]

    def sensitivities(self) -> list[Array]:
        """∂h/∂p at each step, as (nodes, parameters)."""
        found: list[Array] = []
        for step in self.steps:
            load = -self._by_parameter(step).T
            if found:
                s = found[-1]
                load += (self._free * step.rate * self.M)[:, None] * s
                if step.theta < 1:
                    load -= (
                        (1 - step.theta)
                        * self._free[:, None]
                        * (self.K @ (self._slope(step.before)[:, None] * s) + self.B @ s)
                    )
            found.append(load if step.factors is None else step.factors.solve(load))
        return found

    def adjoint(self, sources: Array) -> Array:
        """∂S/∂p, from ∂S/∂h at each step, (steps, nodes)."""
        gradient, carried = np.zeros(len(self.p)), np.zeros(self.site.size)
        for step, source in zip(reversed(self.steps), sources[::-1], strict=True):
            lam = source + carried if step.factors is None else step.factors.solve(source + carried, "T")
            gradient -= self._by_parameter(step) @ lam
            lam = self._free * lam
            carried = step.rate * self.M * lam - (1 - step.theta) * (
                self._slope(step.before) * (self.K @ lam) + self.B @ lam
            )
        return gradient

    def leakage(self, step: Step) -> Array:
        """(boundaries, nodes): the water that leaks in."""
        mean = _between(step, step.h, step.before)
        return np.asarray(
            self._alpha[:, None] * (self._levels[:, None] * self.site.leak_lengths - self.site.leaks.each(mean))
        )

    def balance(self) -> dict[str, float]:
        """Net inflows: volumes over a transient run, or rates in the steady state. They should sum to zero."""
        loads, totals = (
            self.site.loads,
            dict.fromkeys(["recharge", "flux", "wells", "leakage", "fixed heads", "storage"], 0.0),
        )
        for step in self.steps[1:] or self.steps:
            length = 1 / (step.rate or 1)
            for kind, volume in zip(
                loads.kinds, self._rates * self.acting(step) * loads.vectors.sum(axis=1), strict=True
            ):
                totals[str(kind)] += length * volume
            totals["leakage"] += length * self.leakage(step).sum()
            totals["fixed heads"] += length * self.imbalance(step)[self.site.fixed].sum()
            totals["storage"] -= bool(step.rate) * self.M @ (step.h - step.before)
        return totals


def _between(step: Step, new: Array, old: Array) -> Array:
    return new if step.theta == 1 else step.theta * new + (1 - step.theta) * old
