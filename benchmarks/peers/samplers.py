"""nautilus, dynesty and emcee, each run until it holds so many effective draws by its own count.

Each returns its draws, their weights and its log evidence. Like terms are put in order for them, by the prior, so that
they need not find every labelling. emcee is given the best fit for nothing.
"""

import numpy as np


def nautilus(case, effective, seed, live=200):
    from nautilus import Sampler

    sampler = Sampler(case.at_quantiles, case.log_likelihood, n_dim=case.n, n_live=live, seed=seed)
    sampler.run(n_eff=effective)
    points, log_weights, _ = sampler.posterior()
    return points, np.exp(log_weights), sampler.log_z


def dynesty(case, effective, seed, live=200):
    """With more than five parameters, its default of uniform draws takes millions of runs, and random walks do not."""
    from dynesty import DynamicNestedSampler

    how = {"sample": "unif" if case.n <= 5 else "rwalk", "rstate": np.random.default_rng(seed)}
    sampler = DynamicNestedSampler(case.log_likelihood, case.at_quantiles, case.n, **how)
    sampler.run_nested(nlive_init=live, nlive_batch=live, n_effective=effective, maxcall=10**6, print_progress=False)
    results = sampler.results
    return results.samples, results.importance_weights(), results.logz[-1]


def emcee(case, effective, seed, most_steps=40_000):
    """With differential evolution's moves, which its manual advises, and which do better here than the default."""
    from emcee import EnsembleSampler, moves, state

    def log_density(p):
        return case.log_likelihood(p) if ((case.low <= p) & (p <= case.high)).all() else -np.inf

    walkers = max(16, 4 * case.n)
    ball = case.best + 1e-4 * (case.high - case.low) * np.random.default_rng(seed).standard_normal((walkers, case.n))
    start = state.State(np.clip(ball, case.low, case.high), random_state=np.random.RandomState(seed).get_state())
    sampler = EnsembleSampler(walkers, case.n, log_density, moves=[(moves.DEMove(), 0.8), (moves.DESnookerMove(), 0.2)])
    while sampler.iteration < most_steps:
        start = sampler.run_mcmc(start, max(200, sampler.iteration // 10), skip_initial_state_check=True)
        chain = case.in_order(sampler.get_chain(discard=sampler.iteration // 10))
        if chain.size / case.n / sampler.get_autocorr_time(discard=sampler.iteration // 10, tol=0).max() >= effective:
            break
    points = chain.reshape(-1, case.n)
    return points, np.ones(len(points)), np.nan
