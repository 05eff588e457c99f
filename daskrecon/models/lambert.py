"""The minimum of a Poisson energy plus a parabola, in each cell. Serial.

Splitting finds it for every cell between any two transforms. numba calls the C library's exp one
cell at a time, and NumPy's needs a pass over memory for each operation, so either would cost as
much as the transforms. Here float32 has an exp that the compiler can put in vector registers.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from daskrecon.engine.linalg import flat, kernel

_HALF, _ONE = np.float32(0.5), np.float32(1)
_LARGEST_EXPONENT = np.float32(80)
# ln 2 in two parts, the first so short that its whole multiples are exact.
_LN2_HIGH, _LN2_LOW = np.float32(0.6875), np.float32(math.log(2) - 0.6875)
_LOG2_E = np.float32(1 / math.log(2))
_TAYLOR = tuple(np.float32(1 / math.factorial(n)) for n in range(7, -1, -1))
# A float32's bits, read as an integer, are nearly linear in its logarithm.
_FRACTION_BITS, _EXPONENT_BIAS = 23, 127
_LOG_A_BIT = np.float32(math.log(2) / 2**_FRACTION_BITS)
_LOG_OFFSET = np.float32((_EXPONENT_BIAS - 0.043) * math.log(2))


def poisson_minimum(
    force: np.ndarray, shift: float, counts: np.ndarray, expected: Any, alpha: Any, offset: Any
) -> np.ndarray:
    """The u where α·(λ − counts) + shift·u = force, for λ = expected·exp(α·(u + offset)).

    That is Lambert's W. The last three arguments are arrays like `force`, or numbers.
    """
    out, dtype = np.empty(force.shape, force.dtype), force.dtype
    given = (np.asarray(value, dtype) for value in (force, shift, counts, expected, alpha, offset))
    _minimum(*(flat(value)[0] if value.ndim else value[()] for value in given), out.reshape(-1))
    return out


@kernel
def _minimum(
    force: np.ndarray,
    shift: float,
    counts: np.ndarray,
    expected: Any,
    alphas: Any,
    offsets: Any,
    out: np.ndarray,
) -> None:
    for i in range(out.size):
        scale, alpha, offset = _cell(expected, i), _cell(alphas, i), _cell(offsets, i)
        # With v = level + α·u the equation is exp(v) + v = t, whose root is near t or ln t.
        level = _rough_log(alpha * alpha * scale / shift) + alpha * offset
        u = (force[i] + alpha * counts[i]) / shift
        t = level + alpha * u
        if t > _ONE and scale > 0:
            u = (_rough_log(t) - level) / alpha
        out[i] = u
    # Halley's steps treble the digits, and the first leaves an error under 0.01.
    for _ in range(2 if out.itemsize == 4 else 3):
        for i in range(out.size):
            alpha, u = _cell(alphas, i), out[i]
            slope = alpha * _cell(expected, i) * _exp(alpha * (u + _cell(offsets, i)))
            miss, rise = slope + shift * u - force[i] - alpha * counts[i], alpha * slope + shift
            out[i] = u - miss / (rise - _HALF * miss * alpha * alpha * (slope / rise))


@kernel
def _rough_log(value: float) -> Any:
    """Within 0.03."""
    return np.float32(np.float32(value).view(np.int32)) * _LOG_A_BIT - _LOG_OFFSET


def _cell(mesh: Any, index: int) -> Any:
    """A flat mesh's value in one cell, or the number that stands for the mesh."""
    return mesh[index] if np.ndim(mesh) else mesh


def _exp(value: Any) -> Any:
    return np.exp(min(value, _LARGEST_EXPONENT))


@overload(_cell)
def _compiled_cell(mesh: Any, index: int) -> Any:
    def of_array(mesh: Any, index: int) -> Any:
        return mesh[index]

    def of_number(mesh: Any, index: int) -> Any:
        return mesh

    return of_array if isinstance(mesh, types.Array) else of_number


@overload(_exp, jit_options={"fastmath": {"contract"}})
def _compiled_exp(value: Any) -> Any:
    def in_vectors(value: Any) -> Any:
        value = max(min(value, _LARGEST_EXPONENT), -_LARGEST_EXPONENT)
        doublings = np.floor(value * _LOG2_E + _HALF)
        rest, series = value - doublings * _LN2_HIGH - doublings * _LN2_LOW, np.float32(0)
        for coefficient in _TAYLOR:
            series = series * rest + coefficient
        bits = np.int32((np.int32(doublings) + _EXPONENT_BIAS) << _FRACTION_BITS)
        return series * bits.view(np.float32)

    return in_vectors if value == types.float32 else _exp
