"""Quantities that follow from the parameters: those that the user has derived, and the σ that were solved for.

A derived quantity d(p) has the variance gᵀ·C·g, where g is its gradient and C is the covariance of the parameters.
"""

import json
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ensemble.problem.ties import Quantity, propagated
from ensemble.records import Array
from ensemble.store.contents import Contents


class Estimate(NamedTuple):
    value: float
    error: float


def derived_estimates(
    contents: Contents, ensemble: Array | None, covariance_of: Callable[[Array], Array]
) -> dict[str, Estimate]:
    """`covariance_of` gives that among some of the parameters."""
    x = contents.groups["best"]["x"]
    if ensemble is not None:
        values = derived_values(contents, np.vstack([x, ensemble]))
        return {name: Estimate(float(one[0]), float(one[1:].std(ddof=1))) for name, one in values.items()}
    p = x[None]
    gradients: list[Array] = []  # of each quantity so far, in the parameters
    estimates = {}
    with np.errstate(all="ignore"):
        for name, quantity in _quantities(contents):
            (own,) = quantity.slopes(p)
            gradient = own[: x.size] + sum(own[j] * gradients[j - x.size] for j in quantity.uses if j >= x.size)
            p = np.column_stack([p, quantity.values(p)])
            gradients.append(gradient)
            used = np.flatnonzero(gradient)
            variance = np.maximum(propagated(gradient[None, used], covariance_of(used)).item(), 0)
            estimates[name] = Estimate(float(p[0, -1]), float(np.sqrt(variance)) if variance < np.inf else np.nan)
    return estimates


def derived_values(contents: Contents, x: Array) -> dict[str, Array]:
    """At whole parameter vectors, (..., parameters)."""
    p = x.reshape(-1, x.shape[-1])
    values = {}
    for name, quantity in _quantities(contents):
        p = np.column_stack([p, quantity.values(p)])
        values[name] = p[:, -1].reshape(x.shape[:-1])
    return values


def noise_estimates(contents: Contents) -> dict[str, Estimate]:
    """They are called sigma, unless a parameter is. Those of a PEtab problem have their own names."""
    noise = contents.groups.get("noise")
    if not noise:
        return {}
    taken = {name.partition("[")[0] for name in contents.groups["parameters"]["name"]}
    stem = "sigma"
    while stem in taken:
        stem = f"noise_{stem}"
    estimates: dict[str, Estimate] = {}
    for i, label in enumerate(noise["label"]):
        name = label if "petab" in contents.groups["model"] else f"{stem}[{label}]" if label else stem
        estimates[f"{name}_{i + 1}" if name in estimates else name] = Estimate(
            *map(float, (noise["value"][i], noise["error"][i]))
        )
    return estimates


def _quantities(contents: Contents) -> Iterator[tuple[str, Quantity]]:
    """Each is a formula of the parameters, followed by the quantities before it."""
    names = contents.groups["parameters"]["name"].tolist()
    for name, text in json.loads(contents.groups["settings"].get("derived", "{}")).items():
        yield name, Quantity(f"The derived quantity '{name}'", text, names)
        names.append(name)
