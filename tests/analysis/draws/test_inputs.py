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
