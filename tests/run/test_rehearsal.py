"""A formula with very many rows is searched on a sample, and must not be the worse for it."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import ensemble as en
from ensemble.diagnostics.residuals import has_bump

X = np.linspace(0, 10, 100_000)
NOISE = np.random.default_rng(0).standard_normal(X.size)
PEAK = "a*exp(-((x - m)/w)^2) + c"
BOUNDS = {"a": (0, 20), "m": (0, 10), "w": (1e-4, 6), "c": (-5, 5)}


def peak(x, a, m, w, c):
    return a * np.exp(-(((x - m) / w) ** 2)) + c


def fit(y, **keywords):
    return en.fit(PEAK, X, y, bounds=BOUNDS, seed=1, progress=False, **keywords)


@pytest.mark.parametrize("sigma", [None, 1 + X / 10, "estimate"], ids=["none", "given", "estimated"])
def test_the_fit_and_its_errors_are_those_of_all_the_rows(sigma):
    given = sigma if isinstance(sigma, np.ndarray) else None
    y = peak(X, 5, 4, 1.5, 1) + NOISE * (1 if given is None else given)
    result = fit(y, sigma=sigma)
    best, covariance = curve_fit(peak, X, y, [5, 4, 1.5, 1], given, absolute_sigma=given is not None)
    assert result.reason == "confident"
    assert result.evaluations < 100
    assert result.x == pytest.approx(best, rel=1e-6)
    assert [result.errors[name] for name in BOUNDS] == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-3)
    assert "10,000 of the rows" in str(result)


def test_a_spike_between_the_rows_of_the_sample_keeps_the_search_going():
    """The sample sees only the low, wide peak. The spike would gain more."""
    y = peak(X, 0.6, 3, 0.5, 1) + NOISE
    y[70_001:70_004] += 30
    assert fit(y, stop=en.Stop(evaluations=300)).reason == "evaluations"


def test_a_run_that_is_resumed_has_the_same_bits(tmp_path):
    y = peak(X, 5, 4, 1.5, 1) + NOISE
    whole = fit(y)
    assert fit(y, output=tmp_path / "run.h5", callback=lambda now: True).reason == "callback"
    resumed = fit(y, output=tmp_path / "run.h5", resume=True)
    assert (resumed.x.tolist(), resumed.evaluations) == (whole.x.tolist(), whole.evaluations)


@pytest.mark.parametrize(("length", "height"), [(1, 10), (30, 2), (5000, 0.15)])
def test_a_bump_of_any_length_is_seen(length, height):
    assert not has_bump(NOISE)
    assert has_bump(NOISE + height * (abs(np.arange(X.size) - 41_234) < length / 2))


def test_a_budget_that_is_enough_for_all_the_rows_does_not_cut_the_search_of_the_sample_short():
    assert fit(peak(X, 5, 4, 1.5, 1) + NOISE, stop=en.Stop(evaluations=300)).reason == "confident"
