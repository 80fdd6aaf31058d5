"""The 27 NIST StRD nonlinear regressions, and their blind form: a wide box and no start."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from suites.case import Case

GAUSS = "b1*exp(-b2*x) + b3*exp(-(x-b4)**2/b5**2) + b6*exp(-(x-b7)**2/b8**2)"
LANCZOS = "b1*exp(-b2*x) + b3*exp(-b4*x) + b5*exp(-b6*x)"
CUBICS = "(b1 + b2*x + b3*x**2 + b4*x**3) / (1 + b5*x + b6*x**2 + b7*x**3)"
FORMULAS = {
    "Bennett5": "b1*(b2+x)**(-1/b3)",
    "BoxBOD": "b1*(1-exp(-b2*x))",
    "Chwirut1": "exp(-b1*x)/(b2+b3*x)",
    "Chwirut2": "exp(-b1*x)/(b2+b3*x)",
    "DanWood": "b1*x**b2",
    "ENSO": "b1 + b2*cos(2*pi*x/12) + b3*sin(2*pi*x/12) + b5*cos(2*pi*x/b4) + b6*sin(2*pi*x/b4)"
    " + b8*cos(2*pi*x/b7) + b9*sin(2*pi*x/b7)",
    "Eckerle4": "b1/b2*exp(-0.5*((x-b3)/b2)**2)",
    "Gauss1": GAUSS,
    "Gauss2": GAUSS,
    "Gauss3": GAUSS,
    "Hahn1": CUBICS,
    "Kirby2": "(b1 + b2*x + b3*x**2) / (1 + b4*x + b5*x**2)",
    "Lanczos1": LANCZOS,
    "Lanczos2": LANCZOS,
    "Lanczos3": LANCZOS,
    "MGH09": "b1*(x**2+x*b2)/(x**2+x*b3+b4)",
    "MGH10": "b1*exp(b2/(x+b3))",
    "MGH17": "b1 + b2*exp(-x*b4) + b3*exp(-x*b5)",
    "Misra1a": "b1*(1-exp(-b2*x))",
    "Misra1b": "b1*(1-(1+b2*x/2)**(-2))",
    "Misra1c": "b1*(1-(1+2*b2*x)**(-0.5))",
    "Misra1d": "b1*b2*x/(1+b2*x)",
    "Nelson": "b1 - b2*x*exp(-b3*x2)",  # fitted to log(y)
    "Rat42": "b1/(1+exp(b2-b3*x))",
    "Rat43": "b1/(1+exp(b2-b3*x))**(1/b4)",
    "Roszman1": "b1 - b2*x - arctan(b3/(x-b4))/pi",
    "Thurber": CUBICS,
}


@dataclass
class Regression:
    name: str
    columns: dict[str, np.ndarray]  # x, and x2 for Nelson
    y: np.ndarray
    starts: np.ndarray  # (2, n)
    certified: np.ndarray
    certified_errors: np.ndarray
    certified_cost: float

    def residual_function(self):
        names = ", ".join(f"b{i + 1}" for i in range(len(self.certified)))
        scope = {k: getattr(np, k) for k in ("exp", "cos", "sin", "arctan", "pi")} | self.columns
        predict = eval(f"lambda {names}: {FORMULAS[self.name]}", scope)
        return lambda p: predict(*p) - self.y

    def box(self) -> np.ndarray:
        """Ten times the largest published value; from zero where all of them share a sign."""
        known = np.vstack([self.starts, self.certified])
        reach = 10 * np.abs(known).max(axis=0)
        low = np.where((known > 0).all(axis=0), 0, -reach)
        high = np.where((known < 0).all(axis=0), 0, reach)
        return np.column_stack([low, high])


def load(name: str, folder: Path) -> Regression:
    lines = (folder / f"{name}.dat").read_text().splitlines()
    rows = [ln.split("=")[1].split() for ln in lines[38:56] if re.match(r"\s*b\d+ *=", ln)]
    table = np.array(rows, float)
    cost = next(float(ln.split(":")[1]) for ln in lines if ln.startswith("Residual Sum"))
    y, *xs = np.loadtxt(lines[60:]).T
    columns = dict(zip(("x", "x2"), xs, strict=False))
    y = np.log(y) if name == "Nelson" else y
    return Regression(name, columns, y, table[:, :2].T, table[:, 2], table[:, 3], cost)


def cases(folder: Path) -> list[Case]:
    fits = [load(name, folder) for name in FORMULAS]
    return [Case(r.name, r.residual_function(), r.box(), r.certified_cost) for r in fits]
