"""The first leg of every run: find a point where the model works, and the parameters that it is linear in.

A parameter is linear if the second difference of the residuals vanishes over two long steps. Several are jointly
linear if moving them together gives the sum of moving each alone, which `a*b*x` does not. A parameter that has no
effect at a point stays undecided, and is tried again elsewhere.
"""

import numpy as np

from ensemble.methods import draws
from ensemble.methods.calibration import calibrate
from ensemble.methods.protocol import Ask, Chains, Context, Steps
from ensemble.records import Array, record

MOST_FAILURES = 300
_BENT = 1e-3  # loose enough for output that is rounded to five digits
_MOST_BASES = 4


@record
class Survey(Chains):
    r: Array | None = None
    tries: int = 0
    bases: int = _MOST_BASES  # points at which linearity may still be tested
    tested: bool = False
    calibrating: bool = False

    @classmethod
    def at(cls, u: Array, bases: int = _MOST_BASES) -> "Survey":
        return cls(u[None].copy(), np.full(1, np.inf), bases=bases)

    @property
    def done(self) -> bool:
        return self.tries >= MOST_FAILURES or (self.r is not None and not self.bases)

    def step(self, context: Context) -> Steps[None]:
        if self.r is None:
            yield from self._look(context)
            if self.r is not None and not context.objective.plain:
                self.bases, self.calibrating = 1, True
                return
        elif self.calibrating:
            yield from calibrate(context, self.u[0], float(self.cost[0]))
        else:
            yield from self._test(context)
        if self.r is not None and not context.facts.undecided.any():
            self.bases = 0

    def _look(self, context: Context) -> Steps[None]:
        draw = draws.by_magnitude if self.tries % 2 == 0 else draws.uniform
        u = draw(context.objective, context.rng, 1) if self.tries else self.u
        r, cost = yield Ask(u, np.zeros(1, int))
        self.tries += 1
        if np.isfinite(cost[0]):
            self.u, self.r, self.cost, self.tries = u, r, cost, 0

    def _test(self, context: Context) -> Steps[None]:
        assert self.r is not None
        u, r = self.u[0], self.r[0]
        if self.tested:
            drawn = draws.by_magnitude(context.objective, context.rng, 4)
            rows, costs = yield Ask(drawn, np.zeros(4, int))
            u, r = drawn[np.argmin(costs)], rows[np.argmin(costs)]
        if np.isfinite(r).all():
            yield from find_linear(context, u, r)
        self.tested, self.bases = True, self.bases - 1


def find_linear(context: Context, u: Array, r: Array) -> Steps[None]:
    """Updates the context's facts from tests around `u`, where the residuals are `r`."""
    space, facts = context.space, context.facts
    columns = np.flatnonzero(facts.undecided | facts.linear)
    room = np.where(space.high - u >= u - space.low, space.high - u, space.low - u)
    reach = np.sign(room) * np.minimum(np.abs(room), np.where(space.bounded, np.inf, 10 + 3 * np.abs(u)))
    far = u + reach * context.rng.uniform(0.7, 0.95, space.n)
    share = context.rng.uniform(0.3, 0.45)

    def changes(masks: Array, fraction: float = 1.0) -> Steps[Array]:
        rows, _ = yield Ask(np.where(masks, u + fraction * (far - u), u), np.zeros(len(masks), int))
        return rows - r

    alone: Array = np.eye(space.n, dtype=bool)[columns]
    change = yield from changes(alone)
    size: Array = np.abs(change).max(axis=1)
    silent: Array = size <= 1e-11 * np.abs(r).max()
    straight: Array = facts.linear[columns].copy()
    doubtful = np.flatnonzero(~straight & np.isfinite(size) & ~silent)
    if doubtful.size:
        bend = (yield from changes(alone[doubtful], share)) - share * change[doubtful]
        straight[doubtful] = np.abs(bend).max(axis=1) <= _BENT * size[doubtful]

    def additive(chosen: list[int]) -> Steps[bool]:
        (together,) = yield from changes(np.isin(np.arange(space.n), columns[chosen])[None])
        error = np.abs(together - change[chosen].sum(axis=0)).max()
        return bool(error <= _BENT * size[chosen].min() + 0.1 * _BENT * size[chosen].max())

    kept = np.flatnonzero(facts.linear[columns]).tolist()
    new = [i for i in np.flatnonzero(straight).tolist() if i not in kept]
    if len(kept + new) < 2 or not new or (yield from additive(kept + new)):
        kept += new
    else:
        for i in new:
            if not kept or (yield from additive([*kept, i])):
                kept.append(i)
    facts.linear[columns[kept]] = True
    facts.undecided[columns[~silent]] = False
