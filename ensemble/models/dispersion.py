"""The physics of ISC3's short-term point source on flat ground, with no building wake.

The formulas and coefficients are the US EPA's, as its SCREEN3 program has them. Lengths are in m, speeds in m/s and
temperatures in K. `stability` runs from 0 for class A to 5 for F. All arguments broadcast, except as noted.
"""

import numpy as np

from ensemble.records import Array

_G = 9.80616
NO_LID = 10_000.0

_WIND_POWER = np.array([[0.07, 0.07, 0.10, 0.15, 0.35, 0.55], [0.15, 0.15, 0.20, 0.25, 0.30, 0.30]])  # rural, urban
_RURAL_Y = np.array([[24.167, 18.333, 12.5, 8.333, 6.25, 4.1667], [2.5334, 1.8096, 1.0857, 0.72382, 0.54287, 0.36191]])
_URBAN_Y = np.array([0.32, 0.32, 0.22, 0.16, 0.11, 0.11])
_URBAN_Z = np.array([[0.24, 0.24, 0.2, 0.14, 0.08, 0.08], [1e-3, 1e-3, 0, 3e-4, 15e-4, 15e-4], [1, 1, 0, -1, -1, -1]])

# For each class, σz = a·x^b up to a limit of x, in km: (limit, a, b).
_RURAL_Z = [
    [(0.1, 122.8, 0.9447), (0.15, 158.08, 1.0542), (0.2, 170.22, 1.0932), (0.25, 179.52, 1.1262),
     (0.3, 217.41, 1.2644), (0.4, 258.89, 1.4094), (0.5, 346.75, 1.7283), (np.inf, 453.85, 2.1166)],
    [(0.2, 90.673, 0.93198), (0.4, 98.483, 0.98332), (np.inf, 109.3, 1.0971)],
    [(np.inf, 61.141, 0.91465)],
    [(0.3, 34.459, 0.86974), (1.0, 32.093, 0.81066), (3.0, 32.093, 0.64403), (10.0, 33.504, 0.60486),
     (30.0, 36.65, 0.56589), (np.inf, 44.053, 0.51179)],
    [(0.1, 24.26, 0.8366), (0.3, 23.331, 0.81956), (1.0, 21.628, 0.7566), (2.0, 21.628, 0.63077),
     (4.0, 22.534, 0.57154), (10.0, 24.703, 0.50527), (20.0, 26.97, 0.46713), (40.0, 35.42, 0.37615),
     (np.inf, 47.618, 0.29592)],
    [(0.2, 15.209, 0.81558), (0.7, 14.457, 0.78407), (1.0, 13.953, 0.68465), (2.0, 13.953, 0.63227),
     (3.0, 14.823, 0.54503), (7.0, 16.187, 0.4649), (15.0, 17.836, 0.41507), (30.0, 22.651, 0.32681),
     (60.0, 27.074, 0.27436), (np.inf, 34.219, 0.21716)],
]  # fmt: skip


def stack_wind(speed: Array, measured_at: float, height: Array, stability: Array, urban: bool) -> Array:
    """The power law, which is not followed below 10 m."""
    ratio = np.maximum(height, min(measured_at, 10.0)) / measured_at
    return np.maximum(speed * ratio ** _WIND_POWER[int(urban), stability], 1.0)


def sigmas(x: Array, stability: Array, urban: bool) -> tuple[Array, Array]:
    """Pasquill–Gifford's, or in a city McElroy–Pooler's. `stability` runs along the last axis of `x`."""
    if urban:
        a, b, power = _URBAN_Z[:, stability]
        return _URBAN_Y[stability] * x / np.sqrt(1 + 4e-4 * x), a * x * (1 + b * x) ** (power / 2)
    km, (c, d), z = x / 1000, _RURAL_Y[:, stability], np.empty(x.shape)
    for kind in np.unique(stability):
        limits, a, b = np.array(_RURAL_Z[kind]).T
        part = km[..., stability == kind]
        row = np.minimum(np.searchsorted(limits, part), len(limits) - 1)
        z[..., stability == kind] = a[row] * part ** b[row]
    return 465.11628 * km * np.tan(0.017453293 * (c - d * np.log(km))), np.minimum(z, 5000.0)


def downwashed(height: Array, diameter: Array, velocity: Array, wind: Array) -> Array:
    """A slow plume is drawn down behind the stack's tip."""
    return np.maximum(height + 2 * diameter * np.minimum(velocity / wind - 1.5, 0.0), 0.0)


def rise(x: Array, diameter: Array, velocity: Array, gas: Array, air: Array, wind: Array, stability: Array) -> tuple:
    """Briggs's final rise, and the rise at distance `x`."""
    excess, stable = np.maximum(gas - air, 0.0), stability >= 4
    buoyancy = _G * velocity * diameter**2 * excess / (4 * gas)
    momentum = velocity**2 * diameter**2 * air / (4 * gas)
    s, jet, weak = _G * np.where(stability == 4, 0.020, 0.035) / air, 3 * diameter * velocity / wind, buoyancy < 55
    # The crossover temperature is multiplied out, so that a source of no diameter needs no division.
    small = excess * np.cbrt(diameter**2) >= 0.0297 * gas * np.cbrt(velocity)
    large = excess * np.cbrt(diameter) >= 0.00575 * gas * np.cbrt(velocity**2)
    buoyant = np.where(stable, excess >= 0.019582 * air * velocity * np.sqrt(s), np.where(weak, small, large))
    lifted = np.where(weak, 21.425 * buoyancy**0.75, 38.71 * buoyancy**0.6) / wind
    held = np.minimum(2.6 * np.cbrt(buoyancy / (wind * s)), 4 * buoyancy**0.25 * s**-0.375)
    thrown = np.where(stable, np.minimum(1.5 * np.cbrt(momentum / (wind * np.sqrt(s))), jet), jet)
    final = np.where(buoyant, np.where(stable, held, lifted), thrown)
    return final, np.where(buoyant, np.minimum(1.6 * np.cbrt(buoyancy * x**2) / wind, final), final)


def vertical(z: Array, height: Array, sigma: Array, lid: Array, stability: Array) -> Array:
    """The plume and its images in the ground and the mixing lid."""

    def pair(shift: Array | float) -> Array:
        return np.exp(-0.5 * ((z - height + shift) / sigma) ** 2) + np.exp(-0.5 * ((z + height + shift) / sigma) ** 2)

    lidded, total = (stability < 4) & (lid < NO_LID), pair(0.0)
    if not lidded.any():
        return total
    reach = np.max(np.where(lidded & (sigma < 1.6 * lid), sigma / lid, 0.0))
    for n in range(1, 2 + int(3.2 * reach + 0.5)):
        total = total + lidded * (pair(2 * n * lid) + pair(-2 * n * lid))
    total = np.where(lidded & (sigma >= 1.6 * lid), np.sqrt(2 * np.pi) * sigma / lid, total)
    return np.where(lidded & ((height > lid) | (z > lid)), 0.0, total)
