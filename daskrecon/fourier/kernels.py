"""Serial FFT kernels on one chunk. Every call to ducc0's FFT is here.

A stage joins the pieces that it was sent, transforms them, and cuts the result into pieces for the
next stage. It does so a tile at a time, so that the three steps read main memory once between them.
Forward transforms are unnormalised and inverse ones divide by the length, as in NumPy.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import ducc0
import numpy as np

from daskrecon.engine.buffers import empty

Pieces = tuple[np.ndarray, ...]
Where = tuple[slice, ...]
_TILE_BYTES = 9 * 2**17
_UNSCALED, _BY_LENGTH = 0, 2


class Cut(NamedTuple):
    """The sizes of a stage's pieces, and whether each must be an array of its own.

    Views save a copy. But a view keeps its whole block alive, unseen by a worker's spiller.
    """

    sizes: Sequence[int]
    separate: bool


def complex_type(dtype: np.dtype) -> np.dtype:
    """The complex type of the same precision."""
    return np.result_type(dtype, np.complex64)


def forward_real(
    block: np.ndarray, axes: tuple[int, ...], cut_axis: int, cut: Cut, threads: int
) -> Pieces:
    """The transform of a real block along `axes`, which end with z, cut along `cut_axis`."""

    def transform(where: Where, tile: np.ndarray) -> None:
        ducc0.fft.r2c(block[where], axes=axes, out=tile, nthreads=threads)

    shape = (*block.shape[:2], block.shape[2] // 2 + 1)
    return _stage(shape, complex_type(block.dtype), 0, cut_axis, cut, threads, transform)


def inverse_real(
    pieces: Sequence[np.ndarray], join_axis: int, axes: tuple[int, ...], nz: int, threads: int
) -> np.ndarray:
    """The real block whose transform along `axes` is `pieces`, joined along `join_axis`."""
    shape = _joined_shape(pieces, join_axis)
    block = empty((*shape[:2], nz), pieces[0].real.dtype)
    for where, tile in _tiles(shape, pieces[0].dtype, 0, threads):
        np.concatenate([piece[where] for piece in pieces], axis=join_axis, out=tile)
        _c2r(tile, axes, block[where], threads)
    return block


def through_cells(
    pieces: Sequence[np.ndarray],
    axis: int,
    axes: tuple[int, ...],
    nz: int,
    cut: Cut,
    threads: int,
    func: Callable[..., np.ndarray],
    *args: Any,
) -> tuple[Pieces, np.ndarray]:
    """`inverse_real`, then `func(cells, *args)`, then `forward_real`, all on a tile in the cache.

    Pieces are joined and cut along `axis`. Array arguments have the shape of the real block, and
    `func` gets the matching tile of each. Returns the new pieces, and the block that `func` made.
    """
    shape = _joined_shape(pieces, axis)
    block = empty((*shape[:2], nz), pieces[0].real.dtype)

    def there_and_back(where: Where, tile: np.ndarray) -> None:
        np.concatenate([piece[where] for piece in pieces], axis=axis, out=tile)
        cells = block[where]
        _c2r(tile, axes, cells, threads)
        cells[...] = func(cells, *(a[where] if isinstance(a, np.ndarray) else a for a in args))
        ducc0.fft.r2c(cells, axes=axes, out=tile, nthreads=threads)

    return _stage(shape, pieces[0].dtype, 0, axis, cut, threads, there_and_back), block


def transform_lines(
    pieces: Sequence[np.ndarray], axis: int, forward: bool, cut: Cut, threads: int
) -> Pieces:
    """Join `pieces` along `axis` (x or y), transform along it, and cut along it."""

    def transform(where: Where, tile: np.ndarray) -> None:
        np.concatenate([piece[where] for piece in pieces], axis=axis, out=tile)
        _c2c(tile, axis, forward, threads)

    shape = _joined_shape(pieces, axis)
    return _stage(shape, pieces[0].dtype, 1 - axis, axis, cut, threads, transform)


def filter_lines(
    pieces: Sequence[np.ndarray],
    cut: Cut,
    threads: int,
    precise: bool,
    multiply: Callable[..., None],
    *factors: Any,
) -> Pieces:
    """Join along x, transform, `multiply(tile, *factors)` in place, transform back, and cut.

    Array factors have the shape of the joined block, and `multiply` gets the matching tile of each.
    If `precise`, the work and its pieces are in double precision.
    """
    dtype = np.dtype(np.complex128) if precise else pieces[0].dtype

    def convolve(where: Where, tile: np.ndarray) -> None:
        np.concatenate([piece[where] for piece in pieces], out=tile)
        _c2c(tile, 0, True, threads)
        multiply(tile, *(f[where] if isinstance(f, np.ndarray) else f for f in factors))
        _c2c(tile, 0, False, threads)

    return _stage(_joined_shape(pieces, 0), dtype, 1, 0, cut, threads, convolve)


def _c2c(tile: np.ndarray, axis: int, forward: bool, threads: int) -> None:
    scale = _UNSCALED if forward else _BY_LENGTH
    ducc0.fft.c2c(tile, axes=(axis,), forward=forward, inorm=scale, out=tile, nthreads=threads)


def _c2r(tile: np.ndarray, axes: tuple[int, ...], out: np.ndarray, threads: int) -> None:
    ducc0.fft.c2r(
        tile,
        axes=axes,
        lastsize=out.shape[2],
        forward=False,
        inorm=_BY_LENGTH,
        out=out,
        nthreads=threads,
        allow_overwriting_input=True,
    )


def _stage(
    shape: tuple[int, ...],
    dtype: np.dtype,
    tile_axis: int,
    cut_axis: int,
    cut: Cut,
    threads: int,
    work: Callable[[Where, np.ndarray], None],
) -> Pieces:
    """The pieces of a block, of which `work(where, tile)` fills each tile.

    A tile is copied out whole, which is faster than a transform's scattered writes to main memory.
    """
    parts = [
        (*[slice(None)] * cut_axis, slice(stop - size, stop))
        for size, stop in zip(cut.sizes, accumulate(cut.sizes), strict=True)
    ]
    if cut.separate:
        pieces = tuple(empty(_resized(shape, cut_axis, size), dtype) for size in cut.sizes)
    else:
        block = empty(shape, dtype)
        pieces = tuple(block[part] for part in parts)
    for where, tile in _tiles(shape, dtype, tile_axis, threads):
        work(where, tile)
        for piece, part in zip(pieces, parts, strict=True):
            piece[where] = tile[part]
    return pieces


def _joined_shape(pieces: Sequence[np.ndarray], axis: int) -> tuple[int, ...]:
    return _resized(pieces[0].shape, axis, sum(piece.shape[axis] for piece in pieces))


def _resized(shape: tuple[int, ...], axis: int, size: int) -> tuple[int, ...]:
    return (*shape[:axis], size, *shape[axis + 1 :])


def _tiles(
    shape: tuple[int, ...], dtype: np.dtype, axis: int, threads: int
) -> Iterator[tuple[Where, np.ndarray]]:
    """Cache-sized cuts along `axis`, each with contiguous room to work in."""
    plane = math.prod(shape) // shape[axis]
    step = min(max(_TILE_BYTES // (plane * dtype.itemsize), 1), shape[axis])
    step = shape[axis] if threads > 1 else step
    scratch = empty((step * plane,), dtype)
    for start in range(0, shape[axis], step):
        size = min(step, shape[axis] - start)
        room = scratch[: size * plane].reshape(_resized(shape, axis, size))
        yield (*[slice(None)] * axis, slice(start, start + size)), room
