"""Metropolis-Hastings chains that can stay put for long spells, and some like them that do not."""

import numba
import numpy as np
from battery_problem import Problem

import mcdist

UNSEEN = (
    "The weights grow only beyond 4, where 10,000 proposals put about 20 points. A run that has "
    "none far out is like one on a target with light tails."
)

first = numba.njit(lambda state: state[0])


def exponential_from(rate, **options):
    """The weights have Pareto k = 1 - 1 / rate, and so no variance from a rate of 2."""
    kernel = mcdist.kernels.Independence(
        numba.njit(lambda x: -x),
        numba.njit(lambda rng: rng.exponential(1 / rate)),
        numba.njit(lambda x: -rate * x),
    )
    return Problem(
        name=f"independence_{rate}",
        job=mcdist.Chains(kernel, lambda rng: rng.exponential(), warmup=200),
        answer=1.0,
        source="Roberts and Rosenthal (2011): Exp(1), proposed from another exponential.",
        small=2500,
        large=20_000,
        until=mcdist.Precision(atol=0.08),
        finite_variance=rate < 2,
        **options,
    )


normal_for_student = mcdist.kernels.Independence(
    numba.njit(lambda x: -3 * np.log1p(x * x / 5)),
    numba.njit(lambda rng: 1.3 * rng.normal()),
    numba.njit(lambda x: -((x / 1.3) ** 2) / 2),
)


def pseudo_marginal(name, noise, slope):
    """A standard normal, whose density is estimated with lognormal noise that may grow with x."""

    @numba.njit
    def step(rng, state):
        y = state[0] + 2.4 * rng.normal()
        sd = noise + slope * max(y, 0.0)
        estimate = -y * y / 2 + sd * rng.normal() - sd * sd / 2
        if estimate - state[1] > -rng.exponential():
            state[0], state[1] = y, estimate
        return state

    return Problem(
        name=name,
        job=mcdist.Chains(step, lambda rng: np.array([rng.normal(), -9.0]), observe=first),
        answer=0.0,
        source="Andrieu and Roberts (2009): an unbiased estimate leaves the target exact.",
        small=4000,
        large=30_000,
        until=mcdist.Precision(atol=0.1),
        finite_variance=slope < 0.7,
    )


@numba.njit
def funnel_step(rng, state):
    """Random-walk Metropolis on v ~ N(0, 1.5^2) and two coordinates of variance exp(v)."""
    new = state + rng.normal(0.0, 1.0, 3)
    gain = 0.0
    for point, sign in ((new, 1.0), (state, -1.0)):
        v = point[0]
        gain -= sign * (v * v / 4.5 + v + (point[1] ** 2 + point[2] ** 2) * np.exp(-v) / 2)
    return new if gain > -rng.exponential() else state


@numba.njit
def banana(x):
    """The first coordinate is standard normal, and the second is normal about half its square."""
    return -(x[0] ** 2 + (x[1] - x[0] ** 2 / 2) ** 2) / 2


PROBLEMS = [
    exponential_from(0.5),
    exponential_from(2),
    exponential_from(3),
    Problem(
        name="independence_student",
        job=mcdist.Chains(
            normal_for_student, lambda rng: rng.normal(), observe=numba.njit(lambda x: abs(x))
        ),
        answer=4 * np.sqrt(5) / (3 * np.pi),
        source="Mengersen and Tweedie (1996): |t| with 5 df, from normal proposals.",
        small=2500,
        large=20_000,
        until=mcdist.Precision(atol=0.02),
        finite_variance=False,
        limits={"small": UNSEEN, "until": UNSEEN},
    ),
    pseudo_marginal("pseudo_marginal_even", 1.5, 0.0),
    pseudo_marginal("pseudo_marginal_growing", 0.5, 1.2),
    Problem(
        name="funnel",
        job=mcdist.Chains(funnel_step, lambda rng: rng.normal(size=3), observe=first),
        answer=0.0,
        source="Neal (2003), with a gentler neck. The log variance has mean 0.",
        small=10_000,
        large=50_000,
        until=mcdist.Precision(atol=0.2),
    ),
    Problem(
        name="banana",
        job=mcdist.Chains(
            mcdist.kernels.RandomWalk(banana, scale=1.8, adapt=False),
            lambda rng: rng.normal(0, 2, 2),
            observe=numba.njit(lambda x: x[1]),
            batch_size=500,
        ),
        answer=0.5,
        source="A twisted normal, after Haario, Saksman and Tamminen (1999), by its moments.",
        small=1000,
        large=12_000,
        until=mcdist.Precision(atol=0.1),
        held_out=True,
    ),
]
