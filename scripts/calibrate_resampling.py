"""Coverage of ecdf, quantile and bootstrap Monte Carlo errors, and the stream tests' false alarms.

python scripts/calibrate_resampling.py ['chains*' ...] [--repeats 1000]

Most rows call the array mathematics directly, since labelling would take most of the time.
"""

import sys

import numpy as np
from calibration_harness import Rate, ar1_paths, covers, main
from scipy import special, stats

import mcdist
from mcdist.stats import stream_tests
from mcdist.stats.bootstrap import FIGURES, figures
from mcdist.stats.distributions.empirical import Empirical
from mcdist.stats.distributions.sample import Sample
from mcdist.streams.addresses import Streams

PROBS = np.array([0.025, 0.5])


def metropolis(rng, chains, length, step):
    moves, slacks = (
        rng.uniform(-step, step, (chains, length)),
        rng.exponential(size=(chains, length)),
    )
    path = []
    for x, *noise in zip(
        rng.normal(size=chains).tolist(), moves.tolist(), slacks.tolist(), strict=True
    ):
        for move, slack in zip(*noise, strict=True):
            x += move * (move * (x + move / 2) < slack)
            path.append(x)
    return np.reshape(path, (chains, length))


def holds(low, truth, high):
    return (low <= truth) & (truth <= high)


def chains(draws):
    return Sample(draws.ravel(), lengths=np.full(len(draws), draws.shape[1]))


def weighted(rng):
    x = rng.normal(0.5, 1.5, 2000)
    weights = np.exp(((x - 0.5) / 1.5) ** 2 / 2 - x**2 / 2)
    return Sample(x, weights / weights.sum())


def normal_target(label, make):
    """Rows for the sample of a standard normal that `make(rng)` gives."""

    def row(repeats):
        band, pointwise, quantiles = [], [], []
        exact = special.ndtri(PROBS)
        for seed in range(repeats):
            empirical = Empirical(make(mcdist.stream(seed, 0)))
            cdf, found = empirical.cdf(exact, 0.95), empirical.quantiles(PROBS, 0.95)
            pointwise.append(holds(cdf["ci_low"], PROBS, cdf["ci_high"]))
            quantiles.append(holds(found["ci_low"], exact, found["ci_high"]))
            band.append(greatest_error(empirical.sample) <= (cdf["band_high"] - cdf["cdf"])[-1])
        yield Rate(f"{label}: band", band)
        for i, prob in enumerate(PROBS):
            yield Rate(f"{label}: cdf at {prob}", np.array(pointwise)[:, i])
            yield Rate(f"{label}: quantile {prob}", np.array(quantiles)[:, i])

    return row


def greatest_error(sample):
    order = np.argsort(sample.values)
    after = np.cumsum(sample.shares[order]) - special.ndtr(sample.values[order])
    return max(after.max(), (sample.shares[order] - after).max())


def rare_tail(repeats):
    hits = []
    for seed in range(repeats):
        x = mcdist.stream(seed, 0).normal(4, 1, 2000)
        sample = Sample(x, np.exp(8 - 4 * x) / len(x), tail="upper")
        found = Empirical(sample).quantiles(special.ndtr([4.0]), 0.95)
        hits.append(holds(found["ci_low"], 4.0, found["ci_high"]))
    yield Rate("2,000 from N(4, 1), upper tail: quantile at 4", hits)


def bootstrap(repeats):
    """The truth is exact, or else from SciPy's bootstrap with 1,000 times the resamples."""
    data = mcdist.stream(0, 0).exponential(size=30)
    long = stats.bootstrap((data,), np.mean, n_resamples=2 * 10**6, batch=10**4, rng=1)
    mean, variance = data.mean(), data.var() / len(data)
    acceleration = stats.skew(data) / (6 * np.sqrt(len(data)))
    ends = np.quantile(long.bootstrap_distribution, [0.025, 0.975])
    truth = np.array([0.0, np.sqrt(variance), variance, *ends, *long.confidence_interval])
    hits = []
    for seed in range(repeats):
        replicates = mcdist.stream(seed, 1).choice(data, (2000, len(data))).mean(axis=1)
        _, _, low, high = figures(replicates, mean, mean, acceleration, 0.95)[1:].T
        hits.append(holds(low, truth, high))
    for name, column in zip(FIGURES[1:], np.transpose(hits), strict=True):
        yield Rate(f"mean of 30, 2,000 resamples: {name}", column)


def p_value(repeats):
    """With ties, against full enumeration; and under the null, where it must be uniform."""

    def difference(a, b, axis):
        return a.mean(axis) - b.mean(axis)

    def test(data, n, seed):
        job = mcdist.methods.permutation_test(difference, data, alternative="less")
        return mcdist.run(job, n, seed=seed, workers=1).summary().loc[["x[p_value]"]]

    data = ([0.1, 0.2, 0.2, 0.3, 0.5], [0.2, 0.3, 0.4, 0.5, 0.5, 0.7])
    exact = stats.permutation_test(data, difference, alternative="less").pvalue
    hits = [covers(test(data, 2000, seed), exact) for seed in range(repeats)]
    yield Rate("permutation test with ties: interval for the exact p-value", hits)
    nulls = (tuple(mcdist.stream(seed, 1).normal(size=(2, 8))) for seed in range(repeats))
    found = np.array([test(pair, 19, seed)["mean"].item() for seed, pair in enumerate(nulls)])
    yield Rate("19 permutations under the null: p <= 0.05", found <= 0.05, (0.035, 0.065))


def streams(repeats):
    for mode in ("spawn", "jump"):
        sources = (stream_tests.words_of(Streams(seed, mode=mode)) for seed in range(repeats))
        runs = [stream_tests.battery(source, 8, 2**15) for source in sources]
        p_values = np.array([[p for row in rows for p in row.p_values] for rows in runs])
        failed = p_values.min(axis=1) < stream_tests.threshold(runs[0], 0.01)
        yield Rate(f"{mode}: fails at --alpha 0.01", failed, (0.0, 0.02))
        yield Rate(f"{mode}: single p-values below 0.05", p_values < 0.05, (0.04, 0.06))


ROWS = {
    "iid": normal_target("2,000 independent", lambda rng: Sample(rng.normal(size=2000))),
    "weighted": normal_target("2,000 weighted", weighted),
    "tail": rare_tail,
    "chains-ar": normal_target(
        "AR(1) 0.9, 4 x 2,000", lambda g: chains(ar1_paths(g, 0.9, (4, 2000)))
    ),
    "chains-one": normal_target(
        "AR(1) 0.5, 1 x 2,000", lambda g: chains(ar1_paths(g, 0.5, (1, 2000)))
    ),
    "chains-sticky": normal_target(
        "Metropolis accepting 16%, 4 x 2,000", lambda g: chains(metropolis(g, 4, 2000, 10))
    ),
    "bootstrap": bootstrap,
    "p-value": p_value,
    "streams": streams,
}

if __name__ == "__main__":
    sys.exit(main(ROWS))
