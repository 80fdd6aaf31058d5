"""Any simulator as a model: PEST templates write its inputs, and PEST instruction files read its outputs.

From the user down to the files:

    program       the public `Program`
    loading       the checks of a command and its files, which give a simulator
    problems      a simulator as a `Problem`: a fit, or a formula to minimize
    simulator     one run
    fields        how a parameter becomes the text in a template
    templates, instructions, workspace
"""
