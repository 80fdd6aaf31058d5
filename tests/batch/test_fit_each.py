"""`fit_each`, against `fit` and `curve_fit` on the same sets."""

import math

import dask.array
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import curve_fit

import ensemble as en

X = np.linspace(0, 10, 48)
LINE = "a*exp(-(x - mu)**2/(2*s**2)) + c"
DECAY = "a*exp(-x/tau)"


def line(x, a, mu, s, c):
    return a * np.exp(-((x - mu) ** 2) / (2 * s**2)) + c


def made(function, ranges, count, noise=0.05, x=X):
    rng = np.random.default_rng(0)
    truth = rng.uniform(*np.transpose(ranges), (count, len(ranges)))
    clean = function(x, *truth.T[:, :, None])
    return truth, clean + noise * rng.standard_normal(clean.shape)


def lines(count, **keywords):
    return made(line, [(1, 3), (0.5, 9.5), (0.2, 0.6), (0.5, 1)], count, **keywords)


def decays(count, **keywords):
    return made(lambda x, a, tau: a * np.exp(-x / tau), [(1, 3), (1, 5)], count, **keywords)


def values(fits):
    return np.stack([np.asarray(one) for one in fits.parameters.values()], axis=-1)


def agrees(fits, i, one, digits=3e-3):
    for name, value in one.parameters.items():
        assert fits.parameters[name][i] == pytest.approx(value, abs=10 * digits * one.errors[name])
        # A doubtful fit may lie in a valley so flat that its errors change within a hundredth of one.
        assert fits.errors[name][i] == pytest.approx(one.errors[name], rel=0.2 if fits.doubtful[i] else digits)
    assert fits.cost[i] == pytest.approx(one.cost, rel=digits**2 * 10)


@pytest.mark.parametrize("model", [LINE, line])
def test_lines_anywhere_reach_the_fit_that_starts_at_the_truth(model):
    truth, y = lines(1200)
    fits = en.fit_each(model, X, y.reshape(30, 40, -1), seed=1)
    peer = np.array([curve_fit(line, X, one, start)[0] for one, start in zip(y[::4], truth[::4], strict=True)])
    assert fits.cost.shape == (30, 40) and not fits.doubtful.any()
    assert values(fits).reshape(-1, 4)[::4] == pytest.approx(peer, abs=1e-3)


SETTINGS = {
    "no sigma": {},
    "sigma for each x": {"sigma": 0.03 + X / 200},
    "a relative sigma": {"sigma": 2.0, "absolute_sigma": False},
    "a bound, a log and a fixed value": {"bounds": {"a": (0, 1.5), "s": (0.01, 10), "c": (0.7, 0.7)}, "log": ["s"]},
    "a tie": {"tie": {"c": "a/3"}},
    "huber": {"loss": "huber", "loss_scale": 0.05},
    "cauchy": {"loss": "cauchy", "sigma": 0.05},
    "counts": {"loss": "poisson"},
}


@pytest.mark.parametrize("name", SETTINGS)
def test_values_errors_and_costs_are_those_of_fit(name):
    _, y = lines(12)
    y = np.random.default_rng(1).poisson(4 * np.abs(y)).astype(float) if name == "counts" else y
    y[:, 7] += 5 * (name in ("huber", "cauchy"))
    y[3, 20:23] = np.nan
    fits = en.fit_each(LINE, X, y, seed=1, **SETTINGS[name])
    for i in 0, 1, 3:
        with np.testing.suppress_warnings() as quiet:
            quiet.filter(UserWarning)
            start = {key: one[i] for key, one in fits.parameters.items() if key not in SETTINGS[name].get("tie", ())}
            agrees(fits, i, en.fit(LINE, X, y[i], start=start, method="marquardt", **SETTINGS[name]), 1e-2)


def test_an_l1_fit_ignores_outliers_and_derived_quantities_have_errors():
    truth, y = decays(30, noise=0.01)
    y[:, 5] += 3
    fits = en.fit_each(DECAY, X, y, loss="l1", derived={"area": "a*tau"}, seed=1)
    one = en.fit(DECAY, X, y[0], loss="l1", derived={"area": "a*tau"}, p0=truth[0], method="marquardt")
    assert values(fits)[:, :2] == pytest.approx(truth, abs=0.1) and fits.cost[0] == pytest.approx(one.cost, rel=1e-4)
    assert (fits.parameters["area"][0], fits.errors["area"][0]) == pytest.approx(one.derived["area"], rel=0.1)


def test_a_function_that_does_not_broadcast_or_fails_for_some_is_called_for_each_set():
    def normalised(x, a, tau):
        if tau > 6:
            raise ValueError("too slow")
        curve = np.exp(-x / tau)
        return a * curve / curve.max()

    def scalar(x, a, tau):
        return a * math.exp(-x / tau)

    def over_all(x, a, tau):
        return a * np.exp(-x / tau) / np.max(tau) * tau

    _, y = decays(6)
    expected = values(en.fit_each(DECAY, X, y, seed=1))
    for function in normalised, scalar, over_all:
        assert values(en.fit_each(function, X, y, bounds={"tau": (0.1, 20)}, seed=1)) == pytest.approx(
            expected, rel=1e-3
        )


def test_like_terms_and_signs_are_the_same_in_every_set():
    def waves(x, a, w, phi, b, v, psi):
        return a * np.sin(w * x + phi) + b * np.sin(v * x + psi)

    truth, y = made(waves, [(1, 2), (1, 2), (-3, 3), (1, 2), (3, 5), (-3, 3)], 150)
    assert values(en.fit_each(waves, X, y, seed=1)) == pytest.approx(truth, abs=0.15)


def test_frequencies_are_those_below_nyquist_s_unless_the_bounds_say_otherwise():
    nyquist = np.pi / X[1]
    truth, y = made(lambda x, w, phi: np.sin(w * x + phi), [(0.1 * nyquist, 0.95 * nyquist), (-3, 3)], 300, 0.1)
    for bounds, expected in (None, truth[:, 0]), ({"w": (nyquist, 2 * nyquist)}, 2 * nyquist - truth[:, 0]):
        fits = en.fit_each("a*sin(w*x + phi)", X, y, bounds=bounds, seed=1)
        assert fits.parameters["w"] == pytest.approx(expected, abs=0.05) and not fits.doubtful.any()


def test_a_flat_decay_is_doubtful_but_a_far_origin_is_not():
    _, y = decays(60)
    y[:20] = 1 + 0.05 * np.random.default_rng(0).standard_normal((20, X.size))
    fits = en.fit_each(DECAY, X, y, seed=1)
    assert fits.doubtful[:20].sum() >= 18 and not fits.doubtful[20:].any()
    assert not en.fit_each(DECAY, X + 40, y[20:], seed=1).doubtful.any()


def test_fits_on_a_bound_are_counted():
    y = decays(40)[1]
    beyond = np.count_nonzero(en.fit_each(DECAY, X, y, seed=1).parameters["tau"] > 3)
    fits = en.fit_each(DECAY, X, y, bounds={"tau": (0.1, 3)}, log=["tau"], seed=1)
    assert f"tau is on a bound in {beyond} of the sets" in fits.warnings[-1]


def test_hopeless_sets_fail_alone_and_say_why():
    _, y = lines(60)
    sigma = np.full(y.shape, 0.05)
    clean = en.fit_each(LINE, X, y, sigma=sigma, seed=1)
    y[0] = np.nan
    y[1, 3] = np.inf
    sigma[2, 0] = 0
    y[3] = 0.05 * np.random.default_rng(0).standard_normal(X.size)
    y[4] += np.sin(X)
    y[5, 9] = -9999
    y[6] = 1e200
    y[7] = 0
    fits = en.fit_each(LINE, X, y, sigma=sigma, seed=1)
    assert fits.doubtful.tolist() == [True] * 8 + [False] * 52 and np.isnan(values(fits)[:3]).all()
    for i, words in {0: "too few", 1: "infinite", 2: "sigma", 4: "pattern", 5: "code"}.items():
        assert words in fits.reasons[i]
    assert values(fits)[8:] == pytest.approx(values(clean)[8:], abs=1e-3) and "8 of the fits are doubtful" in repr(fits)
    assert not en.fit_each(LINE, X, y[5:], missing=-9999, seed=1).doubtful[0]


def test_a_model_that_fits_no_set_is_said_to_be_poor():
    _, y = decays(40, noise=0.001)
    assert "do not describe" in en.fit_each("a + b*x", X, y, seed=1).warnings[0].replace("does", "do")


def test_a_poor_model_still_gets_its_best_fits():
    def waves(x, a, phi, b, psi, c, chi):
        return a * np.sin(0.7 * x + phi) + b * np.sin(2.1 * x + psi) + c * np.sin(4.2 * x + chi)

    y = made(waves, [(0.5, 1), (-3, 3)] * 3, 1500)[1]
    bases = (np.linalg.qr(np.c_[np.sin(w * X), np.cos(w * X)])[0] for w in np.linspace(0.5, 6, 1000))
    least = np.sum(y**2, axis=1) - np.max([np.sum((y @ basis) ** 2, axis=1) for basis in bases], axis=0)
    fits = en.fit_each("a*sin(w*x + phi)", X, y, bounds={"w": (0.5, 6)}, seed=1)
    assert np.mean(fits.cost < 1.001 * least) > 0.995


def test_each_set_may_have_its_own_x_and_length():
    x = np.random.default_rng(2).uniform(0, 10, (20, 30))
    _, y = decays(20, x=x)
    sizes = 10 + np.arange(20)
    whole = en.fit_each(DECAY, x, y, seed=1)
    agrees(whole, 4, en.fit(DECAY, x[4], y[4], seed=1))
    ragged = en.fit_each(DECAY, *([row[:size] for row, size in zip(one, sizes, strict=True)] for one in (x, y)), seed=1)
    agrees(ragged, 4, en.fit(DECAY, x[4, :14], y[4, :14], seed=1))
    assert ragged.observations.tolist() == sizes.tolist()

    long = pd.DataFrame(
        [(f"w{i}", x[i, j], y[i, j]) for j in range(30) for i in range(20) if j < sizes[i]], columns=["well", "t", "h"]
    )
    by_name = en.fit_each("h = a*exp(-t/tau)", long, by="well", seed=1)
    by_function = en.fit_each(lambda t, a, tau: a * np.exp(-t / tau), long.t, long.h, by=long.well, seed=1)
    for fits in by_name, by_function:
        assert fits.parameters["tau"]["w4"] == pytest.approx(ragged.parameters["tau"][4], rel=1e-4)


def test_every_kind_of_array_gives_the_same_bits_and_keeps_its_labels(tmp_path, monkeypatch):
    monkeypatch.setattr("ensemble.batch.sources._READ_AHEAD", 700 * X.size)
    y = decays(3 * 7 * 60)[1].reshape(3, 7, 60, -1)
    expected = en.fit_each(DECAY, X, y, seed=1)
    cube = xr.DataArray(
        y, {"depth": [1, 2, 5], "name": ("row", list("abcdefg")), "x": X}, ("depth", "row", "column", "x")
    )
    with h5py.File(tmp_path / "y.h5", "w") as file:
        for same in (
            dask.array.from_array(y, (2, 3, 50, 20)),
            file.create_dataset("y", data=y),
            np.ma.array(y),
            cube.chunk(row=2),
        ):
            assert np.array_equal(en.fit_each(DECAY, X, same, seed=1).cost, expected.cost)
    turned = en.fit_each(
        "a*exp(-t/tau)", None, cube.rename(x="t").transpose("t", ...), dim="t", sigma=0.1 * cube.depth, seed=1
    )
    assert turned.cost.dims == ("depth", "row", "column") and turned.parameters["tau"].name == "tau"
    assert turned.cost.coords["name"].values.tolist() == list("abcdefg")
    assert turned.cost.sel(depth=5).values == pytest.approx(expected.cost[2] / 0.25)

    frame = pd.DataFrame(y[0, 0, :5], index=list("vwxyz"), columns=X)
    for x, table in (frame.columns, frame), (frame.T.index, frame.T):
        assert en.fit_each(DECAY, x, table, seed=1).cost["x"] == pytest.approx(expected.cost[0, 0, 2])


def test_dates_and_a_left_side_are_read_as_fit_reads_them():
    y = np.abs(decays(4, noise=0.001)[1])
    dates = np.datetime64("2020-01-01") + (X * 86400).astype("m8[s]")
    fits = en.fit_each("log(y) = b - x/tau", dates, y, time_unit="hours", seed=1)
    agrees(fits, 1, en.fit("log(y) = b - x/tau", dates, y[1], time_unit="hours", seed=1))
    assert "count in hours" in repr(fits)


@pytest.mark.parametrize(
    "keywords, words",
    [
        ({"y": np.ones(48)}, "one data set"),
        ({"y": np.ones((5, 47))}, r"x has the shape \(48,\), but y has \(5, 47\)"),
        ({"y": np.ones((48, 5))}, "along the last axis"),
        ({"y": np.ones((48, 48)), "sigma": np.ones(48)}, "for each x or for each set"),
        ({"y": pd.DataFrame(np.ones((48, 48)))}, "a row or a column"),
        ({"y": pd.DataFrame(np.ones((2, 48))), "sigma": pd.Series([1, 2], [1, 0])}, "another order"),
        ({"y": np.full((5, 48), np.nan)}, "No data set has enough"),
        ({"y": np.ones((5, 48), complex)}, "complex"),
        ({"bounds": {"tua": (0, 1)}}, "Did you mean 'tau'"),
        ({"sigma": "estimate"}, "If it is left out"),
        ({"sigma": -1}, "above zero"),
        ({"loss": "binomial"}, "Loop over fit"),
        ({"dim": "x"}, "DataArray"),
        ({"integer": ["a"]}, "no argument 'integer'"),
        ({"model": lambda x, a: 1 / 0}, "ZeroDivisionError"),
    ],
)
def test_bad_input_gets_a_message(keywords, words):
    with pytest.raises(en.InputError, match=words):
        en.fit_each(**{"model": DECAY, "x": X, "y": decays(5)[1]} | keywords)


def test_a_run_that_is_interrupted_goes_on_to_the_same_bits_unless_its_data_have_changed(tmp_path):
    class Interrupting:
        """An array that is read by slices, as a file is."""

        shape, ndim, dtype = (2000, X.size), 2, np.dtype(float)

        def __getitem__(self, rows):
            if rows[0].stop - rows[0].start > 100 and rows[0].start > 600:
                raise KeyboardInterrupt
            return y[rows]

    y = lines(2000)[1]
    path = tmp_path / "fits.h5"
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("ensemble.batch.sources._READ_AHEAD", 1)
        en.fit_each(LINE, X, Interrupting(), seed=1, output=path)
    part = en.load(path)
    assert (
        np.isfinite(part.cost).sum() == 1024
        and "not been fitted" in part.reasons[-1]
        and "not finished" in part.warnings[0]
    )
    with pytest.raises(en.InputError, match="changed, first in set number 700"):
        en.fit_each(LINE, X, y + 0.1 * (np.arange(2000) == 700)[:, None], output=path, resume=True)
    en.fit_each(LINE, X, y, output=path, resume=True)
    assert np.array_equal(values(en.load(path)), values(en.fit_each(LINE, X, y, seed=1)))
    with pytest.raises(en.InputError, match="separate fits"):
        en.sample(path)


def test_the_report_has_maps_histograms_and_the_worst_fits(tmp_path):
    y = lines(120)[1]
    y[17] += np.sin(X)
    fits = en.fit_each(LINE, X, y.reshape(10, 12, -1), seed=1)
    fits.report(tmp_path / "fits.html")
    page = (tmp_path / "fits.html").read_text()
    assert page.count("<figure") == 3 and "could not be drawn" not in page and "[1, 5]" in page
