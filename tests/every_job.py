"""One small job for every kernel and method, each with the n to run it for.

Their results are pinned in `fixtures/released.json`, so add a case rather than change one.
"""

import numpy as np
from scipy import stats

from mcdist import IID, Chains, kernels, methods

# Each job takes a parameter `a`, to be swept.


def logp(x, a):
    return -0.5 * a * (x * x).sum(axis=-1)


def logp_1d(x, a):
    return -0.5 * a * x * x + 0.5 * np.log(a / (2 * np.pi))


def cube(u, a):
    return np.exp(a * u).prod(axis=1)


def mean(x, a):
    return a * x.mean()


def chains(step):
    return Chains(step, lambda rng: rng.normal(size=2), chains=3, warmup=40, batch_size=8), 101


def flip(x, i):
    x[i] *= -1
    return x


def conditional(rng, x, a):
    x[rng.integers(2)] = rng.normal() / a**0.5
    return x


def jitter(rng, x):
    return x + rng.normal(size=2)


DATA = np.arange(12.0) ** 2
SMALL = {"batch_size": 200}
CASES = {
    "IID": (IID(lambda rng, n, a: a * rng.random((n, 2)), keep=True, **SMALL), 3001),
    "replicates": (IID(lambda rng, a: {"k": rng.poisson(a)}, vectorized=False), 700),
    "step": chains(conditional),
    "RandomWalk": chains(kernels.RandomWalk(logp)),
    "lockstep": chains(kernels.RandomWalk(logp, vectorized=True)),
    "Slice": chains(kernels.Slice(logp)),
    "Tempering": chains(kernels.Tempering(logp, rungs=3)),
    "MetropolisHastings": chains(kernels.MetropolisHastings(logp, jitter)),
    "LocalMetropolis": chains(
        kernels.LocalMetropolis(lambda rng, x, a: (rng.integers(2), -a), flip)
    ),
    "Independence": chains(
        kernels.Independence(logp, lambda rng: rng.laplace(size=2), lambda y: -abs(y).sum())
    ),
    "Gibbs": chains(kernels.Gibbs([conditional, conditional])),
    "Cycle": chains(kernels.Cycle([kernels.Slice(logp), kernels.MetropolisHastings(logp, jitter)])),
    "Mixture": chains(kernels.Mixture([kernels.RandomWalk(logp), conditional])),
    "crude": (methods.crude(cube, 2, **SMALL), 3001),
    "antithetic": (methods.antithetic(cube, 2, **SMALL), 3001),
    "stratified": (methods.stratified(cube, 2, 3, allocation="optimal", **SMALL), 6001),
    "latin_hypercube": (methods.latin_hypercube(cube, 2, **SMALL), 3001),
    "sobol": (methods.sobol(cube, 2, points=64, **SMALL), 3001),
    "importance": (
        methods.importance(np.square, logp_1d, stats.t(5), False, keep=True, **SMALL),
        3001,
    ),
    "tuned": (
        methods.importance(lambda x: x > 2, logp_1d, methods.tilts(stats.norm()), **SMALL),
        3001,
    ),
    "weighted": (
        methods.weighted(lambda rng, n, a: (z := rng.random(n), a * z - 1e4), False, **SMALL),
        3001,
    ),
    "reweight": (
        methods.reweight(
            np.square, lambda x, b, a: logp_1d(x - b, a), stats.t(5), {"b": [0, 0.5]}, **SMALL
        ),
        3001,
    ),
    "bootstrap": (methods.bootstrap(mean, DATA, batch_size=20), 301),
    "p_value": (
        methods.p_value(mean, DATA, lambda rng: rng.exponential(40, 12), batch_size=20),
        301,
    ),
    "permutation_test": (
        methods.permutation_test(
            lambda x, y, a: a * x.mean() - y.mean(), (DATA[::2], DATA[1::2]), batch_size=20
        ),
        301,
    ),
    "anneal": (
        methods.anneal(lambda x, a: np.sin(3 * x) + a * x * x, bounds=(-3, 3), steps=50),
        15,
    ),
    "smc": (
        methods.smc(
            lambda rng, n: rng.normal(size=n),
            lambda rng, x, t, a: (x + rng.normal(size=len(x)), -a * x * x),
            4,
            particles=50,
        ),
        15,
    ),
}
