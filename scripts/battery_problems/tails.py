"""Plain means of independent samples, with tails from the gamma's to Cauchy's."""

import numpy as np
from battery_problem import Problem
from scipy import special, stats

import mcdist

VOLATILITY = 1.3416
FEW = {"small": "A hundred samples that lack their largest values look like a mild lognormal's."}


def plain(name, draw, answer, source, tolerance, small=100, large=10_000, **options):
    return Problem(
        name=name,
        job=mcdist.IID(draw, batch_size=2048),
        answer=answer,
        source=source,
        small=small,
        large=large,
        until=mcdist.Precision(atol=tolerance),
        **options,
    )


def call(rng, n, volatility=VOLATILITY, strike=1.0):
    return np.maximum(np.exp(volatility * rng.normal(size=n) - volatility**2 / 2) - strike, 0)


def black_scholes(volatility=VOLATILITY, strike=1.0):
    d = volatility / 2 - np.log(strike) / volatility
    return stats.norm.cdf(d) - strike * stats.norm.cdf(d - volatility)


def progeny(rng, n, offspring=0.9):
    """The size of a whole family, when each member has a Poisson number of children."""
    total, lines, alive = np.ones(n), np.arange(n), np.ones(n)
    while len(lines):
        alive = rng.poisson(offspring * alive)
        lines, alive = lines[alive > 0], alive[alive > 0]
        total[lines] += alive
    return total


def claims(rng, n, rate=0.05):
    owners = np.repeat(np.arange(n), rng.poisson(rate, n))
    return np.bincount(owners, rng.lognormal(0, 1, len(owners)), n).astype(float)


def tranche(rng, n):
    """Defaults beyond the tenth among 100 loans, each with chance 1% and correlation 0.2."""
    return np.maximum(rng.binomial(100, default_chance(rng.normal(size=n))) - 10.0, 0)


def default_chance(economy):
    return special.ndtr((special.ndtri(0.01) - np.sqrt(0.2) * economy) / np.sqrt(0.8))


def tranche_mean():
    economy, weights = special.roots_hermitenorm(150)
    chances = stats.binom.pmf(np.arange(11, 101), 100, default_chance(economy)[:, None])
    return np.average(chances @ np.arange(1, 91), weights=weights)


def crash_put(rng, n):
    """A put at the money, on a calm price that has 0.005 crashes on average before expiry."""
    mean, sd = log_price(rng.poisson(0.005, n))
    return np.maximum(1 - rng.lognormal(mean, sd), 0)


def log_price(crashes):
    """Its mean and standard deviation, when each crash adds N(-0.4, 0.15^2)."""
    drift = -(0.03**2) / 2 - 0.005 * np.expm1(-0.4 + 0.15**2 / 2)
    return drift - 0.4 * crashes, np.sqrt(0.03**2 + 0.15**2 * crashes)


def merton():
    crashes = np.arange(10)
    mean, sd = log_price(crashes)
    puts = special.ndtr(-mean / sd) - np.exp(mean + sd**2 / 2) * special.ndtr(-mean / sd - sd)
    return stats.poisson.pmf(crashes, 0.005) @ puts


def duration(rng, n, goal=30):
    """The number of fair bets until a gambler who starts with 1 has nothing, or the goal."""
    bets, playing, purse = np.zeros(n), np.arange(n), np.ones(n)
    while len(playing):
        bets[playing] += 1
        purse += np.where(rng.random(len(purse)) < 0.5, 1, -1)
        going = (purse > 0) & (purse < goal)
        playing, purse = playing[going], purse[going]
    return bets


PROBLEMS = [
    plain("gamma_0.1", lambda rng, n: rng.gamma(0.1, size=n), 0.1, "The mean is the shape.", 0.01),
    plain(
        "lognormal_1.5",
        lambda rng, n: rng.lognormal(0, 1.5, n),
        np.exp(1.125),
        "The mean is exp(sigma^2 / 2).",
        0.25,
    ),
    plain(
        "lognormal_2.5",
        lambda rng, n: rng.lognormal(0, 2.5, n),
        np.exp(3.125),
        "The mean is exp(sigma^2 / 2).",
        6.0,
    ),
    plain("student_3", lambda rng, n: rng.standard_t(3, n), 0.0, "By symmetry.", 0.05),
    plain(
        "pareto_1.5",
        lambda rng, n: rng.pareto(1.5, n),
        2.0,
        "Lomax's form has the mean 1 / (index - 1).",
        0.2,
        finite_variance=False,
        limits=FEW,
    ),
    plain(
        "cauchy",
        lambda rng, n: rng.standard_cauchy(n),
        0.0,
        "It has no mean, so the answer is its centre.",
        1.0,
        finite_variance=False,
    ),
    plain("call_1.34", call, black_scholes(), "Black and Scholes (1973).", 0.06, small=1000),
    plain(
        "call_out_of_the_money",
        lambda rng, n: call(rng, n, 0.3, 2.0),
        black_scholes(0.3, 2.0),
        "Black and Scholes (1973).",
        0.0006,
        small=1000,
    ),
    plain(
        "normal_beyond_3",
        lambda rng, n: rng.normal(size=n) > 3,
        stats.norm.sf(3),
        "The normal distribution function.",
        0.001,
        small=1000,
        limits={"small": "A quarter of runs have no hit, as they would if the job were at fault."},
    ),
    plain(
        "weibull_0.4",
        lambda rng, n: rng.weibull(0.4, n),
        special.gamma(3.5),
        "The mean is Gamma(1 + 1 / shape).",
        0.25,
        held_out=True,
    ),
    plain(
        "pareto_3",
        lambda rng, n: rng.pareto(3, n),
        0.5,
        "Lomax's form has the mean 1 / (index - 1).",
        0.02,
        held_out=True,
    ),
    plain(
        "inverse_gamma_1.7",
        lambda rng, n: 1 / rng.gamma(1.7, size=n),
        1 / 0.7,
        "The mean is 1 / (shape - 1).",
        0.1,
        finite_variance=False,
        limits=FEW,
        held_out=True,
    ),
    plain(
        "branching",
        progeny,
        10.0,
        "Borel (1942): the mean is 1 / (1 - offspring).",
        0.8,
        held_out=True,
    ),
    plain(
        "compound_poisson",
        claims,
        0.05 * np.exp(0.5),
        "Wald's identity, for rare lognormal claims.",
        0.015,
        small=1000,
    ),
    plain(
        "stop_loss",
        lambda rng, n: np.maximum(rng.gamma(5, size=n) - 12, 0),
        5 * special.gammaincc(6, 12) - 12 * special.gammaincc(5, 12),
        "The stop-loss premium of a gamma total, by the incomplete gamma function.",
        0.004,
        small=1000,
        held_out=True,
    ),
    plain(
        "credit_tranche",
        tranche,
        tranche_mean(),
        "Vasicek (2002): defaults are binomial given one normal factor, by quadrature over it.",
        0.012,
        small=1000,
        held_out=True,
    ),
    plain(
        "crash_put",
        crash_put,
        merton(),
        "Merton (1976): a Poisson mixture of Black and Scholes's prices.",
        0.001,
        small=200,
        held_out=True,
    ),
    plain(
        "gamblers_ruin",
        duration,
        29.0,
        "Feller (1968), chapter 14: a fair game lasts stake * (goal - stake) bets on average.",
        3.0,
        held_out=True,
    ),
]
