"""`Annealing`, by many chains that exchange states, and `Hybrid`, which follows each move with a Marquardt iteration.

chains.py    a step: propose a move (`moves.py`), accept or refuse it, and cool (`cooling.py`)
hybrid.py    the hybrid's step
strategy.py  the rounds of steps, between which chains swap states and hear of the best (`exchange.py`)
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ensemble.engine.descents import Descents
from ensemble.engine.method import Method, Settings, register
from ensemble.engine.strategy import SearchContext, Strategy
from ensemble.errors import InputError, check_choice, check_count, check_flag, check_number
from ensemble.methods.annealing.chains import Schedule
from ensemble.methods.annealing.cooling import FIRST_ACCEPTANCE, SCHEDULES
from ensemble.methods.annealing.moves import MOVES
from ensemble.methods.annealing.strategy import AnnealingStrategy
from ensemble.methods.local.default import default_descents
from ensemble.methods.multistart.strategy import CACHED_NUMBERS
from ensemble.problem.objective import Objective
from ensemble.records import Array

MOST_CHAINS = 100_000  # They are all saved with the coordinator.
_PUBLISHED_ALPHA = 0.9  # Alcolea's, for the hybrid
_USUAL_CYCLES = 4  # that must agree, at the default confidence
# These are tuned.
_CYCLE_STEPS = 200  # for each parameter, and for one more
_HYBRID_CYCLE_STEPS = 100
_MOST_VECTORISED_BATCH = 512  # chains in one array
_MOST_GROUPS = 1024  # of chains, for a model that is not vectorised


@dataclass(frozen=True, kw_only=True)
class Annealing(Settings):
    """Simulated annealing by many chains, which exchange states and hear of the best.

    Args:
        chains: How many.
        steps: For each chain. By default, cycles of 200 × (free parameters + 1) are repeated until they agree.
        exchange: Put the chains on a ladder of temperatures, and let neighbours swap states.
        broadcast: Restart stalled chains from the best state.
        interval: The steps between exchanges and broadcasts.
        ladder: The hottest chain's temperature over the coldest's.
        adapt: Move the rungs of the ladder toward equal swap rates.
        temperature: The first temperature of chain 0, the coldest. By default it is set from trial moves.
        cooling: The name of a schedule.
        alpha: The schedule's constant. By default it suits the number of steps.
        switch: The last slow stage of the two-speed schedule.
        trigger: Cool after `every` "steps", "improvements" or signs of "progress".
        burn_in: Steps before the cooling begins.
        restart: Begin each stage of temperature from the chain's best point.
        patience: End a chain whose best has not improved for so many steps.
        move: The name of a move, or a function `move(p, rng)` that returns new parameters.
        radius: The first size of a move, as a share of each range.
        shrink: How the radius changes: "adaptive", "exponential" or the name of a schedule.
        separate: Solve for linear parameters at each step, instead of moving them.
        polish: End with local descents from the best chains.
    """

    chains: int = 8
    steps: int | None = None
    exchange: bool = True
    broadcast: bool = True
    interval: int | None = None
    ladder: float = 10.0
    adapt: bool = True
    temperature: float | None = None
    cooling: str = "geometric"
    alpha: float | None = None
    switch: int | None = None
    trigger: str = "steps"
    every: int | None = None
    burn_in: int = 0
    restart: bool = False
    patience: int | None = None
    move: str | Callable[[Array, np.random.Generator], Any] = "gaussian"
    radius: float = 0.1
    shrink: str = "adaptive"
    separate: bool = True
    polish: bool = True

    def __post_init__(self) -> None:
        self._set(
            chains=check_count("chains", self.chains, most=MOST_CHAINS),
            burn_in=check_count("burn_in", self.burn_in, 0),
            ladder=check_number("ladder", self.ladder, 1, closed=True),
            radius=check_number("radius", self.radius, 0),
        )
        for name in "exchange", "broadcast", "adapt", "restart", "separate", "polish":
            self._set(**{name: check_flag(name, getattr(self, name))})
        for name in "steps", "interval", "switch", "every", "patience":
            if getattr(self, name) is not None:
                self._set(**{name: check_count(name, getattr(self, name))})
        check_choice("cooling", self.cooling, [*SCHEDULES, "self-regulated"])
        check_choice("trigger", self.trigger, ["steps", "improvements", "progress"])
        check_choice("shrink", self.shrink, ["adaptive", "exponential", *SCHEDULES])
        if not callable(self.move):
            check_choice("move", self.move, MOVES)
        if self.temperature is not None:
            self._set(temperature=check_number("temperature", self.temperature, 0, closed=True))
        if self.alpha is not None:
            heats_from = {"geometric": 1, "two-speed": 1, "acceptance": FIRST_ACCEPTANCE}.get(self.cooling, np.inf)
            self._set(alpha=check_number(f"alpha, for {self.cooling} cooling,", self.alpha, 0, heats_from))


@dataclass(frozen=True, kw_only=True)
class Hybrid(Annealing):
    """Annealing in which each move is followed by one Levenberg–Marquardt iteration (Alcolea).

    It takes the settings of `Annealing`. The defaults follow the published ones: ellipsoid moves, with the temperature
    and the radius both cooled by 0.9 at each improvement. Without `steps`, a cycle is 100 steps.
    """

    chains: int = 4
    exchange: bool = False
    broadcast: bool = False
    trigger: str = "improvements"
    move: str | Callable[[Array, np.random.Generator], Any] = "ellipsoid"
    radius: float = 1.0
    shrink: str = "geometric"

    def __post_init__(self) -> None:
        if self.alpha is None and self.cooling == "geometric":
            self._set(alpha=_PUBLISHED_ALPHA)
        super().__post_init__()


@register("annealing", Annealing)
class AnnealingMethod(Method[Annealing]):
    hybrid: ClassVar[bool] = False
    why_fixed = "Its cooling was laid out for its length, so it cannot be made longer."

    def strategy(self, search: SearchContext) -> Strategy:
        settings = self.settings
        return AnnealingStrategy(
            hybrid=self.hybrid,
            size=settings.chains,
            batch=self._batch(search),
            schedule=self._schedule(search.objective),
            repeat=settings.steps is None,
            # Self-regulated cooling sets its own temperature at the first step, so it needs no trial moves.
            temperature=1.0 if settings.cooling == "self-regulated" else settings.temperature,
            ladder_ratio=settings.ladder,
            interval=settings.interval,
            exchange=settings.exchange and settings.chains > 1,
            broadcast=settings.broadcast,
            adapt=settings.adapt,
            polish=self.polishes,
        )

    @property
    def sized(self) -> bool:
        return self.settings.steps is not None

    @property
    def user_function(self) -> Callable[..., Any] | None:
        return self.settings.move if callable(self.settings.move) else None

    @property
    def polishes(self) -> bool:
        """A user's own move may keep to orderings, which a descent or a linear solve would leave."""
        return self.settings.polish and self.user_function is None

    @property
    def limited_by_chains(self) -> bool:
        return True

    def separable(self, objective: Objective) -> bool:
        return self.settings.separate and self.user_function is None

    def check(self, objective: Objective) -> None:
        for word in self.name, self.settings.cooling, self.settings.move:
            if word in ("hybrid", "self-regulated", "covariance") and not objective.least_squares:
                raise InputError(f"'{word}' needs residuals, but this problem has only a cost.")
        space = objective.space
        signed = np.flatnonzero(~space.log & (space.low < 0))
        if self.settings.move == "log-normal" and signed.size:
            name = space.names[space.free[signed[0]]]
            raise InputError(f"The log-normal move needs positive parameters, but '{name}' may be negative.")

    def usual_evaluations(self, n: int) -> int:
        steps = self.settings.steps or _USUAL_CYCLES * self._cycle_steps(n)
        return self.settings.chains * steps * (n + 2 if self.hybrid else 1)

    def descents(self, objective: Objective, u: Array, linear: Array) -> Descents:
        return default_descents(objective, u, linear)

    def _cycle_steps(self, n: int) -> int:
        return _HYBRID_CYCLE_STEPS if self.hybrid else _CYCLE_STEPS * (n + 1)

    def _batch(self, search: SearchContext) -> int:
        """Chains of a vectorised model share arrays. The rest have a leg each, unless there are over a thousand."""
        if not search.objective.vectorized:
            return math.ceil(self.settings.chains / _MOST_GROUPS)
        columns = search.objective.space.n if self.hybrid else 1
        cached = CACHED_NUMBERS // (search.properties.output_size or 1) // columns
        return min(_MOST_VECTORISED_BATCH, max(cached, 1))

    def _schedule(self, objective: Objective) -> Schedule:
        settings = self.settings
        return Schedule(
            steps=settings.steps or self._cycle_steps(objective.space.n),
            cooling=settings.cooling,
            alpha=settings.alpha,
            switch=settings.switch,
            trigger=settings.trigger,
            every=settings.every or (0 if settings.trigger == "steps" else 1),
            burn_in=settings.burn_in,
            move="own" if callable(settings.move) else settings.move,
            radius=settings.radius,
            shrink=settings.shrink,
            restart=settings.restart,
            patience=settings.patience,
            capped=settings.temperature is None and objective.least_squares,
        )


@register("hybrid", Hybrid)
class HybridMethod(AnnealingMethod):
    hybrid = True
