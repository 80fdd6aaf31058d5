"""Ten more blind fits of published measurements.

The data are not ours to ship. They lie in and beside the folder ENSEMBLE_FIELD, and each folder's SOURCES.md credits
them. Sizes that span decades are given as log10. BEST holds the lowest costs known; a lower one replaces them.
"""

import os
from pathlib import Path

import numpy as np
from scipy import special

from suites.case import Case, with_known_costs
from suites.field import _parratt, fast, load


def beside(path: str, **options):
    return np.loadtxt(Path(os.environ["ENSEMBLE_FIELD"]).parent / path, **options).T


def _sphere(q, radius):
    """The scattering amplitude of a ball, over 4π."""
    return (np.sin(q * radius) - q * radius * np.cos(q * radius)) / q**3


def apoferritin():
    """Neutron scattering from a hollow protein shell."""
    q, intensity, error = beside("saxs/apoferritin.txt", skiprows=5)[:3]

    def residuals(p):
        scale, inner, wall, background = p
        outer = inner + wall
        form = 3 * (_sphere(q, outer) - _sphere(q, inner)) / (outer**3 - inner**3)
        return (scale * form**2 + background - intensity) / error

    return residuals, [(0, 10), (1, 300), (1, 300), (-1, 1)]


def droplets():
    """A microemulsion in three contrasts, which share the core's radius, its spread and the shell's thickness."""
    rows = load("droplets")
    contrast, q, intensity, error = rows[:, rows[3] > 0]
    contrast = contrast.astype(int)
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)

    def residuals(p):
        radius = p[0] * np.exp(p[1] * nodes)
        core, drop = _sphere(q[:, None], radius), _sphere(q[:, None], radius + p[2])
        form = np.choose(contrast[:, None], [core, drop, drop - core]) ** 2 @ weights
        return (1e-8 * p[3:6][contrast] * form + p[6:][contrast] - intensity) / error

    return residuals, [(5, 300), (0, 0.5), (1, 100)] + [(0, 100)] * 3 + [(-1, 2)] * 3


def film():
    """Neutron reflectivity of oxide and polymer on silicon, under heavy water, with the beam's resolution."""
    q, reflectivity, error, resolution = load("film")
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    smeared = (q[:, None] + resolution[:, None] / 2.355 * nodes).ravel()

    def residuals(p):
        scale, background, oxide, oxide_sld, polymer, polymer_sld, water, roughness = p
        sld, thickness = np.array([2.07, oxide_sld, polymer_sld, water]), np.array([oxide, polymer])
        ideal = _parratt(smeared, sld, thickness, np.full(3, roughness)).reshape(-1, 3) @ weights / weights.sum()
        return (scale * ideal + 1e-6 * background - reflectivity) / error

    return residuals, [(0.5, 1.5), (0, 10), (5, 100), (-1, 7), (20, 600), (-1, 7), (5, 7), (1, 15)]


def gamma():
    """Six lines of one width in a gamma-ray spectrum, on a sloping background."""
    channel, counts = load("gamma")

    def residuals(p):
        height, centre = p[3:].reshape(6, 2).T
        lines = np.exp(-0.5 * np.minimum(((channel[:, None] - centre) / p[2]) ** 2, 100)) @ height
        return (p[0] + p[1] * (channel - 450) / 250 + lines - counts) / np.sqrt(counts)

    return residuals, [(0, 200), (-100, 100), (0.5, 10)] + [(0, 5000), (200, 699)] * 6


def hd164922():
    """Two planets, the outer on an eccentric orbit, and three instruments' offsets; 2.5 m/s of jitter."""
    t, v, error, instrument = load("hd164922")
    t, sigma, instrument = t - np.median(t), np.hypot(error, 2.5), instrument.astype(int)

    def residuals(p):
        outer = 2 * np.pi / 10 ** p[0] * t + p[2]
        orbits = p[1] * (np.cos(outer) + p[3] * np.cos(2 * outer + p[4]))  # to first order in the eccentricity
        orbits += p[6] * np.cos(2 * np.pi / 10 ** p[5] * t + p[7])
        return (orbits + p[8:][instrument] - v) / sigma

    turn = 0, 2 * np.pi
    return residuals, [(2.3, 3.7), (0, 30), turn, (0, 0.5), turn, (1, 2.3), (0, 30), turn] + [(-20, 20)] * 3


@fast
def _hymod(p, rain, demand):
    deepest, shape, quick_share, slow_rate, quick_rate = p
    fullest = deepest / (shape + 1)
    soil, slow, quick, flow = 0.0, 0.0, np.zeros(3), np.empty(len(rain))
    for day in range(len(rain)):
        level = deepest * (1 - abs(1 - soil / fullest) ** (1 / (shape + 1)))
        wetter = fullest * (1 - (1 - min((level + rain[day]) / deepest, 1)) ** (shape + 1))
        excess = max(rain[day] - (wetter - soil), 0)
        soil = max(wetter * (1 - demand[day] / fullest), 0)
        slow += (1 - quick_share) * excess
        passing = quick_share * excess
        for tank in range(3):
            quick[tank] += passing
            passing = quick_rate * quick[tank]
            quick[tank] -= passing
        flow[day] = passing + slow_rate * slow
        slow *= 1 - slow_rate
    return flow


def hymod():
    """The HYMOD rainfall-runoff model of a catchment of 1.783 square km, after a year to warm up."""
    rain, demand, flow = load("hymod")
    seen = np.isfinite(flow)
    bounds = [(1, 500), (0.1, 2), (0.1, 0.99), (0.001, 0.1), (0.1, 0.99)]
    return lambda p: (_hymod(p, rain, demand) * (1783 / 86.4) - flow)[seen], bounds


@fast
def _conversion(k, y):
    share = y[0] / ((k[1] + k[4]) * y[0] + y[1])
    methanol = -(2 * k[1] + k[2] + k[3]) * y[0] + k[0] * y[1] * share
    olefins = k[0] * share * (k[1] * y[0] - y[1]) + k[2] * y[0]
    return np.array([methanol, olefins, k[0] * share * (y[1] + k[4] * y[0]) + k[3] * y[0]])


@fast
def _methanol(k, t):
    y, out = np.array([1.0, 0, 0]), np.empty((3, len(t)))
    for i in range(len(t)):
        h = (t[i] - (t[i - 1] if i else 0)) / 6
        for _ in range(6):  # Runge and Kutta's steps
            a = _conversion(k, y)
            b = _conversion(k, y + h / 2 * a)
            c = _conversion(k, y + h / 2 * b)
            y = y + h / 6 * (a + 2 * b + 2 * c + _conversion(k, y + h * c))
        out[:, i] = y
    return out


def methanol():
    """Five rate constants of the conversion of methanol to hydrocarbons."""
    d = load("methanol")
    return lambda p: (_methanol(p, d[0]) - d[1:]).ravel(), [(0, 30)] * 5


def raman():
    """Five Gaussian bands of a silicate glass, on a straight baseline."""
    shift, counts = load("raman")

    def residuals(p):
        height, centre, width = p[2:].reshape(5, 3).T
        bands = np.exp(-np.log(2) * np.minimum(((shift[:, None] - centre) / width) ** 2, 100)) @ height
        return (p[0] + p[1] * (shift - 1075) / 225 + bands - counts) / np.sqrt(counts)

    return residuals, [(0, 1e4), (-5e3, 5e3)] + [(0, 3e4), (850, 1300), (5, 150)] * 5


def dalem():
    """A pumping test in a leaky aquifer, by Hantush and Jacob's well function."""
    wells = {r: beside(f"pumping/dalem_p{r}.txt") for r in (30, 60, 90, 120)}
    t, head = np.hstack(list(wells.values()))
    distance = np.concatenate([np.full(rows.shape[1], r) for r, rows in wells.items()])
    nodes, weights = special.roots_legendre(40)

    def residuals(p):
        transmissivity, storativity, resistance = 10.0**p
        u = distance**2 * storativity / (4 * transmissivity * t)
        length = np.log(1 + 30 / u) / 2
        y = u[:, None] * np.exp(length[:, None] * (nodes + 1))
        well = length * (np.exp(-y - distance[:, None] ** 2 / (4 * transmissivity * resistance * y)) @ weights)
        return -761 / (4 * np.pi * transmissivity) * well - head

    return residuals, [(-2, 6), (-8, 0), (-1, 7)]


def prairie():
    """The place, strength and bearing of Project Prairie Grass's source, and how fast its plume widens and thins."""
    _, _, east, north, measured = beside("plume/prairie_grass_run21.csv", delimiter=",", skiprows=1)

    def residuals(p):
        x, y, bearing, strength, spread, widening, thinning = p
        offset = (east - x + 1j * (north - y)) * np.exp(-1j * bearing)
        downwind = np.maximum(offset.real, 1) / 100
        width = spread * downwind**widening
        plume = 10**strength / downwind**thinning * np.exp(-0.5 * (offset.imag / width) ** 2) * (offset.real > 0)
        return np.sqrt(plume + 0.01) - np.sqrt(measured)

    return residuals, [(-500, 500)] * 2 + [(-np.pi, np.pi), (0, 5), (1, 50), (0.3, 1.3), (0.5, 3)]


BEST = {
    apoferritin: 836.981301,
    droplets: 7392.86613,
    film: 1074.32089,
    gamma: 942.058081,
    hd164922: 447.027103,
    hymod: 82288.7864,
    methanol: 0.00902229839,
    raman: 31.237587,
    dalem: 0.00178546367,
    prairie: 6.59408398,
}


def cases() -> list[Case]:
    return with_known_costs(BEST)
