"""A whole emcee ensemble as one chain.

The walkers of one ensemble depend on each other, so R-hat between them is too kind. Here each
chain is an independent ensemble, a draw is an average over its walkers, and the checks and the
error bars compare ensembles.
"""

import emcee
import numpy as np

import mcdist

WALKERS, DIM = 16, 2
PRECISION = np.linalg.inv([[1.0, 9.0], [9.0, 100.0]])


def logp(x):
    return -0.5 * ((x @ PRECISION) * x).sum(axis=-1)


def step(rng, walkers):
    """Ten of emcee's moves, with all of their randomness from the chain's stream."""
    random = np.random.RandomState(rng.integers(2**32, size=4))
    sampler = emcee.EnsembleSampler(WALKERS, DIM, logp, vectorize=True)
    state = emcee.State(walkers, random_state=random.get_state())
    return sampler.run_mcmc(state, 10, store=False, skip_initial_state_check=True).coords


def moments(walkers):
    return {"x": walkers.mean(axis=0), "x_squared": (walkers**2).mean(axis=0)}


job = mcdist.Chains(step, lambda rng: rng.normal(0, 20, (WALKERS, DIM)), warmup=20, observe=moments)

if __name__ == "__main__":
    result = mcdist.run(job, 50, seed=1, workers=1)
    # `sd` would be the spread of an ensemble's average, not of the target.
    print(result.summary()[["mean", "mcse", "ess_bulk", "rhat"]])
