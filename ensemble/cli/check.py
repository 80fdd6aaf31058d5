"""ensemble check"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from ensemble.cli.options import Machine
from ensemble.cli.running import output_kept_clear, ranks_per_worker, read_any
from ensemble.errors import InputError
from ensemble.store.replacing import write_output
from ensemble.text.plain import printable

if TYPE_CHECKING:
    from ensemble.formats.campaign.reading import Campaign


def check(
    campaign: Annotated[Path, Argument(metavar="CAMPAIGN.toml")],
    from_runs: Annotated[list[Path] | None, Option("--from", metavar="RUN.h5", help="Run it at that best fit.")] = None,
    jacobian: Annotated[Path | None, Option(metavar="FILE.jco", help="Write the Jacobian there too.")] = None,
    workers: Annotated[int | None, Option(metavar="N", help="Local workers, for the Jacobian.")] = None,
) -> None:
    """Try a campaign out.

    It is validated, its model is tried, and what a run would cost is said.

    \b
    ensemble check campaign.toml
    ensemble check campaign.toml --from run.h5
    ensemble check case.pst --jacobian case.jco --workers 8
    """
    from ensemble.backends import choice
    from ensemble.backends.mpi.world import alone

    from_run = from_runs[0] if from_runs else None
    if from_runs and len(from_runs) > 1:
        raise InputError("The model is checked at one point, so --from takes one run here.")
    ranks = ranks_per_worker(campaign, Machine())
    with choice.team(None if ranks is None else alone(), ranks and 1):  # A parallel model is tried on one rank.
        _check(campaign, from_run, jacobian, workers)


def _check(campaign: Path, from_run: Path | None, jacobian: Path | None, workers: int | None) -> None:
    from ensemble.methods import make_settings
    from ensemble.problem.problem import definition_of
    from ensemble.run.dry_run import dry_run
    from ensemble.run.request import Request
    from ensemble.run.warm_start import warm_start

    read = read_any(campaign)
    method = make_settings(read.method, read.settings)
    # The account names these faults. They are in what only a run of that method uses.
    is_refused = definition_of(read.problem).info.inversion.faults.pop(read.method, None)
    request = Request(
        read.problem, method, read.seed, read.stop, None, False, False, read.timeout, read.retries, None, None
    )
    if from_run is not None:  # It is only the point to try, so the method need not take starts.
        request.earlier = warm_start(from_run, request.objective).starts
    lines, model_works = dry_run(request)
    verdict = f"{campaign} is valid."
    if not model_works:
        verdict = f"{campaign} can be read, but its model has a fault."
    elif is_refused:
        verdict = f"{campaign} can be read, and its model works, but --method {read.method} is refused."
        lines.pop()  # the expected time of that run
    print(printable("\n".join(filter(None, [verdict, read.account, *request.notes, *lines]))), flush=True)
    if not model_works:
        raise Exit(1)
    if jacobian is not None:
        print(printable(_write_jacobian(read, from_run, jacobian, workers)))


def _write_jacobian(read: "Campaign", from_run: Path | None, path: Path, workers: int | None) -> str:
    from ensemble import api
    from ensemble.engine.stopping import Stop
    from ensemble.formats.pest.listing import jacobian_file
    from ensemble.methods.inversion.jacobian import Jacobian, JacobianMethod
    from ensemble.results.result import fit_of
    from ensemble.run.request import Request

    def prepare() -> Request:
        method = JacobianMethod(Jacobian())
        return Request(
            read.problem, method, 0, Stop(), None, False, False, read.timeout, read.retries, None, None, from_run
        )

    if path.suffix.lower() not in (".jco", ".jcb") or not path.parent.is_dir():
        raise InputError(f"--jacobian {path} must name a .jco or .jcb file, in a folder that exists.")
    with output_kept_clear():
        fit = fit_of(api.carry_out(prepare, "serial", workers, None))
    groups = fit.contents.groups
    size = groups["jacobian"]["slopes"].shape[1]
    names = read.observation_names or list(fit.model.get("observed", [f"o{i + 1}" for i in range(size)]))
    write_output(path, jacobian_file(groups, names))
    failed = f" {fit.failures:,} failed, and their columns are zero." if fit.failures else ""
    return f"Wrote {path}, from {fit.evaluations:,} model runs.{failed}"
