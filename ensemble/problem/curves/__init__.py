"""Problems made from a curve and its data: a formula, or a function `f(x, a, b, ...)` as for `curve_fit`.

arguments       from the arguments of `fit`, as they are `given`, by way of `rows` and `times`
complete_rows   leaves out the rows that have gaps
missing_codes   numbers such as −9999; with `summer_time`, it serves tables in files too
formulas        a formula as a curve, and whether it is implicit
functions       a Python function as a curve
declaring       which parameters there are
assembly        from a curve, its data and its parameters, to a problem
orthogonal      errors in x
sample          the problem on some of its rows or data sets

`missing_codes` and `summer_time` find what would mislead a fit in a column of numbers, and in one of times.
"""
