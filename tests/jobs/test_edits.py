"""Jobs that change their params, and `observe` functions that change the state."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import mcdist
from mcdist import IID, Chains, MonteCarloWarning, kernels

pytestmark = pytest.mark.filterwarnings("error::mcdist.MonteCarloWarning")


def run(job, n, **options):
    return mcdist.run(job, n, seed=1, workers=1, **options)


@pytest.mark.parametrize("make", [np.ones, lambda k: [1.0] * k, lambda k: pd.Series([1.0] * k)])
def test_each_call_gets_the_params_as_they_were_given(make):
    def editing(rng, rates, factor):
        if (u := rng.random()) < 0.2:
            rates[0] *= factor
        return u * rates[0]

    def tidy(rng, rates, factor):
        return editing(rng, rates.copy(), factor)

    settings = {"params": {"rates": make(2)}, "sweep": {"factor": [2, 4]}}
    with pytest.warns(MonteCarloWarning, match="changes its parameter 'rates'"):
        result = run(IID(editing, vectorized=False), 60, **settings)
    assert result.digest == run(IID(tidy, vectorized=False), 60, **settings).digest
    assert list(settings["params"]["rates"]) == [1, 1]


def test_a_huge_parameter_is_read_only(monkeypatch):
    monkeypatch.setattr("mcdist.jobs.own_params.MOST_COPIED", 8)
    table = np.ones(2)
    with pytest.raises(ValueError, match="read-only"):
        run(IID(lambda rng, n, table: table.fill(0)), 9, params={"table": table})
    assert table.flags.writeable and table.all()


def test_a_generator_in_params_is_not_copied_into_giving_one_number():
    job = IID(lambda rng, held: held["own"].random(), vectorized=False)
    with pytest.warns(MonteCarloWarning, match="captured"):
        run(job, 9, params={"held": {"own": np.random.default_rng(0)}})


def test_a_step_may_use_a_parameter_as_scratch_but_not_as_memory():
    def scratch(rng, x, buffer):
        return x / 2 + rng.random(out=buffer).sum()

    def memory(rng, x, buffer):
        buffer += rng.random()
        return buffer.sum()

    buffer = np.zeros(3)
    run(Chains(scratch, 0.0), 300, params={"buffer": buffer})
    with pytest.warns(MonteCarloWarning, match="changes its parameter 'buffer'"):
        assert not run(Chains(memory, 0.0), 300, params={"buffer": buffer}).check().ok
    assert not buffer.any()


def halved(x):
    x *= 0.5
    return x


def step(rng, x):
    return x / 2 + rng.normal(size=1)


WALK = kernels.MetropolisHastings(lambda x: -x @ x / 2, lambda rng, x: x + rng.normal(size=1))


@pytest.mark.parametrize("move", [step, WALK])
def test_observe_does_not_move_an_array(move):
    edited, plain = (run(Chains(move, np.ones(1), observe=f, warmup=9), 99) for f in (halved, None))
    assert np.array_equal(edited.draws["x"], plain.draws["x"] / 2)


def test_observe_may_not_edit_other_states():
    job = Chains(lambda rng, s: [step(rng, s[0])], [np.ones(1)], observe=lambda s: halved(s[0]))
    with pytest.raises(mcdist.InputError, match="observe changed the state"):
        run(job, 9, on_error="record")


def test_a_librarys_object_that_init_has_just_made_is_not_copied():
    fragile = type("Grid", (), {"__module__": "pytest", "__deepcopy__": lambda self, memo: None})
    job = Chains(lambda rng, s: s, lambda rng: fragile(), observe=lambda s: s is not None, warmup=0)
    assert run(job, 9).draws["x"].all()


class Tank:
    level = 0


tank = Tank()


def test_a_param_is_copied_though_an_attribute_has_its_global_name():
    def fill(rng, site):
        site.tank.level += 1
        return site.tank.level

    with pytest.warns(MonteCarloWarning, match="changes its parameter 'site'"):
        result = run(IID(fill, vectorized=False), 5, params={"site": SimpleNamespace(tank=tank)})
    assert (result.draws["x"].values.tolist(), tank.level) == ([1] * 5, 0)
