"""A PEST control file, as a campaign."""

from pathlib import Path

from ensemble.external.pest.case import read_case
from ensemble.inputs.campaign import Campaign


def read_control_file(path: Path) -> Campaign:
    case = read_case(path)
    names = [one.name for one in case.listing.observations]
    return Campaign(
        case.problem,
        case.notes,
        seed=case.seed,
        method=case.method,
        afterwards=case.listing.write,
        observation_names=names,
    )
