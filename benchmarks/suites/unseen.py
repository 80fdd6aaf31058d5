"""Ten synthetic problems from other fields.

Sizes that span decades are given as log10.
"""

import numpy as np
from scipy import special

from suites.case import Case, synthetic


def retention() -> Case:
    """Water retention of a soil with two systems of pores, after Durner."""
    suction = np.geomspace(0.5, 1e5, 45)[:, None]

    def predict(p):
        residual, saturated, share = p[:3]
        filled = (1 + (10.0 ** p[3:5] * suction) ** p[5:]) ** (1 / p[5:] - 1)
        return residual + (saturated - residual) * (filled @ [share, 1 - share])

    bounds = [(0, 0.3), (0.2, 0.8), (0, 1)] + [(-5, 1)] * 2 + [(1.05, 8)] * 2
    return synthetic("retention", predict, [0.05, 0.48, 0.3, -0.9, -3, 2.8, 1.6], bounds, 0.003)


def spheres() -> Case:
    """Small-angle scattering from spheres with a shell, whose sizes vary a little."""
    q = np.geomspace(0.005, 0.3, 110)[:, None]
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)

    def amplitude(radius):
        return (np.sin(q * radius) - q * radius * np.cos(q * radius)) / q**3

    def predict(p):
        scale, background, core, shell, contrast, spread = p
        radius = core * np.exp(spread * nodes)
        form = (1 - contrast) * amplitude(radius) + contrast * amplitude(radius + shell)
        return 1e-10 * scale * (form**2 @ weights) + background

    bounds = [(0, 100), (0, 1), (10, 500), (2, 200), (-3, 3), (0, 0.3)]
    return synthetic("spheres", predict, [3, 1e-3, 95, 28, -0.7, 0.05], bounds, 0.04, True)


def stars() -> Case:
    """Four stars on a small image, which share the width of their Moffat profile."""
    x, y = (axis.ravel()[:, None] for axis in np.meshgrid(*[np.arange(22.0)] * 2))

    def predict(p):
        flux, across, down = p[2:].reshape(4, 3).T
        return p[0] + (1 + ((x - across) ** 2 + (y - down) ** 2) / p[1] ** 2) ** -2.5 @ flux

    truth = [20, 2.2, 300, 5.2, 6.1, 80, 8.1, 7.7, 150, 16.4, 15.2, 25, 4.5, 17.3]
    return synthetic("stars", predict, truth, [(0, 100), (0.5, 8)] + [(0, 1000), (0, 21), (0, 21)] * 4, 3)


def ringdown() -> Case:
    """Three damped oscillations, each with an amplitude and a phase."""
    t = np.linspace(0, 4, 240)[:, None]

    def predict(p):
        amplitude, frequency, rate, phase = p.reshape(3, 4).T
        return (np.exp(-rate * t) * np.cos(2 * np.pi * frequency * t + phase)) @ amplitude

    truth = [1, 3.1, 0.6, 0.4, 0.7, 7.7, 1.5, 2.5, 0.3, 12.9, 0.8, 4.4]
    return synthetic("ringdown", predict, truth, [(0, 5), (0.5, 20), (0, 6), (0, 2 * np.pi)] * 3, 0.04)


def rubber() -> Case:
    """Ogden's law with three terms, in simple, planar and equal biaxial tension."""
    stretch = np.linspace(1.1, 6, 16)[:, None]

    def predict(p):
        modulus, power = p.reshape(3, 2).T
        return np.concatenate([(stretch ** (power - 1) - stretch ** (-c * power - 1)) @ modulus for c in (0.5, 1, 2)])

    return synthetic("rubber", predict, [0.63, 1.3, 0.0012, 5, -0.01, -2], [(-5, 5), (-10, 10)] * 3, 0.01, True)


def tracer() -> Case:
    """The breakthrough of a tracer along three flow paths."""
    t = np.linspace(1, 150, 120)[:, None]

    def predict(p):
        mass, arrival, peclet = p.reshape(3, 3).T
        age = t / 10.0**arrival
        return (np.sqrt(10.0**peclet / age**3) * np.exp(-(10.0**peclet) * (1 - age) ** 2 / (4 * age))) @ mass

    truth = [1, 1.15, 2, 0.8, 1.5, 1.6, 0.3, 1.9, 1.8]
    return synthetic("tracer", predict, truth, [(0, 10), (0, 2.5), (0, 3)] * 3, 0.05)


def lensing() -> Case:
    """A microlensing event, with the light of a blended star."""
    t = np.sort(np.random.default_rng(2).uniform(0, 700, 200))

    def predict(p):
        squared = 10.0 ** (2 * p[1]) + ((t - p[0]) / 10.0 ** p[2]) ** 2
        return -2.5 * np.log10(10.0 ** p[3] * (squared + 2) / np.sqrt(squared * (squared + 4)) + p[4])

    bounds = [(0, 700), (-3, 0.5), (-0.5, 2.7), (-2, 1), (0, 5)]
    return synthetic("lensing", predict, [431, -1.1, 1.2, -0.3, 0.6], bounds, 0.02)


def hypocentre() -> Case:
    """An earthquake's place and time, and two wave speeds, from direct and refracted arrivals."""
    stations = np.random.default_rng(5).uniform(-120, 120, (2, 24))

    def predict(p):
        east, north, depth, origin, crust, mantle, moho = p
        distance = np.hypot(stations[0] - east, stations[1] - north)
        refracted = distance / mantle + (2 * moho - depth) * np.sqrt(crust**-2 - mantle**-2)
        return origin + np.minimum(np.hypot(distance, depth) / crust, refracted)

    bounds = [(-300, 300)] * 2 + [(0, 20), (-30, 30), (4, 7), (7.2, 9), (20, 50)]
    return synthetic("hypocentre", predict, [70, -55, 11, 2, 5.9, 8, 27], bounds, 0.05)


def titration() -> Case:
    """The absorbance of a triprotic acid at three wavelengths, against pH."""
    ph = np.linspace(1, 13, 40)[:, None]

    def predict(p):
        species = special.softmax(np.log(10) * (ph * np.arange(4) - np.append(0, np.cumsum(p[:3]))), axis=1)
        return (species @ p[3:].reshape(4, 3)).ravel()

    truth = [3.1, 4.8, 9.6, 0.9, 0.1, 0.2, 0.5, 0.6, 0.2, 0.2, 0.9, 0.5, 0.1, 0.3, 1.1]
    return synthetic("titration", predict, truth, [(0, 14)] * 3 + [(0, 3)] * 12, 0.01)


def absorption() -> Case:
    """Oscillations of the absorption beyond an X-ray edge, from three shells of neighbours."""
    k = np.linspace(3, 14, 150)[:, None]

    def predict(p):
        count, distance, disorder = p[1:].reshape(3, 3).T
        shifted = np.sqrt(k**2 - 0.2625 * p[0])
        wave = np.sin(2 * shifted * distance - 0.6 * shifted) * np.exp(-2 * disorder * shifted**2)
        return (shifted * wave / distance**2) @ count

    truth = [4, 6, 2.05, 0.004, 8, 3.1, 0.008, 6, 3.75, 0.006]
    return synthetic("absorption", predict, truth, [(-15, 15)] + [(0, 15), (1.5, 5), (0.001, 0.03)] * 3, 0.1)


def cases() -> list[Case]:
    makers = retention, spheres, stars, ringdown, rubber, tracer, lensing, hypocentre, titration, absorption
    return [make() for make in makers]
