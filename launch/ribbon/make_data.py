"""Writes curve.csv: 918 points with 10% errors, from the ribbon fit that Costa published."""

from pathlib import Path

import numpy as np
from scipy.integrate import quad

BACKGROUND, SCALE, H, W, T_H, T_W, BETA = 3.739e-5, 8.954e-12, 17.65, 180.1, 23.99, 38.0, -7.152


def intensity(q):
    def g_squared(angle):
        k_h, k_w = q * np.cos(angle), q * np.sin(angle)
        core_h, outer_h = (2 * np.sin(k_h * a / 2) / k_h for a in (H, H + 2 * T_H))
        core_w, outer_w = (2 * np.sin(k_w * a / 2) / k_w for a in (W, W + 2 * T_W))
        return (core_h * core_w + BETA / 2 * ((outer_h - core_h) * core_w + (outer_w - core_w) * core_h)) ** 2

    return SCALE / q * quad(g_squared, 0, np.pi / 2, limit=500)[0] + BACKGROUND


if __name__ == "__main__":
    q = np.linspace(0.005, 0.35, 918).round(6)
    clean = np.array([intensity(value) for value in q])
    measured = clean * (1 + 0.1 * np.random.default_rng(1).standard_normal(q.size))
    table = np.column_stack([q, measured, 0.1 * clean])
    np.savetxt(Path(__file__).with_name("curve.csv"), table, "%.6g", ",", header="q,I,sigma", comments="")
