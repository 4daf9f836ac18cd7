"""A check's report, with what `missing_mass` found added to it."""

from __future__ import annotations

from collections.abc import Iterator

import xarray as xr

from mcdist.analysis.findings import Finding, Report, in_order, listed

_MATTERS = 0.001  # the missing mass from which the chains' estimates are refused


def with_modes(report: Report, found: xr.Dataset) -> Report:
    """`found` is what `missing_mass` returned for the same draws."""
    return Report(in_order([*report.findings, *_findings(found)]), report.table)


def _findings(found: xr.Dataset) -> Iterator[Finding]:
    missing, count = float(found["missing"]), found.sizes["mode"]
    if missing > _MATTERS:
        missed = int((~found["reached"]).sum())
        message = (
            f"No chain reached {missed} of the {count} modes, with {missing:.1%} of the mass, so "
            "the estimates are of the rest alone. Run again with kernels.ModeJump in a Cycle, or "
            "take the means of mcdist.missing_mass."
        )
        yield Finding("missing_mass", None, message)
    weights = listed(f"{weight:.3g}" for weight in found["weight"].values)
    message = f"{count} mode{'s' * (count > 1)} found, of weight {weights}. "
    message += found.attrs["notes"].replace("\n", " ")
    # Without a search the check itself has judged the chains, and the weights only add to that.
    doubted = not found["trusted"] and "climbs" in found
    yield Finding("modes_in_doubt" if doubted else "modes", None, message, note=not doubted)
