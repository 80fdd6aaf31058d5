"""The curvature that Gauss–Newton leaves out.

Half the Hessian of the cost is JᵀJ + S, where S = Σ rᵢ·∇²rᵢ. If the residuals stay large, S is not small beside the
weak directions of JᵀJ, and the descent crawls. So S is estimated from successive Jacobians, which takes no evaluations.
After a step s, the change in Jᵀr is y, and the part of it that is due to S is y♯ = (J₊ − J)ᵀr₊. Then

    S ← τ·S                                           τ = min(1, |sᵀy♯|/|sᵀSs|), so that S falls with the residuals
    S ← S + (wyᵀ + ywᵀ)/yᵀs − (wᵀs)·yyᵀ/(yᵀs)²        w = y♯ − Ss

and Ss = y♯ afterwards. S is used only once progress is slow, and if it mattered along the last step. The stopping tests
that come before a step, and all that is said of the end, rest on JᵀJ alone.

The update is that of NL2SOL (Dennis, Gay and Welsch, ACM Transactions on Mathematical Software 7, 348, 1981).
"""

import numpy as np

from ensemble.methods.local.marquardt.front import Front, Iteration, Refinement
from ensemble.numerics.evaluation import StepContext
from ensemble.numerics.linear_algebra import nonzero, without_nan
from ensemble.numerics.quadratic import Quadratic
from ensemble.records import Array, rebuild, record

_SLOW = 0.05  # tuned: the share of the cost that an iteration gains
_MATTERS = 0.3  # tuned: the curvature of S along a step, over that of JᵀJ
_MOST_PARAMETERS = 200  # With more, S could not be learnt in the iterations of a descent.


@record("marquardt.second-order")
class SecondOrder(Refinement):
    """For a lone chain."""

    S: Array | None = None
    # Of the last step:
    s: Array | None = None
    gradients: tuple[Array, ...] = ()  # Jᵀr before it, and Jᵀr₊ with the same J
    was_slow: bool = False

    def restart(self) -> None:
        self.S = self.s = None

    def model_for_step(self, context: StepContext, model: Quadratic) -> Quadratic:
        if (s := self.s) is None:
            return model
        y, y_sharp = ((model.g * model.norms)[0] - gradient for gradient in self.gradients)
        self.S = updated(np.zeros((s.size, s.size)) if self.S is None else self.S, s, y, y_sharp)
        self.s = None
        matters = abs(s @ y_sharp) > _MATTERS * abs(s @ (y - y_sharp))
        return _with_second_order(model, self.S) if self.was_slow and matters else model

    def after_step(self, context: StepContext, front: Front, iteration: Iteration) -> None:
        model = iteration.model
        if context.space.n <= _MOST_PARAMETERS:
            self.s = (front.at.u - model.at.u)[0]
            self.gradients = (model.g * model.norms)[0], without_nan(model.J[0]) @ model.working(front.at.r)[0]
            self.was_slow = bool(model.at.cost[0] - front.at.cost[0] < _SLOW * front.at.cost[0])


def updated(S: Array, s: Array, y: Array, y_sharp: Array) -> Array:
    """Where the cost curves downward along the step, S is only sized."""
    if along := abs(s @ S @ s):
        S = S * min(1.0, abs(s @ y_sharp) / along)
    if y @ s > 0:
        w = y_sharp - S @ s
        v = y / (y @ s)
        S = S + np.outer(w, v) + np.outer(v, w) - (w @ s) * np.outer(v, v)
    return S if np.isfinite(S).all() else np.zeros_like(S)


def _with_second_order(plain: Quadratic, S: Array) -> Quadratic:
    """Negative curvature is made positive, in coordinates where the damping is the same in every direction."""
    norms = nonzero(plain.norms[0])
    root = np.sqrt(np.maximum(plain.D[0], 1.0))
    metric = np.outer(root, root)
    hessian = (plain.gram[0] + S / np.outer(norms, norms)) / metric
    if not np.isfinite(hessian).all():
        return plain
    values, vectors = np.linalg.eigh(hessian)
    alive = plain.norms[0] > 0
    gram = (vectors * np.abs(values)) @ vectors.T * metric * np.outer(alive, alive)
    return rebuild(type(plain), vars(plain) | {"gram": gram[None]})
