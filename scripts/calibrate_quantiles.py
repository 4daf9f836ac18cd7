"""Coverage of quantiles, tail means and the distribution function from streamed histograms.

python scripts/calibrate_quantiles.py [rows] [--repeats N]
python scripts/calibrate_quantiles.py cost     # nanoseconds a value, beside np.histogram's
"""

import functools
import os
import sys
import time

import numpy as np
from calibration_harness import Rate, main
from scipy import signal, stats

import mcdist

HONEST = (0.935, 1.0)  # an interval that takes in whole buckets may cover more than it claims


def rates(label, job, n, law, probs, repeats, mean_above):
    truths = law.ppf(probs), np.array([mean_above(p) for p in probs]), np.array(probs)
    hits = []
    for seed in range(repeats):
        result = mcdist.run(job, n, seed=seed, workers=1)
        found = (
            mcdist.quantile(result, probs),
            mcdist.expected_shortfall(result, probs),
            mcdist.ecdf(result, at=truths[0]),
        )
        pairs = zip(found, truths, strict=True)
        hits.append([(t.ci_low.values <= v) & (v <= t.ci_high.values) for t, v in pairs])
    for i, what in enumerate(("quantile", "shortfall", "cdf")):
        for j, prob in enumerate(probs):
            yield Rate(f"{label}: {what} at {prob}", np.array(hits)[:, i, j], HONEST)


def normal_mean_above(p, mean=0.0):
    return mean + stats.norm.pdf(stats.norm.ppf(p)) / (1 - p)


def lognormal(repeats):
    job = mcdist.IID(lambda rng, n: rng.lognormal(0, 2, n), quantiles=True)

    def mean_above(p):
        return np.exp(2) * stats.norm.cdf(2 - stats.norm.ppf(p)) / (1 - p)

    label, law = "100,000 lognormal(0, 2)", stats.lognorm(2)
    yield from rates(label, job, 10**5, law, [0.5, 0.999], repeats, mean_above)


def offset(repeats):
    job = mcdist.IID(lambda rng, n: 1e9 + rng.normal(size=n), quantiles=True)
    label, mean_above = "30,000 of 1e9 + normal", functools.partial(normal_mean_above, mean=1e9)
    yield from rates(label, job, 30_000, stats.norm(1e9), [0.5, 0.99], repeats, mean_above)


def chains(repeats):
    """Each chain hands out a stationary AR(1) path that was made when it started."""

    def start(rng):
        shocks = rng.normal(size=2100) * np.sqrt(1 - 0.9**2)
        shocks[0] = rng.normal()
        return {"path": signal.lfilter([1], [1, -0.9], shocks), "at": 0}

    def step(rng, state):
        state["at"] += 1
        return state

    options = {"warmup": 0, "keep": False, "quantiles": True}
    job = mcdist.Chains(step, start, observe=lambda s: s["path"][s["at"]], **options)
    label = "AR(1) with coefficient 0.9, 4 chains of 2,048"
    yield from rates(label, job, 2048, stats.norm(), [0.5, 0.95], repeats, normal_mean_above)


def cost(n=10**8):
    os.environ.setdefault("MCDIST_FAST_DRAWS", "1")

    def seconds(fn, quantiles, n):
        began = time.process_time()
        mcdist.run(mcdist.IID(fn, quantiles=quantiles), n, seed=1, workers=1)
        return time.process_time() - began

    for label, fn in {
        "normal": lambda rng, n: rng.normal(size=n),
        "lognormal(0, 2)": lambda rng, n: rng.lognormal(0, 2, n),
        "1e9 + normal": lambda rng, n: rng.normal(1e9, 1, n),
    }.items():
        seconds(fn, True, 10**5)
        added = (seconds(fn, True, n) - seconds(fn, False, n)) / n
        values, began = fn(np.random.default_rng(1), 10**7), time.process_time()
        np.histogram(values, 8192)
        peer = (time.process_time() - began) / len(values)
        print(f"{label:16}{added * 1e9:5.1f} ns a value, {added / peer:.2f} times np.histogram's")


if __name__ == "__main__":
    if sys.argv[1:] == ["cost"]:
        sys.exit(cost())
    sys.exit(main({"lognormal": lognormal, "offset": offset, "chains": chains}))
