import dataclasses
import struct
from collections import Counter, OrderedDict, defaultdict, deque
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from mcdist.errors import StoreError
from mcdist.records import state_codec


class Pair(NamedTuple):
    left: Any
    right: Any


@dataclasses.dataclass(frozen=True, slots=True)
class Box:
    held: Any


TYPES = {"Pair": Pair, "Box": Box}


def again(value):
    return state_codec.decode(state_codec.encode(value, TYPES), TYPES)


def spelt(value):
    """Types, order and bits, which == would pass over."""
    kind = type(value)
    if isinstance(value, np.ndarray | np.generic):
        return kind, value.dtype, value.shape, value.tobytes()
    if kind is float:
        return "nan" if value != value else struct.pack("d", value)
    if isinstance(value, dict):
        return kind, [(spelt(k), spelt(v)) for k, v in value.items()]
    if isinstance(value, list | tuple | deque):
        return kind, getattr(value, "maxlen", None), [spelt(part) for part in value]
    if kind in (Box, SimpleNamespace):
        return kind, spelt(value.held)
    return kind, value if kind is int else repr(value)


KEYS = st.none() | st.booleans() | st.integers() | st.text() | st.binary() | st.fractions()
LEAVES = st.one_of(
    KEYS,
    st.floats(),
    st.complex_numbers(),
    st.sampled_from([-(2**2000), range(1, 9, 2), np.str_("é"), np.datetime64("2020-01-01")]),
    hnp.arrays(hnp.scalar_dtypes() | hnp.array_dtypes(), hnp.array_shapes(min_dims=0, min_side=0)),
    (hnp.integer_dtypes(endianness="=") | hnp.floating_dtypes(endianness="=")).flatmap(
        hnp.from_dtype
    ),
)


def containers(parts):
    lists, dicts = st.lists(parts, max_size=4), st.dictionaries(KEYS, parts, max_size=3)
    return st.one_of(
        lists,
        lists.map(tuple),
        lists.map(lambda items: deque(items, 5)),
        dicts,
        dicts.map(OrderedDict),
        st.dictionaries(KEYS, st.integers(), max_size=3).map(Counter),
        st.builds(Pair, parts, parts),
        st.builds(Box, parts),
        st.builds(SimpleNamespace, held=parts),
    )


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
@given(st.lists(st.recursive(LEAVES, containers, max_leaves=8), max_size=4))
def test_a_state_comes_back_with_its_types_order_and_bits(value):
    assert spelt(again(value)) == spelt(value)


@given(st.data())
def test_views_go_on_sharing_their_memory(data):
    base = np.arange(60.0).reshape(3, 4, 5)
    views = [base[data.draw(hnp.basic_indices(base.shape, min_dims=1))].T for _ in range(3)]
    copies = again(views)
    for i in range(3):
        for arrays in (views, copies):
            arrays[i] += 100.0**i
        assert spelt(copies) == spelt(views)


def test_the_order_of_an_array_in_memory_is_kept():
    array = np.random.default_rng(1).normal(size=(20, 30, 40)).transpose(1, 2, 0)
    assert again(array).strides == array.strides
    assert again(array).sum() == array.sum()


def test_a_column_of_a_large_table_does_not_bring_the_table():
    assert len(state_codec.encode(np.zeros((1000, 1000))[:, 0], {})) < 10_000


def test_one_object_held_twice_and_a_cycle():
    inner = [np.zeros(2)]
    inner.append(inner)
    copy = again({"a": inner, "b": Box(inner), "c": inner[0]})
    assert copy["a"] is copy["b"].held is copy["a"][1] and copy["c"] is copy["a"][0]


@pytest.mark.parametrize(
    "value",
    [{1}, object(), np.array([None]), print, defaultdict(int), np.ma.zeros(2), Box(1)],
    ids=lambda value: type(value).__name__,
)
def test_what_needs_pickle_is_refused(value):
    with pytest.raises(StoreError, match=f"holds a {type(value).__name__}, which a store cannot"):
        state_codec.encode([value], {})


def test_classes_come_from_the_job_and_never_from_the_bytes():
    with pytest.raises(StoreError, match="holds a Box, which this job does not define"):
        state_codec.decode(state_codec.encode(Box(1), TYPES), {})
