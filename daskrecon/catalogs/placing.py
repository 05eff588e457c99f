"""The real-space distances of a table's rows, in a map that is in real space.

Near a cluster the flow folds the line of sight over itself, and a redshift has three distances.
Solving for one of them throws the cluster's own members out of it, and does worse than the redshift
alone. So every distance is weighted by how well it fits the redshift and by the density there.
"""

import logging
import math
from functools import cache, partial
from typing import NamedTuple

import dask.array as da
import numpy as np

from daskrecon.analysis.fields import overdensity
from daskrecon.catalogs.own_table import own_rows
from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError, positive
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Meshes
from daskrecon.core.wording import for_caller
from daskrecon.flows.linear import COMPONENTS
from daskrecon.flows.real_space import group_centres, group_labels
from daskrecon.flows.tracers import Tracers
from daskrecon.gridding.coarsen import coarsen
from daskrecon.gridding.rows import along, held, length, rowwise
from daskrecon.gridding.windows import Window, about_rows
from daskrecon.sky.lookup import is_inside
from daskrecon.sky.survey import Survey

# Mpc/h: the 250 km/s that is usually allowed for a galaxy's motion about the linear flow.
DISPERSION = 2.5
# The distances that are tried about a row's redshift distance: 1,000 km/s of flow, and the tails.
_OFFSETS = np.linspace(-16.25, 16.25, 27)
# Large cells are read less often than that, and the values in between are interpolated.
_READS_PER_CELL = 3
# A Gaussian prior can give a density of nothing or less, where a row still has to be.
_EMPTIEST = 0.01
# Mpc/h. A fitted range ends at a galaxy, which rounding must not leave out.
RANGE_SLACK = 1e-3
_log = logging.getLogger(__name__)


class Placed(NamedTuple):
    """Each row's mean distance and its standard deviation in Mpc/h, and mean outflow in km/s."""

    distance: da.Array
    error: da.Array
    radial_velocity: da.Array | None


def place_rows(meshes: Meshes, catalog: Catalog, apparent: da.Array, groups: str | None) -> Placed:
    """The distances of rows that redshifts put at `apparent`; NaN off the grid.

    A velocity file gives the flow itself, and the mean `radial_velocity` too. For a density it is
    the flow of the stored counts, which is what moved them. `groups` is by default the map's own
    for a table that it was made from, and otherwise "none". There, rows that the map left out join
    no group. Computes, and holds the result.
    """
    attrs, grid, source = meshes.attrs, meshes.grid, meshes.source
    survey = Survey.of(attrs)
    assert survey is not None and survey.real_space is not None
    beta = survey.real_space.beta
    (positions,) = held(rowwise(_if_inside, apparent, grid, vector=True, dtype=np.float32))
    own = None if groups == "none" else own_rows(attrs, catalog)
    if groups is None:
        groups = "none" if own is None else survey.real_space.groups
    labels = group_labels(catalog, groups)
    _log.info(
        for_caller(
            f"{source} is in real space, and so the rows are moved too, with --groups={groups}"
        )
    )

    @cache
    def tracers() -> Tracers:
        if "counts" not in meshes:
            raise InputError(f"{source} has lost the counts that give distances in real space")
        return Tracers(meshes, positive(beta, f"{source}: real_space_beta"))

    if own is None or groups == "none":
        anchors = group_centres(positions, groups, labels, tracers)
    else:
        (mapped,) = held(rowwise(in_range, positions, own, *survey.distance_range, dtype=bool))
        members = rowwise(_either, mapped, positions, np.nan, vector=True)
        centres = group_centres(members, groups, labels, tracers)
        (anchors,) = held(rowwise(_either, mapped, centres, positions, vector=True))
    if "vx" in meshes:
        expansion = positive(attrs.get("expansion_rate"), f"{source}: expansion_rate")
        # The map's own galaxies were moved by its flow alone, before any fit to distances.
        scale, bulk = attrs.get("scale", 1), attrs.get("bulk_flow", (0, 0, 0))
        parts = tuple(meshes[name] - b for name, b in zip(COMPONENTS, bulk, strict=True))
        flow = [(part / (scale * expansion), grid) for part in parts]
    else:
        coarse = tracers()
        parts = held(*coarse.flow(coarsen(meshes["counts"], coarse.factor)))
        flow = [(part, coarse.grid) for part in parts]
    read = [(overdensity(meshes), grid), *flow]
    # A velocity needs every read. Distances move by a few hundredths of a Mpc/h with fewer.
    kernel = partial(_means, math.inf if "vx" in meshes else _READS_PER_CELL)
    distance, error, outflow = held(*about_rows(kernel, 3, anchors, read, _OFFSETS[-1]))
    if "vx" not in meshes:
        return Placed(distance, error, None)
    return Placed(distance, error, rowwise(_velocity, outflow, scale * expansion, apparent, bulk))


def _velocity(outflow: np.ndarray, factor: float, towards: np.ndarray, bulk: list) -> np.ndarray:
    return factor * outflow + along(towards, *bulk)


def in_range(positions: np.ndarray, passed: np.ndarray, near: float, far: float) -> np.ndarray:
    """Which of the rows that have `passed` a map's other cuts lie in its range of distance."""
    distance = length(positions)
    return passed & (distance >= near - RANGE_SLACK) & (distance <= far + RANGE_SLACK)


def _either(chosen: np.ndarray, these: np.ndarray, others: np.ndarray | float) -> np.ndarray:
    return np.where(chosen[:, None], these, others)


def _if_inside(positions: np.ndarray, grid: Grid) -> np.ndarray:
    return _either(is_inside(positions, grid), positions.astype(np.float32), np.nan)


def _means(per_cell: float, windows: list[Window], anchors: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean distance, its standard deviation and the mean outflow, from δ and a displacement."""
    radius = length(anchors)
    towards = anchors / radius[:, None]
    nodes, spread = _nodes(per_cell / min(windows[0].grid.cell_size))
    delta = spread @ windows[0].on_lines(anchors, towards, nodes)
    nodes, spread = _nodes(per_cell / min(windows[1].grid.cell_size))
    parts = zip(windows[1:], towards.T, strict=True)
    outflow = spread @ sum(part.on_lines(anchors, towards, nodes) * unit for part, unit in parts)

    offsets = _OFFSETS.astype(np.float32)
    misfit = ((offsets[:, None] + outflow) / DISPERSION) ** 2
    misfit[offsets[:, None] <= -radius] = np.inf
    # From the best fit, so that no row's weights all round to 0.
    weight = np.exp(0.5 * (misfit.min(axis=0) - misfit)) * np.maximum(1 + delta, _EMPTIEST)
    weight /= weight.sum(axis=0)
    offset = offsets @ weight
    variance = offsets**2 @ weight - offset**2
    return radius + offset, np.sqrt(np.abs(variance)), np.einsum("ij,ij->j", weight, outflow)


@cache
def _nodes(per_length: float) -> tuple[np.ndarray, np.ndarray]:
    """Where to read a line so often per Mpc/h, and the matrix that interpolates to `_OFFSETS`."""
    count = math.ceil(min(per_length * np.ptp(_OFFSETS) + 1, _OFFSETS.size))
    nodes = np.linspace(_OFFSETS[0], _OFFSETS[-1], count)
    spread = np.column_stack([np.interp(_OFFSETS, nodes, unit) for unit in np.eye(count)])
    return nodes, spread.astype(np.float32)
