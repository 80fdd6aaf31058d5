"""The peer of `petab_race.py`: a pyPESTO multistart of Fides, on AMICI's forward sensitivities.

Noise parameters are solved for hierarchically wherever pyPESTO accepts that.
"""

import contextlib
import logging
import os
import warnings
from pathlib import Path

import numpy as np


class Finished(BaseException):
    """Not an Exception, so that it passes through the optimiser's handling of failed starts."""


def with_inner_noise(tables):
    """The same PEtab problem, in which each parameter that is by itself a σ is marked as an inner one."""
    parameters, observables, measurements = tables.parameter_df, tables.observable_df, tables.measurement_df
    inside = (parameters.nominalValue > parameters.lowerBound) & (parameters.nominalValue < parameters.upperBound)
    estimated = set(parameters.index[(parameters.estimate == 1) & inside])  # An inner σ can have no bounds.
    measurements["noiseParameters"] = measurements.get("noiseParameters", np.nan)
    measurements["noiseParameters"] = measurements.noiseParameters.astype(object)
    measurements["observableParameters"] = measurements.get("observableParameters", np.nan)  # It must be there.
    inner = set()
    for name, formula in observables.noiseFormula.items():
        rows = measurements.observableId == name
        if formula in estimated:  # pyPESTO looks for it only in the measurement table.
            measurements.loc[rows, "noiseParameters"] = formula
            observables.loc[name, "noiseFormula"] = formula = f"noiseParameter1_{name}"
        untransformed = observables.loc[name].get("observableTransformation", "lin") == "lin"
        if formula == f"noiseParameter1_{name}" and untransformed:
            inner |= set(measurements.noiseParameters[rows]) & estimated
    if inner:
        parameters["upperBound"] = parameters.upperBound.astype(float)
        parameters["parameterType"] = ["sigma" if name in inner else np.nan for name in parameters.index]
        parameters.loc[list(inner), ["parameterScale", "lowerBound", "upperBound"]] = "lin", 0, np.inf
    return tables


def prepare(path: Path, build: Path):
    """AMICI's model is compiled into the folder `build`, unless it is there already."""
    import petab.v1 as petab
    from pypesto.petab import PetabImporter

    os.environ.setdefault("AMICI_IMPORT_NPROCS", "1")
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")
    tables = petab.Problem.from_yaml(path)
    if petab.measurement_table_has_timepoint_specific_mappings(tables.measurement_df, True):  # AMICI refuses those.
        petab.flatten_timepoint_specific_output_overrides(tables)
    tables = with_inner_noise(tables)
    hierarchical = "parameterType" in tables.parameter_df
    importer = PetabImporter(tables, str(build / path.parent.name), path.parent.name, hierarchical=hierarchical)
    return importer.create_problem(importer.create_objective_creator().create_objective(verbose=False))


def search(problem, seed: int, is_over) -> None:
    """Until `is_over` is true of the −log(likelihood) at some point."""
    from pypesto.optimize import FidesOptimizer

    objective = problem.objective
    evaluate = type(objective).call_unprocessed

    def watched(*args, **keywords):
        values = evaluate(objective, *args, **keywords)
        if is_over(values.get("fval", np.inf)):
            raise Finished
        return values

    objective.call_unprocessed = watched
    optimizer = FidesOptimizer(verbose=logging.CRITICAL)
    rng = np.random.default_rng(seed)
    with contextlib.suppress(Finished):
        while True:
            with contextlib.suppress(RuntimeError, ValueError, np.linalg.LinAlgError):
                optimizer.minimize(problem, rng.uniform(problem.lb, problem.ub), "start")
