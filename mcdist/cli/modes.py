"""The options by which `check` and `report` weigh modes: the file that holds logp, and a search."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from mcdist.arguments import whole
from mcdist.cli.job_file import load_names, users_code
from mcdist.cli.output import say
from mcdist.errors import InputError

Logp = Annotated[
    str | None,
    typer.Option(
        metavar="FILE.py[:NAME]",
        help="Weigh the modes by this file's log density, by default `logp`. The file is run.",
    ),
]
Starts = Annotated[
    int | None,
    typer.Option(
        metavar="N", help="With --logp, search for missed modes from N starts of the file's `init`."
    ),
]
Search = Annotated[
    str | None,
    typer.Option(metavar="PATH", help="With --logp, a store or saved result of find_modes."),
]


@contextlib.contextmanager
def weighing(target: str | None, starts: int | None, path: str | None) -> Iterator[dict[str, Any]]:
    """Gives the arguments `logp` and `search`, or none, to a block that may run the user's code."""
    if target is not None:
        with users_code():
            yield _density_and_search(target, starts, path)
    elif starts is not None or path is not None:
        raise InputError("--starts and --search need --logp, the file with the log density.")
    else:
        yield {}


def with_weights(report: Any, draws: Any, logp: Any, search: Any) -> Any:
    """The report of a check, with what `missing_mass` finds."""
    from mcdist.analysis.modes.missing_mass import described
    from mcdist.analysis.modes.survey import survey
    from mcdist.analysis.modes.verdict import with_modes

    return with_modes(report, described(draws, survey(draws, logp, None, None, search), quiet=True))


def _density_and_search(target: str, starts: int | None, path: str | None) -> dict[str, Any]:
    if starts is not None and path is not None:
        raise InputError("Give --starts for a new search, or --search for one that was run.")
    from mcdist.analysis.results.loading import load
    from mcdist.engine.run import run
    from mcdist.jobs.model import ModelJob
    from mcdist.methods.mode_search import find_modes

    file, name, names = load_names(target, "logp")
    logp, init = names.get(name), names.get("init")
    if not callable(logp) and not isinstance(logp, ModelJob):
        raise InputError(f"{file} has no function {name!r}. Name the log density: {file}:NAME.")
    if starts is None:
        return {"logp": logp, "search": None if path is None else load(path)}
    if not callable(init) and not isinstance(logp, ModelJob):
        raise InputError(f"--starts needs a function init(rng) in {file}, which draws a start.")
    job = find_modes(logp, init if callable(logp) else None)
    say(f"searching from {whole('--starts', starts):,} starts")
    return {"logp": logp, "search": run(job, starts, seed=0, workers=1, progress=False)}
