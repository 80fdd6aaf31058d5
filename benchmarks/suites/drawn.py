"""Thirty kinds of synthetic problem, whose true parameters are drawn at random. So no tuning can fit one answer.

Each kind gives its model, a typical answer, the box, and the noise. Sizes that span decades are often given as log10.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from suites.case import Case, synthetic

SCATTER = 0.2  # of each typical value, or of a fifth of its box if that is less
TURN = -np.pi, np.pi


def column(low, high, count, spacing=np.linspace):
    return spacing(low, high, count)[:, None]


def arrhenius():
    """Consecutive reactions with a side branch, at four temperatures."""
    t, kelvin = (axis.ravel()[:, None] for axis in np.meshgrid(np.geomspace(1, 300, 10), [330, 350, 370, 390]))

    def predict(p):
        first, second, side = (10.0 ** p[::2] * np.exp(-p[1::2] / (0.008314 * kelvin))).T
        left = np.exp(-(first + side) * t[:, 0])
        return np.append(left, first * (left - np.exp(-second * t[:, 0])) / (second - first - side + 1e-12))

    return predict, [7, 60, 9, 76, 4, 45], [(2, 12), (20, 120)] * 3, 0.01


def prony():
    """Storage and loss moduli of a polymer with four relaxation times."""
    w = column(1e-3, 1e4, 40, np.geomspace)

    def predict(p):
        x = w * 10.0 ** p[2::2]
        return np.append(p[0] + (x**2 / (1 + x**2)) @ p[1::2], (x / (1 + x**2)) @ p[1::2])

    return predict, [2, 300, -3, 90, -1.4, 30, 0.2, 8, 1.8], [(0, 100)] + [(0, 2000), (-6, 5)] * 4, 0.02, True


def dielectric():
    """Two Havriliak–Negami relaxations and a conductivity."""
    w = column(0.1, 1e7, 50, np.geomspace)

    def predict(p):
        strength, tau, alpha, beta = p[2:].reshape(2, 4).T
        eps = p[0] - 1j * 10.0 ** p[1] / w[:, 0] + (1 + (1j * w * 10.0**tau) ** alpha) ** -beta @ strength
        return np.append(eps.real, -eps.imag)

    box = [(1, 10), (-4, 3)] + [(0, 50), (-9, 2), (0.1, 1), (0.1, 1)] * 2
    return predict, [2.5, -0.3, 8, -2, 0.8, 0.5, 1.2, -5.5, 0.5, 0.8], box, 0.01, True


def boundary():
    """Drawdown in five wells, near a river whose place is unknown."""
    wells = np.random.default_rng(1).uniform(-150, 150, (2, 5))
    t = column(0.01, 30, 14, np.geomspace)

    def predict(p):
        transmissivity, storage = 10.0 ** p[:2]
        image = 2 * p[2] * np.array([[np.cos(p[3])], [np.sin(p[3])]])
        real, mirrored = (
            special.exp1(((wells - at) ** 2).sum(0) * storage / (4 * transmissivity * t)) for at in (0, image)
        )
        return (80 / transmissivity * (real - p[4] * mirrored)).ravel()

    return predict, [2.1, -3.2, 300, 1.2, 0.8], [(-1, 5), (-6, 0), (150, 3000), TURN, (-1, 1)], 0.01


def film():
    """X-ray reflectivity of two layers, in the kinematic approximation, on a log scale."""
    q = column(0.04, 0.45, 130)

    def predict(p):
        thickness, density, roughness = p[2:].reshape(2, 3).T
        steps = np.diff([0, *density, 20.0]) * np.exp(-((q * [*roughness, p[1]]) ** 2) / 2)
        return np.log(np.abs((steps * np.exp(1j * q * np.cumsum([0, *thickness]))).sum(1)) ** 2 + p[0] * q[:, 0] ** 4)

    return predict, [20, 3, 45, 11, 4, 130, 33, 3], [(0, 300), (1, 10)] + [(5, 300), (0, 60), (1, 12)] * 2, 0.06


def ellipsometry():
    """An absorbing Cauchy film on silicon, at two angles."""
    wavelength = np.linspace(0.4, 0.9, 40)

    def predict(p):
        n = np.array([1 + 0j * wavelength, p[1] + p[2] / wavelength**2 - 1j * p[3], 3.4 + 0.25 / wavelength**2 - 0.03j])
        cosine = np.sqrt(1 - (np.sin(np.radians([60, 72]) + p[4])[:, None, None] / n) ** 2)
        phase = np.exp(-4j * np.pi * p[0] * n[1] * cosine[:, 1] / wavelength)
        top, bottom = np.moveaxis(
            [-np.diff(y, axis=1) / (y[:, 1:] + y[:, :-1]) for y in (cosine / n, cosine * n)], 2, 0
        )
        parallel, across = (top + bottom * phase) / (1 + top * bottom * phase)
        rho = (parallel / across).ravel()
        return np.concatenate([1 - abs(rho) ** 2, 2 * rho.real, 2 * rho.imag]) / np.tile(1 + abs(rho) ** 2, 3)

    return predict, [0.62, 1.7, 0.02, 0.01, 0.004], [(0, 3), (1.2, 3), (0, 0.2), (0, 0.3), (-0.03, 0.03)], 0.004


def fano():
    """Three asymmetric resonances on a slope."""
    x = column(0, 100, 160)

    def predict(p):
        height, centre, width, skew = p[2:].reshape(3, 4).T
        e = (x - centre) / width
        return p[0] + p[1] * x[:, 0] + ((skew + e) ** 2 / (1 + e**2) - 1) / (1 + skew**2) @ height

    box = [(0, 10), (-0.1, 0.1)] + [(0, 10), (0, 100), (0.3, 20), (-8, 8)] * 3
    return predict, [3, 0.01, 2, 24, 2, 1.5, 1, 52, 4, -2.5, 1.4, 75, 1.5, 0.6], box, 0.04


def binary():
    """Radial velocities of both stars of an eccentric pair."""
    t = np.sort(np.random.default_rng(3).uniform(-150, 150, 36))

    def predict(p):
        period, eccentricity, passage, periastron, first, second, drift = p
        anomaly = mean = 2 * np.pi * t / period + passage
        for _ in range(5):
            anomaly = anomaly - (anomaly - eccentricity * np.sin(anomaly) - mean) / (1 - eccentricity * np.cos(anomaly))
        true = 2 * np.arctan(np.sqrt((1 + eccentricity) / (1 - eccentricity)) * np.tan(anomaly / 2))
        shape = np.cos(true + periastron) + eccentricity * np.cos(periastron)
        return drift + np.append(first * shape, -second * shape)

    return predict, [37, 0.4, 1, -2, 30, 45, 9], [(8, 200), (0, 0.8), TURN, TURN, (0, 200), (0, 200), (-99, 99)], 1.5


def galaxy():
    """Surface brightness of a bulge, a disc and a ring, in magnitudes."""
    r = np.geomspace(0.3, 120, 70)

    def predict(p):
        bulge = 10.0 ** (-0.4 * p[0]) * np.exp(-(2 * p[2] - 1 / 3) * ((r / p[1]) ** (1 / p[2]) - 1))
        ring = 10.0 ** (-0.4 * p[5]) * np.exp(-(((r - p[6]) / p[7]) ** 2))
        return -2.5 * np.log10(bulge + 10.0 ** (-0.4 * p[3]) * np.exp(-r / p[4]) + ring + 1e-14)

    box = [(14, 28), (0.3, 100), (0.4, 8), (14, 28), (1, 200), (14, 28), (0, 120), (1, 40)]
    return predict, [19, 4, 2.2, 20.5, 28, 22, 45, 7], box, 0.03


def synergy():
    """Two drugs on a grid of doses, each of which alters the other's potency."""
    a, b = (axis.ravel() for axis in np.meshgrid(*[np.geomspace(0.01, 100, 8)] * 2))

    def predict(p):
        first, second = (a / p[0]) ** p[1], (b / p[2]) ** p[3]
        states = np.array([np.ones(a.size), first, second, p[4] * first * second])
        return p[5:] @ (states / states.sum(0))

    return (
        predict,
        [0.6, 1.4, 5, 0.9, 6, 1, 0.45, 0.3, 0.05],
        [(1e-3, 500), (0.2, 6)] * 2 + [(0, 100)] + [(0, 2)] * 4,
        0.02,
    )


def grains():
    """A distribution of grain sizes with five modes."""
    x = column(-2, 10, 100)

    def predict(p):
        share, centre, width = p.reshape(5, 3).T
        return (np.exp(-(((x - centre) / width) ** 2) / 2) / width) @ share

    truth = [1, 0.4, 0.5, 2.5, 2.2, 0.6, 0.8, 3.9, 0.35, 1.6, 5.8, 0.9, 0.5, 8.2, 0.5]
    return predict, truth, [(0, 10), (-2, 10), (0.1, 4)] * 5, 0.03


def survey():
    """Six points in a plane, from their distances to three heartbeats and to their neighbours."""
    heartbeats = np.array([0, 100, 30 + 90j])
    first, second = np.triu_indices(9, 1)
    kept = (second >= 3) & ((first + 2 * second) % 5 != 0) & ((first + second) % 4 != 0)

    def predict(p):
        points = np.append(heartbeats, p[::2] + 1j * p[1::2])
        return np.abs(points[first[kept]] - points[second[kept]])

    return predict, [-60, 40, 130, 80, 50, -70, 20, 150, 160, -30, -40, -90], [(-250, 250)] * 12, 0.3


def camera():
    """The pose, focal length and distortion of a camera, from twenty marks."""
    marks = np.random.default_rng(4).uniform(-1, 1, (20, 3))

    def predict(p):
        seen = marks.copy()
        for (i, j), angle in zip([(0, 1), (1, 2), (0, 1)], p[:3], strict=True):
            turned = (seen[:, i] + 1j * seen[:, j]) * np.exp(1j * angle)
            seen[:, i], seen[:, j] = turned.real, turned.imag
        image = (seen[:, :2] + p[3:5]) / (seen[:, 2:] + p[5])
        return (p[6] * image * (1 + p[7] * (image**2).sum(1, keepdims=True))).ravel()

    box = [TURN, (0, np.pi), TURN, (-5, 5), (-5, 5), (2, 30), (100, 5000), (-1, 1)]
    return predict, [2, 1.1, -1.5, 0.5, -0.8, 5, 900, -0.2], box, 0.7


def plant():
    """The step response of an underdamped process with a lag, a zero and a dead time."""
    t = np.linspace(0, 60, 120)

    def predict(p):
        gain, delay, rate, frequency, lag, zero = p
        poles = np.array([-rate + 1j * frequency, -rate - 1j * frequency, -1 / lag])
        gaps = (poles[:, None] - poles + np.eye(3)).prod(1)
        residues = -poles.prod() * (1 + zero * poles) / (poles * gaps)
        return gain * (1 + (np.exp(np.maximum(t - delay, 0)[:, None] * poles) @ residues).real)

    return predict, [2, 6, 0.12, 0.9, 7, -3], [(-10, 10), (0, 30), (0.01, 3), (0.05, 5), (0.2, 50), (-20, 20)], 0.03


def filtering():
    """The gain of a filter, in decibels, with two pairs of poles and a pair of zeros."""
    s = 1j * column(0.05, 50, 90, np.geomspace)

    def predict(p):
        frequency, damping = 10.0 ** p[1::2], p[2::2]
        return p[0] + 20 * np.log10(np.abs(1 + 2 * damping * s / frequency + (s / frequency) ** 2)) @ [-1, -1, 1]

    return predict, [6, -0.4, 0.15, 0.9, 0.07, 0.3, 0.05], [(-40, 40)] + [(-2, 2.5), (0.005, 1.5)] * 3, 0.3


def glow():
    """A thermoluminescence glow curve with four peaks of the first order."""
    kelvin = column(320, 560, 120)

    def predict(p):
        height, peak, depth = p.reshape(4, 3).T
        x = depth / (8.617e-5 * kelvin) * (kelvin - peak) / peak
        return np.exp(1 + x - (kelvin / peak) ** 2 * np.exp(x)) @ height

    truth = [30, 380, 1.2, 45, 425, 1.4, 55, 462, 1.6, 100, 492, 2]
    return predict, truth, [(0, 300), (320, 560), (0.5, 3)] * 4, 0.7


def hysteresis():
    """Both branches of a rock's magnetisation, from two hard minerals, a soft one and a paramagnet."""
    field = np.tile(np.sinh(np.linspace(-4, 4, 50)) * 36, 2)[:, None]
    branch = np.repeat([-1, 1], 50)[:, None]

    def predict(p):
        moment, coercivity, width = p[3:].reshape(2, 3).T
        hard = np.tanh((field + branch * coercivity) / width) @ moment
        return hard + p[0] * field[:, 0] + p[1] * np.arctan(field[:, 0] / p[2])

    box = [(0, 0.01), (0, 10), (1, 1000)] + [(0, 10), (0, 800), (1, 800)] * 2
    return predict, [4e-4, 0.6, 90, 1, 15, 25, 0.4, 260, 170], box, 0.008


def unfolding():
    """A protein that melts in two stages, by two signals with sloping baselines."""
    kelvin = np.linspace(285, 370, 45)

    def predict(p):
        steps = p[:2, None] / 0.008314 * (1 / p[2:4, None] - 1 / kelvin)
        states = special.softmax(np.cumsum([0 * kelvin, *steps], axis=0), axis=0)
        return (p[4:].reshape(2, 4) @ np.vstack([states, states[0] * (kelvin - 300) / 50])).ravel()

    box = [(50, 1000)] * 2 + [(280, 380)] * 2 + [(-20, 20)] * 8
    return predict, [280, 380, 316, 342, -9, -6, -2, 1, 1, 3, 2, -0.4], box, 0.05


def hardening():
    """Stress against plastic strain, by Swift's law and Voce's together, with a yield plateau."""
    strain = np.linspace(0.002, 0.4, 60)

    def predict(p):
        beyond = np.maximum(strain - p[0], 0)
        return p[1] * (beyond + p[2]) ** p[3] + p[4] * (1 - np.exp(-p[5] * beyond)) - p[6] * beyond**2

    box = [(0, 0.1), (0, 3000), (1e-4, 0.5), (0, 1), (0, 1000), (0.1, 300), (0, 2000)]
    return predict, [0.025, 600, 0.02, 0.17, 120, 25, 400], box, 1.0


def pulsator():
    """A variable star with two periods, a harmonic and a beat, seen on scattered nights."""
    t = np.sort(np.random.default_rng(6).uniform(-12, 12, 130))[:, None]

    def predict(p):
        return p[0] + np.cos(2 * np.pi * t * [p[1], 2 * p[1], p[2], p[1] + p[2]] + p[4::2]) @ p[3::2]

    truth = [11, 1.3, 1.9, 0.4, 1, 0.15, -2, 0.2, 0.5, 0.07, 2]
    return predict, truth, [(5, 15), (0.2, 3), (0.2, 3)] + [(0, 1), TURN] * 4, 0.03


def faults():
    """Ground velocity across three locked strike-slip faults."""
    x = column(-150, 150, 70)

    def predict(p):
        slip, place, depth = p[1:].reshape(3, 3).T
        return p[0] + np.arctan((x - place) / depth) @ slip / np.pi

    return predict, [3, 20, -55, 12, 9, 5, 6, -6, 70, 15], [(-30, 30)] + [(-50, 50), (-150, 150), (1, 40)] * 3, 0.15


def lifetimes():
    """The square root of the counts from three fluorophores, behind a Gaussian response."""
    t = column(0, 40, 150)

    def predict(p):
        late, tau = t - p[0], p[4::2]
        decays = np.exp(p[1] ** 2 / (2 * tau**2) - late / tau + special.log_ndtr(late / p[1] - p[1] / tau))
        return np.sqrt(p[2] + decays @ p[3::2])

    box = [(0, 15), (0.05, 2), (0, 200)] + [(0, 1e5), (0.05, 50)] * 3
    return predict, [4, 0.3, 15, 2e4, 0.6, 6e3, 2.4, 900, 9], box, 0.5


def catchment():
    """Flow from a quick and a slow Nash cascade, after a loss that depends on earlier rain."""
    days = np.arange(200)
    rain = np.random.default_rng(7).exponential(9, 200) * (np.random.default_rng(8).random(200) < 0.25)

    def predict(p):
        wetness = np.convolve(rain, np.exp(-days / p[0]))[:200]
        effective = np.maximum(rain - p[1], 0) * (1 - np.exp(-wetness / p[2]))
        gain, shape, scale = p[3:9].reshape(2, 3).T
        response = np.diff(special.gammainc(shape, np.arange(81)[:, None] / scale), axis=0) @ gain
        return p[9] + np.convolve(effective, response)[:200]

    box = [(1, 100), (0, 20), (1, 500)] + [(0, 2), (0.5, 8), (0.1, 50)] * 2 + [(0, 5)]
    return predict, [14, 3, 60, 0.4, 2.5, 0.8, 0.5, 2, 11, 0.3], box, 0.02


def multiplets():
    """An NMR spectrum of a doublet, a triplet and a quartet, with an error in its phase."""
    x = np.linspace(0, 200, 300)[:, None]
    owner = np.repeat(range(3), [2, 3, 4])
    offset = np.array([-0.5, 0.5, -1, 0, 1, -1.5, -0.5, 0.5, 1.5])
    weight = np.array([4, 4, 2, 4, 2, 1, 3, 3, 1]) / 8

    def predict(p):
        area, shift, coupling = p[2:].reshape(3, 3)[owner].T
        return (np.exp(1j * p[1]) / (p[0] + 1j * (x - shift - offset * coupling))).real @ (area * weight)

    truth = [1.3, 0.3, 20, 45, 11, 30, 100, 7, 22, 150, 7.5]
    return predict, truth, [(0.3, 10), (-1.5, 1.5)] + [(0, 100), (0, 200), (2, 18)] * 3, 0.08


def resonator():
    """Transmission past a microwave resonator, behind a cable's delay."""
    f = np.linspace(-5, 5, 100)

    def predict(p):
        gain, phase, delay, centre, width, depth, skew = p
        notch = 1 - depth * np.exp(1j * skew) / (1 + 2j * (f - centre) / 10.0**width)
        return (gain * np.exp(1j * (phase - delay * f)) * notch).view(float)

    box = [(0, 5), TURN, (-6, 6), (-5, 5), (-2, 1), (0, 1.5), (-1.5, 1.5)]
    return predict, [0.8, 1.5, 2.4, 1.3, -0.5, 0.7, 0.4], box, 0.02


def tyre():
    """Pacejka's formula for the side force, at three loads."""
    slip, load = (axis.ravel() for axis in np.meshgrid(np.linspace(-14, 14, 25), [2.0, 4, 7]))

    def predict(p):
        peak = load * (p[1] * load + p[2])
        x = p[3] * np.sin(2 * np.arctan(load / p[4])) / (p[0] * peak) * (slip + p[7])
        return peak * np.sin(p[0] * np.arctan(x - (p[5] * load + p[6]) * (x - np.arctan(x)))) + p[8] * load

    box = [(0.5, 3), (-100, 100), (300, 3000), (0, 9000), (0.5, 50), (-2, 2), (-10, 1), (-3, 3), (-200, 200)]
    return predict, [1.4, -25, 1050, 1300, 6, -0.1, -0.4, 0.3, 20], box, 25


def calorimetry():
    """Heat capacity from electrons, three Einstein modes and a Schottky anomaly."""
    kelvin = column(1, 300, 70, np.geomspace)

    def predict(p):
        half = p[2::2] / (2 * kelvin)
        shapes = half**2 / np.hstack([np.cosh(half[:, :1]), np.sinh(np.minimum(half[:, 1:], 300))]) ** 2
        return p[0] * kelvin[:, 0] + shapes @ p[1::2]

    box = [(0, 0.2), (0, 20), (1, 300)] + [(0, 200), (5, 1500)] * 3
    return predict, [0.02, 2, 9, 8, 70, 40, 210, 60, 620], box, 0.01, True


def chevron():
    """Rabi oscillations of a qubit, over the detuning and the length of the pulse."""
    drive, t = (axis.ravel() for axis in np.meshgrid(np.linspace(-10, 10, 11), np.linspace(0.02, 1, 22)))

    def predict(p):
        squared = p[0] ** 2 + (drive - p[1]) ** 2
        wave = np.cos(2 * np.pi * np.sqrt(squared) * (t + p[2])) * np.exp(-t / p[3])
        return p[4] + p[5] * p[0] ** 2 / squared * (1 - wave) / 2

    return (
        predict,
        [4.4, 2.1, 0.015, 0.9, 0.08, 0.8],
        [(0.2, 12), (-10, 10), (-0.1, 0.1), (0.05, 9), (0, 1), (0, 1)],
        0.04,
    )


def electrode():
    """The open-circuit voltage of graphite: a steep fall, and three steps."""
    charge = column(0.01, 0.98, 90)

    def predict(p):
        height, place, width = p[3:].reshape(3, 3).T
        return p[0] + p[1] * np.exp(-p[2] * charge[:, 0]) - np.tanh((charge - place) / width) @ height

    truth = [0.16, 0.7, 40, 0.035, 0.16, 0.04, 0.012, 0.3, 0.05, 0.02, 0.53, 0.02]
    return predict, truth, [(0, 1), (0, 3), (1, 200)] + [(0, 0.3), (0, 1), (0.003, 0.5)] * 3, 0.001


def glass():
    """Infrared reflectance from three damped phonons."""
    w = column(200, 1400, 140)

    def predict(p):
        strength, centre, damping = p[1:].reshape(3, 3).T
        n = np.sqrt(p[0] + (centre**2 / (centre**2 - w**2 - 1j * damping * w)) @ strength)
        return np.abs((n - 1) / (n + 1)) ** 2

    truth = [2.2, 0.9, 455, 35, 0.1, 800, 60, 0.65, 1070, 55]
    return predict, truth, [(1, 10)] + [(0, 5), (200, 1400), (3, 300)] * 3, 0.005


KINDS = (
    *(arrhenius, prony, dielectric, boundary, film, ellipsometry, fano, binary, galaxy, synergy),
    *(grains, survey, camera, plant, filtering, glow, hysteresis, unfolding, hardening, pulsator),
    *(faults, lifetimes, catchment, multiplets, resonator, tyre, calorimetry, chevron, electrode, glass),
)


def instance(kind, draw: int) -> Case:
    predict, typical, box, *noise = kind()
    low, high = np.array(box, float).T
    reach = SCATTER * np.minimum(np.abs(typical), (high - low) / 5)
    truth = np.clip(typical + reach * np.random.default_rng(draw).uniform(-1, 1, len(box)), low, high)
    return replace(synthetic(f"{kind.__name__} {draw}", predict, truth, box, *noise), name=kind.__name__)


def cases() -> list[Case]:
    return [instance(kind, 0) for kind in KINDS]
