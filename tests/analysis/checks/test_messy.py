import warnings

import numpy as np
import pytest

import mcdist
from mcdist.records import heard

pytestmark = pytest.mark.filterwarnings("ignore::mcdist.MonteCarloWarning")


def run(fn, n, **options):
    return mcdist.run(mcdist.IID(fn, vectorized=False), n, seed=1, workers=1, **options)


def fits(rng, limit=1.5):
    x = rng.normal()
    if x < -1.2 - limit:
        raise ValueError("no fit")
    return {"steady": x, "fragile": [x if x < limit else None, x], "hit": None if x > 2 else x > 0}


def test_each_row_comes_from_its_own_finite_values():
    result = run(fits, 400, sweep=[{"limit": 1.0}, {"limit": 9.0}], on_error="record")
    with pytest.warns(mcdist.MonteCarloWarning, match="left out. That can bias"):
        table = result.summary(nan="omit")
    values = result.draws["fragile"].values[:, 0, 0]
    finite, row = values[np.isfinite(values)], table.loc["fragile[0]", 1.0]
    assert row["mean"] == pytest.approx(finite.mean())
    assert row.mcse == pytest.approx(finite.std(ddof=1) / np.sqrt(len(finite)))
    assert row.nonfinite == (values != values).sum() - row.failed > 0
    assert table.loc["steady"].equals(result.summary().loc["steady"])
    assert 0.3 < table.loc[("hit", 9.0), "ci_low"] < 0.5
    assert {f.code for f in result.check(nan="omit").problems} == {"failures"}
    assert "nonfinite" in {f.code for f in result.check().problems}


def test_chains_close_up_round_their_gaps():
    draws = np.random.default_rng(1).normal(size=(4, 1000))
    draws[draws > 2] = np.inf
    report = mcdist.check({"a": draws, "b": draws * np.nan}, nan="omit")
    assert report.table.loc["a", "mean"] == pytest.approx(draws[draws < 9].mean())
    assert [(f.code, f.variable) for f in report.problems] == [("nonfinite", "b")]


def test_precision_waits_for_enough_finite_values():
    def half(rng):
        return rng.normal() if rng.random() < 0.5 else np.nan

    result = run(half, 5000, until=mcdist.Precision(ess=300, nan="omit"))
    assert 300 <= np.isfinite(result.draws["x"]).sum() < 400


def test_omitting_needs_draws_only_where_there_are_gaps():
    def job(limit):
        return mcdist.IID(lambda rng, n: np.where(rng.random(n) < limit, 1.0, np.nan))

    assert mcdist.run(job(1), 100, seed=1).summary(nan="omit").loc["x", "mean"] == 1
    with pytest.raises(mcdist.InputError, match="keep=True"):
        mcdist.run(job(0.5), 100, seed=1).summary(nan="omit")
    with pytest.raises(mcdist.InputError, match="omit"):
        mcdist.summary(np.zeros(9), nan="drop")


def wobbly(rng, limit=1.5):
    if (x := rng.normal()) > limit:
        warnings.warn("did not converge", RuntimeWarning, stacklevel=1)
    return x


def test_warnings_name_their_replicates_wherever_the_result_came_from(tmp_path):
    sweep = [{"limit": 1.0}, {"limit": 1.5}]
    whole = run(wobbly, 200, sweep=sweep)
    expected = np.argwhere(whole.draws["x"].values.T > [[1.0], [1.5]]).tolist()
    assert [[one.cell, one.stream] for one in whole.warnings] == expected
    assert {(w.category, w.message, w.count) for w in whole.warnings} == {
        ("RuntimeWarning", "did not converge", 1)
    }
    (problem,) = whole.check().problems
    assert problem.code == "warnings" and f"{len(expected)} of the replicates" in problem.message

    run(wobbly, 300, sweep=sweep[1:], store=tmp_path / "grown")
    for shard in ("0/2", "1/2", "0/3"):
        run(wobbly, 200, sweep=sweep, store=tmp_path / "shards", shard=shard)
    whole.save(tmp_path / "whole.nc")
    grown = run(wobbly, 200, sweep=sweep, store=tmp_path / "grown")
    for other in (grown, mcdist.load(tmp_path / "shards"), mcdist.load(tmp_path / "whole.nc")):
        assert other.warnings == whole.warnings
    with warnings.catch_warnings(action="ignore"):
        quiet = run(wobbly, 200, sweep=sweep)
    assert not quiet.warnings and quiet.digest == whole.digest


def test_a_chain_counts_its_warnings_over_resumed_runs(tmp_path):
    job = mcdist.Chains(lambda rng, x: wobbly(rng), 0.0, chains=2, warmup=0)
    for n in (128, 256):
        result = mcdist.run(job, n, seed=1, workers=1, store=tmp_path)
    counts = (result.draws["x"] > 1.5).sum("draw").values.tolist()
    assert [one.count for one in result.warnings] == counts


def test_the_log_is_bounded_and_deprecations_are_only_noted(monkeypatch):
    def dated(rng):
        warnings.warn("x" * 900, FutureWarning, stacklevel=1)
        return rng.normal()

    monkeypatch.setattr(heard, "MOST_WARNINGS", 30)
    result = run(dated, 200)
    assert [len(one.message) for one in result.warnings] == [500] * 30
    assert result.check().ok and "warnings" in {f.code for f in result.check().findings}
