"""The binomial and the censored likelihoods, against direct maximum-likelihood fits by scipy."""

import numpy as np
import pytest
from scipy import optimize, special, stats
from support import command_json, write

import ensemble as en

X = np.linspace(0, 6, 40)
CHI_SQUARE_95 = stats.chi2.ppf(0.95, 1)
LOGISTIC = "1/(1 + exp(-k*(x - m)))"
DECAY = "a*exp(-x/t)"


def logistic(x, k, m):
    return special.expit(k * (x - m))


def decay(x, a, t):
    return a * np.exp(-x / t)


TRIALS = np.random.default_rng(1).integers(5, 30, X.size)
SUCCESSES = np.random.default_rng(2).binomial(TRIALS, logistic(X, 1.5, 3))
TRUTH = decay(X, 5, 2) + (0.15 + 0.05 * decay(X, 5, 2)) * np.random.default_rng(3).standard_normal(X.size)
READINGS = np.clip(TRUTH, 0.6, 4)
SIDES = np.sign(TRUTH - READINGS)


def deviance(p, y=SUCCESSES, n=TRIALS):
    return 2 * np.sum(stats.binom.logpmf(y, n, y / n) - stats.binom.logpmf(y, n, p))


def tobit(f, sigma, y=READINGS, sides=SIDES):
    """−2 log(likelihood)"""
    z = (y - f) / sigma
    terms = [special.log_ndtr(z), -(z**2 + np.log(2 * np.pi * sigma**2)) / 2, special.log_ndtr(-z)]
    return -2 * np.choose(sides.astype(int) + 1, terms).sum()


def least(cost, *start):
    return optimize.minimize(cost, start, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9})


def hessian_errors(cost_of, p):
    """The package leaves out the model's second derivatives, so the decay is replaced by its tangent at p."""

    def tangent(x, a, t):
        return decay(x, *p[:2]) * (a / p[0] + x * (t - p[1]) / p[1] ** 2)

    def cost(q):
        return cost_of(q, tangent)

    steps = np.diag(1e-4 * p)
    differences = [
        [cost(p + a + b) - cost(p + a - b) - cost(p - a + b) + cost(p - a - b) for a in steps] for b in steps
    ]
    return np.sqrt(np.diag(2 * np.linalg.inv(differences / np.outer(2e-4 * p, 2e-4 * p))))


def in_order(by_name, names):
    return [by_name[name] for name in names]


def fit_successes(model=LOGISTIC, **more):
    return en.fit(model, X, SUCCESSES, loss="binomial", trials=TRIALS, seed=1, **more)


def fit_readings(model=DECAY, **more):
    return en.fit(model, X, READINGS, censored=SIDES, seed=1, **more)


@pytest.mark.parametrize("model", [LOGISTIC, logistic])
@pytest.mark.parametrize("n", [TRIALS, 1, 10**6], ids=["each", "one", "many"])
def test_successes_with_no_start(model, n):
    y = np.random.default_rng(2).binomial(n, logistic(X, 1.5, 3))
    result = en.fit(model, X, y, loss="binomial", trials=n, seed=1)
    best = least(lambda p: deviance(logistic(X, *p), y, n), 1.5, 3)
    k, m = best.x
    p = logistic(X, k, m)
    slopes = np.array([X - m, np.full(X.size, -k)])  # of the logit
    errors = np.sqrt(np.diag(np.linalg.inv(slopes * n * p * (1 - p) @ slopes.T)))
    assert result.cost == pytest.approx(best.fun, abs=1e-6)
    assert in_order(result.parameters, "km") == pytest.approx(best.x, rel=1e-4)
    assert in_order(result.errors, "km") == pytest.approx(errors, rel=1e-3)
    assert result.reason == "confident" and "binomial deviance" in str(result)


def test_probabilities_of_exactly_zero_and_one_cost_nothing_where_they_are_right():
    columns = {"always": np.array([0, 0, 0, 1.0]), "sometimes": np.array([0, 1, 1, 0.0])}
    y = np.array([0, 3, 5, 10])
    result = en.fit("always + p*sometimes", columns, y, loss="binomial", trials=10, seed=1)
    assert (result.x[0], result.errors["p"]) == pytest.approx((0.4, np.sqrt(0.4 * 0.6 / 20)), rel=1e-5)
    assert result.cost == pytest.approx(deviance(0.4, y[1:3], 10))


@pytest.mark.parametrize("start", [-5, 0, 1, 5])
def test_a_descent_finds_its_way_back_from_an_impossible_probability(start):
    data = en.Observations([0, 3, 5, 10], trials=10)
    box = [en.Parameter("p", -10, 10, start=start)]
    problem = en.Problem(box, predict=lambda p: np.full(4, p[0]), observations=data, loss="binomial")
    assert en.solve(problem, en.Marquardt(), seed=1).x[0] == pytest.approx(0.45, rel=1e-4)


@pytest.mark.parametrize("share", [0, 1])
def test_trials_that_all_come_out_alike_stop_at_the_edge(share):
    result = en.fit("p*x", np.ones(5), np.full(5, 10 * share), loss="binomial", trials=10, seed=1)
    assert (result.x[0], result.cost) == pytest.approx((share, 0), abs=1e-6)
    assert result.errors["p"] == pytest.approx(1 / 50, rel=0.05)  # one count in all


def test_a_stray_success_in_a_far_tail_has_its_whole_weight():
    x = np.append(X, -40)
    n = np.full(x.size, 1000)
    y = np.append(np.random.default_rng(2).binomial(1000, logistic(X, 1.5, 3)), 1)
    result = en.fit(LOGISTIC, x, y, loss="binomial", trials=n, seed=1)
    assert result.cost == pytest.approx(least(lambda p: deviance(logistic(x, *p), y, n), 1.5, 3).fun, abs=1e-5)


@pytest.mark.parametrize("model", [DECAY, decay])
def test_limits_with_sigma_given(model):
    def cost(p, curve=decay):
        return tobit(curve(X, *p), 0.2) - np.count_nonzero(SIDES == 0) * np.log(2 * np.pi * 0.2**2)

    result = fit_readings(model, sigma=0.2)
    best = least(cost, 5, 2)
    assert result.cost == pytest.approx(best.fun, abs=1e-6)
    assert in_order(result.parameters, "at") == pytest.approx(best.x, rel=1e-5)
    assert in_order(result.errors, "at") == pytest.approx(hessian_errors(cost, best.x), rel=1e-3)


@pytest.mark.parametrize(("model", "sigma"), [(DECAY, "estimate"), (decay, None)])
def test_limits_with_sigma_estimated(model, sigma):
    def cost(p, curve=decay):
        return tobit(curve(X, *p[:2]), p[2])

    result = fit_readings(model, sigma=sigma)
    best = least(cost, 5, 2, 0.2)
    errors = hessian_errors(cost, best.x)
    assert result.cost == pytest.approx(best.fun, abs=1e-6)
    assert in_order(result.parameters, ["a", "t", "sigma"]) == pytest.approx(best.x, rel=1e-5)
    assert in_order(result.errors, "at") == pytest.approx(errors[:2] * np.sqrt(X.size / (X.size - 2)), rel=1e-3)
    assert result.errors["sigma"] == pytest.approx(errors[2], rel=0.05)


@pytest.mark.parametrize("model", [DECAY, decay])
def test_limits_with_a_formula_for_sigma(model):
    def cost(p, curve=decay):
        return tobit(curve(X, *p[:2]), p[2] * np.sqrt(curve(X, *p[:2])))

    result = fit_readings(model, sigma="s*sqrt(fit)")
    best = least(cost, 5, 2, 0.2)
    assert result.cost == pytest.approx(best.fun, abs=1e-6)
    assert in_order(result.parameters, "ats") == pytest.approx(best.x, rel=1e-4)
    errors = hessian_errors(cost, best.x) * np.sqrt(X.size / (X.size - 2))
    assert in_order(result.errors, "ats") == pytest.approx(errors, rel=0.02)


@pytest.mark.parametrize("distance", [50, 1e3, 1e9])
def test_limits_in_far_tails(distance):
    """One that is far off counts as a measured value if it is broken, and for nothing if it is met."""
    y = np.array([0, -distance, distance])
    result = en.fit("c*x", np.ones(3), y, sigma=1, censored=[0, -1, -1], seed=1)
    assert (result.x[0], result.errors["c"]) == pytest.approx((-distance / 2, np.sqrt(0.5)), rel=2e-3)
    assert result.cost == pytest.approx(tobit(result.x[0], 1, y, np.array([0, -1, -1])) - np.log(2 * np.pi))


def test_a_saved_fit_of_successes_is_profiled(tmp_path):
    result = fit_successes(output=tmp_path / "run.h5")
    assert en.load(tmp_path / "run.h5").errors == result.errors
    interval = en.profile(tmp_path / "run.h5", parameters="k").profiles["k"]
    assert interval.low < result.parameters["k"] < interval.high
    for k in interval.low, interval.high:
        rise = least(lambda p, k=k: deviance(logistic(X, k, *p)), 3).fun - result.cost
        assert rise == pytest.approx(CHI_SQUARE_95, abs=0.02)


def test_a_saved_fit_of_limits_is_profiled(tmp_path):
    result = fit_readings(sigma=0.2, output=tmp_path / "run.h5")
    assert en.load(tmp_path / "run.h5").errors == result.errors
    interval = en.profile(tmp_path / "run.h5", parameters="t").profiles["t"]
    assert interval.low < result.parameters["t"] < interval.high
    for t in interval.low, interval.high:
        rise = least(lambda p, t=t: tobit(decay(X, *p, t), 0.2), 5).fun - tobit(result.predict(X), 0.2)
        assert rise == pytest.approx(CHI_SQUARE_95, abs=0.02)


def test_a_saved_fit_of_limits_with_sigma_estimated_is_profiled(tmp_path):
    result = fit_readings(output=tmp_path / "run.h5")
    interval = en.profile(tmp_path / "run.h5", parameters="t").profiles["t"]
    costs = [least(lambda p, t=t: tobit(decay(X, p[0], t), p[1]), 5, 0.2).fun for t in (interval.low, interval.high)]
    left = X.size - 2
    assert np.array(costs) - result.cost == pytest.approx(
        X.size * np.log1p(stats.f.ppf(0.95, 1, left) / left), abs=0.02
    )


@pytest.mark.parametrize(
    ("fit", "words"),
    [
        (fit_successes, ["fit", "data.csv", f"y = {LOGISTIC}", "--loss", "binomial", "--trials", "n"]),
        (fit_successes, ["run", "binomial.toml"]),
        (fit_readings, ["run", "censored.toml"]),
    ],
)
def test_a_command_or_a_campaign_gives_the_fit_of_python(fit, words, tmp_path):
    rows = np.column_stack([X, SUCCESSES, TRIALS, READINGS, SIDES])
    np.savetxt(tmp_path / "data.csv", rows, delimiter=",", header="x,y,n,reading,side", comments="")
    data = '[data]\nfile = "data.csv"\n'
    write(
        tmp_path,
        binomial_toml=f'{data}trials = "n"\n[model]\nformula = "y = {LOGISTIC}"\nloss = "binomial"',
        censored_toml=f'{data}censored = "side"\n[model]\nformula = "reading = {DECAY}"',
    )
    expected = fit()
    printed = command_json(*words, "--seed", 1, cwd=tmp_path)
    assert printed["cost"] == pytest.approx(expected.cost)
    assert printed["parameters"] == pytest.approx(expected.parameters, rel=1e-5)


@pytest.mark.parametrize(
    ("y", "given", "message"),
    [
        ([1, -2, 3], {"loss": "binomial", "trials": 5}, "negative.* is -2 at index 1"),
        ([1, 2, 6], {"loss": "binomial", "trials": 5}, "6 out of 5 at index 2"),
        ([1, 0, 3], {"loss": "binomial", "trials": [5, 0, 5]}, "above zero.* is 0 at index 1"),
        ([1, 2, 3], {"loss": "binomial", "trials": [5, 5, -5]}, "above zero.* is -5 at index 2"),
        ([0, 0.4, 1], {"loss": "binomial", "trials": 5}, "proportions.* is 0.4 at index 1"),
        ([1, 2, 3], {"loss": "binomial"}, "needs trials"),
        ([1, 2, 3], {"trials": 5}, "loss='binomial'"),
        ([1, 2, 3], {"loss": "binomial", "trials": 5, "sigma": 1}, "takes no sigma"),
        ([1, 2, 3], {"censored": [0, 2, 0]}, "-1, 0 or 1.* is 2 at index 1"),
        ([1, 2, 3], {"censored": [-1, 1, 1]}, "limits alone"),
        ([1, 2, 3], {"censored": [0, 1, 0], "loss": "poisson"}, "cannot be used with a poisson"),
    ],
)
def test_refusals(y, given, message):
    with pytest.raises(en.InputError, match=message):
        en.fit("a*x", [1, 2, 3], y, **given)


@pytest.mark.parametrize(
    ("formula", "message"), [("1/y = a*x", "falls as y rises"), ("-log(y) = a*x", "falls"), ("y/a = x", "only columns")]
)
def test_limits_are_refused_where_the_left_side_would_turn_them_over(formula, message):
    with pytest.raises(en.InputError, match=message):
        en.fit(formula, {"x": [1, 2, 3], "y": [3, 2, 1]}, censored=[0, 0, -1])


def test_an_empty_side_marks_a_measured_value(tmp_path):
    rows = [f"{x!r},{y!r},{int(side) or ''}" for x, y, side in np.column_stack([X, READINGS, SIDES]).tolist()]
    (tmp_path / "data.csv").write_text("\n".join(["x,y,side", *rows]))
    printed = command_json("fit", "data.csv", f"y = {DECAY}", "--censored", "side", "--seed", 1, cwd=tmp_path)
    in_python = en.fit(DECAY, X, READINGS, censored=np.where(SIDES == 0, np.nan, SIDES), seed=1)
    assert [printed["cost"], in_python.cost] == pytest.approx([fit_readings().cost] * 2)


def test_a_name_that_is_given_for_the_trials_is_that_column_in_the_formula_too(tmp_path):
    np.savetxt(tmp_path / "d.csv", np.c_[X, SUCCESSES, TRIALS], delimiter=",", header="x,y,Total", comments="")
    words = "fit", "d.csv", f"y = total/total * {LOGISTIC}", "--loss", "binomial", "--trials", "total", "--seed", 1
    assert set(command_json(*words, cwd=tmp_path)["parameters"]) == {"k", "m"}
