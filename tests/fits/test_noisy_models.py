"""Models that are rounded, inexact or stochastic, against the fit of the same model without its noise."""

import sys
import zlib

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import Counted, write

import ensemble as en

T = np.linspace(0, 10, 40)
SIGMA = 0.05
BOX = {"a": (0, 10), "k": (0.01, 5), "c": (-5, 5)}
START = {"a": 2, "k": 1, "c": 0.5}


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2]


Y = decay([3, 0.5, 1]) + SIGMA * np.random.default_rng(0).standard_normal(T.size)


def draws(size=T.size):
    return np.random.default_rng(en.worker().seed).standard_normal(size)


def stochastic(p):
    return decay(p) + SIGMA / 3 * draws()


def erratic(p):
    return decay(p) + SIGMA / 10 * np.random.default_rng(zlib.crc32(p.tobytes())).standard_normal(T.size)


# Each model, and the rms of its noise over σ.
MODELS = {
    "stochastic": (stochastic, 1 / 3),
    "one draw for all": (lambda p: decay(p) + SIGMA / 10 * draws(1), 0.1),
    "erratic": (erratic, 0.1),
    "two decimals": (lambda p: decay(p).round(2), 0.01 / 12**0.5 / SIGMA),
    "rounded inside": (lambda p: p[0] * np.exp(-p[1] * T).round(3) + p[2], 3e-3 / 12**0.5 / SIGMA),
    "single precision": (lambda p: decay(p).astype(np.float32), 1.5e-7 / 12**0.5 / SIGMA),
    "rounded in other units": (lambda p: np.round(decay(p) * 137) / 137, 1 / 137 / 12**0.5 / SIGMA),
}


def problem_of(model, started=True, box=BOX, sigma=SIGMA, y=Y, **more):
    parameters = [en.Parameter(name, *ends, start=START.get(name) if started else None) for name, ends in box.items()]
    return en.Problem(parameters, predict=model, observations=en.Observations(y, sigma), **more)


def errors_of(result):
    return np.array(list(result.errors.values()))


def check_like(result, smooth):
    errors = errors_of(smooth)[: smooth.x.size]
    assert result.converged and np.all(np.abs(result.x - smooth.x) < 2 * errors)
    assert np.all((errors_of(result) > 0.7 * errors_of(smooth)) & (errors_of(result) < 1.6 * errors_of(smooth)))


@pytest.fixture(scope="module")
def smooth():
    return en.solve(problem_of(decay), "marquardt")


@pytest.mark.parametrize("method", ["marquardt", "auto"])
@pytest.mark.parametrize("kind", MODELS)
def test_the_fit_and_its_errors_are_those_of_the_smooth_model(kind, method, smooth):
    model, noise = MODELS[kind]
    result = en.solve(problem_of(model, started=method != "auto"), method, seed=1)
    check_like(result, smooth)
    assert result.model_noise == pytest.approx(noise, rel=0.9 if kind == "one draw for all" else 0.35)
    assert result.reason in ("confident", "finished") and not result.findings
    assert ("is stochastic" in str(result)) == (kind in ("stochastic", "one draw for all"))


@pytest.mark.parametrize("method", ["multistart", "annealing", "nelder-mead"])
def test_other_methods_give_no_false_errors(method, smooth):
    result = en.solve(problem_of(stochastic), method, seed=1, stop=en.Stop(evaluations=3000))
    assert np.isnan(errors_of(result)).all() or check_like(result, smooth) is None


@pytest.mark.parametrize(
    "more",
    [
        {"sigma": None},
        {"sigma": "estimate"},
        {"loss": "huber"},
        {"box": BOX | {"c": (-5, 0.99)}},
        {"box": dict.fromkeys(BOX, ())},
        {"constraints": "a + c <= 9"},
        {"constraints": "a*k <= 1.4"},
    ],
    ids=["no sigma", "unknown sigma", "robust", "on a bound", "no bounds", "idle constraint", "active constraint"],
)
def test_it_is_so_for_other_kinds_of_fit(more):
    check_like(*(en.solve(problem_of(model, **more), "marquardt", seed=1) for model in (stochastic, decay)))


def test_it_is_so_for_noise_that_is_louder_than_that_of_the_data(smooth):
    check_like(en.solve(problem_of(lambda p: decay(p) + 3 * SIGMA * draws()), "marquardt", seed=1), smooth)


def test_it_is_so_along_a_curved_valley():
    kelvin = np.linspace(300, 340, 25)

    def rate(x, a, energy):
        return a * np.exp(-energy / 8.314 / x)

    y = rate(kelvin, 2e9, 5.2e4) + 0.2 * np.random.default_rng(0).standard_normal(25)
    models = lambda x, a, energy: rate(x, a, energy).round(1), rate
    check_like(*(en.fit(f, kelvin, y, sigma=0.2, p0=[2.2e9, 5.7e4], method="marquardt", seed=1) for f in models))


def test_it_is_so_for_curve_fit(smooth):
    popt, pcov = en.curve_fit(lambda x, *p: stochastic(p), T, Y, [2, 1, 0.5], np.full(40, SIGMA), absolute_sigma=True)
    assert np.all(np.abs(popt - smooth.x) < 2 * errors_of(smooth))
    assert np.sqrt(pcov.diagonal()) == pytest.approx(errors_of(smooth), rel=0.3)


def test_a_larger_budget_brings_the_errors(tmp_path, smooth):
    def solve(evaluations):
        stop = en.Stop(evaluations=evaluations)
        return en.solve(problem_of(erratic), "marquardt", output=tmp_path / "run.h5", resume=True, stop=stop, seed=1)

    assert np.isnan(errors_of(solve(35))).all()
    check_like(solve(400), smooth)


def test_it_is_so_for_a_model_with_its_own_jacobian(smooth):
    def slopes(p):
        return np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones(T.size)])

    check_like(en.solve(problem_of(stochastic, jacobian=slopes), "marquardt", seed=1), smooth)


def test_it_is_so_for_counts():
    counts = np.random.default_rng(1).poisson(100 * decay([3, 0.5, 1]))
    models = lambda p: 100 * decay(p) + 3 * draws(), lambda p: 100 * decay(p)
    check_like(*(en.solve(problem_of(f, sigma=None, y=counts, loss="poisson"), "marquardt", seed=1) for f in models))


def test_an_ode_at_the_default_tolerance():
    def integrated(**tolerances):
        return lambda p: solve_ivp(lambda _, z: p[1] * (p[2] - z), (0, 10), [p[0] + p[2]], t_eval=T, **tolerances).y[0]

    loose, tight = (en.solve(problem_of(f), "marquardt", seed=1) for f in (integrated(), integrated(rtol=1e-11)))
    check_like(loose, tight)


def test_a_smooth_model_has_no_noise_and_pays_three_runs_to_show_it(smooth):
    formula = en.fit("a*exp(-k*x) + c", T, Y, sigma=SIGMA, seed=1)
    assert smooth.model_noise == formula.model_noise == 0.0 and "own noise" not in str(smooth)
    assert errors_of(smooth) == pytest.approx(errors_of(formula), rel=1e-6)


def test_a_kink_is_no_noise():
    result = en.fit(lambda x, a, k, c: a * np.maximum(k - x, 0) + c, T, Y, p0=[1, 3, 1], method="marquardt")
    assert result.model_noise == 0.0 and np.isfinite(errors_of(result)).all()


def test_the_cost_is_not_that_of_the_luckiest_draw():
    costs = []

    def recorded(p):
        costs.append(np.sum(((y := stochastic(p)) - Y) ** 2) / SIGMA**2)
        return y

    result = en.solve(problem_of(recorded), seed=1)
    true = np.sum((decay(result.x) - Y) ** 2) / SIGMA**2
    assert min(costs) < result.cost and result.cost == pytest.approx(true, abs=2)
    assert result.cost == pytest.approx(result.residuals @ result.residuals) == result.minima[0].cost


def test_so_it_is_for_a_plain_cost():
    problem = en.Problem([en.Parameter("x", -3, 3)], cost=lambda p: 5 + (p[0] - 1) ** 2 + 0.1 * draws(1)[0])
    result = en.solve(problem, seed=1, stop=en.Stop(evaluations=1000))
    assert result.model_noise == pytest.approx(0.1, rel=0.7)
    assert result.cost == pytest.approx(5 + (result.x[0] - 1) ** 2, abs=0.2) and abs(result.x[0] - 1) < 0.5


def test_a_rounded_model_gives_the_cost_that_is_reported():
    result = en.solve(problem_of(MODELS["two decimals"][0]), "marquardt", seed=1)
    assert result.cost == pytest.approx(np.sum((decay(result.x).round(2) - Y) ** 2) / SIGMA**2)


@pytest.mark.parametrize(
    ("model", "hidden"),
    [
        (lambda p: stochastic(p[:3]) + 1e-4 * p[3] * T, ["b"]),
        (lambda p: stochastic([p[0] * p[3], *p[1:3]]), ["a", "b"]),
    ],
    ids=["faint", "redundant"],
)
def test_what_the_noise_hides_has_no_error_and_the_rest_keep_theirs(model, hidden, smooth):
    result = en.solve(problem_of(model, box=BOX | {"b": (0.5, 2)}), "marquardt", seed=1)
    assert [name for name, error in result.errors.items() if np.isnan(error)] == hidden
    assert result.errors["k"] == pytest.approx(smooth.errors["k"], rel=0.3)
    assert "hidden by noise" in [finding.code for finding in result.findings]


def test_a_few_runs_go_on_the_descent_and_give_no_false_errors():
    for method in "marquardt", "auto":
        model = Counted(stochastic)
        result = en.solve(problem_of(model), method, seed=1, stop=en.Stop(evaluations=20))
        assert len(model.points) <= 20 and np.sum((decay(result.x) - Y) ** 2) / SIGMA**2 < 100  # from 15,000
        assert np.isnan(errors_of(result)).all() and "There are no errors" in str(result)


def test_a_model_that_also_fails_now_and_then(smooth):
    def flaky(p):
        return stochastic(p) if en.worker().seed % 10 else np.nan

    check_like(en.solve(problem_of(flaky), seed=1), smooth)


def test_the_edges_of_a_top_hat_have_no_errors():
    x = np.linspace(-6, 6, 200)
    y = 4.0 * (np.abs(x + 1) < 1.4) + np.random.default_rng(2).normal(0, 0.25, x.size)
    start = [4, x[106] - 1.4 + 1e-7, 2.8]  # A difference crosses the edge.
    result = en.fit(lambda x, h, mid, span: h * (np.abs(x - mid) <= span / 2), x, y, p0=start, method="marquardt")
    assert np.isnan(errors_of(result)).tolist() == [False, True, True] and result.model_noise == 0.0
    assert "only by jumps" in str(result.warnings)


def sawtooth(x, c, s, a, tau):
    return c + s * x + a * (1 - np.exp(-x / tau)) / (x / tau)


SAW_X = np.array([30, 45, 80, 120, 200, 300, 450, 600, 800, 1000, 1300, 1700, 2100, 2600, 3200, 4000.0])
SAW_Y = 2 + SAW_X / 2500 + np.random.default_rng(1).normal(0, 0.03, 16) + np.r_[-0.4, 0.15, np.zeros(14)]


@pytest.mark.slow
def test_the_search_goes_on_from_a_minimum_in_rounding_to_the_real_one():
    limit = np.linalg.lstsq(np.column_stack([SAW_X**0, SAW_X, 1 / SAW_X]), SAW_Y)[1][0]  # as tau goes to zero
    assert en.fit(sawtooth, SAW_X, SAW_Y, seed=1).cost == pytest.approx(limit, rel=1e-5)


def test_a_local_fit_that_ends_in_rounding_says_so():
    result = en.fit(sawtooth, SAW_X, SAW_Y, p0=[3.25, 4e-4, -1.26, 1.76e17], method="marquardt", seed=1)
    assert not result.converged and np.isnan(errors_of(result)).all()
    assert "rounding" in [finding.code for finding in result.findings]


def test_each_run_has_a_seed_of_its_own_which_follows_from_that_of_the_search():
    def seeds_met(seed):
        met = []
        en.solve(problem_of(lambda p: met.append(en.worker().seed) or stochastic(p)), "marquardt", seed=seed)
        return met

    first = seeds_met(1)
    assert first == seeds_met(1) and len(set(first)) == len(first) and not set(first) & set(seeds_met(2))
    assert 0 < min(first) < max(first) < 2**31 and en.worker().seed == 0


def test_a_timeout_changes_no_seed():
    plain, isolated = (en.solve(problem_of(stochastic), "marquardt", seed=1, timeout=t) for t in (None, 600))
    assert plain.x.tolist() == isolated.x.tolist()


def test_a_program_gets_a_seed_and_its_printed_digits_are_its_noise(tmp_path):
    write(
        tmp_path,
        model_py="""
            import math, os
            a, k = map(float, open("in.txt").read().split())
            open("out.txt", "w").write("".join(f"{a * math.exp(-k * t):.3f}\\n" for t in range(8)))
            open(os.sys.argv[1], "a").write(os.environ["ENSEMBLE_SEED"] + "\\n")
        """,
        in_tpl="ptf ~\n~a                 ~ ~k                 ~\n",
        out_ins="pif ~\n" + "".join(f"l1 !y{t}!\n" for t in range(8)),
    )
    y = 3 * np.exp(-0.5 * np.arange(8)) + 0.02 * np.random.default_rng(0).standard_normal(8)
    command = [sys.executable, "-S", "model.py", str(tmp_path / "seeds")]
    program = en.Program(command, templates={"in.tpl": "in.txt"}, instructions={"out.ins": "out.txt"}, folder=tmp_path)
    parameters = [en.Parameter("a", 0, 9, start=2), en.Parameter("k", 0, 5, start=1)]
    problem = program.problem(parameters, observations={f"y{t}": y[t] for t in range(8)}, sigma=0.02)
    result = en.solve(problem, "marquardt", seed=1)
    check_like(result, en.fit("a*exp(-k*x)", np.arange(8), y, sigma=0.02, seed=1))
    assert result.model_noise == pytest.approx(1e-3 / 12**0.5 / 0.02, rel=0.5)
    assert len(set((tmp_path / "seeds").read_text().split())) > 0.9 * result.evaluations


@pytest.mark.parametrize("method", ["auto", "marquardt", "annealing"])
def test_a_model_with_random_numbers_of_its_own_resumes_but_a_changed_one_does_not(method, tmp_path):
    rng = np.random.default_rng(5)

    def solve(evaluations, offset=0.0):
        problem = problem_of(lambda p: decay(p) + offset + SIGMA / 5 * rng.standard_normal(T.size))
        return en.solve(
            problem, method, output=tmp_path / "run.h5", resume=True, stop=en.Stop(evaluations=evaluations), seed=1
        )

    assert solve(15).evaluations < solve(150).evaluations
    with pytest.raises(en.InputError, match="the model has changed"):
        solve(300, offset=5.0)


@pytest.mark.parametrize("kind", ["stochastic", "two decimals"])
def test_profiles(kind, smooth):
    problem = problem_of(MODELS[kind][0])
    found = en.profile(en.solve(problem, "marquardt", seed=1), parameters="k")
    expected = en.profile(smooth, parameters="k").profiles["k"]
    ends = found.profiles["k"].low, found.profiles["k"].high
    assert ends == pytest.approx((expected.low, expected.high), abs=0.7 * smooth.errors["k"]) and found.better is None


@pytest.mark.slow
def test_samples(smooth):
    found = en.sample(en.solve(problem_of(stochastic), "marquardt", seed=1), draws=300)
    spreads = [found.posterior.draws[name].std() for name in BOX]
    assert spreads == pytest.approx(errors_of(smooth), rel=0.25) and found.better is None


@pytest.mark.slow
def test_intervals_cover_the_truth():
    covered = []
    for seed in range(100):
        y = decay([3, 0.5, 1]) + SIGMA * np.random.default_rng(seed).standard_normal(T.size)
        result = en.solve(problem_of(stochastic, y=y), "marquardt", seed=seed)
        covered.append(np.abs(result.x - [3, 0.5, 1]) < 1.645 * errors_of(result))
    assert 0.84 < np.mean(covered) < 0.96


@pytest.mark.parametrize("evaluations", [63, 80, 120])
def test_a_budget_of_three_times_what_the_errors_take_has_them(evaluations):
    result = en.solve(problem_of(stochastic), "marquardt", seed=1, stop=en.Stop(evaluations=evaluations))
    assert np.isfinite(errors_of(result)).all() and result.evaluations <= evaluations


def test_whole_numbers_alone_have_no_errors():
    count = en.Parameter("n", 0, 9, integer=True)
    problem = en.Problem([count], residuals=lambda p: (p[0] - 4) * T + 0.01 * draws())
    assert en.solve(problem, seed=1, stop=en.Stop(evaluations=200)).x.tolist() == [4]


def test_a_start_that_lies_just_on_a_threshold_is_no_noise():
    def thresholded(p):
        return decay(p) + 0.01 * (p[2] > START["c"])

    assert en.solve(problem_of(thresholded), "marquardt", seed=1).model_noise == 0.0


@pytest.mark.parametrize(
    ("box", "digits", "seed"),
    [
        ({"low": 1.1e-10, "high": 1.1e10, "log": True}, 5, 58),
        ({"low": 1.1e-10, "high": 1.1e10, "log": True}, 4, 238),
        ({"low": 1.1e-10, "high": 1.1e10, "log": True}, 4, 8),
        ({"low": -1e10, "high": 1e10}, 3, 34),
    ],
)
def test_bounds_and_weights_that_say_nothing_do_not_lead_a_printed_model_astray(box, digits, seed):
    t = np.arange(1, 7)
    heads = 3 * np.exp(-0.4 * t) + 1 + 0.01 * np.cos(7 * t)

    def printed(p):
        return [float(f"{value:.{digits}g}") for value in p[0] * np.exp(-p[2] * t) + p[1]]

    parameters = [en.Parameter(name, **box, start=1) for name in "ack"]
    problem = en.Problem(parameters, predict=printed, observations=en.Observations(heads, 1))
    result = en.solve(problem, "marquardt", seed=seed)
    assert result.x == pytest.approx([3.03, 1, 0.405], rel=0.03)


@pytest.mark.parametrize("seed", [2, 5])
def test_rounding_is_not_forgotten_where_it_happens_not_to_show(seed):
    """On these seeds three rounded values fall in a line, or are so vast as to seem smooth."""
    t = np.linspace(0, 3000, 21)
    y = 21.3 + 64 * np.exp(-t / 840) + 0.3 * np.random.default_rng(22).standard_normal(t.size)
    smooth = en.fit("room + rise*exp(-x/tau)", t, y, seed=1)
    rounded = en.fit(lambda x, room, rise, tau: np.round(room + rise * np.exp(-x / tau), 1), t, y, seed=seed)
    assert rounded.reason == "confident"
    assert rounded.errors["tau"] == pytest.approx(smooth.errors["tau"], rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 6, 9, 10])
def test_a_wave_that_is_far_too_quick_for_unix_seconds_is_not_taken_for_noise(seed):
    def daily(x, mean, a, period, phase):
        return mean + a * np.cos(2 * np.pi * x / period - phase)

    t = np.arange(0, 6 * 86400, 3600.0)
    y = daily(1.7e9 + t, 14, 5, 86400, 2) + 0.7 * np.random.default_rng(12).standard_normal(t.size)
    shifted = en.fit(daily, t, y, bounds={"period": (8e4, 9e4)}, seed=1)
    result = en.fit(daily, 1.7e9 + t, y, bounds={"phase": (-np.pi, np.pi)}, seed=seed)
    assert result.cost == pytest.approx(shifted.cost, rel=1e-6) and result.model_noise < 1e-6


@pytest.mark.slow
def test_the_last_digit_on_a_plateau_is_not_taken_for_noise_that_excuses_a_pattern():
    def dips(x, c, a1, f1, w1, a2, f2, w2):
        return c * (1 - a1 / (1 + ((x - f1) / w1) ** 2) - a2 / (1 + ((x - f2) / w2) ** 2))

    f = np.linspace(0, 1.4e8, 201)
    exact = dips(f, 1.2e5, 0.02, 45e6, 4e6, 0.017, 97e6, 5e6)
    y = exact + 250 * np.random.default_rng(0).standard_normal(f.size)
    result = en.fit(dips, f, y, seed=6)
    assert result.cost < np.sum((y - exact) ** 2) or result.reason != "confident"
