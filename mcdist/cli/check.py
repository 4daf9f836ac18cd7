"""`mcdist summary`, `check` and `report`, of our own results or of other tools' chains."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from mcdist.arguments import whole
from mcdist.cli.modes import Logp, Search, Starts, weighing, with_weights
from mcdist.cli.output import PROBLEM, AsJson, Nan, rows, say, show, show_json, show_table
from mcdist.errors import InputError, warn
from mcdist.records.kinds import traits

Paths = Annotated[
    list[str],
    typer.Argument(
        metavar="PATH...",
        help="A store or a saved result; or files, a folder or a pattern of CmdStan CSV, CODA, "
        "ArviZ netCDF or Zarr, GetDist, emcee's HDF5, NumPy, Parquet or plain CSV.",
    ),
]
Variables = Annotated[
    list[str] | None,
    typer.Option("--var", metavar="NAME", help="Only this variable or row; may be repeated."),
]
BurnIn = Annotated[int, typer.Option(metavar="N", help="Drop each chain's first N draws.")]
MinEss = Annotated[
    float | None,
    typer.Option(metavar="N", help="The effective draws that each row needs; 400 by default."),
]


def summary(
    paths: Paths,
    var: Variables = None,
    burn_in: BurnIn = 0,
    level: Annotated[float, typer.Option(help="The coverage of the intervals.")] = 0.95,
    as_json: AsJson = False,
    nan: Nan = "propagate",
) -> None:
    """Print each quantity's mean, with its Monte Carlo error."""
    from mcdist.analysis.checks.summary import summary as summarise

    draws = _open(paths, burn_in)
    table = summarise(draws, var or None, level=level, nan=nan)
    if as_json:
        show_json({"summary": rows(table), "notes": table.attrs["notes"]})
        return
    show_table(table)
    if table.isna().to_numpy().any():
        for note in table.attrs["notes"][:5]:
            say(f"note: {note}")


def check(
    paths: Paths,
    var: Variables = None,
    burn_in: BurnIn = 0,
    min_ess: MinEss = None,
    as_json: AsJson = False,
    logp: Logp = None,
    starts: Starts = None,
    search: Search = None,
    nan: Nan = "propagate",
) -> None:
    """Say whether the estimates can be trusted. Exits with 3 if not."""
    from mcdist.analysis.checks.check import check as examine

    draws = _open(paths, burn_in)
    found = examine(draws, var or None, nan=nan, **_given(min_ess=min_ess))
    with weighing(logp, starts, search) as given:
        found = with_weights(found, draws, **given) if given else found
    if as_json:
        show_json(found.to_dict())
    else:
        show(str(found))
    if not found.ok:
        raise typer.Exit(PROBLEM)


def report(
    paths: Paths,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="The page to write.")
    ] = "report.html",
    var: Variables = None,
    burn_in: BurnIn = 0,
    min_ess: MinEss = None,
    title: Annotated[str | None, typer.Option(help="By default, the files' names.")] = None,
    as_json: AsJson = False,
    logp: Logp = None,
    starts: Starts = None,
    search: Search = None,
    nan: Nan = "propagate",
) -> None:
    """Write one self-contained HTML page: verdict, pictures and estimates."""
    from mcdist.analysis.findings import listed
    from mcdist.plot import page

    target = page.page_path(output)
    if title is None:
        title = listed((Path(os.path.abspath(path)).name for path in paths), 3)
        title += f", less the first {burn_in:,} draws" * bool(burn_in)
    draws = _open(paths, burn_in)
    with weighing(logp, starts, search) as given:
        options = _given(min_ess=min_ess, **given)
        found = page.report(draws, target, var or None, title=title, nan=nan, **options)
    if as_json:
        show_json(found.to_dict() | {"path": str(target)})
    else:
        show(f"{found.verdict}\nWrote {target}")


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _open(paths: list[str], burn_in: int) -> Any:
    """A result or a Dataset of draws, with a word on standard error of what was read."""
    from mcdist.analysis.results.loading import is_result, load
    from mcdist.io.readers.dispatch import read_chains
    from mcdist.plot.page import describe

    whole("--burn-in", burn_in, 0)
    results = [path for path in paths if is_result(path)]
    if results and len(paths) > 1:
        raise InputError(
            f"{results[0]} is an mcdist result, which is judged alone. To join stores of one run, "
            "use mcdist merge."
        )
    found: Any = load(results[0]) if results else read_chains(paths)
    say(f"read {describe(found)}")
    if not results and (folded := found.encoding.get("from_one")):
        first = f"{folded[0]}[{', '.join('0' * (found[folded[0]].ndim - 2))}]"
        say(f"indices count from 0: {first} is the first element of {folded[0]}")
    own = [] if results else found.attrs.get("sample_stats", "").split()
    if not all(name.endswith("__") for name in own):
        say(f"the sampler's own columns, left out unless named by --var: {', '.join(own)}")
    return _after(_draws_of(found) if results else found, burn_in) if burn_in else found


def _draws_of(result: Any) -> Any:
    """A result's draws and its sampler's records, as `read_chains` would give them."""
    from mcdist.analysis.draws.inputs import warn_of_failures

    record = result._record
    direct = all(traits(estimator["kind"]).direct for estimator in record.spec.estimators)
    if record.spec.kind != "chains" or not direct or not result.draws.data_vars:
        raise InputError(
            "--burn-in needs plain chains whose draws were kept. Independent samples have none to "
            "drop; for chains, run again with a longer warm-up or with keep=True."
        )
    if record.padded or not record.moments.count.any(axis=2).all():
        raise InputError(
            "--burn-in needs every cell to have the same chains, lengths and outputs. Run again "
            "with a longer warm-up, or in Python cut one cell of result.draws."
        )
    warn_of_failures(record)
    for hazard in record.notes.get("hazards") or ():
        warn(str(hazard))
    own = {
        name: stat
        for name, stat in result.sample_stats.data_vars.items()
        if "draw" in stat.dims and name not in result.draws
    }
    return result.draws.assign(own).assign_attrs(sample_stats=" ".join(own))


def _after(draws: Any, burn_in: int) -> Any:
    from mcdist.analysis.draws.inputs import chain_lengths

    if "shrinkage" in draws.coords:
        raise InputError("--burn-in is for chains. These draws are from nested sampling.")
    lengths = chain_lengths(draws)
    if burn_in >= lengths.min():
        raise InputError(
            f"--burn-in {burn_in} would leave nothing of a chain of {lengths.min():,} draws."
        )
    draws = draws.isel(draw=slice(burn_in, None))
    if "chain_length" in draws.coords:
        draws = draws.assign_coords(chain_length=("chain", lengths - burn_in))
    return draws
