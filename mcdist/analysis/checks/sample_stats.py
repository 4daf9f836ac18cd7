"""What a sampler's records of its own steps show, whether it is mcdist's or another tool's."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mcdist.analysis.draws.columns import sources
from mcdist.analysis.draws.inputs import as_dataset, chain_lengths, record_of, sampler_stats
from mcdist.analysis.estimators import mean_chains
from mcdist.analysis.estimators.base import Cell, Estimate, Request
from mcdist.analysis.estimators.mean import MOST_RANKED
from mcdist.analysis.findings import Finding
from mcdist.records import divergences
from mcdist.records.kinds import LOG_WEIGHT, traits
from mcdist.records.record import Record
from mcdist.stats.chains.spells import weight_shape

_LOG_DENSITY = ("lp", "lp__")
_LOST = (0.02, 20)  # the least weight of a mode that tempering lost, and how many times its share
_SATURATED = ("reached_max_treedepth", "maxdepth_reached", "saturated")
_SELDOM = 0.01
_FEWEST_ENERGIES = 100
_ROUND_TRIPS = 5
_FEWEST_PROPOSALS = 1000  # of fewer, the largest weights are not from the tail


@dataclass(frozen=True, eq=False)
class Steps:
    """The sampler's records for one cell of a run, or for anyone's chains."""

    stats: Mapping[str, Any]  # arrays that may be lazy, shaped (chain, draw, ...) or (chain, ...)
    flags: Mapping[str, int]  # for each variable that marks divergences, how many it marks
    draws: int  # of all chains


def with_sampler_findings(x: Any, found: Estimate, request: Request) -> Estimate:
    """`found`, with what the sampler's records show. A flag of divergences is not an estimate."""
    record = record_of(x)
    cells: list[tuple[Steps, dict[str, Any]]]
    if record is None:
        cells, more = [(_steps_of_draws(x), {})], list(_log_density_of_draws(x, request))
    elif record.spec.kind == "chains":
        labels = enumerate(record.spec.cell_labels())
        cells = [(_steps_of_cell(Cell(record, index)), where) for index, where in labels]
        more = list(_log_density_of_run(record, request))
    else:
        return found
    flags = list(dict.fromkeys(name for steps, _ in cells for name in steps.flags))
    findings = [finding for finding in found.findings if finding.variable not in flags]
    # The log density only adds to the report when no variable shows the same fault.
    shown = {finding.code for finding in findings}
    findings += [finding for finding in more if finding.code not in shown]
    for steps, where in cells:
        for test in _TESTS:
            findings += [dataclasses.replace(finding, cell=where) for finding in test(steps)]
    return Estimate(found.table, findings, [*found.aside, *flags])


class _OfCell(Mapping[str, Any]):
    """A cell's part of each array of a record, read only when it is asked for."""

    def __init__(self, cell: Cell) -> None:
        self._cell, self._arrays = cell, {**cell.record.report, **cell.record.stats}

    def __getitem__(self, name: str) -> np.ndarray:
        index = self._cell.index
        return self._arrays[name][index : index + 1][0][self._cell.alive]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)


def _steps_of_cell(cell: Cell) -> Steps:
    if not cell.count:
        return Steps({}, {}, 0)
    flags = {}
    for name, columns in cell.record.layout.columns.items():
        if divergences.is_flag(name) and columns.stop - columns.start == 1:
            ends = cell.nodes.low[..., columns], cell.nodes.high[..., columns]
            if np.isin(np.array(ends)[:, cell.nodes.count > 0], (0, 1)).all():
                flags[name] = round(cell.total.mean[columns.start] * cell.count)
    return Steps(_OfCell(cell), flags, cell.count)


def _steps_of_draws(x: Any) -> Steps:
    draws, flags = as_dataset(x, weighted=True), {}
    for name, variable in draws.data_vars.items():
        if divergences.is_flag(str(name)) and variable.ndim == 2:
            values = variable.values
            if (np.isin(values, (0, 1)) | np.isnan(values)).all():
                flags[str(name)] = int(np.nansum(values))
    stats: xr.Dataset = sampler_stats(x)
    arrays = {
        str(name): variable.transpose("chain", "draw", ..., missing_dims="ignore")
        for name, variable in stats.data_vars.items()
        if variable.dtype.kind in "biuf"
    }
    return Steps(arrays, flags, int(chain_lengths(draws).sum()))


def _divergences(steps: Steps) -> Iterator[Finding]:
    counts = dict(steps.flags)
    for name in filter(divergences.is_statistic, steps.stats):
        values = np.asarray(steps.stats[name])
        counts[name] = int(np.nansum(values) if values.ndim == 1 else np.count_nonzero(values > 0))
    # One divergence may be recorded under several names.
    if count := max(counts.values(), default=0):
        yield Finding(
            "divergences",
            None,
            f"{count:,} of {steps.draws:,} steps diverged, so the sampler may have missed part of "
            "the target. Raise target_accept (in Stan, adapt_delta) for smaller steps, or "
            "reparameterise: a hierarchical model often needs its non-centred form.",
        )


def _lost_modes(steps: Steps) -> Iterator[Finding]:
    for name in (name for name in steps.stats if name.startswith("start_weight")):
        weight = np.asarray(steps.stats[name])
        share = np.asarray(steps.stats.get(name.replace("weight", "share", 1), np.nan))
        if (lost := (weight > _LOST[0]) & (weight > _LOST[1] * share)).any():
            message = (
                f"Tempering lost the mode in which {lost.sum()} of the chains started: it holds "
                f"roughly {weight[lost].max():.0%} of the mass, but {share[lost].max():.1%} of "
                "their draws. Weigh the modes by missing_mass with a search, and cross between "
                "them with kernels.ModeJump."
            )
            yield Finding("lost_mode", None, message)


def _saturation(steps: Steps) -> Iterator[Finding]:
    names = [name for name in steps.stats if name.startswith(_SATURATED)]
    flags = [name for name in names if not name.startswith("saturated")]
    if _is_hamiltonian(steps):
        count = max((int(np.nansum(steps.stats[name])) for name in flags or names), default=0)
        if count > _SELDOM * steps.draws:
            message = (
                f"{count:,} trajectories in {steps.draws:,} draws were cut short at the greatest "
                "tree depth. That is slow, but causes no bias. Lengthen warm-up, reparameterise "
                "so that the scales vary less from place to place, or raise max_depth."
            )
            yield Finding("saturated_depth", None, message, note=True)


def _energy(steps: Steps) -> Iterator[Finding]:
    """The Bayesian fraction of missing information (Betancourt 2016), for each chain."""
    name = next((name for name in ("energy", "energy__") if name in steps.stats), None)
    if name is None or not _is_hamiltonian(steps):
        return
    energy = np.asarray(steps.stats[name], float)
    chains = [row[np.isfinite(row)] for row in energy] if energy.ndim == 2 else []
    fractions = [
        np.mean(np.diff(row) ** 2) / row.var()
        for row in chains
        if len(row) >= _FEWEST_ENERGIES and np.ptp(row)
    ]
    # One chain's figure is noisy, so it must be lower than the usual limit to count alone.
    if fractions and (np.mean(fractions) < 0.3 or min(fractions) < 0.2):
        message = (
            f"The energy fraction (E-BFMI) is as low as {min(fractions):.2f}, where 0.3 is wanted, "
            "so the chains may not reach the target's tails. Reparameterise: look for a scale "
            "that governs many other parameters, or for heavy tails."
        )
        yield Finding("low_energy_fraction", None, message)


def _is_hamiltonian(steps: Steps) -> bool:
    """Other samplers may record an energy too, such as that of a lattice."""
    return bool(steps.flags) or any(map(divergences.is_statistic, steps.stats))


def _round_trips(steps: Steps) -> Iterator[Finding]:
    for name in (name for name in steps.stats if name.startswith("round_trips")):
        trips = np.asarray(steps.stats[name])
        if trips.ndim == 1 and trips.mean() < _ROUND_TRIPS and trips.sum() < 10 * _ROUND_TRIPS:
            message = (
                f"Tempering made only {trips.mean():.1f} round trips a chain between its coldest "
                "and hottest rungs, too few to weigh the modes. Run longer, or add rungs."
            )
            yield Finding("few_round_trips", None, message)


def _weights(steps: Steps) -> Iterator[Finding]:
    if "largest_log_weights" in steps.stats and steps.draws >= _FEWEST_PROPOSALS:
        shape = weight_shape(np.asarray(steps.stats["largest_log_weights"]))
        if np.isfinite(shape):
            message = (
                f"The proposals' weights have a heavy tail (Pareto k {shape:.2f}), so their "
                "variance may be infinite. The chains would stick where they have not yet been, "
                "and the errors are too small. Use a proposal with heavier tails than the target's."
            )
            yield Finding("heavy_weights", None, message)


_TESTS = (_divergences, _energy, _saturation, _lost_modes, _round_trips, _weights)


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


def _log_density_of_draws(x: Any, request: Request) -> Iterator[Finding]:
    stats = sampler_stats(x)
    for name in (name for name in _LOG_DENSITY if name in stats and request.var_names is None):
        draws = as_dataset(stats[[name]].drop_vars(LOG_WEIGHT, errors="ignore"))
        request = dataclasses.replace(request, min_ess=0)
        yield from _unconverged(mean_chains.from_draws(sources(draws), draws.chain.values, request))
