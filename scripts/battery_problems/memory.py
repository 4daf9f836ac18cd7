"""Chains whose memory runs from short and geometric to long, where it decays as a power."""

import numba
import numpy as np
from battery_problem import Problem

import mcdist

SIDE, BETA = 4, 0.44
FAINT = "So faint a power law, over so few doublings, often fits no better than a short memory."


@numba.njit
def autoregress(rng, x):
    return 0.9 * x + rng.normal()


@numba.njit
def heat_bath(rng, spins):
    for i in range(SIDE):
        for j in range(SIDE):
            field = spins[i - 1, j] + spins[i + 1 - SIDE, j] + spins[i, j - 1]
            field += spins[i, j + 1 - SIDE]
            spins[i, j] = 1.0 if rng.random() * (1 + np.exp(-2 * BETA * field)) < 1 else -1.0
    return spins


def share_up(least):
    """The chance that so many spins are up, from all 65,536 states."""
    bits = np.arange(2 ** (SIDE * SIDE))[:, None] >> np.arange(SIDE * SIDE) & 1
    spins = (2 * bits - 1).reshape(-1, SIDE, SIDE)
    bonds = (spins * (np.roll(spins, 1, 1) + np.roll(spins, 1, 2))).sum(axis=(1, 2))
    return np.average(bits.sum(axis=1) >= least, weights=np.exp(BETA * bonds))


def fractional_noise(hurst, **options):
    def draws(rng, n):
        """By Davies and Harte's circulant embedding. Each transform gives two chains."""
        lag = np.arange(n + 1.0)
        cov = ((lag + 1) ** (2 * hurst) + abs(lag - 1) ** (2 * hurst)) / 2 - lag ** (2 * hurst)
        root = np.sqrt(np.fft.fft(np.r_[cov, cov[-2:0:-1]]).real / (2 * n))
        real, imaginary = rng.normal(size=(2, 2, 2 * n))
        both = np.fft.fft((real + 1j * imaginary) * root)[:, :n]
        return np.concatenate([both.real, both.imag])

    return Problem(
        name=f"fractional_{hurst}",
        draws=draws,
        answer=0.0,
        source="Beran (1994): fractional Gaussian noise, whose mean has the error n^(H - 1).",
        small=1024,
        large=16_384,
        **options,
    )


@numba.njit
def beta_binomial(rng, count):
    return float(rng.binomial(16, rng.beta(count + 2, 20 - count)))


@numba.njit
def cauchy_walk(rng, x):
    y = x + 3 * rng.normal()
    return y if rng.random() * (1 + y * y) < 1 + x * x else x


@numba.njit
def volatility(rng, state):
    """The log variance has a long time scale, and the return has none."""
    state[0] = 0.98 * state[0] + 0.15 * rng.normal()
    state[1] = np.exp(state[0] / 2) * rng.normal()
    return state


PROBLEMS = [
    Problem(
        name="autoregression",
        job=mcdist.Chains(autoregress, lambda rng: rng.normal(0, 5), warmup=200),
        answer=0.0,
        source="AR(1) with coefficient 0.9, by symmetry.",
        small=2000,
        large=10_000,
        until=mcdist.Precision(atol=0.25),
    ),
    Problem(
        name="ising",
        job=mcdist.Chains(
            heat_bath,
            lambda rng: rng.choice([-1.0, 1.0], (SIDE, SIDE)),
            warmup=200,
            observe=numba.njit(lambda spins: spins.sum() >= 12),
        ),
        answer=share_up(14),
        source="The 4 x 4 torus near its critical point: 14 spins or more are up, by enumeration.",
        small=5000,
        large=30_000,
        until=mcdist.Precision(atol=0.05),
    ),
    fractional_noise(0.6, limits={"small": FAINT}),
    fractional_noise(0.7),
    Problem(
        name="beta_binomial",
        job=mcdist.Chains(beta_binomial, lambda rng: float(rng.integers(17)), warmup=100),
        answer=16 / 3,
        source="Casella and George (1992): a Gibbs sampler with a beta-binomial margin.",
        small=1000,
        large=5000,
        until=mcdist.Precision(atol=0.2),
        held_out=True,
    ),
    Problem(
        name="cauchy_walk",
        job=mcdist.Chains(
            cauchy_walk, lambda rng: rng.normal(), observe=numba.njit(lambda x: abs(x) > 1)
        ),
        answer=0.5,
        source="Jarner and Roberts (2007): trips to Cauchy's tails have no variance.",
        small=2500,
        large=20_000,
        until=mcdist.Precision(atol=0.03),
        finite_variance=False,
    ),
    Problem(
        name="stochastic_volatility",
        job=mcdist.Chains(volatility, np.zeros(2), observe=numba.njit(lambda state: state[1] ** 2)),
        answer=np.exp(0.15**2 / (1 - 0.98**2) / 2),
        source="Taylor (1986): the mean square return is that of a lognormal variance.",
        small=2500,
        large=20_000,
        until=mcdist.Precision(rtol=0.1),
    ),
]
