"""NUTS against exact answers, alone and among other kernels."""

import collections
import math

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mcdist
from mcdist.errors import OutputError
from mcdist.jobs.stepping import compiled
from mcdist.kernels import NUTS, Cycle, Gibbs, Slice, check_invariance
from mcdist.kernels.nuts.bounds import constrain, pull_back, unconstrain
from mcdist.kernels.nuts.metric import fit_axes


def normal(x, precision):
    pull = precision @ x
    return -0.5 * (x @ pull), -pull


@numba.njit
def quick_normal(x, precision):
    value, pull = 0.0, np.zeros(len(x))
    for i in range(len(x)):
        for j in range(len(x)):
            pull[i] -= precision[i, j] * x[j]
        value += 0.5 * x[i] * pull[i]
    return value, pull


def run(kernel, init, n, warmup=300, chains=2, observe=None, thin=1, keep=True, **options):
    job = mcdist.Chains(
        kernel, init, warmup=warmup, chains=chains, observe=observe, thin=thin, keep=keep
    )
    return mcdist.run(job, n, seed=1, workers=1, **options)


def assert_mean(draws, truth):
    draws = np.asarray(draws, float)
    assert np.all(np.abs(draws.mean(axis=(0, 1)) - truth) < 4 * np.asarray(mcdist.mcse(draws)))


@pytest.mark.parametrize(("size", "rho"), [(1, 0.0), (2, 0.99999), (10, 0.99), (100, 0.9)])
def test_scale_and_correlation_need_no_tuning(size, rho):
    sd = np.geomspace(1e-6, 1e6, size)
    correlation = rho + (1 - rho) * np.eye(size)
    precision = np.linalg.inv(correlation) / np.outer(sd, sd)
    result = run(
        NUTS(quick_normal, True), np.ones(size), 1000, warmup=400, params={"precision": precision}
    )
    z = result.draws["x"].values / sd
    assert_mean(z[..., [0, -1]], 0)
    assert_mean(z[..., [0, -1]] ** 2, 1)
    assert_mean(np.einsum("cdi,ij,cdj->cd", z, np.linalg.inv(correlation), z), size)
    assert float(result.sample_stats["n_steps"].mean()) < 16
    assert np.min(mcdist.ess(z)) > 500
    assert abs(float(result.sample_stats["acceptance_rate"].mean()) - 0.8) < 0.08


def test_python_and_compiled_take_the_same_steps():
    params = {"precision": np.array([[2.0, 1.0], [1.0, 3.0]])}
    plain, quick = (
        run(NUTS(logp, True), np.ones(2), 30, warmup=0, params=params)
        for logp in (normal, quick_normal)
    )
    np.testing.assert_allclose(plain.draws["x"], quick.draws["x"], rtol=1e-7)


def bounded(s):
    (a, b), c, d = s["v"], s["p"], s["free"]
    value = 2 * math.log(a - 1) - a + b + math.log(c + 1) + 4 * math.log(2 - c) - d * d / 2
    return value, {"free": -d, "p": 1 / (c + 1) - 4 / (2 - c), "v": [2 / (a - 1) - 1, 1.0]}


BOUNDED = NUTS(bounded, True, low={"v": [1, None], "p": -1}, high={"v": [None, 3], "p": 2})


def test_bounds_of_every_kind_get_their_jacobian():
    result = run(BOUNDED, {"v": [2.0, 2.0], "p": 0.0, "free": 0.0}, 600)
    assert_mean(result.draws["v"], [4, 2])
    assert_mean(result.draws["p"], 3 * 2 / 7 - 1)
    last = {name: values.values[0, -1] for name, values in result.draws.items()}
    assert result.sample_stats["lp"].values[0, -1] == pytest.approx(bounded(last)[0])


def both_ways(free, limits):
    x, slope = np.zeros(4), np.arange(4.0)
    jacobian = constrain(free, limits, x)
    pull_back(x, limits, slope)
    return jacobian, x, slope


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.floats(-15, 15), min_size=4, max_size=4))
def test_the_bounds_map_is_undone_and_is_the_same_compiled(free):
    free, back = np.array(free), np.zeros(4)
    limits = np.array([[-np.inf, 1, -np.inf, -1], [np.inf, np.inf, 3, 2]])
    with np.errstate(all="ignore"):
        plain = both_ways(free, limits)
    for a, b in zip(plain, compiled.jit(both_ways)(free, limits), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-8)
    assert unconstrain(plain[1], limits, back)
    np.testing.assert_allclose(back, free, atol=1e-7)


def skewed(x):
    return np.sum(0.7 * np.log(x) - x), 0.7 / x - 1


def test_it_leaves_its_target_invariant_and_a_broken_one_does_not(monkeypatch):
    def verdict():
        kernel = NUTS(skewed, True, low=0, target_accept=0.6)
        return check_invariance(kernel, lambda rng: rng.gamma(1.7, size=2), n=500, seed=1)

    assert verdict().ok
    monkeypatch.setattr("mcdist.kernels.nuts.kernel.constrain", lambda *a: constrain(*a) / 2)
    assert not verdict().ok


def test_the_compiled_kernel_is_invariant():
    precision = np.array([[2.0, 1.0], [1.0, 3.0]])
    root = np.linalg.cholesky(np.linalg.inv(precision))
    kernel, params = NUTS(quick_normal, True), {"precision": precision}
    # With no warm-up the steps are short, so the trees are deep.
    assert check_invariance(
        kernel, lambda rng: root @ rng.normal(size=2), params=params, n=2000, warmup=0, seed=1
    )


def joint(s):
    return -(s["a"] ** 2) / 2 - np.sum((s["b"] - s["a"]) ** 2) / 2


def draw_a(rng, s):
    return rng.normal(s["b"].sum() / 3, 3**-0.5)


@pytest.mark.parametrize(
    "grad", [lambda s: s["a"] - s["b"], lambda s: {"a": 0.0, "b": s["a"] - s["b"]}]
)
def test_a_block_takes_its_own_gradient_or_the_whole_one(grad):
    kernel = Gibbs({"a": draw_a, "b": NUTS(joint, grad)})
    result = run(kernel, {"a": 0.0, "b": np.zeros(2)}, 600, warmup=100)
    assert_mean(result.draws["b"] ** 2, 2)
    assert result.sample_stats["diverging_b"].dtype == bool


def test_a_compiled_block_with_bounds():
    State = collections.namedtuple("State", "shape x")
    logp = numba.njit(lambda s: (s.shape - 1) * math.log(s.x) - s.x)
    grad = numba.njit(lambda s: (s.shape - 1) / s.x - 1)
    draw = numba.njit(lambda rng, s: 2.0 + (rng.random() < s.x / (s.x + 2)))
    kernel = Gibbs({"shape": draw, "x": NUTS(logp, grad, low=0)})
    draws = run(kernel, State(2.0, 1.0), 4000).draws
    assert_mean(draws["x"], 2.5)
    assert_mean(draws["shape"], 2.5)


def test_it_takes_turns_in_a_cycle_and_by_index():
    def logp(x):
        return -0.5 * (x[0] ** 2 + (x[1] - x[0]) ** 2)

    def grad(x):
        return np.array([x[1] - 2 * x[0], x[0] - x[1]])

    def draw(rng):
        return np.cumsum(rng.normal(size=2))

    by_index = Gibbs({0: NUTS(logp, grad), 1: NUTS(logp, grad)})
    for kernel in (Cycle([NUTS(logp, grad), Slice(logp)]), by_index):
        assert check_invariance(kernel, draw, n=500, steps=2, warmup=50, seed=1)


@pytest.mark.parametrize(
    ("grad", "where"),
    [
        (lambda x: x, r"x\[0\]"),  # right at the start itself
        (lambda x: -x * [1, 1, 1.05], r"x\[2\]"),
        (lambda x: -x * [1, 0, 1], r"x\[1\]"),
    ],
)
def test_a_wrong_gradient_is_caught_at_the_start(grad, where):
    with pytest.raises(mcdist.InputError, match=f"does not match logp.*{where}"):
        run(NUTS(lambda x: 1e3 - x @ x / 2, grad), np.zeros(3), 10)


@pytest.mark.parametrize(
    ("logp", "grad", "start"),
    [
        (lambda x: -abs(x), lambda x: -1.0 if x >= 0 else 1.0, 0.0),
        (lambda x: np.float32(1e4) - np.float32(x) ** 2, lambda x: -2 * x, 0.3),
        (lambda x: -math.hypot(1, x * 1e9), lambda x: -x * 1e18 / math.hypot(1, x * 1e9), 0.0),
        (lambda x: 1e13 - x * x, lambda x: -2 * x, 1.0),
        (lambda x: math.sin(1e5 * x) / 1e5 - x * x, lambda x: math.cos(1e5 * x) - 2 * x, 1.0),
        (lambda x: math.log(x) - 1e3 * x if x > 0 else -math.inf, lambda x: 1 / x - 1e3, 1e-3),
    ],
)
def test_a_right_gradient_is_not_blamed(logp, grad, start):
    assert run(NUTS(logp, grad, max_depth=2), start, 2, warmup=0).complete


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: NUTS(np.sum, None), "grad must be a function"),
        (lambda: NUTS(np.sum, True), "must return a pair"),
        (lambda: NUTS(np.sum, np.sum), "one number for each"),
        (lambda: NUTS(np.sum, lambda x: x * np.nan), "gradient at the start"),
        (lambda: NUTS(skewed, True, target_accept=1), "target_accept"),
        (lambda: NUTS(skewed, True, max_depth=0), "max_depth"),
        (lambda: NUTS(skewed, True, low=1), "not strictly between"),
        (lambda: NUTS(skewed, True, low=2, high=0), "low must be below high"),
        (lambda: NUTS(skewed, True, low=[0, 0, 0]), "state's shape"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises((mcdist.InputError, OutputError), match=words):
        run(make(), np.ones(2), 10)


def test_divergences_survive_thinning_and_dropping_the_draws():
    kernel = NUTS(lambda x: -x * x / 2 if x > 0 else -math.inf, lambda x: -x)
    every, thinned = run(kernel, 1.0, 60, warmup=0), run(kernel, 1.0, 20, warmup=0, thin=3)
    diverging = every.sample_stats["diverging"].values
    assert 0 < diverging.mean() < 1
    assert (thinned.sample_stats["diverging"] == diverging.reshape(2, 20, 3).any(axis=2)).all()
    counts = run(kernel, 1.0, 60, warmup=0, keep=False).sample_stats["divergences"]
    assert (counts == diverging.sum(axis=1)).all()


def test_the_figures_are_what_their_names_say():
    kernel = NUTS(normal, True, max_depth=2, target_accept=0.97)
    figures = run(kernel, np.ones(4), 400, params={"precision": np.eye(4)}).sample_stats
    assert_mean(figures["energy"] + figures["lp"], stats.chi2(4).mean() / 2)
    assert figures["n_steps"].max() == 3 and figures["tree_depth"].max() == 2
    assert (figures["reached_max_treedepth"].sum("draw") == figures["saturated"]).all()
    assert figures["saturated"].min() > 100
    assert (figures["step_size"] == figures["step_size"][:, 0]).all()


def test_arviz_can_draw_the_trace_and_the_energy():
    az, matplotlib = pytest.importorskip("arviz"), pytest.importorskip("matplotlib")
    matplotlib.use("agg")
    tree = run(NUTS(skewed, True, low=0), np.ones(1), 100, warmup=50).to_datatree()
    data = az.from_datatree(tree) if az.__version__ < "1" else tree
    assert az.plot_trace(data) is not None and az.plot_energy(data) is not None
    matplotlib.pyplot.close("all")


def test_an_overflow_in_a_runaway_is_a_divergence_but_a_bug_is_raised():
    steep = NUTS(lambda x: 50 * x - math.exp(50 * x), lambda x: 50 - 50 * math.exp(50 * x))
    assert_mean(np.exp(50 * run(steep, -30.0, 500).draws["x"]), 1)
    with pytest.raises(KeyError):
        run(NUTS(lambda x: -x * x / 2 if x < 2 else {}[0], lambda x: -x), 0.0, 500)


def test_the_metric_is_exact_for_a_normal_target_from_any_draws():
    rng = np.random.default_rng(1)
    axis = np.full(40, 40**-0.5)
    draws = rng.uniform(-30, 30, (200, 40))
    axes, factors = fit_axes(draws, -draws + 0.99 * np.outer(draws @ axis, axis))
    assert factors == pytest.approx([10], rel=0.1)
    assert abs(axes @ axis) == pytest.approx([1])


def test_a_stored_run_resumes_to_the_same_bits(tmp_path):
    start = {"v": [2.0, 2.0], "p": 0.0, "free": 0.0}
    run(BOUNDED, start, 64, warmup=100, store=tmp_path / "s")
    resumed = run(BOUNDED, start, 130, warmup=100, store=tmp_path / "s")
    assert resumed.digest == run(BOUNDED, start, 130, warmup=100).digest
