"""Mixtures of Student's t, held as stacked arrays, and their fit to a swarm of walkers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg, special

from mcdist.stats.modes.climb import LogDensity
from mcdist.stats.modes.ellipsoids import Mixture, evenly, fit_mixture

_TAILS = np.array([1.0, 1.5, 2, 3, 4, 5, 7, 10, 15, 25, 50, 150, 1000])  # degrees of freedom
_GUARD = (0.01, 3.0)  # the weight and degrees of freedom of the piece that guards the tails
_TWIN = (0.2, 2.5)  # the weight of a piece's twin, and how many times as wide it is
_STEP = 1e-3  # of a difference, in the shape's own widths
_MOST_BENT = 12  # directions
_NUMBERS = 2**21  # in one array


def log_sum(terms: np.ndarray) -> np.ndarray:
    """The log of the sum of exponentials along axis 0, some of which are finite."""
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))


def _log_t(distance: np.ndarray, df: np.ndarray, size: int) -> np.ndarray:
    """The log density of Student's t of unit scatter, at squared distances."""
    constant = special.gammaln((df + size) / 2) - special.gammaln(df / 2)
    return constant - size / 2 * np.log(df * np.pi) - (df + size) / 2 * np.log1p(distance / df)


@dataclass(frozen=True, eq=False)
class Proposal:
    """Each array has a row for each piece. The weights need not sum to 1."""

    center: np.ndarray
    root: np.ndarray  # lower triangular; the scatter is root @ root.T
    df: np.ndarray
    log_weight: np.ndarray
    # Functions that between them give the same `distances` sooner, each for some of the pieces.
    shortcuts: tuple[Callable[[np.ndarray], np.ndarray], ...] = ()

    @classmethod
    def one(cls, center: np.ndarray, axes: np.ndarray, df: float) -> Proposal:
        """One piece, whose scatter is ``axes.T @ axes``."""
        return cls(center[None], _root(axes)[None], np.array([df], float), np.zeros(1))

    @classmethod
    def of(cls, mixture: Mixture, origin: np.ndarray, axes: np.ndarray) -> Proposal:
        """The density of ``origin + point @ axes``, where the point follows `mixture`."""
        center = np.array([origin + piece.center @ axes for piece in mixture.pieces])
        root = np.array([_root(piece.root.T @ axes) for piece in mixture.pieces])
        return cls(center, root, np.full(len(root), mixture.df), np.log(mixture.weights))

    @classmethod
    def joined(cls, parts: Sequence[Proposal], log_weights: Sequence[float]) -> Proposal:
        arrays = (
            np.concatenate(a) for a in zip(*((p.center, p.root, p.df) for p in parts), strict=True)
        )
        weights = [p.log_weight + more for p, more in zip(parts, log_weights, strict=True)]
        center, root, df = arrays
        quick = any(part.shortcuts for part in parts)
        shortcuts = tuple(part.distances for part in parts) if quick else ()
        return cls(center, root, df, np.concatenate(weights), shortcuts)

    @cached_property
    def whitener(self) -> np.ndarray:
        eye = np.eye(self.center.shape[1])
        return np.array([linalg.solve_triangular(root, eye, lower=True).T for root in self.root])

    @cached_property
    def log_height(self) -> np.ndarray:
        """The log of each weighted piece's density at its centre."""
        volume = np.log(np.diagonal(self.root, axis1=1, axis2=2)).sum(axis=1)
        return self.log_weight - volume + _log_t(np.zeros(1), self.df, self.center.shape[1])

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Squared Mahalanobis distances, shaped (piece, point)."""
        if self.shortcuts:
            return np.vstack([shortcut(points) for shortcut in self.shortcuts])
        found, step = np.empty((len(self.df), len(points))), max(1, _NUMBERS // self.center.size)
        for at in range(0, len(points), step):
            white = (points[at : at + step] - self.center[:, None]) @ self.whitener
            found[:, at : at + step] = np.einsum("kij,kij->ki", white, white)
        return np.fmin(found, 1e300)

    def terms(self, distances: np.ndarray) -> np.ndarray:
        """Each weighted piece's log density at its `distances`."""
        df = self.df[:, None]
        return self.log_height[:, None] - (df + self.center.shape[1]) / 2 * np.log1p(distances / df)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return log_sum(self.terms(self.distances(points)))

    def guarded(self) -> Proposal:
        """With a light piece of heavy tails over all the others, so that no place is left out."""
        weights = special.softmax(self.log_weight)
        center = weights @ self.center
        gaps = (self.center - center)[:, None]
        axes = (
            np.concatenate([self.root.swapaxes(1, 2), gaps], axis=1) * weights[:, None, None] ** 0.5
        )
        guard = Proposal.one(center, axes.reshape(-1, len(center)), _GUARD[1])
        return Proposal.joined([self, guard], np.log([1 - _GUARD[0], _GUARD[0]]).tolist())

    def with_best_tails(self, points: np.ndarray) -> Proposal:
        """One piece, with the size and the degrees of freedom that suit these points best."""
        size, df = points.shape[1], _TAILS[:, None]
        distance = evenly(self.distances(points)[0], 1000).clip(1e-300)
        scale = np.full(df.shape, np.median(distance) / size)
        for _ in range(12):
            pull = 1 / (df + distance / scale)
            scale = (pull * distance).sum(1, keepdims=True) / (size * pull.sum(1, keepdims=True))
        best = (_log_t(distance / scale, df, size) - size / 2 * np.log(scale)).sum(axis=1).argmax()
        return replace(self, root=self.root * scale[best] ** 0.5, df=df[best])


def _root(axes: np.ndarray) -> np.ndarray:
    """The Cholesky factor of ``axes.T @ axes``, without squaring its condition number."""
    triangle = np.asarray(np.linalg.qr(axes, mode="r"))
    return np.ascontiguousarray((triangle * np.sign(triangle.diagonal())[:, None]).T)


def corrected(shape: Proposal, paths: np.ndarray) -> Proposal:
    """One piece, moved and stretched to fit walkers' `paths`, shaped (walker, step, coordinate).

    Half of the walkers name the directions and the others measure along them. A direction is
    changed only as far as it stands out from the noise, so a right shape stays right in many
    dimensions, where a plain covariance would spoil it.
    """
    count, _, size = paths.shape
    white = (paths - shape.center[0]) @ shape.whitener[0]
    shift = np.zeros(size)
    for _ in range(2):
        distance = ((white - shift) ** 2).sum(axis=2, keepdims=True)
        pull = 1 / (shape.df[0] + size * distance / max(np.median(distance), 1e-300))
        pull /= pull.mean()
        each = (pull * (white - shift)).mean(axis=1)
        shift = shift + each.mean(axis=0)
    halves = np.array_split((white - shift) * pull**0.5, 2)
    turn = np.zeros((size, size))
    for naming, measuring in (halves, halves[::-1]):
        rows = naming.reshape(-1, size)
        ways = np.linalg.eigh(rows.T @ rows)[1]
        squares = ((measuring @ ways) ** 2).mean(axis=1).clip(1e-12)
        logs = np.log(squares.mean(axis=0))
        noise = np.median(squares.var(axis=0) / squares.mean(axis=0) ** 2) / len(squares)
        gaps = logs - np.median(logs)
        signal = np.maximum(gaps**2 / 6, np.median(gaps**2) / 0.6)
        gaps *= 1 - noise / np.maximum(signal, max(noise, 1e-300))
        turn += (ways * np.exp((np.median(logs) + gaps) / 2)) @ ways.T / 2
    noise = each.var(axis=0).sum() / count
    shift *= 1 - noise / max(shift @ shift, noise, 1e-300)
    axes = shape.root[0].T
    moved = Proposal.one(shape.center[0] + shift @ axes, turn @ axes, shape.df[0])
    return moved.with_best_tails(paths.reshape(-1, size))


def bent(logp: LogDensity, shape: Proposal, points: np.ndarray) -> tuple[np.ndarray, int]:
    """Directions in the whitened space of the one piece `shape`, as columns, and how many of the
    first hold most of the difference between its slopes and those of `logp` at these points."""
    size, df = points.shape[1], shape.df[0]
    if size <= 2:
        return np.eye(size), size
    steps = _STEP * np.vstack([np.zeros(size), shape.root[0].T])
    heights = np.array([logp(point + steps) for point in points])
    white = (points - shape.center[0]) @ shape.whitener[0]
    gaps = (heights[:, 1:] - heights[:, :1]) / _STEP
    gaps = np.where(np.isfinite(gaps), gaps, 0.0)
    gaps += white * (df + size) / (df + (white**2).sum(axis=1, keepdims=True))
    values, ways = np.linalg.eigh(gaps.T @ gaps / len(gaps))
    values = values[::-1]
    count = int((values > max(0.15, 2e-3 * values[0])).sum())
    return ways[:, ::-1], min(max(count, 2), _MOST_BENT)


def _distances(
    origin: np.ndarray, whitener: np.ndarray, inner: Proposal, points: np.ndarray
) -> np.ndarray:
    """From pieces that are those of `inner` in the first whitened directions, and round beyond."""
    white, rest = np.hsplit((points - origin) @ whitener, [inner.center.shape[1]])
    return np.fmin(inner.distances(white) + np.einsum("ij,ij->i", rest, rest), 1e300)


def in_pieces(
    shape: Proposal, points: np.ndarray, ways: np.ndarray, count: int, rng: np.random.Generator
) -> Proposal:
    """A mixture for a mode that the one piece `shape` fits badly. `points` go walker by walker.

    Pieces differ only in the first `count` of the `ways` of `bent`, or fewer, since many
    dimensions would need too many points. Each has a longer twin, which reaches on along a ridge.
    """
    size = points.shape[1]
    white = (points - shape.center[0]) @ shape.whitener[0]
    cut = 4 * len(white) // 5
    back, found = ways.T @ shape.root[0].T, []
    for few in sorted({min(count, 2), count}):
        mixture = fit_mixture(evenly(white[:cut], 2400) @ ways[:, :few], rng)
        inner = Proposal.of(mixture, np.zeros(few), np.eye(few))
        stretch = 1 + (_TWIN[1] - 1) * min(1, 3 / few)
        axes = np.tile(np.eye(size), (2 * len(inner.df), 1, 1))
        axes[:, :few, :few] = np.vstack([inner.root, stretch * inner.root]).swapaxes(1, 2)
        center = np.tile(shape.center[0] + inner.center @ back[:few], (2, 1))
        root = np.array([_root(piece @ back) for piece in axes])
        weights = np.add.outer(np.log([1 - _TWIN[0], _TWIN[0]]), inner.log_weight).ravel()
        small = replace(
            inner,
            center=np.tile(inner.center, (2, 1)),
            df=np.tile(inner.df, 2),
            root=axes[:, :few, :few].swapaxes(1, 2),
        )
        shortcut = partial(_distances, shape.center[0], shape.whitener[0] @ ways, small)
        shortcuts = (shortcut,) if size > 2 * few else ()
        for df in sorted({mixture.df, shape.df[0] if few < size else mixture.df}):
            found.append(Proposal(center, root, np.full(len(root), df), weights, shortcuts))
    return max(found, key=lambda trial: trial.log_density(evenly(points[cut:], 500)).mean())
