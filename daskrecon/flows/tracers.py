"""What a survey's own galaxies say of the flow, on a mesh no finer than that needs."""

import dask.array as da
import numpy as np

from daskrecon.analysis.reductions import total
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Meshes
from daskrecon.engine.chunks import as_pencils, layout_of
from daskrecon.flows.groups import WIDEST_SPACING
from daskrecon.flows.linear import Flow, linear_flow
from daskrecon.fourier.convolution import smooth
from daskrecon.gridding.coarsen import coarsen, largest_factor
from daskrecon.gridding.rows import held, rowwise
from daskrecon.sky.lookup import read_inside
from daskrecon.sky.shells import scaled_by_distance

# Mpc/h. On this scale δ is still small, so linear theory holds and streams seldom cross.
FLOW_SMOOTHING = 8.0
_COARSEST_CELL = 0.75 * FLOW_SMOOTHING
# (Mpc/h)³: the galaxies' power at k ≈ 0.1 h/Mpc, as in the weights of Feldman, Kaiser & Peacock.
_TYPICAL_POWER = 1e4


class Tracers:
    """A survey's expected counts on a coarse `grid`, held. Making one computes.

    `beta` is the growth rate over the galaxies' bias. The survey's attributes say if it changes
    with distance.
    """

    def __init__(self, survey: Meshes, beta: float) -> None:
        grid, completeness = survey.grid, survey["completeness"]
        self.factor = largest_factor(grid, _COARSEST_CELL)
        self.grid = Grid([n // self.factor for n in grid.shape], grid.box, grid.origin)
        self._beta = beta
        self._smoothing = max(FLOW_SMOOTHING, *self.grid.cell_size)
        # Counts are sums of weights, but noise and spacing go by the number of galaxies.
        unit = survey.attrs.get("weight_unit", 1.0)
        weight = completeness * (total(survey["counts"]) / total(completeness) / unit)
        number = weight / survey.arrays.get("relative_weight", 1.0)
        weight, number = (coarsen(m, self.factor).astype(np.float32) for m in (weight, number))
        self._expected, self._number = held(weight * unit, number)
        noise = self.grid.cell_volume / _TYPICAL_POWER
        weight, number = self._around(self._expected / unit), self._around(self._number)
        gain = da.map_blocks(_gain, weight, number, noise, dtype=np.float32) / unit
        if (relative := survey.attrs.get("real_space_relative_beta")) is not None:
            gain = scaled_by_distance(
                gain, self.grid, survey.attrs["real_space_distances"], relative
            )
        (self._gain,) = held(gain)

    def flow(self, counts: da.Array) -> Flow:
        """The displacement in Mpc/h, from `counts` on the coarse grid. Lazy.

        δ is (N − n)/n where galaxies are many, and falls to 0 as shot noise takes over: a Wiener
        filter for one typical power, which needs no solve.
        """
        excess = as_pencils(counts, layout_of(self._expected)).astype(np.float32) - self._expected
        return linear_flow(excess * self._gain, self.grid, self._beta, self._smoothing)

    def spacing(self, positions: da.Array) -> da.Array:
        """The mean distance between galaxies about each position; NaN off the grid. Lazy."""
        # Weighting the cells by their own density leaves out holes and edges.
        meshes = self._around(self._number**2), self._around(self._number)
        parts = (read_inside(mesh, self.grid, positions, "cic") for mesh in meshes)
        return rowwise(_spacing, *parts, self.grid.cell_volume, dtype=np.float32)

    def _around(self, mesh: da.Array) -> da.Array:
        return smooth(mesh, self.grid, self._smoothing)


def _gain(weight: np.ndarray, number: np.ndarray, noise: float) -> np.ndarray:
    """1 / (number + noise), over the weight of a galaxy; that is 1 where both are rounding."""
    weight, number = (np.maximum(mesh, 0) + 1e-3 * noise for mesh in (weight, number))
    return number / weight / (number + noise)


def _spacing(squares: np.ndarray, around: np.ndarray, cell_volume: float) -> np.ndarray:
    # Far from any data both are rounding noise, and the second term takes over.
    fewest = cell_volume / WIDEST_SPACING**3
    typical = np.maximum(squares / np.maximum(around, 1e-2 * fewest), fewest)
    return np.cbrt(cell_volume / typical).astype(np.float32)
