"""The one place that judges a result. What it finds is a `Finding`, with a code and a severity.

    findings.py    what a finding is, and those that the search and the verdict share
    residuals.py   whether the residuals are only noise, and whether the fit is any better than a constant
    parameters.py  whether a parameter has never had an effect
    descent.py     whether a descent has ended at a minimum, in a stall, or where a term is dead
    smoothness.py  whether the model is as smooth around a point as its Jacobian makes it seem
    minimum.py     how far the polished point is from its minimum
    verdict.py     which of the findings keeps a search from being confident

`results/text/checks.py` adds the findings that need a finished fit's tables, such as a parameter on its bound.
"""
