"""A result in one line. It needs no pandas, so a run that is stopping can print it at once."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mcdist.analysis.results.result import Result


def heading(result: Result) -> str:
    """One line on what was run, and how much of it."""
    record = result._record
    spec, chains = record.spec, len(record.chain_ids)
    plural = "s" * (result.n != 1)
    if spec.kind == "iid":
        unit = "sample" if spec.vectorized else "replicate"
        words = f"{result.n:,} {'evaluation' if spec.cost > 1 else unit}{plural}"
    else:
        of = f" of {spec.chains:,}" if chains < spec.chains else ""
        words = f"{chains:,}{of} chain{'s' * (spec.chains != 1)} x {result.n:,} draw{plural}"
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
