"""A Matplotlib figure that a notebook can show without pyplot."""

from __future__ import annotations

import io

from matplotlib.figure import Figure

__all__ = ["Figure", "Picture"]


class Picture(Figure):
    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()
