"""Samples of the posterior, and the evidence.

target.py        the density that is sampled, and the settings
prior.py         the prior's support, draws and normalisation
batches.py       the default strategy: a survey, and then one wide batch of model runs after another
survey.py        the minima that matter, each with its curvature
vanishing.py     whether a weak term leaves weight far from those
copies.py        labellings that leave the likelihood as it is; `symmetries.py` finds them
mixture.py       the proposal, which is fitted to weighted points; `component.py` has its parts
importance.py    importance sampling from that mixture
smc.py           sequential Monte Carlo, where that fails
ladders.py       the other strategy, of `parallel_tempering.py`
convergence.py   R̂, effective sizes and the Pareto k
"""
