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
_MOST_POINTS = 80


@record
class Station:
    offset: float  # from the best fit, outward
    u: Array
    cost: float
    rise: float


@record
class Walk(Chains):
    column: int
    side: int  # −1 or 1
    threshold: float  # the rise in cost at the end of the interval
    horizon: float  # the offset past which a side with no bound is called open
    offset: float  # of the point in hand
    inside: list[Station]  # in order, from the best fit
    outside: list[Station] = field(default_factory=list)  # the nearest last
    descent: Descents | None = None
    tried: int = 0
    doubted: bool = False  # the nearest point outside has been fitted again, from close by
    ending: str = "unfinished"  # then "closed", "bound", "open" or "wall"
    over: bool = False

    @classmethod
    def start(cls, u: Array, cost: float, column: int, side: int, threshold: float, reach: float, far: float) -> "Walk":
        """`reach` is the offset at which the end is expected."""
        offset = max(_PACE * reach, 1e-13 * abs(u[column]))
        return cls(u[None].copy(), np.full(1, cost), column, side, threshold, far, offset, [Station(0.0, u, cost, 0.0)])

    @property
    def done(self) -> bool:
        return self.over

    @property
    def end(self) -> float:
        """The coordinate at which the interval ends. It is infinite for one that reaches the side of the box."""
        if self.ending == "wall":
            return float(self.inside[-1].u[self.column])
        if self.ending != "closed":
            return np.nan if self.ending == "unfinished" else self.side * np.inf
        return float(self.inside[0].u[self.column] + self.side * _crossing(self.inside[-1], self.outside[-1]))

    def need(self, context: Context) -> int:
        return 1 if self.descent is None else self.descent.need(context)

    def step(self, context: Context) -> Steps[None]:
        space, j = context.space, self.column
        if self.inside[-1].u[j] == (space.low if self.side < 0 else space.high)[j]:
            self.ending, self.over = "bound" if self._has_bound(context) else "open", True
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
            u += (last.u - before.u) * min((self.offset - last.offset) / (last.offset - before.offset), 2.0)
        u[self.column] = self.inside[0].u[self.column] + self.side * self.offset
        return context.space.snap(context.space.clip(u))

    def _descent(self, context: Context, u: Array) -> Descents:
        space, rest = context.space, np.delete(np.arange(u.size), self.column)
        inner = usual_descents(context.objective, u[:, rest], context.facts.linear[rest])
        return Constrained.if_need_be(
            context.objective, Within.around(u, inner, rest, space.low[rest], space.high[rest])
        )

    def _arrive(self, context: Context, u: Array, cost: float) -> None:
        centre, self.tried = self.inside[0], self.tried + 1
        offset = float(self.side * (u - centre.u)[self.column])
        here = Station(offset, u.copy(), cost, float(np.sqrt(max(cost - centre.cost, 0) / self.threshold)))
        self.u, self.cost = u[None].copy(), np.full(1, cost)
        if self.outside and offset >= self.outside[-1].offset:
            self.outside.pop()
        elif offset <= self.inside[-1].offset and not self.outside:  # The step was lost in rounding.
            self.offset *= 4
            self.over = self.tried >= _MOST_POINTS
            return
        if here.rise >= 1:
            self.outside.append(here)
        elif offset > self.inside[-1].offset:
            self.inside.append(here)
            if self.doubted:  # The jump was a false minimum of the other parameters.
                self.outside, self.doubted = [], False
        if self.outside:
            self._narrow()
        else:
            self._stride(context)
        self.over |= self.tried >= _MOST_POINTS

    def _stride(self, context: Context) -> None:
        before, last = self.inside[-2:]
        gain = last.rise - before.rise
        endless = abs(gain) < min(0.02, 1 - last.rise) and self._others_run_off(context)
        if endless or (last.offset >= self.horizon and not self._has_bound(context)):
            self.ending, self.over = "bound" if self._has_bound(context) else "open", True
        stride = (last.offset - before.offset) * _PACE / max(gain, _PACE / 3)
        self.offset = last.offset + (min(stride, 1 + last.offset / 5) if context.space.log[self.column] else stride)

    def _others_run_off(self, context: Context) -> bool:
        """Along such a valley, rounding would in the end raise the cost, and pass for a limit."""
        space, first, second, last = context.space, self.inside[0].u, self.inside[1].u, self.inside[-1].u
        far = np.where(space.log, np.abs(last - first) > 3, np.abs(last) > 1e3 * np.maximum(abs(first), abs(second)))
        unbounded = ~np.where(last > first, space.has_high, space.has_low)
        return bool(np.delete(far & unbounded, self.column).any())

    def _narrow(self) -> None:
        near, far = self.inside[-1], self.outside[-1]
        width = far.offset - near.offset
        if min(1 - near.rise, far.rise - 1) < 2e-4 or (self.doubted and far.rise < np.inf):
            self.ending, self.over = "closed", True
        elif self.doubted:
            self.ending, self.over = "wall", True
        elif width <= 1e-3 * far.offset or self.tried > 60:
            self.offset, self.doubted = far.offset, True
        elif far.rise > 2 or self.tried % 4 == 0:  # Interpolation alone can crawl.
            self.offset = near.offset + width * (0.5 if near.offset else max(1 / far.rise, 0.01) / 2)
        else:
            self.offset = _crossing(near, far)


def _crossing(near: Station, far: Station) -> float:
    return near.offset + (far.offset - near.offset) * (1 - near.rise) / (far.rise - near.rise)
