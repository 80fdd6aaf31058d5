"""Writes arrivals.csv, with picks good to 0.01 s."""

import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from synthetic import observe  # noqa: E402

TRUTH = {"x": 4000, "y": 7000, "z": -5000, "t0": 12, "vp": 8000}

if __name__ == "__main__":
    x, y = np.repeat(np.random.default_rng(3).uniform(0, 20_000, (2, 12)).round(), 2, axis=1)
    observe(
        HERE / "campaign.toml", HERE / "arrivals.csv", {"x": x, "y": y, "phase": ["P", "S"] * 12}, "time", TRUTH, 0.01
    )
