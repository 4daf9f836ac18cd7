"""How a queue's mean wait depends on its service time, by common random numbers."""

import numpy as np

import mcdist


def mean_wait(rng, n, service):
    """Of the first 50 customers, who arrive at rate 1."""
    wait, total = np.zeros(n), np.zeros(n)
    for _ in range(50):
        total += wait
        wait = np.maximum(wait + rng.exponential(service, n) - rng.exponential(1.0, n), 0)
    return {"wait": total / 50}


job = mcdist.IID(mean_wait)

if __name__ == "__main__":
    result = mcdist.run(job, 20_000, seed=1, sweep={"service": [0.79, 0.8, 0.81]})
    print(result.summary(), mcdist.difference(result), mcdist.derivative(result), sep="\n\n")
