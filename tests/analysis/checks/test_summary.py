import dataclasses
import sys
import types

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from known_chains import ar1, ar1_error, ar1_job, assert_covers, run
from scipy import stats

import mcdist
from mcdist import IID, summary
from mcdist.analysis.estimators import base, mean
from mcdist.analysis.findings import Finding
from mcdist.records.kinds import KINDS, Kind

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

COLUMNS = ["mean", "sd", "mcse", "ci_low", "ci_high"]


def test_rows_columns_and_order():
    draws = {"b": ar1(1, 0), "a": ar1(2, 0, columns=4).reshape(4, 1000, 2, 2)}
    table = summary(draws)
    assert list(table.index) == ["b", "a[0, 0]", "a[0, 1]", "a[1, 0]", "a[1, 1]"]
    assert list(table) == [*COLUMNS, "ess_bulk", "ess_tail", "rhat"]
    assert table.loc["a[1, 0]", "mean"] == pytest.approx(draws["a"][..., 1, 0].mean())
    assert table.loc["b", "sd"] == pytest.approx(draws["b"].std(ddof=1))
    pd.testing.assert_frame_equal(summary(draws, ["a[0, 1]", "b"]), table.loc[["a[0, 1]", "b"]])


def test_a_seeded_result_is_pinned():
    row = summary(ar1(1, 0.9)).loc["x"]
    pinned = [0.07755550119624309, -0.21048073553828156, 151.4764948917292, 1.0290314415582396]
    np.testing.assert_allclose(row[["mcse", "ci_low", "ess_bulk", "rhat"]], pinned, rtol=1e-9)


@pytest.mark.parametrize(("r", "n"), [(-0.5, 100), (0.5, 75), (0.9, 475)])
def test_intervals_cover_on_short_chains(r, n):
    assert_covers(summary(ar1(2, r, 4, n, 600)), 0.0)


def test_the_coverage_test_fails_errors_that_ignore_correlation():
    table = summary(ar1(2, 0.5, 4, 75, 600))
    half = 1.96 * table["sd"] / np.sqrt(300)
    with pytest.raises(AssertionError):
        assert_covers(table.assign(ci_low=table["mean"] - half, ci_high=table["mean"] + half), 0.0)


def test_intervals_cover_from_streamed_batches():
    table = summary(run(ar1_job(0.9, 600, keep=False), 700))
    assert_covers(table, 0.0)
    assert table["ess_tail"].isna().all() and "ess_tail is unknown" in table.attrs["notes"][0]


def test_a_faint_slow_component_is_in_the_error():
    slow, fast = ar1(3, 0.995, 4, 10_000, 20), ar1(4, 0, 4, 10_000, 20)
    truth = np.hypot(0.1 * ar1_error(0.995, 40_000), ar1_error(0, 40_000))
    assert summary(fast + 0.1 * slow)["mcse"].mean() == pytest.approx(truth, rel=0.15)


def test_chains_that_disagree_widen_the_error():
    offsets = np.array([[0], [0], [0], [4.0]])
    assert summary(ar1(5, 0) + offsets).loc["x", "mcse"] == pytest.approx(1.0, rel=0.05)


def test_a_result_and_its_draws_agree():
    result = run(ar1_job(0.5, 2, dims={"x": ["side"]}, coords={"side": ["l", "r"]}), 500)
    assert list(summary(result).index) == ["x[l]", "x[r]"]
    pd.testing.assert_frame_equal(summary(result), summary(result.draws))
    pd.testing.assert_frame_equal(summary(result), summary(result.to_datatree()))


def test_too_many_kept_draws_fall_back_on_the_batches(monkeypatch):
    monkeypatch.setattr(mean, "MOST_RANKED", 100)
    kept, streamed = (summary(run(ar1_job(0.5, keep=keep), 500)) for keep in (True, False))
    pd.testing.assert_frame_equal(kept, streamed)


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1e-3), (0, 1e-150), (0, 1e150), (0, 1e300)])
def test_offsets_and_scales(offset, scale):
    def both(shift, size):
        iid = IID(lambda rng, n: shift + size * rng.normal(size=n))
        streamed = ar1_job(0.5, keep=False, observe=lambda x: shift + size * x)
        inputs = [shift + size * ar1(1, 0.5), run(iid, 1000), run(streamed, 1000)]
        assert all(mcdist.check(x).ok for x in inputs)
        return pd.concat(map(summary, inputs))

    plain, moved = both(0, 1), both(offset, scale)
    np.testing.assert_allclose((moved["mean"] - offset) / scale, plain["mean"], atol=1e-3)
    np.testing.assert_allclose(moved[["sd", "mcse"]] / scale, plain[["sd", "mcse"]], rtol=5e-3)
    np.testing.assert_allclose(moved["ess_bulk"], plain["ess_bulk"], rtol=1e-2)


def test_independent_samples_get_students_interval():
    result = run(IID(lambda rng, n: rng.random(n), keep=True), 50_000)
    values, table = result.draws["x"].values, summary(result, level=0.9)
    ends = stats.t.interval(0.9, 49_999, values.mean(), stats.sem(values))
    assert list(table) == COLUMNS
    np.testing.assert_allclose(
        table.loc["x"], [values.mean(), values.std(ddof=1), stats.sem(values), *ends]
    )


@pytest.mark.filterwarnings("ignore::mcdist.MonteCarloWarning")
def test_skewed_samples_are_covered():
    job = IID(lambda rng, n: rng.lognormal(size=(n, 4000)), batch_size=4)
    table = summary(run(job, 200))
    assert_covers(table, np.exp(0.5))


def test_proportions_and_no_hits():
    def draw(rng, n):
        u = rng.random(n)
        return {"some": u < 0.01, "four": 4.0 * (u < 0.01), "none": u < 0, "all": u < 2}

    table = summary(run(IID(draw), 10_000))[["ci_low", "ci_high"]]
    hits = round(summary(run(IID(draw), 10_000)).loc["some", "mean"] * 10_000)
    wilson = stats.binomtest(hits, 10_000).proportion_ci(method="wilson")
    expected = [wilson, 4 * np.array(wilson), (0, 3e-4), (1 - 3e-4, 1)]
    np.testing.assert_allclose(table, expected, rtol=2e-3)


def test_chebyshev_and_hoeffding():
    result = run(IID(lambda rng, n: 2 * rng.random(n)), 1000)
    row = summary(result, interval="chebyshev").loc["x"]
    assert row.ci_high - row["mean"] == pytest.approx(row.mcse * np.sqrt(20))
    row = summary(result, interval="hoeffding", bounds=(0, 2)).loc["x"]
    assert 2 * np.exp(-2 * 1000 * (row.ci_high - row["mean"]) ** 2 / 4) == pytest.approx(0.05)
    for x, options, words in [
        (result, {}, "needs bounds"),
        (result, {"bounds": (0, 1)}, "outside"),
        (result, {"bounds": (1, 0)}, "the lower first"),
        (ar1(1, 0), {"bounds": (-9, 9)}, "IID"),
    ]:
        with pytest.raises(mcdist.InputError, match=words):
            summary(x, interval="hoeffding", **options)


def test_a_sweep_adds_index_levels():
    job = IID(lambda rng, n, mu, kind: {"b": rng.normal(mu, 1, n), "a": np.full(n, len(kind))})
    table = summary(run(job, 1000, sweep={"mu": [5.0, 0.0], "kind": ["long", "no"]}))
    assert table.index.names == ["name", "mu", "kind"]
    assert table.index[:3].tolist() == [("b", 5.0, "long"), ("b", 5.0, "no"), ("b", 0.0, "long")]
    assert table.loc[("a", 0.0), "mean"].tolist() == [4, 2]
    assert abs(table.loc[("b", 5.0, "no"), "mean"] - 5) < 4 / np.sqrt(1000)


@pytest.mark.filterwarnings("ignore::mcdist.MonteCarloWarning")
@pytest.mark.parametrize("kind", ["draws", "iid", "streamed"])
def test_nonfinite_values_are_counted(kind):
    def outputs(x):
        return {"good": x, "bad": np.where(x > 2, np.inf, x)}

    x = {
        "draws": lambda: outputs(ar1(1, 0)),
        "iid": lambda: run(IID(lambda rng, n: outputs(rng.normal(size=n))), 4000),
        "streamed": lambda: run(ar1_job(0, keep=False, observe=outputs), 1000),
    }[kind]()
    with pytest.warns(mcdist.MonteCarloWarning, match="bad: .* of 4,000 values are NaN or inf"):
        table = summary(x)
    assert table.loc["good", "nonfinite"] == 0 and 50 < table.loc["bad", "nonfinite"] < 140
    assert np.isnan(table.loc["bad", "mcse"]) and table.loc["good", "mcse"] > 0


@pytest.mark.filterwarnings("ignore::mcdist.MonteCarloWarning")
@pytest.mark.parametrize("keep", [True, False])
def test_a_chain_that_failed_in_one_cell_is_left_out_of_it(keep):
    def step(rng, state, fragile):
        if fragile and state[0] == 2:
            raise ValueError("broke")
        return np.array([state[0], rng.normal()])

    job = mcdist.Chains(step, starts=np.arange(8.0).reshape(2, 4).T, keep=keep, warmup=0)
    result = run(job, 640, sweep={"fragile": [0, 1]}, on_error="record")
    with pytest.warns(mcdist.MonteCarloWarning, match="1 chain failed. Dropping failures can bias"):
        table = summary(result)
    assert table.loc["x[0]", "mean"].tolist() == pytest.approx([1.5, 4 / 3])
    assert table.loc["x[0]", "failed"].tolist() == [0, 1]


@pytest.mark.filterwarnings("ignore::mcdist.MonteCarloWarning")
def test_no_draws():
    result = run(IID(lambda rng: 1 / 0, vectorized=False), 3, on_error="record")
    for x in (result, np.empty((4, 0))):
        with pytest.warns(mcdist.MonteCarloWarning, match="no draws"):
            assert summary(x)["mean"].isna().all()


def test_a_constant_has_no_error_and_a_stated_reason():
    table = summary({"x": ar1(1, 0), "c": np.full((4, 1000), 0.1)})
    assert table.loc["c", COLUMNS].tolist() == [0.1, 0, 0, 0.1, 0.1]
    assert table.attrs["notes"] == ["c: Every value is 0.1, so there is nothing to judge."]


def test_a_samplers_own_columns_are_left_out_unless_asked():
    draws = xr.Dataset(
        {name: (("chain", "draw"), ar1(seed, 0)) for seed, name in enumerate(["lp__", "mu"])},
        attrs={"sample_stats": "lp__"},
    )
    assert list(summary(draws).index) == ["mu"]
    assert list(summary(draws, "lp__").index) == ["lp__"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"var_names": "y"}, "no variable 'y'"),
        ({"var_names": "x[7]"}, "no row"),
        ({"var_names": []}, "list of names"),
        ({"level": 95}, "between 0 and 1"),
        ({"interval": "wide"}, "one of"),
    ],
)
def test_bad_arguments(options, words):
    for x in (ar1(1, 0, columns=2), run(IID(lambda rng, n: rng.random((n, 2))), 100)):
        with pytest.raises(mcdist.InputError, match=words):
            summary(x, **options)


def test_another_kind_of_estimator_serves_summary_check_and_precision(monkeypatch):
    def estimate(cell, request):
        value = cell.settings["times"] * cell.total.mean[0]
        rows = base.table(
            ["scaled", "extra"], mean=value, ci_low=[value - 1, np.nan], ci_high=value + 1, k=7
        )
        found = [Finding("odd", "extra", "It is odd.")] * request.thorough
        return base.Estimate(rows, found, aside=["extra"])

    record = run(IID(lambda rng, n: np.ones(n)), 100)._record
    spec = dataclasses.replace(record.spec, estimators=[{"kind": "scaled", "times": 3}])
    result = mcdist.Result(dataclasses.replace(record, spec=spec))
    with pytest.raises(mcdist.InputError, match="Upgrade"):
        summary(result)
    monkeypatch.setitem(sys.modules, "scaled", types.SimpleNamespace(estimate=estimate))
    monkeypatch.setitem(KINDS, "scaled", Kind("scaled"))
    assert summary(result).loc["scaled", ["mean", "k"]].tolist() == [3, 7]
    assert mcdist.check(result).verdict == "NOT OK: odd (extra)."
    assert mcdist.check(result, "scaled").ok
    for plain_only in (mcdist.mcse, mcdist.batch_means):
        with pytest.raises(mcdist.InputError, match="its own estimate"):
            plain_only(result)
    assert mcdist.Precision(atol=1.5, var_names="scaled")._judge(result).met
    assert mcdist.Precision(atol=0.5, var_names="scaled")._judge(result).factor == 4
