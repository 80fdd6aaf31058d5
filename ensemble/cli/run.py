"""ensemble run"""

from pathlib import Path
from typing import Annotated

from typer import Argument

from ensemble.cli.options import Options, carry_out, with_options


@with_options
def run(campaign: Annotated[Path, Argument(metavar="CAMPAIGN.toml")], options: Options) -> None:
    """Run a campaign file.

    \b
    ensemble run campaign.toml --workers 8
    mpirun -n 64 ensemble run campaign.toml --output run.h5 --resume
    """
    from ensemble.inputs.campaign import read_campaign

    carry_out(lambda: read_campaign(campaign), campaign, options)
