"""What a store costs: opening one of many parts, and writing one during a run.

    python scripts/bench_store.py [--parts 10000] [--seconds 60] [--repeats 3]

Exits with 1 if opening takes over 10 s for each 10,000 parts, or a store adds over 5% to a run.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mcdist
from mcdist.engine.plan import plan, versions
from mcdist.io.store import parts
from mcdist.io.store.folder import PARTS, Store
from mcdist.records.work import Span, Task

BRIDGE = Path(__file__).parents[1] / "examples" / "bridge.py"
BATCHES_A_PART = 25


def build(path, count):
    """A store of real parts, written without the syncing that would only slow the building."""
    job = mcdist.IID(lambda rng, n: rng.normal(size=n), batch_size=64, keep=False)
    program = plan(job, 1, stored=True)
    n = count * BATCHES_A_PART * program.spec.batch_size
    store = Store.create(path, program.spec, n, versions())
    store.claim({"numbers": "", "n": 64, "seconds": 0.0, "code": "", "data": ""})
    names = []
    for first in range(0, count * BATCHES_A_PART, BATCHES_A_PART):
        (work,) = program.run(Task((Span(0, first, first + BATCHES_A_PART),), n)).works
        name, contents = parts.encode(program.spec, work, store.identity)
        (path / PARTS / name).write_bytes(contents)
        names.append(name)
    journal = {"started": 0, "goal": n, "parts": names, "lost": []}
    (path / "journals" / "journal-0.json").write_text(json.dumps(journal))
    return n


def opening(folder, count):
    n = build(folder / "many", count)
    load = mcdist.load
    began, processor = time.perf_counter(), time.process_time()
    result = load(folder / "many")
    wall, processor = time.perf_counter() - began, time.process_time() - processor
    assert result.complete and result.n == n
    print(f"Opening {count:,} parts: {wall:.2f} s ({processor:.2f} s of processor)")
    return wall <= max(1.0, count / 1000)


def timed(n, store=None):
    """The seconds of a whole process, imports included."""
    code = "import mcdist, runpy, sys; job = runpy.run_path(sys.argv[1])['job']; "
    code += "mcdist.run(job, int(sys.argv[2]), seed=1, workers=1, store=sys.argv[3] or None)"
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", code, BRIDGE, str(n), store or ""], check=True)
    return time.perf_counter() - began


def writing(folder, seconds, repeats):
    n = int(10**8 * seconds / (timed(10**8) - timed(1)))
    pairs = [(timed(n), timed(n, folder / f"run{i}")) for i in range(repeats)]
    bare, stored = map(min, zip(*pairs, strict=True))
    count = len(list((folder / "run0" / PARTS).iterdir()))
    print(
        f"{n:,} samples, best of {repeats}: {bare:.1f} s, and {stored:.1f} s with a store "
        f"({stored / bare - 1:+.1%}, {count} parts)"
    )
    return stored <= 1.05 * bare


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", type=int, default=10_000, help="0 to leave this out")
    parser.add_argument("--seconds", type=float, default=60, help="0 to leave this out")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        met = [opening(Path(folder), options.parts)] if options.parts else []
        met += [writing(Path(folder), options.seconds, options.repeats)] if options.seconds else []
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
