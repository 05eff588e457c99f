"""The grid that holds a survey: cubic cells, sizes that suit the FFT, and unobserved padding."""

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import next_fast_len

from daskrecon.core.errors import InputError
from daskrecon.core.grid import MOST_CELLS, Grid, triple
from daskrecon.sky import healpix
from daskrecon.sky.footprint import Footprint
from daskrecon.sky.radial import Selection

# The matter correlation function has fallen to about 0.01 at this distance, in Mpc/h.
DEFAULT_PADDING = 50.0
_OUTLINE_ORDER = 7
_FEWEST_CELLS = 4


def check_resolution(cell: float | None, mesh: ArrayLike | None, padding: float) -> None:
    """Raise InputError unless these can describe a grid."""
    if (cell is None) == (mesh is None):
        raise InputError(
            "a sky catalogue needs either --cell SIZE (in Mpc/h) or --mesh N (cells "
            "along the longest side)" + ("" if cell is None else ", but not both")
        )
    if cell is not None and not (isinstance(cell, Real) and 0 < cell < math.inf):
        raise InputError(f"--cell must be a positive length in Mpc/h, got {cell!r}")
    if mesh is not None and any(n < _FEWEST_CELLS or n % 1 for n in triple(mesh, "the mesh")):
        raise InputError(f"--mesh must be whole and at least {_FEWEST_CELLS}, got {mesh}")
    if not (isinstance(padding, Real) and 0 <= padding < math.inf):
        raise InputError(f"--padding must be a length of 0 or more, got {padding!r}")


def fit_grid(
    caps: Sequence[tuple[Footprint, Selection]],
    cell: float | None,
    mesh: ArrayLike | None,
    padding: float,
) -> Grid:
    """A grid around all that is observed, whose images are at least `padding` apart.

    With `cell`, cell faces lie at its multiples, so that grids of one cell size line up. `mesh` is
    the number of cells along the longest side, or along each. Raises InputError for an absurd size.
    """
    corners = np.concatenate([_bounds(*cap) for cap in caps])
    low, high = corners.min(axis=0), corners.max(axis=0)
    far = max(selection.far for _, selection in caps)
    if cell is not None:
        first = np.floor(low / cell)
        used = np.ceil(high / cell) - first
        needed = used + math.ceil(padding / cell)
        _check_size(needed, far)
        shape = np.array([fast_size(n) for n in needed])
        return Grid(shape, shape * cell, (first - (shape - used) // 2) * cell)
    assert mesh is not None
    shape, lengths = np.array(triple(mesh, "the mesh")), high - low + padding
    _check_size(shape, far)
    cell = float(np.max(lengths / shape))
    if np.size(mesh) == 1:
        shape = np.minimum(shape, [fast_size(n) for n in lengths / cell])
    return Grid(shape, shape * cell, (low + high - shape * cell) / 2)


def _bounds(footprint: Footprint, selection: Selection) -> tuple[np.ndarray, np.ndarray]:
    """Opposite corners of a box that holds everything observed, strictly inside it."""
    centres, _ = footprint.patches(_OUTLINE_ORDER)
    margin = healpix.pixel_radius(_OUTLINE_ORDER)
    outline = np.clip([centres.min(axis=0) - margin, centres.max(axis=0) + margin], -1, 1)
    corners = np.concatenate([outline * selection.near, outline * selection.far])
    slack = 1e-6 * selection.far
    return corners.min(axis=0) - slack, corners.max(axis=0) + slack


def fast_size(cells: float) -> int:
    """The next even number with no prime factor above 5."""
    return 2 * next_fast_len(math.ceil(max(cells, _FEWEST_CELLS) / 2), real=True)


def _check_size(shape: np.ndarray, far: float) -> None:
    if math.prod(shape.tolist()) > MOST_CELLS:
        raise InputError(
            f"the survey reaches {far:.4g} Mpc/h, and its mesh would have "
            f"{' × '.join(f'{n:.0f}' for n in shape)} cells; use larger cells or a lower --zmax"
        )
