"""Angular × radial completeness, averaged over each cell. Serial kernels on one block."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from daskrecon.core.grid import Grid
from daskrecon.engine.chunks import Region
from daskrecon.gridding.rows import length
from daskrecon.sky.caps import Cap
from daskrecon.sky.footprint import Footprint, FootprintBounds
from daskrecon.sky.radial import Selection


def _lattice(count: int, steps: tuple[int, int, int]) -> np.ndarray:
    """Evenly spread points of which no two share a coordinate: at an edge they beat a grid."""
    return (np.arange(count)[:, None] * steps % count + 0.5) / count - 0.5


# Points in a unit cell about its centre: for smooth cells (exact for cubics), mottled ones, and
# those that may hold an edge. Where one is found, two turned copies cover the blind angles.
_GAUSS = np.array(list(itertools.product((-1, 1), repeat=3))) / math.sqrt(12)
_SPARSE = _lattice(29, (1, 20, 26))
_LATTICE = _lattice(127, (1, 61, 38))
_TURNED = np.concatenate([np.roll(_LATTICE, turns, axis=1) for turns in (1, 2)])
# The completeness varies, or bends, by less than the first share in a smooth cell, and by more
# than the second at an edge.
_SMOOTH = 0.15
_EDGE = 0.5
# Batches that stay in the cache.
_POINTS = 2**15
_CELLS = 2**16


class CellAverager:
    """The mean completeness of the cells of one grid."""

    def __init__(self, grid: Grid, footprint: Footprint, selection: Selection) -> None:
        self.grid = grid
        self.footprint = footprint
        self.selection = selection
        self.reach = math.hypot(*grid.cell_size) / 2
        self.bounds = FootprintBounds(footprint, self.reach / selection.far)

    def average(self, region: Region, occupied: np.ndarray) -> np.ndarray:
        """The float32 block of this `region`; positive wherever `occupied` is set."""
        x, y, z = (self.grid.centres(axis)[span] for axis, span in enumerate(region))
        block = np.zeros(occupied.shape, np.float32)
        near, far = self.selection.near - self.reach, self.selection.far + self.reach
        planes = max(_CELLS // (y.size * z.size), 1)
        for first in range(0, x.size, planes):
            radius = np.sqrt(x[first : first + planes, None, None] ** 2 + y[:, None] ** 2 + z**2)
            i, j, k = np.nonzero((radius >= near) & (radius <= far))
            i += first
            block[i, j, k] = self._of_cells(np.stack([x[i], y[j], z[k]], axis=1), occupied[i, j, k])
        return block

    def _of_cells(self, centres: np.ndarray, occupied: np.ndarray) -> np.ndarray:
        radius = length(centres)
        directions = centres / radius[:, None]
        around_observer = radius <= self.reach
        angle = np.where(around_observer, np.pi, np.arcsin(np.minimum(self.reach / radius, 1)))
        directions[around_observer] = (0, 0, 1)
        low, high = self.bounds(directions, angle)
        inner, middle, outer = self.selection(radius + self.reach * np.array([[-1], [0], [1]]))
        brightest = np.maximum(np.maximum(inner, middle), outer)
        rough = (
            (high - low > _EDGE * high)
            | (np.abs(inner + outer - 2 * middle) > _SMOOTH * brightest)
            | (inner * outer == 0)
        )
        mottled = ~rough & (high - low > _SMOOTH * high)
        mean, spread = np.zeros((2, len(centres)))
        for chosen, points in ((~(rough | mottled), _GAUSS), (mottled, _SPARSE), (rough, _LATTICE)):
            cells = chosen & (high > 0)
            mean[cells], spread[cells] = self._sample(
                centres[cells], points, low[cells], high[cells]
            )
        edge = rough & (spread > _EDGE * mean)
        mean[edge] += 2 * self._sample(centres[edge], _TURNED, low[edge], high[edge])[0]
        mean[edge] /= 3
        # A galaxy proves that a sliver between the points is observed; it counts as half a point.
        missed = occupied & (mean == 0)
        radial = np.where(brightest > 0, brightest, self.selection.values.max())
        mean[missed] = (radial * high)[missed] / (2 * len(_LATTICE))
        return np.where(occupied, np.maximum(mean, 1e-30), mean)

    def _sample(
        self, centres: np.ndarray, points: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the range over `points` in each cell, given bounds on the angular part."""
        offsets = points * self.grid.cell_size
        mean, spread = np.empty((2, len(centres)))
        for flat in (True, False):
            cells = np.flatnonzero((high == low) == flat)
            for first in range(0, cells.size, _POINTS // len(points)):
                batch = cells[first : first + _POINTS // len(points)]
                positions = (centres[batch, None] + offsets).reshape(-1, 3)
                radius = length(positions)
                if flat:
                    angular = np.repeat(high[batch], len(points))
                else:
                    angular = self.footprint(positions / radius[:, None])
                values = (angular * self.selection(radius)).reshape(len(batch), -1)
                mean[batch], spread[batch] = values.mean(axis=1), np.ptp(values, axis=1)
        return mean, spread


class SurveyAverager:
    """The completeness of the cells of one grid, summed over a survey's caps.

    `unit` is the weight that counts as one galaxy, if the galaxies are weighted.
    """

    def __init__(self, grid: Grid, caps: Sequence[Cap], unit: float | None) -> None:
        self.grid, self.unit = grid, unit
        self.caps = [
            (CellAverager(grid, cap.footprint, cap.selection), cap.amplitude, cap.scale)
            for cap in caps
        ]

    def blocks(self, region: Region, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The completeness of the block with these counts, and its ⟨w²⟩/⟨w⟩ in the `unit`."""
        total, scaled = np.zeros((2, *counts.shape), np.float32)
        for averager, amplitude, scale in self.caps:
            block = amplitude * averager.average(region, counts > 0)
            total += block
            if scale is not None:
                cells = np.argwhere(block) + [span.start for span in region]
                centres = self.grid.origin + (cells + 0.5) * self.grid.cell_size
                scaled[block > 0] += block[block > 0] * (self.unit / scale(centres))
        return total.copy(), np.divide(total, scaled, out=np.ones_like(total), where=scaled > 0)
