import numpy as np
import pytest
from known_chains import ar1, metropolis, run
from scipy import stats

import mcdist
from mcdist import burn_in

pytestmark = pytest.mark.filterwarnings("error")


def test_a_far_start_with_small_steps_needs_about_2000():
    assert 1200 < burn_in(metropolis(1, 0.1, [10] * 4, 10_000)).burn_in < 3500


def test_dispersed_starts_whose_average_cancels():
    fading = np.outer([50, -50, 50, -50], 0.95 ** np.arange(2000))
    found = burn_in({"calm": ar1(2, 0.5, n=2000), "x": ar1(3, 0.95, n=2000) + fading})
    assert found.cut.sel(name="calm") == 0
    assert 50 * 0.95 ** int(found.burn_in) < 1 and found.burn_in < 400


def test_settled_chains_lose_nothing_and_the_test_holds_its_level():
    found = burn_in(ar1(4, 0.8, 4, 1000, 500))
    assert found.burn_in == 0 and found.settled.all()
    assert abs((found.p_value < 0.05).mean() - 0.05) < 3.5 * np.sqrt(0.05 * 0.95 / 500)


def test_the_statistic_matches_scipy():
    draws = ar1(5, 0, 4, 4000)
    found, theirs = burn_in(draws), stats.ks_2samp(draws[:, :2000].ravel(), draws[:, 2000:].ravel())
    assert found.spacing == 1 and float(found.ks_statistic) == pytest.approx(theirs.statistic)
    assert float(found.p_value) == pytest.approx(theirs.pvalue, abs=0.01)


def test_a_chain_that_never_settles():
    with pytest.warns(mcdist.MonteCarloWarning, match="may not have settled"):
        found = burn_in(ar1(6, 0) + np.linspace(30, 0, 1000))
    assert not found.settled and found.p_value < 0.05


def test_streamed_batches_unequal_chains_and_constants():
    job = mcdist.Chains(lambda rng, x: 0.99 * x + rng.normal(), 1000.0, warmup=0, keep=False)
    assert 450 < burn_in(run(job, 8000)).burn_in < 1300
    chains = [ar1(n, 0, 1, n)[0] + 40 * 0.9 ** np.arange(n) for n in (1000, 600, 20)]
    assert 30 < burn_in(chains).burn_in < 100
    assert burn_in(np.ones((2, 50))).burn_in == 0


def test_independent_samples_are_refused():
    with pytest.raises(mcdist.InputError, match="for chains"):
        burn_in(run(mcdist.IID(lambda rng, n: rng.random(n)), 10))


def test_a_rare_event_is_not_a_trace_of_the_start():
    hits = np.zeros((4, 2000), bool)
    hits[1, 1200] = True
    assert burn_in(hits).burn_in == 0
    hits[:] = False
    hits[1, :100] = True
    assert 100 <= burn_in(hits).burn_in <= 200


def test_a_slow_drift_that_no_cut_mends_is_not_settled():
    draws = ar1(6, 0.6, n=2000) + np.linspace(0, 1, 2000)
    with pytest.warns(mcdist.MonteCarloWarning, match="has not settled"):
        assert not burn_in(draws).settled
    assert "different places" not in repr(mcdist.check(draws))
