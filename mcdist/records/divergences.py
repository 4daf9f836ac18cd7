"""The names under which samplers record that a trajectory diverged."""

from __future__ import annotations

import re

COUNT = "divergences"
"""Each chain's total, which a run reports if it keeps no figures for single draws."""

# Those of ArviZ and PyMC, Stan, BlackJAX, TensorFlow Probability and Turing.
_FLAG = r"(diverging|(n_|is_)?divergent|has_divergence|numerical_error)"


def is_flag(name: str) -> bool:
    """Whether a variable of this name, if it holds only 0 and 1, marks divergences."""
    return re.fullmatch(f"{_FLAG}(__)?", name) is not None


def is_statistic(name: str) -> bool:
    """Whether a sampler's own figure counts divergences. A composed kernel adds a suffix."""
    return re.fullmatch(f"{_FLAG}(_.*)?|(n_|num_)?{COUNT}(_.*)?", name) is not None
