"""What the coordinator asks of a search, and what it lets the search see."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ensemble.errors import InputError, suggestion
from ensemble.methods.descents import usual_descents
from ensemble.methods.local import Descents
from ensemble.methods.protocol import Chains, Facts
from ensemble.methods.wrappers import Constrained
from ensemble.problem.objective import Objective
from ensemble.records import Array, Table, record
from ensemble.search.leg import Leg, Point, stream
from ensemble.search.minima import Catalogue

UNLIMITED = 2**62


class Plan(NamedTuple):
    chains: Chains
    numbers: Array
    allowance: int
    steps: int = UNLIMITED
    note: Any = None


@dataclass
class Situation:
    """The search so far, as of the outcomes taken in."""

    objective: Objective
    method: "Method"
    facts: Facts
    catalogue: Catalogue
    best: Point
    origin: Array  # the user's start, or failing that the first point at which the model worked
    given: Array  # the starts that the user gave, or took from an earlier run, as rows
    spent: int
    free: int  # evaluations not yet spent or reserved
    pending: int  # legs planned and not yet taken in
    key: tuple[int, int, int]
    rows: dict[str, list[Table]] = field(default_factory=dict)  # for the file

    @cached_property
    def rng(self) -> np.random.Generator:
        return stream(*self.key)

    def grant(self, want: int, least: int, ways: int = 1) -> int:
        """An allowance: a fair share of what is free, or 0 to wait. The last leg gets whatever is left."""
        if self.free >= least:
            return min(want, max(least, self.free // ways))
        return 0 if self.pending else self.free

    def iteration_price(self) -> int:
        """The evaluations that one iteration of a local method takes, with a rejected trial."""
        functions = self.objective.functions
        if functions["jacobian"] is not None or (functions["gradient"] and not self.objective.least_squares):
            return 6
        return self.objective.space.n + 3 + int(self.facts.linear.sum())

    def descents(self, u: Array) -> Descents:
        return Constrained.if_need_be(self.objective, self.method._descents(self.objective, u, self.facts.linear))

    def with_given(self, u: Array, first: int = 0, skip: int = 0) -> Array:
        """Starts numbered from `first`, with the given ones, less `skip` of them, in the leading places."""
        given = self.given[first + skip :][: len(u)]
        u[: len(given)] = given
        return u


@record
class Strategy:
    """The state of a search. Its plans may depend on nothing but itself and the situation."""

    @property
    def exhausted(self) -> bool:
        """It has done all that it was asked to."""
        return False

    def ahead(self, index: int) -> int:
        """How many legs may be under way when leg `index` is planned, itself included."""
        return UNLIMITED

    def plan(self, now: Situation) -> Plan | None:
        """The next leg, or None until more outcomes are in."""
        raise NotImplementedError

    def absorb(self, leg: Leg, now: Situation) -> None:
        raise NotImplementedError

    def doubt(self, now: Situation) -> float:
        """The estimated chance that more searching would find a better minimum."""
        return 1.0

    def findings(self, now: Situation) -> dict[str, float]:
        """Figures for the file's attributes, such as the chance that one more start ends in an `unseen` minimum."""
        return {}

    def products(self, now: Situation) -> dict[str, dict[str, Any]]:
        """Groups of its own for the file, as far as it has got."""
        return {}


@dataclass(frozen=True, kw_only=True)
class Method:
    """The settings of a search, as users give them."""

    _name: ClassVar[str]

    @property
    def _sized(self) -> bool:
        """Whether the settings say how much work to do, so that neither confidence nor the default budget applies."""
        return False

    @property
    def _polishes(self) -> bool:
        return True

    def _separable(self, objective: Objective) -> Array | bool:
        """The coordinates that may be solved for, should they prove linear."""
        return True

    def _usual_evaluations(self, n: int) -> int:
        """A rough figure for `n` free parameters."""
        return 1000 * (n + 1)

    def _check(self, objective: Objective) -> None:
        """Refuses a problem that the method cannot take, before any work."""

    def _descents(self, objective: Objective, u: Array, linear: Array) -> Descents:
        """Its local method, at points `u`."""
        return usual_descents(objective, u, linear)

    def _strategy(self, now: Situation) -> Strategy:
        raise NotImplementedError

    @classmethod
    def _make(cls, settings: dict[str, Any]) -> Self:
        known = [field.name for field in fields(cls)]
        for key in settings:
            if key not in known:
                raise InputError(f"The method '{cls._name}' has no setting '{key}'. {suggestion(key, known)}")
        return cls(**settings)

    def _set(self, **checked: Any) -> None:
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _settings(self) -> dict[str, Any]:
        """As they are recorded: plain values."""
        settings = {"name": self._name} | {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            key: value._settings() if isinstance(value, Method) else "own" if callable(value) else value
            for key, value in settings.items()
        }
