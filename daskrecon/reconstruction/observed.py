"""What a filter is given, brought to one form whether it came as `Meshes` or as bare arrays.

Several tracers of one field are brought to the union of their grids.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from daskrecon.assumptions.clustering import as_poisson
from daskrecon.core.errors import InputError, positive, warn
from daskrecon.core.grid import Grid, check_shape
from daskrecon.core.meshes import Mesh, Meshes, stored_nbar
from daskrecon.engine.chunks import Split, as_pencils, plan_layout
from daskrecon.io.locations.paths import locate
from daskrecon.results import CHAIN_DIAGNOSTICS, MeshesLike, Result, as_meshes
from daskrecon.sky.box import fast_size
from daskrecon.sky.scatter import Scatter, ScatteredRows

_WITH_A_GRID = (Meshes, Result, str, os.PathLike)
# The attributes that a solve or a chain writes of itself. `nbar` describes the counts too.
_OF_A_RESULT = {
    "filter",
    "bias",
    "dtype",
    "tol",
    "smoothing",
    "beam",
    "converged",
    "convolutions",
    "history_convolutions",
    "history_gradient",
    "power",
    "power_amplitude",
    "cell_average",
    "prior_variance",
    "prior_share_raised",
    "seed",
    "draws",
    "samples",
    "warmup",
    "chains",
    "keep_every",
    *CHAIN_DIAGNOSTICS,
    "tile_convolutions",
    "bias_confined",
    "nbar_estimated",
    "estimate",
    "solver_error_observed",
    "solver_error_unobserved",
    "passes",
    "variance_change",
    "light_cone",
    "tracers",
}
# What tracers must agree on, and the flag that sets it.
_SHARED = {
    "frame": "the frame of their catalogues",
    "omega_m": "--omega-m",
    "real_space": "--real-space",
}
# Of numbers that differ, a joint map records these as their mean.
_AVERAGED = ("redshift", "growth_rate", "real_space_beta", "real_space_bias")


class Scattered(NamedTuple):
    """A `survey` with the `scatter` of its redshifts. `per_weight` turns weights into counts."""

    survey: Meshes
    scatter: Scatter
    per_weight: Mesh | float


@dataclass(frozen=True)
class Observed:
    """Counts of tracers, with the `attrs` that a result inherits and the `source` for messages.

    If there are `several` kinds of tracer, each is on this grid, and `counts` is their sum.
    """

    counts: Mesh
    grid: Grid
    completeness: Mesh | None = None
    nbar: float | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    source: str | None = None
    several: tuple["Observed", ...] = ()
    scattered: Scattered | None = None

    @property
    def tracers(self) -> tuple["Observed", ...]:
        """Each kind of tracer."""
        return self.several or (self,)


def observed_counts(
    counts: MeshesLike | Mesh | Sequence[MeshesLike],
    grid: Grid | None,
    completeness: Mesh | None = None,
    nbar: float | None = None,
    chunks: Split = None,
) -> Observed:
    """The first arguments of `reconstruct`. What is given apart replaces the meshes' own. Lazy.

    Raises InputError for meshes with no counts. Warns of counts that are known not to be Poisson's.
    """
    if isinstance(counts, list | tuple) and counts and isinstance(counts[0], _WITH_A_GRID):
        if len(counts) == 1:
            return observed_counts(counts[0], grid, completeness, nbar, chunks)
        if grid is not None or completeness is not None:
            raise InputError("several tracers bring their own grids and completeness; give neither")
        return _joined(counts, nbar, chunks)
    given: Any = as_meshes(counts, chunks)
    grid = _grid_of(given, "counts", grid)
    nbar = None if nbar is None else positive(nbar, "nbar")
    if not isinstance(given, Meshes):
        return Observed(given, grid, completeness, nbar)
    if "counts" not in given and ("data" in given or _is_cube(given)):
        held = "a measured field 'data'" if "data" in given else "a density field"
        raise InputError(
            f"{given.source} holds {held} and no 'counts'; give "
            "--filter=lognormal-additive|log-wiener|flat (in Python, call reconstruct_field)"
        )
    _warn_unless_poisson(given)
    # An earlier run's estimate depends on that run's bias.
    if nbar is None and not given.attrs.get("nbar_estimated"):
        nbar = stored_nbar(given)
    scattered = None
    if "redshift_error" in given.attrs:
        given, scattered = _in_true_distance(given, completeness)
    if completeness is not None:
        given = replace(given, arrays={**given.arrays, "completeness": completeness})
    poisson = as_poisson(given)
    nbar = nbar and nbar / given.attrs.get("weight_unit", 1)
    seen = poisson.arrays.get("completeness")
    attrs = inherited_attrs(poisson)
    return Observed(poisson["counts"], grid, seen, nbar, attrs, given.source, scattered=scattered)


def _in_true_distance(survey: Meshes, completeness: Mesh | None) -> tuple[Meshes, Scattered]:
    """A survey with errors of redshift, under the completeness of its true distances. Lazy."""
    rows = survey.rows
    if not isinstance(rows, ScatteredRows):
        raise InputError(
            f"{survey.source} was made with --redshift-error, but holds no rows to share along "
            "their lines of sight; give the catalogue itself to `reconstruct` (in Python, what "
            "grid_survey returns, unchanged)"
        )
    if completeness is not None:
        raise InputError("a survey with --redshift-error brings its own completeness; give none")
    per_weight = 1 / survey.attrs.get("weight_unit", 1.0) / rows.meshes.get("relative_weight", 1)
    true = replace(survey, arrays={**survey.arrays, **rows.meshes})
    return true, Scattered(survey, rows.scatter, per_weight)


def refuse_redshift_errors(observed: Observed, method: str) -> None:
    """Raise InputError if any tracer has them, which this `method` cannot allow for."""
    if any(tracer.scattered for tracer in observed.tracers):
        raise InputError(
            f"{method} cannot allow for --redshift-error, since galaxies are shared along their "
            "lines of sight by the posterior mean; use `reconstruct` with --estimate=mean, and "
            "--draws for intervals"
        )


def _joined(tracers: Sequence[MeshesLike], nbar: Any, chunks: Split) -> Observed:
    """Several tracers, each on the union of their grids."""
    given: list[Any] = [as_meshes(one, chunks) for one in tracers]
    if not all(isinstance(one, Meshes) for one in given):
        raise InputError("give several tracers as Meshes or mesh files, which bring their grids")
    nbars = [None] * len(given) if nbar is None else list(np.ravel(np.array(nbar, object)))
    if len(nbars) != len(given):
        raise InputError(
            f"each of the {len(given)} tracers has its own n̄; leave --nbar out, or store it in "
            "each file"
        )
    files = [str(locate(one)) for one in tracers if isinstance(one, str | os.PathLike)]
    if len(set(files)) < len(files) or len(set(map(id, given))) < len(given):
        raise InputError("one tracer is given twice, which would count its galaxies twice")
    parts = [observed_counts(one, None, None, n) for one, n in zip(given, nbars, strict=True)]
    grid = _union_grid(given)
    for i, one in enumerate(parts):
        seen = None if one.completeness is None else _embedded(one.completeness, one.grid, grid)
        counts = _embedded(one.counts, one.grid, grid)
        scattered = one.scattered
        if scattered is not None and not isinstance(scattered.per_weight, float):
            scattered = scattered._replace(
                per_weight=_embedded(scattered.per_weight, one.grid, grid)
            )
        parts[i] = replace(one, counts=counts, grid=grid, completeness=seen, scattered=scattered)
    attrs = _joint_attrs([one.attrs for one in parts], [one.source for one in given])
    counts = sum((one.counts for one in parts[1:]), parts[0].counts)
    return Observed(counts, grid, None, None, attrs, attrs["source"], tuple(parts))


def measured_field(
    data: MeshesLike | Mesh,
    grid: Grid | None,
    noise: Mesh | float | None,
    mask: Mesh | None,
    chunks: Split = None,
    *,
    as_density: bool = False,
) -> Meshes:
    """The `data`, `noise` and any `mask` of `reconstruct_field`. The noise may be one number.

    A cube's data is its δ, or 1 + δ with `as_density`. Bare arrays have no `source`.
    """
    given: Any = as_meshes(data, chunks)
    grid = _grid_of(given, "data", grid)
    if not isinstance(given, Meshes):
        if noise is None:
            raise InputError("give noise=, its standard deviation: a number or a mesh")
        given = Meshes(grid, {"data": given}, source="")
    data = given["delta"] + int(as_density) if _is_cube(given) else given["data"]
    if noise is None and "noise" not in given:
        raise InputError(f"{given.source} has no 'noise' mesh; add one, or give --noise SIGMA")
    arrays: dict[str, Any] = {"data": data, "noise": given["noise"] if noise is None else noise}
    if mask is not None or "mask" in given:
        arrays["mask"] = given["mask"] if mask is None else mask
    return Meshes(grid, arrays, inherited_attrs(given), given.source)


def inherited_attrs(meshes: Meshes) -> dict[str, Any]:
    """The attributes of an input that still hold for a result: not those of an earlier solve."""
    if "filter" not in meshes.attrs:
        return dict(meshes.attrs)
    # A bias that was measured describes the counts too.
    is_measured = isinstance(meshes.attrs.get("bias_exponent_error"), Real)
    prefixes = ("tracer_",) if is_measured else ("tracer_", "bias_")
    return {
        name: value
        for name, value in meshes.attrs.items()
        if name not in _OF_A_RESULT and not name.startswith(prefixes)
    }


def _grid_of(given: Meshes | Mesh, name: str, grid: Grid | None) -> Grid:
    if not isinstance(given, Meshes):
        if grid is None:
            raise InputError(
                f"{name} is a {type(given).__name__}, which has no grid; give an array and its "
                "Grid, or Meshes, as from grid_survey, grid_box or read_meshes"
            )
        check_shape(given, grid, name)
        return grid
    if grid is not None and not isinstance(grid, Grid):
        raise InputError("Meshes bring their own grid, so name what follows them, as in power=…")
    if grid not in (None, given.grid):
        raise InputError(f"{given.source} is on {given.grid}, not {grid}; leave the grid out")
    return given.grid


def warn_of_fractions(observed: Observed, fractional: int, occupied: int) -> None:
    """Warn if most `occupied` cells are `fractional`, and no attribute says why."""
    attrs = observed.attrs
    reasons = attrs.keys() & {"weights", "weight_unit", "smoothed_by", "real_space"}
    if 2 * fractional > occupied and not reasons and attrs.get("scheme", "ngp") == "ngp":
        warn(
            f"{fractional:,} of the {occupied:,} occupied cells of {observed.source or 'counts'} "
            "hold no whole number, but the filter takes them for Poisson counts, whose size sets "
            "the noise; for a density such as 1 + δ, give --as=density, "
            "--filter=lognormal-additive and --noise (in Python, call reconstruct_field)"
        )


def _is_cube(meshes: Meshes) -> bool:
    """Whether `delta` is a cube as it was read, and not a filter's result."""
    return (
        "read_as" in meshes.attrs
        and list(meshes.arrays) == ["delta"]
        and "filter" not in meshes.attrs
    )


def _warn_unless_poisson(meshes: Meshes) -> None:
    attrs = meshes.attrs
    faults = {
        f"shared among cells by {attrs.get('scheme')}": attrs.get("scheme", "ngp") != "ngp",
        f"weighted by {attrs.get('weights')}": "weights" in attrs and "weight_unit" not in attrs,
        "smoothed": "smoothed_by" in attrs,
    }
    if any(faults.values()):
        warn(
            f"the counts of {meshes.source} are {' and '.join(filter(faults.get, faults))}, but "
            "the filter takes their noise to be Poisson's, and so may smooth too much or too "
            "little; it is exact for unweighted counts by --scheme=ngp"
        )


def _union_grid(tracers: Sequence[Meshes]) -> Grid:
    """The smallest fast grid that holds them all. Raises InputError unless their cells line up."""
    first = tracers[0]
    cell = np.array(first.grid.cell_size)
    for other in tracers[1:]:
        both = f"{first.source} and {other.source} cannot be tracers of one field"
        for name, flag in _SHARED.items():
            if (ours := first.attrs.get(name)) != (theirs := other.attrs.get(name)):
                raise InputError(f"{both}: they differ in {flag} ({ours} and {theirs})")
        if not np.allclose(other.grid.cell_size, cell, rtol=1e-6, atol=0):
            raise InputError(
                f"{both}: their cells are of {cell[0]:.6g} and {other.grid.cell_size[0]:.6g} "
                "Mpc/h; grid both with the same --cell"
            )
        offset = np.subtract(other.grid.origin, first.grid.origin) / cell
        if not np.allclose(offset, np.rint(offset), rtol=0, atol=1e-3):
            raise InputError(f"{both}: their cells do not line up; grid both with the same --cell")
    low = np.min([one.grid.origin for one in tracers], axis=0)
    high = np.max([np.add(one.grid.origin, one.grid.box) for one in tracers], axis=0)
    shape = tuple(np.rint((high - low) / cell).astype(int).tolist())
    for one in tracers:
        if one.grid.shape != shape and "completeness" not in one:
            raise InputError(
                f"{one.source} is a periodic box, which cannot be part of the larger grid of the "
                "other tracers; grid them all with the same --box, --origin and --mesh"
            )
    whole = [one.grid for one in tracers if one.grid.shape == shape]
    if whole:
        return whole[0]
    padded = np.array([fast_size(n) for n in shape])
    return Grid(padded, padded * cell, low - (padded - shape) // 2 * cell)


def _embedded(mesh: Mesh, own: Grid, union: Grid) -> da.Array:
    """`mesh` on the larger grid, with zeros around it. Lazy."""
    before = np.rint(np.subtract(own.origin, union.origin) / own.cell_size).astype(int)
    after = np.subtract(union.shape, own.shape) - before
    widths = list(zip(before.tolist(), after.tolist(), strict=True))
    padded = da.pad(as_pencils(mesh), widths) if own.shape != union.shape else mesh
    return as_pencils(padded, plan_layout(union.shape))


def _joint_attrs(tracers: Sequence[Mapping[str, Any]], sources: Sequence[str]) -> dict[str, Any]:
    """The attributes that hold for all the tracers together."""

    def of_all(name: str) -> list[Any]:
        return [attrs[name] for attrs in tracers] if all(name in a for a in tracers) else []

    joint = {}
    for name, value in tracers[0].items():
        if (values := of_all(name)) and all(np.array_equal(value, other) for other in values):
            joint[name] = value
    for name in ("redshift_range", "distance_range"):
        if ranges := of_all(name):
            joint[name] = [float(np.min(ranges)), float(np.max(ranges))]
    for name in _AVERAGED:
        if values := of_all(name):
            joint[name] = float(np.average(values, weights=of_all("rows_kept") or None))
    if checksums := of_all("table_checksums"):
        joint["table_checksums"] = " ".join(checksums)
    return joint | {"source": " and ".join(sources), "tracers": "; ".join(sources)}
