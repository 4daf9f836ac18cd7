import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mcdist
from mcdist import InputError
from mcdist.methods import bootstrap

pytestmark = pytest.mark.filterwarnings("error", "ignore::mcdist.MonteCarloWarning")

X, NOISE = np.random.default_rng(1).exponential(size=(2, 30))
Y = X + NOISE


def run(job, n, **options):
    return mcdist.run(job, n, seed=1, workers=1, **options)


def codes(result):
    return {finding.code for finding in result.check().findings}


def assert_near(table, **truths):
    for figure, truth in truths.items():
        row = table.loc[f"x[{figure}]"]
        assert abs(row["mean"] - truth) < 4 * row["mcse"], figure


def ratio(a, b, axis):
    return a.mean(axis) / b.mean(axis)


@pytest.mark.parametrize(
    ("statistic", "data", "paired"),
    [
        (np.var, (X,), False),
        (np.median, (X,), False),
        (ratio, (X, Y), True),
        (ratio, (X, Y[:20]), False),
    ],
)
def test_the_same_replicates_give_scipys_figures(statistic, data, paired):
    result = run(bootstrap(statistic, data, paired=paired), 4000)
    ours = result.summary(level=0.9)["mean"]
    options = {"paired": paired, "confidence_level": 0.9, "rng": 1}
    theirs = stats.bootstrap(data, statistic, n_resamples=4000, **options)
    assert stats.ks_2samp(theirs.bootstrap_distribution, result.draws["x"]).pvalue > 1e-3
    theirs.bootstrap_distribution = result.draws["x"].values
    for method in ("percentile", "bca"):
        same = stats.bootstrap(
            data, statistic, n_resamples=0, bootstrap_result=theirs, method=method, **options
        )
        ends = ours[f"x[{method}_low]"], ours[f"x[{method}_high]"]
        assert ends == pytest.approx(same.confidence_interval, rel=1e-9)
        assert ours["x[se]"] == pytest.approx(same.standard_error)


@pytest.mark.parametrize("vectorized", [True, False])
def test_exact_answers(vectorized):
    table = run(bootstrap(np.mean, X, vectorized=vectorized), 2000).summary()
    assert_near(table, bias=0, se=X.std() / np.sqrt(30), mse=X.var() / 30)
    assert table.loc["x[estimate]", "mean"] == pytest.approx(X.mean())


def test_the_plug_in_variance_has_its_known_bias():
    assert_near(run(bootstrap(np.var, X), 50_000).summary(), bias=-X.var() / 30)


def test_parametric_bootstrap_of_a_rate():
    rate = 1 / X.mean()
    job = bootstrap(
        lambda x: 1 / x.mean(axis=1),
        X,
        simulate=lambda rng: rng.exponential(1 / rate, 30),
        vectorized=True,
    )
    exact = stats.invgamma(30, scale=30 * rate)
    table = run(job, 5000).summary()
    assert_near(table, bias=rate / 29, se=exact.std(), percentile_high=exact.ppf(0.975))


def test_bias_is_measured_from_the_truth_given():
    job = bootstrap(np.mean, X, simulate=lambda rng: rng.normal(7, 1, 30), truth=7)
    assert_near(run(job, 1000).summary("x[bias]"), bias=0)


def test_monte_carlo_errors_match_the_spread_between_seeds():
    from mcdist.stats.bootstrap import figures

    rng = np.random.default_rng(1)
    found = np.array([figures(rng.gamma(9, size=2000), 9, 9, 0.05, 0.95) for _ in range(200)])
    spread, claimed = found[:, 1:, 0].std(axis=0), np.sqrt((found[:, 1:, 1] ** 2).mean(axis=0))
    assert claimed == pytest.approx(spread, rel=4 / np.sqrt(2 * 200))


def test_a_large_sample_gets_its_acceleration_from_groups():
    x = np.sort(np.random.default_rng(1).lognormal(size=3000))
    settings = run(bootstrap(np.mean, x, jackknife=300), 2)._record.spec.estimators[0]
    exact = stats.skew(x) / (6 * np.sqrt(3000))
    assert float(settings["acceleration"]["x"][0]) == pytest.approx(exact, abs=4 * 0.41 / 300)


def test_a_statistic_of_row_labels_is_refused():
    by_site = pd.Series(X, index=np.arange(30) % 5)
    shuffled = pd.Series(X), pd.Series(Y).sort_values()
    for job in (
        bootstrap(lambda x: x.groupby(level=0).mean().var(), by_site),
        bootstrap(lambda a, b: a.corr(b), shuffled, paired=True),
    ):
        with pytest.raises(InputError, match="row labels"):
            run(job, 10)
    noisy = np.random.default_rng(1)
    job = bootstrap(lambda x: x.mean() + noisy.normal(), by_site, jackknife=0)
    assert run(job, 10).n == 10


def test_frames_dicts_and_vectors():
    frame = pd.DataFrame({"a": X, "b": Y}, index=[0] * 30)
    job = bootstrap(lambda d: {"gap": (d.b - d.a).mean()}, frame, jackknife=0)
    pairs = bootstrap(lambda a, b: {"gap": (b - a).mean()}, [X, Y], paired=True, jackknife=0)
    assert run(job, 40).draws["gap"].values == pytest.approx(run(pairs, 40).draws["gap"].values)

    first = bootstrap(lambda x, axis: np.stack([x.mean(axis), x.std(axis)], axis=-1), X)
    last = bootstrap(lambda x, axis: np.stack([x.mean(axis), x.std(axis)]), X)
    assert run(first, 1025).digest == run(last, 1025).digest
    assert len(run(last, 9000).summary("x[1]")) == 8


def test_a_statistic_may_change_its_argument():
    def middle(x):
        x.sort()
        x -= 1
        return x[15]

    data = X.copy()
    assert (
        run(bootstrap(middle, data), 50).digest
        == run(bootstrap(lambda x: np.sort(x)[15] - 1, X), 50).digest
    )
    assert np.array_equal(data, X)


def test_a_saved_result_needs_no_code_and_a_store_extends(tmp_path):
    job = bootstrap(np.mean, X)
    run(job, 1500, store=tmp_path / "store")
    result = run(job, 4000, store=tmp_path / "store")
    assert result.digest == run(job, 4000).digest
    result.save(tmp_path / "saved.nc")
    for path in ("store", "saved.nc"):
        pd.testing.assert_frame_equal(mcdist.load(tmp_path / path).summary(), result.summary())
    assert result.summary().loc["x[bca_high]", "mean"] == pytest.approx(
        2.2524846626081816, rel=1e-9
    )


def test_until_acts_on_the_monte_carlo_error():
    result = run(bootstrap(np.mean, X), 10**7, until=mcdist.Precision(rtol=0.02))
    table = result.summary().drop(["x[bias]", "x[mse]"])
    assert 2000 < result.n < 10**5
    assert (table["ci_high"] - table["mean"] <= 0.02 * table["mean"]).all()


def test_a_sweep_with_failures_in_one_cell():
    def statistic(x, limit):
        if x.mean() > limit:
            raise ValueError("too large")
        return x.mean()

    job = bootstrap(statistic, X, jackknife=0)
    result = run(job, 300, sweep={"limit": [X.mean() + 0.2, 99.0]}, on_error="record")
    se = result.check().table.loc["x[se]", "mean"]
    assert se.values == pytest.approx(result.draws["x"].std("draw", ddof=1).values)
    assert result.failures


def test_doubtful_bootstraps_are_flagged():
    assert "bootstrap_edge" in codes(run(bootstrap(np.max, X), 2000))
    assert "too_short" in codes(run(bootstrap(np.mean, X), 50))
    assert {"small_sample", "constant"} <= codes(run(bootstrap(np.mean, [1, 1, 1]), 50))
    sometimes = bootstrap(lambda x, axis: np.where(x.mean(axis) > 1.2 * X.mean(), np.nan, 1), X)
    assert "nonfinite" in codes(run(sometimes, 500))
    fixed = bootstrap(lambda y: y @ X, Y, simulate=lambda rng: Y + rng.normal(size=30))
    assert codes(run(fixed, 400)) == {"no_bca"}


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: bootstrap(X, np.mean), "data must be"),
        (lambda: bootstrap(np.mean, [1.0]), "at least 2"),
        (lambda: bootstrap(np.mean, [1.0, np.nan]), "NaN in data"),
        (lambda: bootstrap(ratio, (X, Y[1:]), paired=True), "one length"),
        (lambda: bootstrap(lambda x: 0, (X, Y)), "one argument for each"),
        (lambda: bootstrap(np.mean, (X, Y)), "one argument for each"),
        (lambda: bootstrap(lambda x: x.mean(), X, vectorized=True), "for two"),
        (lambda: bootstrap(lambda x: x.mean(1) / x.std(), X, vectorized=True), "changes when"),
        (lambda: bootstrap(np.mean, X, simulate=lambda rng, n: X), r"simulate\(rng\)"),
        (lambda: bootstrap(np.mean, X, simulate=lambda rng: (X, X)), "returned 2 samples"),
        (lambda: bootstrap(np.mean, X, truth=[1, 2]), "truth must"),
    ],
)
def test_bad_arguments(make, words):
    with pytest.raises(InputError, match=words):
        run(make(), 10)
