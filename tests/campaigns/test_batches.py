"""A descent ends on the same bits in any batch. Shards and extensions rest on that."""

import numpy as np
import pytest
from support import WAVE, WAVE_BOX, T, box, rastrigin, wave

import ensemble as en

PEAKS = "a*exp(-((x - m)/s)^2) + b*exp(-((x - n)/t)^2) + c"
FITS = {
    "a formula": ("a*exp(-k*x)*sin(w*x) + c", {"bounds": {"k": (0, 3), "w": (0, 15)}}),
    "no bounds": ("a*sin(w*x + f) + c", {}),
    "terms that die": (PEAKS, {"bounds": dict(a=(0, 5), b=(0, 5), m=(0, 6), n=(0, 6), s=(0.01, 3), t=(0.01, 3))}),
    "a robust loss": ("a*sin(w*x) + c", {"bounds": {"w": (0, 15)}, "loss": "huber"}),
    "a function with a background": (lambda x, a, w, c: a * np.sin(w * x) + c, {"bounds": {"w": (0, 15)}}),
    "a plateau": ("a*exp(-k*100*x) + c", {"bounds": {"k": (0, 100)}}),
}
PROBLEMS = {
    "vectorised": en.Problem(WAVE_BOX, residuals=wave, vectorized=True),
    "a plain cost": en.Problem(box(2, -5, 5), cost=rastrigin),
}


def check_alike(solve):
    lone, together = (solve(en.Multistart(starts=12, batch=batch)).starts for batch in (1, 12))
    for key in "x0", "x", "status":
        assert lone[key].tolist() == together[key].tolist(), key


@pytest.mark.parametrize("name", FITS)
def test_fits(name):
    model, settings = FITS[name]
    check_alike(lambda method: en.fit(model, T, WAVE, method=method, seed=1, **settings))


@pytest.mark.parametrize("name", PROBLEMS)
def test_problems(name):
    check_alike(lambda method: en.solve(PROBLEMS[name], method, seed=1))
