"""Which likelihood a problem has."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.definition import Definition
from ensemble.problem.likelihoods.base import Likelihood, WithConstants
from ensemble.problem.likelihoods.errors_in_x import Distances, EffectiveVariance
from ensemble.problem.likelihoods.noise import UnknownNoise
from ensemble.problem.observations import Observations, is_complex, noise_of, per_row_of
from ensemble.problem.parameter import Parameter
from ensemble.problem.registered import KEYWORDS, LOSSES, REGISTERED, file_of
from ensemble.records import Array


def chosen_by(loss: Any, groups: Sequence[Observations]) -> str:
    """The name of the registered likelihood that the user's arguments choose, if any."""
    name = loss.lower() if isinstance(loss, str) and loss.lower() in LOSSES else ""
    for keyword in dict.fromkeys(keyword for group in groups for keyword in per_row_of(group)):
        owner = KEYWORDS[keyword]
        if REGISTERED[owner].is_loss and name != owner:
            raise InputError(f"{keyword} is for the {owner} loss. Give loss='{owner}' too, or --loss {owner}.")
        if name not in ("", owner):
            raise InputError(f"{keyword} cannot be used with a {name} likelihood.")
        name = owner
    if name and not groups:
        raise InputError(f"The {name} loss compares predictions with data. Give predict and observations.")
    if name and any(group.weight != 1 or group.covariance is not None or is_complex(group) for group in groups):
        raise InputError(f"A {name} likelihood takes independent real values, with no weight.")
    if name and not REGISTERED[name].needs_sigma and any(g.sigma is not None or noise_of(g) for g in groups):
        raise InputError(f"The {name} loss takes no sigma: it knows the scatter of its data.")
    return name


def keyword_values(name: str, groups: Sequence[Observations]) -> Array | None:
    """Of a registered likelihood, for all the observations."""
    entry = REGISTERED[name]
    if not entry.keyword:
        return None
    parts = [per_row_of(group).get(entry.keyword, entry.default) for group in groups]
    if any(part is None for part in parts):
        raise InputError(f"The {name} loss needs {entry.keyword}, for every observation.")
    return np.concatenate([np.full(group.values.size, part) for group, part in zip(groups, parts, strict=True)])


def likelihood_of(definition: Definition, parameters: Sequence[Parameter]) -> Likelihood:
    groups = definition.groups
    info = definition.info
    likelihood: Likelihood
    if any(map(noise_of, groups)):
        kind = EffectiveVariance if info.sigma_x else UnknownNoise
        likelihood = kind(groups, [p.name for p in parameters], definition.priors.size, info.constant or 0.0)
    else:
        likelihood = Likelihood(groups) if info.constant is None else WithConstants(groups, info.constant)
    if name := definition.likelihood:
        likelihood = file_of(name).make(likelihood, keyword_values(name, groups))
    return Distances(likelihood) if info.sigma_x and not likelihood.unknown_noise else likelihood
