"""What a check says of the warnings that a job raised."""

from __future__ import annotations

from collections.abc import Iterator

from mcdist.analysis.findings import Finding
from mcdist.records.cells import words
from mcdist.records.heard import MOST_WARNINGS, JobWarning
from mcdist.records.record import Record

# Parts of the names of warnings that speak of the code, and not of the numbers that it gave.
_HOUSEKEEPING = ("Deprecat", "Future", "Import", "Resource", "Syntax", "Performance", "Experiment")


def warning_findings(record: Record) -> Iterator[Finding]:
    """One for each line of code that warned."""
    spec = record.spec
    unit = "chains" if spec.kind == "chains" else "batches" if spec.vectorized else "replicates"
    lines: dict[tuple[str, str, int], list[JobWarning]] = {}
    for one in record.warnings:
        lines.setdefault((one.category, one.filename, one.lineno), []).append(one)
    for group in lines.values():
        first, count = group[0], len({(one.cell, one.stream) for one in group})
        # Arrays and proposals overflow in branches that are then thrown away.
        routine = unit != "replicates" and " encountered in " in first.message
        harmless = routine or any(part in first.category for part in _HOUSEKEEPING)
        where = f", with {words(spec.design.labels(first.cell))}," if spec.sweep else ""
        advice = (
            ""
            if harmless
            else " Their outputs are in the estimates. If those are wrong, return NaN there and "
            "pass nan='omit'; if the warning is harmless, filter it out in the job."
        )
        yield Finding(
            "warnings",
            None,
            f"{'At least ' * (len(record.warnings) >= MOST_WARNINGS)}{count:,} of the {unit} "
            f"raised {first.category}. The first, number {first.stream}{where} said "
            f"{first.message[:200]!r}; see result.warnings.{advice}",
            note=harmless,
        )
