import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import mcdist
from mcdist import InputError, MonteCarloWarning
from mcdist.methods.weighting.weighted import weighted
from mcdist.stats.distributions.empirical import Empirical
from mcdist.stats.distributions.sample import Sample, looks_independent
from mcdist.stats.distributions.shortfall import shortfalls

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def ar1(rng, r, shape):
    noise = rng.normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - r**2)
    return signal.lfilter([1], [1, -r], noise, axis=1)


def test_independent_draws_get_the_textbook_figures(rng):
    x = rng.normal(size=400)
    found, theirs = mcdist.ecdf(x), stats.ecdf(x).cdf
    assert np.array_equal(found["value"], theirs.quantiles)
    assert found.cdf.values == pytest.approx(theirs.probabilities)
    middle = found.isel(value=99)
    assert float(middle.mcse) == pytest.approx(np.sqrt(0.25 * 0.75 / 400))
    wilson = stats.binomtest(100, 400).proportion_ci(method="wilson")
    assert (middle.ci_low, middle.ci_high) == pytest.approx(wilson)
    assert float(middle.band_high - middle.cdf) == pytest.approx(
        stats.kstwo.isf(0.05, 400), rel=0.01
    )

    table = mcdist.quantile(x, [0.1, 0.5]).loc["x"]
    assert table["value"].values == pytest.approx(np.quantile(x, [0.1, 0.5]))
    for prob, row in table.iterrows():
        assert (row.ci_low, row.ci_high) == stats.quantile_test(x, p=prob).confidence_interval()


def test_the_error_of_a_median_needs_no_variance(rng):
    row = mcdist.quantile(rng.standard_cauchy(40_000), 0.5).iloc[0]
    assert row.mcse == pytest.approx(np.pi / 2 / 200, rel=0.2)


def test_beyond_the_draws_nothing_is_certain(rng):
    x = rng.normal(size=100)
    row = mcdist.quantile(x, 0.999).iloc[0]
    assert row.ci_high == np.inf and np.isnan(row.mcse)
    assert mcdist.ecdf(x, at=-9).ci_high.item() == pytest.approx(0.03, rel=0.05)


def test_correlation_is_counted(rng):
    x = ar1(rng, 0.9, (4, 20_000))
    time = 1 + 4 / np.pi * np.arcsin(0.9 ** np.arange(1, 200)).sum()  # of the sign of an AR(1)
    error = np.sqrt(0.25 * time / x.size)
    for form in (x, x.ravel(), [x[0], x[1:].ravel()]):
        assert mcdist.ecdf(form, at=0).mcse.item() == pytest.approx(error, rel=0.2)
    assert mcdist.quantile(x, 0.5).mcse.item() == pytest.approx(error / stats.norm.pdf(0), rel=0.2)
    assert mcdist.ecdf(x, at=0, independent=True).ess.item() == x.size


def test_a_band_for_chains_covers_where_one_for_independent_draws_fails(rng):
    hits = []
    for _ in range(60):
        x = ar1(rng, 0.8, (4, 500)).ravel()
        worst = stats.ks_1samp(x, stats.norm.cdf, method="asymp").statistic
        samples = (Sample(x, lengths=np.full(4, 500)), Sample(x))
        bands = [Empirical(sample).cdf(np.zeros(1), 0.95) for sample in samples]
        hits.append([worst < (band["band_high"] - band["cdf"])[0] for band in bands])
    ours, naive = np.mean(hits, axis=0)
    assert ours > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 60)
    assert naive < 0.7


def test_chains_in_different_places_give_wide_errors_and_a_warning(rng):
    x = rng.normal(size=(4, 500)) + np.array([[-9], [-9], [9], [9]])
    with pytest.warns(MonteCarloWarning, match="worth under"):
        assert mcdist.ecdf(x, at=0).mcse.item() > 0.2


def test_weights_take_the_delta_method_error_at_any_offset(rng):
    x = rng.normal(0, 2, 5000)
    w = np.exp(-3 * x**2 / 8)
    share = np.average(x <= 1, weights=w)
    error = np.sqrt((w**2 * ((x <= 1) - share) ** 2).sum()) / w.sum()
    for found in (
        mcdist.ecdf(x, at=1, weights=w, independent=True),
        mcdist.ecdf({"x": x, "lw": np.log(w) - 1e4}, at=1, log_weights="lw", independent=True),
    ):
        assert (found.cdf.item(), found.mcse.item()) == pytest.approx((share, error))
    assert abs(share - stats.norm.cdf(1)) < 4 * error
    theirs = np.quantile(x, [0.05, 0.9], weights=w, method="inverted_cdf")
    assert np.array_equal(mcdist.quantile(x, [0.05, 0.9], weights=w)["value"], theirs)


def test_one_draw_with_all_the_weight_gives_no_confidence(rng):
    x, log_weights = rng.normal(size=(2, 1000)) * [[1], [300]]
    with pytest.warns(MonteCarloWarning, match="few draws carry"):
        row = mcdist.quantile(x, 0.5, log_weights=log_weights).iloc[0]
        found = mcdist.ecdf(x, at=0, log_weights=log_weights)
        assert np.isfinite(mcdist.density(x, bandwidth=0.3, log_weights=log_weights).mcse).all()
    assert (row.ci_low, row.ci_high) == (-np.inf, np.inf)
    assert (found.band_high - found.band_low).item() > 0.9


def test_few_random_orders_are_taken_for_chains(rng):
    doubted = sum(not looks_independent(Sample(rng.normal(size=300))) for _ in range(200))
    assert doubted <= stats.binom.isf(1e-3, 200, 0.02)
    assert not looks_independent(Sample(ar1(rng, 0.4, (1, 1000))[0]))


def test_an_importance_result_brings_its_weights():
    def simulate(rng, n, power):
        z = rng.normal(0, 2, n)
        return z, z**2 / 8 - (z**2 / 2 if power == 2 else np.log1p(z**2 / 100))

    job = weighted(simulate, normalized=False, keep=True)
    result = mcdist.run(job, 5000, seed=1, workers=1, params={"power": 2})
    row = mcdist.quantile(result, 0.975).iloc[0]
    assert abs(row["value"] - 1.96) < 4 * row.mcse
    assert mcdist.density(result, at=0).density.item() == pytest.approx(0.4, abs=0.04)
    with pytest.raises(InputError, match="normalized=False"):
        mcdist.ecdf(result, tail="upper")
    with pytest.warns(MonteCarloWarning, match="few draws carry"):
        mcdist.ecdf(mcdist.run(job, 5000, seed=1, workers=1, params={"power": 0}))


@pytest.mark.parametrize(("tail", "sign"), [("upper", 1), ("lower", -1)])
def test_a_proposal_aimed_at_one_tail(rng, tail, sign):
    z = rng.normal(6, 1, 5000)
    options = {"log_weights": 18 - 6 * z, "tail": tail}
    row = mcdist.quantile(sign * z, stats.norm.cdf(sign * 6), **options).iloc[0]
    assert abs(row["value"] - sign * 6) < 4 * row.mcse < 0.04
    with pytest.warns(MonteCarloWarning, match="too far from the tail"):
        assert np.isnan(mcdist.ecdf(sign * z, at=0, **options).cdf.item())
    with pytest.warns(MonteCarloWarning, match="few draws carry"):
        mcdist.ecdf(z, log_weights=18 - 6 * z)


@given(
    st.lists(st.sampled_from([-np.inf, -1e300, 0, 1, 1, 2.5, np.inf]), min_size=2, max_size=30),
    st.booleans(),
    st.booleans(),
)
def test_ties_and_infinities_keep_every_figure_in_order(values, uneven, chained):
    x = np.array(values, float)
    w = np.arange(1, len(x) + 1) / (len(x) * (len(x) + 1) / 2)
    empirical = Empirical(Sample(x, w if uneven else None, np.array([len(x)]) if chained else None))
    found = empirical.cdf(np.array([-np.inf, -1.0, 1.0, np.inf]), 0.95)
    assert (np.diff(found["cdf"]) >= 0).all() and found["cdf"][-1] == 1
    for kind in ("ci", "band"):
        assert (found[f"{kind}_low"] <= found["cdf"] + 1e-12).all()
        assert (found["cdf"] <= found[f"{kind}_high"] + 1e-12).all()
    found = empirical.quantiles(np.array([0.01, 0.5, 0.9]), 0.95)
    assert ((found["ci_low"] <= found["value"]) & (found["value"] <= found["ci_high"])).all()


def test_sweeps_and_labels_survive():
    def draw(rng, n, scale):
        return {"v": scale * rng.normal(size=(n, 2)) + [0, 5], "hit": rng.random(n) < 0.3}

    job = mcdist.IID(draw, keep=True, dims={"v": "side"}, coords={"side": ["l", "r"]})
    result = mcdist.run(job, 2000, seed=1, workers=1, sweep={"scale": [2, 1]})
    table = mcdist.quantile(result, [0.9, 0.5])
    assert table.index.names == ["name", "scale", "prob"]
    draws = result.draws["v"].sel(scale=2, side="r")
    assert table.loc[("v[r]", 2, 0.9), "value"] == pytest.approx(np.quantile(draws, 0.9))
    assert table.loc[("hit", 1, 0.5), "value"] == 0
    found = mcdist.ecdf(result)
    assert found.cdf.dims == ("scale", "name", "value")
    curve = found.cdf.sel(scale=2, name="v[r]")
    assert curve.values == pytest.approx((draws <= curve["value"]).mean("draw").values)
    assert mcdist.ecdf(result, "v[l]", at=[0, 1]).cdf.dims == ("scale", "value")


def test_nan_draws_are_left_out_aloud():
    with pytest.warns(MonteCarloWarning, match="NaN draws"):
        assert mcdist.quantile(pd.Series([1, np.nan, 2, 3]), 0.5)["value"].item() == 2


def test_draws_that_are_not_the_quantity_are_refused():
    class Pairs(mcdist.IID):
        _cost = 2

    class Strata(mcdist.IID):
        def _estimator(self):
            return {"kind": "stratified"}

    for kind, keep, words in [
        (Pairs, True, "averages"),
        (Strata, True, "stratified"),
        (mcdist.IID, False, "keep=True"),
    ]:
        result = mcdist.run(kind(lambda rng, n: rng.random(n), keep=keep), 10, seed=1, workers=1)
        with pytest.raises(InputError, match=words):
            mcdist.ecdf(result)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"probs": 95}, "strictly between"),
        ({"probs": "x"}, "come first"),
        ({"level": 95}, "level"),
        ({"var_names": "y"}, "no variable"),
        ({"weights": [1, 2]}, "one number for each"),
        ({"weights": [1, -1, 1]}, "negative"),
        ({"weights": [0, 0, 0]}, "no weight"),
        ({"weights": [1] * 3, "log_weights": [0] * 3}, "not both"),
        ({"tail": "upper"}, "have none"),
        ({"tail": "upper", "log_weights": [-1e4] * 3}, "exact ratios"),
        ({"x": np.zeros((500, 5))}, r"x\[None\]"),
        ({"x": []}, "no draws"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(InputError, match=words):
        mcdist.quantile(**{"x": [1.0, 2.0, 3.0]} | options)


@pytest.mark.parametrize("kept", [True, False])
def test_a_cell_that_is_all_nan_spoils_only_its_own_rows(kept):
    job = mcdist.IID(lambda rng, n, a: rng.random(n) + [0, np.nan][a], keep=kept, quantiles=True)
    with pytest.warns(MonteCarloWarning, match="Some outputs are NaN"):
        result = mcdist.run(job, 1000, seed=1, sweep={"a": [0, 1]}, workers=1)
    with pytest.warns(MonteCarloWarning, match="x at a=1: Every draw is NaN"):
        median = mcdist.quantile(result, 0.5)["value"]
        above = mcdist.expected_shortfall(result, 0.5)["value"]
        cdf = mcdist.ecdf(result)["cdf"].max("value")
    np.testing.assert_allclose([median, above, cdf], np.outer([0.5, 0.75, 1], [1, np.nan]), 0.1)
    with pytest.raises(InputError, match="Every draw of x at a=1 is NaN"):
        mcdist.density(result)
    with pytest.raises(InputError, match="Every draw of x is NaN"):
        mcdist.quantile(np.full(9, np.nan))


def test_a_shortfall_counts_the_unknown_volumes_of_nested_sampling(rng):
    """The likelihood is exp(-x), where x is the prior volume, times 50, that is left."""
    found, live = [], 50
    volume = 50 * np.exp(-np.arange(1, 12 * live) / live)
    for _ in range(200):
        x = 50 * np.exp(-rng.exponential(1 / live, len(volume)).cumsum())
        weights, steps = np.exp(-x) * volume, np.full(len(x), 1 / live)
        sample = Sample(-x, weights / weights.sum(), shrinkage=steps)
        figures = shortfalls(Empirical(sample), np.array([0.2]), 0.95)
        found.append([figures["value"][0], figures["mcse"][0]])
    values, errors = np.transpose(found)
    assert errors.mean() == pytest.approx(values.std(), rel=0.2)  # four standard errors
