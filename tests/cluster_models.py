"""A scheduler and workers for the tests, as a user would start them, on loopback."""

import contextlib
import subprocess
import sys

import distributed


@contextlib.contextmanager
def commands(folder, workers):
    """`dask scheduler` and `dask worker`, started where none of the tests can be imported."""
    file = folder / "scheduler.json"
    shared = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    shared += ["--scheduler-file", str(file)]
    lines = [["scheduler", "--port", "0", *shared]]
    lines += [["worker", "--nthreads", str(k), "--no-nanny", *shared] for k in workers]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": folder}
    children = [subprocess.Popen([sys.executable, "-m", "dask", *line], **quiet) for line in lines]
    try:
        with distributed.Client(
            scheduler_file=str(file), set_as_default=False, timeout=90
        ) as client:
            client.wait_for_workers(len(workers), timeout=90)
            yield client, file, children
    finally:
        for child in children:
            child.kill()
            child.wait()
