"""A private Dask cluster on this machine.

The scheduler runs in this process. Workers are plain child processes, not Dask's nannies, which
would run an unguarded script again in each worker and change this process's environment.
Everything listens on loopback, behind a certificate that exists only for this run.
"""

from __future__ import annotations

import contextlib
import json
import logging
import os
import queue
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from typing import Any

from mcdist.engine.process import dask_draws_apart
from mcdist.engine.runner.descendants import Stillness
from mcdist.engine.runner.handle import environment

CANNOT_START = 97
"""The exit status of a worker that never joined, and is not replaced."""
_BOOT = (
    "import json, os, sys; "
    f"sys.excepthook = lambda *error: (sys.__excepthook__(*error), os._exit({CANNOT_START})); "
    "sys.path[:] = json.loads(sys.stdin.readline()); "
    "from mcdist.engine.cluster.local_worker import main; main()"
)
# Dask's watch on itself, for a dashboard that is not there, would take a few percent of a core.
UNWATCHED = {
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.worker.profile.enabled": False,
}
_SCHEDULER_CONFIG = UNWATCHED | {
    "distributed.scheduler.http.routes": [],
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.preload": [],
    "distributed.scheduler.idle-timeout": None,
    # A worker that dies or is stopped is seen directly, and a pause of this process is no fault.
    "distributed.scheduler.worker-ttl": None,
}


class Workers:
    """Child processes, each replaced if it dies or stays stopped. None outlives this process."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.broken = ""  # why workers cannot start, if so
        self.last_exit = 0
        self._settings: queue.SimpleQueue[dict[str, Any] | None] = queue.SimpleQueue()
        self._closing = threading.Event()
        # Linux ends a child when the thread that started it ends, so one thread starts them all.
        self._keeper = threading.Thread(target=self._keep, name="mcdist-workers", daemon=True)
        self._keeper.start()

    def _spawn(self) -> subprocess.Popen[bytes]:
        command, env = [sys.executable, "-P", "-c", _BOOT], environment()
        child = subprocess.Popen(command, stdin=subprocess.PIPE, env=env, start_new_session=True)
        _tell(child, [os.fspath(folder) for folder in sys.path])
        return child

    def _keep(self) -> None:
        children: list[subprocess.Popen[bytes]] = []
        try:
            for _ in range(self.count):
                children.append(self._spawn())
            settings = self._settings.get()
            for child in children:
                _tell(child, settings)
            watches = [Stillness() for _ in children]
            while not self._closing.wait(0.1):
                for i, child in enumerate(children):
                    if watches[i].lasts(child.pid):
                        child.kill()
                    if (status := child.poll()) is None:
                        continue
                    self.last_exit = status
                    if status == CANNOT_START:
                        raise OSError("a worker could not join; its error is printed above")
                    _end(child)
                    children[i] = self._spawn()
                    _tell(children[i], settings)
        except OSError as error:
            self.broken = str(error)
        finally:
            for child in children:
                child.kill()
            for child in children:
                _end(child)

    def join(self, settings: dict[str, Any]) -> None:
        """Tell the workers where the scheduler is. Secrets go by pipe, which no one else sees."""
        self._settings.put(settings)

    def close(self) -> None:
        self._closing.set()
        self._settings.put(None)
        self._keeper.join()


def _tell(child: subprocess.Popen[bytes], message: Any) -> None:
    assert child.stdin is not None
    with contextlib.suppress(BrokenPipeError):  # it has died, which the keeper will see
        child.stdin.write(json.dumps(message).encode() + b"\n")
        child.stdin.flush()


def _end(child: subprocess.Popen[bytes]) -> None:
    child.wait()
    assert child.stdin is not None
    with contextlib.suppress(BrokenPipeError):
        child.stdin.close()


@contextlib.contextmanager
def _quiet_scheduler() -> Iterator[None]:
    """Dask logs each death and the shutdown at length. The run reports what matters."""
    logger = logging.getLogger("distributed")
    loggers = [logger, *map(logger.getChild, ("scheduler", "core", "batched", "client"))]
    levels = [one.level for one in loggers]
    for one in loggers:
        one.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for one, level in zip(loggers, levels, strict=True):
            one.setLevel(level)


@contextlib.contextmanager
def local_cluster(count: int) -> Iterator[tuple[Any, Workers]]:
    """A client and its `count` workers, which may still be starting."""
    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="mcdist-"))
        workers = Workers(count)  # first, so that they import while the scheduler starts
        stack.callback(workers.close)

        import dask
        import distributed

        dask_draws_apart()
        stack.enter_context(_quiet_scheduler())
        security = distributed.Security.temporary()
        with dask.config.set(_SCHEDULER_CONFIG | {"temporary-directory": scratch}):
            cluster = distributed.LocalCluster(
                n_workers=0,
                threads_per_worker=1,
                host="127.0.0.1",
                protocol="tls://",
                security=security,
                dashboard_address="127.0.0.1:0",
                silence_logs=False,
                scheduler_kwargs={"dashboard": False, "allowed_failures": 0},
            )
        stack.callback(cluster.close)
        workers.join(
            {
                "address": cluster.scheduler_address,
                "scratch": scratch,
                "argv": sys.argv,
                "certificate": security.tls_worker_cert,
                "key": security.tls_worker_key,
            }
        )
        client = distributed.Client(
            cluster.scheduler_address, security=security, set_as_default=False
        )
        stack.callback(client.close)
        stack.callback(workers.close)  # before the scheduler, which would wait for their tasks
        yield client, workers
