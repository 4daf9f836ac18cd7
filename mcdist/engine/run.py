"""`run`: how much of a job to do, and where."""

from __future__ import annotations

import dataclasses
import datetime
import math
import os
import secrets
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from mcdist.analysis.results.result import Result
from mcdist.arguments import choice, flag, whole
from mcdist.engine import options
from mcdist.engine.cluster.placement import Placement
from mcdist.engine.driver import Driver
from mcdist.engine.notices import non_finite, warn_of
from mcdist.engine.plan import plan, samples, versions
from mcdist.engine.process import one_thread
from mcdist.engine.progress import Progress
from mcdist.engine.signals import Stopper, heed
from mcdist.engine.stored.resume import Resumer, refuse_stranger
from mcdist.errors import InputError, warn
from mcdist.jobs.base import Job
from mcdist.jobs.tasks.program import Program
from mcdist.jobs.tasks.running import Abandon
from mcdist.records.gather import gather
from mcdist.records.kept_draws import KeptDraws, KeptDrawsInMemory, free_memory
from mcdist.records.ledger import Ledger
from mcdist.streams.addresses import check_seed

if TYPE_CHECKING:
    from mcdist.analysis.checks.precision import Precision
    from mcdist.io.store.folder import Store

Duration = float | str | datetime.timedelta


def run(
    job: Job,
    n: int | float,
    *,
    seed: int | None = None,
    params: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Any] | None = None,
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
    job : IID, Chains, or what a function in `mcdist.methods` returns
    n : int
        Samples for an IID job, or kept draws a chain. With `until`, the most. ``1e8`` is accepted.
    seed : int, optional
        From 0 to 2**128 - 1. By default the store's, or else fresh; see `Result.seed`.
    params : dict, optional
        Keyword arguments for the job's functions.
    sweep : dict, optional
        Lists of numbers or strings. Every combination is run, and each name is a dimension.
    common : bool
        Give each cell of the sweep the same streams, which sharpens differences between cells.
    rng, streams : str
        The bit generator, and "spawn" or "jump": see `mcdist.stream`.
    workers : int, optional
        1 runs in this process, and k starts a private cluster of k processes. By default the
        active Dask client is used; without one, the run starts here and moves to a local cluster
        once it proves long enough.
    client : optional
        A Dask client or cluster, or a scheduler's address or file.
    store : path, optional
        A folder that keeps the work. The same call resumes it, and a larger n extends it.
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

    Examples
    --------
    >>> import mcdist
    >>> job = mcdist.IID(lambda rng, n, scale: rng.exponential(scale, n))
    >>> result = mcdist.run(job, 1e5, seed=1, sweep={"scale": [1.0, 2.0]})
    >>> result.summary()["mean"].round(1).tolist()
    [1.0, 2.0]
    """
    heed()
    n = whole("n", n)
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
            return plan(job, seed, params, sweep, common, rng, streams, recording, stored)

    if store is None:
        opened, program = None, planned(secrets.randbits(128) if seed is None else seed)
    else:
        opened, program = _open_store(store, seed, n, share, planned)
    spec = program.spec
    goal = samples(spec, n)
    counts = [goal] if until is None else list(until._counts(spec, goal))
    ledger = Ledger(spec, counts[0], KeptDraws(spec) if opened else KeptDrawsInMemory(spec))
    resumer = (
        Resumer(opened, program, ledger, goal, share, interval, retry_failed) if opened else None
    )
    driver = Driver(program, ledger, placement, stopper, meter, resumer, share, longest)
    notes: dict[str, Any] = {"versions": versions()}
    try:
        with stopper, placement, driver:
            try:
                done = _in_stages(driver, counts, until, notes) if until else driver.work()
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
    result = _result(ledger, notes, goal if not done else None)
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
    path: Any, seed: int | None, n: int, shard: Any, planned: Callable[[int], Program]
) -> tuple[Store, Program]:
    """The store, and the program with the seed that the store has."""
    from mcdist.io.store.folder import Store, as_path

    where = as_path(path, "store")
    store, program = Store.find(where), None
    if store is None:
        agreed = options.array_seed() if seed is None and shard else seed
        program = planned(secrets.randbits(128) if agreed is None else agreed)
        store = Store.create(where, program.spec, program.spec.samples(n), versions())
        if store.created and shard and agreed is None:
            warn(
                f"This shard had no seed, and drew {program.spec.seed}. The other shards must use "
                "the same store, or be given that seed."
            )
    wanted = store.spec.seed if seed is None else seed
    if program is None or program.spec.seed != wanted:  # another process was first
        program = planned(wanted)
    refuse_stranger(store, program)
    return store, program


def _in_stages(driver: Driver, counts: list[int], until: Precision, notes: dict[str, Any]) -> bool:
    """Run to each count in turn until the rule is met. Returns whether the run came to its end."""
    ledger, resumer = driver.ledger, driver.resumer
    passed, spoilt = resumer.passed(until) if resumer else 0, ""
    for count in [count for count in counts if count > passed] or counts[-1:]:
        try:
            ledger.extend(count)
        except InputError as error:  # of memory: what has been done is still worth having
            driver.stopper.stop(str(error).rstrip("."))
            return False
        driver.stage = f"of {count * ledger.spec.cost:,}, where precision is next judged; "
        if resumer:
            resumer.note_rule(until, passed, count, False, "the run stopped before it was judged")
        if not driver.work():
            return False
        with driver.stopper.halt, one_thread:  # judging may be slow, and must not delay a stop
            so_far = _result(ledger, notes)
            verdict = until._judge(so_far)
        if not (verdict.met or spoilt or count == counts[-1]) and (spoilt := non_finite(so_far)):
            warn(f"{spoilt} A rule that covers them cannot be met: the run goes to its cap.")
        del so_far  # it holds the draws, which the next stage copies to larger arrays
        notes["until"] = {"met": bool(verdict.met), "reason": verdict.reason}
        passed = passed if verdict.met else max(passed, count)
        if resumer:
            resumer.note_rule(until, passed, count, bool(verdict.met), verdict.reason)
        if verdict.met:
            break
    return True


def _result(ledger: Ledger, notes: dict[str, Any], short_of: int | None = None) -> Result:
    """The result so far. A run that was stopped is `short_of` its goal, whatever stage it is in."""
    stored = ledger.spec.keep and not isinstance(ledger.kept_draws, KeptDrawsInMemory)
    record = gather(ledger, dict(notes), min(2**28, free_memory() // 4) if stored else 0)
    if short_of is not None:
        record = dataclasses.replace(record, goal=short_of, complete=False)
    return Result(record)
