"""Six synthetic problems, of families that the other suites lack."""

import numpy as np

from suites.case import Case, synthetic


def impedance() -> Case:
    """Two depressed arcs and a diffusion tail, in an electrochemical spectrum."""
    jw = 1j * np.geomspace(1e-2, 1e6, 40)

    def predict(p):
        z = p[0] + p[7] / np.sqrt(jw) + sum(r / (1 + (jw * 10**tau) ** a) for r, tau, a in p[1:7].reshape(2, 3))
        return np.r_[z.real, z.imag]

    bounds = [(0, 1e3)] + [(0, 1e4), (-8, 3), (0.3, 1)] * 2 + [(0, 1e3)]
    return synthetic("impedance", predict, [12, 80, -4.2, 0.9, 300, -1.5, 0.75, 25], bounds, 1.0)


def chirp() -> Case:
    """A pulse whose frequency sweeps."""
    t = np.linspace(0, 10, 150)

    def predict(p):
        return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2)) * np.cos(p[3] * t + p[4] * t**2 + p[5])

    bounds = [(0, 10), (0, 10), (0.2, 10), (0, 15), (-1, 1), (-4, 4)]
    return synthetic("chirp", predict, [2, 6, 2.5, 4, 0.35, 1], bounds, 0.2)


def gravity() -> Case:
    """Three buried masses, from a grid of gravity stations."""
    east, north = (axis.ravel() for axis in np.meshgrid(np.linspace(0, 1000, 9), np.linspace(0, 1000, 9)))

    def predict(p):
        masses = p[1:].reshape(3, 4)
        return p[0] + sum(1e4 * m * z / ((east - x) ** 2 + (north - y) ** 2 + z**2) ** 1.5 for m, x, y, z in masses)

    truth = [1, 5, 250, 300, 120, -3, 600, 450, 90, 12, 700, 800, 250]
    return synthetic("gravity", predict, truth, [(-9, 9)] + [(-50, 50), (0, 1000), (0, 1000), (20, 600)] * 3, 0.03)


def biphasic() -> Case:
    """A dose response that rises and then falls, with raw concentrations as parameters."""
    dose = np.geomspace(1e-10, 1e-3, 30)

    def predict(p):
        return p[0] + p[1] / (1 + (p[2] / dose) ** p[3]) / (1 + (dose / p[4]) ** p[5])

    bounds = [(-100, 100), (0, 1000), (0, 1e-2), (0.2, 6), (0, 1e-2), (0.2, 6)]
    return synthetic("biphasic", predict, [5, 90, 3e-8, 1.4, 2e-5, 2], bounds, 2.0)


def network() -> Case:
    """A small neural network: four tanh units."""
    x = np.linspace(-3, 3, 60)

    def predict(p):
        return p[0] + sum(a * np.tanh(w * (x - c)) for a, w, c in p[1:].reshape(4, 3))

    truth = [0, 1, 3, -2, -1.5, 2, -0.7, 1.2, 4, 0.6, -0.8, 3, 2]
    return synthetic("network", predict, truth, [(-5, 5)] + [(-5, 5), (0.2, 8), (-3, 3)] * 4, 0.02)


def transit() -> Case:
    """Periodic dips in a light curve."""
    t = np.linspace(0, 30, 240)

    def predict(p):
        return p[0] - p[1] * np.exp(-((np.sin(np.pi * (t - p[2]) / p[3]) * p[3] / (np.pi * p[4])) ** 2))

    bounds = [(0, 2), (0, 0.5), (0, 10), (1, 10), (0.05, 1)]
    return synthetic("transit", predict, [1, 0.02, 1.3, 4.37, 0.25], bounds, 0.002)


def cases() -> list[Case]:
    return [make() for make in (impedance, chirp, gravity, biphasic, network, transit)]
