"""The peculiar velocity of each row of a table, its error, and the redshift without it."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import dask.array as da
import numpy as np

from daskrecon.analysis.extent import edge_distance
from daskrecon.catalogs.places import Places
from daskrecon.catalogs.placing import RANGE_SLACK
from daskrecon.core.errors import InputError
from daskrecon.core.meshes import Meshes
from daskrecon.engine import runtime
from daskrecon.flows.calibration import without_flow
from daskrecon.flows.linear import COMPONENTS
from daskrecon.flows.real_space import DISTANCE_ERROR
from daskrecon.gridding.rows import along, held, length, rowwise

VELOCITY_ERRORS = ("vx_std", "vy_std", "vz_std", "radial_velocity_std")
VELOCITY_ARRAYS = (*COMPONENTS, *VELOCITY_ERRORS)
# Mpc/h from an observed cell. Flows are coherent over this much, and it is well inside the padding.
_GAP_BRIDGED = 30.0
# Gauss–Hermite quadrature over the error of a distance.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(3)
_log = logging.getLogger(__name__)


def radial_flow(flow: Sequence[da.Array], places: Places, scheme: str = "cic") -> da.Array:
    """The part of a flow that points away from the observer, at each row. Lazy."""
    return rowwise(along, places.positions, *(places.read(part, scheme) for part in flow))


def linear_velocities(flow: Meshes, places: Places) -> da.Array:
    """Each row's radial velocity in a survey's flow, or NaN beyond the survey."""
    velocities = _radial_columns(flow, places, "cic")["radial_velocity"]
    return rowwise(_replaced, velocities, _beyond_survey(flow, places), np.nan)


def velocity_columns(
    flow: Meshes, places: Places, scheme: str, corrected_redshift: bool
) -> dict[str, da.Array]:
    """What `readout_catalog` gives of a velocity file."""
    if corrected_redshift and places.catalog.coordinates == "xyz":
        raise InputError(
            f"--corrected-redshift needs redshifts, and {places.catalog.source} has none"
        )
    scheme = "cic" if scheme == "ngp" else scheme
    bulk = flow.attrs.get("bulk_flow")
    outside: dict[str, object] = {}
    if places.on_sky:
        found = _radial_columns(flow, places, scheme)
        if bulk is not None:
            outside["radial_velocity"] = rowwise(along, places.apparent, *bulk)
    else:
        names = [name for name in (*COMPONENTS, *VELOCITY_ERRORS[:3]) if name in flow]
        found = {name: places.read(flow[name], scheme) for name in names}
        if bulk is not None:
            outside |= dict(zip(COMPONENTS, bulk, strict=True))
    if places.survey is not None:
        beyond = _beyond_survey(flow, places)
        if count := runtime.compute(beyond.sum())[0]:
            given = "no velocity (NaN)" if bulk is None else "the bulk flow alone"
            _log.info(f"{count:,} rows lie beyond the survey, and get {given}")
        for name, column in found.items():
            other = outside.get(name, np.nan)
            found[name] = rowwise(_replaced, column, beyond, other, dtype=column.dtype)
    if corrected_redshift:
        found["z_cosmological"] = rowwise(without_flow, places.redshifts, found["radial_velocity"])
    return found


def _beyond_survey(flow: Meshes, places: Places) -> da.Array:
    """Which rows lie past a survey's outer radius, or far from all its observed cells. Computes.

    A row with no position is not among them.
    """
    assert places.survey is not None
    observed = da.asarray(flow.arrays.get("completeness", da.ones_like(flow["vx"]))) > 0
    depth = da.maximum(edge_distance(observed, flow.grid, periodic=False), -2 * _GAP_BRIDGED)
    depth = replace(places, positions=places.apparent).read(depth, "cic")
    far = places.survey.distance_range[1]
    return held(rowwise(_is_beyond, places.apparent, depth, far, dtype=bool))[0]


def _radial_columns(flow: Meshes, places: Places, scheme: str) -> dict[str, da.Array]:
    parts = [flow[name] for name in COMPONENTS]
    if places.placed is None or places.placed.radial_velocity is None:
        found = {"radial_velocity": radial_flow(parts, places, scheme)}
    else:
        found = {"radial_velocity": places.placed.radial_velocity}
        # The flow is steepest in clusters, whose members share a distance that is good to this.
        places = replace(places, distance_error=DISTANCE_ERROR)
    if "radial_velocity_std" in flow:
        of_field = places.read(flow["radial_velocity_std"], scheme)
        flows = (radial_flow(parts, places.shifted(node), scheme) for node in _NODES)
        found["radial_velocity_std"] = rowwise(_with_distance_error, of_field, *flows)
    return found


def _is_beyond(positions: np.ndarray, depth: np.ndarray, far: float) -> np.ndarray:
    # Off the grid the depth is NaN.
    within = (length(positions) <= far + RANGE_SLACK) & (depth >= -_GAP_BRIDGED)
    return np.isfinite(positions).all(axis=1) & ~within


def _replaced(values: np.ndarray, rows: np.ndarray, others: np.ndarray | float) -> np.ndarray:
    return np.where(rows, others, values).astype(values.dtype)


def _with_distance_error(error: np.ndarray, *flows: np.ndarray) -> np.ndarray:
    """`error`, with the variance of the flows at the `_NODES` added."""
    mean = np.average(flows, axis=0, weights=_WEIGHTS)
    return np.sqrt(error**2 + np.average((flows - mean) ** 2, axis=0, weights=_WEIGHTS))
