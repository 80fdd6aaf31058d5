"""The probe, which opens every run.

It finds a point where the model works, looks for noise (`first_noise.py`), checks the user's derivatives
(`derivative_check.py`), and finds the linear parameters (`linearity.py`). Where a test shows nothing, as on a plateau,
it is made again at another point.
"""

import numpy as np

from ensemble.engine.calibration import calibrate
from ensemble.engine.derivative_check import check_derivatives, has_own_derivatives
from ensemble.engine.first_noise import look_for_noise
from ensemble.engine.linearity import find_linear
from ensemble.engine.protocol import Ask, Chains, StepContext, Steps
from ensemble.numerics import draws, noise
from ensemble.numerics.evaluation import one_chain
from ensemble.problem.objective import Objective
from ensemble.records import Array, record

MOST_FAILURES = 300  # With 95% probability, so many draws land in any working region that is 1% of the box.
_MOST_TESTS = 4  # points at which linearity is tested, since each costs about two evaluations a parameter
_CANDIDATES = 4  # draws, of which the best is the next point to test at
_MOST_CHECKS = 3  # points at which derivatives are checked


@record("probe")
class LinearityProbe(Chains):
    r: Array | None = None  # at `u`, once the model has worked
    failures: int = 0
    most_failures: int = MOST_FAILURES
    tests_left: int = _MOST_TESTS
    tested: bool = False  # at `u` itself
    calibrating: bool = False  # With constraints or a preference nothing is linear, and the one test is a calibration.
    looks_for_noise: bool = False
    checks_left: int = 0  # of the derivatives
    guesses_made: int = 0  # of the points that the data's axes suggest

    @classmethod
    def at(cls, u: Array, tests: int = _MOST_TESTS) -> "LinearityProbe":
        return cls(u[None].copy(), np.full(1, np.inf), tests_left=tests)

    @classmethod
    def opening(cls, objective: Objective, u: Array) -> "LinearityProbe":
        probe = cls.at(u)
        probe.checks_left = _MOST_CHECKS * has_own_derivatives(objective)
        probe.looks_for_noise = noise.may_be_noisy(objective)
        return probe

    @property
    def done(self) -> bool:
        has_more = self.looks_for_noise or self.tests_left or self.checks_left
        return self.failures >= self.most_failures or (self.r is not None and not has_more)

    def step(self, context: StepContext) -> Steps[None]:
        if self.r is None:
            yield from self._find_working_point(context)
            if self.r is not None and not context.objective.unpenalised:
                self.tests_left = 1
                self.calibrating = True
                return
        elif self.looks_for_noise:
            yield from look_for_noise(context, self.u[0], self.r[0], float(self.cost[0]))
            self.looks_for_noise = False
            return
        elif self.checks_left:
            yield from self._check(context)
        elif self.calibrating:
            yield from calibrate(context, self.u[0], float(self.cost[0]))
        else:
            yield from self._test(context)
        if self.r is not None and not context.properties.undecided.any():
            self.tests_left = 0

    def _find_working_point(self, context: StepContext) -> Steps[None]:
        """Tries the start, and after that both kinds of draw in turn."""
        u = self.u
        if self.failures:
            draw = draws.uniform if self.failures % 2 else draws.by_magnitude
            u = draw(context.objective, context.rng, 1)
        r, cost = yield Ask(u, one_chain(1))
        if np.isfinite(cost[0]):
            self.u = u
            self.r = r
            self.cost = cost
            self.failures = 0
        else:
            self.failures += 1

    def _check(self, context: StepContext) -> Steps[None]:
        """First beside the start, whose round numbers might hide a missing factor."""
        if self.checks_left == _MOST_CHECKS:
            u = draws.uneven(context.space, context.rng, self.u[0])
        else:
            u = draws.by_magnitude(context.objective, context.rng, 1)[0]
        settled = yield from check_derivatives(context, u)
        self.checks_left = 0 if settled else self.checks_left - 1

    def _test(self, context: StepContext) -> Steps[None]:
        assert self.r is not None
        u = self.u[0]
        r = self.r[0]
        if self.tested and self.guesses_made < len(guesses := draws.in_each_unit(context.objective, context.rng)):
            u = guesses[self.guesses_made]
            (r,), _ = yield Ask(u[None], one_chain(1))
            self.guesses_made += 1
            self.tests_left += 1
        elif self.tested:
            candidates = draws.by_magnitude(context.objective, context.rng, _CANDIDATES)
            rows, costs = yield Ask(candidates, one_chain(_CANDIDATES))
            u = candidates[np.argmin(costs)]
            r = rows[np.argmin(costs)]
        if np.isfinite(r).all():
            yield from find_linear(context, u, r)
        self.tested = True
        self.tests_left -= 1
