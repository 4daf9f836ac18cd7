import cloudpickle
import numpy as np
import pytest

import mcdist
from mcdist.engine.plan import plan
from mcdist.records.work import Span, Task


@pytest.fixture
def close_to():
    def check(draws, truth):
        draws = np.asarray(draws, float)
        errors = np.asarray(mcdist.mcse(draws))
        assert np.all(np.abs(draws.mean(axis=(0, 1)) - truth) < 4 * errors)

    return check


@pytest.fixture
def one_digest(tmp_path):
    """Checks a job of two chains: extended, in shards, and paused at every batch as a copy."""

    def check(job, **options):
        options |= {"seed": 1, "workers": 1}
        whole = mcdist.run(job, 150, **options)
        mcdist.run(job, 70, store=tmp_path / "longer", **options)
        assert mcdist.run(job, 150, store=tmp_path / "longer", **options).digest == whole.digest
        for shard in range(2):
            mcdist.run(job, 150, store=tmp_path / "shards", shard=(shard, 2), **options)
        assert mcdist.load(tmp_path / "shards").digest == whole.digest

        program = plan(job, 1, options.get("params"), stored=True)
        program, first = cloudpickle.loads(cloudpickle.dumps(program)), program.spec.first_batch

        def reached(start, stop, carry=None):
            outcome = program.run(Task((Span(0, start, stop, carry),), 150))
            assert outcome.error is None and not outcome.rest
            return outcome.works[0].marks[-1].carry

        carry = None
        for batch in range(first, 1):
            carry = reached(batch, batch + 1, carry)
        assert first < -1 and carry == reached(first, 1)
        return tmp_path / "longer"

    return check
