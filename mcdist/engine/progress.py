"""Showing how far a run has come: a bar on a terminal or in a notebook, lines in a log."""

from __future__ import annotations

import contextlib
import sys
import time
from typing import Any

_FIRST_LINE, _LONGEST_SILENCE = 10.0, 600.0


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


class Progress:
    """With `wanted` None, a run that ends quickly shows nothing."""

    def __init__(self, wanted: bool | None) -> None:
        self._wanted = wanted
        terminal = sys.stderr is not None and sys.stderr.isatty()
        self._style = "notebook" if _in_notebook() else "terminal" if terminal else "log"
        self._began = time.monotonic()
        self._due = self._began + (0 if wanted else _FIRST_LINE if self._style == "log" else 0.5)
        self._handle: Any = None
        self._shown, self._fraction = False, 0.0

    @property
    def due(self) -> bool:
        return self._wanted is not False and time.monotonic() >= self._due

    def show(self, fraction: float, words: str) -> None:
        elapsed = time.monotonic() - self._began
        text = f"{int(round(100 * fraction, 9)):3d}%  {words}, {duration(elapsed)} so far"
        pause = min(max(_FIRST_LINE, elapsed), _LONGEST_SILENCE) if self._style == "log" else 0.2
        self._due, self._shown, self._fraction = time.monotonic() + pause, True, fraction
        if self._style == "notebook":
            import html

            bar = f'<progress value="{fraction:.3f}"></progress> {html.escape(text)}'
            self._display({"text/html": bar, "text/plain": text})
        elif self._style == "terminal":
            line = f"[{'#' * int(20 * fraction):20}] {text}"
            import shutil

            self._write(f"\r{line[: shutil.get_terminal_size().columns - 1]}\x1b[K")
        else:
            self._write(f"mcdist: {text}\n")

    def close(self, fraction: float | None, words: str) -> None:
        if self._style == "terminal" and self._shown and not self._wanted:
            self._write("\r\x1b[K")
        elif self._shown or self._wanted:
            self.show(self._fraction if fraction is None else fraction, words)
            self._write("\n" if self._style == "terminal" else "")

    def _display(self, bundle: dict[str, str]) -> None:
        from IPython.display import display

        if self._handle is None:
            self._handle = display(bundle, raw=True, display_id=True)
        else:
            self._handle.update(bundle, raw=True)

    def _write(self, text: str) -> None:
        with contextlib.suppress(OSError):  # a full or closed log must not end the run
            print(text, end="", file=sys.stderr, flush=True)
