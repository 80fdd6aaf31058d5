"""The regularised fit and the smoother, against the closed forms of a linear Gaussian problem."""

import sys

import numpy as np
import pytest
from scipy.optimize import brentq
from support import ROOT, command, differing, write

import ensemble as en
from ensemble.results.result import fit_of

sys.path.insert(0, str(ROOT / "benchmarks"))
import simulated

NOISE = 0.05


class Blur:
    """A smooth field on a line, seen through narrow windows."""

    def __init__(self, n, m, seed=0):
        rng = np.random.default_rng(seed)
        x = np.linspace(0, 1, n)
        self.C = np.exp(-np.abs(x[:, None] - x) / 0.1)
        windows = np.exp(-(((x - rng.uniform(0, 1, (2 * m, 1))) / 0.03) ** 2))
        self.G, self.unseen = np.split(windows / windows.sum(axis=1, keepdims=True), 2)
        self.y = self.G @ np.linalg.cholesky(self.C) @ rng.standard_normal(n) + NOISE * rng.standard_normal(m)
        self.names = [f"p{i}" for i in range(n)]

    def problem(self, predict=None, y=None, sigma=NOISE):
        return en.Problem(
            [en.Parameter(name, start=0) for name in self.names],
            predict=predict or (lambda p: self.G @ p),
            observations=en.Observations(self.y if y is None else y, sigma),
            priors=en.Prior(dict.fromkeys(self.names, 0), self.C),
        )

    def posterior(self, weight=1.0):
        C = self.C / weight
        gain = C @ self.G.T @ np.linalg.inv(self.G @ C @ self.G.T + NOISE**2 * np.eye(len(self.y)))
        return gain @ self.y, C - gain @ self.G @ C

    def misfit(self, p):
        return np.sum(((self.G @ p - self.y) / NOISE) ** 2)


def solve(problem, method, **more):
    return en.solve(problem, method, seed=1, progress=False, **more)


def draws_of(result):
    return np.column_stack([draws[0] for draws in result.posterior.draws.values()])


@pytest.mark.parametrize(("n", "m", "target"), [(80, 20, None), (80, 20, 200.0), (20, 80, None)])
def test_the_regularised_fit_is_tikhonovs_at_the_target(n, m, target):
    blur = Blur(n, m)
    result = solve(blur.problem(), en.Regularized(target=target))
    assert blur.misfit(result.x) == pytest.approx(target or m, rel=0.021)
    weight = 10 ** brentq(lambda t: blur.misfit(blur.posterior(10**t)[0]) - blur.misfit(result.x), -4, 6)
    assert result.x == pytest.approx(blur.posterior(weight)[0], abs=1e-3)
    assert result.covariance == pytest.approx(blur.posterior(min(weight, 1))[1], abs=1e-3)
    assert result.evaluations < 2.5 * n + 30 and "reached its target" in result.summary()


def test_a_target_out_of_reach_is_not_called_reached():
    blur = Blur(20, 80)
    assert "not on its target" in solve(blur.problem(), en.Regularized(target=1)).summary()


@pytest.mark.slow
def test_the_smoother_matches_the_closed_form_with_more_parameters_than_runs():
    blur = Blur(2100, 25)
    result = solve(blur.problem(), "smoother")
    mean, covariance = blur.posterior()
    spread = np.sqrt(np.diag(blur.unseen @ covariance @ blur.unseen.T))
    predictions = draws_of(result) @ blur.unseen.T
    assert np.abs(predictions.mean(axis=0) - blur.unseen @ mean).max() < 0.5 * spread.max()
    assert predictions.std(axis=0) == pytest.approx(spread, rel=0.2)
    assert list(result.errors.values()) == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.25)
    assert result.covariance.diagonal() == pytest.approx(np.square(list(result.errors.values())))
    assert result.evaluations <= 2000 and not result.warnings and len(result.summary().splitlines()) < 30


@pytest.mark.parametrize("m", [30, 150])
def test_the_smoother_fits_a_nonlinear_model_to_its_noise(m):
    blur = Blur(300, m)
    y = np.log(blur.G @ np.exp(np.sin(9 * np.linspace(0, 1, 300)))) + NOISE * np.random.default_rng(1).normal(size=m)
    result = solve(blur.problem(lambda p: np.log(blur.G @ np.exp(p)), y), en.Smoother(realizations=100))
    misfits = np.mean(((np.log(np.exp(draws_of(result)) @ blur.G.T) - y) / NOISE) ** 2, axis=1)
    assert 0.6 < misfits.mean() < 1.6 and "as closely as their noise" in result.summary()


def test_the_most_realisations_that_are_allowed_match_the_closed_form():
    blur = Blur(3, 4)
    result = solve(blur.problem(), en.Smoother(realizations=10_000, iterations=1))
    assert list(result.errors.values()) == pytest.approx(np.sqrt(blur.posterior()[1].diagonal()), rel=0.03)


def test_failed_realisations_are_dropped_and_counted():
    blur = Blur(50, 10)
    result = solve(blur.problem(lambda p: blur.G @ p * (np.nan if p[0] > 1.5 else 1)), en.Smoother(realizations=100))
    kept = draws_of(result)
    assert 50 < len(kept) < 100 and (kept[:, 0] <= 1.5).all()
    assert f"after {100 - len(kept)} that failed or stayed" in " ".join(result.summary().split())


def test_warnings_of_collapse_and_of_data_beyond_the_prior():
    blur = Blur(200, 60)
    assert "collapsed" in " ".join(solve(blur.problem(), en.Smoother(realizations=8)).warnings)
    far = blur.y + 20 * (np.arange(60) == 6)
    warnings = " ".join(solve(blur.problem(y=far), en.Smoother(realizations=100)).warnings)
    assert "cannot reach 1 of the observations: number 7" in warnings


def test_the_smoother_needs_a_prior_or_bounds():
    with pytest.raises(en.InputError, match="'a' has none"):
        solve(en.Problem([en.Parameter("a")], residuals=lambda p: p), "smoother")


def test_a_minimiser_with_too_few_data_is_warned_of(capsys):
    problem = en.Problem([en.Parameter(name, -1, 1) for name in "abc"], residuals=lambda p: [p[0] + p[1], p[2]])
    first = en.solve(problem, "marquardt").summary().split("\n\n")[0]
    assert all("regularized" in text and "smoother" in text for text in (first, capsys.readouterr().err))


METHODS = {"regularized": en.Regularized(), "smoother": en.Smoother(realizations=20)}


@pytest.mark.parametrize("name", METHODS)
def test_the_same_bits_after_an_interruption_and_in_few_rounds_on_many_workers(tmp_path, name):
    blur = Blur(40, 12)
    left = [np.inf]

    def predict(p):
        left[0] -= 1
        if left[0] < 0:
            raise KeyboardInterrupt
        return np.log(blur.G @ np.exp(p))

    whole = solve(blur.problem(predict), METHODS[name], output=tmp_path / "whole.h5", backend="serial")
    for allowed in whole.evaluations // 3, whole.evaluations // 2:
        left[0] = allowed
        with pytest.raises(KeyboardInterrupt):
            solve(blur.problem(predict), METHODS[name], output=tmp_path / "parts.h5", resume=True)
    left[0] = np.inf
    parts = solve(blur.problem(predict), METHODS[name], output=tmp_path / "parts.h5", resume=True)
    assert differing(tmp_path / "whole.h5", tmp_path / "parts.h5") == [] and parts.errors == whole.errors

    clock = simulated.Clock(41, 0)
    with simulated.cluster(41, clock):
        spread = solve(blur.problem(clock.slowed(predict)), METHODS[name])
    iterations = fit_of(whole).contents.groups["iterations"]["iteration"][-1]
    assert spread.x.tolist() == whole.x.tolist() and clock.rounds <= 3 * (iterations + 1)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_a_field_of_pilot_points_on_dask_and_mpi_with_its_report(tmp_path, name):
    folder = ROOT / "launch" / "field"
    campaign = (folder / f"{name}.toml").read_text().replace("cells = [30, 30]", "cells = [10, 10]")
    campaign = campaign.replace("grid = [10, 10]", "grid = [4, 4]").replace("[method]", "[method]\niterations = 3")
    write(tmp_path, c_toml=campaign.replace('"smoother"', '"smoother"\nrealizations = 12'))
    (tmp_path / "heads.csv").write_bytes((folder / "heads.csv").read_bytes())
    command("run", "c.toml", "--output", "dask.h5", "--workers", 2, cwd=tmp_path)
    command("run", "c.toml", "--output", "mpi.h5", cwd=tmp_path, ranks=3)
    assert differing(tmp_path / "dask.h5", tmp_path / "mpi.h5") == []
    result = en.load(tmp_path / "mpi.h5")
    assert result.errors == en.load(tmp_path / "dask.h5").errors
    result.report(tmp_path / "report.html")
    assert "transmissivity" in (tmp_path / "report.html").read_text().lower()


DECAY_BOX = [en.Parameter("a", 0.1, 10), en.Parameter("k", 1e-3, 100, log=True)]
TIMES = np.linspace(0, 5, 30)
DECAY = 3 * np.exp(-0.7 * TIMES) + NOISE * np.random.default_rng(0).standard_normal(TIMES.size)


def decay(sigma=NOISE):
    return en.Problem(
        DECAY_BOX, residuals=lambda p: (p[0] * np.exp(-p[1] * TIMES) - DECAY) / sigma, absolute_sigma=True
    )


def test_realisations_that_stray_do_not_spoil_the_others():
    best = solve(decay(), "marquardt")
    result = solve(decay(), en.Smoother(iterations=10))
    assert result.x == pytest.approx(best.x, rel=0.005)
    assert list(result.errors.values()) == pytest.approx(list(best.errors.values()), rel=0.3)


def test_warnings_of_a_sigma_that_is_too_large_and_of_a_target_that_biases():
    assert "in units of sigma" in " ".join(solve(decay(1.0), "smoother").warnings)
    assert "biased" in " ".join(solve(decay(), en.Regularized(target=60)).warnings)
    assert "already fit better" in solve(decay(), en.Regularized(target=1e9)).summary()


def test_the_data_are_fitted_even_if_each_depends_on_all_of_many_parameters():
    rng = np.random.default_rng(0)
    G = rng.standard_normal((10, 3000)) / 3000**0.5
    y = rng.standard_normal(10)
    parameters = [en.Parameter(f"p{i}", prior=(0, 1)) for i in range(3000)]
    problem = en.Problem(parameters, predict=lambda p: G @ p, observations=en.Observations(y, 0.1))
    draws = draws_of(solve(problem, en.Smoother(realizations=40)))
    assert np.mean(((draws @ G.T - y) / 0.1) ** 2) == pytest.approx(1, abs=0.3)


def test_failed_difference_runs_leave_the_regularized_errors_as_they_were():
    blur = Blur(6, 12)
    whole = solve(blur.problem(), "regularized")
    for first in range(2, whole.evaluations, 3):
        calls = []

        def faulty(p, first=first, calls=calls):
            calls.append(p)
            return blur.G @ p * (np.nan if len(calls) == first else 1)

        assert solve(blur.problem(faulty), "regularized").errors == pytest.approx(whole.errors, rel=0.05)


def test_a_parameter_that_cannot_be_changed_is_named_and_has_no_error():
    blur = Blur(6, 12)
    result = solve(blur.problem(lambda p: blur.G @ p * (np.nan if p[2] else 1)), "regularized")
    assert "failed whenever p2 was changed" in result.warnings[0] and np.isnan(result.errors["p2"])
