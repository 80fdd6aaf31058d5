import shutil
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad
from support import ROOT, command_json

from ensemble.models.ribbon import PARAMETERS, Ribbon


def adaptive(q, h, w, t_h, t_w, beta):
    def g_squared(angle):
        def F(k, a):
            return a * np.sinc(k * a / (2 * np.pi))

        k_h, k_w = q * np.cos(angle), q * np.sin(angle)
        shell = (F(k_h, h + 2 * t_h) - F(k_h, h)) * F(k_w, w) + (F(k_w, w + 2 * t_w) - F(k_w, w)) * F(k_h, h)
        return (F(k_h, h) * F(k_w, w) + beta / 2 * shell) ** 2

    edges = np.linspace(0, np.pi / 2, 2 + int(q * (w + 2 * t_w) / 20))
    return sum(quad(g_squared, a, b, epsrel=1e-9, epsabs=0)[0] for a, b in pairwise(edges)) / q


@pytest.mark.slow
def test_the_quadrature_holds_over_the_whole_box():
    q, (low, high) = np.array([0.001, 0.02, 0.11, 0.5]), np.array([bounds for _, *bounds in PARAMETERS[2:]], float).T
    model = Ribbon(q)
    for shape in [low, high, *np.random.default_rng(0).uniform(low, high, (12, 5))]:
        assert model(np.r_[0, 1, shape]) == pytest.approx([adaptive(value, *shape) for value in q], rel=1e-6)


@pytest.mark.slow
@pytest.mark.thorough
def test_the_campaign_recovers_the_published_fit(tmp_path):
    campaign = shutil.copytree(ROOT / "launch/ribbon", tmp_path / "ribbon") / "campaign.toml"
    campaign.write_text(campaign.read_text() + "\n[stop]\ntarget = 884\n")  # The best fit has 883.
    result = command_json("run", campaign, cwd=tmp_path, timeout=280)
    published = dict(background=3.739e-5, scale=8.954e-12, h=17.65, w=180.1, t_h=23.99, t_w=38.0, beta=-7.152)
    for name, value in published.items():
        assert abs(result["parameters"][name] - value) < 3 * result["errors"][name] < abs(value)
    assert result["cost"] < 1.05 * 918
