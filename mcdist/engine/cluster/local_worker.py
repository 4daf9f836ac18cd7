"""The main program of a worker in the local cluster."""

from __future__ import annotations

import asyncio
import ctypes
import json
import logging
import os
import signal
import sys
import threading
import traceback
from typing import Any

from mcdist.engine.cluster.local import CANNOT_START, UNWATCHED

_CONFIG = UNWATCHED | {"distributed.worker.http.routes": [], "distributed.worker.preload": []}
_SET_PARENT_DEATH_SIGNAL = 1


def main() -> None:
    # A batch system signals every process of a job. The parent decides what that means.
    for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: None)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    try:
        asyncio.run(_serve())
    except BaseException:
        traceback.print_exc()
        os._exit(CANNOT_START)
    os._exit(0)


def _leave_with_parent() -> None:
    while os.read(0, 1):
        pass
    os._exit(0)


async def _serve() -> None:
    import dask
    import distributed

    import mcdist.engine.cluster.worker  # noqa: F401 - imported now, while the scheduler is starting

    settings: dict[str, Any] | None = json.loads(sys.stdin.readline() or "null")
    if settings is None:
        return
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    logging.getLogger("distributed").handlers[:] = [logging.NullHandler()]
    logging.getLogger("distributed").propagate = False
    dask.config.set(_CONFIG | {"temporary-directory": settings["scratch"]})
    security = distributed.Security(
        require_encryption=True,
        tls_ca_file=settings["certificate"],
        tls_worker_cert=settings["certificate"],
        tls_worker_key=settings["key"],
    )
    worker = await distributed.Worker(
        settings["address"],
        nthreads=1,
        host="127.0.0.1",
        protocol="tls://",
        security=security,
        dashboard_address="127.0.0.1:0",
        dashboard=False,
        memory_limit=0,
        local_directory=settings["scratch"],
    )
    await worker.finished()
