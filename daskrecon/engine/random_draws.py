"""Random draws that depend on a seed, a stream and a cell's index alone, never on chunks.

NumPy's generators are sequential, take microseconds to seed and may change between releases. So
each cell hashes its index and the key into a state of its own, and walks SplitMix64 from there.
These are serial kernels. A stored seed must give the same mock for ever: tests pin the draws.
"""

import math
from numbers import Integral

import numpy as np
from numpy.typing import DTypeLike

from daskrecon.core.errors import InputError
from daskrecon.engine.buffers import empty
from daskrecon.engine.compiling import jit

Region = tuple[slice, slice, slice]
# Tells apart the uses of one seed: a number, or several, such as (purpose, chain, step).
Stream = int | tuple[int, ...]

_STEP = np.uint64(0x9E3779B97F4A7C15)
_LAYERS = 256
# Where the tail of a 256-layer ziggurat starts (Marsaglia & Tsang 2000).
_TAIL = 3.6541528853610088
# Below this mean the Poisson sum is short; above it transformed rejection holds.
_SMALL_MEAN = 10.0
_LARGEST_MEAN = 1e12

_inline = jit(inline="always")
_kernel = jit()


def check_seed(seed: int) -> int:
    """`seed` as an int. Raises InputError unless it is a whole number that files can store."""
    if isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= int(seed) < 2**63:
        raise InputError(f"the seed must be a whole number from 0 to 2^63 − 1, got {seed!r}")
    return int(seed)


def uniform(start: int, count: int, seed: int, stream: Stream = 0) -> np.ndarray:
    """float64 draws in (0, 1) for the rows `start` to `start + count`."""
    draws = np.empty(count)
    _fill_uniform(draws, start, *_key(seed, stream))
    return draws


def normal(
    region: Region,
    shape: tuple[int, ...],
    seed: int,
    stream: Stream = 0,
    dtype: DTypeLike = np.float32,
) -> np.ndarray:
    """Standard normal draws for `region` of a mesh of `shape`. float32 is float64 rounded."""
    starts, nz = _line_starts(region, shape)
    draws = empty((*starts.shape, nz), dtype)
    _fill_normal(draws.reshape(starts.size, nz), starts.ravel(), *_key(seed, stream))
    return draws


def normal_by_value(rows: np.ndarray, seed: int, stream: Stream = 0) -> np.ndarray:
    """A float64 standard normal for each of (n, m) float32 `rows`, which its own bits fix."""
    draws = np.empty(len(rows))
    _fill_normal_by_value(draws, np.array(rows, order="C").view(np.uint32), *_key(seed, stream))
    return draws


def poisson(
    mean: np.ndarray, region: Region, shape: tuple[int, ...], seed: int, stream: Stream = 0
) -> np.ndarray:
    """int64 Poisson draws for `region` of a mesh of `shape`; `mean` has the region's shape.

    Raises InputError for a mean that is negative, NaN or above 1e12.
    """
    starts, nz = _line_starts(region, shape)
    if mean.size and not 0 <= mean.min() <= mean.max() <= _LARGEST_MEAN:
        raise InputError(
            f"expected counts must lie between 0 and {_LARGEST_MEAN:g} a cell, "
            f"but they run from {mean.min():g} to {mean.max():g}"
        )
    means = np.ascontiguousarray(mean, np.float64).reshape(starts.size, nz)
    draws = np.empty(means.shape, np.int64)
    _fill_poisson(draws, means, starts.ravel(), *_key(seed, stream))
    return draws.reshape(mean.shape)


def _key(seed: int, stream: Stream) -> tuple[np.uint64, np.uint64]:
    streams = stream if isinstance(stream, tuple) else (stream,)
    low, high = np.random.SeedSequence(seed, spawn_key=streams).generate_state(2, np.uint64)
    return low, high


def _line_starts(region: Region, shape: tuple[int, ...]) -> tuple[np.ndarray, int]:
    """The flat index in the whole mesh at which each z line of `region` starts, and its length."""
    x, y, z = (np.arange(n, dtype=np.int64)[part] for n, part in zip(shape, region, strict=True))
    return (x[:, None] * shape[1] + y) * shape[2] + (z[0] if z.size else 0), z.size


def _ziggurat() -> tuple[np.ndarray, np.ndarray]:
    """The right edges of layers of equal area under exp(−x²/2), widest first, and its values."""
    height = math.exp(-0.5 * _TAIL**2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / height, _TAIL]
    while len(edges) < _LAYERS:
        height += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    x = np.array([*edges, 0.0])
    return x, np.exp(-0.5 * x**2)


_EDGES, _HEIGHTS = _ziggurat()


@_inline
def _mix(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@_inline
def _first_bits(index: int, low: np.uint64, high: np.uint64) -> np.uint64:
    # With one round, every stream would be a shifted copy of one sequence.
    return _mix(_mix(np.uint64(index) * _STEP + low) ^ high)


@_inline
def _unit(bits: np.uint64) -> np.float64:
    """The top 52 bits as a number strictly between 0 and 1."""
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@_inline
def _next_unit(state: np.uint64) -> tuple[np.uint64, np.float64]:
    state += _STEP
    return state, _unit(_mix(state))


@_kernel
def _fill_uniform(draws: np.ndarray, start: int, low: np.uint64, high: np.uint64) -> None:
    for row in range(draws.size):
        draws[row] = _unit(_first_bits(start + row, low, high))


@_inline
def _candidate(bits: np.uint64) -> tuple[np.uint64, np.float64]:
    """A layer of the ziggurat from the low bits, and a signed place in it from the others."""
    layer = bits & np.uint64(_LAYERS - 1)
    return layer, (2 * _unit(bits) - 1) * _EDGES[layer]


@_kernel
def _normal_at_edge(state: np.uint64) -> np.float64:
    """Finish the one draw in seventy whose first candidate may lie above the curve."""
    layer, x = _candidate(state)
    while abs(x) >= _EDGES[layer + np.uint64(1)]:
        state, u = _next_unit(state)
        while layer == 0:
            state, v = _next_unit(state)
            beyond = -math.log(u) / _TAIL
            if -2 * math.log(v) > beyond**2:
                return np.copysign(_TAIL + beyond, x)
            state, u = _next_unit(state)
        bottom, top = _HEIGHTS[layer], _HEIGHTS[layer + np.uint64(1)]
        if bottom + u * (top - bottom) < math.exp(-0.5 * x * x):
            break
        state += _STEP
        layer, x = _candidate(_mix(state))
    return x


@_kernel
def _fill_normal(draws: np.ndarray, starts: np.ndarray, low: np.uint64, high: np.uint64) -> None:
    at_edge = np.empty(draws.shape[1], np.bool_)
    for line in range(draws.shape[0]):
        start, row = starts[line], draws[line]
        # With no branch in it, this loop is compiled to vector instructions.
        for z in range(row.size):
            layer, x = _candidate(_first_bits(start + z, low, high))
            row[z] = x
            at_edge[z] = abs(x) >= _EDGES[layer + np.uint64(1)]
        for z in range(row.size):
            if at_edge[z]:
                row[z] = _normal_at_edge(_first_bits(start + z, low, high))


@_kernel
def _fill_normal_by_value(
    draws: np.ndarray, words: np.ndarray, low: np.uint64, high: np.uint64
) -> None:
    for row in range(draws.size):
        state = high
        for word in words[row]:
            state = _first_bits(word, low, state)
        draws[row] = _normal_at_edge(state)


@_inline
def _poisson_by_inversion(mean: float, u: np.float64) -> int:
    # exp(−mean) ≥ 1 − mean, which settles most cells of a sparse mock with no exponential.
    if u < 1 - mean:
        return 0
    count, term = 0, math.exp(-mean)
    while u > term > 0:
        u -= term
        count += 1
        term *= mean / count
    return count


@_kernel
def _poisson_by_rejection(mean: float, state: np.uint64) -> int:
    """Algorithm PTRS of Hörmann (1993), with its constants."""
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        state, u = _next_unit(state)
        state, v = _next_unit(state)
        margin = 0.5 - abs(u - 0.5)
        count = np.floor((2 * a / margin + b) * (u - 0.5) + mean + 0.43)
        if margin >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return int(count)
        if count < 0 or (margin < 0.013 and v > margin):
            continue
        hat = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / margin**2 + b)
        if math.log(hat) <= count * math.log(mean) - mean - math.lgamma(count + 1):
            return int(count)


@_kernel
def _fill_poisson(
    draws: np.ndarray, means: np.ndarray, starts: np.ndarray, low: np.uint64, high: np.uint64
) -> None:
    for line in range(draws.shape[0]):
        for z in range(draws.shape[1]):
            bits, mean = _first_bits(starts[line] + z, low, high), means[line, z]
            if mean < _SMALL_MEAN:
                draws[line, z] = _poisson_by_inversion(mean, _unit(bits))
            else:
                draws[line, z] = _poisson_by_rejection(mean, bits)
