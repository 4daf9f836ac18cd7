"""What a replay judges that it can afford."""

import dataclasses

from core_models import ar1, dispersed

import mcdist
from mcdist.engine.stored import replay
from mcdist.io.store.folder import Store


def test_a_short_batch_is_priced_by_its_length(tmp_path):
    job = mcdist.Chains(ar1, dispersed, chains=1, warmup=0, batch_size=64, keep=False)
    mcdist.run(job, 65, seed=1, workers=1, store=tmp_path)
    store = Store.open(tmp_path)
    held = dataclasses.replace(replay.look_up(store, 0, None, None, 64), marks={}, pace=100.0)
    assert replay.replay(replay.rebuild(store, job, {}), held, patient=False).matches
