"""Every job and method, taken through every way of running, gives one digest."""

import os
import signal

import numpy as np
import pytest
from scipy import stats

import mcdist
from mcdist import IID, Chains, kernels, methods
from mcdist.cli import main
from mcdist.engine.local import local_cluster
from mcdist.engine.schedule import Schedule

# Each job takes a parameter `a`, to be swept.


def logp(x, a):
    return -0.5 * a * (x * x).sum(axis=-1)


def logp_1d(x, a):
    return -0.5 * a * x * x + 0.5 * np.log(a / (2 * np.pi))


def cube(u, a):
    return np.exp(a * u).prod(axis=1)


def mean(x, a):
    return a * x.mean()


def chains(step):
    return Chains(step, lambda rng: rng.normal(size=2), chains=3, warmup=40, batch_size=8), 101


def flip(x, i):
    x[i] *= -1
    return x


def conditional(rng, x, a):
    x[rng.integers(2)] = rng.normal() / a**0.5
    return x


def jitter(rng, x):
    return x + rng.normal(size=2)


DATA = np.arange(12.0) ** 2
SMALL = {"batch_size": 200}
CASES = {
    "IID": (IID(lambda rng, n, a: a * rng.random((n, 2)), keep=True, **SMALL), 3001),
    "replicates": (IID(lambda rng, a: {"k": rng.poisson(a)}, vectorized=False), 700),
    "step": chains(conditional),
    "RandomWalk": chains(kernels.RandomWalk(logp)),
    "lockstep": chains(kernels.RandomWalk(logp, vectorized=True)),
    "Slice": chains(kernels.Slice(logp)),
    "Tempering": chains(kernels.Tempering(logp, rungs=3)),
    "MetropolisHastings": chains(kernels.MetropolisHastings(logp, jitter)),
    "LocalMetropolis": chains(
        kernels.LocalMetropolis(lambda rng, x, a: (rng.integers(2), -a), flip)
    ),
    "Independence": chains(
        kernels.Independence(logp, lambda rng: rng.laplace(size=2), lambda y: -abs(y).sum())
    ),
    "Gibbs": chains(kernels.Gibbs([conditional, conditional])),
    "Cycle": chains(kernels.Cycle([kernels.Slice(logp), kernels.MetropolisHastings(logp, jitter)])),
    "Mixture": chains(kernels.Mixture([kernels.RandomWalk(logp), conditional])),
    "crude": (methods.crude(cube, 2, **SMALL), 3001),
    "antithetic": (methods.antithetic(cube, 2, **SMALL), 3001),
    "stratified": (methods.stratified(cube, 2, 3, allocation="optimal", **SMALL), 6001),
    "latin_hypercube": (methods.latin_hypercube(cube, 2, **SMALL), 3001),
    "sobol": (methods.sobol(cube, 2, points=64, **SMALL), 3001),
    "importance": (
        methods.importance(np.square, logp_1d, stats.t(5), False, keep=True, **SMALL),
        3001,
    ),
    "tuned": (
        methods.importance(lambda x: x > 2, logp_1d, methods.tilts(stats.norm()), **SMALL),
        3001,
    ),
    "weighted": (
        methods.weighted(lambda rng, n, a: (z := rng.random(n), a * z - 1e4), False, **SMALL),
        3001,
    ),
    "reweight": (
        methods.reweight(
            np.square, lambda x, b, a: logp_1d(x - b, a), stats.t(5), {"b": [0, 0.5]}, **SMALL
        ),
        3001,
    ),
    "bootstrap": (methods.bootstrap(mean, DATA, batch_size=20), 301),
    "p_value": (
        methods.p_value(mean, DATA, lambda rng: rng.exponential(40, 12), batch_size=20),
        301,
    ),
    "permutation_test": (
        methods.permutation_test(
            lambda x, y, a: a * x.mean() - y.mean(), (DATA[::2], DATA[1::2]), batch_size=20
        ),
        301,
    ),
    "anneal": (
        methods.anneal(lambda x, a: np.sin(3 * x) + a * x * x, bounds=(-3, 3), steps=50),
        15,
    ),
    "smc": (
        methods.smc(
            lambda rng, n: rng.normal(size=n),
            lambda rng, x, t, a: (x + rng.normal(size=len(x)), -a * x * x),
            4,
            particles=50,
        ),
        15,
    ),
}


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as (client, _):
        client.wait_for_workers(2, timeout=120)
        yield client


@pytest.fixture
def interrupting(monkeypatch):
    """Once armed, presses Ctrl-C as the second task with batches in it ends."""
    done, seen = Schedule.done, []

    def counting(self, task, rest):
        done(self, task, rest)
        seen.extend(task.spans[:1])
        if len(seen) == 2:
            monkeypatch.undo()
            os.kill(os.getpid(), signal.SIGINT)

    return lambda: monkeypatch.setattr(Schedule, "done", counting)


@pytest.mark.parametrize("name", CASES)
def test_every_way_of_running_gives_one_digest(name, client, interrupting, tmp_path):
    job, n = CASES[name]

    def run(n=n, **options):
        where = {} if "client" in options else {"workers": 1}
        return mcdist.run(job, n, **{"seed": 3, "sweep": {"a": [1.0, 2.0]}} | where | options)

    whole = run()
    table = whole.check().table
    assert whole.complete
    assert np.isfinite(table["mean"]).all()
    results = {"two workers": run(client=client)}

    for index in range(2):
        run(store=tmp_path / f"shard {index}", shard=(index, 2))
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "merge",
                *(str(tmp_path / f"shard {i}") for i in range(2)),
                "-o",
                str(tmp_path / "all"),
            ]
        )
    results["shards"] = mcdist.load(tmp_path / "all")

    interrupting()
    with pytest.warns(mcdist.MonteCarloWarning, match="interrupted"):
        assert not run(store=tmp_path / "resumed").complete
    results["resumed"] = run(store=tmp_path / "resumed", client=client)

    run(n // 3, store=tmp_path / "extended")
    results["extended"] = run(store=tmp_path / "extended", seed=None)

    whole.save(tmp_path / "saved.nc")
    results["saved"] = mcdist.load(tmp_path / "saved.nc")

    assert {way: result.digest for way, result in results.items()} == dict.fromkeys(
        results, whole.digest
    )
    assert results["saved"].check().table.equals(table)
    assert results["shards"].check().table.equals(table)
    alone = run(sweep=None, params={"a": 2.0}).check().table
    np.testing.assert_allclose(alone["mean"], table.xs(2.0, level="a")["mean"], rtol=1e-12)


def test_a_combination_that_makes_no_sense_is_refused(tmp_path):
    job, rule = CASES["IID"][0], mcdist.Precision(rtol=0.1)
    with pytest.raises(mcdist.InputError, match="until cannot be used with shard"):
        mcdist.run(job, 99, params={"a": 1}, store=tmp_path, shard=(0, 2), until=rule)
    assert not any(tmp_path.iterdir())
