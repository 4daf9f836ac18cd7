import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mcdist.stats import stream_tests
from mcdist.stats.stream_tests import Source
from mcdist.streams.addresses import Streams

SOUND = stream_tests.words_of(Streams(1))


def failures(source, count=4):
    rows = stream_tests.battery(source, count, 2**15)
    limit = stream_tests.threshold(rows, 0.01)
    return {(row.test, row.scope) for row in rows if min(row.p_values) < limit}


def spoilt(change):
    def start(index):
        words = SOUND.open(index)
        return lambda n: change(words(n))

    return Source(start)


@given(st.lists(st.integers(0, 2**32 - 1) | st.integers(0, 7), min_size=1, max_size=8))
def test_rank_is_the_dimension_of_the_span(rows):
    span = {0}
    for row in rows:
        span |= {row ^ member for member in span}
    assert 2 ** stream_tests.ranks(np.array([rows], np.uint32))[0] == len(span)


def test_rank_chances_match_the_enumeration_of_small_matrices():
    every = np.array(list(itertools.product(range(8), repeat=3)), np.uint32) << 29
    counts, chances = stream_tests.binary_rank(every.ravel(), bits=3)
    assert counts / 512 == pytest.approx(chances)


def test_each_order_has_its_own_class():
    every = np.array(list(itertools.permutations(range(5))), np.uint32)
    assert (stream_tests.permutations(every.ravel())[0] == 1).all()


def test_second_level_agrees_with_scipy_where_it_matters():
    p = np.random.default_rng(1).random(40) ** 2
    assert stream_tests.second_level(p) == pytest.approx(
        stats.kstest(p, "uniform").pvalue, rel=1e-3
    )


def test_randu_follows_its_recurrence_across_calls():
    words = stream_tests.randu(SOUND).open(0)
    x = (np.concatenate([words(3), words(3)]) >> 1).tolist()
    assert x[1:] == [65539 * value % 2**31 for value in x[:-1]]


def test_p_values_of_sound_streams_are_uniform():
    sources = (stream_tests.words_of(Streams(seed)) for seed in range(20))
    rows = [row for source in sources for row in stream_tests.battery(source, 2, 2**15)[:7]]
    for column in ("pooled", "worst"):
        assert stats.kstest([getattr(row, column) for row in rows], "uniform").pvalue > 1e-3


def test_randu_fails_triples_but_not_pairs():
    failed = failures(stream_tests.randu(SOUND))
    assert ("triples", "within") in failed
    assert ("pairs", "within") not in failed


def test_duplicates_fail_across_streams():
    failed = failures(stream_tests.duplicated(SOUND))
    assert {("pairs", "across"), ("binary rank", "across"), ("overlap", "across")} <= failed


def test_streams_that_overlap_at_an_offset_fail():
    def start(index):
        words = SOUND.open(0 if index == 3 else index)
        words(30_001 if index == 3 else 0)
        return words

    assert ("overlap", "across") in failures(Source(start))


@pytest.mark.parametrize(
    ("test", "change"),
    [
        ("equidistribution", lambda w: (w * 0.98).astype(np.uint32)),
        ("low bits", lambda w: w | 1),
        ("binary rank", lambda w: w & ~np.uint32(1 << 15)),
        ("gaps", lambda w: w | np.uint32(1 << 31)),
        ("permutations", lambda w: np.sort(w.reshape(-1, 2)).ravel()),
    ],
)
def test_each_test_sees_its_own_fault(test, change):
    assert (test, "within") in failures(spoilt(change), count=1)
