import numpy as np
import pytest
from known_chains import ar1

from mcdist.stats.chains.autocorrelation import autocovariance, memory
from mcdist.stats.chains.series import Series


@pytest.mark.parametrize("lengths", [[2048, 2048], [9001, 5, 3000]])
@pytest.mark.parametrize("r", [-0.9, 0, 0.8, 0.99])
def test_few_lags_give_what_a_whole_transform_does(r, lengths):
    series = Series.of(ar1(1, r, len(lengths), max(lengths), 3), np.array(lengths))
    whole = autocovariance(series, series.longest)
    for lags in (2, 17, 32, 160):
        np.testing.assert_allclose(autocovariance(series, lags), whole[:, :lags], atol=1e-12)
    np.testing.assert_allclose(memory(series), memory(series, lags=series.longest), 1e-9, 1e-12)
