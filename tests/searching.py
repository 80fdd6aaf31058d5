"""What the tests of a search's parts share: contexts to run them in, and a driver with no budget."""

from collections import Counter, defaultdict

import numpy as np
from stepping import driven

from ensemble.engine.catalogue import Catalogue
from ensemble.engine.descents import CONVERGED, Descents
from ensemble.engine.leg import Leg, Point, Purpose
from ensemble.engine.strategy import SearchContext
from ensemble.numerics.evaluation import ModelProperties, StepContext
from ensemble.problem.objective import Objective

PLENTY = 10**9


def properties_of(objective, linear=(), **fields):
    """`linear` lists the columns that are taken to have proved linear."""
    flags = objective.linear | np.isin(np.arange(objective.space.n), linear)
    return ModelProperties(linear=flags, undecided=objective.undecided & ~flags, **fields)


def step_context(problem, seed=0, remaining=PLENTY, **properties):
    objective = Objective(problem)
    return StepContext(
        objective=objective,
        properties=properties_of(objective, **properties),
        make_rng=lambda: np.random.default_rng(seed),
        remaining=remaining,
    )


def search_context(problem, seed=0, linear=(), output_size=None, **fields):
    objective = Objective(problem)
    usual = dict(
        objective=objective,
        method=None,
        properties=properties_of(objective, linear, output_size=output_size),
        catalogue=Catalogue(),
        best=point(objective.first, np.inf),
        origin=objective.first,
        starts=np.empty((0, objective.space.n)),
        warm=np.empty((0, objective.space.n)),
        spent=0,
        unreserved=PLENTY,
        pending=0,
        key=(seed, 0, Purpose.PLANNING),
        rows=defaultdict(list),
    )
    return SearchContext(**usual | fields)


def point(u, cost):
    return Point(u=np.array(u, float), cost=cost, r=np.zeros(0), predicted=None, constraints=np.zeros(0), violation=0.0)


def leg(chains=None, **fields):
    usual = dict(seed=0, index=0, chains=chains, numbers=np.zeros(1, int), budget=PLENTY, steps=PLENTY, properties=None)
    usual |= dict(best_known=(0.0, np.inf), target=-np.inf, note=None, spent=np.zeros(1, int))
    return Leg(**usual | fields)


def ended(u, cost, **fields):
    """Descents that have converged at the rows of `u`. Each other field has a value for each, or one for all."""
    descents = Descents(**Descents.first_fields(np.array(u, float)))
    for name, value in {"cost": cost, "status": CONVERGED, **fields}.items():
        getattr(descents, name)[:] = value
    return descents


def answer(steps, context):
    """Runs the model for a generator of `Ask`s, and returns its value."""
    return driven(steps, lambda ask: _reply(ask, context))


def _reply(ask, context):
    objective, properties = context.objective, context.properties
    assert ask.kind == "values"
    assert np.array_equal(context.space.clip(ask.u), ask.u), "a point lies outside the box"
    context.spend(len(ask.u))
    p, model = context.space.natural(ask.u), objective.functions["values"]
    output = np.array(model(p) if objective.vectorized else [np.ravel(model(row)) for row in p], float)
    output = output.reshape(len(p), -1) if len(p) else np.empty((0, properties.output_size))
    properties.output_size = output.shape[1]
    values = objective.values(ask.u, output, properties.preference_constant)
    return objective.penalised(ask.u, values, properties.preference_constant, ask.penalty or properties.penalty)


def advance(chains, context, steps=1):
    """Takes so many steps, whether or not the chains are done."""
    for _ in range(steps):
        answer(chains.step(context), context)
    return chains


def finish(chains, context, most=1000):
    for _ in range(most):
        if chains.done:
            return chains
        advance(chains, context)
    raise AssertionError(f"the chains are not done after {most} steps")


def shares(draw, times=2000):
    """How often each value is drawn; zero for one that never is."""
    return Counter({value: count / times for value, count in Counter(draw() for _ in range(times)).items()})
