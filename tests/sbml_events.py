"""Adding an event to an SBML file. Its trigger begins as false."""

import libsbml


def add_event(path, trigger, delay=None, persistent=True, **assignments):
    document = libsbml.readSBML(str(path))
    assert document.setLevelAndVersion(3, 2, False)
    event = document.getModel().createEvent()
    event.setUseValuesFromTriggerTime(True)
    event.createTrigger().setMath(libsbml.parseL3Formula(trigger))
    event.getTrigger().setInitialValue(False)
    event.getTrigger().setPersistent(persistent)
    if delay:
        event.createDelay().setMath(libsbml.parseL3Formula(delay))
    for name, formula in assignments.items():
        assignment = event.createEventAssignment()
        assignment.setVariable(name)
        assignment.setMath(libsbml.parseL3Formula(formula))
    libsbml.writeSBML(document, str(path))
