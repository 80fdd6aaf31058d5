"""`predict` and `band`, against lmfit."""

import copy
import pickle
import threading

import lmfit
import numpy as np
import pytest

import ensemble as en

X = np.linspace(0, 4, 15)
NEW = np.array([0.3, 2.0, 7.0])


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


Y = decay(X, 2.5, 1.3, 0.5) + 0.1 * np.random.default_rng(0).standard_normal(X.size)


@pytest.mark.parametrize("model", [decay, "a*exp(-k*x) + c"])
def test_the_band_is_lmfits(model):
    peer = lmfit.Model(decay).fit(Y, x=X, a=2, k=1, c=0)
    result = en.fit(model, X, Y, seed=1)
    low, high = result.band(NEW, level=0.9)
    assert result.predict(NEW) == pytest.approx(peer.eval(x=NEW), rel=1e-5)
    assert (high - low) / 2 == pytest.approx(peer.eval_uncertainty(x=NEW, sigma=0.9), rel=1e-3)
    assert np.shape(result.predict(1.0)) == () and result.predict([[1, 2], [3, 4]]).shape == (2, 2)


def test_a_formula_predicts_from_its_file_and_a_function_says_why_not(tmp_path):
    result = en.fit("h = a*exp(-k*t) + c*r", {"t": X, "r": X % 2}, Y, output=tmp_path / "a.h5", seed=1)
    again = en.load(tmp_path / "a.h5")
    assert np.array_equal(again.band({"t": NEW, "r": 1}), result.band({"t": NEW, "r": 1}))
    with pytest.raises(en.InputError, match="needs 'r' too"):
        again.predict(NEW)
    en.fit(decay, X, Y, output=tmp_path / "b.h5", seed=1)
    with pytest.raises(en.InputError, match="Only a formula"):
        en.load(tmp_path / "b.h5").predict(NEW)


@pytest.mark.parametrize("model", [decay, "a*exp(-k*x) + c"])
def test_the_plot_draws_the_band(model):
    from matplotlib.figure import Figure

    result = en.fit(model, X, Y, seed=1)
    top, _ = en.plot.fit(result, Figure().add_subplot())
    (band,) = (shape for shape in top.collections if shape.get_label() == "95% band")
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(result.band(0.0)[1])


@pytest.mark.parametrize(("origin", "seed"), [(60_000, 1), (2_459_000, 3)])
def test_the_errors_and_the_band_of_a_wave_on_julian_dates(origin, seed):
    def wave(x, a, period, phase):
        return a * np.sin(2 * np.pi * x / period + phase)

    rng = np.random.default_rng(3)
    day = np.sort(rng.uniform(0, 20, 100))
    y = wave(day, 1, 1.3, 1) + 0.1 * rng.standard_normal(day.size)
    peer = lmfit.Model(wave).fit(y, x=day, a=1, period=1.3, phase=1)
    result = en.fit(wave, origin + day, y, bounds={"period": (0.65, 2.6)}, seed=seed)
    low, high = result.band(origin + NEW)
    assert result.errors["period"] == pytest.approx(peer.params["period"].stderr, rel=0.01)
    assert (high - low) / 2 == pytest.approx(peer.eval_uncertainty(x=NEW, sigma=0.95), rel=0.02)


@pytest.mark.parametrize("travel", [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))])
def test_a_function_still_predicts_once_its_result_has_travelled(travel):
    result = travel(en.fit(lambda x, a, b: a * x**b, [1, 2, 3, 4], [2, 8, 18, 32], seed=1))
    assert result.predict(5) == pytest.approx(50)


def test_a_result_travels_without_a_function_that_cannot():
    lock = threading.Lock()
    result = pickle.loads(pickle.dumps(en.fit(lambda x, a: a * x + lock.locked(), [1, 2], [2, 4], seed=1)))
    with pytest.raises(en.InputError, match="cannot be pickled"):
        result.predict(5)
