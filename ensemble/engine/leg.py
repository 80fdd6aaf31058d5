"""A leg is the unit of work: some chains, to be advanced by one worker within a budget of evaluations."""

from dataclasses import field
from enum import IntEnum
from typing import Any

import numpy as np

from ensemble.engine.protocol import Chains
from ensemble.numerics.evaluation import ModelProperties
from ensemble.problem.objective import Objective, Values
from ensemble.records import Array, Table, record

Key = tuple[int, ...]  # names a piece of work, and its random numbers

Rank = tuple[float, float]  # of a point: its violation of the constraints, and its cost
NO_CHAIN = -1  # the number of a chain whose work belongs to no search chain, such as the probe and the polish


@record("point")
class Point:
    """A point that the model was really run at."""

    u: Array
    cost: float
    r: Array
    predicted: Array | None
    constraints: Array  # the values of their functions
    violation: float

    @classmethod
    def lowest(cls, objective: Objective, u: Array, values: Values, below: Rank = (np.inf, np.inf)) -> "Point | None":
        """The best of some points, if the model has worked there and its rank is `below` another."""
        i = values.cost.argmin()
        violation = 0.0
        if objective.constraints is not None:
            violations = objective.feasibility.violation(u, objective.constraints.excess(values.constraints))
            i = np.lexsort((values.cost, violations, np.isinf(values.cost)))[0]
            violation = float(violations[i])
        cost = float(values.cost[i])
        if not (cost < np.inf and (violation, cost) < below):
            return None
        predicted = None if objective.observed is None else values.predicted[i].copy()
        return cls(u[i].copy(), cost, values.r[i].copy(), predicted, values.constraints[i].copy(), violation)

    @property
    def rank(self) -> Rank:
        """Lower is better. Any feasible point is better than any other."""
        return self.violation, self.cost


@record("leg")
class Leg:
    """The same record is the plan, a checkpoint on the way, and the outcome."""

    # The plan.
    seed: int
    index: int  # in planning order
    chains: Chains
    numbers: Array  # of its chains, as the file shows them
    budget: int  # the most evaluations
    steps: int  # the most steps still to take
    properties: ModelProperties
    best_known: Rank  # the rank of the best point when it was planned
    target: float  # a cost at which it ends early
    note: Any  # the strategy's own

    # What has come of it.
    spent: Array  # evaluations, by each chain
    evaluations: int = 0  # by them all
    stream: dict[str, Any] | None = None  # the state of its random generator, once it has been paused
    finished: bool = False
    cut: bool = False  # its budget ran out
    best: Point | None = None  # only if it is better than `best_known`
    gains: list[tuple[int, float, Array]] = field(default_factory=list)  # evaluations, cost and point, on the way
    trace: list[Table] = field(default_factory=list)
    failures: list[Table] = field(default_factory=list)
    failed: int = 0
    faults: int = 0  # the failures that were crashes or time-outs
    first_failure: str = ""  # in full: the parameters and the traceback
    given_up: int = 0  # the faults that were the watchdog's doing
    asks: int = 0  # for values
    first_costs: Array | None = None  # of local searches, where they were when it began; NaN if it did not run that
    keeps_runs: bool = False  # of the model, as its plan says
    runs: list[Table] = field(default_factory=list)
    kept_values: int = 0  # in those
    samples: Array | None = None  # rows of a point and its cost, at some of which a resume runs the model again
    seconds: float = 0.0
    worker: str = ""
    landscape: Array | None = None  # with two free parameters, the first points and their costs, as rows, for drawing

    # For running it ahead of its turn.
    key: Key | None = None  # that of its plan
    fingerprint: str = ""  # of its plan, for as long as it is only speculative

    @property
    def stream_key(self) -> Key:
        return self.key or (self.index,)

    @property
    def owner(self) -> Key:
        """Whose its model runs are. A chain that goes on in another leg keeps its speculative ones."""
        return self.key or (int(self.numbers[0]),)

    @property
    def seconds_by_chain(self) -> Array:
        return self.seconds * self.spent / max(self.evaluations, 1)

    def generator(self) -> np.random.Generator:
        """Of its random numbers, from where it was paused."""
        rng = stream(self.seed, self.stream_key)
        if self.stream is not None:
            rng.bit_generator.state = self.stream
        return rng


class Purpose(IntEnum):
    """Each leg has three streams of random numbers, so that none depends on how much of another was used."""

    RUNNING = 0
    PLANNING = 1
    ABSORBING = 2


def stream(seed: int, key: Key | int, purpose: Purpose = Purpose.RUNNING) -> np.random.Generator:
    numbers = key if isinstance(key, tuple) else (key,)
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(*numbers, int(purpose)))))
