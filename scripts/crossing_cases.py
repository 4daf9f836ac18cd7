"""One small run for each feature, which `crossings.py` takes through every way of running."""

import functools
import os
import random
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import mcdist
from mcdist import IID, Chains, Precision, kernels, methods


@dataclass
class Case:
    """`make` builds the job, and `analyse` gives the tables that must not depend on the way.

    `flags` say to `mcdist run` what `options` say to `run`. They are None if it cannot be said.
    """

    make: Callable
    n: int | Callable
    options: dict = field(default_factory=dict)
    flags: str | None = ""
    analyse: Callable = lambda result: []
    nan: str = "propagate"

    @functools.cached_property
    def job(self):
        return self.make()


def replicates(fn, **options):
    return lambda: IID(fn, vectorized=False, **options)


def samples(fn, **options):
    return lambda: IID(fn, batch_size=100, **options)


def chains(step, **options):
    return lambda: Chains(step, 0.5, **{"chains": 3, "warmup": 24, "batch_size": 8} | options)


def normal(rng, n, a):
    return {"x": rng.normal(a, a, n), "y": rng.gamma(2, size=(n, 2)), "hit": rng.random(n) < 0.3}


def walk(rng, x, a):
    return 0.5 * x + rng.normal(a, a)


def globals_only(rng, a):
    return {"x": a * np.random.normal(1), "y": random.random()}


def from_integer(seed, a):
    return a * np.random.RandomState(seed).normal(1)


def hangs(rng, a):
    x = rng.random()
    time.sleep(60 * (a == 2 and x > 0.995))
    return a * x


def flaky(rng, a):
    """It fails only while the variable is set, so that a retry can succeed."""
    x = rng.random()
    if x > 0.9 and os.environ.get("CROSSINGS_FLAKY"):
        raise OSError("flaky")
    return a * x


def fails(rng, a):
    x = rng.random()
    if a == 2 and x > 0.95:
        raise ValueError("on purpose")
    return a * x


def chain_fails(rng, x, a):
    if rng.random() < 0.004 * (a == 2):
        raise ValueError("on purpose")
    return walk(rng, x, a)


def warns(rng, a):
    if (x := rng.random()) > 0.95 / a**0.1:
        warnings.warn("did not converge", RuntimeWarning, stacklevel=1)
    return a * x


def compiled():
    import numba

    return IID(mcdist.batched(numba.njit(lambda rng, a: a * rng.random())), batch_size=100)


def trial(rng, a):
    x = rng.normal(a, 1, 6)
    return {"mean": x.mean(), "se": x.std(ddof=1) / 6**0.5 if x[0] < 3 else np.nan}


def with_holes(rng, n, a):
    x = rng.normal(a, 1, n)
    return {"x": np.where(rng.random(n) < 0.02 * (a - 1), np.nan, x), "y": x}


def words(rng, a):
    x = rng.random()
    return {"end": "rare, [odd]" if x > 0.99 / a**0.02 else "won" if x > 0.4 else "lost", "x": x}


def labelled(rng, a):
    import pandas as pd

    return {"b": pd.Series(rng.normal(a, 1, 2), ["Paris, Texas", "50%"])}


def everything(rng, a):
    """Failures, warnings, NaN, strings and a shape that all differ between the cells."""
    x = rng.normal(a)
    if fails(rng, a) > 1.7:
        warnings.warn("did not converge", RuntimeWarning, stacklevel=1)
    odd = {"v": rng.random(int(a)), "se": 1.0 if x < 3.5 else np.nan}
    return {"x": x, "end": "high" if x > 4.2 else "low"} | odd


def in_words(x):
    return {"x": x, "side": "far" if x > 7 else "right" if x > 2 else "left"}


def with_object(rng, a, centre):
    return centre(rng.normal(a, 1, 5))


def tails(result):
    drawn = mcdist.plot.histogram(result, "x", max_panels=1).axes[0].patches[0].get_data()
    return [
        mcdist.quantile(result, [0.1, 0.5], "x"),
        mcdist.expected_shortfall(result, [0.9], "x"),
        mcdist.ecdf(result, "x", at=[0.0, 1.0]),
        mcdist.density(result, "x", at=[0.0, 1.0]),
        drawn.values,
    ]


def measures(result):
    return [mcdist.performance(result, "x", "a", se="se", nan="omit"), *tails(result)]


def along_a(result):
    return [line.get_xydata() for line in mcdist.plot.sweep(result, "a").axes[0].lines]


def diagnostics(result):
    return [mcdist.rhat(result), mcdist.ess(result), mcdist.batch_means(result)["mcse"]]


def nets():
    return methods.sobol(lambda u, a: np.exp(a * u.prod(axis=1)), 2, nets=8, batch_size=128)


def two_modes(x, a=1.0):
    return np.logaddexp(np.log(3) - a * (x - 9) ** 2 / 2, -a * (x + 9) ** 2 / 2)


def in_modes(*centres):
    return np.random.default_rng(1).normal(np.c_[list(centres)], 1, (len(centres), 300))


def unreached(search):
    return [mcdist.missing_mass(in_modes(-9, -9), two_modes, search=search, seed=1)["missing"]]


def jumping():
    jump = kernels.ModeJump(two_modes, mcdist.missing_mass(in_modes(-9, 9), two_modes, seed=1))
    return chains(kernels.Cycle([kernels.RandomWalk(two_modes), jump]))()


def gamma_and_slope(x, a):
    return 2 * np.log(x) - a * x, 2 / x - a


SHORT = {"chains": 2, "warmup": 30, "batch_size": 8}


def pymc_job():
    import pymc as pm

    with pm.Model(coords={"town": ["Paris, Texas", "Rome"]}) as model:
        pm.Normal("x", pm.Data("a", 1.0), 1, dims="town")
    return mcdist.models.from_pymc(model, **SHORT)


def numpyro_model(a):
    import numpyro

    numpyro.sample("x", numpyro.distributions.Gamma(3, a))


def jax_job():
    return mcdist.models.from_jax(lambda x, a: -a * x * x, lambda rng: rng.normal(), **SHORT)


def sampler(result):
    return [result.sample_stats]


RECORD = {"on_error": "record"}
ROWS = [{"a": 2.0, "centre": {"mean": np.mean}}, {"a": 1.0, "centre": {"mid, [0]": np.median}}]
OBJECTS = {"a": [1.0, 2.0], "centre": {"mean": np.mean, "median": np.median}}
CASES = {
    "global": Case(replicates(globals_only, seeding="global"), 150),
    "global_chains": Case(chains(lambda _, x, a: walk(np.random, x, a), seeding="global"), 101),
    "integer": Case(replicates(from_integer, seeding="integer"), 150),
    "timeout": Case(
        replicates(hangs), 150, RECORD | {"timeout": 1}, "--on-error record --timeout 1s"
    ),
    "retry_failed": Case(replicates(flaky), 150, RECORD, "--on-error record"),
    "failures": Case(replicates(fails), 150, RECORD, "--on-error record", diagnostics),
    "failed_chains": Case(chains(chain_fails), 101, RECORD, "--on-error record", diagnostics),
    "warnings": Case(replicates(warns), 150),
    "batched": Case(compiled, 1501),
    "table": Case(samples(normal), 1501, {"sweep": [{"a": 2.0}, {"a": 1.0}]}, "", along_a),
    "table_objects": Case(replicates(with_object), 150, {"sweep": ROWS}, None, along_a),
    "objects": Case(replicates(with_object), 150, {"sweep": OBJECTS}, None, along_a),
    "n_by_cell": Case(samples(normal, keep=True), lambda a: 700 * a + 1, {}, None, tails),
    "n_by_cell_streamed": Case(samples(normal, quantiles=True), lambda a: 700 * a, {}, None, tails),
    "chains_by_cell": Case(
        chains(walk, warmup=lambda a: 10 * a, thin=lambda a: a),
        lambda a: 50 * a + 1,
        flags=None,
        analyse=diagnostics,
    ),
    "thin_by_cell": Case(chains(walk, warmup=lambda a: 10 * a, thin=lambda a: 3 - a), 101),
    "until_fn": Case(
        samples(normal),
        20_000,
        {"until": Precision(atol=0.05, fn=lambda x, y: x / y[0], each_cell=True)},
        None,
    ),
    "each_cell": Case(
        samples(normal, quantiles=True),
        20_000,
        {"until": Precision(atol=0.07, each_cell=True, var_names="x")},
        "--atol 0.07 --each-cell --var x",
        tails,
    ),
    "each_cell_chains": Case(
        chains(walk, batch_size=50),
        5000,
        {"until": Precision(atol=0.15, each_cell=True)},
        "--atol 0.15 --each-cell",
        diagnostics,
    ),
    "min_n": Case(
        samples(normal), 9000, {"until": Precision(atol=1, min_n=1700)}, "--atol 1 --min-n 1700"
    ),
    "until_omit": Case(
        samples(with_holes, keep=True),
        9000,
        {"until": Precision(atol=0.05, nan="omit")},
        "--atol 0.05 --nan omit",
        nan="omit",
    ),
    "omit": Case(samples(with_holes, keep=True), 1501, nan="omit"),
    "performance": Case(
        replicates(trial),
        150,
        analyse=lambda result: [mcdist.performance(result, "mean", "a", se="se", nan="omit")],
        nan="omit",
    ),
    "quantiles": Case(samples(normal, quantiles=True), 1501, analyse=tails),
    "quantiles_chains": Case(chains(walk, keep=False, quantiles=True), 401, analyse=tails),
    "strings": Case(replicates(words), 150),
    "strings_streamed": Case(replicates(words, keep=False), 150),
    "labelled": Case(replicates(labelled), 60),
    "nets": Case(nets, 8192),
    "find_modes": Case(
        lambda: methods.find_modes(two_modes, lambda rng: rng.normal(0, 9)),
        24,
        {"sweep": None},
        analyse=unreached,
    ),
    "find_modes_swept": Case(lambda: methods.find_modes(two_modes, lambda rng: rng.normal()), 24),
    "ModeJump": Case(jumping, 101, analyse=sampler),
    "NUTS": Case(chains(kernels.NUTS(gamma_and_slope, True, low=0)), 51, analyse=sampler),
    "mixed": Case(replicates(everything), lambda a: 90 * a, RECORD, None, measures, "omit"),
    "mixed_each_cell": Case(
        replicates(everything, keep=False, quantiles=True),
        2000,
        RECORD | {"until": Precision(rtol=0.11, var_names="x", each_cell=True)},
        "--on-error record --rtol 0.11 --var x --each-cell",
        tails,
    ),
    "strings_chains": Case(chains(walk, observe=in_words, thin=lambda a: a), 101),
    "failed_chains_streamed": Case(
        chains(chain_fails, keep=False, quantiles=True), lambda a: 99 * a, RECORD, None, tails
    ),
    "integer_batches": Case(
        samples(lambda seed, n, a: a * np.random.RandomState(seed).rand(n), seeding="integer"),
        1501,
        {"common": False},
        "--no-common",
    ),
    "nets_each_cell": Case(
        nets,
        2**16,
        {"until": Precision(atol=2e-4, each_cell=True)},
        "--atol 2e-4 --each-cell",
    ),
    "from_pymc": Case(pymc_job, 41, analyse=sampler),
    "from_numpyro": Case(lambda: mcdist.models.from_numpyro(numpyro_model, **SHORT), 41),
    "from_jax": Case(jax_job, 41, analyse=sampler),
}
