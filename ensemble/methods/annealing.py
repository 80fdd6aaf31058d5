"""Simulated annealing, for many chains in one array: propose a move, and accept it with probability exp(−ΔS/T)."""

import numpy as np

from ensemble.methods import cooling, differences, moves, separation
from ensemble.methods.boxed import normal_equations, with_diagonal
from ensemble.methods.protocol import Ask, Chains, Context, Steps, trace_rows
from ensemble.records import Array, record

_ACCEPTANCE = 0.3  # what an adaptive radius aims at
_KAPPA = 0.01  # of the exponential radius rule, as a share of the first temperature
_LEAST_RADIUS = 1e-3  # of the same rule, as a share of the first radius


@record
class Schedule:
    """The settings that chains step by. See `Annealing` for their meaning."""

    steps: int
    cooling: str
    alpha: float | None
    switch: int | None
    trigger: str
    every: int
    burn_in: int
    move: str  # or "own"
    radius: float
    shrink: str
    restart: bool
    patience: int | None
    capped: bool  # The temperature is held below the best cost, which in a fit may fall by many decades.
    stride: int  # of the trace


@record
class AnnealingChains(Chains):
    schedule: Schedule
    span: Array
    linear: Array
    moving: Array  # the other coordinates
    best_u: Array
    best_cost: Array
    known: Array  # the best cost that the chain has heard of
    first: Array  # its first temperature, and the present one, both before the ladder's factor
    base: Array
    rung: Array  # the ladder's factor
    radius: Array
    stage: Array
    tally: Array  # steps or improvements toward the next stage
    idle: Array  # steps since the chain's best improved
    root: Array | None = None
    clock: int = -1  # steps taken; −1 before the starts are evaluated
    until: int = 0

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
            known=np.full(k, np.inf),
            first=np.full(k, temperature),
            base=np.full(k, temperature),
            rung=np.ones(k),
            radius=np.full(u.shape, schedule.radius),
            stage=np.zeros(k, int),
            tally=np.zeros(k, int),
            idle=np.zeros(k, int),
        )

    @property
    def temperature(self) -> Array:
        return self.base * self.rung

    @property
    def live(self) -> Array:
        """The chains that have not run out of patience."""
        patience = self.schedule.patience
        return np.arange(len(self.u)) if patience is None else np.flatnonzero(self.idle < patience)

    def _rows(self, live: Array) -> Array | slice:
        """An index for the live chains, which makes no copy while all are."""
        return slice(None) if len(live) == len(self.u) else live

    @property
    def done(self) -> bool:
        return self.clock >= self.until or (self.schedule.patience is not None and not self.live.size)

    @property
    def wide(self) -> bool:
        return len(self.u) * self.price(1) > 1

    def price(self, n: int) -> int:
        """The most evaluations that one step of one chain takes."""
        return 1 + self.linear.size + bool(self.linear.size) + (2 * n + 1) * (self.schedule.move == "covariance")

    def need(self, context: Context) -> int:
        return len(self.live) * self.price(context.space.n)

    def step(self, context: Context) -> Steps[None]:
        live = self.live
        if self.clock < 0:
            self.u, self.cost = yield from self._evaluate(context, self.u, live)
            self._note_best(live)
        else:
            proposal = yield from self.propose(context, live)
            u, cost = yield from self._evaluate(context, proposal.u, live)
            accepted = self._metropolis(context, live, cost, self.cost[self._rows(live)], proposal.hastings)
            i = accepted.nonzero()[0]
            moved = live[i]
            self.u[moved], self.cost[moved] = u.take(i, axis=0), cost[i]
            self._after(context, live, proposal, cost, accepted)
        self.clock += 1

    @property
    def _leaping(self) -> bool:
        """An adaptive radius shrinks to fit one basin, so every other move takes one parameter a long way."""
        return self.schedule.shrink == "adaptive" and self.clock % 2 == 1

    def propose(self, context: Context, live: Array) -> Steps[moves.Proposal]:
        move = self.schedule.move
        if move == "covariance" and (self.root is None or self.clock % max(self.schedule.every, 10) == 0):
            root = np.zeros((*self.u.shape, self.u.shape[1])) if self.root is None else self.root
            root[live] = yield from _covariance_root(context, self.u[live], live, self.span)
            self.root = root
        rows = self._rows(live)
        radius = self.radius[rows].copy()
        if self._leaping:
            which, size = context.rng.random((2, len(live)))
            leap = np.arange(len(live)), self.moving[(which * self.moving.size).astype(int)]
            radius *= 0.3
            radius[leap] = np.maximum(radius[leap], self.schedule.radius * 0.5 * 8**size)
        if self.linear.size:
            radius[:, self.linear] = 0.0
        origin = moves.Origin(self.u[rows], radius, self.span, None if self.root is None else self.root[rows])
        return (moves.own if move == "own" else moves.MOVES[move])(context, origin)

    def _evaluate(self, context: Context, u: Array, live: Array) -> Steps[tuple[Array, Array]]:
        u = separation.zeroed(context, u, self.linear) if self.clock < 0 else u
        return separation.solved(context, u, live, self.linear, self.best_cost[self._rows(live)])

    def _metropolis(self, context: Context, live: Array, new: Array, old: Array, hastings: Array | float) -> Array:
        """A chain at a point where the model fails takes any move, so that it can wander out."""
        threshold = self.temperature[self._rows(live)] * (hastings + context.rng.standard_exponential(len(live)))
        return np.asarray((new - old <= threshold) | np.isinf(old))

    def _note_best(self, live: Array) -> Array:
        """What each chain's best has just gained."""
        rows = self._rows(live)
        gain = self.best_cost[rows] - self.cost[rows]
        improved = live[gain > 0]
        self.idle[rows] += 1
        if improved.size:
            self.best_u[improved], self.best_cost[improved] = self.u.take(improved, axis=0), self.cost[improved]
            self.known, self.idle[improved] = np.minimum(self.known, self.best_cost), 0
        return gain

    def _after(self, context: Context, live: Array, proposal: moves.Proposal, proposed: Array, accepted: Array) -> None:
        """Keeps the trace, and lets the temperature and the radius follow the step."""
        schedule, gain, rows = self.schedule, self._note_best(live), self._rows(live)
        if self.clock % schedule.stride == 0:
            table = trace_rows(self.clock, self.u[rows], self.cost[rows], proposed, accepted, self.temperature[rows])
            context.trace.append(table | {"chain": live})
        if schedule.shrink == "adaptive" and not self._leaping:
            # Each parameter takes the credit or the blame by its share of the step.
            unit = proposal.unit
            rate = 0.15 * (accepted - _ACCEPTANCE) * unit.shape[1] / (np.vecdot(unit, unit) + 1e-300)
            radius = self.radius[rows] * np.exp(np.minimum(unit * unit * rate[:, None], 0.4))
            self.radius[rows] = np.minimum(radius + 1e-15, max(1.0, 10 * schedule.radius))
        if self.clock < schedule.burn_in:
            return
        if schedule.cooling == "self-regulated":
            freedom = max((context.facts.size or 0) + context.objective.priors.size - context.space.n, 1)
            self.base = np.where(np.isfinite(self.known), cooling.self_regulated(self.known, freedom), self.base)
        elif schedule.capped and schedule.cooling != "constant":
            self.base = np.minimum(self.base, self.known)
        if schedule.trigger == "steps":
            self.tally[rows] += 1
        else:
            self.tally[rows] += gain > (0.1 * np.abs(self.best_cost[rows]) if schedule.trigger == "progress" else 0)
        due = (self.tally >= schedule.every).nonzero()[0]
        if due.size:
            self._next_stage(due)

    def _next_stage(self, due: Array) -> None:
        schedule = self.schedule
        self.tally[due] = 0
        self.stage[due] += 1
        stages = max((schedule.steps - schedule.burn_in) // schedule.every, 1)
        stage = cooling.Stage(self.base[due], self.first[due], self.stage[due], stages, schedule.alpha, schedule.switch)
        if schedule.cooling in cooling.SCHEDULES:
            self.base[due] = cooling.SCHEDULES[schedule.cooling](stage)
        if schedule.shrink == "exponential":
            factor = np.nan_to_num(np.exp(-_KAPPA * self.first[due] / self.base[due]), nan=0.9)
            self.radius[due] = np.maximum(self.radius[due] * factor[:, None], _LEAST_RADIUS * schedule.radius)
        elif schedule.shrink in cooling.SCHEDULES:
            # The schedule's constant carries over only where it has no units.
            alpha = schedule.alpha if schedule.shrink == schedule.cooling != "arithmetic" else None
            stage = stage._replace(
                now=self.radius[due], first=np.array(schedule.radius), k=stage.k[:, None], alpha=alpha
            )
            self.radius[due] = cooling.SCHEDULES[schedule.shrink](stage)
        if schedule.restart:
            self.u[due], self.cost[due] = self.best_u[due], self.best_cost[due]


def _covariance_root(context: Context, u: Array, chain: Array, span: Array) -> Steps[Array]:
    """Q with QQᵀ = (JᵀJ)⁻¹, where no direction is allowed a deviation beyond the parameters' ranges."""
    r, _ = yield Ask(u, chain)
    J = yield from differences.jacobian(context, u, r, chain, differences.first_sizes(context.space, u))
    gram, _, norms = normal_equations(J, r)
    scale = np.hypot(norms, 1 / span)
    share = norms / scale
    bounded = with_diagonal(gram * share[:, :, None] * share[:, None, :], 1 - share**2 + 1e-12)
    return np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(bounded)).swapaxes(1, 2) / scale[:, :, None])
