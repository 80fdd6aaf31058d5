"""Writes a small MODFLOW 6 study, with synthetic data. It needs FloPy, and `mf6` on the PATH.

    python build.py FOLDER

A well pumps from a confined aquifer beside a river. Heads and the river's gain are measured before and during a
pumping test. The forecasts are the river's gain and the well's head after a year of drought.

The parameters are the conductivity of 16 zones, the recharge and the storage. Their truth is a draw from the prior.
"""

import csv
import json
import sys
from pathlib import Path

import flopy
import numpy as np

CELLS = 12  # along each side
ZONE = 3  # cells along each side of a zone
WIDTH = 100.0  # of a cell, in metres
WELL = 0, 6, 7
PIEZOMETERS = [(0, row, column) for row in (1, 6, 10) for column in (1, 5, 9)]
DAYS = 1, 30, 365  # steady state, the pumping test, and the drought
FORECASTS = "river_3", "well_3"
HEAD_SIGMA = 0.05  # metres
FLOW_SIGMA = 20.0  # cubic metres a day
RANGE = 500.0  # metres, over which conductivities are alike
BOUNDS = 4  # standard deviations from the prior's mean

ZONES = [(row, column) for row in range(CELLS // ZONE) for column in range(CELLS // ZONE)]
# The prior's mean, and its standard deviation in log10.
PRIOR = {f"k_{row}_{column}": (10.0, 0.3) for row, column in ZONES} | {"recharge": (4e-4, 0.1), "storage": (2e-3, 0.25)}
# Each array that has a file of its own, and the parameter in each of its cells.
ARRAYS = {
    "k": [[f"k_{row // ZONE}_{column // ZONE}" for column in range(CELLS)] for row in range(CELLS)],
    "recharge": [["recharge"] * CELLS] * CELLS,
    "storage": [["storage"] * CELLS] * CELLS,
}


def write_arrays(folder, field, suffix="txt", heading=""):
    """`field` gives the text that stands for a parameter."""
    for name, rows in ARRAYS.items():
        lines = [" ".join(map(field, row)) + "\n" for row in rows]
        (folder / f"{name}.{suffix}").write_text(heading + "".join(lines))


def simulation(folder):
    sim = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(sim, nper=len(DAYS), perioddata=[(days, 1, 1) for days in DAYS])
    flopy.mf6.ModflowIms(sim, outer_dvclose=1e-8, inner_dvclose=1e-9, inner_maximum=200)
    flow = flopy.mf6.ModflowGwf(sim, modelname="valley")
    flopy.mf6.ModflowGwfdis(flow, nrow=CELLS, ncol=CELLS, delr=WIDTH, delc=WIDTH, top=20, botm=0, nogrb=True)
    flopy.mf6.ModflowGwfic(flow, strt=20)
    flopy.mf6.ModflowGwfnpf(flow, k={"filename": "k.txt"})
    flopy.mf6.ModflowGwfsto(flow, ss={"filename": "storage.txt"}, steady_state={0: True}, transient={1: True})
    flopy.mf6.ModflowGwfrcha(flow, recharge={0: {"filename": "recharge.txt"}, 2: 1e-4})
    flopy.mf6.ModflowGwfwel(flow, stress_period_data={1: [(WELL, -400)], 2: [(WELL, -700)]})
    reaches = [((0, row, CELLS - 1), 20 - 0.05 * row, 200, 10, "river") for row in range(CELLS)]
    gauge = {"river.csv": [("river", "riv", "river")]}
    flopy.mf6.ModflowGwfriv(flow, stress_period_data=reaches, boundnames=True, observations=gauge)
    heads = [(f"p{i}", "head", cell) for i, cell in enumerate(PIEZOMETERS, 1)] + [("well", "head", WELL)]
    flopy.mf6.ModflowUtlobs(flow, continuous={"heads.csv": heads})
    return sim


def outputs(folder):
    """By name, from the last run. It also writes the instructions that read them."""
    found = {}
    for name in "heads", "river":
        header, *rows = (row[1:] for row in csv.reader((folder / f"{name}.csv").read_text().lower().split()))
        lines = ["pif ~", "l1"]
        for period, row in enumerate(rows, 1):
            found |= {f"{site}_{period}": float(value) for site, value in zip(header, row, strict=True)}
            lines.append("l1 " + " ".join(f"~,~ !{site}_{period}!" for site in header))
        (folder / f"{name}.ins").write_text("\n".join([*lines, ""]))
    return found


def prior_covariance():
    centres = np.array(ZONES) * ZONE * WIDTH
    correlation = np.eye(len(PRIOR))
    correlation[: len(ZONES), : len(ZONES)] = np.exp(-np.linalg.norm(centres[:, None] - centres, axis=2) / RANGE)
    sigmas = np.array([sigma for _, sigma in PRIOR.values()])
    return correlation * np.outer(sigmas, sigmas)


def observation(name, value, rng):
    if name.startswith("well") or name.endswith(f"_{len(DAYS)}"):
        return name, 0, 0, "unmeasured"
    group, sigma = ("flows", FLOW_SIGMA) if name.startswith("river") else ("heads", HEAD_SIGMA)
    return name, round(value + sigma * rng.standard_normal(), 3), 1 / sigma, group


def write_control_file(folder, observations):
    parameters = [
        (name, "log", "factor", mean, mean / 10 ** (BOUNDS * sigma), mean * 10 ** (BOUNDS * sigma), name.split("_")[0])
        for name, (mean, sigma) in PRIOR.items()
    ]
    tables = {
        "parameter data": ("parnme partrans parchglim parval1 parlbnd parubnd pargp", parameters),
        "observation data": ("obsnme obsval weight obgnme", observations),
        "model input": ("pest_file model_file", [(f"{name}.tpl", f"{name}.txt") for name in ARRAYS]),
        "model output": ("pest_file model_file", [(f"{name}.ins", f"{name}.csv") for name in ("heads", "river")]),
    }
    options = ["noptmax 0", "ies_num_reals 50", "parcov prior.cov", f"forecasts {','.join(FORECASTS)}"]
    lines = ["pcf version=2", "* control data keyword", *options, "* model command line", "mf6"]
    for section, (header, rows) in tables.items():
        name = f"{section.replace(' ', '_')}.csv"
        with (folder / name).open("w", newline="") as file:
            csv.writer(file).writerows([header.split(), *rows])
        lines += [f"* {section} external", name]
    (folder / "valley.pst").write_text("\n".join([*lines, ""]))


def build(folder, seed=1):
    rng = np.random.default_rng(seed)
    folder.mkdir(parents=True, exist_ok=True)
    covariance = prior_covariance()
    names = "\n".join(["* row and column names", *PRIOR])
    np.savetxt(folder / "prior.cov", covariance, header=f"{len(PRIOR)} {len(PRIOR)} 1", footer=names, comments="")

    draw = np.linalg.cholesky(covariance) @ rng.standard_normal(len(PRIOR))
    truth = {name: mean * 10**offset for (name, (mean, _)), offset in zip(PRIOR.items(), draw, strict=True)}
    write_arrays(folder, lambda name: f"{truth[name]:.10e}")
    write_arrays(folder, lambda name: f"~{name:<14}~", "tpl", "ptf ~\n")
    sim = simulation(folder)
    sim.write_simulation(silent=True)
    has_run, said = sim.run_simulation(silent=True, report=True)
    if not has_run:
        sys.exit("\n".join(said))

    true = outputs(folder)
    write_control_file(folder, [observation(name, value, rng) for name, value in true.items()])
    (folder / "truth.json").write_text(json.dumps({name: true[name] for name in FORECASTS}))
    print(f"Wrote {folder / 'valley.pst'}. The true forecasts are in truth.json.")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    build(Path(sys.argv[1]))
