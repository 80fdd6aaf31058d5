"""ensemble profile, and ensemble sample"""

import json
import shlex
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ensemble.cli import running
from ensemble.cli.options import Machine, with_options
from ensemble.cli.printing import print_result
from ensemble.cli.ranks import is_first_rank

if TYPE_CHECKING:
    from ensemble.results.fit import Fit
    from ensemble.run.request import Request

File = Annotated[Path, Argument(metavar="RUN.h5")]
Source = Annotated[Path | None, Argument(metavar="[CAMPAIGN.toml]")]


@with_options
def profile(
    file: File,
    options: Machine,
    campaign: Source = None,
    parameter: Annotated[list[str] | None, Option("--parameter", "-p", metavar="NAME", help="By default, all.")] = None,
    level: Annotated[float, Option(metavar="P", help="The intervals' confidence.")] = 0.95,
) -> None:
    """Add profile-likelihood intervals to a run's file.

    It runs the model, so it needs the campaign, unless the model is a formula.

    \b
    ensemble profile decay.h5
    ensemble profile run.h5 campaign.toml -p T1 -p S --workers 8
    """
    from ensemble.run import study

    plan = partial(study.profiling, parameters=parameter or None, level=level)
    _carry_out("profile", file, campaign, options, plan, seed=None)


@with_options
def sample(
    file: File,
    options: Machine,
    campaign: Source = None,
    method: Annotated[str, Option(metavar="auto|smc|tempering", help="The first two give the evidence.")] = "auto",
    draws: Annotated[int, Option(metavar="N", help="For each chain.")] = 1000,
    chains: Annotated[int, Option(metavar="N", help="How many give draws.")] = 4,
    temperatures: Annotated[int | None, Option(metavar="N", help="For tempering: of each chain; by default 3.")] = None,
    thin: Annotated[int | None, Option(metavar="N", help="For tempering: steps for each draw.")] = None,
    seed: Annotated[int | None, Option(metavar="N", help="By default, the run's.")] = None,
) -> None:
    """Add samples of the posterior, and the evidence, to a run's file.

    It runs the model, so it needs the campaign, unless the model is a formula.

    \b
    ensemble sample decay.h5
    ensemble sample run.h5 campaign.toml --workers 8
    """
    from ensemble.run.sampling import sampling

    plan = partial(sampling, draws=draws, chains=chains, method=method, temperatures=temperatures, thin=thin)
    _carry_out("sample", file, campaign, options, plan, seed)


def _carry_out(
    command: str, file: Path, campaign: Path | None, options: Machine, plan: Callable[..., Any], seed: int | None
) -> None:
    from ensemble import api
    from ensemble.engine.stopping import Stop
    from ensemble.results.result import as_result, fit_of
    from ensemble.run import study

    def prepare() -> "Request":
        fit = fit_of(as_result(file, "the run"))
        changes = json.loads(fit.settings.get("changes", "{}"))  # by -p and --fix
        request = study.request(
            fit,
            problem=None if campaign is None else running.read_any(campaign, changes).problem,
            plan=plan,
            seed=seed,
            stop=Stop(**running.limits(options)),
            timeout=options.timeout,
            retries=None,
            progress=None,
            how_to_give_model=_how_to_give_model(command, fit, file),
        )
        request.as_read = True
        request.observer = running.observer(again=True)
        if command == "sample" and is_first_rank():
            count = request.method.usual_evaluations(request.objective.space.n)
            print(f"Sampling usually takes about {count:,} model runs.", file=sys.stderr)
        return request

    ranks = running.ranks_per_worker(campaign, options)
    with running.output_kept_clear():
        result = api.carry_out(prepare, running.backend(options), options.workers, ranks, study.lead)
    if is_first_rank():
        print_result(result, file, options.json, study=command)


def _how_to_give_model(command: str, fit: "Fit", file: Path) -> str:
    """The campaign is named, but never opened on the file's word, since it runs code."""
    if "source" not in fit.settings:
        return f"Name its campaign after it, or in Python call en.{command}(file, problem)."
    return f"Name its campaign too:\n  {shlex.join(['ensemble', command, str(file), fit.settings['source']])}"
