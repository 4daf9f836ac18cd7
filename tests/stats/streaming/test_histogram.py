import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcdist.stats.streaming.histogram import (
    EMPTY,
    MOST_BUCKETS,
    Histogram,
    Loops,
    decode,
    encode,
)

ODD = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1e308, -1e308, 1e-300]
LAWS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "offset": lambda rng, n: -1e9 + 1e-3 * rng.normal(size=n),
    "counts": lambda rng, n: rng.poisson(3, n) * 1.0,
    "tenths": lambda rng, n: rng.integers(-3000, 3000, n) / 10,
    "zeros": lambda rng, n: rng.lognormal(0, 2, n) * (rng.random(n) < 0.4),
    "odd": lambda rng, n: np.where(rng.random(n) < 0.1, rng.choice(ODD, n), rng.normal(size=n)),
    "outlier": lambda rng, n: np.append(1e9 + rng.normal(size=n - 1), -1.0),
}


def plain(histogram):
    return [np.asarray(part).tolist() for part in histogram.buckets]


@pytest.mark.parametrize("law", LAWS)
def test_each_bucket_counts_the_values_between_its_ends(law):
    values = LAWS[law](np.random.default_rng(1), 30_000)
    buckets, ordered = Histogram(values).buckets, np.sort(values[~np.isnan(values)])
    low, high = buckets.ends()
    inside = np.searchsorted(ordered, high, "right") - np.searchsorted(ordered, low)
    assert inside.tolist() == buckets.counts.tolist() and inside.sum() == len(ordered)
    assert len(low) <= MOST_BUCKETS
    assert np.array_equal(low, high) or len(low) > MOST_BUCKETS // 2


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from(sorted(LAWS)), st.lists(st.integers(0, 30_000), max_size=6))
def test_any_split_merges_to_the_same_counts(law, cuts):
    values = LAWS[law](np.random.default_rng(len(cuts)), 30_000)
    parts = map(Histogram, np.split(values, sorted(cuts))[::-1])
    assert plain(sum(parts, EMPTY)) == plain(Histogram(values))


def test_compiled_loops_give_the_same_counts(monkeypatch):
    loops = pytest.importorskip("mcdist.stats.streaming.histogram_loops")
    for law in LAWS.values():
        found = []
        for module in (None, loops):
            monkeypatch.setattr(Loops, "module", module)
            a, b = (Histogram(law(np.random.default_rng(n), n)) for n in (9000, 40_000))
            found.append([plain(a), plain(b), plain(a + b)])
        assert found[0] == found[1]


def test_bytes_restore_histograms_and_damage_is_refused():
    rng = np.random.default_rng(1)
    rows = np.array([EMPTY, *(Histogram(law(rng, n)) for law in LAWS.values() for n in (5, 9000))])
    data = encode(rows)
    assert list(map(plain, decode(data, rows.shape))) == list(map(plain, rows))
    with pytest.raises(ValueError, match="histogram"):
        decode(data[:-9], rows.shape)
