"""Writes heads.csv: 14 stations, at steady state and on each of four days of pumping."""

import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from synthetic import observe  # noqa: E402

TRUTH = {"T1": 0.1, "T2": 2, "T3": 3, "T4x": 40, "T4y": 10, "T5": 5, "S": 0.02}
STATIONS = [
    (2, 3), (3, 12), (6, 8), (9, 2), (9, 10), (11, 14), (12, 6),
    (14, 10), (16, 2), (17, 7), (17, 15), (19, 11), (22, 4), (23, 13),
]  # fmt: skip

if __name__ == "__main__":
    x, y = np.tile(np.transpose(STATIONS), 5)
    columns = {"x": x, "y": y, "time": np.repeat(np.arange(5), len(STATIONS))}
    observe(HERE / "campaign.toml", HERE / "heads.csv", columns, "head", TRUTH, 0.02)
