"""ensemble show"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ensemble.cli.printing import print_fits, print_result, print_several
from ensemble.errors import InputError
from ensemble.text.plain import printable

if TYPE_CHECKING:
    from ensemble.results.each import Fits


def show(
    files: Annotated[list[Path], Argument(metavar="RUN.h5...")],
    full: Annotated[bool, Option("--full", help="Add minima, correlations, chains, failures and settings.")] = False,
    json: Annotated[bool, Option("--json", help="Print the result as one JSON object.")] = False,
    minima: Annotated[Path | None, Option(metavar="FILE.csv", help="Export the distinct minima.")] = None,
    starts: Annotated[Path | None, Option(metavar="FILE.csv", help="Export each local search.")] = None,
    trace: Annotated[Path | None, Option(metavar="FILE.csv", help="Export the chains' steps.")] = None,
    failures: Annotated[Path | None, Option(metavar="FILE.csv", help="Export where the model failed.")] = None,
    profiles: Annotated[Path | None, Option(metavar="FILE.csv", help="Export the profiles' points.")] = None,
    posterior: Annotated[Path | None, Option(metavar="FILE.csv", help="Export the posterior's draws.")] = None,
    runs: Annotated[Path | None, Option(metavar="FILE.csv", help="Export the model's runs and outputs.")] = None,
    best: Annotated[int | None, Option(metavar="N", help="Of those, only so many of least cost.")] = None,
    sensitivity: Annotated[Path | None, Option(metavar="FILE.csv", help="Export the sensitivity indices.")] = None,
    forecasts: Annotated[Path | None, Option(metavar="FILE.csv", help="Export the forecasts.")] = None,
    fits: Annotated[Path | None, Option(metavar="FILE.csv", help="Export the separate fits of many sets.")] = None,
    geojson: Annotated[Path | None, Option(metavar="FILE", help="Export an aquifer, plume or source map.")] = None,
    crs: Annotated[str | None, Option(metavar="EPSG:N", help="The map's coordinate system.")] = None,
) -> None:
    """Print a result, or export from it.

    The run may still be going. Several runs are shown side by side. An export named - goes to standard output.

    \b
    ensemble show run.h5 --full
    ensemble show run.h5 --minima minima.csv --trace trace.csv
    ensemble show shard-*.h5
    """
    from ensemble.api import load
    from ensemble.results.each import Fits
    from ensemble.results.export.tables import write_csv
    from ensemble.results.result import fit_of
    from ensemble.results.text import blocks, full_summary

    given = {"minima": minima, "starts": starts, "trace": trace, "failures": failures}
    given |= {"profiles": profiles, "posterior": posterior, "map": geojson}
    given |= {"runs": runs, "sensitivity": sensitivity, "forecasts": forecasts, "fits": fits}
    exports = {name: path for name, path in given.items() if path is not None}
    if crs is not None and geojson is None:
        raise InputError("--crs goes with --geojson.")
    if best is not None and runs is None:
        raise InputError("--best goes with --runs.")
    piped = list(exports.values()).count(Path("-"))
    if piped > 1 or (piped and (json or full)):
        raise InputError("Only one thing can go to standard output. Name a file for the export.")
    if len(files) > 1:
        if exports or full:
            raise InputError("--full and the exports are for one run. Name only one, or merge them first.")
        print_several(files, json)
        return
    (file,) = files
    result = load(file)
    if isinstance(result, Fits):
        _show_fits(result, file, exports, json, full)
        return
    if fits is not None:
        raise InputError(f"{file} is one fit. --fits is for those of --separately; --minima exports this one.")
    for name, path in exports.items():
        if name == "map":
            result.to_geojson(path, crs)
        else:
            write_csv(fit_of(result), path, name, best)
        if path != Path("-"):
            message = f"Wrote {path}."
            if name == "trace" and not result.trace["cost"].size:
                message += " This method keeps no trace, so it has no rows."
            print(printable(message), file=sys.stderr)
    if json or full or not exports:
        print_result(result, file, json, full)
    if result.failures and not (json or full or exports):
        print(f"\n{blocks.as_text(full_summary.first_failure(fit_of(result)))}")


def _show_fits(fits: "Fits", file: Path, exports: dict[str, Path], json: bool, full: bool) -> None:
    if full or exports.keys() - {"fits"}:
        raise InputError(f"{file} holds separate fits of many sets. Its one export is --fits, which has them in full.")
    for path in exports.values():
        fits.to_csv(path)
        if path != Path("-"):
            print(printable(f"Wrote {path}."), file=sys.stderr)
    if json or not exports:
        print_fits(fits, file, json)
