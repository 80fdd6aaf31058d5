"""The unit of work: some chains, to be advanced by a bounded number of evaluations."""

from dataclasses import field
from typing import Any

import numpy as np

from ensemble.methods.protocol import Chains, Facts
from ensemble.records import Array, Table, record

MOST_FAILURES_KEPT = 10_000
MOST_SEEN, SEEING_LEGS = 100, 200


@record
class Point:
    """A point that the model was really run at."""

    u: Array
    cost: float
    r: Array
    predicted: Array | None
    constraints: Array  # the values of their functions
    violation: float

    @property
    def rank(self) -> tuple[float, float]:
        """Any feasible point is better than any other."""
        return self.violation, self.cost


@record
class Leg:
    """The same record is the plan, a checkpoint on the way, and the outcome."""

    seed: int
    index: int
    chains: Chains
    numbers: Array  # of its chains
    allowance: int  # the most evaluations
    steps: int  # the most steps still to take
    facts: Facts
    bar: tuple[float, float]  # the rank of the best point known when it was planned
    target: float
    note: Any  # the strategy's own

    spent: Array  # by each chain
    stream: dict[str, Any] | None = None  # the state of its random generator, once it has been paused
    finished: bool = False
    cut: bool = False  # its allowance ran out
    best: Point | None = None  # only if below `bar`
    trace: list[Table] = field(default_factory=list)
    failures: list[Table] = field(default_factory=list)
    failed: int = 0
    faults: int = 0  # the failures that were crashes or time-outs
    first_failure: str = ""  # in full: the parameters and the traceback
    seconds: float = 0.0
    worker: str = ""
    seen: Array | None = None  # with two free parameters, the first points and their costs, as rows, for drawing

    @property
    def evaluations(self) -> int:
        return int(self.spent.sum())


def stream(seed: int, index: int, purpose: int = 0) -> np.random.Generator:
    """The random numbers of one leg: for running it (0), planning it (1) or taking in its outcome (2)."""
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(index, purpose))))
