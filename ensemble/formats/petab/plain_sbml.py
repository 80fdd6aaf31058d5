"""Reading an SBML file into its plainest form, in which every value that may be set has a global name.

That is level 3, version 2, with no submodels, no function definitions, no local parameters, and only stoichiometries
that are numbers.
"""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import libsbml

from ensemble.errors import InputError
from ensemble.formats.petab.tables import MOST_BYTES, TableRow
from ensemble.text.files import read_text

LOCAL = "ensemble_local_"  # and then a number, as the id of a parameter that was local. Its name is reaction.parameter.


def read_as_written(path: Path) -> Any:
    document = libsbml.readSBMLFromString(read_text(path, MOST_BYTES))
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            raise InputError(f"{path.name}, line {error.getLine()}: {error.getShortMessage()}.")
    if document.getModel() is None:
        raise InputError(f"{path.name} holds no SBML model.")
    return document


def read_joined(path: Path) -> Any:
    """With its submodels made into one model."""
    document = read_as_written(path)
    if document.isPackageEnabled("comp"):
        document.setLocationURI(path.resolve().as_uri())
        _convert(document, "flatten comp", f"{path.name}: its submodels cannot be joined into one model.")
    return document


def read_document(path: Path, varied: Collection[str], aliases: Mapping[str, TableRow]) -> Any:
    """The tables give values to the `varied` names. `aliases` are the mapping table's rows, by the tables' names."""
    document = read_joined(path)
    _check_supported(document, path)
    if not document.setLevelAndVersion(3, 2, False):
        raise InputError(f"{path.name} cannot be converted to SBML level 3, version 2. Export it at that level.")
    if document.getModel().getNumFunctionDefinitions():
        _convert(document, "expandFunctionDefinitions", f"{path.name}: its function definitions are not valid SBML.")
    model = document.getModel()
    _promote_local_parameters(model)
    _rename(model, aliases)
    _promote_stoichiometries(model, varied)
    return document


def add_parameter(model: Any, name: str, value: float | None = None) -> Any:
    parameter = model.createParameter()
    parameter.setId(name)
    parameter.setConstant(False)
    if value is not None:
        parameter.setValue(value)
    return parameter


def _convert(document: Any, option: str, fault: str) -> None:
    properties = libsbml.ConversionProperties()
    properties.addOption(option, True)
    document.setApplicableValidators(0)  # Published models break rules that have no bearing on a simulation.
    if document.convert(properties) != libsbml.LIBSBML_OPERATION_SUCCESS:
        raise InputError(fault)


def _check_supported(document: Any, path: Path) -> None:
    model = document.getModel()
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        if document.getLevel() > 2 and name != "l3v2extendedmath" and document.getPackageRequired(name):
            raise InputError(f"{path.name} needs the SBML package {name}, which is not supported.")
    for reaction in (one for one in model.getListOfReactions() if one.isSetFast() and one.getFast()):
        raise InputError(f"{path.name}, line {reaction.getLine()}: a fast reaction is not supported. Give it a rate.")
    for rule in (one for one in model.getListOfRules() if one.isAlgebraic()):
        raise InputError(
            f"{path.name}, line {rule.getLine()}: an algebraic rule is not supported. Write it as an assignment rule."
        )


def _promote_local_parameters(model: Any) -> None:
    for reaction in model.getListOfReactions():
        law = reaction.getKineticLaw()
        while law is not None and law.getNumLocalParameters():
            local = law.removeLocalParameter(0)
            value = local.getValue() if local.isSetValue() else None
            parameter = add_parameter(model, f"{LOCAL}{model.getNumParameters()}", value)
            parameter.setName(f"{reaction.getId()}.{local.getId()}")
            law.renameSIdRefs(local.getId(), parameter.getId())


def _rename(model: Any, aliases: Mapping[str, TableRow]) -> None:
    local = {one.getName(): one for one in model.getListOfParameters() if one.getId().startswith(LOCAL)}
    for alias, row in aliases.items():
        name = row.text("modelEntityId")
        element = local[name] if name in local else model.getElementBySId(name)
        if element is None:
            row.fail(f"'{name}' is not in the model. A local parameter is written as reaction.parameter.")
        old = element.getId()
        if model.getElementBySId(alias) is not None or element.setId(alias) != libsbml.LIBSBML_OPERATION_SUCCESS:
            row.fail(f"'{alias}' is in the model already, or is no valid name. Choose another petabEntityId.")
        for other in model, *model.getListOfAllElements():
            other.renameSIdRefs(old, alias)


def _promote_stoichiometries(model: Any, varied: Collection[str]) -> None:
    """One that has a name becomes a parameter. If that is given values, the species gets a reaction of its own."""
    assigned = {*varied, *(one.getSymbol() for one in model.getListOfInitialAssignments())}
    assigned |= {rule.getVariable() for rule in model.getListOfRules()}
    assigned |= {one.getVariable() for event in model.getListOfEvents() for one in event.getListOfEventAssignments()}
    for reaction in list(model.getListOfReactions()):
        for side, sign in (reaction.getListOfReactants(), "-"), (reaction.getListOfProducts(), ""):
            for reference in [one for one in side if one.isSetId()]:
                name = reference.getId()
                reference.unsetId()
                add_parameter(model, name, reference.getStoichiometry() if reference.isSetStoichiometry() else None)
                if name in assigned:
                    reference.setStoichiometry(0.0)
                    _add_source(model, f"ensemble_{name}", reference.getSpecies(), f"{sign}{name} * {reaction.getId()}")


def _add_source(model: Any, name: str, species: str, rate: str) -> None:
    reaction = model.createReaction()
    reaction.setId(name)
    reaction.setReversible(True)
    reaction.addProduct(model.getSpecies(species), 1.0)
    reaction.createKineticLaw().setMath(libsbml.parseL3FormulaWithModel(rate, model))
