"""One side of a profile: hold a parameter ever farther from the best fit, and fit the others again each time.

The interval ends where the least cost S has risen by a threshold. The walk is steered by

    τ = √((S − S_best)/threshold)

which is straight in the held parameter for a linear model, and reaches 1 at the end. It is the profile t function of
Bates and Watts (1988, chapter 6), scaled. The walk strides outward until τ > 1, and then narrows that bracket by
inverse interpolation.

Reference: `lmfit.confidence`, which finds the same ends from the F test.
"""

from dataclasses import field, replace
from functools import partial

import numpy as np

from ensemble.engine.descents import Descents
from ensemble.engine.protocol import Chains, StepContext, Steps
from ensemble.methods.local.assembly import assembled
from ensemble.methods.local.default import default_descents
from ensemble.numerics.evaluation import feasible_costs, one_chain
from ensemble.records import Array, record

_PACE = 0.29  # the rise in τ that a stride aims at: three points inside, to draw by, and none near 1 by accident
_LEAST_STEP = 1e-13  # of the value, to be clear of rounding
_CLOSE = 2e-4  # to τ = 1; interpolation then finds the end to many more digits
# The rest are tuned, on NIST's sets and on models with open sides.
_MOST_POINTS = 150
_MOST_GROWTH = 3  # of a stride over the last
_DECADES_GROWTH = 5  # A log parameter strides at most a decade, and one more for each so many that it has gone.
_MOST_EXTRAPOLATION = 2.0  # times their last change, for the other parameters
_LEVEL = 0.02  # a change in τ below this is a level valley
_STILL_RISING = 1.2  # τ grows by more in a stride, if the cost rises at least as the root of the distance
_RUN_OFF = 1e3  # an unbounded parameter that has grown by this factor is running off to infinity,
_RUN_OFF_DECADES = 3
_VANISHED = 1e-10  # and one that has shrunk by this, to zero
_JUMP = 1e-3  # of the distance walked: a bracket this narrow, with τ still far from 1, holds a jump
_LEAST_SCALE = 1e-30  # of the best value, for a bracket around zero
_MOST_NARROWINGS = 90
_WIDE = 0.9  # A bracket that is this share of its larger end spans decades,
_WIDE_AFTER = 4  # which is heeded after so many narrowings.
_TOWARD_ZERO = 1e3  # the factor by which such a bracket is cut, if it holds zero
_STEEP = 2  # a τ too far out to interpolate from
_BISECT_EVERY = 4
_LEAST_SHARE = 0.01  # of a first stride that went much too far


@record("profile.point")
class ProfilePoint:
    place: float  # the held coordinate, with the sign that makes it grow outward
    u: Array
    cost: float
    tau: float


@record("profile.walk")
class ProfileWalk(Chains):
    column: int
    side: int  # −1 or 1
    threshold: float  # the rise in cost at the end of the interval
    horizon: float  # the place past which a side with no bound is called open
    place: float  # of the point in hand
    inside: list[ProfilePoint]  # in order, from the best fit
    outside: list[ProfilePoint] = field(default_factory=list)  # the nearest last
    descent: Descents | None = None
    tried: int = 0  # points
    narrowed: int = 0  # times, since the end was bracketed
    rechecking: bool = False  # the nearest point outside is being fitted again, from close by
    lent: Array | None = field(default=None, kw_only=True)  # by another walk, to fit the point in hand from
    blur: float = field(default=0.0, kw_only=True)  # of τ at the end, by the model's noise
    ending: str = "unfinished"  # then "closed", "bound", "open" or "wall"

    @classmethod
    def start(
        cls, u: Array, cost: float, column: int, side: int, threshold: float, distance: float, horizon: float
    ) -> "ProfileWalk":
        """`distance` is how far away the end is expected."""
        best = ProfilePoint(side * float(u[column]), u, cost, 0.0)
        place = best.place + max(_PACE * float(distance), _LEAST_STEP * abs(best.place))
        return cls(u[None].copy(), np.full(1, cost), column, side, threshold, float(horizon), place, [best])

    @property
    def done(self) -> bool:
        return self.ending != "unfinished" or not self.may_go_on

    @property
    def may_go_on(self) -> bool:
        return self.tried < _MOST_POINTS

    @property
    def end(self) -> float:
        """The coordinate at which the interval ends. It is infinite for one that reaches the side of the box."""
        if self.ending in ("closed", "wall"):
            return self.side * _crossing(self.inside[-1], self.outside[-1])
        return np.nan if self.ending == "unfinished" else self.side * np.inf

    def evaluations_needed(self, context: StepContext) -> int:
        return 1 if self.descent is None else self.descent.evaluations_needed(context)

    def step(self, context: StepContext) -> Steps[None]:
        space = context.space
        edge = space.low if self.side < 0 else space.high
        if self.inside[-1].u[self.column] == edge[self.column]:
            self._end_unlimited(context)
        elif space.n == 1:  # There is nothing to fit again.
            u = self._guess(context)
            (cost,) = yield from feasible_costs(context, u[None], one_chain(1))
            self._arrive(context, u, float(cost))
        else:
            descent = self.descent or self._descent_from(context, self._guess(context)[None])
            self.descent = descent
            yield from descent.step(context)
            if descent.done:
                self.descent = None
                self._arrive(context, descent.u[0], float(descent.cost[0]))

    def go_on_from(self, u: Array) -> None:
        """Another walk has found this point inside the interval, beyond the rise in cost at which this one ended."""
        self.place = self.side * float(u[self.column])
        self.inside += [point for point in self.outside[::-1] if self.inside[-1].place < point.place < self.place]
        self.lent = u
        self.outside = []
        self.narrowed = 0
        self.rechecking = False
        self.ending = "unfinished"

    def _has_bound(self, context: StepContext) -> bool:
        return bool((context.space.has_low if self.side < 0 else context.space.has_high)[self.column])

    def _end_unlimited(self, context: StepContext) -> None:
        """The data set no limit on this side."""
        self.ending = "bound" if self._has_bound(context) else "open"

    def _guess(self, context: StepContext) -> Array:
        """The other parameters go on as they were going, but not far."""
        if self.lent is not None:
            return self.lent
        last = self.inside[-1]
        u = last.u.copy()
        if len(self.inside) > 1 and not self.rechecking:
            before = self.inside[-2]
            u += (last.u - before.u) * min((self.place - last.place) / (last.place - before.place), _MOST_EXTRAPOLATION)
        u[self.column] = self.side * self.place
        return context.space.snap(context.space.clip(u))

    def _descent_from(self, context: StepContext, u: Array) -> Descents:
        objective = context.objective
        rest = np.delete(np.arange(u.size), self.column)
        return assembled(objective, partial(default_descents, objective), u, context.properties.linear, rest)

    def _arrive(self, context: StepContext, u: Array, cost: float) -> None:
        """Files a point that has been fitted, and chooses the next place."""
        self.cost = np.full(1, cost)
        cost = float(context.objective.likelihood.reported(cost))
        tau = float(np.sqrt(max(cost - self.inside[0].cost, 0) / self.threshold))
        here = ProfilePoint(self.side * float(u[self.column]), u.copy(), cost, tau)
        last = self.inside[-1]
        self.u = u[None].copy()
        self.tried += 1
        self.lent = None
        if self.outside and here.place >= self.outside[-1].place:  # It was fitted again, and this takes its place.
            self.outside.pop()
        elif here.place <= last.place and not self.outside:  # The step was lost in rounding.
            self.place += _MOST_GROWTH * (self.place - last.place) + _LEAST_STEP * abs(last.place)
            return
        if tau >= 1:
            self.outside.append(here)
        elif here.place > last.place:
            self.inside.append(here)
            if self.rechecking:  # The jump was a false minimum of the other parameters.
                self.outside = []
                self.rechecking = False
                self.narrowed = 0
        if context.space.integer[self.column]:
            self._count_on(context)
        elif self.outside:
            self._narrow(bool(context.space.log[self.column]))
        else:
            self._stride(context)

    def _count_on(self, context: StepContext) -> None:
        """For an integer. Its interval ends on the last whole number inside."""
        space = context.space
        j = space.free[self.column]
        near = space.natural(self.inside[-1].u)
        if not self.outside:
            self._stride(context)
            return
        far = space.natural(self.outside[-1].u)
        if abs(far[j] - near[j]) <= 1:
            self.ending = "closed" if self.outside[-1].tau < np.inf else "wall"
            self.outside.append(replace(self.outside[-1], place=self.inside[-1].place))
            return
        near[j] = (near[j] + far[j]) // 2
        self.place = self.side * float(space.coordinates(near)[self.column])

    def _stride(self, context: StepContext) -> None:
        before, last = self.inside[-2:]
        rise = last.tau - before.tau
        endless = abs(rise) < min(_LEVEL, 1 - last.tau) and self._others_run_off(context)
        # The horizon comes from the parameter's error, which may be far too small, as it is for one on its bound.
        is_rising = last.tau > max(_STILL_RISING * before.tau, _LEVEL)
        if endless or (last.place >= self.horizon and not (self._has_bound(context) or is_rising)):
            self._end_unlimited(context)
        stride = (last.place - before.place) * _PACE / max(rise, _PACE / _MOST_GROWTH)
        if context.space.log[self.column]:
            stride = min(stride, 1 + (last.place - self.inside[0].place) / _DECADES_GROWTH)
        self.place = last.place + stride

    def _others_run_off(self, context: StepContext) -> bool:
        """To infinity, or to zero. Along such a valley, rounding in the end raises the cost, and passes for a limit."""
        space = context.space
        first = self.inside[0].u
        last = self.inside[-1].u
        growth = np.abs(last) / np.maximum(abs(first), abs(self.inside[1].u))
        unbounded = ~np.where(last > first, space.has_high, space.has_low)
        far = np.where(space.log, np.abs(last - first) > _RUN_OFF_DECADES, growth > _RUN_OFF) & unbounded
        vanishing = ~space.log & (growth > 0) & (growth < _VANISHED) & (space.low <= 0) & (space.high >= 0)
        return bool(np.delete(far | vanishing, self.column).any())

    def _narrow(self, log: bool) -> None:
        """Ends the walk, or chooses a place between the last point inside and the nearest outside."""
        centre = self.inside[0].place
        near = self.inside[-1]
        far = self.outside[-1]
        width = far.place - near.place
        large = max(abs(near.place), abs(far.place))
        scale = min(far.place - centre, 1.0 if log else max(large, _LEAST_SCALE * abs(centre)))
        self.narrowed += 1
        spans_decades = not log and width > _WIDE * large
        if min(1 - near.tau, far.tau - 1) < _CLOSE + self.blur or self.rechecking or not self.may_go_on:
            self.ending = "closed" if far.tau < np.inf else "wall"
        elif width <= _JUMP * scale or self.narrowed > _MOST_NARROWINGS:
            self.place = far.place
            self.rechecking = True
        elif spans_decades and self.narrowed > _WIDE_AFTER and self.narrowed % 2:
            self.place = _geometric_middle(near.place, far.place)
        elif far.tau > _STEEP or self.narrowed % _BISECT_EVERY == 0:  # Interpolation alone can crawl.
            share = 0.5 if near.place != centre else max(1 / far.tau, _LEAST_SHARE) / 2
            self.place = near.place + width * share
        else:
            self.place = _crossing(near, far)


def _geometric_middle(a: float, b: float) -> float:
    """A fit that has drifted far along a valley has its end many decades nearer zero, so halving is not enough."""
    if a * b > 0:
        return float(np.copysign(abs(a) ** 0.5 * abs(b) ** 0.5, a))
    return (a or b) / _TOWARD_ZERO


def _crossing(near: ProfilePoint, far: ProfilePoint) -> float:
    """Where the line through two points reaches τ = 1."""
    return near.place + (far.place - near.place) * (1 - near.tau) / (far.tau - near.tau)
