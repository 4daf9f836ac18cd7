"""``xarray.open_dataset(path, engine="mcdist")``."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr

from mcdist.arguments import choice


class Backend(xr.backends.BackendEntrypoint):
    """Opens a store or a saved result. `group` is "draws", "batches" or "sample_stats".

    The default is the draws, or the batch means if no draws were kept.
    """

    description = "Open an mcdist store or saved result"
    open_dataset_parameters = ("filename_or_obj", "drop_variables", "group")

    def open_dataset(  # type: ignore[override]
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        group: str | None = None,
    ) -> xr.Dataset:
        # xarray imports every backend as it starts, so this module must stay light.
        from mcdist.analysis.results.loading import load

        result = load(filename_or_obj)
        group = group or ("draws" if result._record.spec.keep else "batches")
        dataset = getattr(result, choice("group", group, ("draws", "batches", "sample_stats")))
        dataset = dataset.assign_attrs(
            seed=str(result.seed), n=result.n, complete=int(result.complete)
        )
        return dataset.drop_vars(drop_variables or (), errors="ignore")

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
        return all(Path(filename_or_obj, name).exists() for name in ("plan.json", "journals"))
