"""What stands between a model's output and the cost that a method lowers. Each takes a misfit, and gives another.

    misfit.py       what they all are: a cost of a vector, and the least-squares problem that stands in for it
    window.py       only the leading residuals
    robust.py       a robust loss of `losses.py`, in place of the squares
    errors_in_x.py  the distance to the curve, and not from it at the measured x
    penalties.py    constraints, as further residuals

A likelihood (`problem/likelihoods/`) is the innermost misfit. Variable projection, which must run the model, is
`methods/local/marquardt/projection.py`, and works on any of them.
"""
