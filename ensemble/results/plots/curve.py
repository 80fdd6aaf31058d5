"""The data, the fitted curve and the residuals."""

from typing import Any

import numpy as np

from ensemble.problem.formula.parser import left_text
from ensemble.records import Array
from ensemble.results.fit import Fit
from ensemble.results.plots import canvas, other_curves
from ensemble.results.plots.canvas import COLOURS, DATA, FAINT, MODEL, label, need, panels, single, spans, thinned
from ensemble.results.plots.smooth import fine_axis, is_quick, set_rows
from ensemble.results.prediction import Prediction, band_at_data
from ensemble.store.contents import LIMITS

_MOST_SERIES = len(COLOURS)
_FEWEST_IN_SERIES = 3  # points, on average
_MOST_SMOOTH = 50  # series that get a smooth curve and a band. Among more, none could be made out.
_MOST_ERROR_BARS = 1000
_BAND_LEVEL = 0.95
_BAND_ALPHA = 0.2
_CROWDED = 300  # points, from which the markers are small
_LARGEST_RESIDUALS = 100  # So many are drawn, however the rest are thinned.

# An axis is logarithmic if its values span so many times their least, and their median is below this share of the most.
_LOG_X_SPAN = 50
_LOG_X_MEDIAN = 0.2
_LOG_Y_SPAN = 1000
_LOG_Y_MEDIAN = 0.02
_LOG_Y_POSITIVE = 0.95  # the share of the data that must be above zero


def data_and_fit(fit: Fit, ax: Any) -> Any:
    need(fit.has_residuals, "this run has no residuals")
    data = dict(fit.data)
    residuals = fit.residuals[: fit.attributes["observations"]]
    columns = data.get("columns", {})
    if "imaginary" in data and data["imaginary"].mean() == 0.5 and "implicit" not in fit.model:
        return other_curves.nyquist(fit, ax)
    if "implicit" in fit.model and len(columns) == 2 and not {"imaginary", "sets"} & data.keys():
        return other_curves.implicit(fit, ax)
    if not data or "implicit" in fit.model or "imaginary" in data:
        ax = single(ax)
        _draw_residuals(ax, np.arange(residuals.size), residuals, DATA)
        label(ax, "residual number", "residual")
        return ax

    axes = panels(ax, 2, size=(6, 5), height_ratios=(2.5, 1))[:, 0]
    top, bottom = axes
    bottom.sharex(top)
    x_name, series = _layout(data)
    x = fit.predicted if x_name is None else data["columns"][x_name]
    sets = set_rows(fit) if x_name is not None and (len(series) == 1 or "sets" in data) else {}
    series = {f" {canvas.shortened(name, 20)}": rows for name, rows in sets.items()} or series
    data["sigma"] = np.where(
        np.isnan(data["sigma"]), fit.contents.groups.get("noise", {}).get("sigma", np.nan), data["sigma"]
    )
    data["sigma_x"] = data.get("sigma_x", {}).get(x_name)
    at_data = band_at_data(fit, _BAND_LEVEL) if x_name is not None and is_quick(fit) else None
    for i, (name, members) in enumerate(series.items()):
        colour = COLOURS[i % len(COLOURS)]
        rows = members[np.argsort(x[members], kind="stable")][thinned(members.size)]
        _draw_data(top, data, x, rows, name, colour, error_bars=members.size <= _MOST_ERROR_BARS)
        line = x[rows], fit.predicted[rows]
        band = at_data and (at_data[0][rows], at_data[1][rows])
        if fine := len(series) <= _MOST_SMOOTH and fine_axis(fit, x_name, x[rows] if sets else x):
            prediction = Prediction(fit, fine[1], list(sets)[i] if sets else None)
            line = fine[0], prediction.values()
            band = prediction.band(_BAND_LEVEL)
        _draw_curve(top, line, band, MODEL if len(series) == 1 else colour, labelled=len(series) == 1)
        used = rows[((data["weight"] > 0) & (data.get(LIMITS, 0) == 0))[rows]]
        _draw_residuals(bottom, x[used], -residuals[used], colour)

    _choose_scales(top, x, data["observations"], fit.predicted)
    top.tick_params(labelbottom=False)
    label(top, y=left_text(fit.model.get("formula", "")) or "data")
    weighted = fit.likelihood or np.isfinite(data["sigma"]).any() or np.any(data["weight"] != 1)
    label(bottom, x_name or "fit", "weighted residual" if weighted else "data − fit")
    if len(series) <= _MOST_SERIES:
        canvas.keep_plain(top.legend(frameon=False, fontsize="small"))
    return axes


def _draw_curve(ax: Any, line: tuple[Array, Array], band: Any, colour: str, labelled: bool) -> None:
    """A band that is far wider than the data does not stretch the axes."""
    ax.plot(*line, color=colour, lw=1.4, zorder=3, label="fit" if labelled else None)
    if band and np.isfinite(band).any():
        limits = ax.dataLim.frozen()
        name = f"{100 * _BAND_LEVEL:g}% band" if labelled else None
        ax.fill_between(line[0], *band, color=colour, alpha=_BAND_ALPHA, lw=0, zorder=2, label=name)
        ax.dataLim.set(limits)


def _draw_data(ax: Any, data: dict[str, Any], x: Array, rows: Array, name: str, colour: str, error_bars: bool) -> None:
    observed = data["observations"]
    has_weight = data["weight"][rows] > 0
    sides = data[LIMITS][rows] if LIMITS in data else np.zeros(rows.size)
    for side, marker, words in (-1, "v", "below a limit"), (1, "^", "above a limit"):
        if (limits := rows[sides == side]).size:
            ax.plot(x[limits], observed[limits], marker, ms=3.5, mfc="none", color=colour, label=words)
    used = rows[has_weight & (sides == 0)]
    unused = rows[~has_weight]
    if unused.size:
        ax.plot(x[unused], observed[unused], "o", ms=3.5, mfc="none", color=colour, label="no weight")
    sigma = np.nan_to_num(data["sigma"])
    errors = sigma[used] if error_bars and sigma.any() else None
    style = {"fmt": "o", "ms": 3.5 if x.size < _CROWDED else 1.5, "color": colour, "ecolor": FAINT, "elinewidth": 0.7}
    sideways = data["sigma_x"][used] if error_bars and data["sigma_x"] is not None else None
    ax.errorbar(x[used], observed[used], errors, sideways, label=name, zorder=1, **style)


def _draw_residuals(ax: Any, x: Array, residuals: Array, colour: str) -> None:
    rows = np.union1d(thinned(residuals.size), np.argsort(np.abs(residuals))[-_LARGEST_RESIDUALS:])
    ax.axhline(0, color="0.3", lw=0.7)
    ax.plot(x[rows], residuals[rows], "o", ms=3 if residuals.size < _CROWDED else 1.5, color=colour)


def _choose_scales(ax: Any, x: Array, observed: Array, predicted: Array) -> None:
    if spans(x, _LOG_X_SPAN) and np.median(x) < _LOG_X_MEDIAN * x.max():
        ax.set_xscale("log")
    positive = observed[observed > 0]
    mostly_positive = positive.size / observed.size > _LOG_Y_POSITIVE
    if mostly_positive and spans(positive, _LOG_Y_SPAN) and np.median(observed) < _LOG_Y_MEDIAN * observed.max():
        ax.set_yscale("log")
        ax.set_ylim(positive.min() / 2, 2 * max(observed.max(), predicted.max()))


def _layout(data: dict[str, Any]) -> tuple[str | None, dict[str, Array]]:
    """The name of the column for the x axis, if any, and the rows of each series by its label.

    The column that varies most is the axis, if the others only part the rows into a few series.
    """
    one_series = {"data": np.arange(data["observations"].size)}
    columns = data.get("columns", {})
    distinct = {name: np.unique(column).size for name, column in columns.items()}
    varying = [name for name in sorted(distinct, key=lambda name: distinct[name]) if distinct[name] > 1]
    if not varying:
        return None, one_series
    *others, x_name = varying
    if others:
        dividers = {name: columns[name] for name in others}
    elif 0 < data["group"].max() < _MOST_SERIES:
        dividers = {"group": data["group"] + 1}
    else:
        return x_name, one_series
    keys, series_of_row = np.unique(np.column_stack(list(dividers.values())), axis=0, return_inverse=True)
    if len(keys) > _MOST_SERIES or series_of_row.size < _FEWEST_IN_SERIES * len(keys):
        return None, one_series
    series = {}
    for i, key in enumerate(keys):
        parts = [f"{canvas.shortened(name, 14)} = {value:g}" for name, value in zip(dividers, key, strict=True)]
        # The space keeps matplotlib from hiding a label that begins with an underscore.
        series[" " + ", ".join(parts)] = np.flatnonzero(series_of_row.ravel() == i)
    return x_name, series
