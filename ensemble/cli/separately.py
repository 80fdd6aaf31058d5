"""ensemble fit --separately"""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from typer import Exit

from ensemble.cli import running
from ensemble.cli.options import RunOptions
from ensemble.cli.printing import print_fits
from ensemble.cli.ranks import is_first_rank
from ensemble.errors import InputError

if TYPE_CHECKING:
    from ensemble.batch.fitter import Fitter
    from ensemble.batch.sources import Source
    from ensemble.run.request import Request

_HEEDED = {
    "backend",
    "workers",
    "scheduler",
    "cluster",
    "json",
    "seed",
    "output",
    "resume",
    "overwrite",
    "parameter",
    "fix",
}


def fit_separately(
    read: Callable[[], tuple["Source", "Fitter", str]], source: Path, options: RunOptions, others: dict[str, Any]
) -> None:
    """`read` gives the notes on the data too. `others` are the command's own options that have no use here."""
    from ensemble import api
    from ensemble.batch import loop
    from ensemble.engine.stopping import Stop
    from ensemble.formats.campaign.reading import Campaign
    from ensemble.results.each import table_of
    from ensemble.run.request import Request

    for name, value in (vars(options) | others).items():
        if name not in _HEEDED and value is not None and value is not False:
            raise InputError(f"--{name.removesuffix('_run').replace('_', '-')} cannot be used with --separately.")

    def prepare() -> "Request":
        sets, fitter, notes = read()
        method = loop.FitEach(sets, fitter)
        campaign = Campaign(method.problem, f"{notes}\nParameters: {', '.join(fitter.space.names)}.")
        stem = "stdin" if str(source) == "-" else source.stem
        request = Request(method=method, stop=Stop(), **running.request_fields(campaign, source, options, stem))
        running.tell_of_data(campaign)
        return request

    with running.output_kept_clear():
        request, fits = api.on_backend(prepare, running.backend(options), options.workers, None, loop.lead)
    table = table_of(fits)
    if is_first_rank():
        print_fits(fits, request.output, options.json)
    if table.contents.attributes.get("unsaved") or not table.has_fit.any():
        raise Exit(1)
