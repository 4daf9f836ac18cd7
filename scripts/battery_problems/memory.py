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
]
