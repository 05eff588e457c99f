"""The choice between holding a whole mesh in each task and routing particles to its chunks."""

import math
from dataclasses import dataclass

from daskrecon.core.catalog import PARTITION_ROWS, Catalog
from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid
from daskrecon.engine import runtime
from daskrecon.engine.chunks import even_sizes, spans
from daskrecon.gridding.kernels import SCHEMES

# The share of a worker's memory that meshes may take, which keeps it below its spill mark.
_MESH_SHARE = 0.4
# Above this, a mesh for each thread is not worth it for a catalogue much smaller than the mesh.
_CHEAP_MESH_BYTES = 2**28
# About a second's work: little is lost with a worker, and an interrupt is soon heeded.
_BATCH_ROWS = 2**27
_LARGEST_ROUTED_BYTES = 2**27


@dataclass(frozen=True)
class Plan:
    """How to take a catalogue through a mesh.

    `runs` are the partitions of each batch. At most `lanes` batches are at work at once. When
    `routed`, the pieces of `batches_per_round` batches are added to the mesh before more are read.
    """

    routed: bool
    runs: list[slice]
    lanes: int
    batches_per_round: int


def check_scheme(scheme: str) -> str:
    """The scheme's name in lower case. Raises InputError for an unknown one."""
    if not isinstance(scheme, str) or scheme.lower() not in SCHEMES:
        raise InputError(f"the scheme must be one of {', '.join(SCHEMES)}; got {scheme!r}")
    return scheme.lower()


def fits_cluster(grid: Grid) -> bool:
    """Whether a painted mesh can stay in the workers' memory with room to spare."""
    resources = runtime.resources()
    return 8 * grid.size <= _MESH_SHARE / 2 * resources.workers * resources.memory


def plan_painting(catalog: Catalog, grid: Grid, scheme: str) -> Plan:
    """The plan for `paint` on the current scheduler."""
    resources, mesh_bytes = runtime.resources(), 8 * grid.size
    by_cell = scheme == "ngp"
    row_bytes = 4 if by_cell else 3 * catalog.positions.dtype.itemsize
    row_bytes += 0 if catalog.weights is None else 8
    # Each thread holds the mesh that it fills and the one before, beside the result.
    fits = (2 * resources.threads + 1) * mesh_bytes <= _MESH_SHARE * resources.memory
    sparse = mesh_bytes > max(_CHEAP_MESH_BYTES, 4 * row_bytes * _rows(catalog))
    if sparse or not fits:
        return _routed(catalog, row_bytes, mesh_bytes, resources)
    # A further lane pays only if painting its share takes longer than adding up its mesh.
    worthwhile = math.ceil(2 * _rows(catalog) * SCHEMES[scheme] / grid.size)
    lanes = max(min(resources.workers * resources.threads, worthwhile), 1)
    runs = _runs(catalog, max(_BATCH_ROWS // SCHEMES[scheme], grid.size), lanes)
    return Plan(False, runs, min(lanes, len(runs)), len(runs))


def plan_readout(catalog: Catalog, mesh_bytes: int) -> Plan:
    """The plan for `readout` on the current scheduler."""
    resources, row_bytes = runtime.resources(), 3 * catalog.positions.dtype.itemsize + 16
    sparse = mesh_bytes > max(_CHEAP_MESH_BYTES, 4 * row_bytes * _rows(catalog))
    if sparse or 2 * mesh_bytes > _MESH_SHARE * resources.memory:
        return _routed(catalog, row_bytes, mesh_bytes, resources)
    runs = spans([1] * catalog.positions.numblocks[0])
    return Plan(False, runs, len(runs), len(runs))


def _routed(
    catalog: Catalog, row_bytes: int, mesh_bytes: int, resources: runtime.Resources
) -> Plan:
    lanes = resources.workers * resources.threads
    batch_bytes = min(resources.memory / resources.threads / 24, _LARGEST_ROUTED_BYTES)
    runs = _runs(catalog, batch_bytes / row_bytes, lanes)
    # Each round rewrites the whole mesh, so it takes in about as many bytes as that.
    per_round = lanes * math.ceil(mesh_bytes / batch_bytes / lanes)
    return Plan(True, runs, min(lanes, len(runs)), per_round)


def _rows(catalog: Catalog) -> int:
    return sum(PARTITION_ROWS if math.isnan(n) else n for n in catalog.positions.chunks[0])


def _runs(catalog: Catalog, batch_rows: float, lanes: int) -> list[slice]:
    count = lanes * max(math.ceil(_rows(catalog) / batch_rows / lanes), 1)
    return spans(even_sizes(catalog.positions.numblocks[0], count))
