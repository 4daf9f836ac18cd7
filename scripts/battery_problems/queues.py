"""Waits at a single server, whose long busy periods make skewed means and clumped events."""

import numba
import numpy as np
from battery_problem import Problem

import mcdist

SOURCE = "Kleinrock (1975): a wait is 0, or with chance `load` exponential."


def queue(load, observe=None):
    """Lindley's recursion, with one arrival in unit time. It starts in its steady state."""

    @numba.njit
    def step(rng, wait):
        return max(0.0, wait + rng.exponential(load) - rng.exponential(1.0))

    def start(rng):
        return (rng.random() < load) * rng.exponential(load / (1 - load))

    return mcdist.Chains(step, start, warmup=0, observe=observe)


def mean_wait(load, small, large, rtol):
    return Problem(
        name=f"wait_{load}",
        job=queue(load),
        answer=load**2 / (1 - load),
        source=SOURCE,
        small=small,
        large=large,
        until=mcdist.Precision(rtol=rtol),
    )


def overflow(load, level, small, large):
    return Problem(
        name=f"overflow_{load}",
        job=queue(load, numba.njit(lambda wait: wait > level)),
        answer=load * np.exp(-level * (1 - load) / load),
        source=SOURCE,
        small=small,
        large=large,
        until=mcdist.Precision(rtol=0.8),
    )


@numba.njit
def lognormal_service(rng, wait):
    """Lindley's recursion at a load of 0.4, when the log of a service time has variance 1."""
    return max(0.0, wait + 0.4 * np.exp(rng.normal() - 0.5) - rng.exponential(1.0))


PROBLEMS = [
    mean_wait(0.5, 1000, 10_000, 0.15),
    mean_wait(0.9, 20_000, 100_000, 0.2),
    overflow(0.8, 22.0, 10_000, 100_000),
    overflow(0.5, 5.0, 1000, 20_000),
    Problem(
        name="lognormal_service",
        job=mcdist.Chains(lognormal_service, 0.0, warmup=500),
        answer=0.4**2 * np.e / (2 * (1 - 0.4)),
        source="Pollaczek and Khinchine's formula for the M/G/1 queue (Kleinrock 1975).",
        small=500,
        large=12_000,
        until=mcdist.Precision(rtol=0.15),
        held_out=True,
    ),
]
