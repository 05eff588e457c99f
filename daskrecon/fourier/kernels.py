"""Serial FFT kernels on one chunk. Every call to ducc0's FFT is here.

A stage joins the pieces that it was sent, transforms them, and cuts the result into pieces for the
next stage. It does so a tile at a time, so that the three steps read main memory once between them.
Forward transforms are unnormalised and inverse ones divide by the length, as in NumPy.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import Any

import ducc0
import numpy as np

from daskrecon.buffers import empty

Pieces = tuple[np.ndarray, ...]
_TILE_BYTES = 9 * 2**17
_UNSCALED, _BY_LENGTH = 0, 2


def complex_type(dtype: np.dtype) -> np.dtype:
    """The complex type of the same precision."""
    return np.result_type(dtype, np.complex64)


def forward_real(
    block: np.ndarray, axes: tuple[int, ...], cut_axis: int, sizes: Sequence[int], threads: int
) -> Pieces:
    """The transform of a real block along `axes`, which end with z, cut along `cut_axis`."""
    shape = (*block.shape[:2], block.shape[2] // 2 + 1)
    dtype = complex_type(block.dtype)
    pieces = _allocate(shape, dtype, cut_axis, sizes)
    for where, tile in _tiles(shape, dtype, 0, threads, pieces):
        ducc0.fft.r2c(block[where], axes=axes, out=tile, nthreads=threads)
        _scatter(tile, pieces, where, cut_axis)
    return pieces


def inverse_real(
    pieces: Sequence[np.ndarray], join_axis: int, axes: tuple[int, ...], nz: int, threads: int
) -> np.ndarray:
    """The real block whose transform along `axes` is `pieces`, joined along `join_axis`."""
    shape = _joined_shape(pieces, join_axis)
    block = empty((*shape[:2], nz), pieces[0].real.dtype)
    for where, tile in _tiles(shape, pieces[0].dtype, 0, threads):
        np.concatenate([piece[where] for piece in pieces], axis=join_axis, out=tile)
        ducc0.fft.c2r(
            tile,
            axes=axes,
            lastsize=nz,
            forward=False,
            inorm=_BY_LENGTH,
            out=block[where],
            nthreads=threads,
            allow_overwriting_input=True,
        )
    return block


def transform_lines(
    pieces: Sequence[np.ndarray], axis: int, forward: bool, sizes: Sequence[int], threads: int
) -> Pieces:
    """Join `pieces` along `axis` (x or y), transform along it, and cut it into `sizes`."""
    return _sweep(pieces, axis, sizes, threads, lambda tile, _: _c2c(tile, axis, forward, threads))


def filter_lines(
    pieces: Sequence[np.ndarray],
    sizes: Sequence[int],
    threads: int,
    multiply: Callable[..., None],
    *factors: Any,
) -> Pieces:
    """Join along x, transform, `multiply(tile, *factors)` in place, transform back, and cut.

    Array factors have the shape of the joined block, and `multiply` gets the matching tile of each.
    """

    def convolve(tile: np.ndarray, where: tuple[slice, ...]) -> None:
        _c2c(tile, 0, True, threads)
        multiply(tile, *(f[where] if isinstance(f, np.ndarray) else f for f in factors))
        _c2c(tile, 0, False, threads)

    return _sweep(pieces, 0, sizes, threads, convolve)


def _c2c(tile: np.ndarray, axis: int, forward: bool, threads: int) -> None:
    scale = _UNSCALED if forward else _BY_LENGTH
    ducc0.fft.c2c(tile, axes=(axis,), forward=forward, inorm=scale, out=tile, nthreads=threads)


def _sweep(
    pieces: Sequence[np.ndarray],
    axis: int,
    sizes: Sequence[int],
    threads: int,
    work: Callable[[np.ndarray, tuple[slice, ...]], None],
) -> Pieces:
    shape, dtype = _joined_shape(pieces, axis), pieces[0].dtype
    results = _allocate(shape, dtype, axis, sizes)
    for where, tile in _tiles(shape, dtype, 1 - axis, threads, results):
        np.concatenate([piece[where] for piece in pieces], axis=axis, out=tile)
        work(tile, where)
        _scatter(tile, results, where, axis)
    return results


def _joined_shape(pieces: Sequence[np.ndarray], axis: int) -> tuple[int, ...]:
    return _resized(pieces[0].shape, axis, sum(piece.shape[axis] for piece in pieces))


def _resized(shape: tuple[int, ...], axis: int, size: int) -> tuple[int, ...]:
    return (*shape[:axis], size, *shape[axis + 1 :])


def _allocate(shape: tuple[int, ...], dtype: np.dtype, axis: int, sizes: Sequence[int]) -> Pieces:
    # Arrays of their own: a view would keep the whole block alive, unseen by the spiller.
    return tuple(empty(_resized(shape, axis, size), dtype) for size in sizes)


def _tiles(
    shape: tuple[int, ...], dtype: np.dtype, axis: int, threads: int, results: Pieces = ()
) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
    """Cache-sized cuts along `axis`, each with contiguous room to work in."""
    if threads > 1 and len(results) == 1:
        yield (slice(None),), results[0]
        return
    plane_bytes = int(np.prod(shape)) // shape[axis] * dtype.itemsize
    step = shape[axis] if threads > 1 else min(max(_TILE_BYTES // plane_bytes, 1), shape[axis])
    scratch = empty((step * plane_bytes // dtype.itemsize,), dtype)
    before = (slice(None),) * axis
    for start in range(0, shape[axis], step):
        size = min(step, shape[axis] - start)
        room = scratch[: scratch.size // step * size].reshape(_resized(shape, axis, size))
        yield (*before, slice(start, start + size)), room


def _scatter(tile: np.ndarray, pieces: Pieces, where: tuple[slice, ...], axis: int) -> None:
    if tile is pieces[0]:
        return
    before = (slice(None),) * axis
    for piece, stop in zip(pieces, accumulate(p.shape[axis] for p in pieces), strict=True):
        piece[where] = tile[(*before, slice(stop - piece.shape[axis], stop))]
