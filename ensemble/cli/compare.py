"""ensemble compare"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ensemble.cli.printing import print_comparison


def compare(
    files: Annotated[list[Path], Argument(metavar="RUN.h5...")],
    by: Annotated[str | None, Option(metavar="evidence|bic|aic", help="By default, the first that all have.")] = None,
    json: Annotated[bool, Option("--json", help="Print the result as one JSON object.")] = False,
) -> None:
    """Rank fits of the same data, by AIC, BIC and evidence.

    It needs no model. For the evidence, sample each fit first.

    \b
    ensemble compare one-zone.h5 two-zones.h5
    """
    from ensemble import api

    print_comparison(api.compare(files, by=by), json)
