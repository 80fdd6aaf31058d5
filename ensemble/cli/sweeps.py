"""ensemble sweep, ensemble sensitivity, and ensemble forecast"""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from ensemble.cli import running
from ensemble.cli.options import Recording, SweepOptions, with_options
from ensemble.cli.parameters import declared
from ensemble.cli.printing import print_forecasts, print_result
from ensemble.cli.ranks import is_first_rank
from ensemble.cli.studies import File, Source
from ensemble.errors import InputError

if TYPE_CHECKING:
    from ensemble.run.request import Request
    from ensemble.run.sweeps.designs import Design

Campaign = Annotated[Path, Argument(metavar="CAMPAIGN.toml")]
_FUNCTION = re.compile(r".+\.py:\w+")


@with_options
def sweep(
    campaign: Campaign,
    points: Annotated[str, Argument(metavar="N|POINTS.csv|RUN.h5")],
    options: SweepOptions,
) -> None:
    """Run the model at some points, and keep its outputs.

    The points are so many draws from the prior, the rows of a table, or the draws of a run's posterior.

    \b
    ensemble sweep campaign.toml 1000 --workers 8
    ensemble sweep campaign.toml points.csv --output runs.h5 --resume
    ensemble show runs.h5 --runs runs.csv
    """
    from ensemble.run.sweeps import designs

    _carry_out(campaign, options, "sweep", lambda: designs.for_sweep(running.count_or_file(points)))


@with_options
def sensitivity(
    campaign: Campaign,
    options: SweepOptions,
    method: Annotated[str, Option(metavar="NAME", help="sobol, or morris, which takes far fewer runs.")] = "sobol",
) -> None:
    """Find which parameters matter, over their whole ranges.

    --evaluations sets its size.

    \b
    ensemble sensitivity campaign.toml --method morris
    ensemble sensitivity campaign.toml --evaluations 20000 --workers 8
    """
    from ensemble.run.sweeps import designs

    size, options.evaluations = options.evaluations, None
    _carry_out(campaign, options, method, lambda: designs.Stars(method, size))


def _carry_out(source: Path, options: SweepOptions, name: str, design: Callable[[], "Design"]) -> None:
    from ensemble import api
    from ensemble.engine.stopping import Stop
    from ensemble.results.result import fit_of
    from ensemble.run.sweeps import designs, loop

    request: Request

    def prepare() -> "Request":
        nonlocal request
        campaign = running.read_any(source, declared(options.parameter, options.fix))
        shared = running.request_fields(campaign, source, options, f"{source.stem}-{name}")
        request = designs.SweepRequest(method=design(), stop=Stop(**running.limits(options)), **shared)
        running.tell_of_data(campaign)
        return request

    ranks = running.ranks_per_worker(source, options)
    with running.output_kept_clear():
        result = api.carry_out(prepare, running.backend(options), options.workers, ranks, loop.lead)
    if is_first_rank():
        print_result(result, request.output, options.json)
    if fit_of(result).attributes.get("unsaved") or result.reason == "failed":
        raise Exit(1)


@with_options
def forecast(
    file: File,
    options: Recording,
    quantities: Annotated[
        list[str] | None,
        Option("--of", metavar="WHAT", help='"NAME = FORMULA", FILE.py:FUNCTION, or a scenario\'s campaign.'),
    ] = None,
    campaign: Source = None,
    level: Annotated[float, Option(metavar="P", help="The intervals' confidence.")] = 0.9,
    draws: Annotated[int, Option(metavar="N", help="The most runs, where it takes draws.")] = 1024,
) -> None:
    """Add forecasts, with their intervals, to a run's file.

    It checks them by a few runs of the model, for which it needs the campaign, unless the model is a formula.

    \b
    ensemble forecast decay.h5 --of "half_life = tau*log(2)"
    ensemble forecast run.h5 campaign.toml --of future.py:heads --workers 8
    ensemble forecast run.h5 campaign.toml --of more-pumping.toml
    """
    from ensemble import api
    from ensemble.results.result import as_result, fit_of

    for option in ("evaluations", "seconds"):
        if getattr(options, option) is not None:
            raise InputError(f"A forecast has no --{option}. If it is stopped, --resume takes it up.")

    def given() -> tuple[Any, Any, Any]:
        result = as_result(file, "the run")
        changes = json.loads(fit_of(result).settings.get("changes", "{}"))  # by -p and --fix
        return (
            result,
            _quantities(quantities) if quantities else None,
            campaign and running.read_any(campaign, changes).problem,
        )

    output = options.output or file
    machine = running.backend(options), options.workers, running.ranks_per_worker(campaign, options)
    how = output, options.resume, options.overwrite, options.seed, options.timeout, 0, None, running.observer()
    with running.output_kept_clear():
        forecasts = api.forecast_on(machine, given, level, draws, how)
    if is_first_rank():
        print_forecasts(forecasts, output, options.json)


def _quantities(texts: list[str]) -> Any:
    from ensemble.formats.campaign.modules import load_object

    found: list[Any] = []
    for text in texts:
        name, equals, formula = text.partition("=")
        if _FUNCTION.fullmatch(text):
            found.append(load_object(Path(), text))
        elif equals and name.strip():
            found.append({name.strip(): formula})
        elif not Path(text).is_file():
            raise InputError(f'--of {text} must be "NAME = FORMULA", FILE.py:FUNCTION, or a campaign that exists.')
        elif len(texts) > 1:
            raise InputError(f"A scenario is forecast by itself. Give --of {text} in a command of its own.")
        else:
            return {Path(text).stem: running.read_any(Path(text)).problem}
    return found
