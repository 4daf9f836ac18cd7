"""However a run is stopped, resumed or extended, it has the digest of one unbroken run."""

import numpy as np
import pytest
import store_models as models
import xarray as xr
from store_models import contents, counted, run, stopping_after

import mcdist
from mcdist.errors import MonteCarloWarning

SWEEP = {"sweep": {"scale": [1.0, 2.0, 3.0]}}
CASES = {
    "vectorized": (models.job, 40_030, {}),  # enough batches for nodes to merge
    "kept": (models.kept, 2_030, {}),
    "replicates": (models.replicates, 700, {}),
    "batched replicates": (models.grouped, 300, {}),
    "chains": (models.chains, 203, {}),
    "kernel": (models.tuned, 403, {}),
    "sweep": (models.kept, 2_030, SWEEP),
    "sweep of chains": (models.chains, 83, SWEEP | {"common": False}),
    "jumped": (models.chains, 83, {"rng": "Philox", "streams": "jump"}),
}
each_case = pytest.mark.parametrize(("job", "n", "options"), CASES.values(), ids=CASES)


@each_case
def test_a_run_stopped_again_and_again_ends_as_an_unbroken_one(
    job, n, options, tmp_path, monkeypatch
):
    # A stopped run finishes the task in hand, which on a fast machine is most of a small run.
    monkeypatch.setattr("mcdist.engine.schedule._GROWTH", 1)
    whole, calls = counted(job, n, **options)
    reached = []
    for share in (0.25, 0.3, 0.3):
        with stopping_after(int(calls * share)):
            part = run(job, n, tmp_path, **options)
        assert not part.complete
        assert mcdist.load(tmp_path).digest == part.digest
        reached.append(part.n)
    assert reached == sorted(reached) and reached[-1] < n
    result, rest = counted(job, n, tmp_path, **options)
    assert rest < calls
    assert result.complete and result.digest == whole.digest == mcdist.load(tmp_path).digest
    xr.testing.assert_identical(result.sample_stats, whole.sample_stats)


@pytest.mark.parametrize("job", [models.chains, models.tuned], ids=["step", "kernel"])
def test_chains_resume_inside_warm_up(job, tmp_path):
    whole, calls = counted(job, 20)
    _, probe = counted(job, 20, tmp_path / "whole")
    probe -= calls
    with stopping_after(probe + calls // 8):
        assert run(job, 20, tmp_path / "cut").n == 0
    assert mcdist.load(tmp_path / "cut").n == 0
    result, rest = counted(job, 20, tmp_path / "cut")
    assert result.digest == whole.digest
    assert rest - probe <= calls - calls // 8


@each_case
def test_a_larger_n_extends_and_a_smaller_one_reads(job, n, options, tmp_path):
    for size in (3, n // 2 + 1, n, n // 3, 3, n - 1):
        assert run(job, size, tmp_path, **options).digest == run(job, size, **options).digest
    assert mcdist.load(tmp_path).digest == run(job, n, **options).digest


@each_case
def test_a_finished_run_writes_nothing_and_computes_little(job, n, options, tmp_path):
    first, calls = counted(job, n, tmp_path, **options)
    before = contents(tmp_path)
    again, few = counted(job, n, tmp_path, **options, seed=None)
    assert again.digest == first.digest and again.seed == 1
    assert few < calls / 5
    assert contents(tmp_path) == before


def test_workers_before_and_after_make_no_difference(tmp_path):
    run(models.chains, 45, tmp_path)
    run(models.chains, 155, tmp_path, workers=2)
    assert run(models.chains, 203, tmp_path).digest == run(models.chains, 203).digest


@pytest.mark.parametrize(
    ("job", "rule"),
    [(models.job, {"atol": 0.02}), (models.chains, {"atol": 0.06})],
    ids=["iid", "chains"],
)
def test_until_stops_at_the_same_point_when_resumed(job, rule, tmp_path):
    until = mcdist.Precision(**rule)
    whole, calls = counted(job, 10**6, until=until)
    assert whole.n < 10**6
    for _ in range(2):
        with stopping_after(int(calls * 0.45)):
            assert not run(job, 10**6, tmp_path, until=until).complete
        assert not mcdist.load(tmp_path).complete
    for _ in range(2):
        assert run(job, 10**6, tmp_path, until=until).digest == whole.digest
    loaded = mcdist.load(tmp_path)
    assert loaded.complete and loaded.digest == whole.digest


def test_until_on_a_longer_store_stops_where_it_would_have(tmp_path):
    run(models.job, 100_000, tmp_path)
    for atol in (0.01, 0.05):
        until = mcdist.Precision(atol=atol)
        expected = run(models.job, 10**6, until=until)
        assert run(models.job, 10**6, tmp_path, until=until).digest == expected.digest
    assert mcdist.load(tmp_path).n == 100_000


@pytest.mark.filterwarnings("ignore:.*failed and are left out")
def test_failures_are_stored_and_not_tried_again(tmp_path):
    whole = run(models.failing, 200, on_error="record")
    run(models.failing, 90, tmp_path, on_error="record")
    run(models.failing, 200, tmp_path, on_error="record")
    loaded = mcdist.load(tmp_path)
    assert loaded.complete and loaded.digest == whole.digest
    assert [f.stream for f in loaded.failures] == [f.stream for f in whole.failures] != []
    assert "too large" in loaded.failures[0].traceback
    assert run(models.failing, 200, tmp_path).digest == whole.digest


def test_an_error_keeps_the_work_before_it(tmp_path):
    with pytest.raises(ValueError, match="too large"):
        run(models.failing, 200, tmp_path)
    assert 0 < mcdist.load(tmp_path).n < 200
    with models.environment(MENDED=1):
        assert run(models.failing, 200, tmp_path).digest == run(models.failing, 200).digest


@pytest.mark.filterwarnings("ignore:.*share memory")
def test_a_state_whose_arrays_share_memory_resumes_as_it_was(tmp_path):
    def init(rng):
        grid = np.zeros((4, 4))
        return grid, grid[1:3, ::-2]

    def step(rng, state):
        state[1][...] += rng.random((2, 2))
        return state

    job = mcdist.Chains(step, init, observe=lambda s: s[0].sum(), warmup=0, batch_size=5)
    job._start = lambda chain, rng, params: init(rng)  # a deep copy would part the two
    run(job, 10, tmp_path)
    result = run(job, 30, tmp_path)
    assert result.digest == run(job, 30).digest
    assert (result.draws["x"].diff("draw") > 0).all()


def test_the_warning_says_how_to_go_on(tmp_path):
    with (
        models.environment(CALLS=0, STOP_AT=5, STOP_WITH="SIGINT"),
        pytest.warns(MonteCarloWarning, match="interrupted.*same call again"),
    ):
        assert run(models.job, 10**6, tmp_path).n == 250
