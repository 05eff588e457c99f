"""Maps of galaxies in haloes against the matter that they trace, and real space at scale."""

import time
import tracemalloc
from collections.abc import Iterator
from typing import NamedTuple

import dask.array as da
import numpy as np
from astropy.table import Table
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import gaussian_filter

import daskrecon as dr
from benchmarks.cases import real_file
from benchmarks.harness import Row, peak_memory
from daskrecon.flows.groups import find_groups

_CELL, _SCORED_RADIUS, _RADII = 250 / 128, 100, (0, 2, 4, 8)
_SURVEY = {"zmax": 0.04, "omega_m": 0.25}
_HUBBLE = 2997.92458  # Mpc/h
_BIAS = dr.PowerLawBias(1.1)


class _Scores(NamedTuple):
    """D_Euc and r for each smoothing radius, and the haloes' velocities against the flow."""

    distance: dict[int, float]
    correlation: dict[int, float]
    scatter: float
    slope: float
    # The rms error of the galaxies' distances, in Mpc/h, as `readout` places them.
    placing: float


def _directions(galaxies: Table) -> np.ndarray:
    lon, lat = (np.radians(np.asarray(galaxies[name], float)) for name in ("RA", "DEC"))
    return np.column_stack([np.cos(lon) * np.cos(lat), np.sin(lon) * np.cos(lat), np.sin(lat)])


def _near_observer(mesh: np.ndarray, centres: list[np.ndarray]) -> np.ndarray:
    x, y, z = np.meshgrid(*centres, indexing="ij", sparse=True)
    return mesh[x**2 + y**2 + z**2 < _SCORED_RADIUS**2]


def _score(result: dr.Reconstruction, matter: np.ndarray, galaxies: Table) -> _Scores:
    """`matter` is δ in the simulation's box, on the result's cells, about the observer."""
    cell, centres = result.grid.cell_size[0], [result.grid.centres(axis) for axis in range(3)]
    true_centres = [(np.arange(n) + 0.5 - n / 2) * cell for n in matter.shape]
    distance, correlation, delta = {}, {}, np.asarray(result.delta, float)
    for radius in _RADII:
        ours, true = (
            _near_observer(gaussian_filter(mesh, radius / cell, mode="wrap"), places)
            for mesh, places in ((delta, centres), (matter, true_centres))
        )
        distance[radius] = np.sqrt(np.mean((ours - true) ** 2))
        correlation[radius] = ours @ true / np.sqrt((ours @ ours) * (true @ true))

    r = np.asarray(galaxies["true_distance"], float)
    scored = galaxies[(r > 10) & (r < _SCORED_RADIUS)]
    towards, truth = _directions(scored), np.asarray(scored["halo_velocity"], float)
    places = towards * np.asarray(scored["true_distance"])[:, None]
    flow = dr.velocity(result, smoothing=4)
    vectors = np.stack([np.asarray(flow[name]) for name in ("vx", "vy", "vz")], axis=-1)
    radial = np.sum(RegularGridInterpolator(centres, vectors)(places) * towards, axis=1)
    # The matter outside the survey adds a bulk flow and a shear, which are fitted.
    i, j = np.triu_indices(3)
    external = np.column_stack([towards, towards[:, i] * places[:, j]])
    missed = truth - radial
    scatter = np.std(missed - external @ np.linalg.lstsq(external, missed)[0])
    slope = np.linalg.lstsq(np.column_stack([radial, external]), truth)[0][0]

    z = np.asarray(scored["Z"], float)
    found = _HUBBLE * z * (1 - 0.75 * _SURVEY["omega_m"] * z)
    if "real_space" in flow.attrs:
        found = dr.readout_catalog(flow, scored["RA", "DEC", "Z"], groups="none")["distance"]
    placing = np.sqrt(np.mean((np.asarray(found) - scored["true_distance"]) ** 2))
    return _Scores(distance, correlation, scatter, slope, placing)


def _rows(
    name: str,
    scores: _Scores,
    cells: float | None = None,
    smoothed: float | None = None,
    scatter: float | None = None,
) -> Iterator[Row]:
    yield Row(f"{name}: D_Euc of cells", scores.distance[0], at_most=cells)
    yield Row(f"{name}: D_Euc on 4 Mpc/h", scores.distance[4], at_most=smoothed)
    for radius, r in scores.correlation.items():
        yield Row(f"{name}: r {f'on {radius} Mpc/h' if radius else 'of cells'}", r)
    yield Row(f"{name}: velocity scatter", scores.scatter, "km/s", at_most=scatter)
    yield Row(f"{name}: velocity slope", scores.slope)
    if "true" not in name:
        yield Row(f"{name}: rms error of distances", scores.placing, "Mpc/h")


class _Haloes:
    """The mock survey and its truth, from the folder of test data; `quick` takes larger cells."""

    def __init__(self, quick: bool) -> None:
        factor = 4 if quick else 1
        self.cell, self.power = _CELL * factor, dr.demo_data().power
        self.galaxies = Table.read(real_file("nbody/haloes_250_sky.fits"))
        counts = dr.read_meshes(real_file("nbody/haloes_250.h5"))["counts"]
        counts = dr.coarsen(counts, factor).compute()
        self.matter = counts / counts.mean() - 1

    def score(self, galaxies: Table, real_space: bool, **footprint: object) -> _Scores:
        moving = {"real_space": True, "bias": _BIAS} if real_space else {}
        options = _SURVEY | moving | footprint
        survey = dr.grid_survey(galaxies["RA", "DEC", "Z"], cell=self.cell, **options)
        result = dr.reconstruct(survey, power=self.power, bias=_BIAS, estimate="mean")
        return _score(result, self.matter, self.galaxies)


def real_space_accuracy(quick: bool = False) -> Iterator[Row]:
    """A complete survey of the whole sky: in real space, at redshifts, and at true distances."""
    haloes = _Haloes(quick)
    galaxies, whole = haloes.galaxies, {"full_sky": True, "selection": "flat"}
    scores = haloes.score(galaxies, True, **whole)
    yield from _rows("haloes, real space", scores, 5.2, 0.335, 148)
    yield Row(
        "haloes, real space: the slope's distance from 0.95", abs(scores.slope - 0.95), at_most=0.15
    )
    if quick:
        return
    yield from _rows("haloes, redshift space", haloes.score(galaxies, False, **whole))
    hubble = np.asarray(galaxies["true_distance"], float) / _HUBBLE
    galaxies = galaxies.copy()
    galaxies["Z"] = hubble * (1 + 0.75 * _SURVEY["omega_m"] * hubble)
    yield from _rows("haloes, true distances", haloes.score(galaxies, False, **whole))


def real_space_flux_limited(quick: bool = False) -> Iterator[Row]:
    """The same, under the paper's steep selection, which is then fitted, and cut at |b| < 10°."""
    haloes = _Haloes(quick)
    chance = np.exp(-((np.asarray(haloes.galaxies["true_distance"]) / 71) ** 2))
    seen = haloes.galaxies[np.random.default_rng(0).random(chance.size) < chance]
    before, after = (haloes.score(seen, moved, min_latitude=10) for moved in (False, True))
    yield from _rows("thinned, redshift space", before)
    limits = before.distance[0], before.distance[4], before.scatter
    yield from _rows("thinned, real space", after, *limits)


def _clumps(rows: int, seed: int) -> np.ndarray:
    """RA, Dec and z out to 0.25, with a third of the rows in fingers of ten."""
    rng = np.random.default_rng(seed)
    sky = rng.uniform([0, -1, 0], [360, 1, 1], (rows, 3))
    sky[:, 1], sky[:, 2] = np.degrees(np.arcsin(sky[:, 1])), 0.25 * np.cbrt(sky[:, 2])
    members = sky[: rows // 30 * 10]
    centres = np.repeat(members[::10], 10, axis=0)
    sizes = np.column_stack(
        [0.005 / centres[:, 2:], 0.005 / centres[:, 2:], np.full(len(centres), 1e-3)]
    )
    members[:] = centres + rng.normal(size=centres.shape) * sizes
    members[:, 1] = members[:, 1].clip(-90, 90)
    return sky


def real_space_scale(quick: bool = False) -> Iterator[Row]:
    """Ten million galaxies, with groups found, on cells of 8 Mpc/h."""
    parts, rows, cell = (2, 10**4, 50) if quick else (10, 10**6, 8)
    blocks = da.arange(parts, chunks=1)
    positions = blocks.map_blocks(
        lambda part: _clumps(rows, part[0]), chunks=(rows, 3), new_axis=1, meta=np.empty((0, 3))
    )
    catalog = dr.Catalog(positions=positions, coordinates="radec-z")
    for real_space in (False, True):
        started = time.process_time()
        with peak_memory() as peak:
            survey = dr.grid_survey(
                catalog, cell=cell, zmax=0.25, full_sky=True, real_space=real_space
            )
            da.compute(*(mesh.sum() for mesh in survey.arrays.values()))
        name = f"{parts * rows:.0e} galaxies in {'real' if real_space else 'redshift'} space"
        yield Row(f"{name}: CPU time", time.process_time() - started, "s")
        yield Row(f"{name}: peak memory", peak.own / 2**30, "GiB")


def rich_cluster(quick: bool = False) -> Iterator[Row]:
    """Finding groups among 30,000 galaxies and one cluster, which then grows tenfold."""
    rng, costs = np.random.default_rng(0), []
    # The first, small cluster pays for loading the kernels.
    for members in (10, 10**3, 10**4) if quick else (10, 10**5, 10**6):
        cluster = rng.normal([0, 0, 75], [0.5, 0.5, 9], (members, 3))
        points = da.from_array(np.r_[cluster, rng.uniform(-100, 100, (30_000, 3))], -1)
        tracemalloc.start()
        started = time.process_time()
        find_groups(points.astype(np.float32), da.full(len(points), 6.0, chunks=-1)).compute()
        costs.append((time.process_time() - started, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    for name, ratio in zip(("CPU time", "memory"), np.divide(costs[2], costs[1]), strict=True):
        yield Row(f"ten times the members of a cluster: {name}", ratio, "×", at_most=12)


BENCHMARKS = [real_space_accuracy, real_space_flux_limited, real_space_scale, rich_cluster]
