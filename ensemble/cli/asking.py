"""ensemble ask, and ensemble tell"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ensemble.cli.parameters import FORM, declared
from ensemble.cli.printing import print_result
from ensemble.errors import InputError, check_count
from ensemble.text.plain import printable

if TYPE_CHECKING:
    from ensemble.run.asking.session import Session

File = Annotated[Path, Argument(metavar="SEARCH.h5")]


def ask(
    file: File,
    count: Annotated[int, Option("--count", "-n", metavar="N", help="The most points to give.")] = 1,
    parameter: Annotated[list[str] | None, Option("--parameter", "-p", metavar=FORM, help="To begin a search.")] = None,
    fix: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Hold a parameter.")] = None,
    method: Annotated[str | None, Option(metavar="NAME", help="auto, marquardt, nelder-mead...")] = None,
    seed: Annotated[int | None, Option(metavar="N", help="Gives the same search again.")] = None,
    evaluations: Annotated[float | None, Option(metavar="N", help="The most points in all.")] = None,
    pending: Annotated[bool, Option("--pending", help="List again the points that it waits for.")] = False,
) -> None:
    """Print points at which to run a model, as CSV.

    The first call begins the search, and needs its parameters. Once the search is done, there are no more points.

    \b
    ensemble ask search.h5 -p a=0:10 -p k=0.01:100:log -n 8 > points.csv
    ensemble tell search.h5 results.csv
    ensemble ask search.h5 -n 8 > points.csv
    """
    from ensemble.engine.stopping import Stop
    from ensemble.problem.parameter import Parameter
    from ensemble.results.export.tables import write_columns
    from ensemble.run.asking.session import Session, Wishes
    from ensemble.run.asking.told import MOST_POINTS
    from ensemble.text.plain import cell

    parameters = [Parameter(name, **given) for name, given in declared(parameter, fix).items()] or None
    if parameters is None and not file.exists():
        raise InputError(f"{file} does not exist. To begin a search, give its parameters, such as -p a=0:10.")
    stop = None if evaluations is None else Stop(evaluations=evaluations)  # type: ignore[arg-type]
    search = Session(Wishes(parameters, method, seed, stop), file, resume=True)
    with search.change(fold=True):
        exchange = search.exchange
        points = exchange.pending() if pending else exchange.ask(check_count("--count", count, most=MOST_POINTS))
    write_columns("-", [cell(p.name) for p in search.parameters], list(points.T), "")
    if exchange.done:
        print(printable(f"The search is done. See it with: ensemble show {file}"), file=sys.stderr)


def tell(
    file: File,
    table: Annotated[Path, Argument(metavar="RESULTS.csv")],
    values: Annotated[str, Option(metavar="A,B", help="The columns of residuals, if others are there too.")] = "",
    missing: Annotated[list[str] | None, Option(metavar="NUMBER|none", help="A code for a run that failed.")] = None,
) -> None:
    """Give a search the model's values at some points.

    The table has a column for each parameter. A column named cost is the cost; or else all the other columns are
    residuals. An empty cell or NaN marks a run that failed.

    \b
    ensemble tell search.h5 results.csv
    """
    from ensemble.run.asking.from_file import tell_from
    from ensemble.run.asking.session import Session, Wishes

    if not file.exists():
        raise InputError(f"{file} does not exist. Begin a search with 'ensemble ask'.")
    search = Session(Wishes(), file, resume=True)
    with search.change(fold=True):
        account = tell_from(search, table, [name.strip() for name in values.split(",") if name], missing or [])
    print(printable(account), file=sys.stderr)
    _print_state(search, file)


def _print_state(search: "Session", file: Path) -> None:
    result = search.result()
    if search.exchange.done:
        print_result(result, file, as_json=False)
    else:
        best = f"The best cost is {result.cost:.7g}" if result.minima else "None has worked"
        told = search.exchange.counts["told"]
        print(f"Points told: {told:,}. Awaited: {len(search.exchange.pending()):,}. {best}.")
