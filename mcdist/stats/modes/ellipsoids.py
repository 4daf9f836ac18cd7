"""Shapes fitted to a cloud of points (point, column): an ellipsoid, or a mixture of Student's t."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

_TAILS = (1.0, 2.0, 4.0, 8.0, 16.0, 50.0)  # degrees of freedom to choose from
_SHRINKAGE = (0.0, 0.05, 0.2, 0.5, 0.8, 1.0)
_MOST_PIECES = 16
_GAIN = 0.04  # in log likelihood a point, for which twice as many pieces are worth having


def evenly(index: np.ndarray, most: int) -> np.ndarray:
    """At most `most` evenly spaced entries."""
    return index if len(index) <= most else index[np.arange(most) * len(index) // most]


def spread_of(points: np.ndarray) -> np.ndarray:
    """A positive scale for each column that outliers do not move."""
    gaps = np.abs(points - np.median(points, axis=0))
    scale = 1.4826 * np.median(gaps, axis=0)
    scale = np.where(scale > 0, scale, gaps.mean(axis=0))
    return np.where(scale > 0, scale, 1e-9)


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    center: np.ndarray
    scatter: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray, shrink: float = 0.0) -> Ellipsoid:
        """The weighted mean and covariance, with correlations shrunk by the share `shrink`."""
        weights = weights / weights.sum()
        center = weights @ points
        gaps = (points - center) * np.sqrt(weights)[:, None]
        scatter = gaps.T @ gaps
        # Too few points cannot show correlations, and would leave the matrix singular.
        few = np.count_nonzero(weights) < 2 * points.shape[1] + 2
        shrink = max(shrink, 0.5 if few else 1e-12)
        floor = (1e-14 * np.maximum(np.abs(center), 1e-30)) ** 2
        return cls(center, (1 - shrink) * scatter + np.diag(shrink * scatter.diagonal() + floor))

    @cached_property
    def root(self) -> np.ndarray:
        return np.linalg.cholesky(self.scatter)

    @cached_property
    def _whitener(self) -> np.ndarray:
        return linalg.solve_triangular(self.root, np.eye(len(self.center)), lower=True).T

    def whiten(self, points: np.ndarray) -> np.ndarray:
        return (points - self.center) @ self._whitener

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Squared Mahalanobis distances."""
        white = self.whiten(points)
        return np.einsum("ij,ij->i", white, white)

    def log_t(self, distance: np.ndarray, df: float) -> np.ndarray:
        """The log density of Student's t with this shape, at these squared distances."""
        size = len(self.center)
        constant = special.gammaln((df + size) / 2) - special.gammaln(df / 2)
        constant -= size / 2 * np.log(df * np.pi) + np.log(self.root.diagonal()).sum()
        return constant - (df + size) / 2 * np.log1p(distance / df)


def reach(columns: int) -> float:
    """The squared distance that one normal point in 10,000 exceeds."""
    return float(special.chdtri(columns, 1e-4))


def bulk(points: np.ndarray) -> Ellipsoid:
    """The shape of the main body of the points, which up to half of them may lie far from."""
    size = points.shape[1]
    distance = (((points - np.median(points, axis=0)) / spread_of(points)) ** 2).sum(axis=1)
    for step in range(5):
        middle = max(np.median(distance), 1e-300)
        limit = middle * (1 if step < 2 else reach(size) / special.chdtri(size, 0.5))
        # A tight half of few points in many dimensions is a fluke, so it is given little say.
        shrink = min(0.5, (4 * size / len(points)) ** 2) if step < 2 else 0.0
        shape = Ellipsoid.of(points, (distance <= limit).astype(float), shrink)
        distance = shape.distance(points)
    scale = np.median(distance) / special.chdtri(size, 0.5)
    return Ellipsoid(shape.center, shape.scatter * max(scale, 0.1))


@dataclass(frozen=True, eq=False)
class Mixture:
    """Student's t densities that share their degrees of freedom."""

    pieces: list[Ellipsoid]
    weights: np.ndarray
    df: float

    def log_density(self, points: np.ndarray) -> np.ndarray:
        terms = [piece.log_t(piece.distance(points), self.df) for piece in self.pieces]
        return np.logaddexp.reduce(np.log(self.weights)[:, None] + terms, axis=0)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent points, grouped by piece."""
        parts = []
        for piece, size in zip(self.pieces, rng.multinomial(count, self.weights), strict=True):
            normal = rng.standard_normal((size, len(piece.center))) @ piece.root.T
            stretch = np.sqrt(self.df / rng.chisquare(self.df, (size, 1)))
            parts.append(piece.center + normal * stretch)
        return np.concatenate(parts)

    def refitted(self, points: np.ndarray, steps: int, shrink: float) -> Mixture:
        """After some steps of EM. Pieces left with too few points are dropped."""
        found, size = self, points.shape[1]
        for _ in range(steps):
            distances = np.array([piece.distance(points) for piece in found.pieces])
            terms = [p.log_t(d, self.df) for p, d in zip(found.pieces, distances, strict=True)]
            shares = special.softmax(np.log(found.weights)[:, None] + terms, axis=0)
            totals = shares.sum(axis=1)
            kept = np.flatnonzero(totals >= min(3 * size + 5, totals.max()))
            pull = shares / (self.df + distances)
            pieces = [Ellipsoid.of(points, pull[k], shrink) for k in kept]
            found = Mixture(pieces, totals[kept] / totals[kept].sum(), self.df)
        return found

    def doubled(self, points: np.ndarray, rng: np.random.Generator) -> Mixture:
        """Each piece as two, moved apart along the direction in which its points are most skew."""
        nearest = np.argmin([piece.distance(points) for piece in self.pieces], axis=0)
        pieces = []
        for k, piece in enumerate(self.pieces):
            white = piece.whiten(points[nearest == k]).clip(-4, 4)
            way = (white**2).sum(axis=1) @ white + rng.standard_normal(len(piece.center))
            step = 0.7 * piece.root @ way / np.linalg.norm(way)
            scatter = piece.scatter - np.outer(step, step)
            pieces += [Ellipsoid(piece.center + side * step, scatter) for side in (-1, 1)]
        return Mixture(pieces, np.repeat(self.weights, 2) / 2, self.df)


def fit_mixture(points: np.ndarray, rng: np.random.Generator) -> Mixture:
    """Tails, shrinkage and number of pieces are those that best predict a held-out third.

    The points are in the order drawn, so that the third is nearly independent of the rest.
    """
    cut = 2 * len(points) // 3
    train, held = points[:cut], points[cut:]

    def score(mixture: Mixture) -> float:
        return float(mixture.log_density(held).mean())

    best = Mixture([bulk(train)], np.ones(1), 8.0).refitted(train, 1, 0.0)
    shrink = max(_SHRINKAGE, key=lambda share: score(best.refitted(train, 1, share)))
    best = max((Mixture(best.pieces, best.weights, df).refitted(train, 2, shrink) for df in _TAILS),
               key=score)  # fmt: skip
    trial, misses, size = best, 0, points.shape[1]
    for doubling in range(1, _MOST_PIECES.bit_length()):
        # A ring gains little from two pieces and much from four, so one miss is allowed.
        if misses > (size <= 5) or 2**doubling * (20 * size + 20) > cut:
            break
        trial = trial.doubled(train, rng).refitted(train, 6, shrink)
        best, misses = (trial, 0) if score(trial) > score(best) + _GAIN else (best, misses + 1)
    return best.refitted(points, 2, shrink)
