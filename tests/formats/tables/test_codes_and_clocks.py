"""Missing-value codes and changes of the clock stop a fit, until an option settles them. Sound data never do."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from support import write

from ensemble import InputError
from ensemble.formats.campaign.reading import read_campaign
from ensemble.problem.curves.missing_codes import find_code, without_codes
from ensemble.problem.curves.summer_time import find_clock_change
from ensemble.problem.problem import definition_of

RNG = np.random.default_rng(0)
CODES = "-9999 -999 -999.25 9999 99999 -99.9 999.9 -9999.0 1e30 -1E+20 -32768 65535 9.96921e36 -3.4028235e38 -8888"


def table(*columns):
    return "\n".join(",".join(map(str, row)) for row in zip(*columns, strict=True))


@pytest.mark.parametrize("count", [1, 25])
@pytest.mark.parametrize("code", CODES.split())
def test_a_code_stops_the_fit_until_it_is_settled(read, code, count):
    x = list(range(40))
    y = [code if 7 <= i < 7 + count else i / 2 - 3 for i in x]
    for content, column in (table(x, y), 2), (table(y, x), 1):
        with pytest.raises(InputError, match=rf"line 8, column {column}: .*--missing none") as stop:
            read(content)
    advised = str(stop.value).split("--missing ")[1].split()[0]
    for given in code, advised:
        assert read(table(x, y), missing=[given]).x == x[:7] + x[7 + count :]
    assert read(table(x, y), missing=["none"]).y[7] == float(code)


def test_codes_in_sigma_in_one_set_among_dates_and_two_at_once(read):
    with pytest.raises(InputError, match="line 3, column 3: 9999 "):
        read("x,y,s\n1,2,0.1\n2,3,9999\n3,4,0.2", sigma="s")
    sets = "w,x,y\n" + table("AAAABBBB", range(8), [1, 2, 999, 3, 500, 900, 1500, 2000])
    with pytest.raises(InputError, match="line 4"):
        read(sets, by="w")
    assert read("2024-03-11,1\n-9999,2\n2024-03-13,3\n2024-03-14,4", missing=["-9999"]).x == [0, 2, 3]
    both = table(range(6), [1, -9999, 2, 999, 3, 4])
    with pytest.raises(InputError, match=r"line 4.*--missing 999 .* as well"):
        read(both, missing=["-9999"])
    assert read(both, missing=["-9999", "none"]).y == [1, 2, 999, 3, 4]
    assert read("x,y,z\n1,2,-9999\n2,3,1\n3,4,2").y == [2, 3, 4]


@pytest.mark.parametrize(
    "values",
    [
        np.arange(1000),
        np.arange(-999, 5000, 1000),
        [*RNG.normal(1010, 5, 50), 999],
        [*RNG.uniform(0, 9500, 50), 9999],
        [1, 10, 100, 999],
        [0, 9, 99, 999, 9999],
        [0, 1e17, 1e18, 1e19, 1e20],
        [2, 5, 10, 20, 50, 99.9],
        np.geomspace(1e25, 1e35, 30),
        [*np.linspace(0, 31_000, 20), *[32767] * 9],
        [-999, -990, -950, -900],
        [9999] * 5,
        [np.nan],
    ],
)
def test_like_values_are_no_codes(values):
    assert find_code(np.array(values, float)) is None


def test_codes_in_single_precision_and_beside_wide_data():
    for code in -99.9, 9.96921e36:
        values = np.array([1, np.nan, code, 2, 3], np.float32).astype(float)
        assert find_code(values) == 2 and np.isnan(without_codes(values, [code])[2])
    assert find_code(np.array([2e4, 9e5, -9999, 3e5])) == 2


def logged(start, minutes, count, zone, form="%Y-%m-%d %H:%M"):
    """What a clock in a zone shows at even steps from a time in UTC."""
    first = datetime.fromisoformat(start).replace(tzinfo=UTC)
    return [(first + i * timedelta(minutes=minutes)).astimezone(ZoneInfo(zone)).strftime(form) for i in range(count)]


@pytest.mark.parametrize("minutes", [10, 30, 60, 120])
@pytest.mark.parametrize(
    ("start", "zone", "words"),
    [
        ("2024-10-26 18:00", "Europe/Berlin", "goes back"),
        ("2024-03-30 18:00", "Europe/London", "jumps forward"),
        ("2023-11-04 23:00", "America/Chicago", "goes back"),
        ("2005-04-03 01:00", "America/Denver", "jumps forward"),
        ("2024-04-06 09:00", "Australia/Adelaide", "goes back"),
    ],
)
def test_a_change_of_the_clock_stops_the_fit_until_the_zone_is_named(read, start, zone, words, minutes):
    count = 16 * 60 // minutes
    times = logged(start, minutes, count, zone)
    elapsed = [i * minutes for i in range(count)]
    for order in slice(None), slice(None, None, -1), np.repeat(range(count), 3), np.tile(range(count), 2):
        cells, expected = np.array(times)[order], np.array(elapsed)[order]
        content = table(cells, expected + 0.5)
        with pytest.raises(InputError, match=f"{words} an hour.*--time-zone .*/.*--time-zone UTC"):
            read(content)
        assert read(content, time_zone=zone, time_unit="minutes").x == expected.tolist()
    written = np.array(times, "M8[m]").astype(int)
    assert read(table(times, elapsed), time_zone="utc", time_unit="minutes").x == (written - written[0]).tolist()


def test_what_a_zone_does_not_explain_is_refused(read):
    autumn = table(logged("2024-10-26 22:00", 10, 36, "Europe/Berlin"), range(36))
    with pytest.raises(InputError, match="line 19, column 1: '2024-10-27 02:00' is where"):
        read(autumn)
    with pytest.raises(InputError, match=r"line 19.*did not in America/Denver"):
        read(autumn, time_zone="America/Denver")
    with pytest.raises(InputError, match=r"line 19.*If it was reset"):
        read(autumn.replace("-10-27", "-07-02"))
    with pytest.raises(InputError, match=r"line 25.*goes back"):
        read(table(logged("2024-10-26 21:00", 10, 36, "Europe/Berlin", "%H:%M"), range(36)))
    for start, words in ("2024-03-31 00:00", "skipped"), ("2024-10-27 00:00", "came twice"):
        with pytest.raises(InputError, match=f"line 13.*{words}.*--time-zone UTC"):
            read(table(logged(start, 10, 36, "UTC"), range(36)), time_zone="Europe/Berlin")
    with pytest.raises(InputError, match="Did you mean 'Europe/Berlin'"):
        read(autumn, time_zone="Europe/Berlim")
    with pytest.raises(InputError, match="no column used"):
        read("1,2\n3,4", time_zone="UTC")


def test_sound_records_are_not_stopped():
    def times(*arguments):
        return np.array(logged(*arguments, "UTC"), "M8[m]")

    night = times("2024-10-26 22:00", 10, 48)
    hourly = times("2024-03-01 00:00", 60, 2000)
    for record in [
        night,
        *(RNG.permutation(night) for _ in range(100)),
        np.tile(night, 3),
        np.repeat(night, 3),
        np.tile(times("2024-06-01 09:00", 10, 6), 4),
        np.delete(hourly, 30),
        np.insert(hourly, 30, hourly[30]),
        np.delete(hourly, range(2, 2000, 24)),
        times("2024-03-01 09:00", 24 * 60, 300),
        night[:1],
        np.array(["NaT"], "M8[m]"),
    ]:
        assert find_clock_change(record) is None


def test_the_keys_of_a_campaign(tmp_path):
    write(
        tmp_path,
        a_csv="t,h\n" + table(logged("2024-10-26 23:00", 60, 6, "Europe/Berlin"), [1, 2, -9999, 4, 5, 6]),
        b_csv="t,h\n" + table(logged("2024-10-27 09:00", 60, 2, "UTC"), [-99.9, 8]),
        c_toml="""
            model.formula = "h = a*t"
            [[data]]
            file = "a.csv"
            missing = -9999
            time_zone = "Europe/Berlin"
            time_unit = "hours"
            [[data]]
            file = "b.csv"
            missing = [-99.9, "none"]
            time_zone = "UTC"
        """,
    )
    assert definition_of(read_campaign(tmp_path / "c.toml").problem).info.columns["t"].tolist() == [0, 1, 3, 4, 5, 11]
