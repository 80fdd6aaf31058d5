"""Several data sets, against lmfit."""

import tracemalloc
from functools import partial

import lmfit
import numpy as np
import pandas as pd
import pytest

import ensemble as en
from ensemble.methods.auto import tuning
from ensemble.problem import blocks
from ensemble.problem.sets import ColumnGrouping, Sets

T = np.linspace(0, 5, 20)


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


def decays(count):
    rng = np.random.default_rng(count)
    y = [decay(T, a, k, 1) + 0.05 * rng.standard_normal(T.size) for a, k in rng.uniform([2, 0.5], [9, 2], (count, 2))]
    return np.tile(T, count), np.concatenate(y), np.repeat(np.arange(count), T.size)


@pytest.mark.parametrize("model", [decay, "a*exp(-k*x) + c"])
def test_shared_and_own_parameters_match_lmfit(model):
    x, y, by = decays(4)
    shuffled = np.random.default_rng(0).permutation(x.size)
    result = en.fit(model, x[shuffled], y[shuffled], by=by[shuffled], each=["a", "k"], derived={"tau": "1/k"}, seed=1)
    start = lmfit.create_params(c=1, **{f"{name}{i}": 1 for name in "ak" for i in range(4)})
    peer = lmfit.minimize(
        lambda p: np.concatenate([decay(T, p[f"a{i}"], p[f"k{i}"], p["c"]) for i in range(4)]) - y, start
    ).params
    for name, value in result.parameters.items():
        theirs = peer[name.replace("[", "").replace("]", "")]
        assert (value, result.errors[name]) == pytest.approx((theirs.value, theirs.stderr), rel=1e-3)
    assert result.derived["tau[2]"].value == 1 / result.parameters["k[2]"]
    own = [result.parameters[name] for name in ("a[3]", "k[3]", "c")]
    assert result.predict(T, by=3) == pytest.approx(decay(T, *own))


@pytest.mark.parametrize("each", [["a"], ["a", "k"]])
def test_ten_times_the_sets_take_under_three_times_the_runs(each):
    x, y, by = decays(50)
    few, many = (en.fit(decay, x[by < n], y[by < n], by=by[by < n], each=each, seed=1) for n in (5, 50))
    assert (few.reason, many.reason) == ("confident", "confident")
    assert many.evaluations < 3 * few.evaluations


@pytest.mark.parametrize("model", ["a*exp(-(x - m)^2/w)", lambda x, a, m, w: a * np.exp(-((x - m) ** 2) / w)])
def test_each_set_finds_its_own_peak(model):
    rng = np.random.default_rng(0)
    x = np.linspace(0, 100, 120)
    centres = rng.uniform(5, 95, 12)
    y = [5 * np.exp(-((x - centre) ** 2) / 8) + 0.1 * rng.standard_normal(x.size) for centre in centres]
    result = en.fit(model, x, y, each=["a", "m"], seed=1)
    assert [result.parameters[f"m[{i}]"] for i in range(12)] == pytest.approx(centres, abs=0.2)
    assert result.reason == "confident"


def test_sets_of_unequal_length_in_a_dict_or_a_frame():
    x = {"cold": T, "hot": T[:7]}
    y = {"cold": 2 * T + 1, "hot": 5 * T[:7] + 1}
    frame = pd.DataFrame({"x": np.r_[T, T[:7]], "y": np.concatenate([*y.values()]), "run": ["cold"] * 20 + ["hot"] * 7})
    expected = pytest.approx({"a[cold]": 2, "a[hot]": 5, "b": 1})
    assert en.fit("a*x + b", x, y, each="a", seed=1).parameters == expected
    assert en.fit("y = a*x + b", frame, by="run", each="a", seed=1).parameters == expected
    assert (
        en.fit("a*x + b", frame, frame.y, by=frame.run, each="a", tie={"a[hot]": "2.5*a[cold]"}).parameters == expected
    )


def test_y_may_be_longer_than_x():
    result = en.fit(
        lambda x, a, b, k: np.r_[decay(x, a, k, 0), decay(x, b, k, 0)], T, np.outer([3, 1], np.exp(-T)).ravel()
    )
    assert result.x == pytest.approx([3, 1, 1])


def test_packed_runs_give_each_point_its_own_output():
    sets = Sets.labelled([0, 1, 2, 0, 2], ["a"])
    grouping = ColumnGrouping(sets, ["a[0]", "a[1]", "a[2]", "c"], sets.of_row)
    p = np.random.default_rng(0).integers(0, 2, (30, 4)).astype(float)
    p[:, :3] *= np.random.default_rng(1).random((30, 3)) < 0.4

    def model(p):
        return p[:, sets.of_row] + 10 * p[:, 3:]

    packed = grouping.pack(p)
    assert len(packed.p) < 15
    assert np.array_equal(grouping.unpack(packed, model(packed.p)), model(p))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"each": ["a"]}, "Give by"),
        ({"each": ["aa"], "by": [0, 0, 1]}, "Did you mean 'a'"),
        ({"each": ["a"], "by": [0, 1]}, "by has 2 labels"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(en.InputError, match=message):
        en.fit("a*x", [1, 2, 3], [1, 2, 3], **given)


def many(count, curve, *values):
    clean = curve(T, *(np.broadcast_to(one, count)[:, None] for one in values))
    return list(clean + 0.05 * np.random.default_rng(count).standard_normal(clean.shape))


@pytest.mark.parametrize("method", ["auto", "marquardt"])
def test_a_thousand_sets_match_the_closed_form_in_little_memory(method):
    y = many(1000, lambda x, a, b, c: a + b * x + c * x**2, np.arange(1000) % 7, 0.3, -0.1)
    tracemalloc.start()
    result = en.fit("a + b*x + c*x^2", T, y, each=["a"], sigma=0.05, method=method, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    design = np.column_stack([T, T**2])
    centred = design - design.mean(axis=0)
    shared = np.linalg.lstsq(centred, np.mean(y, axis=0))[0]
    covariance = 0.05**2 * np.linalg.inv(1000 * centred.T @ centred)
    own_error = np.sqrt(0.05**2 / T.size + design.mean(axis=0) @ covariance @ design.mean(axis=0))
    assert result.x == pytest.approx([*np.mean(y - design @ shared, axis=1), *shared], abs=1e-4 * own_error)
    assert result.covariance[-2:, -2:] == pytest.approx(covariance, rel=1e-6)
    assert result.errors["a[999]"] == pytest.approx(own_error, rel=1e-6) and result.converged and peak < 80e6


@pytest.mark.slow
def test_each_of_a_thousand_sets_finds_its_own_phase_and_the_file_keeps_their_errors(tmp_path):
    phases = np.random.default_rng(0).uniform(-3, 3, 1000)
    y = many(1000, lambda x, p: 2 * np.sin(3 * x + p), phases)
    given = {"each": ["a", "p"], "bounds": {"w": (0, 9), "a": (0, 9)}, "derived": {"period": "2*pi/w"}, "seed": 1}
    en.fit("a*sin(w*x + p)", T, y, output=tmp_path / "run.h5", **given)
    result = en.load(tmp_path / "run.h5")
    found = np.array([result.parameters[f"p[{i}]"] for i in range(1000)])
    assert result.reason == "confident" and np.cos(found - phases).min() > 0.999 and np.abs(found).max() < 10
    errors = np.array([result.errors[f"p[{i}]"] for i in range(1000)])
    assert np.std(np.sin(found - phases) / errors) == pytest.approx(1, abs=0.1)
    assert np.sqrt(result.covariance.diagonal()) == pytest.approx(list(result.errors.values()))
    assert result.derived["period"].error == pytest.approx(2 * np.pi / 9 * result.errors["w"], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"sigma": "estimate"},
        {"loss": "huber", "loss_scale": 0.05},
        {"loss": "poisson"},
        {"sigma": 0.05, "sigma_x": 0.01},
        {"bounds": {"k": (0.8, 1.5), "a[3]": (4, 4)}, "log": ["k"], "tie": {"a[5]": "3*k[5]"}},
    ],
    ids=str,
)
def test_a_fit_by_blocks_is_that_of_the_dense_search(monkeypatch, terms):
    x, y, by = decays(10)
    y = np.random.default_rng(0).poisson(50 * y) if terms.get("loss") == "poisson" else y
    dense = en.fit("a*exp(-k*x) + c", x, y, by=by, each=["a", "k"], seed=1, **terms)
    monkeypatch.setattr(blocks, "MANY_SETS", 9)
    result = en.fit("a*exp(-k*x) + c", x, y, by=by, each=["a", "k"], seed=1, **terms)
    assert "of the data sets gave the first start" in str(result) and result.reason == "confident"
    assert result.cost == pytest.approx(dense.cost, rel=1e-7) and result.x == pytest.approx(dense.x, rel=1e-4)
    assert result.covariance == pytest.approx(dense.covariance, rel=2e-3, abs=1e-12)


def test_among_many_sets_what_the_data_do_not_determine_has_no_error():
    y = many(60, lambda x, a: a * x, np.arange(60) + 1)
    product = en.fit("a*b*x + c", T, y, each=["a"], start={"a": 1, "b": 1}, method="marquardt").errors
    assert np.isnan([product["b"], product["a[7]"]]).all() and product["c"] > 0


def test_a_search_whose_step_needs_more_than_a_usual_leg_still_runs(monkeypatch):
    monkeypatch.setattr(tuning, "LEG_ITERATIONS", 4)
    y = many(20, lambda x, a: a * np.sin(3 * x), np.arange(20) + 1)
    result = en.fit("a*sin(w*x)", T, y, each=["a"], bounds={"w": (0, 9)}, seed=1)
    assert result.parameters["w"] == pytest.approx(3, rel=1e-3) and result.reason == "confident"


def test_many_sets_whose_rates_span_ten_decades_have_the_errors_of_single_fits():
    rates = 10 ** np.random.default_rng(0).uniform(-6, 4, 60)
    y = many(60, lambda x, a: a * np.exp(-x), 2.0)
    result = en.fit(lambda x, a, k: a * np.exp(-k * x), [T / k for k in rates], y, each=["a", "k"], sigma=0.05, seed=1)
    for i in rates.argmin(), rates.argmax():
        alone = en.fit("a*exp(-k*x)", T, y[i], sigma=0.05, seed=1)
        assert result.errors[f"k[{i}]"] / rates[i] == pytest.approx(alone.errors["k"], rel=1e-3)
        band = np.array(result.band(T / rates[i], by=i))
        assert band == pytest.approx(np.array(alone.band(T)), abs=1e-4)


@pytest.mark.slow
def test_each_of_many_peaks_is_found_in_its_own_stretch_of_x():
    rng = np.random.default_rng(1)
    offsets, places = rng.uniform(0, 2000, 60), rng.uniform(1, 4, 60)
    y = many(60, lambda x, m: np.exp(-((x - m) ** 2) / 0.18), places)
    x = [T + offset for offset in offsets]
    result = en.fit("a*exp(-(x - m)^2/(2*s^2))", x, y, each=["a", "m"], start={"s": 0.3}, seed=1)
    assert [result.parameters[f"m[{i}]"] for i in range(60)] == pytest.approx(offsets + places, abs=0.1)


def test_many_sets_resumed_after_a_tiny_budget_reach_the_fit_of_an_unbroken_run(tmp_path):
    y = many(60, lambda x, a, tau: a * np.exp(-x / tau) + 0.5, 1 + np.arange(60) % 5, 1 + np.arange(60) % 3)
    fit = partial(en.fit, "a*exp(-x/tau) + c", T, y, each=["a", "tau"], seed=1)
    assert fit(output=tmp_path / "run.h5", stop=en.Stop(evaluations=10)).reason == "evaluations"
    result = fit(output=tmp_path / "run.h5", resume=True)
    assert result.reason == "confident" and result.cost == pytest.approx(fit().cost)


def test_the_summary_of_many_sets_names_what_the_data_do_not_determine():
    y = many(120, lambda x, a: a * x, np.arange(120) + 1)
    result = en.fit("a*b*x + c", T, y, each=["a"], start={"a": 1, "b": 1}, method="marquardt")
    assert "The data do not determine a[0]," in str(result)
