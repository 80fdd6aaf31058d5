"""What is told in a table's file."""

import json
from pathlib import Path

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.ties import Ties
from ensemble.results.text.number_format import listed
from ensemble.run import given_starts
from ensemble.run.asking.session import Session

_COST = "cost"


def tell_from(search: Session, path: Path) -> str:
    """During a `change`. It returns an account of what was read. Residuals are known by heading, in any order."""
    parameters = search.parameters
    source = given_starts.source_of(path, "")
    places = given_starts.places_of(source, parameters)
    x = np.tile([p.start or 0.0 for p in parameters], (len(source.column(min(places.values()))), 1))
    for j, p in enumerate(parameters):
        if p.name in places:
            x[:, j] = given_starts.numbers_for(source, p.name, places[p.name])
    if any(p.expr and p.name not in places for p in parameters):
        Ties(parameters).fill(x)
    others = {heading: j for j, heading in enumerate(source.headings) if j not in places.values()}
    if len(others) < len(source.headings) - len(places):
        raise InputError(f"Two columns of {source.name} have the same heading.")
    costs = [heading for heading in others if heading.casefold() == _COST]
    headings = (
        json.loads(search.contents.groups["settings"].get("told_columns", "[]"))
        or costs[:1]
        or [name for name in others if name]
    )
    if not headings:
        raise InputError(
            f"{source.name} has only the parameters. Add a column named {_COST}, or one for each residual."
        )
    for heading in (heading for heading in headings if heading not in others):
        raise InputError(f"There is no column '{heading}' in {source.name}, though earlier tables had one.")
    values = np.column_stack([source.column(others[heading]) for heading in headings])
    is_cost = headings == costs[:1]
    search.tell(x, values[:, 0] if is_cost else values)
    if search.exchange.counts["told_width"]:
        search.contents.groups["settings"]["told_columns"] = json.dumps(headings)
    account = f"Read {len(x):,} points, with {'a cost' if is_cost else f'the residuals {listed(headings)}'}."
    ignored = [heading or "one with no heading" for heading in others if heading not in headings]
    return account + (f" These columns are ignored: {listed(ignored)}." if ignored else "")
