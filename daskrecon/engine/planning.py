"""What a solve will need, worked out before it starts, and the refusal of one that cannot fit."""

import math
import shutil
import socket
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
from dask.utils import format_bytes
from numpy.typing import DTypeLike

from daskrecon.core.errors import InputError, one_of, warn
from daskrecon.engine import runtime
from daskrecon.engine.chunks import Layout, Shape, Split, plan_layout
from daskrecon.engine.methods import Exchange, Method, Tiles
from daskrecon.engine.runtime import PAUSE, PROCESS_BYTES, SPILL, Resources
from daskrecon.engine.tiling import MESHES_IN_A_TILE, Tiling

# The largest task reads seven chunks and writes two.
_CHUNKS_IN_A_TASK = 9
# Besides its convolution an iteration updates, takes two outputs apart, and sums.
_TASKS_PER_CHUNK = 4
# Sweeps are not for a tiny mesh, or for tiles that are mostly halo.
_FEWEST_CELLS_FOR_SWEEPS, _MOST_OVERLAP = 2**20, 4.0
# A tile reads the counts in one byte, their completeness, x and the smoothed x.
_MESHES_WITH_HALOS = 3.25
# With more pieces than this, in all and for each chunk, P2P is a third of the tasks or fewer.
_PIECES_FOR_P2P, _PIECES_A_CHUNK = 512, 31
# Galaxies with errors of redshift: a row's bytes, and the meshes of their shares and windows.
_BYTES_OF_A_LINE, _MESHES_FOR_SHARING = 24, 12
_SIDES = [size << power for power in range(4, 14) for size in (2, 3)]
# Seconds on one thread, for each byte of mesh: a solver's convolution with its arithmetic, and
# the reading, checking, prior and writing that every run has.
_CONVOLUTION, _OVERHEAD = 2.3e-9, 15e-9
# A convolution of splitting also solves each cell, and has its share of a round's other passes.
_SPLITTING = 2.0
# Between two solves of the mean, the variance is improved and the next start is assessed.
_PASS = 13e-9
# On a worker, pieces are also copied and sent.
_ON_WORKERS = 1.9
# A tile is also cut out, given its own prior, and started afresh in each sweep.
_IN_TILES = 1.5
# The seconds of client and scheduler.
_TASK, _P2P_TASK = 0.8e-3, 1.2e-3
# Bytes a second for each worker. The network's is an assumption.
_NETWORK, _DISK = 1e9, 0.35e9
# The meshes that a global convolution sends through a spilling worker's disk.
_SPILLED_MESHES = 12
# Besides its convolution a sweep cuts halos, solves tiles, stores x and finds the long modes.
_SWEEP_TASKS_A_CHUNK = 20


@dataclass(frozen=True)
class Plan:
    """The needs of a lognormal solve in `layout`, with `itemsize` bytes a cell. Sizes are bytes."""

    layout: Layout
    itemsize: int
    resources: Resources
    method: Method = Method.MODE
    # What the likelihood reads beyond the counts and completeness of one tracer.
    more_meshes: float = 0
    # For each tracer whose redshifts have errors, its number of rows.
    shared_rows: tuple[int, ...] = ()

    @property
    def tiling(self) -> Tiling:
        return Tiling.fitting(self.layout, self.itemsize, self.resources)

    @property
    def chunks(self) -> int:
        return math.prod(self.layout.split)

    @property
    def mesh_bytes(self) -> int:
        return math.prod(self.layout.shape) * self.itemsize

    @property
    def chunk_bytes(self) -> int:
        """The largest chunk."""
        return math.prod(map(max, self.layout.chunks)) * self.itemsize

    @property
    def working_set(self) -> int:
        """All the meshes and rows that are alive at the peak, wherever they are."""
        needs = self.method.value
        meshes = needs.on_workers if self.resources.distributed else needs.on_threads
        meshes += self.more_meshes + _MESHES_FOR_SHARING * len(self.shared_rows)
        return int(meshes * self.mesh_bytes) + _BYTES_OF_A_LINE * sum(self.shared_rows)

    @property
    def least_memory(self) -> int:
        """The smallest memory limit under which one process can do its part."""
        if not self.resources.distributed:
            return self._fixed + self.working_set
        return int((PROCESS_BYTES + self._busy * _CHUNKS_IN_A_TASK * self.chunk_bytes) / PAUSE)

    @property
    def memory(self) -> int:
        """The peak resident size of the busiest process."""
        unlimited = self._fixed + self._share
        return min(unlimited, int(PAUSE * self.resources.memory)) if self.spill else unlimited

    @property
    def spill(self) -> int:
        """The most that the busiest worker has on its disk."""
        if not self.resources.distributed:
            return 0
        return max(self._share - max(int(SPILL * self.resources.memory) - self._fixed, 0), 0)

    @property
    def checkpoint_bytes(self) -> int:
        return int(self.method.value.checkpoint * self.mesh_bytes)

    @property
    def exchange(self) -> Exchange:
        few = self._pieces <= max(_PIECES_FOR_P2P, _PIECES_A_CHUNK * self.chunks)
        if few or not self.resources.distributed or not _p2p_works():
            return Exchange.TASKS
        # Workers can neither see nor spill the pieces that P2P keeps in memory.
        return Exchange.P2P_ON_DISK if self.spill else Exchange.P2P_IN_MEMORY

    @property
    def tasks(self) -> int:
        """The tasks of a global CG iteration with one convolution."""
        (p, q), (_, ky, kz) = self.layout.split, map(len, self.layout.spectral_chunks)
        stages = [p * q, ky * kz, p * q] if q == 1 else [p * q, p * kz, ky * kz, p * kz, p * q]
        if self.exchange is Exchange.TASKS:
            moves = self._pieces * self.resources.distributed
        else:
            moves = sum(senders + 1 for senders in stages[:-1])
        return sum(stages) + moves + _TASKS_PER_CHUNK * self.chunks + 1

    @property
    def bytes_moved(self) -> int:
        """What one convolution sends between workers, with the halos of its sweep if it has one."""
        (p, q), workers = self.layout.split, self.resources.workers
        nx, ny, nz = self.layout.shape
        spectrum = nx * ny * (nz // 2 + 1) * 2 * self.itemsize
        homes = (np.arange(p * q) / (p * q) * workers).astype(int).reshape(p, q)
        # Every chunk sends an equal piece to each chunk of its row, and then of its column.
        away = sum(
            1 - np.mean([np.sum((np.bincount(line) / line.size) ** 2) for line in lines])
            for lines in (homes, homes.T)
        )
        moved = float(2 * spectrum * away)
        for axis in (0, 1) if self.method.sweeps else ():
            borders = np.mean(homes != np.roll(homes, 1, axis)) * self.layout.split[axis]
            share = min(2 * borders * self.tiling.halo / self.layout.shape[axis], workers - 1)
            moved += share * _MESHES_WITH_HALOS * self.mesh_bytes
        return int(moved)

    @property
    def _busy(self) -> int:
        """The threads of a process that have a chunk to work on."""
        return min(self.resources.threads, self._chunks_per_worker)

    @property
    def _fixed(self) -> int:
        """What a process cannot spill: itself, and the tiles that it is solving."""
        tile = MESHES_IN_A_TILE * self.tiling.largest * self.itemsize if self.method.sweeps else 0
        return PROCESS_BYTES + self._busy * tile

    @property
    def _pieces(self) -> int:
        """Those that change hands in a convolution."""
        (p, q), (_, ky, kz) = self.layout.split, map(len, self.layout.spectral_chunks)
        return 2 * p * kz * (ky + (q if q > 1 else 0))

    @property
    def _chunks_per_worker(self) -> int:
        return math.ceil(self.chunks / self.resources.workers)

    @property
    def _share(self) -> int:
        return self.working_set * self._chunks_per_worker // self.chunks


def plan(
    shape: Shape,
    dtype: DTypeLike,
    split: Split,
    resources: Resources,
    method: Method = Method.MODE,
    tiles: Tiles = "off",
    shared_rows: tuple[int, ...] = (),
) -> Plan:
    """The plan for a mesh, in the planner's chunks unless `split` names others.

    `method` is done in sweeps if it can be and `tiles` says so. Raises InputError.
    """
    one_of(tiles, get_args(Tiles), "tiles")
    itemsize = np.dtype(dtype).itemsize
    layout = plan_layout(shape, dtype, split, resources, tiled=method.sweeps)
    plain = Plan(layout, itemsize, resources, method, shared_rows=shared_rows)
    if method.in_sweeps is None or tiles == "off":
        return plain
    swept = plan(shape, dtype, split, resources, method.in_sweeps, shared_rows=shared_rows)
    if resources.distributed:
        suits = (
            math.prod(shape) >= _FEWEST_CELLS_FOR_SWEEPS and swept.tiling.overlap < _MOST_OVERLAP
        )
        pays = suits and (plain.spill > 0 or estimated_seconds(swept) < estimated_seconds(plain))
    else:
        pays = plain.least_memory > resources.memory
    return swept if tiles == "on" or pays else plain


def estimated_seconds(job: Plan) -> float:
    """A rough time, from costs measured on one machine. See docs/scaling.md.

    It is for the galaxies and cells of the paper's mocks. Dense data take up to thrice as long.
    """
    needs, resources = job.method.value, job.resources
    alone = job.chunks == 1 and not resources.distributed and not job.method.sweeps
    threads = resources.threads if alone else min(resources.workers * resources.threads, job.chunks)
    # Whole rounds of chunks: the last may leave threads idle.
    work = job.mesh_bytes / job.chunks * math.ceil(job.chunks / threads) / (threads if alone else 1)
    convolution = arithmetic = _CONVOLUTION * work * (_SPLITTING if needs.splits else 1)
    if resources.distributed:
        scheduling = job.tasks * (_TASK if job.exchange is Exchange.TASKS else _P2P_TASK)
        scheduling += _SWEEP_TASKS_A_CHUNK * job.chunks * job.method.sweeps * _TASK
        spilled = job.spill * resources.workers / job.working_set * _SPILLED_MESHES * job.mesh_bytes
        waiting = (job.bytes_moved / _NETWORK + spilled / _DISK) / resources.workers
        convolution = _ON_WORKERS * convolution + waiting + scheduling
    tiles = needs.tile_convolutions * job.tiling.overlap * _IN_TILES * arithmetic
    return (_OVERHEAD + needs.passes * _PASS) * work + needs.convolutions * convolution + tiles


def check_cells(
    cells: Sequence[int],
    dtype: DTypeLike,
    split: Split,
    method: Method = Method.MODE,
    tiles: Tiles = "off",
) -> None:
    """Raise InputError if a mesh of one side or three, not painted yet, could not be solved."""
    if len(cells) in (1, 3):
        nx, ny, nz = np.broadcast_to(cells, 3).tolist()
        job = plan((nx, ny, nz), dtype, split, runtime.resources(), method, tiles)
        refuse_unfit(job, spill_room())


def refuse_unfit(job: Plan, room: tuple[int, str] | None) -> None:
    """Raise InputError unless `job` fits its memory, and its spill the `room` if that is known."""
    resources, needed = job.resources, format_bytes(job.least_memory)
    if fits(job, room):
        return
    mesh = f"a {' × '.join(map(str, job.layout.shape))} float{8 * job.itemsize} solve"
    limit, dtype = format_bytes(resources.memory), f"f{job.itemsize}"
    if not resources.distributed:
        each = max(resources.memory // 3 >> 30, 1)
        cause = f"{mesh} needs about {needed} of memory, and this machine has {limit}"
        advice = (
            f"use a cluster (--scheduler), or with about as much free disk let local workers "
            f"spill to it (--workers 2 --memory-limit={each}GiB)"
        )
    elif job.least_memory > resources.memory:
        cause = (
            f"{mesh} in chunks of {format_bytes(job.chunk_bytes)} needs workers of {needed}, "
            f"and the smallest has {limit}"
        )
        advice = "raise --memory-limit"
        planned = plan(job.layout.shape, dtype, None, resources, job.method)
        if planned.least_memory <= resources.memory:
            advice += ", or use --chunks {} {}".format(*planned.layout.split)
    else:
        assert room is not None
        cause = (
            f"{mesh} would spill about {format_bytes(job.spill)} a worker, and {room[1]} has "
            f"{format_bytes(room[0])} free for each"
        )
        advice = "name a larger disk in DASK_TEMPORARY_DIRECTORY for the workers"
        if (held := SPILL * resources.memory - PROCESS_BYTES) > 0:
            advice += (
                f", or use {math.ceil(job.working_set / held)} such workers, which hold it all"
            )
    sides = [side for side in _SIDES if side**3 < math.prod(job.layout.shape)]
    smaller = (
        plan((n, n, n), dtype, None, resources, job.method, shared_rows=job.shared_rows)
        for n in reversed(sides)
    )
    fitting = (other.layout.z_size for other in smaller if fits(other, room))
    if side := next(fitting, None):
        advice += f". As it is, {side}³ would fit"
    raise InputError(f"{cause}; {advice}")


def spill_room() -> tuple[int, str] | None:
    """The least free spill space that any worker has to itself, and where; None on threads."""
    client = runtime.current_client()
    disks = list(client.run(_spill_disk, on_error="ignore").values()) if client else []
    sharing = Counter(disk for disk, _, _ in disks)
    return min(((free // sharing[disk], place) for disk, free, place in disks), default=None)


def imagined(workers: int, threads: int | None, memory: int | None) -> Resources:
    """A cluster that is not running. What is not given is this machine's, shared out."""
    here = runtime.local_resources()
    threads = threads or math.ceil(here.threads / workers)
    memory = memory or here.memory // min(workers, here.threads)
    return replace(here, workers=workers, threads=threads, memory=memory, distributed=True)


def fits(job: Plan, room: tuple[int, str] | None) -> bool:
    """Whether `refuse_unfit` would let the job pass."""
    return job.least_memory <= job.resources.memory and (room is None or job.spill <= room[0])


def _p2p_works() -> bool:
    try:
        from daskrecon.engine.p2p import check_interface

        check_interface()
    except Exception as error:  # A change in dask's private modules may raise anything.
        warn(f"this dask's P2P exchange cannot be used ({error}); plain tasks are slower")
        return False
    return True


def _spill_disk(dask_worker: Any) -> tuple[tuple[str, int], int, str]:
    from distributed.spill import SpillBuffer

    directory, host = Path(dask_worker.local_directory), socket.gethostname()
    # What is spilled already may well be this job's own input.
    data = dask_worker.data
    spilled = data.spilled_total.disk if isinstance(data, SpillBuffer) else 0
    free = shutil.disk_usage(directory).free + spilled
    return (host, directory.stat().st_dev), free, f"{directory.parent} on {host}"
