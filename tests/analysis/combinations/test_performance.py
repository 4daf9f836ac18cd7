import numpy as np
import pytest
from scipy import stats

import mcdist

N = 20_000


def trials(rng, n, mu=1.0):
    """Two estimators of mu that claim an error of 1: one is right, and one biased and wider."""
    estimate = mu + np.array([0.0, 0.5]) + rng.normal(size=(n, 2)) * [1.0, 2.0]
    fragile = np.where(estimate > mu + 1, np.nan, estimate)
    ends = {"low": estimate - 1, "high": np.full((n, 2), np.inf)}
    return {"estimate": estimate, "se": np.ones((n, 2)), "fragile": fragile} | ends


@pytest.fixture(scope="module")
def result():
    labels = {"dims": {"estimate": "method"}, "coords": {"method": ["right", "off"]}}
    job = mcdist.IID(trials, keep=True, **labels)
    return mcdist.run(job, N, seed=1, sweep={"mu": [0.0, 2.0]}, workers=1)


def test_measures_and_errors_against_closed_forms(result):
    table = mcdist.performance(result, "estimate", "mu", se="se")
    assert table.index.names == ["measure", "method", "mu"]
    error, z = stats.norm(0.5, 2), stats.norm.ppf(0.975)
    covered, power = error.cdf(z) - error.cdf(-z), error.sf(z - 2) + error.cdf(-z - 2)
    exact = {
        "bias": (0.5, 2),
        "empirical_se": (2, 2 / np.sqrt(2)),
        "rmse": (np.sqrt(4.25), np.sqrt(2 * 16 + 4 * 4 * 0.25) / (2 * np.sqrt(4.25))),
        "model_se": (1, 0),
        "coverage": (covered, np.sqrt(covered * (1 - covered))),
        "power": (power, np.sqrt(power * (1 - power))),
    }
    for measure, (value, sd) in exact.items():
        row = table.loc[measure, "off", 2.0]
        assert abs(row["mean"] - value) <= 4 * row.mcse
        assert row.mcse == pytest.approx(sd / np.sqrt(N), rel=0.05)
    for truth in (lambda mu: mu, lambda cell: [cell["mu"]] * 2):
        assert mcdist.performance(result, "estimate", truth, se="se").equals(table)


def test_a_given_interval_may_be_open(result):
    table = mcdist.performance(result, "estimate", "mu", interval=("low", "high"))
    row = table.loc["coverage", "right", 0.0]
    assert abs(row["mean"] - stats.norm.cdf(1)) < 4 * row.mcse and "model_se" not in table.index


def test_missing_estimates(result):
    with pytest.warns(mcdist.MonteCarloWarning, match="nan='omit'"):
        assert mcdist.performance(result, "fragile", "mu")["mean"].isna().all()
    with pytest.warns(mcdist.MonteCarloWarning, match="left out"):
        row = mcdist.performance(result, "fragile", "mu", nan="omit").loc["bias", 0, 0.0]
    assert abs(row["mean"] + stats.norm.pdf(1) / stats.norm.cdf(1)) < 4 * row.mcse
    assert row.nonfinite == (result.draws["estimate"][:, 0, 0] > 1).sum()


def test_failed_replicates_are_not_missing_values():
    def trial(rng):
        return 1 / int(rng.integers(5))

    job = mcdist.IID(trial, vectorized=False)
    with pytest.warns(mcdist.MonteCarloWarning, match="failures"):
        result = mcdist.run(job, 100, seed=1, workers=1, on_error="record")
        table = mcdist.performance(result, "x", 0.0)
    assert table.loc["bias", "mean"] == pytest.approx(float(result.draws["x"].mean()))


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (("estimat", 0), {}, "estimat"),
        (("estimate", "nu"), {}, "swept parameters"),
        (("estimate", lambda nu: nu), {}, "takes 'nu'"),
        (("estimate", [1, 2, 3]), {}, "shaped"),
        (("estimate", 0), {"interval": "low"}, "two outputs"),
        (("estimate", 0), {"interval": ("high", "low")}, "backwards"),
    ],
)
def test_bad_arguments(result, arguments, options, words):
    with pytest.raises(mcdist.InputError, match=words):
        mcdist.performance(result, *arguments, **options)
