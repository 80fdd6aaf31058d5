"""Tikhonov regularisation: of all the fits whose misfit is the target, the one nearest to the priors.

An iteration is one Jacobian, and then a few rounds of trials. Each trial is the step of `occam.py` toward some misfit
between the present one and the target, with the weight that the linearised model needs for that. The trials of a round
run side by side, and the best is taken. It also corrects the Jacobian along its step (Broyden's update), so that the
next round needs no new one.

The run ends once the misfit is on the target, and a new Jacobian has not moved the fit far.

Reference: "Regularisation" in the PEST++ users' manual, for PHIMLIM, PHIMACCEPT, FRACPHIM, WFMIN, WFMAX and IREGADJ.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.engine.method import Settings, register
from ensemble.engine.protocol import Ask, StepContext, Steps
from ensemble.engine.strategy import SearchContext, Strategy
from ensemble.errors import check_count, check_number
from ensemble.methods.inversion.base import InversionMethod
from ensemble.methods.inversion.chains import (
    InversionStrategy,
    Inverting,
    RunOutputs,
    data_rows,
    jacobian_by_differences,
    measurements,
    output_at,
    residuals_of,
    run,
)
from ensemble.methods.inversion.occam import Occam
from ensemble.methods.inversion.prior import spread_without_prior
from ensemble.numerics.evaluation import one_chain
from ensemble.problem.objective import Objective
from ensemble.records import TINY, Array, record

_FAINT = 1e-3  # the weight of a pull toward the start, which settles what a control file's own regularisation does not
# The rest are tuned. A trial aims at misfit·(aim/misfit)^power, and goes a share of the way there.
_FIRST_TRIALS = (1.0, 1.0), (0.75, 1.0), (0.5, 1.0), (0.25, 1.0), (1.0, 0.5), (1.0, 0.2)
_LATER_TRIALS = (1.0, 1.0), (0.6, 1.0), (1.0, 0.4)
_ROUNDS = 2  # of trials, for one Jacobian,
_LAST_ROUNDS = 5  # and for one that has left the fit where it was
_ON_TARGET = 0.02  # the share by which the misfit may differ from the target
_SETTLED = 0.3  # of the fit's distance from the priors: an iteration that moves it less is the last
_SHORTER = 0.1  # multiplies the steps after a round with no gain,
_SHORTEST = 1e-4  # down to this
_PROGRESS = 0.01  # of the misfit, which an iteration must gain while it is above the target
_ABOVE_LEAST = 1.05  # times the least misfit that the linearised model allows; a lower aim only makes the step wild


@dataclass(frozen=True, kw_only=True)
class Regularized(Settings):
    """Tikhonov regularisation toward the priors, or the start, for more parameters than the data determine.

    Args:
        target: The data's misfit to reach: their sum of squared weighted residuals. By default it is a control file's
            PHIMLIM, or the number of observations if σ is known. Failing both, it is estimated from the data.
        iterations: The most Jacobians. By default a control file's NOPTMAX, or 30. With 0, it only finds the errors
            at the start. A finished run can be resumed with more.
    """

    target: float | None = None
    iterations: int | None = None

    def __post_init__(self) -> None:
        if self.target is not None:
            self._set(target=check_number("target", self.target, 0))
        if self.iterations is not None:
            self._set(iterations=check_count("iterations", self.iterations, least=0))


@register("regularized", Regularized)
class RegularizedMethod(InversionMethod[Regularized]):
    usual_iterations = 30

    def strategy(self, search: SearchContext) -> Strategy:
        objective = search.objective
        given = objective.info.inversion
        target = self.settings.target or given.target
        best = search.best
        if target is None and (objective.definition.absolute_sigma or given.weights_are_sigmas):
            target = float(measurements(objective, data_rows(objective, objective.data_residuals(best.r).size)))
        chains = Tikhonov(
            best.u[None].copy(),
            np.full(1, np.inf),
            output=output_at(objective, best),
            target=target or 0.0,
            estimates_target=target is None,
            wanted=target,
            accept=max(given.accept or 0.0, target or 0.0) if self.settings.target is None else 0.0,
            most_iterations=self.iterations(objective),
        )
        return InversionStrategy(chains)

    def usual_evaluations(self, n: int) -> int:
        return 4 * (n + len(_FIRST_TRIALS) + len(_LATER_TRIALS))


@record("regularized.chains")
class Tikhonov(Inverting):
    target: float
    estimates_target: bool
    accept: float  # a misfit above the target that will do
    most_iterations: int
    wanted: float | None = None  # the target as it was given, which limits on the weight may have moved
    J: Array | None = None  # of the observations' residuals, with the corrections so far
    measured: Array | None = None  # the same, without them
    output_slopes: Array | None = None  # of an external program, as they were found
    unmeasured: Array | None = None  # flags the parameters whose difference runs have all failed
    first_output: Array | None = None
    before: Array | None = None  # `u`, when the Jacobian was found
    misfit_before: float = np.inf
    wants_jacobian: bool = True
    rounds: int = 0  # since the Jacobian
    reach: float = 1.0  # multiplies the steps
    mu: float = 1.0
    variance: float = 1.0  # of the weighted residuals' noise

    @property
    def _is_limited(self) -> bool:
        return self.wanted not in (None, self.target)

    @property
    def _acceptable(self) -> float:
        return 0.0 if self._is_limited else self.accept

    def evaluations_needed(self, context: StepContext) -> int:
        if self.output is None or (self.wants_jacobian and _has_exact_slopes(context.objective)):
            return 1
        return context.objective.breadth if self.wants_jacobian else len(_FIRST_TRIALS)

    def lengthen(self, objective: Objective, iterations: int) -> bool:
        is_unsettled = self.ending == "converged" and self.wants_jacobian
        if iterations <= self.most_iterations or not (is_unsettled or self.ending in ("", "iterations", "jacobian")):
            return False
        self.most_iterations = iterations
        self.ending = ""
        return True

    def step(self, context: StepContext) -> Steps[None]:
        objective = context.objective
        if self.output is None:
            (self.output,), _ = yield from run(context, self.u)
            return
        at = RunOutputs(self.output[None], residuals_of(objective, self.u, self.output[None]))
        if not self.log:
            self.first_output = at.output[:, : at.r.shape[1]]
            self._note(objective, at.r)
        if self.wants_jacobian:
            yield from self._find_jacobian(context, at)
        else:
            yield from self._try_steps(context, at.r[0])

    def _find_jacobian(self, context: StepContext, at: RunOutputs) -> Steps[None]:
        objective = context.objective
        given = objective.info.inversion
        J = None
        if _has_exact_slopes(objective):
            J = (yield Ask(self.u, one_chain(1), "jacobian"))[0, :, : at.r.shape[1]].copy()
        if J is None or not np.isfinite(J).all():
            slopes, J = yield from jacobian_by_differences(context, self.u[0], at)
            if objective.info.workspace is not None:
                self.output_slopes = _with_earlier_columns(slopes, self.output_slopes)
        failed: Array = ~np.all(np.isfinite(J), axis=1)
        self.unmeasured = failed if self.unmeasured is None else failed & self.unmeasured
        self.J = self.measured = _with_earlier_columns(J, self.J)
        self.before = self.u[0].copy()
        self.misfit_before = float(self.cost[0])
        self.iteration += 1
        self.ending = "" if self.most_iterations else "jacobian"
        self.rounds = 0
        self.wants_jacobian = False
        if self.estimates_target:
            occam, _, _ = self._linearised(objective, at.r[0])
            mu, self.variance = occam.likeliest()
            self.target = occam.misfit(mu)
        elif self.wanted and (given.least_weight or given.most_weight):
            occam, _, _ = self._linearised(objective, at.r[0])
            least = occam.misfit(given.least_weight) if given.least_weight else 0.0
            most = occam.misfit(given.most_weight) if given.most_weight else np.inf
            self.target = max(min(max(self.wanted, least), most), TINY)

    def _try_steps(self, context: StepContext, r: Array) -> Steps[None]:
        objective = context.objective
        space = context.space
        u = self.u[0]
        misfit = float(self.cost[0])
        occam, g, R = self._linearised(objective, r)
        aim = max(
            self.target, objective.info.inversion.fraction * self.misfit_before, _ABOVE_LEAST * occam.misfit(TINY)
        )
        trials = _LATER_TRIALS if self.rounds else _FIRST_TRIALS
        aimed = {
            power: occam.step_within(max(misfit, TINY) ** (1 - power) * aim**power, space.low - u, space.high - u)
            for power in {power for power, _ in trials}
        }
        points = space.clip(np.array([u + self.reach * share * aimed[power][0] for power, share in trials]))
        tried = yield from run(context, points)

        misfits = np.nan_to_num(np.sum(tried.r[:, data_rows(objective, r.size)] ** 2, axis=1), nan=np.inf)
        roughness = np.sum((g + (points - u) @ R) ** 2, axis=1)
        best = self._best_of(np.append(misfits, misfit), np.append(roughness, g @ g), aimed[1.0][1])
        gained = best < len(points)
        self.rounds += 1
        if gained:
            self._correct_jacobian(points[best] - u, tried.r[best] - r, R)
            self.u = points[best, None].copy()
            self.output = tried.output[best].copy()
            self.mu = aimed[trials[best][0]][1]
            self.reach = min(self.reach / _SHORTER, 1.0)
            r = tried.r[best]
        elif self.rounds == 1 or self.reach < 1:
            self.mu = aimed[1.0][1]
        at_priors = occam.is_heaviest(self.mu) and (best == 0 or not gained)
        self.mu = 1.0 if occam.is_heaviest(self.mu) else self.mu
        self._note(objective, r[None])
        self._decide(gained, at_priors, g + (self.u[0] - u) @ R, R)

    def _best_of(self, misfits: Array, roughness: Array, mu: float) -> int:
        """The smoothest of those on the target. Failing any, the nearest to it. The last is the present point."""
        off = np.abs(np.log(misfits / self.target + TINY))
        on_target = (off <= _ON_TARGET) | ((misfits >= self.target) & (misfits <= self._acceptable))
        if (
            not self.rounds and misfits[-1] <= 2 * self.target
        ):  # A new Jacobian is for a smoother fit, at a like misfit.
            merit = misfits + mu * roughness
            return int(np.argmin(np.nan_to_num(merit, nan=np.inf)))
        return int(np.argmin(np.where(on_target, -1 / (1 + roughness), off)))

    def _correct_jacobian(self, step: Array, change: Array, R: Array) -> None:
        """By the least change that is measured as the regularisation measures steps."""
        assert self.J is not None
        direction = R @ (step @ R)
        if direction @ step > 0:
            self.J = self.J + np.outer(direction / (direction @ step), change - step @ self.J)

    def _decide(self, gained: bool, at_priors: bool, g: Array, R: Array) -> None:
        """What comes next: more trials, a Jacobian, or the end."""
        assert self.before is not None
        misfit = float(self.cost[0])
        high_enough = misfit >= (1 - _ON_TARGET) * self.target or at_priors
        on_target = high_enough and misfit <= max((1 + _ON_TARGET) * self.target, self._acceptable)
        settled = np.linalg.norm((self.u[0] - self.before) @ R) <= _SETTLED * np.linalg.norm(g) or at_priors
        last = self.iteration >= self.most_iterations
        if on_target and settled:
            self.ending = "converged"
        elif not gained and np.array_equal(self.u[0], self.before):
            self.reach *= _SHORTER
            self.ending = "stalled" if self.reach < _SHORTEST else ""
        elif on_target or not gained or self.rounds >= (_LAST_ROUNDS if settled or last else _ROUNDS):
            stuck = not on_target and abs(misfit - self.misfit_before) < _PROGRESS * misfit
            self.ending = ("converged" if on_target else "iterations") if last else "stalled" if stuck else ""
            self.wants_jacobian = True

    def _linearised(self, objective: Objective, r: Array, by_equations: bool = True) -> tuple[Occam, Array, Array]:
        assert self.J is not None
        data = data_rows(objective, r.size)
        g, R = _regularisation(objective, self.u[0], r, self.J, by_equations)
        return Occam(r[data], self.J[:, data], g, R), g, R

    def _note(self, objective: Objective, r: Array) -> None:
        self.note(objective, r, weight=self.mu)
        self.cost = self.log[-1]["misfit"].copy()

    def _posterior(self, objective: Objective, by_equations: bool) -> Occam:
        """The linear analysis. It has the last Jacobian as that was measured, which is the one in PEST's file."""
        assert self.J is not None and self.output is not None
        J = self.J if self.measured is None else self.measured
        (r,) = residuals_of(objective, self.u, self.output[None])
        data = data_rows(objective, r.size)
        return Occam(r[data], J[:, data], *_regularisation(objective, self.u[0], r, J, by_equations))

    def covariance(self, objective: Objective) -> Array | None:
        if self.J is None or self.output is None or not self.done:
            return None
        posterior = self._posterior(objective, by_equations=not _has_separate_prior(objective))
        covariance = self.variance * posterior.covariance(self._prior_weight(objective))
        if self.unmeasured is not None:
            covariance[self.unmeasured] = covariance[:, self.unmeasured] = np.nan
        return covariance

    def _forecasts(self, objective: Objective) -> dict[str, Array]:
        """Of the outputs that a control file names. As in PEST++, the prior has its own weight, and not the tuned one.

        The fit is not quite the posterior's mean. The `offset` leads from the one to the other.
        """
        assert self.output_slopes is not None
        slopes = self.output_slopes[:, list(objective.info.forecasts.values())]
        occam = self._posterior(objective, by_equations=False)
        return {
            "forecast_error": np.sqrt(np.sum(slopes * (occam.covariance(1.0) @ slopes), axis=0)),
            "forecast_prior_error": np.sqrt(occam.prior_variances(slopes)),
            "forecast_offset": occam.step(1.0) @ slopes,
        }

    def _prior_weight(self, objective: Objective) -> float:
        """In the posterior. A prior that states its own spread is never taken to be narrower than it says."""
        if _has_separate_prior(objective):
            return 1.0
        is_stated = _states_prior(objective) or np.isfinite(objective.priors.mean).all()
        is_capped = is_stated and not (self.estimates_target or objective.info.inversion.has_equations)
        return min(self.mu, 1.0) if is_capped else self.mu

    def products(self, objective: Objective) -> dict[str, dict[str, Any]]:
        priors = objective.info.inversion.priors or objective.priors
        spread = np.where(np.isfinite(priors.sigma), priors.sigma, spread_without_prior(objective))
        own: dict[str, Any] = {
            "target": self.target,
            "weight": self._prior_weight(objective),
            "prior_spread": spread,
            "estimated": self.estimates_target,
        }
        own["prior_predicted"] = self.first_output
        if self._is_limited:
            own["wanted"] = self.wanted
        if self.unmeasured is not None and self.unmeasured.any():
            own["unmeasured"] = objective.space.free[self.unmeasured]
        if self.J is not None and self.output is not None and self.done:
            (r,) = residuals_of(objective, self.u, self.output[None])
            own["excess"] = (float(self.cost[0]) - self._linearised(objective, r)[0].misfit(TINY)) / self.variance
            own |= self._forecasts(objective) if objective.info.forecasts and self.output_slopes is not None else {}
        return {"inversion": own} | ({} if self.output_slopes is None else {"jacobian": {"slopes": self.output_slopes}})


def _with_earlier_columns(slopes: Array, earlier: Array | None) -> Array:
    """In place of those whose runs have failed. At first, they are zero."""
    return np.where(np.isfinite(slopes), slopes, 0.0 if earlier is None else earlier)


def _has_exact_slopes(objective: Objective) -> bool:
    return objective.has_jacobian and not objective.scored and objective.loss is None


def _states_prior(objective: Objective) -> bool:
    """Whether a control file does. The bounds then fill in what it leaves out."""
    given = objective.info.inversion
    return given.priors is not None or given.sigmas_in_box is not None


def _has_separate_prior(objective: Objective) -> bool:
    """Then the equations choose the fit, and the prior gives its errors, as in PEST++."""
    return objective.info.inversion.has_equations and _states_prior(objective)


def _regularisation(objective: Objective, u: Array, r: Array, J: Array, by_equations: bool) -> tuple[Array, Array]:
    """Its residuals g, and their slopes R: of the priors, a control file's own groups, and a pull toward the start.

    Unless `by_equations`, the control file's prior takes the place of those groups.
    """
    given = objective.info.inversion
    priors = objective.priors
    g = [priors.residuals(u[None])[0]]
    R = [priors.slopes]
    has_prior = np.isfinite(priors.mean)
    weights = ~has_prior / spread_without_prior(objective)
    if by_equations and given.has_equations:
        factors = _group_factors(objective, J)
        g.append(r[given.regularising] * factors)
        R.append(J[:, given.regularising] * factors)
        norms = np.linalg.norm(R[-1], axis=1)
        weights = np.where(norms > 0, _FAINT * norms, weights)
    elif given.priors is not None:
        g.append(given.priors.residuals(u[None])[0])
        R.append(given.priors.slopes)
        weights *= np.isnan(given.priors.mean)
    pulled = np.flatnonzero(weights)
    g.append((weights * (u - objective.first))[pulled])
    R.append(np.diag(weights)[:, pulled])
    return np.concatenate(g), np.hstack(R)


def _group_factors(objective: Objective, J: Array) -> Array:
    """PEST's IREGADJ evens out the groups of regularisation: 2 by their weights, and the others by their sensitivity.

    With 3, the user's weights then count once more, as the importance of each group.
    """
    given = objective.info.inversion
    assert given.regularising is not None
    _, groups = np.unique(objective.named_groups(J.shape[1])[1][given.regularising], return_inverse=True)
    if not given.balance:
        return np.ones(groups.size)
    weights = np.abs(objective.likelihood.scaled(np.ones((1, J.shape[1])))[0, given.regularising])
    totals = np.bincount(groups, weights if given.balance == 2 else np.linalg.norm(J[:, given.regularising], axis=0))
    factors = np.where(totals > 0, totals.mean() / np.maximum(totals, TINY), 1.0)
    if given.balance == 3:
        factors *= np.bincount(groups, weights) / np.bincount(groups) / weights.mean()
    return np.asarray(factors[groups])
