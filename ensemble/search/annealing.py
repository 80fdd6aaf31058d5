"""The settings of `Annealing` and `Hybrid`."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ensemble.errors import InputError, check_choice, check_count, check_flag, check_number
from ensemble.methods.annealing import Schedule
from ensemble.methods.cooling import SCHEDULES
from ensemble.methods.moves import MOVES
from ensemble.problem.objective import Objective
from ensemble.records import Array
from ensemble.search.strategy import Method, Situation, Strategy
from ensemble.search.tempering import Tempering

MOST_CHAINS = 100_000


@dataclass(frozen=True, kw_only=True)
class Annealing(Method):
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

    _name = "annealing"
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
            chains=check_count("chains", self.chains, most=MOST_CHAINS), burn_in=check_count("burn_in", self.burn_in, 0)
        )
        self._set(
            ladder=check_number("ladder", self.ladder, 1, closed=True), radius=check_number("radius", self.radius, 0)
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
            most = {"geometric": 1, "two-speed": 1, "acceptance": 0.8}.get(self.cooling, np.inf)
            self._set(alpha=check_number(f"alpha, for {self.cooling} cooling,", self.alpha, 0, most))

    @property
    def _sized(self) -> bool:
        return self.steps is not None

    @property
    def _polishes(self) -> bool:
        return self.polish and not callable(self.move)

    def _separable(self, objective: Objective) -> Array | bool:
        return self.separate and not callable(self.move)

    def _check(self, objective: Objective) -> None:
        for setting in self._name, self.cooling, self.move:
            if setting in ("hybrid", "self-regulated", "covariance") and not objective.least_squares:
                raise InputError(f"'{setting}' needs residuals, but this problem has only a cost.")
        space = objective.space
        if self.move == "log-normal" and (signed := np.flatnonzero(~space.log & (space.low < 0))).size:
            name = space.names[space.free[signed[0]]]
            raise InputError(f"The log-normal move needs positive parameters, but '{name}' may be negative.")

    def _cycle(self, n: int) -> int:
        return 200 * (n + 1)

    def _usual_evaluations(self, n: int) -> int:
        return self.chains * (self.steps or 4 * self._cycle(n)) * (n + 2 if self._name == "hybrid" else 1)

    def _strategy(self, now: Situation) -> Strategy:
        n = now.objective.space.n
        settings = {field.name: getattr(self, field.name, None) for field in fields(Schedule)} | {
            "steps": self.steps or self._cycle(n),
            "capped": self.temperature is None and now.objective.least_squares,
            "every": self.every or int(self.trigger != "steps"),
            "move": "own" if callable(self.move) else self.move,
        }
        # Chains of a vectorised model share arrays; the rest have a leg each, unless there are hundreds.
        roomy = max(250_000 // (now.facts.size or 1) // (n if self._name == "hybrid" else 1), 1)
        return Tempering(
            hybrid=self._name == "hybrid",
            size=self.chains,
            batch=min(512, roomy) if now.objective.vectorized else -(-self.chains // 1024),
            schedule=Schedule(**settings),  # type: ignore[arg-type]
            repeat=self.steps is None,
            temperature=1.0 if self.cooling == "self-regulated" else self.temperature,
            ladder_ratio=self.ladder,
            interval=self.interval,
            exchange=self.exchange and self.chains > 1,
            broadcast=self.broadcast,
            adapt=self.adapt,
            polish=self._polishes,
        )


@dataclass(frozen=True, kw_only=True)
class Hybrid(Annealing):
    """Annealing in which each move is followed by one Levenberg–Marquardt iteration (Alcolea).

    It takes the settings of `Annealing`. The defaults follow the published ones: ellipsoid moves, with the temperature
    and the radius both cooled by 0.9 at each improvement. Without `steps`, a cycle is 100 steps.
    """

    _name = "hybrid"
    chains: int = 4
    exchange: bool = False
    broadcast: bool = False
    trigger: str = "improvements"
    move: str | Callable[[Array, np.random.Generator], Any] = "ellipsoid"
    radius: float = 1.0
    shrink: str = "geometric"

    def __post_init__(self) -> None:
        if self.alpha is None and self.cooling == "geometric":
            self._set(alpha=0.9)
        super().__post_init__()

    def _cycle(self, n: int) -> int:
        return 100
