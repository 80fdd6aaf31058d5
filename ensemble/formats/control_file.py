"""A PEST control file, as a campaign."""

from pathlib import Path

from ensemble.formats.campaign.reading import Campaign
from ensemble.formats.pest.case import read_case
from ensemble.problem.problem import Problem, definition_of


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


def problem_of(path: Path) -> Problem:
    """For Python, where the problem itself must carry the rest of the campaign."""
    case = read_case(path)
    info = definition_of(case.problem).info
    info.notes = case.notes.splitlines()
    info.afterwards = case.listing.write
    info.inversion.method = case.method
    info.inversion.seed = case.seed
    return case.problem
