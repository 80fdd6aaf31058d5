"""Finding a model's structure: the parts of a sum, and the groups of coupled parameters."""

import numpy as np

from ensemble.methods import differences, draws, separation
from ensemble.methods.boxed import normal_equations
from ensemble.methods.protocol import Ask, Chains, Context, Steps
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


@record
class Coupling(Chains):
    """Groups the parameters: the pairs whose Jacobian columns are most nearly parallel are joined first."""

    size: int
    groups: list[Array] | None = None

    @property
    def done(self) -> bool:
        return self.groups is not None

    def need(self, context: Context) -> int:
        return 3 * (context.space.n + 1)

    def step(self, context: Context) -> Steps[None]:
        n, chain = context.space.n, np.zeros(3, int)
        u = np.vstack([self.u, draws.uniform(context.objective, context.rng, 2)])  # One point could hide a link.
        r, _ = yield Ask(u, chain)
        J = yield from differences.jacobian(context, u, r, chain, differences.first_sizes(context.space, u))
        strength = np.abs(normal_equations(np.abs(J), r)[0]).mean(axis=0)
        label, (i, j) = np.arange(n), np.triu_indices(n, 1)
        for pair in np.argsort(-strength[i, j], kind="stable")[: 50 * n]:
            both = (label == label[i[pair]]) | (label == label[j[pair]])
            if strength[i[pair], j[pair]] > 1e-3 and both.sum() <= self.size:
                label[both] = label[both].min()
        self.groups = [np.flatnonzero(label == value) for value in np.unique(label)]
