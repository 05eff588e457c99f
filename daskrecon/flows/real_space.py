"""A survey's meshes with its galaxies moved from their redshifts to their distances."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
from scipy.special import ndtr

from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError, NotConvergedError
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Meshes
from daskrecon.engine import graph
from daskrecon.engine.chunks import Region, as_pencils, layout_of, regions
from daskrecon.flows.bias import large_scale_bias
from daskrecon.flows.distances import Settling, settle
from daskrecon.flows.groups import FEWEST_FRIENDS, collapse, find_groups
from daskrecon.flows.linear import Flow, check_growth_rate
from daskrecon.flows.rows import at_distance, held, length, rowwise
from daskrecon.flows.tracers import Tracers
from daskrecon.flows.velocity import growth_of
from daskrecon.gridding.paint import paint
from daskrecon.gridding.readout import readout
from daskrecon.models.bias import Bias
from daskrecon.sky.passes import KeptRows

# Mpc/h. Linear theory misses about 200 km/s of a galaxy's or a group's motion.
DISTANCE_ERROR = 2.0
_MOST_SHARES_A_SIDE = 10
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Groups:
    """ "find", "none", or the name of the column whose lazy `labels` these are."""

    name: str
    labels: da.Array | None = None

    @classmethod
    def of(cls, catalog: Catalog, name: str) -> "Groups":
        """What `--groups` asks of a catalogue. Raises InputError for a column that it lacks."""
        if name in ("find", "none"):
            return cls(name)
        if not isinstance(name, str) or catalog.column is None:
            raise InputError(
                f"--groups (groups) is find, none or the name of a column of {catalog.source}; "
                f"got {name!r}"
            )
        return cls(name, rowwise(_labels, catalog.column(name), name, dtype=np.int64))


def _labels(values: np.ndarray, name: str) -> np.ndarray:
    values = np.where(values > 0, values, 0)
    if (wrong := values[(values % 1 != 0) | (values >= 2**53)]).size:
        raise InputError(
            f"--groups {name} has the value {wrong[0]:g}; number the groups with whole numbers "
            "below 2^53, and use 0 for none"
        )
    return values.astype(np.int64)


@dataclass(frozen=True)
class Plan:
    """How to undo velocities. `bias` is that of large scales; `tables` are named if several."""

    groups: Groups
    bias: float
    growth_rate: float | None
    tables: tuple[str, ...]


def plan_real_space(
    catalog: Catalog, real_space: bool, groups: str | None, bias: Bias, growth_rate: float | None
) -> Plan | None:
    """These arguments of `grid_survey`, checked before any work. Raises InputError."""
    if real_space:
        check_growth_rate(growth_rate)
        grouping = Groups.of(catalog, "find" if groups is None else groups)
        tables = tuple(name for name, _ in catalog.files)
        return Plan(grouping, large_scale_bias(bias), growth_rate, tables)
    for name, value in (("groups", groups), ("bias", bias), ("growth_rate", growth_rate)):
        if value is not None:
            flag = name.replace("_", "-")
            raise InputError(f"gridding uses --{flag} ({name}) only with --real-space (real_space)")
    return None


def to_real_space(survey: Meshes, rows: KeptRows, plan: Plan) -> Meshes:
    """`survey`, whose counts are those of `rows`, gridded again in real space.

    Computes, and holds the result. Raises NotConvergedError, which carries the meshes, if the
    galaxies do not come to rest.
    """
    galaxies, groups = rows.catalog, plan.groups
    if groups.labels is not None:
        groups = replace(groups, labels=rows.of(groups.labels))
    grid, (near, far) = survey.grid, survey.attrs["distance_range"]
    survey = replace(
        survey, arrays=dict(zip(survey.arrays, held(*survey.arrays.values()), strict=True))
    )
    growth_rate = growth_of(survey, plan.growth_rate).rate
    beta = growth_rate / plan.bias
    tracers = Tracers(survey, beta)
    positions = rowwise(np.asarray, galaxies.positions, np.float32, vector=True, dtype=np.float32)
    positions, *weights = held(positions, *[w for w in [galaxies.weights] if w is not None])
    galaxies = replace(galaxies, positions=positions, weights=weights[0] if weights else None)
    anchors = group_centres(positions, groups, lambda: tracers)
    flows: list[Flow] = []

    def flow_of(distance: da.Array) -> Flow:
        # None is lost over an edge, which would look like a void there.
        places = rowwise(_within, anchors, distance, near, far, vector=True, dtype=np.float32)
        painted = paint(replace(galaxies, positions=places), tracers.grid, scheme="cic")
        flows[:] = [held(*tracers.flow(painted))]
        return flows[0]

    settled = settle(anchors, tracers.grid, flow_of)
    completeness = _inside_cuts(survey["completeness"], grid, flows[0], tracers.grid, (near, far))
    counts = _shared_counts(galaxies, settled.distance, completeness, grid, (near, far))
    arrays = {**survey.arrays, "counts": counts, "completeness": completeness}
    moved = replace(
        survey,
        arrays=arrays,
        attrs={**survey.attrs, **_attributes(growth_rate, plan, settled)},
    )
    if not settled.converged:
        raise NotConvergedError(
            f"--real-space did not settle: {settled}. The flows are too strong for "
            f"f/b = {beta:.3g}, so check the bias, the footprint and the selection",
            moved,
        )
    _log.info(f"real space: f/b = {beta:.3g}; {settled}")
    return moved


def group_centres(positions: da.Array, groups: Groups, tracers: Callable[[], Tracers]) -> da.Array:
    """Each row's place in redshift space, or its group's. Computes, and holds the result."""
    if groups.labels is not None:
        (centres,) = held(collapse(positions, groups.labels, 2))
    elif groups.name == "find":
        (labels,) = held(find_groups(positions, *held(tracers().spacing(positions))))
        (centres,) = held(collapse(positions, labels, FEWEST_FRIENDS))
    else:
        return positions
    tallies = graph.each(_count_moved, *map(graph.from_dask, (positions, centres)))
    [(members, rows)] = graph.evaluate(graph.total(tallies))
    _log.info(f"groups ({groups.name}): {members:,.0f} of {rows:,.0f} rows moved to their centres")
    return centres


def _count_moved(positions: np.ndarray, centres: np.ndarray) -> tuple[int, int]:
    return int((np.abs(positions - centres) > 0).any(axis=1).sum()), len(positions)


def _within(towards: np.ndarray, distance: np.ndarray, near: float, far: float) -> np.ndarray:
    return at_distance(towards, np.clip(distance, near, far))


def _attributes(growth_rate: float, plan: Plan, settled: Settling) -> dict[str, object]:
    return {
        "real_space": True,
        "real_space_groups": plan.groups.name,
        **({"real_space_tables": "; ".join(plan.tables)} if plan.tables else {}),
        "growth_rate": growth_rate,
        "real_space_beta": growth_rate / plan.bias,
        "real_space_bias": plan.bias,
        "real_space_iterations": settled.iterations,
        "real_space_last_move": settled.rms,
        "real_space_largest_move": settled.largest,
        "real_space_converged": settled.converged,
    }


def _shared_counts(
    galaxies: Catalog,
    distance: da.Array,
    completeness: da.Array,
    grid: Grid,
    limits: tuple[float, float],
) -> da.Array:
    """Each galaxy spread along its line of sight by `DISTANCE_ERROR`, one share at a time."""
    reach = 2.5 * DISTANCE_ERROR
    steps = min(max(math.ceil(2 * reach / min(grid.cell_size)), 2), _MOST_SHARES_A_SIDE)
    offsets = np.linspace(-reach, reach, 2 * steps + 1)
    shares = np.exp(-0.5 * (offsets / DISTANCE_ERROR) ** 2)
    layout, counts = layout_of(completeness), da.zeros_like(completeness)
    for offset, share in zip(offsets.tolist(), (shares / shares.sum()).tolist(), strict=True):
        there = rowwise(np.add, distance, offset)
        places = rowwise(_within, galaxies.positions, there, *limits, vector=True, dtype=np.float32)
        weights = rowwise(_share_within, there, galaxies.weights, share, *limits)
        painted = paint(replace(galaxies, positions=places), grid, weights=weights)
        added = counts + as_pencils(painted, layout).astype(counts.dtype) * (completeness > 0)
        (counts,) = held(added)
    return counts


def _share_within(
    distance: np.ndarray, weights: np.ndarray | None, share: float, near: float, far: float
) -> np.ndarray:
    return share * ((distance >= near) & (distance <= far)) * (1 if weights is None else weights)


def _inside_cuts(
    completeness: da.Array, grid: Grid, flow: Flow, coarse: Grid, limits: tuple[float, float]
) -> da.Array:
    """The completeness times the chance that a galaxy there has a redshift inside the survey.

    The survey was cut in redshift. Without this, a flow out across its edge would leave a void.
    """
    blocks = graph.from_dask(completeness)
    places = graph.generate(tuple, regions(completeness.chunks))
    cells, centres = graph.unzip(graph.each(_edge_cells, blocks, places, grid, limits), 2)
    points = graph.to_dask(centres, ((np.nan,) * len(blocks), (3,)), np.float32)  # type: ignore[arg-type]
    parts = [graph.from_dask(readout(part, coarse, points, scheme="cic")) for part in flow]
    faded = graph.each(_faded, blocks, cells, centres, grid, limits, *parts)
    return held(graph.to_dask(faded, completeness.chunks, completeness.dtype))[0]


def _edge_cells(
    completeness: np.ndarray, region: Region, grid: Grid, limits: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The observed cells from which a flow of 1,500 km/s leaves the survey, and their centres."""
    x, y, z = (grid.centres(axis)[span].astype(np.float32) for axis, span in enumerate(region))
    radius = np.sqrt(x[:, None, None] ** 2 + y[:, None] ** 2 + z**2)
    depth = np.minimum(radius - limits[0], limits[1] - radius)
    cells = np.flatnonzero((completeness > 0) & (depth < 15 + max(grid.cell_size)))
    i, j, k = np.unravel_index(cells, completeness.shape)
    return cells, np.column_stack([x[i], y[j], z[k]])


def _faded(
    completeness: np.ndarray,
    cells: np.ndarray,
    centres: np.ndarray,
    grid: Grid,
    limits: tuple[float, float],
    *flow: np.ndarray,
) -> np.ndarray:
    (near, far), radius, half = limits, length(centres), max(grid.cell_size) / 2
    outward = np.einsum("ij,ji->i", centres, flow) / radius
    low, high = np.clip([radius - half, radius + half], near, far)
    chance, depths = np.zeros(len(cells)), (np.arange(8) + 0.5) / 8
    for depth in depths:
        seen = low + depth * (high - low) + outward
        chance += ndtr((far - seen) / DISTANCE_ERROR) - ndtr((near - seen) / DISTANCE_ERROR)
    faded = completeness.copy()
    faded.flat[cells] *= chance / len(depths)
    return faded
