"""The report: one HTML file, with no script and nothing to fetch. Its size does not grow with the run."""

import io
import warnings
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ensemble.problem.problem import MOST_DENSE
from ensemble.results.export.discretion import discreet
from ensemble.results.fit import Fit
from ensemble.results.plots import (
    corner,
    curve,
    ensembles,
    failures,
    landscape,
    profiles,
    progress,
    site,
    starts,
    sweeps,
    time_courses,
    trace,
)
from ensemble.results.plots.canvas import FEWEST_STATES, NewAxes, NothingToPlot, Size
from ensemble.results.saving import Destination, save
from ensemble.results.text import full_summary, summary
from ensemble.results.text.blocks import Block, Heading, Note, Picture, as_html, escaped
from ensemble.results.text.forecasts import forecast_table
from ensemble.results.text.provenance import how_to_repeat
from ensemble.results.text.verdict import opening

Plot = Callable[[Fit, Any], Any]

_OF_THE_FIT: list[tuple[Plot, str]] = [  # These come before the tables.
    (curve.data_and_fit, "The data, the fit and the residuals. A good fit leaves residuals with no pattern."),
    (time_courses.time_courses, "The measurements, as dots, and their fit, for each observable and condition."),
    (ensembles.fits, "The data, and the range of the prior's and the posterior's fits to them."),
    (site.site_map, "The map."),
    (ensembles.field, "The fitted field, and how uncertain it is."),
]
_OF_A_SWEEP: list[tuple[Plot, str]] = [
    (sweeps.sensitivity, "How much each parameter matters. The black lines are 95% intervals."),
    (sweeps.sweep, "The cost of each run. The star is the lowest, and marks along the top are runs that failed."),
    (progress.workers, "When the workers were busy."),
]
_SIGNATURE = "<!DOCTYPE html>\n<!-- An Ensemble report -->\n"
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE: list[Any] = ["default", {"axes.spines.top": False, "axes.spines.right": False}]

# In inches. A plot that asks for no more than the first is scaled to the second, and takes half of the page.
_WIDEST_HALF = 7
_HALF_WIDTH = 5
_HALF_DPI = 190
_WIDE_DPI = 130


def write_report(fit: Fit, destination: Destination) -> None:
    fit = discreet(fit)
    text = [*(summary.short_summary(fit) if fit.is_sweep else _of_a_fit(fit)), *full_summary.tables(fit, FEWEST_STATES)]
    pictures = [block for plot, caption in _plots(fit) for block in picture(fit, plot, caption)]
    body = f"""{as_html(text)}
<h2>Plots</h2>
<div class="plots">{as_html(pictures)}</div>
{as_html(how_to_repeat(fit))}"""
    write_page(destination, "Ensemble runs" if fit.is_sweep else "Ensemble fit", fit.path, body)


def write_page(destination: Destination, kind: str, path: Path | None, body: str) -> None:
    """`path` is that of the results file."""
    title = escaped(f"{kind}: {path.name}" if path else kind)
    page = f"""{_SIGNATURE}<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{title}</title>
<style>{resources.files(__package__).joinpath("report.css").read_text("utf-8")}</style>
</head>
<body>
<h1>{title}</h1>
{body}
</body>
</html>
"""
    save(destination, page, _SIGNATURE)


def _of_a_fit(fit: Fit) -> list[Block]:
    pictures = [block for plot, caption in _OF_THE_FIT for block in picture(fit, plot, caption)]
    blocks = [*opening(fit), *pictures, Heading("Parameters"), *summary.body(fit)]
    if fit.forecasts:
        drawn = picture(fit, sweeps.forecasts, "The forecasts, and their intervals.")
        blocks += [Heading("Forecasts"), *forecast_table(fit.forecasts), *drawn]
    return blocks


def _plots(fit: Fit) -> list[tuple[Plot, str]]:
    """The others, in order, with their captions."""
    if fit.is_sweep:
        return _OF_A_SWEEP
    if fit.inversion or fit.x.size > MOST_DENSE:
        return [(ensembles.misfits, "The misfit at each iteration."), (progress.workers, "When the workers were busy.")]
    plots: list[tuple[Plot, str]] = [
        (profiles.profiles, profiles.caption(fit)),
        (corner.corner, corner.caption(fit)),
        (starts.costs, "The lowest cost from each start. A plateau is a minimum that many starts found."),
        (progress.progress, "The best cost so far."),
        (starts.spread, "Where the starts ended. The red line is the best fit."),
    ]
    if landscape.path_is_informative(fit):
        plots.append(
            (landscape.path, "The search over the cost's contours. The red path leads to the starred best fit.")
        )
    if trace.chain_is_informative(fit):
        plots.append((trace.chain, "The steps of one of the best chains."))
    return [
        *plots,
        (trace.swaps, "Swaps between neighbouring temperatures. A rate near zero cuts the hotter chains off."),
        (failures.failures, "Where the model failed."),
        (progress.workers, "When the workers were busy."),
    ]


def picture(fit: Any, plot: Callable[..., Any], caption: str) -> list[Block]:
    """Values near the ends of floating point can defeat an axis. That loses one plot, not the report."""
    image = io.BytesIO()
    with matplotlib.style.context(_STYLE), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        figure = Figure(layout="constrained")
        try:
            plot(fit, NewAxes(lambda size: _sized_axes(figure, size)))
            wide = figure.get_figwidth() > _WIDEST_HALF
            figure.savefig(image, format="png", dpi=_WIDE_DPI if wide else _HALF_DPI, metadata={"Software": None})
        except NothingToPlot:
            return []
        except (ValueError, ArithmeticError) as error:
            return [Note(f"The plot '{plot.__name__}' could not be drawn: {error}")]
    return [Picture(caption, image.getvalue(), wide)]


def _sized_axes(figure: Figure, size: Size) -> Axes:
    width, height = size
    scale = 1.0 if width > _WIDEST_HALF else _HALF_WIDTH / width
    figure.set_size_inches(scale * width, scale * height)
    return figure.add_subplot()
