"""The real-space distances of a table's rows, in a map that is in real space.

Near a cluster the flow folds the line of sight over itself, and a redshift has three distances.
Solving for one of them throws the cluster's own members out of it, and does worse than the redshift
alone. So every distance is weighted by how well it fits the redshift and by the density there.
"""

import logging
from dataclasses import dataclass
from functools import cache

import dask.array as da
import numpy as np

from daskrecon.analysis.fields import overdensity
from daskrecon.catalogs.own_table import own_rows
from daskrecon.core.catalog import PARTITION_ROWS, Catalog
from daskrecon.core.errors import InputError, positive
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Meshes
from daskrecon.engine import graph
from daskrecon.flows.linear import COMPONENTS, Flow
from daskrecon.flows.real_space import group_centres, group_labels
from daskrecon.flows.rows import along, held, length, on_grid, rowwise
from daskrecon.flows.tracers import Tracers
from daskrecon.gridding.coarsen import coarsen
from daskrecon.gridding.particles import row_counts
from daskrecon.gridding.readout import readout
from daskrecon.sky.lookup import is_inside
from daskrecon.sky.survey import Survey

# Mpc/h: the 250 km/s that is usually allowed for a galaxy's motion about the linear flow.
DISPERSION = 2.5
# The distances that are tried about a row's redshift distance: 1,000 km/s of flow, and the tails.
_OFFSETS = np.linspace(-16.25, 16.25, 27)
# A Gaussian prior can give a density of nothing or less, where a row still has to be.
_EMPTIEST = 0.01
# Mpc/h. A fitted range ends at a galaxy, which rounding must not leave out.
_SLACK = 1e-3
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Map:
    """δ on `grid`, and the displacement in Mpc/h on `flow_grid`."""

    delta: da.Array
    grid: Grid
    flow: Flow
    flow_grid: Grid


def place_rows(
    meshes: Meshes, catalog: Catalog, positions: da.Array, groups: str | None
) -> dict[str, da.Array]:
    """The mean `distance` in Mpc/h of rows that redshifts put at `positions`; NaN off the grid.

    A velocity file gives the flow itself, and the mean `radial_velocity` too. For a density it is
    the flow of the stored counts, which is what moved them. `groups` is by default the map's own
    for a table that it was made from, and otherwise "none". There, rows that the map left out join
    no group. Computes, and holds the result.
    """
    attrs, grid, source = meshes.attrs, meshes.grid, meshes.source
    survey = Survey.of(attrs)
    assert survey is not None and survey.real_space is not None
    beta = survey.real_space.beta
    (positions,) = held(rowwise(_if_inside, positions, grid, vector=True))
    own = None if groups == "none" else own_rows(attrs, catalog)
    if groups is None:
        groups = "none" if own is None else survey.real_space.groups
    labels = group_labels(catalog, groups)
    _log.info(f"{source} is in real space, and so the rows are moved too, with --groups {groups}")

    @cache
    def tracers() -> Tracers:
        if "counts" not in meshes:
            raise InputError(f"{source} has lost the counts that give distances in real space")
        return Tracers(meshes, positive(beta, f"{source}: real_space_beta"))

    if own is None or groups == "none":
        anchors = group_centres(positions, groups, labels, tracers)
    else:
        (mapped,) = held(rowwise(_in_range, positions, own, *survey.distance_range, dtype=bool))
        members = rowwise(_either, mapped, positions, np.nan, vector=True)
        centres = group_centres(members, groups, labels, tracers)
        (anchors,) = held(rowwise(_either, mapped, centres, positions, vector=True))
    if "vx" in meshes:
        expansion = positive(attrs.get("expansion_rate"), f"{source}: expansion_rate")
        delta, *flow = held(overdensity(meshes), *(meshes[name] / expansion for name in COMPONENTS))
        distance, outflow = _means(anchors, _Map(delta, grid, tuple(flow), grid))
        return {"radial_velocity": outflow * expansion, "distance": distance}
    coarse = tracers()
    delta, *flow = held(overdensity(meshes), *coarse.flow(coarsen(meshes["counts"], coarse.factor)))
    return {"distance": _means(anchors, _Map(delta, grid, tuple(flow), coarse.grid))[0]}


def _in_range(positions: np.ndarray, passed: np.ndarray, near: float, far: float) -> np.ndarray:
    distance = length(positions)
    return passed & (distance >= near - _SLACK) & (distance <= far + _SLACK)


def _either(chosen: np.ndarray, these: np.ndarray, others: np.ndarray | float) -> np.ndarray:
    return np.where(chosen[:, None], these, others)


def _if_inside(positions: np.ndarray, grid: Grid) -> np.ndarray:
    return _either(is_inside(positions, grid), positions, np.nan)


def _means(anchors: da.Array, known: _Map) -> tuple[da.Array, da.Array]:
    """The mean distance and outflow, trying at once as many offsets as fill a partition."""
    rows, blocks = row_counts(anchors), graph.from_dask(anchors)
    at_once = max(PARTITION_ROWS // max(*rows, 1), 1)
    sums: graph.Field | float = 0.0
    for start in range(0, _OFFSETS.size, at_once):
        offsets = _OFFSETS[start : start + at_once]
        chunks = (tuple(n * offsets.size for n in rows), (3,))
        points = graph.to_dask(graph.each(_points, blocks, offsets, known.grid), chunks, np.float64)
        values = [readout(known.delta, known.grid, points, scheme="cic")]
        values += [readout(part, known.flow_grid, points, scheme="cic") for part in known.flow]
        sums = graph.each(_added, sums, blocks, offsets, *map(graph.from_dask, values))
        graph.evaluate(keep=[sums])
    distance, outflow = (
        graph.to_dask(graph.each(_mean, sums, moment), anchors.chunks[:1], np.float64)
        for moment in (1, 2)
    )
    return distance, outflow


def _points(anchors: np.ndarray, offsets: np.ndarray, grid: Grid) -> np.ndarray:
    return np.concatenate([on_grid(anchors, length(anchors) + step, grid) for step in offsets])


def _added(
    sums: np.ndarray | float, anchors: np.ndarray, offsets: np.ndarray, *values: np.ndarray
) -> np.ndarray:
    """`sums` of the weight, and of it times distance and outflow, with these offsets' added."""
    delta, *flow = (value.reshape(offsets.size, len(anchors)) for value in values)
    distance, outflow = length(anchors) + offsets[:, None], along(anchors, *flow)
    fit = np.exp(-0.5 * ((offsets[:, None] + outflow) / DISPERSION) ** 2)
    weight = fit * np.maximum(1 + delta, _EMPTIEST) * (distance > 0)
    return sums + np.array([(weight * value).sum(axis=0) for value in (1, distance, outflow)])


def _mean(sums: np.ndarray, moment: int) -> np.ndarray:
    return np.divide(sums[moment], sums[0], out=np.full(sums.shape[1], np.nan), where=sums[0] > 0)
