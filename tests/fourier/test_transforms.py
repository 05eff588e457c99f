import dask.array as da
import numpy as np
import pytest

import daskrecon as dr
from daskrecon.engine import graph
from daskrecon.engine.chunks import as_pencils, plan_layout
from daskrecon.fourier.convolution import rfftn
from daskrecon.fourier.pencils import PencilFFT

CASES = [
    ((8, 8, 8), (1, 1)),
    ((9, 7, 5), (3, 1)),
    ((12, 9, 10), (3, 2)),
    ((7, 12, 3), (1, 5)),
    ((10, 3, 6), (5, 3)),
    ((11, 10, 9), ((1, 7, 3), (2, 8))),
    ((4, 1, 1), (2, 1)),
]


def noise(shape, dtype=np.float64):
    return np.random.default_rng(1).standard_normal(shape).astype(dtype)


def gaussian(k):
    return np.exp(-(k**2))


def numpy_convolution(mesh, grid, kernel):
    axes = [
        2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(grid.shape, grid.cell_size, strict=True)
    ]
    k = np.sqrt(sum(axis**2 for axis in np.meshgrid(*axes, indexing="ij")))
    return np.fft.ifftn(np.fft.fftn(mesh) * kernel(k)).real


@pytest.mark.parametrize(("shape", "split"), CASES)
def test_transforms_match_numpy(shape, split, scheduler):
    mesh, layout = noise(shape), plan_layout(shape, split=split)
    spectrum = rfftn(mesh, layout)
    np.testing.assert_allclose(spectrum.compute(), np.fft.rfftn(mesh), atol=1e-11)
    back = PencilFFT(layout).inverse(graph.from_dask(spectrum))
    np.testing.assert_allclose(
        graph.to_dask(back, layout.chunks, float).compute(), mesh, atol=1e-12
    )


@pytest.mark.parametrize(("shape", "split"), CASES)
def test_convolution_matches_numpy_and_keeps_the_chunks(shape, split, scheduler):
    grid, mesh = dr.Grid(shape, (20, 31, 17)), noise(shape)
    chunked = as_pencils(mesh, plan_layout(shape, split=split))
    result = dr.convolve(chunked, grid, gaussian)
    assert result.chunks == chunked.chunks
    np.testing.assert_allclose(
        result.compute(), numpy_convolution(mesh, grid, gaussian), atol=1e-12
    )


@pytest.mark.parametrize("chunks", [-1, (30, -1, -1), (40, 50, -1), (33, 20, 17)])
def test_meshes_of_many_tiles_in_any_chunks(chunks):
    grid, mesh = dr.Grid((90, 81, 70), 300), noise((90, 81, 70), np.float32)
    before = mesh.copy()
    result = dr.convolve(da.from_array(mesh, chunks), grid, gaussian).compute()
    assert result.dtype == np.float32
    np.testing.assert_allclose(result, numpy_convolution(mesh, grid, gaussian), atol=2e-6)
    np.testing.assert_array_equal(mesh, before)


def test_convolve_is_lazy_and_names_bad_input():
    grid = dr.Grid(4, 10)
    lazy = dr.convolve(np.ones((4, 4, 4), int), grid, lambda k: np.where(k > 0, 1, np.inf))
    with pytest.raises(dr.InputError, match=r"not finite at \|k\| = 0"):
        lazy.compute()
    with pytest.raises(dr.InputError, match=r"shape \(4, 4, 5\)"):
        dr.convolve(np.ones((4, 4, 5)), grid, gaussian)
