import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcdist.records import ranges
from mcdist.records.shards import share
from mcdist.records.spec import Spec


def spec_of(kind="iid", cells=1, chains=1, group=1):
    sweep = {"a": list(range(cells))}
    return Spec(kind, 1, "PCG64", "spawn", 8, False, chains=chains, group=group, sweep=sweep)


CELLS = st.integers(1, 40)
SPECS = st.builds(spec_of, cells=CELLS) | st.builds(
    spec_of, st.just("chains"), CELLS, st.integers(1, 50), st.integers(1, 4)
)
BATCHES = st.integers(1, 300) | st.integers(1, 10**6)


@given(SPECS, st.integers(1, 20), BATCHES, st.integers(0))
def test_every_batch_belongs_to_just_one_shard(spec, count, batches, track):
    shares = [share(spec, track % spec.tracks, batches, (i, count)) for i in range(count)]
    assert sum(map(ranges.size, shares)) == batches
    assert ranges.joined(pair for mine in shares for pair in mine) == [(0, batches)]


@given(SPECS, st.integers(1, 300), BATCHES, BATCHES, st.integers(0), st.integers(0))
def test_extending_moves_no_batch_to_another_shard(spec, count, batches, more, track, index):
    track, shard = track % spec.tracks, (index % count, count)
    longer = share(spec, track, batches + more, shard)
    assert ranges.common(longer, [(0, batches)]) == share(spec, track, batches, shard)


@given(st.integers(1, 20), BATCHES)
def test_shares_of_samples_are_even(count, batches):
    sizes = [ranges.size(share(spec_of(), 0, batches, (i, count))) for i in range(count)]
    assert max(sizes) - min(sizes) <= max(1, 0.035 * batches / count)


@pytest.mark.parametrize("spec", [spec_of(cells=64), spec_of("chains", cells=32, chains=2)])
def test_a_wide_and_short_run_keeps_every_shard_busy(spec):
    loads = [sum(bool(share(spec, t, 1, (i, 16))) for t in range(64)) for i in range(16)]
    assert loads == [4] * 16
