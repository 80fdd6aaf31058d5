"""A PEtab run that the release left unfinished. Its integrator had other tolerances, and its priors were not truncated.

The problem has a pre-equilibration, an initial assignment, an event, priors, and a column with no name. Its checksum is
in the run's file, so the files in `petab/` must stay as they are.
"""

import shutil

import h5py
import numpy as np
import pytest
from scipy import optimize, stats
from support import ROOT

import ensemble as en
from ensemble.formats.petab.likelihood import Predictor
from ensemble.results.result import fit_of

FOLDER = ROOT / "tests/release/petab"
TIME, MEASURED = np.loadtxt(FOLDER / "measurement.tsv", skiprows=1, usecols=(3, 4)).T


def deviance(k, s, g):
    x = s / k * (3 - 2 * np.exp(-k * TIME)) + (TIME >= 4.5) * np.exp(-k * (TIME - 4.5))
    return -2 * stats.norm.logpdf(MEASURED, g * x, 0.05).sum()


def released_cost(p):
    k, _, g = p
    return deviance(*p) - 2 * (stats.lognorm.logpdf(k, 1, scale=np.exp(-0.5)) + stats.laplace.logpdf(g, 0.7, 0.3))


@pytest.fixture
def run(tmp_path):
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)
    return shutil.copy(ROOT / "tests/store/formats/1-petab.h5", tmp_path / "run.h5")


def problem_beside(run):
    return en.petab(run.with_name("problem.yaml"))


def resumed(run):
    return en.solve(problem_beside(run), output=run, resume=True, stop=en.Stop(evaluations=400), progress=False)


@pytest.mark.slow
def test_it_goes_on_and_is_profiled_and_sampled_with_the_constant_that_it_began_with(run):
    before = fit_of(en.load(run)).contents.table("history")["cost"]
    result = resumed(run)
    least = optimize.minimize(released_cost, [0.5, 1, 1], method="Nelder-Mead", tol=1e-8)
    assert result.cost == pytest.approx(least.fun, abs=1e-4)
    assert result.aic == pytest.approx(deviance(*result.x) + 6, abs=1e-4)
    assert np.array_equal(fit_of(result).contents.table("history")["cost"][: before.size], before)

    profile = en.profile(run, problem_beside(run), parameters="k", progress=False).profiles["k"]
    for k in profile.low, profile.high:
        held = optimize.minimize(lambda p, k=k: released_cost([k, *p]), least.x[1:], method="Nelder-Mead", tol=1e-6)
        assert held.fun - least.fun == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.1)
    sampled = en.sample(run, problem_beside(run), draws=30, chains=2, temperatures=1, progress=False)
    assert profile.low < np.median(sampled.posterior.draws["k"]) < profile.high


@pytest.mark.parametrize(
    ("name", "old", "new"), [("model.xml", "> 5 <", "> 4 <"), ("condition.tsv", "\t3", "\t3.0000001")]
)
def test_a_changed_file_is_refused_however_little_the_cost_moves(run, name, old, new):
    path = run.with_name(name)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(en.InputError, match=r"SBML model or one of its PEtab tables has changed\. Restore"):
        resumed(run)


def test_another_likelihood_from_the_same_files_is_refused_and_the_run_gives_the_starts(run, monkeypatch):
    predict = Predictor.__call__
    monkeypatch.setattr(Predictor, "__call__", lambda self, p: 1.01 * predict(self, p))
    for go_on in resumed, lambda run: en.profile(run, problem_beside(run)):
        with pytest.raises(en.InputError, match=r"files are unchanged, but .* at the best point .*--from"):
            go_on(run)
    assert en.solve(problem_beside(run), "marquardt", from_run=run, progress=False).converged


def test_other_parameters_from_the_same_files_are_refused_with_nothing_to_restore(run):
    with h5py.File(run, "r+") as file:
        file["parameters/low"][1] = -1
    with pytest.raises(en.InputError, match=r"files are unchanged, but .* 's' had low = -1.*--from[^.]*\.$"):
        resumed(run)
