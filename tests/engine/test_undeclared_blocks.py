"""dask arrays whose blocks are not what they declare are refused before a kernel sees them."""

import dask.array as da
import numpy as np
import pytest

import daskrecon as dr

GRID = dr.Grid((6, 8, 5), 100)


@pytest.mark.parametrize(
    "change", [lambda b: b[:, :, :2], lambda b: np.tile(b, (2, 1, 1)), lambda b: b.T, np.sum]
)
def test_meshes(tmp_path, change):
    mesh = da.ones(GRID.shape, chunks=(3, 4, 5)).map_blocks(change, meta=np.empty((0, 0, 0)))
    for use in (
        lambda: dr.reconstruct(mesh, GRID, lambda k: 100 + 0 * k, chunks=(3, 1)),
        lambda: dr.readout(mesh, GRID, np.full((4, 3), 99.0)).compute(),
        lambda: dr.write_meshes(tmp_path / "a.h5", GRID, {"delta": mesh}),
    ):
        with pytest.raises(dr.InputError, match=r"but the array declares \(3, 4, 5\)"):
            use()


def test_positions():
    positions = da.ones((12, 3), chunks=(6, 3)).map_blocks(lambda b: b[:, :2], dtype=float)
    with pytest.raises(dr.InputError, match=r"a block has shape \(6, 2\)"):
        dr.paint(positions, GRID).compute()
