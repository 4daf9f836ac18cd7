"""Where kept draws wait until a result is made of them: in memory, or in a store's parts."""

from __future__ import annotations

import bisect
import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcdist.errors import InputError
from mcdist.records import control_groups, padding
from mcdist.records.outputs import Layout, Variable
from mcdist.records.ranges import Ranges, size
from mcdist.records.spec import Spec
from mcdist.records.work import Block

GROUPS = ("draws", "stats")


def free_memory() -> int:
    """The bytes that this process can still take, within any limit on its control group."""
    import psutil

    return int(min(psutil.virtual_memory().available, control_groups.free_memory()))


def check_room(spec: Spec, draws: int, draw_bytes: int) -> None:
    """Refuse to keep more in memory than will fit. `draws` are a chain's, summed over the cells."""
    needed = spec.chains * draws * draw_bytes
    if needed > 2**26 and needed > (free := free_memory()):
        thin = "thin, an observe that returns less, " if spec.kind == "chains" else ""
        raise InputError(
            f"The kept draws will not fit in memory: they need at least {needed / 1e9:,.1f} GB, "
            f"and {free / 1e9:,.1f} GB is free. Use keep=False (the statistics are still "
            f"gathered), {thin}a smaller n, or store= to keep them on disk."
        )


@dataclass(frozen=True)
class Selection:
    """The part of a run that a result shows."""

    chain_ids: np.ndarray
    runs: Ranges  # of draws
    holes: dict[tuple[int, int], Ranges] = field(default_factory=dict)  # failed, by cell and chain
    lengths: list[int] = field(default_factory=list)  # of each cell, if they need not be equal


class Pasted:
    """One variable, shaped (cell, chain, draw, ...), read from blocks only when it is sliced."""

    def __init__(
        self, spec: Spec, variable: Variable, pieces: dict[int, list[Any]], selection: Selection
    ) -> None:
        self._spec, self._selection = spec, selection
        self._pieces = pieces  # by track: (first draw, end, array shaped (chain, draw, ...))
        self._offsets = list(itertools.accumulate((b - a for a, b in selection.runs), initial=0))
        self.dtype = np.dtype(variable.dtype)
        shapes = {array.shape[2:] for held in pieces.values() for _, _, array in held}
        self._padded = bool(shapes - {variable.shape})
        if (selection.holes or selection.lengths or self._padded) and self.dtype.kind != "f":
            self.dtype = np.dtype(float)
        self.shape = (spec.cells, len(selection.chain_ids), self._offsets[-1], *variable.shape)
        self.ndim = len(self.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        """Index by integers and slices."""
        key = key if isinstance(key, tuple) else (key,)
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        picks = [range(length)[k] for k, length in zip(key, self.shape, strict=True)]
        cells, chains, draws = ([p] if isinstance(p, int) else p for p in picks[:3])
        lo, hi = (min(draws[0], draws[-1]), max(draws[0], draws[-1]) + 1) if draws else (0, 0)
        tail = [len(pick) for pick in picks[3:] if isinstance(pick, range)]
        out = np.empty((len(cells), len(chains), hi - lo, *tail), self.dtype)
        for (i, cell), (j, chain) in itertools.product(enumerate(cells), enumerate(chains)):
            self._paste(out[i, j], cell, int(self._selection.chain_ids[chain]), lo, hi, key[3:])
        lead = (0 if isinstance(pick, int) else slice(None) for pick in picks[:2])
        return out[(*lead, 0 if isinstance(picks[2], int) else slice(None, None, picks[2].step))]

    def _paste(self, out: np.ndarray, cell: int, chain: int, lo: int, hi: int, tail: Any) -> None:
        pieces = self._pieces.get(self._spec.track_of(cell, chain), [])
        holes = self._selection.holes.get((cell, chain), [])
        if lengths := self._selection.lengths:
            holes = [*holes, (lengths[cell], self.shape[2])]
        member, offsets = chain % self._spec.group, self._offsets
        for r in range(bisect.bisect_right(offsets, lo) - 1, bisect.bisect_left(offsets, hi)):
            shift = self._selection.runs[r][0] - offsets[r]  # from position to draw
            start, stop = max(lo, offsets[r]) + shift, min(hi, offsets[r + 1]) + shift
            view = out[start - shift - lo : stop - shift - lo]
            i = bisect.bisect_right(pieces, start, key=lambda piece: piece[1])
            while i < len(pieces) and pieces[i][0] < stop:
                first, end, array = pieces[i]
                a, b, i = max(first, start), min(end, stop), i + 1
                rows = member, slice(a - first, b - first)
                view[a - start : b - start] = self._read(array, rows, tail)
            for a, b in holes:
                view[max(a - start, 0) : max(b - start, 0)] = np.nan

    def _read(self, array: Any, rows: tuple[int, slice], tail: Any) -> np.ndarray:
        if not self._padded:
            return array[(*rows, *tail)]
        own = array[rows]
        whole = np.full((len(own), *self.shape[3:]), np.nan, self.dtype)
        whole[padding.corner(own.shape)] = own
        return whole[(slice(None), *tail)]


class KeptDraws:
    """Blocks that stay where they are, which for a store is on disk."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.goals: Sequence[int] = ()
        self.layouts = dict.fromkeys(GROUPS, Layout())
        self._blocks: list[tuple[Block, int]] = []

    @property
    def scattered(self) -> bool:
        """Whether the draws must still be pasted together."""
        return bool(self._blocks)

    def reserve(self, goals: Sequence[int]) -> None:
        """Get ready for a run whose cells have these lengths."""
        self.goals = goals

    def put(self, block: Block, short: int) -> None:
        self._blocks.append((block, short))

    def arrays(self, group: str, selection: Selection) -> dict[str, Any]:
        """The variables of "draws" or "stats", each shaped (cell, chain, draw, ...)."""
        return self._pasted(group, selection, Layout(), {})

    def _pasted(
        self, group: str, selection: Selection, layout: Layout, others: dict[int, list[Any]]
    ) -> dict[str, Any]:
        """The blocks, and for tracks that have none the pieces in `others`, of this layout."""
        tracks: dict[int, list[Any]] = defaultdict(list)
        for block, short in sorted(self._blocks, key=lambda pair: pair[0].first):
            # A longer run's draws from the last batch are not this run's: see `Work.short`.
            n = self.goals[block.track // self.spec.groups]
            end = min(block.first + block.count, n if short else n - n % self.spec.batch_size)
            held = tracks[block.track]
            if short in (0, n) and end > max(block.first, held[-1][1] if held else 0):
                held.append((block.first, end, getattr(block, group)))
                layout = padding.widest(layout, Layout.of(getattr(block, group), 2))
        return {
            v.name: Pasted(
                self.spec,
                v,
                {
                    t: [(a, b, arrays[v.name]) for a, b, arrays in held]
                    for t, held in (others | tracks).items()
                },
                selection,
            )
            for v in layout.variables
        }


class KeptDrawsInMemory(KeptDraws):
    """Copies each block straight into the arrays that the result will have, if it fits them.

    The blocks of cells that are `uneven` in length, or whose outputs have other shapes than the
    first that came, stay as they are.
    """

    def __init__(self, spec: Spec, uneven: bool = False) -> None:
        super().__init__(spec)
        self._uneven = uneven
        self._arrays: dict[str, dict[str, np.ndarray]] = {group: {} for group in GROUPS}

    def reserve(self, goals: Sequence[int]) -> None:
        if self.spec.keep:
            self._fit(goals)
        self.goals = goals

    def _fit(self, goals: Sequence[int]) -> None:
        """Make the arrays anew if they are too short, or of too narrow a type."""
        spec, n = self.spec, max(goals)
        check_room(spec, sum(goals), max(1, sum(one.nbytes for one in self.layouts.values())))
        for group, arrays in () if self._uneven else self._arrays.items():
            for v in self.layouts[group].variables:
                old = arrays.get(v.name)
                if old is None or old.shape[2] < n or old.dtype != v.dtype:
                    arrays[v.name] = np.zeros((spec.cells, spec.chains, n, *v.shape), v.dtype)
                    if old is not None:
                        arrays[v.name][:, :, : old.shape[2]] = old

    def put(self, block: Block, short: int) -> None:
        own = {group: Layout.of(getattr(block, group), 2) for group in GROUPS}
        if own != self.layouts:
            shapes = [[*map(padding.shapes_of, one.values())] for one in (own, self.layouts)]
            if self.spec.sweep and any(shapes[1]) and shapes[0] != shapes[1]:
                return super().put(block, short)
            if (joined := {g: self.layouts[g].join(own[g]) for g in GROUPS}) != self.layouts:
                self.layouts = joined
                self._fit(self.goals)
        if self._uneven:
            return super().put(block, short)
        cell, chains = self.spec.track(block.track)
        where = np.s_[cell, chains.start : chains.stop, block.first : block.first + block.count]
        for group in GROUPS:
            for name, array in getattr(block, group).items():
                self._arrays[group][name][where] = array

    def arrays(self, group: str, selection: Selection) -> dict[str, Any]:
        spec, length, arrays = self.spec, size(selection.runs), self._arrays[group]
        whole = len(selection.chain_ids) == spec.chains and selection.runs == [(0, length)]
        if whole and not (selection.holes or selection.lengths or self._blocks):
            return {name: array[:, :, :length] for name, array in arrays.items()}
        others = {}
        for track in range(spec.tracks if arrays else 0):
            cell, chains = spec.track(track)
            own = {name: array[cell, chains.start : chains.stop] for name, array in arrays.items()}
            others[track] = [(0, self.goals[cell], own)]
        found = self._pasted(group, selection, self.layouts[group] if arrays else Layout(), others)
        return found if self._blocks else {name: array[:] for name, array in found.items()}
