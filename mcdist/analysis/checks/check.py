"""The verdict on a run or on anyone's chains."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Iterable, Iterator
from typing import Any

from mcdist.analysis.checks.absent import excusing
from mcdist.analysis.checks.job_warnings import warning_findings
from mcdist.analysis.checks.omission import omitting
from mcdist.analysis.checks.sample_stats import with_sampler_findings
from mcdist.analysis.checks.summary import omits, with_notes
from mcdist.analysis.checks.thinning import thinning_notes
from mcdist.analysis.draws.inputs import record_of
from mcdist.analysis.estimators.assess import assess
from mcdist.analysis.estimators.base import MIN_ESS, Estimate, Request
from mcdist.analysis.findings import Finding, Report, in_order
from mcdist.arguments import names_asked
from mcdist.errors import InputError
from mcdist.records.record import Record


def check(
    x: Any,
    var_names: str | Iterable[str] | None = None,
    *,
    min_ess: float = MIN_ESS,
    nan: str = "propagate",
) -> Report:
    """Say whether the estimates and their errors can be trusted, and if not, what to do.

    Its tests allow for the number of variables, so a healthy run with hundreds still passes. No
    check can see a mode that no chain found, or a mistake in the model.

    Parameters
    ----------
    x : Result, Dataset, DataArray, DataTree, InferenceData, dict of arrays, or array
        Arrays are shaped (chain, draw, ...). A result need not have kept its draws.
    var_names : str or list of str, optional
        Variables, or rows such as ``"theta[0]"``. By default all, and the log density if the
        sampler recorded it.
    min_ess : float
        The effective draws, over all chains, that each quantity needs in its bulk and its tails.
    nan : {"propagate", "omit"}
        As for `summary`. Values that are left out earn a note.

    Returns
    -------
    Report
        With ``ok``, ``verdict`` (one line), ``findings``, ``problems`` (the findings that are
        not notes), ``table`` (the summary) and ``to_dict()``. A finding has a stable ``code``,
        a ``variable``, a ``message``, ``note``, and the ``cell`` of a sweep.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> draws = np.random.default_rng(1).normal(size=(4, 1000))
    >>> mcdist.check(draws).ok
    True
    >>> draws[0] += 1
    >>> mcdist.check(draws).findings[0].code
    'chains_disagree'
    """
    if not isinstance(min_ess, numbers.Real) or not 0 <= min_ess < math.inf:
        raise InputError(f"min_ess must be a number that is not negative, not {min_ess!r}.")
    request = Request(names_asked(var_names), thorough=True, min_ess=float(min_ess))
    found = examine(x, request, omits(nan))
    findings = list(found.findings)
    if (record := record_of(x)) is not None:
        findings += [*_run_findings(record), *warning_findings(record)]
        findings += thinning_notes(record, found.table)
    ordered = in_order(findings)
    return Report(ordered, with_notes(found.table, ordered))


def examine(x: Any, request: Request, omit: bool = False) -> Estimate:
    """`assess`, with what the sampler's own records show."""
    found = excusing(record_of(x), assess(x, request), request.var_names)
    found = with_sampler_findings(x, omitting(x, found, request) if omit else found, request)
    return dataclasses.replace(found, findings=in_order(found.findings))


def _run_findings(record: Record) -> Iterator[Finding]:
    notes, spec = record.notes, record.spec
    for hazard in notes.get("hazards") or ():
        yield Finding("hazard", None, str(hazard))
    if why := notes.get("untested"):
        message = f"No work was computed twice to test that the job repeats, since {why}."
        yield Finding("not_repeated", None, message, note=True)
    if names := notes.get("timings"):
        message = f"{names} seems to be a measured time, so it and the digest will not repeat."
        yield Finding("not_repeated", None, message, note=True)
    until = notes.get("until")
    if until and not until.get("met"):
        yield Finding("precision_unmet", None, str(until.get("reason")))
    if not record.complete:
        why = f" ({notes['stopped']})" if notes.get("stopped") else ""
        message = f"The run is unfinished{why}. The figures are for what was done; resume for more."
        yield Finding("unfinished", None, message, note=True)
    if 2 * (notes.get("numba_call_seconds") or 0) > (notes.get("numba_seconds") or math.inf):
        message = (
            "Calling the Numba function takes longer than a replicate does. "
            "IID(mcdist.batched(fn)) loops in compiled code, and can be many times as fast."
        )
        yield Finding("call_overhead", None, message, note=True)
    if spec.kind == "chains" and spec.starts == "shared" and spec.chains > 1:
        message = (
            "All chains began at one point, so they could agree and yet miss other modes. Make "
            "init a function that draws dispersed starts."
        )
        yield Finding("shared_start", None, message, note=True)
