import runpy

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import RegularGridInterpolator
from support import ROOT, builtin, command_json, reference

import ensemble as en
from ensemble.models.surface import Surface
from ensemble.models.wells import hantush
from ensemble.problem.problem import definition_of


@pytest.mark.parametrize(
    ("files", "setup", "expected"),
    [
        (
            {"piezometer_h30": 30, "piezometer_h90": 90},
            f"rate = 788\nthickness = 7\ntime_unit = {1 / 1440}",
            [66.089, 2.541e-5],
        ),
        (
            {f"dalem_p{r}": r for r in (30, 60, 90, 120)},
            'rate = 761\nthickness = 37\nresistance = "c"',
            [45.332, 4.762e-5, 331.2],
        ),
    ],
)
def test_oude_korendijk_and_dalem(tmp_path, files, setup, expected):
    data = "".join(
        f"[[data]]\nfile = '{reference('pumping')}/{name}.txt'\nconstants.distance = {r}\n" for name, r in files.items()
    )
    parameters = "".join(f"{name} = {{ log = true }}\n" for name in ["k", "Ss", "c"][: len(expected)])
    problem = builtin(tmp_path, "well-test", setup + '\nconductivity = "k"\nspecific_storage = "Ss"', parameters, data)
    assert en.solve(problem, seed=1).x == pytest.approx(expected, rel=1e-3)


def test_hantushs_function_against_adaptive_quadrature():
    for u in 1e-10, 1e-4, 0.1, 3, 40:
        for beta in 1e-6, 1e-2, 1, 20:
            pieces = np.linspace(np.log(u), 6, 30)
            exact = quad(
                lambda s, b=beta: np.exp(-np.exp(s) - b**2 / 4 * np.exp(-s)), np.log(u), 6, points=pieces, epsabs=0
            )
            assert hantush(np.array(u), np.array(beta)) == pytest.approx(exact[0], rel=1e-7, abs=0)


@pytest.mark.parametrize("quadratic", [False, True])
def test_a_surface_is_exact_at_its_nodes_and_continuous(quadratic):
    rng, axes, box = (
        np.random.default_rng(0),
        (np.linspace(1, 4, 4), np.linspace(-2, 8, 6)),
        np.array([[1.0, 4], [-2, 8]]),
    )
    values, nodes = rng.random((4, 6)), np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    surface, points = Surface(box, values, quadratic), rng.uniform(*box.T, (50, 2))
    assert surface(nodes.reshape(-1, 2)) == pytest.approx(values.ravel(), abs=1e-14)
    for edge in np.column_stack([np.full(50, 2), points[:, 1]]), np.column_stack([points[:, 0], np.full(50, 4)]):
        assert surface(edge + 1e-10) == pytest.approx(surface(edge - 1e-10), abs=1e-8)
    if quadratic:
        assert Surface(box, np.prod(nodes**2, axis=-1), True)(points) == pytest.approx(np.prod(points**2, axis=-1))
    else:
        assert surface(points) == pytest.approx(RegularGridInterpolator(axes, values)(points))


@pytest.mark.parametrize("number", [1, 2, 3, 4])
@pytest.mark.slow
def test_auto_finds_the_lowest_point_of_each_published_surface(tmp_path, number):
    path = reference(f"surfaces/surface{number}.txt")
    problem, lowest = builtin(tmp_path, "surface", f"file = '{path}'"), np.loadtxt(path, skiprows=3).min()
    stop = en.Stop(target=lowest + 1e-4)  # A run that is confident too soon still ends short of it.
    costs = [en.solve(problem, seed=seed, stop=stop).cost for seed in range(6)]
    assert costs == pytest.approx([lowest] * 6, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "words"), [("t\n0 1 0 1\n2 2\n1 2\n3 x", "line 5: 'x'"), ("t\n0 1 0 1\n2 2\n1 2 3", "needs 4")]
)
def test_a_flawed_surface_is_explained(tmp_path, text, words):
    with pytest.raises(en.InputError, match=words):
        builtin(tmp_path, "surface", 'file = "s.txt"', s_txt=text)


@pytest.mark.parametrize("loss", ["l1", "l2"])
@pytest.mark.parametrize(("stations", "noise", "within"), [(4, 0, 0.01), (5, 0, 0.01), (5, 0.05, 3000)])
def test_the_published_source(tmp_path, loss, stations, noise, within):
    rng, truth = np.random.default_rng(4), np.array([4000, 7000, -5000])
    x, y = rng.uniform(0, 20_000, (2, stations))
    time = np.linalg.norm(np.column_stack([x, y, 0 * x]) - truth, axis=1) / 8000 + rng.uniform(-noise, noise, stations)
    box = "x = { low = 0, high = 2e4 }\ny = { low = 0, high = 2e4 }\nz = { low = -2e4, high = 0 }"
    problem = builtin(
        tmp_path, "source", "origin_time = 0\nspeed = 8000", box, {"x": x, "y": y, "time": time}, f'loss = "{loss}"'
    )
    result, at_truth = en.solve(problem, seed=1), np.abs(definition_of(problem).model(truth[None])[0] - time)
    assert np.linalg.norm(result.x - truth) < within and result.cost <= np.sum(at_truth ** int(loss[1])) + 1e-9


@pytest.mark.parametrize(
    "name", [pytest.param("aquifer", marks=pytest.mark.thorough), "plume", "source", "surface", "well-test"]
)
@pytest.mark.slow
def test_each_campaign_recovers_what_its_data_were_made_from(tmp_path, name):
    folder = ROOT / "launch" / name
    result = command_json("run", folder / "campaign.toml", "--workers", 2, cwd=tmp_path, timeout=280)
    truth, found, errors = runpy.run_path(folder / "make_data.py")["TRUTH"], result["parameters"], result["errors"]
    if name == "plume":  # Like stacks may come out in any order.
        order = sorted("123", key=lambda i: found[f"e{i}"])
        found, errors = ({key: values[key[0] + order[int(key[1]) - 1]] for key in truth} for values in (found, errors))
    for key, value in truth.items():
        assert abs(found[key] - value) < (0.02 * value if errors[key] is None else 3.5 * errors[key]), key
    assert result["reason"] == "confident"
