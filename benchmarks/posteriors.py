"""Posteriors and evidence. The measured problems need ENSEMBLE_FIELD, as `suites/field.py` says.

python posteriors.py race       model runs and errors, beside nautilus, dynesty and emcee, at 2,000 effective draws
python posteriors.py ordinary   model runs for each effective draw, on NIST's problems
python posteriors.py workers    the speed-up on 64 simulated workers

The race's reference is a long run of nautilus. `--keep FOLDER` keeps that, and the peers' runs, for a repeat.
"""

import argparse
import os
import pickle
import warnings
from dataclasses import dataclass
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import seeds
from peers import samplers
from scipy.optimize import least_squares
from simulated import Clock, cluster
from suites import nist

import ensemble as en

EFFECTIVE = 2000
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
WORKERS = 64


@dataclass
class Posed:
    """Residuals with σ = 1, and a flat prior in a box. `terms` has the columns of like terms, the key first."""

    residuals: object
    low: np.ndarray
    high: np.ndarray
    best: np.ndarray
    terms: np.ndarray | None = None
    runs: int = 0

    @property
    def n(self):
        return self.low.size

    def counted(self, p):
        self.runs += 1
        with np.errstate(all="ignore"):
            return self.residuals(p)

    def log_likelihood(self, p):
        r = self.counted(p)
        return np.nan_to_num(-(r @ r + r.size * np.log(2 * np.pi)) / 2, nan=-1e300)

    def at_quantiles(self, cube):
        cube = cube.copy()
        if self.terms is not None:  # The order statistics of uniform numbers, from the greatest down.
            keys = self.terms[::-1, 0]
            cube[keys] = np.cumprod(cube[keys] ** (1 / np.arange(keys.size, 0, -1)))
        return self.low + cube * (self.high - self.low)

    def in_order(self, points):
        if self.terms is None:
            return points
        points = points.copy()
        order = points[..., self.terms[:, 0]].argsort(axis=-1)
        points[..., self.terms] = np.take_along_axis(points[..., self.terms], order[..., None], axis=-2)
        return points

    def problem(self, model=None):
        box = [en.Parameter(f"p{j}", *ends) for j, ends in enumerate(zip(self.low, self.high, strict=True))]
        return en.Problem(box, residuals=model or self.counted, absolute_sigma=True)


def made(predict, truth, bounds, sigma, terms=None):
    y = predict(np.array(truth, float))
    y += sigma * np.random.default_rng(0).standard_normal(y.size)
    low, high = np.array(bounds, float).T

    def residuals(p):
        return (predict(p) - y) / sigma

    best = least_squares(residuals, truth, bounds=(low, high)).x
    return Posed(residuals, low, high, best, None if terms is None else np.array(terms))


def from_suite(residuals, bounds):
    """σ is taken from the best fit's residuals."""
    low, high = np.array(bounds, float).T
    fit = en.solve(Posed(residuals, low, high, low).problem(), seed=1, progress=False)
    return Posed(lambda p: residuals(p) / fit.reduced_chi_square**0.5, low, high, fit.x)


def decays():
    t = np.linspace(0, 10, 60)
    bounds = [(0, 10), (0.05, 10)] * 2 + [(-1, 1)]

    def predict(p):
        return p[0] * np.exp(-t / p[1]) + p[2] * np.exp(-t / p[3]) + p[4]

    return made(predict, [3, 0.6, 2, 2.5, 0.2], bounds, 0.02, [[1, 0], [3, 2]])


def wave():
    t = np.linspace(0, 6, 80)
    bounds = [(0, 5), (0, 3), (0.5, 15), (0, 2 * np.pi), (-2, 2)]
    return made(lambda p: p[0] * np.exp(-p[1] * t) * np.sin(p[2] * t + p[3]) + p[4], [2, 0.5, 7, 2, 0.3], bounds, 0.2)


def peaks():
    x = np.linspace(0, 10, 120)
    truth = [0.5, 3, 2.5, 0.5, 2, 4.2, 0.6, 1.5, 7.5, 0.8]

    def predict(p):
        height, centre, width = p[1:].reshape(-1, 3).T
        return p[0] + np.exp(-0.5 * ((x[:, None] - centre) / width) ** 2) @ height

    terms = [[2 + 3 * i, 1 + 3 * i, 3 + 3 * i] for i in range(3)]
    bounds = [(0, 2)] + [(0, 5), (0, 10), (0.2, 2)] * 3
    return made(predict, truth, bounds, 0.1, terms)


def measured(name):
    from suites import measured

    return from_suite(*getattr(measured, name)())


PROBLEMS = {
    "dalem": lambda: measured("dalem"),
    "hymod": lambda: measured("hymod"),
    "film": lambda: measured("film"),
    "wave": wave,
    "decays": decays,
    "peaks": peaks,
}


def ours(case, effective, seed):
    fit = en.solve(case.problem(), seed=seed, progress=False)
    posterior = en.sample(fit, draws=effective // 2, progress=False).posterior
    points = np.column_stack([draws.ravel() for draws in posterior.draws.values()])
    return points, np.ones(len(points)), np.nan if posterior.log_evidence is None else posterior.log_evidence


def outcome(case, sampler, *arguments, kept=None):
    """The model runs, the quantiles and the log evidence."""
    if kept is not None and kept.exists():
        return pickle.loads(kept.read_bytes())
    case.runs = 0
    with warnings.catch_warnings(action="ignore"):
        points, weights, log_evidence = sampler(case, *arguments)
    quantiles = np.quantile(case.in_order(points), LEVELS, axis=0, weights=weights, method="inverted_cdf")
    if kept is not None:
        kept.write_bytes(pickle.dumps((case.runs, quantiles, log_evidence)))
    return case.runs, quantiles, log_evidence


def race(args):
    print("median model runs; rms error of five quantiles, in standard deviations; rms error of the log evidence")
    entrants = {"ensemble": ours} | {name: getattr(samplers, name) for name in ("nautilus", "dynesty", "emcee")}
    for name in args.problems or PROBLEMS:
        case = PROBLEMS[name]()
        kept = args.keep and args.keep / f"{name}, reference"
        _, exact, log_evidence = outcome(case, samplers.nautilus, 20 * EFFECTIVE, 0, 1000, kept=kept)
        deviation = (exact[-1] - exact[0]) / 3.29
        for label in args.samplers or entrants:
            rows = []
            for seed in seeds.chosen(args):
                kept = args.keep / f"{name}, {label}, {seed}" if args.keep and label != "ensemble" else None
                rows.append(outcome(case, entrants[label], EFFECTIVE, seed, kept=kept))
            runs, quantiles, logs = map(np.array, zip(*rows, strict=True))
            errors = (np.sqrt(np.mean(miss**2)) for miss in ((quantiles - exact) / deviation, logs - log_evidence))
            print("{:16} {:9} {:9,.0f} {:6.3f} {:6.3f}".format(name, label, np.median(runs), *errors), flush=True)


def workers(args):
    for name in args.problems or ("wave", "decays", "peaks"):
        case = PROBLEMS[name]()
        gains = []
        for seed in seeds.chosen(args):
            fit = en.solve(case.problem(), seed=seed, progress=False)
            clock = Clock(seed)
            with cluster(WORKERS, clock):
                en.sample(fit, case.problem(clock.slowed(case.residuals)), progress=False)
            case.runs = 0
            en.sample(fit, progress=False)
            gains.append(case.runs / clock.rounds)
        print(f"{name:16} {np.median(gains):.1f}× on {WORKERS} workers; at least {min(gains):.1f}×", flush=True)


def ordinary(args):
    """In the boxes of the blind race. Sampling starts from the search's own result, whose runs are not counted."""
    for name in nist.FORMULAS:
        regression = nist.load(name, Path(os.environ["ENSEMBLE_FIELD"]).parent / "nist")
        case = from_suite(regression.residual_function(), regression.box())
        ratios = []
        for seed in seeds.chosen(args):
            fit = en.solve(case.problem(), seed=seed, progress=False)
            case.runs = 0
            posterior = en.sample(fit, progress=False).posterior
            ratios.append(case.runs / min(posterior.ess.values()) if posterior.converged else np.inf)
        print(f"{name:10} {np.median(ratios):6.1f} runs for each effective draw; at most {max(ratios):.1f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["race", "ordinary", "workers"])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS)
    parser.add_argument("--samplers", nargs="+")
    parser.add_argument("--keep", type=Path)
    seeds.add_options(parser)
    arguments = parser.parse_args()
    globals()[arguments.what](arguments)
