"""Where kept draws wait until a result is made of them: in memory, or in a store's parts."""

from __future__ import annotations

import bisect
import itertools
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcdist.errors import InputError
from mcdist.records import control_groups
from mcdist.records.outputs import Layout, Variable
from mcdist.records.ranges import Ranges, size
from mcdist.records.spec import Spec
from mcdist.records.work import Block

GROUPS = ("draws", "stats")


def free_memory() -> int:
    """The bytes that this process can still take, within any limit on its control group."""
    import psutil

    return int(min(psutil.virtual_memory().available, control_groups.free_memory()))


def check_room(spec: Spec, n: int, draw_bytes: int) -> None:
    """Refuse to keep more draws in memory than will fit."""
    needed = spec.cells * spec.chains * n * draw_bytes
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


class Pasted:
    """One variable, shaped (cell, chain, draw, ...), read from blocks only when it is sliced."""

    def __init__(
        self, spec: Spec, variable: Variable, pieces: dict[int, list[Any]], selection: Selection
    ) -> None:
        self._spec, self._selection = spec, selection
        self._pieces = pieces  # by track: (first draw, end, array shaped (chain, draw, ...))
        self._offsets = list(itertools.accumulate((b - a for a, b in selection.runs), initial=0))
        self.dtype = np.dtype(variable.dtype)
        if selection.holes and self.dtype.kind != "f":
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
        member, offsets = chain % self._spec.group, self._offsets
        for r in range(bisect.bisect_right(offsets, lo) - 1, bisect.bisect_left(offsets, hi)):
            shift = self._selection.runs[r][0] - offsets[r]  # from position to draw
            start, stop = max(lo, offsets[r]) + shift, min(hi, offsets[r + 1]) + shift
            view = out[start - shift - lo : stop - shift - lo]
            i = bisect.bisect_right(pieces, start, key=lambda piece: piece[1])
            while i < len(pieces) and pieces[i][0] < stop:
                first, end, array = pieces[i]
                a, b, i = max(first, start), min(end, stop), i + 1
                view[a - start : b - start] = array[(member, slice(a - first, b - first), *tail)]
            for a, b in holes:
                view[max(a - start, 0) : max(b - start, 0)] = np.nan


class KeptDraws:
    """Blocks that stay where they are, which for a store is on disk."""

    def __init__(self, spec: Spec) -> None:
        self.spec, self.n = spec, 0
        self.layouts = dict.fromkeys(GROUPS, Layout())
        self._blocks: list[tuple[Block, int]] = []

    def reserve(self, n: int) -> None:
        """Get ready for a run of this length."""
        self.n = n

    def put(self, block: Block, short: int) -> None:
        self._blocks.append((block, short))

    def arrays(self, group: str, selection: Selection) -> dict[str, Any]:
        """The variables of "draws" or "stats", each shaped (cell, chain, draw, ...)."""
        whole = self.n - self.n % self.spec.batch_size
        layout = Layout()
        tracks: dict[int, list[Any]] = defaultdict(list)
        for block, short in sorted(self._blocks, key=lambda pair: pair[0].first):
            # A longer run's draws from the last batch are not this run's: see `Work.short`.
            end = min(block.first + block.count, self.n if short else whole)
            held = tracks[block.track]
            if short in (0, self.n) and end > max(block.first, held[-1][1] if held else 0):
                held.append((block.first, end, getattr(block, group)))
                layout = layout.join(Layout.of(getattr(block, group), 2))
        return {
            v.name: Pasted(
                self.spec,
                v,
                {
                    t: [(a, b, arrays[v.name]) for a, b, arrays in held]
                    for t, held in tracks.items()
                },
                selection,
            )
            for v in layout.variables
        }


class KeptDrawsInMemory(KeptDraws):
    """Copies each block straight into the arrays that the result will have."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self._arrays: dict[str, dict[str, np.ndarray]] = {group: {} for group in GROUPS}

    def reserve(self, n: int) -> None:
        if self.spec.keep:
            self._fit(n)
        self.n = n

    def _fit(self, n: int) -> None:
        """Make the arrays anew if they are too short, or of too narrow a type."""
        spec = self.spec
        check_room(spec, n, max(1, sum(layout.nbytes for layout in self.layouts.values())))
        for group, arrays in self._arrays.items():
            for v in self.layouts[group].variables:
                old = arrays.get(v.name)
                if old is None or old.shape[2] < n or old.dtype != v.dtype:
                    arrays[v.name] = np.zeros((spec.cells, spec.chains, n, *v.shape), v.dtype)
                    if old is not None:
                        arrays[v.name][:, :, : old.shape[2]] = old

    def put(self, block: Block, short: int) -> None:
        layouts = {g: self.layouts[g].join(Layout.of(getattr(block, g), 2)) for g in GROUPS}
        if layouts != self.layouts:
            self.layouts = layouts
            self._fit(self.n)
        cell, chains = self.spec.track(block.track)
        where = np.s_[cell, chains.start : chains.stop, block.first : block.first + block.count]
        for group in GROUPS:
            for name, array in getattr(block, group).items():
                self._arrays[group][name][where] = array

    def arrays(self, group: str, selection: Selection) -> dict[str, Any]:
        spec, length = self.spec, size(selection.runs)
        whole = len(selection.chain_ids) == spec.chains and selection.runs == [(0, length)]
        if whole and not selection.holes:
            return {name: array[:, :, :length] for name, array in self._arrays[group].items()}
        out = {}
        for v in self.layouts[group].variables:
            array, pieces = self._arrays[group][v.name], {}
            for track in range(spec.tracks):
                cell, chains = spec.track(track)
                pieces[track] = [(0, self.n, array[cell, chains.start : chains.stop])]
            out[v.name] = Pasted(spec, v, pieces, selection)[:]
        return out
