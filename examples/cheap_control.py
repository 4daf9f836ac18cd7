"""An Asian option on 128 dates, with the same option on 4 dates as a control.

The control's mean is not known either, but it is cheap, so a second and longer run finds it.
"""

import numpy as np

import mcdist

RATE, VOLATILITY, STRIKE = 0.05, 0.3, 1.0


def prices(rng, n, dates):
    steps = rng.normal((RATE - VOLATILITY**2 / 2) / dates, VOLATILITY / dates**0.5, (n, dates))
    return np.exp(steps.cumsum(axis=1))


def payoff(path):
    """On the average price, by the trapezium rule from a start of 1."""
    average = (path.sum(axis=1) + (1 - path[:, -1]) / 2) / path.shape[1]
    return np.exp(-RATE) * np.maximum(average - STRIKE, 0)


def both(rng, n):
    path = prices(rng, n, 128)
    return {"fine": payoff(path), "coarse": payoff(path[:, 31::32])}


job = mcdist.IID(both, batch_size=1024)
cheap_job = mcdist.IID(lambda rng, n: {"coarse": payoff(prices(rng, n, 4))})

if __name__ == "__main__":
    result = mcdist.run(job, 10**5, seed=1)
    cheap = mcdist.run(cheap_job, 4 * 10**6, seed=2)
    # Given the run itself, and not just its mean, the table carries that run's error and time.
    controlled = mcdist.control_variates(result, "fine", {"coarse": cheap})
    print(mcdist.compare({"plain": result, "controlled": controlled}).to_string())
