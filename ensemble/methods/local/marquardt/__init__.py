"""Bounded Levenberg–Marquardt. Read `plain.py` first: it is the basic method, with a tuned rule for μ, and works alone.

Each further file is a subclass of the one before, and adds to it by overriding its steps. The package uses the last.

    plain.py           the method, with `quadratic.py`, its model of the cost
    other_costs.py     robust losses, likelihoods, and fitting only the leading residuals
    safeguarded.py     weak parameters, bounds, and a noisy model
    separable.py       linear parameters, by variable projection
    at_trial.py        their Jacobian, without waiting for the solve
    constant_terms.py  the columns of their basis that need not be run again
    foreseeing.py      the points that it will probably want next, for idle workers
    judged.py          whether an end is a true minimum, a stall, or a place where a term is dead
    broyden.py         further steps on a Jacobian that is corrected, not made again
    second_order.py    the curvature of large residuals
    angles.py          a phase that must pass from one of its bounds to the other
    refined.py         curved valleys (`geodesic.py`), giving up early, and what the end of a descent tells

An iteration of `plain.py` has these steps, which the others override:

    _jacobian           separable, at_trial, foreseeing
    _quadratic          other_costs, safeguarded, separable
    _test_before_step   refined
    _find_steps         broyden, second_order; it calls the next for each trial
    _attempt_step       foreseeing; it calls the next two for each trial
      _try_step         refined; through `_moved` (safeguarded) and `_try` (separable, at_trial, foreseeing)
      _take_step        safeguarded; through `_accept` (separable, at_trial, constant_terms)
    _test_after_step    safeguarded, separable, at_trial, judged, angles, refined
    _conclude           separable, judged, refined
"""

from dataclasses import dataclass, replace

import numpy as np

from ensemble.engine.descents import Descents, flagged
from ensemble.engine.method import Settings, register
from ensemble.engine.strategy import SearchContext, Strategy
from ensemble.errors import InputError, check_count, check_number
from ensemble.methods.local.assembly import assembled
from ensemble.methods.local.base import LocalMethod, SingleDescent
from ensemble.methods.local.by_blocks import BlockDescent
from ensemble.methods.local.marquardt.plain import MarquardtOptions
from ensemble.methods.local.marquardt.refined import RefinedMarquardt
from ensemble.problem.objective import Objective
from ensemble.records import Array


@dataclass(frozen=True, kw_only=True)
class Marquardt(Settings):
    """Bounded Levenberg–Marquardt. It stops at the first of four tests, or after `iterations`.

    Args:
        cost_tolerance: The relative reduction in the cost.
        step_tolerance: The relative change in the parameters.
        gradient_tolerance: The norm of the gradient.
        gradient_fall: The norm of the gradient, relative to its first value.
        longest_step: The most that one step may change a parameter; in decades for a `log` one.
    """

    iterations: int = 1000
    cost_tolerance: float = 1e-10
    step_tolerance: float = 1e-10
    gradient_tolerance: float = 0.0
    gradient_fall: float = 0.0
    longest_step: float | None = None

    def __post_init__(self) -> None:
        for name in "cost_tolerance", "step_tolerance", "gradient_tolerance", "gradient_fall":
            self._set(**{name: check_number(name, getattr(self, name), 0, closed=True)})
        self._set(iterations=check_count("iterations", self.iterations))
        if self.longest_step is not None:
            self._set(longest_step=check_number("longest_step", self.longest_step, 0))


@register("marquardt", Marquardt)
class MarquardtMethod(LocalMethod[Marquardt]):
    def strategy(self, search: SearchContext) -> Strategy:
        """Alone, it has workers to spare. As another method's `local` it has not."""
        if self._goes_by_blocks(search.objective):
            return SingleDescent(BlockDescent.at(search.origin[None]))
        options = replace(self._options(), jacobian_at_trial=True)

        def make(u: Array, linear: Array) -> Descents:
            return RefinedMarquardt.at(u, options, linear=flagged(linear))

        return SingleDescent(assembled(search.objective, make, search.origin[None], search.properties.linear))

    @property
    def polishes(self) -> bool:
        """Polishing would override a user who asks for less than full convergence."""
        return self.settings == Marquardt()

    @property
    def leans_on_ahead(self) -> bool:
        return True

    @property
    def solves_linear(self) -> bool:
        """A solve may move a parameter by any amount."""
        return self.settings.longest_step is None

    def separable(self, objective: Objective) -> Array | bool:
        return not self._goes_by_blocks(objective) and super().separable(objective)

    def _goes_by_blocks(self, objective: Objective) -> bool:
        """Over very many data sets, unless it is given settings, which only the dense descent has."""
        return objective.blocks is not None and self.settings == Marquardt()

    def check(self, objective: Objective) -> None:
        if not objective.least_squares:
            raise InputError("Marquardt needs residuals, but this problem has only a cost. Use descent or auto.")

    def usual_evaluations(self, n: int) -> int:
        return 30 * (n + 1)

    def descents(self, objective: Objective, u: Array, linear: Array) -> Descents:
        return RefinedMarquardt.at(u, self._options(), linear=flagged(linear))

    def _options(self) -> MarquardtOptions:
        settings = self.settings
        return MarquardtOptions(
            cost=settings.cost_tolerance,
            step=settings.step_tolerance,
            gradient=settings.gradient_tolerance,
            gradient_fall=settings.gradient_fall,
            iterations=settings.iterations,
            longest_step=settings.longest_step or np.inf,
        )
