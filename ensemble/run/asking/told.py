"""What is told, checked before any of it is used."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.objective import MOST_RESIDUALS
from ensemble.problem.parameter import Parameter
from ensemble.records import Array
from ensemble.text.plain import listed

MOST_POINTS = 100_000  # in one call
_ROUNDING = 1e-5  # the share by which a file may have moved a value that is fixed, tied or on a bound


class Told(NamedTuple):
    x: Array
    values: Array  # a row for each point; it has no columns if all have failed
    kind: str  # "residuals" or "cost"; empty if all have failed


def checked(points: Any, values: Any, parameters: Sequence[Parameter], kind: str, width: int) -> Told:
    """`kind` and `width` are those of the values so far, if any has been finite."""
    x = _points(points, [p.name for p in parameters])
    rows = _numbers(values)
    k = len(x)
    if k == 1 and (rows.ndim == 0 or (rows.ndim == 1 and (rows.size > 1 or kind == "residuals"))):
        rows = rows[None]
    if rows.ndim not in (1, 2) or len(rows) != k:
        raise InputError(
            f"There are {k:,} points, so values needs a cost or a row of residuals for each. It has shape {rows.shape}."
        )
    has_rows = rows.ndim == 2 and not (kind == "cost" and rows.shape[1] == 1)
    rows = rows.reshape(k, -1) if rows.size else np.empty((k, 0))
    if k and not rows.size:
        raise InputError("The rows of values are empty. For a run that has failed, tell NaN.")
    is_one_each = rows.shape[1] <= 1
    if not np.isfinite(rows).all(axis=1).any() and (is_one_each or not kind):
        return Told(x, np.empty((k, 0)), "")
    now = "residuals" if has_rows else "cost"
    if kind and (now, rows.shape[1]) != (kind, width):
        then, given = (
            "a cost" if one == "cost" else f"{size:,} residual{'s' * (size != 1)}"
            for one, size in ((kind, width), (now, rows.shape[1]))
        )
        raise InputError(f"Each point has had {then} so far, but these have {given}.")
    if rows.shape[1] > MOST_RESIDUALS:
        raise InputError(f"A point may have up to {MOST_RESIDUALS:,} residuals, not {rows.shape[1]:,}.")
    return Told(x, rows, now)


def _points(points: Any, names: list[str]) -> Array:
    if hasattr(points, "keys"):
        for name in (name for name in names if name not in points):
            raise InputError(f"The points have no column '{name}'.")
        points = np.transpose([points[name] for name in names])
    try:
        x = np.array(points, float)
    except (TypeError, ValueError):
        raise InputError("points must be rows of numbers, as `ask` gives them.") from None
    x = x.reshape(-1, len(names)) if x.ndim < 2 and (len(names) == 1 or x.size in (0, len(names))) else x
    if x.ndim != 2 or x.shape[1] != len(names):
        raise InputError(f"The points have the shape {x.shape}, but each needs a row with {listed(names)}.")
    if len(x) > MOST_POINTS:
        raise InputError(f"Up to {MOST_POINTS:,} points can be told at once, not {len(x):,}.")
    for row, j in np.argwhere(~np.isfinite(x))[:1]:
        raise InputError(f"Point number {row + 1:,} has no number for '{names[j]}'.")
    return x


def _numbers(values: Any) -> Array:
    """Among rows, a lone NaN or None stands for a failure of any length."""
    try:
        if isinstance(values, list | tuple) and (width := max(map(np.size, values), default=0)) > 1:
            values = [np.full(width, np.nan) if _is_failure(row) else row for row in values]
        if np.iscomplexobj(values):
            raise TypeError
        return np.array(np.ma.filled(values, np.nan) if np.ma.isMA(values) else values, float)
    except (TypeError, ValueError):
        raise InputError("values must be real numbers: a cost for each point, or rows of one length.") from None


def _is_failure(row: Any) -> bool:
    return row is None or (np.size(row) == 1 and not np.isfinite(row).all())


def check_inside(x: Array, row: int, parameters: Sequence[Parameter], allowed: Array) -> None:
    """For a point that was not asked for. `allowed` is the nearest that the search could have."""
    for j in np.flatnonzero(~np.isclose(x, allowed, rtol=_ROUNDING, atol=0))[:1]:
        p = parameters[j]
        fault = "is outside its bounds" if not p.low <= x[j] <= p.high else f"must be {allowed[j]:.15g}"
        raise InputError(f"Point number {row + 1:,} was not asked for, and has {p.name} = {x[j]:.15g}, which {fault}.")
