"""Seeds for code that cannot take a generator."""

import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mcdist
from mcdist import IID, Chains
from mcdist.jobs.seeding import MOST_INTEGERS, integer_seed

pytestmark = pytest.mark.filterwarnings("error::mcdist.MonteCarloWarning")


def run(job, n, **options):
    return mcdist.run(job, n, **{"seed": 1, "workers": 1} | options)


def test_global_generators_are_seeded_apart_and_put_back():
    numba = pytest.importorskip("numba")
    compiled = numba.njit(lambda: (np.random.random(), random.random()))
    job = IID(
        lambda rng: [rng.random(), random.random(), np.random.random(), *compiled()],
        vectorized=False,
        seeding="global",
    )
    before = random.getstate(), np.random.get_state()[1].tolist()
    result = run(job, 400)
    assert (random.getstate(), np.random.get_state()[1].tolist()) == before
    draws = result.draws["x"].values
    assert len(np.unique(draws)) == draws.size
    assert abs(np.corrcoef(draws.T) - np.eye(5)).max() < 4 / np.sqrt(400)
    assert np.array_equal(run(job, 9).draws["x"], draws[:9])
    assert not np.isin(run(job, 9, seed=2).draws["x"], draws).any()


def test_globally_seeded_chains_resume(tmp_path):
    job = Chains(lambda rng, x: x / 2 + random.random(), 0.0, warmup=70, seeding="global")
    run(job, 100, store=tmp_path)
    whole = run(job, 300)
    assert run(job, 300, store=tmp_path).digest == whole.digest
    assert len(np.unique(whole.draws["x"])) == 1200


def test_integers_are_distinct_and_look_uniform():
    job = IID(lambda seed, k: seed, vectorized=False, seeding="integer")
    seeds = run(job, 1000, sweep={"k": [0, 1]}, common=False).draws["x"].values
    assert len(np.unique(seeds)) == 2000
    assert stats.kstest(seeds.ravel() / 2**31, "uniform").pvalue > 1e-4
    assert len(np.unique(run(job, 50, sweep={"k": [0, 1]}).draws["x"])) == 50
    # Among so many random seeds, about nine pairs would be equal.
    assert len({integer_seed(1, i) for i in range(200_000)}) == 200_000


def test_code_that_takes_an_integer_may_also_use_the_global_generators(monkeypatch):
    def fit(seed):
        random.seed(seed)
        return {"seeded": random.random(), "forgotten": np.random.random()}

    # As for a slow fit, no suspicion could be cleared by repeating it.
    monkeypatch.setattr("mcdist.engine.repeat.repeater.MOST_SECONDS", 0)
    monkeypatch.setattr("mcdist.engine.repeat.repeater.MOST_SHARE", 0)
    job = IID(fit, vectorized=False, seeding="integer")
    before = random.getstate(), np.random.get_state()[1].tolist()
    result = run(job, 50)
    assert (random.getstate(), np.random.get_state()[1].tolist()) == before
    assert result.check().ok
    assert result.draws["seeded"][7] == random.Random(integer_seed(1, 7)).random()
    assert len(np.unique(result.draws.to_dataarray())) == 100
    np.random.random()
    assert run(job, 50).digest == result.digest


@given(st.integers(0, 2**128 - 1), st.integers(0, MOST_INTEGERS - 1))
def test_integers_are_in_range(seed, index):
    assert 1 <= integer_seed(seed, index) <= MOST_INTEGERS


def test_refusals(tmp_path):
    with pytest.raises(mcdist.InputError, match="seeding must be one of"):
        Chains(lambda rng, x: x, 0.0, seeding="integer")
    with pytest.raises(mcdist.InputError, match="seeding='integer' has"):
        run(IID(lambda seed: seed, vectorized=False, seeding="integer"), 2**31)
    run(IID(lambda rng, n: rng.random(n)), 9, store=tmp_path)
    with pytest.raises(mcdist.InputError, match="seeding"):
        run(IID(lambda rng, n: rng.random(n), seeding="global"), 9, store=tmp_path)
