"""`mcdist run`."""

from __future__ import annotations

import decimal
import itertools
import math
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mcdist.arguments import choice, either
from mcdist.cli import output
from mcdist.cli.job_file import Params, assignments, load_job, users_code
from mcdist.errors import InputError, warn

if TYPE_CHECKING:
    from mcdist.analysis.findings import Report
    from mcdist.analysis.results.result import Result


def _text(metavar: str, words: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=words)


def run(
    target: Annotated[
        str, typer.Argument(metavar="FILE.py[:NAME]", help="The job; NAME defaults to `job`.")
    ],
    n: Annotated[str, _text("N", "Samples, or draws a chain, such as 1e8.", "-n", "--n")],
    seed: Annotated[int | None, typer.Option(help="By default the store's, or fresh.")] = None,
    param: Params = None,
    sweep: Annotated[
        list[str] | None,
        _text("NAME=A,B,...|FILE.csv", "Run each of these values; may be repeated. Or each row."),
    ] = None,
    common: Annotated[
        bool, typer.Option(help="Give each cell of the sweep the same streams.")
    ] = True,
    rng: Annotated[str, _text("NAME", "The bit generator.")] = "PCG64DXSM",
    streams: Annotated[str, _text("spawn|jump", "How streams are made.")] = "spawn",
    workers: Annotated[int | None, typer.Option(help="Local processes; 1 for this one.")] = None,
    client: Annotated[str | None, _text("ADDRESS|FILE", "A Dask scheduler to use.")] = None,
    scheduler: Annotated[str | None, _text("ADDRESS|FILE", "Another name for --client.")] = None,
    store: Annotated[
        Path | None, _text("FOLDER", "Keep the work here, and resume from it.")
    ] = None,
    shard: Annotated[str | None, _text("I/K|auto", "Do one share of a job array, from 0.")] = None,
    time_limit: Annotated[str | None, _text("DURATION", "Stop by then, such as 2h.")] = None,
    save_every: Annotated[str, _text("DURATION", "Write to the store this often.")] = "120s",
    rtol: Annotated[
        float | None,
        typer.Option(help="Stop once 95% intervals are within this share of the means."),
    ] = None,
    atol: Annotated[float | None, typer.Option(help="Stop once they are within this much.")] = None,
    ess: Annotated[float | None, typer.Option(help="Stop at this many effective draws.")] = None,
    var: Annotated[
        list[str] | None, _text("NAME", "What must be precise; by default all. May be repeated.")
    ] = None,
    each_cell: Annotated[
        bool, typer.Option("--each-cell", help="Stop each cell of the sweep once it is precise.")
    ] = False,
    min_n: Annotated[str | None, _text("N", "Do not stop for precision before this n.")] = None,
    on_error: Annotated[str, _text("raise|record", "With record, go on past failures.")] = "raise",
    timeout: Annotated[
        str | None, _text("DURATION", "The longest that one replicate or batch may take.")
    ] = None,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Try the store's recorded failures again.")
    ] = False,
    progress: Annotated[bool | None, typer.Option(help="By default, if the run lasts.")] = None,
    save: Annotated[Path | None, _text("FILE", "Also write the result, as .nc or .zarr.")] = None,
    as_json: output.AsJson = False,
    nan: output.Nan = "propagate",
) -> None:
    """Run a job from a Python file, and print its estimates and verdict."""
    began = time.monotonic()
    import mcdist
    from mcdist.engine import options, signals
    from mcdist.engine.stored import resume

    client = either("--client", client, "--scheduler", scheduler)
    choice("--nan", nan, ("propagate", "omit"))
    until = None
    if (rtol, atol, ess, var, min_n) != (None,) * 5 or each_cell:
        least = None if min_n is None else _count(min_n, "--min-n")
        until = mcdist.Precision(
            rtol=rtol, atol=atol, ess=ess, var_names=var, each_cell=each_cell, min_n=least, nan=nan
        )
    if save is not None and save.suffix not in (".nc", ".zarr"):
        raise InputError(f"--save takes a name that ends with .nc or .zarr, not {save.name!r}.")
    limit = None if time_limit is None else options.seconds("--time-limit", time_limit)
    count, params, cells = _count(n), assignments("--param", param), _sweep(sweep or [])
    with users_code(), resume.launched_from(target, param or []):
        result = mcdist.run(
            load_job(target),
            count,
            seed=seed,
            params=params,
            sweep=cells,
            common=common,
            rng=rng,
            streams=streams,
            workers=workers,
            client=client,
            store=store,
            shard=shard,
            time_limit=limit and max(limit - (time.monotonic() - began), limit / 2),
            until=until,
            on_error=on_error,
            progress=progress,
            save_every=save_every,
            timeout=None if timeout is None else options.seconds("--timeout", timeout),
            retry_failed=retry_failed,
        )
    stopped = result._record.notes.get("stopped")
    # The store has the work, and a batch system that signals will soon kill.
    brief = store is not None and bool(stopped or not result.complete)
    try:
        if save is not None:
            result.save(save)
    finally:  # a file that cannot be written must not cost the estimates too
        _print(result, as_json, brief, nan)
    if stopped:
        raise typer.Exit(output.INTERRUPTED if stopped == signals.INTERRUPTED else output.RESUMABLE)


def _sweep(texts: list[str]) -> Any:
    """A grid from NAME=VALUES, or a table from a file, each row of which takes all of the grid."""
    files = [text for text in texts if "=" not in text or os.path.isfile(text)]
    grid = assignments("--sweep", [text for text in texts if text not in files], True)
    if not files:
        return grid
    if not os.path.exists(files[0]):
        raise InputError(f"--sweep takes NAME=VALUE or a file that exists, not {files[0]!r}.")
    if len(files) > 1:
        raise InputError("--sweep takes only one file. Put all the rows in it.")
    from mcdist.io.readers.design import read_design

    rows = read_design(Path(files[0]))
    if both := [name for name in grid if name in rows[0]]:
        raise InputError(f"--sweep gives {both[0]!r} twice: it is a column of {files[0]} too.")
    return (
        row | dict(zip(grid, values, strict=True))
        for row in rows
        for values in itertools.product(*grid.values())
    )


def _count(text: str, flag: str = "-n") -> int:
    try:
        number = decimal.Decimal(text)
        if math.isfinite(number) and number == int(number):
            return int(number)
    except (decimal.InvalidOperation, ValueError):
        pass
    raise InputError(f"{flag} must be a whole number, such as 20000 or 1e8, not {text!r}.")


def _judged(result: Result, nan: str) -> Report:
    try:
        return result.check(nan=nan)
    except InputError as error:  # NaN cannot be left out, which must not cost the other estimates
        warn(str(error))
        return result.check()


def _print(result: Result, as_json: bool, brief: bool, nan: str) -> None:
    from mcdist.analysis.results.result import heading

    record = result._record
    report = None if brief or not record.moments.count.any() else _judged(result, nan)
    if as_json:
        facts: dict[str, Any] = {"n": result.n, "complete": result.complete, "seed": result.seed}
        facts |= {"digest": None if brief else result.digest, "failures": len(record.failures)}
        facts |= {key: record.notes.get(key) for key in ("stopped", "until", "shard")}
        if report is not None:
            facts |= {"summary": output.rows(report.table), "check": report.to_dict()}
        output.show_json(facts)
        return
    output.show(heading(result))
    if report is not None:
        print()
        output.show_table(report.table)
        output.show(f"\n{report}\ndigest {result.digest}")
