import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import Counted, box

import ensemble as en

ALONE = np.array([(1 + 0.02 * np.pi**4) ** 2 / 2, 49 / 8, 0, 0])
TOGETHER = 0.08 * np.pi**8 / 225
FIRST, TOTAL = np.array([ALONE, ALONE + TOGETHER * np.array([1, 0, 1, 0])]) / (ALONE.sum() + TOGETHER)
BOX = box(4, -np.pi, np.pi)


def ishigami(p):
    return np.sin(p[..., 0]) * (1 + 0.1 * p[..., 2] ** 4) + 7 * np.sin(p[..., 1]) ** 2


def listed(index):
    return np.array(list(index.values()))


@pytest.mark.parametrize(
    "fails",
    [lambda p: False, lambda p: (p.sum(axis=1) * 1e6) % 1 < 0.04, lambda p: (p[:, :2] > 2).all(axis=1)],
    ids=["none", "by chance", "in a corner"],
)
def test_sobols_indices_are_the_closed_forms_though_runs_fail(fails):
    problem = en.Problem(BOX, cost=lambda p: np.where(fails(p), np.nan, ishigami(p)), vectorized=True)
    found = en.sensitivity(problem, evaluations=12_288, seed=1)
    assert len(found.runs) == 12_288
    for name, exact in ("first", FIRST), ("total", TOTAL):
        assert listed(getattr(found, name))[:, 0] == pytest.approx(exact, abs=0.025)
        low, high = listed(found.cost.intervals[name]).T
        assert ((low <= exact) & (exact <= high) & (high - low < 0.15)).all()
    assert found.total["p3"] == 0 and "no output depends much on p3." in repr(found)


def test_on_the_same_runs_the_indices_are_salibs():
    from SALib.analyze import sobol

    found = en.sensitivity(en.Problem(BOX, cost=ishigami, vectorized=True), seed=2)
    peer = sobol.analyze({"num_vars": 4, "names": list("abcd")}, found.runs.cost, calc_second_order=False, seed=1)
    assert listed(found.cost.first) == pytest.approx(peer["S1"], abs=1e-3)
    assert listed(found.cost.total) == pytest.approx(peer["ST"], abs=1e-3)
    assert np.ptp(listed(found.cost.intervals["total"]), axis=1) / 2 == pytest.approx(peer["ST_conf"], rel=0.3)


def test_each_output_has_its_indices_over_the_prior():
    parameters = [
        en.Parameter("a", prior=(5, 2)),
        en.Parameter("b", 0, 12**0.5),
        en.Parameter("c", start=1, fixed=True),
    ]
    found = en.sensitivity(en.Problem(parameters, residuals=lambda p: [p[0] + p[1], 1e9 + p[1], p[2]]), seed=1)
    assert list(found.first) == ["a", "b"]
    assert listed(found.first) == pytest.approx(np.array([[0.8, 0, 0], [0.2, 1, 0]]), abs=0.01)


def test_morris_gives_the_slopes_of_a_line_and_the_scatter_of_a_product(tmp_path):
    problem = en.Problem(box(3, 0, 2), residuals=lambda p: [3 * p[0] - p[1], p[0] * p[2]])
    found = en.sensitivity(problem, "morris", evaluations=1024, seed=1)
    assert listed(found.mu_star) == pytest.approx(np.array([[6, 2], [2, 0], [0, 2]]), rel=0.02)
    assert found.mu["p1"][0] == pytest.approx(-2) and found.first == {}
    assert found.sigma["p0"] == pytest.approx([0, 4 / 12**0.5], abs=0.02)
    found.result.to_csv(tmp_path / "indices.csv", "sensitivity")
    table = pd.read_csv(tmp_path / "indices.csv").set_index(["index", "parameter", "output"])
    assert table.loc[("mu_star", "p0", "cost"), "value"] == pytest.approx(found.cost.mu_star["p0"])
    assert len(en.plot.sensitivity(found, Figure().add_subplot())) == 2
    found.result.report(tmp_path / "report.html")
    assert "How much each parameter matters" in (tmp_path / "report.html").read_text()


def test_more_evaluations_go_on_from_a_finished_analysis(tmp_path):
    model = Counted(ishigami)
    problem = en.Problem(BOX, cost=model)
    for evaluations in 100, 300:
        found = en.sensitivity(problem, evaluations=evaluations, seed=1, output=tmp_path / "s.h5", resume=True)
    assert len(model.points) == 300 + 1
    assert found.cost.total == en.sensitivity(problem, evaluations=300, seed=1).cost.total


def test_what_cannot_be_analysed_is_refused():
    with pytest.raises(en.InputError, match="at least 24 evaluations"):
        en.sensitivity(en.Problem(BOX, cost=ishigami), evaluations=20)
    with pytest.raises(en.InputError, match="sobol"):
        en.sensitivity(en.Problem(BOX, cost=ishigami), "sobel")
    with pytest.raises(en.InputError, match="ZeroDivisionError"):
        en.sensitivity(en.Problem(BOX, cost=lambda p: 1 / 0), "morris")
