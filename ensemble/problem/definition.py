"""A problem as the package sees it: checked, and with its parts in the open."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ensemble.problem.constraints import Constraints
from ensemble.problem.losses import Loss
from ensemble.problem.observations import Observations
from ensemble.problem.priors import Preference, Prior, Priors
from ensemble.problem.sets import Sets
from ensemble.records import Array

Model = Callable[[Array], Any]

FEWEST_REALIZATIONS = 3  # of an ensemble, below which there is no spread to learn from


@dataclass
class Inversion:
    """What a control file says to the regularised method and the smoother. The user's own settings come first."""

    target: float | None = None  # PHIMLIM
    accept: float | None = None  # PHIMACCEPT
    fraction: float = 0.0  # FRACPHIM: an iteration aims no lower than this share of its misfit
    balance: int = 0  # IREGADJ
    iterations: int | None = None  # NOPTMAX
    regularising: Array | None = None  # flags the observations that are regularisation, and no data
    weights_are_sigmas: bool = False  # as PEST++ takes them, although a plain fit rescales its errors
    realizations: int | None = None
    ensemble: Array | None = None  # of whole parameter vectors, to begin from
    priors: Priors | None = None  # from a covariance file; they are no part of the cost
    sigmas_in_box: float | None = None
    fault: str = ""  # in what only these methods read,
    ensemble_fault: str = ""  # and in what only the smoother does


@dataclass
class ModelInfo:
    """What a formula, a built-in model or an external program knows about itself, beyond its values."""

    description: dict[str, Any] = field(default_factory=dict)  # kept in the file's /model
    columns: dict[str, Array] = field(default_factory=dict)  # the independent variables
    linear: list[str] | None = None  # parameters in which it is jointly affine, if that is known
    remarks: Callable[[Array], str] | None = None  # what `check` says of a model run, beside its cost
    axes: list[Array] = field(default_factory=list)  # independent variables that do not fit `columns`; not in the file
    group_of_row: Array | None = None  # the name of each observation's group, if they have names
    sides: Array | None = None  # for each observation: 1 if it is an upper limit, −1 if a lower one, and otherwise 0
    constant: float | None = None  # With one, the cost is −2 log(likelihood), and this is added to it.
    # The parameters whose cost is −2 log of a density in the value itself, even if they are searched on a log scale.
    densities_of_value: list[str] = field(default_factory=list)
    difference_step: float | None = None  # relative; to begin with, for a model that knows its output to be noisy
    inversion: Inversion = field(default_factory=Inversion)
    # Of a curve:
    curve: Any = None  # gives its values at other x
    sets: Sets | None = None
    sigma_x: dict[str, Array] = field(
        default_factory=dict
    )  # by column; with any, the output is as `orthogonal.py` says
    jumping: list[str] = field(default_factory=list)  # parameters in which it may have steps
    notes: list[str] = field(default_factory=list)  # on how the data were read
    # Of an external program:
    written: Callable[[Array], Array] | None = None  # parameters (..., n), as rounded in its input files
    least_steps: Callable[[Array], Array] | None = None  # for differences, in natural units
    workspace: Any = None  # has `lease`, for a worker's life, and `sweep`, for the run's end


@dataclass(kw_only=True)
class Definition:
    """All of a `Problem` but its parameters. The fields are its arguments, where they have the same names."""

    kind: str  # which argument `model` was given as: "residuals", "cost" or "predict"
    model: Model
    jacobian: Model | None
    gradient: Model | None
    together: str  # "jacobian" or "gradient", if the model returns that beside its values
    vectorized: bool
    groups: list[Observations]
    absolute_sigma: bool
    loss: Loss | None  # None for the sum of squares
    counts: bool  # The loss is "poisson".
    derived: dict[str, str]
    joint_priors: list[Prior]  # as they were given
    priors: Priors  # those, and the priors of single parameters
    constraints: Constraints | None
    penalty: str
    preference: Preference | None
    info: ModelInfo = field(default_factory=ModelInfo)  # filled in by whatever built the problem
