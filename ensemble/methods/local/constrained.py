"""A local method under constraints: a sequence of unconstrained descents, each from the end of the last.

Each minimises the cost plus a penalty of `problem/transforms/penalties.py`, which then tightens for the next round:

    augmented   shift ← max(shift + g, 0), which is the multiplier update λ ← max(λ + 2w·g, 0), as shift = λ/2w.
                w grows tenfold only if the violation has not fallen tenfold.
    exterior    w grows tenfold.
    interior    The barrier r shrinks tenfold, and for "extended" its edge ε shrinks as √r, which keeps the
                slope r/ε² of its tangent. That slope must outweigh the cost's, so it grows tenfold after a round that
                has ended on the tangent.

The run's first penalty was weighed near the start, which may be in quite other units than the fit. If so, it is weighed
again where the descent is (`numerics/penalty_weight.py`), and the rounds begin anew.

Reference: the description of AUGLAG in NLopt's manual, and of `auglag` in its R interface, nloptr.
"""

from dataclasses import replace

import numpy as np

from ensemble.engine.descents import ABANDONED, CONVERGED, DEGENERATE, FAILED, Descents
from ensemble.engine.protocol import Ask, StepContext, Steps
from ensemble.methods.local.wrapper import Wrapper
from ensemble.numerics.evaluation import amended, one_chain
from ensemble.numerics.penalty_weight import dwarfs, weighed_at
from ensemble.problem.objective import Objective
from ensemble.problem.transforms.penalties import Penalty
from ensemble.records import Array, clone, record

_BARRIERS = "interior", "extended"
_TIGHTENING = 10  # the usual factor
_MOST_ROUNDS = 40  # by when any weight has passed what double precision can use
# The rest are tuned. The run's first weight is about ten times the cost's variation, and stands in for a cost of zero.
_ENOUGH_PROGRESS = 0.1  # the share of its violation that a round may leave, without a greater weight
_TOLERANCE_SHARE = 0.3  # The rounds aim inside the tolerance, so that the end is feasible with some to spare.
_STEADY = 1e-8  # a barrier's rounds end when the cost changes by less than this share,
_STEADY_ZERO = 1e-12  # or this share of the first weight
_HOPELESS_WEIGHT = 1e6  # times the first: with such a weight,
_HOPELESS_PROGRESS = 0.9  # a violation that keeps this share is a local minimum of the infeasibility
_ODD_WEIGHINGS = 2  # in odd units: at the start, and after one round
_MOST_WEIGHINGS = 4
_LEAST_BARRIER = 0.1  # of the first weight
_COST_NOISE = 1e-6  # the share of its cost to which a constrained minimum is known,
_COST_NOISE_ZERO = 1e-3  # with this share of the first weight added to that cost


def under_constraints(objective: Objective, inner: Descents) -> Descents:
    if objective.constraints is None:
        return inner
    fields = Descents.first_fields(inner.u)
    return Constrained(**fields, inner=inner, template=clone(inner), kind=objective.definition.penalty)


@record("local.constrained")
class Constrained(Wrapper):
    """Its cost is the true one, and infinite while it is infeasible."""

    template: Descents  # not yet begun; each round is a copy of it
    kind: str
    penalty: Penalty | None = None
    first: Penalty | None = None  # in place of the run's own, once it has been weighed again
    weighings: int = 0
    rounds: int = 0
    last_violation: float = np.inf  # at the end of the last round, scaled
    last_cost: float = np.inf  # the true cost there

    def move_to(self, u: Array) -> None:
        super().move_to(u)
        self.inner.move_to(u)

    def step(self, context: StepContext) -> Steps[None]:
        if self.penalty is None or self.inner.done:
            yield from self._between_rounds(context)
        else:
            yield from amended(self.inner.step(context), lambda ask: ask._replace(penalty=self.penalty))
            self.u = self.inner.u.copy()

    def _between_rounds(self, context: StepContext) -> Steps[None]:
        constraints = context.objective.constraints
        first = self.first or context.properties.penalty
        assert constraints is not None and first is not None
        r, (cost,) = yield Ask(self.u, one_chain(1), penalty=context.properties.raw_penalty)
        g = r[0, r.shape[1] - constraints.size :]
        feasible = np.isfinite(cost) and not context.objective.feasibility.violation(self.u, g[None])[0]
        self.cost[:] = cost if feasible else np.inf
        if np.isinf(cost):
            self.status[:] = FAILED
        elif self._is_misweighed(context, first, cost):
            self.weighings += 1
            self.first = first = yield from weighed_at(context, self.u, r, cost, first)
            self.penalty = self._first_penalty(first, g / first.scales, constraints.equal, cost)
            self.last_violation = np.inf
            self._begin_round()
        elif self.penalty is None:
            self.penalty = self._first_penalty(first, g / first.scales, constraints.equal, cost)
        elif self._end_round(first, g, context.objective, cost):
            ending = DEGENERATE if self.inner.status[0] == DEGENERATE else CONVERGED
            self.status[:] = ending if feasible else ABANDONED
            self.signature = self.inner.signature.copy()
            self.cost_noise[:] = self._cost_noise(context, first, cost)
        else:
            self.penalty.held = context.properties.noisy and np.asarray(self.penalty.shift) > 0
            self._begin_round()
        self.iterations += 1

    def _begin_round(self) -> None:
        self.inner = clone(self.template)
        self.inner.move_to(self.u)

    def _is_misweighed(self, context: StepContext, first: Penalty, cost: float) -> bool:
        objective = context.objective
        if not objective.least_squares or self.weighings >= _MOST_WEIGHINGS or context.remaining <= context.space.n:
            return False
        return dwarfs(first, cost) or (objective.scales.odd and self.weighings < _ODD_WEIGHINGS)

    def _cost_noise(self, context: StepContext, first: Penalty, cost: float) -> float:
        """The last round's own estimate is inflated by a heavy penalty, so it is always capped."""
        own = float(self.inner.cost_noise[0])
        floor = _COST_NOISE * _COST_NOISE_ZERO * first.weight
        noise = _COST_NOISE * abs(cost) + (min(own, floor) if self.weighings else floor)
        return noise + (min(own, context.properties.difference_step * abs(cost)) if context.properties.noisy else 0)

    def _first_penalty(self, first: Penalty, scaled: Array, equal: Array, cost: float) -> Penalty:
        """A barrier begins equal to the cost. From an infeasible start, the interior one must be extended."""
        penalty = replace(first, kind=self.kind, shift=np.zeros(len(scaled)), barrier=1.0)
        if self.kind == "interior" and (scaled[~equal] >= 0).any():
            penalty.kind = "extended"
        if self.kind in _BARRIERS and not equal.all():
            height = np.sum(penalty.residuals(scaled * penalty.scales, equal)[~equal] ** 2)
            penalty.barrier = float(max(abs(cost), _LEAST_BARRIER * first.weight) / height)
        return penalty

    def _end_round(self, first: Penalty, g: Array, objective: Objective, cost: float) -> bool:
        """Sets the next round's penalty. True if there is to be none."""
        penalty = self.penalty
        constraints = objective.constraints
        assert penalty is not None and constraints is not None
        scaled = g / penalty.scales
        # A constraint that a multiplier still pushes on must be tight, as well as met.
        errors = np.where(constraints.equal, np.abs(scaled), np.abs(np.maximum(scaled, -np.asarray(penalty.shift))))
        violation = float(errors.max())
        met = bool((errors * penalty.scales <= _TOLERANCE_SHARE * objective.feasibility.tolerance(self.u[0])).all())
        steady = abs(cost - self.last_cost) <= _STEADY * abs(cost) + _STEADY_ZERO * first.weight
        pulled = penalty.held & ~constraints.equal & (scaled + penalty.shift < 0)  # It should have been let go.
        converged = met and not pulled.any() and (steady or penalty.kind not in _BARRIERS)
        heavy = penalty.weight > _HOPELESS_WEIGHT * first.weight
        hopeless = heavy and violation > _HOPELESS_PROGRESS * self.last_violation and not met

        _tighten(penalty, scaled, constraints.equal, slow=violation > _ENOUGH_PROGRESS * self.last_violation)
        self.last_violation = violation
        self.last_cost = float(cost)
        self.rounds += 1
        return converged or hopeless or self.rounds >= _MOST_ROUNDS


def _tighten(penalty: Penalty, scaled: Array, equal: Array, slow: bool) -> None:
    if penalty.kind == "augmented":
        penalty.shift = np.where(equal, penalty.shift + scaled, np.maximum(penalty.shift + scaled, 0.0))
    if penalty.kind != "augmented" or slow:
        penalty.weight = _TIGHTENING * penalty.weight
        penalty.shift = penalty.shift / _TIGHTENING  # The multiplier stays as it is.
    if penalty.kind in _BARRIERS:
        penalty.barrier = penalty.barrier / _TIGHTENING
        on_tangent = (scaled[~equal] > penalty.edge).any()
        penalty.edge = penalty.edge / (_TIGHTENING if on_tangent else _TIGHTENING**0.5)
