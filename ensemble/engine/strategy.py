"""The state that plans: what the coordinator asks of a search, and what it lets the search see."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ensemble.diagnostics.findings import Finding
from ensemble.engine import starts
from ensemble.engine.catalogue import Catalogue
from ensemble.engine.course import Course
from ensemble.engine.descents import RUNNING, Descents
from ensemble.engine.leg import Key, Leg, Point, Purpose, stream
from ensemble.engine.past import Past
from ensemble.engine.protocol import Chains, trace_rows
from ensemble.engine.stopping import UNLIMITED
from ensemble.numerics.evaluation import ModelProperties
from ensemble.problem.objective import Objective
from ensemble.records import Array, Table, record

_ITERATION_WITH_DERIVATIVES = 6  # evaluations: the Jacobian, and two or three trials with a basis each
_TRIALS = 3  # in an iteration by differences: the point itself, a rejected step and an accepted one


class Answer(NamedTuple):
    """Of a method that does not minimise."""

    point: Point
    covariance: Array | None  # in search coordinates, and final: it is not rescaled
    converged: bool


class Plan(NamedTuple):
    """A strategy's order for one leg."""

    chains: Chains  # The worker advances a copy, which comes back as `leg.chains`.
    numbers: Array  # of the chains, one for each row of `chains.u`
    budget: int  # the most evaluations; no more than the search's `unreserved`
    steps: int = UNLIMITED  # the most steps
    note: Any = None  # plain values, which come back as `leg.note`
    key: Key | None = None  # seeds the leg in place of its index, so that it can be run before its place is known
    properties: ModelProperties | None = None  # in place of all that has been learnt of the model so far


@dataclass
class SearchContext:
    """The search so far, as of the outcomes taken in. Points are in search coordinates."""

    objective: Objective
    method: Any  # the `Method` that made the strategy
    properties: ModelProperties
    catalogue: Catalogue
    best: Point
    origin: Array  # the user's start, or failing that the first point at which the model worked
    starts: Array  # those that the user gave, or took from an earlier run, as rows
    warm: Array  # the latter alone
    spent: int  # evaluations
    unreserved: int  # what is left of the run's budget, less the budgets of the pending legs
    pending: int  # legs planned and not yet taken in
    key: tuple[int, Key | int, Purpose]  # of `rng`
    rows: dict[str, list[Table]] = field(default_factory=dict)  # for the file's tables, by name
    subsample_is_conclusive: bool = False  # the first start is the undoubted best fit to a sample of the rows
    is_watched: bool = True  # A callback or a file follows the run. No result may depend on that.

    @cached_property
    def rng(self) -> np.random.Generator:
        """A strategy must use no other random numbers."""
        return stream(*self.key)

    def leg_budget(self, want: int, least: int, ways: int = 1) -> int:
        """A budget for a leg, from `least` to `want`: one of so many `ways` of what is unreserved. Zero means wait.

        The last leg of a run gets whatever is left.
        """
        if self.unreserved >= least:
            return min(want, max(least, self.unreserved // ways))
        return 0 if self.pending else self.unreserved

    @property
    def data_size(self) -> int:
        return self.properties.data_size(self.objective)

    def evaluations_per_iteration(self) -> int:
        """What one iteration of a local method usually takes."""
        objective = self.objective
        if objective.has_jacobian or (objective.has_gradient and not objective.least_squares):
            return _ITERATION_WITH_DERIVATIVES
        return objective.space.n + _TRIALS + int(self.properties.linear.sum())

    def conclude(self, course: Course | None, descents: Descents, status: Array | None = None) -> None:
        """Enters the local searches that have ended in the catalogue and in the file. `status` overrules their own."""
        assert course is not None
        status = descents.status if status is None else status
        if not status.any():
            return
        is_warm = starts.are_among(course.u, self.warm) & (status != RUNNING)
        found = self.catalogue.add(self.objective.space, descents, hits=1 - is_warm)
        strays = descents.cost[(found == starts.NOWHERE) & (status != RUNNING) & ~is_warm]
        self.catalogue.lowest_stray = float(np.fmin.reduce(strays, initial=self.catalogue.lowest_stray))
        found[is_warm] = starts.NOWHERE
        self.catalogue.searches += int(np.count_nonzero(status))
        ended = starts.ended_rows(course, descents, np.where(is_warm, starts.WARM, status), found)
        self.rows.setdefault("starts", []).append(ended)

    def with_starts(self, u: Array, first: int = 0) -> Array:
        """Puts the user's starts, from number `first` on, in the leading rows of `u`."""
        given = self.starts[first:][: len(u)]
        u[: len(given)] = given
        return u


@record("strategy")
class Strategy:
    """The state of a search. Its plans may depend on nothing but itself and the context."""

    @property
    def exhausted(self) -> bool:
        """It has done all that it was asked to. The run's reason is then "finished"."""
        return False

    @property
    def basis(self) -> int:
        """Changes when later plans come to depend on the outcomes so far. A speculation past that is less sure."""
        return 0

    @property
    def starts_wanted(self) -> int | None:
        """How many local searches it will have made at its end, if that is known."""
        return None

    def resize(self, search: SearchContext) -> bool:
        """On a resume, takes any settings that its method has `enlarged`. True if there are such."""
        return False

    def answer(self, search: SearchContext) -> Answer | None:
        """So far, if its method does not minimise."""
        return None

    def go_on_from(self, past: Past, search: SearchContext) -> None:
        """Takes what it can from a run whose file has no state for it, so as not to do that work again."""

    def add_starts(self, starts: Array) -> None:
        """Good points that have come late: from a subsampled start, or from a user who tells the model's values."""

    def labelled(self, cost: float) -> Array | None:
        """A minimum to report in the place of the best point, whose cost that is.

        It may be as low, and labelled as the user's start is. Or the best point may have proved to be no fit.
        """
        return None

    def look_ahead(self, index: int) -> int:
        """How many legs may be under way when leg `index` is planned, itself included."""
        return UNLIMITED

    def plan(self, search: SearchContext) -> Plan | None:
        """The next leg, or None until more outcomes are in. None with no leg pending ends the run."""
        raise NotImplementedError

    def absorb(self, leg: Leg, search: SearchContext) -> None:
        """Takes in the outcome of a leg. Legs come in the order in which they were planned."""
        raise NotImplementedError

    def pass_over(self, leg: Leg, search: SearchContext) -> int:
        """In a speculation, passes over a planned leg as though it had found nothing. Returns its likely evaluations.

        It is needed only by a strategy that gives its plans keys.
        """
        raise NotImplementedError

    def miss_probability(self, search: SearchContext) -> float:
        """The estimated chance that more searching would find a better minimum. `Stop.confidence` is tested on it."""
        return 1.0

    def doubt(self, search: SearchContext) -> Finding | None:
        """Once more searching seems idle: what keeps it from being confident, if anything does."""
        return None

    def figures(self, search: SearchContext) -> dict[str, float]:
        """Figures for the file's attributes, such as the chance that one more start ends in an `unseen` minimum."""
        return {}

    def products(self, search: SearchContext) -> dict[str, dict[str, Any]]:
        """Groups of its own for the file, as far as it has got."""
        return {}


@record("stepwise")
class Stepwise(Strategy):
    """The simplest strategy: one set of chains, stepped until it is done or the run's budget is too small for a step.

    Each step is a leg, and adds a row to the trace for each chain. Workers share the points that a step asks for.
    """

    chains: Chains
    steps: int = 0

    @property
    def exhausted(self) -> bool:
        return self.chains.done

    def go_on_from(self, past: Past, search: SearchContext) -> None:
        self.steps = past.steps

    def plan(self, search: SearchContext) -> Plan | None:
        if search.pending or self.exhausted:
            return None
        return Plan(self.chains, np.arange(len(self.chains.u)), search.unreserved, steps=1)

    def absorb(self, leg: Leg, search: SearchContext) -> None:
        after = leg.chains
        if leg.cut and not leg.evaluations:  # The budget was too small for a step, so none was taken.
            return
        improved = after.cost < self.chains.cost
        temperature = np.zeros(len(after.u))
        search.rows["trace"].append(trace_rows(self.steps, after.u, after.cost, after.cost, improved, temperature))
        self.chains = after
        self.steps += 1
