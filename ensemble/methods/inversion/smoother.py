"""The iterative ensemble smoother, in Levenberg–Marquardt form.

Each realisation begins as a draw u₀ from the prior, and has its own copy of the data, with noise added. It moves
toward the minimum of ‖r‖² + (u − u₀)ᵀC⁻¹(u − u₀), where r are its residuals and C is the prior's covariance. For a
linear model those minima are draws from the posterior. `update.py` has the steps, with a damping λ.

All share one Jacobian G, which `sensitivities.py` finds from the ensemble itself. So an iteration takes one run for
each realisation, however many the parameters. A few values of λ are first tried on a few realisations.

One further realisation, the base, begins at the prior's mean and has no noise. It is the answer's one best point.

A given ensemble may have its own values of fixed parameters. Each realisation is then run with those, and keeps them.

If the model proves linear, two iterations are enough. The runs of the others then go to further draws from the prior,
which sharpen G.

Reference: Chen and Oliver, "Levenberg–Marquardt forms of the iterative ensemble smoother for efficient history matching
and uncertainty quantification", Computational Geosciences 17 (2013).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.engine.method import Settings, register
from ensemble.engine.protocol import StepContext, Steps
from ensemble.engine.strategy import SearchContext, Strategy
from ensemble.errors import InputError, check_count
from ensemble.methods.inversion.base import (
    InversionMethod,
    InversionStrategy,
    Inverting,
    Runs,
    data_rows,
    residuals_of,
    run,
)
from ensemble.methods.inversion.noise import draw_noise
from ensemble.methods.inversion.prior import GaussianPrior, check_prior
from ensemble.methods.inversion.update import Earlier, Update
from ensemble.problem.definition import BASE, FEWEST_REALIZATIONS, MOST_REALIZATIONS
from ensemble.problem.objective import Objective
from ensemble.records import TINY, Array, record

_REALIZATIONS = 300  # With these, and the trials of λ, a run takes under 2,000 evaluations.
_ITERATIONS = 5
_MOST_VALUES = 100_000_000  # realisations × parameters; one copy of the ensemble then takes 800 MB
_MOST_EXTRA_VALUES = 15_000_000  # in the further draws for a linear model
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
_PATIENCE = 5  # iterations before that
_PROGRESS = 0.02  # of the misfit; an undamped iteration that changes it by less is the last
_FITTED = 2.0  # times the number of observations, which is the mean misfit of true posterior draws


@dataclass(frozen=True, kw_only=True)
class Smoother(Settings):
    """The iterative ensemble smoother, for up to 200,000 parameters. Its ensemble is the result's `posterior`.

    Args:
        realizations: The size of the ensemble. By default, a control file's, or 300.
        iterations: The most, each of which runs every realisation once. By default, a control file's NOPTMAX, or 5.
    """

    realizations: int | None = None
    iterations: int | None = None

    def __post_init__(self) -> None:
        if self.realizations is not None:
            self._set(
                realizations=check_count(
                    "realizations", self.realizations, least=FEWEST_REALIZATIONS, most=MOST_REALIZATIONS
                )
            )
        if self.iterations is not None:
            self._set(iterations=check_count("iterations", self.iterations, least=0))


@register("smoother", Smoother)
class SmootherMethod(InversionMethod[Smoother]):
    most_parameters = None
    checks_derivatives = False
    takes_starts = False

    def strategy(self, search: SearchContext) -> Strategy:
        objective = search.objective
        start = search.best.u[None].copy()
        return InversionStrategy(
            Ensemble(start, np.full(1, np.inf), self._size(objective), self._iterations(objective))
        )

    def check(self, objective: Objective) -> None:
        super().check(objective)
        check_prior(objective)
        definition = objective.definition
        is_weighted = definition.absolute_sigma or definition.likelihood or objective.info.inversion.weights_are_sigmas
        if not is_weighted and objective.groups and all(group.sigma is None for group in objective.groups):
            raise InputError("The smoother needs to know the data's noise. Give sigma.")
        if (values := self._size(objective) * objective.space.n) > _MOST_VALUES:
            raise InputError(f"Realisations × parameters is {values:,}; the limit is {_MOST_VALUES:,}. Use fewer.")

    def usual_evaluations(self, n: int) -> int:
        return _evaluations(self.settings.realizations or _REALIZATIONS, self.settings.iterations or _ITERATIONS)

    def usual_evaluations_for(self, objective: Objective) -> int:
        return _evaluations(self._size(objective), self._iterations(objective))

    def _iterations(self, objective: Objective) -> int:
        if self.settings.iterations is not None:
            return self.settings.iterations
        return objective.info.inversion.iterations or _ITERATIONS

    def _size(self, objective: Objective) -> int:
        given = objective.info.inversion
        wanted = self.settings.realizations or given.realizations
        if given.names is None:
            return wanted or _REALIZATIONS
        most = len(given.names) if given.noise is None else len(given.noise) - 1
        return min(wanted or most, most)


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
    prior_outputs: Array | None = None
    sampled: tuple[Array, Array] | None = None  # of a linear model: offsets from the base's prior, in u and in r
    extra_batches: int = 0  # of those, that are still to be run
    secants: tuple[Array, Array] | None = None  # the last step, and what it changed
    weights: Array | None = None  # W, in `update.py`
    slopes: Array | None = None  # G, once the steps only refine,
    patterns: Array | None = None  # and its patterns
    dropped: int = 0
    resolved: int = 0  # the directions in which the data say more than the prior

    def evaluations_needed(self, context: StepContext) -> int:
        if self.members is None or self.extra_batches:
            return self.size + 1
        return len(self.members) + _TESTED * len(_DAMPINGS)

    def step(self, context: StepContext) -> Steps[None]:
        if self.members is None:
            yield from self._run_prior(context)
        elif self.extra_batches:
            yield from self._sample_more(context)
        else:
            yield from self._iterate(context)

    def _run_prior(self, context: StepContext) -> Steps[None]:
        objective = context.objective
        space = context.space
        given = objective.info.inversion
        members = self._first_members(context)
        self.names = given.names and given.names[: self.size]
        if given.ensemble is not None and given.varying is not None:
            usual = space.natural(members[:1], snapped=False)[:, given.varying]
            self.fixed = given.varying, np.vstack([usual, given.ensemble[: self.size, given.varying]])
        outputs, r = yield from self._run(context, members, np.arange(len(members)))
        works = np.isfinite(r[:, 0])
        if not works[0] and works.any():  # The realisation that fits best stands in for the base.
            stand_in = np.nanargmin(np.sum(r * r, axis=1))
            members[0], outputs[0], r[0] = members[stand_in], outputs[stand_in], r[stand_in]
            if self.fixed is not None:  # The base has its own values of those.
                outputs[:1], r[:1] = yield from self._run(context, members[:1], np.zeros(1, int))
            works[0] = np.isfinite(r[0, 0])
        self.dropped = int((~works[1:]).sum())
        if works.sum() <= FEWEST_REALIZATIONS or not works[0]:
            self.ending = "failed"
            return
        data = data_rows(objective, r.shape[1])
        self.noise = draw_noise(objective, context.rng, np.flatnonzero(works), data)
        self.weights = np.zeros_like(self.noise)
        self.numbers = np.flatnonzero(works) - 1
        if self.names and BASE in self.names:
            self.noise[self.numbers == self.names.index(BASE)] = self.noise[0]
        self.fixed = self.fixed and (self.fixed[0], self.fixed[1][works])
        self.prior = members[works]
        self.prior_outputs = outputs[works]
        self._move_to(objective, self.prior.copy(), outputs[works])
        self.ending = "iterations" if not self.most_iterations else ""
        alive = ~self._bad(objective, r[works][:, data])
        if alive.sum() <= FEWEST_REALIZATIONS:
            self.ending = "rejected"
        elif not alive.all():
            self._keep(alive)
            self._move_to(objective, self.prior.copy(), outputs[works][alive])
        offsets = members[works][1:] - members[0], (r[works][1:] - r[0])[:, data]
        centred = all(np.linalg.norm(one.mean(axis=0)) <= _LINEAR * np.linalg.norm(one.std(axis=0)) for one in offsets)
        if centred and given.ensemble is None:
            self.sampled = offsets
            useful = min(space.n, _MOST_EXTRA_VALUES // space.n) // self.size
            self.extra_batches = max(min(self.most_iterations - _LINEAR_ITERATIONS, useful), 0)
            self.most_iterations -= self.extra_batches

    def _first_members(self, context: StepContext) -> Array:
        space = context.space
        given = context.objective.info.inversion
        if given.ensemble is None:
            prior = GaussianPrior(context.objective)
            return space.clip(np.vstack([prior.mean, prior.draw(context.rng, self.size)]))
        draws = space.coordinates(given.ensemble[: self.size])
        base = draws.mean(axis=0) if given.base is None else space.coordinates(given.base)
        return space.clip(np.vstack([base, draws]))

    def _run(self, context: StepContext, points: Array, rows: Array) -> Steps[Runs]:
        """Each point as one of these realisations."""
        return run(context, points, snapped=False, fixed=self.fixed and (self.fixed[0], self.fixed[1][rows]))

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

    def _sample_more(self, context: StepContext) -> Steps[None]:
        assert self.sampled is not None and self.prior is not None and self.prior_outputs is not None
        objective = context.objective
        draws = context.space.clip(GaussianPrior(objective).draw(context.rng, self.size))
        _, r = yield from run(context, draws, snapped=False)
        works = np.isfinite(r[:, 0])
        changes = (r - residuals_of(objective, self.prior[:1], self.prior_outputs[:1]))[
            :, data_rows(objective, r.shape[1])
        ]
        new = (draws - self.prior[0])[works], changes[works]
        self.sampled = np.vstack([self.sampled[0], new[0]]), np.vstack([self.sampled[1], new[1]])
        self.extra_batches -= 1

    def _iterate(self, context: StepContext) -> Steps[None]:
        assert self.members is not None and self.outputs is not None
        assert self.noise is not None and self.weights is not None
        objective = context.objective
        r = residuals_of(objective, self.members, self.outputs)
        data = data_rows(objective, r.shape[1])
        r = r[:, data]
        count = r.shape[1]
        misfits = np.sum((r - self.noise) ** 2, axis=1)
        refines = self.slopes is not None
        update = self._update(objective, r)
        damping = yield from self._best_damping(context, update, r, misfits)
        members, weights = self._moved(context, update, r, np.arange(len(r)), damping)
        outputs, new = yield from self._run(context, members, np.arange(len(r)))
        new = new[:, data]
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

        self.secants = (members - self.members)[worked], (new - r)[worked]
        members[stays] = self.members[stays]
        outputs[stays] = self.outputs[stays]
        weights[stays] = self.weights[stays]
        self.weights = weights
        if self.iteration + 1 >= min(_PATIENCE, max(self.most_iterations, _FULL_ITERATIONS + 1)):
            alive[1:] &= ~_strays(reached, _STRAY)[1:]
        self._keep(alive)
        self.iteration += 1
        self.resolved = update.resolved
        if self.iteration >= _FULL_ITERATIONS and self.sampled is None and context.space.n >= len(r):
            self.slopes = update.G
            self.patterns = update.patterns

        before = float(self.log[-1]["misfit"][0])
        self._move_to(objective, members[alive], outputs[alive], damping)
        misfit = float(self.log[-1]["misfit"][0])
        steady = abs(misfit - before) < _PROGRESS * before and damping < 1
        if steady or self.iteration >= self.most_iterations:
            expected = count * max(self._noise_variance(objective), 1.0)
            self.ending = "converged" if misfit <= _FITTED * expected else "stalled" if steady else "iterations"
            self.sampled = self.secants = self.slopes = self.patterns = None

    def _noise_variance(self, objective: Objective) -> float:
        """In the units of the residuals. It is 1, unless a control file sets the noise apart from the weights."""
        assert self.noise is not None
        given = objective.info.inversion
        return 1.0 if given.noise is None and given.noise_sigma is None else float(np.mean(self.noise[1:] ** 2))

    def _update(self, objective: Objective, r: Array) -> Update:
        assert self.members is not None and self.prior is not None
        typical = ~_strays(r, _STRAY_IN_REGRESSION)
        A, D = self.sampled or (_centred(self.members[typical]), _centred(r[typical]))
        if self.fixed is not None:
            A, D = _apart_from(_centred(self.fixed[1][typical]), A, D)
        draws = self.prior[1:] if self.sampled is None else A
        past = None
        if self.secants and self.sampled:
            A = np.vstack([A, self.secants[0]])
            D = np.vstack([D, self.secants[1]])
        elif self.secants and self.slopes is not None:
            past = Earlier(self.slopes, self.patterns, self.iteration - 1, *self.secants)
        only_draws = objective.info.inversion.prior_from_draws
        return Update(GaussianPrior(objective), A, D, len(r), draws, only_draws, past)

    def _best_damping(self, context: StepContext, update: Update, r: Array, misfits: Array) -> Steps[float]:
        """The realisations that try them are spread evenly from the best to the worst."""
        assert self.noise is not None
        count = r.shape[1]
        tested = np.argsort(misfits, kind="stable")[(np.arange(_TESTED) * 2 + 1) * len(r) // (2 * _TESTED)]
        dampings = _DAMPINGS * max(np.median(misfits) / count, 1.0)
        trials = np.vstack([self._moved(context, update, r, tested, damping)[0] for damping in dampings])
        _, tried = yield from self._run(context, trials, np.tile(tested, len(dampings)))
        tried = tried[:, data_rows(context.objective, tried.shape[1])].reshape(len(dampings), _TESTED, count)
        after = np.sum((tried - self.noise[tested]) ** 2, axis=2)
        after = np.where(np.isnan(after), _WORSE * misfits[tested], after)
        return float(dampings[np.argmin(np.log(after + count * _PROGRESS).mean(axis=1))])

    def _moved(
        self, context: StepContext, update: Update, r: Array, rows: Array, damping: float
    ) -> tuple[Array, Array]:
        """Where these realisations would go, and their weights there."""
        assert self.members is not None and self.prior is not None
        assert self.noise is not None and self.weights is not None
        offsets = self.members[rows] - self.prior[rows]
        steps, weights = update.steps(offsets, r[rows] - self.noise[rows], self.weights[rows], damping)
        return context.space.clip(self.members[rows] + steps), weights

    def _keep(self, alive: Array) -> None:
        assert self.prior is not None and self.noise is not None
        assert self.numbers is not None and self.weights is not None
        self.dropped += int((~alive).sum())
        self.prior = self.prior[alive]
        self.noise = self.noise[alive]
        self.weights = self.weights[alive]
        self.numbers = self.numbers[alive]
        self.fixed = self.fixed and (self.fixed[0], self.fixed[1][alive])

    def _move_to(self, objective: Objective, members: Array, outputs: Array, damping: float = np.nan) -> None:
        r = residuals_of(objective, members, outputs)
        self.members = members
        self.outputs = outputs
        self.u = members[:1].copy()
        self.output = outputs[0].copy()
        self.cost = np.array([np.sum(r[0, data_rows(objective, r.shape[1])] ** 2)])
        self.note(objective, r[1:], damping=damping, realizations=len(r) - 1)

    def products(self, objective: Objective) -> dict[str, dict[str, Any]]:
        assert self.members is not None and self.outputs is not None and self.numbers is not None
        assert self.prior is not None and self.prior_outputs is not None
        space = objective.space
        draws = self.members[1:]
        size = residuals_of(objective, self.u, self.outputs[:1]).shape[1]
        prior_r = residuals_of(objective, np.resize(self.prior, (len(self.prior_outputs), space.n)), self.prior_outputs)
        own = {
            "dropped": self.dropped,
            "resolved": self.resolved,
            "prior_spread": self.prior[1:].std(axis=0, ddof=1),
            "spread": draws.std(axis=0, ddof=1),
            "surprise": np.abs(prior_r[1:].mean(axis=0)) / np.sqrt(1 + prior_r[1:].var(axis=0)),
            "noise_variance": self._noise_variance(objective),
            "realization": self.numbers[1:],
            "predicted": self.outputs[1:, :size],
            "prior_predicted": self.prior_outputs[1:, :size],
        }
        cost = objective.values(draws, self.outputs[1:]).cost
        if self.names:
            own["realization_name"] = np.array(self.names, object)[self.numbers[1:]]
        x = space.natural(draws, snapped=False)
        if self.fixed is not None:
            x[:, self.fixed[0]] = self.fixed[1][1:]
        posterior = {"x": x[None], "cost": cost[None], "least": float(self.cost[0])}
        return {"inversion": own, "posterior": posterior}


def _centred(rows: Array) -> Array:
    return np.asarray(rows - rows.mean(axis=0))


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


def _evaluations(size: int, iterations: int) -> int:
    return (1 + iterations) * (1 + size) + iterations * _TESTED * len(_DAMPINGS)
