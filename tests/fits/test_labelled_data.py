"""Data that carry more than numbers: an index, coordinates, a mask or a unit."""

import astropy.table
import astropy.units
import astropy.utils.masked
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import ensemble as en

DEPTH = np.linspace(0, 50, 12)
SALT = np.random.default_rng(0).uniform(0, 5, 12)
HEAT = 11 + 0.03 * DEPTH + 2 * SALT
FRAME = pd.DataFrame({"depth": DEPTH, "salt": SALT, "heat": HEAT})


@pytest.mark.parametrize(
    "data",
    [
        FRAME.set_index("depth"),
        FRAME.set_index(["salt", "depth"]),
        FRAME.set_index("depth").to_xarray(),
        FRAME.set_index(["salt", "depth"]).heat,
        FRAME.set_index("depth").to_xarray().set_coords("salt").heat,
        FRAME.to_records(),
        astropy.table.Table.from_pandas(FRAME),
    ],
    ids=lambda data: type(data).__name__,
)
def test_an_index_or_a_coordinate_is_a_column(data):
    result = en.fit("heat = a + g*depth + s*salt", data, seed=1)
    assert result.parameters == pytest.approx({"a": 11, "g": 0.03, "s": 2})
    assert result.predict(data) == pytest.approx(HEAT)


def test_variables_of_a_grid_are_paired_by_their_dimensions():
    grid = xr.Dataset(coords={"depth": [0.0, 1, 2], "day": [0.0, 5, 7]})
    grid["salt"] = grid.day**2 + 0 * grid.depth
    grid["heat"] = 3 * grid.depth + 2 * grid.salt
    assert grid.heat.dims != grid.salt.dims
    assert en.fit("heat = g*depth + s*salt", grid, seed=1).x == pytest.approx([3, 2])
    assert en.fit("g*depth + s*x", grid.salt, grid.heat, seed=1).x == pytest.approx([3, 2])
    assert en.fit(lambda salt, s: s * salt, grid.salt, 2 * grid.salt.T, seed=1).x == pytest.approx([2])
    assert en.fit("s*x", grid.depth, 2 * grid.depth.rename(depth="row"), seed=1).x == pytest.approx([2])


def test_a_name_that_is_nearly_a_columns_is_no_parameter_unless_it_is_declared():
    frame = FRAME.rename(columns={"depth": "Depth (m)"})
    with pytest.raises(en.InputError, match=r"x has a column 'Depth \(m\)'"):
        en.fit("heat = depth + s*salt", frame)
    assert en.fit("heat = depth + s*salt", frame, bounds={"depth": (None, None)}, seed=1).converged


def test_the_axes_of_an_image_are_spread_over_it():
    v, u = np.ogrid[:4, :6]
    result = en.fit(lambda axes, a, b: a * axes[0] + b * axes[1] ** 2, (u, v), 2 * u + 3 * v**2, seed=1)
    assert result.x == pytest.approx([2, 3]) and result.predict((u, v)) == pytest.approx(2 * u + 3 * v**2)
    with pytest.raises(en.InputError, match="meshgrid"):
        en.fit(lambda axes, a: a * axes[0], (u.ravel(), v.ravel()), u + v)


BAD = DEPTH > 40
SPOILT = np.where(BAD, 7.0, 2 * DEPTH)


@pytest.mark.parametrize(
    "given",
    [
        {"y": astropy.utils.masked.Masked(SPOILT, BAD)},
        {"y": astropy.table.MaskedColumn(SPOILT, mask=BAD)},
        {"x": [np.ma.array(DEPTH, mask=BAD)]},
        {"y": [np.ma.array(SPOILT, mask=BAD)], "each": ["a"]},
        {"by": np.ma.array(np.zeros(12, int), mask=BAD), "each": ["a"]},
        {"sigma": np.where(BAD, np.inf, 1)},
    ],
    ids=lambda given: next(iter(given)),
)
def test_rows_that_are_set_aside_are_left_out(given):
    with pytest.warns(UserWarning, match="Left out 3 rows"):
        assert en.fit(**{"model": "a*x", "x": DEPTH, "y": SPOILT, "seed": 1} | given).x == pytest.approx([2])


def test_masked_residuals_are_explained(capsys):
    problem = en.Problem([en.Parameter("a")], residuals=lambda p: p[0] * DEPTH - np.ma.array(SPOILT, mask=BAD))
    assert en.solve(problem).reason == "failed" and ".compressed()" in capsys.readouterr().err


def line(x, a):
    return a * x


@pytest.fixture(scope="module", params=["astropy", "pint"])
def millivolt(request):
    return astropy.units.mV if request.param == "astropy" else pint.UnitRegistry().mV


USES = {
    "x": lambda mV: en.fit(line, DEPTH * mV, HEAT),
    "y": lambda mV: en.fit("a*x", DEPTH, HEAT * mV),
    "column": lambda mV: en.fit("h = a*d", {"d": DEPTH * mV, "h": HEAT}),
    "xarray": lambda mV: en.fit("h = a*d", xr.Dataset({"d": ("i", DEPTH * mV), "h": ("i", HEAT)})),
    "sigma": lambda mV: en.fit("a*x", DEPTH, HEAT, sigma=40 * mV),
    "sigma_x": lambda mV: en.fit("a*x", DEPTH, HEAT, sigma_x={"x": 40 * mV}),
    "sets": lambda mV: en.fit("a*x", [DEPTH * mV, DEPTH], [HEAT, HEAT], each="a"),
    "list": lambda mV: en.fit("a*x", [1, 2], [3 * mV, 4 * mV]),
    "bounds": lambda mV: en.fit("a*x", DEPTH, HEAT, bounds={"a": (0 * mV, 5 * mV)}),
    "p0": lambda mV: en.fit(line, DEPTH, HEAT, p0=[2 * mV]),
    "output": lambda mV: en.fit(lambda x, a: a * x * mV, DEPTH, HEAT),
    "output of sets": lambda mV: en.fit(lambda x, a: a * x * mV, DEPTH, [HEAT, HEAT], each="a"),
    "predict": lambda mV: en.fit("a*x", DEPTH, HEAT).predict(2000 * mV),
    "curve_fit": lambda mV: en.curve_fit(line, DEPTH, HEAT, sigma=SALT * mV),
    "Observations": lambda mV: en.Observations(HEAT, 40 * mV),
}


@pytest.mark.parametrize("use", USES)
def test_a_unit_is_never_dropped(millivolt, use):
    with pytest.raises(en.InputError, match=r"mV|millivolt"):
        USES[use](millivolt)


@pytest.mark.parametrize("model", [line, "a*x"])
@pytest.mark.parametrize("column", ["x", "y"])
def test_a_code_for_a_missing_value_stops_the_fit_until_it_is_settled(model, column):
    given = {"model": model, "x": DEPTH.copy(), "y": 2 * DEPTH, "seed": 1}
    given[column][4] = -9999
    with pytest.raises(en.InputError, match=f"{column} is -9999 at index 4.*missing=-9999.*missing='none'"):
        en.fit(**given)
    with pytest.warns(UserWarning, match="Left out 1 row"):
        assert en.fit(**given, missing=-9999).x == pytest.approx([2])
    assert en.fit(**given, missing="none", method="marquardt").residuals.size == 12


def test_a_clock_that_goes_back_stops_the_fit_until_its_zone_is_named():
    aware = pd.date_range("2024-10-26 23:00", periods=30, freq="10min", tz="UTC").tz_convert("Europe/Berlin")
    local, hours = aware.tz_localize(None), np.arange(30) / 6
    with pytest.raises(en.InputError, match=r"index 12 of x, the clock goes back an hour.*time_zone="):
        en.fit("a*x", local, 2 * hours)
    result = en.fit("a*x", local, 2 * hours, time_unit="hours", time_zone="Europe/Berlin", origin=local[0], seed=1)
    assert result.x == pytest.approx([2]) == en.fit("a*x", aware, 2 * hours, time_unit="hours", seed=1).x
    assert result.predict(local[-1]) == pytest.approx(2 * hours[-1]) == result.predict(aware[-1])


def test_a_dict_of_data_arrays_is_paired_by_dimension():
    w = xr.DataArray(np.random.default_rng(0).normal(size=(5, 5)), dims=("u", "v"))
    assert en.fit("y = a + b*w", {"w": w, "y": (1 + 2 * w).T}).x == pytest.approx([1, 2])


def test_series_with_one_index_in_two_orders_are_refused():
    with pytest.raises(en.InputError, match="x and y have the same index in another order"):
        en.fit("a + b*x", FRAME.depth, FRAME.heat.sort_values())


def test_a_date_with_no_zone_is_in_that_of_the_data():
    times = pd.date_range("2024-07-01 08:00", periods=13, freq="30min", tz="Europe/Berlin")
    hours = np.arange(13) / 2
    result = en.fit("a + b*x", times, hours, time_unit="hours", origin="2024-07-01 07:00")
    assert result.x == pytest.approx([-1, 1])
    assert result.predict(pd.to_datetime(["2024-07-01 14:00"])) == pytest.approx([6])
    by_offset = en.fit("a + b*x", pd.to_datetime([time.isoformat() for time in times]), hours)
    assert by_offset.predict(times[-1:]) == pytest.approx([6])
    with pytest.raises(en.InputError, match=r"UTC\+02:00.*time_zone="):
        by_offset.predict(pd.to_datetime(["2024-07-01 14:00"]))


def test_a_code_is_noticed_in_a_functions_own_form_of_x_and_in_an_imaginary_part():
    coded = np.where(np.arange(12) == 4, -9999, SALT)
    with pytest.raises(en.InputError, match="-9999 at index 4"):
        en.fit(lambda x, a: a * x[:, 0] + x[:, 1], np.column_stack([DEPTH, coded]), HEAT)
    with pytest.raises(en.InputError, match="-9999 at index 4"):
        en.fit(lambda x, a: a * x * (1 + 1j), SALT, SALT + 1j * coded)
    with pytest.warns(UserWarning, match="Left out 1 row"):
        assert en.fit(lambda x, a: a * x * (1 + 1j), SALT, SALT + 1j * coded, missing=-9999).x == pytest.approx([1])
