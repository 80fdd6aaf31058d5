"""A problem as the package sees it: checked, and with its parts in the open."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ensemble.problem.constraints import Constraints
from ensemble.problem.observations import Observations
from ensemble.problem.priors import Preference, Prior, Priors
from ensemble.problem.sets import Sets
from ensemble.problem.transforms.losses import Loss
from ensemble.records import Array

Model = Callable[[Array], Any]

FEWEST_REALIZATIONS = 3  # of an ensemble, below which there is no spread to learn from
MOST_REALIZATIONS = 10_000  # a limit on memory: the smoother may hold a matrix of their number squared
BASE = "base"  # the name of the realisation that has no noise


def realization_names(inversion: Mapping[str, Any], numbers: Array) -> list[str]:
    """`inversion` is that group of a results file. The base has the number −1."""
    names = inversion.get("names")
    return [BASE if i < 0 else str(i if names is None else names[i]) for i in numbers]


@dataclass
class Inversion:
    """What a control file says to the regularised method and the smoother. The user's own settings come first."""

    noptmax: int | None = None
    method: str = "auto"  # that suits the file, if it has been read from Python
    seed: int | None = None  # likewise
    regularising: Array | None = None  # flags the observations that are regularisation, and no data
    weights_are_sigmas: bool = False  # as PEST++ takes them, although a plain fit rescales its errors
    faults: dict[str, list[str]] = field(default_factory=dict)  # by the name of the method that they stop
    options: dict[str, dict[str, str | None]] = field(default_factory=dict)  # by method; a resumed run needs the same
    # The prior, which is no part of the cost:
    priors: Priors | None = None  # from a covariance file, or standard deviations
    sigmas_in_box: float | None = None
    widths: Array | None = None  # of the free parameters' own boxes, which those tied to them may have narrowed
    # Of the regularised method:
    target: float | None = None  # PHIMLIM
    accept: float | None = None  # PHIMACCEPT
    fraction: float = 0.0  # FRACPHIM: an iteration aims no lower than this share of its misfit
    balance: int = 0  # IREGADJ
    least_weight: float | None = None  # WFMIN²
    most_weight: float | None = None  # WFMAX²
    # Of the smoother's realisations:
    realizations: int | None = None
    names: list[str] | None = None
    ensemble: Array | None = None  # of whole parameter vectors, to begin from
    base: Array | None = None  # likewise
    chosen: str = ""  # the name of the one that NOPTMAX −2 runs
    restart: tuple[Array | None, Array] | None = None  # where the base and the ensemble have got to since
    outputs: Array | None = None  # the model's there, with the base's first; NaN where they are not known
    counts_twice: str = ""  # why the ensemble can be no prior, if it is a posterior of the same data
    drops_conflicts: bool = False
    conflict_sigmas: float | None = None
    varying: Array | None = None  # the places of the fixed parameters in which that ensemble has values of its own
    prior_from_draws: bool = False  # That ensemble is all that is known of the prior's covariance.
    bad_misfit: float | None = None  # above which one is dropped
    bad_sigmas: float | None = None  # the same, in standard deviations above the mean; if negative, a percentile
    lists_base: bool = True  # in the tables that are written
    by_rows: bool = True  # Tables have a row for each realisation, and not a column.
    # Of their noise, in each observation's own units:
    noise: Array | None = None  # a row for each, with the base's first
    noise_sigma: Array | None = None  # to draw it with, in place of the σ that weights the residuals
    noise_bounds: Array | None = None  # the lowest and the highest draws, as two rows

    @property
    def fault(self) -> str:
        """A line for each, with the method that it stops."""
        return "\n".join(f"--method {name} is refused: {one}" for name, faults in self.faults.items() for one in faults)

    @property
    def has_equations(self) -> bool:
        """Whether the file has groups of regularisation."""
        return self.regularising is not None and bool(self.regularising.any())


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
    forecasts: dict[str, int] = field(default_factory=dict)  # the outputs that it names as such, and their places
    afterwards: Callable[..., str] | None = None  # writes further files, as a campaign's does
    # Of a curve:
    curve: Any = None  # gives its values at other x
    x: Any = None  # what the curve is given; not in the file
    sets: Sets | None = None
    sigma_x: dict[str, Array] = field(default_factory=dict)  # by column; see `orthogonal.py`
    jumping: list[str] = field(default_factory=list)  # parameters in which it may have steps
    notes: list[str] = field(default_factory=list)  # on how the data were read
    # Of an external program:
    written: Callable[[Array], Array] | None = None  # parameters (..., n), as rounded in its input files
    least_steps: Callable[[Array], Array] | None = None  # for differences, in natural units
    workspace: Any = None  # has `lease`, for a worker's life; `clear_away` and `kept`, for the run's end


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
    errordef: float | None
    loss: Loss | None  # None for the sum of squares
    likelihood: str  # the name of a registered one, if it has one
    derived: dict[str, str]
    joint_priors: list[Prior]  # as they were given
    priors: Priors  # those, and the priors of single parameters
    constraints: Constraints | None
    penalty: str
    preference: Preference | None
    info: ModelInfo = field(default_factory=ModelInfo)  # filled in by whatever built the problem
