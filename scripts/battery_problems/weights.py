"""Importance sampling: light proposals, skewed weights, and events that happen in several ways."""

import numpy as np
from battery_problem import Problem
from scipy import integrate, special, stats

import mcdist
from mcdist import methods


def normal(mean=0.0, sd=1.0):
    """Independent coordinates, as a proposal: quicker than SciPy's, over many short runs."""

    def logq(x):
        terms = -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))
        return terms.reshape(len(x), -1).sum(axis=1)

    return lambda rng, n: rng.normal(mean, sd, (n, *np.shape(mean))), logq


log_normal = normal()[1]


def sampled(name, job, answer, source, rtol=0.05, **options):
    until = mcdist.Precision(rtol=rtol)
    sizes = {"small": 1000, "large": 8000}
    return Problem(
        name=name, job=job, answer=answer, source=source, until=until, **sizes, **options
    )


def ruin(rng, n, load=0.5, capital=12.0):
    """Siegmund's algorithm: claims and premiums swap their rates, which makes ruin certain."""
    deficit, solvent = np.zeros(n), np.arange(n)
    while size := len(solvent):
        deficit[solvent] += rng.exponential(1 / load, size) - rng.exponential(1.0, size)
        solvent = solvent[deficit[solvent] <= capital]
    return np.ones(n), -(1 - load) * deficit


def linkage(x):
    return 125 * np.log(2 + x) + 38 * np.log1p(-x) + 34 * np.log(x)


def linkage_mean():
    """The density is a polynomial of degree 197, which Gauss's rule integrates exactly."""
    x, weights = special.roots_sh_legendre(100)
    return np.average(x, weights=weights * np.exp(linkage(x)))


PROBLEMS = [
    sampled(
        "normal_for_student",
        methods.importance(
            lambda x: x * x, lambda x: -3 * np.log1p(x * x / 5), normal(0, 1.5), normalized=False
        ),
        5 / 3,
        "The variance of Student's t is df / (df - 2).",
        finite_variance=False,
        limits={
            "small": "The weights pass their central peak only beyond |x| = 4.9, which 1,000 "
            "samples reach about once. Until then they look like a sound proposal's."
        },
    ),
    sampled(
        "narrow_normal",
        methods.importance(lambda x: x * x, log_normal, normal(0, 0.6)),
        1.0,
        "The weights have no variance below sd = sqrt(1/2) (Owen 2013, chapter 9).",
        0.2,
        finite_variance=False,
    ),
    sampled(
        "lognormal_weights",
        methods.importance(lambda x: x > 0, log_normal, normal(-1.2), normalized=False),
        0.5,
        "By symmetry.",
    ),
    sampled(
        "two_sided",
        methods.importance(
            lambda x: abs(x) > 3, log_normal, methods.Family(normal, 0.0, pilot=2000)
        ),
        2 * special.ndtr(-3),
        "The normal distribution function.",
    ),
    sampled(
        "series_system",
        methods.importance(
            lambda x: (x > [4.0, 4.2]).any(axis=1),
            log_normal,
            methods.Family(normal, np.zeros(2), score=lambda x: x.max(axis=1), pilot=500),
        ),
        1 - special.ndtr([4.0, 4.2]).prod(),
        "Two independent modes of failure.",
    ),
    sampled(
        "ruin",
        methods.weighted(ruin),
        0.5 * np.exp(-6),
        "Cramer and Lundberg's formula for exponential claims.",
        0.01,
        held_out=True,
    ),
    sampled(
        "linkage",
        methods.importance(
            lambda x: x, linkage, (lambda rng, n: rng.random(n), np.zeros_like), normalized=False
        ),
        linkage_mean(),
        "Rao's genetic linkage data (Tanner and Wong 1987), sampled from the prior.",
        0.004,
        held_out=True,
    ),
    sampled(
        "harmonic_mean",
        methods.importance(np.ones_like, normal(0, 2)[1], normal(0.8, np.sqrt(0.8))),
        1.0,
        "Newton and Raftery (1994): the evidence over its harmonic mean estimate.",
        0.2,
        finite_variance=False,
        held_out=True,
    ),
    sampled(
        "tilted_sum",
        methods.importance(
            lambda x: x.sum(axis=1) > 20,
            lambda x: -x.sum(axis=1),
            methods.tilts(stats.expon(), size=5, pilot=1000),
        ),
        special.gammaincc(5, 20),
        "Five exponential terms make a gamma total.",
        0.08,
        held_out=True,
    ),
    sampled(
        "product",
        methods.importance(
            lambda x: x.prod(axis=1) > 8,
            log_normal,
            methods.Family(normal, np.zeros(2), score=lambda x: x.prod(axis=1), pilot=1000),
        ),
        integrate.quad(special.k0, 8, np.inf)[0] / np.pi,
        "Craig (1936): a product of normals has the density K0(|z|) / pi.",
        0.08,
        held_out=True,
    ),
]
