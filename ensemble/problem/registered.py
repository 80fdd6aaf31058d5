"""The likelihoods other than the Gaussian. Each has a file in `likelihoods/`, which is loaded only when it is used."""

from importlib import import_module
from types import ModuleType
from typing import NamedTuple


class Registered(NamedTuple):
    """The file of its name has `make(gaussian, values)`, `pearson(data, predicted)` and `perfect_fit(data)`.

    `make` gets the likelihood that the problem would otherwise have, and the values of its `keyword`, if it has one.
    `pearson` gets the file's /data, and gives the standardised residuals of the rows where those are nearly normal.
    `perfect_fit` gives what the cost lacks of −2 log(likelihood), if any σ is known.

    Attributes:
        cost: What the summary calls its cost.
        errors: What the summary says of the errors.
        scatter: What its data scatter more than, and what else may be at fault than the model, for a warning.
        is_loss: Whether `loss` chooses it, by its name. If not, its keyword does.
        keyword: For a number that it needs for each observation. `fit`, `Observations`, a campaign's [data] and the
            command line all take it, and the results file keeps it.
        help: For that keyword, on the command line.
        default: Its value for a group that gives none, or an empty cell, if it has one.
        is_sided: Whether that value tells above from below, so that the data must not be turned over.
        needs_sigma: Whether a σ that is left out must be estimated. If not, it takes none.
    """

    cost: str
    errors: str
    scatter: tuple[str, str]
    is_loss: bool = False
    keyword: str = ""
    help: str = ""
    default: float | None = None
    is_sided: bool = False
    needs_sigma: bool = False


REGISTERED = {
    "poisson": Registered(
        "Poisson deviance",
        "The errors are those of Poisson counts.",
        ("Poisson counts would", "they are no raw counts"),
        is_loss=True,
    ),
    "binomial": Registered(
        "binomial deviance",
        "The errors are those of binomial counts.",
        ("binomial counts would", "the trials are not independent"),
        is_loss=True,
        keyword="trials",
        help="For the binomial loss, it is the number of trials: one for each row, or one for all.",
    ),
    "censored": Registered(
        "χ², with −2 log probability for each limit",
        "The errors use the data's standard deviations as given.",
        ("their sigma allows", "sigma is too small"),
        keyword="censored",
        help="For each row it is -1, 0 or 1, as the truth lies below, at or above y. Below a detection limit it is -1.",
        default=0.0,
        is_sided=True,
        needs_sigma=True,
    ),
}

LOSSES = [name for name, one in REGISTERED.items() if one.is_loss]
KEYWORDS = {one.keyword: name for name, one in REGISTERED.items() if one.keyword}
DEFAULTS = {one.keyword: one.default for one in REGISTERED.values() if one.default is not None}


def file_of(name: str) -> ModuleType:
    return import_module(f"{__package__}.likelihoods.{name}")
