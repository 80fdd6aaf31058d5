"""The last leg of a run: polish the best point to full precision, and find its covariance.

The covariance is (JᵀJ)⁻¹, from the singular values of J with its columns scaled to unit length. Directions that J
cannot see are left out of the inverse, and a parameter with a share in one of them is undetermined.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.methods import differences
from ensemble.methods.degeneracy import Curvature, combinations
from ensemble.methods.local import Descents
from ensemble.methods.marquardt import MarquardtChains, Tolerances
from ensemble.methods.protocol import Ask, Chains, Context, Steps, amended
from ensemble.methods.quasinewton import QuasiNewtonChains
from ensemble.methods.simplex import Shape, SimplexChains
from ensemble.problem.objective import Objective
from ensemble.records import Array, Table, record


def jacobian_price(objective: Objective, accurate: bool) -> int:
    return (
        1 if objective.functions["jacobian"] is not None else objective.space.n * (1 + accurate) + (not objective.plain)
    )


@record
class Appraisal(Chains):
    r: Array
    polish: Descents | None
    covariance: Array | None = None  # in search coordinates, not rescaled; NaN for undetermined parameters
    finished: bool = False
    combinations: Table | None = None  # of the undetermined parameters

    @classmethod
    def at(cls, objective: Objective, u: Array, r: Array, cost: float, polish: bool) -> "Appraisal":
        u, descent, polish = u[None], None, polish and objective.constraints is None
        if polish and objective.least_squares:
            tolerances = Tolerances(cost=1e-15, step=1e-13, iterations=30, accurate=True, damping=1e-12)
            descent = MarquardtChains.at(u, np.zeros(u.size, bool), tolerances)
        return cls(u, np.array([cost]), r[None], descent or (_fine_descent(u) if polish else None))

    @property
    def done(self) -> bool:
        return self.finished

    def need(self, context: Context) -> int:
        return 0

    def step(self, context: Context) -> Steps[None]:
        objective, polish = context.objective, self.polish
        price = jacobian_price(objective, True) if objective.least_squares else 0
        if polish is None or polish.done or context.remaining < price + polish.need(context) + 10:
            if objective.least_squares and context.remaining >= jacobian_price(objective, False):
                yield from self._measure(context, accurate=context.remaining >= price)
            self.finished = True
        elif isinstance(polish, MarquardtChains):
            known = self.r.copy() if objective.plain else None
            yield from (polish.begin(context, known) if polish.r is None else polish.iterate(context))
            assert polish.r is not None
            self.u, self.r, self.cost = polish.u.copy(), polish.r[:, : self.r.shape[1]].copy(), polish.cost.copy()
        else:
            yield from polish.step(context)
            self.u, self.cost = polish.u.copy(), polish.cost.copy()
            if polish.done and isinstance(polish, QuasiNewtonChains) and _may_have_kinks(objective):
                self.polish = SimplexChains.at(self.u, context.facts.linear, Shape(1e-3, 1.0, 0.5, 2.0, 1e-10, 300))

    def _measure(self, context: Context, accurate: bool) -> Steps[None]:
        size = differences.first_sizes(context.space, self.u)
        if isinstance(self.polish, MarquardtChains) and self.polish.iterations[0]:
            size = differences.sizes(context.space, self.u, self.polish.least_size)
        objective, general, chain, r = context.objective, context.facts.penalty, np.zeros(1, int), self.r
        raw = general and replace(general, kind="raw")
        if not objective.plain:
            r, _ = yield Ask(self.u, chain, penalty=raw)
        steps = differences.jacobian(context, self.u, r, chain, size, accurate)
        (J,) = yield from amended(steps, lambda ask: ask._replace(penalty=raw))
        blur = (
            min(context.facts.step * (1 if accurate else 30), 1e-3)
            if objective.functions["jacobian"] is None
            else 1e-10
        )
        normals = J[:, :0]
        if objective.constraints is not None and general is not None:
            first = r.shape[1] - objective.constraints.size
            normals = J[:, first:][:, objective.constraints.active(r[0, first:], general.scales)]
        curvature = _curvature(J[:, : self.r.shape[1]], blur, np.nan_to_num(normals))
        self.covariance = curvature.covariance
        if curvature.undetermined.any():
            self.combinations = yield from combinations(context, self.u[0], self.r[0], curvature)


def _may_have_kinks(objective: Objective) -> bool:
    """A gradient method stops short at one. The simplex does not, but is of use only for a few parameters."""
    return objective.functions["gradient"] is None and objective.space.n <= 4


def _fine_descent(u: Array) -> Descents:
    return QuasiNewtonChains.at(u, tolerance=1e-14, reach=1e-4, accurate=True)


def _curvature(J: Array, blur: float, normals: Array) -> Curvature:
    """From the columns of J as rows, (n, m), whose relative error is about `blur`.

    It is taken along the active constraints, whose gradients are the columns of `normals`.
    """
    n, m = J.shape
    norms = np.sqrt(np.vecdot(J, J))
    alive = np.isfinite(norms) & (norms > 0)
    J[~alive], norms[~alive] = 0.0, 1.0
    J /= norms[:, None]
    R: Any = np.zeros((n, n))
    for first in range(0, m, 16 * max(n, 256)):  # QR by blocks, to spare a copy of a large J
        R = np.linalg.qr(np.vstack([R, J[:, first : first + 16 * max(n, 256)].T]), mode="r")
    along = np.eye(n)
    if normals.size:
        normals = normals / norms[:, None]
        axes, strengths, _ = np.linalg.svd(normals / np.maximum(np.linalg.norm(normals, axis=0), 1e-300))
        along = axes[:, np.count_nonzero(strengths > 1e-6) :]
    _, values, directions = np.linalg.svd(R @ along)
    seen, directions = values > blur * values.max(initial=0), directions[: len(values)] @ along.T
    root = directions[seen] / values[seen, None] / norms
    undetermined = np.linalg.norm(directions[~seen], axis=0) > max(1e-4, 10 * blur)
    return Curvature(root, directions[~seen], norms, undetermined)
