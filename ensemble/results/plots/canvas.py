"""What the plots share: their axes, scales, colours, and labels that stay plain text.

The thresholds here and in the plots only choose how something looks. They were all tuned by eye.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.gridspec import GridSpec
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ensemble.errors import InputError, check_choice
from ensemble.records import Array
from ensemble.results.fit import Fit
from ensemble.text.plain import printable

Size = tuple[float, float]  # width and height, in inches

DATA = "#2f6690"
MODEL = "#d1495b"
FAINT = "#a9b4bd"
COLOURS = [DATA, "#e08e0b", "#3a9d5d", "#8e5ea2", "#6b4f3a", "#00a6a6", "#c2549d", "#7a7a7a"]  # of several series
BAD = "#b00020"

MOST_POINTS = 5000  # on a line
MOST_DOTS = 2000  # in a cloud
FEWEST_STATES = 50  # of the search's chains, below which they show nothing

# An axis is logarithmic if its greatest value is so many times its least.
LOG_SPAN = 30
_LOG_PARAMETER_SPAN = 20  # for a parameter that was declared `log`

_SMALLEST_COST_SHOWN = 1e-40  # of the greatest, on an axis that must also hold zero
_FLAT_COSTS = 1e-3  # Costs that agree to this share differ by rounding, which is not to look like a spread.
_ZERO_TICK = 1e-9  # A tick within this share of the axis from zero is zero, but for rounding.
# Between these sizes, a tick is written without an exponent.
_SMALLEST_PLAIN = 1e-2
_LARGEST_PLAIN = 1e5
_CLUSTERED = 0.1  # Values whose range is below this share of their size are shown as one cluster.


class NothingToPlot(InputError):
    """The run holds nothing for this plot."""


@dataclass
class NewAxes:
    """In place of `ax`: the plot is to call `make` with the size that it wants, and draw on the axes returned."""

    make: Callable[[Size], Axes]


def need(present: Any, otherwise: str) -> None:
    if not present:
        raise NothingToPlot(f"There is nothing to plot: {otherwise}.")


def panels(ax: Any, rows: int = 1, columns: int = 1, size: Size = (6, 4), **grid: Any) -> Array:
    """(rows, columns) of axes: new, or as given, or cut from the place of one, which then becomes the first."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=size, layout="constrained").add_subplot()
    elif isinstance(ax, NewAxes):
        ax = ax.make(size)
    count = rows * columns
    given = np.array(ax, object).ravel()
    if not all(isinstance(item, Axes) for item in given) or given.size not in (1, count):
        alternative = f", or {rows} × {columns} of them" if count > 1 else ""
        raise InputError(f"ax must be one matplotlib Axes{alternative}.")
    if given.size < count:
        first = given[0]
        place = first.get_subplotspec() or GridSpec(1, 1, first.figure, *first.get_position().extents)[0]
        cells = place.subgridspec(rows, columns, **grid)
        first.set_subplotspec(cells[0])
        others = [first.figure.add_subplot(cells[i]) for i in range(1, count)]
        given = np.array([first, *others], object)
    return given.reshape(rows, columns)


def single(ax: Any, size: Size = (6, 4)) -> Any:
    """The axes for a plot of one panel."""
    return panels(ax, size=size)[0, 0]


def shortened(text: str, most: int) -> str:
    text = printable(" ".join(text.split()))
    return text if len(text) <= most else text[: most - 1] + "…"


def label(ax: Any, x: str | None = None, y: str | None = None) -> None:
    """Names the axes with the user's text, in which a dollar sign is no formula."""
    if x is not None:
        ax.set_xlabel(shortened(x, 48), parse_math=False)
    if y is not None:
        ax.set_ylabel(shortened(y, 48), parse_math=False)


def keep_plain(legend: Any) -> None:
    """For a legend that holds the user's text."""
    for text in legend.get_texts():
        text.set_parse_math(False)


def name_rows(ax: Any, names: Sequence[str], longest: int = 20) -> None:
    """From the top."""
    ax.set_yticks(range(len(names)), [shortened(name, longest) for name in names], parse_math=False)
    ax.set_ylim(len(names) - 0.4, -0.6)


def chosen(fit: Fit, parameters: str | Sequence[str] | None, most: int | None = None) -> list[int]:
    """The indices of the named parameters, or else of the first `most` that are free."""
    if parameters is None:
        return fit.free[:most].tolist()
    wanted = [parameters] if isinstance(parameters, str) else list(parameters)
    for name in wanted:
        check_choice("free parameter", name, [fit.names[j] for j in fit.free] + list(fit.profiles))
    need(wanted, "no parameter is named")
    return [fit.names.index(name) for name in wanted]


def parameter_axis(ax: Any, side: str, fit: Fit, j: int, values: Array) -> None:
    """Makes the "x" or "y" side that of parameter j. It is logarithmic for a `log` one whose values spread widely."""
    axis = getattr(ax, f"{side}axis")
    label(ax, **{side: fit.names[j]})
    if fit.declared["log"][j] and spans(values, _LOG_PARAMETER_SPAN):
        ax.set(**{f"{side}scale": "log"})
        axis.set_major_locator(LogLocator(numticks=5))
        axis.set_minor_formatter(NullFormatter())
        return
    size = np.abs(values).max()
    extent = np.ptp(values)
    digits = int(np.clip(np.log10(size / extent), 0, 12)) + 3 if 0 < extent < np.inf else 4
    if size < _LARGEST_PLAIN:
        digits = max(digits, 5)
    long_labels = side == "x" and not _SMALLEST_PLAIN < size < _LARGEST_PLAIN

    def tick_label(value: float, position: int) -> str:
        return "0" if abs(value) < _ZERO_TICK * extent else f"{value:.{digits}g}"

    axis.set_major_locator(MaxNLocator(3 if long_labels else 4))
    axis.set_major_formatter(tick_label)


def spans(values: Array, ratio: float = LOG_SPAN) -> bool:
    """Whether they are positive, and the greatest is over `ratio` times the least."""
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 0 and values.max() / ratio > values.min())


def cost_axis(ax: Any, costs: Array) -> None:
    """Makes the y axis one for these costs."""
    costs = costs[np.isfinite(costs)]
    positive = costs[costs > 0]
    if spans(costs):
        ax.set_yscale("log")
    elif spans(positive) and costs.min() == 0:
        ax.set_yscale("symlog", linthresh=max(positive.min(), _SMALLEST_COST_SHOWN * costs.max()))
    elif costs.size and np.ptp(costs) < _FLAT_COSTS * abs(costs[0]):
        margin = 0.01 * abs(costs[0])
        ax.set_ylim(costs[0] - margin, costs[0] + margin)
    label(ax, y="cost")


def colour_scale(values: Array, log_span: float = LOG_SPAN) -> Normalize:
    kind = LogNorm if spans(values, log_span) else Normalize
    return kind(np.nanmin(values), np.nanmax(values))


def thinned(count: int, most: int = MOST_POINTS) -> Array:
    """Evenly spaced rows, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def parameter_range(fit: Fit, j: int, values: Array) -> tuple[float, float]:
    """The bounds of parameter j. Where it has none, the range reaches a little past all but the farthest values."""
    least, greatest = np.quantile(values, [0.02, 0.98], method="nearest")
    if fit.declared["log"][j]:
        low = least / 2
        high = greatest * 2
    else:
        if greatest - least > _CLUSTERED * abs(least):
            margin = 0.05 * (greatest - least)
        else:
            margin = _CLUSTERED * abs(least) or 1.0
        low = least - margin
        high = greatest + margin
    if np.isfinite(fit.declared["low"][j]):
        low = fit.declared["low"][j]
    if np.isfinite(fit.declared["high"][j]):
        high = fit.declared["high"][j]
    return low, high
