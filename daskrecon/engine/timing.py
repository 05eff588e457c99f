"""A rough time for a planned run, from costs measured on one machine. See docs/scaling.md."""

import math
from typing import TYPE_CHECKING

from daskrecon.engine.methods import Exchange

if TYPE_CHECKING:
    from daskrecon.engine.planning import Plan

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


def estimated_seconds(job: "Plan") -> float:
    """For the galaxies and cells of the paper's mocks. Dense data take up to thrice as long."""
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
