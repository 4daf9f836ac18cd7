"""Cells that differ in n, warm-up and thinning, or that stop on their own."""

import numpy as np
import pandas as pd
import pytest

import mcdist
from mcdist import Precision
from mcdist.analysis.results.status import status
from mcdist.errors import InputError, StoreError
from mcdist.io.results.export import export

SDS = {"sd": [1.0, 4.0, 2.0]}


def run(job, n, sweep=SDS, **options):
    return mcdist.run(job, n, **{"seed": 1, "workers": 1, "sweep": sweep} | options)


def normal(rng, n, sd):
    x = rng.normal(1, sd, n)
    return {"x": x, "square": x * x, "high": x > 1}


def chains(**options):
    return mcdist.Chains(lambda rng, x, sd: 0.5 * x + sd * rng.normal(), 0.0, chains=2, **options)


def assert_as_alone(result, sd, alone):
    own, expected = result.summary().xs(sd, level="sd"), alone.summary()
    assert (own["n"] == alone.n).all()
    pd.testing.assert_frame_equal(own[expected.columns], expected, rtol=1e-12)
    if alone.draws:
        draws = result.draws["x"].sel(sd=sd).values
        assert (draws[..., : alone.n] == alone.draws["x"]).all()
        assert np.isnan(draws[..., alone.n :]).all()


@pytest.mark.parametrize("keep", [False, True])
def test_n_by_cell(keep, tmp_path):
    job, n = mcdist.IID(normal, batch_size=4, keep=keep), lambda sd: 250 * sd**2 + 1
    result = run(job, n)
    assert result.n == 251 and "251 to 4,001 samples" in repr(result)
    for sd in SDS["sd"]:
        assert_as_alone(result, sd, run(job, n(sd), None, params={"sd": sd}))
    run(job, 251, store=tmp_path / "s")
    for shard in ("1/2", "0/2"):
        assert not status(tmp_path / "s").result.n > 251
        run(job, n, store=tmp_path / "s", shard=shard)
    result.save(tmp_path / "r.nc")
    assert {mcdist.load(tmp_path / name).digest for name in ("s", "r.nc")} == {result.digest}
    assert result.batches["batch_size"].sum("batch").values.tolist() == [251, 4001, 1001]
    export(result._record, tmp_path / "r.csv")
    column = pd.read_csv(tmp_path / "r.csv")["x[sd=1.0]"]
    assert column.count() == (251 if keep else 63)
    if keep:
        alone = mcdist.quantile(run(job, 251, None, params={"sd": 1.0}), 0.9, "x")
        assert np.allclose(mcdist.quantile(result, 0.9, "x").iloc[0], alone.iloc[0])


def test_warmup_and_thin_by_cell(tmp_path):
    job = chains(warmup=lambda sd: 30 * sd, thin=lambda sd: sd)
    run(job, lambda sd: 40 * sd, store=tmp_path)
    result = run(job, lambda sd: 110 * sd, store=tmp_path)
    assert result.digest == run(job, lambda sd: 110 * sd).digest == mcdist.load(tmp_path).digest
    for sd in SDS["sd"]:
        alone = chains(warmup=30 * sd, thin=sd, batch_size=16)
        assert_as_alone(result, sd, run(alone, 110 * sd, None, params={"sd": sd}))
    with pytest.raises(StoreError, match=r"warmup at sd=1\.0 is 30"):
        run(chains(warmup=lambda sd: 31 * sd, thin=lambda sd: sd), 10, store=tmp_path)


def test_a_bad_count_names_its_cell():
    with pytest.raises(InputError, match=r"whole number, not 0\.5.* sd=1\.0"):
        run(mcdist.IID(normal), lambda sd: sd / 2)
    with pytest.raises(InputError, match="cannot be called"):
        run(chains(thin=lambda size: size), 10)


@pytest.mark.parametrize(("longer", "batch_size"), [(2, 64), (100, 1)])
def test_a_difference_of_unequal_cells_has_the_right_error(longer, batch_size):
    job = mcdist.IID(lambda rng, n, sd: rng.normal(0, sd, n), batch_size=batch_size)
    n = 256 if batch_size == 1 else 6400
    result = run(job, lambda sd: n * (longer if sd > 1 else 1), {"sd": [1.0, 1.1]})
    exact = np.sqrt((1 + (1.1**2 - 2 * 1.1) / longer) / n)
    assert 0.8 < mcdist.difference(result)["mcse"].iloc[0] / exact < 1.3


def test_each_cell_stops_where_it_would_alone(tmp_path):
    job, rule = mcdist.IID(normal, batch_size=500, keep=True), {"atol": 0.06, "var_names": "x"}
    until = Precision(**rule, each_cell=True)
    result = run(job, 10**6, until=until)
    for sd in SDS["sd"]:
        assert_as_alone(
            result, sd, run(job, 10**6, None, params={"sd": sd}, until=Precision(**rule))
        )
    assert result.complete and result.summary()["n"].max() > 10 * result.n
    run(job, 10**6, {"sd": [4.0]}, until=until, store=tmp_path)
    assert run(job, 10**6, until=until, store=tmp_path).digest == result.digest
    assert mcdist.load(tmp_path).digest == result.digest
    assert status(tmp_path).outlook.met and status(tmp_path).fraction == 1
    assert run(job, 10**6, until=until, workers=2).digest == result.digest
    with pytest.warns(match=r"1 of 3 cells fall short, the first at sd=4\.0"):
        capped = run(job, 7777, until=until)
    assert capped.summary("x")["n"].tolist()[:2] == [result.n, 7777]


def test_a_rule_on_a_function_of_the_means(tmp_path):
    def variance(x, square):
        return {"variance": square - x**2}

    job = mcdist.IID(normal, batch_size=200)
    until = Precision(atol=0.1, fn=variance, each_cell=True)
    result = run(job, 10**6, {"sd": [1.0, 2.0]}, until=until, store=tmp_path)
    table, n = mcdist.delta(result, variance), result.summary("x")["n"].to_numpy()
    needed = 2 * (1.96 * np.array([1, 4]) / 0.1) ** 2
    assert (table["ci_high"] - table["mean"] <= 0.1).all()
    assert (n / needed > 0.8).all() and (n / needed < 1.7).all()
    assert status(tmp_path).outlook.met


def test_min_n_holds_a_run_back():
    job = mcdist.IID(normal, batch_size=100)
    assert run(job, 10**6, until=Precision(atol=10)).n == 1000
    assert run(job, 10**6, until=Precision(atol=10, min_n=4950)).n == 5000


def test_a_category_of_another_cell_keeps_no_cell_running():
    job = mcdist.IID(lambda rng, n, kinds: rng.choice(list(kinds), n), batch_size=100)
    sweep = {"kinds": ["ab", "bc", "c"]}

    def stopped(sweep, **options):
        rule = mcdist.Precision(rtol=0.1, **options)
        return mcdist.run(job, 8000, seed=1, sweep=sweep, until=rule, workers=1)

    each = stopped(sweep, each_cell=True)
    alone = [stopped({"kinds": [kinds]}).n for kinds in sweep["kinds"]]
    assert each.summary().loc["x[b]", "n"].tolist() == alone
    assert stopped(sweep).n == max(alone) < 8000
    assert [(f.variable, f.cell) for f in each.check().problems] == [("x[c]", {"kinds": "c"})]
    assert {f.code for f in each.check("x[a]").problems} == {"no_hits"}


@pytest.mark.filterwarnings("ignore::mcdist.errors.MonteCarloWarning")
@pytest.mark.parametrize("keep", [True, False])
def test_a_cell_without_draws_leaves_the_others_their_quantiles(keep):
    job = mcdist.IID(lambda rng, n, a: rng.random(n) + 1 / a, keep=keep, quantiles=True)
    options = {"seed": 1, "workers": 1, "on_error": "record"}
    whole = mcdist.run(job, 200, sweep={"a": [1]}, **options)
    for n in (200, lambda a: 100 + 100 * a):
        result = mcdist.run(job, n, sweep={"a": [0, 1]}, **options)
        assert "batch 0 with a=0, gave" in " ".join(f.message for f in result.check().problems)
        with pytest.warns(mcdist.errors.MonteCarloWarning, match="no draws were left out"):
            assert mcdist.quantile(result, 0.5).equals(mcdist.quantile(whole, 0.5))
        for refuses, why in ((mcdist.density, "Some cells"), (mcdist.difference, "a=0 has no")):
            with pytest.raises(mcdist.errors.InputError, match=why):
                refuses(result)
