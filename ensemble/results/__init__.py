"""What a run means. It needs the results file alone.

`fit.Fit` is the result as plain data. Below it are the statistics that it is made from. Above it are `text/`, `plots/`
and `export/`, which each take a `Fit`. On top is the public `result.Result`.
"""
