"""Curves to restate in other units: a dozen common shapes, and the `nist` and `everyday` fits."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares
from scipy.special import erf

from suites import nist

FUNCTIONS = {name: getattr(np, name) for name in ("exp", "expm1", "sin", "cos", "arctan", "tanh", "abs", "pi")}
FUNCTIONS["erf"] = erf
TURN = -np.pi, np.pi

Moved = Callable[[dict[str, float], float], dict[str, float]]


@dataclass
class Curve:
    """`moved` gives the parameters that change when x becomes x + d. Without it, the formula must subtract d itself."""

    name: str
    formula: str
    columns: dict[str, np.ndarray]
    y: np.ndarray
    best: dict[str, float]
    bounds: dict[str, tuple[float, float]]
    moved: Moved | None = None
    sigma: np.ndarray | None = None

    def predict(self, parameters, columns=None) -> np.ndarray:
        return eval(self.formula, FUNCTIONS | (columns or self.columns) | parameters)

    def residuals(self, parameters) -> np.ndarray:
        return np.ravel(self.predict(parameters) - self.y) / (1 if self.sigma is None else self.sigma)


def positions(*names: str, sign: int = 1) -> Moved:
    return lambda p, d: {name: p[name] + sign * d for name in names}


def wrapped(phase: float) -> float:
    return (phase + np.pi) % (2 * np.pi) - np.pi


def grown(p, d):
    return {"a": p["a"] * np.exp(-p["k"] * d)}


def decayed(p, d):
    return {"a": p["a"] * np.exp(d / p["tau"])}


def sloped(p, d):
    return {"m": p["m"] + d, "c": p["c"] - p["b"] * d}


def turned(p, d):
    return {"phi": wrapped(p["phi"] - p["w"] * d)}


def delayed(p, d):
    return {"phi": wrapped(p["phi"] - 2 * np.pi * d / p["P"])}


def made(name, formula, x, truth, noise, rng, moved=None, relative=False) -> Curve:
    """`truth` gives each parameter's value and bounds. The best fit is SciPy's, from the truth."""
    columns = x if isinstance(x, dict) else {"x": x}
    values = {key: value for key, (value, *_) in truth.items()}
    curve = Curve(name, formula, columns, np.empty(0), values, {key: box for key, (_, *box) in truth.items()}, moved)
    clean = curve.predict(values)
    curve.sigma = noise * np.abs(clean) if relative else None
    curve.y = clean + (curve.sigma if relative else noise) * rng.standard_normal(clean.shape)
    fit = least_squares(
        lambda p: curve.residuals(dict(zip(values, p, strict=True))), list(values.values()), x_scale="jac", ftol=1e-14
    )
    curve.best = dict(zip(values, fit.x.tolist(), strict=True))
    return curve


def shapes(rng: np.random.Generator) -> list[Curve]:
    """Their positions, widths, sampling and noise are drawn."""
    draw = rng.uniform

    def shape(name, formula, moved, **truth):
        count = int(rng.integers(40, 160))
        x = np.linspace(0, 10, count) if rng.random() < 0.5 else np.sort(draw(0, 10, count))
        return made(name, formula, x, truth, draw(0.02, 0.15), rng, moved)

    def height():
        return draw(2, 6), 0, 50

    def level():
        return draw(-3, 3), -50, 50

    def place(low=3, high=7):
        return draw(low, high), 0, 10

    def width(low=0.3, high=1.0):
        return draw(low, high), 0.01, 20

    def phase():
        return draw(-3, 3), *TURN

    m = positions("m")
    grid = dict(zip(("x", "x2"), np.meshgrid(np.linspace(0, 10, 20), np.linspace(0, 10, 18)), strict=True))
    spot = {"a": height(), "m": place(), "m2": place(), "s": width(0.6, 1.5), "c": level()}
    pair = {"a": height(), "m": place(2, 4), "s": width(), "a2": height(), "m2": place(6, 8), "s2": width()}
    return [
        shape("gaussian", "a*exp(-(x-m)**2/(2*s**2)) + c", m, a=height(), m=place(), s=width(), c=level()),
        shape(
            "lorentzian",
            "a*s/((x-m)**2+s**2) + b*x + c",
            sloped,
            a=height(),
            s=width(),
            m=place(),
            b=(0.2, -5, 5),
            c=level(),
        ),
        shape("two peaks", "a*exp(-((x-m)/s)**2) + a2*exp(-((x-m2)/s2)**2)", positions("m", "m2"), **pair),
        shape("step", "a*erf((x-m)/s) + c", m, a=height(), m=place(), s=width(), c=level()),
        shape("logistic", "a/(1+exp(-k*(x-m)))", m, a=height(), k=width(0.8, 3), m=place()),
        shape("gompertz", "a*exp(-exp(-k*(x-m))) + c", m, a=height(), k=width(0.6, 2), m=place(), c=level()),
        shape("growth", "a*exp(k*x)", grown, a=height(), k=(draw(0.1, 0.3), -2, 2)),
        shape("decay", "a*exp(-x/tau) + c", decayed, a=height(), tau=width(2, 5), c=level()),
        shape("sine", "a*sin(w*x+phi) + c", turned, a=height(), w=(draw(1, 5), 0, 10), phi=phase(), c=level()),
        shape(
            "cycle", "a*cos(2*pi*x/P+phi) + c", delayed, a=height(), P=(draw(1.5, 5), 0.5, 20), phi=phase(), c=level()
        ),
        shape("knee", "c + b*(x-m) + a*abs(x-m)", m, c=level(), b=level(), m=place(), a=(draw(0.5, 2), -50, 50)),
        made("image", "a*exp(-((x-m)**2+(x2-m2)**2)/(2*s**2)) + c", grid, spot, 0.1, rng, positions("m", "m2")),
    ]


def everyday(rng: np.random.Generator) -> list[Curve]:
    """Those of `everyday.py`, as formulas."""
    days = np.sort(rng.choice(700, 24, replace=False)).astype(float)
    cooling = {"a": (60, -1000, 1000), "k": (0.007, 0, 100), "c": (21, -100, 100)}
    census = {"a": (3e-9, 0, 1000), "k": (0.012, -0.3, 0.3), "c": (5, -1000, 1000)}
    titration = {"c": (3, -50, 50), "a": (8, -50, 50), "k": (6, -200, 200), "m": (24.6, 0, 1000)}
    seasons = {"a": (9, 0, 100), "w": (0.0172, 0, 3), "phi": (2.7, -4, 4), "c": (11, -100, 100)}
    threshold = {"a": (1.8, -100, 100), "m": (2.0, -50, 50), "b": (0.42, -50, 50)}
    diode = {"a": (2e-12, 0, 1e-3), "v": (0.031, 1e-4, 10), "R": (4e4, 1, 1e9)}
    return [
        made("cooling", "a*exp(-k*x) + c", np.linspace(20, 600, 25), cooling, 0.3, rng, lambda p, d: grown(p, -d)),
        made("census", "a*exp(k*x) + c", np.arange(1950, 2021, 5.0), census, 0.2, rng, grown),
        made("titration", "c + a/(1+exp(-k*(x-m)))", np.linspace(20, 30, 41), titration, 0.1, rng, positions("m")),
        made("seasons", "a*cos(w*x+phi) + c", days, seasons, 1.5, rng, turned),
        made("threshold", "a*(x-m)**b", np.linspace(2.2, 9, 14), threshold, 0.03, rng, positions("m")),
        made("diode", "a*expm1(x/v) + x/R", np.linspace(0.35, 0.7, 20), diode, 0.02, rng, relative=True),
    ]


NIST_MOVED: dict[str, Moved] = {
    "Bennett5": positions("b2", sign=-1),
    "Eckerle4": positions("b3"),
    "MGH10": positions("b3", sign=-1),
    "Rat42": lambda p, d: {"b2": p["b2"] + p["b3"] * d},
    "Rat43": lambda p, d: {"b2": p["b2"] + p["b3"] * d},
    "Roszman1": lambda p, d: {"b4": p["b4"] + d, "b1": p["b1"] + p["b2"] * d},
}


def certified(folder: Path) -> list[Curve]:
    curves = []
    for name, formula in nist.FORMULAS.items():
        fit = nist.load(name, folder)
        names = [f"b{i + 1}" for i in range(len(fit.certified))]
        best = dict(zip(names, fit.certified.tolist(), strict=True))
        bounds = dict(zip(names, fit.box().tolist(), strict=True))
        curves.append(Curve(name, formula, fit.columns, fit.y, best, bounds, NIST_MOVED.get(name)))
    return curves
