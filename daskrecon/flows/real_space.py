"""A survey's meshes with its galaxies moved from their redshifts to their distances."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError, NotConvergedError
from daskrecon.core.meshes import Meshes
from daskrecon.engine import graph
from daskrecon.flows.distances import Settling, settle
from daskrecon.flows.groups import FEWEST_FRIENDS, collapse, find_groups
from daskrecon.flows.linear import Flow, check_growth_rate, growth_of, large_scale_bias
from daskrecon.flows.rows import held, rowwise
from daskrecon.flows.sharing import inside_cuts, shared_counts, within
from daskrecon.flows.tracers import Tracers
from daskrecon.gridding.paint import paint
from daskrecon.models.bias import Bias
from daskrecon.sky.caps import Reach
from daskrecon.sky.passes import KeptRows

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


def to_real_space(survey: Meshes, rows: KeptRows, reach: Reach, plan: Plan) -> Meshes:
    """`survey`, whose counts are those of `rows`, gridded again in real space.

    Computes, and holds the result. Raises NotConvergedError, which carries the meshes, if the
    galaxies do not come to rest.
    """
    galaxies, groups = rows.catalog, plan.groups
    if groups.labels is not None:
        groups = replace(groups, labels=rows.of(groups.labels))
    grid = survey.grid
    survey = replace(
        survey, arrays=dict(zip(survey.arrays, held(*survey.arrays.values()), strict=True))
    )
    growth_rate, _ = growth_of(survey.attrs, plan.growth_rate)
    beta = growth_rate / plan.bias
    tracers = Tracers(survey, beta)
    positions = rowwise(np.asarray, galaxies.positions, np.float32, vector=True, dtype=np.float32)
    positions, *weights = held(positions, *[w for w in [galaxies.weights] if w is not None])
    galaxies = replace(galaxies, positions=positions, weights=weights[0] if weights else None)
    anchors = group_centres(positions, groups, lambda: tracers)
    flows: list[Flow] = []

    def flow_of(distance: da.Array) -> Flow:
        # None is lost over an edge, which would look like a void there.
        places = rowwise(within, anchors, distance, reach, vector=True, dtype=np.float32)
        painted = paint(replace(galaxies, positions=places), tracers.grid, scheme="cic")
        flows[:] = [held(*tracers.flow(painted))]
        return flows[0]

    settled = settle(anchors, tracers.grid, flow_of)
    completeness = inside_cuts(survey["completeness"], grid, flows[0], tracers.grid, reach)
    counts = shared_counts(galaxies, settled.distance, completeness, grid, reach)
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
