"""Valleys in the density of numbers on a line, found by comparing counts in windows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import spatial

from mcdist.stats.modes.ellipsoids import evenly

DEPTH = 0.75
"""A valley must be significantly lower than this share of the peak on either side."""

_SPANS = 2 ** np.arange(8)  # of windows, in steps of the grid
_SHARPEST = 1e-6  # a peak counts as no narrower than this share of the valley

Window = tuple[float, float]


@dataclass(frozen=True)
class Valley:
    """Three windows in order. Evidence is a log likelihood ratio for independent points."""

    left: Window
    floor: Window
    right: Window
    evidence: tuple[float, float]  # that the left peak, and the right, stand above the floor
    cut: float  # the emptiest place in the floor

    @property
    def is_wide(self) -> bool:
        """Whether the floor is wider than both peaks together."""
        left, floor, right = np.diff([self.left, self.floor, self.right]).ravel()
        return bool(floor > left + right)

    def slabs(self, line: np.ndarray) -> tuple[list[np.ndarray], float] | None:
        """Masks of the points in the floor, away from its slopes, and in the two peaks; and the
        floor's density as a share of the lower peak's.

        None if there are too few to compare, or if the floor is plainly empty somewhere.
        """
        middle = (self.floor[0] + self.cut) / 2, (self.floor[1] + self.cut) / 2
        windows = (middle, self.left, self.right)
        masks = [inside(line, window) for window in windows]
        counts = np.sum(masks, axis=1)
        if counts[0] < 3 or counts[1:].min() < 10:
            return None
        heights = np.log(counts / np.diff(windows).ravel())
        gap = np.diff(np.sort(np.r_[middle, line[masks[0]]])).max() / (middle[1] - middle[0])
        is_empty = gap * counts[0] > 6 + np.log(counts[0]) or heights[0] < heights[1:].min() - 4
        return None if is_empty else (masks, float(np.exp(heights[0] - heights[1:].min())))


def inside(values: np.ndarray, window: Window) -> np.ndarray:
    return (values >= window[0]) & (values <= window[1])


def _grid(size: int) -> np.ndarray:
    """Ranks at which windows may end: closer near the ends, where small modes are."""
    ends = np.geomspace(1, max(1, size / 12), 24)
    ranks = np.concatenate(
        [np.linspace(0, size - 1, int(np.clip(size / 12, 65, 97))), ends, size - 1 - ends]
    )
    return np.unique(ranks.round().astype(int).clip(0, size - 1))


def _gaps(ordered: np.ndarray) -> np.ndarray:
    """Ranks on both sides of the most striking gaps, which a fixed grid would blur."""
    size = ordered.shape[1]
    beyond = np.minimum(np.arange(1, size), np.arange(size - 1, 0, -1))
    spread = ordered[:, [3 * size // 4]] - ordered[:, [size // 4]] + 1e-100
    gaps = np.diff(ordered) * np.sqrt(np.maximum(beyond - 5, 0))
    ranks = gaps.argmax(axis=1)[np.argsort(-gaps.max(axis=1) / spread[:, 0])[:3]]
    return np.r_[ranks, ranks + 1]


def _evidence(
    peak: np.ndarray, peak_width: np.ndarray, floor: np.ndarray, width: np.ndarray
) -> np.ndarray:
    """Against the floor's density being DEPTH times the peak's or more, from their counts."""
    # This is most of the work of a search, and single precision makes it several times as quick.
    odds = np.clip(DEPTH * width / peak_width, 1e-20, 1 / _SHARPEST).astype(np.float32)
    peak, floor = (count.astype(np.float32) + np.float32(1e-6) for count in (peak, floor))
    expected = (peak + floor) / (1 + odds)
    ratio = peak * np.log(peak / expected) + floor * np.log(floor / (expected * odds))
    return ratio * (floor < odds * peak)


def _peaks(edges: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The densest window of each span that ends by each edge: first and last edges.

    Both are shaped (row, span, edge).
    """
    last = np.arange(len(ranks))
    first = np.maximum(last - _SPANS[:, None], 0)
    count = ranks - ranks[first]
    width = edges[:, None, :] - edges[:, first]
    # Small counts are marked down, or the densest window would be a fluke.
    height = count * np.exp(-3 / np.sqrt(count + 1e-3)) / np.where(width > 0, width, np.inf)
    height *= (last >= _SPANS[:, None]) & (count > 2)  # a window cut short holds no record
    record = height >= np.maximum.accumulate(height, axis=2)
    best = np.maximum.accumulate(np.where(record, last, 0), axis=2)
    return np.maximum(best - _SPANS[:, None], 0), best


def _side(
    edges: np.ndarray, ranks: np.ndarray, near: np.ndarray, count: np.ndarray, width: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For floors that begin at edges `near`: the best lower peak's evidence and its two ends."""
    first, last = _peaks(edges, ranks)
    rows = np.arange(len(edges))[:, None, None]
    low, high = edges[rows, first], edges[rows, last]
    peak_width = np.where(high > low, high - low, np.inf)
    peak = ranks[last] - ranks[first]
    evidence = _evidence(peak[..., near], peak_width[..., near], count, width[:, None])
    span = evidence.argmax(axis=1)
    return evidence.max(axis=1), low[rows[..., 0], span, near], high[rows[..., 0], span, near]


def deepest(
    rows: np.ndarray, worth: tuple[float, float] = (1.0, 1.0), between: Window | None = None
) -> list[Valley]:
    """The best attested valley in each row of numbers, shaped (row, point).

    A point on the left, and one on the right, is `worth` this many independent ones. With
    `between`, the floor must lie in that window.
    """
    ordered = np.sort(rows, axis=1)
    ranks = np.union1d(_grid(ordered.shape[1]), _gaps(ordered))
    edges, top = ordered[:, ranks], len(ranks) - 1
    starts = [np.arange(0, len(ranks) - span, max(1, span // 3)) for span in _SPANS[:6]]
    begin = np.concatenate(starts)
    end = np.concatenate([start + span for start, span in zip(starts, _SPANS, strict=False)])
    count, width = ranks[end] - ranks[begin] - 1, edges[:, end] - edges[:, begin]

    left = _side(edges, ranks, begin, count, width)
    right = _side(-edges[:, ::-1], ranks[-1] - ranks[::-1], top - end, count, width)
    allowed = np.ones(width.shape)
    if between is not None:
        allowed *= (edges[:, begin] >= between[0]) & (edges[:, end] <= between[1])
    # A narrow floor has many places in which to turn up by chance, and pays for them.
    places = (-right[1] - left[1]) / np.maximum(3 * width, 1e-100)
    price = 2 * np.log(np.maximum(places, 1))
    evidence = [np.maximum(side[0] - price, 0) * allowed for side in (left, right)]
    evidence = [evidence[0] * worth[0], evidence[1] * worth[1]]
    # The small second term settles ties where one side has no evidence at all.
    score = np.minimum(*evidence) + 1e-6 * np.minimum(left[0], right[0]) * allowed

    found = []
    for row, at in enumerate(score.argmax(axis=1)):
        floor = ordered[row, ranks[begin[at]] : ranks[end[at]] + 1]
        step = max(1, len(floor) // 8)
        widest = int((floor[step:] - floor[:-step]).argmax())
        found.append(
            Valley(
                (left[1][row, at], left[2][row, at]),
                (floor[0], floor[-1]),
                (-right[2][row, at], -right[1][row, at]),
                (evidence[0][row, at], evidence[1][row, at]),
                (floor[widest] + floor[widest + step]) / 2,
            )
        )
    return found


def liveliness(values: np.ndarray) -> float:
    """What a point of a sequence is worth at most, from how often it crosses its quartiles.

    This is about right for AR(1), and is little lowered by rare jumps to other modes.
    """
    if len(values) < 4:
        return 0.0
    above = values > np.quantile(values, [0.25, 0.5, 0.75])[:, None]
    rates = (above[:, 1:] != above[:, :-1]).mean(axis=1) / [0.375, 0.5, 0.375]
    return float(np.tan(np.pi / 4 * min(1.0, rates.max() * (1 + 1 / np.sqrt(len(values))))) ** 2)


def _spacing(views: np.ndarray) -> np.ndarray:
    """How far apart the points of each column typically are, whatever their number."""
    ordered = np.sort(views, axis=0)
    step = max(2, len(views) // 16)
    return np.median(ordered[step:] - ordered[:-step], axis=0) * len(views) / step + 1e-300


def _second_views(white: np.ndarray, masks: list[np.ndarray]) -> np.ndarray:
    """Directions, as columns, in which the points of a floor differ most from those of a peak."""
    floor, *peaks = (white[mask] for mask in masks)
    moments = floor.T @ floor / len(floor)
    ways = [np.linalg.eigh(moments - peak.T @ peak / len(peak))[1][:, [-1, 0]] for peak in peaks]
    # A slice through a ring is two tight clumps, which show their direction sharply.
    sharp = ways[0][:, 0]
    floor = np.column_stack([floor, np.ones(len(floor))])
    for _ in range(3):
        view = floor[:, :-1] @ sharp
        sharp = np.linalg.lstsq(floor, np.sign(view - view.mean()))[0][:-1]
    return np.column_stack([sharp, *ways])


def is_shadow(valley: Valley, line: np.ndarray, points: np.ndarray) -> bool:
    """Whether a valley in `line`, a projection of `points`, is only the shadow of a curved ridge.

    A ring's projection has two peaks, but the few points between them lie as close together as
    any, once a second direction is in view.
    """
    if points.shape[1] < 2 or (slabs := valley.slabs(line)) is None:
        return False
    # A true valley is as deep in two dimensions as in one, and a shadow has no depth.
    masks, limit = slabs[0], np.clip(np.sqrt(slabs[1]), 0.4, DEPTH)
    near = inside(line, (valley.left[0], valley.right[1]))
    masks = [mask[near] for mask in masks]
    along = (line[near] - line[near].mean()) / line[near].std()
    across = points[near] - points[near].mean(axis=0)
    before = across.std(axis=0)
    across -= np.outer(along, along @ across / len(along))
    after = across.std(axis=0)
    across = across[:, after > 1e-6 * before] / after[after > 1e-6 * before]
    if not across.size:
        return False
    spread, axes = np.linalg.eigh(across.T @ across)
    real = spread > 1e-12 * spread[-1]
    white = across @ (axes[:, real] / np.sqrt(spread[real]))

    views = list(white.T)
    if len(views) > 1:
        floor, left, right = (_spacing(across[mask]) for mask in masks)
        views = list(across.T[np.argsort(floor / np.maximum(left, right))[:2]])
        if masks[0].sum() > 4 * white.shape[1]:
            views += list((white @ _second_views(white, masks)).T)
    rank = int(np.clip(masks[0].sum() // 4, 6, 16))
    for view in views:
        plane = np.column_stack([along, view / max(view.std(), 1e-300)])
        tree = spatial.cKDTree(plane, balanced_tree=False)
        floor, left, right = (
            np.median(tree.query(evenly(plane[mask], 200), [rank])[0]) for mask in masks
        )
        if limit * floor**2 < max(left, right) ** 2:
            return True
    return False
