"""The tutorial's survey: what an observer at the centre of a small periodic box would see."""

from dataclasses import dataclass

import numpy as np

from daskrecon.analysis.mocks import mock
from daskrecon.analysis.resampling import smooth
from daskrecon.core.meshes import Meshes
from daskrecon.engine import runtime
from daskrecon.flows.linear import linear_flow
from daskrecon.sky.coordinates import DEFAULT_OMEGA_M, SPEED_OF_LIGHT, angles_of, rotate, rotation
from daskrecon.sky.survey import Cosmology

Columns = dict[str, np.ndarray]

TABLES = ("galaxies.csv", "dwarfs.csv", "distances.csv", "supernovae.csv")
_LARGEST_REDSHIFT = 0.04
_LOWEST_LATITUDE = 10.0
_SMOOTHING = 4.0
# km/s at the mean density. It rises as (1 + δ)^⅓, which draws clusters out into fingers of God.
_DISPERSION = 80.0
_MODULUS_ERROR = 0.15
_HUBBLE = 0.7


@dataclass(frozen=True)
class _Tracer:
    """`in_box` galaxies follow (1+δ)^`exponent`, and exp(−(r/`depth`)²) of them are seen."""

    in_box: int
    exponent: float
    depth: float
    declinations: tuple[float, float]
    seed: int


_GALAXIES = _Tracer(160_000, exponent=1.2, depth=90.0, declinations=(-45, 90), seed=1)
_DWARFS = _Tracer(200_000, exponent=0.85, depth=80.0, declinations=(-90, 20), seed=2)
_HOSTS = _Tracer(12_000, exponent=1.0, depth=80.0, declinations=(-45, 90), seed=3)
_SUPERNOVAE = 300


def mock_survey(matter: Meshes) -> dict[str, Columns]:
    """The columns of each of the `TABLES`, drawn from a mesh of particle counts.

    Each has RA, DEC and Z, and most have a column `true_…` that no real survey has. Distances and
    flows are those of the default cosmology. Computes, and holds whole meshes.
    """
    universe = _Universe(matter)
    galaxies, dwarfs, hosts = map(universe.observe, (_GALAXIES, _DWARFS, _HOSTS))
    supernovae = {name: column[:_SUPERNOVAE] for name, column in hosts.items()}
    measured = {name: column[_SUPERNOVAE:] for name, column in hosts.items()}

    distance = universe.cosmology.distances(measured["true_z_cosmological"])
    modulus = 25 + 5 * np.log10(distance * (1 + measured["Z"]) / _HUBBLE)
    errors = np.full_like(modulus, _MODULUS_ERROR)
    measured |= {"DM": np.random.default_rng(0).normal(modulus, errors), "e_DM": errors}

    def table(columns: Columns, *more: str) -> Columns:
        return {name: columns[name].round(6) for name in ("RA", "DEC", "Z", *more)}

    tables = (
        table(galaxies, "true_delta_4"),
        table(dwarfs, "true_delta_4"),
        table(measured, "DM", "e_DM"),
        table(supernovae, "true_z_cosmological"),
    )
    return dict(zip(TABLES, tables, strict=True))


class _Universe:
    """A density field with its linear flow."""

    def __init__(self, matter: Meshes) -> None:
        self.grid, self.counts = matter.grid, matter["counts"]
        self.cosmology = Cosmology(DEFAULT_OMEGA_M)
        delta = (self.counts / self.counts.mean() - 1).astype(np.float32)
        rate = self.cosmology.growth_rate(0) * self.cosmology.expansion_rate(0)
        flow = linear_flow(delta, self.grid, rate, _SMOOTHING)
        smoothed = smooth(delta, self.grid, _SMOOTHING)
        self.delta, self.smoothed, *self.flow = runtime.compute(delta, smoothed, *flow)

    def observe(self, tracer: _Tracer) -> Columns:
        """The tracer's galaxies within the footprint and the redshift limit, in random order."""
        drawn = mock(
            self.counts,
            self.grid,
            tracer.in_box,
            seed=tracer.seed,
            radial_scale=tracer.depth,
            bias_exponent=tracer.exponent,
        )
        (counts,) = runtime.compute(drawn["counts"])
        rng = np.random.default_rng(tracer.seed)
        cells = rng.permutation(np.repeat(np.argwhere(counts), counts[counts > 0], axis=0))
        at = tuple(cells.T)
        from_corner = (cells + rng.random(cells.shape)) * self.grid.cell_size
        positions = from_corner - np.divide(self.grid.box, 2)
        distance = np.linalg.norm(positions, axis=1)
        towards = positions / distance[:, None]

        speed = rng.normal(0, _DISPERSION * np.cbrt(1 + self.delta[at]))
        speed += sum(part[at] * towards[:, axis] for axis, part in enumerate(self.flow))
        cosmological = self.cosmology.distances.redshift(distance)
        redshift = (1 + cosmological) * (1 + speed / SPEED_OF_LIGHT) - 1

        ra, dec = angles_of(towards)
        _, latitude = angles_of(rotate(towards, rotation("equatorial", "galactic")))
        south, north = tracer.declinations
        seen = (np.abs(latitude) > _LOWEST_LATITUDE) & (south < dec) & (dec < north)
        seen &= (redshift > 0) & (redshift < _LARGEST_REDSHIFT)
        columns = {
            "RA": ra,
            "DEC": dec,
            "Z": redshift,
            "true_delta_4": self.smoothed[at],
            "true_z_cosmological": cosmological,
        }
        return {name: column[seen] for name, column in columns.items()}
