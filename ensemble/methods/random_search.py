"""`RandomSearch`, and `TwoStage`, which follows it with a local method.

N uniform draws all miss a region that is the share ε of the box with probability (1 − ε)ᴺ. So to land in it with
probability P takes N = ⌈ln(1 − P)/ln(1 − ε)⌉ draws, and N draws cover any region of ε = 1 − (1 − P)^(1/N).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ensemble.engine.descents import Descents
from ensemble.engine.leg import Leg
from ensemble.engine.method import Method, Settings, register
from ensemble.engine.past import Past
from ensemble.engine.protocol import Chains, StepContext, Steps
from ensemble.engine.strategy import Plan, SearchContext, Strategy
from ensemble.errors import InputError, check_count, check_number
from ensemble.methods.local.assembly import start_descents
from ensemble.methods.local.base import SingleDescent, local_method, local_settings
from ensemble.methods.local.sub_box import InSubBox
from ensemble.methods.multistart import MOST_STARTS
from ensemble.methods.multistart.strategy import batch_size
from ensemble.numerics import draws
from ensemble.numerics.variable_projection import evaluations_per_point, projected_costs, zeroed
from ensemble.problem.objective import Objective
from ensemble.problem.priors import locate
from ensemble.records import TINY, Array, record

_LOOK_AHEAD = 1000  # legs; they are independent, and this only keeps the saved state small
_SIZE = "share", "probability", "samples"  # the settings that give the number of draws


@dataclass(frozen=True, kw_only=True)
class RandomSearch(Settings):
    """Uniform draws, enough to land with chance `probability` in a region that is `share` of the box.

    Args:
        samples: The number of draws, in place of that rule.
        preferred: A sub-box, as `(low, high)` by name, which gets `preferred_share` of the draws.
    """

    share: float = 0.001
    probability: float = 0.95
    samples: int | None = None
    preferred: Mapping[str, tuple[float, float]] | None = None
    preferred_share: float = 0.5

    def __post_init__(self) -> None:
        self._set(
            share=check_number("share", self.share, 0, 1),
            probability=check_number("probability", self.probability, 0, 1),
            preferred_share=check_number("preferred_share", self.preferred_share, 0, 1, closed=True),
        )
        if self.samples is not None:
            self._set(samples=check_count("samples", self.samples))
        check_count("The number of draws", _count(self), most=MOST_STARTS)
        if self.preferred is not None:
            self._set(preferred=_checked_ranges(self.preferred))


@dataclass(frozen=True, kw_only=True)
class TwoStage(RandomSearch):
    """Random search, then a `local` method in a sub-box around its best point, of `volume` times the box's."""

    share: float = 0.2
    probability: float = 0.99
    volume: float = 0.25
    local: Any = "nelder-mead"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(volume=check_number("volume", self.volume, TINY, 1, closed=True), local=local_settings(self.local))


def _count(settings: RandomSearch) -> int:
    return settings.samples or math.ceil(math.log1p(-settings.probability) / math.log1p(-settings.share))


def _checked_ranges(given: Any) -> dict[str, list[float]]:
    try:
        return {name: [check_number(name, low), check_number(name, high, low)] for name, (low, high) in given.items()}
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"preferred must map names to (low, high): {error}") from None


R = TypeVar("R", bound=RandomSearch)


@register("random", RandomSearch)
class RandomSearchMethod(Method[R]):
    how_to_go_on = "To go on, resume with more samples."

    def strategy(self, search: SearchContext) -> Strategy:
        settings = self.settings
        share = settings.preferred_share if settings.preferred else 0.0
        return RandomStrategy(_count(settings), settings.probability, share, self._preferred_box(search.objective))

    @property
    def sized(self) -> bool:
        return True

    @property
    def polishes(self) -> bool:
        return False

    def check(self, objective: Objective) -> None:
        self._preferred_box(objective)

    def enlarged(self, before: dict[str, Any]) -> dict[str, Any]:
        size = {key: before[key] for key in _SIZE}
        is_larger = _count(self.settings) >= _count(RandomSearch(**size))
        return before | {key: getattr(self.settings, key) for key in _SIZE if is_larger}

    def usual_evaluations(self, n: int) -> int:
        return _count(self.settings)

    def _preferred_box(self, objective: Objective) -> tuple[Array, Array, Array]:
        """The columns that are preferred, and their lows and highs."""
        box = self.settings.preferred or {}
        space = objective.space
        columns, low = locate("preferred", {name: pair[0] for name, pair in box.items()}, objective.parameters)
        _, high = locate("preferred", {name: pair[1] for name, pair in box.items()}, objective.parameters)
        for name, outside in zip(box, (low < space.low[columns]) | (high > space.high[columns]), strict=True):
            if outside:
                raise InputError(f"The preferred range of '{name}' reaches outside its bounds.")
        return columns, low, high


@register("two-stage", TwoStage)
class TwoStageMethod(RandomSearchMethod[TwoStage]):
    why_fixed = "Its second stage follows from all of the first, so it cannot be made longer."
    how_to_go_on = Method.how_to_go_on

    def __init__(self, settings: TwoStage) -> None:
        super().__init__(settings)
        self.local = local_method(settings.local)

    def strategy(self, search: SearchContext) -> Strategy:
        return TwoStageStrategy(super().strategy(search))

    def enlarged(self, before: dict[str, Any]) -> dict[str, Any]:
        return before

    def separable(self, objective: Objective) -> bool:
        return self.local.solves_linear

    def check(self, objective: Objective) -> None:
        super().check(objective)
        self.local.check(objective)

    def usual_evaluations(self, n: int) -> int:
        return super().usual_evaluations(n) + self.local.usual_evaluations(n)

    def descents(self, objective: Objective, u: Array, linear: Array) -> Descents:
        """The sub-box is centred on the point, and slid where that would leave the box. Linear parameters stay free."""
        space = objective.space
        share_of_each = self.settings.volume ** (1 / max((~linear).sum(), 1))
        width = np.where(linear, np.inf, space.span(u[0]) * share_of_each)
        low = np.maximum(np.minimum(u[0] - width / 2, space.high - width), space.low)
        high = np.minimum(np.maximum(u[0] + width / 2, space.low + width), space.high)
        return InSubBox.around(u, self.local.descents(objective, u, linear), np.arange(space.n), low, high)


@record("random.samples")
class Samples(Chains):
    """Points that are evaluated once, with their linear parameters solved for."""

    verify_below: float
    over: bool = False

    @property
    def done(self) -> bool:
        return self.over

    def evaluations_needed(self, context: StepContext) -> int:
        return len(self.u) * evaluations_per_point(int(context.properties.linear.sum()))

    def step(self, context: StepContext) -> Steps[None]:
        linear = np.flatnonzero(context.properties.linear)
        u = zeroed(context, self.u, linear)
        self.u, self.cost = yield from projected_costs(context, u, np.arange(len(u)), linear, self.verify_below)
        self.over = True


@record("random.strategy")
class RandomStrategy(Strategy):
    wanted: int  # draws
    probability: float
    preferred_share: float
    preferred_box: tuple[Array, Array, Array]
    begun: int = 0
    taken: int = 0

    @property
    def exhausted(self) -> bool:
        return self.taken == self.wanted

    def resize(self, search: SearchContext) -> bool:
        before = self.wanted
        larger = search.method.strategy(search)
        self.wanted = larger.wanted
        self.probability = larger.probability
        return self.wanted != before

    def go_on_from(self, past: Past, search: SearchContext) -> None:
        self.begun = self.taken = min(past.chains, self.wanted)

    def look_ahead(self, index: int) -> int:
        return _LOOK_AHEAD

    def figures(self, search: SearchContext) -> dict[str, float]:
        """The smallest region that the draws over the whole box would have hit, with the stated chance."""
        everywhere = self.taken - math.floor(self.taken * self.preferred_share)
        share = -math.expm1(math.log1p(-self.probability) / everywhere) if everywhere else 1.0
        return {"covered_share": share, "covered_probability": self.probability}

    def plan(self, search: SearchContext) -> Plan | None:
        each = evaluations_per_point(int(search.properties.linear.sum()))
        k = min(batch_size(search, self.wanted), self.wanted - self.begun, search.unreserved // each)
        if not k:
            return None
        numbers = np.arange(self.begun, self.begun + k)
        u = draws.uniform(search.objective, search.rng, k)
        # The preferred draws are spaced evenly among the rest, so that a run that is cut short has its share of them.
        due = np.floor((numbers + 1) * self.preferred_share) > np.floor(numbers * self.preferred_share)
        columns, low, high = self.preferred_box
        u[np.ix_(due, columns)] = search.rng.uniform(low, high, (due.sum(), columns.size))
        u = search.with_starts(u, self.begun + 1)  # The probe has evaluated the first of them.
        self.begun += k
        return Plan(Samples(u, np.full(k, np.inf), search.best.cost), numbers, k * each)

    def absorb(self, leg: Leg, search: SearchContext) -> None:
        if leg.chains.done:
            self.taken += len(leg.numbers)
        else:
            self.begun -= len(leg.numbers)


@record("two-stage.strategy")
class TwoStageStrategy(Strategy):
    first: Strategy
    second: Strategy | None = None

    @property
    def exhausted(self) -> bool:
        return self.second is not None and self.second.exhausted

    def go_on_from(self, past: Past, search: SearchContext) -> None:
        self.first.go_on_from(past, search)

    def look_ahead(self, index: int) -> int:
        return self.first.look_ahead(index)

    def figures(self, search: SearchContext) -> dict[str, float]:
        return self.first.figures(search)

    def plan(self, search: SearchContext) -> Plan | None:
        if self.second is None and self.first.exhausted:
            self.second = SingleDescent.of(start_descents(search, search.best.u[None]), search)
        return (self.second or self.first).plan(search)

    def absorb(self, leg: Leg, search: SearchContext) -> None:
        (self.second or self.first).absorb(leg, search)
