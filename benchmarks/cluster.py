"""Time to the answer against the number of workers, on the simulated cluster of `simulated.py`.

    python cluster.py best inverse 1 4 16 64 256 1024 4096 --plot ../docs/workers.png
    python cluster.py stop inverse 16 64 256 --seeds 1
    python cluster.py marquardt inverse 256

`best` gives the rounds until the best fit is first met, beside the SciPy multistart. `stop` gives the speed-up of a
whole run. `marquardt` gives the rounds for each iteration of one fit, with model runs of equal length.
Several suites may be joined by commas.
"""

import argparse
import os
import warnings
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import seeds as published
import suites
from peers import on_cluster
from simulated import simulate

from ensemble.methods.local.marquardt.loop import MarquardtDescents

LONG = 50_000  # evaluations


def mean(values):
    return float(np.exp(np.mean(np.log(values))))


def to_best(case, workers, seeds):
    """All the rounds spent, for each success. A run that stops without one counts in full."""
    runs = [simulate(case, workers, seed, to_stop=False) for seed in seeds]
    solved = sum(np.isfinite(run.to_best) for run in runs)
    return sum(min(run.to_best, run.to_stop) for run in runs) / max(solved, 0.5)


def best(cases, sizes, seeds, plot):
    ours = []
    peers = []
    print(f"{'rounds, ours/peer':18}" + "".join(f"{workers:>14}" for workers in sizes))
    for case in cases:
        ours.append([to_best(case, workers, seeds) for workers in sizes])
        peers.append(list(on_cluster.rounds_to_best(case, sizes).values()))
        cells = [f"{a:.0f}/{b:.0f}" for a, b in zip(ours[-1], peers[-1], strict=True)]
        print(f"{case.name:18}" + "".join(f"{cell:>14}" for cell in cells), flush=True)
    means = [[mean(column) for column in np.transpose(table)] for table in (ours, peers)]
    print(f"{'geometric mean':18}" + "".join(f"{f'{a:.0f}/{b:.0f}':>14}" for a, b in zip(*means, strict=True)))
    print(f"{'cases won':18}" + "".join(f"{won:>14}" for won in np.less(ours, peers).sum(axis=0)))
    if plot:
        draw(plot, sizes, *means)


def draw(path, sizes, ours, peer):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for label, rounds, colour in ("SciPy multistart", peer, "#D55E00"), ("Ensemble", ours, "#0072B2"):
        axes.loglog(sizes, rounds, "o-", color=colour, label=label)
        for workers, value in zip(sizes, rounds, strict=True):
            axes.annotate(f"{value:,.0f}", (workers, value), (4, 6), textcoords="offset points", color=colour)
    axes.set_xticks(sizes, [f"{workers:,}" for workers in sizes])
    axes.set(xlabel="workers", ylabel="time to the best fit, in model runs end to end")
    axes.margins(0.08)
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


def stop(cases, sizes, seeds, _):
    """One worker would take a round for each evaluation that counts."""
    for workers in sizes:
        runs = [simulate(case, workers, seed) for case in cases for seed in seeds]
        speed_ups = np.array([run.result.evaluations / run.to_stop for run in runs])
        long = speed_ups[[run.result.evaluations > LONG for run in runs]]
        made = mean([run.runs / run.result.evaluations for run in runs])
        line = f"{workers} workers: {mean(speed_ups):.1f}× one worker, with {made:.2f}× its model runs"
        print(line + (f"; {mean(long):.0f}× on the {long.size} long runs" if long.size else ""), flush=True)


def marquardt(cases, sizes, seeds, _):
    """The iterations of the polish are counted too, as are its rounds and the probe's."""
    for started in False, True:
        figures = []
        for case in cases:
            start = np.random.default_rng(1).uniform(*case.bounds.T) if started else None
            iterate = MarquardtDescents._iterate
            with mock.patch.object(MarquardtDescents, "_iterate", autospec=True, side_effect=iterate) as spy:
                run = simulate(case, max(sizes), seeds[0], "marquardt", spread=0, start=start)
            figures.append(run.to_stop / spy.call_count)
        print(f"{'from a start' if started else 'with no start'}: {mean(figures):.2f} rounds an iteration")


def main():
    measures = {measure.__name__: measure for measure in (best, stop, marquardt)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("suites")
    parser.add_argument("workers", type=int, nargs="+")
    published.add_options(parser)
    parser.add_argument("--only", nargs="*", help="case names")
    parser.add_argument("--plot", help="a file for the picture of `best`")
    args = parser.parse_args()
    cases = [case for case in suites.load(args.suites) if not args.only or case.name in args.only]
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        measures[args.measure](cases, args.workers, published.chosen(args), args.plot)


if __name__ == "__main__":
    main()
