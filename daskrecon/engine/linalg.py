"""Serial vector kernels on one chunk. Each makes one pass over memory, and sums in float64."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from daskrecon.engine.buffers import empty
from daskrecon.engine.compiling import jit

# Sums may be regrouped into vector lanes, but NaN and infinity must still come through.
kernel = jit(fastmath={"reassoc", "contract"}, error_model="numpy")
_TILE_CELLS = 2**17
_NARROW = (np.uint8, np.uint16)


def like(block: np.ndarray) -> np.ndarray:
    """An uninitialised chunk of the same shape and type; float32 for one that was `narrowed`."""
    return empty(block.shape, np.float32 if block.dtype in _NARROW else block.dtype)


def narrowed(block: np.ndarray) -> np.ndarray:
    """A float32 chunk of counts in one or two bytes a cell, if that loses nothing."""
    if block.dtype != np.float32 or not 0 <= (largest := block.max()) < 2**16:
        return block
    with np.errstate(invalid="ignore"):
        narrow = block.astype(_NARROW[int(largest >= 2**8)])
    return narrow if np.array_equal(narrow, block) else block


def flat(*blocks: np.ndarray) -> tuple[np.ndarray, ...]:
    """Chunks as 1-D read-only views, so that numba compiles one version for inputs of all kinds."""
    views = tuple(block.reshape(-1) for block in blocks)
    for view in views:
        view.flags.writeable = False
    return views


def read_only(block: np.ndarray) -> np.ndarray:
    """A view. On a cluster some arrays come read-only, and each mix would be compiled anew."""
    return flat(block)[0].reshape(block.shape)


def fused(outputs: int = 0, *, rounded: bool = True) -> Callable[..., Callable[..., Any]]:
    """Compile a loop over flat cells into a function of chunks and numbers.

    Callers leave out the loop's last `outputs` arguments. Those are new chunks like the first
    argument, and are returned ahead of any sum. If `rounded`, numbers take the chunks' precision.
    """

    def decorate(loop: Callable[..., Any]) -> Callable[..., Any]:
        compiled = kernel(loop)

        @functools.wraps(loop)
        def on_chunks(*args: Any) -> Any:
            number = args[0].dtype.type if rounded else float
            given = (flat(arg)[0] if isinstance(arg, np.ndarray) else number(arg) for arg in args)
            made = [like(args[0]) for _ in range(outputs)]
            summed = compiled(*given, *(block.reshape(-1) for block in made))
            results = made if summed is None else [*made, summed]
            return results[0] if len(results) == 1 else tuple(results)

        return on_chunks

    return decorate


def cellwise(func: Callable[..., Any], *args: Any) -> Any:
    """A cell-by-cell NumPy function of chunks, run on one cache-sized tile at a time.

    The first argument is a chunk; others are chunks or values that every tile shares. `func`
    returns an array, a number to be summed over the tiles, or a tuple of those. Overflow and
    division by zero pass quietly: callers test their sums for it. A `narrowed` chunk reaches
    `func` as float32.
    """
    first = args[0]
    inputs = [arg.reshape(-1) if isinstance(arg, np.ndarray) else arg for arg in args]
    outputs: list[Any] = []
    with np.errstate(all="ignore"):
        for start in range(0, first.size, _TILE_CELLS):
            tile = slice(start, start + _TILE_CELLS)
            result = func(*(_cells(arg, tile) for arg in inputs))
            parts = result if isinstance(result, tuple) else (result,)
            outputs = outputs or [like(first) if np.ndim(part) else 0.0 for part in parts]
            for i, part in enumerate(parts):
                if np.ndim(part):
                    outputs[i].reshape(-1)[tile] = part
                else:
                    outputs[i] += float(part)
    return tuple(outputs) if isinstance(result, tuple) else outputs[0]


def _cells(arg: Any, tile: slice) -> Any:
    if not isinstance(arg, np.ndarray):
        return arg
    return arg[tile].astype(np.float32) if arg.dtype in _NARROW else arg[tile]


@fused()
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Σ a·b."""
    result = 0.0
    for i in range(a.size):
        result += np.float64(a[i]) * b[i]
    return result


def moments(values: np.ndarray) -> tuple[float, float]:
    """Σ v and Σ v² of a flat run of values."""
    return float(np.einsum("i->", values)), dot(values, values)


@fused(outputs=1)
def combine(a: np.ndarray, b: np.ndarray, of_a: float, of_b: float, out: np.ndarray) -> None:
    """of_a·a + of_b·b."""
    for i in range(a.size):
        out[i] = of_a * a[i] + of_b * b[i]


def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a·b, cell by cell."""
    return np.multiply(a, b, out=like(a))


def filled(block: np.ndarray, value: float) -> np.ndarray:
    """A chunk like `block` that holds `value` everywhere."""
    out = like(block)
    out.fill(value)
    return out
