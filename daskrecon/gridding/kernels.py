"""Serial kernels that spread particles over one block of a mesh, and read it back at them.

Positions must have passed `checks.measure`: the kernels index tables with them unchecked.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from daskrecon.core.grid import Grid
from daskrecon.engine.compiling import jit

# The number of cells along an axis that one particle touches.
SCHEMES = {"ngp": 1, "cic": 2, "tsc": 3, "pcs": 4}

# Rows are located a cache-sized run at a time, in a loop that the compiler can vectorise.
_RUN = 512
_LOOK_AHEAD = 6
_CACHE_BYTES = 2**24
_kernel = jit(error_model="numpy")


class Stencil:
    """One scheme on one grid. A block is the part `region` of the mesh, in C order.

    Positions times `scale` are in Mpc/h.
    """

    def __init__(self, grid: Grid, scheme: str, scale: float = 1.0) -> None:
        self.grid, self.order, self.scale = grid, SCHEMES[scheme], scale
        self.whole = tuple(slice(0, n) for n in grid.shape)

    def scatter(self, block: np.ndarray, region: Any, positions: Any, weights: Any) -> None:
        """Add the particles' shares to `block`, in place.

        Shares outside it are left out, except that with NGP every particle must lie inside.
        """
        if self.order == 1:
            _count(block.reshape(-1), positions.reshape(-1), weights, *self._setting(region))
            return
        if block.nbytes > _CACHE_BYTES and self._is_shuffled(positions):
            rows = self._rows_in_mesh_order(positions)
            positions = positions.take(rows, axis=0)
            weights = None if weights is None else weights.take(rows)
        _scatter(block.reshape(-1), positions.reshape(-1), weights, *self._setting(region))

    def gather(self, block: np.ndarray, region: Any, positions: np.ndarray) -> np.ndarray:
        """The adjoint of `scatter`: what `block` adds to the value at each position."""
        return _gather(block.reshape(-1), positions.reshape(-1), *self._setting(region))

    def cells(self, region: Any, positions: np.ndarray) -> np.ndarray:
        """For NGP, the flat index in the block of each position. All must lie inside it."""
        size = np.prod([part.stop - part.start for part in region])
        cells = np.empty(len(positions), np.uint32 if size <= 2**32 else np.int64)
        _find_cells(cells, positions.reshape(-1), *self._setting(region))
        return cells

    def by_chunk(self, chunks: Any, positions: np.ndarray) -> Iterator[tuple[int, Any, Any]]:
        """For each pencil of `chunks` that is touched: its number, those rows, their positions."""
        owners = [np.repeat(np.arange(len(sizes)), sizes) for sizes in chunks]
        p, q = len(chunks[0]), len(chunks[1])
        rows, ends = _sort_rows(positions.reshape(-1), p, q, *self._arguments(owners))
        for chunk, own in enumerate(np.split(rows, ends[:-1])):
            if len(own):
                yield chunk, own, positions.take(own, axis=0)

    def _is_shuffled(self, positions: np.ndarray) -> bool:
        """Whether neighbouring rows are mostly far apart, so that each would miss the cache."""
        if len(positions) < 2**16:
            return False
        steps = abs(positions[1::256] - positions[:-1:256]) * self.scale / self.grid.cell_size
        return bool(np.median(steps.max(axis=1)) > 16)

    def _rows_in_mesh_order(self, positions: np.ndarray) -> np.ndarray:
        (nx, ny, nz), p, q = self.grid.shape, 64, 16
        owners = [np.arange(nx) * p // nx, np.arange(ny) * q // ny, np.zeros(nz, int)]
        geometry, table, margin, _ = self._arguments(owners)
        return _sort_rows(positions.reshape(-1), p, q, geometry, table, margin, (0,))[0]

    def _setting(self, region: Any) -> tuple[Any, ...]:
        _, ny, nz = (part.stop - part.start for part in region)
        offsets = []
        for n, part, stride in zip(self.grid.shape, region, (ny * nz, nz, 1), strict=True):
            offsets.append(np.full(n, -1))
            offsets[-1][part] = np.arange(part.stop - part.start) * stride
        return self._arguments(offsets)

    def _arguments(self, per_cell: list[np.ndarray]) -> tuple[Any, ...]:
        """The tables repeat beyond the box, so that a look-up wraps the integer index."""
        grid = self.grid
        margin = max(grid.shape) + self.order
        table = np.stack(
            [values.take(np.arange(-margin, 2 * margin), mode="wrap") for values in per_cell]
        )
        geometry = np.tile([(self.scale,) * 3, grid.origin, grid.shape, grid.box], _RUN)
        # A tuple's length is part of its type, so each scheme is compiled with its loops unrolled.
        return geometry, table, margin, (0,) * self.order


@intrinsic
def _prefetch(context: Any, array: Any, index: Any) -> Any:
    """Start loading `array[index]`. Only a hint to the processor, so any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        write, keep, is_data = (cgutils.int32_t(flag) for flag in (1, 3, 1))
        kinds = [cgutils.voidptr_t, *[cgutils.int32_t] * 3]
        kind = cgutils.ir.FunctionType(cgutils.ir.VoidType(), kinds)
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, write, keep, is_data])

    return types.void(array, index), generate


@_kernel
def _locate(flat: Any, geometry: Any, margin: int, order: int, first: Any, offset: Any) -> int:
    """For each coordinate, the table index of the first cell touched and the offset from it."""
    scale, origin, cells, box = geometry[0, 0], geometry[1], geometry[2], geometry[3]
    for i in range(len(flat)):
        # Dividing last keeps a particle that lies exactly on a cell's edge in the upper cell.
        u = (flat[i] * scale - origin[i]) * cells[i] / box[i] - 0.5 * (order - 1)
        whole = np.floor(u)
        first[i] = np.int32(whole + margin)
        offset[i] = u - whole
    return len(flat) // 3


@njit(forceinline=True)
def _shares(t: float, order: int) -> tuple[float, float, float, float]:
    """The B-spline's weight in each cell touched."""
    s = 1.0 - t
    if order == 1:
        return 1.0, 0.0, 0.0, 0.0
    if order == 2:
        return s, t, 0.0, 0.0
    if order == 3:
        return 0.5 * s * s, 0.5 + s * t, 0.5 * t * t, 0.0
    sixth = 1.0 / 6.0
    inner_t, inner_s = 4.0 * sixth - t * t * (1.0 - 0.5 * t), 4.0 * sixth - s * s * (1.0 - 0.5 * s)
    return sixth * s * s * s, inner_t, inner_s, sixth * t * t * t


@njit(forceinline=True)
def _entries(table: Any, axis: int, first: Any, order: int) -> tuple[Any, Any, Any, Any]:
    """The table's entry for each cell touched."""
    i = np.uint64(first)
    return (
        table[axis, i],
        table[axis, i + np.uint64(1)] if order > 1 else 0,
        table[axis, i + np.uint64(2)] if order > 2 else 0,
        table[axis, i + np.uint64(3)] if order > 3 else 0,
    )


@njit(forceinline=True)
def _fetch_early(block: Any, table: Any, first: Any, row: int, order: int) -> None:
    """Shuffled particles miss the cache on every line, unless it is asked for in advance."""
    xs, ys = (
        _entries(table, 0, first[3 * row], order),
        _entries(table, 1, first[3 * row + 1], order),
    )
    z = table[2, first[3 * row + 2]]
    for a in range(order):
        for b in range(order):
            _prefetch(block, xs[a] + ys[b] + z)


@njit(forceinline=True)
def _footprint(table: Any, first: Any, offset: Any, row: int, order: int) -> tuple[Any, ...]:
    """One row's table entries along x, y and z, and then its weights along each."""
    i = 3 * row
    return (
        _entries(table, 0, first[i], order),
        _entries(table, 1, first[i + 1], order),
        _entries(table, 2, first[i + 2], order),
        _shares(offset[i], order),
        _shares(offset[i + 1], order),
        _shares(offset[i + 2], order),
    )


@_kernel
def _scatter(
    block: Any, flat: Any, weights: Any, geometry: Any, table: Any, margin: int, support: Any
) -> None:
    order = len(support)
    first, offset = np.empty(3 * _RUN, np.uint32), np.empty(3 * _RUN)
    for start in range(0, len(flat) // 3, _RUN):
        rows = _locate(flat[3 * start : 3 * (start + _RUN)], geometry, margin, order, first, offset)
        for row in range(rows):
            _fetch_early(block, table, first, min(row + _LOOK_AHEAD, rows - 1), order)
            xs, ys, zs, wx, wy, wz = _footprint(table, first, offset, row, order)
            weight = 1.0 if weights is None else weights[start + row]
            for a in range(order):
                for b in range(order):
                    if xs[a] | ys[b] < 0:
                        continue
                    line, share = xs[a] + ys[b], weight * wx[a] * wy[b]
                    for c in range(order):
                        block[np.uint64(line + zs[c])] += share * wz[c]


@_kernel
def _gather(block: Any, flat: Any, geometry: Any, table: Any, margin: int, support: Any) -> Any:
    order = len(support)
    values = np.empty(len(flat) // 3)
    first, offset = np.empty(3 * _RUN, np.uint32), np.empty(3 * _RUN)
    for start in range(0, len(values), _RUN):
        rows = _locate(flat[3 * start : 3 * (start + _RUN)], geometry, margin, order, first, offset)
        for row in range(rows):
            _fetch_early(block, table, first, min(row + _LOOK_AHEAD, rows - 1), order)
            xs, ys, zs, wx, wy, wz = _footprint(table, first, offset, row, order)
            value = 0.0
            for a in range(order):
                for b in range(order):
                    if xs[a] | ys[b] < 0:
                        continue
                    along_z = 0.0
                    for c in range(order):
                        along_z += wz[c] * block[np.uint64(xs[a] + ys[b] + zs[c])]
                    value += wx[a] * wy[b] * along_z
            values[start + row] = value
    return values


@_kernel
def _find_cells(
    cells: Any, flat: Any, geometry: Any, table: Any, margin: int, support: Any
) -> None:
    first, offset = np.empty(3 * _RUN, np.uint32), np.empty(3 * _RUN)
    for start in range(0, len(cells), _RUN):
        rows = _locate(flat[3 * start : 3 * (start + _RUN)], geometry, margin, 1, first, offset)
        for row in range(rows):
            x, y, z = first[3 * row], first[3 * row + 1], first[3 * row + 2]
            cells[start + row] = table[0, x] + table[1, y] + table[2, z]


@_kernel
def add_to_cells(flat_block: Any, cells: Any, weights: Any) -> None:
    """Add a weight, or 1, at each of the flat indices `cells`, in place."""
    for row in range(len(cells)):
        flat_block[np.uint64(cells[row])] += 1 if weights is None else weights[row]


@_kernel
def _count(
    block: Any, flat: Any, weights: Any, geometry: Any, table: Any, margin: int, support: Any
) -> None:
    first, offset = np.empty(3 * _RUN, np.uint32), np.empty(3 * _RUN)
    cells = np.empty(_RUN, np.uint64)
    for start in range(0, len(flat) // 3, _RUN):
        rows = _locate(flat[3 * start : 3 * (start + _RUN)], geometry, margin, 1, first, offset)
        for row in range(rows):
            x, y, z = first[3 * row], first[3 * row + 1], first[3 * row + 2]
            cells[row] = table[0, x] + table[1, y] + table[2, z]
            _prefetch(block, cells[row])
        for row in range(rows):
            block[cells[row]] += 1 if weights is None else weights[start + row]


@_kernel
def _sort_rows(
    flat: Any, p: int, q: int, geometry: Any, table: Any, margin: int, support: Any
) -> tuple[Any, Any]:
    """A counting sort, which lists a row once for each pencil that it touches."""
    order, count = len(support), len(flat) // 3
    first, offset = np.empty(3 * _RUN, np.uint32), np.empty(3 * _RUN)
    cursor, latest = np.zeros(p * q, np.int64), np.empty(p * q, np.int64)
    listed = np.empty(0, np.int64)
    for filling in (False, True):
        latest[:] = -1
        for start in range(0, count, _RUN):
            run = flat[3 * start : 3 * (start + _RUN)]
            for row in range(_locate(run, geometry, margin, order, first, offset)):
                xs = _entries(table, 0, first[3 * row], order)
                ys = _entries(table, 1, first[3 * row + 1], order)
                for a in range(order):
                    for b in range(order):
                        pencil = xs[a] * q + ys[b]
                        if order == 1 or latest[pencil] != start + row:
                            latest[pencil] = start + row
                            if filling:
                                listed[cursor[pencil]] = start + row
                            cursor[pencil] += 1
        if not filling:
            total = 0
            for pencil in range(p * q):
                cursor[pencil], total = total, total + cursor[pencil]
            listed = np.empty(total, np.int64)
    return listed, cursor
