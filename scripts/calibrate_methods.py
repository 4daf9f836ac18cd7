"""How often the 95% intervals of the variance-reduction methods cover known answers.

    python scripts/calibrate_methods.py [ROW ...] [--repeats 1000]

Beside each design is how often `check` found a problem, which on these problems is a false alarm.
"""

import sys

import numpy as np
from calibration_harness import Rate, covers, main
from scipy import signal, special

import mcdist
from mcdist import methods

BRIDGE = 1339 / 1440
RHO = 0.9  # of the chains, whose autocorrelation time is then 19
WIDTH = 8


def links(u):
    return (u * [1, 2, 3, 1, 2]).T


def bridge(u):
    t1, t2, t3, t4, t5 = links(u)
    return np.minimum(np.minimum(t1 + t4, t1 + t3 + t5), np.minimum(t2 + t3 + t4, t2 + t5))


INTEGRANDS = {
    "bridge": (bridge, 5, BRIDGE),
    "smooth": (lambda u: np.exp(u[:, 0] + u[:, 1]), 2, (np.e - 1) ** 2),
    "disc": (lambda u: u[:, 0] ** 2 + u[:, 1] ** 2 < 1, 2, np.pi / 4),
    "lognormal": (lambda u: np.exp(special.ndtri(u[:, 0]) / 2), 1, np.exp(1 / 8)),
}


def runs(job, n, repeats, **options):
    return (mcdist.run(job, n, seed=seed, workers=1, **options) for seed in range(repeats))


def judged(label, job, n, truth, repeats):
    reports = [result.check() for result in runs(job, n, repeats)]
    alarms = {"alarms": [not report.ok for report in reports]}
    hits = [covers(report.table, truth) for report in reports]
    return Rate(f"{label}, n = {n:,}", hits, beside=alarms)


def design(method, *cases, **options):
    def row(repeats):
        for name, n in cases:
            f, dim, truth = INTEGRANDS[name]
            label = " ".join(
                [
                    method.__name__,
                    *(v if isinstance(v, str) else f"{k}={v}" for k, v in options.items()),
                ]
            )
            yield judged(f"{label}, {name}", method(f, dim, **options), n, truth, repeats)

    return row


def own_strata(repeats):
    chances = np.array([0.9, 0.09, 0.01])
    job = methods.stratified(
        lambda loss: loss,
        sampler=lambda rng, n, k: rng.exponential(10.0**k, n),
        probabilities=chances,
        allocation="optimal",
        costs=[1, 2, 4],
    )
    yield judged("own strata, optimal with costs", job, 10**4, chances @ [1, 10, 100], repeats)


def bridge_and_controls(u):
    t1, t2, _, t4, t5 = links(u)
    upper, lower = t1 + t4, t2 + t5
    paths = {"upper": upper, "lower": lower, "sum": upper + lower}
    return {"x": bridge(u), "outer": np.minimum(upper, lower)} | paths


def controls(repeats):
    job = methods.crude(bridge_and_controls, 5)
    cases = {
        "one control": {"upper": 1},
        "four controls, collinear": {"upper": 1, "lower": 2, "sum": 3, "outer": 15 / 16},
    }
    hits = {label: [] for label in cases}
    carried, ignored, ratio = [], [], []
    for result in runs(job, 1000, repeats):
        for label, known in cases.items():
            hits[label].append(covers(mcdist.control_variates(result, "x", known), BRIDGE))
        cheap = mcdist.run(job, 10**4, seed=repeats + result.seed, workers=1)
        for found, mean in ((carried, cheap), (ignored, cheap.summary("outer")["mean"].item())):
            found.append(covers(mcdist.control_variates(result, "x", {"outer": mean}), BRIDGE))
        ratio.append(covers(mcdist.delta(result, lambda x, lower: x / lower), BRIDGE / 2))
    yield from (Rate(f"{label}, n = 1,000", found) for label, found in hits.items())
    yield Rate("control's mean from a run of 10,000", carried, beside={"taken as exact": ignored})
    yield Rate("delta, ratio, n = 1,000", ratio)


def autoregression(rng, chains, draws):
    noise = rng.normal(size=(chains, draws)) * np.sqrt(1 - RHO**2)
    return signal.lfilter([1], [1, -RHO], noise, zi=RHO * rng.normal(size=(chains, 1)))[0]


def kept_chains(repeats):
    controlled, ratio = [], []
    for seed in range(repeats):
        z = autoregression(np.random.default_rng(seed), 4, 1000)
        draws = {"x": np.exp(z / 2), "z": z, "square": z**2}
        table = mcdist.control_variates(draws, "x", {"z": 0})
        controlled.append(covers(table, np.exp(1 / 8)))
        ratio.append(covers(mcdist.delta(draws, lambda x, square: x / square), np.exp(1 / 8)))
    yield Rate("control, 4 chains of 1,000", controlled)
    yield Rate("delta, 4 chains of 1,000", ratio)


def side_by_side(repeats):
    """The runs that give this many trials, if each has `WIDTH` independent columns."""
    return -(-repeats // WIDTH)


STREAMED = mcdist.Chains(
    lambda rng, z, sd: 0.7 * z + sd * 0.51**0.5 * rng.standard_normal(WIDTH),
    lambda rng, sd: sd * rng.standard_normal(WIDTH),
    chains=2,
    warmup=0,
    observe=lambda z: {"x": np.cos(z), "square": z * z},
    batch_size=16,
    keep=False,
)


def skewed_control(draws):
    """What the control z**2 leaves of cos(z) is like z**4, which is very skewed."""

    def row(repeats):
        hits = [
            covers(mcdist.control_variates(result, f"x[{i}]", {f"square[{i}]": 1}), np.exp(-0.5))
            for result in runs(STREAMED, draws, side_by_side(repeats), params={"sd": 1.0})
            for i in range(WIDTH)
        ]
        yield Rate(f"control, 2 chains of {draws:,}, draws not kept", hits)

    return row


def streamed_difference(repeats):
    hits = [
        covers(mcdist.difference(result, var_names="x"), np.exp(-0.605) - np.exp(-0.5))
        for result in runs(STREAMED, 1024, side_by_side(repeats), sweep={"sd": [1.0, 1.1]})
    ]
    yield Rate("difference, 2 chains of 1,024, draws not kept", hits)


def waits(rng, n, scale):
    wait = rng.exponential(scale, (n, WIDTH))
    return {"square": wait**2, "late": wait > 1}


def sweeps(repeats):
    job, sweep = mcdist.IID(waits), {"scale": [0.9, 1.0, 1.3]}
    step = np.exp(-1) - np.exp(-1 / 0.9)
    for common in (True, False):
        slopes, steps = [], []
        for result in runs(job, 4000, side_by_side(repeats), sweep=sweep, common=common):
            slopes.append(covers(mcdist.derivative(result, var_names="square"), 4.0))
            table = mcdist.difference(result, {"scale": 1.0}, {"scale": 0.9}, var_names="late")
            steps.append(covers(table, step))
        yield Rate(f"derivative, uneven grid, common={common}", slopes)
        yield Rate(f"difference of proportions, common={common}", steps)


def out_of_step(repeats):
    """A gamma's rejections use up the stream at a rate that depends on its shape."""
    job = mcdist.IID(lambda rng, n, shape: rng.gamma(shape, size=n), batch_size=512)
    results = runs(job, 16_384, repeats, sweep={"shape": [2.0, 2.5]})
    hits = [covers(mcdist.difference(result), 0.5) for result in results]
    yield Rate("difference, streams out of step", hits)


def weighted(repeats):
    def wide(rng, n, mu):
        z = rng.normal(0, 2, n)
        return z * z, z * z / 8 - (z - mu) ** 2 / 2

    results = runs(methods.weighted(wide, False), 2000, repeats, sweep={"mu": [1.0, 1.1]})
    hits = [covers(mcdist.difference(result), [0.21, 0])[0] for result in results]
    yield Rate("difference, self-normalised importance sampling", hits)


ROWS = {
    "crude": design(methods.crude, ("bridge", 1000)),
    "antithetic": design(methods.antithetic, ("bridge", 1000)),
    "stratified": design(methods.stratified, ("bridge", 1000), ("disc", 10**4)),
    "optimal": design(methods.stratified, ("disc", 10**4), allocation="optimal"),
    "own_strata": own_strata,
    "latin_hypercube": design(methods.latin_hypercube, ("bridge", 1000), ("lognormal", 10**4)),
    "sobol": design(
        methods.sobol,
        *[("bridge", 1000), ("smooth", 1000), ("smooth", 10**5)],
        *[("disc", 10**4), ("lognormal", 10**5)],
    ),
    "nets": design(
        methods.sobol,
        *[("bridge", 2**14), ("smooth", 2**10), ("smooth", 2**17)],
        *[("disc", 2**14), ("lognormal", 2**14)],
        nets=32,
    ),
    "controls": controls,
    "kept_chains": kept_chains,
    "skewed_short": skewed_control(1024),
    "skewed_long": skewed_control(4096),
    "streamed_difference": streamed_difference,
    "sweeps": sweeps,
    "out_of_step": out_of_step,
    "weighted": weighted,
}

if __name__ == "__main__":
    sys.exit(main(ROWS))
