"""Gaussian plumes from stacks, hour by hour: χ = Q·V·D/(2π·u·σy·σz)·exp(−y²/2σy²), summed over the stacks."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from ensemble.errors import InputError, check_choice, check_number
from ensemble.models import dispersion
from ensemble.models.base import Rows, Setup, Slots, Value, Wanted, refuse
from ensemble.problem.problem import Problem
from ensemble.records import Array
from ensemble.schemas import Section

_CLASSES = {name: i for i, letter in enumerate("ABCDEF") for name in (letter, str(i + 1))}
_UNITS = {"g/m3": 1.0, "mg/m3": 1e3, "ug/m3": 1e6}
_MOST_PAIRS = 20_000_000  # of receptor-hours and stacks


class Stack(Section):
    east: Value
    north: Value
    rate: Value
    height: Value
    diameter: Value = 0.0
    velocity: Value = 0.0
    temperature: Value = 0.0  # at or below the air's, there is no buoyancy


class Hour(Section):
    speed: Value
    direction: Value
    stability: str
    temperature: Value = 293.15
    mixing_height: Value = dispersion.NO_LID


class Options(Section):
    stacks: Annotated[list[Stack], Field(min_length=1)]
    weather: str | None = None
    wind: Hour | None = None
    urban: bool = False
    anemometer_height: float = 10.0
    half_life: Value | None = None
    background: Value = 0.0
    unit: Literal["g/m3", "mg/m3", "ug/m3"] = "ug/m3"


@dataclass
class Plumes:
    stacks: list[Slots]  # east, north, rate, height, diameter, velocity, temperature
    weather: list[Slots]  # speed, direction, temperature and mixing height, by hour
    stability: Array
    others: Slots  # the half-life and the background
    receptors: Array  # (3, pairs)
    hours: Array  # of each pair
    each: int  # hours that an observation is the mean of
    options: Options

    def __call__(self, p: Array) -> Array:
        rows = max(500_000 // (self.hours.size * len(self.options.stacks)), 1)
        return np.concatenate([self._some(p[i : i + rows]) for i in range(0, len(p), rows)])

    def _some(self, p: Array) -> Array:
        """Axes are points, stacks, and pairs of a receptor and an hour."""
        east, north, rate, height, diameter, velocity, gas = (slots(p)[:, :, None] for slots in self.stacks)
        speed, direction, air, lid = (slots(p)[:, None, self.hours] for slots in self.weather)
        half_life, background = self.others(p).T[:, :, None]
        stability, o, angle = self.stability[self.hours], self.options, np.radians(direction)
        dx, dy = self.receptors[0] - east, self.receptors[1] - north
        along, across = -dx * np.sin(angle) - dy * np.cos(angle), dx * np.cos(angle) - dy * np.sin(angle)
        x, wind = np.maximum(along, 1.0), dispersion.stack_wind(speed, o.anemometer_height, height, stability, o.urban)
        final, gradual = dispersion.rise(x, diameter, velocity, np.maximum(gas, air), air, wind, stability)
        sy, sz = (np.hypot(sigma, gradual / 3.5) for sigma in dispersion.sigmas(x, stability, o.urban))
        centre = dispersion.downwashed(height, diameter, velocity, wind) + final
        V = dispersion.vertical(self.receptors[2], centre, sz, lid, stability)
        exponent = -0.5 * (across / sy) ** 2 - np.log(2) * x / (wind * half_life[:, None])
        total = np.where(along >= 1, rate * V * np.exp(exponent) / (2 * np.pi * wind * sy * sz), 0.0).sum(axis=1)
        return np.asarray(_UNITS[o.unit] * total.reshape(len(p), -1, self.each).mean(axis=2) + background)


def _weather(setup: Setup, o: Options) -> dict[str, Any]:
    if (o.weather is None) == (o.wind is None):
        raise InputError("[setup] needs either weather, the name of an hourly table, or wind, for one steady hour.")
    if o.wind is not None:
        check_choice("stability class", o.wind.stability.upper(), _CLASSES)
        hour = {key: [value] for key, value in o.wind.model_dump().items()}
        return hour | {"stability": [_CLASSES[o.wind.stability.upper()]], "hour": np.ones(1)}
    wanted = Wanted(["speed", "direction"], ["hour", "temperature", "mixing_height"], ["stability"])
    rows = setup.table(str(o.weather), wanted)
    if rows.left_out and "hour" not in rows.columns:
        raise InputError(f"{o.weather} has rows with an empty cell, so it needs an 'hour' column to number the rest.")
    count = len(rows.columns["speed"])
    usual = {"hour": np.arange(1.0, count + 1), "temperature": np.full(count, 293.15)}
    rows.columns = table = usual | {"mixing_height": np.full(count, dispersion.NO_LID)} | rows.columns
    if "stability" not in table:
        raise InputError(f"{o.weather} has no column 'stability'.")
    classes = np.array([_CLASSES.get(word.upper(), -1) for word in table["stability"]])
    refuse(rows, classes < 0, "stability", "the class must be A to F, or 1 to 6")
    refuse(rows, table["speed"] < 0, "speed", "it cannot be negative")
    refuse(rows, (table["direction"] < 0) | (table["direction"] > 360), "direction", "it must be from 0 to 360")
    refuse(rows, table["temperature"] < 150, "temperature", "it must be in kelvin")
    refuse(rows, table["mixing_height"] <= 0, "mixing_height", "it must be above zero")
    refuse(rows, np.append(False, np.diff(table["hour"]) <= 0), "hour", "the hours must be in rising order")
    setup.description["weather"] = table | {"stability": classes}
    return dict(setup.description["weather"])


def _hours(rows: Rows, weather: dict[str, Any]) -> Array:
    """For each observation, the hours that it is the mean of. Calm ones are left out of a mean, as the EPA does."""
    calm = np.array([speed == 0 for speed in weather["speed"]])
    if calm.all():
        raise InputError("Every hour is calm, and a plume model needs a wind.")
    if "hour" not in rows.columns:
        return np.broadcast_to(np.flatnonzero(~calm), (len(rows.columns["east"]), int((~calm).sum())))
    at = np.minimum(np.searchsorted(weather["hour"], rows.columns["hour"]), calm.size - 1)
    refuse(rows, weather["hour"][at] != rows.columns["hour"], "hour", "the weather has no such hour")
    refuse(rows, calm[at], "hour", "that hour is calm, and a plume model needs a wind. Leave the row out")
    return np.asarray(at[:, None])


def build(setup: Setup) -> Problem:
    o: Options = setup.options(Options)
    check_number("anemometer_height", o.anemometer_height, 0)
    rows, weather = (
        setup.data(Wanted(["east", "north"], ["height", "hour"], measured=["concentration"])),
        _weather(setup, o),
    )
    hours, columns = _hours(rows, weather), rows.columns
    if hours.size * len(o.stacks) > _MOST_PAIRS:
        raise InputError(f"Receptors × hours × stacks is {hours.size * len(o.stacks):,}; the limit is {_MOST_PAIRS:,}.")
    least = {"east": -np.inf, "north": -np.inf, "direction": -np.inf}
    receptors = np.array([columns["east"], columns["north"], columns.get("height", 0 * columns["east"])])
    refuse(rows, receptors[2] < 0, "height", "it is measured up from the ground")
    model = Plumes(
        [
            setup.slots([getattr(s, key) for s in o.stacks], f"A stack's {key}", least.get(key, 0))
            for key in Stack.model_fields
        ],
        [setup.slots(list(weather[key]), key, least.get(key, 0)) for key in Hour.model_fields if key != "stability"],
        np.array(weather["stability"]),
        setup.slots([np.inf if o.half_life is None else o.half_life, o.background], "half_life or background", 0),
        np.repeat(receptors, hours.shape[1], axis=1),
        hours.ravel(),
        hours.shape[1],
        o,
    )
    return setup.problem(model, rows, [*(stack.rate for stack in o.stacks), o.background], vectorized=True)
