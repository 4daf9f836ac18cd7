"""Runs in this process that meet failures, signals and time limits."""

import os
import signal
import time

import numpy as np
import pytest
from core_models import ar1, dispersed
from store_models import a_day_passing_after, tick

import mcdist
from mcdist import IID, Chains, MonteCarloWarning


def recorded(job, n, **options):
    with pytest.warns(MonteCarloWarning, match="failed and are left out"):
        return mcdist.run(job, n, seed=1, workers=1, on_error="record", **options)


def fragile(rng, below=0.2):
    if (u := rng.random()) < below:
        raise ValueError("too small")
    return u


UNIFORMS = np.array([mcdist.stream(1, i).random() for i in range(700)])


@pytest.mark.parametrize("batch_size", [1, 3])
def test_failed_replicates_are_marked_and_the_rest_finish(batch_size):
    result = recorded(IID(fragile, vectorized=False, batch_size=batch_size), 700)
    good = UNIFORMS >= 0.2
    assert result.complete
    assert [failure.stream for failure in result.failures] == np.flatnonzero(~good).tolist()
    assert result.failures[0].error == "ValueError: too small"
    assert "in fragile" in result.failures[0].traceback
    assert result.n == good.sum()
    assert np.array_equal(result.draws["x"], UNIFORMS[good])
    assert np.array_equal(result.draws["draw"], np.flatnonzero(good))
    with pytest.warns(MonteCarloWarning, match="bias"):
        assert result.summary().loc["x", "mean"] == pytest.approx(UNIFORMS[good].mean())


def test_a_failure_in_one_cell_leaves_the_others_whole():
    result = recorded(IID(fragile, vectorized=False), 50, sweep={"below": [0, 0.5, 1]})
    expected = np.where(UNIFORMS[:50, None] < [0, 0.5, 1], np.nan, UNIFORMS[:50, None])
    assert np.array_equal(result.draws["x"], expected, equal_nan=True)


def test_a_failed_batch_is_left_out_whole():
    job = IID(lambda rng, n: np.full(n, fragile(rng)), batch_size=10, keep=True)
    result = recorded(job, 195)
    expected = np.repeat(UNIFORMS[:20], 10)[:195]
    assert np.array_equal(result.draws["x"], expected[expected >= 0.2])


def test_a_failed_chain_is_marked_with_its_step():
    job = Chains(lambda rng, x: x + 1 + 0 / (x - 150), starts=[200, 0, 300], warmup=10)
    result = recorded(job, 500)
    assert [(failure.stream, failure.step) for failure in result.failures] == [(1, 150)]
    assert result.draws["chain"].values.tolist() == [0, 2]
    assert (result.n, result.complete) == (500, True)


def test_a_run_in_which_everything_fails_says_so():
    result = recorded(IID(fragile, vectorized=False), 5, params={"below": 1})
    assert result.n == 0
    assert "Everything failed" in repr(result)


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGUSR1"])
def test_a_signal_keeps_the_finished_work_and_gives_up_a_stuck_call(name):
    number = getattr(signal, name)
    before = signal.getsignal(number)

    def signalling(rng):
        if (u := rng.random()) == UNIFORMS[600]:
            os.kill(os.getpid(), number)
            time.sleep(1000)
        return u

    with pytest.warns(MonteCarloWarning, match="ended early.*n = 600 of 1,000,000"):
        result = mcdist.run(IID(signalling, vectorized=False), 10**6, seed=1, workers=1)
    assert not result.complete
    assert np.array_equal(result.draws["x"], UNIFORMS[:600])
    assert "UNFINISHED" in repr(result)
    assert signal.getsignal(number) is before


def test_a_time_limit_leaves_the_start_of_the_whole_run():
    def step(rng, x):
        tick()
        return ar1(rng, x)

    job = Chains(step, dispersed, warmup=0, batch_size=10)
    with a_day_passing_after(1000), pytest.warns(MonteCarloWarning, match="time limit"):
        part = mcdist.run(job, 10**7, seed=1, workers=1, time_limit="1h")
    assert 0 < part.n < 10**7
    whole = mcdist.run(job, part.n, seed=1, workers=1)
    assert part.draws.equals(whole.draws.sel(chain=part.draws["chain"]))


def test_a_run_stopped_in_warm_up_has_an_empty_result(tmp_path):
    with pytest.warns(MonteCarloWarning, match="time limit"):
        result = mcdist.run(Chains(ar1, dispersed, warmup=10**9), 9, workers=1, time_limit=0.1)
    assert (result.n, result.complete) == (0, False)
    assert "Nothing has been computed" in repr(result)
    result.save(tmp_path / "empty.nc")
    assert mcdist.load(tmp_path / "empty.nc").digest == result.digest


@pytest.mark.parametrize("kind", ["replicates", "chains"])
def test_a_call_that_swallows_the_stop_is_not_counted(kind):
    def careless(rng, state=None):
        try:
            os.kill(os.getpid(), signal.SIGUSR1)
            time.sleep(1000)
        except BaseException:
            return -1.0

    job = {
        "replicates": IID(careless, vectorized=False),
        "chains": Chains(careless, 0.0, warmup=0, batch_size=1),
    }[kind]
    with pytest.warns(MonteCarloWarning, match="ended early"):
        assert mcdist.run(job, 9, workers=1).n == 0


def test_a_signal_in_a_nested_run_stops_both_and_spoils_no_sample():
    def inner(rng, signalling):
        if signalling:
            os.kill(os.getpid(), signal.SIGTERM)
        return 1.0

    def outer(rng):
        params = {"signalling": rng.random() == UNIFORMS[3]}
        return mcdist.run(IID(inner, vectorized=False), 5, workers=1, params=params).n

    with pytest.warns(MonteCarloWarning, match="SIGTERM.*n = 3 of 9"):
        result = mcdist.run(IID(outer, vectorized=False), 9, seed=1, workers=1)
    assert result.draws["x"].values.tolist() == [5, 5, 5]


def test_a_rule_that_nan_has_spoilt_is_pointed_out_before_the_cap():
    job = IID(lambda rng, n: np.where(rng.random(n) < 0.5, np.nan, 1.0), batch_size=1000)
    with pytest.warns(MonteCarloWarning) as caught:
        mcdist.run(job, 4000, seed=1, until=mcdist.Precision(atol=1))
    assert ["cannot be met" in str(one.message) for one in caught] == [True, False, False]
