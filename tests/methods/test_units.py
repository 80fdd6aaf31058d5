"""The same fit in other units. Each best cost is SciPy's, from the true values and in plain units."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import ensemble as en
from ensemble.problem.scales import Scales

T = np.linspace(0, 10, 60)
NOISE = np.random.default_rng(0).standard_normal(T.size)
# The origin and the unit of x, and the unit of y.
UNITS = {"years": (2005, 1.5, 1), "unix": (1.7e9, 86400, 1), "small x": (0, 1e-12, 1e12), "large x": (0, 1e12, 1e-12)}
SHAPES = {
    "peak": ("a*exp(-(x-m)**2/2/s**2) + c", lambda x, a, m, s, c: a * np.exp(-((x - m) ** 2) / 2 / s**2) + c),
    "step": ("a/(1+exp(-(x-m)*k)) + c", lambda x, a, m, k, c: a / (1 + np.exp(-(x - m) * k)) + c),
    "wave": ("a*sin(p + w*x) + c", lambda x, a, p, w, c: a * np.sin(p + w * x) + c),
}


def best_cost(model, x, y, truth):
    return np.sum((model(x, *curve_fit(model, x, y, truth)[0]) - y) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("as_formula", [True, False])
@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("shape", SHAPES)
def test_a_shape_is_fitted_in_any_units_with_no_bounds(shape, units, as_formula):
    formula, model = SHAPES[shape]
    origin, x_unit, y_unit = UNITS[units]
    y = model(T, 3, 6, 1.1, 1) + 0.05 * NOISE
    result = en.fit(formula if as_formula else model, origin + x_unit * T, y_unit * y, seed=2)
    assert result.cost / y_unit**2 == pytest.approx(best_cost(model, T, y, (3, 6, 1.1, 1)), rel=1e-5)
    assert result.reason == "confident" and result.converged


@pytest.mark.parametrize("model", ["a*exp(b*x)", lambda x, a, b: a * np.exp(b * x)])
@pytest.mark.parametrize("rate", [0.25, -0.25])
def test_an_amplitude_may_be_too_extreme_to_square(model, rate):
    y = 80 * np.exp(rate * T) + NOISE
    result = en.fit(model, 2010 + T, y, seed=1)
    assert result.cost == pytest.approx(best_cost(lambda x, a, b: a * np.exp(b * x), T, y, (80, rate)), rel=1e-6)
    assert np.isnan(result.errors["a"]) and result.errors["b"] > 0
    assert result.reason == "confident" and "fit against x - 2010." in result.warnings[0]


@pytest.mark.slow
def test_a_fit_that_floating_point_cannot_hold_is_not_confident_and_says_to_shift_x():
    result = en.fit("a*exp(b*x)", 1.7e9 + 3600 * T, 3 * np.exp(-T / 2) + 0.02 * NOISE, seed=1)
    assert result.reason == "unconfirmed" and any("Shift x" in warning for warning in result.warnings)


def test_a_parabola_on_unix_seconds():
    y = 1 + T - 0.3 * T**2 + 0.1 * NOISE
    result = en.fit("a + b*x + c*x^2", 1.7e9 + 86400 * T, y, seed=1)
    assert result.cost == pytest.approx(np.polyfit(T, y, 2, full=True)[1][0], rel=1e-4)


@pytest.mark.slow
def test_a_spot_on_a_cut_out_of_an_image():
    def spot(xy, a, x0, y0, s, b):
        return b + a * np.exp(-((xy[0] - x0) ** 2 + (xy[1] - y0) ** 2) / (2 * s**2))

    grid = np.meshgrid(np.arange(640.0, 660), np.arange(210.0, 228))
    z = spot(grid, 40, 652, 216, 2, 90) + np.random.default_rng(0).standard_normal(grid[0].shape)
    best = best_cost(spot, np.reshape(grid, (2, -1)), z.ravel(), (40, 652, 216, 2, 90))
    stop = en.Stop(evaluations=5000, target=1.001 * best)
    reasons = [en.fit(spot, tuple(grid), z, seed=seed, stop=stop).reason for seed in range(1, 21)]
    assert reasons.count("target") >= 17  # With each parameter drawn on its own, about 13 get there.


@pytest.mark.parametrize("bounds", [None, {"area": (0, 1)}])
def test_a_parameter_in_si_units_is_found_off_its_plateau(bounds):
    y = 20 + 50 * np.exp(-0.3 * T) + 0.5 * NOISE
    result = en.fit(lambda x, area, a, c: c + a * np.exp(-x * area * 1e17), T, y, bounds=bounds, seed=1)
    assert result.parameters["area"] * 1e17 == pytest.approx(0.3, rel=0.03) and result.reason == "confident"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("bounds", [None, {"knee": (-50, 50), "left": (-20, 20), "right": (-20, 20)}])
def test_a_knee_is_not_taken_for_a_linear_parameter(bounds, seed):
    def stick(x, knee, level, left, right):
        return level + np.where(x < knee, left, right) * (x - knee)

    result = en.fit(stick, T + 20, stick(T, 4.3, 12, 1.5, 11) + 0.2 * NOISE, bounds=bounds, seed=seed)
    assert result.x == pytest.approx([24.3, 12, 1.5, 11], rel=0.03)


def test_only_an_axis_that_is_many_ranges_from_zero_is_far():
    assert not Scales([T, T + 50, np.full(3, 1e9)]).far and not Scales([T], 30 * T).odd
    scales = Scales([T, -2000 - T])
    assert scales.far == [(-2010, -2000)] and scales.odd and scales.narrowing < 1
    assert scales.range_around(np.array([-2004, 2004, 3.0])).tolist() == [10, np.inf, np.inf]


@pytest.mark.parametrize(
    ("start", "bounds"),
    [({"a": 3, "tau": 1}, {"tau": (0, None)}), ({"tau": 1}, {"a": (0, 9), "tau": (0, 9)}), ({"a": 1}, {"tau": (0, 9)})],
)
def test_the_order_of_star_arguments(start, bounds):
    result = en.fit(lambda x, *p: p[0] * np.exp(-x / p[1]), T, 3 * np.exp(-T / 1.5), start=start, bounds=bounds, seed=1)
    assert result.parameters == pytest.approx({"a": 3, "tau": 1.5})


@pytest.mark.parametrize("model", ["a + b*x + c*x^2 + d*x^3", lambda x, a, b, c, d: a + b * x + c * x**2 + d * x**3])
def test_a_cubic_has_its_errors_on_years_and_is_unconfirmed_where_its_powers_cancel(model):
    y = 1 + T + 0.02 * (T - 5) ** 3 + 0.05 * NOISE
    _, covariance = np.polyfit(3 * T, y, 3, cov=True)
    on_years = en.fit(model, 1990 + 3 * T, y, seed=1)
    assert on_years.reason == "confident"
    assert on_years.errors["d"] == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-3)
    on_seconds = en.fit(model, 1.7e9 + 1e4 * T, y, seed=1)
    assert on_seconds.reason == "unconfirmed" and "Shift x" in on_seconds.warnings[0]


@pytest.mark.slow
def test_fringes_under_an_envelope_are_found_with_no_bounds():
    def slits(x, height, width, centre, spacing):
        return height * np.sinc(width * (x - centre)) ** 2 * np.cos(np.pi * spacing * (x - centre)) ** 2

    x = np.linspace(0, 0.05, 400)
    truth = [3, 120, 0.02314, 700]
    y = slits(x, *truth) + 0.06 * np.random.default_rng(0).standard_normal(x.size)
    result = en.fit(slits, x, y, seed=0)
    assert result.cost == pytest.approx(best_cost(slits, x, y, truth))


@pytest.mark.slow
@pytest.mark.parametrize(("highest", "seed"), [(3000, 0), (1e6, 1)])
def test_a_knee_that_is_lost_beyond_the_years_is_never_confident(highest, seed):
    def segments(x, k1, k2, a, b1, b2, b3):
        return a + np.where(x < k1, b1 * (x - k1), np.where(x < k2, b2 * (x - k1), b2 * (k2 - k1) + b3 * (x - k2)))

    x = np.arange(1880, 2024.0, 2)
    truth = [1941, 1975, 0.1, 0.008, -0.003, 0.02]
    y = segments(x, *truth) + 0.01 * np.random.default_rng(0).standard_normal(x.size)
    bounds = {"k1": (0, highest), "k2": (0, highest), "a": (0, 10), "b1": (0, 1), "b2": (-1, 1), "b3": (0, 10)}
    result = en.fit(segments, x, y, bounds=bounds, seed=seed)
    assert (result.cost < 1.001 * best_cost(segments, x, y, truth)) == (result.reason == "confident")


def test_the_advice_on_a_power_of_years_keeps_the_curve():
    year = np.arange(1990.0, 2020)
    count = 8 * (year / 1990) ** 210 * (1 + np.random.default_rng(6).normal(0, 0.03, 30))
    (advice,) = en.fit("a*x^b", year, count, seed=1, stop=en.Stop(1500)).warnings[-1:]
    assert "(x/1990)^b" in advice and "x - 1990" not in advice
    assert en.fit("a*(x/1990)^b", year, count, seed=1).x == pytest.approx([8, 210], rel=0.03)
