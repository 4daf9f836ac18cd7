import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from known_chains import ar1, ar1_job, run

import mcdist
from mcdist.analysis.draws import columns
from mcdist.analysis.draws.inputs import as_dataset, chain_lengths

DRAWS = ar1(1, 0.5, 3, 200)
ARRAY = xr.DataArray(DRAWS, dims=("chain", "draw"), name="x")


def inference_data():
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        arviz = pytest.importorskip("arviz")
    tree = xr.DataTree.from_dict({"posterior": ARRAY.to_dataset()})
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


@pytest.mark.parametrize(
    "make",
    [
        DRAWS.tolist,
        lambda: {"x": DRAWS},
        lambda: {"x": ARRAY.T},
        lambda: ARRAY.T,
        lambda: xr.DataArray(DRAWS),
        lambda: ARRAY.to_dataset().assign(fixed=("chain", [1, 2, 3])),
        lambda: xr.DataTree.from_dict({"posterior": ARRAY.to_dataset()}),
        lambda: pd.DataFrame({"chain": np.repeat([5, 6, 7], 200), "x": DRAWS.ravel()}),
        ARRAY.to_dataframe,
        inference_data,
    ],
)
def test_every_form_gives_the_same_summary(make):
    pd.testing.assert_frame_equal(mcdist.summary(make()), mcdist.summary(DRAWS))


def test_unequal_chains_are_padded_and_stay_right_when_cut():
    draws = as_dataset([np.ones(9), np.ones(5)])
    assert chain_lengths(draws).tolist() == [9, 5]
    assert chain_lengths(draws.isel(draw=slice(3, None))).tolist() == [6, 2]
    assert chain_lengths(draws.isel(draw=slice(None, None, 2))).tolist() == [5, 3]
    assert chain_lengths(draws.isel(chain=[1], draw=slice(3, None))).tolist() == [2]
    assert chain_lengths(as_dataset(draws.isel(chain=1))).tolist() == [5]


@pytest.mark.parametrize(
    ("x", "words"),
    [
        ("chains.csv", "read_chains"),
        (3.0, "not draws"),
        ({}, "no variables"),
        (np.ones((2, 9), complex), "complex"),
        ({"a": np.ones((2, 9)), "b": np.ones((2, 8))}, "same chains and draws"),
        (xr.DataArray(DRAWS, dims=("walker", "step")), "rename"),
        (xr.DataTree.from_dict({"prior": ARRAY.to_dataset()}), "posterior"),
    ],
)
def test_bad_input_is_named(x, words):
    with pytest.raises(mcdist.InputError, match=words):
        as_dataset(x)


def test_a_result_without_draws_says_to_keep_them():
    with pytest.raises(mcdist.InputError, match="keep=True"):
        as_dataset(run(ar1_job(0.5, keep=False), 10))


def test_lazy_data_is_read_a_slab_at_a_time(monkeypatch):
    import dask.array

    values, read = ar1(2, 0.3, 2, 100, 30).reshape(2, 100, 2, 15), []

    class Watched:
        shape, dtype, ndim = values.shape, values.dtype, 4

        def __getitem__(self, key):
            return values[key]

    original = columns.Series.of
    monkeypatch.setattr(columns, "SLAB_VALUES", 200 * 4)
    monkeypatch.setattr(
        columns.Series, "of", lambda slab, *rest: read.append(slab.size) or original(slab, *rest)
    )
    lazy = dask.array.from_array(Watched(), (1, 50, 1, 5), meta=values[:0, :0, :0, :0], name=False)
    assert as_dataset(lazy)["x"].chunks
    table = mcdist.summary(lazy)
    assert max(read) <= 200 * 4
    monkeypatch.undo()
    pd.testing.assert_frame_equal(table, mcdist.summary(values))


def test_a_result_whose_draws_stay_on_disk(tmp_path, monkeypatch):
    result = run(ar1_job(0.5, (2, 3)), 300)
    result.save(tmp_path / "result.nc")
    monkeypatch.setattr("mcdist.io.results.saved.EAGER_BYTES", 0)
    monkeypatch.setattr(columns, "SLAB_VALUES", 2400)
    lazy = mcdist.load(tmp_path / "result.nc")
    assert lazy.draws["x"].chunks
    pd.testing.assert_frame_equal(lazy.summary(), result.summary())
    xr.testing.assert_allclose(mcdist.rhat(lazy), mcdist.rhat(result))
    xr.testing.assert_allclose(mcdist.batch_means(lazy), mcdist.batch_means(result))


SQUARE = np.random.default_rng(2).normal(size=(30, 30))
TILTED = xr.DataArray(SQUARE, {"log_weight": (("chain", "draw"), SQUARE / 2)}, ("chain", "draw"))


@pytest.mark.parametrize(
    "make",
    [
        lambda: TILTED.T,
        lambda: list(TILTED),
        lambda: {"x": list(TILTED), "y": tuple(-TILTED)},
        lambda: [TILTED[0, :7], xr.concat([TILTED[0, 7:], TILTED[1]], "draw"), *TILTED[2:]],
        lambda: TILTED.rename(chain="dim_0", draw="dim_1"),
    ],
)
def test_weights_stay_with_their_draws(make):
    values, weights = SQUARE.ravel(), np.exp(SQUARE.ravel() / 2)
    median = np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
    assert mcdist.summary(make())["mean"].iloc[0] == pytest.approx(np.average(values, 0, weights))
    assert mcdist.quantile(make(), 0.5)["value"].iloc[0] == median
    with pytest.raises(mcdist.InputError, match="weighted sample"):
        mcdist.rhat(make())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: [TILTED[0], SQUARE[1]], "Only some chains"),
        (lambda: [TILTED, TILTED], "one number for each draw"),
        (lambda: {"x": list(TILTED), "y": list(TILTED[::-1])}, "differ in 'log_weight'"),
        (lambda: [SQUARE[:, :3], SQUARE[:20, :1]], "differ in shape"),
    ],
)
def test_chains_that_do_not_fit_together_are_refused(make, words):
    with pytest.raises(mcdist.InputError, match=words):
        mcdist.summary(make())


def test_weighted_points_in_a_list_are_not_read_as_a_tall_array():
    with pytest.raises(mcdist.InputError, match="one number for each draw"):
        mcdist.quantile([TILTED[i, 0].expand_dims(side=2) for i in range(9)])


def test_the_draws_of_a_weighted_result_say_that_they_are_unweighted():
    job = mcdist.methods.weighted(lambda rng, n: (z := rng.normal(size=n), z - 0.5), keep=True)
    result = run(job, 500)
    for draws in (result.draws, result.to_datatree(), dict(result.draws)):
        for describe in (mcdist.summary, mcdist.quantile):
            with pytest.warns(mcdist.MonteCarloWarning, match="'log_weight' was taken for a var"):
                describe(draws)
    with warnings.catch_warnings(action="error"):
        assert abs(mcdist.summary(result.draws.drop_vars("log_weight"))["mean"].item()) < 0.2
        for draws in (result, result.draws.set_coords("log_weight")):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*carry the weights")
                assert mcdist.quantile(draws, 0.5)["value"].item() > 0.6


def test_a_dict_may_mix_labelled_and_plain_arrays_of_one_chain():
    pair = xr.DataArray(DRAWS[:2].T, dims=("draw", "side"))
    means = mcdist.summary({"a": ARRAY[2], "b": DRAWS[1], "c": pair})["mean"]
    assert means.tolist() == pytest.approx(DRAWS.mean(axis=1)[[2, 1, 0, 1]])
