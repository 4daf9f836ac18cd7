"""`mcdist merge` and `mcdist export`."""

from __future__ import annotations

from typing import Annotated

import typer

from mcdist.analysis.findings import listed
from mcdist.cli import output
from mcdist.errors import InputError, warn
from mcdist.records.kinds import traits


def merge(
    sources: Annotated[
        list[str], typer.Argument(metavar="STORE...", help="Stores of one run. They are only read.")
    ],
    into: Annotated[
        str,
        typer.Option(
            "--into", "--output", "-o", metavar="STORE", help="A new store, or one of the same run."
        ),
    ],
    as_json: output.AsJson = False,
) -> None:
    """Join the stores of a run's shards into one."""
    from mcdist.analysis.results.loading import result_of
    from mcdist.analysis.results.result import heading
    from mcdist.io.store.access import as_path
    from mcdist.io.store.merge import merge as join
    from mcdist.records.shards import missing_shards

    merged = join([as_path(path, "STORE") for path in sources], as_path(into, "--into"))
    journals = merged.store.journals()
    result = result_of(merged.store, journals, merged.ledger, lazy=True)
    if missing := missing_shards(journals, merged.ledger):
        warn(f"These shards are missing or unfinished: {listed(missing, 200, ', ')}.")
    if as_json:
        facts = {"n": result.n, "complete": result.complete, "seed": result.seed}
        counts = {"copied": merged.copied, "duplicates": merged.duplicates}
        output.show_json(facts | counts | {"missing_shards": missing})
        return
    again = f", and passed over {merged.duplicates:,} duplicates" * bool(merged.duplicates)
    output.show(
        f"Copied {merged.copied:,} part{'s' * (merged.copied != 1)} into {into}{again}.\n"
        f"{heading(result)}"
    )


def export(
    source: Annotated[str, typer.Argument(metavar="STORE", help="A store or a saved result.")],
    target: Annotated[
        str, typer.Argument(metavar="FILE", help="A name that ends in .nc, .zarr, .csv or .csv.gz.")
    ],
    force: Annotated[
        bool, typer.Option("--force", help="Replace a file that is not a saved result.")
    ] = False,
    as_json: output.AsJson = False,
) -> None:
    """Write a run's draws, or its batch means if it kept none, as netCDF, Zarr or CSV."""
    from mcdist.analysis.results.loading import load
    from mcdist.analysis.results.result import heading
    from mcdist.io.results import export as writing
    from mcdist.io.store.access import as_path

    path = as_path(target, "FILE")
    writing.check_target(path, force)
    result = load(source)
    record = result._record
    if not record.moments.count.any():
        raise InputError(f"{source} holds no samples yet, so there is nothing to export.")
    if not result.complete:
        warn(f"The run is unfinished, and {target} has only the work done so far.")
    if record.failures:
        warn(f"{len(record.failures):,} failed and are left out, which can bias the estimates.")
    kinds = {e["kind"] for e in record.spec.estimators if not traits(e["kind"]).direct}
    if kinds and ".csv" in path.suffixes:
        warn(f"The run's estimates ({min(kinds)}) need not be the plain means of these columns.")
    if ".csv" in path.suffixes and (record.padded or (record.failures and record.spec.cells > 1)):
        warn("NaN stands for what one cell lacks and another has.")
    writing.export(record, path)
    what = "draws" if record.draws else "batch means"
    if as_json:
        facts = {"n": result.n, "complete": result.complete, "seed": result.seed}
        output.show_json(facts | {"path": str(path), "holds": what})
    else:
        output.show(f"{heading(result)}\nWrote its {what} to {target}")
