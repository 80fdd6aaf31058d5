"""The search's path over the contours of the cost."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm
from scipy.interpolate import griddata
from scipy.spatial import QhullError

from ensemble.engine.calls import Call, DirectCaller
from ensemble.errors import InputError
from ensemble.problem.objective import Objective
from ensemble.problem.problem import Problem
from ensemble.records import TINY, Array, length
from ensemble.results.fit import Fit
from ensemble.results.plots import canvas
from ensemble.results.plots.canvas import MODEL, need, single, thinned
from ensemble.results.plots.trace import steps_of
from ensemble.results.stored_problem import stored_problem

_NODES = 90  # along each side of the grid
_MOST_VALUES = 40_000_000  # nodes × observations, beyond which a formula's exact contours would take too long
_CALLS = 50  # of the formula, roughly, for one evaluation with errors in x
_MOST_STEPS = 400  # on the path
_MOST_STARTS = 40
_BANDS = 12  # between contours
_FEWEST_NODES = 10  # For contours, more than these must have a known cost.
_FEWEST_RECORDED = 6  # points, to interpolate between
_REACH = 3  # With no bounds, the view reaches so many times the best value, or its error, from the best.
_LEAST_OFFSET = 1e-9  # of the costs' range: how far below the lowest their logarithm is taken from


def path_is_informative(fit: Fit) -> bool:
    """With more than two free parameters, the recorded points say too little about any two. A formula needs none."""
    return (fit.free.size <= 2 and fit.reason != "waiting") or "formula" in fit.model


def path(fit: Fit, ax: Any, parameters: Sequence[str] | None = None, problem: Problem | None = None) -> Any:
    pair = canvas.chosen(fit, parameters, 2)
    need(len(pair) == 2 and pair[0] != pair[1] and fit.minima, "a path needs a fit, and two free parameters")
    # Chains that begin at a temperature wander, so their starts say nothing of their ends.
    wandering = length(fit.trace) > 0 and fit.trace["temperature"][0] > 0
    steps = steps_of(fit, None) if wandering else fit.history
    track = np.vstack([steps["x"][thinned(length(steps), _MOST_STEPS)], fit.x])[:, pair]
    ends = fit.chain_ends
    shown = thinned(length(ends), 0 if wandering else _MOST_STARTS)
    lines = np.stack([ends["start"], ends["x"]], axis=1)[shown][:, :, pair]
    seen = np.vstack([track, *lines])
    nodes = [_nodes(fit, j, seen[:, i]) for i, j in enumerate(pair)]

    ax = single(ax, (6, 4.6))
    if problem is None and _NODES**2 * fit.residuals.size * (_CALLS if "sigma_x" in fit.data else 1) <= _MOST_VALUES:
        problem = stored_problem(fit)
    if problem is None:
        _draw_contours(ax, nodes, _recorded_costs(fit, pair, nodes), "lowest recorded cost")
    else:
        _draw_contours(ax, nodes, _exact_costs(fit, problem, pair, nodes), "cost")
    ax.add_collection(LineCollection(list(lines), colors="0.25", linewidths=0.5, alpha=0.6))
    ax.plot(*lines[:, 1].T, ".", color="0.15", ms=4)
    ax.plot(*track.T, ".-", color=MODEL, lw=0.7 if wandering else 1.4, ms=2 if wandering else 5)
    ax.plot(*track[-1], "*", color="white", mec="black", ms=14)
    for side, j, values in zip("xy", pair, nodes, strict=True):
        canvas.parameter_axis(ax, side, fit, j, values)
        ax.set(**{f"{side}lim": (values[0], values[-1])})
    return ax


def _draw_contours(ax: Any, nodes: list[Array], cost: Array, title: str) -> None:
    known = cost[np.isfinite(cost)]
    if known.size <= _FEWEST_NODES:
        return
    levels = np.unique(np.quantile(known, np.linspace(0, 1, _BANDS + 1) ** 2))  # closest where the cost is low
    if levels.size > 2:
        shades = BoundaryNorm(levels, 256)
        bands = ax.contourf(*nodes, np.ma.masked_invalid(cost), levels, norm=shades, cmap="YlGnBu_r", alpha=0.75)
        ax.figure.colorbar(bands, ax=ax, label=title, format="%.4g")


def _nodes(fit: Fit, j: int, seen: Array) -> Array:
    """Over the box. With no bounds, a start may have been flung anywhere, so the view stays near the best."""
    log = fit.declared["log"][j]
    if not log:
        best = fit.x[j]
        reach = _REACH * max(abs(best), np.nan_to_num(fit.covariance[j, j]) ** 0.5) or 1.0
        always_shown = [best - reach / 6, best + reach / 6]
        seen = np.append(np.clip(seen, best - reach, best + reach), always_shown)
    low, high = canvas.parameter_range(fit, j, np.array([seen.min(), seen.max()]))
    return np.geomspace(low, high, _NODES) if log else np.linspace(low, high, _NODES)


def _exact_costs(fit: Fit, problem: Problem, pair: list[int], nodes: list[Array]) -> Array:
    """At each node, with the other parameters at their best."""
    if not isinstance(problem, Problem) or [p.name for p in problem.parameters] != fit.names:
        raise InputError("problem must be the Problem that was solved, with the same parameters.")
    objective = Objective(problem)
    points = np.tile(fit.x, (_NODES, _NODES, 1))
    points[:, :, pair] = np.stack(np.meshgrid(*nodes), axis=-1)
    preference_constant = fit.contents.groups.get("preference", {}).get("constant", 0.0)
    cost = np.full((_NODES, _NODES), np.nan)
    with np.errstate(all="ignore"):
        for i, row in enumerate(points):
            u = objective.space.coordinates(row)
            if objective.space.ties or fit.integers:
                row = objective.space.natural(u)
            output = DirectCaller(objective)(Call("values", row, None)).values
            if output is not None:
                cost[i] = objective.values(u, output, preference_constant).cost
    return objective.likelihood.reported(cost)


def _recorded_costs(fit: Fit, pair: list[int], nodes: list[Array]) -> Array:
    """The lowest cost in each cell of a grid half as fine, interpolated between those points in its logarithm."""
    unknown = np.full((_NODES, _NODES), np.nan)
    tables = [fit.contents.table(name) for name in ("landscape", "trace", "legs", "history")]
    x = np.concatenate([table["x"] for table in tables])
    cost = np.concatenate([table["cost"] for table in tables])
    on_grid = np.column_stack(
        [np.interp(x[:, j], axis, range(_NODES), np.nan, np.nan) for j, axis in zip(pair, nodes, strict=True)]
    )
    usable = np.flatnonzero(np.isfinite(cost) & np.isfinite(on_grid).all(axis=1))
    by_cost = usable[np.argsort(cost[usable])]
    cells = (on_grid[by_cost] // 2) @ [1, _NODES]
    _, first_in_cell = np.unique(cells, return_index=True)
    rows = by_cost[first_in_cell]
    if rows.size < _FEWEST_RECORDED:
        return unknown
    floor = cost[rows].min() - max(np.nan_to_num(fit.scale.unit), _LEAST_OFFSET * np.ptp(cost[rows]), TINY)
    grid_y, grid_x = np.indices((_NODES, _NODES))
    try:
        return np.asarray(floor + np.exp(griddata(on_grid[rows], np.log(cost[rows] - floor), (grid_x, grid_y))))
    except QhullError:  # The points lie on a line.
        return unknown
