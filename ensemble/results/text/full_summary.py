"""The full summary, and the tables that it adds to the short one: minima, correlations, chains and failures."""

from collections import Counter

import numpy as np

from ensemble.problem.problem import MOST_DENSE
from ensemble.records import Array, length
from ensemble.results import chain_statistics
from ensemble.results.fit import Fit
from ensemble.results.text import summary
from ensemble.results.text.blocks import Block, Code, Grid, Heading, Note
from ensemble.results.text.inversion import iterations_table
from ensemble.results.text.number_format import number
from ensemble.results.text.provenance import how_to_repeat

_MOST_ROWS = 20  # of minima, messages and correlated parameters
_LONGEST_MESSAGE = 200  # characters


def full_summary(fit: Fit) -> list[Block]:
    return [*summary.short_summary(fit), *tables(fit), *how_to_repeat(fit)]


def tables(fit: Fit, fewest_states: int = 0) -> list[Block]:
    """The chains' correlations are left out if they are over fewer states than `fewest_states`."""
    if fit.is_sweep:
        return _failures(fit)
    listing: list[Block] = (
        [Heading("All the parameters"), summary.parameter_table(fit)]
        if fit.is_large and fit.x.size <= MOST_DENSE
        else []
    )
    if fit.inversion or fit.x.size > MOST_DENSE:
        return [*iterations_table(fit), *listing, *_failures(fit)]
    return [*listing, *_minima(fit), *_correlations(fit), *_chains(fit, fewest_states), *_failures(fit)]


def first_failure(fit: Fit) -> list[Block]:
    """Of a run that had any."""
    return [Note("The first failure:"), Code(fit.attributes["first_failure"])]


def _minima(fit: Fit) -> list[Block]:
    count = len(fit.minima)
    if count < 2:
        return []
    blocks: list[Block] = [Heading("Minima"), summary.minima_table(fit, fit.minima[:_MOST_ROWS])]
    if count > _MOST_ROWS:
        blocks.append(Note(f"These are the lowest {_MOST_ROWS} of {count:,}."))
    return blocks


def _lower_triangle(fit: Fit, title: str, correlation: Array) -> list[Block]:
    """For the most strongly correlated of the parameters that have any correlation."""
    known = np.flatnonzero(np.isfinite(np.diag(correlation)))
    strength = np.abs(correlation[np.ix_(known, known)] - np.eye(known.size)).max(axis=1, initial=0)
    shown = np.sort(known[np.argsort(-strength)[:_MOST_ROWS]])
    if shown.size < 2:
        return []
    columns = shown[:-1]
    rows = [[title, *(fit.names[j] for j in columns)]]
    for i in shown[1:]:
        cells = [number(correlation[i, j], "+.3f") if j < i else "" for j in columns]
        rows.append([fit.names[i], *cells])
    return [Grid(rows, "<>")]


def _correlations(fit: Fit) -> list[Block]:
    grid = _lower_triangle(fit, "", fit.correlation)
    return [Heading("Correlations at the best fit"), *grid] if grid else []


def _chains(fit: Fit, fewest_states: int) -> list[Block]:
    found = chain_statistics.statistics(fit.chain_ends, fit.trace, chain_statistics.LAST_HALF)
    blocks: list[Block] = []
    if found.starts > 1:
        rows = [["parameter", "mean", "std. dev.", "lowest", "highest"]]
        for j in fit.free:
            figures = [found.mean[j], found.deviation[j], found.low[j], found.high[j]]
            rows.append([fit.names[j], *map(number, figures)])
        note = (
            f"These figures are over the lowest point reached from each of {found.starts:,} starts. They show how "
            "widely the search ended, and are not errors of the fit."
        )
        blocks += [Note(note), Grid(rows, "<>")]
    grids = _lower_triangle(fit, "Pearson", found.pearson) + _lower_triangle(fit, "Spearman", found.spearman)
    if grids and found.states >= fewest_states:
        source = "states in the last half of the chains" if length(fit.trace) else "lowest points"
        note = f"These correlations are over the {found.states:,} {source}. They describe the search, not the fit."
        blocks += [Note(note), *grids]
    return [Heading("Chain statistics"), *blocks] if blocks else []


def _failures(fit: Fit) -> list[Block]:
    if not fit.failures:
        return []
    counts = Counter(fit.contents.table("failures")["message"].tolist())
    rows = [["count", "message"]]
    for message, count in counts.most_common(_MOST_ROWS):
        rows.append([f"{count:,}", " ".join(message.split())[:_LONGEST_MESSAGE]])
    note = f"The model failed at {fit.failures:,} points. The {counts.total():,} that were kept gave these messages:"
    return [Heading("Failures"), Note(note), Grid(rows, "><"), *first_failure(fit)]
