"""Choosing among models of the same data.

With the whole likelihood L of a fit (`likelihood.py`), its k parameters and its m observations,

    AIC = −2 log L + 2k          BIC = −2 log L + k·ln m

A model's weight is its share of exp(−AIC/2), of exp(−BIC/2), or of the evidence. The last is its probability, if all
the models were as likely beforehand and one of them is right.

Reference: Burnham and Anderson, "Multimodel inference", Sociological Methods & Research 33 (2004).
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ensemble.diagnostics.findings import Severity
from ensemble.errors import InputError, check_choice
from ensemble.problem.registered import KEYWORDS
from ensemble.records import Array
from ensemble.results.fit import Fit
from ensemble.results.likelihood import whole_likelihood
from ensemble.results.text import blocks, checks
from ensemble.results.text.blocks import Block, Grid, Note
from ensemble.text.plain import listed

CRITERIA = {"evidence": "the evidence", "bic": "BIC", "aic": "AIC"}  # in the order in which they are preferred
_SAME_DATA = 1e-12  # the rounding of values that were computed in two ways
_OF_THE_COST = "better minimum", "collapsed noise"  # the warnings that bear on it


@dataclass(frozen=True)
class Row:
    """One fit. What it does not have is NaN, or for the evidence None.

    Attributes:
        cost: Its own, which need not compare with another's.
        parameters: How many were fitted, with any σ that was estimated.
        aic, bic: From the whole likelihood, so they differ from the fit's own by a constant.
        weight: By the criterion that ranks the fits. The weights add up to 1.
    """

    cost: float
    parameters: int
    aic: float
    bic: float
    log_evidence: float | None
    log_evidence_error: float | None
    weight: float
    aic_weight: float
    bic_weight: float


class Comparison(dict[str, Row]):
    """The rows by name, best first. It prints as a table.

    Attributes:
        by: The criterion that ranks them: "evidence", "bic" or "aic".
        warnings: What makes the ranking doubtful.
    """

    by: str
    warnings: list[str]
    _notes: list[str]

    def __repr__(self) -> str:
        return blocks.as_text(self._blocks())

    def _repr_html_(self) -> str:
        return blocks.in_notebook(self._blocks())

    def _blocks(self) -> list[Block]:
        rows = [["fit", "parameters", "cost", "AIC", "BIC", "log evidence", "weight"]]
        for name, row in self.items():
            criteria = ["-" if math.isnan(value) else f"{value:.2f}" for value in (row.aic, row.bic)]
            evidence = (
                "-"
                if row.log_evidence is None
                else f"{row.log_evidence:.2f} ± {max(row.log_evidence_error or 0, 0.01):.2f}"
            )
            rows.append([name, str(row.parameters), f"{row.cost:.8g}", *criteria, evidence, f"{row.weight:.3g}"])
        warnings = [Note(text, "warning") for text in self.warnings]
        return [*warnings, Grid(rows, "<>"), *map(Note, self._notes)]


class _Entry(NamedTuple):
    """All that is kept of a fit, since there may be many."""

    cost: float
    parameters: int
    logs: dict[str, float]  # of its weight, by criterion; NaN if it has none
    error: float | None  # of the evidence
    lacks: dict[str, str]  # why it would have none, by criterion
    doubts: list[str]
    sigmas: int  # that its evidence integrates out, with a prior that is only a convention


def compare(fits: Iterable[tuple[str, Fit]], by: str | None) -> Comparison:
    if by is not None:
        check_choice("criterion", by, CRITERIA)
    entries: dict[str, _Entry] = {}
    first = None
    for name, fit in fits:
        entries[name] = _entry(name, fit)
        first = first or (name, fit)
        if (fit.has_residuals, bool(fit.data)) != (first[1].has_residuals, bool(first[1].data)):
            raise InputError(
                f"There is no telling whether '{first[0]}' and '{name}' have the same data and constants. Give both as "
                "predictions of observations, or both as residuals, or both as a cost."
            )
        if difference := _other_data(first[1], fit):
            raise InputError(f"'{first[0]}' and '{name}' are not fits of the same data: {difference}.")
    if first is None or len(entries) < 2:
        raise InputError("compare needs at least two fits, such as compare({'one zone': a, 'two zones': b}).")

    weights = {key: _weights(np.array([entry.logs[key] for entry in entries.values()])) for key in CRITERIA}
    chosen = by or next((key for key in CRITERIA if np.isfinite(weights[key]).all()), "aic")
    if not np.isfinite(weights[chosen]).all():
        raise InputError(f"The fits cannot be ranked by {CRITERIA[chosen]}. {_lacking(entries, chosen)}")
    ranked = sorted(enumerate(entries.items()), key=lambda item: -item[1][1].logs[chosen])
    comparison = Comparison()
    for i, (name, (cost, parameters, logs, error, *_)) in ranked:
        evidence = (None, None) if math.isnan(logs["evidence"]) else (logs["evidence"], error)
        shares = (float(weights[key][i]) for key in (chosen, "aic", "bic"))
        comparison[name] = Row(cost, parameters, -2 * logs["aic"], -2 * logs["bic"], *evidence, *shares)
    comparison.by = chosen
    comparison.warnings = [f"Of '{name}': {doubt}" for name, entry in entries.items() for doubt in entry.doubts]
    if chosen == "evidence" and len({entry.sigmas for entry in entries.values()}) > 1:
        comparison.warnings.append(
            "The fits differ in how many σ they estimate. The evidence charges each for a prior six decades wide. To "
            "say what you knew of σ, make it a parameter with bounds."
        )
    comparison._notes = _notes(entries, weights, chosen, first[1])  # noqa: SLF001
    return comparison


def _entry(name: str, fit: Fit) -> _Entry:
    whole = whole_likelihood(fit, fit.scale.estimated)
    if whole.lack:
        raise InputError(f"'{name}' cannot be compared: {whole.lack}.")
    found = checks.findings_of(fit)
    posterior = fit.posterior
    lacks = {
        "evidence": "it has not been sampled" if posterior is None else posterior.no_evidence,
        "bic": "a plain cost does not tell how many observations there are",
        "aic": "a plain cost needs its errordef",
    }
    if checks.is_stale(fit, "posterior"):
        lacks["evidence"] = "it was sampled around an earlier best fit"
    deviance = whole.deviance if fit.scale.is_statistical else math.nan
    evidence = None if lacks["evidence"] or posterior is None else posterior.log_evidence
    logs = {
        "evidence": math.nan if evidence is None else evidence,
        "bic": -(deviance + whole.parameters * math.log(whole.observations or math.nan)) / 2,
        "aic": -(deviance + 2 * whole.parameters) / 2,
    }
    doubts = [one.text for one in found if one.severity is not Severity.WARNING or one.code in _OF_THE_COST]
    if not (fit.converged or doubts):
        doubts = [f"It ended as '{fit.reason}', and may be short of its best fit."]
    error = None if posterior is None else posterior.log_evidence_error
    return _Entry(fit.cost, whole.parameters, logs, error, lacks, doubts, whole.parameters - fit.fitted)


def _other_data(one: Fit, other: Fit) -> str:
    """The rows may be in any order, and their σ and x may differ: those belong to the model."""
    these, those = _measured(one), _measured(other)
    if len(these) != len(those):
        return f"one has {len(these):,} observations, and the other {len(those):,}"
    differing = np.count_nonzero(~np.isclose(these, those, rtol=_SAME_DATA, atol=0).all(axis=1))
    return f"{differing:,} of their {len(these):,} values differ, when both are sorted" if differing else ""


def _measured(fit: Fit) -> Array:
    """A row for each observation that counts, with what marks it as a limit, or as so many trials."""
    rows = fit.attributes["observations"] - fit.model.get("prior_rows", 0)
    data = fit.data
    if not data:
        return np.zeros((rows, 1))
    values = data.get("given", data["observations"])
    table = np.column_stack([values, *(data.get(key, np.zeros(values.size)) for key in KEYWORDS)])
    table = table[:rows][data["weight"][:rows] > 0]
    return np.asarray(table[np.lexsort(table.T[::-1])])


def _weights(logs: Array) -> Array:
    """All are NaN if any is."""
    shares = np.exp(logs - logs.max())
    return np.asarray(shares / shares.sum())


def _lacking(entries: dict[str, _Entry], criterion: str) -> str:
    names: dict[str, list[str]] = {}
    for name, entry in entries.items():
        if math.isnan(entry.logs[criterion]):
            names.setdefault(entry.lacks[criterion], []).append(f"'{name}'")
    return " ".join(f"For {listed(those)}, {lack}." for lack, those in names.items())


def _notes(entries: dict[str, _Entry], weights: dict[str, Array], chosen: str, first: Fit) -> list[str]:
    notes = [f"The order and the weights are by {CRITERIA[chosen]}."]
    names = list(entries)
    for key, shares in weights.items():
        if np.isfinite(shares).all() and shares.argmax() != weights[chosen].argmax():
            notes.append(
                f"By {CRITERIA[key]}, '{names[shares.argmax()]}' is best, with a weight of {shares.max():.3g}."
            )
    if not np.isfinite(weights["evidence"]).all():
        notes.append(f"The evidence needs a sample of each posterior. {_lacking(entries, 'evidence')}")
    if not first.data:
        notes.append("The files hold no data. The fits are taken to have the same, with the same σ and constants.")
    return notes
