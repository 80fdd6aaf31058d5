"""Writes weather.csv, ten hours with one calm, and receptors.csv."""

import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from synthetic import observe, write_table  # noqa: E402

TRUTH = {"e1": 900, "n1": 2800, "q1": 60, "e2": 2500, "n2": 1100, "q2": 40, "e3": 3100, "n3": 3000, "q3": 80}

if __name__ == "__main__":
    hours, speeds = np.arange(1, 11), np.array([3, 4, 2.5, 0, 5, 6, 3.5, 4, 2, 3])
    weather = {"hour": hours, "speed": speeds, "direction": (hours * 83) % 360, "stability": list("BCBACDCDEB")}
    write_table(HERE / "weather.csv", weather | {"temperature": 288 + hours, "mixing_height": 700 + 50 * hours})
    east, north = np.tile(np.random.default_rng(7).uniform(0, 4000, (2, 20)).round(), 9)
    columns = {"east": east, "north": north, "hour": np.repeat(hours[speeds > 0], 20)}
    observe(HERE / "campaign.toml", HERE / "receptors.csv", columns, "concentration", TRUTH, 2)
