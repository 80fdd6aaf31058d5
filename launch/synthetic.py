"""What the make_data.py scripts share: a campaign's own model, run at known values, with noise added."""

import numpy as np

from ensemble.formats.campaign.reading import read_campaign
from ensemble.problem.problem import definition_of


def write_table(path, columns):
    cells = [[f"{cell:.8g}" if not isinstance(cell, str) else cell for cell in column] for column in columns.values()]
    path.write_text("".join(",".join(row) + "\n" for row in [columns, *zip(*cells, strict=True)]))


def observe(campaign, table, columns, measured, truth, noise, seed=1):
    """Writes `table`: the given columns, and a measured one made from the parameters `truth`."""
    size = len(next(iter(columns.values())))
    write_table(table, columns | {measured: np.ones(size)})
    problem = read_campaign(campaign).problem
    p = np.array([truth[parameter.name] for parameter in problem.parameters], float)
    clean = np.ravel(definition_of(problem).model(p[None] if definition_of(problem).vectorized else p))
    write_table(table, columns | {measured: clean + noise * np.random.default_rng(seed).standard_normal(size)})
