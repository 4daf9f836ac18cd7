import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mcdist
from mcdist import InputError
from mcdist.methods import p_value, permutation_test

pytestmark = pytest.mark.filterwarnings("error", "ignore::mcdist.MonteCarloWarning")

A, B = np.array([0.1, 0.2, 0.2, 0.3, 0.6]), np.array([0.2, 0.3, 0.4, 0.1, 0.7])


def run(job, n, **options):
    return mcdist.run(job, n, seed=1, workers=1, **options)


def row(job, n):
    return run(job, n).summary().loc["x[p_value]"]


def difference(a, b, axis=0):
    return a.mean(axis=axis) - b.mean(axis=axis)


def product(a, b, axis):
    return (a * b).sum(axis)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize(
    ("permute", "theirs", "statistic"),
    [
        ("groups", "independent", difference),
        ("within_pairs", "samples", difference),
        ("pairings", "pairings", product),
    ],
)
def test_tied_data_agree_with_full_enumeration(permute, theirs, statistic, alternative):
    whole = (np.round(10 * A), np.round(10 * B))  # whose ties are exact
    exact = stats.permutation_test(
        whole, statistic, permutation_type=theirs, alternative=alternative, n_resamples=np.inf
    )
    found = row(
        permutation_test(statistic, (A, B), permute=permute, alternative=alternative), 10_000
    )
    assert abs(found["mean"] - exact.pvalue) < 4 * found["mcse"]


def test_ties_at_zero_survive_rounding():
    job = permutation_test(difference, ([0.1, 0.2, 0.3], [0.3, 0.2, 0.1]), alternative="less")
    found = row(job, 5000)
    assert abs(found["mean"] - 14 / 20) < 4 * found["mcse"]


def test_it_is_never_zero_and_never_precise_without_a_hit():
    job = p_value(np.mean, [9.0, 9.0], lambda rng: rng.normal(size=2), alternative="greater")
    found = row(job, 99)
    assert found["mean"] == 0.01 and found["ci_low"] == 0 and 0.025 < found["ci_high"] < 0.035
    result = run(job, 300, until=mcdist.Precision(rtol=0.9))
    assert result.n == 300
    assert "least_p_value" in {finding.code for finding in result.check().findings}


def test_the_streamed_count_is_that_of_the_draws(tmp_path):
    job = p_value(
        np.sum,
        [1] * 7 + [0] * 3,
        lambda rng: rng.random(10) < 0.5,
        alternative="greater",
        keep=True,
    )
    result = run(job, 1500)
    result.save(tmp_path / "test.nc")
    found = mcdist.load(tmp_path / "test.nc").summary().loc["x[p_value]"]
    assert found["mean"] == (1 + int((result.draws["x"] >= 7).sum())) / 1501
    assert abs(found["mean"] - stats.binom.sf(6, 10, 0.5)) < 4 * found["mcse"]


def test_tables_with_other_columns_are_not_pooled():
    with pytest.raises(InputError, match="cannot exchange rows"):
        permutation_test(difference, (pd.DataFrame({"a": A}), pd.DataFrame({"b": B})))


def test_pandas_and_plain_calls_give_the_same_test():
    plain = permutation_test(difference, (A, B), vectorized=False)
    assert row(permutation_test(difference, (pd.Series(A), pd.Series(B))), 60).equals(
        row(plain, 60)
    )


def test_a_nan_null_value_is_not_counted_as_a_miss():
    job = p_value(np.sum, [1.0], lambda rng: [np.nan if rng.random() < 0.2 else 0.0])
    report = run(job, 100).check()
    assert np.isnan(report.table.loc["x[p_value]", "mean"]) and not report.ok


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: permutation_test(np.mean, A), "two or more"),
        (lambda: permutation_test(difference, (A, B[1:]), permute="pairings"), "one length"),
        (lambda: permutation_test(difference, (A, B), alternative="bigger"), "alternative"),
        (lambda: p_value(np.mean, [np.nan], lambda rng: [0.0]), "NaN in data"),
        (lambda: p_value(lambda x: x, A, lambda rng: A[1:]), "shape"),
    ],
)
def test_bad_arguments(make, words):
    with pytest.raises(InputError, match=words):
        run(make(), 10)
