import numpy as np
import pytest

import ensemble as en

X = np.linspace(1, 11, 51)
NOISE = 0.02 * np.random.default_rng(0).standard_normal(X.size)
WAVE = 2 * np.sin(3 * X - 2.5) + 0.5 + NOISE
ALIAS = 2 * np.pi / 0.2


def from_start(model, y, start, **settings):
    """One descent from an untidy point, which is given to the method and so is no parameter's start."""
    return en.fit(model, X, y, method=en.Multistart(starts=[start]), **settings)


@pytest.mark.parametrize(
    "start",
    [
        [-2, 3, -2.5 + np.pi, 0.5],
        [-2, -3, 2.5, 0.5],
        [2, -3, np.pi + 2.5 + 40 * np.pi, 0.5],
        [2, 3 + 7 * ALIAS, -2.5 - 7 * ALIAS, 0.5],
        [-2, ALIAS - 3, 2.5 - ALIAS, 0.5],
    ],
)
@pytest.mark.parametrize("model", ["a*sin(w*x + phi) + c", lambda x, a, w, phi, c: a * np.sin(w * x + phi) + c])
def test_a_wave_gets_a_positive_amplitude_its_lowest_frequency_and_a_phase_within_a_turn(model, start):
    assert from_start(model, WAVE, start).x == pytest.approx([2, 3, -2.5, 0.5], abs=0.02)


def test_a_phase_in_degrees_or_in_a_box_of_one_turn():
    degrees = from_start("a*sin(w*x + phi*pi/180) + c", WAVE, [-2, 3, 757, 0.5])
    assert degrees.x == pytest.approx([2, 3, np.degrees(-2.5), 0.5], rel=0.02)
    boxed = from_start("a*sin(w*x + phi) + c", WAVE, [-2, 3, 0.6, 0.5], bounds={"phi": (0, 2 * np.pi)})
    assert boxed.x == pytest.approx([2, 3, 2 * np.pi - 2.5, 0.5], abs=0.02)


@pytest.mark.parametrize("loss", [None, "huber"])
def test_a_width_is_positive_and_a_dip_stays_a_dip(loss):
    settings = {"loss": loss} if loss else {}
    peak = np.exp(-(((X - 4) / 0.7) ** 2))
    both = from_start("a/s*exp(-((x-m)/s)^2)", 2 * peak / 0.7 + NOISE, [-2, -0.7, 4], **settings)
    dip = from_start("a*exp(-((x-m)/s)^2)", -2 * peak + NOISE, [-2, 4, -0.7], **settings)
    assert [*both.x, *dip.x] == pytest.approx([2, 0.7, 4, -2, 4, 0.7], abs=0.03)


def test_a_users_start_keeps_its_form():
    result = en.fit("a*sin(w*x + phi) + c", X, WAVE, start={"w": -3, "phi": 9}, method="marquardt")
    assert result.x == pytest.approx([-2, -3, 2.5 + 2 * np.pi, 0.5], abs=0.02)


def test_a_redundant_offset_does_not_leave_an_absurd_amplitude():
    result = from_start("a*exp(b - x/tau)", 3 * np.exp(-X / 2) + NOISE, [1, 400, 2])
    assert 0.1 < result.parameters["a"] < 10 and result.errors["tau"] < 0.1
