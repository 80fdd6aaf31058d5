"""Parameters that act on different rows share one difference run, as those of peaks that lie apart do.

The last Jacobian tells which may. Columns are seldom wholly apart, since peaks have tails. So the joint difference d is
first written in the old columns, d = Σ cⱼ·Jⱼ + e. In each row, e is then dealt out in proportion to (cⱼ·Jⱼ)². Where
just one of them acts, that is exact. A column that has changed beyond recognition is run again, alone.

A descent is not taken to have converged until unshared differences say so. It also goes over to those once its steps
keep failing.

The grouping is Curtis, Powell and Reid's (IMA Journal of Applied Mathematics 13, 117, 1974), and the dealing out is
Schubert's sparse update (Mathematics of Computation 24, 27, 1970), with weights.
"""

import numpy as np

from ensemble.engine.descents import CONVERGED, RUNNING
from ensemble.methods.local.marquardt.front import Front, Iteration, Refinement, at_once
from ensemble.numerics import differences
from ensemble.numerics.evaluation import StepContext, Steps
from ensemble.numerics.linear_algebra import nonzero
from ensemble.numerics.quadratic import Quadratic
from ensemble.records import Array, record, some

_APART = 0.03  # tuned: the most that one column of a run may add to another, as a share of it
_RECOGNISED = 1.0  # the most that a column may have changed, likewise
_MISLED = 1.0  # tuned: the damping that trial after trial must have failed to bring about


@record("marquardt.sharing")
class Sharing(Refinement):
    """For a lone chain on a sum of squares."""

    unit: Array | None = None  # the last Jacobian's columns, each of length 1, if any two are apart
    apart: Array | None = None  # flags those pairs
    has_shared: bool = False
    is_over: bool = False

    def viewed(self, context: StepContext) -> StepContext:
        return context if self.is_over else context.differencing_by(self._around)

    def model_for_step(self, context: StepContext, model: Quadratic) -> Quadratic:
        if not self.is_over:
            (norms,) = model.norms
            unit = np.where(norms[:, None] > 0, model.J[0], 0.0) / nonzero(norms)[:, None]
            sizes = np.where(context.linear, 1.0, norms * model.size[0])
            added = np.abs(unit) @ np.abs(unit).T * sizes / nonzero(sizes)[:, None]
            self.apart = (np.maximum(added, added.T) < _APART) & np.outer(norms > 0, norms > 0)
            self.unit = unit if some(self.apart) else None
        return model

    def after_tests(self, context: StepContext, front: Front, iteration: Iteration) -> Steps[Array] | None:
        is_stuck = iteration.status[0] == RUNNING and front.step.mu[0] > _MISLED
        if self.is_over or not (self.has_shared and (is_stuck or iteration.status[0] == CONVERGED)):
            return None
        self.is_over = True
        self.unit = self.apart = None
        return at_once(np.ones(1, bool))

    def _around(
        self, context: StepContext, u: Array, r: Array | None, chain: Array, points: Array
    ) -> Steps[tuple[Array, Array]]:
        """As `differences.evaluate_around`, for points that each differ from `u` in one coordinate."""
        context = context.differencing_by(None)
        if self.unit is None or self.apart is None or not points.size:
            return (yield from differences.evaluate_around(context, u, r, chain, points))
        (moves,) = points != u
        columns = moves.argmax(axis=1)
        groups = _groups(self.apart[columns][:, columns])
        joint = np.tile(u, (groups.max() + 1, 1))
        joint[groups, columns] = points[0, np.arange(columns.size), columns]
        r, (rows,) = yield from differences.evaluate_around(context, u, r, chain, joint[None])

        is_shared = np.bincount(groups)[groups] > 1
        self.has_shared |= bool(some(is_shared))
        members = np.eye(len(joint))[groups]
        old = self.unit[columns]
        old *= np.vecdot(old, (rows - r)[groups])[:, None]
        weights = old**2 / nonzero(members.T @ old**2)[groups]
        change = weights * (rows - r - members.T @ old)[groups]
        found = np.where(is_shared[:, None], r + (old + change), rows[groups])
        is_lost = is_shared & ~(np.vecdot(change, change) < _RECOGNISED**2 * np.vecdot(old, old))
        if some(is_lost):
            (found[is_lost],) = yield from differences.evaluate(context, points[:, is_lost], chain)
        return r, found[None]


def _groups(apart: Array) -> Array:
    """The number of each column's run: the first in which it is apart from all the others."""
    has_room = np.ones(apart.shape, bool)  # a row for each run
    groups = np.zeros(len(apart), int)
    for j, others in enumerate(apart):
        groups[j] = has_room[:, j].argmax()
        has_room[groups[j]] &= others
    return groups
