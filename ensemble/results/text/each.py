"""The summary of separate fits."""

import json

import numpy as np

from ensemble.results.fit_table import FitTable
from ensemble.results.text.blocks import Block, Grid, Note
from ensemble.results.text.number_format import number, value_and_error

_MOST_LISTED = 24  # sets, each with a row of its own
_LEVELS = 0.05, 0.5, 0.95


def each_summary(table: FitTable) -> list[Block]:
    doubtful = np.count_nonzero(table.doubt)
    shape = f", as {' × '.join(f'{size:,}' for size in table.shape)}" if table.shape[1:] else ""
    sets = "1 data set" if table.size == 1 else f"{table.size:,} data sets{shape}"
    verdict = (
        f"{sets}. {f'{doubtful:,} of the fits' if doubtful else 'No fit'} {'are' if doubtful > 1 else 'is'} doubtful."
    )
    blocks: list[Block] = [
        Note(verdict, "doubtful" if doubtful else "good"),
        *(Note(text, "warning") for text in table.warnings),
    ]
    if table.size <= _MOST_LISTED:
        blocks.append(_each_set(table))
    else:
        blocks += _overall(table)
        blocks += [_doubts(table)] * bool(doubtful)
    return [*blocks, *map(Note, json.loads(table.contents.groups["settings"].get("notes", "[]")))]


def _each_set(table: FitTable) -> Grid:
    rows = [[*table.dimensions, *table.names, "cost", ""]]
    places = table.places(slice(None)).values()
    for i in range(table.size):
        cells = map(_estimate, table.x[i], table.errors[i])
        cost = f"{table.cost[i]:.5g}" if np.isfinite(table.cost[i]) else "-"
        rows.append([*(str(one[i]) for one in places), *cells, cost, table.reasons[table.doubt[i]]])
    return Grid(rows, "<" * len(places) + ">" * (len(table.names) + 1) + "<")


def _estimate(value: float, error: float) -> str:
    if np.isnan(value):
        return "-"
    return " ± ".join(value_and_error(value, error)) if error > 0 else number(value)


def _overall(table: FitTable) -> list[Block]:
    is_sound = table.doubt == 0
    which = "not doubtful" if is_sound.any() else "fitted"
    rows = is_sound if is_sound.any() else table.has_fit
    if not rows.any():
        return []
    grid = [["parameter", "5%", "median", "95%", "median error"]]
    for j, name in enumerate(table.names):
        error = float(np.median(table.errors[rows, j]))
        values = [value_and_error(value, error)[0] for value in np.quantile(table.x[rows, j], _LEVELS)]
        grid.append([name, *values, f"{error:.2g}" if error > 0 else "-"])
    return [Grid(grid, "<>"), Note(f"These figures are over the {np.count_nonzero(rows):,} sets that are {which}.")]


def _doubts(table: FitTable) -> Grid:
    doubts, firsts, counts = np.unique(table.doubt, return_index=True, return_counts=True)
    rows = [
        [f"{count:,}", table.reasons[doubt], table.name_of(first)]
        for doubt, first, count in zip(doubts, firsts, counts, strict=True)
        if doubt
    ]
    return Grid([["sets", "doubtful because", "the first"], *rows], "><")
