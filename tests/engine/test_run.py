"""What `run` computes, against loops written by hand."""

import subprocess
import sys
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
import xarray as xr
from core_models import JOBS, ar1, bridge, dispersed, replicate

import mcdist

pytestmark = pytest.mark.filterwarnings("error")


def run(job, n, **options):
    return mcdist.run(job, n, **{"seed": 1, "workers": 1} | options)


def spawned(index):
    return np.random.Generator(np.random.PCG64DXSM(np.random.SeedSequence(1, spawn_key=(index,))))


def test_batch_i_is_the_function_on_stream_i():
    result = run(mcdist.IID(bridge, batch_size=100, keep=True), 250)
    expected = np.concatenate([bridge(spawned(i), size) for i, size in enumerate([100, 100, 50])])
    assert np.array_equal(result.draws["x"], expected)
    assert result.batches["batch_size"].values.tolist() == [100, 100, 50]
    row = result.summary().loc["x"]
    assert row["mean"] == pytest.approx(expected.mean(), rel=1e-14)
    assert row["mcse"] == pytest.approx(expected.std(ddof=1) / 250**0.5, rel=1e-12)


@pytest.mark.parametrize("batch_size", [None, 7])
def test_replicate_i_has_stream_i_and_types_survive(batch_size):
    draws = run(mcdist.IID(replicate, vectorized=False, batch_size=batch_size), 30).draws
    for name, dtype in {"point": float, "hit": bool, "count": np.int64}.items():
        assert np.array_equal(draws[name], [replicate(spawned(i))[name] for i in range(30)])
        assert draws[name].dtype == dtype


def test_a_chain_is_the_plain_loop():
    job = mcdist.Chains(ar1, dispersed, chains=2, warmup=101, thin=3, observe=lambda x: x.sum())
    rng = spawned(1)
    x, expected = dispersed(rng), []
    for step in range(-100, 3 * 50 + 1):
        x = ar1(rng, x)
        if step > 0 and step % 3 == 0:
            expected.append(x.sum())
    assert run(job, 50).draws["x"].sel(chain=1).values.tolist() == expected


def test_a_step_in_place_touches_neither_the_start_nor_earlier_draws():
    def step(rng, x):
        x += 1
        return x

    start = np.zeros(1)
    for job in (
        mcdist.Chains(step, start, warmup=0),
        mcdist.Chains(step, lambda rng: start, warmup=0),
        mcdist.Chains(step, starts=[start] * 4, warmup=0),
    ):
        assert run(job, 3).draws["x"].values[..., 0].tolist() == [[1, 2, 3]] * 4
    assert start == 0


def test_a_function_may_fill_one_buffer_every_time():
    buffer = np.empty(10)
    reused = run(mcdist.IID(lambda rng, n: rng.random(out=buffer), batch_size=10, keep=True), 500)
    fresh = run(mcdist.IID(lambda rng, n: rng.random(n), batch_size=10, keep=True), 500)
    assert reused.digest == fresh.digest


def test_types_widen_and_never_truncate():
    def payoff(rng):
        return max(0, rng.normal() - 2)  # the integer 0, nearly always

    result = run(mcdist.IID(payoff, vectorized=False), 400)
    assert result.draws["x"].values.tolist() == [payoff(spawned(i)) for i in range(400)]
    assert result.draws["x"].max() > 0


def test_named_tuples_and_labelled_axes():
    Path = namedtuple("Path", "level end")

    def walk(rng, n):
        level = rng.normal(size=(n, 3)).cumsum(axis=1)
        return Path(level, level[:, -1])

    job = mcdist.IID(walk, keep=True, dims={"level": "time"}, coords={"time": [0.5, 1.0, 1.5]})
    draws = run(job, 20).draws
    assert draws["level"].dims == ("draw", "time")
    assert np.array_equal(draws["level"].sel(time=1.5), draws["end"])


def test_a_sweep_is_the_runs_of_its_cells():
    job = mcdist.IID(lambda rng, n, a, b, c: a * rng.random(n) + len(b) + sum(c), keep=True)
    swept = run(job, 50, params={"c": [1, 2]}, sweep={"a": np.array([1.0, 2.0]), "b": ["u", "vw"]})
    alone = run(job, 50, params={"a": 2.0, "b": "u", "c": [1, 2]})
    assert swept.draws["x"].dims == ("draw", "a", "b")
    assert np.array_equal(swept.draws["x"].sel(a=2.0, b="u"), alone.draws["x"])


def test_cells_without_common_numbers_are_independent():
    job = mcdist.IID(lambda rng, n, a: rng.normal(size=n), keep=True)
    draws = run(job, 10_000, sweep={"a": [0, 1, 2]}, common=False).draws["x"]
    assert np.abs(np.corrcoef(draws.T) - np.eye(3)).max() < 4 / 10_000**0.5


def test_params_reach_the_functions_that_name_them():
    job = mcdist.Chains(
        lambda rng, x, by: x + by, lambda rng, at: at, warmup=1, observe=lambda x, by: x / by
    )
    draws = run(job, 2, params={"at": 10.0}, sweep={"by": [1, 2]}).draws["x"]
    assert draws.sel(chain=0).values.tolist() == [[12, 7], [13, 8]]


def test_a_fresh_seed_is_recorded_and_repeats_the_run():
    job = mcdist.IID(bridge)
    first, second = run(job, 100, seed=None), run(job, 100, seed=None)
    assert first.digest != second.digest
    assert run(job, 1e2, seed=first.seed).digest == first.digest


def test_the_bridge_has_its_known_mean_and_variance():
    row = run(mcdist.IID(bridge), 10**6).summary().loc["x"]
    assert abs(row["mean"] - 1339 / 1440) < 4 * row["mcse"]
    assert row["sd"] ** 2 == pytest.approx(0.158, abs=0.0015)


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1e-3), (0, 1e-150), (0, 1e150)])
def test_errors_survive_extreme_scales(offset, scale):
    def shifted(x):
        return offset + scale * x

    for plain, moved in [
        [mcdist.IID(lambda rng, n, f=f: f(rng.normal(size=n))) for f in (np.asarray, shifted)],
        [mcdist.Chains(ar1, dispersed, observe=f, keep=False) for f in (None, shifted)],
    ]:
        expected, found = run(plain, 3000).summary(), run(moved, 3000).summary()
        np.testing.assert_allclose(found["mcse"] / scale, expected["mcse"], rtol=0.01)


@pytest.mark.parametrize(
    ("name", "mean"),
    [
        ("vectorized", 0.9288773304592277),
        ("replicates", -0.010057462331218417),
        ("chains", 0.013593871780313016),
    ],
)
def test_pinned_results(name, mean):
    assert run(*JOBS[name]).summary()["mean"].iloc[0] == pytest.approx(mean, rel=1e-12)


def test_a_long_run_keeps_few_nodes():
    result = run(mcdist.IID(lambda rng, n: rng.random(n), batch_size=2), 20_001)
    assert 256 < result.batches.sizes["batch"] <= 512
    assert result.batches["batch_size"].sum() == result.n == 20_001
    assert not result.draws.data_vars


def test_blas_has_one_thread_in_the_job_and_as_before_after_it():
    def threads(rng=None):
        return max(library["num_threads"] for library in threadpoolctl.threadpool_info())

    with threadpoolctl.threadpool_limits(2):
        before = threads()
        assert run(mcdist.IID(threads, vectorized=False), 2).draws["x"].max() == 1
        assert threads() == before


def test_a_small_run_imports_nothing_heavy():
    code = (
        "import mcdist, sys\n"
        "mcdist.run(mcdist.IID(lambda rng, n: rng.random(n)), 1e5)\n"
        "print(*{*sys.argv} & set(sys.modules))"
    )
    heavy = ["scipy", "pandas", "xarray", "dask", "numba", "h5py", "rich", "numpy.ma"]
    heavy += ["mcdist.jobs.chains", "mcdist.engine.stored.resume"]
    done = subprocess.run(
        [sys.executable, "-c", code, *heavy], capture_output=True, text=True, check=True
    )
    assert (done.stdout.strip(), done.stderr) == ("", "")


def test_pandas_labels_are_names():
    def columns(rng, n):
        return {"u": rng.random(n), "hit": rng.random(n) < 0.5}

    table = mcdist.IID(lambda rng, n: pd.DataFrame(columns(rng, n)), keep=True)
    assert run(table, 9).digest == run(mcdist.IID(columns, keep=True), 9).digest
    assert list(run(mcdist.IID(lambda rng, n: pd.Series(rng.random(n))), 9).batches) == ["x"]
    # The commonest comes first, so by position each column would mix both.
    counts = mcdist.IID(
        lambda rng: pd.Series(rng.choice(["a", "b"], 99)).value_counts(), vectorized=False
    )
    with pytest.raises(mcdist.InputError, match="same order"):
        run(counts, 20)


def test_a_dataset_may_be_a_parameter():
    job = mcdist.IID(lambda rng, n, data: rng.choice(data["y"].values, n))
    first, second = (run(job, 9, params={"data": xr.Dataset({"y": ("i", [y])})}) for y in (1, 2))
    assert second.batches["x"] == 2
    assert first._record.spec.params != second._record.spec.params
