"""The messages between a worker and its runner."""

from __future__ import annotations

import socket
import struct
from collections.abc import Callable

LOAD, TASK, END = b"L", b"T", b"E"
QUESTION = b"Q"
"""From the job to the worker, which answers while it waits for the end of a load or a task."""

_HEADER = struct.Struct("<cQ")
Waiting = Callable[[], None]


def send(channel: socket.socket, kind: bytes, body: bytes, waiting: Waiting = lambda: None) -> None:
    """Send a message. `waiting` is called each time that the socket's own timeout passes."""
    header = _HEADER.pack(kind, len(body))
    for part in [header + body] if len(body) < 2**16 else [header, body]:
        view = memoryview(part)
        while view:
            try:
                view = view[channel.send(view) :]
            except TimeoutError:
                waiting()


def receive(channel: socket.socket, waiting: Waiting = lambda: None) -> tuple[bytes, bytearray]:
    """The next message's kind and body. Raises `ConnectionError` if the other side has gone."""
    kind, size = _HEADER.unpack(_read(channel, _HEADER.size, waiting))
    return kind, _read(channel, size, waiting)


def _read(channel: socket.socket, size: int, waiting: Waiting) -> bytearray:
    data = bytearray(size)
    view = memoryview(data)
    while view:
        try:
            count = channel.recv_into(view)
        except TimeoutError:
            waiting()
            continue
        if not count:
            raise ConnectionResetError
        view = view[count:]
    return data
