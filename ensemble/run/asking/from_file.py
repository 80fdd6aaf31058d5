"""What is told in a table's file."""

import json
from pathlib import Path

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.curves.missing_codes import find_code
from ensemble.problem.ties import Ties
from ensemble.run import given_starts
from ensemble.run.asking.session import Session
from ensemble.text.plain import listed

_COST = "cost"


def tell_from(search: Session, path: Path, wanted: list[str], missing: list[str]) -> str:
    """During a `change`. It returns an account of what was read. `wanted` names the columns of values, if given."""
    parameters = search.parameters
    source = given_starts.source_of(path, "", missing)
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
    earlier = json.loads(search.contents.groups["settings"].get("told_columns", "[]"))
    if wanted and earlier and [name.casefold() for name in wanted] != [name.casefold() for name in earlier]:
        raise InputError(f"The values have been {listed(earlier)} so far, and must stay so.")
    by_spelling = {heading.casefold(): heading for heading in others}
    wanted = earlier or wanted or [_COST] * (_COST in by_spelling) or [name for name in others if name]
    if not wanted:
        raise InputError(
            f"{source.name} has only the parameters. Add a column named {_COST}, or one for each residual."
        )
    for name in (name for name in wanted if name.casefold() not in by_spelling):
        raise InputError(
            f"There is no column '{name}' in {source.name}" + ", though earlier tables had one" * bool(earlier) + "."
        )
    headings = [name if name in others else by_spelling[name.casefold()] for name in wanted]
    columns = {heading: source.column(others[heading]) for heading in headings}
    before = search.contents.table("runs")["outputs"]
    for j, (heading, column) in enumerate(() if missing else columns.items()):
        if (row := find_code(np.append(column, before[:, j : j + 1]))) is not None and row < column.size:
            raise InputError(
                f"In {source.name}, {source.place(row)} has {heading} = {column[row]:g}. If that marks a failure, give "
                f"--missing {column[row]:g}; if it is a value, --missing none."
            )
    values = np.column_stack(list(columns.values()))
    is_cost = [name.casefold() for name in wanted] == [_COST]
    search.tell(x, values[:, 0] if is_cost else values)
    if search.exchange.counts["told_width"]:
        search.contents.groups["settings"]["told_columns"] = json.dumps(headings)
    account = f"Points read: {len(x):,}, with {'a cost' if is_cost else f'the residuals {listed(headings)}'}."
    ignored = [heading or "one with no heading" for heading in others if heading not in headings]
    return account + (f" These columns are ignored: {listed(ignored)}." if ignored else "")
