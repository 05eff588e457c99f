import math

import numpy as np
import pytest

from daskrecon.engine.chunks import HALO, plan_layout, regions
from daskrecon.engine.tiling import Tiling


@pytest.mark.parametrize("cells", [2**15, 2**17, 2**30])
@pytest.mark.parametrize("split", [(1, 1), (2, 1), (3, 2), ((1, 60, 40), (70, 5))])
def test_cores_cover_the_mesh_once_and_windows_have_their_halo(split, cells):
    layout = plan_layout((101, 75, 90), split=split)
    tiling, covered = Tiling(layout, cells), np.zeros(layout.shape, int)
    halo, largest = tiling.halo, tiling.largest
    for region in regions(layout.chunks):
        for tile in tiling.of(region):
            covered[tile.core] += 1
            assert math.prod(tile.shape) <= largest <= cells
            for axis, (core, window) in enumerate(zip(*tile, strict=True)):
                if window != slice(0, layout.shape[axis]):
                    assert min(core.start - window.start, window.stop - core.stop) >= HALO
                if axis < 2 and layout.split[axis] > 1:
                    chunk = region[axis]
                    assert max(chunk.start - window.start, window.stop - chunk.stop) <= halo
    assert (covered == 1).all()
