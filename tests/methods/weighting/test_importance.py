import numpy as np
import pytest
from cube_problems import bridge
from scipy import special, stats
from weighted_checks import assert_same_however_run, log_normal, near, normal, problems, run

import mcdist
from mcdist import InputError, methods

pytestmark = pytest.mark.filterwarnings("error", "ignore:Some outputs are NaN")
LOG_ROOT = np.log(2 * np.pi) / 2


def test_bridge_with_beta_proposals():
    proposal = stats.beta([1.3, 1.1, 1.1, 1.3, 1.1], 1)
    result = run(methods.importance(bridge, stats.uniform(), proposal), 200_000)
    assert near(result, "x", 1339 / 1440) and result.check().ok
    assert result.summary().loc["x", "sd"] ** 2 == pytest.approx(0.0535, rel=0.03)


@pytest.mark.parametrize(
    ("f", "proposal", "truth", "variance"),
    [
        (lambda x: x > 2, stats.cauchy(), 0.14758362, 0.126),
        (lambda x: (abs(x) > 2) / 2, stats.cauchy(), 0.14758362, 0.052),
        (np.ones_like, stats.uniform(0, 2), 0.5 - 0.14758362, 0.0285),
        (np.ones_like, stats.uniform(0, 0.5), 0.14758362, 9.5e-5),
    ],
)
def test_cauchy_tail(f, proposal, truth, variance):
    result = run(methods.importance(f, stats.cauchy.logpdf, proposal), 10**5)
    assert near(result, "x", truth) and result.check().ok
    assert result.summary().loc["x", "sd"] ** 2 == pytest.approx(variance, rel=0.03)


@pytest.mark.parametrize(
    ("level", "proposal"),
    [
        (4, stats.norm(4)),
        (4, stats.expon(4, 0.25)),
        (2, stats.Normal(mu=2, sigma=1)),
        (35, normal(35)),
    ],
)
def test_a_good_tilt_is_right_and_not_flagged(level, proposal):
    result = run(methods.importance(lambda x: x > level, log_normal, proposal), 10**5)
    assert near(result, "x", special.ndtr(-level)) and result.check().ok


@pytest.mark.parametrize("normalized", [True, False])
@pytest.mark.parametrize("f", [lambda x: x > 2, np.abs, np.cos])
@pytest.mark.parametrize("n", [1000, 10**5])
def test_a_normal_proposal_for_a_cauchy_target_is_flagged(f, normalized, n):
    result = run(methods.importance(f, stats.cauchy(), stats.norm(), normalized), n)
    assert problems(result) & {"heavy_tails", "low_ess"}


@pytest.mark.parametrize("normalized", [True, False])
def test_a_mild_proposal_for_a_second_moment_is_not_flagged(normalized):
    job = methods.importance(np.square, log_normal, normal(0.5), normalized)
    assert sum(not run(job, 10_000, seed).check().ok for seed in range(10)) <= 1


def test_an_f_of_infinite_variance_is_flagged_though_the_weights_are_sound():
    job = methods.importance(lambda x: abs(x) ** -0.75, log_normal, normal(0, 1.5))
    assert problems(run(job, 10**5)) == {"heavy_tails"}


def test_heavy_weights_warn_and_keep_a_stopping_rule_from_being_met():
    job = methods.importance(lambda x: abs(x) < 1, stats.cauchy(), normal(), normalized=False)
    with pytest.warns(mcdist.MonteCarloWarning, match="heavy tail"):
        result = run(job, 50_000, until=mcdist.Precision(atol=0.2))
    with pytest.warns(mcdist.MonteCarloWarning, match="Pareto k"):
        result.summary()
    assert result.n == 50_000 and mcdist.weight_stats(result)["pareto_k"] > 0.5


@pytest.mark.parametrize("log_scale", [0, -10_000, 10_000])
@pytest.mark.parametrize(("offset", "width"), [(0, 1), (1e9, 1), (1e9, 100)])
def test_self_normalised_figures_are_those_of_the_draws(log_scale, offset, width):
    def f(x):
        return offset + x[:, None] * np.linspace(1, 2, width)

    job = methods.importance(
        f, lambda x: log_scale - x**2 / 2, normal(0.5, 2), False, keep=True, batch_size=700
    )
    result = run(job, 3000)
    x = np.concatenate([mcdist.stream(1, i).normal(0.5, 2, 700) for i in range(5)])[:3000]
    w, values = np.exp(-(x**2) / 2 - log_normal(x, 0.5, 2)), f(x) - offset
    mean = w @ values / w.sum()
    np.testing.assert_array_equal(result.draws["x"], f(x))
    np.testing.assert_allclose(result.draws["log_weight"] - log_scale, np.log(w), atol=1e-9)
    table, weights = result.summary(), mcdist.weight_stats(result)
    rows, error = table.iloc[:-1], np.sqrt(w**2 @ (values - mean) ** 2) / w.sum()
    np.testing.assert_allclose(rows["mean"] - offset, mean, atol=1e-6)
    np.testing.assert_allclose(rows["mcse"], error * np.sqrt(3000 / 2999), rtol=1e-7)
    np.testing.assert_allclose(rows["sd"] ** 2, w @ (values - mean) ** 2 / w.sum(), rtol=1e-7)
    assert table.loc["log_z", "mean"] - log_scale == pytest.approx(np.log(w.mean()))
    assert weights["ess"] == pytest.approx(w.sum() ** 2 / (w @ w))
    assert weights["cv"] == pytest.approx(w.std() / w.mean()) and weights["pareto_k"] < 0.1


def test_the_weights_of_a_wide_f_are_still_judged():
    job = methods.importance(
        lambda x: np.cos(np.outer(x, range(400))), stats.cauchy(), normal(), False
    )
    assert "heavy_tails" in problems(run(job, 4000))


@pytest.mark.parametrize(("normalized", "log_scale"), [(True, 0), (False, -10_000)])
def test_batches_of_no_weight_merge_and_f_is_ignored_there(normalized, log_scale):
    def logp(x):
        return np.where(x > 0, np.log(50) - 50 * x + log_scale, -np.inf)

    job = methods.importance(
        np.log, logp, stats.uniform(-4, 4.3), normalized, batch_size=8, keep=True
    )
    result = run(job, 4000)
    assert np.isinf(result.draws["log_weight"].values.reshape(-1, 8)).all(axis=1).mean() > 0.4
    assert near(result, "x", -np.euler_gamma - np.log(50))


def test_kept_draws_serve_quantiles():
    job = methods.importance(np.log, stats.expon(), stats.t(3, 1), keep=True)
    median = mcdist.quantile(run(job, 20_000), 0.5).iloc[0]
    assert abs(median["value"] - np.log(np.log(2))) < 4 * median["mcse"] < 0.1


def test_huge_weights_where_f_is_zero_do_not_hide_the_others():
    def simulate(rng, n):
        hit = rng.random(n) < 0.5
        return hit, np.where(hit, 0.0, 10_000.0)

    assert near(run(methods.weighted(simulate), 10_000), "x", 0.5)


def test_a_mean_beyond_the_range_of_floats_is_given_as_a_logarithm():
    result = run(methods.importance(lambda x: x > 100, log_normal, normal(100)), 10**5)
    assert problems(result) == {"out_of_range"}
    assert result.check().table.loc["x", "log_mean"] == pytest.approx(
        special.log_ndtr(-100), abs=0.15
    )


@pytest.mark.parametrize(
    ("f", "logp", "normalized", "code"),
    [
        (np.abs, lambda x: -(x**2) / 2, True, "not_normalized"),
        (np.abs, lambda x: np.full(len(x), -np.inf), False, "no_weight"),
        (np.abs, lambda x: np.full(len(x), -np.inf), True, "no_weight"),
        (lambda x: x > 50, log_normal, True, "no_hits"),
        (lambda x: x > 50, log_normal, False, "no_hits"),
        (lambda x: np.where(x > 1, np.nan, x), log_normal, False, "nonfinite"),
        (np.abs, lambda x: np.where(abs(x) < 0.01, 0, -np.inf), False, "low_ess"),
    ],
)
def test_findings(f, logp, normalized, code):
    assert code in problems(run(methods.importance(f, logp, normal(0, 2), normalized), 5000))


def test_the_normalising_constant_alone_and_a_list_of_proposals():
    job = methods.importance(
        None, lambda x: -(x**2).sum(axis=1) / 2, [stats.t(4), stats.laplace()], False
    )
    result = run(job, 10**6, until=mcdist.Precision(atol=0.01))
    assert near(result, "log_z", 2 * LOG_ROOT) and result.n < 10**6


def test_multivariate_and_discrete_proposals_and_a_last_batch_of_one():
    target, wide = (stats.multivariate_normal([1, 2], size) for size in (1, 2))
    job = methods.importance(
        lambda x: x, target.logpdf, wide, dims={"x": "axis"}, coords={"axis": ["a", "b"]}
    )
    assert near(run(job, 4097), ["x[a]", "x[b]"], [1, 2])
    job = methods.importance(lambda k: k >= 20, stats.poisson(3), stats.poisson(20))
    assert near(run(job, 4097), "x", stats.poisson(3).sf(19))


@pytest.mark.parametrize("normalized", [True, False])
def test_a_simulator_of_one_replicate_with_its_own_weight(normalized):
    def simulate(rng, shift):
        z = rng.normal(shift)
        return {"z": 1e9 * (not normalized) + z, "log_weight": shift**2 / 2 - shift * z}

    result = run(
        methods.weighted(simulate, normalized, vectorized=False), 400, params={"shift": 0.3}
    )
    assert near(result, "z", 1e9 * (not normalized))
    assert result.check().table.loc["z", "mcse"] == pytest.approx(0.055, rel=0.25)


def test_same_bits_however_it_runs(tmp_path):
    def logp(x, mean):
        return 10_000 - (x - mean) ** 2 / 2

    job = methods.importance(
        lambda x: 1e6 + x, logp, lambda mean: stats.t(4, mean), False, batch_size=500
    )
    result, loaded = assert_same_however_run(job, 4200, tmp_path, sweep={"mean": [0, 3]})
    assert near(loaded, "x", [1e6, 1e6 + 3]) and near(loaded, "log_z", 10_000 + LOG_ROOT)
    assert mcdist.weight_stats(result)["ess"].dims == ("mean",)


def test_pinned():
    result = run(methods.importance(lambda x: x > 4, log_normal, normal(4)), 10_000)
    assert result.summary().loc["x", "mean"] == pytest.approx(3.267882475972742e-05, rel=1e-9)


@pytest.mark.parametrize(
    ("f", "logp", "proposal", "options", "words"),
    [
        (3, log_normal, normal(), {}, "f must be a function"),
        (np.abs, 3, normal(), {}, "logp must be a function"),
        (np.abs, log_normal, "norm", {}, "proposal must be a frozen"),
        (np.abs, log_normal, stats.t, {}, "needs its parameters"),
        (np.abs, log_normal, normal()[0], {}, r"pair \(sample, logq\)"),
        (np.abs, log_normal, normal(), {"normalized": "no"}, "True or False"),
        (np.sum, log_normal, normal(), {}, "a value for each"),
        (np.abs, lambda x: 0.0, normal(), {}, "one log density for each"),
        (np.abs, lambda x: x * np.nan, normal(), {}, "logp is nan"),
        (lambda x: {"log_weight": x}, log_normal, normal(), {}, "Rename"),
        (lambda x: x, log_normal, normal(), {"dims": {"x": "time"}}, "dims gives"),
    ],
)
def test_bad_input(f, logp, proposal, options, words):
    with pytest.raises(InputError, match=words):
        run(methods.importance(f, logp, proposal, **options), 100)


def test_bad_simulators_params_and_results():
    with pytest.raises(InputError, match="must return a pair"):
        run(methods.weighted(lambda rng, n: rng.random(n)), 10)
    with pytest.raises(InputError, match="log weight is inf"):
        run(methods.weighted(lambda rng, n: (rng.random(n), np.full(n, np.inf))), 10)
    with pytest.raises(InputError, match="takes the parameter 'men'"):
        run(methods.importance(np.abs, log_normal, normal()), 10, params={"men": 1})
    with pytest.raises(InputError, match="needs the Result of"):
        mcdist.weight_stats(run(mcdist.IID(lambda rng, n: rng.random(n)), 10))


@pytest.mark.parametrize(
    ("target", "proposal"),
    [([stats.norm()] * 2, [stats.t(5)] * 3), (stats.norm([0, 0, 0]), stats.norm([0], 2))],
)
def test_target_and_proposal_must_have_the_same_coordinates(target, proposal):
    with pytest.raises(InputError, match="same coordinates"):
        run(methods.importance(lambda x: x[:, 0], target, proposal), 100)


def test_a_proposal_of_matrices():
    target, proposal = stats.wishart(5, np.eye(2)), stats.wishart(4, 1.5 * np.eye(2))
    row = run(methods.importance(lambda x: x[:, 0, 0], target, proposal), 1000).summary().loc["x"]
    assert abs(row["mean"] - 5) < 4 * row.mcse < 1
