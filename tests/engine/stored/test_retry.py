"""A failure that is tried again and succeeds leaves no trace in any reading of the store."""

import os
import shutil

import pytest
from store_models import contents, environment, run, stopping_after, tick

import mcdist
from mcdist.analysis.results.status import status
from mcdist.cli import main
from mcdist.errors import InputError, MonteCarloWarning, StoreError
from mcdist.io.store.merge import merge

pytestmark = pytest.mark.filterwarnings("ignore:.* failed and are left out")


def risky(rng):
    tick()
    if rng.random() < float(os.environ.get("RISK", 0)):
        raise OSError("the licence server is down")
    return rng.normal() + float(os.environ.get("SHIFT", 0))


def vector(rng, n):
    return risky(rng) + rng.random(n)


def step(rng, x):
    return x / 2 + risky(rng)


JOBS = {
    "batches": (mcdist.IID(vector, batch_size=10, keep=True), 405, 0.3),
    "every batch": (mcdist.IID(vector, batch_size=10), 45, 1),
    "replicates": (mcdist.IID(risky, vectorized=False), 700, 0.05),
    "grouped": (mcdist.IID(risky, vectorized=False, batch_size=3, keep=True), 2000, 0.005),
    "grouped, at once": (mcdist.IID(risky, vectorized=False, batch_size=7), 45, 0.6),
    "chains": (mcdist.Chains(step, 0.0, chains=4, warmup=20, batch_size=10), 105, 0.01),
    "chains, at once": (mcdist.Chains(step, 0.0, chains=2, warmup=20, batch_size=10), 35, 0.3),
}


def spoil(name, store, share=1, **options):
    job, n, risk = JOBS[name]
    with environment(RISK=risk * share):
        return run(job, n, store, on_error="record", **options)


@pytest.mark.parametrize("name", JOBS)
def test_a_retry_gives_the_digest_of_a_run_that_never_failed(name, tmp_path):
    job, n, _ = JOBS[name]
    store, stale, clean = tmp_path / "store", tmp_path / "stale", run(job, n).digest
    assert spoil(name, store).failures
    shutil.copytree(store, stale)
    assert spoil(name, store, retry_failed=True).digest == spoil(name, None).digest
    fewer = spoil(name, store, 0.5, retry_failed=True)
    assert fewer.digest == spoil(name, None, 0.5).digest == mcdist.load(store).digest
    assert run(job, n, store, retry_failed=True).digest == clean
    assert mcdist.load(store).digest == status(store).result.digest == clean
    for i, order in enumerate(([stale, store], [store, stale])):
        merge(order, tmp_path / f"merged{i}")
        assert mcdist.load(tmp_path / f"merged{i}").digest == clean
    before = contents(store)
    assert run(job, n, store, retry_failed=True).digest == clean and contents(store) == before
    assert run(job, n + 20, store).digest == run(job, n + 20).digest


@pytest.mark.parametrize("name", ["batches", "grouped", "chains"])
@pytest.mark.parametrize("first", [[None], [(0, 2), (1, 2)]], ids=["whole", "shards"])
def test_each_shard_retries_its_own(name, first, tmp_path):
    job, n, _ = JOBS[name]
    for shard in first:
        spoil(name, tmp_path, shard=shard)
    for index in (1, 0):
        run(job, n, tmp_path, shard=(index, 2), retry_failed=True)
    assert mcdist.load(tmp_path).digest == run(job, n).digest


def test_a_retry_does_only_what_failed_and_can_be_resumed(tmp_path):
    job, n, _ = JOBS["replicates"]
    failed = len(spoil("replicates", tmp_path).failures)
    assert len(run(job, n, tmp_path).failures) == failed
    with stopping_after(failed):
        assert not run(job, n, tmp_path, retry_failed=True).complete
    with environment(CALLS=0):
        assert run(job, n, tmp_path).complete and int(os.environ["CALLS"]) < failed + 40
    assert mcdist.load(tmp_path).digest == run(job, n).digest


@pytest.mark.parametrize("name", ["batches", "grouped", "chains"])
def test_a_retry_by_another_model_is_refused(name, tmp_path):
    spoil(name, tmp_path)
    before = contents(tmp_path)
    with environment(SHIFT=1), pytest.raises(StoreError, match="other numbers"):
        run(*JOBS[name][:2], tmp_path, retry_failed=True)
    assert contents(tmp_path) == before


def test_without_its_file_a_retry_counts_for_nothing(tmp_path):
    spoilt = spoil("grouped", tmp_path)
    run(*JOBS["grouped"][:2], tmp_path, retry_failed=True)
    next(tmp_path.glob("parts/retry-*")).write_text("{}")
    with pytest.warns(MonteCarloWarning, match="follows a retry"):
        assert mcdist.load(tmp_path).digest == spoilt.digest


def test_the_flag(tmp_path):
    file = tmp_path / "flaky.py"
    file.write_text(
        "import os, mcdist\n"
        "job = mcdist.IID(lambda rng: rng.random() / int(os.environ['UP']), vectorized=False)"
    )
    command = ["run", str(file), "-n", "5", "--workers", "1", "--store", str(tmp_path / "s")]
    for up, flag, failures in ((0, "--on-error=record", 5), (1, "--retry-failed", 0)):
        with environment(UP=up), pytest.raises(SystemExit, match="0"):
            main([*command, flag])
        assert len(mcdist.load(tmp_path / "s").failures) == failures


def test_a_retry_needs_a_store():
    with pytest.raises(InputError, match="retry_failed needs the store"):
        run(*JOBS["batches"][:2], retry_failed=True)
