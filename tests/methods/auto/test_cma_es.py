"""CMA-ES against what is known of it: its rates of progress, what it learns, and its lack of bias."""

import numpy as np
import pytest
from searching import advance, finish, step_context
from support import Counted, box

import ensemble as en
from ensemble.methods.auto.finders.cma_es import CmaEs, rates_for


def begin(cost, mean, sigma=1.0, population=12, seed=0, bounds=(-1e9, 1e9), span=1.0):
    n = len(mean)
    context = step_context(en.Problem(box(n, *bounds), cost=cost, vectorized=True), seed)
    return CmaEs.around(np.array(mean, float), np.ones(n) * span, sigma, population), context


def sphere(p):
    return np.sum(p**2, axis=-1)


def noise(seed):
    rng = np.random.default_rng([seed, 1])
    return lambda p: rng.random(len(p))


def test_a_generation_is_drawn_from_the_stated_distribution():
    model = Counted(sphere)
    strategy, context = begin(model, [3, -2], sigma=0.5, population=10_000, span=np.array([2, 20]))
    strategy.C = np.array([[4.0, 1.5], [1.5, 1]])
    advance(strategy, context)
    assert np.mean(model.points, axis=0) == pytest.approx([3, -2], rel=0.2)
    assert np.cov(np.transpose(model.points)) == pytest.approx(np.array([[4, 15], [15, 100]]), rel=0.06)


@pytest.mark.parametrize("sigma", [1e-5, 1, 1e3])
def test_it_converges_on_a_sphere_from_any_step_size(sigma):
    assert advance(*begin(sphere, [3] * 5, sigma), steps=200).cost[0] < 1e-12


@pytest.mark.parametrize("population", [8, 60])
def test_the_covariance_becomes_proportional_to_the_inverse_hessian(population):
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
    root = rotation * [1, 10, 100, 1000]  # The Hessian is root·rootᵀ, and its condition is a million.
    strategy, context = begin(lambda p: sphere(p @ root), [1] * 4, population=population)
    advance(strategy, context, steps=2000 // population)
    assert np.linalg.cond(root.T @ strategy.C @ root) < 20


def test_the_evolution_path_learns_one_long_axis_quickly():
    """Hansen's cigar takes some 4,500 evaluations in ten dimensions, and twice that without the path."""
    scales = np.array([1] + [1000] * 9)
    assert advance(*begin(lambda p: sphere(p * scales), [1] * 10, population=10), steps=520).cost[0] < 1e-8


def test_negative_weights_learn_one_short_axis_quickly():
    """The discus takes some 3,000 evaluations in ten dimensions, and nearly twice that with positive weights alone."""
    scales = np.array([1000] + [1] * 9)
    assert advance(*begin(lambda p: sphere(p * scales), [1] * 10, population=10), steps=380).cost[0] < 1e-8


def test_random_selection_changes_nothing_on_average():
    """The paths are then standard normal, and neither log σ nor C drifts."""
    runs = [advance(*begin(noise(seed), [0] * 6, population=10, seed=seed), steps=12) for seed in range(150)]
    assert np.mean([np.log(run.sigma) for run in runs]) == pytest.approx(0, abs=0.15)
    assert np.mean([run.C for run in runs], axis=0) == pytest.approx(np.eye(6), abs=0.15)
    assert np.var([run.conjugate_path for run in runs]) == pytest.approx(1, abs=0.15)
    assert np.var([run.path for run in runs]) == pytest.approx(1, abs=0.2)


def test_the_step_size_is_judged_in_the_metric_of_the_covariance():
    paths = []
    for seed in range(200):
        strategy, context = begin(noise(seed), [0, 0], seed=seed)
        strategy.C = np.diag([1e4, 1e-4])
        paths.append(advance(strategy, context, steps=3).conjugate_path)
    assert np.var(paths, axis=0) == pytest.approx([1, 1], abs=0.35)


def test_while_the_step_size_grows_the_path_is_held_back():
    strategy, context = begin(lambda p: p[:, 0], [0] * 10, sigma=1e-9, population=10)
    advance(strategy, context, steps=40)
    assert strategy.sigma > 1e-6
    assert np.linalg.norm(strategy.path) < 1


def test_on_an_endless_slope_the_step_size_stays_bounded():
    strategy, context = begin(lambda p: p[:, 0], [0, 0], bounds=(-np.inf, np.inf))
    assert advance(strategy, context, steps=100).sigma < 1e9


def test_only_the_order_of_the_costs_and_the_size_of_the_span_matter():
    span = np.array([1, 1024, 1 / 64])
    plain = advance(*begin(sphere, [1, 1, 1]), steps=10)
    warped = advance(*begin(lambda p: np.log(sphere(p / span)), span, span=span), steps=10)
    assert warped.mean / span == pytest.approx(plain.mean)


@pytest.mark.parametrize(("n", "population"), [(1, 6), (2, 400), (10, 10), (10, 1000), (100, 17)])
def test_the_weights_fall_with_rank_and_keep_the_covariance_positive(n, population):
    rates = rates_for(n, population)
    assert rates.weights.sum() == pytest.approx(1)
    assert (np.diff(np.concatenate([rates.weights, rates.negative_weights])) <= 0).all()
    assert rates.c_1 + rates.c_mu * (1 - n * rates.negative_weights.sum()) <= 1 + 1e-12


def test_it_keeps_the_best_point_that_it_has_seen():
    model = Counted(lambda p: np.sin(1e4 * p).sum(axis=-1))
    strategy = advance(*begin(model, [0, 0]), steps=30)
    costs = model.function(np.array(model.points))
    assert strategy.cost[0] == pytest.approx(costs.min())
    assert np.array_equal(strategy.u[0], model.points[costs.argmin()])


def test_the_mean_stays_by_the_box_when_the_minimum_is_in_a_corner():
    for seed in range(5):
        strategy = advance(*begin(lambda p: p.sum(axis=-1), [0.5] * 3, 0.2, seed=seed, bounds=(0, 1)), steps=60)
        assert np.abs(strategy.mean).max() < 0.05


def test_it_ends_once_it_has_settled_in_a_basin():
    assert 1e-10 < finish(*begin(sphere, [1, 1, 1]), most=100).cost[0] < 1e-4


@pytest.mark.parametrize(("rival", "goes_on"), [(1e-5, True), (-1.0, False)])
def test_it_goes_on_past_that_only_if_it_may_beat_its_rival(rival, goes_on):
    strategy, context = begin(sphere, [1, 1, 1])
    strategy.rival = rival
    assert (finish(strategy, context, most=300).cost[0] < 1e-12) == goes_on


def test_it_ends_on_a_plateau_but_not_at_once():
    assert finish(*begin(lambda p: 0 * p[:, 0], [0, 0]), most=60).generation > 15


def test_it_ends_when_the_covariance_degenerates():
    strategy, context = begin(sphere, [1, 1])
    strategy.C = np.diag([1, -1e-18])
    assert advance(strategy, context).done
