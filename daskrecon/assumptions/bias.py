"""The forms in which a caller may give a bias, and what a mesh's attributes record of one."""

import logging
import math
import os
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np

from daskrecon.assumptions.clustering import as_poisson
from daskrecon.assumptions.measuring import Measurement, typical_power
from daskrecon.assumptions.power import (
    CambPower,
    PowerLike,
    TableLike,
    as_table,
    data_redshift,
    prior_power,
)
from daskrecon.core.errors import InputError, positive, warn
from daskrecon.core.meshes import Meshes
from daskrecon.flows.linear import large_scale_bias
from daskrecon.io.inputs.curves import read_bias_by_redshift
from daskrecon.io.locations.paths import PathLike
from daskrecon.models.bias import (
    Bias,
    FourierBias,
    LinearBias,
    TracerBias,
    split_bias,
)
from daskrecon.results import MeshesLike, require_meshes
from daskrecon.sky.survey import Survey
from daskrecon.spectra.covariance import check_power
from daskrecon.spectra.power import PowerSpectrum

AUTO: Literal["auto"] = "auto"
# A bias, "auto", or the path of a table of z and bias.
BiasLike = Bias | PathLike
_BY_REDSHIFT = ("bias_redshifts", "bias_large_scales", "bias_exponents")
# A stored measurement is doubted if the prior's amplitude has since changed by this share.
_OTHER_AMPLITUDE = 0.1
# A table may stop short of a survey's ends by this share of its depth.
_SHORT_TABLE = 0.1
_log = logging.getLogger(__name__)


class ScaleDependentBias(FourierBias):
    """A bias that multiplies each Fourier mode of δ by b(k).

    It is interpolated in ln k, and keeps its end values past the table, at k = 0 too.

    Parameters
    ----------
    k : array
        Wavenumbers, in h/Mpc.
    b : array
        The bias at each.
    source : str
        Names the table in messages.

    Raises
    ------
    InputError
        Unless k is positive and rising, and b positive.
    """

    @classmethod
    def from_spectra(cls, tracers: TableLike, matter: TableLike) -> "ScaleDependentBias":
        """b = √(P_tracers / P_matter), over the wavenumbers that both tables cover."""
        tracers, matter = as_table(tracers), as_table(matter)
        k = np.union1d(tracers.k, matter.k)
        k = k[(k >= max(tracers.k[0], matter.k[0])) & (k <= min(tracers.k[-1], matter.k[-1]))]
        if k.size < 2:
            raise InputError(f"{tracers.source} and {matter.source} share no range of k")
        return cls(k, np.sqrt(tracers(k) / matter(k)))


@dataclass(frozen=True)
class TracerPower:
    """The b(k) of tracers with this `spectrum`, which is known once the matter's is."""

    spectrum: PowerSpectrum


def as_bias(bias: BiasLike | TracerPower) -> Bias | TracerPower | Literal["auto"]:
    """`bias`, checked, with any table read. Raises InputError."""
    if isinstance(bias, TracerPower):
        return bias
    if not isinstance(bias, str | os.PathLike):
        split_bias(bias)
        return bias
    if bias == AUTO:
        return AUTO
    redshifts, values = (column.tolist() for column in read_bias_by_redshift(bias))
    rows = tuple(zip(redshifts, values, values, strict=True))
    return TracerBias(values[0], large_scale=values[0], by_redshift=rows)


def settled_bias(
    bias: BiasLike | TracerPower, counts: Meshes, power: PowerLike | CambPower | None
) -> Bias:
    """`bias` for these data and this prior: measured, or fitted to them, if need be. Computes."""
    bias = as_bias(bias)
    if isinstance(bias, TracerPower):
        if power is None:
            raise InputError("a tracer's spectrum needs the matter spectrum too; give --power")
        matter: Any = prior_power(power, counts.attrs)
        return ScaleDependentBias.from_spectra(bias.spectrum, matter)
    if isinstance(bias, str):
        return _reused(counts, power) or measure_bias(counts, power)
    if isinstance(bias, TracerBias) and bias.by_redshift:
        return _at_the_data(bias, counts)
    return bias


def measure_bias(counts: MeshesLike, power: PowerLike | CambPower | None = None) -> TracerBias:
    """The bias of tracers, from their power on large scales. Computes, on a coarse mesh in chunks.

    Parameters
    ----------
    counts : Meshes or path
        A box or a survey, as from `grid_box` or `grid_survey`. A survey is best measured in
        redshift space.
    power : optional
        The matter's P(k), as in `reconstruct`. The bias is inversely proportional to its σ8.

    Returns
    -------
    TracerBias
        It has the `large_scale` bias and the `exponent`, each with its error, and serves as any
        function's `bias`. It changes with redshift if the data plainly show a change.

    Raises
    ------
    InputError
        If the volume is too small, or the galaxies are too few, to fix the bias to 20%.
    """
    meshes = require_meshes(counts, "measure_bias")
    if "smoothed_by" in meshes.attrs:
        raise InputError(
            f"the counts of {meshes.source} are smoothed, which hides their shot noise; measure "
            "the bias before smoothing"
        )
    prior = check_power(prior_power(power, meshes.attrs, light_cone=True), meshes.grid)
    return Measurement(as_poisson(meshes), prior).bias()


def bias_attrs(bias: Bias) -> dict[str, Any]:
    """What a file records of a bias. None marks what does not apply."""
    local, scale_dependent = split_bias(bias)
    unit = scale_dependent is None and local == LinearBias(1.0)
    attrs = {
        "bias_exponent": 1.0 if unit else getattr(local, "exponent", None),
        "bias_large_scale": large_scale_bias(bias),
    }
    for name in ("exponent_error", "large_scale_error", "prior_power"):
        attrs[f"bias_{name}"] = getattr(bias, name, None)
    columns = np.transpose(getattr(bias, "by_redshift", ())).tolist() or [None] * 3
    return attrs | dict(zip(_BY_REDSHIFT, columns, strict=True))


def with_measurement(meshes: Meshes, bias: Bias) -> Meshes:
    """`meshes`, with attributes that record `bias` if it was measured."""
    if getattr(bias, "exponent_error", None) is None:
        return meshes
    attrs = {**meshes.attrs, **bias_attrs(bias)}
    return replace(meshes, attrs={name: v for name, v in attrs.items() if v is not None})


def _reused(counts: Meshes, power: PowerLike | CambPower | None) -> TracerBias | None:
    """The measurement that these meshes record, if any."""
    attrs = counts.attrs
    if not isinstance(attrs.get("bias_exponent_error"), Real):
        return None
    names = ("exponent", "large_scale", "exponent_error", "large_scale_error", "prior_power")
    values: dict[str, Any] = {
        name: positive(attrs.get(f"bias_{name}"), f"{counts.source}: bias_{name}") for name in names
    }
    columns = (np.ravel(attrs.get(name, [])).tolist() for name in _BY_REDSHIFT)
    bias = TracerBias(**values, by_redshift=tuple(zip(*columns, strict=False)))
    _log.info(
        f"{counts.source}: using the exponent {bias.exponent:.3f} ± {bias.exponent_error:.3f} that "
        "was measured as it was gridded, which rests on the prior's amplitude"
    )
    if (prior := prior_power(power, attrs, needed=False, light_cone=True)) is not None:
        change = math.sqrt(typical_power(prior, attrs) / values["prior_power"])
        if abs(change - 1) > _OTHER_AMPLITUDE:
            warn(
                f"the bias of {counts.source} was measured against another P(k); against this "
                f"prior it would be about {bias.large_scale / change:.2f}, not "
                f"{bias.large_scale:.2f}. Grid it with the same --power"
            )
    return bias


def _at_the_data(bias: TracerBias, counts: Meshes) -> TracerBias:
    """A table's typical values are those at the data's redshift, and a box has no others."""
    redshift, survey = data_redshift(counts.attrs), Survey.of(counts.attrs)
    if redshift is None:
        raise InputError(
            f"{counts.source} states no redshift, so a bias cannot follow one; give one number, "
            "as in --bias-exponent=1.2"
        )
    low, high = redshift, redshift
    if survey is not None and survey.redshift_range is not None:
        low, high = survey.redshift_range
    if bias.exponent_error is None:
        first, last = bias.by_redshift[0][0], bias.by_redshift[-1][0]
        if max(first - low, high - last) > _SHORT_TABLE * (high - low):
            warn(
                f"the table of the bias runs from z = {first:.3g} to {last:.3g}, but "
                f"{counts.source} from {low:.3g} to {high:.3g}; its end values are kept beyond"
            )
        exponent, b = float(bias.exponent_at(redshift)), float(bias.large_scale_at(redshift))
        bias = replace(bias, exponent=exponent, large_scale=b)
    return bias if survey is not None else replace(bias, by_redshift=())
