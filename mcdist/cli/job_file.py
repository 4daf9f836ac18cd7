"""Finding the user's job, and its parameters, from a command line."""

from __future__ import annotations

import ast
import contextlib
import os
import sys
import traceback
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from mcdist.cli.output import FAILED, plain
from mcdist.errors import InputError

Params = Annotated[
    list[str] | None,
    typer.Option("--param", metavar="NAME=VALUE", help="A parameter for the job. May be repeated."),
]


def load_names(target: str, default: str) -> tuple[str, str, dict[str, Any]]:
    """The file and name in FILE.py[:NAME], and what the file defines. It is run, but not as
    `__main__`."""
    file, _, name = target.rpartition(":")
    if not file or not name.isidentifier() or os.path.isfile(target):
        file, name = target, default
    path = Path(file).absolute()
    if not path.is_file() or path.suffix != ".py":
        raise InputError(f"{file} is not a Python file that exists. Give FILE.py or FILE.py:NAME.")
    taken = path.stem in sys.modules or path.stem in sys.stdlib_module_names
    module = types.ModuleType(path.stem if path.stem.isidentifier() and not taken else "__job__")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))
    # As for a script, `sys.argv` must not hold arguments that were meant for us.
    arguments, sys.argv = sys.argv, [file]
    try:
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    finally:
        sys.argv = arguments
    return file, name, vars(module)


def load_job(target: str) -> Any:
    """The job named by FILE.py[:NAME]."""
    from mcdist.jobs.base import Job

    file, name, names = load_names(target, "job")
    job = names.get(name)
    if not isinstance(job, Job):
        jobs = [key for key, value in names.items() if isinstance(value, Job)]
        hint = (
            f"Its jobs are: {', '.join(jobs)}."
            if jobs
            else "Add `job = mcdist.IID(...)` or the like."
        )
        fault = f"defines no {name!r}" if job is None else f"has a {type(job).__name__} as {name!r}"
        raise InputError(f"{file} {fault}, where a job is needed. {hint}")
    return job


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text.strip())
    except (ValueError, SyntaxError):
        return float(text) if text.strip() in ("inf", "-inf") else text


def assignments(flag: str, texts: list[str] | None, many: bool = False) -> dict[str, Any]:
    """NAME=VALUE pairs. A value is a Python literal, or else text; with `many`, a list of them."""
    found: dict[str, Any] = {}
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not (name and equals):
            raise InputError(f"{flag} takes NAME=VALUE, not {text!r}.")
        if name in found:
            raise InputError(f"{flag} gives {name!r} twice.")
        found[name] = (
            [_literal(v) for v in value.strip("[]").split(",")] if many else _literal(value)
        )
    return found


@contextlib.contextmanager
def users_code() -> Iterator[None]:
    """Send what the job prints to standard error, and turn its exceptions into exit status 1."""
    sys.stdout.flush()
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (InputError, typer.Exit):
        raise
    except (Exception, SystemExit) as error:
        print(plain("".join(traceback.format_exception(error))), end="", file=sys.stderr)
        raise typer.Exit(FAILED) from None
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)
