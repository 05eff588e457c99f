"""The wavenumbers of a chunk of the half spectrum."""

import numpy as np

from daskrecon.core.grid import Grid
from daskrecon.engine.chunks import Region


def wavevectors(grid: Grid, region: Region) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """kx, ky and kz in h/Mpc over `region`, shaped to broadcast against each other."""
    (nx, ny, nz), (hx, hy, hz) = grid.shape, grid.cell_size
    return (
        2 * np.pi * np.fft.fftfreq(nx, hx)[region[0], None, None],
        2 * np.pi * np.fft.fftfreq(ny, hy)[None, region[1], None],
        2 * np.pi * np.fft.rfftfreq(nz, hz)[None, None, region[2]],
    )


def wavenumbers(grid: Grid, region: Region) -> np.ndarray:
    """|k| in h/Mpc over `region`."""
    kx, ky, kz = wavevectors(grid, region)
    return np.sqrt(kx**2 + ky**2 + kz**2)


def mirrored(half: np.ndarray, nx: int) -> np.ndarray:
    """Whole x lines of a function that is even in kx, from their first nx // 2 + 1 modes."""
    return half[np.minimum(np.arange(nx), nx - np.arange(nx))]


def multiplicity(grid: Grid, region: Region) -> np.ndarray:
    """How many modes of the full spectrum each kz plane of `region` stands for.

    That is two, but for the kz = 0 and Nyquist planes, which hold their own conjugates.
    """
    nz = grid.shape[2]
    planes = np.arange(nz // 2 + 1)[region[2]]
    return np.where((planes == 0) | (2 * planes == nz), 1.0, 2.0)


def potential(
    modes: np.ndarray, region: Region, grid: Grid, smoothing: float, scale: float = 1.0
) -> np.ndarray:
    """`scale`·modes/k², smoothed by a Gaussian of σ = `smoothing` (Mpc/h), and with no mean."""
    kx, ky, kz = (k.astype(modes.real.dtype) for k in wavevectors(grid, region))
    squared = kx**2 + ky**2 + kz**2
    factor = float(scale) * np.exp(-0.5 * float(smoothing) ** 2 * squared)
    return modes * np.divide(factor, squared, out=np.zeros_like(factor), where=squared > 0)


def slopes(grid: Grid, region: Region) -> list[np.ndarray]:
    """The `wavevectors` of a first derivative.

    The Nyquist wave has its crests on the mesh points, so its slope there is zero.
    """
    axes = zip(wavevectors(grid, region), grid.cell_size, strict=True)
    return [np.where(np.abs(k) * cell < np.pi * (1 - 1e-9), k, 0) for k, cell in axes]
