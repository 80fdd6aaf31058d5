"""Runs one part of a method by itself: a real problem answers what it asks, with no coordinator or back end."""

from typing import NamedTuple

import numpy as np

import ensemble as en
from ensemble.methods.local.marquardt.damping import Damped
from ensemble.methods.local.marquardt.jacobians import Differences
from ensemble.methods.local.marquardt.loop import MarquardtDescents
from ensemble.methods.local.marquardt.projection import projected
from ensemble.methods.local.marquardt.termination import Pruning
from ensemble.numerics.evaluation import ModelProperties, StepContext
from ensemble.problem.objective import Objective
from ensemble.problem.transforms.penalties import Penalty


class Asked(NamedTuple):
    u: np.ndarray
    chain: np.ndarray
    kind: str


class Stepper:
    """A `StepContext` for a problem, and a note of all that was asked in it.

    Asking for a point outside the box, or for more than the budget, fails the test. A model fails by returning NaN.
    Further keywords are fields of the `ModelProperties`.
    """

    def __init__(self, problem, seed=0, budget=1_000_000, **known):
        objective = Objective(problem)
        if objective.constraints is not None:
            known.setdefault("penalty", Penalty("exterior", np.ones(objective.constraints.size), 10.0))
        self.objective = objective
        self.properties = ModelProperties(objective.linear, objective.undecided, **known)
        self.context = StepContext(objective, self.properties, lambda: np.random.default_rng(seed), budget)
        self.asked = []

    @property
    def points(self):
        return np.concatenate([ask.u for ask in self.asked])

    @property
    def evaluations(self):
        return sum(len(ask.u) for ask in self.asked)

    def answer(self, steps):
        return driven(steps, self._reply)

    def step(self, chains, times=1):
        """So many steps, or fewer if the chains are done sooner."""
        for _ in range(times):
            if chains.done:
                break
            self.answer(chains.step(self.context))
        return chains

    def finish(self, chains, most=5000):
        self.step(chains, most)
        assert chains.done, f"not done after {most} steps"
        return chains

    def path(self, chains, most=5000):
        """Finishes the chains, and returns the first one's point after each step."""
        points = []
        while not chains.done and len(points) < most:
            points.append(self.step(chains).u[0].copy())
        assert chains.done, f"not done after {most} steps"
        return np.array(points)

    def _reply(self, ask):
        objective, properties, u = self.objective, self.properties, ask.u
        assert np.array_equal(objective.space.clip(u), u), f"a point is outside the box: {u}"
        assert len(ask.chain) == len(u), "each point must be charged to a chain"
        assert len(u) <= self.context.remaining, "the budget is overdrawn"
        self.context.spend(len(u))
        self.asked.append(Asked(u.copy(), ask.chain.copy(), ask.kind))

        p = objective.space.natural(u)
        function = objective.functions[ask.kind]
        output = np.array(function(p) if objective.vectorized else [function(row) for row in p], float)
        if ask.kind == "jacobian":
            return objective.jacobian(p, output)
        if ask.kind == "gradient":
            return objective.gradient(u, p, output)
        output = output.reshape(len(u), -1)
        properties.output_size = output.shape[1]
        if ask.raw:
            return output
        values = objective.values(u, output, properties.preference_constant)
        if objective.unpenalised:
            return values.r, values.cost
        return objective.penalised(u, values, properties.preference_constant, ask.penalty or properties.penalty)


def stepper_for(bounds, seed=0, budget=1_000_000, **model):
    """For parameters x0, x1, … with these (low, high), where None is an open side. The keywords are the Problem's."""
    parameters = [en.Parameter(f"x{i}", *pair) for i, pair in enumerate(bounds)]
    return Stepper(en.Problem(parameters, **model), seed, budget)


def rows(*points):
    """Points as a (k, n) array of floats."""
    return np.array(points, float)


def jitter(p, size=1):
    """Noise of unit variance that is fixed by the point, as a solver's is."""
    return np.random.default_rng(np.ascontiguousarray(p, float).view(np.uint32)).standard_normal(size)


def driven(steps, reply_to):
    """Runs a generator of `Ask`s to its end, and returns what it does."""
    reply = None
    with np.errstate(all="ignore"):
        while True:
            try:
                ask = steps.send(reply)
            except StopIteration as end:
                return end.value
            reply = reply_to(ask)


def marquardt(starts, linear=(), central=False, refinements=None, damped=None, **termination):
    """Descents from some starts. `damped` holds the fields of the damped step."""
    u = np.array(starts, float)
    problem = projected(np.isin(np.arange(u.shape[1]), linear))
    return MarquardtDescents.at(
        u, problem, Differences(central), Damped(**damped or {}), Pruning(**termination), refinements
    )
