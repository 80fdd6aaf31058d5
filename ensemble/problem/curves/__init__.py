"""Problems made from a curve and its data: a formula, or a function `f(x, a, b, ...)` as for `curve_fit`.

arguments    from the arguments of `fit`, by way of `rows` and `times`
formulas     a formula as a curve, and whether it is implicit
functions    a Python function as a curve
declaring    which parameters there are
assembly     from a curve, its data and its parameters, to a problem
orthogonal   errors in x

`missing_codes` and `summer_time` find what would mislead a fit in a column of numbers, and in one of times.
"""
