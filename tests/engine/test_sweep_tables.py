"""Sweeps that are tables, have labelled objects, or whose outputs differ in shape."""

import itertools

import numpy as np
import pandas as pd
import pytest

import mcdist
from mcdist.analysis.estimators import mean_cells
from mcdist.errors import InputError, OutputError
from mcdist.plot.panels import find_panels

ROWS = [{"size": 5, "sd": 2.0}, {"size": 10, "sd": 1.0}, {"size": 5, "sd": 1.0}]


def run(job, n, sweep, **options):
    return mcdist.run(job, n, **{"seed": 1, "workers": 1, "sweep": sweep} | options)


def spread(rng, n, size, sd):
    assert type(size) is int
    return rng.normal(1, sd, (n, size)).mean(axis=1) * sd


SPREAD = mcdist.IID(spread, batch_size=250, keep=True)


def path(rng, n, steps):
    walk = rng.normal(1, 1, (steps, n)).cumsum(axis=0).T
    return {"walk": walk, "up": walk > 0.5, "end": walk[:, -1]}


def test_a_table_gives_the_cells_of_the_grid():
    grid = run(SPREAD, 1100, {"size": [5, 10], "sd": [1.0, 2.0]})
    table = run(SPREAD, 1100, pd.DataFrame(ROWS))
    assert table.digest == run(SPREAD, 1100, ROWS).digest
    assert table.digest == run(SPREAD, 1100, pd.DataFrame(ROWS).set_index("size")).digest
    assert table.draws["x"].dims == ("draw", "cell")
    assert table.draws["sd"].values.tolist() == [2.0, 1.0, 1.0]
    assert (table.draws["x"][:, 1] == grid.draws["x"].sel(size=10, sd=1.0)).all()
    for describe in (mcdist.summary, lambda result: mcdist.quantile(result, [0.1, 0.9])):
        found = describe(table)
        assert list(found.index.droplevel(0)[-1][:2]) == [5, 1.0]
        assert np.allclose(found, describe(grid).loc[found.index], rtol=1e-12)
    for dataset in (mcdist.ecdf(table, at=1.0), mcdist.density(table), mcdist.batch_means(table)):
        assert dataset["size"].values.tolist() == [5, 10, 5]


def test_differences_and_slopes_pair_the_rows_that_are_there():
    rows = [{"size": 5, "sd": sd} for sd in (1.0, 3.0, 2.0)] + [{"size": 10, "sd": 2.0}]
    table, grid = run(SPREAD, 1000, rows), run(SPREAD, 1000, {"size": [5], "sd": [1.0, 3.0, 2.0]})
    for function in (mcdist.difference, mcdist.derivative):
        pd.testing.assert_frame_equal(function(table, "sd"), function(grid, "sd"))
    assert list(mcdist.difference(table, "size").index) == [("x", 10, 2.0)]
    one = mcdist.difference(table, {"size": 10, "sd": 2.0}, {"size": 5, "sd": 1.0})
    assert one.loc["x", "mean"] == pytest.approx(1, abs=4 * one.loc["x", "mcse"])
    assert np.allclose(mcdist.delta(table, lambda x, sd: x / sd)["mean"], 1, atol=0.2)
    with pytest.raises(InputError, match="lacks the rows"):
        mcdist.difference(run(SPREAD, 100, ROWS[:2]), "sd")


def test_a_row_has_its_own_streams_wherever_it_stands():
    a, b = (run(SPREAD, 10, rows, common=False).draws["x"] for rows in (ROWS, ROWS[::-1]))
    assert (a.values == b.values[:, ::-1]).all()
    assert not np.allclose(a[:, 0] / 2 - 1, 2 * (a[:, 2] - 1))


def test_factors_may_be_labelled_objects():
    job = mcdist.IID(lambda rng, n, how: how(rng.exponential(size=(n, 99)), axis=1))
    grid = run(job, 500, {"how": {"mean": np.mean, "median": np.median}})
    assert (
        grid.digest == run(job, 500, [{"how": {"mean": np.mean}}, {"how": {"b": np.median}}]).digest
    )
    assert grid.summary()["mean"].round(1).to_dict() == {("x", "mean"): 1.0, ("x", "median"): 0.7}


@pytest.mark.parametrize(
    ("sweep", "words"),
    [
        ([], "is empty"),
        ([1, 2], "not a dict"),
        ([{"a": 1}, {"b": 1}], "Row 1 .* same parameters"),
        ([{"a": 1}, {"a": 2}, {"a": 1.0}], "Rows 0 and 2"),
        (pd.DataFrame({"a": [1.0, None]}), "row 1 .* not missing"),
        ([{"a": 1}, {"a": "x"}], "all numbers"),
        ([{"cell": 1}], "Rename or drop"),
        ([{"a": np.mean}], "give a label"),
        ({"a": [np.mean]}, "give each a label"),
        ([{"a": {"f": np.mean}}, {"a": {"f": np.median}}], "another object"),
        ({"a": range(10**30)}, "the most is 100,000"),
        ({"a": itertools.count()}, "at least 100,001"),
    ],
)
def test_a_bad_sweep_is_refused(sweep, words):
    with pytest.raises(InputError, match=words):
        run(mcdist.IID(lambda rng, n, **params: rng.random(n)), 10, sweep)


@pytest.mark.parametrize("keep", [False, True])
@pytest.mark.parametrize("lengths", [[2, 3, 1], [40, 2]])
def test_padding_is_not_counted(keep, lengths, tmp_path):
    job = mcdist.IID(path, batch_size=128, keep=keep)
    result = run(job, 1000, {"steps": lengths}, on_error="record")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mcdist.io.results.saved.EAGER_BYTES", 0)
        stored = run(job, 1000, {"steps": lengths}, store=tmp_path / "s")
        result.save(tmp_path / "r.nc")
        loaded = [mcdist.load(tmp_path / name) for name in ("s", "r.nc")]
    assert {one.digest for one in (stored, *loaded)} == {result.digest}
    table = result.check().table
    assert len(table) == 2 * sum(lengths) + len(lengths) and "nonfinite" not in table
    pd.testing.assert_frame_equal(loaded[0].check().table, table)
    for steps in lengths:
        alone = run(job, 1000, None, params={"steps": steps})
        own, expected = table.xs(steps, level="steps"), alone.check().table
        assert own.loc[expected.index, ["mean", "sd", "mcse"]].equals(expected.iloc[:, :3])
        assert result.batches["walk"].sel(steps=steps).notnull().all("batch").sum() == steps
        if keep:
            walk = result.draws["walk"].sel(steps=steps).values
            assert (walk[:, :steps] == alone.draws["walk"]).all()
            assert np.isnan(walk[:, steps:]).all()
    assert len(result.summary(f"walk[{max(lengths) - 1}]")) == 1
    gaps = mcdist.difference(result, var_names=["walk", "end"]).xs(lengths[1], level="steps")
    assert list(gaps.index) == ["walk[0]", "walk[1]", "end"] and gaps["mean"].iloc[0] == 0
    assert np.allclose(mcdist.delta(result, lambda walk: walk[-1] / len(walk))["mean"], 1, atol=0.1)
    if keep:
        assert len(mcdist.quantile(result, 0.5, "walk")) == sum(lengths)


def test_chains_of_different_sizes_are_padded():
    job = mcdist.Chains(
        lambda rng, x: 0.3 * x + rng.normal(size=len(x)),
        lambda rng, dim: rng.normal(size=dim),
        warmup=20,
        dims={"x": "site"},
        coords={"site": list("abc")},
    )
    result = run(job, lambda dim: 400 + 100 * dim, {"dim": [1, 3]})
    report = result.check()
    assert report.ok and list(report.table.index)[1:3] == [("x[a]", 3), ("x[b]", 3)]
    assert mcdist.rhat(result)["x"].notnull().sum() == 4
    alone = run(job, 500, {"dim": [1]})
    assert mcdist.rhat(result)["x"][0, 0] == mcdist.rhat(alone)["x"].item()
    panels, count = find_panels(result, None, None, 9)
    assert count == 4 and [panel.series.longest for panel in panels] == [500, 700, 700, 700]


def test_a_shape_must_not_change_within_a_cell():
    job = mcdist.IID(lambda rng, n, a: np.ones((n, rng.integers(1, 4))), batch_size=5)
    with pytest.raises(OutputError, match="changed from"):
        run(job, 100, {"a": [1, 2]})


@pytest.mark.parametrize(
    ("fn", "rows"),
    [
        (lambda sq: np.sqrt(sq), ["x[ols]", "x[iv]"]),
        (lambda sq: sq[::-1], ["x[iv]", "x[ols]"]),
        (lambda sq: np.array([sq.sum(), sq.prod()]), ["x[0]", "x[1]"]),
    ],
)
def test_delta_keeps_labels_only_where_they_hold(fn, rows):
    labels = {"dims": {"sq": "method"}, "coords": {"method": ["ols", "iv"]}}
    job = mcdist.IID(lambda rng, n: {"sq": rng.normal(size=(n, 2)) ** 2}, **labels)
    assert list(mcdist.delta(run(job, 1000, None), fn).index) == rows


def test_cells_judged_together_are_judged_as_one_by_one(monkeypatch):
    def outputs(rng, n, a):
        u = rng.random(n)
        odd = np.where(u < (a - 2) / 100, np.nan, np.zeros(n))
        return {"tail": u ** (-a / 4), "rare": u < 10.0**-a, "odd": np.column_stack([odd, u])}

    with pytest.warns(match="NaN"):
        result = run(mcdist.IID(outputs, batch_size=1000), 4500, {"a": [0, 1, 3, 6]})
    together = result.check()
    monkeypatch.setattr(mean_cells, "serves", lambda record, request: False)
    pd.testing.assert_frame_equal(together.table, result.check().table, rtol=1e-9)
    assert together.findings == result.check().findings
    assert {"heavy_tails", "no_hits", "nonfinite"} <= {f.code for f in together.findings}


@pytest.mark.filterwarnings("ignore::mcdist.errors.MonteCarloWarning")
@pytest.mark.parametrize("n", [120, lambda pull: 60 if pull > 0.9 else 120])
def test_chains_of_many_cells_are_judged_as_they_would_be_one_by_one(n, monkeypatch):
    def observe(x, pull):
        return {"x": x, "far": x > 2, "odd": [np.nan if pull == 0 else pull, np.exp(3 * x)]}

    def step(rng, x, pull):
        return pull * x + rng.normal() * (pull < 1)

    job = mcdist.Chains(step, lambda rng: rng.normal(), observe=observe, chains=3, warmup=5)
    result = mcdist.run(job, n, seed=1, sweep={"pull": [0, 0.99, -0.9, 1, 0.5]}, workers=1)
    together = mcdist.check(result)
    monkeypatch.setattr(mean_cells, "serves", lambda record, request: False)
    apart = mcdist.check(result)
    pd.testing.assert_frame_equal(together.table, apart.table, rtol=1e-9)
    assert len(apart.problems) > 5 and sorted(map(str, together.findings)) == sorted(
        map(str, apart.findings)
    )
