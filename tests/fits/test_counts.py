"""The Poisson likelihood, against iminuit and closed forms."""

import numpy as np
import pytest
from iminuit import Minuit, cost

import ensemble as en

X = np.linspace(-10, 10, 81)


def peak(x, height, centre, width, floor=0.0):
    return height * np.exp(-((x - centre) ** 2) / (2 * width**2)) + floor


def peer(counts, *start):
    found = Minuit(lambda p: cost.poisson_chi2(counts, peak(X, *p)), start)
    found.limits = [(0, None), (None, None), (0, None), (0, None)][: len(start)]
    found.tol = 1e-6
    return found.migrad().hesse()


@pytest.mark.parametrize("model", [peak, "height*exp(-(x - centre)^2/(2*width^2)) + floor"])
@pytest.mark.parametrize("floor", [0.3, 50])
def test_a_peak_on_a_background_with_no_start(model, floor):
    counts = np.random.default_rng(1).poisson(peak(X, 40, 3, 0.8, floor))
    result = en.fit(model, X, counts, loss="poisson", seed=1)
    best = peer(counts, 40, 3, 0.8, floor)
    assert result.cost == pytest.approx(best.fval, abs=1e-5)
    assert result.x == pytest.approx(list(best.values), rel=1e-3)
    assert list(result.errors.values()) == pytest.approx(list(best.errors), rel=0.15)
    assert (result.reason, result.warnings) == ("confident", [])


def test_a_stray_count_in_a_far_tail_has_its_whole_weight():
    counts = np.random.default_rng(1).poisson(peak(X, 400, 3, 0.8))
    counts[0] = 1
    result = en.fit("height*exp(-(x - centre)^2/(2*width^2))", X, counts, loss="poisson", seed=1)
    mean = np.average(X, weights=counts)
    assert result.x[1:] == pytest.approx([mean, np.sqrt(np.average((X - mean) ** 2, weights=counts))], rel=1e-6)


@pytest.mark.parametrize("bounds", [None, {"floor": (0, 10)}])
def test_a_background_that_would_go_negative_stops_at_zero(bounds):
    counts = np.random.default_rng(2).poisson(peak(X, 30, 3, 0.8))
    result = en.fit(peak, X, counts, loss="poisson", bounds=bounds, seed=1)
    assert result.cost == pytest.approx(peer(counts, 30, 3, 0.8).fval, abs=1e-3)
    assert result.reason == "confident"


def test_a_constant_is_the_mean_with_its_poisson_error_and_profile():
    counts = np.array([0, 1, 0, 0, 2, 0, 0, 1.0])
    result = en.profile(en.fit("rate", np.arange(8), counts, loss="poisson", start={"rate": 1}, seed=1))
    assert (result.x[0], result.errors["rate"]) == pytest.approx((0.5, 0.25))
    for end in result.profiles["rate"].low, result.profiles["rate"].high:
        assert 2 * (8 * end - 4 - 4 * np.log(2 * end)) == pytest.approx(3.8415, abs=2e-3)


def test_counts_that_scatter_too_much_are_warned_of():
    counts = 10 * np.random.default_rng(1).poisson(peak(X, 40, 3, 0.8, 5))
    assert "scatter" in " ".join(en.fit(peak, X, counts, loss="poisson", seed=1).warnings)


@pytest.mark.parametrize(
    ("y", "given", "message"),
    [
        ([0, 4, 1], {"sigma": [0, 2, 1]}, "loss='poisson'"),
        ([0, -4, 1], {"loss": "poisson"}, "is -4 at index 1"),
        ([0, 4, 1], {"loss": "poisson", "sigma": 1}, "no sigma"),
    ],
)
def test_refusals(y, given, message):
    with pytest.raises(en.InputError, match=message):
        en.fit("a*x", [1, 2, 3], y, **given)


def test_a_background_of_zero_has_an_error_and_an_upper_limit():
    counts = np.random.default_rng(3).poisson(peak(X, 20, -2, 0.7))
    result = en.fit(peak, X, counts, loss="poisson", bounds={"floor": (0, None)}, seed=1)
    profile = en.profile(result, parameters=["floor"]).profiles["floor"]
    held = Minuit(lambda p: cost.poisson_chi2(counts, peak(X, *p, profile.high)), [20, -2, 0.7]).migrad()
    assert result.parameters["floor"] == 0 and profile.high_end == "closed"
    assert held.fval - result.cost == pytest.approx(3.841, abs=0.01)
    assert 0.5 < result.errors["floor"] * np.sum(counts == 0) < 2  # about one count, over the empty bins
