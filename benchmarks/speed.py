"""Speed and memory on one core, each as a ratio to a peer or baseline in the same run.

python speed.py [NAME ...]
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import ensemble as en
from ensemble.problem.problem import definition_of

ROOT = Path(__file__).resolve().parent.parent
X = np.linspace(0, 10, 30)
Y = 5 * np.exp(-(((X - 4) / 1.5) ** 2)) + 1 + 0.1 * np.random.default_rng(0).standard_normal(X.size)
BOUNDS = {"a": (0, 20), "m": (0, 10), "w": (0.3, 6), "c": (-5, 5)}
PARAMETERS = [en.Parameter(name, *pair) for name, pair in BOUNDS.items()]
FORMULA = "a*exp(-((x - m)/w)^2) + c"


def one(p):
    return p[0] * np.exp(-(((X - p[1]) / p[2]) ** 2)) + p[3] - Y


def rows(p):
    return one(p.T[..., None])


def timed(function, *arguments, **keywords):
    began = time.perf_counter()
    value = function(*arguments, **keywords)
    return time.perf_counter() - began, value


def recorded(problem, method, **settings):
    return timed(en.solve, problem, method, seed=1, output="run.h5", overwrite=True, progress=False, **settings)


def apart(function, *arguments):
    """Seconds, peak megabytes and the value of a function, in a process of its own."""
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(_measured, function, *arguments).result()


def _measured(function, *arguments):
    seconds, value = timed(function, *arguments)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, value


def starts():
    """The runs are short, so all are timed in turn several times, and the quickest of each counts."""
    from scipy.optimize import least_squares

    low, high = np.array(list(BOUNDS.values()), float).T
    points = np.random.default_rng(1).uniform(low, high, (300, 4))
    method = en.Multistart(starts=10_000)
    runs = {
        "peer": lambda: timed(lambda: np.array([2 * least_squares(one, p, bounds=(low, high)).cost for p in points])),
        "formula": lambda: timed(
            en.fit, FORMULA, X, Y, bounds=BOUNDS, method=method, seed=1, output="run.h5", overwrite=True
        ),
        "vectorized": lambda: recorded(en.Problem(PARAMETERS, residuals=rows, vectorized=True), method),
        "plain function": lambda: recorded(en.Problem(PARAMETERS, residuals=one), method),
    }
    rounds = [{name: run() for name, run in runs.items()} for _ in range(5)]
    quickest = {name: min((timings[name] for timings in rounds), key=lambda timing: timing[0]) for name in runs}
    seconds, costs = quickest.pop("peer")
    peer = len(points) / seconds
    print(f"least_squares: {peer:.0f} starts/s, {np.mean(costs < 1.001 * costs.min()):.0%} at the best fit")
    for name, (seconds, result) in quickest.items():
        print(
            f"{name}: {10_000 / seconds / peer:.1f}× the starts/s, {result.minima[0].hits / 10_000:.0%} at the best fit"
        )


def annealing():
    from scipy.optimize import dual_annealing

    seconds, found = timed(dual_annealing, lambda p: np.sum(one(p) ** 2), list(BOUNDS.values()), seed=1)
    problem = en.Problem(PARAMETERS, cost=lambda p: np.sum(rows(p) ** 2, axis=1), vectorized=True)
    ours, result = recorded(problem, en.Annealing(chains=200, steps=5000))
    print(f"200 chains: {result.evaluations / ours / (found.nfev / seconds):.0f}× the evaluations/s of dual_annealing")


def ribbon():
    import lmfit

    from ensemble.formats.campaign.reading import read_campaign

    campaign = read_campaign(ROOT / "launch/ribbon/campaign.toml")
    problem, rng, costs = campaign.problem, np.random.default_rng(0), []
    model, (data,), began = definition_of(problem).model, definition_of(problem).groups, time.perf_counter()
    for _ in range(40):
        start = lmfit.Parameters()
        for p in problem.parameters:
            start.add(p.name, rng.uniform(p.low, p.high), min=p.low, max=p.high)
        fit = lmfit.minimize(
            lambda p: (model(np.array([*p.valuesdict().values()])) - data.values) / data.sigma,
            start,
        )
        costs.append(fit.chisqr)
    peer = time.perf_counter() - began
    print(f"40 lmfit starts: χ² {min(costs):.1f} in {peer:.0f} s")
    for name, stop in ("until confident", campaign.stop), ("until as low", en.Stop(target=1.0001 * min(costs))):
        seconds, result = recorded(problem, "auto", stop=stop)
        print(f"auto, {name}: χ² {result.cost:.1f} in {seconds / peer:.3f} of that time")


def _many(count):
    problem = en.Problem(PARAMETERS, residuals=rows, vectorized=True)
    return len(recorded(problem, en.Multistart(starts=count))[1].minima)


def million():
    (tenth, _, _), (whole, megabytes, minima) = apart(_many, 100_000), apart(_many, 1_000_000)
    print(f"a million starts: {whole / tenth:.1f}× the time of 100,000; {megabytes:.0f} MB; {minima} minima")
    seconds, _ = timed(subprocess.run, [sys.executable, "-m", "ensemble", "report", "run.h5"], check=True)
    print(
        f"its report: {seconds:.1f} s, {seconds / whole:.2f} of the run; {Path('run.html').stat().st_size / 1e6:.2f} MB"
    )


def _large(ours):
    rng = np.random.default_rng(0)
    picks, weights, truth = rng.integers(200, size=(3, 50_000)), rng.normal(size=(3, 50_000)), rng.uniform(-1, 1, 200)
    data = np.tanh((weights * truth[picks]).sum(axis=0)) + 0.01 * rng.standard_normal(50_000)

    def residuals(p):
        return np.tanh((weights * p[picks]).sum(axis=0)) - data

    if ours:
        parameters = [en.Parameter(f"p{i}", -3, 3, start=0.1) for i in range(200)]
        return recorded(en.Problem(parameters, residuals=residuals), "marquardt")[1].cost
    from scipy.optimize import least_squares

    return 2 * least_squares(residuals, np.full(200, 0.1), bounds=(-3, 3)).cost


def large():
    seconds, megabytes, cost = np.divide(apart(_large, True), apart(_large, False))
    print(f"200 × 50,000, over least_squares: time {seconds:.2f}, memory {megabytes:.2f}, cost {cost:.6f}")


def _tall(stop):
    x = np.linspace(0, 10, 1_000_000)
    y = 5 * np.exp(-(((x - 4) / 1.5) ** 2)) + 1 + 0.1 * np.random.default_rng(0).standard_normal(x.size)
    return en.fit(FORMULA, x, y, bounds=BOUNDS, seed=1, stop=stop, output="run.h5", overwrite=True, progress=False).cost


def tall():
    """A limit on the time rules out the search of a sample."""
    ours, whole = apart(_tall, en.Stop()), apart(_tall, en.Stop(seconds=10_000))
    seconds, megabytes, cost = np.divide(ours, whole)
    print(f"a million rows, over a search of all: time {seconds:.2f}, memory {megabytes:.2f}, cost {cost:.9f}")
    print(f"  {ours[0]:.1f} s, {ours[1]:.0f} MB")


def _sets(count):
    rng = np.random.default_rng(0)
    clean = rng.uniform(1, 7, (count, 1)) * np.sin(X + rng.uniform(-3, 3, (count, 1)))
    y = clean + rng.normal(0, 0.05, clean.shape)
    given = {"each": ["a", "p"], "bounds": {"w": (0, 6)}, "output": "run.h5", "overwrite": True, "progress": False}
    return en.fit("a*sin(w*x + p)", X, list(y), seed=1, **given).reduced_chi_square


def sets():
    many, fewer = apart(_sets, 1000), apart(_sets, 100)
    seconds, _, scatter = np.divide(many, fewer)
    print(f"1,000 data sets, over 100: time {seconds:.2f}, reduced χ² {scatter:.2f}; {many[0]:.1f} s, {many[1]:.0f} MB")


def command():
    np.savetxt("peak.txt", np.column_stack([X, Y]))
    script = (
        "import numpy as np; from scipy.optimize import curve_fit; x, y = np.loadtxt('peak.txt').T; "
        "print(curve_fit(lambda x, a, m, w, c: a * np.exp(-((x - m) / w) ** 2) + c, x, y, [4, 4, 1, 0]))"
    )
    lines = [sys.executable, "-m", "ensemble", "fit", "peak.txt", FORMULA], [sys.executable, "-c", script]
    times = [[timed(subprocess.run, line, capture_output=True, check=True)[0] for line in lines] for _ in range(9)]
    print(f"ensemble fit, with no start: {np.divide(*np.median(times, axis=0)):.2f}× a script that calls curve_fit")


def recording():
    from ensemble.run.recording.recorder import Recorder

    def busy(p):
        until = time.perf_counter() + 1e-3
        while time.perf_counter() < until:
            pass
        return one(p)

    def watched(function):
        return lambda *arguments, **keywords: spent.append(timed(function, *arguments, **keywords)[0])

    for name in "keep", "flush", "fold":
        setattr(Recorder, name, watched(getattr(Recorder, name)))
    for method in "auto", "multistart", "annealing":
        for budget in 5000, 20_000:
            spent = []
            seconds, _ = recorded(en.Problem(PARAMETERS, residuals=busy), method, stop=en.Stop(budget, confidence=None))
            print(f"{method}, {budget:,} runs of 1 ms: recording takes {sum(spent) / seconds:.1%}")


def sensitivities():
    from published import LAUNCH, conceptual_model

    shutil.copy(LAUNCH / "aquifer/heads.csv", ".")
    model, rng = definition_of(conceptual_model("5")).model, np.random.default_rng(0)
    points = rng.uniform(1, 2, (30, 11))  # ten zones, and the storage
    own, runs = (
        min(timed(function, p * shift)[0] for p in points) for function, shift in ((model.jacobian, 1), (model, 2))
    )
    print(f"the aquifer's Jacobian, with its run, is {12 * runs / own:.1f}× faster than by differences")


def table():
    from ensemble.formats.tables.columns import Columns
    from ensemble.formats.tables.reader import read_table

    values = np.random.default_rng(0).normal(size=(1_000_000, 3))
    for name, form, delimiter, change in [
        ("full precision", "%.18e", " ", str),
        ("short numbers", "%.4f", ",", str),
        ("Windows line ends", "%.4f", ",", lambda text: text.replace("\n", "\r\n")),
        ("decimal commas", "%.4f", ";", lambda text: text.replace(".", ",")),
        ("quotes", "%.4f", ",", lambda text: '"' + text.replace(",", '","').replace("\n", '"\n"')[:-1]),
        ("empty cells", "%.4f", ",", lambda text: re.sub(r",0\.00..,", ",,", text)),
    ]:
        np.savetxt("clean.txt", values, form, delimiter)
        Path("table.txt").write_bytes(change(f"x{delimiter}y{delimiter}s\n" + Path("clean.txt").read_text()).encode())
        peer = min(timed(np.loadtxt, "clean.txt", delimiter=delimiter)[0] for _ in range(3))
        own = min(
            timed(lambda: Columns(read_table(Path("table.txt"))).read({"x": 0, "y": 1, "s": 2}, None))[0]
            for _ in range(3)
        )
        print(f"a million rows, {name}: {own / peer:.2f}× the time of numpy.loadtxt on the clean file ({peer:.2f} s)")


if __name__ == "__main__":
    benchmarks = {
        f.__name__: f
        for f in (large, tall, sets, million, starts, annealing, command, ribbon, recording, sensitivities, table)
    }
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in sys.argv[1:] or benchmarks:
            benchmarks[name]()
