"""What passes between a method and the driver.

A method is a record of plain arrays with a `step` generator. Between two steps the record is its whole state, so a leg
may be paused there, stored, and continued on another machine. A step may also be cut off at any `yield`, when the
budget runs out, so the record must be valid at each of them.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ensemble.problem.objective import Objective
from ensemble.problem.penalties import Penalty
from ensemble.records import Array, Table, record

T = TypeVar("T")

SMOOTH_STEP = 2.0**-26  # the square root of the machine's precision


class Ask(NamedTuple):
    """Points (k, n) in search coordinates, and the chain that each belongs to. Each costs one evaluation.

    The reply to "values" is residuals (k, m) and costs (k,); to "jacobian", (k, n, m); to "gradient", (k, n).
    """

    u: Array
    chain: Array
    kind: str = "values"
    penalty: Penalty | None = None  # in place of the general one


Steps = Generator[Ask, Any, T]


def relay(steps: Steps[T], through: Callable[[Ask], Steps[Any]]) -> Steps[T]:
    """Runs one method inside another, which may change what it asks and what it is told."""
    reply = None
    while True:
        try:
            ask = steps.send(reply)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]
        reply = yield from through(ask)


def amended(steps: Steps[T], change: Callable[[Ask], Ask]) -> Steps[T]:
    def through(ask: Ask) -> Steps[Any]:
        return (yield change(ask))

    return relay(steps, through)


@record
class Facts:
    """What has been learnt about the model. Each leg gets a copy, and the coordinator merges what comes back."""

    linear: Array  # the coordinates that are solved for
    undecided: Array  # those that may yet prove linear
    size: int | None = None  # the length of the model's output
    step: float = SMOOTH_STEP  # the relative difference step that suits its noise
    regauge: float = np.inf  # measure the noise again at any cost below this
    confirmed: int = 0  # how often a linear solve was borne out by the model
    refuted: int = 0
    pull: float = 0.0  # the preference's constant
    penalty: Penalty | None = None  # for methods that have none of their own

    @property
    def noisy(self) -> bool:
        return self.step > SMOOTH_STEP


@dataclass
class Context:
    """What a step may use, beside its own record."""

    objective: Objective
    facts: Facts
    rng: np.random.Generator
    remaining: int = 0  # evaluations left to this leg
    move: Callable[..., Any] | None = None  # the user's own, for annealing
    trace: list[Table] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.space = self.objective.space

    @property
    def data(self) -> int:
        """How many of the residuals are the data's."""
        return (self.facts.size or 0) - self.objective.appended


@record
class Chains:
    """The base of every method's state: k chains, at points `u` (k, n)."""

    u: Array
    cost: Array

    @property
    def done(self) -> bool:
        raise NotImplementedError

    @property
    def wide(self) -> bool:
        """Whether its steps ask for several points at once, which idle workers could share."""
        return True

    def need(self, context: Context) -> int:
        """The evaluations that the next step usually takes. It is not begun with fewer."""
        return 1

    def step(self, context: Context) -> Steps[None]:
        raise NotImplementedError


def trace_rows(step: int, u: Array, cost: Array, proposed: Array, accepted: Array, temperature: Array) -> Table:
    return {
        "chain": np.arange(len(u)),
        "step": np.full(len(u), step),
        "x": u.copy(),
        "cost": cost.copy(),
        "proposed": proposed.copy(),
        "accepted": accepted.copy(),
        "temperature": temperature.copy(),
    }
