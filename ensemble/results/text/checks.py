"""All the findings on a finished fit: the doubt that its search ended with, and what its tables show.

Each check yields the texts of its findings, or nothing.
"""

import json
import math
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ensemble.diagnostics.findings import DOUBTS, Finding, Severity
from ensemble.errors import GIVEN_UP
from ensemble.problem.formula import Formula
from ensemble.problem.problem import MOST_DENSE
from ensemble.problem.registered import REGISTERED, file_of
from ensemble.records import Array, Table, length, take
from ensemble.results.fit import Fit
from ensemble.results.text.combinations import combination_text
from ensemble.results.text.inversion import inversion_warnings
from ensemble.store.contents import UNFINISHED
from ensemble.studies.posterior.convergence import FEWEST_EFFECTIVE, HIGHEST_R_HAT, RUN_OFF
from ensemble.text.plain import MOST_NAMED, listed

_BETTERED = Finding(
    "bettered", Severity.DOUBT, "This is not the best fit, though the search had ended as confident of it."
)
_NOT_CONVERGED = Finding(
    "not converged",
    Severity.DOUBT,
    "The method has ended, but it has not converged: this point is not known to be a minimum. Allow it more "
    "iterations, give it another start, or use the default method.",
)

# Reasons for a run's end.
_LIMITS = "evaluations", "seconds"  # that the user set

_EXTREME = 1e150  # Derived: beyond it or its inverse, floating point cannot hold a value's square, nor so its variance.
_POWER_OF_E = re.compile(r"(?<![\w.])e\s*(\^|\*\*)")

# Tuned: a parameter is on its bound if it is within the larger of these shares of it.
_BOUND_SHARE_OF_VALUE = 1e-9
_BOUND_SHARE_OF_ERROR = 1e-6

# Tuned: a fit has drifted along a valley if a parameter exceeds both.
_DRIFT_RELATIVE_ERROR = 10_000
_DRIFT_CORRELATION = 0.999

# Tuned: a median residual beyond so many times `loss_scale` leaves well over half of the points as outliers.
_OUTLYING_MEDIAN = 1.5
# Derived: twice the median of |r| is 1.35σ for Gaussian noise, which is the usual constant of Huber's loss.
_SCALE_OVER_MEDIAN = 2

# Tuned: a reduced χ² between these changes the errors too little to warn of, however many the observations.
_HARMLESS_LOW = 0.5
_HARMLESS_HIGH = 1.2
# Derived: the normal scores that chance passes once in 10,000 fits, and once in 1,000.
_TOO_LOW_SCORE = -3.7
_TOO_HIGH_SCORE = 3.1

_MOSTLY_FAILED = 0.5  # of the evaluations
_FAR_FROM_FIT, _NEAR_SHARE = 10.0, 0.05  # standard errors, within which less than this share of a posterior lies
_SWING = 1.0  # of the data's range; tuned: an RMSE above it is no fit to the eye

_UNCLOSED_ENDS = {
    "open": "the data set no {} limit",
    "bound": "the data set no {} limit within the bounds",
    "wall": "the {} limit is set by a constraint or by the model failing, not by the data",
    "unfinished": "no {} limit has been found yet. Run the profile again to go on",
}
_SIDES = {"lower": (True, False), "upper": (False, True), "lower or upper": (True, True)}


Check = Callable[[Fit], Iterable[str]]
_CHECKS: list[tuple[str, Severity, Check]] = []  # in the order in which they are shown


def _check(code: str, severity: Severity = Severity.WARNING) -> Callable[[Check], Check]:
    def register(check: Check) -> Check:
        _CHECKS.append((code, severity, check))
        return check

    return register


@_check("incomplete")
def _incomplete(fit: Fit) -> Iterator[str]:
    """Of a merged run."""
    yield from fit.merged.get("gaps", {}).values()


def findings_of(fit: Fit) -> list[Finding]:
    found = [] if fit.is_sweep else list(_doubts(fit))
    if fit.minima and fit.inversion:
        found += [Finding("inversion", Severity.WARNING, text) for text in inversion_warnings(fit)]
    elif fit.minima:
        found += [Finding(code, severity, text) for code, severity, check in _CHECKS for text in check(fit)]
    return found


def _doubts(fit: Fit) -> Iterator[Finding]:
    if fit.reason == "confident" and fit.better is not None:
        yield _BETTERED
    elif fit.reason == "unconfirmed" or (fit.reason == "finished" and not (fit.converged or fit.inversion)):
        yield DOUBTS.get(fit.attributes["doubt"], _NOT_CONVERGED)


def _cut_off(fit: Fit) -> bool:
    """Whether a limit ended the run short of any minimum, so that the fit says little of the model."""
    return fit.reason in _LIMITS and not fit.converged


def bound_sides(fit: Fit) -> Array:
    """For each parameter: −1 on its lower bound, 1 on its upper, else 0."""
    size = np.abs(fit.x)
    # The caps keep a huge error from putting a parameter on a bound that is far from it.
    width = fit.declared["high"] - fit.declared["low"]
    errors = np.minimum(np.nan_to_num(fit.standard_errors), width)
    share_of_error = np.minimum(_BOUND_SHARE_OF_ERROR * errors, size)
    tolerance = np.maximum(np.minimum(_BOUND_SHARE_OF_VALUE * size, _BOUND_SHARE_OF_ERROR * width), share_of_error)
    on_upper = fit.declared["high"] - fit.x <= tolerance
    on_lower = fit.x - fit.declared["low"] <= tolerance
    return np.where(fit.declared["fixed"], 0, on_upper.astype(int) - on_lower.astype(int))


def limited_by_profile(fit: Fit) -> Array:
    """For each parameter, whether its profile has found a limit that the data set."""
    profiles = [fit.profiles.get(name) for name in fit.names]
    return np.array([p is not None and "closed" in (p.low_end, p.high_end) for p in profiles])


def beyond_variance(fit: Fit) -> Array:
    """For each parameter, whether it has no error because its variance underflows or overflows."""
    size = np.abs(fit.x)
    return np.asarray(((size > _EXTREME) | ((size < 1 / _EXTREME) & (size > 0))) & np.isnan(fit.standard_errors))


def derivatives_warning(names: list[str]) -> str:
    return (
        f"The derivatives that you gave are wrong for {listed(names)}: they disagree with differences of the model. "
        "Differences were used in their place. `ensemble check` compares the two."
    )


def too_few_data(parameters: int, degrees_of_freedom: int) -> list[str]:
    if degrees_of_freedom >= 0:
        return []
    return [
        f"There are more parameters than observations ({parameters:,} against {parameters + degrees_of_freedom:,}), "
        "so the lowest cost will fit the noise, and its parameters will mean little. Use the method regularized or "
        "smoother, or give priors."
    ]


def given_up(names: list[str], failures: Table) -> list[str]:
    """A note on the first of the points at which the model would not end, if there were any."""
    rows = [i for i, message in enumerate(failures["message"]) if message.startswith(GIVEN_UP)]
    if not rows:
        return []
    place = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, failures["x"][rows[0]], strict=True))
    others = f" So it was at {len(rows) - 1:,} more." if rows[1:] else ""
    return [
        f"At {place}: {failures['message'][rows[0]]}.{others} Bounds keep the search from such points, and "
        "timeout=inf waits for them."
    ]


def _names(fit: Fit, which: Array) -> list[str]:
    return fit.declared["name"][which].tolist()


def _same_curve_near_zero(fit: Fit, origin: float) -> Iterator[str]:
    """A shift leaves an exponential, a wave or a whole polynomial the same curve, but makes a power another."""
    formula = Formula(fit.model["formula"]) if "formula" in fit.model else None
    has_power = formula is not None and formula.takes_power_of(fit.data.get("columns", {}))
    if formula is None or has_power:
        yield f"In a power or a logarithm, divide x: (x/{origin:.10g})^b gives the same curves as x^b."
    if not has_power:
        shifted = f"x {'-' if origin > 0 else '+'} {abs(origin):.10g}"
        yield f"Shift x in an exponential, a wave or a whole polynomial, and only there: fit against {shifted}."


def _normal_score(reduced: float, degrees_of_freedom: int) -> float:
    """The cube root of reduced χ² is nearly normal, with variance v = 2/(9·df) and mean 1 − v (Wilson and Hilferty)."""
    variance = 2 / (9 * degrees_of_freedom)
    return float((reduced ** (1 / 3) - 1 + variance) / variance**0.5)


@_check("too few data", Severity.FATAL)
def _too_few_data(fit: Fit) -> list[str]:
    minimised = fit.has_residuals and fit.attributes["method"] not in ("regularized", "smoother")
    return too_few_data(fit.fitted, fit.scale.degrees_of_freedom) if minimised else []


@_check("no better than constant", Severity.FATAL)
def _no_better_than_constant(fit: Fit) -> Iterator[str]:
    if fit.reason not in UNFINISHED and not _cut_off(fit) and fit.attributes.get("no_better_than_constant"):
        yield (
            "This fit explains the data no better than a constant does. Check that the model suits the data, and that "
            "their signs and units are those that it expects."
        )


@_check("e as parameter")
def _e_as_parameter(fit: Fit) -> Iterator[str]:
    if "e" in _names(fit, fit.free) and _POWER_OF_E.search(fit.model.get("formula", "")):
        yield (
            f"In the formula, e is a parameter, and has been fitted as {fit.parameters['e']:.5g}. It is not 2.718. For "
            "the exponential function, write exp(x) in place of e^x."
        )


@_check("y on the right")
def _y_on_the_right(fit: Fit) -> Iterator[str]:
    if "caution" in fit.model:
        yield (
            "The formula has no left side, so it was fitted as y = ..., though it uses y itself. If you meant an "
            "implicit equation, write it as 0 = ..., or with both of its sides."
        )


@_check("only whole numbers")
def _only_whole_numbers(fit: Fit) -> Iterator[str]:
    if fit.failures < _MOSTLY_FAILED * fit.evaluations:
        return
    whole = [name for name in _names(fit, fit.free) if name not in fit.integers and fit.parameters[name].is_integer()]
    if whole:
        yield (
            f"The model failed at most points. If it takes only whole numbers for {listed(whole)}, say so: "
            f"integer=['{whole[0]}'] in fit, integer=True in a Parameter, or -p {whole[0]}=LOW:HIGH:int."
        )


@_check("collapsed noise")
def _collapsed_noise(fit: Fit) -> Iterator[str]:
    noise = fit.contents.groups.get("noise")
    if not noise or not noise["collapsed"].any():
        return
    names = [name for name, row in zip(fit.noise, noise["solved"], strict=True) if noise["collapsed"][row]]
    subject = listed(names) if names else f"sigma at observation {int(noise['collapsed'].argmax())}"
    yield (
        f"The model fits some data exactly, so {subject} has collapsed toward zero. The likelihood has no maximum "
        "there, and the cost and the errors mean nothing. Give those data a sigma, more of them, or fewer parameters."
    )


@_check("wrong derivatives")
def _wrong_derivatives(fit: Fit) -> Iterator[str]:
    if names := json.loads(fit.attributes.get("wrong_derivatives", "[]")):
        yield derivatives_warning(names)


@_check("far axis")
def _far_axis(fit: Fit) -> Iterator[str]:
    origin = fit.attributes.get("far_origin", math.nan)
    extreme = _names(fit, beyond_variance(fit))
    if math.isnan(origin) or not (extreme or fit.reason in ("unconfirmed", "evaluations")):
        return
    cause = "The independent variable lies far from zero, where floating point may be unable to hold the best fit."
    if extreme:
        cause = f"The independent variable lies so far from zero that floating point can hardly hold {listed(extreme)}."
    yield f"{cause} {' '.join(_same_curve_near_zero(fit, origin))}"


@_check("better minimum")
def _better_minimum(fit: Fit) -> Iterator[str]:
    if (better := fit.better) is not None:
        place = listed(f"{fit.names[j]} = {better.x[j]:.7g}" for j in fit.free)
        found = "A better minimum was found after the run"
        if better.cost == fit.contents.groups.get("ahead", {}).get("cost"):
            found = "A better point was met by a run made ahead, whose turn had not come when the search ended"
        yield (
            f"{found}, with cost {better.cost:.8g} at {place}. The errors and "
            "intervals shown here do not describe it. To start from it, fit again from this file (--from, or "
            "from_run=)."
        )


@_check("rivals")
def _rivals(fit: Fit) -> Iterator[str]:
    if not fit.rivals:
        return
    others = "another minimum" if len(fit.rivals) == 1 else f"{len(fit.rivals):,} other minima"
    finding = (
        f"The data cannot rule out {others}" if fit.scale.is_statistical else f"The cost is about as low at {others}"
    )
    yield f"{finding}. The errors describe only the best one."


@_check("on bound")
def _bounds(fit: Fit) -> Iterator[str]:
    sides = bound_sides(fit)
    findings = []
    for j in np.flatnonzero(sides):
        side = "upper" if sides[j] > 0 else "lower"
        findings.append(f"{fit.names[j]} is on its {side} bound ({fit.x[j]:g})")
    if findings:
        warning = f"{listed(findings)}. A better fit may lie beyond it, so widen the bound unless it is a true limit."
        if fit.has_residuals:
            warning += " The errors ignore the bounds."
        yield warning


@_check("no effect")
def _no_effect(fit: Fit) -> Iterator[str]:
    table = fit.contents.groups.get("combinations")
    if not table:
        return
    weights = table["weights"][table["kind"] == "no effect"]
    names = _names(fit, (weights != 0).any(axis=0) & ~limited_by_profile(fit) & ~beyond_variance(fit))
    names = [name for name in names if name not in fit.steps]
    cause = "no effect near the best fit, where the model is flat, or changes only by jumps"
    if len(names) == 1:
        yield f"{names[0]} has {cause}. Hold it fixed, or profile it for its limits."
    elif names:
        yield f"{listed(names)} have {cause}. Hold them fixed, or profile them for their limits."


@_check("hidden by noise")
def _hidden_by_noise(fit: Fit) -> Iterator[str]:
    names = _names(fit, np.isnan(fit.standard_errors) & ~limited_by_profile(fit))
    if names and fit.model_noise and fit.has_covariance and not fit.contents.groups.get("combinations"):
        yield (
            f"No true error can be had for {listed(names)}: in some direction, the model changes by less than its own "
            "noise. Hold one fixed, give it a prior, or make the model less noisy."
        )


@_check("inseparable")
def _inseparable(fit: Fit) -> Iterator[str]:
    """Groups of parameters of which the data determine only some combinations."""
    if _cut_off(fit):
        return
    table = fit.contents.groups.get("combinations")
    if not table:
        unknown = np.isnan(fit.standard_errors) & ~limited_by_profile(fit)
        if fit.is_large and fit.has_covariance and unknown.any():  # A shorter table remarks on each.
            yield f"The data do not determine {listed(_names(fit, unknown))}. Hold some fixed, or give them priors."
        return
    for group in np.unique(table["group"][table["kind"] != "no effect"])[:MOST_NAMED]:
        rows = take(table, table["group"] == group)
        members = listed(_names(fit, (rows["weights"] != 0).any(axis=0)))
        if rows["kind"][0] == "other":
            known = ["a combination of them"]
        else:
            known = [combination_text(fit.declared["name"], take(rows, i)) for i in range(length(rows))]
        verb = "is" if len(known) == 1 else "are"
        yield (
            f"{members} cannot be told apart: only {listed(known)} {verb} determined. "
            "Hold one of them fixed, or give it a prior."
        )


@_check("drift")
def _drift(fit: Fit) -> Iterator[str]:
    """A value that is next to zero is no fault, so the parameter must also be all but tied to another."""
    uncertain = (fit.standard_errors > _DRIFT_RELATIVE_ERROR * np.abs(fit.x)) & (fit.x != 0)
    if not uncertain.any() or fit.x.size > MOST_DENSE:
        return
    with_others = np.nan_to_num(np.abs(fit.correlation - np.eye(fit.x.size)))
    tied = with_others.max(axis=1) > _DRIFT_CORRELATION
    if names := _names(fit, uncertain & tied & ~limited_by_profile(fit)):
        yield (
            f"The error of {listed(names)} is over {_DRIFT_RELATIVE_ERROR:,} times the value. The fit has drifted "
            "along a flat valley of the cost, and may have stalled there. Give bounds or a starting value."
        )


@_check("chi-square")
def _chi_square(fit: Fit) -> Iterator[str]:
    reduced = fit.goodness.reduced_chi_square
    degrees_of_freedom = fit.scale.degrees_of_freedom
    if fit.scale.estimated or fit.likelihood or degrees_of_freedom <= 0 or _HARMLESS_LOW < reduced < _HARMLESS_HIGH:
        return
    score = _normal_score(reduced, degrees_of_freedom)
    if score < _TOO_LOW_SCORE:
        yield (
            f"Reduced χ² is {reduced:.3g}, too far below 1 to be chance. The standard deviations given for the data "
            "seem too large, which makes the errors too large. Are they variances, or in another unit?"
        )
    elif score > _TOO_HIGH_SCORE and not _cut_off(fit):
        missed = " Or the search has missed the best fit, since it was cut short." * (fit.reason in _LIMITS)
        yield (
            f"Reduced χ² is {reduced:.3g}, too far above 1 to be chance. Either the model does not fit the data, or "
            f"the standard deviations given for them are too small, which makes the errors too small.{missed}"
        )


@_check("overdispersion")
def _overdispersion(fit: Fit) -> Iterator[str]:
    """Pearson's χ², over the rows for which it holds."""
    if not fit.likelihood or fit.scale.estimated or fit.scale.fitted_noise or "sigma_x" in fit.data:
        return
    z = file_of(fit.likelihood).pearson(fit.data, fit.predicted)
    reduced = float(z @ z) / max(z.size, 1)
    if reduced > _HARMLESS_HIGH and _normal_score(reduced, z.size) > _TOO_HIGH_SCORE:
        expected, cause = REGISTERED[fit.likelihood].scatter
        yield (
            f"The data scatter {reduced:.3g} times as much, in variance, as {expected}. Either the model does not fit "
            f"them, or {cause}, which makes the errors too small."
        )


@_check("steep for sigma_x")
def _steep_for_sigma_x(fit: Fit) -> Iterator[str]:
    """A curve that swings up and down fast enough passes near any point."""
    if "sigma_x" in fit.data and fit.goodness.rmse > _SWING * np.ptp(fit.data["observations"]) > 0:
        yield (
            "The curve is far from the data at their own x, and is near them only sideways. With sigma_x, a steep "
            "enough curve fits anything. Bound its frequency or its amplitude."
        )


@_check("outliers")
def _outliers(fit: Fit) -> Iterator[str]:
    loss = fit.scale.loss
    if loss is None or loss.name == "lp" or _cut_off(fit):
        return
    typical = np.median(np.abs(fit.residuals[: fit.attributes["observations"]]))
    if typical > _OUTLYING_MEDIAN * loss.constant:
        yield (
            f"The loss treats most points as outliers, because a typical residual is {typical:.3g} and loss_scale is "
            f"only {loss.constant:g}. The errors cannot be trusted. Give sigma, or a loss_scale near "
            f"{_SCALE_OVER_MEDIAN * typical:.2g}."
        )


@_check("unclosed interval")
def _unclosed_intervals(fit: Fit) -> Iterator[str]:
    for ending, words in _UNCLOSED_ENDS.items():
        for side, pattern in _SIDES.items():
            names = [name for name, p in fit.profiles.items() if (p.low_end == ending, p.high_end == ending) == pattern]
            if names:
                yield f"For {listed(names)}, {words.format(side)}."


@_check("sampling")
def _sampling(fit: Fit) -> Iterator[str]:
    if fit.attributes.get("sample_reason", "finished") != "finished":
        yield (
            "The sampling was stopped before its end. To go on with it, sample again with the same settings and a "
            "higher limit, or none."
        )
        return
    if fit.posterior is None:
        return
    if open_ended := _far_from_fit(fit, fit.posterior.draws, RUN_OFF, np.max):
        yield (
            f"The data set no limit on {listed(open_ended)}, and the sample has run off. There is no posterior without "
            "bounds or a prior, so fit again with those."
        )
        return
    if fit.posterior.method in ("importance", "smc") and not fit.posterior.converged:
        yield (
            "The sample has not converged, so it may leave out part of the posterior. Bound or fix the parameters that "
            "the data leave open, or sample with more draws."
        )
        return
    if far := _far_from_fit(fit, fit.posterior.draws, _FAR_FROM_FIT, lambda apart: np.quantile(apart, _NEAR_SHARE)):
        yield (
            f"Nearly all the posterior of {listed(far)} lies far from the best fit, where the prior has more room. "
            "So it depends on the bounds."
        )
    varying = [name for name in _names(fit, fit.free) if name not in fit.integers or np.ptp(fit.posterior.draws[name])]
    unmixed = [name for name, r_hat in fit.posterior.r_hat.items() if name in varying and not r_hat <= HIGHEST_R_HAT]
    scarce = [name for name, ess in fit.posterior.ess.items() if name in varying and ess < FEWEST_EFFECTIVE]
    if unmixed:
        if fit.contents.groups.get("combinations"):
            advice = "They move slowly where parameters cannot be told apart, so hold one of those fixed."
        else:
            advice = "Sample with more draws."
        yield f"The sampling chains do not yet agree on {listed(unmixed)} (R̂ above {HIGHEST_R_HAT}). {advice}"
    elif scarce:
        yield (
            f"There are fewer than {FEWEST_EFFECTIVE} effective samples of {listed(scarce)}. Sample with more draws."
        )


def _far_from_fit(fit: Fit, draws: dict[str, Array], errors: float, typical: Callable[[Array], Any]) -> list[str]:
    """The parameters whose draws lie typically so many errors away. For running off, they must lack a bound."""
    is_open = np.isinf(fit.declared["high"] - fit.declared["low"]) | (errors < RUN_OFF)
    names = _names(fit, fit.free[is_open[fit.free]]) if fit.ensemble is None else []
    return [
        name for name in names if typical(np.abs(draws[name] - fit.parameters[name])) > errors * fit.errors[name] > 0
    ]


@_check("study given up")
def _cut_studies(fit: Fit) -> Iterator[str]:
    for study, what in ("profile", "intervals"), ("sample", "posterior"):
        if count := fit.attributes.get(f"{study}_given_up"):
            yield (
                f"The {what} may be too narrow: the model was given up at {count:,} of the {study}'s points, where it "
                f"took very long. To wait for them, {study} again with timeout=inf."
            )


@_check("stale study")
def _stale_studies(fit: Fit) -> Iterator[str]:
    """A resumed run may have bettered the fit that was profiled or sampled."""
    studies = [
        ("intervals", "The profiles were made", "Make them again."),
        ("posterior", "The posterior was sampled", "Sample it again."),
    ]
    for group, what, advice in studies:
        if is_stale(fit, group):
            cost_then = np.max(fit.contents.groups[group]["least"])
            yield f"{what} around an earlier best fit, whose cost was {cost_then:.8g}. {advice}"


def is_stale(fit: Fit, group: str) -> bool:
    """Whether a study's group was made around another best fit."""
    groups = fit.contents.groups
    return group in groups and bool(np.max(groups[group]["least"]) > fit.cost + fit.scale.negligible)
