"""Take each feature through each way of running, and compare with a plain run in one process.

    python scripts/crossings.py [--cases NAME ...] [--ways NAME ...]

A crossing works if it gives the plain run's digest, summary, failures, warnings and analyses. It
is refused if it raises an `InputError` that `REFUSED` expects. Anything else is a fault, and the
exit status is then 1.
"""

import argparse
import contextlib
import functools
import io
import json
import os
import pickle
import re
import signal
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import numpy as np
from crossing_cases import CASES

import mcdist

HERE = Path(__file__).parent
REFUSED = (
    "until cannot be used with shard",
    "of which a store keeps only the labels",
    "so the sweep cannot change",
)


class Inapplicable(Exception):
    """The way has no meaning for the case."""


class Crossing:
    """One case, with its plain run and a folder for the ways to work in."""

    def __init__(self, name, folder, client=None):
        self.name, self.case, self.folder, self.client = name, CASES[name], Path(folder), client
        self.options = {"seed": 3, "sweep": {"a": [1.0, 2.0]}} | self.case.options

    def run(self, n=None, **options):
        options = self.options | ({} if "client" in options else {"workers": 1}) | options
        store = options.get("store")
        if self.name == "retry_failed" and store and not Path(store).exists():
            first = {key: value for key, value in options.items() if key != "client"}
            os.environ["CROSSINGS_FLAKY"] = "1"
            try:
                assert mcdist.run(
                    self.case.job, n or self.case.n, **first | {"workers": 1}
                ).failures
            finally:
                del os.environ["CROSSINGS_FLAKY"]
            options["retry_failed"] = True
        return mcdist.run(self.case.job, n or self.case.n, progress=False, **options)

    @functools.cached_property
    def plain(self):
        return self.run()

    @functools.cached_property
    def expected(self):
        return self.facts(self.plain)

    @functools.cached_property
    def table(self):
        return self.plain.summary(nan=self.case.nan)

    @functools.cached_property
    def store(self):
        self.run(store=self.folder / "store")
        return self.folder / "store"

    @functools.cached_property
    def job_file(self):
        lines = [f"import sys; sys.path.insert(0, {str(HERE)!r})", "import crossing_cases"]
        lines.append(f"job = crossing_cases.CASES[{self.name!r}].job")
        (self.folder / "job.py").write_text("\n".join(lines))
        return self.folder / "job.py"

    def facts(self, result):
        report = result.check(nan=self.case.nan)
        return {
            "complete": result.complete,
            "digest": result.digest,
            "summary": _text(report.table),
            "findings": sorted((f.code, f.where) for f in report.problems),
            "failures": [(f.cell, f.stream, f.step, f.error, _last(f)) for f in result.failures],
            "warnings": result.warnings,
            "draws": _text(result.draws),
            "analyses": [_text(part) for part in self.case.analyse(result)],
        }

    def same(self, result):
        for key, value in self.facts(result).items():
            wanted = self.expected[key]
            assert value == wanted, f"{key} differs:\n{value!s:.600}\n{wanted!s:.600}"

    def same_means(self, rows):
        means = [np.nan if row["mean"] is None else float(row["mean"]) for row in rows]
        np.testing.assert_array_equal(means, self.table["mean"])


def _last(failure):
    """The file and line that raised."""
    return re.findall(r'File "(.*)", line (\d+)', failure.traceback)[-1:]


def _text(part):
    """Every digit and label of a table, a dataset or an array."""
    if hasattr(part, "to_csv"):
        return part.to_csv()
    if hasattr(part, "data_vars"):
        return {name: _text(part[name].to_numpy()) for name in part.variables}
    return repr(np.asarray(part).tolist())


def command(*words, allowed=(0,)):
    """What a command prints, with `--json` as data."""
    from mcdist.cli import main

    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main([*map(str, words)])
        except SystemExit as end:
            status = end.code
    if status == 2:
        raise mcdist.InputError(err.getvalue().strip())
    assert status in allowed, f"exit status {status}: {out.getvalue()}{err.getvalue()}"
    return json.loads(out.getvalue()) if "--json" in words else out.getvalue()


def workers(c):
    c.same(c.run(workers=2))


def cluster(c):
    c.same(c.run(client=c.client(), store=c.folder / "cluster"))


def stored(c):
    c.same(mcdist.load(c.store))
    c.same(c.run(store=c.store))


def extended(c):
    n = c.case.n
    less = (lambda a: n(a) // 3) if callable(n) else min(n, c.plain.n) // 4
    c.run(less, store=c.folder / "extended")
    c.same(c.run(store=c.folder / "extended", seed=None))
    c.same(mcdist.load(c.folder / "extended"))


def more_cells(c):
    """A store of the last cell alone, which then grows to the whole sweep."""
    if not (sweep := c.options["sweep"]):
        raise Inapplicable
    c.run(
        store=c.folder / "grown", sweep=sweep[1:] if type(sweep) is list else sweep | {"a": [2.0]}
    )
    c.same(c.run(store=c.folder / "grown"))


def one_cell(c):
    """A cell of the sweep has the numbers of a run with those parameters."""
    rule, sweep = c.options.get("until"), c.options["sweep"]
    alike = c.options.get("common", True) and (not rule or rule.each_cell)
    if not (sweep and alike) or len(c.table.index.names) > 2:
        raise Inapplicable
    alone = c.run(sweep=None, params={"a": 2.0}).summary(nan=c.case.nan)
    within = c.table.xs(2.0, level="a").loc[alone.index]
    np.testing.assert_allclose(alone[["mean", "mcse"]], within[["mean", "mcse"]], rtol=1e-9)


def _half_done(c, store):
    """What a store holds so far can be saved, and each analysis answers or refuses in words."""
    part = mcdist.load(store)
    assert "UNFINISHED" in repr(part)
    part.save(c.folder / "part.nc")
    assert mcdist.load(c.folder / "part.nc").digest == part.digest
    for attempt in (
        lambda: c.case.analyse(part),
        lambda: command("check", store, "--nan", c.case.nan, allowed=(0, 3)),
        lambda: command("export", store, c.folder / "part.csv", "--force"),
    ):
        with contextlib.suppress(mcdist.InputError):
            attempt()


def shards(c):
    stores = [c.folder / f"shard {index}" for index in range(3)]
    for index, store in enumerate(stores):
        c.run(store=store, shard=(index, 3))
    assert "1/3, 2/3" in command("status", stores[0])
    _half_done(c, stores[0])
    command("merge", *stores, "-o", c.folder / "merged")
    c.same(mcdist.load(c.folder / "merged"))


def killed(c):
    store = c.folder / "killed"
    line = [sys.executable, HERE / "crossings.py", "--cases", c.name, "--die-in", store]
    assert subprocess.run(line, timeout=300).returncode == -signal.SIGKILL
    assert not command("status", store, "--json")["complete"]
    _half_done(c, store)
    c.same(c.run(store=store, retry_failed=c.name == "retry_failed"))


def die_in(c, store):
    """Run until the store holds some work, and then be killed."""
    from mcdist.engine.schedule import Schedule

    done = Schedule.done

    def dying(*arguments):
        time.sleep(0.05)  # for the writer's thread
        if command("status", store, "--json")["parts"]:
            os.kill(os.getpid(), signal.SIGKILL)
        done(*arguments)

    Schedule.done = dying
    c.run(store=store, save_every=0.001)


def until(c):
    """A rule stops at one point, here or on a cluster, with the numbers of a run of that length."""
    if "until" in c.options:
        raise Inapplicable
    rule = mcdist.Precision(atol=3, nan=c.case.nan)
    cap = (lambda a: 4 * c.case.n(a)) if callable(c.case.n) else 4 * c.case.n
    here = c.run(cap, until=rule)
    assert c.run(cap, until=rule, client=c.client(), store=c.folder / "rule").digest == here.digest
    assert mcdist.load(c.folder / "rule").digest == here.digest
    if not callable(cap):
        assert c.run(here.n).digest == here.digest


def saved(c):
    for name in ("saved.nc", "saved.zarr"):
        c.plain.save(c.folder / name)
        c.same(mcdist.load(c.folder / name))
    c.same(pickle.loads(pickle.dumps(c.plain)))


def cli_run(c):
    if c.case.flags is None:
        raise Inapplicable
    sweep = ["--sweep", "a=1.0,2.0"] if c.options["sweep"] else []
    if type(c.options["sweep"]) is list:
        sweep[1] = c.folder / "design.csv"
        sweep[1].write_text("a\n" + "".join(f"{row['a']}\n" for row in c.options["sweep"]))
    words = ["run", c.job_file, "-n", c.case.n, "--seed", 3, "--workers", 1, *c.case.flags.split()]
    facts = command(*words, *sweep, "--store", c.folder / "cli", "--json")
    assert facts["digest"] == c.plain.digest
    c.same(c.run(store=c.folder / "cli"))


def cli_status(c):
    facts = command("status", c.store, "--json")
    assert facts["complete"] and not facts["gaps"] and facts["n"] == c.plain.n
    assert "finished" in command("status", c.store, "--atol", 0.01)
    if "until" in c.options:
        assert command("status", c.store, "--json")["until"]["met"]


def cli_summary(c):
    c.same_means(command("summary", c.store, "--nan", c.case.nan, "--json")["summary"])
    assert command("summary", c.store)


def cli_check(c):
    ok = c.plain.check(nan=c.case.nan).ok
    assert command("check", c.store, "--nan", c.case.nan, allowed=[0 if ok else 3])


def cli_verify(c):
    assert command("verify", c.store, c.job_file, "--time-limit", "0.2s", "--json")["batches"]


def cli_replay(c):
    where = ["--stream", 0, "--cell", int(bool(c.options["sweep"]))]
    facts = command("replay", c.store, c.job_file, *where, "--whole", "--json", allowed=(0, 1))
    assert facts["matches"], facts


def export(c):
    for name in ("out.nc", "out.zarr"):
        command("export", c.store, c.folder / name)
        c.same(mcdist.load(c.folder / name))


def export_csv(c):
    """The columns' means are the result's, and `read_chains` gives the labels back."""
    import pandas as pd

    for name in ("out.csv", "out.csv.gz"):
        command("export", c.store, c.folder / name)
        frame = pd.read_csv(c.folder / name)
    if not c.plain.draws.data_vars:
        assert len(frame) and "batch" in frame
        return
    back = mcdist.read_chains(c.folder / name)
    theirs = back.drop_vars(back.attrs.get("sample_stats", "").split())
    np.testing.assert_allclose(_means(theirs), _means(c.plain.draws), rtol=1e-9)
    labels = [*back, *(str(label) for index in back.indexes.values() for label in index)]
    assert not any("%2C" in label for label in labels), labels


def _means(draws):
    means = draws.astype(float).mean([dim for dim in ("chain", "draw") if dim in draws.dims])
    return np.concatenate([mean.values.ravel() for mean in means.data_vars.values()])


def report(c):
    page = c.folder / "report.html"
    facts = command("report", c.store, "-o", page, "--nan", c.case.nan, "--json")
    assert facts["ok"] == c.plain.check(nan=c.case.nan).ok
    assert page.read_text().count('<td class="word">') >= len(c.table)


WAYS = {
    way.__name__: way
    for way in (
        *(workers, cluster, stored, extended, more_cells, one_cell, shards, killed, until, saved),
        *(cli_run, cli_status, cli_summary, cli_check, cli_verify, cli_replay),
        *(export, export_csv, report),
    )
}


def quiet():
    """Warnings are caught and not ignored, since a run does not record those that are ignored."""
    return warnings.catch_warnings(record=True, action="default")


def cross(crossing, way):
    """Whether the crossing works, is refused or is inapplicable. A fault is raised."""
    try:
        with quiet():
            WAYS[way](crossing)
    except Inapplicable:
        return "inapplicable"
    except mcdist.InputError as error:
        if not any(words in str(error) for words in REFUSED):
            raise
        return "refused"
    return "works"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES, metavar="NAME")
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS, metavar="NAME")
    parser.add_argument("--die-in", help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.die_in:
        with quiet():
            return die_in(Crossing(*asked.cases, "."), asked.die_in)
    sys.path.append(str(HERE.parent / "tests"))
    from cluster_models import commands

    counts = dict.fromkeys(["works", "refused", "inapplicable", "FAULT"], 0)
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        client = functools.cache(lambda: stack.enter_context(commands(Path(folder), [1, 1]))[0])
        for name in asked.cases:
            crossing, odd = Crossing(name, tempfile.mkdtemp(dir=folder), client), []
            for way in asked.ways:
                try:
                    outcome = cross(crossing, way)
                except Exception as error:
                    outcome = "FAULT"
                    words = "".join(traceback.format_exception(error, limit=-2, chain=False))
                    print(f"--- {name}, {way}\n{words:.1800}", file=sys.stderr)
                counts[outcome] += 1
                odd += [f"{way} {outcome}"] * (outcome != "works")
            print(f"{name:<24}{', '.join(odd) or 'all work'}", flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in counts.items()))
    return int(counts["FAULT"] > 0)


if __name__ == "__main__":
    sys.exit(main())
