"""The samples of the posterior in a results file."""

import math
from dataclasses import dataclass, field

from ensemble.records import Array
from ensemble.results.derived import derived_values
from ensemble.store.contents import Contents
from ensemble.studies.posterior import convergence


@dataclass(frozen=True, eq=False)
class Posterior:
    """Samples of the free, tied and derived ones. `arviz.convert_to_inference_data` takes `draws` as it is.

    Attributes:
        draws: By name, shaped (chains, draws). All have the same weight.
        cost: At each draw.
        r_hat: By name. Above 1.01, the chains do not yet agree.
        ess: By name, the effective sample size of the bulk.
        method: What made them: "importance", "smc", "tempering" or "smoother".
        converged: Whether they have passed that method's checks.
        log_evidence, log_evidence_error: The natural logarithm of the marginal likelihood, and its standard error.
        no_evidence: Why those are None, if they are.
    """

    draws: dict[str, Array] = field(repr=False)
    cost: Array = field(repr=False)
    r_hat: dict[str, float]
    ess: dict[str, float]
    method: str
    converged: bool
    log_evidence: float | None = None
    log_evidence_error: float | None = None
    no_evidence: str = ""


def read_posterior(contents: Contents, free: Array) -> Posterior | None:
    """`free` holds the indices of the parameters that are not fixed."""
    if "posterior" not in contents.groups:
        return None
    names = contents.groups["parameters"]["name"]
    samples = contents.groups["posterior"]
    cost = samples["cost"]
    draws = {names[j]: samples["x"][:, :, j] for j in free} | derived_values(contents, samples["x"])
    if "inversion" in contents.groups:  # The realisations of an ensemble are no chain, and count as independent.
        figures = dict.fromkeys(draws, math.nan), dict.fromkeys(draws, float(cost.size))
        return Posterior(
            draws,
            cost,
            *figures,
            "smoother",
            bool(contents.attributes["converged"]),
            no_evidence="the smoother gives none",
        )
    r_hat = {name: convergence.r_hat(values) for name, values in draws.items()}
    ess = {name: convergence.effective_size(values) for name, values in draws.items()}
    if "method" not in samples:
        agree = all(r_hat[name] <= convergence.HIGHEST_R_HAT for name, one in draws.items() if one.min() < one.max())
        agree &= contents.attributes.get("sample_reason") == "finished"
        return Posterior(draws, cost, r_hat, ess, "tempering", agree, no_evidence="parallel tempering gives none")
    evidence = {key: float(samples[key]) for key in ("log_evidence", "log_evidence_error") if key in samples}
    why = samples.get("no_evidence", "")
    return Posterior(
        draws, cost, r_hat, ess, samples["method"], bool(samples["converged"]), no_evidence=why, **evidence
    )
