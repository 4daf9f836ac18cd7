"""`run`: how much of a job to do, and where."""

from __future__ import annotations

import dataclasses
import datetime
import functools
import math
import os
import secrets
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mcdist.analysis.results.result import Result
from mcdist.arguments import choice, flag, whole
from mcdist.engine import options
from mcdist.engine.cluster.placement import Placement
from mcdist.engine.driver import Driver
from mcdist.engine.notices import warn_of
from mcdist.engine.plan import plan, samples, versions
from mcdist.engine.process import one_thread
from mcdist.engine.progress import Progress
from mcdist.engine.signals import Stopper, heed
from mcdist.engine.stages import in_stages, result_of
from mcdist.errors import InputError, warn
from mcdist.jobs.base import Job
from mcdist.jobs.sweep import for_each
from mcdist.jobs.tasks.program import Program
from mcdist.jobs.tasks.running import Abandon
from mcdist.records.kept_draws import KeptDraws, KeptDrawsInMemory
from mcdist.records.ledger import Ledger
from mcdist.streams.addresses import check_seed

if TYPE_CHECKING:
    import pandas as pd

    from mcdist.analysis.checks.precision import Precision
    from mcdist.io.store.folder import Store

Duration = float | str | datetime.timedelta


def run(
    job: Job,
    n: int | float | Callable[..., int | float],
    *,
    seed: int | None = None,
    params: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Any] | Sequence[Mapping[str, Any]] | pd.DataFrame | None = None,
    common: bool = True,
    rng: str = "PCG64DXSM",
    streams: str = "spawn",
    workers: int | None = None,
    client: Any = None,
    store: str | os.PathLike[str] | None = None,
    shard: tuple[int, int] | str | None = None,
    time_limit: Duration | None = None,
    until: Precision | None = None,
    on_error: str = "raise",
    progress: bool | None = None,
    save_every: Duration = 120,
    timeout: Duration | None = None,
    retry_failed: bool = False,
) -> Result:
    """Run a job. The numbers depend on the job, n, the seed and the generator, never on where.

    Ctrl-C, SIGTERM, a batch system's warning signals and time limits end the run early with a
    warning. The result then holds the finished work, and its `complete` is False. A script that
    starts another run after Ctrl-C or SIGTERM, without having read `complete`, ends by that signal.

    Parameters
    ----------
    job : IID or Chains
        What to compute. The functions of `mcdist.methods` and `mcdist.models` also return jobs.
    n : int or callable
        Samples for an IID job, or kept draws a chain. With `until`, the most. ``1e8`` is accepted.
        A function is given the swept parameters that it names, and returns that cell's n.
    seed : int, optional
        From 0 to 2**128 - 1. By default the store's, or else fresh; see `Result.seed`.
    params : dict, optional
        Keyword arguments for the job's functions, which are given copies of them.
    sweep : dict, DataFrame or list of dicts, optional
        A dict of lists runs every combination, and each name is a dimension. A table runs each
        row, along the dimension ``cell``. Values are numbers, strings or ``{"label": object}``.
    common : bool
        Give each cell of the sweep the same streams, which sharpens differences between cells.
    rng : str
        The name of the bit generator: see `mcdist.stream`.
    streams : {"spawn", "jump"}
        How each stream is made from the seed: see `mcdist.stream`.
    workers : int, optional
        1 runs in this process, and k starts a private cluster of k processes. By default the
        active Dask client is used; without one, the run starts here and moves to a local cluster
        once it proves long enough.
    client : Client, cluster, str or path, optional
        A Dask client or cluster, or a scheduler's address or file.
    store : path, optional
        A folder that keeps the work. The same call resumes it, and a larger n or a sweep with
        other cells extends it.
    shard : (i, k), "i/k", "auto" or "auto/k", optional
        Do only share i of k, from 0, into `store`. "auto" asks the job array, srun or mpirun.
    time_limit : seconds, timedelta, or text such as "2h", optional
        Return by then. Slurm's own limit is always respected.
    until : Precision, optional
        Stop as soon as the estimates are this precise.
    on_error : {"raise", "record"}
        With "record", what raises or kills its process goes to `Result.failures`, and the rest
        goes on.
    progress : bool, optional
        By default shown only for a run that lasts.
    save_every : duration
        The longest that finished work waits before it is written to the store.
    timeout : duration, optional
        The longest that one replicate or batch may take, compiling included. It then fails with
        a `TimeoutError`. The job runs in other processes, even with ``workers=1``.
    retry_failed : bool
        Try again what `store` has recorded as failed. A success takes the failure's place.

    Returns
    -------
    Result
        The statistics, any kept draws, and all that is needed to repeat the run.

    Raises
    ------
    InputError
        If an argument cannot be used.
    OutputError
        If the job returns something that cannot be recorded.
    StoreError
        If `store` holds another run, or cannot be read or written.

    Examples
    --------
    >>> import mcdist
    >>> job = mcdist.IID(lambda rng, n, scale: rng.exponential(scale, n))
    >>> result = mcdist.run(job, 1e5, seed=1, sweep={"scale": [1.0, 2.0]})
    >>> result.summary()["mean"].round(1).tolist()
    [1.0, 2.0]
    """
    heed()
    n = n if callable(n) else whole("n", n)
    seed = None if seed is None else check_seed(seed)
    recording = choice("on_error", on_error, ("raise", "record")) == "record"
    share, interval = options.shard(shard), options.seconds("save_every", save_every)
    stopper = Stopper(None if time_limit is None else options.seconds("time_limit", time_limit))
    meter = Progress(None if progress is None else flag("progress", progress))
    longest = math.inf if timeout is None else options.seconds("timeout", timeout)
    placement = Placement(workers, client, recording, timeout is not None)
    _check_combination(store, share, until, flag("retry_failed", retry_failed))
    options.warn_of_repeats(share, client)

    def planned(seed: int) -> Program:
        with one_thread:
            stored = store is not None
            program = plan(job, seed, params, sweep, common, rng, streams, recording, stored)
        if until is not None:
            until._admit(program.spec)
        return program

    @functools.cache
    def goals_of(program: Program) -> list[int]:
        spec = program.spec
        asked = for_each("n", n, spec.design, program.params) if callable(n) else [n] * spec.cells
        samples(spec, max(asked))
        return [spec.samples(int(count)) for count in asked]

    if store is None:
        opened, program = None, planned(secrets.randbits(128) if seed is None else seed)
    else:
        opened, program = _open_store(store, seed, goals_of, share, planned)
    spec = program.spec
    goals = goals_of(program)
    first = max(goals) if until is None else next(until._counts(spec, max(goals)))
    uneven = min(goals) < max(goals) or (until is not None and until.each_cell and spec.cells > 1)
    kept = KeptDraws(spec) if opened else KeptDrawsInMemory(spec, uneven)
    ledger = Ledger(spec, [min(first, goal) for goal in goals], kept)
    resumer = None
    if opened:
        from mcdist.engine.stored.resume import Resumer

        resumer = Resumer(opened, program, ledger, goals, share, interval, retry_failed)
    driver = Driver(program, ledger, placement, stopper, meter, resumer, share, longest)
    notes: dict[str, Any] = {"versions": versions()}
    try:
        with stopper, placement, driver:
            try:
                done = in_stages(driver, goals, until, notes) if until else driver.work()
            except Abandon:
                done = False
            if not done:
                notes["stopped"] = stopper.halt.reason
            notes |= driver.finish(done)
            if resumer:
                resumer.close(notes.get("stopped", ""))
    except BaseException:
        meter.close(None, "failed")
        if resumer:
            resumer.abandon()
        raise
    meter.close(1.0 if done else None, "done" if done else stopper.halt.reason)
    if share:
        notes["shard"] = list(share)
    result = result_of(ledger, notes)
    if not done:  # it is short of its goal, whatever stage it was in
        result = Result(dataclasses.replace(result._record, goal=max(goals), complete=False))
    warn_of(result, opened.path if opened else None)
    return result


def _check_combination(store: Any, shard: tuple[int, int] | None, until: Any, retry: bool) -> None:
    if retry and store is None:
        raise InputError("retry_failed needs the store in which the failures were recorded.")
    if until is not None and not hasattr(until, "_judge"):
        raise InputError(f"until must be a mcdist.Precision(...), not {until!r}.")
    if shard and store is None:
        raise InputError("A shard needs a store, where its share joins those of the others.")
    if shard and until is not None:
        raise InputError(
            "until cannot be used with shard: no shard sees enough to stop them all at one count. "
            "Run the shards to a fixed n, read `mcdist status`, and extend them if need be."
        )


def _open_store(
    path: Any,
    seed: int | None,
    goals_of: Callable[[Program], list[int]],
    shard: Any,
    planned: Callable[[int], Program],
) -> tuple[Store, Program]:
    """The store, and the program with the seed that the store has."""
    from mcdist.engine.stored.resume import join
    from mcdist.io.store.access import as_path
    from mcdist.io.store.folder import Store

    where = as_path(path, "store")
    store, program = Store.find(where), None
    if store is None:
        agreed = options.array_seed() if seed is None and shard else seed
        program = planned(secrets.randbits(128) if agreed is None else agreed)
        store = Store.create(where, program.spec, max(goals_of(program)), versions())
        if store.created and shard and agreed is None:
            warn(
                f"This shard had no seed, and drew {program.spec.seed}. The other shards must use "
                "the same store, or be given that seed."
            )
    wanted = store.spec.seed if seed is None else seed
    if program is None or program.spec.seed != wanted:  # another process was first
        program = planned(wanted)
    join(store, program)
    return store, program
