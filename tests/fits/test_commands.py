"""Each kind of fit from the command line and a campaign, and what its file then serves."""

import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import command, command_json, differing, launch, mpirun, write

import ensemble as en
from ensemble.formats.campaign.reading import read_campaign

X = np.tile(np.linspace(0.5, 6, 24), 2)
RUN = np.repeat(["cold", "hot"], 24)
NOISE = np.random.default_rng(0).standard_normal(48)
Z = 2 + 5 / (1 + 1j * X * 0.7) + 0.03 * (NOISE + 1j * NOISE[::-1])
COLUMNS = {
    "x": X,
    "y": np.where(RUN == "hot", 5, 4.5) * np.exp(-X / 2) + 0.1 * NOISE,
    "dx": 0.02 + X / 100,
    "run": RUN,
    "n": np.random.default_rng(0).poisson(9 * np.exp(-X / 2)),
    "u": np.cos(X) + 0.02 * NOISE,
    "v": np.sin(X),
    "re": Z.real,
    "im": Z.imag,
}
DECAY = "y = a*exp(-x/t)"

# The formula, its options, the keys of [model] and of [data], and the arguments of `fit`.
KINDS = {
    "estimate": (
        DECAY,
        "--sigma estimate --by run",
        "",
        'sigma = "estimate"\nby = "run"',
        {"sigma": "estimate", "by": "run"},
    ),
    "noise": (DECAY, "--sigma hypot(dx,s)", "", 'sigma = "hypot(dx,s)"', {"sigma": "hypot(dx,s)"}),
    "counts": ("n = a*exp(-x/t)", "--loss poisson", 'loss = "poisson"', "", {"loss": "poisson"}),
    "sigma_x": (DECAY, "--sigma 0.1 --sigma-x dx", "", 'sigma = 0.1\nsigma_x = "dx"', {"sigma": 0.1, "sigma_x": "dx"}),
    "sets": (
        DECAY,
        "--by run --each a --derive area=a*t",
        'each = ["a"]\nderived = { area = "a*t" }',
        'by = "run"',
        {"by": "run", "each": ["a"], "derived": {"area": "a*t"}},
    ),
    "tie": (DECAY + " + c", "--tie c=a/100", 'tie = { c = "a/100" }', "", {"tie": {"c": "a/100"}}),
    "integer": (
        DECAY,
        "-p t=1:9:int",
        "[parameters]\nt = { low = 1, high = 9, integer = true }",
        "",
        {"integer": ["t"], "bounds": {"t": (1, 9)}},
    ),
    "step": ("y = where(x < k, a, b)", "", "", "", {}),
    "implicit": ("(u - a)^2 + (v - b)^2 = r^2", "", "", "", {}),
    "complex": ("re + 1j*im = c + a/(1 + 1j*x*t)", "--sigma estimate", "", 'sigma = "estimate"', {"sigma": "estimate"}),
}


def table(rows=slice(None)):
    lines = zip(*(column[rows].tolist() for column in COLUMNS.values()), strict=True)
    return "\n".join(",".join(map(str, line)) for line in [COLUMNS, *lines])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_command_and_a_campaign_give_the_fit_of_python_and_their_file_serves(kind, tmp_path):
    formula, options, model, data, arguments = KINDS[kind]
    write(
        tmp_path, data_csv=table(), c_toml=f'[data]\nfile = "data.csv"\n{data}\n[model]\nformula = "{formula}"\n{model}'
    )
    expected = en.fit(formula, COLUMNS, seed=1, **arguments)
    printed = command_json("fit", "data.csv", formula, *options.split(), "--seed", 1, cwd=tmp_path)
    campaign = en.solve(read_campaign(tmp_path / "c.toml").problem, seed=1)
    assert printed["cost"] == pytest.approx(expected.cost) and campaign.cost == pytest.approx(expected.cost)
    assert printed["parameters"].keys() == campaign.parameters.keys() == expected.parameters.keys()
    assert printed.get("derived", {}).keys() == expected.derived.keys()

    name = next(name for name in expected.parameters if name.startswith("a"))
    interval = en.profile(tmp_path / "data.h5", parameters=name).profiles[name]
    assert kind == "integer" or interval.high - interval.low == pytest.approx(4 * expected.errors[name], rel=0.4)
    if kind != "step":  # Its knee has no bounds, and so no posterior.
        draws = en.sample(tmp_path / "data.h5", draws=40, chains=2, temperatures=1).posterior.draws[name]
        assert interval.low < np.median(draws) < interval.high
    axes = en.plot.fit(en.load(tmp_path / "data.h5"), Figure().add_subplot())
    assert axes[0].lines


@pytest.mark.slow
def test_several_files_are_data_sets(tmp_path):
    model = "import numpy as np\ndef f(p, x):\n    return p[0] * np.exp(-x / p[1])"
    campaign = '[model]\npredict = "m.py:f"\neach = ["a"]\n[parameters]\na = {}\nt = {}\n'
    campaign += '[[data]]\nfile = "cold.csv"\n[[data]]\nfile = "hot.csv"'
    write(tmp_path, cold_csv=table(RUN == "cold"), hot_csv=table(RUN == "hot"), m_py=model, c_toml=campaign)
    expected = pytest.approx(en.fit(DECAY, COLUMNS, by="run", each=["a"], seed=1).parameters)
    assert command_json("fit", "cold.csv", "hot.csv", DECAY, "--each", "a", cwd=tmp_path)["parameters"] == expected
    assert command_json("run", "c.toml", cwd=tmp_path)["parameters"] == expected


def test_a_column_named_estimate_keeps_its_meaning(tmp_path):
    write(tmp_path, data_csv="x,y,estimate\n1,1,0.5\n2,2,0.5\n2,3,0.5\n")
    printed = command_json("fit", "data.csv", "y = a*x", "--sigma", "estimate", cwd=tmp_path)
    assert printed["errors"] == pytest.approx({"a": 0.5 / 3})


def test_a_misspelt_left_side_is_no_implicit_formula(tmp_path):
    write(tmp_path, data_csv=table())
    assert "'yy' is not a column" in command("fit", "data.csv", "log(yy) = a*x", cwd=tmp_path, status=2).stderr


MIXED = """
    import numpy as np, ensemble as en
    x = np.tile(np.linspace(0.5, 6, 24), 3)
    y = np.repeat([3, 4, 5], 24) * np.exp(-x / 2) + 0.1 * np.random.default_rng(0).standard_normal(72)

    def decay(x, a, t):
        return a * np.exp(-x / t)

    def both(x, a, t):
        return decay(x, a, t), np.column_stack([decay(x, 1, t), decay(x, a, t) * x / t**2])

    def run(prefix, evaluations=400, **where):
        sets = {"by": np.repeat([0, 1, 2], 24), "each": ["a"], "sigma": "estimate", "integer": ["t"]}
        for name, model, given in ("sets", decay, sets), ("both", both, {"jacobian": True, "loss": "poisson"}):
            stop = en.Stop(evaluations=evaluations)
            en.fit(model, x, abs(y), seed=1, stop=stop, output=f"{prefix}-{name}.h5", **given, **where)
"""


@pytest.mark.slow
def test_the_same_bits_on_workers_and_ranks(tmp_path):
    write(tmp_path, fits_py=MIXED)
    launch(sys.executable, "-c", "import fits; fits.run('serial'); fits.run('dask', workers=2)", cwd=tmp_path)
    launch(*mpirun(3), sys.executable, "-c", "import fits; fits.run('mpi', backend='mpi')", cwd=tmp_path)
    for name in "sets", "both":
        for backend in "dask", "mpi":
            assert differing(tmp_path / f"serial-{name}.h5", tmp_path / f"{backend}-{name}.h5") == []


def test_a_fit_of_a_table_predicts_at_dates(tmp_path):
    days = np.arange("2024-03-13", "2024-04-06", dtype="datetime64[D]")
    rows = [f"{day:%d.%m.%Y},{3 * np.exp(-i / 7) + 0.02 * NOISE[i]}" for i, day in enumerate(days.tolist())]
    (tmp_path / "d.csv").write_text("\n".join(["date,y", *rows]))
    command("fit", "d.csv", "y = a*exp(-date/tau)", "--time-unit", "hours", "--output", "d.h5", cwd=tmp_path)
    result = en.load(tmp_path / "d.h5")
    assert result.predict(days[:3]) == pytest.approx(result.predict([0, 24, 48]))
    assert result.parameters["tau"] == pytest.approx(7 * 24, rel=0.05)
