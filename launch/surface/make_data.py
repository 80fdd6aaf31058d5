"""Writes misfit.txt: a broad false basin and a narrow true one, on a grid of 15 by 13."""

from pathlib import Path

import numpy as np

TRUTH = {"x1": 6.2, "x2": 330}

if __name__ == "__main__":
    a, b = np.meshgrid(np.linspace(1, 8, 15), np.linspace(300, 480, 13), indexing="ij")
    broad = np.exp(-(((a - 2.5) / 2) ** 2) - ((b - 430) / 50) ** 2)
    narrow = np.exp(-(((a - TRUTH["x1"]) / 0.9) ** 2) - ((b - TRUTH["x2"]) / 22) ** 2)
    header = "Emission rate against exit temperature\n1 8 300 480\n15 13"
    np.savetxt(
        Path(__file__).with_name("misfit.txt"), 400 - 300 * broad - 390 * narrow, "%.2f", header=header, comments=""
    )
