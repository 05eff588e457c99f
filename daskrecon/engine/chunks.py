"""How a mesh is cut into pencils, and the planner that chooses the cut."""

import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise, product
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from daskrecon.core.errors import InputError
from daskrecon.engine import graph, runtime

Shape = tuple[int, int, int]
Region = tuple[slice, slice, slice]
# None asks the planner. Otherwise an entry for x and one for y: a count, or each chunk's size.
Split = Sequence[int | Sequence[int]] | None

# Below this a chunk takes less time to compute than to schedule.
_SMALLEST_CHUNK = 2**20
# A user's split is refused if it has more chunks than this, and they have fewer cells than that.
_MOST_TINY_CHUNKS, _TINY_CELLS = 4096, 2**15
# On a cluster every task passes through one scheduler, so chunks are larger there and fewer.
_LARGEST_CHUNK, _LARGEST_CHUNK_ON_WORKERS = 2**28, 2**29
# A task holds up to ten chunks, and all of a worker's threads must fit well below its spill mark.
_CHUNKS_PER_THREAD_MEMORY = 36
# Slabs exchange P² pieces, pencils 2·P^1.5 but move every byte twice.
_MOST_SLABS, _MOST_SLABS_ON_WORKERS = 64, 16
# The bytes of mesh that one core iterates over in the time that the scheduler spends on a task.
_BYTES_PER_TASK_TIME = 2**17
# The same for a whole solve in sweeps, and all the tasks of one chunk.
_BYTES_PER_CHUNK_TIME = 2**18
# An iteration on P chunks is the fewer of 4·P^1.5 tasks and, by P2P, this many for each chunk.
_P2P_TASKS = 13
# Room for a solve's meshes below the spill mark.
_MESHES_PER_MEMORY = 30
# The least halo of a tile. Its window grows from there to the next length that transforms quickly.
HALO = 8
# Chunks for sweeps are no narrower than this just to keep more threads busy.
_NARROWEST_TILED = 4 * HALO
# Slabs exchange half as much as pencils, which is worth this much more halo.
_SLAB_ALLOWANCE = 1.1


def even_sizes(length: int, parts: int) -> tuple[int, ...]:
    """`length` cut into at most `parts` sizes that differ by at most one."""
    parts = min(parts, length)
    size, larger = divmod(length, parts)
    return (size + 1,) * larger + (size,) * (parts - larger)


def spans(sizes: Sequence[int]) -> list[slice]:
    """The consecutive slices that have these sizes."""
    return [slice(a, b) for a, b in pairwise(accumulate(sizes, initial=0))]


def regions(chunks: Sequence[Sequence[int]]) -> list[Region]:
    """The part of a mesh that each of its chunks covers, in C order."""
    x, y, z = map(spans, chunks)
    return list(product(x, y, z))


def within(part: Region, whole: Region) -> Region:
    """`part`, counted from the corner of `whole`."""
    pairs = zip(part, whole, strict=True)
    x, y, z = (slice(a.start - b.start, a.stop - b.start) for a, b in pairs)
    return x, y, z


def chunk_regions(chunks: Sequence[Sequence[int]]) -> graph.Field:
    """`regions` as a field, for tasks that must know where their chunk lies."""
    return graph.generate(tuple, regions(chunks))


@dataclass(frozen=True)
class Layout:
    """p × q real-space chunks that each hold whole z lines. q = 1 gives slabs."""

    x_sizes: tuple[int, ...]
    y_sizes: tuple[int, ...]
    z_size: int

    @property
    def shape(self) -> Shape:
        return sum(self.x_sizes), sum(self.y_sizes), self.z_size

    @property
    def split(self) -> tuple[int, int]:
        return len(self.x_sizes), len(self.y_sizes)

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """The dask chunks of a real mesh."""
        return self.x_sizes, self.y_sizes, (self.z_size,)

    @property
    def spectral_chunks(self) -> tuple[tuple[int, ...], ...]:
        """The dask chunks of its half spectrum, which hold whole x lines."""
        (nx, ny, nz), (p, q) = self.shape, self.split
        return (nx,), even_sizes(ny, p), even_sizes(nz // 2 + 1, q)


def plan_layout(
    shape: Shape,
    dtype: DTypeLike = np.float32,
    split: Split = None,
    resources: runtime.Resources | None = None,
    tiled: bool = False,
) -> Layout:
    """The layout that `split` asks for, or the best for `resources` (by default the current ones).

    `tiled` asks for chunks that suit sweeps. Raises InputError for a split that does not fit.
    """
    given = split is not None
    if split is None:
        resources = resources or runtime.resources()
        split = _best_split(shape, np.dtype(dtype).itemsize, resources, tiled)
    if not isinstance(split, Sequence) or len(split) != 2:
        raise InputError(f"chunks takes an entry for x and one for y, as in (4, 1); got {split!r}")
    layout = Layout(_sizes(split[0], shape[0], "x"), _sizes(split[1], shape[1], "y"), shape[2])
    count, most = math.prod(layout.split), max(_MOST_TINY_CHUNKS, math.prod(shape) // _TINY_CELLS)
    if given and count > most:
        raise InputError(
            f"{count:,} chunks of about {math.prod(shape) // count:,} cells would take far longer "
            f"to schedule than to compute; give this mesh at most {most:,}, or leave out --chunks"
        )
    return layout


def _sizes(entry: Any, length: int, axis: str) -> tuple[int, ...]:
    if isinstance(entry, Integral):
        if not 1 <= int(entry) <= length:
            raise InputError(f"cannot cut {length} cells along {axis} into {entry} chunks")
        return even_sizes(length, int(entry))
    if not isinstance(entry, Sequence) or sum(entry) != length or min(entry) < 1:
        raise InputError(f"chunk sizes along {axis} must be positive and sum to {length}: {entry}")
    return tuple(int(size) for size in entry)


def _best_split(
    shape: Shape, itemsize: int, resources: runtime.Resources, tiled: bool
) -> tuple[int, int]:
    mesh_bytes, threads = math.prod(shape) * itemsize, resources.workers * resources.threads
    count = _chunk_count(mesh_bytes, resources)
    if tiled:
        balanced = max(math.isqrt(mesh_bytes // _BYTES_PER_CHUNK_TIME), _MOST_SLABS_ON_WORKERS)
        count = max(count, min(threads, balanced, shape[0] * shape[1] // _NARROWEST_TILED**2))
    # Whole rounds, so that no thread or worker is left with a last chunk while the others wait.
    at_once = threads if count > threads else resources.workers
    if count > at_once:
        count = at_once * math.ceil(count / at_once)
    root = math.isqrt(count)
    q = next((q for q in range(root, root // 2, -1) if count % q == 0), root)
    pencils = min(math.ceil(count / q), shape[0]), min(q, shape[1])
    if count > min(_MOST_SLABS_ON_WORKERS if resources.distributed else _MOST_SLABS, shape[0]):
        return pencils
    thin = _overlap(shape, (count, 1)) > _SLAB_ALLOWANCE * _overlap(shape, pencils)
    return pencils if tiled and thin else (count, 1)


def _overlap(shape: Shape, split: tuple[int, int]) -> float:
    """The cells of all chunks with their halos, over those of the mesh."""
    return math.prod(1 + 2 * HALO * p / n for n, p in zip(shape, split, strict=False) if p > 1)


def _chunk_count(mesh_bytes: int, resources: runtime.Resources) -> int:
    threads = resources.workers * resources.threads
    room = max(resources.memory - runtime.PROCESS_BYTES / runtime.PAUSE, 1)
    roomy = max(room / resources.threads / _CHUNKS_PER_THREAD_MEMORY, _SMALLEST_CHUNK)
    if resources.distributed:
        # An iteration's tasks pass the scheduler in turn, while each thread does 1/P of the work.
        work = mesh_bytes / _BYTES_PER_TASK_TIME
        balanced = int(max((work / 4) ** 0.4, (work / _P2P_TASKS) ** 0.5))
        wanted = min(threads, max(balanced, _MOST_SLABS_ON_WORKERS))
        if wanted > resources.workers:
            wanted -= wanted % resources.workers
        holders = math.ceil(_MESHES_PER_MEMORY * mesh_bytes / room)
        # Chunks need only be small if the workers will spill.
        needed = holders if holders <= resources.workers else mesh_bytes / roomy
        needed = max(needed, mesh_bytes / _LARGEST_CHUNK_ON_WORKERS)
    else:
        # Threads share memory, so a second chunk each evens out their load at no cost in traffic.
        wanted, needed = threads * min(threads, 2), mesh_bytes / min(roomy, _LARGEST_CHUNK)
    return max(math.ceil(needed), min(wanted, mesh_bytes // _SMALLEST_CHUNK), 1)


def layout_of(mesh: Any) -> Layout:
    """A mesh's own layout if it is a dask array of pencils, and the planner's otherwise."""
    if isinstance(mesh, da.Array) and mesh.numblocks[2] == 1 and all(map(all, mesh.chunks)):
        return Layout(mesh.chunks[0], mesh.chunks[1], mesh.shape[2])
    return plan_layout(mesh.shape, float_type(mesh.dtype))


def working_layout(mesh: Any, dtype: DTypeLike, split: Split = None, tiled: bool = False) -> Layout:
    """The layout for many passes over a mesh: `split`, its own if reasonable, or the plan."""
    planned = plan_layout(mesh.shape, dtype, split, tiled=tiled)
    if split is not None or not isinstance(mesh, da.Array):
        return planned
    own = layout_of(mesh)
    shape = planned.shape
    if tiled and _overlap(shape, own.split) > _SLAB_ALLOWANCE * _overlap(shape, planned.split):
        return planned
    count, best = math.prod(own.split), math.prod(planned.split)
    small = math.prod(mesh.shape) * np.dtype(dtype).itemsize <= _SMALLEST_CHUNK
    return own if best <= count <= 4 * best or (small and count <= _MOST_SLABS) else planned


def as_pencils(mesh: Any, layout: Layout | None = None) -> da.Array:
    """A NumPy or dask mesh as a lazy dask array in `layout`, by default `layout_of(mesh)`."""
    chunks = (layout or layout_of(mesh)).chunks
    if isinstance(mesh, da.Array):
        # Left to itself, a Client may choose a shuffle through the disk.
        return _with_checked_blocks(mesh).rechunk(chunks, method="tasks")
    if isinstance(mesh, np.memmap):
        return as_views(np.asarray(mesh), chunks)
    return da.from_array(mesh, chunks=chunks, name=False)


def as_views(array: np.ndarray, chunks: tuple[tuple[int, ...], ...]) -> da.Array:
    """A dask array whose chunks are views. `from_array` would copy, even from a memory map."""
    name, indices = f"views-{uuid.uuid4().hex}", np.ndindex(*map(len, chunks))
    parts = zip(indices, product(*map(spans, chunks)), strict=True)
    return da.Array({(name, *i): array[part] for i, part in parts}, name, chunks, dtype=array.dtype)


def _with_checked_blocks(mesh: da.Array) -> da.Array:
    """dask takes a block's shape on trust, and compiled kernels would run past a smaller one."""
    if mesh.name.startswith("mesh-"):  # Made from our own tasks, or checked before.
        return mesh
    meta = np.empty((0,) * mesh.ndim, mesh.dtype)
    return mesh.map_blocks(_checked_block, name=f"mesh-{uuid.uuid4().hex}", meta=meta)


def _checked_block(block: Any, block_info: Any = None) -> Any:
    declared, index = (block_info[None][key] for key in ("chunk-shape", "chunk-location"))
    if np.shape(block) != declared:
        raise InputError(
            f"block {index} of a dask array has shape {np.shape(block)}, but the array declares "
            f"{declared}; give map_blocks its true chunks=, or from_delayed its true shape"
        )
    return block


def float_type(dtype: DTypeLike) -> np.dtype:
    """The type in which to transform a mesh: float64 stays, and all else becomes float32."""
    return np.dtype(np.float64 if np.dtype(dtype).name == "float64" else np.float32)
