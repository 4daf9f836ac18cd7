"""The forms in which a chain's state and generators pass from one task to the next.

Within one process they stay as they are. Between processes they are pickled, and the client
passes the bytes on unread. With a store they are plain data, at the end of every task.
"""

from __future__ import annotations

import io
import pickle
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np

from mcdist.errors import OutputError
from mcdist.jobs.introspection import is_foreign, reachable
from mcdist.jobs.seeding import global_generators
from mcdist.records import state_codec
from mcdist.streams.addresses import Streams


class Unportable(OutputError):
    """A job or a state that workers cannot be given, though it may run in the user's process."""


class Immovable(Unportable):
    """A chain's state that cannot pass from one process to another."""


@dataclass
class Live:
    state: Any
    rngs: list[np.random.Generator]
    gathered: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class Pickled:
    state: bytes
    rngs: list[dict[str, Any]]
    gathered: dict[str, np.ndarray]
    foreign: bool = False  # it holds a library's objects, which may not survive the move


@dataclass
class Handover:
    stored: bool
    types: dict[str, type]  # the job's named tuples and dataclasses
    travelling: bool = False
    shared: list[Any] = field(default_factory=list)
    """The modules, classes and functions that every process has from the job."""

    def pack(self, live: Live, streams: Streams) -> Any:
        if self.stored:
            parts = [live.state, [streams.save(rng) for rng in live.rngs]]
            return state_codec.encode(parts + [live.gathered] * bool(live.gathered), self.types)
        return self.pickled(live, streams) if self.travelling else live

    def pickled(self, live: Live, streams: Streams) -> Pickled:
        import cloudpickle

        places = {id(item): i for i, item in enumerate(self._known(live.rngs))}

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, obj: Any) -> int | None:
                return places.get(id(obj))

        buffer = io.BytesIO()
        pickler = Pickler(buffer)
        for module in self._modules:  # a function made during the run keeps its module's globals
            pickler.globals_ref[id(vars(module))] = vars(module)
        try:
            pickler.dump(live.state)
        except Exception as error:
            raise Immovable(
                f"The chain's state cannot be serialised to move between workers ({error}). "
                "Keep files, locks and connections out of the state, or pass workers=1."
            ) from error
        foreign = is_foreign(reachable(live.state, code=False))
        saved = [streams.save(rng) for rng in live.rngs]
        return Pickled(buffer.getvalue(), saved, live.gathered, foreign)

    @property
    def _modules(self) -> list[ModuleType]:
        return [item for item in self.shared if isinstance(item, ModuleType)]

    def _known(self, rngs: list[np.random.Generator]) -> list[Any]:
        """What a pickled state refers to by number."""
        return [*rngs, *global_generators(), *self.shared, *map(vars, self._modules)]

    def unpack(self, carry: Any, streams: Streams, chains: range) -> Live:
        if isinstance(carry, Live):
            return carry
        state, saved, *gathered = (
            (None, carry.rngs, carry.gathered)
            if isinstance(carry, Pickled)
            else state_codec.decode(carry, self.types)
        )
        rngs = [streams.restore(chain, one) for chain, one in zip(chains, saved, strict=True)]
        if isinstance(carry, Pickled):
            known = self._known(rngs)

            class Unpickler(pickle.Unpickler):
                def persistent_load(self, pid: int) -> Any:
                    return known[pid]

            state = Unpickler(io.BytesIO(carry.state)).load()
        return Live(state, rngs, *gathered)
