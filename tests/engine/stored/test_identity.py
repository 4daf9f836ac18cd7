"""A measured time cannot repeat, and must neither lock a store nor hide another model."""

import os
import time

import pytest

import mcdist
from mcdist.errors import StoreError
from mcdist.io.store.merge import merge

pytestmark = pytest.mark.filterwarnings("error::mcdist.MonteCarloWarning")


def study(rng):
    began = time.perf_counter()
    x = rng.random() + float(os.environ.get("SHIFT", 0))
    wait = float(os.environ.get("WAIT", 1e-9))  # simulated, though it could pass for measured
    # Two times so short can be equal, and would then pass for simulated ones too.
    seconds = time.perf_counter() - began + 1e-9 * (began % 1)
    return {"x": x, "wait_time": wait, "seconds": seconds}


def run(n, store, **options):
    job = mcdist.IID(study, vectorized=False)
    return mcdist.run(job, n, seed=1, workers=1, store=store, **options)


def test_a_run_that_times_itself_resumes(tmp_path):
    first, longer = run(20, tmp_path), run(40, tmp_path)
    assert longer.draws["x"].equals(run(40, None).draws["x"])
    assert longer.draws["seconds"][:20].equals(first.draws["seconds"])


def test_its_shards_share_a_store_or_are_merged(tmp_path):
    for i in (0, 1):
        run(40, tmp_path / "shared", shard=(i, 2))
        run(40, tmp_path / str(i), shard=(i, 2))
    merge([tmp_path / "0", tmp_path / "1"], tmp_path / "merged")
    for name in ("shared", "merged"):
        assert mcdist.load(tmp_path / name).draws["x"].equals(run(40, None).draws["x"])


@pytest.mark.parametrize("name", ["SHIFT", "WAIT"])
def test_a_change_in_any_other_output_is_refused(tmp_path, monkeypatch, name):
    run(20, tmp_path)
    monkeypatch.setenv(name, "2e-9")
    with pytest.raises(StoreError, match="other numbers"):
        run(40, tmp_path)
