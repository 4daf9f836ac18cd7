"""Small jobs that the tests of the engine share."""

import numpy as np

import mcdist


def bridge(rng, n):
    t1, t2, t3, t4, t5 = rng.random((5, n)) * np.array([[1.0], [2.0], [3.0], [1.0], [2.0]])
    return np.minimum(np.minimum(t1 + t4, t1 + t3 + t5), np.minimum(t2 + t3 + t4, t2 + t5))


def replicate(rng):
    return {"point": rng.normal(size=2), "hit": rng.random() < 0.3, "count": rng.poisson(3)}


def ar1(rng, x):
    return 0.5 * x + rng.normal(size=2)


def dispersed(rng):
    return rng.normal(0, 10, size=2)


def spawning(rng, x):
    """Depends on the stream's spawn counter, which must pass from task to task."""
    return 0.5 * x + rng.spawn(1)[0].normal()


# Each with an n that ends in a short batch, where the job's batches allow one.
JOBS = {
    "vectorized": (mcdist.IID(bridge, batch_size=100), 130_050),
    "kept": (mcdist.IID(bridge, batch_size=1000, keep=True), 20_001),
    "replicates": (mcdist.IID(replicate, vectorized=False), 1500),
    "chains": (mcdist.Chains(ar1, dispersed, chains=3, warmup=100, thin=2), 3001),
    "many chains": (mcdist.Chains(ar1, dispersed, chains=70, warmup=10, keep=False), 100),
    "spawning": (mcdist.Chains(spawning, 0.0, chains=2, warmup=70), 700),
}
