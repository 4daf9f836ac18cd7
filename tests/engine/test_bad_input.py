import functools
import random
import threading
import traceback

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from core_models import ar1, bridge, dispersed

import mcdist
from mcdist import IID, Chains, InputError, MonteCarloWarning


def run(job, n=200, **options):
    return mcdist.run(job, n, **{"seed": 1, "workers": 1} | options)


def once(fn, **options):
    return IID(fn, vectorized=False, **options)


BAD_OUTPUTS = [
    (IID(lambda rng, n: rng.random(n + 1)), r"shape \(201,\).*200 samples"),
    (IID(lambda rng, n: rng.random()), "vectorized=False"),
    (IID(lambda rng, n: (rng.random(n), rng.random(n))), "as a dict"),
    (IID(lambda rng, n: None), "return statement"),
    (IID(lambda rng, n: {}), "empty dict"),
    (IID(lambda rng, n: np.zeros((n, 0))), "is empty"),
    (IID(lambda rng, n: np.ma.masked_less(rng.random(n), 0.5)), "masked"),
    (IID(lambda rng, n: {"draw": rng.random(n)}), "'draw' cannot be used"),
    (IID(lambda rng, n: {"a/b": rng.random(n)}), "slash"),
    (IID(lambda rng, n: {3: rng.random(n)}), "not a string"),
    (IID(lambda rng, n: rng.random((n, 2)), dims={"y": "k"}), "dims names 'y'"),
    (IID(lambda rng, n: rng.random((n, 2)), dims={"x": "k"}, coords={"k": [1]}), "length 2"),
    (IID(lambda rng: rng.random()), "vectorized=False"),
    (once(lambda rng: b"text"), "holds bytes"),
    (once(lambda rng: {}), "empty dict"),
    (IID(lambda rng, n: rng.random(n).astype(object)), "astype"),
    (IID(lambda rng, n: np.zeros(n, "f8,i8")), "structured"),
    (Chains(lambda rng, x: None, 0.0), "returned None"),
    (Chains(ar1, lambda rng: None), "init returned None"),
    (Chains(lambda x: -(x**2), 0.0), "RandomWalk"),
    (Chains(ar1, dispersed, warmup=10**7, observe=lambda x: {"chain": x}), "'chain' cannot"),
]


@pytest.mark.parametrize(("job", "words"), BAD_OUTPUTS)
def test_unusable_outputs(job, words):
    with pytest.raises(InputError, match=words):
        run(job)


@pytest.mark.parametrize("on_error", ["raise", "record"])
@pytest.mark.parametrize(
    ("job", "words"),
    [
        (IID(lambda rng, n: rng.random((n, rng.integers(1, 3))), batch_size=5), "shape of output"),
        (once(lambda rng: rng.random(rng.integers(1, 3))), "shape of output 'x' changed"),
        (once(lambda rng: {rng.choice(["a", "b"]).item(): 1.0}), "names changed"),
        (once(lambda rng: dict.fromkeys("ab" if rng.random() < 0.95 else "ba", 1)), "same order"),
        (Chains(lambda rng, x: [*x, 1.0], [], warmup=0), "shape of output 'x' changed"),
    ],
)
def test_changing_outputs_are_a_fault_of_the_job(job, words, on_error):
    with pytest.raises(InputError, match=words):
        run(job, on_error=on_error)


@pytest.fixture
def no_cluster(monkeypatch):
    def refuse(count):
        raise AssertionError("a cluster was started")

    monkeypatch.setattr("mcdist.engine.cluster.local.Workers", refuse)


@pytest.mark.parametrize(("job", "words"), [*BAD_OUTPUTS[::4], BAD_OUTPUTS[-1]])
def test_faults_come_back_from_workers(cluster, job, words):
    with pytest.raises(InputError, match=words):
        run(job, workers=None, client=cluster[0])


def test_a_job_that_cannot_be_serialised(no_cluster):
    lock = threading.Lock()
    job = IID(lambda rng, n: rng.random(n) + lock.locked())
    with pytest.raises(InputError, match="cannot be serialised.*lock"):
        run(job, workers=2)
    assert run(job).complete


@pytest.mark.parametrize("here", [True, False])
def test_draws_that_will_not_fit(cluster, here):
    where = {} if here else {"workers": None, "client": cluster[0]}
    wide = Chains(lambda rng, x: x, np.zeros(10**4), warmup=10**9)
    for job, n in [(IID(bridge, keep=True), 10**13), (once(lambda rng: np.zeros(10**5)), 10**8)]:
        with pytest.raises(InputError, match="will not fit in memory.*keep=False"):
            run(job, n, **where)
    with pytest.raises(InputError, match="will not fit in memory.*thin"):
        run(wide, 10**8, **where)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n": 0}, "n must be at least 1"),
        ({"n": 1.5}, "whole number"),
        ({"n": float("nan")}, "whole number"),
        ({"n": "100"}, "whole number"),
        ({"n": 10**15}, "streams"),
        ({"seed": -1}, "seed"),
        ({"seed": True}, "seed"),
        ({"job": bridge}, "mcdist.IID"),
        ({"workers": 0}, "workers must be at least 1"),
        ({"client": "x:1"}, "not both"),
        ({"workers": None, "client": 4}, "pass workers"),
        ({"workers": None, "client": "absent.json"}, "scheduler file"),
        ({"params": {"typo": 1}}, "typo"),
        ({"params": [1]}, "params must be a dict"),
        ({"sweep": {"a": []}}, "is empty"),
        ({"sweep": {"a": 3}}, "must be a list"),
        ({"sweep": {"a": [1, 1]}}, "repeats"),
        ({"sweep": {"a": [[1], [2]]}}, "all numbers"),
        ({"sweep": {"a": [1]}, "params": {"a": 1}}, "both params and sweep"),
        ({"shard": (0, 2)}, "needs a store"),
        ({"until": 0.01}, "Precision"),
        ({"on_error": "ignore"}, "on_error must be one of"),
        ({"time_limit": "soon"}, "duration"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(InputError, match=words):
        run(**{"job": IID(bridge)} | options)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: IID(3.0), "fn must be a function"),
        (lambda: IID(bridge, batch_size=0), "batch_size"),
        (lambda: IID(bridge, keep="yes"), "True or False"),
        (lambda: Chains(ar1), "one of init"),
        (lambda: Chains(ar1, 0.0, starts=[0.0]), "one of init"),
        (lambda: Chains(ar1, starts=[0.0], chains=2), "starts has 1"),
        (lambda: Chains(ar1, starts=pd.DataFrame(np.ones((4, 2)))), "its rows"),
        (lambda: Chains(ar1, 0.0, thin=0), "thin"),
        (lambda: Chains(ar1, 0.0, warmup=-1), "warmup"),
        (lambda: Chains(None, 0.0), "step must be"),
    ],
)
def test_bad_jobs(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_non_finite_outputs_are_counted_and_kept():
    job = IID(
        lambda rng, n: {"a": np.where(rng.random(n) < 0.1, np.nan, 1), "b": np.ones(n)}, keep=True
    )
    count = (mcdist.stream(1, 0).random(200) < 0.1).sum()
    with pytest.warns(MonteCarloWarning, match=rf"NaN or infinite \({count} in 'a'\)"):
        result = run(job)
    assert result.draws["a"].isnull().sum() == count
    assert not result.check().ok


def test_an_exception_keeps_its_type_and_traceback_and_names_its_place():
    def counting(rng, x, limit):
        return x + 1 + 0 / (x - limit)

    with pytest.raises(ZeroDivisionError) as caught:
        run(Chains(counting, starts=[200, 0], warmup=100), sweep={"limit": [-1, 130]})
    text = "".join(traceback.format_exception(caught.value))
    assert "in counting" in text
    assert "chain 1 (stream 1 of seed 1), at step 130 (draw 30), with limit=130" in text


OWN = np.random.default_rng(0)
FROZEN = scipy.stats.norm()
FROZEN.random_state = 0


VECTORIZED = np.vectorize(lambda u: u + OWN.random())


@functools.cache
def own():
    return OWN


def carrying(rng, state):
    return state[0] + state[1].normal(), state[1]


class Model:
    def __init__(self):
        self.source = random.Random(0)

    def __call__(self, rng):
        return self.source.random()


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (IID(lambda rng, n: np.random.rand(n)), "NumPy's global"),
        (IID(lambda rng, n: rng.random(n) + scipy.stats.norm.rvs(size=n)), "NumPy's global"),
        (once(lambda rng: random.random()), "Python's global"),
        (once(lambda rng: np.random.rand() if rng.random() < 0.05 else 0.0), "NumPy's global"),
        (Chains(ar1, lambda rng: np.random.rand(2)), "NumPy's global"),
        (IID(lambda rng, n: OWN.random(n)), "captured"),
        (IID(lambda rng, n: FROZEN.rvs(n)), "captured"),
        (once(Model()), "captured"),
        (IID(lambda rng, n: VECTORIZED(rng.random(n))), "captured"),
        (IID(lambda rng, n: rng.random(n) + own().random(n)), "captured"),
        (Chains(carrying, lambda rng: (rng.random(), OWN), observe=lambda s: s[0]), "captured"),
        (Chains(carrying, (0.0, OWN), observe=lambda s: s[0]), "captured"),
        (once(lambda rng: np.random.default_rng().random(9)), "two different answers"),
        (IID(lambda rng, n: np.random.default_rng(0).random(n), batch_size=64), "duplicated"),
        (Chains(lambda rng, s: s, lambda rng: (a := np.zeros(3), a[1:]), observe=len), "share mem"),
    ],
)
def test_randomness_from_elsewhere_is_named(job, words):
    with pytest.warns(MonteCarloWarning, match=words):
        result = run(job)
    assert any(words in finding.message for finding in result.check().findings)


@pytest.mark.filterwarnings("error")
def test_a_captured_generator_that_is_not_used_is_no_hazard():
    assert run(IID(lambda rng, n: FROZEN.rvs(n, random_state=rng))).check().ok


def test_a_set_in_the_state_earns_only_a_warning():
    with pytest.warns(MonteCarloWarning, match="holds a set"):
        result = run(Chains(lambda rng, s: s, {1, 2}, observe=len))
    assert "hazard" not in [finding.code for finding in result.check().findings]


TABLE = np.ones((3, 3))
ROW, KINDS = TABLE[0], {"a", "b"}


class Walker:
    x = 0.0

    def move(self, rng):
        self.x = rng.normal() + TABLE.sum() + ROW.sum() + len(KINDS)
        return self


@pytest.mark.filterwarnings("error")
def test_what_a_states_methods_use_is_not_part_of_it():
    assert run(Chains(lambda rng, w: w.move(rng), Walker(), observe=lambda w: w.x)).complete
