"""Ten more synthetic problems.

Sizes that span decades are given as log10.
"""

import numpy as np
from scipy import special

from suites.case import Case, synthetic

TURN = -np.pi, np.pi


def beats() -> Case:
    """Quantum beats: a decay that two close frequencies modulate."""
    t = np.linspace(0, 12, 200)

    def predict(p):
        return p[0] * np.exp(-t / p[1]) * (1 + p[2] * np.cos(p[3] * t + p[4]) + p[5] * np.cos(p[6] * t + p[7])) + p[8]

    bounds = [(0, 100), (0.3, 50)] + [(0, 1), (0.5, 25), TURN] * 2 + [(0, 10)]
    return synthetic("beats", predict, [40, 5, 0.3, 8.2, 0.5, 0.15, 11.9, -2, 1], bounds, 0.4)


def cracking() -> Case:
    """Thermogravimetry: three first-order losses of mass at a steady rate of heating."""
    kelvin = np.linspace(400, 1000, 120)[:, None]

    def predict(p):
        mass, peak, energy = p.reshape(3, 3).T
        reacted = (kelvin / peak) ** 2 * np.exp(np.minimum(120 * energy * (1 / peak - 1 / kelvin), 50))
        return np.exp(-reacted) @ mass

    truth = [0.25, 560, 110, 0.45, 630, 210, 0.2, 760, 60]
    return synthetic("cracking", predict, truth, [(0, 1), (400, 1000), (20, 400)] * 3, 0.002)


def etalon() -> Case:
    """Transmission of a thick absorbing film with Cauchy's dispersion, after Swanepoel."""
    wavelength = np.linspace(0.5, 1.6, 180)

    def predict(p):
        n, s = p[1] + p[2] / wavelength**2, 1.51
        x = np.exp(-(10 ** (p[3] + p[4] / wavelength**2)) * p[0])
        fringe = 2 * (n * n - 1) * (n * n - s * s) * x * np.cos(4 * np.pi * n * p[0] / wavelength)
        return 16 * n * n * s * x / ((n + 1) ** 3 * (n + s * s) - fringe + (n - 1) ** 3 * (n - s * s) * x * x)

    bounds = [(0.1, 4), (1.6, 4), (0, 0.5), (-5, 0), (0, 1.5)]
    return synthetic("etalon", predict, [1.35, 2.55, 0.13, -2.4, 0.65], bounds, 0.004)


def inflation() -> Case:
    """Uplift over two magma chambers, each a point source of Mogi's."""
    east, north = np.random.default_rng(11).uniform(-15, 15, (2, 70, 1))

    def predict(p):
        volume, x, y, depth = p.reshape(2, 4).T
        return (depth / ((east - x) ** 2 + (north - y) ** 2 + depth**2) ** 1.5) @ volume

    truth = [30, -3, 2, 7, -2.5, 5, -4, 2.5]
    return synthetic("inflation", predict, truth, [(-200, 200), (-20, 20), (-20, 20), (0.5, 20)] * 2, 0.008)


def langmuir() -> Case:
    """An isotherm with two kinds of site, one of them cooperative, and a second layer."""
    pressure = np.geomspace(1e-5, 0.9, 50)

    def predict(p):
        first, second = 10 ** p[1] * pressure, (10 ** p[3] * pressure) ** p[4]
        return p[0] * first / (1 + first) + p[2] * second / (1 + second) + p[5] * pressure / (1 - p[6] * pressure)

    bounds = [(0, 50), (-1, 7), (0, 50), (-1, 7), (1, 12), (0, 20), (0, 1.1)]
    return synthetic("langmuir", predict, [4, 3.6, 7, 1.1, 5, 1.5, 0.8], bounds, 0.05)


def linkage() -> Case:
    """The path of a point on the coupler of a four-bar linkage, against the crank's angle."""
    angle = np.linspace(0, 2 * np.pi, 18, endpoint=False)

    def predict(p):
        crank, coupler, rocker, along, across, turned, phase, x, y = p
        pin = crank * np.exp(1j * (angle + phase))
        gap = np.abs(10 - pin)
        opening = np.arccos(np.clip((coupler**2 + gap**2 - rocker**2) / (2 * coupler * gap), -1, 1))
        point = pin + (along + 1j * across) * np.exp(1j * opening) * (10 - pin) / gap
        return (point * np.exp(1j * turned) + x + 1j * y).view(float)

    bounds = [(0.5, 9), (1, 30), (1, 30), (-30, 30), (-30, 30), TURN, TURN, (-50, 50), (-50, 50)]
    return synthetic("linkage", predict, [3.5, 9, 7, 5, 6, 0.7, 2.1, 4, -8], bounds, 0.02)


def oscillations() -> Case:
    """De Haas and van Alphen's oscillations from two orbits, periodic in the inverse of the field."""
    inverse = np.linspace(1 / 14, 1 / 5, 220)[:, None]

    def predict(p):
        amplitude, frequency, damping, phase = p[2:].reshape(2, 4).T
        waves = np.exp(-damping * (inverse - 1 / 14)) * np.sin(2 * np.pi * frequency * inverse + phase)
        return p[0] + p[1] / inverse[:, 0] + waves @ amplitude

    truth = [0.3, 0.05, 1, 62, 12, 1, 0.4, 171, 25, -2.2]
    bounds = [(-5, 5), (-1, 1)] + [(0, 5), (10, 400), (0, 100), TURN] * 2
    return synthetic("oscillations", predict, truth, bounds, 0.02)


def rotation() -> Case:
    """A galaxy's rotation curve: a bulge, an exponential disc and a dark halo."""
    radius = np.geomspace(0.2, 35, 45)

    def predict(p):
        bulge, core, disc, length, halo, scale = 10.0**p
        y, x = radius / (2 * length), radius / scale
        squared = disc / length * 2 * y * y * (special.i0e(y) * special.k0e(y) - special.i1e(y) * special.k1e(y))
        squared += bulge * radius / (radius + core) ** 2 + halo / radius * (np.log1p(x) - x / (1 + x))
        return np.sqrt(squared)

    return synthetic("rotation", predict, [4.6, -0.3, 5.3, 0.5, 6.3, 1.3], [(2, 9), (-2, 2.5)] * 3, 2)


def terraces() -> Case:
    """Four rounded steps in a current, as of conductance quanta, on a leak."""
    gate = np.linspace(0, 10, 160)

    def predict(p):
        height, place, width = p[1:].reshape(4, 3).T
        return p[0] * gate + special.expit((gate[:, None] - place) / width) @ height

    truth = [0.05, 1, 1.8, 0.08, 0.7, 4.1, 0.3, 0.3, 5.2, 0.05, 1.2, 8.3, 0.2]
    return synthetic("terraces", predict, truth, [(-1, 1)] + [(0, 5), (0, 10), (0.02, 1)] * 4, 0.02)


def tides() -> Case:
    """The head in a coastal aquifer at three distances, under two tides of unknown period."""
    t, distance = np.linspace(0, 6, 70)[:, None, None], np.array([40.0, 150, 400])[:, None]

    def predict(p):
        amplitude, period, phase = p[2:].reshape(2, 3).T
        lag = distance * np.sqrt(np.pi / (period * 10 ** p[1]))
        return p[0] + ((np.exp(-lag) * np.cos(2 * np.pi * t / period - lag + phase)) @ amplitude).ravel()

    bounds = [(-5, 5), (2, 8)] + [(0, 3), (0.25, 3), TURN] * 2
    return synthetic("tides", predict, [0.4, 5.3, 0.9, 0.5175, 1.2, 0.25, 1.076, -0.6], bounds, 0.02)


def cases() -> list[Case]:
    makers = beats, cracking, etalon, inflation, langmuir, linkage, oscillations, rotation, terraces, tides
    return [make() for make in makers]
