"""The test by repeating, in this process: what it finds, and what it lets pass."""

import functools
import itertools
import random
import time

import numpy as np
import pytest
from core_models import ar1, dispersed

import mcdist
from mcdist import IID, Chains, MonteCarloWarning
from mcdist.engine.repeat import repeater

pytestmark = pytest.mark.filterwarnings("error::mcdist.MonteCarloWarning")


def run(job, n=200, **options):
    return mcdist.run(job, n, seed=1, workers=1, **options)


def once(fn):
    return IID(fn, vectorized=False)


def codes(result):
    return [finding.code for finding in result.check().findings]


def counting():
    calls = itertools.count()
    return lambda rng, x=0.0: rng.normal() + next(calls) / 1e3


def caching():
    table = {}
    return lambda rng: (table.get("x") or table.setdefault("x", rng.random())) + rng.random()


def seeding_once(rng):
    np.random.seed(rng.integers(2**31))
    return 0.0


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: once(counting()), "two different answers, in 'x'"),
        (lambda: once(caching()), r"replicate 0 .*two different"),
        (lambda: once(lambda rng: {"x": rng.random(), "t": time.perf_counter()}), "in 't'"),
        (lambda: IID(lambda rng, n: rng.random(n) < np.random.default_rng().random(n)), "two diff"),
        (lambda: Chains(counting(), 0.0, warmup=10), "chain . .*two different"),
        (lambda: Chains(ar1, lambda rng: np.random.default_rng().random(2), warmup=0), "two diff"),
        (lambda: Chains(lambda rng, x: np.random.rand(), seeding_once, chains=1), "seeding="),
    ],
)
def test_what_hides_from_inspection_is_found(make, words):
    with pytest.warns(MonteCarloWarning, match=words):
        assert "hazard" in codes(run(make()))


def test_a_warm_up_too_long_to_repeat_does_not_hide_a_stray_start(monkeypatch):
    monkeypatch.setattr(repeater, "_AMPLE_WARM_UP", 0.0)
    monkeypatch.setattr("mcdist.engine.repeat.witnesses._SHORT_WARM_UP", 0.0)
    job = Chains(lambda rng, x: x + rng.random(), lambda rng: np.random.default_rng().random())
    with pytest.warns(MonteCarloWarning, match="two different"):
        run(job)


def by_hand(rng):
    random.seed(int(rng.integers(2**31)))
    np.random.seed(rng.integers(2**31))
    return random.random() + np.random.rand()


def idle_draw(rng):
    np.random.randint(9)  # as scikit-learn's Lasso does, for a seed that it does not use
    return rng.random()


@pytest.mark.parametrize("fn", [by_hand, idle_draw])
def test_a_global_generator_that_changes_nothing_is_no_hazard(fn, tmp_path):
    assert run(once(fn), store=tmp_path).check().ok
    assert mcdist.load(tmp_path).check().ok


def test_rounding_is_no_hazard():
    wobble = functools.partial(next, itertools.cycle([1, 1 + 2**-52, 1 - 2**-52]))
    assert run(once(lambda rng: wobble() * rng.random())).check().ok


def test_a_store_keeps_the_verdict(tmp_path):
    with pytest.warns(MonteCarloWarning, match="two different"):
        run(once(counting()), store=tmp_path)
    assert "hazard" in codes(mcdist.load(tmp_path))


def test_where_the_test_costs_too_much_a_note_says_so_and_inspection_stands(monkeypatch):
    monkeypatch.setattr(repeater, "MOST_SECONDS", 0.0)
    monkeypatch.setattr(repeater, "MOST_SHARE", 0.0)
    report = run(once(lambda rng: rng.random())).check()
    assert report.ok and "not_repeated" in [finding.code for finding in report.findings]
    with pytest.warns(MonteCarloWarning, match="global generator"):
        assert "hazard" in codes(run(once(by_hand)))


def test_a_repeat_that_hangs_is_given_up(monkeypatch):
    monkeypatch.setattr(repeater, "_OVERRUN_FACTOR", 0)
    monkeypatch.setattr(repeater, "_OVERRUN_SECONDS", 0.1)
    calls = itertools.count()
    result = run(once(lambda rng: time.sleep(3600 * (next(calls) >= 50)) or rng.random()), 50)
    assert result.complete and "too long" in result.check().findings[0].message


def test_chains_that_repeat_pass():
    assert not {"hazard", "not_repeated"} & {*codes(run(Chains(ar1, dispersed)))}


def timed(noise):
    def study(rng):
        began = time.perf_counter()
        estimate = rng.random(1000).mean()
        return {"estimate": estimate, "fit_time": time.perf_counter() - began + noise()}

    return once(study)


def test_a_measured_time_is_a_note_and_a_simulated_one_is_compared():
    found = codes(run(timed(lambda: 0)))
    assert "not_repeated" in found
    assert "hazard" not in found
    with pytest.warns(MonteCarloWarning, match="in 'fit_time'"):
        assert "hazard" in codes(run(timed(lambda: 100 + np.random.default_rng().random())))
