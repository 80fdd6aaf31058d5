"""One model and many data sets, on one core, beside a loop over `curve_fit` that starts each set at its truth.

python each.py race [SETS [NOISE]]
                             the time, and the fits that reach the loop's cost; also xarray's `curvefit` from one guess
python each.py million       the memory and the time for a million sets in an HDF5 file, on one worker and on two
python each.py image         the sea's temperature, from iris-sample-data, with some sets searched fully as a check
"""

import contextlib
import os
import sys
import tempfile
import time
import warnings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import seeds
from scipy.optimize import curve_fit

import ensemble as en

X = np.linspace(0, 10, 64)
NOISE = 0.05
REACHED = 1.001  # of the loop's cost
BY_XARRAY = 2000  # sets


def line(x, a, mu, s, b, c):
    return a * np.exp(-((x - mu) ** 2) / (2 * s**2)) + b * x + c


def two_peaks(x, a1, mu1, s1, a2, mu2, s2, c):
    return a1 * np.exp(-((x - mu1) ** 2) / (2 * s1**2)) + a2 * np.exp(-((x - mu2) ** 2) / (2 * s2**2)) + c


def double_decay(x, a1, t1, a2, t2):
    return a1 * np.exp(-x / t1) + a2 * np.exp(-x / t2)


def damped_sine(x, a, k, w, phi, c):
    return a * np.exp(-k * x) * np.sin(w * x + phi) + c


# The function, the same as a formula, and the range of each true value. The second peak lies so far beyond the first.
CASES = {
    "a line on a slope": (
        line,
        "a*exp(-(x - mu)**2/(2*s**2)) + b*x + c",
        [(0.3, 3), (0.5, 9.5), (0.15, 0.5), (-0.2, 0.2), (0, 2)],
    ),
    "two overlapping peaks": (
        two_peaks,
        "a1*exp(-(x - mu1)**2/(2*s1**2)) + a2*exp(-(x - mu2)**2/(2*s2**2)) + c",
        [(1, 3), (2, 6), (0.3, 0.6), (1, 3), (0.8, 2), (0.3, 0.6), (0, 1)],
    ),
    "a double decay": (double_decay, "a1*exp(-x/t1) + a2*exp(-x/t2)", [(2, 6), (0.2, 0.8), (2, 6), (2, 6)]),
    "a damped sine": (damped_sine, "a*exp(-k*x)*sin(w*x + phi) + c", [(1, 3), (0.1, 0.6), (1, 12), (-3, 3), (-1, 1)]),
}


def made(name, count, seed, noise=NOISE):
    function, _, ranges = CASES[name]
    rng = np.random.default_rng(seed)
    truth = rng.uniform(*np.transpose(ranges), (count, len(ranges)))
    if function is two_peaks:
        truth[:, 4] += truth[:, 1]
    return truth, function(X, *truth.T[:, :, None]) + noise * rng.standard_normal((count, X.size))


def timed(action, *arguments, **keywords):
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        return action(*arguments, **keywords), time.perf_counter() - began


def looped(function, truth, y):
    ends = truth.copy()
    for i, one in enumerate(y):
        with contextlib.suppress(RuntimeError):
            ends[i] = curve_fit(function, X, one, truth[i])[0]
    return cost_at(function, ends, y)


def cost_at(function, p, y):
    return np.sum((function(X, *p.T[:, :, None]) - y) ** 2, axis=1)


def by_xarray(function, guess, y):
    import xarray as xr

    names = function.__code__.co_varnames[1 : 1 + guess.size]
    data = xr.DataArray(y, dims=("set", "x"), coords={"x": X})
    found = data.curvefit("x", function, p0=dict(zip(names, guess, strict=True)), errors="ignore")
    return cost_at(function, found.curvefit_coefficients.values, y)


def race(count=50_000, noise=NOISE):
    (seed,) = seeds.of_commit(1)
    for name, (function, formula, _) in CASES.items():
        truth, y = made(name, int(count), seed, float(noise))
        least, loop = timed(looped, function, truth, y)
        print(f"{name}: the loop takes {loop:.1f} s", flush=True)
        for kind, model in ("formula", formula), ("function", function):
            fits, seconds = timed(en.fit_each, model, X, y, seed=seed, progress=False)
            missed = ~(fits.cost <= REACHED * least)
            marked = f"{np.count_nonzero(fits.doubtful[missed])} of the {missed.sum()} others marked"
            print(f"  {kind:9} {loop / seconds:5.1f}× as quick; {1 - missed.mean():.3%} reach its cost; ", end="")
            print(f"{marked}; {fits.doubtful.mean():.2%} doubtful", flush=True)
        cost, seconds = timed(by_xarray, function, np.median(truth, axis=0), y[:BY_XARRAY])
        reached = np.mean(cost <= REACHED * least[:BY_XARRAY])
        print(f"  xarray    {loop / len(y) / (seconds / len(cost)):5.1f}× as quick; {reached:.2%} reach its cost")


def _from_file(path, count, workers):
    import h5py

    with h5py.File(path) as file, tempfile.TemporaryDirectory() as folder:
        formula = CASES["a line on a slope"][1]
        fits = en.fit_each(
            formula, X, file[str(count)], seed=1, workers=workers, output=f"{folder}/fits.h5", progress=False
        )
        return float(fits.cost.sum())


def million():
    import h5py
    from speed import apart

    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(path := f"{folder}/y.h5", "w") as file:
            for count in 10**5, 10**6:
                data = file.create_dataset(str(count), (count // 1000, 1000, X.size), float)
                for i in range(len(data)):
                    data[i] = made("a line on a slope", 1000, i)[1]
        tenth, whole, on_two = (apart(_from_file, path, *how) for how in ((10**5, None), (10**6, None), (10**6, 2)))
    assert whole[2] == on_two[2]
    print(f"a million sets in {whole[1]:.0f} MB and {whole[0]:.1f} s: {whole[0] / tenth[0]:.1f}× a tenth's time")
    print(f"on two workers, with their start, {whole[0] / on_two[0]:.2f}× as quick")


def image(report="sea.html"):
    """The Met Office's OSTIA analysis: 54 months near the equator. The period of the seasons is left to the fit."""
    import iris_sample_data
    import xarray as xr

    data = xr.open_dataset(f"{iris_sample_data.path}/ostia_monthly.nc").surface_temperature
    formula = "mean + trend*x + a*sin(2*pi*x/period + phase)"
    settings = {"bounds": {"period": (0.3, 3)}, "time_unit": "years", "progress": False}
    fits, seconds = timed(en.fit_each, formula, "time", data, seed=1, **settings)
    print(fits)
    fits.report(report)
    y = data.transpose(..., "time").values.reshape(-1, data.time.size)
    cost, doubtful = fits.cost.values.ravel(), fits.doubtful.values.ravel()
    rows = np.random.default_rng(seeds.of_commit(1)).choice(np.flatnonzero(np.isfinite(cost)), 200, replace=False)
    least, searching = timed(lambda: [en.fit(formula, data.time.values, y[i], seed=1, **settings).cost for i in rows])
    missed = cost[rows] > REACHED * np.array(least)
    print(
        f"{seconds:.1f} s, {searching / len(rows) * np.isfinite(cost).sum() / seconds:.0f}× as quick as searching each"
    )
    print(
        f"of {len(rows)} sets, a full search betters {missed.sum()}; {doubtful[rows][missed].sum()} of those are marked"
    )


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
