"""What a `Chains` job asks of the thing that moves its chains."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from mcdist.records.outputs import Arrays


@dataclass(frozen=True)
class Setting:
    """What a sampler is built for. None of it depends on n, tasks or workers."""

    params: Mapping[str, Any]
    observe: Callable[..., Any] | None
    warmup: int
    thin: int
    batch_size: int

    @property
    def batch_steps(self) -> int:
        """The steps in a batch, in warm-up and after."""
        return self.batch_size * self.thin


@dataclass(frozen=True)
class Stretch:
    """Draws from one call of `Sampler.sample`. Every array is shaped (chain, draw, ...)."""

    draws: Arrays
    stats: Arrays
    observe_seconds: float = 0.0
    """The time that `observe` took, measured or estimated; NaN if that cannot be told."""
    extremes: Arrays = field(default_factory=dict)
    """Figures of which only each chain's largest are wanted, for its report."""


class StepFailure(Exception):
    """Raised from a user's exception, to say at which step (from 0, warm-up counted) it came."""

    def __init__(self, step: int, member: int | None = None) -> None:
        super().__init__(step, member)
        self.step = step
        self.member = member


class Sampler(Protocol):
    """Moves one group of chains, each with its own generator.

    Calls begin at batch boundaries, and the numbers must not depend on which boundaries those
    are. So everything that changes lives in `state` and the generators, never in the sampler,
    which threads may share. A store can hold a state made of arrays, numbers, strings, None,
    lists, plain tuples and dicts. A method may change `state` in place.
    """

    def start(self, rngs: Sequence[np.random.Generator], positions: Sequence[Any]) -> Any:
        """The group's state before its first step."""

    def warm(self, rngs: Sequence[np.random.Generator], state: Any, done: int, steps: int) -> Any:
        """The state after `steps` more steps of warm-up, `done` having been taken."""

    def sample(
        self, rngs: Sequence[np.random.Generator], state: Any, done: int, draws: int
    ) -> tuple[Any, Stretch]:
        """The state after `draws` more draws of `thin` steps each, `done` having been drawn."""

    def report(self, state: Any) -> Arrays:
        """Figures for each whole chain so far, such as its tuning, shaped (chain, ...)."""
