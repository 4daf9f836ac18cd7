"""`mcdist verify` and `mcdist replay`, which compute a store's work again."""

from __future__ import annotations

import shlex
import sys
import traceback
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mcdist.cli import output
from mcdist.cli.job_file import Params, assignments, load_job, users_code
from mcdist.cli.status import StorePath
from mcdist.errors import InputError

if TYPE_CHECKING:
    from mcdist.engine.stored.replay import Held, Replay
    from mcdist.io.store.folder import Store
    from mcdist.jobs.tasks.program import Program

JobFile = Annotated[
    str | None, typer.Argument(metavar="FILE.py[:NAME]", help="The job that made the store.")
]


def _open(path: str) -> Store:
    from mcdist.io.store.access import as_path
    from mcdist.io.store.folder import Store

    return Store.open(as_path(path, "STORE"))


def _suggestion(command: str, path: str, store: Store) -> str:
    """The command with the file that the journals name. A store is data, so we never run that."""
    for journal in reversed(store.journals()):
        match journal.get("origin"):
            case {"job": str(job), "params": list(params)}:
                flags = [word for param in params for word in ("--param", str(param))]
                line = shlex.join(["mcdist", command, path, job, *flags])
                return f"If you trust the file that the store names: {line}"
    return f"As in: {shlex.join(['mcdist', command, path, 'job.py'])}"


def _program(
    command: str, path: str, store: Store, target: str, param: list[str] | None
) -> Program:
    from mcdist.engine.stored.replay import rebuild

    try:
        return rebuild(store, load_job(target), assignments("--param", param))
    except InputError as error:
        if any("origin" in journal for journal in store.journals()):
            error.add_note(_suggestion(command, path, store))
        raise


def verify(
    store: StorePath,
    target: JobFile = None,
    param: Params = None,
    time_limit: Annotated[
        str, typer.Option(metavar="DURATION", help="About how long to spend computing.")
    ] = "10s",
    as_json: output.AsJson = False,
) -> None:
    """Check a store's checksums, and with its job recompute a sample. Exits with 3 on a fault."""
    from mcdist.engine import options
    from mcdist.engine.stored.verify import verify as examine

    seconds, opened = options.seconds("--time-limit", time_limit), _open(store)
    with users_code():
        program = _program("verify", store, opened, target, param) if target else None
        verdict = examine(opened, program, seconds)
    if as_json:
        output.show_json({"ok": not verdict.problems} | vars(verdict))
    else:
        lines = [f"problem: {text}" for text in verdict.problems]
        lines += [f"note: {text}" for text in verdict.notes]
        lines.append(f"Sound parts: {verdict.parts:,}. Batches recomputed: {verdict.batches:,}.")
        if opened.faults:
            lines.append("Run the job again on this store to replace what is damaged or missing.")
        if program is None:
            lines.append(f"Recomputing needs the job. {_suggestion('verify', store, opened)}")
        output.show("\n".join([*lines, "FAILED" if verdict.problems else "ok"]))
    if verdict.problems:
        raise typer.Exit(output.PROBLEM)


def _index(words: str, *names: str) -> Any:
    return typer.Option(*names, metavar="I", help=words)


def replay(
    store: StorePath,
    target: JobFile = None,
    stream: Annotated[
        int | None,
        _index(
            "The batch, replicate or chain. By default the first that failed.",
            *("--stream", "--batch", "--replicate", "--chain"),
        ),
    ] = None,
    cell: Annotated[int | None, _index("The cell of the sweep, from 0 in C order.")] = None,
    step: Annotated[int | None, _index("A step of the chain, counting warm-up.")] = None,
    draw: Annotated[int | None, _index("A kept draw of the chain.")] = None,
    param: Params = None,
    pdb: Annotated[bool, typer.Option("--pdb", help="Debug an exception where it arose.")] = False,
    whole: Annotated[
        bool, typer.Option("--whole", help="Compare with the store however long that takes.")
    ] = False,
    as_json: output.AsJson = False,
) -> None:
    """Run one batch, replicate or stretch of chain again, in this process.

    Exits with 1 if it raises, and with 3 if it differs from the store.
    """
    from mcdist.engine.stored import replay as replaying

    opened = _open(store)
    if target is None:
        raise InputError(f"Give the job's file. {_suggestion('replay', store, opened)}")
    held = replaying.look_up(opened, stream, cell, step, draw)
    where = _place(opened, held)
    with users_code():
        program = _program("replay", store, opened, target, param)
        output.say(f"replaying {where}")
        if held.failure is not None:
            output.say(f"in the run it failed with {held.failure.error}")
            _trace_crashes()
        done = replaying.replay(program, held, whole)
    error = None
    if done.error is not None:
        print(output.plain("".join(traceback.format_exception(done.error))), file=sys.stderr)
        error = traceback.format_exception_only(done.error)[0].strip()
        done.matches, done.remark = _compare_failure(held, done.error)
        if pdb:
            from pdb import post_mortem

            post_mortem(done.error.__traceback__)
    elif pdb:
        output.say("nothing was raised; to stop inside your function, call breakpoint() there")
    if as_json:
        facts = {"replayed": where, "stream": held.target.stream, "cell": held.target.cell}
        output.show_json(facts | {"matches": done.matches, "error": error, "remark": done.remark})
    else:
        output.show(_words(done))
    if done.error is not None or done.matches is False:
        raise typer.Exit(output.PROBLEM if done.error is None else output.FAILED)


def _trace_crashes() -> None:
    """What killed a worker will kill this process, and should leave a traceback."""
    import faulthandler

    if not faulthandler.is_enabled():
        faulthandler.enable(2)


def _place(store: Store, held: Held) -> str:
    from mcdist.engine.stored.replay import start_of
    from mcdist.jobs.tasks.running import place

    spec, stream = store.spec.at(held.target.cell), held.target.stream
    words = place(spec, held.target.cell, range(stream, stream + 1))
    if spec.kind == "iid":
        return words

    def step(batch: int) -> int:
        if batch < 0:
            return (batch - spec.first_batch) * spec.batch_size * spec.thin
        return spec.warmup + min(batch * spec.batch_size, held.n) * spec.thin

    return f"{words}, steps {step(start_of(spec, held)):,} to {step(held.batch + 1) - 1:,}"


def _compare_failure(held: Held, error: BaseException) -> tuple[bool | None, str]:
    if held.failure is None:
        had_numbers = held.node is not None or held.block is not None
        return (False, "It did not fail in the run.") if had_numbers else (None, "It failed.")
    text = "".join(traceback.format_exception_only(error))
    same = held.failure.error in text
    return same, f"It failed {'as in the run' if same else 'with another error than in the run'}."


def _words(done: Replay) -> str:
    import numpy as np

    with np.printoptions(threshold=12, edgeitems=3):
        lines = [f"{name} = {array}" for name, array in done.outputs.items()]
    verdicts = {True: "matches the store", False: "DIFFERS from the store", None: "not compared"}
    return "\n".join([*lines, f"{verdicts[done.matches]}. {done.remark}"])
