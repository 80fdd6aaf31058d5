"""Blind fits of published measurements. BEST holds the lowest costs known; a lower one replaces them.

The data are not ours to ship. Set ENSEMBLE_FIELD to the folder of their tables, whose SOURCES.md credits each.
"""

import os
from pathlib import Path

import numpy as np
from numba import njit

from suites.case import Case, with_known_costs

fast = njit(error_model="numpy")


def load(name):
    return np.ascontiguousarray(np.loadtxt(Path(os.environ["ENSEMBLE_FIELD"], f"{name}.txt")).T)


@fast
def _pinene(k, t):
    a, out = k[0] + k[1], np.empty((5, len(t)))
    rates = np.zeros((5, 5))
    rates[0, 0], rates[1, 0], rates[2, 0] = -a, k[0], k[1]
    rates[2, 2], rates[3, 2], rates[4, 2] = -k[2] - k[3], k[2], k[3]
    rates[2, 4], rates[4, 4] = k[4], -k[4]
    for i in range(len(t)):  # exp(rates t) - 1, by scaling and squaring
        m = rates * (t[i] / 2.0**26)
        m2 = m @ m
        e = m + m2 / 2 + m2 @ m / 6
        for _ in range(26):
            e = 2 * e + e @ e
        out[:, i] = 100 * e[:, 0]
    out[0] += 100
    return out


def pinene():
    """Five rate constants of the isomerisation of alpha-pinene."""
    d = load("pinene")
    return lambda p: (_pinene(p, d[0]) - d[1:]).ravel(), [(0, 1)] * 5


def diode():
    """The double-diode model of the RTC France cell, in the literature's box; saturation currents in microamperes."""
    v, i = load("diode")
    thermal = 1.3806503e-23 * 306.15 / 1.60217646e-19

    def residuals(p):
        light, series, shunt, i1, n1, i2, n2 = p
        u = v + series * i
        return light - 1e-6 * (i1 * np.expm1(u / (n1 * thermal)) + i2 * np.expm1(u / (n2 * thermal))) - u / shunt - i

    return residuals, [(0, 1), (0, 0.5), (0, 100)] + [(0, 1), (1, 2)] * 2


@fast
def _hbv(p, temperature, rain, demand):
    threshold, melting, catch, holding, capacity, wilting, beta, percolation, spill, k0, k1, k2, base = p
    snow, water, soil, upper, lower, runoff = 0.0, 0.0, capacity / 2, 0.0, 0.0, np.zeros(len(rain))
    for i in range(len(rain)):
        warmth = temperature[i] - threshold
        if warmth < 0:
            frozen = min(-0.05 * melting * warmth, water)
            snow, water = snow + catch * rain[i] + frozen, water - frozen
        else:
            melt = min(melting * warmth, snow)
            snow, water = snow - melt, water + melt + rain[i]
        inflow = max(water - holding * snow, 0.0)
        water -= inflow
        recharge = inflow * (soil / capacity) ** beta if inflow > 0 else 0.0
        soil += inflow - recharge
        recharge += max(soil - capacity, 0.0)
        soil = min(soil, capacity)
        soil = max(soil - demand[i] * min(soil / (wilting * capacity), 1.0), 0.0)
        down = min(percolation, upper + recharge)
        upper, lower = upper + recharge - down, lower + down
        q0 = k0 * max(upper - spill, 0.0)
        q1, q2 = k1 * (upper - q0), k2 * lower
        upper, lower, runoff[i] = upper - q0 - q1, lower - q2, q0 + q1 + q2
    out, before = np.zeros(len(rain)), 0.0
    for lag in range(int(np.ceil(base))):  # a triangular unit hydrograph
        s = min((lag + 1) / base, 1.0)
        area = 2 * s * s if s < 0.5 else 1 - 2 * (1 - s) ** 2
        for i in range(lag, len(rain)):
            out[i] += (area - before) * runoff[i - lag]
        before = area
    return out


def hbv():
    """HBV with snow on the Fulda (2,976 square km), 1980-82, with Oudin's evaporation. Its cost has jumps."""
    temperature, rain, flow = load("fulda")
    day, latitude = 2 * np.pi * (np.arange(len(rain)) + 1) / 365.25, np.radians(50.7)
    tilt = 0.409 * np.sin(day - 1.39)
    sunset = np.arccos(-np.tan(latitude) * np.tan(tilt))
    sun = 37.6 * (1 + 0.033 * np.cos(day))
    sun *= sunset * np.sin(latitude) * np.sin(tilt) + np.cos(latitude) * np.cos(tilt) * np.sin(sunset)
    demand = sun / 2.45 * np.maximum(temperature + 5, 0) / 100
    bounds = [(-3, 3), (0.5, 10), (0.4, 1.6), (0, 0.2), (50, 700), (0.3, 1), (1, 6)]
    bounds += [(0, 6), (0, 100), (0.05, 0.99), (0.01, 0.5), (0.001, 0.15), (1, 7)]
    return lambda p: _hbv(p, temperature, rain, demand)[365:] * (2976 / 86.4) - flow[365:], bounds


@fast
def _parratt(q, sld, thickness, roughness):
    """Reflectivity; sld (1e-6/A^2) runs from the fronting to the backing, with a roughness for each interface."""
    out = np.empty(len(q))
    for i in range(len(q)):
        r, below = 0j, 0j
        for j in range(len(sld) - 1, -1, -1):
            square = q[i] ** 2 / 4 - 4e-6 * np.pi * (sld[j] - sld[0])
            k = complex(np.sqrt(square), 0) if square > 0 else complex(0, np.sqrt(-square) + 1e-30)
            if j < len(sld) - 1:
                damping = -2 * k * below * roughness[j] ** 2
                f = (k - below) / (k + below) * (np.exp(damping.real) if damping.imag == 0 else np.exp(damping))
                if j < len(sld) - 2:
                    r *= np.exp(2j * below * thickness[j])
                r = (f + r) / (1 + f * r)
            below = k
        out[i] = r.real**2 + r.imag**2
    return out


@fast
def _bilayer(p, q, ends):
    out, layers = np.empty(len(q)), p[:12].copy().reshape(4, 3)
    for c in range(3):
        solvent, scale, background = p[13 + 3 * c : 16 + 3 * c]
        sld = np.empty(6)
        sld[0], sld[1:5], sld[5] = 2.07, layers[:, 1] + layers[:, 2] * (solvent - layers[:, 1]), solvent
        curve = _parratt(q[ends[c] : ends[c + 1]], sld, layers[:, 0].copy(), np.full(5, p[12]))
        out[ends[c] : ends[c + 1]] = scale * curve + 1e-6 * background
    return out


def bilayer():
    """A lipid bilayer on oxide in three waters: four free slabs (thickness, SLD, water share). No smearing."""
    contrast, q, r, dr, _ = load("bilayer")
    ends = np.searchsorted(contrast, np.arange(4))
    bounds = [(0, 60), (-1, 7), (0, 1)] * 4 + [(1, 10)]
    for solvent in (5.5, 6.4), (0, 5), (-0.6, 0.5):
        bounds += [solvent, (0.7, 1.3), (-2, 5)]
    return lambda p: (_bilayer(p, q, ends) - r) / dr, bounds


@fast
def _circuit(p, log_s):
    z = 10.0 ** p[0] * np.exp(log_s) + 10.0 ** p[1] + 10.0 ** p[2] * np.exp(-p[3] * log_s)
    for j in range(4, len(p), 3):
        z += 1 / (10.0 ** -p[j] + 10.0 ** p[j + 1] * np.exp(p[j + 2] * log_s))
    return z


def battery():
    """Impedance of a lithium-ion cell: L, R, a diffusion CPE and three R||CPE arcs, weighted by modulus."""
    f, real, imaginary = load("battery")
    z, log_s = real + 1j * imaginary, np.log(2j * np.pi * f)
    bounds = [(-10, -4), (-5, 1), (-5, 1), (0.2, 1)] + [(-5, 1), (-4, 4), (0.3, 1)] * 3
    return lambda p: ((_circuit(p, log_s) - z) / abs(z)).view(float), bounds


@fast
def _lorentz(p, w):
    eps = p[0] - p[1] ** 2 / (w * (w + 1j * p[2]))
    for j in range(3, len(p), 3):
        eps += p[j] * p[j + 1] ** 2 / (p[j + 1] ** 2 - w * (w + 1j * p[j + 2]))
    return eps


def gold():
    """A Drude term and five Lorentz oscillators for gold's permittivity, in eV, weighted by modulus."""
    wavelength, n, k = load("gold")
    w, eps = 1.23984 / wavelength, (n + 1j * k) ** 2
    bounds = [(1, 10), (1, 20), (0, 1)] + [(0, 10), (0.1, 15), (0.01, 10)] * 5
    return lambda p: ((_lorentz(p, w) - eps) / abs(eps)).view(float), bounds


def toi141():
    """Two circular orbits (log10 period, 0.5 to 100 days) and four instruments' offsets; 2 m/s of jitter."""
    t, v, error, instrument = load("toi141")
    t, sigma, instrument = t - np.median(t), np.hypot(error, 2), instrument.astype(int)

    def residuals(p):
        orbits = p[1] * np.cos(2 * np.pi / 10 ** p[0] * t + p[2]) + p[4] * np.cos(2 * np.pi / 10 ** p[3] * t + p[5])
        return (orbits + p[6:][instrument] - v) / sigma

    return residuals, [(-0.3, 2), (0, 30), (0, 2 * np.pi)] * 2 + [(-50, 50)] * 4


def muon():
    """Muon precession in four detectors, sharing a frequency and a Gaussian damping."""
    d = load("muon")
    t, y, sigma = d[0], d[1::2], d[2::2]

    def residuals(p):
        level, amplitude, phase = p[2:].reshape(4, 3).T[:, :, None]
        wave = np.exp(2j * np.pi * p[0] * t - (p[1] * t) ** 2)
        return ((level + (amplitude * np.exp(1j * phase) * wave).real - y) / sigma).ravel()

    return residuals, [(0, 7.5), (0, 2)] + [(-0.5, 0.5), (0, 0.5), (-np.pi, np.pi)] * 4


@fast
def _peaks(p, x, lorentzian):
    """Pseudo-Voigt peaks (height, centre, half width) on a line through p[0] and p[1]."""
    out = p[0] + (p[1] - p[0]) * (x - x[0]) / (x[-1] - x[0])
    for j in range(2, len(p), 3):
        for i in range(len(x)):
            u = ((x[i] - p[j + 1]) / p[j + 2]) ** 2
            out[i] += p[j] * (lorentzian / (1 + u) + ((1 - lorentzian) * np.exp(-np.log(2) * u) if u < 60 else 0))
    return out


def powder():
    """Eight Bragg peaks in time-of-flight neutron diffraction, each anywhere in the window."""
    x, y, sigma = load("powder")
    bounds = [(0, 1), (0, 0.5), (0, 0.5)] + [(0, 3), (2500, 5800), (2, 100)] * 8
    return lambda p: (_peaks(p[1:], x, p[0]) - y) / sigma, bounds


BEST = {
    pinene: 19.8721669,
    diode: 2.50971886e-05,
    hbv: 129986.712,
    bilayer: 674.864706,
    battery: 0.0032578166,
    gold: 0.115262336,
    toi141: 235.106854,
    muon: 1399.6756,
    powder: 3251.43732,
}


def cases() -> list[Case]:
    return with_known_costs(BEST)
