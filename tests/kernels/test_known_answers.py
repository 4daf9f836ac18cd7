import math
import runpy
from pathlib import Path

import numpy as np
import pytest
from kernel_targets import assert_mean, in_pieces, ising_exact, pair_logp, posterior, run

import mcdist
from mcdist import kernels

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize("name", ["eight_schools", "kidiq", "arK"])
@pytest.mark.parametrize(("kernel", "draws"), [(kernels.RandomWalk, 30_000), (kernels.Slice, 1000)])
def test_posteriordb_untuned(reference, name, kernel, draws):
    logp, dim, quantities, mean, error = posterior(reference, name)
    result = run(kernel(logp), lambda rng: rng.uniform(-2, 2, dim), draws, chains=1)
    x = quantities(result.draws["x"].values)
    assert_mean(x, mean, their_error=error, error_below=0.07 * x.std(axis=(0, 1)))


def field(spins, site):
    row, column = divmod(site, 4)
    across = spins[4 * row + (column + 1) % 4] + spins[4 * row + (column - 1) % 4]
    return across + spins[(site + 4) % 16] + spins[site - 4]


def energy_and_magnetisation(spins):
    return [-sum(spins[site] * field(spins, site) for site in range(16)) / 2, abs(sum(spins))]


def propose_flip(rng, spins, beta):
    site = int(16 * rng.random())
    return site, -2 * beta * spins[site] * field(spins, site)


def flip(spins, site):
    spins[site] *= -1
    return spins


def heat_bath(site):
    def draw(rng, spins, beta):
        return 1 if rng.random() < 1 / (1 + math.exp(-2 * beta * field(spins, site))) else -1

    return draw


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.LocalMetropolis(propose_flip, flip, moves=16),
        kernels.Gibbs({site: heat_bath(site) for site in range(16)}),
    ],
    ids=["metropolis", "gibbs"],
)
def test_ising_against_enumeration(kernel):
    settings = {"warmup": 100, "observe": energy_and_magnetisation, "params": {"beta": 0.35}}
    x = run(kernel, [1] * 16, 2000, **settings).draws["x"]
    assert_mean(x, ising_exact(0.35), error_below=0.4)


def test_pivot_chain_against_enumeration():
    def ends(walk):
        if len(walk) == 8:
            return [abs(walk[-1]) ** 2]
        sites = [walk[-1] + step for step in (1, 1j, -1, -1j)]
        return [end for site in sites if site not in walk for end in ends([*walk, site])]

    exact = ends([0])
    assert len(exact) == 2172
    job = runpy.run_path(str(EXAMPLES / "self_avoiding_walk.py"))["job"]
    result = mcdist.run(job, 1000, seed=1, params={"steps": 7}, workers=1)
    assert_mean(result.draws["end_to_end_squared"], np.mean(exact), error_below=0.3)


def test_tempering_finds_the_weights_of_modes_that_no_chain_started_in():
    weights, sds = np.array([0.1, 0.6, 0.3]), np.array([1.0, 1.3, 0.8])
    centres = np.array([[0, 0, 0, 0, 0], [12, 12, 12, 12, 12], [-20, 10, 0, -15, 5]])
    heights = np.log(weights / sds**5)

    def parts(x):
        return heights - 0.5 * ((x[..., np.newaxis, :] - centres) ** 2).sum(axis=-1) / sds**2

    kernel = kernels.Tempering(lambda x: np.logaddexp.reduce(parts(x), axis=1), vectorized=True)
    result = run(kernel, np.zeros(5), 10_000, chains=1)
    mode = parts(result.draws["x"].values).argmax(axis=-1)
    assert_mean(mode[..., np.newaxis] == np.arange(3), weights, error_below=0.06)
    stats = result.sample_stats
    assert (stats["round_trips"] > 30).all()
    assert stats["swap_rate"].min() > 0.3 and stats["swap_rate"].max() < 0.8
    np.testing.assert_allclose(stats["temperature"][:, [0, -1]], [[1, 1e4]])


def test_tempering_a_density_that_has_no_finite_mass_when_hot():
    kernel = kernels.Tempering(lambda x: -np.log1p(x * x), vectorized=True)
    result = run(kernel, 0.0, 3000, chains=1, warmup=300)
    assert_mean(result.draws["x"] > 2, 0.14758362, error_below=0.02)
    assert result.sample_stats["round_trips"] > 20


def test_an_emcee_ensemble_is_one_repeatable_chain():
    pytest.importorskip("emcee")
    example = runpy.run_path(str(EXAMPLES / "emcee_ensemble.py"))

    def ensembles(global_seed):
        np.random.seed(global_seed)
        start = np.random.default_rng(0).normal(size=(16, 2))
        return run(example["step"], start, 4, chains=3, warmup=0, observe=example["moments"])

    once, again = ensembles(1), ensembles(2)
    assert once.digest == again.digest
    assert once.draws["x"].shape == (3, 4, 2)
    assert len(np.unique(once.draws["x"][:, -1, 0])) == 3


@pytest.mark.parametrize(
    ("kernel", "last"),
    [
        (kernels.RandomWalk, -0.12039044454811626),
        (kernels.Slice, 1.6210888276778572),
        (kernels.Tempering, -0.5732437906596348),
    ],
)
def test_seeded_results_do_not_drift(kernel, last):
    draws = in_pieces(kernel(pair_logp), [np.array([3.0, -1.0])], [20], [8])
    assert draws["x"][0, -1, 0] == pytest.approx(last, rel=1e-7)
