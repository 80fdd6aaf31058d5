"""The coordinator's state in the terms of the results file: natural units, and every parameter."""

import hashlib
import itertools
import json
import platform
from dataclasses import asdict
from typing import Any

import numpy as np

from ensemble.engine.coordinator import Coordinator
from ensemble.engine.leg import Point
from ensemble.engine.method import Method
from ensemble.engine.state import CoordinatorState
from ensemble.engine.stopping import Stop
from ensemble.numerics.block_squares import BlockCovariance
from ensemble.problem.likelihoods.choice import keyword_values
from ensemble.problem.objective import Objective
from ensemble.problem.observations import NoiseFormula, noise_of, noise_text, order_of_parts
from ensemble.problem.problem import MOST_DENSE, definition_of
from ensemble.problem.registered import REGISTERED
from ensemble.problem.space import Space
from ensemble.records import TINY, Array, Table, length
from ensemble.store.contents import COUNTS, FORMAT_VERSION, Contents, empty_tables, joined
from ensemble.version import __version__

# Raise it when a record or a search changes. A run with any other then goes on as `carry_over.py` says.
STATE_VERSION = 14
# Of the problem; left out if not used.
OPTIONAL_SETTINGS = "integer", "tie", "counts", "likelihood", "sigma", "each", "together", "start_range", "errordef"
_LARGEST_PRIOR = 200  # parameters, of a joint prior that the file holds whole
_SEARCH_TABLES = "legs", "starts", "trace", "history", "landscape"
_POINT_COLUMNS = ("legs", "start"), ("starts", "x0"), *((name, "x") for name in _SEARCH_TABLES)
_COST_COLUMNS = ("trace", "proposed"), ("starts", "cost0"), *((name, "cost") for name in (*_SEARCH_TABLES, "runs"))


def opening(objective: Objective, method: Method[Any], seed: int) -> Contents:
    """The contents of a run that has done nothing yet."""
    attributes = {
        "format_version": FORMAT_VERSION,
        "state_version": STATE_VERSION,
        "version": __version__,
        "seed": seed,
        "method": method.name,
        "trace_stride": 1,
        "outcomes": 0,
        "seconds": 0.0,
    }
    groups = declarations(objective)
    settings = method.recorded_settings() | objective.info.inversion.options.get(method.name, {})
    groups["settings"] = {"method": json.dumps(settings)} | groups["settings"]
    ties = {p.name: p.expr for p in objective.parameters if p.expr}
    if ties:
        groups["ties"] = {"name": np.array(list(ties), object), "formula": np.array(list(ties.values()), object)}
    return Contents(attributes, groups | empty_tables(len(objective.space.names)))


def enter_series(contents: Contents, name: str) -> int:
    """Returns the place of a run's own series of starts, among any others that a merged run has."""
    names = json.loads(contents.attributes.get("series", "[]"))
    names += [name] * (name not in names)
    contents.attributes |= {"series": json.dumps(names), "own_series": names.index(name)}
    return int(names.index(name))


def declarations(objective: Objective) -> dict[str, dict[str, Any]]:
    """The groups that say what the problem is."""
    problem = definition_of(objective.problem)
    parameters = objective.problem.parameters
    declared = {key: np.array([getattr(p, key) for p in parameters]) for key in ("low", "high", "log", "fixed")}
    declared["start"] = np.array([p.start for p in parameters], float)
    priors = np.array([p.prior or (np.nan, np.nan) for p in parameters])
    declared["prior_mean"] = priors[:, 0].copy()
    declared["prior_deviation"] = priors[:, 1].copy()
    shape = {
        "kind": problem.kind,
        "vectorized": problem.vectorized,
        "jacobian": problem.jacobian is not None,
        "gradient": problem.gradient is not None,
        "linear": [p.linear for p in parameters],
        "loss": problem.loss and vars(problem.loss),
        "priors": [recorded_prior(prior.mean, prior.covariance, prior.weight) for prior in problem.joint_priors],
        "constraints": problem.constraints
        and {key: column.tolist() for key, column in problem.constraints.table.items()},
        "penalty": problem.penalty,
        "preference": problem.preference and vars(problem.preference),
    }
    optional = {
        "integer": [p.name for p in parameters if p.integer],
        "tie": {p.name: p.expr for p in parameters if p.expr},
        "counts": problem.likelihood == COUNTS,
        "likelihood": problem.likelihood != COUNTS and problem.likelihood,
        "sigma": any(map(noise_of, problem.groups)) and [noise_text(group) for group in problem.groups],
        "each": problem.info.sets and problem.info.sets.each,
        "together": problem.together,
        "errordef": problem.errordef,
        "start_range": {p.name: p.start_range for p in parameters if p.start_range and not p.fixed},
    }
    shape |= {key: optional[key] for key in OPTIONAL_SETTINGS if optional[key]}
    return {
        "parameters": {"name": np.array(objective.space.names, object)} | declared,
        "data": _data(objective),
        "model": dict(problem.info.description),
        "settings": {"problem": json.dumps(shape)},
    }


def recorded_prior(mean: Any, covariance: Any, weight: float) -> list[Any]:
    """A large one is kept only as a digest, by which a change is noticed."""
    if isinstance(covariance, str):
        return [mean, covariance, weight]
    if len(mean) <= _LARGEST_PRIOR and len(covariance):
        return [mean, np.asarray(covariance).tolist(), weight]
    digest = hashlib.sha256(json.dumps(mean).encode())
    digest.update(np.ascontiguousarray(covariance, float).data if len(covariance) else b"")
    return [f"{len(mean)} parameters", digest.hexdigest(), weight]


def invocation(
    objective: Objective, method: Method[Any], stop: Stop, timeout: float | None, retries: int
) -> dict[str, str]:
    """The settings that may change when a run is resumed, and whether the confidence in `stop` applies."""
    software = {"ensemble": __version__, "python": platform.python_version(), "numpy": np.__version__}
    labels = objective.info.group_of_row
    runs = [] if labels is None else [(name, len(list(rows))) for name, rows in itertools.groupby(labels.tolist())]
    return ({"group_names": json.dumps(runs)} if runs else {}) | {
        "derived": json.dumps(objective.definition.derived),
        "forecasts": json.dumps(objective.info.forecasts),
        "notes": json.dumps(objective.info.notes),
        "stop": json.dumps(asdict(stop)),
        "sized": json.dumps(method.sized),
        "faults": json.dumps({"timeout": "inf" if timeout == np.inf else timeout, "retries": retries}),
        "software": json.dumps(software | {"machine": platform.machine()}),
    }


def _data(objective: Objective) -> dict[str, Any]:
    groups = objective.groups
    if not groups:
        return {}
    sizes = [group.values.size for group in groups]
    data: dict[str, Any] = {
        "observations": objective.observed,
        "sigma": np.concatenate([np.full(g.values.size, np.nan) if g.sigma is None else g.sigma for g in groups]),
        "weight": np.repeat([group.weight for group in groups], sizes),
        "group": np.repeat(np.arange(len(groups)), sizes),
        "columns": dict(objective.info.columns),
        "covariance": {str(i): group.covariance for i, group in enumerate(groups) if group.covariance is not None},
        "sigma_x": objective.info.sigma_x,
    }
    if (name := objective.definition.likelihood) and (values := keyword_values(name, groups)) is not None:
        data[REGISTERED[name].keyword] = values
    if not np.array_equal(given := np.concatenate([group.values for group in groups]), data["observations"]):
        data["given"] = given
    count, order = order_of_parts(groups)
    if order.size > count:
        data["imaginary"] = order >= count
    if (sets := objective.info.sets) is not None:
        data["sets"] = {"label": np.array(sets.labels, object), "of_row": sets.of_row}
    noises = enumerate(map(noise_of, groups))
    data["sigma_columns"] = {str(i): one.columns for i, one in noises if isinstance(one, NoiseFormula) and one.columns}
    return {name: value for name, value in data.items() if len(value)}


def new_rows(coordinator: Coordinator) -> dict[str, Table]:
    """Takes the rows that the coordinator has made since the last call."""
    tables = {name: dict(joined(name, parts)) for name, parts in coordinator.rows.items() if parts}
    coordinator.rows.clear()
    if "starts" in tables:
        ended = tables["starts"]
        ended |= {"series": np.full(length(ended), coordinator.state.series), "minimum": ended["found"]}
        tables["starts"] = {key: ended[key].astype(like.dtype) for key, like in empty_tables(0)["starts"].items()}
    for name, key in _POINT_COLUMNS:
        if name in tables:
            tables[name][key] = coordinator.objective.space.natural(
                tables[name][key], snapped=coordinator.method.minimises
            )
    likelihood = coordinator.objective.likelihood
    for name, key in _COST_COLUMNS:
        if name in tables:
            tables[name][key] = likelihood.reported(tables[name][key])
    return tables


def best_group(
    objective: Objective, best: Point | None, covariance: Array | BlockCovariance | None, final: bool
) -> dict[str, Any]:
    """A `final` covariance is not rescaled."""
    if best is None:
        x = np.full(len(objective.space.names), np.nan)
        point = {"x": x, "cost": np.inf, "residuals": np.empty(0), "predicted": np.empty(0)}
        return point | _covariance(objective.space, x, None, 1.0)
    x = objective.space.natural(best.u)
    return {
        "x": x,
        "cost": float(objective.likelihood.reported(best.cost)),
        "residuals": objective.residuals(best.r),
        "predicted": np.empty(0) if best.predicted is None else best.predicted,
    } | _covariance(objective.space, x, covariance, 1.0 if final or covariance is None else objective.variance(best.r))


def _covariance(space: Space, x: Array, found: Array | BlockCovariance | None, rescale: float) -> dict[str, Array]:
    """In natural units. Above 2,000 parameters, at most the free ones' is kept, or for data sets its roots."""
    is_large = x.size > MOST_DENSE
    slope = space.slope(x)
    if is_large and isinstance(found, BlockCovariance):
        factor = np.sqrt(rescale) * slope[:, None]
        roots = {"shared_root": found.shared * factor, "own_root": found.own * factor, "set_of_free": found.set_of}
        return {"covariance": np.empty((0, 0))} | roots
    of_free = np.full((1, 1), np.nan)
    if found is not None:
        with np.errstate(all="ignore"):
            of_free = found.among(np.arange(space.n)) if isinstance(found, BlockCovariance) else found.copy()
            of_free *= rescale
            of_free *= np.outer(slope, slope)
    if is_large:
        return {"covariance": np.empty((0, 0))} | ({} if found is None else {"free_covariance": of_free})
    whole = np.zeros((x.size, x.size))
    whole[np.ix_(space.free, space.free)] = of_free
    # A variance that has underflowed must not pass for an error of zero.
    variances = whole.diagonal()[space.free]
    free = x[space.free]
    lost = space.free[np.isinf(variances) | ((variances < TINY) & (np.abs(free) < TINY**0.5) & (free != 0))]
    whole[lost] = whole[:, lost] = np.nan
    return {"covariance": space.ties.covariance(x, whole) if space.ties and np.isfinite(x).all() else whole}


def combinations_groups(objective: Objective, best: Point | None, found: Table | None) -> dict[str, Table]:
    """What the data do determine, where they leave some parameters open."""
    if best is None or found is None:
        return {"combinations": {}, "determined": {}}
    space = objective.space
    variance = objective.variance(best.r)
    to_natural = np.zeros((space.n, len(space.names)))
    to_natural[np.arange(space.n), space.free] = space.slope(space.natural(best.u))
    listed = {key: found[key] for key in ("kind", "group", "weights", "value")}
    return {
        "combinations": listed | {"error": np.sqrt(found["variance"] * variance)},
        "determined": {
            "axes": np.sqrt(variance) * found["axes"] @ to_natural,
            "null_space": found["null_space"] @ to_natural,
        },
    }


def noise_group(objective: Objective, best: Point | None, added_variance: Array | None) -> dict[str, dict[str, Any]]:
    """Where σ is unknown. `added_variance` is that of each ln σ, from the parameters' errors."""
    if not objective.likelihood.unknown_noise or best is None:
        return {}
    noise = objective.likelihood.noise(best.r)
    if added_variance is not None:
        noise["error"] = np.hypot(noise["error"], noise["value"] * np.sqrt(np.maximum(added_variance, 0)))
    return {"noise": noise}


def added_terms(objective: Objective, best: Point | None, state: CoordinatorState) -> dict[str, dict[str, Any]]:
    """The groups for the preference and the constraints, where the problem has them."""
    groups: dict[str, dict[str, Any]] = {}
    properties = state.properties
    if objective.preference is not None and best is not None:
        constant = properties.preference_constant
        groups["preference"] = {"constant": constant, "term": constant * np.linalg.norm(objective.offset(best.u))}
    if (constraints := objective.constraints) is not None and best is not None:
        g = constraints.excess(best.constraints)
        scales = 0.0 if properties.penalty is None else properties.penalty.scales
        broken = constraints.by_constraint(objective.feasibility.breaches(best.u[None], g[None])[0] > 0)
        binding = state.active if state.closed else None
        if binding is None:
            binding = objective.feasibility.active(best.u, g, np.asarray(scales))
        active = constraints.by_constraint(binding) & ~broken
        groups["constraints"] = constraints.table | {"value": best.constraints, "active": active, "violated": broken}
    if objective.eliminated and best is not None:
        groups["constraints"] = _with_eliminated(objective, groups.get("constraints"))
    return groups


def _with_eliminated(objective: Objective, kept: Table | None) -> Table:
    """The table of all the declared constraints. Those that became ties hold exactly."""
    declared = definition_of(objective.problem).constraints
    assert declared is not None
    size = declared.width
    table = declared.table | {"value": np.zeros(size), "active": np.ones(size, bool), "violated": np.zeros(size, bool)}
    if kept is not None:
        rows = np.isin(table["name"], kept["name"])
        for key in "value", "active", "violated":
            table[key][rows] = kept[key]
    return table
