"""What `run` and `load` return."""

from __future__ import annotations

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

from mcdist.records.assembly.digest import digest
from mcdist.records.heard import JobWarning
from mcdist.records.record import Failure, Record

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from mcdist.analysis.findings import Report

unheeded: list[int] = []
"""The Ctrl-C or SIGTERM that ended the last run, until the program reads `Result.complete`."""


class Result:
    """The outcome of a run, finished or not. Printing it shows estimates, errors and the verdict.

    Datasets have the dimensions (chain, draw), then one for each swept parameter or `cell` for a
    table, then the axes of one sample. An IID run has no `chain`. Cells that are shorter or smaller
    than others are padded with NaN. Draws from a large store or file stay on disk until used.
    A result comes from `run` or `load`: its constructor is not public.

    Examples
    --------
    >>> import mcdist
    >>> job = mcdist.IID(lambda rng: rng.integers(1, 7, size=2), vectorized=False)
    >>> result = mcdist.run(job, 500, seed=1)
    >>> result.n, result.complete, result.draws["x"].dims
    (500, True, ('draw', 'x_dim_0'))
    """

    # xarray and pandas are imported on first use: a small run should not wait for them.

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def n(self) -> int:
        """The samples, or draws a chain, that were really done in every cell of the sweep.

        If cells differ in length it is that of the shortest, and `summary` has a column ``n``.
        """
        return min(self._record.lengths) * self._record.spec.cost

    @property
    def complete(self) -> bool:
        """Whether all the work asked for was done, or recorded as failed.

        After Ctrl-C or SIGTERM, a script must read this before it starts another run.
        """
        unheeded.clear()
        return self._record.complete

    @property
    def seed(self) -> int:
        """The seed that repeats this run."""
        return self._record.spec.seed

    @property
    def failures(self) -> list[Failure]:
        """What failed under ``on_error="record"``, each with its `stream` and `traceback`."""
        return list(self._record.failures)

    @property
    def warnings(self) -> list[JobWarning]:
        """What the job warned of, each with its `cell`, `stream`, `category` and `message`.

        There is an entry for each warning of each stream, and a run keeps the first 100,000.
        `cell` is the cell's number in the sweep, and `count` is how often the warning came.
        """
        return list(self._record.warnings)

    @cached_property
    def digest(self) -> str:
        """A hash of the numbers alone: the same however the run was split, stopped or stored."""
        return digest(self._record)

    @cached_property
    def draws(self) -> xr.Dataset:
        """The kept draws. It has no variables if the job had ``keep=False``.

        Those of a weighted method are unweighted, and their weights are the variable
        ``log_weight``. For weighted estimates, pass the result itself to `summary` or `quantile`.
        """
        from mcdist.io.results import datasets

        return self._shown(datasets.draws(self._record))

    @cached_property
    def batches(self) -> xr.Dataset:
        """Means of up to some hundreds of consecutive stretches, of `batch_size` draws each."""
        from mcdist.io.results import datasets

        return self._shown(datasets.batches(self._record))

    @cached_property
    def sample_stats(self) -> xr.Dataset:
        """What a kernel reports, for each kept draw and for each chain."""
        from mcdist.io.results import datasets

        return self._shown(datasets.sample_stats(self._record))

    def _shown(self, dataset: xr.Dataset) -> xr.Dataset:
        if self._record.spec.kind == "iid" and "chain" in dataset.dims:
            return dataset.isel(chain=0, drop=True)
        return dataset

    def summary(self, *args: Any, **options: Any) -> pd.DataFrame:
        """Estimates with their errors: see `mcdist.summary`."""
        from mcdist.analysis.checks.summary import summary

        return summary(self, *args, **options)

    def check(self, *args: Any, **options: Any) -> Report:
        """Whether the estimates can be trusted: see `mcdist.check`."""
        from mcdist.analysis.checks.check import check

        return check(self, *args, **options)

    def to_datatree(self) -> xr.DataTree:
        """The groups `posterior` and `sample_stats`, as ArviZ takes them. IID is one chain.

        A run of a PyMC model also has `observed_data` and `constant_data`.
        """
        from mcdist.io.results import datasets

        return datasets.with_model_data(datasets.tree(self._record), self._record.spec)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole result to a ``.nc`` file or a ``.zarr`` folder, for `mcdist.load`."""
        from mcdist.io.results import saved
        from mcdist.io.store.access import as_path

        saved.save(self._record, as_path(path))

    @cached_property
    def _view(self) -> Any:
        from mcdist.analysis.results.display import View

        return View(heading(self), self._record, self.check)

    def __getstate__(self) -> dict[str, Any]:
        return {"_record": self._record}

    def __repr__(self) -> str:
        return self._view.text()

    def _repr_html_(self) -> str:
        return self._view.html()


def heading(result: Result) -> str:
    """One line on what was run, and how much of it. It needs no pandas, so it prints at once."""
    record = result._record
    spec, chains = record.spec, len(record.chain_ids)
    most = max(record.lengths) * spec.cost
    plural, count = "s" * (most != 1), f"{result.n:,}" + f" to {most:,}" * (most > result.n)
    if spec.kind == "iid":
        unit = "sample" if spec.vectorized else "replicate"
        words = f"{count} {'evaluation' if spec.cost > 1 or spec.nets else unit}{plural}"
    else:
        of = f" of {spec.chains:,}" if chains < spec.chains else ""
        words = f"{chains:,}{of} chain{'s' * (spec.chains != 1)} x {count} draw{plural}"
    if spec.sweep:
        words += f" in each of {spec.cells:,} cells"
    words += f", seed {spec.seed}"
    if record.failures:
        words += f", {len(record.failures):,} failed"
    if (shard := record.notes.get("shard")) and not record.notes.get("stopped"):
        return f"shard {shard[0]}/{shard[1]} has done its share; seed {spec.seed}"
    if not record.complete:
        why = record.notes.get("stopped")
        words += f"; UNFINISHED, of {record.goal * spec.cost:,}" + (f" ({why})" if why else "")
    return words
