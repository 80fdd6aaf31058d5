"""A table of model runs, the indices of a sensitivity analysis, and forecasts."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from ensemble.errors import check_choice, check_count
from ensemble.results.fit import Fit
from ensemble.results.forecasts import Forecast
from ensemble.results.plots import canvas
from ensemble.results.plots.canvas import BAD, DATA, FAINT, MODEL, need, panels, thinned
from ensemble.results.runs import Runs
from ensemble.results.text.sweeps import importance, leading_index, ranking

_MOST_PANELS = 12
_MOST_COLUMNS = 4
_PANEL = 3.0, 2.5  # inches
_MOST_BARS = 20
_LONGEST_NAME = 40
_LEAST_CURVE = 13  # values of a forecast; fewer are drawn as single ones
_MOST_OUTPUTS = 1000  # across an image


def _grid(ax: Any, count: int, height: float = _PANEL[1]) -> Any:
    columns = min(count, _MOST_COLUMNS)
    rows = math.ceil(count / columns)
    grid = panels(ax, rows, columns, (max(_PANEL[0] * columns, 2 * _PANEL[0]), height * rows)).ravel()
    for spare in grid[count:]:
        spare.set_visible(False)
    return grid[:count]


def scatter(runs: Runs | None, ax: Any, parameters: Sequence[str] | None = None, output: int | None = None) -> Any:
    need(runs is not None and np.isfinite(runs.cost).any(), "there are no model runs that worked")
    assert runs is not None
    names = [name for name, spread in zip(runs.names, np.ptp(runs.x, axis=0), strict=True) if spread][:_MOST_PANELS]
    names = names if parameters is None else [parameters] if isinstance(parameters, str) else list(parameters)
    need(names, "no parameter varies")
    output = None if output is None else check_count("output", output, 0, runs.outputs.shape[1] - 1)
    for name in names:
        check_choice("parameter", name, runs.names)
    worked, failed = (np.flatnonzero(flags) for flags in (np.isfinite(runs.cost), runs.failed))
    worked, failed = (rows[thinned(rows.size, canvas.MOST_DOTS)] for rows in (worked, failed))
    best = int(np.nanargmin(runs.cost))
    shown = np.append(worked, best)
    y = runs.cost[shown] if output is None else runs.outputs[shown, output]
    grid = _grid(ax, len(names))
    for i, (panel, name) in enumerate(zip(grid, names, strict=True)):
        x = runs.x[:, runs.names.index(name)]
        panel.plot(x[worked], y[:-1], ".", ms=3, color=DATA, alpha=0.5)
        panel.plot(x[best], y[-1], "*", ms=11, color=MODEL)
        panel.plot(x[failed], np.full(failed.size, 0.98), "|", color=BAD, transform=panel.get_xaxis_transform())
        if canvas.spans(np.array([np.median(x), x.max()]), math.sqrt(canvas.LOG_SPAN)) and x.min() > 0:
            panel.set_xscale("log")
        if output is None:
            canvas.cost_axis(panel, y)
        canvas.label(panel, name, "" if i % _MOST_COLUMNS else "cost" if output is None else f"output[{output}]")
    return grid


def sweep(fit: Fit, ax: Any) -> Any:
    return scatter(fit.runs, ax)


def sensitivity(fit: Fit, ax: Any) -> Any:
    need("sensitivity" in fit.contents.groups, "this is no finished sensitivity analysis")
    found = fit.contents.groups["sensitivity"]
    leading = leading_index(fit)
    shown = ranking(fit)[:_MOST_BARS]
    names = fit.declared["name"][fit.free[shown]].tolist()
    outputs = found[leading].shape[2] - 1
    grid = panels(ax, 1, 1 + (outputs > 1), (6 + 4 * (outputs > 1), 1.8 + 0.3 * len(shown)))[0]
    bars = grid[0]
    labels = {"total": "total", "first": "first order"} if leading == "total" else {"mu_star": "μ*", "sigma": "σ"}
    for (key, label), offset, colour in zip(labels.items(), (-0.2, 0.2), (DATA, FAINT), strict=True):
        value, low, high = found[key][:, shown, -1 if outputs > 1 else 0]
        places = np.arange(len(shown)) + offset
        bars.barh(places, value, 0.38, color=colour, label=label)
        bars.hlines(places, low, high, color="black", lw=1)
    canvas.name_rows(bars, names, _LONGEST_NAME)
    if leading != "total" and canvas.spans(found[leading][0, shown, -1 if outputs > 1 else 0]):
        bars.set_xscale("log")
    if len(shown) < fit.free.size:
        bars.set_title(f"the {len(shown)} that matter most, of {fit.free.size:,}", fontsize="small")
    subject = "the cost" if outputs > 1 else "the output"
    bars.set_xlabel(f"share of the variance of {subject}" if leading == "total" else f"effect on {subject}")
    bars.legend(frameon=False, loc="lower right")
    if outputs > 1:
        columns = thinned(outputs, _MOST_OUTPUTS)
        shares = importance(fit)[0][np.ix_(shown, columns)]
        image = grid[1].pcolormesh(columns, np.arange(len(shown)), shares, cmap="Blues", vmin=0, vmax=1)
        canvas.name_rows(grid[1], [""] * len(names))
        grid[1].set_xlabel("output")
        grid[1].xaxis.set_major_locator(MaxNLocator(5, integer=True))
        grid[1].figure.colorbar(image, ax=grid[1], label="total index" if leading == "total" else "μ* over the largest")
    return grid


def intervals(given: Mapping[str, Forecast], ax: Any) -> Any:
    need(given, "there are no forecasts")
    shown = list(given.items())[:_MOST_PANELS]
    has_arrays = any(np.size(one.value) > 1 for _, one in shown)
    grid = _grid(ax, len(shown), _PANEL[1] if has_arrays else 1.3)
    for panel, (name, one) in zip(grid, shown, strict=True):
        value, low, high = (np.ravel(figure) for figure in (one.value, one.low, one.high))
        is_open = np.isinf(high).any()
        if value.size > 1:
            rows = thinned(value.size)
            if np.ndim(one.value) == 1 and value.size >= _LEAST_CURVE:
                panel.fill_between(rows, low[rows], high[rows], color=DATA, alpha=0.3, lw=0)
                panel.plot(rows, value[rows], color=DATA, lw=1)
            else:
                panel.vlines(rows, low[rows], high[rows], color=DATA, lw=2)
                panel.plot(rows, value[rows], "o", color=MODEL, ms=4)
            panel.xaxis.set_major_locator(MaxNLocator(integer=True))
            canvas.label(panel, "index", name)
        else:
            if is_open:
                panel.axhline(0, color=FAINT, lw=2, ls=":")
            panel.plot([low, high], [0, 0], "|-", color=DATA, lw=2, ms=10)
            panel.plot(value, 0, "o", color=MODEL)
            panel.set_yticks([])
            if one.prior is not None:
                panel.plot([one.prior.low, one.prior.high], [1, 1], "|-", color=FAINT, lw=2, ms=10)
                panel.plot(one.prior.value, 1, "o", color="0.4")
                panel.set(yticks=[0, 1], yticklabels=["posterior", "prior"], ylim=(-0.7, 1.7))
            panel.xaxis.set_major_locator(MaxNLocator(3))
            panel.xaxis.set_major_formatter("{x:.6g}")
            canvas.label(panel, name)
        title = "not determined" if is_open else "" if one.method == "none" else f"{100 * one.level:g}% interval"
        panel.set_title(title, loc="right", fontsize="small", color=BAD if is_open else "0.4")
    return grid


def forecasts(fit: Fit, ax: Any) -> Any:
    return intervals(fit.forecasts, ax)
