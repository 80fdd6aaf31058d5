"""Whether the fit and the errors of a noisy model are true, judged against those of the same model without its noise.

    python noisy.py --seeds 30
    python noisy.py --methods marquardt --seeds 200 --curves decay

A fit is **right** if each parameter is within two of the smooth fit's standard errors of that fit, and each error is
0.7 to 1.6 times that fit's. It has a **false error bar** if any error is under half of that fit's, or under a third of
the parameter's distance from it. `covered` is the share of 90% intervals that hold the truth. Each seed draws new data.
"""

import argparse
import os
import zlib
from collections.abc import Callable
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import seeds
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.special import exp1

import ensemble as en

NINETY = 1.645  # standard errors


class Curve(NamedTuple):
    model: Callable
    truth: list[float]
    box: list[tuple[float, float]]
    sigma: float


T = np.linspace(0, 10, 40)
LONG = np.linspace(0, 10, 400)


def peak(x, height, place, width):
    return height * np.exp(-(((x - place) / width) ** 2))


def integrated(rates, first):
    def model(p, **tolerances):
        return solve_ivp(rates, T[[0, -1]], first, t_eval=T, args=tuple(p), **tolerances).y.ravel()

    return model


CURVES = {
    "decay": Curve(lambda p: p[0] * np.exp(-p[1] * T) + p[2], [3, 0.5, 1], [(0, 10), (0.01, 5), (-5, 5)], 0.05),
    "wave": Curve(
        lambda p: p[0] * np.exp(-T / p[1]) * np.cos(p[2] * T) + p[3],
        [2, 4, 3, 0.5],
        [(0, 10), (0.5, 20), (0.5, 8), (-2, 2)],
        0.05,
    ),
    "saturation": Curve(lambda p: p[0] * T / (p[1] + T), [200, 6], [(0, 1e4), (0.01, 100)], 4),
    "well": Curve(lambda p: exp1(p[1] / p[0] / (T + 0.1)) / p[0], [2, 0.3], [(0.1, 50), (1e-3, 5)], 0.02),
    "two decays": Curve(
        lambda p: p[0] * np.exp(-p[1] * T) + p[2] * np.exp(-p[3] * T),
        [3, 1.5, 2, 0.25],
        [(0, 10), (0.6, 10), (0, 10), (0.01, 0.6)],
        0.03,
    ),
    "two peaks": Curve(
        lambda p: peak(LONG, *p[:3]) + peak(LONG, *p[3:6]) + p[6],
        [4, 4, 0.8, 2, 6, 1.2, 0.5],
        [(0, 10), (0, 5), (0.1, 3), (0, 10), (5, 10), (0.1, 3), (-2, 2)],
        0.2,
    ),
}
ODES = {
    "predators": Curve(
        integrated(lambda _, z, a, b, c: [z[0] * (a - b * z[1]), z[1] * (b * z[0] - c)], [2, 1]),
        [1.1, 0.8, 0.9],
        [(0.5, 2), (0.3, 2), (0.4, 2)],
        0.15,
    ),
    "stiff chain": Curve(
        integrated(lambda _, z, a, b, c: [b * z[1] - a * z[0], a * z[0] - (b + c) * z[1]], [1, 0]),
        [4, 6, 0.5],
        [(0.5, 12), (0.5, 12), (0.05, 3)],
        0.01,
    ),
}
EXACTLY = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-12}


def drawn(share, common=False):
    def spoilt(y, p, sigma):
        return y + share * sigma * np.random.default_rng(en.worker().seed).standard_normal(1 if common else y.size)

    return spoilt


KINDS = {
    "rounded to σ/10": lambda y, p, sigma: np.round(y / sigma * 10) * sigma / 10,
    "stochastic, σ/3": drawn(1 / 3),
    "stochastic, σ/100": drawn(0.01),
    "one draw for all, σ/10": drawn(0.1, common=True),
    "erratic, σ/10": lambda y, p, sigma: (
        y + sigma / 10 * np.random.default_rng(zlib.crc32(p.tobytes())).normal(size=y.size)
    ),
    "solve_ivp": lambda y, p, sigma: y,
}


def attempt(curve, kind, method, seed, evaluations=None):
    rng = np.random.default_rng(seed)
    exact = (lambda p: curve.model(p, **EXACTLY)) if kind == "solve_ivp" else curve.model
    y = exact(curve.truth)
    y = y + curve.sigma * rng.standard_normal(y.size)
    box = np.array(curve.box, float).T
    smooth = least_squares(lambda p: (exact(p) - y) / curve.sigma, curve.truth, "3-point", bounds=box, x_scale="jac")
    errors = np.sqrt(np.linalg.inv(smooth.jac.T @ smooth.jac).diagonal())

    starts = np.array(curve.truth) * rng.uniform(0.9, 1.1, len(errors)) if method != "auto" else [None] * len(errors)
    problem = en.Problem(
        [en.Parameter(f"p{j}", *curve.box[j], start=start) for j, start in enumerate(starts)],
        predict=lambda p: KINDS[kind](curve.model(p), p, curve.sigma),
        observations=en.Observations(y, curve.sigma),
    )
    result = en.solve(problem, method, seed=seed, stop=en.Stop(evaluations=evaluations), progress=False)
    own = np.array(list(result.errors.values()))
    distance = np.abs(result.x - smooth.x)
    return {
        "right": np.all((distance < 2 * errors) & (own > 0.7 * errors) & (own < 1.6 * errors)),
        "false": np.any((own < errors / 2) | (own < distance / 3)),
        "covered": np.mean(np.abs(result.x - curve.truth) < NINETY * own),
        "converged": result.converged and result.reason in ("confident", "finished"),
        "evaluations": result.evaluations,
        "detail": (result.reason, (own / errors).round(2), (distance / errors).round(2), result.cost, 2 * smooth.cost),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--methods", nargs="*", default=["marquardt", "auto"])
    parser.add_argument("--curves", nargs="*", default=[*CURVES, *ODES], choices=[*CURVES, *ODES])
    parser.add_argument("--kinds", nargs="*", type=int, default=range(len(KINDS)), help="their numbers, from 0")
    parser.add_argument("--evaluations", type=int)
    parser.add_argument("--misses", action="store_true", help="print each fit that is not right")
    seeds.add_options(parser)
    args = parser.parse_args()
    shares = "right", "false", "covered", "converged"
    print(f"{'':36}{'runs':>6}" + "".join(f"{key:>10}" for key in shares) + "  median evaluations")
    for method in args.methods:
        for kind in np.array(list(KINDS))[args.kinds]:
            curves = {
                name: one for name, one in (ODES if kind == "solve_ivp" else CURVES).items() if name in args.curves
            }
            runs = {
                (name, seed): attempt(curve, kind, method, seed, args.evaluations)
                for name, curve in curves.items()
                for seed in seeds.chosen(args)
            }
            for key, run in runs.items():
                if args.misses and not (run["right"] and run["converged"]):
                    print("   ", *key, run["evaluations"], *run["detail"])
            if runs:
                cells = "".join(f"{np.mean([run[key] for run in runs.values()]):10.1%}" for key in shares)
                median = np.median([run["evaluations"] for run in runs.values()])
                print(f"{method:10}{kind:26}{len(runs):6}{cells}{median:10,.0f}", flush=True)


if __name__ == "__main__":
    main()
