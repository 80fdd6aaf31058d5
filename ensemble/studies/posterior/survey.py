"""The leg that opens a sample: from what the search has found to a mixture over the minima that matter.

Near a minimum the posterior is about Gaussian, with the precision JᵀJ/unit, or a plain cost's Hessian over twice the
unit. The box adds the precision 12/width² of a uniform density, which counts only where the data say little. Laplace's
estimate of the minimum's weight is then exp(−E)·det(root), for its energy E and the root of its covariance.

Most of the search's ends lie in the basin of a lower one. They are told by their distance, and cost no model runs.
An end is passed over if it would have no weight even with the whole of the prior to itself.
"""

import itertools

import numpy as np

from ensemble.engine.protocol import Ask, Chains, StepContext, Steps
from ensemble.numerics import differences
from ensemble.numerics.evaluation import amended, one_chain
from ensemble.records import Array, record
from ensemble.studies.posterior.component import MixtureComponent
from ensemble.studies.posterior.copies import Copies
from ensemble.studies.posterior.mixture import Mixture, normalised
from ensemble.studies.posterior.prior import PriorDensity
from ensemble.studies.posterior.symmetries import find_copies
from ensemble.studies.posterior.target import MATTERS, MOST_ENERGY, Density, Target, costs_at
from ensemble.studies.posterior.vanishing import may_vanish
from ensemble.uncertainty.hessian import hessian_of

_RIDGE = 1e-12  # of each column's length; it keeps the root finite
# The rest are tuned.
_AT_ONCE = 6  # minima whose curvature is found in one batch,
_MOST_MODES = 25  # and in all
_SAME_BASIN = 2.0, 4.0  # ‖z‖² within which a point is in a basin: so many times what its cost accounts for, and so much
_NEAR_BOUND = 4.0  # standard errors,
_NARROW = 0.1  # which are at most this share of the box
_LEAST_WEIGHT = 1e-4  # by Laplace's estimate, which may be so far out
_EVEN_SHARE = 0.2  # of the first draws, which all those minima share alike
_CROWD = 4  # With so many minima that matter, there are likely to be others that the search has not met.
_UNSEEN = 1e-3  # A direction in which the data give less of the root's precision lies along a ridge.


@record("sample.survey")
class Survey(Chains):
    """Its one chain is the best fit."""

    density: Density
    covariance: Array  # the fit's; NaN where it is unknown
    scatter: float  # of the cost, in a noisy model
    ends: Array  # of the search, the lowest first
    end_costs: Array
    needs: int = 1  # evaluations, as far as is known
    # What it finds:
    copies: Copies | None = None
    modes: Mixture | None = None
    is_wide: bool = False  # The prior is proper, and the posterior may have weight far from those minima.

    @property
    def done(self) -> bool:
        return self.modes is not None

    def evaluations_needed(self, context: StepContext) -> int:
        return self.needs

    def step(self, context: StepContext) -> Steps[None]:
        target = Target(context.objective, self.density, PriorDensity(context.objective))
        (rows,) = [known] if (known := self._known_rows()) is not None else (yield from self._rows(context, self.u))
        root, is_ridge = _root(context, self.u[0], rows)
        scatter = self.scatter / (2 * self.density.unit)
        copies = yield from find_copies(context, target, self.u[0], root, scatter)
        u, energy = yield from self._candidates(context, target.with_copies(copies), copies.errors)

        modes = Mixture(np.ones(1), [MixtureComponent.gaussian(self.u[0], root)])
        energies = np.zeros(1)
        ridges = [is_ridge]
        while (left := _unexplained(modes, energies, u, energy + scatter)).size and len(energies) < _MOST_MODES:
            chosen = _apart(u, left, root)
            blocks = [rows] * len(chosen) if self.scatter else (yield from self._rows(context, u[chosen]))
            roots, are_ridges = zip(*(_root(context, *one) for one in zip(u[chosen], blocks, strict=True)), strict=True)
            modes = modes.blended(
                Mixture(np.ones(len(chosen)), list(map(MixtureComponent.gaussian, u[chosen], roots))), 0.5
            )
            energies = np.append(energies, energy[chosen])
            ridges += are_ridges

        weights = normalised(modes.log_volumes - energies)
        kept = weights >= _LEAST_WEIGHT
        kept[0] = True
        is_crowded = np.count_nonzero((weights >= MATTERS) & ~np.array(ridges)) >= _CROWD
        self.is_wide = target.prior.is_proper and bool(
            is_crowded or (yield from may_vanish(context, target, self.u[0], copies.errors))
        )
        self.copies = copies
        self.modes = Mixture(
            (1 - _EVEN_SHARE) * weights[kept] / weights[kept].sum() + _EVEN_SHARE / kept.sum(),
            list(itertools.compress(modes.components, kept)),
        )

    def _candidates(self, context: StepContext, target: Target, errors: Array) -> Steps[tuple[Array, Array]]:
        """With their energies. An angle's basin may be cut in two by its bounds, so the far one is tried too."""
        space = context.space
        centre = self.u[0]
        is_lower = centre - space.low < space.high - centre
        gap = np.where(is_lower, centre - space.low, space.high - centre)
        columns = np.flatnonzero(space.bounded & (gap < _NEAR_BOUND * errors) & (errors < _NARROW * space.width))
        across = np.where(columns[:, None] == np.arange(space.n), np.where(is_lower, space.high, space.low), centre)
        cost = (yield from costs_at(context, across, one_chain(len(across)))) if len(across) else np.empty(0)
        energy = self.density.energy(np.append(self.end_costs, cost))
        most = np.nan_to_num(target.prior.log_room(errors), posinf=0).sum() - np.log(MATTERS)
        order = np.argsort(energy, kind="stable")[: np.count_nonzero(energy < max(most, MOST_ENERGY))]
        return target.labelled(np.vstack([self.ends, across])[order]), energy[order]

    def _known_rows(self) -> Array | None:
        """Of the best fit, if it has errors."""
        errors = np.sqrt(self.covariance.diagonal())
        if not (errors > 0).all():
            return None
        variances, axes = np.linalg.eigh(self.covariance / np.outer(errors, errors))
        return np.asarray((axes / np.sqrt(variances)).T / errors) if variances[0] > _RIDGE else None

    def _rows(self, context: StepContext, u: Array) -> Steps[list[Array]]:
        """For each point, a matrix R whose RᵀR is the precision there."""
        objective = context.objective
        if not objective.least_squares:
            found = []
            for point in u:
                found.append((yield from hessian_of(context, point, self.density.unit, self.scatter)).rows)
            return found
        raw = context.properties.raw_penalty
        chain = one_chain(len(u))
        r, _ = yield Ask(u, chain, penalty=raw)
        errors = np.minimum(np.nan_to_num(np.sqrt(self.covariance.diagonal())), context.space.width)
        sizes = np.maximum(differences.first_sizes(context.space, u), errors)
        J = yield from amended(differences.jacobian(context, u, r, chain, sizes), lambda ask: ask._replace(penalty=raw))
        own = r.shape[1] - (0 if objective.constraints is None else objective.constraints.size)
        _, J = objective.likelihood.information(r[:, :own], J[:, :, :own])
        variances = [objective.variance(one) for one in r[:, :own]]
        return [
            np.nan_to_num(one.T / np.sqrt(variance), posinf=0, neginf=0)
            for one, variance in zip(J, variances, strict=True)
        ]


def _root(context: StepContext, u: Array, rows: Array) -> tuple[Array, bool]:
    """The lower triangular root of the covariance, and whether the point lies on a ridge."""
    from scipy.linalg import solve_triangular

    space = context.space
    norms = np.linalg.norm(rows, axis=0)
    of_box = np.where(space.bounded, np.sqrt(12) / space.width, np.where(norms > 0, _RIDGE * norms, 1 / space.span(u)))
    root = solve_triangular(np.linalg.qr(np.vstack([rows, np.diag(of_box)])).R, np.eye(space.n))
    is_ridge = np.linalg.matrix_rank(rows @ root, _UNSEEN) < space.n if rows.size else True
    of_steps = space.integer / space.slope(space.natural(u)) / np.sqrt(12)  # An integer that is beyond doubt fills one.
    return MixtureComponent.gaussian(u, np.hstack([root, np.diag(of_steps)])).root, bool(is_ridge)


def _unexplained(modes: Mixture, energies: Array, u: Array, energy: Array) -> Array:
    """The rows of the points that lie in none of the basins."""
    times, margin = _SAME_BASIN
    reach = times * 2 * np.maximum(energy - energies[:, None], 0) + margin
    return np.flatnonzero((modes.squared_distances(u) > reach).all(axis=0))


def _apart(u: Array, rows: Array, root: Array) -> Array:
    """The first few of them that are not the same place, as far as the best fit's errors can tell."""
    chosen: list[int] = []
    while rows.size and len(chosen) < _AT_ONCE:
        chosen.append(rows[0])
        z = MixtureComponent.gaussian(u[rows[0]], root).standardised(u[rows])
        rows = rows[np.vecdot(z, z) > _SAME_BASIN[1]]
    return np.array(chosen)
