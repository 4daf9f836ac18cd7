"""A particle filter for a hidden AR(1) process whose value sets the volatility of returns."""

import numpy as np

import mcdist
from mcdist import methods

RETURNS = np.random.default_rng(0).standard_t(5, 100)  # put your data here


def init(rng, n, memory=0.9):
    return rng.normal(0, 0.3 / np.sqrt(1 - memory**2), n)


def step(rng, x, t, memory=0.9):
    x = memory * x + rng.normal(0, 0.3, len(x))
    return x, -0.5 * (np.log(2 * np.pi) + x + RETURNS[t] ** 2 * np.exp(-x))


job = methods.smc(init, step, len(RETURNS), observe=lambda x: {"volatility": np.exp(x / 2)})

if __name__ == "__main__":
    result = mcdist.run(job, 30, seed=1, sweep={"memory": [0.5, 0.9, 0.98]})
    table = result.summary(["log_z", "volatility[99]"])  # log_z is the log likelihood
    print(table[["mean", "mcse"]])
    print("Least effective sample size:", mcdist.curves(result)["ess"].min("step").values.round())
    print(result.check())
