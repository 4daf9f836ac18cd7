"""Write the digests, stores and saved results that tests/test_released.py holds mcdist to.

The fixtures come from the first release, commit 7a2e5b5, and must never be made again. This script
records how they were made, and works only with that commit's package first on the path:

    PYTHONPATH=<checkout of 7a2e5b5> python scripts/pin_release.py <empty folder>

For each case the archive has `short`, a store of a third of the run; `short.nc`, its saved result;
and `unfinished`, a store interrupted in warm-up or, for an IID job, one shard of two.
"""

import json
import signal
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import mcdist

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import released

STOP_AT = -2  # of five batches of warm-up, which is inside the last window of tuning


def interrupt_in_warmup(name, store):
    """Take one batch at a time, least advanced chain first, and press Ctrl-C when all are there."""
    from mcdist.jobs.chain_batches import ChainCell
    from mcdist.jobs.shift import Shift

    advance, there = ChainCell._advance, set()

    def one_batch(cell, track, live, at, stop, shift):
        at = advance(cell, track, live, at, at + 1, shift)
        assert at <= STOP_AT
        if at == STOP_AT:
            there.add(track)
        if len(there) == cell.spec.tracks:
            signal.raise_signal(signal.SIGINT)
        return at

    with (
        mock.patch.object(ChainCell, "_advance", one_batch),
        mock.patch.object(Shift, "over", lambda shift: shift.batches > 0),
        warnings.catch_warnings(action="ignore"),
    ):
        assert released.run(name, store=store).n == 0


def write(name, folder):
    short = released.run(name, short=True, store=folder / "short")
    short.save(folder / "short.nc")
    if name == "RandomWalk":
        short.save(folder / "short.zarr")
    if isinstance(released.case(name)[0], mcdist.Chains):
        interrupt_in_warmup(name, folder / "unfinished")
    else:
        released.run(name, store=folder / "unfinished", shard=(0, 2))
    whole = released.run(name)
    return {
        "digest": whole.digest,
        "means": whole.summary()["mean"].tolist(),
        "short": short.digest,
    }


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def main(out):
    with tempfile.TemporaryDirectory() as scratch:
        names = [*released.CASES, *released.MORE]
        pins = {name: write(name, Path(scratch, name)) for name in names}
        with tarfile.open(out / "released.tar.xz", "x:xz") as archive:
            for name in names:
                archive.add(Path(scratch, name), name, filter=anonymous)
    pinned = {"arithmetic": released.arithmetic(), "cases": pins}
    (out / "released.json").write_text(json.dumps(pinned, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
