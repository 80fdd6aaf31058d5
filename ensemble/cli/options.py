"""The options that several commands share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ensemble.cli.parameters import FORM
from ensemble.problem.registered import KEYWORDS, REGISTERED


@dataclass
class Machine:
    """Of every command that runs the model many times."""

    backend: Annotated[str, Option(metavar="NAME", help="auto, serial, dask or mpi.")] = "auto"
    workers: Annotated[int | None, Option(metavar="N", help="Start so many local Dask workers.")] = None
    scheduler: Annotated[str | None, Option(metavar="ADDRESS|FILE", help="Use a running Dask scheduler.")] = None
    cluster: Annotated[Path | None, Option(metavar="FILE.yaml", help="Get Dask workers from a batch queue.")] = None
    ranks_per_worker: Annotated[int | None, Option(metavar="N", help="Under MPI, for a parallel model.")] = None
    evaluations: Annotated[float | None, Option(metavar="N", help="The most model runs, across resumes.")] = None
    seconds: Annotated[float | None, Option(metavar="N", help="The longest time, for this invocation.")] = None
    timeout: Annotated[float | None, Option(metavar="N", help="Seconds for one model run; survives crashes.")] = None
    no_ahead: Annotated[bool, Option("--no-ahead", help="Make no model runs that may not be used.")] = False
    json: Annotated[bool, Option("--json", help="Print the result as one JSON object.")] = False


@dataclass
class Recording(Machine):
    """Of those that write a file of their own."""

    seed: Annotated[int | None, Option(metavar="N", help="Gives the same result on every back end.")] = None
    output: Annotated[Path | None, Option(metavar="FILE.h5", help="By default, named after the input.")] = None
    resume: Annotated[bool, Option("--resume", help="Take up the run in --output, or begin it.")] = False
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing --output.")] = False


@dataclass
class SweepOptions(Recording):
    """Of those that take a problem."""

    parameter: Annotated[list[str] | None, Option("--parameter", "-p", metavar=FORM, help="Bounds or a start.")] = None
    fix: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Hold a parameter.")] = None


@dataclass
class RunOptions(SweepOptions):
    """Of `run` and `fit`."""

    method: Annotated[str | None, Option(metavar="NAME", help="auto, multistart, annealing, marquardt...")] = None
    chains: Annotated[int | None, Option(metavar="N", help="The number of chains, for annealing.")] = None
    iterations: Annotated[int | None, Option(metavar="N", help="The most, in place of NOPTMAX.")] = None
    realizations: Annotated[int | None, Option(metavar="N", help="The size of the smoother's ensemble.")] = None
    starts: Annotated[str | None, Option(metavar="N|FILE.csv", help="Of a multistart: how many, or which.")] = None
    design: Annotated[str | None, Option(metavar="NAME", help="Of its starts: uniform, latin, sobol or prior.")] = None
    shard: Annotated[str | None, Option(metavar="K/N", help="Run only the Kth of N shares of its starts.")] = None
    confidence: Annotated[str | None, Option(metavar="P|off", help="How sure the search must be, to stop.")] = None
    keep_runs: Annotated[bool, Option("--keep-runs", help="Record every run of the model.")] = False
    from_run: Annotated[
        list[Path] | None, Option("--from", metavar="RUN.h5...", help="Start from their best minima.")
    ] = None


def with_options(command: Callable[..., None]) -> Callable[..., None]:
    """Shows Typer the fields of a command's `options` argument in its place.

    A command with `**per_row` also gets an option for each keyword of a likelihood.
    """
    kind = command.__annotations__["options"]
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "options"]
    if any(p.kind is p.VAR_KEYWORD for p in own):
        own[-1:] = [_per_row_option(keyword, REGISTERED[name].help) for keyword, name in KEYWORDS.items()]
    shared = inspect.signature(kind).parameters

    def whole(**arguments: Any) -> None:
        command(options=kind(**{name: arguments.pop(name) for name in shared}), **arguments)

    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in [*own, *shared.values()]]
    whole.__name__ = command.__name__
    whole.__doc__ = command.__doc__
    whole.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    whole.__annotations__ = {p.name: p.annotation for p in parameters}
    return whole


def _per_row_option(keyword: str, help: str) -> inspect.Parameter:
    annotation = Annotated[str | None, Option(metavar="COLUMN|NUMBER", help=help)]
    return inspect.Parameter(keyword, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
