import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcdist

pytestmark = pytest.mark.filterwarnings("error")

X = np.random.default_rng(1).normal(size=(2, 100, 2)) + np.array([0, 9])


def same(found, expected):
    for describe in (mcdist.summary, mcdist.quantile):
        pd.testing.assert_frame_equal(describe(found), describe(expected))


def test_labels_are_aligned():
    first, second = (pd.DataFrame(chain, columns=["a", "b"]) for chain in X)
    same([first, second[["b", "a"]]], X)
    same([xr.DataArray(first), xr.DataArray(second[["b", "a"]])], X)
    with pytest.raises(mcdist.InputError, match="different labels"):
        mcdist.summary([first, second.rename(columns={"b": "c"})])
    weights = np.exp(first["a"] / 4)
    pd.testing.assert_frame_equal(
        *(mcdist.quantile(first, weights=w) for w in (weights, weights.sort_values()))
    )


@pytest.mark.parametrize("library", ["astropy.units", "pint"])
def test_units_are_converted(library):
    km, m, s = map(pytest.importorskip(library).Unit, ("km", "m", "s"))
    same([X[0] * km, 1000 * X[1] * m], X)
    with pytest.raises(mcdist.InputError, match="cannot be converted"):
        mcdist.summary([X[0] * km, X[1] * s])
    with pytest.raises(mcdist.InputError, match="at has a unit"):
        mcdist.ecdf(X * km, at=500 * m)


def test_what_is_masked_is_nan_in_any_container():
    masked = np.ma.masked_greater(X[..., 0], 1)
    for form in (masked, list(masked), {"x": tuple(masked)}, [list(chain) for chain in masked]):
        assert mcdist.check(form).table.loc["x", "nonfinite"] == masked.mask.sum()


def test_more_chains_than_draws_are_warned_of_unless_the_axes_are_named():
    tall = X[0, :, :1] + np.zeros(8)
    with pytest.warns(mcdist.MonteCarloWarning, match=r"100 chains of 8.*\(draw, chain\)"):
        mcdist.check(tall)
    mcdist.check(xr.DataArray(tall, dims=("chain", "draw")))


def test_weights_in_a_table_are_warned_of():
    with pytest.warns(mcdist.MonteCarloWarning, match="'logwt' seems to hold weights"):
        mcdist.summary(pd.DataFrame(X[0], columns=["logwt", "a"]))
