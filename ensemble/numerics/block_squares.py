"""Least squares over many data sets, in time and memory that grow in proportion to their number.

With s the shared coordinates and oᵢ those of set i, the normal equations have the form of an arrow:

    A·Δs + Σ Bᵢ·Δoᵢ = −g          Bᵢᵀ·Δs + Dᵢ·Δoᵢ = −gᵢ

With Δs = 0, each set is a small fit of its own. Otherwise the sets are eliminated, which leaves the Schur complement:

    Gᵢ = Dᵢ⁻¹Bᵢᵀ      S = A − Σ Bᵢ·Gᵢ      S·Δs = −g + Σ Gᵢᵀ·gᵢ      Δoᵢ = −Dᵢ⁻¹gᵢ − Gᵢ·Δs

The covariance is L·S⁻¹·Lᵀ, where L stacks the identity on the −Gᵢ, plus Dᵢ⁻¹ in each set's own block.

No residual depends on the coordinates of two sets. So one model run moves a name in all of them at once, and the
Jacobian has a column for each name, not for each parameter. Its columns are scaled to unit length.

Reference: "Schur-based linear solvers" in the manual of Ceres Solver, which adjusts bundles in the same way.
"""

from typing import NamedTuple

import numpy as np

from ensemble.numerics import differences
from ensemble.numerics.box_qp import solve_in_box
from ensemble.numerics.evaluation import Ask, StepContext, Steps, one_chain
from ensemble.numerics.linear_algebra import RIDGE, nonzero, times, with_diagonal
from ensemble.problem.blocks import Blocks
from ensemble.records import TINY, Array, record

FIRST_DAMPING = 1e-3  # Marquardt's, on a unit diagonal
DAMPING_FACTOR = 10  # by which it falls after a gain, and rises otherwise
SETTLED = 1e-4  # of the noise's variance: a step that would gain less is a hundredth of a standard error
_ROUNDING = 1e-13  # of the data's length: residuals below that are rounding
_UNSEEN = 1e-12  # an eigenvalue on a unit diagonal, below which the normal equations hold only their own error
_LEAST_SHARE = 1e-4  # of a coordinate in such a direction, for it to be undetermined; as in `covariance.py`
_MOST_LENGTHENING = 1e4  # of a forward step, which then still gives the slope to four digits
_LEAST_RESIDUAL = 1e-6  # of the typical one, at which the weights of a robust loss are taken


class Evaluated(NamedTuple):
    u: Array
    v: Array  # the vector that the methods carry
    by_set: Array  # each set's part of the cost; infinite where the model has failed


@record("block-covariance")
class BlockCovariance:
    """Cᵢⱼ = sharedᵢ·sharedⱼ, plus ownᵢ·ownⱼ if i and j are of one set. Each array has a row for each parameter."""

    shared: Array  # NaN for one that is undetermined
    own: Array
    set_of: Array

    def diagonal(self) -> Array:
        return np.asarray(np.vecdot(self.shared, self.shared) + np.vecdot(self.own, self.own))

    def among(self, rows: Array) -> Array:
        """The dense covariance of some of the parameters."""
        dense = self.shared[rows] @ self.shared[rows].T
        i, j = np.nonzero(self.set_of[rows, None] == self.set_of[rows])
        dense[i, j] += np.vecdot(self.own[rows[i]], self.own[rows[j]])
        return np.asarray(dense)


def blocks_in(context: StepContext) -> Blocks:
    assert context.objective.blocks is not None
    return context.objective.blocks


def evaluate(context: StepContext, u: Array) -> Steps[Evaluated]:
    (v,), _ = yield Ask(u[None].copy(), one_chain(1))
    by_set = blocks_in(context).by_set(context.objective.terms(v))
    return Evaluated(u, v, np.where(np.isfinite(by_set), by_set, np.inf))


def better_by_set(
    blocks: Blocks, old: Evaluated, new: Evaluated, margin: Array | float = 0.0
) -> tuple[Evaluated, Array]:
    """Of two points with the same shared values, each set's better part; and flags on the sets that took the new."""
    taken = new.by_set + margin < old.by_set
    own = np.where(taken[:-1, None], blocks.own_values(new.u), blocks.own_values(old.u))
    v = np.where(taken[blocks.set_of_residual], new.v, old.v)
    return Evaluated(blocks.with_own(old.u, own), v, np.where(taken, new.by_set, old.by_set)), taken[:-1]


class Arrow:
    """The normal equations at a point. The first `s` columns of J are shared, and each other is a name's.

    Attributes:
        negligible: For each set, a gain in its cost that is of no account.
    """

    def __init__(self, context: StepContext, at: Evaluated, J: Array, s: int, names: Array, for_errors: bool) -> None:
        self._blocks = blocks = blocks_in(context)
        self._space = context.space
        self._u = at.u
        self._shared = blocks.shared[:s]
        self._names = names
        z, J = _weighted(context, at.v, J, for_errors)
        whole = np.vstack([J, z])
        sums = np.empty((len(blocks.own) + 1, len(whole), len(whole)))
        for i, j in zip(*np.triu_indices(len(whole)), strict=True):
            sums[:, i, j] = sums[:, j, i] = blocks.by_set(whole[i] * whole[j])
        sums[~np.isfinite(sums).all(axis=(1, 2))] = 0.0
        total = sums.sum(axis=0)
        self.shared_norms = np.sqrt(total.diagonal()[:s])
        self.own_norms = np.sqrt(sums[:-1].diagonal(axis1=1, axis2=2)[:, s:-1])
        shared, own = nonzero(self.shared_norms), nonzero(self.own_norms)
        self._A = total[:s, :s] / np.outer(shared, shared)
        self._g = total[:s, -1] / shared
        self._B = sums[:-1, :s, s:-1] / shared[:, None] / own[:, None, :]
        self._D = sums[:-1, s:-1, s:-1] / own[:, :, None] / own[:, None, :]
        self._own_g = sums[:-1, s:-1, -1] / own
        rows = blocks.by_set(np.ones(z.size))[:-1]
        rounding = (_ROUNDING * context.objective.set_lengths) ** 2
        self.negligible = SETTLED * sums[:-1, -1, -1] / np.maximum(rows, 1) + rounding

    def own_steps(self, damping: Array) -> tuple[Array, Array]:
        """With the shared coordinates held: the point that each set's step leads to, and the gains predicted."""
        H = with_diagonal(self._D, damping[:, None] + RIDGE)
        z = solve_in_box(H, self._own_g, *self._own_room())
        return self._moved(np.zeros(self._g.size), z), -np.vecdot(z, 2 * self._own_g + times(self._D, z))

    def shared_step(self, damping: float) -> tuple[Array, Array, float]:
        """The point that it leads to, with the sets' own coordinates held, and following it; and the gain predicted."""
        below, above = self._own_room()
        moving = ~(((below == 0) & (self._own_g >= 0)) | ((above == 0) & (self._own_g <= 0)))
        root, _ = _inverse_root(self._D * moving[:, :, None] * moving[:, None, :])
        G, S = self._eliminated(root)
        g = self._g - np.einsum("ios,io->s", G, self._own_g)
        u = self._u[self._shared]
        room = [(side[self._shared] - u) * self.shared_norms for side in (self._space.low, self._space.high)]
        (z,) = solve_in_box(with_diagonal(S[None], damping + _UNSEEN), g[None], room[0][None], room[1][None])
        return self._moved(z, np.zeros(moving.shape)), self._moved(z, -G @ z), float(-z @ (2 * g + S @ z))

    def covariance(self) -> BlockCovariance:
        """In search coordinates, for residuals with σ = 1."""
        own_root, own_unseen = _inverse_root(self._D)
        G, S = self._eliminated(own_root)
        root, unseen = _inverse_root(S)
        s = len(S)
        n = self._space.n
        own = self._blocks.own
        # The last row takes those that are not free, and the last column is for the NaN of the undetermined.
        covariance = BlockCovariance(np.zeros((n + 1, s + 1)), np.zeros((n + 1, own.shape[1])), np.full(n + 1, -1))
        covariance.shared[self._shared, :s] = root / nonzero(self.shared_norms)[:, None]
        covariance.shared[own, :s] = -G @ root / nonzero(self.own_norms)[:, :, None]
        covariance.own[own] = own_root / nonzero(self.own_norms)[:, :, None]
        covariance.set_of[own] = np.arange(len(own))[:, None]
        followers = np.linalg.norm(G @ unseen, axis=-1) * np.sqrt(len(own))  # Each set has a share of the whole.
        covariance.shared[self._shared[np.linalg.norm(unseen, axis=-1) > _LEAST_SHARE]] = np.nan
        covariance.shared[own[np.linalg.norm(own_unseen, axis=-1) + followers > _LEAST_SHARE]] = np.nan
        return BlockCovariance(covariance.shared[:n], covariance.own[:n], covariance.set_of[:n])

    def _eliminated(self, own_root: Array) -> tuple[Array, Array]:
        """G and S, from the roots of the inverses of D."""
        half = self._B @ own_root
        return own_root @ half.swapaxes(1, 2), self._A - np.einsum("iso,ito->st", half, half)

    def _own_room(self) -> tuple[Array, Array]:
        own = self._blocks.own[:, self._names]
        below, above = ((side - self._u)[own] * self.own_norms for side in (self._space.low, self._space.high))
        return below, above

    def _moved(self, shared: Array, own: Array) -> Array:
        values = self._blocks.own_values(self._u)
        values[:, self._names] += np.nan_to_num(own / nonzero(self.own_norms))
        u = self._blocks.with_own(self._u, values)
        u[self._shared] += np.nan_to_num(shared / nonzero(self.shared_norms))
        return self._space.clip(u)


def _inverse_root(H: Array) -> tuple[Array, Array]:
    """R, with R·Rᵀ the generalised inverse of H; and as columns, the directions that H cannot see, or zeros."""
    strengths, axes = np.linalg.eigh(H)
    seen = (strengths > _UNSEEN)[..., None, :]
    return np.where(seen, axes / np.sqrt(np.maximum(strengths, TINY))[..., None, :], 0.0), np.where(seen, 0.0, axes)


def _weighted(context: StepContext, v: Array, J: Array, for_errors: bool) -> tuple[Array, Array]:
    """The least-squares problem that stands in for the likelihood or the loss."""
    objective = context.objective
    (z,), (J,) = (objective.likelihood.information if for_errors else objective.likelihood.scoring)(v[None], J[None])
    if objective.loss is None or for_errors:
        return z, J
    least = _LEAST_RESIDUAL * np.nanmedian(np.abs(z)) + TINY
    (root,) = np.sqrt(objective.loss.weights(z[None], z.size - objective.priors.size, least))
    return z * root / objective.loss.stiffness**0.5, J * root * objective.loss.stiffness**0.5


def linearised(
    context: StepContext, at: Evaluated, names: Array | None = None, for_errors: bool = False
) -> Steps[Arrow]:
    """In some of the sets' own `names`, by forward differences. Or in all the coordinates, by central ones."""
    blocks = blocks_in(context)
    space = context.space
    central = names is None
    shared = blocks.shared if central else blocks.shared[:0]
    names = np.arange(blocks.own.shape[1]) if names is None else names
    size = differences.first_sizes(space, at.u)
    if not central:  # A set whose value is near zero needs no shorter step than the others.
        typical = blocks.with_own(np.zeros(space.n), np.median(np.abs(blocks.own_values(at.u)), axis=0))
        size = np.clip(typical * ~space.log, size, _MOST_LENGTHENING * size)
    J = yield from _slopes(context, at, shared, names, size, central)
    arrow = Arrow(context, at, J, shared.size, names, for_errors)
    if not central:
        return arrow
    norms = blocks.with_own(np.zeros(space.n), arrow.own_norms / nonzero(context.objective.set_lengths)[:, None])
    norms[shared] = arrow.shared_norms / (context.objective.data_length or 1.0)
    (least,) = differences.least_sizes(context, at.u[None], norms[None], np.ones(1))
    if (least > size).any():  # Those steps were lost in rounding.
        J = yield from _slopes(context, at, shared, names, np.maximum(size, least), central)
        return Arrow(context, at, J, shared.size, names, for_errors)
    return arrow


def _slopes(
    context: StepContext, at: Evaluated, shared: Array, names: Array, size: Array, central: bool
) -> Steps[Array]:
    """Where the model fails on one side, the other serves."""
    blocks = blocks_in(context)
    space = context.space
    h = size * context.properties.difference_step ** (2 / 3 if central else 1)
    moves = np.zeros((shared.size + names.size, space.n + 1), bool)
    moves[np.arange(shared.size), shared] = True
    moves[np.arange(shared.size, len(moves)), blocks.own[:, names]] = True
    sides = [space.clip(at.u + h), space.clip(at.u - h)] if central else [differences.inward(space, at.u, h)]
    points = np.concatenate([np.where(moves[:, :-1], side, at.u) for side in sides])
    v, _ = yield Ask(points, one_chain(len(points)))
    change = np.zeros((len(moves), v.shape[1]))
    span = np.zeros(change.shape)
    for side, rows in zip(sides, np.split(v - at.v, len(sides)), strict=True):
        step = side - at.u
        of_own = np.pad(blocks.own_values(step)[:, names], ((0, 1), (0, 0)))[blocks.set_of_residual].T
        steps = np.vstack([np.broadcast_to(step[shared, None], (shared.size, v.shape[1])), of_own])
        change += np.where(np.isfinite(rows), rows * np.sign(steps), 0.0)
        span += np.where(np.isfinite(rows), np.abs(steps), 0.0)
    return change / nonzero(span)


def settled(
    context: StepContext,
    at: Evaluated,
    names: Array,
    iterations: int,
    damping: float = FIRST_DAMPING,
    fineness: float = 1.0,
) -> Steps[Evaluated]:
    """Levenberg–Marquardt in some of each set's own `names`, with a damping for each set. The rest are held.

    It ends once no set would gain more than `fineness` times what is negligible.
    """
    blocks = blocks_in(context)
    dampings = np.full(len(blocks.own), damping)
    for _ in range(iterations):
        arrow = yield from linearised(context, at, names)
        u, gains = arrow.own_steps(dampings)
        if not (gains > fineness * arrow.negligible).any():
            break
        at, gained = better_by_set(blocks, at, (yield from evaluate(context, u)))
        dampings = np.where(gained, dampings / DAMPING_FACTOR, np.maximum(dampings * DAMPING_FACTOR, FIRST_DAMPING))
    return at
