"""Several runs in one figure: on the same axes, or on a panel each."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.results.fit import Fit
from ensemble.results.plots import canvas

_MOST_RUNS = 16
_MOST_COLUMNS = 4
_PANEL = 5.0, 4.0  # inches
_LONGEST_LABEL = 40  # characters


def side_by_side(fits: dict[str, Fit], ax: Any, draw: Callable[[Fit, Any], Any]) -> list[Any]:
    """What `draw` returns for each."""
    _check_count(fits)
    columns = min(len(fits), _MOST_COLUMNS)
    rows = -(-len(fits) // columns)
    panels = canvas.panels(ax, rows, columns, (_PANEL[0] * columns, _PANEL[1] * rows)).ravel()
    for spare in panels[len(fits) :]:
        spare.set_visible(False)
    drawn = [draw(fit, panel) for fit, panel in zip(fits.values(), panels, strict=False)]
    for label, panel in zip(fits, panels, strict=False):
        panel.set_title(canvas.shortened(label, _LONGEST_LABEL), parse_math=False)
    return drawn


def overlaid(fits: dict[str, Fit], ax: Any, draw: Callable[[Fit, Any], Any]) -> Any:
    """`draw` makes the line of one run first. The axis of the costs then suits them all."""
    _check_count(fits)
    ax = canvas.single(ax)
    lines = []
    for i, fit in enumerate(fits.values()):
        before = len(ax.lines)
        draw(fit, ax)
        line, *others = ax.lines[before:]
        line.set(color=canvas.COLOURS[i % len(canvas.COLOURS)], linestyle="-" if i < len(canvas.COLOURS) else "--")
        lines.append(line)
        for other in others:
            other.remove()
    ax.relim()
    ax.autoscale()
    canvas.cost_axis(ax, np.concatenate([line.get_ydata() for line in lines]))
    canvas.keep_plain(ax.legend(lines, [canvas.shortened(label, _LONGEST_LABEL) for label in fits], frameon=False))
    return ax


def _check_count(fits: dict[str, Fit]) -> None:
    if len(fits) > _MOST_RUNS:
        raise InputError(f"A figure takes up to {_MOST_RUNS} runs, not {len(fits):,}. Merge some of them.")
