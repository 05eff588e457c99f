"""What a solve will need, worked out before it starts, and the refusal of one that cannot fit."""

import math
import shutil
import socket
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from dask.utils import format_bytes
from numpy.typing import DTypeLike

from daskrecon.core.errors import InputError
from daskrecon.engine import runtime
from daskrecon.engine.chunks import Layout, Shape, Split, plan_layout
from daskrecon.engine.runtime import PAUSE, PROCESS_BYTES, SPILL, Resources

# Meshes alive at the peak of a lognormal solve with a completeness. Measured: see docs/scaling.md.
_MESHES_ON_THREADS, _MESHES_ON_WORKERS = 14.5, 15.0
# The largest task reads seven chunks and writes two.
_CHUNKS_IN_A_TASK = 9
# Two inputs, and the three meshes of a state twice over while one replaces the other.
_CHECKPOINT_MESHES = 8
# Besides its convolution an iteration updates, takes two outputs apart, and sums.
_TASKS_PER_CHUNK = 4
_SIDES = [size << power for power in range(4, 14) for size in (2, 3)]


@dataclass(frozen=True)
class Plan:
    """The needs of a lognormal solve in `layout`, with `itemsize` bytes a cell. Sizes are bytes."""

    layout: Layout
    itemsize: int
    resources: Resources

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
        """All the meshes that are alive at the peak, wherever they are."""
        meshes = _MESHES_ON_WORKERS if self.resources.distributed else _MESHES_ON_THREADS
        return int(meshes * self.mesh_bytes)

    @property
    def least_memory(self) -> int:
        """The smallest memory limit under which one process can do its part."""
        if not self.resources.distributed:
            return PROCESS_BYTES + self.working_set
        busy = min(self.resources.threads, self._chunks_per_worker)
        return int((PROCESS_BYTES + busy * _CHUNKS_IN_A_TASK * self.chunk_bytes) / PAUSE)

    @property
    def memory(self) -> int:
        """The peak resident size of the busiest process."""
        unlimited = PROCESS_BYTES + self._share
        return min(unlimited, int(PAUSE * self.resources.memory)) if self.spill else unlimited

    @property
    def spill(self) -> int:
        """The most that the busiest worker has on its disk."""
        if not self.resources.distributed:
            return 0
        return max(self._share - max(int(SPILL * self.resources.memory) - PROCESS_BYTES, 0), 0)

    @property
    def checkpoint_bytes(self) -> int:
        return _CHECKPOINT_MESHES * self.mesh_bytes

    @property
    def tasks(self) -> int:
        """The tasks of a CG iteration with one convolution."""
        (p, q), (_, ky, kz) = self.layout.split, map(len, self.layout.spectral_chunks)
        stages, pieces = 2 * p * q + ky * kz, 2 * p * ky * kz
        if q > 1:
            stages, pieces = stages + 2 * p * kz, pieces + 2 * p * q * kz
        return stages + pieces * self.resources.distributed + _TASKS_PER_CHUNK * self.chunks + 1

    @property
    def bytes_moved(self) -> int:
        """What one convolution sends between workers."""
        (p, q), workers = self.layout.split, self.resources.workers
        nx, ny, nz = self.layout.shape
        spectrum = nx * ny * (nz // 2 + 1) * 2 * self.itemsize
        homes = (np.arange(p * q) / (p * q) * workers).astype(int).reshape(p, q)
        # Every chunk sends an equal piece to each chunk of its row, and then of its column.
        away = sum(
            1 - np.mean([np.sum((np.bincount(line) / line.size) ** 2) for line in lines])
            for lines in (homes, homes.T)
        )
        return int(2 * spectrum * away)

    @property
    def _chunks_per_worker(self) -> int:
        return math.ceil(self.chunks / self.resources.workers)

    @property
    def _share(self) -> int:
        return self.working_set * self._chunks_per_worker // self.chunks


def plan(shape: Shape, dtype: DTypeLike, split: Split, resources: Resources) -> Plan:
    """The plan for a mesh, in the planner's chunks unless `split` names others."""
    return Plan(plan_layout(shape, dtype, split, resources), np.dtype(dtype).itemsize, resources)


def check_fit(layout: Layout, dtype: DTypeLike) -> None:
    """Raise InputError, with what would fit, if a solve cannot fit on the current scheduler."""
    refuse_unfit(Plan(layout, np.dtype(dtype).itemsize, runtime.resources()), spill_room())


def check_cells(cells: Sequence[int], dtype: DTypeLike, split: Split) -> None:
    """`check_fit` for a mesh that is not painted yet, of one side or of three."""
    if len(cells) in (1, 3):
        nx, ny, nz = np.broadcast_to(cells, 3).tolist()
        check_fit(plan_layout((nx, ny, nz), dtype, split), dtype)


def refuse_unfit(job: Plan, room: tuple[int, str] | None) -> None:
    """Raise InputError unless `job` fits its memory, and its spill the `room` if that is known."""
    resources, needed = job.resources, format_bytes(job.least_memory)
    if _fits(job, room):
        return
    mesh = f"a {' × '.join(map(str, job.layout.shape))} float{8 * job.itemsize} solve"
    limit, dtype = format_bytes(resources.memory), f"f{job.itemsize}"
    if not resources.distributed:
        each = max(resources.memory // 3 >> 30, 1)
        cause = f"{mesh} needs about {needed} of memory, and this machine has {limit}"
        advice = (
            f"use a cluster (--scheduler), or with about as much free disk let local workers "
            f"spill to it (--workers 2 --memory-limit {each}GiB)"
        )
    elif job.least_memory > resources.memory:
        cause = (
            f"{mesh} in chunks of {format_bytes(job.chunk_bytes)} needs workers of {needed}, "
            f"and the smallest has {limit}"
        )
        advice = "raise --memory-limit"
        planned = plan(job.layout.shape, dtype, None, resources)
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
    fitting = (n for n in reversed(sides) if _fits(plan((n, n, n), dtype, None, resources), room))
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


def _fits(job: Plan, room: tuple[int, str] | None) -> bool:
    return job.least_memory <= job.resources.memory and (room is None or job.spill <= room[0])


def _spill_disk(dask_worker: Any) -> tuple[tuple[str, int], int, str]:
    directory, host = Path(dask_worker.local_directory), socket.gethostname()
    # What is spilled already may well be this job's own input.
    spilled = getattr(getattr(dask_worker.data, "spilled_total", None), "disk", 0)
    free = shutil.disk_usage(directory).free + spilled
    return (host, directory.stat().st_dev), free, f"{directory.parent} on {host}"
