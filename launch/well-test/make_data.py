"""Writes drawdowns.csv: two days of readings at 20, 60 and 150 m."""

import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from synthetic import observe  # noqa: E402

TRUTH = {"T": 450, "S": 8e-4, "c": 600}

if __name__ == "__main__":
    columns = {"distance": np.repeat([20, 60, 150], 16), "time": np.tile(np.geomspace(1, 2880, 16).round(1), 3)}
    observe(HERE / "campaign.toml", HERE / "drawdowns.csv", columns, "drawdown", TRUTH, 0.005)
