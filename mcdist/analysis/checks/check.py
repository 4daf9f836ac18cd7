"""The verdict on a run or on anyone's chains."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mcdist.analysis.checks.summary import with_notes
from mcdist.analysis.checks.thinning import thinning_notes
from mcdist.analysis.draws.columns import sources
from mcdist.analysis.draws.inputs import as_dataset, record_of, sampler_stats
from mcdist.analysis.estimators import mean_chains
from mcdist.analysis.estimators.assess import assess
from mcdist.analysis.estimators.base import MIN_ESS, Cell, Estimate, Request
from mcdist.analysis.estimators.mean import MOST_RANKED
from mcdist.analysis.findings import Finding, Report, in_order
from mcdist.arguments import names_asked
from mcdist.errors import InputError
from mcdist.records.kinds import LOG_WEIGHT, traits
from mcdist.records.record import Record

_LOG_DENSITY = ("lp", "lp__")
_ROUND_TRIPS = 5
_DIVERGED = ("diverging", "divergent__", "n_divergent__")


def check(
    x: Any, var_names: str | Iterable[str] | None = None, *, min_ess: float = MIN_ESS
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
    found = examine(x, Request(names_asked(var_names), thorough=True, min_ess=float(min_ess)))
    findings = list(found.findings)
    if (record := record_of(x)) is not None:
        findings += [*_run_findings(record), *thinning_notes(record, found.table)]
    ordered = in_order(findings)
    return Report(ordered, with_notes(found.table, ordered))


def examine(x: Any, request: Request) -> Estimate:
    """`assess`, with what the sampler's own records show."""
    found = assess(x, request)
    record = record_of(x)
    if record is None:
        more = list(_sampler_findings(x, request))
    elif record.spec.kind == "chains":
        more = [*_log_density_of_run(record, request), *_round_trips(record)]
    else:
        more = []
    # The log density only adds to the report when no variable shows the same fault.
    shown = {finding.code for finding in found.findings}
    findings = [*found.findings, *(finding for finding in more if finding.code not in shown)]
    return dataclasses.replace(found, findings=in_order(findings))


def _unconverged(found: Estimate) -> list[Finding]:
    """No one wants the log density's mean, but chains must agree on it."""
    return [f for f in found.findings if f.code in ("chains_disagree", "drift")]


def _log_density_of_run(record: Record, request: Request) -> Iterator[Finding]:
    request = dataclasses.replace(request, chance=request.chance / record.spec.cells, min_ess=0)
    for index, where in enumerate(record.spec.cell_labels()):
        cell = Cell(record, index)
        plain = traits(cell.settings["kind"]).direct and request.var_names is None
        if plain and 0 < cell.count <= MOST_RANKED:
            for name in (name for name in _LOG_DENSITY if name in record.stats):
                source, chains = cell.source(name, record.stats), record.chain_ids[cell.alive]
                for finding in _unconverged(mean_chains.from_draws([source], chains, request)):
                    yield dataclasses.replace(finding, cell=where)


def _round_trips(record: Record) -> Iterator[Finding]:
    for name, trips in record.report.items():
        for index, where in enumerate(record.spec.cell_labels()):
            alive = Cell(record, index).alive
            if name.startswith("round_trips") and alive.any():
                each = float(trips[index][alive].mean())
                if each < _ROUND_TRIPS and each * alive.sum() < 10 * _ROUND_TRIPS:
                    message = (
                        f"Tempering made only {each:.1f} round trips a chain between its coldest "
                        "and hottest rungs, too few to weigh the modes. Run longer, or add rungs."
                    )
                    yield Finding("few_round_trips", None, message, cell=where)


def _sampler_findings(x: Any, request: Request) -> Iterator[Finding]:
    stats = sampler_stats(x)
    for name in (name for name in _DIVERGED if name in stats):
        flags = stats[name].values
        if count := int(np.count_nonzero(flags > 0)):
            yield Finding(
                "divergences",
                None,
                f"{count:,} of {np.isfinite(flags).sum():,} steps diverged, so the sampler may "
                "have missed part of the target. Reparameterise, or take smaller steps (in Stan, "
                "raise adapt_delta).",
            )
    for name in (name for name in _LOG_DENSITY if name in stats and request.var_names is None):
        draws = as_dataset(stats[[name]].drop_vars(LOG_WEIGHT, errors="ignore"))
        request = dataclasses.replace(request, min_ess=0)
        yield from _unconverged(mean_chains.from_draws(sources(draws), draws.chain.values, request))


def _run_findings(record: Record) -> Iterator[Finding]:
    notes, spec = record.notes, record.spec
    for hazard in notes.get("hazards") or ():
        yield Finding("hazard", None, str(hazard))
    until = notes.get("until")
    if until and not until.get("met"):
        yield Finding("precision_unmet", None, str(until.get("reason")))
    if not record.complete:
        why = f" ({notes['stopped']})" if notes.get("stopped") else ""
        message = f"The run is unfinished{why}. The figures are for what was done; resume for more."
        yield Finding("unfinished", None, message, note=True)
    if spec.kind == "chains" and spec.starts == "shared" and spec.chains > 1:
        message = (
            "All chains began at one point, so they could agree and yet miss other modes. Make "
            "init a function that draws dispersed starts."
        )
        yield Finding("shared_start", None, message, note=True)
