"""`mcdist rng-test`: test the streams that a run would use."""

from __future__ import annotations

import os
import secrets
import sys
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from mcdist.arguments import choice, whole
from mcdist.cli.output import PROBLEM, AsJson, say, show, show_json
from mcdist.errors import InputError

# Within these limits the chi-square approximation is finer than the second-level test can see.
_MOST_STREAMS, _SHORTEST, _LONGEST = 1024, 2**15, 2**24
_RAW_BLOCK = 2**18


def rng_test(
    rng: Annotated[str, typer.Option(help="The bit generator.")] = "PCG64DXSM",
    streams: Annotated[str, typer.Option(help="How streams are made: spawn or jump.")] = "spawn",
    seed: Annotated[int | None, typer.Option(help="The seed; fresh by default.")] = None,
    count: Annotated[int, typer.Option(help="How many streams, from stream 0.")] = 32,
    length: Annotated[int, typer.Option(help="32-bit words to test in each stream.")] = 2**17,
    alpha: Annotated[float, typer.Option(help="The chance that sound streams fail.")] = 0.01,
    demo: Annotated[
        str | None, typer.Option(help="Test streams known to be bad: randu or duplicated.")
    ] = None,
    raw: Annotated[
        bool,
        typer.Option("--raw", help="Write the interleaved streams' bytes, for another tester."),
    ] = False,
    size: Annotated[
        int | None, typer.Option("--bytes", help="With --raw, stop after this many bytes.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Test random streams, one by one and interleaved. Exits with 3 if they fail."""
    from mcdist.stats import stream_tests

    whole("--count", count, 1, _MOST_STREAMS)
    whole("--length", length, _SHORTEST, _LONGEST)
    if not 0 < alpha < 1:
        raise InputError(f"--alpha must be between 0 and 1, not {alpha}.")
    if raw and as_json:
        raise InputError("--raw writes bytes and runs no test, so it cannot go with --json.")
    if size is not None and not raw:
        raise InputError("--bytes goes with --raw. To test more words, raise --length.")
    if rng.upper() == "RANDU":
        rng, demo = "PCG64DXSM", "randu"
    seed = secrets.randbits(64) if seed is None else seed
    source = _source(seed, rng, streams, demo, count)
    settings = {"rng": "RANDU" if demo == "randu" else rng, "streams": streams, "seed": seed}
    title = f"{settings['rng']}, {count:,} {demo if demo == 'duplicated' else streams} "
    title += f"stream{'s' * (count > 1)}, seed {seed}"
    if raw:
        _write(stream_tests.interleaved(source, count, _RAW_BLOCK), size, title)
        return

    rows = stream_tests.battery(source, count, length)
    limit = stream_tests.threshold(rows, alpha)
    tests = [row._asdict() | {"passed": min(row.p_values) >= limit} for row in rows]
    report = settings | {"demo": demo, "count": count, "length": length, "alpha": alpha}
    report |= {"threshold": limit, "passed": all(t["passed"] for t in tests), "tests": tests}
    if as_json:
        show_json(report)
    else:
        show(_table(title, report))
    if not report["passed"]:
        raise typer.Exit(PROBLEM)


def _source(seed: int, rng: str, streams: str, demo: str | None, count: int) -> Any:
    from mcdist.stats import stream_tests
    from mcdist.streams.addresses import Streams

    source = stream_tests.words_of(Streams(seed, rng, streams))
    if demo is None:
        return source
    if choice("--demo", demo, ("randu", "duplicated")) == "randu":
        return stream_tests.randu(source)
    if count < 2:
        raise InputError("--demo duplicated needs a --count of at least 2.")
    return stream_tests.duplicated(source)


def _table(title: str, report: dict[str, Any]) -> str:
    lines = [f"{title}, {report['length']:,} words a stream", ""]
    lines.append(f"{'test':<18}{'streams':<8}{'pooled p':>10}{'worst p':>10}{'KS p':>10}")
    for test in report["tests"]:
        cells = ("-" if test[k] is None else f"{test[k]:.2g}" for k in ("pooled", "worst", "ks"))
        line = f"{test['test']:<18}{test['scope']:<8}" + "".join(f"{c:>10}" for c in cells)
        lines.append(line if test["passed"] else f"{line}  FAILED")
    limit, failed = report["threshold"], sum(not test["passed"] for test in report["tests"])
    if failed:
        verdict = (
            f"FAILED: {failed} of {len(report['tests'])} tests have a p-value below {limit:.2g}.\n"
            f"Sound streams fail for {100 * report['alpha']:g}% of seeds; bad ones fail again with "
            "another seed."
        )
    else:
        verdict = f"Passed: no p-value is below {limit:.2g}."
    return "\n".join([*lines, "", verdict])


def _write(blocks: Iterator[Any], size: int | None, title: str) -> None:
    """Little-endian words on standard output, until `size` bytes or until the reader goes."""
    left = sys.maxsize if size is None else whole("--bytes", size, 0)
    if sys.stdout.isatty():
        raise InputError(
            "--raw writes binary data. Pipe it: mcdist rng-test --raw | dieharder -g 200 -a"
        )
    say(title)
    try:
        while left and not getattr(sys.stdout.buffer, "error", None):  # its reader has left
            data = next(blocks).astype("<u4", copy=False).tobytes()[:left]
            sys.stdout.buffer.write(data)
            left -= len(data)
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        # Python flushes standard output at exit, and would complain of the pipe once more.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
