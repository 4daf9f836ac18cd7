"""Large states of chains do not pile up, and no number depends on which are left."""

import tracemalloc
import types

import numpy as np
import pytest
from store_models import flip_a_bit, in_pieces, run

import mcdist
from mcdist import kernels
from mcdist.engine.stored.verify import verify
from mcdist.io.store import states
from mcdist.io.store.folder import Store
from mcdist.io.store.merge import merge
from mcdist.records.ledger import Ledger

pytestmark = pytest.mark.filterwarnings("error::mcdist.errors.MonteCarloWarning")


def step(rng, x):
    x[0] = x[0] / 2 + rng.normal()
    return x


def lattice(size):
    return mcdist.Chains(
        step, lambda rng: np.ones(size), chains=2, warmup=10, batch_size=10, observe=lambda x: x[0]
    )


job = lattice(10_000)


def held(store):
    return sorted(int(name.split("-")[2]) for name in states.names(store) if "state-0-" in name)


def test_three_states_stay_and_a_shorter_run_spares_them(tmp_path):
    in_pieces(job, range(10, 90, 10), tmp_path)
    assert held(tmp_path) == [1, 7, 8]
    assert sum(path.stat().st_size for path in tmp_path.glob("parts/*")) < 8 * 80_000
    for n in (45, 40, 5):
        assert run(job, n, tmp_path).digest == run(job, n).digest
    assert held(tmp_path)[-2:] == [7, 8]
    assert run(job, 100, tmp_path).digest == run(job, 100).digest
    assert held(tmp_path)[1:] == [8, 10]
    merge([tmp_path], tmp_path / "copy")
    assert held(tmp_path / "copy") == held(tmp_path)


def test_readers_outlive_the_states_that_they_saw(tmp_path):
    in_pieces(job, [10, 20], tmp_path)
    store = Store.open(tmp_path)
    ledger = Ledger(store.spec, 100)
    ledger.fill(store.works())
    in_pieces(job, [30, 40], tmp_path)
    assert ledger.mark(0).batch == 2 and ledger.start(0)[0] == 1


@pytest.mark.parametrize("harm", [flip_a_bit, lambda path: path.unlink()], ids=["altered", "gone"])
def test_a_lost_state_costs_only_time(harm, tmp_path):
    in_pieces(job, [10, 20, 30], tmp_path)
    harm(next(tmp_path.glob("states/state-0-3-*")))
    assert bool(verify(Store.open(tmp_path), None, 0).problems) == (harm is flip_a_bit)
    assert run(job, 50, tmp_path).digest == run(job, 50).digest


def test_a_kernels_report_outlives_its_state(tmp_path, monkeypatch):
    monkeypatch.setattr(states, "LARGE", 0)
    walk = kernels.RandomWalk(lambda x: -x @ x / 2)
    tuned = mcdist.Chains(walk, np.zeros(2), chains=2, warmup=100, batch_size=10)
    in_pieces(tuned, range(10, 60, 10), tmp_path)
    assert run(tuned, 20, tmp_path).sample_stats.identical(run(tuned, 20).sample_stats)


def test_states_take_under_four_copies_of_memory(tmp_path):
    run(job, 10, tmp_path / "imports")
    tracemalloc.start()
    try:
        in_pieces(lattice(500_000), [100, 200], tmp_path / "store")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * 2 * 500_000 * 8


def test_draws_that_will_not_fit_the_disk_are_announced(tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: types.SimpleNamespace(total=1, free=1000))
    samples = mcdist.IID(lambda rng, n: rng.random(n), batch_size=10, keep=True)
    run(samples, 120, tmp_path / "fits")
    run(samples, 240, tmp_path / "fits")
    for name, large in (("iid", samples), ("chains", job)):
        with pytest.raises(mcdist.MonteCarloWarning, match="will not fit on the disk"):
            run(large, 10**9, tmp_path / name)
