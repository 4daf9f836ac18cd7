"""PCG64DXSM as code that the compiler can merge into a Numba loop.

Numba draws each number by calling NumPy through a pointer, which is most of the cost of a cheap
replicate. `generator` makes Numba's form of a Generator with pointers that are known when the loop
is compiled, so that the calls disappear. Numba's own code still turns words into distributions.

Importing this file imports Numba.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numba.np.random import generator_core as core
from numpy.random import PCG64DXSM, Generator

from mcdist.streams.fast import SWITCH

_M = 0xDA942042E4DD58B5
_HALF, _WORD, _WIDE = ir.IntType(32), ir.IntType(64), ir.IntType(128)

# The places in an array of words that holds a stream's state.
_STATE, _INCREMENT, _HAS_SPARE, _SPARE = 0, 2, 4, 5


def _place(code: Any, words: Any, index: int) -> Any:
    return code.gep(words, [_WORD(index)])


def _load_wide(code: Any, words: Any, index: int) -> Any:
    high, low = (code.zext(code.load(_place(code, words, index + k)), _WIDE) for k in (0, 1))
    return code.or_(code.shl(high, _WIDE(64)), low)


def _halves(code: Any, wide: Any) -> tuple[Any, Any]:
    return code.trunc(code.lshr(wide, _WIDE(64)), _WORD), code.trunc(wide, _WORD)


def _next_uint64(code: Any, words: Any) -> Any:
    state = _load_wide(code, words, _STATE)
    after = code.add(code.mul(state, _WIDE(_M)), _load_wide(code, words, _INCREMENT))
    for k, half in enumerate(_halves(code, after)):
        code.store(half, _place(code, words, _STATE + k))
    high, low = _halves(code, state)
    mixed = code.mul(code.xor(high, code.lshr(high, _WORD(32))), _WORD(_M))
    return code.mul(code.xor(mixed, code.lshr(mixed, _WORD(48))), code.or_(low, _WORD(1)))


def _next_double(code: Any, words: Any) -> Any:
    top = code.lshr(_next_uint64(code, words), _WORD(11))
    return code.fmul(code.sitofp(top, ir.DoubleType()), ir.DoubleType()(2.0**-53))


def _next_uint32(code: Any, words: Any) -> Any:
    flag, spare = _place(code, words, _HAS_SPARE), _place(code, words, _SPARE)
    with code.if_then(code.icmp_unsigned("!=", code.load(flag), _WORD(0))):
        code.store(_WORD(0), flag)
        code.ret(code.trunc(code.load(spare), _HALF))
    word = _next_uint64(code, words)
    code.store(_WORD(1), flag)
    code.store(code.lshr(word, _WORD(32)), spare)
    return code.trunc(word, _HALF)


def _define(module: Any, result: Any, body: Callable[[Any, Any], Any]) -> Any:
    kind = ir.FunctionType(result, [_WORD])
    function = ir.Function(module, kind, module.get_unique_name(f"mcdist{body.__name__}"))
    function.linkage = "internal"
    function.attributes.add("alwaysinline")
    code = ir.IRBuilder(function.append_basic_block())
    code.ret(body(code, code.inttoptr(function.args[0], _WORD.as_pointer())))
    return function


@intrinsic
def generator(typing: Any, words: Any, parent: Any) -> Any:
    """In compiled code, a Generator that draws from `words`. Python sees the object at `parent`."""
    kind = numba.typeof(np.random.default_rng(0))

    def build(context: Any, code: Any, signature: Any, arguments: Any) -> Any:
        bits_kind = types.NumPyRandomBitGeneratorType("bit_generator")
        bits = cgutils.create_struct_proxy(bits_kind)(context, code)
        data = context.make_array(words)(context, code, arguments[0]).data
        bits.state = bits.state_address = code.ptrtoint(data, _WORD)
        for result, body in [
            (_WORD, _next_uint64),
            (_HALF, _next_uint32),
            (ir.DoubleType(), _next_double),
        ]:
            address = code.ptrtoint(_define(code.module, result, body), _WORD)
            setattr(bits, f"fnptr{body.__name__}", address)
        rng = cgutils.create_struct_proxy(kind)(context, code)
        rng.bit_generator = bits._getvalue()
        rng.parent = code.inttoptr(arguments[1], cgutils.voidptr_t)
        return rng._getvalue()

    return kind(words, parent), build


class Escaped(BaseException):
    """Compiled code handed its generator to Python, which cannot see how far it has drawn."""


class _Tripwire:
    def __getattribute__(self, name: str) -> Any:
        raise Escaped


def call(loop: Callable[..., Any], rng: Generator, *arguments: Any) -> Any:
    """Call ``loop((words, parent), *arguments)``, and move `rng` on by what it drew.

    If it raises, `rng` stays where it was.
    """
    state: Any = rng.bit_generator.state
    wide = state["state"]
    halves = [*divmod(wide["state"], 2**64), *divmod(wide["inc"], 2**64)]
    words = np.array([*halves, state["has_uint32"], state["uinteger"]], np.uint64)
    tripwire = _Tripwire()  # not a global, where any tool that inspects modules would trip it
    output = loop((words, id(tripwire)), *arguments)
    high, low, _, _, state["has_uint32"], state["uinteger"] = words.tolist()
    wide["state"] = high << 64 | low
    rng.bit_generator.state = state
    return output


def serves(rng: Generator) -> bool:
    """Whether `call` may be given `rng`."""
    default = type(rng.bit_generator) is PCG64DXSM
    return default and os.environ.get(SWITCH) != "0" and _equals_numpy()


def _trial(stream: Any) -> tuple[Any, ...]:
    bits = generator(stream[0], stream[1]).bit_generator
    return (
        core.next_uint32(bits),
        core.next_double(bits),
        core.next_uint64(bits),
        core.next_uint32(bits),
    )


@functools.cache
def _equals_numpy() -> bool:
    ours, theirs = Generator(PCG64DXSM(1)), PCG64DXSM(1)
    kinds = ["next_uint32", "next_double", "next_uint64", "next_uint32"]
    expected = tuple(getattr(theirs.ctypes, kind)(theirs.ctypes.state) for kind in kinds)
    try:
        drawn = call(numba.njit(_trial), ours)
    except Exception:  # a Numba that lays its generators out another way
        return False
    return drawn == expected and ours.bit_generator.state == theirs.state
