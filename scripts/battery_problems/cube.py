"""Integrals over the cube: Genz's families, singular integrands and jumps."""

import itertools
import math

import numpy as np
from battery_problem import Problem
from scipy import special

import mcdist
from mcdist import methods

GENZ = "Genz (1984), in closed form."
A, W = np.array([2.0, 3.0, 4.0]), np.array([0.3, 0.55, 0.7])
STEEP = np.array([5.0, 10.0, 20.0])
G = np.array([0.0, 1.0, 4.5, 9.0, 99.0])


def integral(name, f, dim, answer, source=GENZ, rtol=0.002, method=methods.sobol, **options):
    """Sobol's sizes are 4 nets and 32, and `until` starts from 32."""
    return Problem(
        name=name,
        job=method(f, dim, batch_size=4096),
        answer=answer,
        source=source,
        small=1000,
        large=8192,
        until=mcdist.Precision(rtol=rtol),
        **options,
    )


def corner(a):
    corners = np.array(list(itertools.product([0, 1], repeat=len(a))))
    signed = (-1.0) ** corners.sum(axis=1) / (1 + corners @ a)
    return signed.sum() / math.factorial(len(a)) / a.prod()


def asian(u, volatility=0.4, strike=1.2):
    """A call on the geometric mean of a price at evenly spaced times up to 1."""
    step = volatility / np.sqrt(u.shape[1])
    logs = np.cumsum(step * special.ndtri(u) - step**2 / 2, axis=1)
    return np.maximum(np.exp(logs.mean(axis=1)) - strike, 0)


def kemna_vorst(dim, volatility=0.4, strike=1.2):
    times = np.arange(1, dim + 1) / dim
    mean = -(volatility**2) * times.mean() / 2
    sd = volatility * np.sqrt(np.minimum.outer(times, times).mean())
    d = (mean - np.log(strike)) / sd
    return np.exp(mean + sd**2 / 2) * special.ndtr(d + sd) - strike * special.ndtr(d)


def bridge(u):
    """The shortest of the four paths across a bridge of five links with uniform lengths."""
    a, b, c, d, e = (u * [1, 2, 3, 1, 2]).T
    return np.minimum.reduce([a + d, a + c + e, b + c + d, b + e])


PROBLEMS = [
    integral(
        "oscillatory",
        lambda u: np.cos(0.6 * np.pi + u @ A),
        3,
        np.cos(0.6 * np.pi + A.sum() / 2) * np.prod(2 * np.sin(A / 2) / A),
    ),
    integral(
        "product_peak",
        lambda u: 1 / (A**-2 + (u - W) ** 2).prod(axis=1),
        3,
        np.prod(A * (np.arctan(A * (1 - W)) + np.arctan(A * W))),
        rtol=0.01,
        method=methods.latin_hypercube,
    ),
    integral("corner_peak", lambda u: (1 + u @ STEEP) ** -4.0, 3, corner(STEEP), rtol=0.2),
    integral(
        "gaussian",
        lambda u: np.exp(-((A * (u - W)) ** 2).sum(axis=1)),
        3,
        np.prod(np.sqrt(np.pi) / (2 * A) * (special.erf(A * (1 - W)) + special.erf(A * W))),
        rtol=0.015,
        method=methods.stratified,
    ),
    integral(
        "discontinuous",
        lambda u: np.exp(u @ A) * (u[:, :2] < W[:2]).all(axis=1),
        3,
        np.prod(np.expm1(A * [*W[:2], 1]) / A),
        rtol=0.02,
    ),
    integral("jump", lambda u: np.exp(u[:, 0]) * (u[:, 0] < 0.7), 1, np.expm1(0.7)),
    integral("power_0.3", lambda u: u[:, 0] ** -0.3, 1, 1 / 0.7, "By calculus.", 0.005),
    integral(
        "power_0.7",
        lambda u: u[:, 0] ** -0.7,
        1,
        1 / 0.3,
        "By calculus.",
        0.1,
        finite_variance=False,
    ),
    integral("logarithm", lambda u: np.log(u[:, 0]), 1, -1.0, "By calculus.", 0.0012),
    integral(
        "g_function",
        lambda u: ((abs(4 * u - 2) + G) / (1 + G)).prod(axis=1),
        5,
        1.0,
        "Saltelli and Sobol' (1995): each factor has mean 1.",
        held_out=True,
    ),
    integral(
        "keister",
        lambda u: np.pi**2 * np.cos(np.sqrt((special.ndtri(u) ** 2).sum(axis=1) / 2)),
        4,
        np.pi**2 * special.hyp1f1(2, 0.5, -0.25),
        "Keister (1996), by Kummer's function.",
        0.01,
        held_out=True,
    ),
    integral(
        "watson",
        lambda u: 1 / (1 - np.cos(np.pi * u).prod(axis=1)),
        3,
        special.gamma(0.25) ** 4 / (4 * np.pi**3),
        "Watson (1939): the walk on the body-centred cubic lattice.",
        0.05,
        finite_variance=False,
    ),
    integral(
        "ball",
        lambda u: (u * u).sum(axis=1) < 1,
        5,
        np.pi**2 / 60,
        "The ball's volume in five dimensions is 8 pi^2 / 15.",
        0.04,
        method=methods.latin_hypercube,
        held_out=True,
    ),
    integral(
        "asian",
        asian,
        4,
        kemna_vorst(4),
        "Kemna and Vorst (1990).",
        0.08,
        method=methods.antithetic,
        held_out=True,
    ),
    integral(
        "coulomb_square",
        lambda u: 1 / np.hypot(u[:, 0] - u[:, 2], u[:, 1] - u[:, 3]),
        4,
        4 * np.arcsinh(1) - 4 * (np.sqrt(2) - 1) / 3,
        "Bailey, Borwein and Crandall (2007): the mean inverse distance within a square.",
        0.05,
        finite_variance=False,
        held_out=True,
    ),
    Problem(
        name="bridge",
        job=methods.sobol(bridge, 5, nets=32),
        answer=1339 / 1440,
        source="Kroese, Taimre and Botev (2011): the bridge network.",
        small=512,
        large=8192,
        until=mcdist.Precision(rtol=0.003),
        held_out=True,
    ),
]
