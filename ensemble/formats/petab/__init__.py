"""PEtab problems: an SBML model, and tables of conditions, observables, measurements and parameters.

tables.py        reading them, so that a fault is named with its file and row
version2.py      those of version 2, in the terms of version 1
columns.py       which of their columns are ignored
expressions.py   their formulas, as trees of arithmetic
plain_sbml.py    the model, with a global name for every value
sbml.py          the same, made ready for conditions to be set on it
switches.py      the times at which its formulas jump
events.py        the events that a jump triggers
trajectory.py    one run of it with libroadrunner, and its steady state
simulator.py     running it through the experiments
experiments.py   what is set on it, and when
observables.py   from trajectories to simulated measurements, and their noise
distributions.py those that a prior may have
priors.py        the parameters, and their priors
likelihood.py    measurements as groups of observations
checksum.py      of the files, to tell whether they have changed
case.py          all of it as a problem, and a result as tables
"""
