from collections import namedtuple

import numpy as np
import pytest

import mcdist
from mcdist.errors import OutputError
from mcdist.jobs import batched
from mcdist.records.outputs import snapshot, stack

numba = pytest.importorskip("numba")
inline = pytest.importorskip("mcdist.streams.inline")
Walk = namedtuple("Walk", "end up path pair both")


@numba.njit
def shifted(rng, n, scale=2.0):
    return n + scale * rng.random()


@numba.njit
def walk(rng):
    a, b = rng.random(), rng.random()
    path = np.empty((2, 3), np.float32)
    path[0, 0], path[0, 1], path[0, 2], path[1, 0], path[1, 1], path[1, 2] = a, b, 1, 2, 3, 4
    return Walk(a + b, a > b, path.T, (1, b), [a, b])


@numba.njit
def by_name(rng):
    return {"a": rng.standard_normal(), "b": float(rng.random(dtype=np.float32))}


@pytest.mark.parametrize("fn", [walk, by_name])
def test_outputs_are_those_of_replicates_made_in_turn(fn):
    given, rng = mcdist.stream(1, 0), mcdist.stream(1, 0)
    assert inline.serves(given)
    ours = mcdist.batched(fn)(given, 5)
    expected = stack([snapshot(fn.py_func(rng)) for _ in range(5)])
    assert given.bit_generator.state == rng.bit_generator.state
    assert list(ours) == list(expected)
    for name, array in expected.items():
        np.testing.assert_array_equal(ours[name], array, strict=True)


def test_a_sweep_compiles_once_and_may_name_a_parameter_n():
    job = mcdist.IID(mcdist.batched(shifted), batch_size=100, keep=True)
    result = mcdist.run(job, 150, sweep={"n": [1.0, 5.0]}, seed=3, workers=1)
    u = np.concatenate([mcdist.stream(3, 0).random(100), mcdist.stream(3, 1).random(50)])
    assert np.array_equal(result.draws["x"].T, [1 + 2 * u, 5 + 2 * u])
    assert len(shifted.signatures) == 1


def test_it_runs_on_workers_and_extends_a_store(tmp_path):
    job, options = mcdist.IID(mcdist.batched(shifted), batch_size=100), {"params": {"n": 1.0}}
    mcdist.run(job, 250, seed=3, store=tmp_path / "s", workers=1, **options)
    again = mcdist.IID(mcdist.batched(shifted), batch_size=100)
    longer = mcdist.run(again, 1000, seed=3, store=tmp_path / "s", workers=2, **options)
    assert longer.digest == mcdist.run(job, 1000, seed=3, workers=1, **options).digest


def test_a_shape_that_changes_is_refused():
    ragged = numba.njit(lambda rng: np.empty(1 + (rng.random() < 0.5)))
    with pytest.raises(OutputError, match="shape or the names of a replicate changed"):
        mcdist.batched(ragged)(mcdist.stream(1, 0), 100)


def test_an_output_that_is_no_number_is_refused():
    with pytest.raises(OutputError, match="return a number, an array"):
        mcdist.batched(numba.njit(lambda rng: None))(mcdist.stream(1, 0), 3)


def test_bad_functions_and_params_are_refused_before_compiling():
    with pytest.raises(mcdist.InputError, match="numba.njit"):
        mcdist.batched(lambda rng: 1.0)
    with pytest.raises(mcdist.InputError, match="needs a numpy.random.Generator"):
        mcdist.batched(shifted)(7, 10, n=1.0)
    with pytest.raises(mcdist.InputError, match="generator first"):
        mcdist.batched(numba.njit(lambda: 1.0))
    with pytest.raises(mcdist.InputError, match="shifted.*missing.*'n'"):
        mcdist.run(mcdist.IID(mcdist.batched(shifted)), 10)
    with pytest.raises(mcdist.InputError, match="unexpected.*'width'"):
        mcdist.run(mcdist.IID(mcdist.batched(shifted)), 10, params={"n": 1, "width": 2})


def test_a_generator_that_reaches_python_is_the_real_one():
    @numba.njit
    def mixed(rng):
        first = rng.random()
        with numba.objmode(second="f8"):
            second = rng.random()
        return first - second

    u = mcdist.stream(1, 0).random((4, 2))
    assert np.array_equal(mcdist.batched(mixed)(mcdist.stream(1, 0), 4), u[:, 0] - u[:, 1])
    other = [mcdist.stream(1, 0, rng="Philox") for _ in range(2)]
    u = other[0].random((4, 2))
    assert np.array_equal(mcdist.batched(mixed)(other[1], 4), u[:, 0] - u[:, 1])


@pytest.mark.parametrize(("call_seconds", "noted"), [(1.0, True), (1e-9, False)])
def test_check_points_to_it_when_calls_are_most_of_the_time(monkeypatch, call_seconds, noted):
    assert 0 < batched._call_seconds() < 1
    monkeypatch.setattr(batched, "_call_seconds", lambda: call_seconds)
    monkeypatch.setattr(batched, "_SLOWEST_CALL", np.inf)
    for fn, expected in [(shifted, noted), (shifted.py_func, False)]:
        job = mcdist.IID(fn, vectorized=False, batch_size=300)
        report = mcdist.check(mcdist.run(job, 900, params={"n": 1.0}, seed=1, workers=1))
        assert any(f.code == "call_overhead" and f.note for f in report.findings) == expected
