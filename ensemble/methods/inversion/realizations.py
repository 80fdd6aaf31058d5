"""The iterative ensemble smoother, in Levenberg–Marquardt form.

Each realisation begins as a draw u₀ from the prior, and has its own copy of the data, with noise added. It moves
toward the minimum of ‖r‖² + (u − u₀)ᵀC⁻¹(u − u₀), where r are its residuals and C is the prior's covariance. For a
linear model those minima are draws from the posterior. `update.py` has the steps, with a damping λ.

All share one Jacobian G, which `sensitivities.py` finds from the ensemble itself. So an iteration takes one run for
each realisation, however many the parameters. A few values of λ are first tried on a few realisations.

One further realisation, the base, begins at the prior's mean and has no noise. It is the answer's one best point.

A given ensemble may have its own values of fixed parameters. Each realisation is then run with those, and keeps them.

If the model proves linear, two iterations are enough. The runs of the others then go to further draws from the prior,
which sharpen G. Otherwise no iteration depends on how many are to follow, so a finished run can be made longer.

Reference: Chen and Oliver, "Levenberg–Marquardt forms of the iterative ensemble smoother for efficient history matching
and uncertainty quantification", Computational Geosciences 17 (2013).
"""

from dataclasses import field
from typing import Any

import numpy as np

from ensemble.engine.protocol import StepContext, Steps
from ensemble.methods.inversion.chains import Inverting, RunOutputs, data_rows, measurements, residuals_of, run
from ensemble.methods.inversion.noise import conflicts, draw_noise, in_own_units
from ensemble.methods.inversion.prior import GaussianPrior
from ensemble.methods.inversion.update import Earlier, Update
from ensemble.problem.definition import BASE, FEWEST_REALIZATIONS
from ensemble.problem.objective import Objective
from ensemble.records import TINY, Array, Table, frozen, record

_MOST_EXTRA_VALUES = 15_000_000  # in the further draws for a linear model
_SEEDS = 2**62
# The rest are tuned.
_TESTED = 5  # realisations
_DAMPINGS = np.array([0.0, 1e-3, 1e-2, 0.1, 1.0, 10.0])  # times the misfit for each observation
_LINEAR = 1e-6  # of the ensemble's spread, by which a linear model's base may differ from its mean
_LINEAR_ITERATIONS = 2
_CONFOUNDED = 0.01  # of a parameter's variance: with less of its own, its effect cannot be told from the fixed ones'
_FULL_ITERATIONS = 2  # after which the steps only refine, and a realisation takes none that fits worse
_WORSE = 2.0  # A realisation whose misfit would grow by this factor, and by its expected value, stays where it was.
_STRAY_IN_REGRESSION = 4.0  # times the median misfit; such a realisation's sensitivities are not the others'
_STRAY = 10.0  # likewise; it has stuck in some far corner, and is dropped
_PATIENCE = 3  # iterations before that
_PROGRESS = 0.02  # of the misfit; an undamped iteration that changes it by less is the last
_FITTED = 2.0  # times the number of observations, which is the mean misfit of true posterior draws

TRIALS = _TESTED * len(_DAMPINGS)


def base_of(objective: Objective, size: int | None = None, restarted: bool = False) -> Array:
    """Where the base begins, in an ensemble of that size: in the prior, or else where a restart has it."""
    space = objective.space
    given = objective.info.inversion
    base, ensemble = given.restart if restarted and given.restart else (given.base, given.ensemble)
    if ensemble is None:
        return space.clip(GaussianPrior(objective).mean)
    return space.clip(space.coordinates(ensemble[:size]).mean(axis=0)) if base is None else space.coordinates(base)


@record("smoother.ensemble")
class Ensemble(Inverting):
    """Its arrays have a row for each realisation that is still alive. The first is the base."""

    size: int
    most_iterations: int
    prior: Array | None = None
    members: Array | None = None
    outputs: Array | None = None
    noise: Array | None = None  # in the units of the data's residuals
    numbers: Array | None = None  # that they began with
    names: list[str] | None = None  # by those numbers, if they were given
    fixed: tuple[Array, Array] | None = None  # the places of fixed parameters that vary among them, and their values
    prior_outputs: Array | None = None  # of all that worked then; NaN after a restart
    prior_noise: Array | None = None  # likewise, in the observations' own units
    prior_numbers: Array | None = None
    conflicts: Array | None = None  # flags the observations that the prior's outputs do not reach
    linear_seed: int | None = None  # of the further draws, if the model has proved linear
    further: list[Array] = field(default_factory=list)  # by batch, their changes in r from the base's prior
    secants: tuple[Array, Array] | None = None  # the last step, and what it changed
    weights: Array | None = None  # W, in `update.py`
    slopes: Array | None = None  # G, once the steps only refine,
    patterns: Array | None = None  # and its patterns
    dropped: int = 0
    resolved: int = 0  # the directions in which the data say more than the prior
    is_steady: bool = False  # More iterations would change nothing.

    def evaluations_needed(self, context: StepContext) -> int:
        if self.members is None or self._lacks_draws:
            return self.size
        return len(self.members) + TRIALS

    def step(self, context: StepContext) -> Steps[None]:
        if self.members is None:
            yield from self._run_prior(context)
        elif self._lacks_draws:
            yield from self._sample_more(context)
        else:
            yield from self._iterate(context)

    def lengthen(self, objective: Objective, iterations: int) -> bool:
        """A linear model's further draws come before its iterations, so with more of them it begins those again."""
        if iterations <= self.most_iterations or self.ending in ("failed", "rejected"):
            return False
        self.most_iterations = iterations
        if self._lacks_draws and self.iteration and not self.dropped:
            assert self.prior is not None and self.prior_outputs is not None and self.noise is not None
            self.iteration = 0
            self.secants = None
            self.weights = np.zeros_like(self.noise)
            self._move_to(objective, self.prior, self.prior_outputs)
        elif self.is_steady:
            return False
        self.is_steady = False
        self.ending = ""
        return True

    @property
    def _batches(self) -> int:
        """Of further draws."""
        n = self.u.shape[1]
        useful = 0 if self.linear_seed is None else min(n, _MOST_EXTRA_VALUES // n) // self.size
        return max(min(self.most_iterations - _LINEAR_ITERATIONS, useful), 0)

    @property
    def _lacks_draws(self) -> bool:
        return len(self.further) < self._batches

    # The prior.

    def _run_prior(self, context: StepContext) -> Steps[None]:
        objective = context.objective
        given = objective.info.inversion
        prior = self._drawn(context)
        members = prior
        if given.restart is not None:
            restarted = context.space.coordinates(given.restart[1][: self.size])
            members = np.vstack([base_of(objective, self.size, restarted=True), restarted])
        self.names = given.names and given.names[: self.size]
        if given.ensemble is not None and given.varying is not None:
            usual = context.space.natural(members[:1], snapped=False)[:, given.varying]
            self.fixed = given.varying, np.vstack([usual, given.ensemble[: self.size, given.varying]])
        outputs, r = yield from self._run_first(context, members)
        works = np.isfinite(r[:, 0])
        if not works[0] and works.any():  # The realisation that fits best stands in for the base.
            stand_in = np.nanargmin(np.sum(r * r, axis=1))
            prior[0], members[0], outputs[0], r[0] = prior[stand_in], members[stand_in], outputs[stand_in], r[stand_in]
            if self.fixed is not None:  # The base has its own values of those.
                outputs[:1], r[:1] = yield from self._run(context, members[:1], np.zeros(1, int))
            works[0] = np.isfinite(r[0, 0])
        if works.sum() <= FEWEST_REALIZATIONS or not works[0]:
            self.dropped = int((~works[1:]).sum())
            self.output = None
            self.ending = "failed"
            return
        self.prior = frozen(prior)
        self.numbers = np.arange(-1, self.size)
        self._draw_noise(context, works, r)
        self._keep(works)
        members = self.prior if members is prior else members[works]
        self._begin_at(context, members, outputs[works], r[works])

    def _drawn(self, context: StepContext) -> Array:
        objective = context.objective
        given = objective.info.inversion
        if given.ensemble is None:
            draws = context.space.clip(GaussianPrior(objective).draw(context.rng, self.size))
        else:
            draws = context.space.coordinates(given.ensemble[: self.size])
        return np.vstack([base_of(objective, self.size), draws])

    def _run_first(self, context: StepContext, members: Array) -> Steps[RunOutputs]:
        """Only those whose outputs are not known, from the probe or from a restart."""
        objective = context.objective
        known = objective.info.inversion.outputs
        outputs = np.full((len(members), context.properties.output_size or 1), np.nan)
        if known is not None:
            outputs[:] = known[: len(members)]
        if self.output is not None and np.allclose(context.space.snap(members[0]), self.u[0], rtol=1e-12, atol=0):
            outputs[0] = self.output
        rows = np.flatnonzero(np.isnan(outputs[:, 0]))
        if rows.size:
            outputs[rows], _ = yield from self._run(context, members[rows], rows)
        return RunOutputs(outputs, residuals_of(objective, members, outputs))

    def _draw_noise(self, context: StepContext, works: Array, r: Array) -> None:
        """And finds the data that conflict with the prior."""
        objective = context.objective
        data = data_rows(objective, r.shape[1])
        noise = np.zeros((len(works), data.sum()))
        noise[works] = draw_noise(objective, context.rng, np.flatnonzero(works), data)
        if self.names and BASE in self.names:
            noise[1 + self.names.index(BASE)] = noise[0]
        self.prior_noise = in_own_units(objective, noise[works], data)
        self.prior_numbers = np.flatnonzero(works) - 1
        self.conflicts = np.zeros(data.size, bool)
        self.conflicts[data] = conflicts(r[works][:, data], noise[works], objective.info.inversion.conflict_sigmas)
        if objective.info.inversion.drops_conflicts:
            self.left_out = self.conflicts
        self.noise = noise[:, self.data(objective, data.size)[data]]
        self.weights = np.zeros_like(self.noise)

    def _begin_at(self, context: StepContext, members: Array, outputs: Array, r: Array) -> None:
        objective = context.objective
        given = objective.info.inversion
        r = r[:, self.data(objective, r.shape[1])]
        self.prior_outputs = frozen(outputs if given.restart is None else np.full(outputs.shape, np.nan))
        self._move_to(objective, members, outputs)
        self.ending = "prior" if not self.most_iterations else "" if r.size else "conflicts"
        alive = ~self._bad(objective, r)
        if alive.sum() <= FEWEST_REALIZATIONS:
            self.ending = "rejected"
        elif not alive.all():
            self._keep(alive)
            self._move_to(objective, members[alive], outputs[alive])
        is_centred = (
            np.linalg.norm(one[1:].mean(axis=0) - one[0]) <= _LINEAR * np.linalg.norm(one[1:].std(axis=0))
            for one in (r, members)
        )
        if given.ensemble is None and all(is_centred):
            self.linear_seed = int(context.rng.integers(_SEEDS))

    def _further_draws(self, objective: Objective, batch: int) -> Array:
        """They are drawn again whenever they are needed, since they are large."""
        assert self.linear_seed is not None
        rng = np.random.default_rng([self.linear_seed, batch])
        return objective.space.clip(GaussianPrior(objective).draw(rng, self.size))

    def _sample_more(self, context: StepContext) -> Steps[None]:
        assert self.prior_outputs is not None
        objective = context.objective
        outputs, _ = yield from run(context, self._further_draws(objective, len(self.further)), snapped=False)
        self.further.append(self._signed(objective, outputs) - self._signed(objective, self.prior_outputs[:1]))

    # An iteration.

    def _run(self, context: StepContext, points: Array, rows: Array) -> Steps[RunOutputs]:
        """Each point as one of these realisations."""
        return run(context, points, snapped=False, fixed=self.fixed and (self.fixed[0], self.fixed[1][rows]))

    def _signed(self, objective: Objective, outputs: Array) -> Array:
        """The data's residuals. That of a limit is not cut off where the limit is kept, so it is smooth."""
        r = residuals_of(objective, self.u, outputs, one_sided=False)
        return np.asarray(r[:, self.data(objective, r.shape[1])])

    def _sides(self, objective: Objective) -> Array | None:
        sides = objective.info.sides
        return None if sides is None else sides[self.data(objective, sides.size)]

    def _counted(self, objective: Objective, signed: Array) -> Array:
        sides = self._sides(objective)
        return signed if sides is None else np.where(signed * sides < 0, 0.0, signed)

    def _bad(self, objective: Objective, r: Array) -> Array:
        """Flags those whose misfit to their own data is above a control file's limits. The base is never one."""
        given = objective.info.inversion
        misfits = np.sum((r - self.noise) ** 2, axis=1)
        limit = given.bad_misfit or np.inf
        if (sigmas := given.bad_sigmas or 0.0) > 0:
            limit = min(limit, float(misfits.mean()) + sigmas * float(misfits.std(ddof=1)))
        elif sigmas < 0:
            limit = min(limit, float(np.percentile(misfits, -sigmas)))
        return np.append(False, misfits[1:] > limit)

    def _iterate(self, context: StepContext) -> Steps[None]:
        assert self.members is not None and self.outputs is not None
        assert self.noise is not None and self.weights is not None
        objective = context.objective
        signed = self._signed(objective, self.outputs)
        r = self._counted(objective, signed)
        count = r.shape[1]
        misfits = np.sum((r - self.noise) ** 2, axis=1)
        refines = self.slopes is not None
        update = self._update(objective, signed, r)
        damping = yield from self._best_damping(context, update, signed, misfits)
        members, weights = self._moved(context, update, signed, slice(None), damping)
        outputs, _ = yield from self._run(context, members, np.arange(len(r)))
        new_signed = self._signed(objective, outputs)
        new = self._counted(objective, new_signed)
        worked = np.isfinite(new[:, 0])
        alive = np.append(True, worked[1:])
        if alive.sum() <= FEWEST_REALIZATIONS:
            self.ending = "failed"
            return

        stays = ~(np.sum((new - self.noise) ** 2, axis=1) <= (misfits if refines else _WORSE * misfits + count))
        reached = np.where(stays[:, None], r, new)
        alive &= ~self._bad(objective, reached)
        if alive.sum() <= FEWEST_REALIZATIONS:
            self.ending = "rejected"
            return

        self.secants = frozen(_rows(members - self.members, worked)), (new_signed - signed)[worked]
        members[stays] = self.members[stays]
        outputs[stays] = self.outputs[stays]
        weights[stays] = self.weights[stays]
        self.weights = weights
        self.iteration += 1
        if self.iteration >= _PATIENCE:
            alive[1:] &= ~_strays(reached, _STRAY)[1:]
        self._keep(alive)
        self.resolved = update.resolved
        if self.iteration >= _FULL_ITERATIONS and self.linear_seed is None and context.space.n >= len(r):
            self.slopes = frozen(update.G)
            self.patterns = update.patterns

        before = float(self.log[-1]["misfit"][0])
        self._move_to(objective, _rows(members, alive), outputs[alive], damping)
        misfit = float(self.log[-1]["misfit"][0])
        self.is_steady = abs(misfit - before) < _PROGRESS * before and damping < 1
        if self.is_steady or self.iteration >= self.most_iterations - self._batches:
            expected = self._measurements(objective) * max(self._noise_variance(objective), 1.0)
            self.ending = "converged" if misfit <= _FITTED * expected else "stalled" if self.is_steady else "iterations"

    def _measurements(self, objective: Objective) -> int:
        assert self.outputs is not None
        return measurements(objective, self.data(objective, residuals_of(objective, self.u, self.outputs[:1]).shape[1]))

    def _noise_variance(self, objective: Objective) -> float:
        """In the units of the residuals. It is 1, unless a control file sets the noise apart from the weights."""
        assert self.noise is not None
        given = objective.info.inversion
        is_usual = (given.noise is None and given.noise_sigma is None) or not self.noise.size
        return 1.0 if is_usual else float(np.mean(self.noise[1:] ** 2))

    def _update(self, objective: Objective, signed: Array, r: Array) -> Update:
        assert self.members is not None and self.prior is not None
        draws = self.prior[1:]
        past = None
        if self.linear_seed is not None:
            A, D, count = self._sampled(objective)
            draws = A[:count]
        else:
            typical = ~_strays(r, _STRAY_IN_REGRESSION)
            A, D = _centred(self.members[typical]), _centred(signed[typical])
            if self.fixed is not None:
                A, D = _apart_from(_centred(self.fixed[1][typical]), A, D)
            if self.secants and self.slopes is not None:
                past = Earlier(self.slopes, self.patterns, self.iteration - 1, *self.secants)
        only_draws = objective.info.inversion.prior_from_draws
        return Update(GaussianPrior(objective), A, D, signed, self._sides(objective), draws, only_draws, past)

    def _sampled(self, objective: Objective) -> tuple[Array, Array, int]:
        """Of a linear model: all the changes that are known, in u and in r; and how many of those are draws."""
        assert self.prior is not None and self.prior_outputs is not None
        assert self.numbers is not None and self.prior_numbers is not None
        first = self._signed(objective, self.prior_outputs)
        changes = [first[np.isin(self.prior_numbers, self.numbers)][1:] - first[0], *self.further]
        works = [np.isfinite(batch[:, 0]) for batch in changes]
        count = int(sum(map(np.sum, works)))
        steps, last = self.secants or (self.prior[:0], first[:0])
        A = np.empty((count + len(steps), self.prior.shape[1]))
        end = 0
        for batch, flags in enumerate(works):
            draws = self._further_draws(objective, batch - 1) if batch else self.prior[1:]
            np.subtract(_rows(draws, flags), self.prior[0], out=A[end : (end := end + flags.sum())])
        A[count:] = steps
        return A, np.vstack([*(batch[flags] for batch, flags in zip(changes, works, strict=True)), last]), count

    def _best_damping(self, context: StepContext, update: Update, signed: Array, misfits: Array) -> Steps[float]:
        """The realisations that try them are spread evenly from the best to the worst."""
        assert self.noise is not None
        objective = context.objective
        size, count = signed.shape
        tested = np.argsort(misfits, kind="stable")[(np.arange(_TESTED) * 2 + 1) * size // (2 * _TESTED)]
        dampings = _DAMPINGS * max(np.median(misfits) / count, 1.0)
        trials = np.vstack([self._moved(context, update, signed, tested, damping)[0] for damping in dampings])
        outputs, _ = yield from self._run(context, trials, np.tile(tested, len(dampings)))
        tried = self._counted(objective, self._signed(objective, outputs)).reshape(len(dampings), _TESTED, count)
        after = np.sum((tried - self.noise[tested]) ** 2, axis=2)
        after = np.where(np.isnan(after), _WORSE * misfits[tested], after)
        return float(dampings[np.argmin(np.log(after + count * _PROGRESS).mean(axis=1))])

    def _moved(
        self, context: StepContext, update: Update, signed: Array, rows: Array | slice, damping: float
    ) -> tuple[Array, Array]:
        """Where these realisations would go, and their weights there."""
        assert self.members is not None and self.prior is not None
        assert self.noise is not None and self.weights is not None
        offsets = self.members[rows] - self.prior[rows]
        moved, weights = update.steps(offsets, signed[rows] - self.noise[rows], self.weights[rows], damping)
        moved += self.members[rows]
        return np.clip(moved, context.space.low, context.space.high, out=moved), weights

    def _keep(self, alive: Array) -> None:
        assert self.prior is not None and self.noise is not None
        assert self.numbers is not None and self.weights is not None
        self.dropped += int((~alive).sum())
        self.prior = frozen(_rows(self.prior, alive))
        self.noise = self.noise[alive]
        self.weights = self.weights[alive]
        self.numbers = self.numbers[alive]
        self.fixed = self.fixed and (self.fixed[0], self.fixed[1][alive])

    def _move_to(self, objective: Objective, members: Array, outputs: Array, damping: float = np.nan) -> None:
        r = residuals_of(objective, members, outputs)
        self.members = frozen(members)
        self.outputs = frozen(outputs)
        self.u = members[:1].copy()
        self.output = outputs[0].copy()
        self.cost = np.array([np.sum(r[0, self.data(objective, r.shape[1])] ** 2)])
        self.note(objective, r[1:], damping=damping, realizations=len(r) - 1)

    # For the file.

    def _natural(self, objective: Objective, first: int = 0) -> Array:
        assert self.members is not None
        x = objective.space.natural(self.members[first:], snapped=False)
        if self.fixed is not None:
            x[:, self.fixed[0]] = self.fixed[1][first:]
        return x

    def ensemble(self, objective: Objective) -> Table | None:
        if self.members is None or self.outputs is None or self.numbers is None:
            return None
        r = residuals_of(objective, self.members, self.outputs)
        data = self.data(objective, r.shape[1])
        names, group_of_row = objective.named_groups(r.shape[1])
        squares = r * r * ~(np.zeros(data.size, bool) if self.left_out is None else self.left_out)
        return {
            "iteration": np.full(len(r), self.iteration),
            "realization": self.numbers,
            "x": frozen(self._natural(objective)),
            "outputs": self.outputs[:, : r.shape[1]],
            "misfit": squares[:, data].sum(axis=1),
            "noisy_misfit": np.sum((r[:, data] - self.noise) ** 2, axis=1),
            "by_group": np.array([np.bincount(group_of_row, row, len(names)) for row in squares]),
        }

    def products(self, objective: Objective) -> dict[str, dict[str, Any]]:
        assert self.members is not None and self.outputs is not None and self.numbers is not None
        assert self.prior is not None and self.prior_outputs is not None
        draws = self.members[1:]
        prior_r = residuals_of(objective, self.u, self.prior_outputs)
        size = prior_r.shape[1]
        own = {
            "dropped": self.dropped,
            "resolved": self.resolved,
            "prior_spread": self.prior[1:].std(axis=0, ddof=1),
            "spread": draws.std(axis=0, ddof=1),
            "surprise": np.abs(prior_r[1:].mean(axis=0)) / np.sqrt(1 + prior_r[1:].var(axis=0)),
            "measurements": self._measurements(objective),
            "noise_variance": self._noise_variance(objective),
            "realization": self.numbers[1:],
            "predicted": self.outputs[1:, :size],
            "prior_predicted": self.prior_outputs[1:, :size],
        }
        if self.conflicts is not None:  # A run that an earlier release began has none of these.
            own |= {"conflicts": self.conflicts, "noise": self.prior_noise, "noise_realization": self.prior_numbers}
        if self.names:
            own["names"] = np.array(self.names, object)
            own["realization_name"] = np.array(self.names, object)[self.numbers[1:]]
        cost = objective.values(draws, self.outputs[1:]).cost
        posterior = {"x": self._natural(objective, 1)[None], "cost": cost[None], "least": float(self.cost[0])}
        return {"inversion": own, "posterior": posterior}


def _rows(table: Array, flags: Array) -> Array:
    """If that is all of them, it is no copy."""
    return table if flags.all() else table[flags]


def _centred(rows: Array) -> Array:
    """In place."""
    rows -= rows.mean(axis=0)
    return rows


def _apart_from(fixed: Array, A: Array, D: Array) -> tuple[Array, Array]:
    """Both, less what the changes in the fixed parameters explain, so that their effect is not put down to the others.

    Each takes one of the ensemble's directions. If they would take over half, or if a free parameter varies only along
    with them, their effect is left in, as noise.
    """
    if 2 * fixed.shape[1] > len(fixed):
        return A, D
    scaled = fixed / np.maximum(fixed.std(axis=0), TINY)
    inverse = np.linalg.pinv(scaled)
    rest = A - scaled @ (inverse @ A)
    if np.any(rest.var(axis=0) < _CONFOUNDED * A.var(axis=0)):
        return A, D
    return rest, D - scaled @ (inverse @ D)


def _strays(r: Array, factor: float) -> Array:
    """Those whose misfit is so many times the median, and too great for chance. None, if few would be left."""
    misfits = np.sum(r * r, axis=1)
    strays = misfits > factor * (np.median(misfits) + r.shape[1])
    return np.asarray(strays & (np.sum(~strays) > 2 * FEWEST_REALIZATIONS))
