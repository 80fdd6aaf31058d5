"""One local descent, from the user's start."""

from dataclasses import dataclass

import numpy as np

from ensemble.errors import InputError, check_count, check_number
from ensemble.methods.local import Descents
from ensemble.methods.marquardt import MarquardtChains, Tolerances
from ensemble.methods.protocol import trace_rows
from ensemble.problem.objective import Objective
from ensemble.records import Array, record
from ensemble.search.leg import Leg
from ensemble.search.strategy import Method, Plan, Situation, Strategy


@dataclass(frozen=True, kw_only=True)
class LocalMethod(Method):
    """A method that goes downhill from one point."""

    @property
    def _sized(self) -> bool:
        return True

    def _separable(self, objective: Objective) -> Array | bool:
        """A start is honoured, unless its parameter is declared linear: it is what tells like terms of a sum apart."""
        declared = np.array([bool(objective.problem.parameters[i].linear) for i in objective.space.free])
        return np.isnan(objective.space.start) | declared

    def _usual_evaluations(self, n: int) -> int:
        return 30 * (n + 1)

    def _chains(self, now: Situation, u: Array) -> Descents:
        raise NotImplementedError

    def _strategy(self, now: Situation) -> Strategy:
        return Single(self._chains(now, now.origin[None]))


@dataclass(frozen=True, kw_only=True)
class Marquardt(LocalMethod):
    """Bounded Levenberg–Marquardt. It stops at the first of four tests, or after `iterations`.

    Args:
        cost_tolerance: The relative fall in the cost.
        step_tolerance: The relative change in the parameters.
        gradient_tolerance: The norm of the gradient.
        gradient_fall: The norm of the gradient, relative to its first value.
        longest_step: The most that one step may change a parameter; in decades for a `log` one.
    """

    _name = "marquardt"
    iterations: int = 1000
    cost_tolerance: float = 1e-10
    step_tolerance: float = 1e-10
    gradient_tolerance: float = 0.0
    gradient_fall: float = 0.0
    longest_step: float | None = None

    def __post_init__(self) -> None:
        tests = "cost_tolerance", "step_tolerance", "gradient_tolerance", "gradient_fall"
        self._set(**{name: check_number(name, getattr(self, name), 0, closed=True) for name in tests})
        self._set(iterations=check_count("iterations", self.iterations))
        if self.longest_step is not None:
            self._set(longest_step=check_number("longest_step", self.longest_step, 0))

    @property
    def _polishes(self) -> bool:
        """Polishing would override a user who asks for less than full convergence."""
        return self == Marquardt()

    def _check(self, objective: Objective) -> None:
        if not objective.least_squares:
            raise InputError("Marquardt needs residuals, but this problem has only a cost. Use auto or multistart.")

    def _chains(self, now: Situation, u: Array) -> Descents:
        tests = self.cost_tolerance, self.step_tolerance, self.gradient_tolerance, self.gradient_fall
        return MarquardtChains.at(u, now.facts.linear, Tolerances(*tests, self.iterations, self.longest_step or np.inf))


@record
class Single(Strategy):
    """A leg for each iteration, so that the record shows the path."""

    chains: Descents

    @property
    def exhausted(self) -> bool:
        return self.chains.done

    def plan(self, now: Situation) -> Plan | None:
        return None if now.pending or self.exhausted else Plan(self.chains, np.zeros(1, int), now.free, steps=1)

    def absorb(self, leg: Leg, now: Situation) -> None:
        assert isinstance(leg.chains, Descents)
        chains, moved = leg.chains, leg.chains.cost < self.chains.cost
        self.chains = chains
        now.rows["trace"].append(
            trace_rows(chains.iterations[0], chains.u, chains.cost, chains.cost, moved, np.zeros(1))
        )
        now.catalogue.add(now.objective.space, chains)
