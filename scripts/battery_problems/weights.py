"""Importance sampling: light proposals, skewed weights, and events that happen in several ways."""

import numpy as np
from battery_problem import Problem
from scipy import special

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
]
