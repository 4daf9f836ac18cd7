"""The main program of a worker in the local cluster."""

from __future__ import annotations

import asyncio
import json
import logging
import os
import sys
import threading
import traceback
from typing import Any

from mcdist.engine.cluster.local import CANNOT_START, UNWATCHED
from mcdist.engine.runner import guard
from mcdist.engine.runner.plain import new_runner

_CONFIG = UNWATCHED | {"distributed.worker.http.routes": [], "distributed.worker.preload": []}


def main() -> None:
    guard.leave_signals_to_the_client()
    guard.die_with_parent()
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
    runner = new_runner()  # first, so that it imports while this process does
    import dask
    import distributed

    from mcdist.engine.cluster.worker import Station

    settings: dict[str, Any] | None = json.loads(sys.stdin.readline() or "null")
    if settings is None:
        return
    sys.argv[:] = settings["argv"]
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
    worker = distributed.Worker(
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
    Station.of(worker).idle.append(runner)
    await worker
    await worker.finished()
