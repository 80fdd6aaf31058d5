"""Bounded Levenberg–Marquardt: one loop, and the parts that are plugged into it.

    MarquardtDescents.at(u, projected(linear), Differences(), Damped(), Pruning(), [Geodesic(), Secant()])

    loop.py          the iteration. Read it first, with `front.py`, which holds the parts.
    problems.py      the problem as the model gives it; `projection.py`, with its linear parameters solved for
    jacobians.py     the Jacobian's source
    damping.py       the step
    termination.py   when a chain has converged, or is pruned
    ends.py          what its end tells

For a noisy model, `derivative_free.py` takes the place of the Jacobian's source and of the step.

A descent may also be given refinements:

    geodesic.py      bends a poor step back into its valley
    broyden.py       takes further steps on a Jacobian that is corrected, not made again
    second_order.py  adds the curvature of large residuals
    sharing.py       lets parameters that act on different rows share a difference run
    restarts.py      goes on from a stall in noise, from a dead term, or round the box of an angle
    rounding.py      refuses an end that lies in the rounding of floating point

Likelihoods, robust losses and windows are the context's `misfit`, and the loop does not know them by name.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ensemble.engine.descents import Descents
from ensemble.engine.method import Settings, register
from ensemble.engine.strategy import SearchContext, Strategy
from ensemble.errors import InputError, check_count, check_number
from ensemble.methods.local.assembly import assembled
from ensemble.methods.local.base import LocalMethod, SingleDescent
from ensemble.methods.local.by_blocks import BlockDescent
from ensemble.methods.local.marquardt.damping import Damped
from ensemble.methods.local.marquardt.loop import MarquardtDescents
from ensemble.methods.local.marquardt.projection import projected
from ensemble.methods.local.marquardt.termination import Termination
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
            return SingleDescent.of(BlockDescent.at(search.origin[None]), search)
        make = partial(self._descents, at_trial=True)
        return SingleDescent.of(
            assembled(search.objective, make, search.origin[None], search.properties.linear), search
        )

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
        return self._descents(u, linear, at_trial=False)

    def _descents(self, u: Array, linear: Array, at_trial: bool) -> Descents:
        settings = self.settings
        termination = Termination(
            cost=settings.cost_tolerance,
            step=settings.step_tolerance,
            gradient=settings.gradient_tolerance,
            gradient_fall=settings.gradient_fall,
            iterations=settings.iterations,
        )
        step = Damped(longest=settings.longest_step or np.inf)
        return MarquardtDescents.at(u, projected(linear, at_trial), step=step, termination=termination)
