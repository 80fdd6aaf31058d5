"""Writing small PEtab problems of version 2, and their SBML models."""

import libsbml
import numpy as np
import yaml

from ensemble.formats.petab.case import read_case

formula = libsbml.parseL3Formula


def sbml(species=None, parameters=None, reactions=(), rates=None, rules=None, initial=None, volume=1.0):
    """One compartment, V. A reaction is its reactants, its products and its rate. Its name is r0, r1, and so on."""
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    compartment = model.createCompartment()
    compartment.setId("V")
    compartment.setSize(volume)
    compartment.setConstant(False)
    for name, value in (species or {}).items():
        one = model.createSpecies()
        one.initDefaults()
        one.setId(name)
        one.setCompartment("V")
        one.setInitialConcentration(value)
    for name, value in (parameters or {}).items():
        one = model.createParameter()
        one.setId(name)
        one.setConstant(False)
        if value is not None:
            one.setValue(value)
    for number, (reactants, products, rate) in enumerate(reactions):
        reaction = model.createReaction()
        reaction.setId(f"r{number}")
        reaction.setReversible(True)
        for names, add in (reactants, reaction.addReactant), (products, reaction.addProduct):
            for name in names.split():
                add(model.getSpecies(name), 1.0)
        reaction.createKineticLaw().setMath(formula(rate))
    for create, formulas in (model.createRateRule, rates), (model.createAssignmentRule, rules):
        for name, text in (formulas or {}).items():
            rule = create()
            rule.setVariable(name)
            rule.setMath(formula(text))
    for name, text in (initial or {}).items():
        assignment = model.createInitialAssignment()
        assignment.setSymbol(name)
        assignment.setMath(formula(text))
    return document


def write_problem(folder, document, **tables):
    """Each table is a list of lines with | between cells, named as in the YAML file: parameter, observable, ..."""
    libsbml.writeSBML(document, str(folder / "model.xml"))
    top = {"format_version": "2.0.0", "model_files": {"m": {"language": "sbml", "location": "model.xml"}}}
    for name, lines in tables.items():
        (folder / f"{name}.tsv").write_text("\n".join(lines).replace("|", "\t"))
        top[f"{name}_files"] = [f"{name}.tsv"]
    (folder / "problem.yaml").write_text(yaml.safe_dump(top))
    return folder / "problem.yaml"


def observing(folder, document, observed, times, k=1, periods=None, **tables):
    """Each formula is measured at each time. The one parameter is k. `periods` has {target: value} for each time."""
    observed = observed.split(";")
    periods = periods or {0: {}}
    changes = [f"c{i}|{name}|{value}" for i, one in enumerate(periods.values()) for name, value in one.items()]
    starts = [f"e|{time}|{f'c{i}' if one else ''}" for i, (time, one) in enumerate(periods.items())]
    measured = [f"y{i}|e|{time}|1" for i in range(len(observed)) for time in times]
    return write_problem(
        folder,
        document,
        parameter=["parameterId|lowerBound|upperBound|nominalValue|estimate", f"k|0|1e9|{k}|true"],
        observable=["observableId|observableFormula|noiseFormula", *(f"y{i}|{y}|1" for i, y in enumerate(observed))],
        measurement=["observableId|experimentId|time|measurement", *measured],
        condition=["conditionId|targetId|targetValue", *changes],
        experiment=["experimentId|time|conditionId", *starts],
        **tables,
    )


def simulated(path):
    """At the nominal values, in the order of the measurement table."""
    predictor = read_case(path).predictor
    return np.array(predictor.model(predictor.nominal).values)
