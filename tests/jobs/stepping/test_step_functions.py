from typing import NamedTuple

import numpy as np
import pytest
from kernel_targets import assert_cuts_do_not_show, in_pieces, run

import mcdist
from mcdist.errors import InputError, OutputError
from mcdist.jobs.params import accepted
from mcdist.jobs.stepping.sampler import StepFailure
from mcdist.jobs.stepping.step_functions import check_params, is_step


def count(rng, x):
    x[0] += 1
    x[1] = rng.random()
    if x[0] == 1000:
        raise KeyError("the thousandth")
    return x


@pytest.fixture(scope="module")
def numba():
    return pytest.importorskip("numba")


@pytest.fixture(scope="module", params=["python", "compiled"])
def step(request):
    return count if request.param == "python" else pytest.importorskip("numba").njit(count)


def test_a_step_that_works_in_place_is_warmed_thinned_and_recorded(step):
    x = run(step, np.zeros(2), 100, warmup=7, thin=3).draws["x"].values
    assert x[2, :, 0].tolist() == list(range(10, 308, 3))
    np.testing.assert_equal(x[2, :, 1], mcdist.stream(1, 2).random(307)[9::3])


def test_cuts_do_not_show(step):
    assert_cuts_do_not_show(step, [np.zeros(2)])
    assert_cuts_do_not_show(step, [np.zeros(2)], observe=lambda x: {"odd": x[0] % 2 == 1, "x": x})


@pytest.mark.parametrize(("warm", "draws"), [([600, 600], [4]), ([10], [100, 400])])
def test_an_exception_names_its_step(step, warm, draws):
    with pytest.raises(StepFailure) as caught:
        in_pieces(step, [np.zeros(2)], warm, draws, thin=4)
    assert caught.value.step == 999
    assert isinstance(caught.value.__cause__, KeyError)


def test_an_exception_in_observe_names_its_step(step):
    with pytest.raises(StepFailure) as caught:
        in_pieces(step, [np.zeros(2)], [10], [40], thin=2, observe=lambda x: 1 / (int(x[0]) - 30))
    assert caught.value.step == 29


def test_a_step_that_returns_nothing(numba):
    for step in (lambda rng, x: None, numba.njit(lambda rng, x: None)):
        with pytest.raises(OutputError, match="returned None"):
            run(step, 0.0, 5)


def test_params_go_to_the_functions_that_name_them():
    params = {"a": 1, "b": 2}
    assert accepted(lambda rng, *, b: 0, params) == {"b": 2}
    assert accepted(lambda rng, **rest: 0, params) == params
    check_params(lambda rng, x, a: x, params, lambda rng, b: 0, None)
    with pytest.raises(InputError, match="'b'"):
        check_params(lambda rng, x, a, beta=1: x, params)
    assert is_step(count) and not is_step(3) and not is_step(mcdist.kernels.Slice)


class Walker(NamedTuple):
    steps: int
    place: float


def test_a_compiled_named_tuple_with_params_and_mixed_outputs(numba):
    def step(rng, state, drift):
        return Walker(state.steps + 1, state.place + drift + rng.random())

    def observe(state, unit):
        return {"steps": state.steps, "both": np.array([state.place, state.place / unit])}

    def go(step, observe, drift):
        params = {"unit": 2.0, "drift": drift}
        return run(step, Walker(0, 0), 100, warmup=3, observe=observe, params=params)

    fast = numba.njit(step), numba.njit(observe)
    result = go(*fast, 0.5)
    assert result.digest == go(step, observe, 0.5).digest
    assert result.draws["steps"].dtype == np.int64
    with numba.core.event.install_recorder("numba:compile") as recorder:
        assert go(*fast, 0.25).digest != result.digest
    assert not recorder.buffer
    assert go(fast[0], observe, 0.5).digest == result.digest


def test_a_compiled_state_may_change_its_shape_only_if_it_is_observed(numba):
    @numba.njit
    def grow(rng, x):
        return np.empty(len(x) + (rng.random() < 0.2))

    lengths = in_pieces(grow, [np.zeros(1)], [2], [60], observe=len)
    np.testing.assert_equal(lengths, in_pieces(grow.py_func, [np.zeros(1)], [2], [60], observe=len))
    with pytest.raises(OutputError, match="shape of output 'x' changed"):
        in_pieces(grow, [np.zeros(1)], [2], [60])


def test_what_numba_cannot_take_is_explained(numba):
    with pytest.raises(OutputError, match="named tuple"):
        run(numba.njit(lambda rng, x: x), {"a": 1.0, "b": np.ones(2)}, 5)
    with pytest.raises(OutputError, match="Numba could not compile"):
        run(numba.njit(lambda rng, x: rng.dirichlet(x)), np.ones(2), 5)
