"""Finding the parts of a model that is a sum: which parameters shape which basis columns."""

import numpy as np

from ensemble.methods import draws, separation
from ensemble.methods.protocol import Chains, Context, Steps
from ensemble.problem.space import Space
from ensemble.records import Array, record


@record
class Part:
    """One peak of a spectrum, one source of a plume, one layer of a film."""

    shape: Array  # its nonlinear coordinates
    amplitudes: Array  # its linear ones


@record
class Dissection(Chains):
    """Moves each nonlinear parameter in turn. Those that change the same columns belong to one part."""

    parts: list[Part] | None = None

    @property
    def done(self) -> bool:
        return self.parts is not None

    def need(self, context: Context) -> int:
        return self.price(context.facts.linear)

    @staticmethod
    def price(linear: Array) -> int:
        return int((linear.sum() + 1) * ((~linear).sum() + 1))

    def step(self, context: Context) -> Steps[None]:
        linear, others = np.flatnonzero(context.facts.linear), np.flatnonzero(~context.facts.linear)
        u = np.repeat(separation.zeroed(context, self.u, linear), others.size + 1, axis=0)
        toward = draws.uniform(context.objective, context.rng, 1)[0, others]
        u[np.arange(1, len(u)), others] += 0.1 * (toward - u[0, others])
        _, basis = yield from separation.basis_at(context, u, None, np.zeros(len(u), int), linear)
        size = np.abs(basis[0]).max(axis=1)
        changed = np.abs(basis[1:] - basis[0]).max(axis=2) > max(1e-7, 100 * context.facts.step**2) * size
        patterns = dict.fromkeys(tuple(row) for row in changed if row.any())
        self.parts = [Part(others[(changed == row).all(axis=1)], linear[np.array(row)]) for row in patterns]


def repeated_parts(space: Space, linear: Array) -> list[Part]:
    """A guess for a model that is not a sum: the longest stretch of parameters whose bounds repeat."""
    moving = np.flatnonzero(~linear)
    bounds = np.column_stack([space.low, space.high])[moving]
    best = 0, 1, 0
    for period in range(1, min(moving.size // 2, 12) + 1):
        agrees = np.concatenate([[False], (bounds[period:] == bounds[:-period]).all(axis=1), [False]])
        edges = np.flatnonzero(np.diff(agrees)).reshape(-1, 2)
        for first, last in edges:
            count = (last - first) // period + 1
            if count > 1 and count * period > best[1] * best[2]:
                best = first, period, count
    first, period, count = best
    return [Part(moving[first + i * period :][:period], moving[:0]) for i in range(count)]
