import numpy as np
import pytest

from ensemble.methods.auto.finders.coordinate_search import _oscillation, edge_of_lowest


@pytest.mark.parametrize(
    ("costs", "kept"),
    [
        ([9, 9, 5, 1, 4, 9], 3),
        ([9, 5, 1.002, 1.001, 1, 1], 2),
        ([1, 1, 1.001, 7, np.inf], 2),
        ([3, 3, 3], None),
        ([np.inf, np.inf], None),
    ],
)
def test_a_sweep_keeps_the_bottom_of_a_valley_or_the_edge_of_a_plateau(costs, kept):
    assert edge_of_lowest(np.array(costs, float)) == kept


def test_a_ripple_on_uneven_rows_suggests_its_frequency_and_period_but_noise_suggests_nothing():
    rng = np.random.default_rng(0)
    x = rng.uniform(1000, 1050, 400)
    noise = 0.1 * rng.standard_normal(400)
    values = _oscillation(x, np.sin(2 * np.pi * x / 2.7) + 0.2 * x + noise)
    assert all(np.isclose(values, wanted, rtol=0.01).any() for wanted in (2.7, 1 / 2.7, 2 * np.pi / 2.7))
    assert not _oscillation(x, noise).size


def test_fringes_in_wavelength_suggest_the_thickness():
    x = np.linspace(500, 600, 300)
    assert np.isclose(_oscillation(x, np.sin(2 * np.pi * 9000 / x) ** 2), 9000, rtol=0.1).any()
