import os

import lmfit
import numpy as np
import pytest
from scipy import optimize, stats
from support import WAVE_BOX, Counted, box, wave

import ensemble as en

X = np.linspace(0.5, 10, 25)
NOISE = np.random.default_rng(0).standard_normal(X.size)
DECAY = 3 * np.exp(-X / 4) + 0.5 + 0.1 * NOISE


def ends(result):
    return np.array([(profile.low, profile.high) for profile in result.profiles.values()])


@pytest.mark.parametrize(("sigma", "level"), [(None, 0.95), (0.3, 0.95), (None, 0.68)])
@pytest.mark.parametrize("model", ["a*x^2 + b*x + c", lambda x, a, b, c: a * x**2 + b * x + c])
def test_a_linear_model_has_the_closed_form(model, sigma, level):
    y = 0.1 * X**2 - X + 2 + 0.3 * NOISE
    best, covariance = np.polyfit(X, y, 2, w=sigma and np.full(X.size, 1 / sigma), cov="unscaled" if sigma else True)
    half = (stats.norm if sigma else stats.t(X.size - 3)).ppf(0.5 + level / 2) * np.sqrt(np.diag(covariance))
    found = ends(en.profile(en.fit(model, X, y, sigma=sigma, seed=1), level=level))
    assert found - best[:, None] == pytest.approx(np.outer(half, [-1, 1]), rel=1e-5)


@pytest.mark.parametrize("log", [False, True])
def test_a_nonlinear_model_matches_lmfit(log):
    peer = lmfit.Model(lambda x, a, tau, c: a * np.exp(-x / tau) + c).fit(DECAY, x=X, a=3, tau=4, c=0.5)
    expected = np.array([(row[0][1], row[-1][1]) for row in peer.conf_interval(sigmas=[0.95]).values()])
    parameters = [en.Parameter("a"), en.Parameter("tau", 0.1, 100, log=log), en.Parameter("c")]
    result = en.profile(en.solve(en.Problem(parameters, residuals=lambda p: p[0] * np.exp(-X / p[1]) + p[2] - DECAY)))
    assert ends(result) - result.x[:, None] == pytest.approx(expected - result.x[:, None], rel=2e-3)
    assert result.profiles["tau"].high - result.x[1] > 1.2 * (result.x[1] - result.profiles["tau"].low)


def test_bounds_are_respected_and_open_sides_are_named():
    model = Counted(lambda p: p[0] * np.exp(-X[:6] / p[1]) + p[2] - DECAY[:6])
    parameters = [en.Parameter("a", 0), en.Parameter("tau", 0.01, log=True), en.Parameter("c", high=2)]
    result = en.profile(en.solve(en.Problem(parameters, residuals=model), seed=1))
    a, tau, c = result.profiles.values()
    assert (a.low_end, tau.high_end, tau.high, c.low, c.high_end, c.high) == (
        "closed",
        "open",
        np.inf,
        -np.inf,
        "bound",
        2,
    )
    assert np.max(model.points, axis=0)[2] <= 2 and (np.min(model.points, axis=0)[:2] >= [0, 0.01]).all()
    assert "For a and tau, the data set no upper limit." in result.warnings and "(open) to 2 (bound)" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("high", [1e6, 1e8, None])
def test_an_end_many_decades_from_a_fit_that_has_drifted(high):
    x, y = np.arange(1.0, 11), np.array([2.1, 3.9, 6.2, 7.8, 10.1, 11.8, 14.1, 16.2, 17.9, 20.3])
    k = en.profile(en.fit("v*x/(k + x)", x, y, bounds={"v": (0, None), "k": (0, high)}, seed=1)).profiles["k"]
    root = optimize.brentq(lambda held: np.linalg.lstsq((x / (held + x))[:, None], y)[1][0] - k.threshold, 1, 1e5)
    assert k.low == pytest.approx(root, rel=1e-3) and k.high_end == ("open" if high is None else "bound")


def test_a_rate_that_has_sunk_to_nothing_still_has_an_upper_limit():
    x, y = np.arange(1.0, 11), en.Observations([1, 0.9, 1.1, 1, 0.95, 1.05, 1, 1.1, 0.95, 1.05], sigma=0.1)
    parameters = [en.Parameter("a"), en.Parameter("k", log=True)]
    result = en.profile(
        en.solve(en.Problem(parameters, predict=lambda p: p[0] * np.exp(-p[1] * x), observations=y), seed=1)
    )
    assert ends(result)[1] == pytest.approx([0, 0.016636], rel=1e-3) and "no effect" not in str(result)


@pytest.mark.slow
def test_overflow_along_a_valley_is_no_limit():
    a, b, _ = en.profile(en.fit("a*exp(b - x/tau)", X, DECAY, seed=1)).profiles.values()
    assert (b.low, b.high, a.high) == (-np.inf, np.inf, np.inf) and abs(a.low) < 1e-3


def test_a_product_leaves_both_factors_open():
    result = en.profile(en.fit("a*b*x + c", X, 2 * X + 0.3 * NOISE, seed=1))
    assert ends(result)[:2].tolist() == [[-np.inf, np.inf]] * 2 and np.isfinite(ends(result)[2]).all()


def test_a_plain_cost_a_failing_region_and_a_constraint():
    def cost(p):
        return np.nan if p[0] > 1 else (p[0] ** 2 - p[0] * p[1] + p[1] ** 2) * 4 / 3

    p0, _ = en.profile(en.solve(en.Problem(box(2, -9, 9), cost=cost), seed=1)).profiles.values()
    assert (p0.low, p0.high, p0.high_end) == (pytest.approx(-1.95996, abs=1e-3), pytest.approx(1, abs=2e-3), "wall")
    held = en.Problem(box(2, -9, 9), residuals=lambda p: p, absolute_sigma=True, constraints=["p0 + p1 == 0"])
    assert ends(en.profile(en.solve(held, seed=1))) == pytest.approx(np.tile([-1.3859, 1.3859], (2, 1)), abs=1e-3)


def test_one_parameter_against_a_root_finder():
    result = en.profile(en.fit("exp(-k*x)", X, np.exp(-X) + 0.2 * NOISE, sigma=0.2, seed=1))

    def excess(k):
        return np.sum(((np.exp(-k * X) - np.exp(-X)) / 0.2 - NOISE) ** 2) - result.cost - stats.chi2(1).ppf(0.95)

    roots = [optimize.brentq(excess, result.x[0], far) for far in (0.1, 20)]
    assert ends(result)[0] == pytest.approx(roots, rel=1e-4)


def test_a_better_minimum_is_reported_and_is_the_next_start(tmp_path):
    problem = en.Problem(
        [en.Parameter("u", -3, 3, start=1)], residuals=lambda p: [p[0] ** 2 - 1, 0.4 * (p[0] + 1)], absolute_sigma=True
    )
    trapped = en.solve(problem, "marquardt", output=tmp_path / "run.h5")
    en.profile(trapped)
    result = en.load(tmp_path / "run.h5")
    assert trapped.x[0] > 0.8 and result.x[0] == trapped.x[0]
    assert result.better.x[0] == pytest.approx(-1) and "A better minimum" in result.warnings[0]
    assert en.solve(problem, "marquardt", from_run=tmp_path / "run.h5").x[0] == pytest.approx(-1)


@pytest.mark.slow
def test_a_stopped_profile_goes_on_to_the_same_ends_and_others_are_kept(tmp_path):
    problem, path = en.Problem(WAVE_BOX, residuals=wave), tmp_path / "run.h5"
    whole = en.profile(en.solve(problem, seed=1, output=path), parameters=["w", "k"])
    en.solve(problem, seed=1, output=path, overwrite=True)
    path.chmod(0o600)
    part = en.profile(path, problem, parameters=["w", "k"], stop=en.Stop(evaluations=150))
    assert part.profiles["w"].high_end == "unfinished" and len(os.listdir(tmp_path)) == 2
    assert ends(en.profile(path, problem, parameters=["w", "k"])) == pytest.approx(ends(whole), rel=1e-6)
    assert list(en.profile(path, problem, parameters="a", level=0.5).profiles) == ["a", "k", "w"]
    assert os.listdir(tmp_path) == ["run.h5"] and path.stat().st_mode & 0o777 == 0o600
    assert list(en.solve(problem, output=path, resume=True).profiles) == ["a", "k", "w"]


@pytest.mark.slow
def test_a_formula_is_rebuilt_from_its_file_with_all_its_terms(tmp_path):
    terms = {"loss": "huber", "constraints": ["0 < c < a"], "priors": en.Prior({"tau": 4}, [[1.0]])}
    fitted = en.fit("log(y) = log(a*exp(-x/tau) + c)", X, DECAY, sigma=0.1, output=tmp_path / "run.h5", seed=1, **terms)
    assert np.array_equal(ends(en.profile(tmp_path / "run.h5")), ends(en.profile(fitted)))


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        (None, {}, "give its Problem"),
        (en.Problem(WAVE_BOX, residuals=lambda p: wave(p) + 0.1), {}, "the model has changed"),
        (en.Problem(box(4, 0, 1), residuals=wave), {}, "its parameters were a, k, w, c"),
        (en.Problem(WAVE_BOX, residuals=wave), {"parameters": ["W"]}, "Did you mean 'w'"),
        (en.Problem(WAVE_BOX, residuals=wave), {"level": 95}, "below 1"),
    ],
)
def test_refusals_leave_the_file_alone(tmp_path, problem, settings, message):
    en.solve(en.Problem(WAVE_BOX, residuals=wave), seed=1, output=(path := tmp_path / "run.h5"))
    before = path.read_bytes()
    with pytest.raises(en.InputError, match=message):
        en.profile(path, problem, **settings)
    assert path.read_bytes() == before and os.listdir(tmp_path) == ["run.h5"]


@pytest.mark.slow
@pytest.mark.thorough
def test_95_percent_intervals_cover_the_truth():
    rng, truth, covered = np.random.default_rng(1), {"a": 3.0, "tau": 4.0}, np.zeros(2)
    for _ in range(300):
        y = 3 * np.exp(-X / 4) + 0.3 * rng.standard_normal(X.size)
        result = en.profile(en.fit("a*exp(-x/tau)", X, y, start=truth, method="marquardt", seed=1), parameters="tau")
        covered += [
            result.profiles["tau"].low < 4 < result.profiles["tau"].high,
            abs(result.parameters["tau"] - 4) < stats.t.ppf(0.975, X.size - 2) * result.errors["tau"],
        ]
    assert ((covered >= 276) & (covered <= 294)).all(), covered  # 95% of 300, give or take 2.4 standard deviations
