"""JAX and PyTorch arrays and other libraries' named tuples in a stored state."""

import sys

import numpy as np
import pytest

import mcdist
from mcdist.errors import StoreError
from mcdist.records.state_codec import decode, encode


def again(value):
    return decode(encode(value, {}), {})


def test_jax_arrays_keep_their_types_and_bits():
    jax = pytest.importorskip("jax")
    jnp = jax.numpy
    with jax.enable_x64(True):
        wide = jnp.array([0.1, 1 + 1e-12])
    arrays = [jnp.asarray(0.1), jnp.full(2, 3), jnp.array([0.1], jnp.bfloat16), jnp.array(True)]
    for old, new in zip([wide, *arrays], again([wide, *arrays]), strict=True):
        assert isinstance(new, jax.Array) and new.aval == old.aval
        assert np.asarray(new).tobytes() == np.asarray(old).tobytes()
    assert again(jax.random.key(5)) == jax.random.key(5)


def test_tensors_keep_their_types_and_what_they_share():
    torch = pytest.importorskip("torch")
    whole, weight = torch.arange(6.0).reshape(2, 3), torch.nn.Parameter(torch.ones(2))
    (3 * weight).sum().backward()
    short = torch.tensor(0.1, dtype=torch.bfloat16)
    a, column, same, w, s = again([whole, whole[:, 1], whole, weight, short])
    a[0, 1] = 9
    assert same is a and column.tolist() == [9, 4]
    assert type(w) is torch.nn.Parameter and w.requires_grad and w.grad.tolist() == [3, 3]
    assert s.dtype == torch.bfloat16 and s == short
    with pytest.raises(StoreError, match="Tensor"):
        again(torch.eye(2).to_sparse())


def test_a_blackjax_kernel_resumes_to_the_same_bits(tmp_path):
    blackjax, jax = pytest.importorskip("blackjax"), pytest.importorskip("jax")
    mala = blackjax.mala(lambda x: -0.5 * x @ x, step_size=0.5)
    move = jax.jit(lambda seed, state: mala.step(jax.random.key(seed), state)[0])
    job = mcdist.Chains(
        lambda rng, state: move(rng.integers(2**31), state),
        lambda rng: jax.jit(mala.init)(rng.normal(size=2)),
        chains=1,
        warmup=0,
        observe=lambda state: state.position,
    )
    options = {"seed": 1, "workers": 1}
    mcdist.run(job, 64, store=tmp_path / "s", **options)
    resumed = mcdist.run(job, 128, store=tmp_path / "s", **options)
    assert resumed.digest == mcdist.run(job, 128, **options).digest


@pytest.mark.parametrize(
    ("name", "words"),
    [
        (b'"this","s",[]', "not imported"),
        (b'"os","system",[]', "not imported"),
        (b'"decimal","DecimalTuple",["sign"]', "has changed"),
    ],
)
def test_stored_bytes_can_name_only_an_imported_named_tuple(name, words):
    import decimal

    assert again(decimal.Decimal(1).as_tuple()).digits == (1,)
    with pytest.raises(StoreError, match=words):
        decode(b'{"library":[' + name + b",[1]]}\0", {})
    assert "this" not in sys.modules


def test_a_library_that_the_step_imports_is_found(tmp_path, monkeypatch):
    def step(rng, state):
        import sched

        return sched.Event(state[0] + rng.normal(), *[0] * (len(sched.Event._fields) - 1))

    job = mcdist.Chains(step, (0.0,), chains=1, warmup=0, observe=lambda state: state[0])
    options = {"seed": 1, "workers": 1}
    mcdist.run(job, 64, store=tmp_path / "s", **options)
    # As on a worker that has not been asked to rehearse.
    monkeypatch.setattr("mcdist.engine.stored.identity.Identity.wants_probe", lambda *_: 0)
    monkeypatch.delitem(sys.modules, "sched")
    resumed = mcdist.run(job, 128, store=tmp_path / "s", **options)
    assert resumed.digest == mcdist.run(job, 128, **options).digest
