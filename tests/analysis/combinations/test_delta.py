import math

import numpy as np
import pytest
from cube_problems import agrees, autoregression, run

import mcdist
from mcdist import delta

pytestmark = pytest.mark.filterwarnings("error")


def pair(rng, n, scale=1.0):
    y = rng.exponential(size=n) + 1
    return {"x": scale * (3 * y + rng.normal(size=n)), "y": scale * y, "z": rng.normal(size=n)}


@pytest.fixture(scope="module")
def result():
    return run(mcdist.IID(pair, keep=True), 5000)


@pytest.mark.parametrize(
    "fn",
    [
        lambda x, y: x / y,
        lambda m: m["x"] / m["y"],
        lambda x: x["x"] / x["y"],
        lambda **m: m["x"] / m["y"],
        lambda y, *, x, unit=1: math.exp(math.log(x) - math.log(y)) * unit,
    ],
)
def test_a_ratio_has_the_textbook_variance(result, fn):
    x, y = result.draws["x"].values, result.draws["y"].values
    ratio = x.mean() / y.mean()
    row = delta(result, fn).loc["x"]
    assert row["mean"] == pytest.approx(ratio)
    assert row.mcse**2 == pytest.approx((x - ratio * y).var(ddof=1) / 5000 / y.mean() ** 2)


def test_extreme_scales_along_a_sweep_whose_value_fn_can_use():
    result = run(mcdist.IID(pair), 5000, sweep={"scale": [1e-200, 1.0, 1e200]})
    table = delta(result, lambda x, y, scale: {"ratio": x / y, "y": y / scale})
    for name, truth in (("ratio", 3), ("y", 2)):
        assert agrees(table.loc[name], truth)
        assert table.loc[name, "mcse"].tolist() == pytest.approx([table.mcse[name, 1.0]] * 3)


def test_a_large_offset():
    result = run(mcdist.IID(lambda rng, n: 1e9 + rng.normal(size=n)), 10**4)
    row = delta(result, lambda x: np.exp(x - 1e9)).loc["x"]
    assert row.mcse == pytest.approx(0.01, rel=0.06)


@pytest.mark.parametrize("keep", [False, True])
def test_arrays_in_and_out_with_more_columns_than_are_correlated(keep):
    job = mcdist.IID(lambda rng, n: rng.normal(size=(n, 100)).cumsum(1), keep=keep, batch_size=100)
    table = delta(run(job, 2500), lambda x: {"step": np.diff(x).reshape(9, 11)})
    assert table.index[12] == "step[1, 1]"
    assert agrees(table, 0)
    assert table["mcse"].mean() == pytest.approx(0.02, rel=0.02)


@pytest.mark.parametrize("keep", [False, True])
def test_chains(keep):
    job = autoregression(0.8, observe=lambda z: [z + 5, z * z], keep=keep, batch_size=16)
    row = delta(run(job, 6000), lambda x: np.sqrt(x[1]) + x[0]).loc["x"]
    assert agrees(row, 6)
    assert row.mcse == pytest.approx(np.sqrt((9 + 0.5 * 1.64 / 0.36) / 24_000), rel=0.25)
    assert row.sd == pytest.approx(1.5**0.5, rel=0.1)


@pytest.mark.parametrize(
    "fn", [lambda x, z: x / z, lambda z: z**2, lambda z: math.sqrt(z * z - 1e-12) ** 3]
)
def test_a_function_that_bends_within_the_errors_is_doubted(result, fn):
    with pytest.warns(mcdist.MonteCarloWarning, match="far from straight"):
        delta(result, fn)


def test_events_never_seen():
    result = run(
        mcdist.IID(lambda rng, n: {"a": rng.random(n) < 0.5, "b": np.zeros(n, bool)}), 1000
    )
    assert delta(result, lambda a, b: b / a).loc["x", "ci_high"] == pytest.approx(0.006, rel=0.1)
    with pytest.warns(mcdist.MonteCarloWarning, match="not finite"):
        assert np.isnan(delta(result, lambda a, b: a / b).loc["x", "mcse"])


@pytest.mark.parametrize(
    ("fn", "words"),
    [
        ("x / y", "must be a function"),
        (lambda x, w: x / w, "asks for 'w'"),
        (lambda w: w**2, "Given the dict"),
        (lambda m: m[0] / m[1], "no variable 0"),
        (lambda m: 1.0, "uses none"),
        (lambda x: None, "return statement"),
    ],
)
def test_bad_input(result, fn, words):
    with pytest.raises(mcdist.InputError, match=words):
        delta(result, fn)
