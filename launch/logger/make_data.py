"""Writes levels.csv: a logger's record of a well that recovers, under a tide. The tutorial fits it."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

TRUTH = {"h0": 12.4, "s": 1.8, "tau": 1.3, "a": 0.16, "period": 0.5175, "phase": 0.9}

if __name__ == "__main__":
    h0, s, tau, a, period, phase = TRUTH.values()
    days = np.arange(160) / 32
    level = h0 - s * np.exp(-days / tau) + a * np.sin(2 * np.pi * days / period + phase)
    level += np.random.default_rng(0).normal(0, 0.03, days.size)
    moments = (datetime(2024, 3, 11, 9) + timedelta(day) for day in days)
    cells = [f"{value:.2f}".replace(".", ",") for value in level]
    cells[57] = ""
    rows = [f"{moment:%d.%m.%Y %H:%M};{cell}" for moment, cell in zip(moments, cells, strict=True)]
    Path(__file__).with_name("levels.csv").write_text(
        "\n".join(["Well 4, recovery (synthetic)", "Date;Level (m)", *rows, ""])
    )
