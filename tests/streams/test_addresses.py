import numpy as np
import pytest
import randomgen
from hypothesis import given
from hypothesis import strategies as st

import mcdist
from mcdist.streams.addresses import Streams, derive_seed

JUMPERS = ["PCG64DXSM", "PCG64", "Philox", "MT19937", "randomgen.Xoshiro256", "randomgen.Squares"]


def maker(name):
    library, _, short = name.rpartition(".")
    return getattr(randomgen if library else np.random, short)


@pytest.mark.parametrize("name", [*JUMPERS, "SFC64", "randomgen.ChaCha"])
def test_a_spawned_stream_is_numpys_child(name):
    child = np.random.SeedSequence(7).spawn(4)[3]
    expected = np.random.Generator(maker(name)(child)).random(5)
    assert np.array_equal(mcdist.stream(7, 3, rng=name).random(5), expected)


@pytest.mark.parametrize("name", JUMPERS)
@pytest.mark.parametrize("index", [0, 1, 5])
def test_a_jumped_stream_is_the_roots_jump(name, index):
    root = maker(name)(np.random.SeedSequence(7))
    expected = np.random.Generator(root.jumped(index) if index else root).random(5)
    assert np.array_equal(mcdist.stream(7, index, rng=name, streams="jump").random(5), expected)


def test_stream_one_million_is_reached_directly():
    expected = np.random.Generator(np.random.PCG64DXSM(3).jumped(10**6)).random()
    assert mcdist.stream(3, 10**6, streams="jump").random() == expected
    assert mcdist.stream(3, 10**6).bit_generator.seed_seq.spawn_key == (10**6,)


def test_pinned_values():
    assert mcdist.stream(1, 0).integers(2**62) == 115595457971041819
    assert mcdist.stream(1, 2, streams="jump").integers(2**62) == 2835824292290282610
    assert derive_seed(1, 0, 1) == 263789164538858062599703769550642982097


def test_slow_jumps_agree_in_any_order():
    source = Streams(1, "randomgen.Xoshiro256", "jump")
    for index in (4, 9, 2, 9, 0):
        fresh = mcdist.stream(1, index, rng="randomgen.Xoshiro256", streams="jump")
        assert source(index).random() == fresh.random()


@pytest.mark.parametrize("mode", ["spawn", "jump"])
@pytest.mark.parametrize("name", ["PCG64DXSM", "randomgen.Xoshiro256"])
def test_spawning_from_a_stream_repeats_and_collides_with_nothing(mode, name):
    def children(index):
        return [
            child.random() for child in mcdist.stream(1, index, rng=name, streams=mode).spawn(2)
        ]

    parents = [mcdist.stream(1, index, rng=name, streams=mode).random() for index in range(3)]
    assert children(1) == children(1)
    assert len({*parents, *children(0), *children(1)}) == 7


@given(st.integers(0, 2**128 - 1), st.integers(0, 2**32 - 2), st.sampled_from(JUMPERS))
def test_a_saved_stream_goes_on_where_it_was(seed, index, name):
    source = Streams(seed, name)
    rng = source(index)
    rng.integers(9, size=3, dtype=np.uint32)
    rng.spawn(2)
    twin = source.restore(index, source.save(rng))
    assert np.array_equal(*(g.integers(2**32, size=5, dtype=np.uint32) for g in (rng, twin)))
    assert rng.spawn(1)[0].random() == twin.spawn(1)[0].random()


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((-1, 0), {}, "seed must be from 0"),
        ((2**128, 0), {}, "seed must be from 0"),
        (([1, 0], 0), {}, "seed must be an integer"),
        ((1.5, 0), {}, "seed must be an integer"),
        ((1, -1), {}, "index must be at least 0"),
        ((1, 2**32), {}, "index must be at most"),
        ((1, 0), {"rng": "Xoshiro256"}, "randomgen.Xoshiro256"),
        ((1, 0), {"rng": "randomgen.RDRAND"}, "repeatable"),
        ((1, 0), {"rng": np.random.default_rng(1)}, "name of a bit generator"),
        ((1, 0), {"rng": "SFC64", "streams": "jump"}, "cannot jump"),
        ((1, 0), {"rng": "randomgen.ChaCha", "streams": "jump"}, "cannot jump"),
        ((1, 10**6), {"rng": "MT19937", "streams": "jump"}, "jumps slowly"),
        ((1, 0), {"streams": "leap"}, "streams must be one of"),
    ],
)
def test_refusals(arguments, options, words):
    with pytest.raises(mcdist.InputError, match=words):
        mcdist.stream(*arguments, **options)


def test_a_run_says_when_jumps_are_slow():
    job = mcdist.IID(lambda rng: rng.random(), vectorized=False)
    with pytest.warns(mcdist.MonteCarloWarning, match="MT19937 jumps slowly"):
        mcdist.run(job, 5, seed=1, rng="MT19937", streams="jump", workers=1)
