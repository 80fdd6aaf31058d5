"""ensemble run"""

from pathlib import Path
from typing import Annotated

from typer import Argument

from ensemble.cli.options import RunOptions, with_options
from ensemble.cli.parameters import declared
from ensemble.cli.running import carry_out, ranks_per_worker, read_any


@with_options
def run(campaign: Annotated[Path, Argument(metavar="CAMPAIGN.toml")], options: RunOptions) -> None:
    """Run a campaign file, a PEST control file (.pst) or a PEtab problem (.yaml).

    \b
    ensemble run campaign.toml --workers 8
    ensemble run campaign.toml --starts 800 --shard 2/8 --fix n=2
    mpirun -n 64 ensemble run campaign.toml --output run.h5 --resume
    """
    options.ranks_per_worker = ranks_per_worker(campaign, options)
    carry_out(lambda: read_any(campaign, declared(options.parameter, options.fix)), campaign, options)
