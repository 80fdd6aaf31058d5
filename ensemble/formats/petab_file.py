"""A PEtab problem, as a campaign."""

import importlib.util
from pathlib import Path

from ensemble.errors import InputError
from ensemble.formats.campaign.reading import Campaign


def read_petab_file(path: Path) -> Campaign:
    if not all(map(importlib.util.find_spec, ("petab", "roadrunner"))):
        raise InputError("PEtab problems need an extra. From Ensemble's folder, run: pip install '.[petab]'")
    from ensemble.formats.petab.case import read_case

    case = read_case(path)
    return Campaign(case.problem, case.notes, afterwards=case.write)
