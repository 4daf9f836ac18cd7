"""From `run`'s arguments to the program that workers are given."""

from __future__ import annotations

import json
import platform
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcdist._version import __version__
from mcdist.arguments import flag
from mcdist.errors import InputError, warn
from mcdist.jobs.base import Job
from mcdist.jobs.introspection import describe
from mcdist.jobs.own_params import OwnParams
from mcdist.jobs.seeding import MOST_INTEGERS
from mcdist.jobs.sweep import for_each, read_sweep
from mcdist.jobs.tasks.program import Program
from mcdist.records.spec import Spec, by_cell
from mcdist.streams.addresses import MAX_STREAMS, Streams, derive_seed

MAX_TRACKS = 10**6


def versions() -> dict[str, str]:
    """The libraries, among those in use, whose versions can change a run's numbers."""
    found = {"mcdist": __version__, "python": ".".join(map(str, sys.version_info[:2]))}
    for name in ("numpy", "scipy", "numba", "randomgen", "pytensor", "jax", "blackjax"):
        if version := getattr(sys.modules.get(name), "__version__", None):
            found[name] = version
    return found | {"processor": platform.machine()}


def _named(what: str, values: Any) -> dict[str, Any]:
    values = {} if values is None else values
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise InputError(f"{what} must be a dict whose keys are names, not {values!r}.")
    return dict(values)


def plan(
    job: Job,
    seed: int,
    params: Mapping[str, Any] | None = None,
    sweep: Any = None,
    common: bool = True,
    rng: str = "PCG64DXSM",
    streams: str = "spawn",
    recording: bool = False,
    stored: bool = False,
) -> Program:
    """Check the settings, and prepare the job for each cell of the sweep."""
    if not isinstance(job, Job):
        hint = (
            " Wrap the function: mcdist.IID(fn) or mcdist.Chains(step, init)."
            if callable(job)
            else ""
        )
        raise InputError(f"job must be an IID, a Chains or a method's job, not {job!r}.{hint}")
    mode, common = Streams(seed, rng, streams).mode, flag("common", common)
    params, (design, objects) = _named("params", params), read_sweep(sweep)
    if both := [name for name in design.factors if name in params]:
        raise InputError(f"{both[0]!r} is in both params and sweep. Keep it in one.")
    cells = [
        params | labels | {name: held[labels[name]] for name, held in objects.items()}
        for labels in design.every()
    ]
    job._check(cells[0])

    own = OwnParams(job)

    def prepared(cell: int) -> Job:
        def pilot(index: int) -> np.random.Generator:
            return Streams(derive_seed(seed, 1, 0 if common else design.seed_key(cell)), rng)(index)

        if type(job)._prepare is Job._prepare:
            return job
        tuned = job._prepare(own.of(cells[cell]), pilot)
        own.edited(renew=True)
        return tuned

    jobs = [prepared(cell) for cell in range(design.size)]
    fields = jobs[0]._fields()
    if any(other is not jobs[0] and other._fields() != fields for other in jobs):
        raise InputError("This method's settings differ between cells, so it cannot be swept.")
    for name, least in (("warmup", 0), ("thin", 1)):
        if callable(fields.get(name)):
            fields |= by_cell(name, for_each(name, fields[name], design, cells, least))
    spec = Spec(
        seed=seed,
        rng=rng,
        streams=mode,
        params={name: describe(value) for name, value in params.items()},
        sweep=design.factors,
        rows=design.rows,
        objects={
            k: {label: describe(v) for label, v in held.items()} for k, held in objects.items()
        },
        common=common or not design.factors,
        estimators=json.loads(json.dumps([one._estimator() for one in jobs])),
        data=job._model_data(params, design.factors),
        **fields,
    )
    if spec.cells * spec.chains > MAX_TRACKS:
        raise InputError(f"Chains times cells of the sweep must be at most {MAX_TRACKS:,}.")
    return Program(spec, jobs, cells, recording, stored)


def samples(spec: Spec, n: int) -> int:
    """How many samples make up `n`, which counts evaluations, if there are streams enough."""
    count = spec.samples(n)
    used = (
        spec.chains if spec.kind == "chains" else spec.batches(count) if spec.vectorized else count
    )
    if used > MAX_STREAMS:
        raise InputError(
            f"n = {n:,} needs {used:,} streams, and a seed has {MAX_STREAMS:,}. "
            "Use a vectorized function with a larger batch_size."
        )
    if spec.seeding == "integer" and used * (1 if spec.common else spec.cells) > MOST_INTEGERS:
        raise InputError(
            f"n = {n:,} needs more than the {MOST_INTEGERS:,} seeds that seeding='integer' has. "
            "Use a vectorized function with a larger batch_size, or another seeding."
        )
    source = Streams(spec.seed, spec.rng, spec.streams)
    if source.jump_seconds(used) > 0.001:
        warn(source.slow_jump_message(used))
    return count
