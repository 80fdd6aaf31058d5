"""The problem with its linear parameters solved for at each point: see `numerics/variable_projection.py`.

The step is found in all the parameters, with the linear ones left undamped, and they are solved for again at each
trial. That is Kaufman's (1975) form of the method. Their basis at an accepted trial serves as their columns of the next
Jacobian, and the residuals predicted there are checked in the same batch as its other columns. A chain whose prediction
the model refutes goes on without projection.

**Constant columns.** That of a background does not depend on the nonlinear parameters θ. One step that moves them all,
and leaves a column as it was, shows that, and the column is not run again. A term that was merely saturated may come to
life later. The model then refutes a prediction, and all the columns are run from there on.

**The Jacobian at the trial.** At a trial (a′, θ) the solve gives a*, and the next Jacobian belongs at (a*, θ). But its
columns for θ are Σₖ aₖ·∂φₖ/∂θ, and a* − a′ is of second order in the step. So where the solve has changed each aₖ by
only a small share, they are taken at the trial itself. Idle workers can then run them beside it, and their base point
needs no run of its own.
"""

from dataclasses import replace

import numpy as np

from ensemble.methods.local.marquardt.jacobians import Differences
from ensemble.methods.local.marquardt.problems import START_WORKS, Direct
from ensemble.numerics import amplitudes, differences
from ensemble.numerics.evaluation import Ask, StepContext, Steps
from ensemble.numerics.linear_algebra import nonzero
from ensemble.numerics.points import Points, cost_of, evaluated
from ensemble.numerics.quadratic import Quadratic
from ensemble.numerics.variable_projection import (
    Solved,
    as_predicted,
    basis_at,
    project,
    solved_at,
    tally,
    unchanged,
    zeroed,
)
from ensemble.records import TINY, Array, every, record, some

_TELLING_STEP = 1e-3  # of a parameter's size: a million times the change in a column that counts as none
_SMALL_SHARE = 0.1  # tuned: of an amplitude, and so the most by which a column may be in error
# Rough chances, which only order the points in the workers' queue.
_VERIFIED = 0.95
_SOLVE_SLIGHT = 0.7


def projected(linear: Array, at_trial: bool = False) -> Direct:
    """From flags on the linear coordinates, of which there may be none."""
    if not some(linear):
        return Direct()
    columns = np.flatnonzero(linear)
    return Projected(columns, np.flatnonzero(~linear), at_trial, np.zeros((1, columns.size), bool), np.zeros(1, bool))


@record("marquardt.projected")
class Projected(Direct):
    columns: Array  # of the linear parameters
    others: Array
    at_trial: bool  # The Jacobian may be taken at the trial. That is for a lone chain.
    # For each of the descents: flags on the `columns` that are kept, and whether a step has told of those.
    constant: Array
    is_told: Array

    @property
    def linear(self) -> Array:
        return self.columns

    def for_chains(self, rows: Array) -> "Projected":
        return replace(self, constant=self.constant[rows], is_told=self.is_told[rows])

    def start(self, context: StepContext, u: Array, chain: Array, source: Differences) -> Steps[Points]:
        origin = zeroed(context, u, self.columns)
        context.speculate(START_WORKS, basis_at(context, origin, u[:, :0], chain, self.columns))
        at = yield from evaluated(context, origin, chain)
        refused = np.isinf(at.cost)
        if some(refused) and not context.properties.confirmed and some(refused := refused & (origin != u).any(axis=1)):
            # Perhaps zero is what the model objects to.
            at = at.with_chosen(refused, (yield from evaluated(context, u[refused], chain[refused])))
        basis = np.zeros((len(u), self.columns.size, at.r.shape[1]))
        start = Solved(at.u, at.r, at.cost, basis, np.zeros(len(u)), np.isfinite(at.cost))
        return (yield from self.solved_again(context, start, chain))

    def cost_at(self, context: StepContext, u: Array, start: Points) -> Array:
        assert isinstance(start, Solved)
        both = np.array([u, start.u])
        if context.space.has_logs:
            both = amplitudes.Unlogged(context, self.columns).values(both)
        away = (both[0] - both[1])[:, None, self.columns]
        return np.where(start.cost < np.inf, cost_of(context, start.r + (away @ start.basis)[:, 0]), np.inf)

    def can_start_from(self, known: Points) -> bool:
        return isinstance(known, Solved) and known.basis.shape[1] == self.columns.size and every(known.separable)

    def trial(self, context: StepContext, u: Array, near: Points, chain: Array) -> Steps[Points]:
        assert isinstance(near, Solved)
        if not every(flags := near.separable):
            plain = self.unsolved((yield from evaluated(context, u[~flags], chain[~flags])), near.chosen(~flags))
            tried = Points.with_chosen(near, ~flags, plain)
            if some(flags):
                tried = tried.with_chosen(
                    flags, (yield from self.trial(context, u[flags], near.chosen(flags), chain[flags]))
                )
            return tried
        r, basis = yield from self._basis_at(context, u, None, near, chain)  # The points and their bases go together.
        trial = yield from solved_at(context, u, r, basis, chain, self.columns, near.cost)
        if not (context.objective.has_jacobian or every(self.is_told[chain])):
            self._note_constant_columns(context, trial, near, chain)
        return self._with_trial_kept(context, trial, u, r, near)

    def unsolved(self, trial: Points, near: Points) -> Points:
        assert isinstance(near, Solved)
        return Solved(trial.u, trial.r, trial.cost, near.basis, np.zeros(len(trial.u)), near.separable)

    def solved_again(self, context: StepContext, at: Points, chain: Array) -> Steps[Points]:
        assert isinstance(at, Solved)
        if not some(at.separable):
            return at
        part = at.chosen(at.separable)
        _, basis = yield from self._basis_at(context, part.u, part.r, part, chain[at.separable])
        solved = project(context, part.u, part.r, basis, self.columns)
        return at.with_chosen(at.separable, self._with_trial_kept(context, solved, part.u, part.r, part))

    def solves(self, at: Points) -> bool:
        return isinstance(at, Solved) and some(at.separable)

    def _basis_at(
        self, context: StepContext, u: Array, r: Array | None, near: Solved, chain: Array
    ) -> Steps[tuple[Array, Array]]:
        constant = self.constant[chain]
        if not some(constant):
            return (yield from basis_at(context, u, r, chain, self.columns))
        is_alike = (constant == constant[0]).all(axis=1)
        basis = near.basis.copy()
        if not every(is_alike):
            found = np.empty(near.r.shape)
            for flags in is_alike, ~is_alike:
                known = None if r is None else r[flags]
                found[flags], basis[flags] = yield from self._basis_at(
                    context, u[flags], known, near.chosen(flags), chain[flags]
                )
            return found, basis
        varying = ~constant[0]
        if r is None or some(varying):
            r, basis[:, varying] = yield from basis_at(context, u, r, chain, self.columns[varying])
        return r, basis

    def _note_constant_columns(self, context: StepContext, trial: Solved, near: Solved, chain: Array) -> None:
        is_far = np.abs(trial.u - near.u) > _TELLING_STEP * differences.first_sizes(context.space, near.u)
        tells = (trial.cost < near.cost) & is_far[:, self.others].all(axis=1) & ~self.is_told[chain]
        self.constant[chain[tells]] = unchanged(trial.basis[tells], near.basis[tells])
        self.is_told[chain[tells]] = True

    def _with_trial_kept(self, context: StepContext, solved: Solved, u: Array, r: Array, near: Solved) -> Solved:
        """If the solve was slight. The amplitude of a term that does not depend on θ may change by any amount."""
        if self.at_trial and not context.objective.has_jacobian:
            sizes = np.abs(amplitudes.over_slopes(context.space, solved.u))
            is_slight = (np.abs(solved.u - u) <= _SMALL_SHARE * sizes)[:, self.columns]
            if every(is_slight) or every(is_slight | unchanged(solved.basis, near.basis)):
                solved.before = u, r
        return solved

    def jacobian(
        self, context: StepContext, at: Points, chain: Array, source: Differences, size: Array
    ) -> Steps[tuple[Points, Array]]:
        assert isinstance(at, Solved)
        if not (context.objective.has_jacobian or every(flags := at.separable)) and some(flags):
            known: Points = at
            J = np.empty((*at.u.shape, at.r.shape[1]))
            for own in flags, ~flags:
                part, J[own] = yield from self.jacobian(context, at.chosen(own), chain[own], source, size[own])
                known = known.with_chosen(own, part)
            return known, J
        if context.objective.has_jacobian or not every(at.separable):
            if context.objective.has_jacobian and context.speculative is not None and some(at.slack > 0):
                context.speculate(_VERIFIED, source.whole(context, at, chain, size))
            at, _ = yield from self.verified(context, at, chain)
            return at, (yield from source.whole(context, at, chain, size))
        J = np.empty((*at.u.shape, at.r.shape[1]))
        J[:, self.columns] = at.basis
        if context.space.has_logs and some(context.space.log[self.columns]):
            J[:, self.columns] *= amplitudes.slopes(context.space, at.u, self.columns)[:, :, None]
        if at.before is not None:
            _, J[:, self.others] = yield from self._columns_at(context, *at.before, chain, source)
            return at, J
        r, J[:, self.others] = yield from differences.forward(context, at.u, None, chain, size, self.others)
        at, _ = self._adopted(context, at, r, chain)
        if not every(at.separable) and some(refuted := ~at.separable & np.isfinite(at.cost)):
            # Their basis is no derivative.
            J[refuted] = yield from source.whole(context, at.chosen(refuted), chain[refuted], size[refuted])
        return at, J

    def _columns_at(
        self, context: StepContext, u: Array, r: Array, chain: Array, source: Differences
    ) -> Steps[tuple[Array, Array]]:
        return differences.forward(context, u, r, chain, source.sizes(context.space, u), self.others)

    def speculate_jacobian(
        self, context: StepContext, chance: float, u: Array, near: Points, chain: Array, source: Differences
    ) -> None:
        if context.objective.has_jacobian or not self.solves(near):  # The model's own gives the basis too.
            super().speculate_jacobian(context, chance, u, near, chain, source)
        elif self.at_trial:
            context.speculate(chance * _SOLVE_SLIGHT, self._columns_at(context, u, near.r, chain, source))

    def release(self, context: StepContext, model: Quadratic) -> None:
        """They have no limit but a bound that they are on. The solve keeps them in."""
        at = model.at
        assert isinstance(at, Solved)
        solved = np.zeros(at.u.shape, bool)
        solved[:, self.columns] = at.separable[:, None]
        if context.space.has_logs and some(context.space.log[self.columns]):
            vanished = solved & context.space.log & (at.u <= amplitudes.VANISHED)
            model.room_below = np.where(vanished, 0.0, model.room_below)
            model.low = np.where(vanished, 0.0, model.low)
        model.D[solved] = 0.0
        model.low[solved & (model.room_below < 0)] = -np.inf
        model.high[solved & (model.room_above > 0)] = np.inf

    def moved(self, context: StepContext, model: Quadratic, at: Points, z: Array) -> Array:
        """The step in a `log` amplitude is one in its value, since the model is linear in that."""
        assert isinstance(at, Solved)
        space = context.space
        u = super().moved(context, model, at, z)
        for j in self.columns[space.log[self.columns]] if space.has_logs else ():
            factor = 1 + np.log(10) * z[:, j] / nonzero(model.norms[:, j])
            moved = np.maximum(at.u[:, j] + np.log10(np.maximum(factor, TINY)), amplitudes.VANISHED)
            u[:, j] = np.where(at.separable, np.clip(moved, space.low[j], space.high[j]), u[:, j])
        return u

    def verified(self, context: StepContext, at: Points, chain: Array) -> Steps[tuple[Points, Array]]:
        assert isinstance(at, Solved)
        predicted = at.slack > 0
        refuted = np.zeros(len(chain), bool)
        if not some(predicted):
            return at, refuted
        part = at.chosen(predicted)
        r, _ = yield Ask(part.u, chain[predicted])
        part, refuted[predicted] = self._adopted(context, part, r, chain[predicted])
        return at.with_chosen(predicted, part), refuted

    def _adopted(self, context: StepContext, at: Solved, r: Array, chain: Array) -> tuple[Solved, Array]:
        """With the model's own residuals, and flags on the predictions that they refute."""
        predicted = at.slack > 0
        refuted = predicted & ~as_predicted(r, at.r, at.slack)
        separable = at.separable
        is_excused = refuted
        if some(refuted):  # Any kept columns are to blame, and not the linear parameters.
            is_excused = refuted & self.constant[chain].any(axis=1)
            self.constant[chain[is_excused]] = False
            separable = separable & (is_excused | ~refuted)
        tally(context, predicted ^ is_excused, refuted ^ is_excused)
        cost = cost_of(context, r)
        if some(failed := np.isinf(cost)):
            r = np.where(failed[:, None], 0.0, r)
        return Solved(at.u, r, cost, at.basis, np.zeros(len(r)), separable), refuted
