"""The peculiar velocity of a density field, as users call it."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from daskrecon.analysis.arrays import Kind, samples_of
from daskrecon.analysis.fields import as_density, observed_cells, overdensity
from daskrecon.analysis.reductions import finite
from daskrecon.catalogs.given import CatalogLike
from daskrecon.catalogs.places import Places, places_of
from daskrecon.catalogs.row_velocities import VELOCITY_ERRORS, linear_velocities, radial_flow
from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError, positive, warn
from daskrecon.core.grid import triple
from daskrecon.core.meshes import Meshes
from daskrecon.engine import runtime
from daskrecon.engine.chunks import as_pencils, layout_of
from daskrecon.flows.calibration import Calibration, calibrate
from daskrecon.flows.linear import COMPONENTS, Flow, flow_at_own_epochs, flow_errors, growth_of
from daskrecon.fourier.convolution import check_smoothing
from daskrecon.gridding.rows import held, length
from daskrecon.io.catalog_files import read_catalog
from daskrecon.results import MeshesLike
from daskrecon.sky.box import DEFAULT_PADDING
from daskrecon.sky.coordinates import SPEED_OF_LIGHT
from daskrecon.sky.survey import RealSpace, Survey

# What an earlier fit left, if the field is itself a velocity file.
_OF_A_FIT = ("scale", "bulk_flow", "beta", "zero_point", "fit_")
# km/s. Nearer, the galaxies' own motions swamp the flow; farther, the distances' errors do.
_CZ_RANGE = (1500.0, 10_000.0)
_DISPERSION = 250.0
# A reduced χ² above this says that the columns are not what they were taken for.
_POOR_FIT = 3
_log = logging.getLogger(__name__)


def velocity(
    field: MeshesLike,
    *,
    smoothing: float = 4.0,
    growth_rate: float | None = None,
    distances: CatalogLike | None = None,
    modulus: str | Sequence[str] | None = None,
    cz_range: Sequence[float] | None = None,
    dispersion: float | None = None,
    columns: str | Sequence[str | int] | None = None,
    coordinates: str | None = None,
    to_cmb: bool = False,
    groups: str | None = None,
    scale: float | None = None,
    bulk_flow: ArrayLike | None = None,
) -> Meshes:
    """The linear peculiar velocity, v(k) = aHf·i k δ(k)/k², times a scale, plus a bulk flow.

    The box is periodic and the linear flow has no mean, so the pull of the matter outside a survey
    is missing unless a bulk flow is fitted or given.

    Parameters
    ----------
    field : Meshes, result or path
        A density. For a survey, use the posterior mean in real space.
    smoothing : float
        A Gaussian's σ in Mpc/h. Linear theory fails below about 4, and 0 turns it off.
    growth_rate : float, optional
        f. The default is that given to `grid_survey`, or else Ω_m(z)^0.55 for flat ΛCDM at the
        field's `omega_m` and `redshift`, which also give aH.
    distances : Catalog, path or table, optional
        Sky positions, redshifts and distance moduli, to which the scale, the bulk flow and a zero
        point are fitted.
    modulus : str or pair of str
        The columns of the modulus and its error, in magnitudes, as "DM,e_DM".
    cz_range : pair of float, optional
        The rows to fit, in km/s. The default is 1,500 to 10,000.
    dispersion : float, optional
        What linear theory misses, in km/s, which is added to the errors. The default is 250.
    columns, coordinates, to_cmb, groups
        How to read and place `distances`, as in `read_catalog` and `readout_catalog`.
    scale : float, optional
        A known scale, in place of a fit.
    bulk_flow : three floats, optional
        A known bulk flow, in km/s along the field's own axes.

    Returns
    -------
    Meshes
        `vx`, `vy` and `vz` in km/s, with the field's δ, completeness and attributes. Draws or
        samples add `vx_std`, `vy_std`, `vz_std` and, in a survey, `radial_velocity_std`. A fit
        records `scale`, `bulk_flow`, `beta` and `zero_point`, each with its `_error`. The fit and
        the errors are computed now, and the flow is otherwise lazy.

    Raises
    ------
    InputError
        If there is no δ, for options that do not go together, or for distances that fix no fit.
        When computed, for a δ that is not finite.
    """
    check_smoothing(smoothing)
    fitting: dict[str, Any] = {"modulus": modulus, "cz-range": cz_range, "dispersion": dispersion}
    fitting |= {"columns": columns, "coordinates": coordinates, "groups": groups}
    applied = _given_scale(distances, fitting | {"to-cmb": to_cmb or None}, scale, bulk_flow)
    meshes = as_density(field, "velocity")
    if growth_rate is None:
        growth_rate = meshes.attrs.get("growth_rate")
    growth_rate, expansion = growth_of(meshes.attrs, growth_rate)
    if (observed := observed_cells(meshes)) is not None:
        _warn_of_tight_padding(meshes, observed)
    delta = overdensity(meshes)

    def flow_of(density: da.Array) -> Flow:
        density = as_pencils(finite(density, meshes.source), layout_of(delta))
        return flow_at_own_epochs(
            density, meshes.grid, meshes.attrs, growth_rate * expansion, smoothing
        )

    samples = samples_of(meshes)
    flow = held(*flow_of(delta)) if samples or distances is not None else flow_of(delta)
    own = {
        "velocity_unit": "km/s",
        "velocity_smoothing": float(smoothing),
        "growth_rate": growth_rate,
        "expansion_rate": expansion,
    }
    linear = _velocity_file(meshes, flow, delta, own)
    fit = None
    if distances is not None:
        if not isinstance(distances, Catalog):
            distances = read_catalog(distances, columns=columns, coordinates=coordinates)
        elif columns or coordinates:
            raise InputError("a Catalog has its columns already; leave out columns and coordinates")
        fit = _fitted(linear, distances, modulus, cz_range, dispersion, to_cmb, groups)
        applied = {"scale": fit.found.values[0].item(), "bulk_flow": fit.found.values[1:4].tolist()}

    factor, bulk = applied.get("scale", 1), applied.get("bulk_flow", (0, 0, 0))
    arrays = {name: factor * part + b for name, part, b in zip(COMPONENTS, flow, bulk, strict=True)}
    if samples:
        deviations: Iterator[Flow] = (
            held(*flow_of(factor * (sample - delta))) for sample in samples
        )
        covariance = np.zeros((4, 4)) if fit is None else fit.found.covariance[:4, :4]
        deviations = _unabsorbed(deviations, flow, observed, fit)
        errors = flow_errors(flow, deviations, meshes.grid, covariance)
        arrays |= dict(zip(VELOCITY_ERRORS[: 3 if observed is None else 4], errors, strict=False))
    if fit is not None:
        applied |= fit.attributes(growth_rate, _large_scale_bias(meshes))
    return replace(linear, arrays={**linear.arrays, **arrays}, attrs={**linear.attrs, **applied})


def _given_scale(
    distances: object, fitting: dict[str, Any], scale: float | None, bulk_flow: ArrayLike | None
) -> dict[str, Any]:
    """The attributes of a known scale and bulk flow. Raises InputError for a mix with a fit."""
    if distances is None and (used := [name for name, v in fitting.items() if v is not None]):
        raise InputError(f"--{used[0]} is for the table of --distances; give that, or leave it out")
    if scale is None and bulk_flow is None:
        return {}
    if distances is not None:
        raise InputError("--distances fits --scale and --bulk-flow; give the table or the numbers")
    given: dict[str, Any] = {"scale": 1.0 if scale is None else positive(scale, "--scale")}
    if bulk_flow is not None:
        if np.shape(bulk_flow) != (3,):
            raise InputError(f"--bulk-flow takes three numbers, in km/s; got {bulk_flow!r}")
        given["bulk_flow"] = list(triple(bulk_flow, "--bulk-flow"))
    return given


def _velocity_file(meshes: Meshes, flow: Flow, delta: da.Array, own: dict[str, Any]) -> Meshes:
    # Counts tell a readout the galaxies' spacing, if it has to find their groups.
    kinds = (Kind.INPUT, Kind.COUNTS) if RealSpace.of(meshes.attrs) else ()
    carried = {n: a for n, a in meshes.arrays.items() if n == "completeness" or Kind.of(n) in kinds}
    if (survey := Survey.of(meshes.attrs)) and survey.redshift_error is not None:
        # These tell a readout where on its line of sight each galaxy lies.
        carried |= {name: meshes[name] for name in ("s_mean", "s_std") if name in meshes}
    arrays = {**dict(zip(COMPONENTS, flow, strict=True)), "delta": delta, **carried}
    attrs = dict(meshes.attrs)
    if "vx" in meshes:
        attrs = {name: value for name, value in attrs.items() if not name.startswith(_OF_A_FIT)}
    return Meshes(meshes.grid, arrays, attrs | own, meshes.source)


@dataclass(frozen=True)
class _Fit:
    """What was `found`, from the rows `used` of a table, and how each draw would change it."""

    found: Calibration
    places: Places
    used: np.ndarray
    settings: dict[str, Any]
    changes: list[np.ndarray]

    def absorbed(self, deviation: Flow) -> np.ndarray:
        """The scale and bulk flow that the fit would take up, were the flow off by this much."""
        (radial,) = runtime.compute(radial_flow(deviation, self.places))
        self.changes.append(self.found.response @ radial[self.used])
        return self.changes[-1][:4]

    def attributes(self, growth_rate: float, bias: float | None) -> dict[str, Any]:
        """What the file records. Errors include the map's own, of the draws seen so far."""
        variance = np.diag(self.found.covariance)
        if self.changes:
            variance = variance + np.mean(np.square(self.changes), axis=0)
        values, errors = self.found.values.tolist(), np.sqrt(variance).tolist()
        attrs = {
            "scale_error": errors[0],
            "bulk_flow_error": errors[1:4],
            "zero_point": values[4],
            "zero_point_error": errors[4],
            "fit_rows": int(self.used.sum()),
            "fit_chi2": self.found.chi2,
            "fit_chi2_without_flow": self.found.chi2_without_flow,
            **self.settings,
        }
        if bias is not None:
            attrs["beta"] = values[0] * growth_rate / bias
            attrs["beta_error"] = errors[0] * growth_rate / bias
        return attrs


def _fitted(
    linear: Meshes,
    table: Catalog,
    modulus: Any,
    cz_range: Sequence[float] | None,
    dispersion: float | None,
    to_cmb: bool,
    groups: str | None,
) -> _Fit:
    """Gathers a few columns of the table, which has thousands of rows at most."""
    names = modulus.split(",") if isinstance(modulus, str) else modulus
    if np.shape(names) != (2,):
        raise InputError(
            f"--distances needs --modulus, with two columns: the distance modulus and its error, "
            f"as in DM,e_DM; got {modulus!r}"
        )
    low, high = _checked_range(_CZ_RANGE if cz_range is None else cz_range)
    dispersion = _DISPERSION if dispersion is None else dispersion
    if not (isinstance(dispersion, Real) and 0 <= float(dispersion) < SPEED_OF_LIGHT):
        raise InputError(f"--dispersion is a speed in km/s, of 0 or more; got {dispersion!r}")
    if table.coordinates == "xyz" or table.column is None:
        raise InputError(f"{table.source} must be a table with sky positions and redshifts")
    measured = [table.column(name) for name in names]
    places = places_of(linear, table, to_cmb, groups).held()
    predicted = linear_velocities(linear, places)
    towards, *rest = runtime.compute(places.apparent, places.redshifts, predicted, *measured)
    cz, error = SPEED_OF_LIGHT * rest[0], rest[3]
    in_range = (cz > low) & (cz < high)
    used = in_range & np.isfinite(rest).all(axis=0) & ((error >= 0) if dispersion else (error > 0))
    if lacking := np.count_nonzero(in_range & ~used):
        _log.info(f"{lacking:,} rows in that range of cz lack a modulus, an error or a velocity")
    towards = towards[used] / length(towards[used])[:, None]
    assert places.survey is not None and places.survey.cosmology is not None
    given = [towards, *(column[used] for column in rest), places.survey.cosmology.distances]
    found = calibrate(*given, dispersion)
    if found.chi2 > _POOR_FIT * used.sum():
        warn(
            f"χ² is {found.chi2:,.0f} for {used.sum():,} rows, so the fit's errors are too small; "
            f"check that {' and '.join(names)} are a distance modulus and its error, in magnitudes"
        )
    if (scale := found.values[0]) <= 0:
        raise InputError(
            f"the distances of {table.source} do not follow this flow: its scale comes out at "
            f"{scale:.2g} ± {found.covariance[0, 0] ** 0.5:.2g}. Check the table's columns and "
            "frame, or give --scale and --bulk-flow"
        )
    settings = {"fit_source": table.source, "fit_cz_range": [low, high]}
    return _Fit(found, places, used, settings | {"fit_dispersion": float(dispersion)}, [])


def _checked_range(cz_range: Any) -> tuple[float, float]:
    numbers = np.shape(cz_range) == (2,) and all(isinstance(cz, Real) for cz in cz_range)
    if not (numbers and 0 <= cz_range[0] < cz_range[1]):
        raise InputError(f"--cz-range takes two rising speeds, in km/s; got {cz_range!r}")
    return float(cz_range[0]), float(cz_range[1])


def _unabsorbed(
    deviations: Iterator[Flow], flow: Flow, observed: da.Array | None, fit: _Fit | None
) -> Iterator[Flow]:
    """Each draw's deviation from `flow`, less what a fit takes up.

    With no fit that is a survey's mean motion, which the matter outside it decides.
    """
    for deviation in deviations:
        if fit is not None:
            scale, *bulk = fit.absorbed(deviation).tolist()
        elif observed is not None:
            cells, *sums = runtime.compute(
                observed.sum(), *((part * observed).sum(dtype=np.float64) for part in deviation)
            )
            scale, bulk = 0.0, [float(total / max(cells, 1)) for total in sums]
        else:
            scale, bulk = 0.0, [0.0] * 3
        yield tuple(u - scale * v - b for u, v, b in zip(deviation, flow, bulk, strict=True))


def _large_scale_bias(meshes: Meshes) -> float | None:
    """The bias that was taken out of the galaxies to make this density, if the file says."""
    moved = RealSpace.of(meshes.attrs)
    bias = meshes.attrs.get("bias_large_scale", moved and moved.bias)
    # Several tracers have a β each.
    return float(bias) if isinstance(bias, Real) else None


def _warn_of_tight_padding(meshes: Meshes, observed: da.Array) -> None:
    cells = meshes.grid.cell_size
    planes = runtime.compute(*(observed.any(axis=others) for others in ((1, 2), (0, 2), (0, 1))))
    if not planes[0].any():
        return
    gaps = [
        (used.size - np.ptp(np.flatnonzero(used)) - 1) * cell
        for used, cell in zip(planes, cells, strict=True)
    ]
    # A survey's edge may reach into one more cell on either side.
    if min(gaps) + 2 * max(cells) < DEFAULT_PADDING:
        warn(
            f"{meshes.source} has only {min(gaps):.0f} Mpc/h between the survey and its periodic "
            f"image, which pulls on its edge; grid it with --padding {DEFAULT_PADDING:g} or more"
        )
