"""However a run is cut into tasks, and whichever of them finish, its record is right."""

import numpy as np
import pytest
from core_models import JOBS, ar1, dispersed
from hypothesis import given, settings
from hypothesis import strategies as st

import mcdist
from mcdist.engine.plan import plan
from mcdist.records import ranges
from mcdist.records.assembly.gather import gather
from mcdist.records.kept_draws import KeptDrawsInMemory
from mcdist.records.ledger import Ledger
from mcdist.records.work import Span, Task

pairs = st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40)), max_size=6)


def members(spans):
    return {i for lo, hi in spans for i in range(lo, hi)}


@given(pairs, pairs)
def test_ranges_behave_as_sets(a, b):
    left, right = ranges.joined(a), ranges.joined(b)
    assert members(left) == members(a)
    assert ranges.size(left) == len(members(a))
    assert members(ranges.without(left, right)) == members(a) - members(b)
    assert members(ranges.common(left, right)) == members(a) & members(b)


def do(program, ledger, track, count, start=None):
    """Run `count` batches of a track, a chain from where it stands."""
    mark = ledger.mark(track)
    if start is None:
        start = mark.batch if mark else program.spec.first_batch
    span = Span(track, start, min(start + count, ledger.batches), mark and mark.carry)
    outcome = program.run(Task((span,), ledger.n))
    assert outcome.error is None
    for work in outcome.works:
        ledger.add(work)


@pytest.mark.parametrize("name", ["vectorized", "replicates", "chains", "spawning"])
@settings(max_examples=3)
@given(random=st.randoms(use_true_random=True))
def test_any_cutting_into_tasks_gives_one_digest(name, random):
    job, n = JOBS[name]
    program = plan(job, 1)
    ledger = Ledger(program.spec, n, KeptDrawsInMemory(program.spec))
    while todo := [track for track in range(program.spec.tracks) if ledger.gaps(track)]:
        track = random.choice(todo)
        start = None
        if program.spec.kind == "iid":
            start = random.randrange(*random.choice(ledger.gaps(track)))
        do(program, ledger, track, random.randint(1, ledger.batches // 4), start)
    assert mcdist.Result(gather(ledger, {})).digest == mcdist.run(job, n, seed=1, workers=1).digest


def test_an_unfinished_sweep_shows_the_samples_that_every_cell_has():
    job = mcdist.IID(lambda rng, a: a + rng.random(), vectorized=False)
    program = plan(job, 1, sweep={"a": [0, 10]})
    ledger = Ledger(program.spec, 3000, KeptDrawsInMemory(program.spec))
    do(program, ledger, 0, 2000, 0)
    do(program, ledger, 1, 101, 0)
    do(program, ledger, 1, 600, 1001)
    result = mcdist.Result(gather(ledger, {}))
    draws = result.draws["x"]
    assert not result.complete
    assert 690 < result.n == draws.sizes["draw"] <= 701
    for index in draws["draw"].values[[0, 100, 101, -1]]:
        assert draws.sel(draw=index, a=10) == 10 + mcdist.stream(1, int(index)).random()
    np.testing.assert_allclose(result._record.moments.total().mean.ravel(), draws.mean("draw"))


@pytest.mark.parametrize(("done", "chains", "batches"), [((9, 9, 6), 3, 6), ((9, 9, 1), 2, 9)])
def test_unfinished_chains_make_a_rectangle(done, chains, batches):
    job = mcdist.Chains(ar1, dispersed, chains=3, warmup=0)
    program = plan(job, 1)
    ledger = Ledger(program.spec, 1000, KeptDrawsInMemory(program.spec))
    for track, count in enumerate(done):
        do(program, ledger, track, count)
    result = mcdist.Result(gather(ledger, {}))
    whole = mcdist.run(job, 1000, seed=1, workers=1).draws["x"]
    assert result.n == 64 * batches
    assert result.draws["x"].equals(whole[:chains, : result.n])
    assert result.batches["batch_size"].sum() == result.n
