import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.random import PCG64DXSM, Generator, Philox
from scipy import stats

from mcdist.streams import loading
from mcdist.streams.fast import FEWEST

numba = pytest.importorskip("numba")
N = 3000


@pytest.fixture(scope="module")
def functions():
    return loading._functions(cached_only=False)


@pytest.fixture(scope="module")
def kind(functions):
    return loading.forced(functions)


def outcome(rng, name, arguments, keywords):
    """All that can be seen of a call."""
    arguments, keywords = copy.deepcopy((arguments, keywords))
    if callable(keywords.get("out")):
        keywords["out"] = keywords["out"]()
    try:
        with np.errstate(all="raise"):
            x = getattr(rng, name)(*arguments, **keywords)
    except Exception as error:
        return type(error), str(error), rng.bit_generator.state
    array, is_out = np.asarray(x), x is keywords.get("out")
    seen = array.dtype, array.shape, array.strides, array.tobytes(), array.flags.owndata
    return type(x), is_out, seen, rng.bit_generator.state


def agree(kind, seed, calls):
    ours, theirs = kind(PCG64DXSM(seed)), Generator(PCG64DXSM(seed))
    return all(outcome(ours, *call) == outcome(theirs, *call) for call in calls)


sizes = st.one_of(
    st.integers(FEWEST - 2, 5 * FEWEST),
    st.sampled_from([None, 0, 3, FEWEST, 4096, 4097, (3, N), (N, 3), (2, 500, 3)]),
)
numbers = st.floats(0.01, 50) | st.integers(1, 9) | st.floats() | st.just(np.array([0.5, 1, 7]))
keywords = st.fixed_dictionaries({"size": sizes})
calls = st.one_of(
    st.tuples(
        st.sampled_from(["random", "standard_normal", "standard_exponential"]),
        st.tuples(sizes, st.sampled_from([np.float64, float, np.float32])),
        st.just({}),
    ),
    st.tuples(
        st.sampled_from(["uniform", "normal", "lognormal"]), st.tuples(numbers, numbers), keywords
    ),
    st.tuples(st.just("exponential"), st.tuples(numbers), keywords),
    st.just(("integers", (10,), {"dtype": np.uint32})),
    st.just(("gamma", (2.0, 5), {})),
)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(seed=st.integers(0, 2**128), calls=st.lists(calls, min_size=1, max_size=8))
def test_mixed_calls_equal_numpys(kind, seed, calls):
    assert agree(kind, seed, calls)


@pytest.mark.parametrize("name", ["standard_normal", "standard_exponential"])
def test_rare_branches_that_straddle_a_refill_equal_numpys(kind, name):
    # A tail draw begins on a block's last words about once in two million draws.
    assert agree(kind, 2, [(name, (10**6,), {})] * 12)


def test_the_harness_sees_a_stream_left_in_the_wrong_place(functions):
    broken = loading.forced(functions | {"normal": lambda *a: functions["normal"](*a) + 1})
    assert not agree(broken, 1, [("normal", (0, 1, N), {})])


def read_only():
    out = np.zeros(N)
    out.flags.writeable = False
    return out


@pytest.mark.parametrize("name", ["random", "standard_normal", "standard_exponential"])
def test_odd_sizes_types_and_outs_are_treated_as_numpy_does(kind, name):
    shapes = [-N, (-N, -1), (N, 0), 3e3, [N], (N, 2.0), True, "a", np.int64(N), 2**70, (), (N,)]
    odd = [{"size": size} for size in [*shapes, np.array([N, 2]), (np.int32(N), 2), (2**40, 2**40)]]
    odd += [{"size": N, "dtype": dtype} for dtype in ["d", "f4", int, None, np.dtype(">f8")]]
    outs = [
        lambda: np.zeros(N),
        lambda: np.zeros((N // 2, 2)),
        lambda: np.zeros((N // 2, 2), order="F"),
        lambda: np.zeros(2 * N)[::2],
        lambda: np.zeros(N, np.float32),
        lambda: np.zeros(N, ">f8"),
        lambda: np.zeros(8 * N + 1, np.uint8)[1:].view(float),
        lambda: [0.0] * N,
        read_only,
    ]
    odd += [{"out": out, "size": size} for out in outs for size in [None, N, (N // 2, 2), N + 1]]
    for keywords in odd:
        assert agree(kind, 1, [(name, (), keywords)]), keywords


@pytest.mark.parametrize("name", ["uniform", "normal", "lognormal", "exponential"])
def test_odd_parameters_are_treated_as_numpy_does(kind, name):
    ramp = np.linspace(1, 2, N)
    values = [0, -0.0, -1.0, 2.5, 1e308, -1e308, np.inf, np.nan, 10**400, True, None, "1", 1j]
    values += [np.float32(0.1), np.array(3.0), [1.0, 2.0], np.array([]), np.arange(N), ramp]
    values += [3 * ramp.astype("f4"), ramp.astype(np.longdouble), -ramp, np.ones((2, 1)), ramp[1:]]
    for first in values:
        for rest in [()] if name == "exponential" else [(second,) for second in values]:
            tried = [(name, (first, *rest), {"size": size}) for size in (None, N, (2, N))]
            assert agree(kind, 1, tried), (first, rest)


def test_ordinary_calls_reach_the_compiled_code(functions):
    filled = []
    spies = {
        name: lambda *a, fn=fn: filled.append(a[-1].size) or fn(*a)
        for name, fn in functions.items()
        if name != "exponentiate"
    }
    rng = loading.forced(functions | spies)(PCG64DXSM(1))
    rng.random((1, N)), rng.standard_normal(out=np.empty(N)), rng.standard_exponential(N)
    rng.uniform(size=N), rng.normal(np.zeros(N), 2), rng.exponential(2, N), rng.lognormal(size=N)
    stats.norm.rvs(size=N, random_state=rng), rng.spawn(1)[0].random(N)
    rng.random(), rng.random(10), rng.standard_exponential(N, method="inv")
    assert filled == [N] * 9


def test_it_passes_for_a_generator(kind):
    draw = numba.njit(lambda rng: rng.random())
    uses = [
        lambda rng: stats.lognorm(0.5).rvs(N, random_state=rng),
        lambda rng: stats.qmc.Sobol(2, rng=rng).random(4),
        lambda rng: rng.multivariate_normal([0, 1], np.eye(2), N),
        lambda rng: rng.choice(3, N, p=[0.2, 0.3, 0.5]),
        lambda rng: rng.standard_exponential(N, method="inv"),
        lambda rng: rng.spawn(2)[1].normal(size=N),
        lambda rng: np.random.default_rng(rng).random(N),
        lambda rng: type(rng)(Philox(1)).random(N),
        pickle.dumps,
        draw,
    ]
    ours, theirs = kind(PCG64DXSM(1)), Generator(PCG64DXSM(1))
    for use in uses:
        assert np.array_equal(use(ours), use(theirs))


def test_threads_that_share_a_generator_neither_repeat_nor_skip(kind):
    rng, counts = kind(PCG64DXSM(1)), [20_000, 5] * 40
    with ThreadPoolExecutor(4) as pool:
        draws = np.concatenate(list(pool.map(rng.random, counts)))
    assert np.array_equal(np.sort(draws), np.sort(Generator(PCG64DXSM(1)).random(sum(counts))))
