"""Orthogonal distance regression, against ODRPACK and York's published line."""

import numpy as np
import pytest
from odrpack import odr_fit
from scipy.integrate import solve_ivp

import ensemble as en

# Pearson (1901), with the weights of York (1966).
PEARSON_X = [0.0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4]
PEARSON_Y = [5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5]
YORK_X = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1])
YORK_Y = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500])
TIGHT = {"sstol": 1e-14, "partol": 1e-14, "diff_scheme": "central", "maxit": 500}


@pytest.mark.parametrize("model", ["a + b*x", lambda x, a, b: a + b * x])
def test_pearsons_data_with_yorks_weights(model):
    result = en.fit(model, PEARSON_X, PEARSON_Y, sigma=YORK_Y**-0.5, sigma_x=YORK_X**-0.5, seed=1)
    assert result.x == pytest.approx([5.47991022, -0.480533407], rel=1e-7)
    assert list(result.errors.values()) == pytest.approx([0.29497, 0.057985], rel=1e-4)
    assert result.cost == pytest.approx(11.86635, rel=1e-6)
    assert result.reason == "confident"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "function", "truth"),
    [
        ("a*exp(-x/t)", lambda x, a, t: a * np.exp(-x / t), [300, 1.5]),
        ("a*exp(-(x - m)^2/w)", lambda x, a, m, w: a * np.exp(-((x - m) ** 2) / w), [100, 3, 0.8]),
    ],
)
def test_curves_with_no_start_match_odrpack(formula, function, truth):
    rng = np.random.default_rng(0)
    true_x = np.linspace(0.5, 6, 40)
    x = true_x + 0.05 * rng.standard_normal(40)
    y = function(true_x, *truth) + 2 * rng.standard_normal(40)
    peer = odr_fit(lambda x, p: function(x, *p), x, y, np.array(truth, float), weight_x=400.0, weight_y=0.25, **TIGHT)
    result = en.fit(formula, x, y, sigma=2, sigma_x=0.05, absolute_sigma=False, seed=1)
    assert result.x == pytest.approx(peer.beta, rel=1e-6)
    assert list(result.errors.values()) == pytest.approx(peer.sd_beta, rel=1e-3)
    assert result.rmse == pytest.approx(np.sqrt(np.mean((function(x, *result.x) - y) ** 2)))


@pytest.mark.parametrize("seed", range(1, 5))
def test_errors_in_two_variables_give_total_least_squares(seed):
    """About half of all descents run off toward an upright plane, and agree on its cost."""
    rng = np.random.default_rng(1)
    points = rng.standard_normal((50, 2)) @ [[1, 0, 2], [0, 1, -1]] + 0.1 * rng.standard_normal((50, 3))
    normal = np.linalg.svd(points)[2][-1]
    result = en.fit(lambda x, a, b: a * x[0] + b * x[1], points.T[:2], points[:, 2], sigma_x=[1, 1], seed=seed)
    assert result.x == pytest.approx(-normal[:2] / normal[2], rel=1e-6)
    assert all(minimum.cost < 30 for minimum in result.minima)


def test_the_distance_to_a_steep_line_is_exact():
    x = np.linspace(-1, 1, 20)
    y = np.cos(3 * x)
    held = {"method": "marquardt", "start": {"a": 1e9}, "stop": en.Stop(evaluations=1)}
    result = en.fit(lambda x, a: a * x, x, y, sigma=1, sigma_x=1, **held)
    assert result.cost == pytest.approx(np.sum((1e9 * x - y) ** 2) / (1 + 1e18), rel=1e-13)


def test_the_calls_do_not_grow_with_the_rows():
    def calls_for(rows):
        calls = []
        x = np.linspace(0, 1, rows)
        y = 2 * x**2 + 0.01 * np.random.default_rng(0).standard_normal(rows)
        en.fit(lambda x, a: calls.append(1) or a * x**2, x, y, sigma=0.01, sigma_x=0.005, p0=[1.8], method="marquardt")
        return len(calls)

    assert calls_for(20_000) < 2 * calls_for(200)


@pytest.mark.parametrize("origin", [lambda x: x[0], np.mean, lambda x: x[-1]])
def test_a_model_whose_rows_depend_on_each_other_is_refused(origin):
    x = np.linspace(0.2, 6, 40)
    y = 5 * np.exp(-x / 2) + 0.02 * np.random.default_rng(0).standard_normal(40)
    with pytest.raises(en.InputError, match="must depend only on its own x"):
        en.fit(lambda x, a, tau: a * np.exp((origin(x) - x) / tau), x, y, sigma=0.02, sigma_x=0.05, seed=1)


def test_an_adaptive_solver_counts_as_pointwise():
    def solved(x, a, k):
        return solve_ivp(lambda _, y: -k * y, (0, x[-1]), [a], t_eval=x, rtol=1e-6).y[0]

    x = np.linspace(0.5, 4, 12)
    y = 5 * np.exp(-x / 2) + 0.02 * np.random.default_rng(0).standard_normal(12)
    given = {"sigma": 0.02, "sigma_x": 0.01, "p0": [5, 0.5], "method": "marquardt"}
    assert en.fit(solved, x, y, **given).x == pytest.approx(en.fit("a*exp(-k*x)", x, y, **given).x, rel=1e-3)
