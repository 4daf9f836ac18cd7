"""The runs that pin the first release, shared by their tests and by `scripts/pin_release.py`."""

import functools
import hashlib

import numpy as np
from every_job import CASES, chains, conditional, jitter, logp
from scipy import special, stats

import mcdist
from mcdist import Chains, kernels


def blocks():
    def joint(s, a):
        return -0.5 * a * (s["u"] ** 2 + ((s["v"] - s["u"]) ** 2).sum())

    kernel = kernels.Gibbs({"u": kernels.Slice(joint), "v": kernels.RandomWalk(joint)})
    return Chains(kernel, {"u": 0.0, "v": np.ones(2)}, chains=2, warmup=40, batch_size=8), 101


def wide_walk():
    """In more than four dimensions the walk takes another kind of noise."""
    walk = kernels.RandomWalk(logp)
    return Chains(walk, np.ones(5), chains=1, warmup=80, thin=2, batch_size=8), 101


def compiled_walk():
    import numba

    return chains(kernels.RandomWalk(numba.njit(lambda x, a: -0.5 * a * (x[0] ** 2 + x[1] ** 2))))


def compiled_step():
    import numba

    step = numba.njit(lambda rng, x, a: x / 2 + a * rng.random())
    return Chains(step, 0.0, chains=2, warmup=40, batch_size=8), 101


# These are built on demand, because Numba is optional.
MORE = {
    "blocks": blocks,
    "wide walk": wide_walk,
    "fixed walk": lambda: chains(kernels.RandomWalk(logp, scale=0.7, adapt=False)),
    "Tempering with propose": lambda: chains(kernels.Tempering(logp, rungs=3, propose=jitter)),
    "compiled walk": compiled_walk,
    "compiled step": compiled_step,
    "independent IID": lambda: CASES["IID"],
    "independent chains": lambda: chains(conditional),
}


@functools.cache
def case(name):
    return CASES[name] if name in CASES else MORE[name]()


def run(name, short=False, **options):
    """Run a case for its n, or for a third of that."""
    job, n = case(name)
    options |= {"sweep": {"a": [1.0, 2.0]}, "common": not name.startswith("independent")}
    return mcdist.run(job, n // 3 if short else n, seed=3, workers=1, **options)


@functools.cache
def arithmetic():
    """A hash of results whose last bits vary between processors and between library versions."""
    rng = np.random.default_rng(1)
    x, u = rng.normal(size=4096), rng.random(4096)
    results = [x, np.exp(x), np.expm1(x), np.sin(x), np.log(u), np.log1p(u), u**x, x.sum(), x @ u]
    results += [special.ndtri(u), special.logsumexp(x), stats.t(5).logpdf(x)]
    results += [stats.t(5).rvs(99, random_state=rng), rng.laplace(size=99), rng.poisson(2, 99)]
    for dim in (2, 5, 40):
        tall = rng.normal(size=(200, dim))
        square = tall.T @ tall
        results += [tall @ square, np.einsum("ij,ik", tall, tall), *np.linalg.eigh(square)]
        results += [np.linalg.cholesky(square), np.linalg.inv(square)]
    return hashlib.sha256(b"".join(np.asarray(one).tobytes() for one in results)).hexdigest()[:32]
