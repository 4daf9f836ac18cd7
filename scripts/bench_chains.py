"""Least bulk ESS a second on eight schools, on one core: RandomWalk beside emcee and BlackJAX.

    python scripts/bench_chains.py [--scale 3] [--only NAME ...]

Time is this process's CPU time. Warm-up counts, and compiling does not. ESS is ArviZ's, the least
over theta, mu and tau. emcee's walkers count as chains, which flatters it. NUTS is run twice:
tuning itself, as RandomWalk must, and given the tuning for free. The target is on the second.
"""

# ruff: noqa: E402
import os

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[name] = "1"
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
os.environ["JAX_PLATFORMS"] = "cpu"

import argparse
import functools
import math
import time
import warnings

import numpy as np

import mcdist
from mcdist import kernels

EFFECT = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERROR = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
TARGETS = [
    ("python", "emcee", 4),
    ("compiled", "emcee-vectorized", 100),
    ("unthinned", "emcee-vectorized", 100),
    ("compiled", "nuts-given", 2.5),
]


def logp(x, xp=np):
    z, mu, tau = x[:8], x[8], xp.exp(x[9])
    misfit = (EFFECT - mu - tau * z) / ERROR
    return -0.5 * (z @ z + misfit @ misfit + (mu / 5) ** 2) - xp.log1p((tau / 5) ** 2) + x[9]


def logp_rows(x):
    z, mu, tau = x[:, :8], x[:, 8], np.exp(x[:, 9])
    misfit = (EFFECT - mu[:, None] - tau[:, None] * z) / ERROR
    squares = (z * z + misfit * misfit).sum(axis=1) + (mu / 5) ** 2
    return -0.5 * squares - np.log1p((tau / 5) ** 2) + x[:, 9]


def logp_loop(x):
    mu, tau = x[8], math.exp(x[9])
    total = -0.5 * (mu / 5) ** 2 - math.log1p((tau / 5) ** 2) + x[9]
    for j in range(8):
        total -= 0.5 * (x[j] ** 2 + ((EFFECT[j] - mu - tau * x[j]) / ERROR[j]) ** 2)
    return total


def least_ess(x):
    """`x` is shaped (chain, draw, 10)."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

    mu, tau = x[..., 8], np.exp(x[..., 9])
    columns = [mu, tau, *(mu + tau * x[..., j] for j in range(8))]
    return min(float(arviz.ess(column)) for column in columns)


def timed(fn):
    began = time.process_time()
    return fn(), time.process_time() - began


def ours(kernel, draws, **settings):
    def run(n):
        job = mcdist.Chains(kernel, lambda rng: rng.normal(size=10), **settings)
        return mcdist.run(job, n, seed=1, workers=1, progress=False).draws["x"].values

    run(10)
    return timed(lambda: run(int(draws)))


def compiled(draws, **settings):
    import numba

    return ours(kernels.RandomWalk(numba.njit(logp_loop)), draws, **settings)


def ensemble(scale, vectorize):
    import emcee

    np.random.seed(1)
    start = np.random.normal(size=(32, 10))
    density = logp_rows if vectorize else logp
    sampler = emcee.EnsembleSampler(32, 10, density, vectorize=vectorize)
    _, seconds = timed(lambda: sampler.run_mcmc(start, 1000 + int(8000 * scale)))
    return sampler.get_chain(discard=1000).swapaxes(0, 1), seconds


@functools.cache
def nuts_functions(draws):
    import blackjax
    import jax

    jax.config.update("jax_enable_x64", True)
    density = functools.partial(logp, xp=jax.numpy)

    @jax.jit
    def tune(key):
        start = jax.random.normal(key, (10,))
        (state, tuning), _ = blackjax.window_adaptation(blackjax.nuts, density).run(
            key, start, 1000
        )
        return state, {name: tuning[name] for name in ("step_size", "inverse_mass_matrix")}

    @jax.jit
    def sample(key, state, tuning):
        def step(state, key):
            state, _ = blackjax.nuts(density, **tuning).step(key, state)
            return state, state.position

        return jax.lax.scan(step, state, jax.random.split(key, draws))[1]

    keys = jax.random.split(jax.random.key(1), (4, 2))
    jax.block_until_ready(sample(keys[0, 1], *tune(keys[0, 0])))
    tuned, tuning = timed(lambda: jax.block_until_ready([tune(key) for key in keys[:, 0]]))
    pairs = list(zip(keys[:, 1], tuned, strict=True))
    x, sampling = timed(lambda: np.array([sample(key, *given) for key, given in pairs]))
    return x, tuning, sampling


def nuts(scale, given):
    x, tuning, sampling = nuts_functions(int(10_000 * scale))
    return x, sampling + (0 if given else tuning)


RUNS = {
    "python": lambda scale: ours(kernels.RandomWalk(logp), 64_000 * scale),
    "lockstep": lambda scale: ours(
        kernels.RandomWalk(logp_rows, vectorized=True), 500 * scale, chains=256, thin=20
    ),
    "compiled": lambda scale: compiled(50_000 * scale, thin=40, batch_size=64),
    "unthinned": lambda scale: compiled(500_000 * scale),
    "emcee": lambda scale: ensemble(scale, False),
    "emcee-vectorized": lambda scale: ensemble(scale, True),
    "nuts": lambda scale: nuts(scale, False),
    "nuts-given": lambda scale: nuts(scale, True),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1, help="multiplies every run's length")
    parser.add_argument("--only", nargs="+", choices=list(RUNS), default=list(RUNS))
    options = parser.parse_args()
    rates = {}
    print(f"{'sampler':18}{'least ESS':>10}{'seconds':>9}{'ESS a second':>14}")
    for name in options.only:
        x, seconds = RUNS[name](options.scale)
        ess = least_ess(x)
        rates[name] = ess / seconds
        print(f"{name:18}{ess:10,.0f}{seconds:9.2f}{rates[name]:14,.0f}", flush=True)
    for name, peer, target in TARGETS:
        if name in rates and peer in rates:
            ratio = rates[name] / rates[peer]
            verdict = "met" if ratio >= target else "MISSED"
            print(f"{name} / {peer}: {ratio:.1f} (target {target}: {verdict})")


if __name__ == "__main__":
    main()
