"""One side of a profile: hold a parameter ever farther from the best fit, and fit the others again each time.

The walk is steered by the root of the rise in cost, as a share of the root of the threshold. That is straight for a
linear model, and reaches 1 at the end of the interval (Bates and Watts, 1988, chapter 6). The end is bracketed, and
then found by inverse interpolation.
"""

from dataclasses import field

import numpy as np

from ensemble.methods.descents import usual_descents
from ensemble.methods.local import Descents
from ensemble.methods.protocol import Chains, Context, Steps
from ensemble.methods.wrappers import Constrained, Within, feasible_costs
from ensemble.records import Array, record

_PACE = 0.29  # the rise that a step aims at
_MOST_POINTS = 150


@record
class Station:
    place: float  # the held coordinate, with the sign that makes it grow outward
    u: Array
    cost: float
    rise: float


@record
class Walk(Chains):
    column: int
    side: int  # −1 or 1
    threshold: float  # the rise in cost at the end of the interval
    horizon: float  # the place past which a side with no bound is called open
    place: float  # of the point in hand
    inside: list[Station]  # in order, from the best fit
    outside: list[Station] = field(default_factory=list)  # the nearest last
    descent: Descents | None = None
    tried: int = 0
    narrowed: int = 0  # times, since the end was bracketed
    doubted: bool = False  # the nearest point outside is being fitted again, from close by
    ending: str = "unfinished"  # then "closed", "bound", "open" or "wall"

    @classmethod
    def start(
        cls, u: Array, cost: float, column: int, side: int, threshold: float, reach: float, horizon: float
    ) -> "Walk":
        """`reach` is how far away the end is expected."""
        centre = Station(side * float(u[column]), u, cost, 0.0)
        place = centre.place + max(_PACE * reach, 1e-13 * abs(centre.place))
        return cls(u[None].copy(), np.full(1, cost), column, side, threshold, horizon, place, [centre])

    @property
    def done(self) -> bool:
        return self.ending != "unfinished" or self.tried >= _MOST_POINTS

    @property
    def end(self) -> float:
        """The coordinate at which the interval ends. It is infinite for one that reaches the side of the box."""
        if self.ending in ("closed", "wall"):
            return self.side * _crossing(self.inside[-1], self.outside[-1])
        return np.nan if self.ending == "unfinished" else self.side * np.inf

    def need(self, context: Context) -> int:
        return 1 if self.descent is None else self.descent.need(context)

    def step(self, context: Context) -> Steps[None]:
        space, j = context.space, self.column
        if self.inside[-1].u[j] == (space.low if self.side < 0 else space.high)[j]:
            self.ending = "bound" if self._has_bound(context) else "open"
        elif space.n == 1:
            u = self._guess(context)
            self._arrive(context, u, float((yield from feasible_costs(context, u[None], np.zeros(1, int)))[0]))
        else:
            self.descent = descent = self.descent or self._descent(context, self._guess(context)[None])
            yield from descent.step(context)
            if descent.done:
                self.descent = None
                self._arrive(context, descent.u[0], float(descent.cost[0]))

    def _has_bound(self, context: Context) -> bool:
        return bool((context.space.has_low if self.side < 0 else context.space.has_high)[self.column])

    def _guess(self, context: Context) -> Array:
        """The other parameters go on as they were going, but not far."""
        last = self.inside[-1]
        u = last.u.copy()
        if len(self.inside) > 1 and not self.doubted:
            before = self.inside[-2]
            u += (last.u - before.u) * min((self.place - last.place) / (last.place - before.place), 2.0)
        u[self.column] = self.side * self.place
        return context.space.snap(context.space.clip(u))

    def _descent(self, context: Context, u: Array) -> Descents:
        space, rest = context.space, np.delete(np.arange(u.size), self.column)
        inner = usual_descents(context.objective, u[:, rest], context.facts.linear[rest])
        return Constrained.if_need_be(
            context.objective, Within.around(u, inner, rest, space.low[rest], space.high[rest])
        )

    def _arrive(self, context: Context, u: Array, cost: float) -> None:
        rise = float(np.sqrt(max(cost - self.inside[0].cost, 0) / self.threshold))
        here, last = Station(self.side * float(u[self.column]), u.copy(), cost, rise), self.inside[-1]
        self.u, self.cost, self.tried = u[None].copy(), np.full(1, cost), self.tried + 1
        if self.outside and here.place >= self.outside[-1].place:
            self.outside.pop()
        elif here.place <= last.place and not self.outside:  # The step was lost in rounding.
            self.place += 3 * (self.place - last.place) + 1e-13 * abs(last.place)
            return
        if rise >= 1:
            self.outside.append(here)
        elif here.place > last.place:
            self.inside.append(here)
            if self.doubted:  # The jump was a false minimum of the other parameters.
                self.outside, self.doubted, self.narrowed = [], False, 0
        if self.outside:
            self._narrow(bool(context.space.log[self.column]))
        else:
            self._stride(context)

    def _stride(self, context: Context) -> None:
        before, last = self.inside[-2:]
        gain = last.rise - before.rise
        endless = abs(gain) < min(0.02, 1 - last.rise) and self._others_run_off(context)
        if endless or (last.place >= self.horizon and not self._has_bound(context)):
            self.ending = "bound" if self._has_bound(context) else "open"
        stride = (last.place - before.place) * _PACE / max(gain, _PACE / 3)
        decades = 1 + (last.place - self.inside[0].place) / 5
        self.place = last.place + (min(stride, decades) if context.space.log[self.column] else stride)

    def _others_run_off(self, context: Context) -> bool:
        """To infinity, or to zero. Along such a valley, rounding in the end raises the cost, and passes for a limit."""
        space, first, second, last = context.space, self.inside[0].u, self.inside[1].u, self.inside[-1].u
        growth, unbounded = (
            np.abs(last) / np.maximum(abs(first), abs(second)),
            ~np.where(last > first, space.has_high, space.has_low),
        )
        far = np.where(space.log, np.abs(last - first) > 3, growth > 1e3) & unbounded
        vanishing = ~space.log & (growth > 0) & (growth < 1e-10) & (space.low <= 0) & (space.high >= 0)
        return bool(np.delete(far | vanishing, self.column).any())

    def _narrow(self, log: bool) -> None:
        """A fit that has drifted far along a valley has its end many decades nearer zero, so halving is not enough."""
        centre, near, far = self.inside[0].place, self.inside[-1], self.outside[-1]
        width, (small, large) = far.place - near.place, sorted(map(abs, (near.place, far.place)))
        scale = min(far.place - centre, 1.0 if log else max(large, 1e-30 * abs(centre)))
        self.narrowed += 1
        if min(1 - near.rise, far.rise - 1) < 2e-4 or self.doubted or self.tried >= _MOST_POINTS:
            self.ending = "closed" if far.rise < np.inf else "wall"
        elif width <= 1e-3 * scale or self.narrowed > 90:
            self.place, self.doubted = far.place, True
        elif self.narrowed > 4 and self.narrowed % 2 and not log and width > 0.9 * large:
            geometric = near.place * far.place > 0
            self.place = (
                np.copysign(small**0.5 * large**0.5, near.place) if geometric else (near.place or far.place) / 1e3
            )
        elif far.rise > 2 or self.narrowed % 4 == 0:  # Interpolation alone can crawl.
            self.place = near.place + width * (0.5 if near.place != centre else max(1 / far.rise, 0.01) / 2)
        else:
            self.place = _crossing(near, far)


def _crossing(near: Station, far: Station) -> float:
    return near.place + (far.place - near.place) * (1 - near.rise) / (far.rise - near.rise)
