"""Measure how often a run passes `check` and misses, and how often a sound run is refused.

    python scripts/battery.py [ROW ...] [--repeats 200] [--seed 0] [--processes 2] [--results FILE]

A row is named family/problem/size, and ROW is a pattern for the whole or for any one part, such as
`genz`, `until` or `"*/cauchy/small"`. The problems are in battery_problems/. A row is marked "over"
if a share is above its target, and "MISSED" if by more than two standard errors, which makes the
script exit 1 unless the row is a known limit. A dagger marks a problem that played no part in
setting any threshold.

The cheap rows run first. With `--results`, each finished row is appended to that file, and a row
that it holds for the same seeds is not run again. `--table` runs nothing, and prints what it holds.
"""

import argparse
import importlib
import json
import multiprocessing
import pkgutil
import sys
import time
import warnings
from collections import Counter
from contextlib import ExitStack, suppress
from fnmatch import fnmatch
from functools import cache, partial
from pathlib import Path

import battery_problems
import numpy as np
from battery_problem import SIZES, Row, Trial

import mcdist

HEADINGS = ["row", "n", "pass and miss", "coverage", "refused", "sound", "mostly for", "CPU s", ""]


@cache
def declared():
    """Each row's problem and size, by its name."""
    rows = {}
    for family in pkgutil.iter_modules(battery_problems.__path__):
        for problem in importlib.import_module(f"battery_problems.{family.name}").PROBLEMS:
            for size in problem.sizes:
                rows[f"{family.name}/{problem.name}/{size}"] = problem, size
    return rows


def measure(name, seeds):
    problem, size = declared()[name]
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=mcdist.MonteCarloWarning):
        trials = [problem.trial(size, seed) for seed in seeds]
    return name, trials, time.process_time() - start


def cost(name):
    """A rank for the row's running time: chains are dearest, and `until` is dearer than a set n."""
    problem, size = declared()[name]
    return SIZES.index(size) + isinstance(problem.job, mcdist.Chains)


def append(path, seeds, name, trials, seconds):
    entry = {"row": name, "seeds": [seeds.start, seeds.stop], "seconds": seconds, "trials": trials}
    with path.open("a") as file:  # the newline comes first, to end a line that a kill cut short
        file.write("\n" + json.dumps(entry, default=sorted))


def finished(path, seeds):
    """The rows that a file of results holds for these seeds."""
    rows = {}
    for text in path.read_text().splitlines() if path and path.exists() else ():
        with suppress(json.JSONDecodeError):
            entry = json.loads(text)
            if entry["row"] in declared() and range(*entry["seeds"]) == seeds:
                trials = [Trial(*rest, frozenset(codes)) for *rest, codes in entry["trials"]]
                rows[entry["row"]] = Row(*declared()[entry["row"]], trials, entry["seconds"])
    return rows


def run(names, seeds, processes, path):
    rows = {}
    with ExitStack() as stack:
        each = map
        if processes > 1:
            each = stack.enter_context(multiprocessing.Pool(processes)).imap_unordered
        for name, *outcome in each(partial(measure, seeds=seeds), sorted(names, key=cost)):
            if path:
                append(path, seeds, name, *outcome)
            rows[name] = Row(*declared()[name], *outcome)
            print(f"{len(rows)}/{len(names)}", *line(name, rows[name]), file=sys.stderr)
    return rows


def verdict(row):
    if row.size in row.problem.limits:
        return "limit"
    return "MISSED" if row.over(2) else "over" if row.over() else ""


def line(name, row):
    codes = Counter(code for trial in row.trials for code in sorted(trial.codes))
    return [
        name + " †" * row.problem.held_out,
        f"{np.median([trial.n for trial in row.trials]):,.0f}",
        *(f"{share:.1%}" for share in (row.wrong, row.coverage, row.refused)),
        "yes" if row.sound else "no",
        ", ".join(code for code, _ in codes.most_common(2)),
        f"{row.seconds:.1f}",
        verdict(row),
    ]


def show(cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def chosen(pattern):
    return [n for n in declared() if any(fnmatch(part, pattern) for part in (n, *n.split("/")))]


def main(argv=None):
    """Print the rows that the command line names as Markdown. Returns 1 if any missed."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("rows", nargs="*", default=["*"], help="names of rows, or patterns")
    parser.add_argument("--repeats", type=int, default=200, help="runs in a row")
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    parser.add_argument("--processes", type=int, default=1, choices=(1, 2))
    parser.add_argument("--list", action="store_true", help="print answers and sources instead")
    parser.add_argument("--results", type=Path, help="a file that keeps the finished rows")
    parser.add_argument("--table", action="store_true", help="run nothing; print the kept rows")
    options = parser.parse_args(argv)
    if options.table and not options.results:
        parser.error("--table needs --results")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    for pattern in options.rows:
        if not chosen(pattern):
            parser.error(f"no row matches {pattern!r}; --list shows them all")
    names = list(dict.fromkeys(name for pattern in options.rows for name in chosen(pattern)))
    if options.list:
        for name in names:
            problem, _ = declared()[name]
            show([name, f"{problem.answer:.8g}", problem.source])
        return 0

    seeds = range(options.seed, options.seed + options.repeats)
    rows = finished(options.results, seeds)
    missing = [name for name in names if name not in rows]
    if not options.table:
        rows |= run(missing, seeds, options.processes, options.results)
    elif missing:
        print(f"{len(missing)} rows have no results for this seed and repeats.", file=sys.stderr)
    rows = {name: rows[name] for name in names if name in rows}
    show(HEADINGS)
    show(["---"] * len(HEADINGS))
    for name, row in rows.items():
        show(line(name, row))
    for name, row in rows.items():
        if row.size in row.problem.limits:
            print(f"\nLimit, {name}: {row.problem.limits[row.size]}")
    return int(any(verdict(row) == "MISSED" for row in rows.values()))


if __name__ == "__main__":
    sys.exit(main())
