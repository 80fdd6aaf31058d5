"""The short summary of a fit: the verdict and the warnings, the parameters, and the figures."""

import json
import math

import numpy as np

from ensemble.problem.problem import MOST_DENSE
from ensemble.problem.registered import REGISTERED
from ensemble.results.fit import Fit, Minimum
from ensemble.results.posterior import Posterior
from ensemble.results.profiles import Profile
from ensemble.results.text import checks
from ensemble.results.text.blocks import Block, Grid, Note
from ensemble.results.text.campaign import notes_on_starts
from ensemble.results.text.forecasts import forecast_table
from ensemble.results.text.inversion import inversion_notes
from ensemble.results.text.large import extremes_table, groups_table
from ensemble.results.text.number_format import told_apart, value_and_error
from ensemble.results.text.sweeps import sweep_summary
from ensemble.results.text.verdict import opening
from ensemble.store.contents import LIMITS, UNFINISHED
from ensemble.text.plain import listed

_STRONG_CORRELATION = 0.9  # derived: beyond it, holding one of the pair would more than halve the other's error
_ROUNDS_TO_ONE = 0.999  # a correlation that needs more than three decimals
_SEVERAL_COPIES = 1.5  # which rounds to two
_SAMPLERS = {
    "importance": "{} × {} draws, by importance sampling",
    "smc": "{} × {} draws, by sequential Monte Carlo",
}
_QUICK = 0.01  # seconds; for a quicker model, a speed-up tells mostly of the workers' start

# So that a summary fits on a screen, it lists no more than these.
_MOST_RIVALS = 5
_MOST_PAIRS = 6  # of correlated parameters
_MOST_CONSTRAINTS = 20
_MOST_COLUMNS = 12  # of parameters, in a table of minima


def short_summary(fit: Fit) -> list[Block]:
    if fit.is_sweep:
        return sweep_summary(fit)
    blocks = [*opening(fit), *body(fit)]
    if fit.rivals:
        blocks.append(minima_table(fit, [fit.minima[0], *fit.rivals[:_MOST_RIVALS]]))
    return blocks + forecast_table(fit.forecasts)


def body(fit: Fit) -> list[Block]:
    """The parameters, and the figures of the fit."""
    failed = f", of which {fit.failures:,} failed" if fit.failures else ""
    evaluations = f"{fit.evaluations:,} evaluation{'s' * (fit.evaluations != 1)}"
    effort = f"{evaluations}{failed}; method {fit.attributes['method']}; seed {fit.seed}."
    if not math.isfinite(fit.cost):
        return [Note("There is no result."), Note(effort)]
    if fit.inversion:
        notes = [*inversion_notes(fit), *_model_noise(fit), effort, *_speed_up(fit), *_failures(fit)]
        notes[:0] = json.loads(fit.settings.get("notes", "[]"))
        parameters = [] if fit.inversion["ending"] == "once" else _parameters(fit)
        return [*parameters, *groups_table(fit), *map(Note, notes)]
    notes = [
        *json.loads(fit.settings.get("notes", "[]")),
        *filter(None, [fit.settings.get("rehearsal")]),
        *_goodness(fit),
        *_model_noise(fit),
        *_integers(fit),
        *_correlations(fit),
        *_preference(fit),
        *_constraints(fit),
        *_coverage(fit),
        *notes_on_starts(fit),
        effort,
        *_speed_up(fit),
        *_failures(fit),
    ]
    groups = groups_table(fit) if fit.is_large else []
    return [*_parameters(fit), *groups, *map(Note, notes), *_posterior(fit)]


def minima_table(fit: Fit, shown: list[Minimum]) -> Grid:
    columns = fit.free[:_MOST_COLUMNS]
    rows = [["minimum", "cost", "hits", *fit.declared["name"][columns]]]
    for minimum in shown:
        rank = fit.minima.index(minimum) + 1
        values = [value_and_error(minimum.x[j], fit.standard_errors[j])[0] for j in columns]
        rows.append([str(rank), f"{minimum.cost:.7g}", f"{minimum.hits:,}", *values])
    return Grid(rows, ">")


def _parameters(fit: Fit) -> list[Block]:
    if not fit.is_large:
        return [parameter_table(fit)]
    on_bound = [fit.names[j] for j in np.flatnonzero(checks.bound_sides(fit))] if fit.inversion else []
    notes = [f"On their bounds: {listed(on_bound)}."] if on_bound else []
    notes.append(f"There are {fit.x.size:,} parameters. `ensemble show --minima FILE.csv` exports all their values.")
    return [*extremes_table(fit), *map(Note, notes)]


def parameter_table(fit: Fit) -> Grid:
    levels = {profile.level for profile in fit.profiles.values()}
    header = ["parameter", "value", "error"]
    if levels:
        header.append(f"{100 * min(levels):g}% profile interval" if len(levels) == 1 else "profile interval")
    rows = [[*header, ""]]
    for j, (name, remark) in enumerate(zip(fit.names, _remarks(fit), strict=True)):
        value, error = value_and_error(fit.x[j], fit.errors[name])
        if fit.declared["fixed"][j] or (name in fit.integers and not fit.errors[name]):
            error = ""
        elif math.isnan(fit.errors[name]):
            error = "-"
        row = [name, value, error]
        if levels:
            row.append(_interval(fit.profiles.get(name), with_level=len(levels) > 1))
        rows.append([*row, remark])
    for remark, estimates in ("the noise, estimated", fit.noise), ("derived", fit.derived):
        for name, estimate in estimates.items():
            value, error = value_and_error(*estimate)
            rows.append([name, value, "-" if math.isnan(estimate.error) else error, *[""] * bool(levels), remark])
    return Grid(rows, "<>><")


def _remarks(fit: Fit) -> list[str]:
    """For each parameter."""
    on_bound = checks.bound_sides(fit) != 0
    undetermined = np.isnan(fit.standard_errors) & ~checks.limited_by_profile(fit)
    extreme = checks.beyond_variance(fit)
    remarks = []
    for j, fixed in enumerate(fit.declared["fixed"]):
        if fixed:
            remarks.append("fixed")
        elif (name := fit.names[j]) in fit.ties:
            remarks.append(f"= {fit.ties[name]}" + ", but held at its bound" * bool(on_bound[j]))
        elif name in fit.steps:
            remarks.append("a step, anywhere from {} to {}".format(*told_apart(*fit.steps[name])))
        elif on_bound[j]:
            remarks.append("on its bound")
        elif extreme[j]:
            remarks.append("too extreme for an error")
        elif fit.has_covariance and undetermined[j]:
            remarks.append("not determined by the data")
        else:
            remarks.append("a whole number" if name in fit.integers else "")
    return remarks


def _interval(profile: Profile | None, with_level: bool) -> str:
    if profile is None:
        return ""
    error = profile.high / 4 - profile.low / 4  # A 95% interval is about four standard errors wide.
    low = _interval_end(profile.low, profile.low_end, error)
    high = _interval_end(profile.high, profile.high_end, error)
    return f"{low} to {high}, at {100 * profile.level:g}%" if with_level else f"{low} to {high}"


def _interval_end(value: float, ending: str, error: float) -> str:
    if ending in ("open", "unfinished"):
        return f"({ending})"
    text, _ = value_and_error(value, error)
    return text if ending == "closed" else f"{text} ({ending})"


def _posterior(fit: Fit) -> list[Block]:
    posterior = fit.posterior
    if posterior is None or fit.is_large:
        return [] if posterior is None else _evidence(fit, posterior)
    rows = [["posterior", "mean", "std. dev.", "2.5%", "median", "97.5%", "R-hat", "ESS"]]
    for name, draws in posterior.draws.items():
        sigma = float(draws.std(ddof=1))
        quantiles = [value_and_error(value, sigma)[0] for value in np.quantile(draws, [0.025, 0.5, 0.975])]
        mixing = [f"{posterior.r_hat[name]:.3f}", f"{posterior.ess[name]:,.0f}"]
        rows.append([name, *value_and_error(draws.mean(), sigma), *quantiles, *mixing])
    chains, count = posterior.cost.shape
    source = _SAMPLERS.get(posterior.method, "{} chains of {} draws each").format(f"{chains:,}", f"{count:,}")
    return [Grid(rows, "<>"), Note(f"These figures come from {source}."), *_evidence(fit, posterior)]


def _evidence(fit: Fit, posterior: Posterior) -> list[Block]:
    if posterior.method not in _SAMPLERS:
        return []
    group = fit.contents.groups["posterior"]
    notes = []
    if (images := group["mirror_images"]) >= _SEVERAL_COPIES:
        notes.append(
            f"The draws cover {images:,.0f} equal fits, which differ in signs or phases. Bounds can choose one."
        )
    if posterior.log_evidence is None:
        return [*map(Note, notes), Note(f"There is no evidence: {posterior.no_evidence}.")]
    note = f"Log evidence {posterior.log_evidence:.2f} ± {max(posterior.log_evidence_error or 0, 0.01):.2f}."
    if (orders := group["orders"]) >= _SEVERAL_COPIES:
        note += f" It counts the {orders:,.0f} orders of like terms. The draws keep to that of the best fit."
    return [*map(Note, notes), Note(note)]


def _goodness(fit: Fit) -> list[str]:
    cost = f"Cost {fit.cost:.8g}"
    if not fit.has_residuals and fit.scale.is_statistical:
        origin = (
            f"come from its curvature, with errordef {fit.scale.unit:g}"
            if fit.has_covariance
            else "have not been worked out"
        )
        return [f"{cost}. The errors {origin}."]
    if not fit.has_residuals:
        note = f"{cost}. The model returns a plain cost with no errordef, so there are no standard errors."
        if fit.profiles or fit.posterior:
            note += " Intervals and samples treat the cost as −2 log(likelihood)."
        return [note]

    source = f"from {fit.attributes['observations'] - fit.model.get('prior_rows', 0):,} observations"
    if fit.data and (unused := np.count_nonzero(fit.data["weight"] == 0)):
        source += f", {unused:,} of no weight"
    for side, word in (-1, "below"), (1, "above"):
        if limits := np.count_nonzero(fit.data.get(LIMITS, 0) == side):
            source += f", {limits:,} {word} a limit"
    goodness = fit.goodness
    rmse = f"RMSE {goodness.rmse:.4g}"
    if (loss := fit.scale.loss) is not None:
        name = f"L{loss.constant:g}" if loss.name == "lp" else loss.name.title()
        return [
            f"{cost} ({name} loss) {source}; {rmse}.",
            "The errors are estimated from the scatter of the residuals.",
        ]

    has_constants = fit.scale.fitted_noise or "petab" in fit.model
    meaning = (
        " (−2 log likelihood)" if has_constants else f" ({REGISTERED[fit.likelihood].cost})" if fit.likelihood else ""
    )
    meaning = " (−2 log posterior)" if fit.model.get("prior_constant") else meaning
    meaning += " (orthogonal distances)" if "sigma_x" in fit.data and not has_constants else ""
    figures = [f"{cost}{meaning} {source}"]
    if fit.scale.degrees_of_freedom > 0 and not (fit.scale.fitted_noise or fit.likelihood):
        figures.append(f"reduced χ² {goodness.reduced_chi_square:.4g}")
    figures += [rmse, f"AIC {goodness.aic:.2f}", f"BIC {goodness.bic:.2f}"]
    return ["; ".join(figures) + ".", _origin_of_errors(fit)]


def _model_noise(fit: Fit) -> list[str]:
    if not fit.model_noise:
        return []
    is_stochastic = fit.attributes["stochastic"]
    kind = "stochastic" if is_stochastic else "rounded or inexact"
    unit = "its cost" if not fit.has_residuals else "the residuals"
    is_in_sigma = fit.has_residuals and fit.data and not fit.scale.estimated
    size = f"{fit.model_noise:.2g} of the data's σ" if is_in_sigma else f"{fit.model_noise:.2g} rms in {unit}"
    note = f"The model is {kind}: its own noise is {size}."
    return [note + " The errors allow for it." * (bool((fit.standard_errors > 0).any()) and not fit.inversion)]


def _origin_of_errors(fit: Fit) -> str:
    """For a least-squares fit."""
    if (fit.scale.estimated or fit.scale.fitted_noise) and fit.scale.degrees_of_freedom <= 0:
        return "There are too few observations to estimate errors."
    if not fit.has_covariance and fit.reason == "finished" and not fit.converged:
        return "There are no errors, since they would mean nothing so far from a minimum."
    if not fit.has_covariance and fit.model_noise and fit.reason not in UNFINISHED and not fit.attributes["doubt"]:
        return "There are no errors, since too few evaluations were left to tell them from the model's noise."
    if not fit.has_covariance:
        return "The errors have not been worked out."
    if fit.scale.fitted_noise:
        return "The errors use the fitted standard deviations."
    if fit.likelihood and not fit.scale.estimated:
        return REGISTERED[fit.likelihood].errors
    if not fit.scale.estimated:
        return "The errors use the data's standard deviations as given. They are not rescaled by reduced χ²."
    note = "The errors are rescaled by reduced χ², to match the scatter of the residuals."
    has_priors = fit.residuals.size > fit.attributes["observations"]
    if has_priors:
        note += (
            " That rescales the priors too, which were weighted as if the data had a standard deviation of 1. "
            "Give sigma to weight them properly."
        )
    return note


def _integers(fit: Fit) -> list[str]:
    held = [name for name in fit.integers if fit.names.index(name) in fit.free and fit.errors[name] == 0]
    return [f"They take {listed(held)} as known."] if held and fit.free.size > len(held) else []


def _correlations(fit: Fit) -> list[str]:
    if fit.x.size > MOST_DENSE:
        return []
    is_free = np.isin(np.arange(fit.x.size), fit.free)
    upper = np.triu(np.nan_to_num(fit.correlation) * np.outer(is_free, is_free), 1)
    pairs = np.argwhere(np.abs(upper) >= _STRONG_CORRELATION)
    strongest_first = pairs[np.argsort(-np.abs(upper[*pairs.T]), kind="stable")]
    items = []
    for i, j in strongest_first[:_MOST_PAIRS]:
        decimals = 5 if abs(upper[i, j]) > _ROUNDS_TO_ONE else 3
        items.append(f"{fit.names[i]} with {fit.names[j]} ({upper[i, j]:+.{decimals}f})")
    if len(pairs) > _MOST_PAIRS:
        items.append(f"{len(pairs) - _MOST_PAIRS:,} more pairs")
    return [f"Strong correlations: {'; '.join(items)}."] if items else []


def _preference(fit: Fit) -> list[str]:
    preference = fit.contents.groups.get("preference")
    if not preference:
        return []
    constant = preference["constant"]
    return [f"Without the preference term, whose constant is {constant:.4g}, the cost is {fit.misfit:.8g}."]


def _constraints(fit: Fit) -> list[str]:
    binding_first = sorted(fit.constraints, key=lambda constraint: not (constraint.violated or constraint.active))
    notes = []
    for constraint in binding_first[:_MOST_CONSTRAINTS]:
        if constraint.violated:
            status = "VIOLATED"
        elif constraint.active:
            status = "active"
        else:
            status = "not active"
        notes.append(f"{constraint.name}: {status}, at {constraint.value:.6g}.")
    if fit.has_covariance and any(constraint.active for constraint in fit.constraints):
        notes.append("The errors assume that the active constraints hold exactly.")
    return notes


def _coverage(fit: Fit) -> list[str]:
    """Of a random search."""
    if "covered_share" not in fit.attributes:
        return []
    share = 100 * fit.attributes["covered_share"]
    chance = 100 * fit.attributes["covered_probability"]
    return [
        f"Any region that fills {share:.3g}% of the space within the bounds had a {chance:g}% chance of being sampled."
    ]


def _speed_up(fit: Fit) -> list[str]:
    """One worker would have made only the runs that counted, each in the mean time of them all."""
    unused = fit.model_runs - fit.evaluations
    run_seconds = fit.attributes.get("work_seconds", 0.0) / max(fit.model_runs, 1)
    if run_seconds < _QUICK or fit.merged or not (unused or fit.attributes["workers"] > 1):
        return []
    notes = []
    if unused:
        fate = "have not been used yet" if fit.reason in UNFINISHED else "were made ahead and not used"
        notes.append(f"Of {fit.model_runs:,} model runs, {fit.evaluations:,} counted, and {unused:,} {fate}.")
    else:
        notes.append(f"All {fit.model_runs:,} model runs counted; none was made ahead and not used.")
    if fit.attributes["workers"] > 1:
        speed_up = fit.evaluations * run_seconds / fit.attributes["seconds"]
        notes.append(f"The speed-up over one worker was {speed_up:.1f}×.")
    return [" ".join(notes)]


def _failures(fit: Fit) -> list[str]:
    if not fit.failures:
        return []
    notes = ["An evaluation fails if the model gives an error or no finite value, or times out. The search goes on."]
    return notes + checks.given_up(fit.names, fit.contents.table("failures"))
