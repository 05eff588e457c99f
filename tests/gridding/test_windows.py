"""Meshes read along lines, against SciPy's interpolation."""

import numpy as np
import pytest
from scipy.ndimage import map_coordinates

import daskrecon as dr
from daskrecon.gridding.windows import Window


@pytest.mark.parametrize("first", [0, 3])
def test_lines_are_interpolated_and_stay_level_past_the_grid(first):
    random, grid = np.random.default_rng(0), dr.Grid((9, 5, 1), (18, 20, 3), (-4, 1, 2))
    mesh = random.random(grid.shape, np.float32)
    window = Window(mesh[first:], (slice(first, 9), slice(0, 5), slice(0, 1)), grid)
    starts, towards = random.uniform([7, 1, 2], [14, 21, 5], (200, 3)), random.normal(size=(200, 3))
    towards /= np.linalg.norm(towards, axis=1, keepdims=True)
    steps = np.array([-4, 0, 0.3, 4])
    cells = (starts + steps[:, None, None] * towards - grid.origin) / grid.cell_size - 0.5
    expected = map_coordinates(mesh, np.moveaxis(cells, -1, 0), order=1, mode="nearest")
    np.testing.assert_allclose(window.on_lines(starts, towards, steps), expected, atol=1e-6)
