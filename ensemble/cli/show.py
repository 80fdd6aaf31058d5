"""ensemble show"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ensemble.cli.printing import print_result


def show(
    file: Annotated[Path, Argument(metavar="RUN.h5")],
    json: Annotated[bool, Option("--json", help="Print the result as one JSON object.")] = False,
) -> None:
    """Print the result in a file, also while its run is going."""
    from ensemble.api import load
    from ensemble.store.summary import printable

    result = load(file)
    print_result(result, file, json)
    if result.failures and not json:
        print(printable(f"\nThe first failure. {result._contents.attributes['first_failure']}"))
