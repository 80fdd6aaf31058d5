"""The options that `run` and `fit` share, and the run that they describe."""

import contextlib
import dataclasses
import inspect
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from ensemble.backends.launcher import launched
from ensemble.cli import supervisor
from ensemble.cli.printing import print_result
from ensemble.errors import InputError, check_choice

if TYPE_CHECKING:
    from ensemble.inputs.campaign import Campaign
    from ensemble.run.request import Request


@dataclass
class Options:
    backend: Annotated[str, Option(metavar="NAME", help="auto, serial, dask or mpi.")] = "auto"
    workers: Annotated[int | None, Option(metavar="N", help="Start so many local Dask workers.")] = None
    scheduler: Annotated[str | None, Option(metavar="ADDRESS|FILE", help="Use a running Dask scheduler.")] = None
    cluster: Annotated[Path | None, Option(metavar="FILE.yaml", help="Get Dask workers from a batch queue.")] = None
    method: Annotated[str | None, Option(metavar="NAME", help="auto, multistart, annealing, hybrid, marquardt...")] = (
        None
    )
    chains: Annotated[int | None, Option(metavar="N", help="The number of chains; raise it for many workers.")] = None
    seed: Annotated[int | None, Option(metavar="N", help="Gives the same result on every back end.")] = None
    evaluations: Annotated[float | None, Option(metavar="N", help="The most model runs, across resumes.")] = None
    seconds: Annotated[float | None, Option(metavar="N", help="The longest time, for this invocation.")] = None
    timeout: Annotated[float | None, Option(metavar="N", help="Seconds for one model run; survives crashes too.")] = (
        None
    )
    output: Annotated[Path | None, Option(metavar="FILE.h5", help="By default, named after the input.")] = None
    resume: Annotated[bool, Option("--resume", help="Take up the run in --output, or begin it.")] = False
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing --output.")] = False
    from_run: Annotated[Path | None, Option("--from", metavar="RUN.h5", help="Start from its best minima.")] = None
    json: Annotated[bool, Option("--json", help="Print the result as one JSON object.")] = False


def with_options(command: Callable[..., None]) -> Callable[..., None]:
    """Shows Typer the fields of `Options` in place of a command's `options` argument."""
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "options"]
    shared = inspect.signature(Options).parameters

    def whole(**arguments: Any) -> None:
        command(options=Options(**{name: arguments.pop(name) for name in shared}), **arguments)

    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in [*own, *shared.values()]]
    whole.__name__, whole.__doc__ = command.__name__, command.__doc__
    whole.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    whole.__annotations__ = {p.name: p.annotation for p in parameters}
    return whole


def read_any(path: Path) -> "Campaign":
    """A campaign, or a PEST control file."""
    from ensemble.inputs import campaign, pest

    return pest.read_control_file(path) if path.suffix.lower() == ".pst" else campaign.read_campaign(path)


def carry_out(read: Callable[[], "Campaign"], source: Path, options: Options) -> None:
    from ensemble import api

    requests, campaigns = [], []

    def prepare() -> "Request":
        campaigns.append(read())
        requests.append(_request(campaigns[0], source, options))
        return requests[0]

    with _output_kept_clear():
        result = api.carry_out(prepare, _backend(options), options.workers)
    unsaved = result._contents.attributes.get("unsaved")
    if launched()[0] == 0:
        print_result(result, requests[0].output, options.json)
        if campaigns[0].afterwards is not None and result.minima:
            predicted = result._contents.groups["best"]["predicted"]
            print(campaigns[0].afterwards(requests[0].output, result.x, predicted), file=sys.stderr)
        if unsaved:
            print(f"Make room on the disk.{supervisor.how_to_resume()}", file=sys.stderr)
    if unsaved or not result.minima:
        raise Exit(1)


def _backend(options: Options) -> Any:
    from ensemble.backends.choice import Queue, Scheduler

    check_choice("back end", options.backend, ["auto", "serial", "dask", "mpi"])
    remote = [f"--{name}" for name in ("scheduler", "cluster") if getattr(options, name) is not None]
    if len(remote) > 1:
        raise InputError("Choose either --scheduler or --cluster, not both.")
    if options.backend in ("serial", "mpi") and (remote or options.workers not in (None, 1)):
        raise InputError(f"{(remote or ['--workers'])[0]} means Dask, but --backend is {options.backend}.")
    if launched()[1] > 1 and (remote or options.backend in ("serial", "dask")):
        raise InputError(f"{launched()[1]} ranks would each do the whole run. Use --backend mpi, or start only one.")
    if options.scheduler is not None:
        return Scheduler(options.scheduler)
    return options.backend if options.cluster is None else Queue(options.cluster)


def _request(campaign: "Campaign", source: Path, options: Options) -> "Request":
    from ensemble.run.request import Request, Witness
    from ensemble.search.registry import make_method
    from ensemble.store.summary import printable

    class Supervisor(Witness):
        patience = 5.0

        def recording(self, path: Path) -> None:
            supervisor.tell(output=str(path), path=os.path.realpath(path))

        def saving(self) -> None:
            supervisor.tell(saving=True)

    if options.resume and options.output is None:
        raise InputError("--resume needs --output: the file of the run to take up.")
    if options.output is not None and options.output.resolve() == source.resolve():
        raise InputError(f"--output {options.output} is the input file.")
    name = options.method or campaign.method
    settings = campaign.settings if name == campaign.method else {}
    limits = {key: getattr(options, key) for key in ("evaluations", "seconds") if getattr(options, key) is not None}
    request = Request(
        problem=campaign.problem,
        method=make_method(name, settings if options.chains is None else settings | {"chains": options.chains}),
        seed=campaign.seed if options.seed is None else options.seed,
        stop=dataclasses.replace(campaign.stop, **limits),
        output=options.output or Path(source.stem + ".h5"),
        resume=options.resume,
        overwrite=options.overwrite,
        timeout=campaign.timeout if options.timeout is None else options.timeout,
        retries=campaign.retries,
        progress=None,
        callback=None,
        from_run=options.from_run,
        numbered=options.output is None and not options.overwrite,
        witness=Supervisor(),
    )
    if campaign.account and launched()[0] == 0:
        print(printable(campaign.account), file=sys.stderr)
    return request


@contextlib.contextmanager
def _output_kept_clear() -> Iterator[None]:
    """What a model prints goes to standard error, so that standard output holds the result alone."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)
