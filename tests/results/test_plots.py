import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from support import WAVE, WAVE_BOX, T, box, rosenbrock, wave

import ensemble as en
from ensemble.results.result import fit_of

plt.switch_backend("agg")
NAMES = ["=<script>alert(1)</script>", r"$\frac{a$ [red]b"]


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def eventful(tmp_path_factory):
    """A run with something for every plot but the map, read back with no model at hand."""

    def model(p):
        if p[0] > 1.5:
            raise ValueError(r"$\oops$ [red]")
        return rosenbrock(p)

    path = tmp_path_factory.mktemp("plots") / "run.h5"
    problem = en.Problem([en.Parameter(name, -2, 2) for name in NAMES], residuals=model, absolute_sigma=True)
    sampled = en.sample(en.profile(en.solve(problem, en.Annealing(steps=300), seed=1, output=path)), draws=50)
    en.forecast(sampled, lambda p: dict(zip(NAMES, p, strict=True)), output=path)
    return en.load(path)


@pytest.fixture(scope="module")
def surveys():
    """For the plots that are of no fit."""
    problem = en.Problem([en.Parameter(name, -2, 2) for name in NAMES], residuals=rosenbrock)
    return {"sweep": en.sweep(problem, 30, seed=1), "sensitivity": en.sensitivity(problem, evaluations=256, seed=1)}


@pytest.mark.parametrize(
    "name", sorted(set(en.plot.__all__) - {"site_map", "ensemble", "field", "misfits", "observables"})
)
def test_each_plot_draws_where_it_is_told_and_leaves_text_plain(eventful, surveys, name):
    figure, (given, other) = plt.subplots(1, 2, layout="constrained", figsize=(12, 5))
    assert np.ravel(getattr(en.plot, name)(surveys.get(name, eventful), given))[0] is given
    figure.canvas.draw()
    assert given.has_data() and not other.has_data() and plt.get_fignums() == [figure.number]
    own = [text for text in figure.findobj(Text) if "frac" in text.get_text() or "oops" in text.get_text()]
    assert not any(text.get_parse_math() for text in own)
    assert own or name in ("chain", "costs", "fit", "progress", "swaps", "workers")


def test_the_fit_plot_holds_the_data_the_curve_and_the_residuals():
    result = en.fit("a*exp(-k*x)*sin(w*x) + c", T, WAVE, bounds={"w": (0, 15)}, sigma=0.05, seed=1)
    top, bottom = en.plot.fit(result)
    (a, k, w, c), (x, y) = result.x, top.lines[-1].get_data()
    assert np.array_equal(top.lines[0].get_ydata(), WAVE) and y == pytest.approx(a * np.exp(-k * x) * np.sin(w * x) + c)
    assert bottom.lines[-1].get_ydata() == pytest.approx(-wave(result.x) / 0.05)


def test_a_point_of_no_weight_is_not_drawn_as_a_perfect_fit():
    groups = [en.Observations([1, 2.1, 2.9], sigma=0.1), en.Observations([9], weight=0)]
    result = en.solve(en.Problem(box(1, 0, 9), predict=lambda p: p[0] * np.arange(1, 5), observations=groups))
    top, bottom = en.plot.fit(result)
    assert len(bottom.lines[-1].get_ydata()) == 3 and "weighted" in bottom.get_ylabel()
    assert top.lines[0].get_label() == "no weight" and "4 observations, 1 of no weight" in str(result)


def test_the_search_plots_hold_the_runs_figures(eventful):
    result = en.solve(en.Problem(WAVE_BOX, residuals=wave), en.Multistart(starts=40), seed=1)
    costs = en.plot.costs(result).lines[0].get_ydata()
    assert len(costs) == 40 and (np.diff(costs) >= 0).all() and costs[0] == pytest.approx(result.cost)
    spent, best = en.plot.progress(result).lines[0].get_data()
    assert (spent[-1], best[-1]) == (result.evaluations, result.cost) and (np.diff(best) <= 0).all()
    assert en.plot.failures(eventful).lines[1].get_xdata().min() > 1.5
    activity = fit_of(result).contents.table("activity")
    busy = 100 * activity["busy"].sum() / activity["end"].max()
    assert 0 < busy <= 100 and en.plot.workers(result).collections[0].get_array().mean() == pytest.approx(busy)


def test_contours_from_the_record_follow_the_true_ones():
    problem = en.Problem(box(2, -2, 2), cost=lambda p: (p[0] - 1) ** 2 + 4 * p[1] ** 2)
    result = en.solve(problem, en.RandomSearch(samples=3000), seed=1)
    for given in None, problem:
        bands = en.plot.path(result, problem=given).collections[0]
        x, y = bands.get_paths()[4].vertices.T
        assert ((x - 1) ** 2 + 4 * y**2).max() == pytest.approx(bands.levels[5], rel=0.05)


def test_a_plot_that_does_not_apply_says_why():
    result = en.solve(en.Problem(box(1, -2, 2), cost=sum), "descent")
    for name in "fit", "costs", "swaps", "failures", "profiles", "path", "site_map":
        with pytest.raises(en.InputError, match="nothing to plot"):
            getattr(en.plot, name)(result)
    assert not plt.get_fignums()
