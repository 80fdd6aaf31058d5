"""From the options of a command to a run, and from that to its output and exit status."""

import contextlib
import dataclasses
import json
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from typer import Exit

from ensemble.cli import supervisor
from ensemble.cli.options import Machine, RunOptions, SweepOptions
from ensemble.cli.parameters import declared, number
from ensemble.cli.printing import print_result
from ensemble.cli.ranks import is_first_rank, rank_count
from ensemble.errors import InputError, check_choice
from ensemble.text.plain import printable

if TYPE_CHECKING:
    from ensemble.engine.method import Settings
    from ensemble.formats.campaign.reading import Campaign
    from ensemble.formats.changes import Changes
    from ensemble.run.request import Observer, Request

_OF_PETAB = ".yaml", ".yml"


def read_any(path: Path, changes: "Changes | None" = None) -> "Campaign":
    """A campaign, a PEST control file, or a PEtab problem, with any changes to its parameters."""
    from ensemble.formats.campaign.reading import read_campaign
    from ensemble.formats.changes import with_changes

    if path.suffix.lower() in _OF_PETAB:
        from ensemble.formats.petab_file import read_petab_file

        campaign = read_petab_file(path)
    elif path.suffix.lower() == ".pst":
        from ensemble.formats.control_file import read_control_file

        campaign = read_control_file(path)
    else:
        return read_campaign(path, changes)
    campaign.problem = with_changes(campaign.problem, changes or {})
    return campaign


def ranks_per_worker(campaign: Path | None, options: Machine) -> int | None:
    if options.ranks_per_worker is not None or campaign is None or campaign.suffix.lower() in (".pst", *_OF_PETAB):
        return options.ranks_per_worker
    from ensemble.formats.campaign.reading import ranks_per_worker

    return ranks_per_worker(campaign) if campaign.is_file() else None  # A pipe can be read only once.


def carry_out(read: Callable[[], "Campaign"], source: Path, options: RunOptions) -> None:
    """Runs the campaign that `read` makes from the file `source`, and prints its result."""
    from ensemble import api
    from ensemble.results.result import fit_of

    campaign: Campaign
    request: Request

    def prepare() -> "Request":
        nonlocal campaign, request
        campaign = read()
        request = _request(campaign, source, options)
        return request

    with output_kept_clear():
        result = api.carry_out(prepare, backend(options), options.workers, options.ranks_per_worker)
    fit = fit_of(result)
    unsaved = fit.attributes.get("unsaved")
    if is_first_rank():
        try:
            print_result(result, request.output, options.json)
        finally:  # A full log must not cost the other files.
            if campaign.afterwards is not None and fit.minima:
                print(campaign.afterwards(request.output, fit.contents.groups, options.overwrite), file=sys.stderr)
        if unsaved:
            print(f"Make room on the disk.{supervisor.how_to_resume()}", file=sys.stderr)
    if unsaved or not result.minima:
        raise Exit(1)


def backend(options: Machine) -> Any:
    """What the options ask for, as the `backend` argument of `solve`."""
    from ensemble.backends.choice import BatchQueue, Scheduler

    check_choice("back end", options.backend, ["auto", "serial", "dask", "mpi"])
    remote = [f"--{name}" for name in ("scheduler", "cluster") if getattr(options, name) is not None]
    if len(remote) > 1:
        raise InputError("Choose either --scheduler or --cluster, not both.")
    if options.backend in ("serial", "mpi") and (remote or options.workers not in (None, 1)):
        option = remote[0] if remote else "--workers"
        raise InputError(f"{option} means Dask, but --backend is {options.backend}.")
    if rank_count() > 1 and (remote or options.backend in ("serial", "dask")):
        raise InputError(f"{rank_count()} ranks would each do the whole run. Use --backend mpi, or start only one.")
    if options.scheduler is not None:
        return Scheduler(options.scheduler)
    return options.backend if options.cluster is None else BatchQueue(options.cluster)


def limits(options: Machine) -> dict[str, Any]:
    """The arguments of `Stop` that the options give."""
    given = {
        "evaluations": options.evaluations,
        "seconds": options.seconds,
        "ahead": False if options.no_ahead else None,
    }
    return {key: value for key, value in given.items() if value is not None}


def observer(again: bool = False) -> "Observer":
    """`again` says that the very same command takes the work up, with no --resume."""
    from ensemble.run.request import Observer

    class Supervisor(Observer):
        patience = 5.0  # tuned: seconds that a finished command waits for ranks that are still in the model

        def recording(self, path: Path | None) -> None:
            supervisor.tell(output=path and str(path), path=path and os.path.realpath(path), again=again)

        def saving(self) -> None:
            supervisor.tell(saving=True)

    return Supervisor()


def _provenance(campaign: "Campaign", source: Path, options: SweepOptions) -> dict[str, str]:
    """A name that is not valid Unicode cannot go into HDF5 as it is."""
    texts = {"command": json.dumps(sys.argv[1:]), "folder": os.getcwd(), "data": campaign.account}
    if sys.argv[1:2] != ["fit"]:
        texts["source"] = str(source.resolve())
        texts["changes"] = json.dumps(declared(options.parameter, options.fix))
    if campaign.text:
        texts["campaign"] = campaign.text
    return {key: text.encode(errors="replace").decode() for key, text in texts.items()}


def _method(campaign: "Campaign", options: RunOptions) -> "Settings":
    """The options of a multistart or an inversion make it one, unless some other method has been chosen."""
    from ensemble.methods import make_settings
    from ensemble.problem.problem import definition_of

    of_multistart = {"starts": count_or_file(options.starts), "design": options.design, "shard": options.shard}
    others = {"chains": options.chains, "iterations": options.iterations, "realizations": options.realizations}
    given = {key: value for key, value in (of_multistart | others).items() if value is not None}
    name = options.method or campaign.method
    if not options.method and (name == "auto" or not campaign.text):  # A control file's method is only our choice.
        inversion = definition_of(campaign.problem).info.inversion
        if given.keys() & of_multistart:
            name = "multistart"
        elif "realizations" in given:
            name = "smoother"
        elif "iterations" in given and name == "auto":
            name = "smoother" if inversion.realizations or inversion.names else "regularized"
    return make_settings(name, (campaign.settings if name == campaign.method else {}) | given)


def count_or_file(text: str | None) -> float | str | None:
    try:
        return text and float(text)
    except ValueError:
        return text


def _confidence(text: str | None) -> dict[str, Any]:
    if text is None:
        return {}
    return {"confidence": None if text == "off" else number(text, f"--confidence {text}")}


def request_fields(campaign: "Campaign", source: Path, options: SweepOptions, stem: str) -> dict[str, Any]:
    """Those of a `Request` that any command which takes a problem has. `stem` names the output by default."""
    if options.resume and options.output is None:
        raise InputError("--resume needs --output: the file of the run to take up.")
    if options.output is not None and options.output.resolve() == source.resolve():
        raise InputError(f"--output {options.output} is the input file.")
    return dict(
        problem=campaign.problem,
        seed=campaign.seed if options.seed is None else options.seed,
        output=options.output or Path(f"{stem}.h5"),
        resume=options.resume,
        overwrite=options.overwrite,
        timeout=campaign.timeout if options.timeout is None else options.timeout,
        retries=campaign.retries,
        progress=None,
        callback=None,
        numbered=options.output is None and not options.overwrite,
        observer=observer(),
        provenance=_provenance(campaign, source, options),
        from_campaign=campaign.by_import_alone,
    )


def _request(campaign: "Campaign", source: Path, options: RunOptions) -> "Request":
    from ensemble.run.request import Request

    method = _method(campaign, options)
    stem = "stdin" if str(source) == "-" else source.stem
    if shard := getattr(method, "shard", None):
        stem += "-{}-of-{}".format(*shard)
    request = Request(
        method=method,
        stop=dataclasses.replace(campaign.stop, **limits(options), **_confidence(options.confidence)),
        from_run=options.from_run,
        keep_runs=options.keep_runs or campaign.keep_runs,
        **request_fields(campaign, source, options, stem),
    )
    tell_of_data(campaign)
    return request


def tell_of_data(campaign: "Campaign") -> None:
    if campaign.account and is_first_rank():
        print(printable(campaign.account), file=sys.stderr)


@contextlib.contextmanager
def output_kept_clear() -> Iterator[None]:
    """What a model prints goes to standard error, so that standard output holds the result alone."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)
