"""The linear map that makes a posterior round, fitted to draws and their gradients.

It minimises the Fisher divergence from a standard normal, as nutpie's does (Seyboldt, Carlson and
Carpenter). A normal target is then fitted exactly by as many draws as it has dimensions, even
before the chain has converged. The map stretches a few orthogonal axes, and then scales each
coordinate. So it is dense for a small model, and costs little more than a diagonal for a large one.
"""

from __future__ import annotations

import numpy as np

MOST_AXES = 32

_MOST_GROWTH = 10.0
_WORTHWHILE = 2.0  # the factor in variance below which an axis is left alone
_RIDGE = 1.0


def first_scale(slope: np.ndarray) -> np.ndarray:
    """Scales at which the gradient alone moves no coordinate by more than about 1 in a step."""
    return 1 / np.sqrt(np.maximum(np.abs(slope), 1.0))


def fit_scale(draws: np.ndarray, slopes: np.ndarray, old: np.ndarray) -> np.ndarray:
    """The scale of each coordinate, from centred rows. It stays `old` where nothing has moved."""
    spread, pull = np.sqrt((draws * draws).mean(axis=0)), np.sqrt((slopes * slopes).mean(axis=0))
    # Where the log density is straight, the ratio is infinite and tells nothing.
    scale = np.minimum(np.sqrt(spread / pull), _MOST_GROWTH * np.maximum(old, spread))
    return np.where(scale > 0, scale, old)


def fit_axes(draws: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal axes (axis, coordinate) and the factor for each, from centred and scaled rows."""
    count, size = draws.shape
    basis = None
    if 2 * count < size:
        basis = np.linalg.qr(np.vstack([draws, slopes]).T)[0]
        draws, slopes = draws @ basis, slopes @ basis
    ridge = _RIDGE * np.eye(draws.shape[1])
    # The covariance S that solves S B S = A is the geometric mean of A and the inverse of B.
    root = np.linalg.cholesky(draws.T @ draws + ridge)
    values, vectors = np.linalg.eigh(root.T @ (slopes.T @ slopes + ridge) @ root)
    half = root @ vectors * values**-0.25
    variances, axes = np.linalg.eigh(half @ half.T)
    sizes = np.abs(np.log(variances))
    kept = np.argsort(-sizes, kind="stable")[:MOST_AXES]
    kept = kept[sizes[kept] > np.log(_WORTHWHILE)]
    axes = axes[:, kept] if basis is None else basis @ axes[:, kept]
    return axes.T, np.sqrt(variances[kept])


def stiffness(
    slopes: np.ndarray, scale: np.ndarray, axes: np.ndarray, factors: np.ndarray
) -> float:
    """The size of centred gradients under a map. A leapfrog step must shrink as this grows."""
    scaled = slopes * scale
    return float(np.linalg.norm(scaled + (scaled @ axes.T * (factors - 1)) @ axes))
