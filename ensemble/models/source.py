"""Locating a source from arrival times: t₀ + distance/c at each station, for P and S waves in a uniform medium."""

from dataclasses import dataclass

import numpy as np

from ensemble.models.base import Setup, Slots, Value, Wanted, refuse
from ensemble.problem.problem import Problem
from ensemble.records import Array
from ensemble.schemas import Section


class Options(Section):
    x: Value = "x"
    y: Value = "y"
    z: Value = "z"
    origin_time: Value
    speed: Value
    s_speed: Value | None = None


@dataclass
class Arrivals:
    source: Slots  # x, y, z and t₀
    speeds: Slots
    stations: Array  # (m, 3)
    phase: Array  # 0 for P, 1 for S

    def __call__(self, p: Array) -> Array:
        source = self.source(p)
        distance = np.linalg.norm(self.stations - source[:, None, :3], axis=2)
        return np.asarray(source[:, 3:] + distance / self.speeds(p)[:, self.phase])


def build(setup: Setup) -> Problem:
    o: Options = setup.options(Options)
    rows = setup.data(Wanted(["x", "y"], ["z"], ["phase"], ["time"]))
    columns = rows.columns
    phase = np.array([word.upper() for word in columns.get("phase", ["P"] * len(columns["x"]))])
    refuse(rows, (phase != "P") & (phase != "S"), "phase", "it must be P or S")
    refuse(rows, (phase == "S") & (o.s_speed is None), "phase", "[setup] needs s_speed for that")
    columns["phase"] = (phase == "S").astype(int)
    model = Arrivals(
        setup.slots([o.x, o.y, o.z, o.origin_time], "A coordinate of the source"),
        setup.slots([v for v in (o.speed, o.s_speed) if v is not None], "A speed", 0),
        np.column_stack([columns["x"], columns["y"], columns.get("z", 0 * columns["x"])]),
        columns["phase"],
    )
    return setup.problem(model, rows, [o.origin_time], vectorized=True)
