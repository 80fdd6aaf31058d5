"""The samples of the posterior in a results file."""

import math
from dataclasses import dataclass, field

from ensemble.records import Array
from ensemble.results.derived import derived_values
from ensemble.store.contents import Contents
from ensemble.studies import convergence


@dataclass(frozen=True, eq=False)
class Posterior:
    """Samples of the free, tied and derived ones. `arviz.convert_to_inference_data` takes `draws` as it is.

    Attributes:
        draws: By name, shaped (chains, draws).
        cost: At each draw.
        r_hat: By name. Above 1.01, the chains do not yet agree.
        ess: By name, the effective sample size of the bulk.
    """

    draws: dict[str, Array] = field(repr=False)
    cost: Array = field(repr=False)
    r_hat: dict[str, float]
    ess: dict[str, float]


def read_posterior(contents: Contents, free: Array) -> Posterior | None:
    """`free` holds the indices of the parameters that are not fixed."""
    if "posterior" not in contents.groups:
        return None
    names = contents.groups["parameters"]["name"]
    samples = contents.groups["posterior"]
    draws = {names[j]: samples["x"][:, :, j] for j in free} | derived_values(contents, samples["x"])
    if "inversion" in contents.groups:  # The realisations of an ensemble are no chain, and count as independent.
        return Posterior(
            draws, samples["cost"], dict.fromkeys(draws, math.nan), dict.fromkeys(draws, float(samples["cost"].size))
        )
    return Posterior(
        draws=draws,
        cost=samples["cost"],
        r_hat={name: convergence.r_hat(values) for name, values in draws.items()},
        ess={name: convergence.effective_size(values) for name, values in draws.items()},
    )
