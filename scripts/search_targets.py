"""Densities with several modes of known weight, for the studies of the search for modes."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy import special


class Normal:
    """Each shape is normalised, has mean 0, and can be drawn from."""

    @staticmethod
    def logp(z):
        return -0.5 * (z * z).sum(axis=-1) - z.shape[-1] / 2 * np.log(2 * np.pi)

    @staticmethod
    def draw(rng, shape):
        return rng.standard_normal(shape)


class T5:
    @staticmethod
    def logp(z):
        dim = z.shape[-1]
        constant = special.gammaln((5 + dim) / 2) - special.gammaln(2.5)
        constant -= dim / 2 * np.log(5 * np.pi)
        return constant - (5 + dim) / 2 * np.log1p((z * z).sum(axis=-1) / 5)

    @staticmethod
    def draw(rng, shape):
        return rng.standard_normal(shape) * np.sqrt(5 / rng.chisquare(5, (*shape[:-1], 1)))


class Banana:
    """The second coordinate follows half the square of the first, to within a half."""

    @staticmethod
    def logp(z):
        bend = 2 * z[..., 1] - z[..., 0] ** 2 + 1
        return Normal.logp(z) + (z[..., 1] ** 2 - bend**2) / 2 + np.log(2)

    @staticmethod
    def draw(rng, shape):
        z = rng.standard_normal(shape)
        z[..., 1] = (z[..., 1] + z[..., 0] ** 2 - 1) / 2
        return z


class ThreeModes:
    """Three modes of one shape, each turned at random, whose widths differ threefold."""

    weights = np.array([0.7, 0.25, 0.05])
    widths = np.array([0.5, 1.5, 1.0])

    def __init__(self, shape, dim, rng, apart=20.0):
        self.shape, self.dim, self.apart = shape, dim, apart
        self.centers = np.zeros((3, dim))
        self.centers[:, :2] = apart * np.array([[1, 0.6], [-1, 0.6], [0, -1]])
        self.turns = np.linalg.qr(rng.standard_normal((3, dim, dim)))[0]
        self.heights = np.log(self.weights) - dim * np.log(self.widths)
        self.mean, self.log_mass, self.evaluations = self.weights @ self.centers, 0.0, 0

    def logp(self, x):
        rows = np.reshape(x, (-1, self.dim))
        self.evaluations += len(rows)
        z = (rows - self.centers[:, None]) @ self.turns / self.widths[:, None, None]
        terms = self.shape.logp(z) + self.heights[:, None]
        return np.logaddexp.reduce(terms, axis=0).reshape(np.shape(x)[:-1])

    def init(self, rng):
        """Uniform in the plane of the modes, and near it in the other coordinates."""
        start = 0.5 * rng.standard_normal(self.dim)
        start[:2] = rng.uniform(-1.5 * self.apart, 1.5 * self.apart, 2)
        return start

    def stuck(self, rng, draws=500):
        """Four chains of exact draws from the lightest mode."""
        z = self.shape.draw(rng, (4, draws, self.dim))
        return self.centers[2] + self.widths[2] * z @ self.turns[2].T


class MirrorModes:
    """The posterior of the three means of a normal mixture, with no ordering."""

    dim, weights = 3, np.full(6, 1 / 6)

    def __init__(self, rng):
        self.data = rng.normal([[-4.0], [0.0], [5.0]], 1, (3, 12))
        self.centers = np.array(list(permutations(self.data.mean(axis=1))))
        self.mean = self.log_mass = None

    def logp(self, x):
        gaps = self.data.reshape(-1, 1) - x[..., None, :]
        likelihood = np.logaddexp.reduce(-0.5 * gaps**2, axis=-1).sum(axis=-1)
        return likelihood - (x * x).sum(axis=-1) / 200

    def init(self, rng):
        return rng.normal(0, 5, 3)


@dataclass
class EggBox:
    """Feroz and Hobson's egg-box on a square of side 10 pi: 8 whole modes, 8 halves, 2 quarters."""

    dim, side, mean, evaluations = 2, 10 * np.pi, np.full(2, 5 * np.pi), 0

    def __post_init__(self):
        grid = [(i, j) for i in range(6) for j in range(6) if (i + j) % 2 == 0]
        self.centers = 2 * np.pi * np.array(grid)
        parts = np.prod(np.where(np.isin(grid, (0, 5)), 0.5, 1), axis=1)
        self.weights = parts / parts.sum()
        cosines = np.cos((np.arange(2000) + 0.5) * self.side / 4000)
        heights = (2 + np.outer(cosines, cosines)) ** 5
        self.log_mass = special.logsumexp(heights) + 2 * np.log(self.side / 2000)

    def logp(self, x):
        self.evaluations += x.size // 2
        inside = ((x >= 0) & (x <= self.side)).all(axis=-1)
        return np.where(inside, (2 + np.cos(x / 2).prod(axis=-1)) ** 5, -np.inf)

    def init(self, rng):
        return rng.uniform(0, self.side, 2)


@dataclass
class OneMode:
    """A single mode that is far from normal."""

    density: object
    dim: int
    log_mass: float
    weights, mean = np.ones(1), None

    @property
    def centers(self):
        return np.zeros((1, self.dim))

    def logp(self, x):
        with np.errstate(all="ignore"):
            return self.density(x)

    def init(self, rng):
        return rng.normal(0, 2, self.dim)


def skewed(x):
    """The logs of independent exponential variables."""
    return (x - np.exp(x)).sum(axis=-1)


def funnel(x):
    """Neal's funnel, with a log variance of standard deviation 1.5."""
    v, rest = x[..., 0], x[..., 1:]
    z = np.concatenate([v[..., None] / 1.5, rest * np.exp(-v[..., None] / 2)], axis=-1)
    return Normal.logp(z) - np.log(1.5) - rest.shape[-1] * v / 2


def ring(x):
    """A ring of radius 5, whose top is flat. Its mass is 2 pi times 5 times 0.2 sqrt(2 pi)."""
    return -0.5 * ((np.hypot(x[..., 0], x[..., 1]) - 5) / 0.2) ** 2
