import runpy
from pathlib import Path

import numba
import numpy as np
import pytest
from weighted_checks import assert_same_however_run, problems, run

import mcdist
from mcdist import InputError, methods
from mcdist.errors import OutputError

pytestmark = pytest.mark.filterwarnings("error", "ignore:Some outputs are NaN")


@numba.njit
def washboard(x):
    return np.sin(np.pi * x) ** 2 + 0.1 * x**2


@numba.njit
def nudge(rng, x):
    return x + rng.uniform(-0.2, 0.2)


def test_quick_cooling_mostly_misses_the_minimum_and_slow_cooling_finds_it():
    shares = []
    for steps in (int(np.log(1000) / np.log(1.005)), 100_000):
        job = methods.anneal(washboard, 10, nudge, steps=steps, beta=(0.1, 100))
        found = mcdist.optima(run(job, 40))
        assert found["starts"].sum() == 40 and len(set(found["x"].values.round())) == len(
            found["x"]
        )
        shares.append(found["starts"][abs(found["x"]) < 0.1].sum() / 40)
    assert shares[0] < 0.5 and shares[1] > 0.95


def test_compiled_and_plain_loops_agree():
    results = [
        run(methods.anneal(energy, 10, propose, steps=300), 3)
        for energy, propose in ((washboard, nudge), (washboard.py_func, nudge.py_func))
    ]
    np.testing.assert_allclose(*(result.draws["x"] for result in results), rtol=1e-9)


def test_berlin52(reference):
    tsp = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "travelling_salesman.py"))
    distance = tsp["distances_between"](tsp["read_cities"](reference / "tsplib" / "berlin52.tsp"))
    best = mcdist.optima(run(tsp["job"], 10, params={"distance": distance})).isel(optimum=0)
    assert best["energy"] == tsp["length"](best["x"].values, distance) == 7542
    assert sorted(best["x"].values) == list(range(52))


def test_its_own_steps_solve_rastrigin_compiled():
    @numba.njit
    def rastrigin(x, centre):
        return np.sum((x - centre) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - centre)))

    job = methods.anneal(rastrigin, bounds=(-5.12, np.full(5, 5.12)), steps=30_000)
    result = run(job, 10, params={"centre": 1.3})
    best = mcdist.optima(result).isel(optimum=0)
    assert np.allclose(best["x"], 1.3, atol=0.01) and best["starts"] >= 5 and result.check().ok


def test_its_own_steps_follow_a_narrow_slanting_valley():
    job = methods.anneal(lambda p: 1e3 * (p[0] - p[1]) ** 2 + (p[0] - 1) ** 2, bounds=([-5, -5], 5))
    assert abs(run(job, 3).draws["x"] - 1).max() < 0.1


def test_failed_starts_are_left_out():
    def init(rng):
        if rng.random() < 0.3:
            raise RuntimeError("no start")
        return rng.normal()

    with pytest.warns(mcdist.MonteCarloWarning, match="failed"):
        result = run(methods.anneal(abs, init, steps=50), 20, on_error="record")
    found = mcdist.optima(result)
    assert found["starts"].sum() == 20 - len(result.failures) < 20
    assert (result.draws["energy"].sel(draw=found["draw"].values).values == found["energy"]).all()


def test_bounds_hold_and_a_state_may_be_a_dict():
    job = methods.anneal(
        lambda s: s["a"] + (s["b"] ** 2).sum(), {"a": 2, "b": [3, 3]}, bounds=(1, 4), steps=1000
    )
    best = mcdist.optima(run(job, 3)).isel(optimum=0)
    assert 1 <= best["a"] < 1.01 and best["energy"] == pytest.approx(3, abs=0.02)


@pytest.mark.parametrize("local", [True, False])
def test_the_best_state_seen_is_kept_not_the_last(local):
    weights, seen = np.random.default_rng(0).normal(size=12), []

    def energy(spins):
        return float(weights @ spins)

    def propose(rng, spins):
        i = rng.integers(12)
        return i, -2 * weights[i] * spins[i]

    def flip(spins, i):
        spins[i] *= -1
        seen.append(energy(spins))
        return spins

    moves = {"propose": propose, "apply": flip}
    moves = moves if local else {"propose": lambda rng, spins: flip(spins, rng.integers(12))}
    draws = run(methods.anneal(energy, [1] * 12, steps=200, beta=[0], **moves), 1).draws
    assert draws["energy"].item() == min(seen[-200:]) == energy(draws["x"].values[0]) < seen[-1]


def test_starts_are_counted_and_the_unseen_chance_is_good_turings(tmp_path):
    job = methods.anneal(lambda k: k, lambda rng, p: rng.geometric(p), lambda rng, k: k, steps=1)
    result, loaded = assert_same_however_run(job, 40, tmp_path, sweep={"p": [0.9, 0.05]})
    for p in (0.9, 0.05):
        values, counts = np.unique(result.draws["x"].sel(p=p), return_counts=True)
        found = mcdist.optima(loaded).sel(p=p).dropna("optimum")
        assert (found["x"] == values).all() and (found["starts"] == counts).all()
        assert found["unseen_upper"] > found["unseen"] == (counts == 1).sum() / 40
        assert loaded.check().table.loc[("reached_least", p), "mean"] == counts[0] / 40


def test_mirror_optima_differ_by_state_but_not_by_energy():
    job = methods.anneal(
        lambda x: (x**2 - 1) ** 2, bounds=(-2, 2), steps=400, beta=lambda i: 1.05**i
    )
    result = run(job, 12)
    assert mcdist.optima(result).sizes["optimum"] == 2
    assert mcdist.optima(result, by="energy", tolerance=1e-3).sizes["optimum"] == 1


def test_any_state_with_observe_and_the_findings():
    def grow(rng, word):
        return word + "ab"[rng.integers(2)]

    job = methods.anneal(lambda w: -w.count("a"), "", grow, steps=9, observe=len)
    assert "lone_optimum" in problems(run(job, 1))
    with pytest.raises(InputError, match="Pass observe"):
        run(methods.anneal(lambda w: -w.count("a"), "", grow, steps=9), 1)
    nowhere = run(methods.anneal(lambda x: np.inf, 0.0, steps=5), 3)
    assert problems(nowhere) == {"nonfinite"} and mcdist.optima(nowhere).sizes["optimum"] == 0


@pytest.mark.parametrize(
    ("energy", "options", "words"),
    [
        (abs, {"init": None}, "needs init"),
        (abs, {"beta": (100, 0.1)}, "first <= last"),
        (abs, {"beta": [1, 2], "steps": 1}, "at most one for each"),
        (abs, {"bounds": (2, 3)}, "outside bounds"),
        (abs, {"bounds": [(0, 1), (0, 1)]}, "each low below"),
        (abs, {"scale": [1, 2]}, "has 1 coordinates"),
        (lambda x: np.nan, {}, "NaN or -inf"),
        (lambda x: [x, x], {}, "one real number"),
        (abs, {"propose": lambda rng, x: None}, "returned None"),
        (abs, {"propose": lambda rng, x: (1, 1)}, "pass apply too"),
        (abs, {"propose": lambda rng, x: (1, -1), "apply": lambda x, c: x + c}, "less the old"),
    ],
)
def test_bad_input(energy, options, words):
    with pytest.raises(InputError, match=words):
        run(methods.anneal(energy, **{"init": 1.0, "steps": 10} | options), 1)


def test_an_energy_that_works_in_place_cannot_move_the_optimum():
    def energy(x):
        x -= 3
        return x @ x

    job = methods.anneal(energy, np.zeros(2), steps=1000)
    found = mcdist.optima(mcdist.run(job, 2, seed=1, workers=1))
    assert found["x"].values[0] == pytest.approx([3, 3], abs=0.05)
    job = methods.anneal(energy, np.zeros(2), propose=lambda rng, x: x + rng.normal(size=2))
    with pytest.raises(OutputError, match="in place"):
        mcdist.run(job, 2, seed=1, workers=1)
