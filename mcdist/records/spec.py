"""The description of a run, as data: enough to label and summarise it without the user's code."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mcdist.errors import OutputError, StoreError
from mcdist.records.cells import Design
from mcdist.records.kinds import traits
from mcdist.records.outputs import Layout, Variable
from mcdist.stats.streaming.moments import Form

MAX_CORRELATED = 64
"""Correlations between columns are streamed for at most this many columns."""

_HISTOGRAM_BYTES = 2**13  # a quarter of a full one, so they get four times the room of moments
_FIRST_FIELDS = 19  # those of format version 1, up to `estimators`, which are always written


@dataclass(frozen=True)
class Spec:
    """All that fixes a run's numbers apart from the user's code and n. Every field is JSON.

    `design` gives the cells of the sweep. An IID run has one chain.

    Add a field at the end, with a default that means what runs did without it. It is written only
    where it differs from that default, so the default is part of the stored format.
    """

    kind: str  # "iid" or "chains"
    seed: int
    rng: str
    streams: str
    batch_size: int
    keep: bool
    vectorized: bool = True
    chains: int = 1
    group: int = 1  # chains that move in lockstep
    warmup: int = 0
    thin: int = 1
    starts: str = ""  # "drawn" by init, "given" one a chain, or one "shared" by all
    cost: int = 1  # how much of n one sample counts for
    params: dict[str, str] = field(default_factory=dict)  # a fingerprint of each value
    sweep: dict[str, list[Any]] = field(default_factory=dict)
    common: bool = True
    dims: dict[str, list[str]] = field(default_factory=dict)
    coords: dict[str, list[Any]] = field(default_factory=dict)
    estimators: list[dict[str, Any]] = field(default_factory=list)  # one a cell; see Job.estimator
    streamed_columns: int = 0  # in a result whose strings became shares: the columns before that
    seeding: str = "generator"  # or "global" or "integer"; see `IID`
    data: dict[str, Any] = field(default_factory=dict)  # a model's; see io/results/model_data.py
    rows: list[list[int]] = field(default_factory=list)  # of a sweep that is a table; see `Design`
    objects: dict[str, dict[str, str]] = field(default_factory=dict)  # as `params`, by label
    warmups: list[int] = field(default_factory=list)  # one a cell, if they differ; see `at`
    thins: list[int] = field(default_factory=list)  # likewise
    quantiles: bool = False  # whether each node has a histogram of each column
    slices: int = 0  # in a result with padded outputs: the number that all its cells can give
    nets: int = 0  # that grow with n, each in a slice of its own; see records/assembly/nets.py

    @cached_property
    def design(self) -> Design:
        return Design(self.sweep, self.rows)

    @cached_property
    def cells(self) -> int:
        return self.design.size

    def cell_labels(self) -> list[dict[str, Any]]:
        return self.design.every()

    def at(self, cell: int) -> Spec:
        """The spec with one cell's `warmup` and `thin`, which are otherwise the greatest."""
        if not (self.warmups or self.thins):
            return self
        key = (
            self.warmups[cell] if self.warmups else self.warmup,
            self.thins[cell] if self.thins else self.thin,
        )
        if key not in self._variants:
            self._variants[key] = dataclasses.replace(self, warmup=key[0], thin=key[1])
        return self._variants[key]

    @cached_property
    def _variants(self) -> dict[tuple[int, int], Spec]:
        return {}

    def only(self, cells: Sequence[int]) -> Spec:
        """The spec of a table of some of the cells."""
        return Spec.of_cells([(self, cell) for cell in cells])

    @staticmethod
    def of_cells(cells: Sequence[tuple[Spec, int]]) -> Spec:
        """The spec of a table of cells, each from a spec that is otherwise the same."""
        design = Design.table([spec.design.labels(cell) for spec, cell in cells])
        objects: dict[str, dict[str, str]] = {}
        for spec in {id(spec): spec for spec, _ in cells}.values():
            for name, texts in spec.objects.items():
                objects[name] = objects.get(name, {}) | texts
        return dataclasses.replace(
            cells[0][0],
            sweep=design.factors,
            rows=design.rows,
            objects=objects,
            estimators=[spec.estimators[cell] for spec, cell in cells if spec.estimators],
            **by_cell("warmup", [spec.at(cell).warmup for spec, cell in cells]),
            **by_cell("thin", [spec.at(cell).thin for spec, cell in cells]),
        )

    @property
    def direct(self) -> bool:
        """Whether the streamed columns are the user's outputs."""
        return not self.estimators or traits(self.estimators[0]["kind"]).direct

    @property
    def groups(self) -> int:
        """Groups of chains in a cell."""
        return -(-self.chains // self.group)

    @property
    def tracks(self) -> int:
        """A track is one group of one cell: a sequence of batches."""
        return self.cells * self.groups

    def track(self, index: int) -> tuple[int, range]:
        """A track's cell and chains."""
        cell, group = divmod(index, self.groups)
        return cell, range(group * self.group, min((group + 1) * self.group, self.chains))

    def track_of(self, cell: Any, chain: Any) -> Any:
        return cell * self.groups + chain // self.group

    def batch_of(self, stream: int) -> int:
        """The batch of an IID run that uses this stream."""
        return stream if self.vectorized else stream // self.batch_size

    @property
    def first_batch(self) -> int:
        """Warm-up batches have negative indices."""
        return -self.warmup // (self.batch_size * self.thin)

    def begin(self, track: int) -> int:
        """A track's first batch."""
        return self.at(track // self.groups).first_batch

    def batches(self, n: int) -> int:
        return -(-n // self.batch_size)

    @property
    def max_nodes(self) -> int:
        """The most nodes that a result keeps for one chain: a power of two."""
        return min(512, max(8, 1024 >> (self.chains - 1).bit_length()))

    def node_limit(self, columns: int, stored: bool = False) -> int:
        """`max_nodes`, lowered where wide outputs or a large sweep would take too much memory.

        Nodes that are `stored` stay as fine as a run of one cell would have them, so that a
        smaller sweep can use them, unless that would take too much of the disk.
        """
        cells = -(-self.cells // 32) if stored else self.cells
        limit, row = self.max_nodes, 8 * self.form(columns).width * cells * self.chains
        row += _HISTOGRAM_BYTES * columns * cells * self.chains * self.quantiles
        while limit > min(16, self.max_nodes) and limit * row > 2**25:
            limit //= 2
        return limit

    def form(self, columns: int) -> Form:
        """The statistics to stream for this many columns, within a bounded memory."""
        wide = self.streamed_columns or columns
        room = min(64, self.batch_size, max(1, 1024 // max(wide, 1))) if self.kind == "iid" else 1
        correlated = wide <= MAX_CORRELATED and self.chains * self.max_nodes * wide**2 <= 2**23
        return Form(columns, self.nets or self.slices or room, correlated)

    def samples(self, n: int) -> int:
        """How many samples make up `n` evaluations."""
        if self.nets and n:
            return self.nets << (-(-n // self.nets) - 1).bit_length()
        return -(-n // self.cost)

    def axes(self, variable: Variable) -> tuple[str, ...]:
        """The names of the axes of one sample."""
        default = [f"{variable.name}_dim_{i}" for i in range(len(variable.shape))]
        return tuple(self.dims.get(variable.name, default))

    def check_labels(self, *layouts: Layout) -> None:
        """Refuse outputs that do not fit `dims` and `coords`, or that share a dimension's name.

        A method streams columns other than the user's outputs, so it checks those outputs itself.
        """
        if not self.direct:
            return
        variables = [variable for layout in layouts for variable in layout.variables]
        names = {variable.name for variable in variables}
        if unknown := [name for name in self.dims if name not in names]:
            raise OutputError(f"dims names {unknown[0]!r}, but the outputs are {sorted(names)}.")
        sizes: dict[str, int] = {}
        used: set[str] = set()
        for variable in variables:
            axes = self.axes(variable)
            if len(axes) != len(variable.shape):
                raise OutputError(
                    f"dims gives {variable.name!r} the axes {list(axes)}, "
                    f"but one sample of it has shape {variable.shape}."
                )
            used.update(axes)
            for axis, size in zip(axes, variable.shape, strict=True):
                # A cell of a sweep may be short of the labels, since another may use them all.
                labelled = len(self.coords.get(axis, range(size)))
                fitting = min(size, labelled) if self.sweep else labelled
                if sizes.setdefault(axis, fitting) != size:
                    raise OutputError(
                        f"Axis {axis!r} has length {size} in {variable.name!r}, "
                        f"but {sizes[axis]} in coords or in another output."
                    )
        if unused := [name for name in self.coords if name not in used]:
            raise OutputError(f"coords labels {unused[0]!r}, but dims gives no output that axis.")
        if shared := (names & used) | ((names | used) & self.design.names):
            raise OutputError(
                f"The name {min(shared)!r} is used for two of: an output, an axis and a swept "
                f"parameter{' (a table of cells lies along cell)' * bool(self.rows)}. Rename one."
            )

    def fitted(self, layout: Layout) -> Spec:
        """The spec without the labels that lie beyond the ends of these outputs' axes."""
        coords = dict(self.coords)
        for variable in layout.variables:
            for axis, size in zip(self.axes(variable), variable.shape, strict=False):
                if axis in coords and self.sweep:
                    coords[axis] = coords[axis][:size]
        return self if coords == self.coords else dataclasses.replace(self, coords=coords)

    @property
    def is_first_format(self) -> bool:
        """Whether it uses only the settings that format version 1 has."""
        return len(self.to_json()) == _FIRST_FIELDS

    def to_json(self) -> dict[str, Any]:
        """The stored form. Adding a field leaves it the same for runs that do not use the field."""
        data = {one.name: getattr(self, one.name) for one in dataclasses.fields(self)}
        for later in dataclasses.fields(self)[_FIRST_FIELDS:]:
            make = later.default_factory
            default = later.default if make is dataclasses.MISSING else make()
            if json.dumps(data[later.name]) == json.dumps(default):
                del data[later.name]
        return json.loads(json.dumps(data))

    @classmethod
    def from_json(cls, data: dict[str, Any], what: str) -> Spec:
        """Read the stored form. `what` names its file, for the error about an unknown field."""
        if unknown := sorted({**data}.keys() - {one.name for one in dataclasses.fields(cls)}):
            raise StoreError(
                f"{what} has the setting {unknown[0]!r}, which this mcdist does not know. "
                "Upgrade mcdist."
            )
        return cls(**data)


def by_cell(name: str, values: list[int]) -> dict[str, Any]:
    """The fields of a `Spec` for each cell's "warmup" or "thin"."""
    return {name: max(values), f"{name}s": values if len(set(values)) > 1 else []}
