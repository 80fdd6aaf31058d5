"""Work whose points are all known beforehand: a sweep, a sensitivity analysis, and the stages of a forecast.

Each fills in one table of model runs, the file's /runs. That table is all the state that there is.

    designs.py   which points, and what is made of their outputs
    table.py     the table, and how the record follows it
    loop.py      hands out the rows that are missing
    forecast.py  the stages of a forecast
"""
