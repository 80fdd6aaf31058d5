"""Pumping tests: drawdown Q/(4πT)·W at any number of observation wells.

W is Theis's E₁(u), with u = r²S/(4Tt), or for a leaky aquifer Hantush and Jacob's ∫ exp(−y − β²/4y)/y dy from u upward,
with β = r/√(Tc).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ensemble.errors import InputError, check_number
from ensemble.models.base import Setup, Slots, Value, Wanted, refuse
from ensemble.problem.problem import Problem
from ensemble.records import Array
from ensemble.schemas import Section

_PANELS = 8
_X, _W = np.polynomial.legendre.leggauss(12)
_NODES, _WEIGHTS = (np.arange(_PANELS)[:, None] + (_X + 1) / 2).ravel() / _PANELS, np.tile(_W, _PANELS) / 2 / _PANELS


class Options(Section):
    rate: Value
    transmissivity: Value | None = None
    storage: Value | None = None
    conductivity: Value | None = None
    specific_storage: Value | None = None
    thickness: float | None = None
    resistance: Value | None = None
    time_unit: float = 1.0


def hantush(u: Array, beta: Array) -> Array:
    """By quadrature in ln y. Below the integrand's peak, W(u) = 2K₀(β) − W(β²/4u) puts the start past it."""
    start = np.maximum(u, beta**2 / (4 * u))
    reach = np.log1p(40 / start) + 0.5 * np.log1p(beta / start) / np.sqrt(1 + beta)
    y = start[..., None] * np.exp(reach[..., None] * _NODES)
    tail = reach * (np.exp(-y - beta[..., None] ** 2 / (4 * y)) @ _WEIGHTS)
    return np.where(u >= start, tail, 2 * special.k0(beta) - tail)


@dataclass
class WellTest:
    rate: Slots
    aquifer: Slots  # T and S for each unit of thickness, and c if it leaks
    thickness: float
    distance: Array
    time: Array
    sign: Array

    def __call__(self, p: Array) -> Array:
        values = self.aquifer(p).T[..., None]
        T, S = values[:2] * self.thickness
        u = self.distance**2 * S / (4 * T * np.where(self.time > 0, self.time, 1.0))
        W = special.exp1(u) if len(values) == 2 else hantush(u, self.distance / np.sqrt(T * values[2]))
        return np.where(self.time > 0, self.sign * self.rate(p) / (4 * np.pi * T) * W, 0.0)


def build(setup: Setup) -> Problem:
    o: Options = setup.options(Options)
    whole, specific = [o.transmissivity, o.storage], [o.conductivity, o.specific_storage, o.thickness]
    if (None in whole or specific != [None] * 3) and (None in specific or whole != [None] * 2):
        raise InputError(
            "[setup] needs either transmissivity and storage, or conductivity, specific_storage and thickness."
        )
    rows = setup.data(Wanted(["time", "distance"], measured=["drawdown", "head"]))
    refuse(rows, rows.columns["distance"] <= 0, "distance", "it must be above zero")
    refuse(rows, rows.columns["time"] < 0, "time", "it counts from the start of pumping")
    values = [v for v in [*whole, *specific[:2], o.resistance] if v is not None]
    model = WellTest(
        setup.slots([o.rate], "rate"),
        setup.slots(values, "A property of the aquifer", 0),
        check_number("thickness", 1.0 if o.thickness is None else o.thickness, 0),
        rows.columns["distance"],
        rows.columns["time"] * check_number("time_unit", o.time_unit, 0),
        1.0 - 2 * rows.columns["quantity"],
    )
    return setup.problem(model, rows, [o.rate], vectorized=True)
