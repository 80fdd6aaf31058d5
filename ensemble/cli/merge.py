"""ensemble merge"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from ensemble.cli.printing import print_result


def merge(
    files: Annotated[list[Path], Argument(metavar="RUN.h5...")],
    output: Annotated[Path, Option(metavar="FILE.h5", help="The merged run.")] = Path("merged.h5"),
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing --output.")] = False,
    json: Annotated[bool, Option("--json", help="Print the result as one JSON object.")] = False,
) -> None:
    """Pool shards, seeds or methods into one run.

    It needs no model. The merged run can be shown, reported, profiled and extended.

    \b
    ensemble merge shard-*.h5 --output all.h5
    """
    from ensemble import api

    result = api.merge(files, output, overwrite=overwrite)
    print_result(result, output, json)
    if not result.minima:
        raise Exit(1)
