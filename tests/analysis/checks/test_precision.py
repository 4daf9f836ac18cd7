import dataclasses
import itertools
import json
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known_chains import ar1_job, run

import mcdist
from mcdist import IID, Precision
from mcdist.records.spec import Spec

pytestmark = pytest.mark.filterwarnings("ignore::mcdist.MonteCarloWarning")


def reach(result, name="x"):
    row = result.summary().loc[name]
    return max(row.ci_high - row["mean"], row["mean"] - row.ci_low)


@given(st.sampled_from(["iid", "chains"]), st.integers(1, 2**14), st.integers(1, 10**12))
def test_counts_are_fixed_whole_batches_that_end_at_the_cap(kind, batch, cap):
    spec = Spec(kind, 1, "PCG64", "spawn", batch, True)
    counts, longer = (list(Precision(atol=1)._counts(spec, n)) for n in (cap, 7 * cap))
    assert counts[-1] == cap and counts[:-1] == longer[: len(counts) - 1]
    assert all(count % batch == 0 and count >= 1000 for count in counts[:-1])
    assert all(a < b <= 1.25 * a + batch for a, b in itertools.pairwise(counts))


def test_independent_samples_stop_soon_after_they_are_precise():
    job = IID(lambda rng, n: rng.normal(5, 2, n), batch_size=100)
    needed = (1.96 * 2 / 0.02) ** 2
    for precision in (Precision(atol=0.02), Precision(rtol=0.004), Precision(atol=0.02, rtol=1e-9)):
        result = run(job, 10**8, until=precision)
        assert 0.95 * needed < result.n < 1.35 * needed and reach(result) < 0.0201
    assert run(job, 10**8, until=Precision(atol=100)).n == 1000
    assert 5000 <= run(job, 10**8, until=Precision(ess=5000)).n < 6400


@pytest.mark.parametrize("keep", [True, False])
def test_chains_stop_when_precise_and_healthy(keep):
    result = run(ar1_job(0.8, keep=keep), 10**6, until=Precision(atol=0.05))
    assert 0.6 < result.n / (1.96**2 * 9 / 0.05**2 / 4) < 2
    assert reach(result) <= 0.05 and result.check().ok
    result = run(ar1_job(0.8, keep=keep), 10**6, until=Precision(ess=1000))
    assert result.summary().loc["x", "ess_bulk"] >= 1000 and result.n < 4500


def test_it_does_not_stop_on_chains_that_disagree():
    job = mcdist.Chains(lambda rng, x: np.sign(x) * (9 + rng.random()), starts=[-1, 1, 1, 1.0])
    result = run(job, 1000, until=Precision(atol=1000))
    assert result.n == 1000 and "never cross" in Precision(atol=1000)._judge(result).reason


@pytest.mark.parametrize("dtype", [bool, int])
def test_it_does_not_stop_on_no_hits_or_wait_for_a_constant(dtype):
    def draw(rng, n):
        return {"x": rng.random(n), "c": np.full(n, 2.5), "hit": np.zeros(n, dtype)}

    assert run(IID(draw), 10**5, until=Precision(rtol=0.1)).n == 10**5
    assert run(IID(draw), 10**5, until=Precision(rtol=0.1, var_names=["x", "c"])).n == 2**14
    job = ar1_job(0, observe=lambda x: {"x": x, "c": 1.0})
    assert run(job, 10**5, until=Precision(atol=0.5, ess=500)).n < 1000


def test_an_absolute_tolerance_waits_for_a_hit_but_not_for_a_miss():
    def stop(draw):
        return run(IID(draw), 10**5, until=Precision(atol=0.1)).n

    assert stop(lambda rng, n: rng.random(n) > 2) == 10**5
    assert stop(lambda rng, n: np.zeros(n)) == 10**5
    assert stop(lambda rng, n: {"a": 1.0 * (rng.random(n) > 0.5), "b": np.zeros(n)}) == 10**5
    assert stop(lambda rng, n: rng.random(n) < 2) == 2**14


def test_a_float_zero_beside_a_quantity_is_a_constant_unless_it_is_named():
    job = IID(lambda rng, n: {"x": rng.random(n), "z": np.zeros(n)})
    with pytest.warns(mcdist.MonteCarloWarning, match="z always 0"):
        result = mcdist.run(job, 10**5, seed=1, workers=1, until=Precision(rtol=0.1))
    assert result.n == 2**14 and result.summary().loc["z", "ci_high"] > 0
    assert run(job, 10**5, until=Precision(rtol=0.1, var_names=["x", "z"])).n == 10**5
    job = ar1_job(0, observe=lambda x: {"x": x, "z": 0.0})
    assert run(job, 2000, until=Precision(atol=0.5)).n < 1000
    job = IID(lambda rng, n, k: {"x": rng.random(n), "pay": np.maximum(rng.random(n) - k, 0)})
    assert run(job, 10**5, until=Precision(rtol=0.1), sweep={"k": [0.5, 2.0]}).n == 10**5


def test_it_does_not_stop_on_heavy_tails():
    job = IID(lambda rng, n: rng.standard_cauchy(n))
    assert run(job, 10**5, until=Precision(atol=1e6)).n == 10**5


def test_at_the_cap_it_says_how_much_more():
    result = run(IID(lambda rng, n: rng.normal(size=n)), 50_000, until=Precision(atol=0.001))
    (finding,) = result.check().problems
    needed = int(finding.message.split("n of about ")[1].split(":")[0].replace(",", ""))
    assert finding.code == "precision_unmet" and needed == pytest.approx(1960**2, rel=0.05)
    assert "add atol" in Precision(rtol=0.01)._judge(result).reason


def test_every_cell_of_a_sweep_must_be_precise():
    job = IID(lambda rng, n, sd: rng.normal(0, sd, n), batch_size=500)
    result = run(job, 10**7, until=Precision(atol=0.1), sweep={"sd": [0.1, 10.0]})
    assert 0.95 < result.n / 196**2 < 1.35
    assert "x at sd=10.0" in Precision(atol=0.01)._judge(result).reason


def test_it_is_plain_data_and_cheap_to_import():
    precision = Precision(rtol=np.float32(0.5), var_names="x")
    assert Precision(**json.loads(json.dumps(dataclasses.asdict(precision)))) == precision
    code = (
        "import sys, mcdist; mcdist.Precision(atol=1); print({'scipy', 'pandas'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    "options",
    [{}, {"atol": 0}, {"rtol": np.nan}, {"ess": "9"}, {"atol": True}, {"atol": 1, "var_names": 3}],
)
def test_bad_arguments(options):
    with pytest.raises(mcdist.InputError):
        Precision(**options)
