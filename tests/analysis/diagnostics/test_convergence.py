from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from known_chains import ar1, ar1_error, ar1_job, run

import mcdist
from mcdist import autocorr, autocorr_time, ess, mcse, rhat

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

POSTERIOR = {
    "rhat_rank": (rhat, "rank", None),
    "rhat_raw": (rhat, "classic", None),
    **{f"ess_{name}": (ess, name, None) for name in ("bulk", "tail", "mean", "sd", "median")},
    "mcse_mean": (mcse, "ess", None),
    "mcse_sd": (mcse, "sd", None),
    "mcse_median": (mcse, "median", None),
    **{
        f"{function.__name__}_quantile{percent:02}": (function, "quantile", percent / 100)
        for function in (ess, mcse)
        for percent in (1, 10, 30)
    },
}


def test_they_match_rs_posterior(reference):
    files = (reference / "stan" / f"blocker.{chain}.csv" for chain in (1, 2))
    draws = np.stack([pd.read_csv(file, comment="#").iloc[:, 4:] for file in files])
    theirs = pd.read_csv(reference / "stan" / "reference_posterior.csv")
    for column, (function, method, prob) in POSTERIOR.items():
        ours = function(draws, method, **({"prob": prob} if prob else {}))
        np.testing.assert_allclose(ours, theirs[column], rtol=0, atol=1e-6, err_msg=column)
    table = mcdist.summary(draws)
    expected = theirs[["rhat_rank", "ess_bulk", "ess_tail"]]
    np.testing.assert_allclose(table[["rhat", "ess_bulk", "ess_tail"]], expected, rtol=0, atol=1e-6)


def made(chains, n, r):
    """The autoregressions that posterior_values.R makes."""
    state, x = 1, np.zeros((chains, n + 1))
    for chain, i in np.ndindex(chains, n):
        state = state * 16807 % 2147483647
        x[chain, i + 1] = r * x[chain, i] + state / 2147483647 - 0.5
    return x[:, 1:]


OUR_DRAWS = {
    "sticky": made(4, 500, 0.9),
    "alternating": made(2, 301, -0.4),
    "apart": made(3, 200, 0.5) * [[1], [1], [3]] + [[0], [0.3], [0]],
    "skewed": np.exp(4 * made(4, 250, 0.6)),
    "tied": np.floor(4 * made(4, 250, 0.7)),
}


@pytest.mark.parametrize("name", OUR_DRAWS)
def test_they_match_rs_posterior_on_our_own_draws(name):
    theirs = pd.read_csv(Path(__file__).with_name("posterior_values.txt"), sep=" ")[name]
    ours = {
        figure: function(OUR_DRAWS[name], method, **({"prob": prob} if prob else {}))
        for figure, (function, method, prob) in POSTERIOR.items()
    }
    assert ours == pytest.approx(theirs.to_dict(), rel=1e-8)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("r", "n"), [(0.99, 301), (0.5, 40), (-0.4, 777)])
def test_odd_lengths_ties_and_long_memory_match_arviz(r, n):
    arviz = pytest.importorskip("arviz")
    draws = ar1(3, r, 3, n).round(1)
    for method in ("bulk", "mean", "sd"):
        assert ess(draws, method) == pytest.approx(float(arviz.ess(draws, method=method)))
    assert rhat(draws, "split") == pytest.approx(float(arviz.rhat(draws, method="split")))


def test_labels_are_kept():
    coords = {"school": ["a", "b"], "size": ("school", [10, 20])}
    array = xr.DataArray(ar1(1, 0, 4, 100, 2), coords, ("chain", "draw", "school"), "theta")
    for function in (rhat, ess, mcse, autocorr_time):
        found = function(array.transpose("school", ...))
        assert found.name == "theta" and found["size"].values.tolist() == [10, 20]
        assert found.sel(school="b") == pytest.approx(function(array.values[..., 1]))
        assert type(function(array.values[..., 1])) is float
        xr.testing.assert_allclose(function(array.to_dataset())["theta"], found)
    assert autocorr(array, 5).dims == ("school", "lag")


def test_only_folding_sees_a_difference_in_spread():
    draws = ar1(2, 0) * [[1], [1], [1], [3]]
    assert rhat(draws, "bulk") < 1.01 < 1.05 < rhat(draws, "folded") == rhat(draws)


def test_only_splitting_sees_a_shared_trend():
    draws = ar1(2, 0) + np.linspace(0, 3, 1000)
    assert rhat(draws, "classic") < 1.01 < 1.1 < rhat(draws, "split")


def test_nested_rhat_follows_its_definition():
    draws = ar1(4, 0.9, 12, 5)
    groups = draws.reshape(3, 4, 5)
    within = (groups.mean(2).var(1, ddof=1) + groups.var(2, ddof=1).mean(1)).mean()
    expected = np.sqrt(1 + groups.mean((1, 2)).var(ddof=1) / within)
    assert rhat(draws, "nested", superchains=3) == pytest.approx(expected)
    assert rhat(draws, "nested", superchains=list("aaaabbbbcccc")) == pytest.approx(expected)


def test_nested_rhat_passes_many_short_chains_and_sees_their_starts():
    draws = ar1(5, 0.95, 1024, 8)
    assert rhat(draws, "nested", superchains=8) < 1.02 < 1.5 < rhat(draws)
    assert rhat(draws[:, :1] + np.arange(8).repeat(128)[:, None], "nested", superchains=8) > 2


@pytest.mark.parametrize("r", [-0.99, -0.5, 0.0, 0.9])
def test_times_and_errors_of_ar1(r):
    draws = ar1(6, r, 4, 5000, 30)
    for found, truth in [
        (autocorr_time(draws), (1 + r) / (1 - r)),
        (mcse(draws) ** 2, ar1_error(r, 20_000) ** 2),
    ]:
        assert abs(found.mean() - truth) < 4 * found.std() / np.sqrt(30) + 0.03 * truth
    assert (ess(draws) > 0).all()


def test_autocorrelation_and_exponential_time():
    draws = ar1(7, 0.9, 4, 50_000)
    np.testing.assert_allclose(autocorr(draws, 20), 0.9 ** np.arange(21), atol=0.03)
    assert autocorr_time(draws, "exponential") == pytest.approx(-1 / np.log(0.9), rel=0.2)
    # Added noise halves the integrated time, but the slow decay is the same.
    noisy = draws + ar1(8, 0, 4, 50_000)
    assert autocorr_time(noisy) == pytest.approx(10, rel=0.15)
    assert autocorr_time(noisy, "exponential") == pytest.approx(-1 / np.log(0.9), rel=0.25)


def test_a_time_too_long_for_the_draws_is_doubted():
    with pytest.warns(mcdist.MonteCarloWarning, match="may be much longer"):
        autocorr_time(ar1(1, 0.999, 2, 500))


def test_unequal_chains_count_by_their_length():
    chains = [ar1(seed, 0.5, 1, n)[0] for seed, n in enumerate([30_000, 9000, 1000, 2])]
    assert ess(chains) == pytest.approx(40_000 / 3, rel=0.1)
    assert mcse(chains) == pytest.approx(ar1_error(0.5, 40_000), rel=0.15)
    assert rhat(chains) < 1.01 < rhat([chains[0], chains[1], chains[2] + 2])


@pytest.mark.parametrize("p", [0.01, 0.5, 0.99])
def test_bernoulli_draws_get_a_right_value(p):
    draws = np.random.default_rng(1).random((4, 5000)) < p
    assert rhat(draws) == pytest.approx(1, abs=0.002)
    for method in ("bulk", "tail", "mean"):
        assert ess(draws, method) == pytest.approx(20_000, rel=0.15)


@pytest.mark.parametrize(
    ("draws", "method", "reason"),
    [
        (np.ones((4, 50)), "rank", "every draw is the same"),
        (ar1(1, 0, 4, 3), "rank", "4 draws or more"),
        (ar1(1, 0, 1, 50), "classic", "2 chains"),
        (np.append(ar1(1, 0, 1, 50), np.inf), "rank", "NaN or infinite"),
    ],
)
def test_nan_comes_with_its_reason(draws, method, reason):
    with pytest.warns(mcdist.MonteCarloWarning, match=reason):
        assert np.isnan(rhat(draws, method))


def test_chains_that_never_move_disagree_infinitely():
    assert rhat(np.arange(4.0)[:, None].repeat(100, 1)) == np.inf


@pytest.mark.filterwarnings("ignore::mcdist.MonteCarloWarning")
@given(
    arrays(
        float,
        st.tuples(st.integers(1, 4), st.integers(4, 25)),
        elements=st.sampled_from([0.0, 1.0, -1.0]) | st.floats(-1e150, 1e150, width=64),
    )
)
def test_any_finite_draws_that_vary_get_numbers(draws):
    if np.ptp(draws) > 1e-150:
        for method in ("bulk", "tail", "mean", "sd"):
            assert 0 < ess(draws, method) < np.inf
        assert rhat(draws) > 0
        assert 0 < mcse(draws) < np.inf
        assert autocorr_time(draws) >= 0 and autocorr_time(draws, "exponential") >= 0


def test_streamed_results_serve_the_default_methods():
    options = {"dims": {"x": ["side"]}, "coords": {"side": ["l", "r"]}}
    kept, streamed = (run(ar1_job(0.8, 2, keep=keep, **options), 4000) for keep in (True, False))
    assert mcse(streamed)["side"].values.tolist() == ["l", "r"]
    for function in (mcse, ess, autocorr_time):
        np.testing.assert_allclose(function(streamed)["x"], function(kept)["x"], rtol=0.35)
    np.testing.assert_allclose(rhat(streamed)["x"], rhat(kept, "split")["x"], atol=1e-3)
    with pytest.raises(mcdist.InputError, match="keep=True"):
        ess(streamed, "tail")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: rhat(x, "nested"), "superchains"),
        (lambda x: rhat(x, "nested", superchains=3), "one size"),
        (lambda x: rhat(x, "ranks"), "must be one of"),
        (lambda x: ess(x, "quantile"), "needs prob"),
        (lambda x: mcse(x, prob=0.5), "only method='quantile'"),
        (lambda x: ess({"theta": x}, var_names="thetas"), "Did you mean 'theta'"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(mcdist.InputError, match=words):
        call(ar1(1, 0, 4, 20))
