"""Painting against its peers, and at the scale of the Millennium run.

The on-disk benchmarks write under the temporary directory (TMPDIR): 12 GB at full size.
"""

import os
import struct
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import dask
import dask.array as da
import numba
import numpy as np

import daskrecon as dr
from benchmarks.harness import Row, best_seconds, peak_memory, seconds
from daskrecon.core.catalog import PARTITION_ROWS
from daskrecon.engine import graph
from daskrecon.engine.chunks import even_sizes, spans

THREADS = 2
BOX = 500.0
GRID = dr.Grid(256, BOX)
GB, GIB = 1e9, 2**30


def ngp_speed(quick: bool) -> Iterator[Row]:
    """From a Gadget file in kpc/h to a NumPy mesh, against histogramdd on positions in memory."""
    for order, positions in _both_orders(64 if quick else 256):
        with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=THREADS):
            path, stored = Path(folder, "snapshot"), positions * np.float32(1000)
            _write_piece(path, [stored], len(stored), len(stored), 1, 1000 * BOX)
            meshes = {}

            def ours(path=path, meshes=meshes):
                meshes["ours"] = dr.paint(dr.read_catalog(path), GRID).compute()

            def theirs(stored=stored, meshes=meshes):
                edges = [(0, 1000 * BOX)] * 3
                meshes["theirs"] = np.histogramdd(stored, GRID.shape, edges)[0]

            (our_time,), their_time = best_seconds(ours), min(seconds(theirs) for _ in range(2))
        _require(np.array_equal(meshes["ours"], meshes["theirs"]), "NGP differs from histogramdd")
        yield Row(f"NGP from a Gadget file, {order}", len(stored) / our_time / 1e6, "M particles/s")
        yield Row(f"NGP over histogramdd, {order}", their_time / our_time, "×", at_least=10)


def tsc_speed(quick: bool) -> Iterator[Row]:
    """From positions in memory to a NumPy mesh, both on two threads."""
    from abacusnbody.analysis.tsc import tsc_parallel

    # abacusutils puts its mesh points at the cells' corners.
    grid = dr.Grid(GRID.shape, BOX, origin=-GRID.cell_size[0] / 2)
    for order, positions in _both_orders(64 if quick else 256):
        meshes = {}

        def ours(positions=positions, meshes=meshes):
            meshes["ours"] = dr.paint(positions, grid, scheme="tsc").compute()

        def theirs(positions=positions, meshes=meshes):
            meshes["theirs"] = tsc_parallel(positions, grid.shape, BOX, nthread=THREADS)

        with dask.config.set(num_workers=THREADS), warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            our_time, their_time = best_seconds(ours, theirs, repeats=3)
        same = np.allclose(meshes["ours"], meshes["theirs"], rtol=1e-3, atol=1e-3)
        _require(same, "TSC differs from abacusutils")
        yield Row(f"TSC, {order}", len(positions) / our_time / 1e6, "M particles/s")
        yield Row(f"TSC over abacusutils, {order}", their_time / our_time, "×", at_least=1)


def millennium_particles(quick: bool, side: int = 2160) -> Iterator[Row]:
    """2160³ particles, made as they are needed, onto 256³; and first a tenth of them."""
    side = 216 if quick else side
    dr.paint(_lattice(128, 128**3), GRID).compute()
    runs = []
    for count in (side**3 // 10, side**3):
        runs.append(_measure(lambda count=count: _lattice(side, count), count))
    (short, small), (long, large) = runs
    name = f"{side}³ generated particles onto 256³"
    yield Row(f"{name}, exact total", long, "s")
    yield Row(f"{name}, peak memory", large / GB, "GB", at_most=2)
    yield Row("ten times the particles, time", long / short, "×", at_most=11)
    yield Row("ten times the particles, peak memory", large / small, "×", at_most=1.1)


def snapshot_on_disk(quick: bool, side: int = 1000) -> Iterator[Row]:
    """1e9 particles in 64 Gadget files, from the disk and then again from the page cache.

    Files that have just been written are partly in each, and their time says little.
    """
    side, files = 100 if quick else side, 64
    dr.paint(_lattice(128, 128**3), GRID).compute()
    with tempfile.TemporaryDirectory() as folder:
        for number, rows in enumerate(spans(even_sizes(side**3, files))):
            starts = range(rows.start, rows.stop, PARTITION_ROWS)
            blocks = (_sites(i, min(i + PARTITION_ROWS, rows.stop), side) for i in starts)
            path = Path(folder, f"snapshot.{number}")
            _write_piece(path, blocks, rows.stop - rows.start, side**3, files, BOX)
            _drop_from_cache(path)
        (cold, memory), (warm, _) = (
            _measure(lambda: dr.read_catalog(folder), side**3) for _ in range(2)
        )
    name = f"{side}³ particles in {files} Gadget files onto 256³"
    yield Row(f"{name}, from the disk", cold, "s")
    yield Row(f"{name}, from the page cache", warm, "s")
    yield Row(f"{name}, peak memory", memory / GB, "GB", at_most=2)


def mesh_beyond_memory(
    quick: bool, cells: int = 1024, side: int = 512, gib: float = 1.5
) -> Iterator[Row]:
    """An 8 GiB mesh of counts, written to Zarr by two workers of 1.5 GiB."""
    from distributed import Client, LocalCluster

    grid, side = dr.Grid(64 if quick else cells, BOX), 64 if quick else side
    limits = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": int(gib * GIB)}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(**limits, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        path, workers = Path(folder, "mesh.zarr"), set(client.nthreads())
        with peak_memory() as peak:
            # Random positions, so that every partition sends particles to every chunk.
            shape, chunks = (side**3, 3), (PARTITION_ROWS, 3)
            unit = da.random.default_rng(0).random(shape, np.float32, chunks=chunks)
            counts = dr.paint(unit * np.float32(BOX), grid)
            time = seconds(lambda: dr.write_meshes(path, grid, {"counts": counts}))
        _require(set(client.nthreads()) == workers, "a worker was restarted")
        stored = graph.from_dask(dr.read_meshes(path)["counts"])
        (total,) = graph.evaluate(graph.total(graph.each(np.sum, stored)))
        _require(total == side**3, f"the store holds {total} of {side**3} particles")
    name = f"{side}³ particles onto {grid.shape[0]}³ in Zarr, two workers"
    yield Row(f"{name}, exact total", time, "s")
    yield Row(f"{name}, peak memory of a worker", peak.child / GIB, "GiB", at_most=gib)


def _measure(make_catalog, count: int) -> tuple[float, int]:
    """The seconds and peak bytes to open a catalogue and paint it, with its total checked."""

    def work() -> None:
        total = dr.paint(make_catalog(), GRID).sum().compute()
        _require(total == count, f"the mesh holds {total} of {count} particles")

    with dask.config.set(num_workers=THREADS), peak_memory() as peak:
        time = seconds(work)
    return time, peak.own


def _drop_from_cache(path: Path) -> None:
    """Only Linux and the BSDs can; elsewhere the first pass finds what the cache has kept."""
    with path.open("r+b") as file:
        os.fsync(file)
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise RuntimeError(otherwise)


def _both_orders(side: int) -> Iterator[tuple[str, np.ndarray]]:
    """A lattice displaced by a few Mpc/h, which is how a snapshot is ordered; then shuffled."""
    random = np.random.default_rng(0)
    positions = _sites(0, side**3, side)
    positions += 3 * random.standard_normal(positions.shape, np.float32)
    positions %= np.float32(BOX)
    # The peers disagree about the box's upper face, and histogramdd's edges are single precision.
    np.minimum(positions, np.float32(BOX - 1e-3), out=positions)
    yield "file order", positions
    yield "shuffled", positions.take(random.permutation(len(positions)), axis=0)


def _lattice(side: int, count: int) -> da.Array:
    """The first `count` sites of a cubic lattice that fills the box. Lazy."""
    rows = even_sizes(count, -(-count // PARTITION_ROWS))
    parts = spans(rows)

    def block(block_id):
        return _sites(parts[block_id[0]].start, parts[block_id[0]].stop, side)

    return da.map_blocks(block, chunks=(rows, (3,)), meta=np.empty((0, 3), np.float32))


def _sites(start: int, stop: int, side: int) -> np.ndarray:
    positions = np.empty((stop - start, 3), np.float32)
    _fill_sites(positions, start, side)
    return positions


@numba.njit(nogil=True)
def _fill_sites(positions, start, side):
    spacing = BOX / side
    line, z = divmod(start, side)
    x, y = divmod(line, side)
    for row in range(len(positions)):
        positions[row, 0] = (x + 0.5) * spacing
        positions[row, 1] = (y + 0.5) * spacing
        positions[row, 2] = (z + 0.5) * spacing
        z += 1
        if z == side:
            z, line = 0, line + 1
            x, y = divmod(line, side)


def _write_piece(path: Path, blocks, count: int, total: int, files: int, box: float) -> None:
    """Gadget format 1. Velocities and IDs, which painting never reads, are holes in the file."""
    header, mass = bytearray(256), 0.25 * 27.7537 * BOX**3 / total
    struct.pack_into("<I", header, 4, count)
    struct.pack_into("<d", header, 32, mass)
    struct.pack_into("<I", header, 100, total % 2**32)
    struct.pack_into("<i4d", header, 124, files, box, 0.25, 0.75, 0.73)
    with path.open("wb") as file:
        for size, payload in (
            (256, [header]),
            (12 * count, blocks),
            (12 * count, []),
            (8 * count, []),
        ):
            end = file.tell() + 4 + size
            file.write(struct.pack("<I", size % 2**32))
            file.writelines(payload)
            file.seek(end)
            file.write(struct.pack("<I", size % 2**32))


BENCHMARKS = [ngp_speed, tsc_speed, millennium_particles, snapshot_on_disk, mesh_beyond_memory]
