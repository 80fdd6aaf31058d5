"""Simulated annealing, for many chains in one array.

Each step proposes a move, and accepts it with probability min(1, q·exp(−ΔS/T)). That is the Metropolis–Hastings rule,
where q corrects for a move that is not symmetric. It is tested as ΔS ≤ T·(ln q + E), with E a standard exponential
draw, which also serves at T = 0. The steps fall into stages, and between stages T and the radius of the moves shrink.

Reference: `Metropolis` in `scipy.optimize._basinhopping`.
"""

import numpy as np

from ensemble.engine.protocol import Chains, StepContext, Steps, trace_rows
from ensemble.methods.annealing import cooling, moves
from ensemble.numerics.variable_projection import evaluations_per_point, projected_costs, zeroed
from ensemble.records import TINY, Array, record

# The exponential rule is R ← max(R_min, R·exp(−κ/T)). It was published with κ = 0.1 at T₀ = 10, down to a thousandth.
_KAPPA = 0.01  # as a share of the first temperature
_LEAST_RADIUS = 1e-3  # as a share of the first radius
_COLD_SHRINKING = 0.9  # in its place at T = 0, where the rule says nothing
# The rest are tuned.
_ACCEPTANCE = 0.3  # what an adaptive radius aims at
_ADAPTATION = 0.15  # the change in its logarithm, for each accepted or refused move
_MOST_ADAPTATION = 0.4
_TINY_RADIUS = 1e-15  # keeps it from reaching zero, from which it could not grow
_MOST_RADIUS = 10  # times the first, but at least the whole range
_LEAP_SHRINKING = 0.3  # of the other parameters' radii, in a leap
_SHORTEST_LEAP = 0.5  # times the first radius,
_LEAP_RANGE = 8  # and the longest is so many times that
_PROGRESS = 0.1  # the share of the cost whose gain is a sign of progress
_LEAST_COVARIANCE_STEPS = 10  # between the Jacobians of the covariance move


@record("annealing.schedule")
class Schedule:
    """The settings that chains step by. See `Annealing` for their meaning."""

    steps: int
    cooling: str
    alpha: float | None
    switch: int | None
    trigger: str
    every: int  # zero until it has been set to suit the steps
    burn_in: int
    move: str  # or "own"
    radius: float
    shrink: str
    restart: bool
    patience: int | None
    capped: bool  # The temperature is held below the best cost, which in a fit may fall by many decades.
    stride: int = 1  # of the trace


@record("annealing.chains")
class AnnealingChains(Chains):
    schedule: Schedule
    span: Array
    linear: Array  # the columns that are solved for
    moving: Array  # the others
    best_u: Array
    best_cost: Array
    best_heard: Array  # the best cost that the chain has heard of
    first_temperature: Array  # this and the next are before the ladder's factor
    base_temperature: Array
    rung: Array  # the ladder's factor
    radius: Array  # (k, n)
    stage: Array
    tally: Array  # steps or improvements toward the next stage
    idle: Array  # steps since the chain's best improved
    root: Array | None = None  # for the covariance move
    clock: int = -1  # steps taken; −1 before the starts are evaluated
    until: int = 0  # the step at which this round ends

    @classmethod
    def at(cls, u: Array, schedule: Schedule, span: Array, linear: Array, temperature: float) -> "AnnealingChains":
        k = len(u)
        return cls(
            u=u.copy(),
            cost=np.full(k, np.inf),
            schedule=schedule,
            span=span,
            linear=np.flatnonzero(linear),
            moving=np.flatnonzero(~linear | linear.all()),
            best_u=u.copy(),
            best_cost=np.full(k, np.inf),
            best_heard=np.full(k, np.inf),
            first_temperature=np.full(k, temperature),
            base_temperature=np.full(k, temperature),
            rung=np.ones(k),
            radius=np.full(u.shape, schedule.radius),
            stage=np.zeros(k, int),
            tally=np.zeros(k, int),
            idle=np.zeros(k, int),
        )

    @property
    def temperature(self) -> Array:
        return self.base_temperature * self.rung

    @property
    def live(self) -> Array:
        """The chains that have not run out of patience."""
        patience = self.schedule.patience
        return np.arange(len(self.u)) if patience is None else np.flatnonzero(self.idle < patience)

    @property
    def done(self) -> bool:
        return self.clock >= self.until or (self.schedule.patience is not None and not self.live.size)

    @property
    def wide(self) -> bool:
        return len(self.u) * self.evaluations_per_step(1) > 1

    def evaluations_per_step(self, n: int) -> int:
        """The most that one chain takes. The covariance move may need a Jacobian, with each column tried twice."""
        jacobian = 2 * n + 1 if self.schedule.move == "covariance" else 0
        return evaluations_per_point(self.linear.size) + jacobian

    def evaluations_needed(self, context: StepContext) -> int:
        return len(self.live) * self.evaluations_per_step(context.space.n)

    def step(self, context: StepContext) -> Steps[None]:
        live = self.live
        rows = self._rows(live)
        if self.clock < 0:
            start = zeroed(context, self.u, self.linear)
            self.u, self.cost = yield from projected_costs(context, start, live, self.linear, self.best_cost[rows])
            self._note_best(live)
        else:
            proposal = yield from self._propose(context, live)
            u, cost = yield from projected_costs(context, proposal.u, live, self.linear, self.best_cost[rows])
            accepted = self._metropolis(context, live, cost, self.cost[rows], proposal.log_hastings)
            i = accepted.nonzero()[0]
            moved = live[i]
            self.u[moved] = u.take(i, axis=0)
            self.cost[moved] = cost[i]
            self._after_step(context, live, proposal, cost, accepted)
        self.clock += 1

    def _rows(self, live: Array) -> Array | slice:
        """An index for the live chains, which makes no copy while all are."""
        return slice(None) if len(live) == len(self.u) else live

    @property
    def _leaping(self) -> bool:
        """An adaptive radius shrinks to fit one basin, so every other move takes one parameter a long way."""
        return self.schedule.shrink == "adaptive" and self.clock % 2 == 1

    def _propose(self, context: StepContext, live: Array) -> Steps[moves.Proposal]:
        move = self.schedule.move
        if move == "covariance":
            yield from self._refresh_root(context, live)
        rows = self._rows(live)
        radius = self.radius[rows].copy()
        if self._leaping:
            which, size = context.rng.random((2, len(live)))
            leap = np.arange(len(live)), self.moving[(which * self.moving.size).astype(int)]
            radius *= _LEAP_SHRINKING
            radius[leap] = np.maximum(radius[leap], self.schedule.radius * _SHORTEST_LEAP * _LEAP_RANGE**size)
        if self.linear.size:
            radius[:, self.linear] = 0.0
        origin = moves.Origin(self.u[rows], radius, self.span, None if self.root is None else self.root[rows])
        return (moves.own if move == "own" else moves.MOVES[move])(context, origin)

    def _refresh_root(self, context: StepContext, live: Array) -> Steps[None]:
        if self.root is None or self.clock % max(self.schedule.every, _LEAST_COVARIANCE_STEPS) == 0:
            root = np.zeros((*self.u.shape, self.u.shape[1])) if self.root is None else self.root
            root[live] = yield from moves.covariance_root(context, self.u[live], live, self.span)
            self.root = root

    def _metropolis(self, context: StepContext, live: Array, new: Array, old: Array, log_q: Array | float) -> Array:
        """A chain at a point where the model fails takes any move, so that it can wander out."""
        threshold = self.temperature[self._rows(live)] * (log_q + context.rng.standard_exponential(len(live)))
        return np.asarray((new - old <= threshold) | np.isinf(old))

    def _note_best(self, live: Array) -> Array:
        """Returns what each chain's best has just gained."""
        rows = self._rows(live)
        gain = self.best_cost[rows] - self.cost[rows]
        improved = live[gain > 0]
        self.idle[rows] += 1
        if improved.size:
            self.best_u[improved] = self.u.take(improved, axis=0)
            self.best_cost[improved] = self.cost[improved]
            self.best_heard = np.minimum(self.best_heard, self.best_cost)
            self.idle[improved] = 0
        return gain

    def _after_step(
        self, context: StepContext, live: Array, proposal: moves.Proposal, proposed: Array, accepted: Array
    ) -> None:
        """Keeps the trace, and lets the temperature and the radius follow the step."""
        schedule = self.schedule
        rows = self._rows(live)
        gain = self._note_best(live)
        if self.clock % schedule.stride == 0:
            table = trace_rows(self.clock, self.u[rows], self.cost[rows], proposed, accepted, self.temperature[rows])
            context.trace.append(table | {"chain": live})
        if schedule.shrink == "adaptive" and not self._leaping:
            self._adapt_radius(rows, proposal.unit, accepted)
        if self.clock >= schedule.burn_in:
            self._follow_best_cost(context)
            self._count_toward_stage(rows, gain)

    def _adapt_radius(self, rows: Array | slice, unit: Array, accepted: Array) -> None:
        """Each parameter takes the credit or the blame by its share of the step."""
        rate = _ADAPTATION * (accepted - _ACCEPTANCE) * unit.shape[1] / (np.vecdot(unit, unit) + TINY)
        radius = self.radius[rows] * np.exp(np.minimum(unit * unit * rate[:, None], _MOST_ADAPTATION))
        self.radius[rows] = np.minimum(radius + _TINY_RADIUS, max(1.0, _MOST_RADIUS * self.schedule.radius))

    def _follow_best_cost(self, context: StepContext) -> None:
        if self.schedule.cooling == "self-regulated":
            residuals = (context.properties.output_size or 0) + context.objective.priors.size
            regulated = cooling.self_regulated(self.best_heard, max(residuals - context.space.n, 1))
            self.base_temperature = np.where(np.isfinite(self.best_heard), regulated, self.base_temperature)
        elif self.schedule.capped and self.schedule.cooling != "constant":
            self.base_temperature = np.minimum(self.base_temperature, self.best_heard)

    def _count_toward_stage(self, rows: Array | slice, gain: Array) -> None:
        trigger = self.schedule.trigger
        if trigger == "steps":
            self.tally[rows] += 1
        elif trigger == "improvements":
            self.tally[rows] += gain > 0
        else:
            self.tally[rows] += gain > _PROGRESS * np.abs(self.best_cost[rows])
        due = (self.tally >= self.schedule.every).nonzero()[0]
        if due.size:
            self._next_stage(due)

    def _next_stage(self, due: Array) -> None:
        schedule = self.schedule
        self.tally[due] = 0
        self.stage[due] += 1
        stage = cooling.CoolingStep(
            now=self.base_temperature[due],
            first=self.first_temperature[due],
            k=self.stage[due],
            stages=max((schedule.steps - schedule.burn_in) // schedule.every, 1),
            alpha=schedule.alpha,
            switch=schedule.switch,
        )
        if schedule.cooling in cooling.SCHEDULES:
            self.base_temperature[due] = cooling.SCHEDULES[schedule.cooling](stage)
        self._shrink_radius(due, stage)
        if schedule.restart:
            self.u[due] = self.best_u[due]
            self.cost[due] = self.best_cost[due]

    def _shrink_radius(self, due: Array, stage: cooling.CoolingStep) -> None:
        schedule = self.schedule
        if schedule.shrink == "exponential":
            factor = np.exp(-_KAPPA * self.first_temperature[due] / self.base_temperature[due])
            factor = np.nan_to_num(factor, nan=_COLD_SHRINKING)
            self.radius[due] = np.maximum(self.radius[due] * factor[:, None], _LEAST_RADIUS * schedule.radius)
        elif schedule.shrink in cooling.SCHEDULES:
            # The schedule's constant carries over only where it has no units.
            alpha = schedule.alpha if schedule.shrink == schedule.cooling != "arithmetic" else None
            stage = stage._replace(
                now=self.radius[due], first=np.array(schedule.radius), k=stage.k[:, None], alpha=alpha
            )
            self.radius[due] = cooling.SCHEDULES[schedule.shrink](stage)
