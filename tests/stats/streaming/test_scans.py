import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcdist
from mcdist.jobs.tasks import tally
from mcdist.stats.streaming.moments import Form, measure
from mcdist.stats.streaming.scans import Scans, numpy_scan


def with_one(value):
    return lambda x: np.where(np.arange(len(x)) == x.argmax(), value, x)


KINDS = [
    lambda x: x,
    lambda x: 1e9 + 1e-3 * x,
    lambda x: x > 1,
    lambda x: (100 * x).astype(np.int32),
    lambda x: x.astype(np.float32),
    lambda x: np.repeat(x, 2)[::2],
    lambda x: x * (x > 0),  # zeros of both signs
    lambda x: x * (x < 0),
    lambda x: x * 0,
    lambda x: np.full(len(x), 0.1),
    *(lambda x, scale=scale: x * scale for scale in (1e-320, 1e-170, 1e-101, 1e-95, 1e99, 1e307)),
    *map(with_one, (np.nan, np.inf, -np.inf)),
]


@pytest.fixture(scope="module", params=["numpy", "compiled"])
def maker(request):
    with pytest.MonkeyPatch.context() as patch:
        make = numpy_scan
        if request.param == "compiled":
            module = pytest.importorskip("mcdist.stats.streaming.compiled_scan")
            patch.setattr(module, "_quicker", lambda *_: True)
            make = module.compiled(cache=True)
        patch.setattr(Scans, "make", make)
        yield request.param


def test_a_scan_that_adds_in_another_order_does_not_serve(monkeypatch):
    module = pytest.importorskip("mcdist.stats.streaming.compiled_scan")
    monkeypatch.setattr(module, "_quicker", lambda *_: True)
    plain = numpy_scan(2**14, 64)

    def other(values, row):
        plain(values, row)
        return np.square(values - values[0])[::-1].cumsum()[-1]

    assert module.serves(plain, 2**14, 64)
    assert not module.serves(other, 2**14, 64)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(130, 20_000), st.sampled_from([1, 7, 64]), st.integers(0, 99))
def test_scans_give_the_bits_of_measure(maker, size, slices, seed):
    form, rng = Form(1, slices), np.random.default_rng(seed)
    batches = [kind(rng.standard_normal(size)) for kind in KINDS]
    scans = Scans(form, size)
    assert scans._scan.__qualname__.startswith(maker)
    for batch in batches:
        batch.flags.writeable = False
        scans.add(batch)
    expected = measure(form, np.array(batches, float)[None, :, None])
    assert scans.take().data.tobytes() == expected.data.tobytes()


@pytest.mark.parametrize("shape", [(), (1,)])
def test_a_run_has_one_digest_with_scans_and_without(maker, monkeypatch, shape):
    def changing(rng, n, scale):
        x = scale * rng.random((n, *shape))
        if x.flat[0] < 0.02:
            raise ValueError("unlucky")
        return x > 0.5 if x.flat[1] < 0.02 else x

    def digest():
        job, options = mcdist.IID(changing, batch_size=4096), {"workers": 1, "on_error": "record"}
        with pytest.warns(mcdist.MonteCarloWarning):
            return mcdist.run(job, 2_500_000, seed=1, sweep={"scale": [1, 2]}, **options).digest

    scanned = digest()
    monkeypatch.setattr(tally, "SIZES", ())
    assert digest() == scanned
