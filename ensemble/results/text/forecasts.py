"""The table of forecasts."""

import math

import numpy as np

from ensemble.results.forecasts import Forecast
from ensemble.results.text.blocks import Block, Grid, Note
from ensemble.results.text.number_format import value_and_error
from ensemble.text.plain import listed

_MOST_OF_AN_ARRAY = 12  # rows, spread evenly over it
_MOST_FORECASTS = 60
_METHODS = {
    "linear": "the linear estimate",
    "gaussian": "draws from the fit's errors, since they are not linear in the parameters",
    "refitted": "fits to other noise, since the fit is too curved for its errors",
    "posterior": "the posterior",
    "ensemble": "the ensemble",
    "none": "one run of the model. After a fit, `ensemble forecast` gives their intervals",
}


def element_name(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def _cells(one: Forecast, index: tuple[int, ...]) -> list[str]:
    value, error, low, high = (float(np.asarray(x)[index]) for x in (one.value, one.error, one.low, one.high))
    if not math.isfinite(error):
        return [value_and_error(value, error)[0], "-", "not determined" if error == math.inf else ""]
    return [*value_and_error(value, error), " to ".join(value_and_error(end, error)[0] for end in (low, high))]


def forecast_table(forecasts: dict[str, Forecast]) -> list[Block]:
    if not forecasts:
        return []
    has_prior = any(one.prior for one in forecasts.values())
    rows = [["forecast", "value", "error", "interval", "", *["prior", "error", "interval"] * has_prior]]
    warned: dict[str, list[str]] = {}
    is_cut = len(forecasts) > _MOST_FORECASTS
    for name, one in list(forecasts.items())[:_MOST_FORECASTS]:
        size = np.size(one.value)
        is_cut |= size > _MOST_OF_AN_ARRAY
        for flat in np.linspace(0, size - 1, min(size, _MOST_OF_AN_ARRAY)).round().astype(int):
            index = tuple(map(int, np.unravel_index(flat, np.shape(one.value))))
            level = "" if one.method == "none" else f"{100 * one.level:g}%"
            before = _cells(one.prior, index) if one.prior else [""] * 3 * has_prior
            rows.append([element_name(name, index), *_cells(one, index), level, *before])
    for name, one in forecasts.items():
        for text in one.warnings:
            warned.setdefault(text, []).append(name)
    sources = dict.fromkeys(_METHODS[one.method] for one in forecasts.values())
    blocks: list[Block] = [Grid(rows, "<>"), Note(f"The forecasts come from {listed(sources)}.")]
    if is_cut:
        blocks.append(Note("These are only some of them. `ensemble show --forecasts FILE.csv` exports all."))
    return blocks + [Note(f"On {listed(names)}: {text}", "warning") for text, names in warned.items()]
