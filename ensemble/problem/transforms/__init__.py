"""What stands between a model's output and the cost that a method lowers.

    misfit.py        a cost of a vector, and the least-squares problem that stands in for it
    window.py        a misfit of only the leading residuals of another
    robust.py        one with a robust loss of `losses.py`, in place of the squares
    penalties.py     constraints, as further residuals
    cancellation.py  a fit that is exact only by rounding, as a failure

A likelihood (`problem/likelihoods/`) is the innermost misfit. Variable projection, which must run the model, is
`methods/local/marquardt/projection.py`, and works on any of them.
"""
