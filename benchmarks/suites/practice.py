"""Ten synthetic problems from other fields, for tuning. `unseen.py` has ten more, which show what is general.

Sizes that span decades are given as log10.
"""

import numpy as np
from scipy import linalg, special

from suites.case import Case, synthetic


def sounding() -> Case:
    """Magnetotelluric apparent resistivity and phase over four layers."""
    omega = 2 * np.pi * np.geomspace(1e-3, 1e3, 37)
    i_omega_mu = 4e-7j * np.pi * omega

    def predict(p):
        resistivity, thickness = 10.0 ** p[:4], 10.0 ** p[4:]
        z = np.sqrt(i_omega_mu * resistivity[3])
        for layer in 2, 1, 0:
            own = np.sqrt(i_omega_mu * resistivity[layer])
            t = np.tanh(own / resistivity[layer] * thickness[layer])
            z = own * (z + own * t) / (own + z * t)
        return np.concatenate([np.log(abs(z) ** 2 / abs(i_omega_mu)), 2 * np.angle(z)])

    return synthetic("sounding", predict, [2.2, 0.8, 3, 1.3, 2.4, 2.9, 4], [(-1, 5)] * 4 + [(1, 5)] * 3, 0.03)


def modes() -> Case:
    """The magnitude of a structure's frequency response, with four modes."""
    f = np.linspace(2, 200, 300)[:, None]

    def predict(p):
        residue, natural, damping = p.reshape(4, 3).T
        return np.log(abs((residue / (1 - (f / natural) ** 2 + 2j * damping * f / natural)).sum(axis=1)))

    truth = [1, 18, 0.03, -0.5, 57, 0.02, 0.3, 109, 0.015, -0.2, 163, 0.02]
    return synthetic("modes", predict, truth, [(-3, 3), (2, 220), (0.002, 0.2)] * 4, 0.03)


def chromatogram() -> Case:
    """Five tailing peaks, which share the time constant of their tails."""
    t = np.linspace(0, 20, 300)[:, None]

    def predict(p):
        area, centre, width = p[2:].reshape(5, 3).T
        z = (t - centre) / width
        return p[1] + np.exp((width / p[0]) ** 2 / 2 - (t - centre) / p[0] + special.log_ndtr(z - width / p[0])) @ area

    truth = [0.4, 0.1, 5, 3, 0.12, 2, 4, 0.15, 8, 9, 0.2, 1, 13.5, 0.25, 3, 15, 0.3]
    return synthetic("chromatogram", predict, truth, [(0.05, 2), (-1, 1)] + [(0, 20), (0, 20), (0.03, 1)] * 5, 0.03)


def coating() -> Case:
    """Reflectance of two clear films on silicon, at normal incidence."""
    wavelength = np.linspace(400, 900, 120)

    def predict(p):
        admittance = 3.9 + 0.05j
        for thickness, index in p.reshape(2, 2):
            t = np.tan(2 * np.pi * index * thickness / wavelength)
            admittance = (admittance + 1j * index * t) / (1 + 1j * admittance * t / index)
        return abs((1 - admittance) / (1 + admittance)) ** 2

    return synthetic("coating", predict, [820, 1.46, 310, 2.05], [(10, 2000), (1.2, 2.8)] * 2, 0.004)


def compartments() -> Case:
    """An oral drug and its metabolite in plasma, with one peripheral compartment."""
    t = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24, 36, 48])

    def predict(p):
        absorbed, out, back, metabolised, cleared, volume, other_volume = 10.0**p
        rates = np.diag([-absorbed, -out - metabolised, -back, -cleared])
        rates[[1, 2, 1, 3], [0, 1, 2, 1]] = absorbed, out, back, metabolised
        amounts = linalg.expm(rates * t[:, None, None])[:, :, 0]
        return np.log(np.abs(np.concatenate([amounts[:, 1] / volume, amounts[:, 3] / other_volume])) + 1e-9)

    truth = np.log10([1.8, 0.5, 0.15, 0.3, 0.08, 12, 30])
    return synthetic("compartments", predict, truth, [(-4, 3)] * 5 + [(-1, 4)] * 2, 0.05)


def dipoles() -> Case:
    """Two buried magnetic dipoles, from the vertical field on a grid."""
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0, 10, 12)] * 2))

    def predict(p):
        field = 0
        for east, north, depth, *moment in p.reshape(2, 6):
            r = np.array([x - east, y - north, np.full(x.size, depth)])
            squared = (r * r).sum(axis=0)
            field = field + (3 * (moment @ r) * depth / squared - moment[2]) / squared**1.5
        return field

    truth = [3, 6.5, 1.2, 2, -1, 4, 6.8, 3.1, 2, -6, 5, 9]
    return synthetic("dipoles", predict, truth, ([(0, 10), (0, 10), (0.3, 5)] + [(-50, 50)] * 3) * 2, 0.02)


def yields() -> Case:
    """Svensson's curve of interest rates."""
    t = np.geomspace(0.1, 30, 40)[:, None]

    def predict(p):
        slope = -np.expm1(-t / p[4:]) / (t / p[4:])
        return p[0] + p[1] * slope[:, 0] + (slope - np.exp(-t / p[4:])) @ p[2:4]

    return synthetic("yields", predict, [4, -3, -4, 6, 0.9, 7], [(0, 15)] + [(-30, 30)] * 3 + [(0.05, 30)] * 2, 0.01)


def sextet() -> Case:
    """A Mössbauer spectrum of two magnetic sites."""
    v = np.linspace(-11, 11, 256)[:, None]
    places, depths = np.array([-1, -0.579, -0.158, 0.158, 0.579, 1]), np.array([3, 2, 1, 1, 2, 3])

    def predict(p):
        sites = p[1:].reshape(2, 4)
        return p[0] - sum(a / (1 + ((v - shift - split * places) / w) ** 2) @ depths for a, shift, split, w in sites)

    truth = [1, 0.02, 0.28, 7.9, 0.16, 0.03, 0.66, 7.4, 0.2]
    return synthetic("sextet", predict, truth, [(0.5, 1.5)] + [(0, 0.2), (-2, 2), (0, 10), (0.05, 1)] * 2, 0.002)


def outbreak() -> Case:
    """Three waves of an epidemic as logistic pulses, on a log scale."""
    day = np.arange(0.0, 400, 4)[:, None]

    def predict(p):
        size, peak, width = p.reshape(3, 3).T
        return np.log(1 + np.cosh((day - peak) / (2 * width)) ** -2.0 @ 10.0**size)

    truth = [3, 60, 7, 2.2, 170, 12, 3.6, 310, 9]
    return synthetic("outbreak", predict, truth, [(0, 6), (0, 400), (2, 40)] * 3, 0.1)


def echoes() -> Case:
    """Three overlapping echoes of an ultrasonic pulse, whose frequency and length are unknown too."""
    t = np.linspace(0, 10, 300)[:, None]

    def predict(p):
        amplitude, delay = p[2:].reshape(3, 2).T
        return (np.exp(-(((t - delay) / p[1]) ** 2)) * np.cos(2 * np.pi * p[0] * (t - delay))) @ amplitude

    truth = [2.25, 0.6, 1, 2.1, -0.6, 5.3, 0.4, 6.2]
    return synthetic("echoes", predict, truth, [(0.5, 6), (0.1, 2)] + [(-2, 2), (0, 10)] * 3, 0.03)


def cases() -> list[Case]:
    makers = sounding, modes, chromatogram, coating, compartments, dipoles, yields, sextet, outbreak, echoes
    return [make() for make in makers]
