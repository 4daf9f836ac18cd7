"""The vector arithmetic of a trajectory: NumPy's in Python, and plain loops when compiled.

The loops allocate nothing, and compile in a fraction of the time that array expressions take.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mcdist.jobs.stepping.compiled import Function, compiled_form


def copy(target: np.ndarray, source: np.ndarray) -> None:
    target[:] = source


@compiled_form(copy)
def _copy(target: Any, source: Any) -> Function:
    def loop(target: Any, source: Any) -> None:
        for i in range(len(target)):
            target[i] = source[i]

    return loop


def add(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    """Add ``factor * source`` to `target`."""
    target += factor * source


@compiled_form(add)
def _add(target: Any, factor: Any, source: Any) -> Function:
    def loop(target: Any, factor: float, source: Any) -> None:
        for i in range(len(target)):
            target[i] += factor * source[i]

    return loop


def multiply(target: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    np.multiply(a, b, out=target)


@compiled_form(multiply)
def _multiply(target: Any, a: Any, b: Any) -> Function:
    def loop(target: Any, a: Any, b: Any) -> None:
        for i in range(len(target)):
            target[i] = a[i] * b[i]

    return loop


def dot(a: np.ndarray, b: np.ndarray) -> float:
    return float(a.dot(b))


@compiled_form(dot)
def _dot(a: Any, b: Any) -> Function:
    def loop(a: Any, b: Any) -> float:
        # Four sums keep the processor busy, in an order that the compiler may not change.
        s0 = s1 = s2 = s3 = 0.0
        for quarter in range(len(a) // 4):
            i = 4 * quarter
            s0 += a[i] * b[i]
            s1 += a[i + 1] * b[i + 1]
            s2 += a[i + 2] * b[i + 2]
            s3 += a[i + 3] * b[i + 3]
        for i in range(len(a) // 4 * 4, len(a)):
            s0 += a[i] * b[i]
        return (s0 + s1) + (s2 + s3)

    return loop


def equal(a: np.ndarray, b: np.ndarray) -> bool:
    return bool((a == b).all())


@compiled_form(equal)
def _equal(a: Any, b: Any) -> Function:
    def loop(a: Any, b: Any) -> bool:
        same = True
        for i in range(len(a)):
            same &= a[i] == b[i]
        return same

    return loop


def fill_normal(rng: np.random.Generator, target: np.ndarray) -> None:
    rng.standard_normal(out=target)


@compiled_form(fill_normal)
def _fill_normal(rng: Any, target: Any) -> Function:
    def loop(rng: Any, target: Any) -> None:
        for i in range(len(target)):
            target[i] = rng.standard_normal()

    return loop


def stretch(vector: np.ndarray, axes: np.ndarray, factors: np.ndarray) -> None:
    """Multiply the part of `vector` along each of the orthonormal `axes` by its factor."""
    if len(factors):
        vector += ((factors - 1.0) * axes.dot(vector)).dot(axes)


@compiled_form(stretch)
def _stretch(vector: Any, axes: Any, factors: Any) -> Function:
    def loop(vector: Any, axes: Any, factors: Any) -> None:
        for k in range(len(factors)):
            add(vector, (factors[k] - 1.0) * dot(axes[k], vector), axes[k])

    return loop
