"""ensemble report"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ensemble.text.plain import printable


def report(
    file: Annotated[Path, Argument(metavar="RUN.h5")],
    output: Annotated[Path | None, Option(metavar="FILE.html", help="By default, beside the run's file.")] = None,
) -> None:
    """Write a report, with plots.

    It is one HTML file, which needs no network.

    \b
    ensemble report run.h5
    ensemble report run.h5 --output site-4.html
    """
    from ensemble.api import load

    result = load(file)
    output = output or file.with_suffix(".html")
    result.report(output)
    if output != Path("-"):
        print(printable(f"Wrote {output}."))
