"""`curve_fit`, against SciPy's on each documented behaviour."""

import warnings

import numpy as np
import pytest
from scipy import optimize

import ensemble as en

X = np.linspace(0, 4, 50)


def decay(x, a, b, c):
    return a * np.exp(-b * x) + c


def slopes(x, a, b, c):
    return np.column_stack([np.exp(-b * x), -a * x * np.exp(-b * x), np.ones(x.size)])


Y = decay(X, 2.5, 1.3, 0.5) + 0.2 * np.random.default_rng(0).standard_normal(X.size)
SIGMA = np.linspace(0.1, 0.4, 50)
GAPS = np.where(np.arange(50) % 9 == 0, np.nan, Y)
CORRELATED = 0.04 * 0.5 ** np.abs(np.subtract.outer(range(50), range(50)))

SAME = {
    "plain": {},
    "p0": {"p0": (2, 1, 0)},
    "sigma": {"sigma": SIGMA},
    "one sigma": {"sigma": 0.2, "absolute_sigma": True},
    "covariance": {"sigma": CORRELATED, "absolute_sigma": True},
    "bounds": {"bounds": (0, [3, 1, 0.5])},
    "Bounds": {"bounds": optimize.Bounds([0] * 3, 9), "method": "dogbox"},
    "jac": {"jac": slopes},
    "col_deriv": {"jac": lambda *given: slopes(*given).T, "col_deriv": True},
    "scheme": {"jac": "3-point", "method": "trf"},
    "omit": {"ydata": GAPS, "sigma": SIGMA, "nan_policy": "omit"},
    "omit, correlated": {"ydata": GAPS, "sigma": CORRELATED, "nan_policy": "omit"},
    "lists": {"xdata": list(X), "ydata": tuple(Y), "maxfev": 5000},
    "two predictors": {"f": lambda x, a, b: decay(x[0], a, b, x[1]), "xdata": np.array([X, X / 6])},
    "any object": {"f": lambda d, a, b: decay(d["t"], a, b, 0), "xdata": {"t": X}},
    "star": {"f": lambda x, *p: decay(x, *p), "p0": [1, 1, 1]},
    "defaults": {"f": lambda x, a, b, c=0.5: decay(x, a, b, c), "p0": [1, 1]},
    "one parameter": {"f": lambda x, b: decay(x, 2.5, b, 0.5), "p0": 1},
    "NaN that the function deals with": {
        "f": lambda x, a, b: decay(x[0], a, b, np.nan_to_num(x[1])),
        "xdata": np.array([X, GAPS / Y]),
        "check_finite": False,
    },
    "infinite x": {"xdata": np.append(X[:-1], np.inf), "check_finite": False, "p0": (2, 1, 0)},
    "a map for workers": {"method": "trf", "workers": map},
    "soft_l1": {"method": "trf", "loss": "soft_l1", "f_scale": 0.1},
    "cauchy": {"method": "trf", "loss": "cauchy", "f_scale": 0.3},
}


@pytest.mark.parametrize("case", SAME)
def test_the_same_results(case):
    given = {"f": decay, "xdata": X, "ydata": Y, "full_output": True} | SAME[case]
    ours, theirs = (module.curve_fit(**given) for module in (en, optimize))
    assert ours[0] == pytest.approx(theirs[0], rel=1e-3)
    assert ours[1] == pytest.approx(theirs[1], rel=5e-3, abs=1e-7)
    assert ours[2].keys() == theirs[2].keys() and ours[2]["fvec"] == pytest.approx(theirs[2]["fvec"], abs=1e-3)
    assert isinstance(ours[3], str) and ours[4] in (1, 2, 3, 4)


def broken(x, a):
    raise KeyError("mine")


REFUSED = {
    "NaN": {"ydata": GAPS},
    "raise": {"ydata": GAPS, "nan_policy": "raise"},
    "propagate": {"nan_policy": "propagate"},
    "policy": {"nan_policy": "drop"},
    "empty": {"xdata": [], "ydata": []},
    "few": {"xdata": X[:2], "ydata": Y[:2]},
    "uncounted": {"f": lambda x, *p: x},
    "too many": {"p0": [1, 1, 1, 1]},
    "lm with bounds": {"bounds": (0, 9), "method": "lm"},
    "swapped": {"bounds": (9, 0)},
    "outside": {"bounds": (0, 9), "p0": [1, 1, -1]},
    "shape of bounds": {"bounds": ([0, 0], 9)},
    "shape of sigma": {"sigma": [1, 2]},
    "indefinite": {"sigma": -CORRELATED},
    "method": {"method": "newton"},
    "args": {"args": (1,)},
    "keyword": {"colour": 1},
    "lengths": {"ydata": Y[:40]},
    "maxfev": {"maxfev": 3},
    "a callback that stops": {"method": "trf", "callback": lambda p: next(iter(()))},
    "own error": {"f": broken},
}


@pytest.mark.parametrize("case", REFUSED)
def test_the_same_exceptions(case):
    given = {"f": decay, "xdata": X, "ydata": Y} | REFUSED[case]
    with pytest.raises((ValueError, TypeError, RuntimeError, KeyError)) as theirs:
        optimize.curve_fit(**given)
    with pytest.raises(theirs.type):
        en.curve_fit(**given)


@pytest.mark.parametrize("given", [(decay, X[:3], Y[:3]), (lambda x, a, unused: a * x, X, X + Y / 9)])
def test_a_covariance_that_cannot_be_found_is_infinite_with_a_warning(given):
    with pytest.warns(optimize.OptimizeWarning, match="Covariance"):
        assert np.isinf(en.curve_fit(*given)[1]).all()


def test_it_is_global_quiet_and_the_same_every_time():
    def wave(x, a, w):
        return a * np.sin(w * x)

    y = wave(X, 2, 7) + Y / 20
    with warnings.catch_warnings(action="error"):
        first, second = (en.curve_fit(wave, X, y)[0] for _ in range(2))
    assert first == pytest.approx([2, 7], rel=0.02) and np.array_equal(first, second)
    assert optimize.curve_fit(wave, X, y)[0] != pytest.approx(first, rel=0.1)


@pytest.mark.parametrize("p0", [[2, 1, -0.3, 1, 3, 0.3], [1, 3, 0.3, 2, 1, 0.3]])
def test_an_equally_good_fit_keeps_the_labelling_of_p0(p0):
    def peaks(x, a, m, s, b, n, t):
        return a * np.exp(-((x - m) ** 2) / s**2) + b * np.exp(-((x - n) ** 2) / t**2)

    y = peaks(X, 2, 1, 0.3, 1, 3, 0.4) + (Y - decay(X, 2.5, 1.3, 0.5)) / 5
    expected = pytest.approx(optimize.curve_fit(peaks, X, y, p0)[0], rel=1e-4)
    assert en.curve_fit(peaks, X, y, p0)[0] == expected
    assert en.fit(peaks, X, y, p0=p0, seed=5).x == expected


def test_a_function_of_residuals_against_a_ydata_of_zero():
    def residuals(x, a, b, c):
        return decay(x, a, b, c) - Y

    for ours, theirs in zip(*(fit(residuals, X, 0) for fit in (en.curve_fit, optimize.curve_fit)), strict=True):
        if np.isfinite(theirs).all():  # SciPy counts one observation, and so may give no covariance.
            assert ours == pytest.approx(theirs, rel=1e-4)


def test_empty_keywords_for_the_function_are_accepted():
    popt, _ = en.curve_fit(decay, X, Y, method="trf", kwargs={})
    assert popt == pytest.approx(optimize.curve_fit(decay, X, Y)[0], rel=1e-5)
    with pytest.raises(TypeError, match="partial"):
        en.curve_fit(decay, X, Y, method="trf", kwargs={"c": 1})


def test_the_covariance_of_an_exact_fit_with_a_parameter_at_zero_is_the_closed_form():
    design = np.column_stack([np.ones(50), X]) / SIGMA[:, None]
    _, pcov = en.curve_fit(lambda x, a, b: a + b * x, X, 1.5 * X, sigma=SIGMA, absolute_sigma=True)
    assert pcov == pytest.approx(np.linalg.inv(design.T @ design), rel=1e-6)


@pytest.mark.parametrize("masked", ["xdata", "ydata", "sigma"])
def test_masked_rows_are_left_out(masked):
    bad = X > 3
    given = {"xdata": X, "ydata": np.where(bad, -999, Y), "sigma": SIGMA}
    ours = en.curve_fit(decay, **given | {masked: np.ma.array(given[masked], mask=bad)})
    for one, theirs in zip(ours, optimize.curve_fit(decay, X[~bad], Y[~bad], sigma=SIGMA[~bad]), strict=True):
        assert one == pytest.approx(theirs, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_errors_of_a_peak_on_a_far_axis_are_those_on_a_near_one(seed):
    def peak(x, a, centre, width):
        return a * np.exp(-(((x - centre) / width) ** 2))

    x = np.linspace(-3, 3, 60)
    y = peak(x, 2, 0.3, 0.7) + 0.05 * np.random.default_rng(seed).standard_normal(60)
    _, near = optimize.curve_fit(peak, x, y, [2, 0, 1])
    _, far = en.curve_fit(peak, x + 6e7, y, [2, 6e7, 1])
    assert np.sqrt(far.diagonal()) == pytest.approx(np.sqrt(near.diagonal()), rel=0.01)
