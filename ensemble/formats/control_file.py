"""A PEST control file, as a campaign."""

from pathlib import Path

from ensemble.formats.campaign.reading import Campaign
from ensemble.formats.pest.case import read_case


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
