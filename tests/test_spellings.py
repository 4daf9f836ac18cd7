"""An argument that has two spellings means the same in each, and refuses both at once."""

import functools
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mcdist
from mcdist import InputError, methods, plot

pytestmark = pytest.mark.filterwarnings("error::mcdist.MonteCarloWarning")


def total(u):
    return u.sum(axis=-1)


def tuned(**limits):
    family = methods.Family(lambda mean: stats.norm(mean), 0.5, pilot=200, **limits)
    return methods.importance(lambda x: x > 2, stats.norm(), family)


BOXES = [
    functools.partial(getattr(methods, name), total, 2)
    for name in ("crude", "antithetic", "latin_hypercube", "sobol", "stratified")
]
ANNEAL = functools.partial(methods.anneal, total, np.array([0.5, 2.5]), steps=20)
JOBS = [
    *((make, [(0, 1), (2, 3)], {"low": [0, 2], "high": [1, 3]}) for make in BOXES),
    (BOXES[0], (0, 3), {"high": 3}),
    (BOXES[0], [(-1, 1), (0, 1)], {"low": [-1, 0]}),
    (ANNEAL, ([0, 2], [1, 3]), {"low": [0, 2], "high": [1, 3]}),
    (ANNEAL, (0, np.inf), {"low": 0}),
    (tuned, (0, 1), {"low": 0, "high": 1}),
    (tuned, (-np.inf, 1), {"high": 1}),
]


@pytest.mark.parametrize(("make", "bounds", "ends"), JOBS)
def test_a_job_spelt_either_way_has_one_digest_and_one_store(make, bounds, ends, tmp_path):
    run = functools.partial(mcdist.run, seed=1, workers=1)
    n = 4 if make is ANNEAL else 512
    run(make(bounds=bounds), n, store=tmp_path)
    resumed = run(make(**ends), 2 * n, store=tmp_path)
    assert resumed.digest == run(make(bounds=bounds), 2 * n).digest
    assert resumed.digest == run(make(**ends), 2 * n).digest
    with pytest.raises(InputError, match="but not both"):
        make(bounds=bounds, **ends)


@pytest.mark.parametrize(
    ("ends", "words"),
    [
        ({"low": [0, 0, 0]}, "a list of 2"),
        ({"high": "far"}, "a list of 2"),
        ({"low": 1}, "axis 0 the range"),
        ({"high": np.inf}, "must be finite"),
    ],
)
def test_ends_that_make_no_box(ends, words):
    with pytest.raises(InputError, match=words):
        methods.crude(total, 2, **ends)


def test_the_ends_of_a_density():
    values = np.random.default_rng(1).random((2, 1, 300))
    draws = xr.Dataset({name: (("chain", "draw"), x) for name, x in zip("ab", values, strict=True)})
    density = functools.partial(mcdist.density, draws, at=[[0.01, 0.99]])
    assert density(low=0, high=[None, 1]).identical(density(bounds=[(0, None), (0, 1)]))
    assert density(low={"a": 0}).identical(density(bounds={"a": (0, None)}))
    assert not density(low={"a": 0}).identical(density())
    for ends, words in [({"low": [0, 0, 0]}, "low must"), ({"low": 0, "bounds": {}}, "not both")]:
        with pytest.raises(InputError, match=words):
            density(**ends)


def test_the_ends_of_hoeffdings_interval():
    result = mcdist.run(mcdist.IID(lambda rng, n: rng.random(n)), 100, seed=1, workers=1)
    summary = functools.partial(result.summary, interval="hoeffding")
    assert summary(low=0, high=2).equals(summary(bounds=(0, 2)))
    for ends, words in [({"low": 0}, "low and high must"), ({"low": 0, "bounds": (0, 1)}, "both")]:
        with pytest.raises(InputError, match=words):
            summary(**ends)


@pytest.mark.filterwarnings("ignore::mcdist.MonteCarloWarning")
def test_var_names_and_var():
    a, b = np.random.default_rng(1).normal(size=(2, 2, 300))
    draws = {"a": a + np.array([[-9], [9]]), "b": b}
    found = mcdist.missing_mass(draws, var_names="b")
    assert found.sizes["mode"] == 1 and found.identical(mcdist.missing_mass(draws, var="b"))
    for spelling in ("var_names", "var"):
        assert plot.modes(draws, **{spelling: "b"}).axes[0].get_title("left").startswith("1 mode")
    for function in (mcdist.missing_mass, plot.modes):
        with pytest.raises(InputError, match="Pass only var_names"):
            function(draws, var_names="a", var="a")


def test_client_and_scheduler(tmp_path):
    job, missing = tmp_path / "job.py", str(tmp_path / "scheduler.json")
    job.write_text("import mcdist\njob = mcdist.IID(lambda rng, n: rng.random(n))\n")

    def refusal(*flags):
        command = [sys.executable, "-m", "mcdist", "run", job, "-n", "9", "--workers", "1", *flags]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert done.returncode == 2
        return done.stderr

    assert refusal("--client", missing) == refusal("--scheduler", missing)
    assert "Pass only --client" in refusal("--client", missing, "--scheduler", missing)
