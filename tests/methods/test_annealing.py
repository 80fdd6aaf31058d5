"""Schedules against their formulas, and moves against their distributions."""

import numpy as np
import pytest
from scipy import stats
from support import WAVE_BOX, Counted, box, wave

import ensemble as en
from ensemble.methods.annealing import moves
from ensemble.numerics.evaluation import ModelProperties, StepContext
from ensemble.problem.objective import Objective

K = np.arange(12)
ALONE = dict(chains=1, separate=False, polish=False, broadcast=False)


def trace(problem=None, **settings):
    problem = problem or en.Problem(WAVE_BOX, residuals=wave)
    return en.solve(problem, en.Annealing(**ALONE | settings), seed=1).trace


@pytest.mark.parametrize(
    ("cooling", "alpha", "expected"),
    [
        ("constant", None, np.full(12, 10)),
        ("arithmetic", 1.5, np.maximum(10 - 1.5 * K, 0)),
        ("geometric", 0.9, 10 * 0.9**K),
        ("inverse", 0.1, 10 / np.cumprod(1 + 0.1 * K)),
        ("logarithmic", 2, 10 / np.log(np.e + 2 * K)),
        ("acceptance", 0.01, 10 * (np.log(0.8) / np.log(0.01)) ** (K / 12)),
    ],
)
def test_schedules(cooling, alpha, expected):
    assert trace(steps=12, temperature=10, cooling=cooling, alpha=alpha)["temperature"] == pytest.approx(expected)


def test_two_speeds():
    t = trace(steps=12, temperature=10, cooling="two-speed", alpha=0.5, switch=5)["temperature"]
    ratios = t[:-1] / t[1:]
    assert (ratios[:5] - 1) / K[1:6] == pytest.approx([ratios[0] - 1] * 5) and ratios[5:] == pytest.approx([2] * 6)


def test_self_regulated_cooling_follows_the_best_fit():
    problem = en.Problem([en.Parameter("a", -50, 50, start=40)], residuals=lambda p: p[0] + np.arange(-5.0, 6) / 3)
    rows = trace(problem, steps=150, cooling="self-regulated")
    reduced = np.minimum.accumulate(np.minimum(rows["cost"], 11 * 1600 + 110 / 9))[:-1] / 10
    assert reduced.min() < 10 < reduced.max()
    assert rows["temperature"][1:] == pytest.approx(10 * np.where(reduced < 10, reduced, reduced / np.log10(reduced)))


def test_triggers_and_burn_in():
    halving = dict(steps=40, temperature=1e-9, alpha=0.5)
    assert trace(every=4, burn_in=8, **halving)["temperature"] == pytest.approx(
        1e-9 / 2 ** (np.maximum(np.arange(40) - 8, 0) // 4)
    )
    for trigger, share in ("improvements", 0), ("progress", 0.1):
        rows = trace(trigger=trigger, **halving)
        gained = -np.diff(rows["cost"]) > share * rows["cost"][1:]
        assert gained.any() and np.array_equal(np.diff(rows["temperature"])[1:] < 0, gained[:-1])


def test_zero_temperature_goes_only_downhill_and_patience_ends_it():
    rows = trace(steps=5000, temperature=0, shrink="constant", patience=40)
    assert (np.diff(rows["cost"]) <= 0).all() and len(rows["cost"]) < 2000 and not rows["accepted"][-40:].any()


def test_a_restart_begins_each_stage_at_the_best_point():
    rows = trace(steps=60, temperature=1e9, cooling="constant", every=10, restart=True, radius=1e-9, shrink="constant")
    assert rows["accepted"].all()
    free = trace(steps=600, temperature=1e9, cooling="constant", shrink="constant", radius=0.01)
    tied = trace(steps=600, temperature=1e9, cooling="constant", shrink="constant", radius=0.01, every=3, restart=True)
    assert tied["cost"][-100:].mean() < free["cost"][-100:].mean() / 2


def test_the_first_temperature_takes_a_fair_share_of_uphill_moves():
    problem = en.Problem(box(3, -1, 1), cost=lambda p: 1e6 * np.sin(9 * p).sum())
    rows = trace(problem, steps=600, cooling="constant", shrink="constant")
    assert 0.15 < rows["accepted"][1:][rows["proposed"][1:] > rows["cost"][:-1]].mean() < 0.7


@pytest.mark.parametrize(
    ("shrink", "expected"),
    [("geometric", 0.01 * 0.5 ** np.arange(4)), ("exponential", 0.01 * np.exp(-0.01 * np.array([0, 2, 6, 14])))],
)
def test_radius_schedules(shrink, expected):
    flat = Counted(lambda p: 0 * p[:, 0])
    settings = dict(chains=500, steps=4, temperature=1, alpha=0.5, radius=0.01, shrink=shrink, exchange=False)
    trace(en.Problem(box(8, 0, 1), cost=flat, vectorized=True), **settings)
    steps = np.diff(np.reshape(flat.points[-2500:], (5, 500, 8)), axis=0)
    assert steps.std(axis=(1, 2)) == pytest.approx(expected, rel=0.04)


@pytest.mark.slow
def test_the_radius_adapts_to_each_parameter():
    problem = en.Problem(box(2, -1, 1, start=0), cost=lambda p: (p[0] / 1e-2) ** 2 + (p[1] / 1e-5) ** 2)
    rows = trace(problem, steps=6000, temperature=2, cooling="constant")
    assert rows["accepted"][2000::2].mean() == pytest.approx(0.3, abs=0.05)
    assert rows["x"][2000:].std(axis=0) == pytest.approx([1e-2, 1e-5], rel=0.2)


def proposed(name, parameters, at, radius, root=None):
    objective, k = Objective(en.Problem(parameters, cost=sum)), 20_000
    properties = ModelProperties(objective.linear, objective.undecided)
    context = StepContext(objective, properties, lambda: np.random.default_rng(0))
    u = np.tile(np.array(at, float), (k, 1))
    origin = moves.Origin(u, np.full(u.shape, radius), objective.space.width, root and np.tile(root, (k, 1, 1)))
    return moves.MOVES[name](context, origin).u - u


def follows(samples, distribution):
    return stats.kstest(samples, distribution.cdf).pvalue > 0.001


def test_moves_have_their_distributions():
    wide = [en.Parameter("a", -50, 50), en.Parameter("b", -5, 5, prior=(0, 2)), en.Parameter("c", -1, 1)]
    assert follows(proposed("gaussian", wide, [0, 0, 0], 0.1)[:, 0], stats.norm(0, 10))
    ball = np.linalg.norm(proposed("sphere", wide, [0, 0, 0], 0.2) / [100, 10, 2], axis=1)
    assert follows((ball / 0.2) ** 3, stats.uniform())
    ellipsoid = proposed("ellipsoid", wide, [0, 0, 0], 0.5)
    assert follows(ellipsoid[:, 1], stats.uniform(-1, 2)) and follows(
        ellipsoid[:, 0] * 12**0.5, stats.uniform(-50, 100)
    )
    assert follows(1 + proposed("log-normal", box(1, 0, 1e6), [3], 0.4)[:, 0] / 3, stats.lognorm(0.4))
    root = [[2.0, 0], [1, 0.5]]
    assert np.cov(proposed("covariance", box(2, -99, 99), [0, 0], 3, root).T) == pytest.approx(
        9 * np.array([[4, 2], [2, 1.25]]), rel=0.05
    )
    assert follows(proposed("gaussian", box(1, 0, 1), [0], 0.1)[:, 0], stats.halfnorm(0, 0.1))


@pytest.mark.parametrize(
    ("move", "radius"), [("log-normal", 0.7), ("covariance", 2), ("sphere", 0.2), ("ellipsoid", 0.6)]
)
def test_each_move_samples_the_posterior(move, radius):
    """For the log-normal move this needs the Hastings ratio."""
    problem = en.Problem(box(1, 0.01, 12), residuals=lambda p: p - 5, vectorized=True)
    settings = dict(chains=100, steps=400, exchange=False, temperature=2, cooling="constant", shrink="constant")
    rows = trace(problem, move=move, radius=radius, **settings)
    samples = rows["x"][rows["step"] > 100]
    assert (samples.mean(), samples.std()) == pytest.approx((5, 1), abs=0.04)
