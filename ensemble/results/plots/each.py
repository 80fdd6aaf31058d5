"""Plots of separate fits."""

import math
from typing import Any

import numpy as np

from ensemble.records import Array
from ensemble.results.fit_table import FitTable
from ensemble.results.plots.canvas import DATA, FAINT, MODEL, label, need, panels, shortened

_COLUMNS = 3
_PANEL = 3.4, 2.7  # inches
_MOST_SHOWN = 18  # parameters
_MOST_PIXELS = 600  # along a map's side
_BINS = 40
_RANGE = 0.01, 0.99  # of the values, so that a few wild ones do not set the scale


def _grid(ax: Any, count: int) -> list[Any]:
    columns = min(count, _COLUMNS)
    rows = math.ceil(count / columns)
    axes = panels(ax, rows, columns, (_PANEL[0] * _COLUMNS, _PANEL[1] * rows)).ravel()
    for unused in axes[count:]:
        unused.set_visible(False)
    return list(axes[:count])


def _sound_values(table: FitTable) -> dict[str, Array]:
    """With NaN for the doubtful sets, unless all are."""
    is_shown = table.doubt == 0 if (table.doubt == 0).any() else table.has_fit
    need(is_shown.any(), "no set has a fit")
    names = [
        name for name, fixed in zip(table.names, table.contents.groups["parameters"]["fixed"], strict=True) if not fixed
    ]
    columns = {name: table.x[:, table.names.index(name)] for name in names[: _MOST_SHOWN - 1]}
    columns["the cost"] = table.cost
    return {name: np.where(is_shown & np.isfinite(column), column, np.nan) for name, column in columns.items()}


def maps(table: FitTable, ax: Any = None) -> Any:
    from matplotlib import colormaps

    need(len(table.shape) == 2 and min(table.shape) > 1, "the sets are no image")
    columns = _sound_values(table)
    axes = _grid(ax, len(columns))
    stride = math.ceil(max(table.shape) / _MOST_PIXELS)
    sides = [table.labels.get(name, np.empty(0)) for name in table.dimensions]
    sides = [
        one
        if one.size and one.dtype.kind in "fiu" and abs(np.sign(np.diff(one * 1.0)).sum()) == one.size - 1
        else np.arange(size)
        for one, size in zip(sides, table.shape, strict=True)
    ]
    for panel, (name, values) in zip(axes, columns.items(), strict=True):
        low, high = np.nanquantile(values, _RANGE)
        colours = {"cmap": colormaps["viridis"].with_extremes(bad=FAINT), "vmin": low, "vmax": high}
        mesh = panel.pcolormesh(
            sides[1][::stride],
            sides[0][::stride],
            values.reshape(table.shape)[::stride, ::stride],
            shading="nearest",
            **colours,
        )
        panel.figure.colorbar(mesh, ax=panel)
        panel.set_title(shortened(name, 30), parse_math=False)
        label(panel, table.dimensions[1], table.dimensions[0])
        if table.dimensions[0] not in table.labels:  # as an array is drawn
            panel.invert_yaxis()
    return axes


def histograms(table: FitTable, ax: Any = None) -> Any:
    columns = _sound_values(table)
    axes = _grid(ax, len(columns))
    for panel, (name, values) in zip(axes, columns.items(), strict=True):
        values = values[np.isfinite(values)]
        ends = np.quantile(values, _RANGE) if values.size > _BINS**2 else None
        panel.hist(values, min(_BINS, 1 + values.size // 2), ends, color=DATA)
        label(panel, name, "sets")
    return axes


def worst(table: FitTable, ax: Any = None) -> Any:
    need(table.worst, "no set has a fit")
    axes = _grid(ax, len(table.worst["set"]))
    for i, (panel, number) in enumerate(zip(axes, table.worst["set"], strict=True)):
        x, observed, predicted = (table.worst[key][i] for key in ("x_values", "observed", "predicted"))
        order = np.argsort(x)
        panel.plot(x, observed, ".", color=DATA, markersize=4)
        panel.plot(x[order], predicted[order], color=MODEL)
        reason = table.reasons[table.doubt[number]] or "not doubtful"
        panel.set_title(
            f"{shortened(table.name_of(number), 44)}\n{shortened(reason, 44)}", parse_math=False, fontsize=9
        )
    return axes
