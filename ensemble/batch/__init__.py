"""One curve, fitted to each of very many data sets. The sets are cut into stacks, which are fitted independently.

arguments.py   from those of `fit_each` to a source of sets, and a model
table.py       likewise, from a file
sources.py     arrays of any shape, and long tables, as stacks
stack.py       the data of some sets, with their weights
curves.py      the model, at a row of parameters for each set
misfit.py      squares, counts and robust losses
descent.py     Levenberg–Marquardt for a whole stack
appraisal.py   each fit's errors, and what is doubtful about it
aliases.py     curves that oscillate faster than the data are sampled
starts.py      the known shapes that suit a set best
fitter.py      a stack: one start, more starts, and the full search
pilot.py       the first sets, from which all the stacks learn
labelling.py   one order for like terms, and one sign, in every set
loop.py        the workers and the record
"""
