"""NUTS keeps its seeded draws, and goes on from the states that it once stored.

Running this file made the fixtures. Never make them again.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import released

import mcdist
from mcdist.engine.plan import plan
from mcdist.records import state_codec
from mcdist.records.work import Span, Task

FOLDER = Path(__file__).parents[1] / "fixtures" / "nuts-v1"

pytestmark = pytest.mark.filterwarnings("ignore:.*(other library versions|job's code has changed)")


def logp(x):
    gap = 5 * (x[1] - x[0])
    return 2 * np.log(x[2]) - x[2] - (x[0] ** 2 + gap**2) / 2, [
        5 * gap - x[0],
        -5 * gap,
        2 / x[2] - 1,
    ]


JOB = mcdist.Chains(
    mcdist.kernels.NUTS(logp, True, low=[None, None, 0]), np.ones(3), chains=1, warmup=128
)


def run(n, **options):
    return mcdist.run(JOB, n, seed=3, workers=1, **options)


def carry(start, stop, before=None):
    task = Task((Span(0, start, stop, before),), 64)
    return plan(JOB, 3, stored=True).run(task).works[0].marks[-1].carry


def pins():
    found = json.loads((FOLDER / "pins.json").read_text())
    if found["arithmetic"] != released.arithmetic():
        pytest.skip("Bits depend on the processor and the libraries, which differ here.")
    return found


def test_seeded_draws_are_the_same_and_a_store_goes_on(tmp_path):
    digest, store = pins()["digest"], shutil.copytree(FOLDER / "store", tmp_path / "store")
    assert run(200).digest == digest
    assert run(200, store=store).digest == digest


def test_a_state_from_warm_up_goes_on_anywhere():
    old = (FOLDER / "warming.state").read_bytes()
    (_, _, memory), _ = state_codec.decode(carry(-1, 1, old), {})
    assert [a.shape for a in memory[:2] + memory[4:]] == [(13,), (3,), (2, 3), (3, 3), (2, 0, 3)]
    assert 0.2 < memory[0][2] < 2
    assert mcdist.load(FOLDER / "store").n == 64
    pins()
    assert carry(-1, 1, old) == carry(-2, 1)


if __name__ == "__main__":
    FOLDER.mkdir()
    run(64, store=FOLDER / "store")
    (FOLDER / "warming.state").write_bytes(carry(-2, -1))
    found = {"arithmetic": released.arithmetic(), "digest": run(200).digest}
    (FOLDER / "pins.json").write_text(json.dumps(found, indent=1) + "\n")
