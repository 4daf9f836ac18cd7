"""Measure how often mcdist's intervals cover the truth, and how often `check` objects.

    python scripts/calibrate.py [ROW ...] [--repeats 1000]

Prints the tables of docs/calibration.md, and exits 1 if a rate misses its target. Where it can,
one run makes all the repeats at once, as independent elements of the chains' state. Those rows are
cheap, and take twice the repeats.
"""

import sys
import warnings
from functools import partial

import numpy as np
from calibration_harness import Rate, ar1_paths, covers, main
from scipy import stats

import mcdist

CHAINS = 4
FAILURES = np.array([5, 1, 5, 14, 3, 19, 1, 1, 4, 22])
TIMES = np.array([94.32, 15.72, 62.88, 125.76, 5.24, 31.44, 1.05, 1.05, 2.10, 10.48])
BETA = 2.469030  # this and the rates are by quadrature
RATES = [0.07026, 0.15417, 0.10407, 0.12322, 0.62777, 0.61367, 0.82765, 0.82765, 1.29920, 1.84339]
RARELY, USUALLY, AFTER_UNTIL = (0.0, 0.02), (0.95, 1.0), (0.93, 1.0)

run = partial(mcdist.run, workers=1, progress=False)


def peers(draws, truth):
    """Whether the usual intervals cover, for draws shaped (chain, draw, repeat)."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz

    _, n, repeats = draws.shape
    miss = np.abs(draws.mean(axis=(0, 1)) - truth)
    theirs = np.array([arviz.mcse(draws[..., i]) for i in range(repeats)], float).ravel()
    size = int(np.sqrt(n))
    batches = draws[:, : n // size * size].reshape(-1, size, repeats).mean(axis=1)
    root = stats.t.ppf(0.975, len(batches) - 1) * stats.sem(batches)
    return {"ArviZ": miss <= 1.96 * theirs, "sqrt(n) batches": miss <= root}


def ar1_job(r, shape, chains=CHAINS, **options):
    """Stationary from the first draw, with variance 1."""
    noise = np.sqrt(1 - r * r)
    return mcdist.Chains(
        lambda rng, x: r * x + noise * rng.standard_normal(shape),
        lambda rng: rng.standard_normal(shape),
        chains=chains,
        warmup=0,
        **options,
    )


def chain_rate(label, job, n, truth, seed):
    result = run(job, n, seed=seed)
    beside = peers(result.draws["x"].values, truth) if result.draws else {}
    return Rate(label, covers(result.summary(), truth), beside=beside)


def ar1(repeats):
    """The shorter length for each r is 25 autocorrelation times."""
    cases = [(-0.5, 9), (-0.5, 1000), (0, 25), (0.5, 75), (0.9, 475), (0.9, 2000), (0.95, 975)]
    for seed, (r, n) in enumerate([*cases, (0.95, 2000), (0.99, 4975)]):
        yield chain_rate(f"AR(1) {r}, 4 x {n:,}", ar1_job(r, 2 * repeats), n, 0.0, seed)


def streamed(repeats):
    for seed, (r, n) in enumerate([(-0.5, 1000), (0.5, 75), (0.9, 475), (0.99, 4975)], 10):
        job = ar1_job(r, 2 * repeats, keep=False)
        yield chain_rate(f"AR(1) {r}, 4 x {n:,}, draws not kept", job, n, 0.0, seed)


def awkward(repeats):
    size = 2 * repeats
    yield chain_rate("AR(1) -0.99, 4 x 2,000", ar1_job(-0.99, size), 2000, 0.0, 20)
    yield chain_rate("AR(1) 0.9, 1 x 1,000", ar1_job(0.9, size, 1), 1000, 0.0, 21)
    yield chain_rate("AR(1) 0.9, 64 x 40", ar1_job(0.9, size, 64), 40, 0.0, 22)
    job = ar1_job(0.9, size, observe=np.exp)
    yield chain_rate("exp of AR(1) 0.9, 4 x 475", job, 475, np.exp(0.5), 23)
    job = ar1_job(0.9, size, observe=lambda x: x > 2)
    yield chain_rate("AR(1) 0.9 > 2, 4 x 1,000", job, 1000, stats.norm.sf(2), 24)
    job = ar1_job(np.array([[0.0], [0.99]]), (2, size), observe=lambda x: x[0] + 0.1 * x[1])
    yield chain_rate("noise + 0.1 x AR(1) 0.99, 4 x 4,975", job, 4975, 0.0, 25)


def pumps(repeats):
    def step(rng, state):
        rate = rng.gamma(1.8 + FAILURES, 1 / (TIMES + state["beta"][:, None]))
        return {"beta": rng.gamma(0.01 + 18, 1 / (1 + rate.sum(axis=1))), "rate": rate}

    job = mcdist.Chains(step, lambda rng: {"beta": rng.gamma(1, 5, repeats)}, warmup=50)
    result = run(job, 250, seed=30)
    rates = result.draws["rate"].values.reshape(CHAINS, 250, -1)
    for name, draws, truth in [
        ("beta", result.draws["beta"].values, BETA),
        ("rate", rates, np.tile(RATES, repeats)),
    ]:
        outcomes = covers(result.summary(name), truth)
        yield Rate(f"pumps, {name}, 4 x 250", outcomes, beside=peers(draws, truth))


def iid(repeats):
    cases = [
        ("exponential", lambda rng, n: rng.exponential(size=n), 1.0, 50),
        ("lognormal", lambda rng, n: rng.lognormal(size=n), np.exp(0.5), 200),
        ("lognormal", lambda rng, n: rng.lognormal(size=n), np.exp(0.5), 20_000),
        ("lognormal, sigma 1.5", lambda rng, n: rng.lognormal(0, 1.5, n), np.exp(1.125), 2000),
        ("Bernoulli 0.002", lambda rng, n: rng.random(n) < 0.002, 0.002, 5000),
    ]
    for seed, (name, draw, truth, n) in enumerate(cases, 40):
        job = mcdist.IID(lambda rng, n, repeat, draw=draw: draw(rng, n))
        sweep = {"repeat": range(2 * repeats)}
        table = run(job, n, seed=seed, sweep=sweep, common=False).summary()
        plain = np.abs(table["mean"] - truth) <= 1.96 * table["mcse"]
        yield Rate(f"IID {name}, {n:,}", covers(table, truth), beside={"1.96 errors": plain})


def until(repeats):
    lognormal = mcdist.IID(lambda rng, n: rng.lognormal(size=n), batch_size=256)
    rare = mcdist.IID(lambda rng, n: rng.random(n) < 0.002, batch_size=2048)
    cases = [
        ("IID lognormal, rtol 0.05", lognormal, mcdist.Precision(rtol=0.05), np.exp(0.5)),
        ("IID Bernoulli 0.002, rtol 0.5", rare, mcdist.Precision(rtol=0.5), 0.002),
        ("AR(1) 0.5, atol 0.08", ar1_job(0.5, None), mcdist.Precision(atol=0.08), 0.0),
    ]
    for label, job, precision, truth in cases:
        results = (run(job, 10**7, seed=seed, until=precision) for seed in range(repeats))
        outcomes = [covers(result.summary(), truth) for result in results]
        yield Rate(f"until, {label}", outcomes, AFTER_UNTIL)


def flag_rate(label, runs, target):
    """Beside the usual rule, applied to the same R-hat and ESS."""
    ours, usual = [], []
    for report in map(mcdist.check, runs):
        table = report.table
        ours.append(not report.ok)
        if "rhat" in table:
            usual.append(
                ((table.rhat > 1.01) | (table.ess_bulk < 400) | (table.ess_tail < 400)).any()
            )
    return Rate(label, ours, target, {"R-hat > 1.01 or ESS < 400": usual} if usual else {})


def ar1_draws(rng, r, chains, n, columns):
    return np.moveaxis(ar1_paths(rng, r, (columns, chains, n)), 0, 2)


def healthy(repeats):
    """This and the next two have an ESS of 2,000 or more."""
    rng = np.random.default_rng(50)

    def mixed():
        x = ar1_draws(rng, 0.2, CHAINS, 750, 50)
        return {"normal": x[..., :30], "lognormal": np.exp(x[..., 30:40]), "event": x[..., 40:] > 1}

    runs = (mixed() for _ in range(repeats))
    yield flag_rate("flagged: 50 normal, lognormal and 0/1 variables, 4 x 750", runs, RARELY)


def healthy_many(repeats):
    rng = np.random.default_rng(51)
    runs = (ar1_draws(rng, 0.2, 32, 94, 50) for _ in range(repeats))
    yield flag_rate("flagged: 50 of AR(1) 0.2, 32 x 94", runs, RARELY)


def healthy_streamed(repeats):
    job = ar1_job(0.2, 50, keep=False)
    runs = (run(job, 750, seed=seed) for seed in range(repeats))
    yield flag_rate("flagged: 50 of AR(1) 0.2, 4 x 750, draws not kept", runs, RARELY)


def metropolis(logp, width, start, repeats, seed):
    """Runs of 4 x 5,000 steps with uniform proposals, and no warm-up."""

    def step(rng, x):
        y = x + rng.uniform(-width, width, repeats)
        return np.where(np.log(rng.random(repeats)) < logp(y) - logp(x), y, x)

    job = mcdist.Chains(step, lambda rng: start(rng, repeats), warmup=0)
    return np.moveaxis(run(job, 5000, seed=seed).draws["x"].values, 2, 0)


def sick(repeats):
    def normal(x):
        return -x * x / 2

    def two_modes(x):
        return np.logaddexp(normal(x - 3), normal(x + 3))

    def spread(rng, size):
        return rng.normal(0, 2, size)

    cases = [
        ("steps of 1 (healthy)", normal, 1, spread, RARELY),
        ("steps of 0.1 (slow)", normal, 0.1, spread, USUALLY),
        ("steps of 100 (sticking)", normal, 100, spread, USUALLY),
        ("steps of 0.1 from 10", normal, 0.1, lambda rng, size: np.full(size, 10.0), USUALLY),
        ("modes at -3 and 3 (bottleneck)", two_modes, 1, spread, USUALLY),
    ]
    for seed, (label, logp, width, start, target) in enumerate(cases, 60):
        runs = metropolis(logp, width, start, repeats, seed)
        yield flag_rate(f"flagged: Metropolis, {label}", runs, target)


def tails(repeats):
    cases = [
        ("lognormal", lambda rng, n: rng.lognormal(size=n), RARELY),
        ("Student's t, 3 df", lambda rng, n: rng.standard_t(3, n), RARELY),
        ("Student's t, 2 df", lambda rng, n: rng.standard_t(2, n), None),
        ("Pareto 1.5", lambda rng, n: rng.pareto(1.5, n), USUALLY),
        ("Cauchy", lambda rng, n: rng.standard_cauchy(n), USUALLY),
    ]
    for label, draw, target in cases:
        runs = (run(mcdist.IID(draw), 50_000, seed=seed) for seed in range(repeats))
        yield flag_rate(f"flagged: IID {label}, 50,000, draws not kept", runs, target)


ROWS = [ar1, streamed, awkward, pumps, iid, until]
ROWS += [healthy, healthy_many, healthy_streamed, sick, tails]

if __name__ == "__main__":
    sys.exit(main({row.__name__: row for row in ROWS}))
