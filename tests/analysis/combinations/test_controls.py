import numpy as np
import pytest
import xarray as xr
from cube_problems import BRIDGE, agrees, autoregression, bridge_and_paths, run
from scipy import stats

import mcdist
from mcdist import control_variates
from mcdist.methods import crude, sobol
from mcdist.stats.combinations import refitted

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def result():
    return run(crude(bridge_and_paths, 5), 400_000)


def of(f, n=10**4, dim=1, **options):
    return run(crude(lambda u: f(*u.T), dim, **options), n)


def test_the_bridges_known_variances(result):
    for known, variance in [({"upper": 1}, 0.0376), ({"outer": 15 / 16}, 0.0027)]:
        row = control_variates(result, "x", known).loc["x"]
        assert agrees(row, BRIDGE)
        assert row.sd**2 == pytest.approx(variance, rel=0.06)
        assert row.gain == pytest.approx(0.158 / variance, rel=0.06)
    row = mcdist.delta(result, lambda x, upper: x - (upper - 1)).loc["x"]
    assert agrees(row, BRIDGE)
    assert row.sd**2 == pytest.approx(0.0414, rel=0.03)


def test_it_is_the_intercept_of_a_regression():
    result = run(crude(bridge_and_paths, 5, keep=True), 40)
    draws = result.draws
    design = np.column_stack([np.ones(40), draws["upper"] - 1, draws["lower"] - 2])
    fit, squares, *_ = np.linalg.lstsq(design, draws["x"].values)
    error = np.sqrt(squares[0] / 37 * np.linalg.inv(design.T @ design)[0, 0])
    row = control_variates(result, "x", {"upper": 1, "lower": 2}).loc["x"]
    assert row[["mean", "coef_upper", "coef_lower", "mcse"]].tolist() == pytest.approx(
        [*fit, error]
    )


def test_collinear_and_constant_controls_change_nothing():
    result = of(lambda u: {"x": np.exp(u), "a": u, "b": 3 - 2e6 * u, "one": 0 * u + 1})
    alone = control_variates(result, "x", {"a": 0.5})
    table = control_variates(result, "x", {"a": 0.5, "b": 3 - 1e6, "one": 1})
    assert table.iloc[0, :5].tolist() == pytest.approx(alone.iloc[0, :5].tolist())
    assert len(table.attrs["notes"]) == 2
    with pytest.warns(mcdist.MonteCarloWarning, match="do not obey the same relation"):
        control_variates(result, "x", {"a": 0.5, "b": 3 - 1.012e6})


def test_a_wrong_known_mean_is_noticed(result):
    with pytest.warns(mcdist.MonteCarloWarning, match="was said to be 1.01"):
        control_variates(result, "x", {"upper": 1.01})


@pytest.mark.parametrize(
    ("big", "small", "offset"), [(1e150, 1e-150, 0), (1e-200, 1e-200, 0), (1, 1, 1e9)]
)
def test_extreme_scales(big, small, offset):
    usual = control_variates(of(lambda u: {"x": u**2, "c": u}), "x", {"c": 0.5})
    result = of(lambda u: {"x": big * u**2, "c": offset + small * u})
    table = control_variates(result, "x", {"c": offset + small / 2})
    for column in ("mean", "mcse"):
        assert table[column].item() / big == pytest.approx(usual[column].item(), rel=1e-5)


def test_a_nearly_perfect_control_keeps_its_tiny_error():
    result = of(lambda u, v: {"x": u + 1e-9 * v, "c": u}, dim=2)
    row = control_variates(result, "x", {"c": 0.5}).loc["x"]
    assert agrees(row, 0.5 + 0.5e-9)
    assert row.sd == pytest.approx(1e-9 / 12**0.5, rel=0.3)


def test_indicators_that_never_disagreed_are_not_certain():
    result = of(lambda u: {"x": u < 0.300001, "c": u < 0.3}, n=1000)
    row = control_variates(result, "x", {"c": 0.3}).loc["x"]
    assert row.ci_low < 0.300001 < row.ci_high < 0.304


@pytest.mark.parametrize("keep", [False, True])
def test_arrays_with_more_columns_than_are_correlated(keep):
    powers = np.linspace(3, 6, 100)

    def f(u):
        return {"x": u[:, None] ** powers, "c": np.column_stack([u, u**2])}

    result = of(f, keep=keep, batch_size=500)
    table = control_variates(result, None, {"c": [1 / 2, 1 / 3]})
    assert agrees(table, 1 / (powers + 1))
    assert table.loc["x[0]", "sd"] == pytest.approx(2800**-0.5, rel=0.2)
    assert list(control_variates(result, "x[5]", {"c[1]": 1 / 3}).index) == ["x[5]"]


def test_too_many_columns_for_the_batches_is_refused_in_words():
    result = of(lambda u: {"x": u, "c": np.sin(np.outer(u, np.arange(1, 400)))}, n=500)
    with pytest.raises(mcdist.InputError, match="Keep the draws"):
        control_variates(result, "x", {"c": 0})


def test_every_form_of_known_mean_along_a_sweep():
    job = sobol(lambda u, a: {"x": np.exp(a * u[:, 0]), "c": (a * u[:, 0]) ** 2}, 1, points=4)
    result = run(job, 4000, sweep={"a": [1.0, 2.0]})
    labelled = xr.DataArray([4 / 3, 1 / 3], {"a": [2.0, 1.0]})
    first, *others = (
        control_variates(result, "x", {"c": known})
        for known in (lambda a: a**2 / 3, [1 / 3, 4 / 3], labelled)
    )
    assert agrees(first, [np.e - 1, (np.e**2 - 1) / 2])
    assert all(first.equals(other) for other in others)
    cheap = run(job, 10**5, seed=2, sweep={"a": [3.0, 2.0, 1.0]})
    by_run, by_table = (control_variates(result, "x", {"c": c}) for c in (cheap, cheap.summary()))
    assert by_run["mcse"].tolist() == pytest.approx(by_table["mcse"].tolist())
    assert agrees(by_run, [np.e - 1, (np.e**2 - 1) / 2])


def test_the_error_of_a_cheaper_run_is_carried():
    job = crude(bridge_and_paths, 5)
    result, cheap = run(job, 10**4), run(job, 40_000, seed=2)
    theirs = cheap.summary().loc["outer"]
    for known in (cheap, theirs, {"mean": theirs["mean"], "mcse": theirs.mcse}):
        row = control_variates(result, "x", {"outer": known}).loc["x"]
        expected = np.hypot(row.sd / 100, row.coef_outer * theirs.mcse)
        assert row.mcse == pytest.approx(expected, rel=0.01)
        assert agrees(row, BRIDGE)
    # With two controls from one run, the best that can be done is to pool the two runs' means.
    row = control_variates(result, "x", {"outer": cheap, "upper": cheap}).loc["x"]
    assert row.mcse**2 == pytest.approx(0.0027 / 10**4 + 0.155 / 50_000, rel=0.06)
    with pytest.raises(mcdist.InputError, match="a seed of its own"):
        control_variates(result, "x", {"outer": run(job, 100)})


@pytest.mark.parametrize("keep", [False, True])
def test_chains_get_the_error_of_their_correlated_residual(keep):
    job = autoregression(
        0.8, observe=lambda z: {"x": 3 * z + z * z, "z": z}, keep=keep, batch_size=16
    )
    result = run(job, 6000)
    row = control_variates(result if not keep else result.draws, "x", {"z": 0}).loc["x"]
    assert agrees(row, 1)
    assert row.coef_z == pytest.approx(3, abs=0.3)
    assert row.mcse == pytest.approx(np.sqrt(2 * 1.64 / 0.36 / 24_000), rel=0.25)


def test_a_control_that_is_not_finite_is_left_out():
    with pytest.warns(mcdist.MonteCarloWarning, match="NaN"):
        result = of(lambda u: {"x": u**2, "c": u, "bad": np.where(u < 0.01, np.nan, u)})
        table = control_variates(result, "x", {"c": 0.5, "bad": 0.5})
        spoilt = control_variates(result, "bad", {"c": 0.5})
    assert agrees(table, 1 / 3)
    assert spoilt[["mean", "mcse"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("target", "controls", "words"),
    [
        ("x", {}, "must be a dict"),
        ("x", {"uper": 1}, "Did you mean 'upper'"),
        ("y", {"upper": 1}, "no variable 'y'"),
        ("upper", {"upper": 1}, "nothing to estimate"),
        ("x", {"upper": (1, 0.1)}, "'mcse'"),
        ("x", {"upper": np.nan}, "must be finite"),
        ("x", {"upper": "one"}, "must be a number"),
    ],
)
def test_bad_input(result, target, controls, words):
    with pytest.raises(mcdist.InputError, match=words):
        control_variates(result, target, controls)


def test_the_error_of_a_fit_is_the_jackknife_s():
    z = np.random.default_rng(1).normal(size=40)
    y, c, ones = np.cos(z), z * z - 1, np.ones(40)
    fits = [np.polyfit(np.delete(c, i), np.delete(y, i), 1)[1] for i in range(40)]
    factor = (np.stack([y, c]) - np.outer([y.mean(), c.mean()], ones)) / np.sqrt(40 * 39)
    ratio = refitted(factor[:1], factor[1:], np.zeros((1, 0)), c.mean(keepdims=True))[0]
    residuals = y - np.polyval(np.polyfit(c, y, 1), c)
    assert ratio[0] * stats.sem(residuals) == pytest.approx(np.std(fits) * np.sqrt(39))

    result = mcdist.run(mcdist.IID(lambda rng, n: {"y": y, "c": c}), 40, seed=1, workers=1)
    row = mcdist.control_variates(result, "y", {"c": 0}).loc["y"]
    assert row.mcse == pytest.approx(np.std(fits) * np.sqrt(39))
