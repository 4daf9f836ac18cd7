"""A generator that counts its calls, so that a simulator which would never end can be stopped.

Calls are counted, and not seconds, so that the outcome is the same on any machine. Compiled code
goes straight to the bit generator, and is not counted.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np


class Metered(np.random.Generator):
    """The stream of `rng`, which raises TimeoutError after `most` calls."""

    def __init__(self, rng: np.random.Generator, most: float = math.inf) -> None:
        super().__init__(rng.bit_generator)
        self.calls, self.most = 0, most

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        children = np.random.Generator(self.bit_generator).spawn(n_children)
        return [Metered(child, self.most) for child in children]


def _counted(method: Callable[..., Any]) -> Callable[..., Any]:
    def call(self: Metered, *args: Any, **options: Any) -> Any:
        self.calls += 1
        if self.calls > self.most:
            raise TimeoutError("The simulator does not seem to end.")
        return method(self, *args, **options)

    return call


for _name, _method in vars(np.random.Generator).items():
    if callable(_method) and not _name.startswith("_") and _name != "spawn":
        setattr(Metered, _name, _counted(_method))
