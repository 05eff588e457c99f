"""A measured bias, several tracers and the light cone, against the matter behind them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.table import Table
from scipy import fft
from scipy.ndimage import gaussian_filter

import daskrecon as dr
from benchmarks.cases import field, real_file
from benchmarks.harness import Row, best_seconds
from daskrecon.reconstruction.solving import build_prior
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.sky.survey import Cosmology

_POWER = dr.read_power(dr.demo_data().power)
_2MRS = {"cell": 4, "mask_from_galaxies": True, "zmax": 0.053, "to_cmb": True, "real_space": True}


def _distances(grid: dr.Grid) -> np.ndarray:
    x, y, z = np.ix_(*map(grid.centres, range(3)))
    return np.sqrt(x * x + y * y + z * z)


def _gaussian_fields(grid: dr.Grid, power: Any, count: int) -> Iterator[tuple[np.ndarray, float]]:
    """Draws of s − μ from the lognormal prior, each with its variance."""
    space = Workspace(np.zeros(grid.shape), "zeros", grid, "float32", (1, 1))
    prior = build_prior(power, space, lognormal=True, cell_average=True)
    root = np.sqrt(prior.covariance.eigenvalues[0].value)
    for seed in range(count):
        white = np.random.default_rng(seed).standard_normal(grid.shape, np.float32)
        yield fft.irfftn(fft.rfftn(white) * root, grid.shape), prior.variance


def _against(result: Any, truth: np.ndarray, radius: float, where: np.ndarray) -> tuple[Any, ...]:
    """D_Euc, the slope of the truth on the map, and the map's mean less the truth's."""
    cells = radius / result.grid.cell_size[0]
    ours, true = (
        gaussian_filter(np.asarray(mesh), cells, mode="wrap")[where]
        for mesh in (result.delta, truth)
    )
    return np.sqrt(np.mean((ours - true) ** 2)), np.polyfit(ours, true, 1)[0], np.mean(ours - true)


def bias_of_haloes(quick: bool) -> Iterator[Row]:
    """Three samples of galaxies in haloes, seen from the centre of their box."""
    galaxies = Table.read(real_file("nbody/haloes_250_sky.fits"))
    _, halo, members = np.unique(galaxies["halo"], return_inverse=True, return_counts=True)
    matter = np.asarray(dr.coarsen(dr.read_meshes(real_file("nbody/haloes_250.h5"))["counts"], 2))
    matter = matter / matter[_distances(dr.Grid(64, 250, -125)) < 118].mean() - 1
    samples = {
        "all galaxies": (members[halo] > 0, 0.115),
        "those in groups of 3 or more": (members[halo] >= 3, 0.22),
        "those alone in their haloes": (members[halo] == 1, 0.20),
    }
    sky = {"full_sky": True, "selection": "flat", "zmax": 0.04, "omega_m": 0.25, "cell": 250 / 64}
    for name, (rows, target) in list(samples.items())[: 1 if quick else None]:
        for bias in (None, "auto"):
            given = {"bias": bias, "power": _POWER}
            survey = dr.grid_survey(
                galaxies[rows]["RA", "DEC", "Z"], real_space=True, **sky, **given
            )
            result = dr.reconstruct(survey, estimate="mean", **given)
            first = np.rint(np.add(result.grid.origin, 125) / sky["cell"]).astype(int)
            cells = ((i + np.arange(n)) % 64 for i, n in zip(first, result.grid.shape, strict=True))
            near = _distances(result.grid) < 100
            distance, _, mean = _against(result, matter[np.ix_(*cells)], 8, near)
            if bias is None:
                yield Row(f"{name}, unit bias: D_Euc on 8 Mpc/h", distance)
                continue
            yield Row(f"{name}: large-scale bias", result.attrs["bias_large_scale"])
            yield Row(f"{name}: exponent", result.attrs["bias_exponent"])
            yield Row(f"{name}: D_Euc on 8 Mpc/h", distance, at_most=target)
            yield Row(f"{name}: error of the mean δ", abs(mean), at_most=0.03)


def bias_of_mocks(quick: bool) -> Iterator[Row]:
    """Lognormal mocks of 29,000 galaxies, under a mask and a steep selection."""
    grid = dr.Grid(96, 384, -192)
    (x, y, z), r = np.ix_(*map(grid.centres, range(3))), _distances(grid)
    seen = (np.abs(z) > 0.17 * r) & (r < 170) & ~((x > 0) & (y > 0) & (z > 0))
    completeness = (np.exp(-((r / 90) ** 2)) * seen).astype(np.float32)
    axes = (2 * np.pi * of(96, 4.0) for of in (fft.fftfreq, fft.fftfreq, fft.rfftfreq))
    k = np.sqrt(sum(axis**2 for axis in np.ix_(*axes)))
    band, rng = (k > 0.02) & (k < 0.15), np.random.default_rng(0)
    found: dict[float, list[tuple[Any, ...]]] = {0.85: [], 1.0: [], 1.4: []}
    for unknown, variance in _gaussian_fields(grid, _POWER, 3 if quick else 60):
        for exponent, rows in found.items():
            tracers = np.exp(exponent * unknown - exponent**2 * variance / 2)
            power = np.abs(fft.rfftn(tracers)[band]) ** 2 * grid.cell_volume / grid.size
            arrays = {
                "counts": rng.poisson(0.6 * completeness * tracers),
                "completeness": completeness,
            }
            bias = dr.measure_bias(dr.Meshes(grid, arrays), _POWER)
            gain = np.mean(power / _POWER(k[band]))
            rows.append((gain, bias.large_scale, bias.large_scale_error, bias.exponent))
    for exponent, rows in found.items():
        gain, b, error, alpha = np.transpose(rows)
        pooled, name = np.sqrt(gain.mean()), f"exponent {exponent:g}"
        yield Row(f"{name}: bias of the pooled power", pooled)
        yield Row(f"{name}: mean measured bias", b.mean())
        yield Row(f"{name}: off by", abs(b.mean() / pooled - 1), at_most=0.05)
        yield Row(f"{name}: scatter of the bias", b.std(ddof=1))
        yield Row(f"{name}: mean stated error", error.mean())
        yield Row(f"{name}: error off by", abs(error.mean() / b.std(ddof=1) - 1), at_most=0.3)
        yield Row(f"{name}: mean exponent found", alpha.mean())


def two_tracers(quick: bool) -> Iterator[Row]:
    """Each covers two thirds of an N-body box, and they share the middle third."""
    truth = field(32 if quick else 64)
    grid, matter = truth.grid, np.asarray(truth["counts"])
    x = np.broadcast_to(grid.centres(0)[:, None, None] / grid.box[0], grid.shape)
    parts = {0.85: x < 2 / 3, 1.4: x > 1 / 3}
    tracers = []
    for seed, (exponent, part) in enumerate(parts.items()):
        options = {"seed": seed, "completeness": part, "bias_exponent": exponent}
        # Without its attributes, a mock keeps its true n̄ to itself.
        tracers.append(dr.Meshes(grid, dr.mock(matter, grid, 40_000, **options).arrays))
    delta, both = matter / matter.mean() - 1, parts[0.85] & parts[1.4]
    for name, biases in (("given", list(map(dr.PowerLawBias, parts))), ("measured", ["auto"] * 2)):
        options = {"power": _POWER, "estimate": "mean"}
        joint, alone = dr.reconstruct(tracers, bias=biases, **options), []
        for i, (exponent, part) in enumerate(parts.items()):
            label = f"{name} exponents, tracer of {exponent:g}"
            own = dr.reconstruct(tracers[i], bias=biases[i], **options)
            alone.append(_against(own, delta, 8, both)[0])
            yield Row(f"{label}: exponent", joint.attrs["bias_exponent"][i])
            for where, cells in (("its footprint", part), ("its own third", part & ~both)):
                slope = _against(joint, delta, 8, cells)[1]
                yield Row(f"{label}: slope in {where}", slope)
                yield Row(f"{label}: off 1 by", abs(slope - 1), at_most=0.15)
            yield Row(f"{label}: D_Euc alone, where they overlap", alone[-1])
        together = _against(joint, delta, 8, both)[0]
        yield Row(f"{name} exponents: joint D_Euc there", together, at_most=min(alone))


def light_cone(quick: bool) -> Iterator[Row]:
    """A lognormal cone 20° wide from z = 0.4 to 1.6, with 2e-4 galaxies in a (Mpc/h)³."""
    cosmology, cell = Cosmology(0.25), 48 if quick else 16
    near, far = cosmology.distances([0.4, 1.6])
    grid = dr.Grid(np.array([2304, 1152, 1152]) // cell, (2304, 1152, 1152), (1008, -576, -576))
    (x, y, z), r = np.ix_(*map(grid.centres, range(3))), _distances(grid)
    seen = (np.maximum(np.abs(y), np.abs(z)) < 0.176 * x) & (r > near) & (r < far)
    redshift, epoch = cosmology.distances.redshift(r), 1.1
    growth = cosmology.growth(redshift) / cosmology.growth(epoch)
    power = dr.PowerSpectrum(_POWER.k, _POWER.power * cosmology.growth(epoch) ** 2, redshift=epoch)
    [(unknown, variance)] = _gaussian_fields(grid, power, 1)
    s = growth * unknown - growth**2 * variance / 2
    attrs = {"frame": "equatorial", "omega_m": 0.25, "redshift": epoch, "real_space": True}
    attrs |= {"redshift_range": [0.4, 1.6], "distance_range": [near, far]}
    rising = 1.2 / cosmology.growth(redshift) ** 0.8
    cases = (
        ("unit bias, one epoch", 1.0, {}),
        ("unit bias", 1.0, {"light_cone": True}),
        ("a rising bias, measured", rising, {"light_cone": True, "bias": "auto"}),
    )
    for name, exponent, options in cases:
        tracers = np.exp(exponent * s - exponent * (exponent - 1) * growth**2 * variance / 2)
        counts = np.random.default_rng(1).poisson(2e-4 * grid.cell_volume * seen * tracers)
        survey = dr.Meshes(grid, {"counts": counts, "completeness": seen}, attrs)
        result = dr.reconstruct(survey, power=power, estimate="mean", **options)
        for low in (0.4, 0.7, 1.0, 1.3):
            shell = seen & (redshift > low) & (redshift < low + 0.3)
            slope = _against(result, np.expm1(s), cell, shell)[1]
            yield Row(f"{name}: slope from z = {low:g}", slope)
            if options:
                yield Row(f"{name}: off 1 by", abs(slope - 1), at_most=0.1)


def bias_of_2mrs(quick: bool) -> Iterator[Row]:
    """The real survey in real space: its bias by distance, its net flow, and what auto costs."""
    table = real_file("catalogues/2MRS_group_member_catalog.dat")

    def run(bias: Any) -> dr.Reconstruction:
        options = _2MRS | ({"cell": 8} if quick else {})
        survey = dr.grid_survey(table, bias=bias, power=_POWER, **options)
        return dr.reconstruct(survey, bias=bias, power=_POWER, estimate="mean")

    for name, bias in (("exponent 2", dr.PowerLawBias(2)), ("measured bias", "auto")):
        result = run(bias)
        flow, r = dr.velocity(result), _distances(result.grid)
        places = np.ix_(*map(result.grid.centres, range(3)))
        outward = sum(np.asarray(flow[f"v{a}"]) * p for a, p in zip("xyz", places, strict=True)) / r
        speed = abs(outward[np.abs(r - 100) < 4].mean())
        yield Row(f"2MRS, {name}: mean radial flow at 100 Mpc/h", speed, "km/s", at_most=60)
    attrs = result.attrs
    yield Row("2MRS: large-scale bias", attrs["bias_large_scale"])
    for z in (0.01, 0.03, 0.05):
        b = np.interp(z, attrs.get("bias_redshifts", [0]), attrs.get("bias_large_scales", [np.nan]))
        yield Row(f"2MRS: bias at z = {z}", b)
    given = (None, dr.PowerLawBias(attrs["bias_exponent"]), "auto")
    unit, fixed, auto = best_seconds(
        *(lambda b=b: run(b) for b in given), repeats=1 if quick else 2
    )
    yield Row("2MRS: time with auto, over that with its exponent given", auto / fixed, at_most=1.5)
    yield Row("2MRS: time with auto, over that with unit bias", auto / unit, at_most=1.5)


BENCHMARKS = [bias_of_haloes, bias_of_mocks, two_tracers, light_cone, bias_of_2mrs]
