import copy
import pickle

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.random import PCG64DXSM, Generator, SeedSequence

import mcdist
from mcdist.streams import seeding
from mcdist.streams.addresses import Streams


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.integers(0, 2**128 - 1), st.integers(0, 2**32 - 2), st.sampled_from(["", "DXSM"]))
@example(0, 0, "DXSM")
@example(2**128 - 1, 2**32 - 2, "DXSM")
def test_a_stream_starts_where_numpys_does(seed, index, variant):
    name = f"PCG64{variant}"
    ours = mcdist.stream(seed, index, rng=name).bit_generator
    assert ours.seed_seq._made is None  # so the words came from the block
    assert ours.state == getattr(np.random, name)(SeedSequence(seed, spawn_key=(index,))).state


def test_the_sequence_behaves_as_numpys():
    ours, theirs = mcdist.stream(9, 300).bit_generator.seed_seq, SeedSequence(9, spawn_key=(300,))
    assert isinstance(ours, SeedSequence)
    for _ in range(2):
        assert [c.state for c in ours.spawn(2)] == [c.state for c in theirs.spawn(2)]
    assert (repr(ours), ours.state) == (repr(theirs), theirs.state)
    for name in (name for name in dir(theirs) if name[0] != "_"):
        if not callable(getattr(theirs, name)):
            assert np.array_equal(getattr(ours, name), getattr(theirs, name))
    for arguments in [(4, np.uint64), (4,), (9, np.uint64)]:
        assert np.array_equal(ours.generate_state(*arguments), theirs.generate_state(*arguments))
    assert PCG64DXSM(type(ours)(5)).state == PCG64DXSM(5).state


def test_pickles_and_copies_are_numpys_own():
    ours, theirs = mcdist.stream(9, 3), Generator(PCG64DXSM(SeedSequence(9, spawn_key=(3,))))
    assert pickle.dumps(ours) == pickle.dumps(theirs)
    ours.spawn(1), theirs.spawn(1)
    assert copy.deepcopy(ours).spawn(1)[0].random() == theirs.spawn(1)[0].random()


def test_streams_of_one_address_share_nothing():
    streams = Streams(4)
    first = streams(7)
    expected = first.random(), first.spawn(1)[0].random()
    first.bit_generator.seed_seq.generate_state(4, np.uint64)[:] = 0
    again = streams(7)
    assert (again.random(), again.spawn(1)[0].random()) == expected


@pytest.fixture
def other_hash(monkeypatch):
    monkeypatch.setattr(seeding, "_INTO_POOL", seeding._INTO_POOL + np.uint32(2))
    seeding._states.cache_clear()
    yield
    seeding._states.cache_clear()


def test_numpy_serves_if_it_hashes_another_way(other_hash):
    bits = mcdist.stream(1, 5).bit_generator
    assert type(bits.seed_seq) is SeedSequence
    assert bits.state == PCG64DXSM(SeedSequence(1, spawn_key=(5,))).state
