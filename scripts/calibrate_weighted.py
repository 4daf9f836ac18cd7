"""How often the intervals of importance sampling, reweighting, smc and anneal cover the truth.

python scripts/calibrate_weighted.py [ROW ...] [--repeats 1000]
"""

import sys

import numpy as np
from calibrate_methods import BRIDGE
from calibrate_methods import bridge as shortest
from calibration_harness import Rate, covers, main
from scipy import integrate, special, stats

import mcdist
from mcdist import methods

ALWAYS, SELDOM = (0.99, 1.0), (0.0, 0.02)


def normal(mean=0.0, sd=1.0):
    """As a proposal: quicker than SciPy's, over thousands of short runs."""
    return (
        lambda rng, n: rng.normal(mean, sd, n),
        lambda x: -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi)),
    )


log_normal = normal()[1]


def log_cauchy(x):
    return -np.log(np.pi * (1 + x**2))


def rates(label, job, n, repeats, truths, flagged=SELDOM):
    """The coverage of each row named in `truths`, and how often `check` objects."""
    reports = [mcdist.run(job, n, seed=seed, workers=1).check() for seed in range(repeats)]
    for name, truth in truths.items():
        hits = [covers(report.table.loc[[name]], truth)[0] for report in reports]
        yield Rate(f"{label}, n = {n:,}: `{name}`", hits)
    if flagged:
        yield Rate(f"{label}, n = {n:,}: flagged", [not r.ok for r in reports], flagged)


def bridge(repeats):
    v = np.array([1.3, 1.1, 1.1, 1.3, 1.1])
    proposal = (
        lambda rng, n: rng.random((n, 5)) ** (1 / v),
        lambda u: np.log(v * u ** (v - 1)).sum(1),
    )
    job = methods.importance(shortest, lambda u: np.zeros(len(u)), proposal)
    yield from rates("bridge, Beta proposals", job, 4000, repeats, {"x": BRIDGE})


def tilt(repeats):
    job = methods.importance(lambda x: x > 4, log_normal, normal(4))
    yield from rates("P(Z > 4), shifted by 4", job, 1000, repeats, {"x": special.ndtr(-4)})


def tuned(repeats):
    family = methods.Family(normal, 0.0, score=lambda x: x, pilot=500)
    job = methods.importance(lambda x: x > 8, log_normal, family)
    yield from rates("P(Z > 8), tuned", job, 2000, repeats, {"x": special.ndtr(-8)})


def ratio(repeats):
    def f(x):
        return {"offset": 1e9 + x, "tail": x > 1}

    job = methods.importance(f, lambda x: -10_000 - x**2 / 2, normal(0.5, 1.5), normalized=False)
    truths = {"offset": 1e9, "tail": special.ndtr(-1), "log_z": np.log(2 * np.pi) / 2 - 10_000}
    yield from rates("self-normalised", job, 1000, repeats, truths)


def uneven(repeats):
    job = methods.importance(lambda x: x, log_normal, normal(-1), normalized=False)
    truths = {"x": 0.0, "log_z": 0.0}
    yield from rates("lognormal weights", job, 10_000, repeats, truths, None)


def cauchy(repeats):
    for label, f, normalized, n in (
        ("self-normalised", lambda x: abs(x) < 1, False, 1000),
        ("self-normalised", lambda x: abs(x) < 1, False, 4000),
        ("P(X > 2)", lambda x: x > 2, True, 10_000),
    ):
        job = methods.importance(f, log_cauchy, normal(), normalized)
        yield from rates(f"normal for Cauchy, {label}", job, n, repeats, {}, ALWAYS)


def reweight(repeats):
    job = methods.reweight(
        lambda x: x**2, lambda x, a: -a * x**2 / 2, normal(0, 1.5), {"a": [1, 2]}, False, data=[1.0]
    )
    truths = {"x[1]": 1.0, "x_gradient[2]": -0.25, "log_likelihood[1]": log_normal(1.0)}
    yield from rates("reweight", job, 2000, repeats, truths)


def kalman(repeats):
    y, mean, variance, log_z = np.random.default_rng(0).normal(0, 1.5, 15), 0.0, 1.0, 0.0
    for seen in y:
        mean, variance = 0.9 * mean, 0.81 * variance + 1
        log_z += stats.norm.logpdf(seen, mean, np.sqrt(variance + 1))
        gain = variance / (variance + 1)
        mean, variance = mean + gain * (seen - mean), gain

    def step(rng, x, t):
        x = 0.9 * x + rng.normal(size=len(x))
        return x, log_normal(y[t] - x)

    job = methods.smc(lambda rng, n: rng.normal(size=n), step, len(y), particles=100, times="last")
    yield from rates("smc, 100 particles", job, 30, repeats, {"x": mean, "log_z": log_z})


def anneal(repeats):
    """Quenched in one of two wells, which has the chance of the start's side."""
    well = integrate.quad(stats.norm.pdf, -0.5, np.inf)[0]
    job = methods.anneal(
        lambda x: -int(x > 0),
        lambda rng: 1 if rng.normal() > -0.5 else -1,
        lambda rng, x: x,
        steps=1,
    )
    truths = {"energy": -well, "reached_least": well}
    yield from rates("anneal", job, 40, repeats, truths, None)


if __name__ == "__main__":
    rows = (bridge, tilt, tuned, ratio, uneven, cauchy, reweight, kalman, anneal)
    sys.exit(main({row.__name__: row for row in rows}))
