"""The process from which a worker's runners are forked.

It has imported NumPy and mcdist, and nothing of any job. So a runner starts in milliseconds, and
the runners of one worker share most of their memory.
"""

from __future__ import annotations

import contextlib
import gc
import importlib
import os
import signal
import socket
import sys
import traceback

from mcdist.engine.runner import guard


def main() -> None:
    """Fork a guard for each request on standard input, until the worker closes that."""
    guard.leave_signals_to_the_client()
    if sys.platform == "linux":  # elsewhere, system libraries may not survive a fork
        importlib.import_module("mcdist.engine.runner.serve")
    gc.freeze()  # or each runner's collector would write to, and so copy, every page
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    requests = socket.socket(fileno=0)
    with contextlib.suppress(ConnectionError):
        while descriptors := socket.recv_fds(requests, 1, 3)[1]:
            if os.fork() == 0:
                try:
                    guard.main(*descriptors)
                except BaseException:
                    traceback.print_exc()
                finally:
                    os._exit(1)
            for descriptor in descriptors:
                os.close(descriptor)
    os._exit(0)
