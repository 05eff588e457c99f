"""The problems that the solver is measured on, and the in-memory convolution that it is held to."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.array as da
import ducc0
import numpy as np

import daskrecon as dr

THREADS = 2
# The paper's three selections, as r₀ over the box's side, and its galaxies before selection.
SELECTIONS = {"uniform": None, "soft": 0.45, "steep": 0.284}
GALAXIES_PER_CELL = 1_007_770 / 256**3


def real_file(name: str) -> Path:
    """A file of the folder that DASKRECON_TEST_DATA names."""
    if "DASKRECON_TEST_DATA" not in os.environ:
        sys.exit(f"this benchmark needs {name}; set DASKRECON_TEST_DATA to the folder that has it")
    return Path(os.environ["DASKRECON_TEST_DATA"]) / name


def field(side: int) -> dr.Meshes:
    """An N-body field of `side`³ cells: with 1.95 Mpc/h cells from 128 up, and tiled past 256."""
    meshes = dr.read_meshes(
        dr.demo_data().field if side <= 128 else real_file("nbody/nbody_500_256.h5")
    )
    counts, own = meshes["counts"], meshes.grid.shape[0]
    if side <= own:
        return dr.Meshes(
            dr.Grid(side, meshes.grid.box), {"counts": dr.coarsen(counts, own // side)}
        )
    tiled = np.tile(counts, (side // own,) * 3)
    return dr.Meshes(dr.Grid(side, meshes.grid.box[0] * side / own), {"counts": tiled})


def mock(side: int, selection: str, per_cell: float = GALAXIES_PER_CELL) -> dict[str, Any]:
    """The arguments of `dr.reconstruct` for a mock of `field(side)`, with meshes in memory."""
    truth, scale = field(side), SELECTIONS[selection]
    grid = truth.grid
    drawn = dr.mock(
        truth["counts"],
        grid,
        per_cell * grid.size,
        seed=1,
        radial_scale=scale and scale * grid.box[0],
    )
    arrays = {name: array.astype(np.float32).persist() for name, array in drawn.arrays.items()}
    power = dr.read_power(dr.demo_data().power)
    return {**arrays, "grid": grid, "power": power, "nbar": drawn.attrs["nbar"]}


def write_tiled_mock(path: Path, side: int) -> None:
    """The soft mock repeated to `side`³ cells, with fresh Poisson draws, never whole in memory."""
    own = 256 if side >= 256 else min(side, 128)
    soft, density = mock(own, "soft"), np.asarray(field(own)["counts"], np.float32)
    completeness = np.asarray(soft["completeness"])
    expected = np.float32(soft["nbar"] / density.mean(dtype="f8")) * density * completeness

    def repeated(tile: np.ndarray) -> da.Array:
        def block(block_info: Any) -> np.ndarray:
            cells = (np.arange(*ends) % own for ends in block_info[None]["array-location"])
            return tile[np.ix_(*cells)]

        return da.map_blocks(block, chunks=chunks, dtype=np.float32, name=f"tiled-{id(tile)}")

    def draw(rate: np.ndarray, block_id: tuple[int, ...]) -> np.ndarray:
        return np.random.default_rng(block_id).poisson(rate).astype(np.int32)

    chunks = da.core.normalize_chunks((128, 128, -1), (side,) * 3)
    counts = repeated(expected).map_blocks(draw, dtype=np.int32)
    grid = dr.Grid(side, soft["grid"].box[0] * side / own)
    arrays = {"counts": counts, "completeness": repeated(completeness)}
    dr.write_meshes(path, grid, arrays, {"nbar": soft["nbar"]})


def in_memory_convolution(side: int) -> Callable[[], object]:
    """The limit: ducc0's threaded float32 transforms and a product, with nothing allocated."""
    mesh = np.random.default_rng(0).standard_normal((side,) * 3, np.float32)
    modes, result = np.empty((side, side, side // 2 + 1), np.complex64), np.empty_like(mesh)
    factors = np.ones(modes.shape, np.float32)

    def convolve() -> None:
        ducc0.fft.r2c(mesh, out=modes, nthreads=THREADS)
        np.multiply(modes, factors, out=modes)
        options = {"forward": False, "inorm": 2, "allow_overwriting_input": True}
        ducc0.fft.c2r(modes, lastsize=side, out=result, nthreads=THREADS, **options)

    return convolve
