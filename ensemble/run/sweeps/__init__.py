"""Work whose points come in one or a few wide rounds: a sweep, a sensitivity analysis, and a forecast's stages.

Each fills in one table of model runs, the file's /runs. That table is all the state that there is.

designs.py     which points, and what is made of their outputs
table.py       the table, and how the record follows it
loop.py        hands out the rows that are missing
forecast.py    a forecast. `stages.py` has its files, `quantities.py` what is forecast, `rivals.py` what the fit
               leaves open, and `checking.py` the runs of the fit's own model.
"""
