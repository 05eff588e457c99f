import threading
import warnings

import dask
import dask.array as da
import numpy as np
import pytest

import daskrecon as dr
from daskrecon.engine import runtime
from daskrecon.gridding import strategy
from daskrecon.gridding.kernels import Stencil
from daskrecon.gridding.paint import _Accumulator
from daskrecon.gridding.particles import as_catalog

SCHEMES = ["ngp", "cic", "tsc", "pcs"]
GRID = dr.Grid((9, 6, 7), (90.0, 45.0, 100.0), (-20.0, 0.0, 5.0))
UNEVEN = ((1, 5, 3), (4, 2))
RANDOM = np.random.default_rng(1)
POSITIONS = GRID.origin + RANDOM.uniform(-0.015, 1.015, (3000, 3)) * GRID.box
WEIGHTS = RANDOM.uniform(0, 2, 3000)


def window(scheme, s):
    """Each scheme's weight at a distance of s cells, as textbooks give it."""
    a = abs(s)
    return {
        "ngp": ((s >= -0.5) & (s < 0.5)) * 1.0,
        "cic": np.maximum(1 - a, 0),
        "tsc": np.where(a < 0.5, 0.75 - a**2, np.maximum(1.5 - a, 0) ** 2 / 2),
        "pcs": np.where(a < 1, (4 - 6 * a**2 + 3 * a**3) / 6, np.maximum(2 - a, 0) ** 3 / 6),
    }[scheme]


def shares(positions, grid, scheme):
    """For each axis, the dense (particle, cell) matrix of weights, summed over periodic images."""
    for axis, h in enumerate(grid.cell_size):
        s = (positions[:, axis, None] - grid.centres(axis)) / h
        yield sum(window(scheme, s + image * grid.shape[axis]) for image in range(-3, 4))


def reference(positions, grid, scheme, weights=None):
    weights = np.ones(len(positions)) if weights is None else weights
    return np.einsum("p,pi,pj,pk->ijk", weights, *shares(positions, grid, scheme))


@pytest.fixture(params=["whole", "routed"])
def regime(request, monkeypatch):
    """Both memory regimes, each with several batches in a lane."""
    monkeypatch.setattr(strategy, "_BATCH_ROWS", 500)
    if request.param == "routed":
        monkeypatch.setattr(strategy, "_MESH_SHARE", 0)
        monkeypatch.setattr(strategy, "_LARGEST_ROUTED_BYTES", 4000)
    return request.param


def of_unknown_length(array, rows=400):
    lazy = da.from_array(array, chunks=(rows, *array.shape[1:]))
    return lazy[da.ones(len(array), dtype=bool, chunks=rows)]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_painting_matches_dense_windows(scheme, regime, scheduler):
    positions = da.from_array(POSITIONS, chunks=(370, 2))
    mesh = dr.paint(positions, GRID, scheme=scheme, weights=WEIGHTS, chunks=UNEVEN)
    assert mesh.chunks[:2] == UNEVEN
    mesh = mesh.compute()
    np.testing.assert_allclose(mesh, reference(POSITIONS, GRID, scheme, WEIGHTS), rtol=1e-11)
    assert mesh.sum() == pytest.approx(WEIGHTS.sum(), rel=1e-13)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_readout_matches_dense_windows_and_is_the_adjoint(scheme, regime, scheduler):
    mesh = np.random.default_rng(2).normal(size=GRID.shape)
    lazy = da.from_array(mesh, chunks=(*UNEVEN, 7))
    values = dr.readout(lazy, GRID, of_unknown_length(POSITIONS), scheme=scheme).compute()
    expected = np.einsum("ijk,pi,pj,pk->p", mesh, *shares(POSITIONS, GRID, scheme))
    np.testing.assert_allclose(values, expected, atol=1e-12)
    painted = dr.paint(POSITIONS, GRID, scheme=scheme, weights=WEIGHTS).compute()
    assert values @ WEIGHTS == pytest.approx(np.vdot(mesh, painted), rel=1e-11)


def test_meshes_narrower_than_the_stencil(regime):
    grid = dr.Grid((2, 1, 3), GRID.box, GRID.origin)
    mesh = dr.paint(POSITIONS, grid, scheme="pcs", weights=WEIGHTS, chunks=(2, 1))
    np.testing.assert_allclose(mesh, reference(POSITIONS, grid, "pcs", WEIGHTS))


def test_counts_are_exact_for_any_partitioning(regime):
    expected = reference(POSITIONS, GRID, "ngp")
    with_empty = da.from_array(POSITIONS, chunks=((0, 1, 2999, 0), 3))
    for positions in (
        POSITIONS,
        np.asfortranarray(POSITIONS),
        with_empty,
        of_unknown_length(POSITIONS),
    ):
        for chunks in ((1, 1), (9, 6)):
            counts = dr.paint(positions, GRID, chunks=chunks).compute()
            assert counts.dtype == np.int64
            np.testing.assert_array_equal(counts, expected)
    assert not dr.paint(np.empty((0, 3)), GRID).compute().any()


def test_cell_edges_and_the_faces_of_the_box():
    x = np.array([0, -1e-6, 500, np.nextafter(np.float32(500), 0), 150, 501], np.float32)
    cells = dr.readout(
        np.arange(10.0).reshape(10, 1, 1), dr.Grid((10, 1, 1), 500), np.stack([x] * 3, 1)
    )
    assert cells.compute().tolist() == [0, 9, 0, 9, 3, 0]


def test_counts_pass_32_bits():
    stencil = Stencil(dr.Grid(1, 1), "ngp")
    almost_full = _Accumulator(stencil, np.full((1, 1, 1), 2**32 - 2, np.uint32), 2**32 - 2)
    almost_full.add(0, np.zeros((5, 3)), None)
    assert almost_full.mesh.item() == 2**32 + 3


def test_shuffled_particles_are_sorted_with_their_weights():
    grid, random = dr.Grid(130, 1.0), np.random.default_rng(4)
    positions, weights = random.random((2**16, 3)), random.random(2**16)
    in_short_runs = da.from_array(positions, chunks=(2**15, 3))
    sorted_first, plain = (
        dr.paint(p, grid, scheme="cic", weights=weights).compute()
        for p in (positions, in_short_runs)
    )
    np.testing.assert_allclose(sorted_first, plain, rtol=1e-12)


def test_partitions_are_made_once_and_few_are_alive(regime):
    made, alive, most, lock = [], [0], [0], threading.Lock()

    class Tracked(np.ndarray):
        def __del__(self):
            with lock:
                alive[0] -= 1

    def make(block_id):
        with lock:
            made.append(block_id[0])
            alive[0] += 1
            most[0] = max(most[0], alive[0])
        return POSITIONS[:20].view(Tracked)

    positions = da.map_blocks(make, chunks=((20,) * 200, (3,)), meta=np.empty((0, 3)))
    with dask.config.set(num_workers=2):
        mesh = dr.paint(positions, GRID, chunks=(3, 1))
        assert not made
        assert mesh.sum().compute() == 4000
    assert sorted(made) == list(range(200))
    assert most[0] <= 4


def test_a_task_that_partitions_share_runs_once(regime):
    calls = []
    whole = dask.delayed(lambda: calls.append(1) or POSITIONS)()
    positions = da.from_delayed(whole, POSITIONS.shape, float).rechunk((300, 3))
    np.testing.assert_array_equal(dr.paint(positions + 0, GRID), reference(POSITIONS, GRID, "ngp"))
    assert len(calls) == 1


def test_a_graph_of_plain_tuples(regime):
    tasks = {("raw", i): POSITIONS[1000 * i : 1000 * (i + 1)] for i in range(3)}
    tasks |= {("copy", i): (np.concatenate, [("raw", i)]) for i in range(3)}
    tasks |= {("rows", i, 0): ("copy", i) for i in range(3)}
    positions = da.Array(tasks, "rows", ((1000,) * 3, (3,)), float)
    np.testing.assert_array_equal(dr.paint(positions, GRID), reference(POSITIONS, GRID, "ngp"))


def test_positions_held_or_shuffled_by_a_cluster(client, regime):
    lazy = da.from_array(POSITIONS, chunks=(500, 3)) + 0
    scattered = da.from_delayed(
        dask.delayed(np.copy)(client.scatter(POSITIONS, hash=False)), POSITIONS.shape, float
    )
    shuffled = lazy.rechunk((3000, 1), method="tasks").rechunk((700, 3), method="p2p")
    plain = {("rows", 0, 0): (np.copy, client.scatter(POSITIONS, hash=False))}
    plain = da.Array(plain, "rows", ((3000,), (3,)), float)
    meshes = [dr.paint(rows, GRID) for rows in (lazy.persist(), scattered, shuffled, plain)]
    del scattered, plain
    for mesh in meshes:
        np.testing.assert_array_equal(mesh.compute(), reference(POSITIONS, GRID, "ngp"))


def test_the_planner_routes_what_does_not_fit(monkeypatch):
    monkeypatch.setattr(runtime, "resources", lambda: runtime.Resources(2, 1, 3 * 2**29, True))
    many, few = (as_catalog(da.zeros((n, 3), chunks=(2**20, 3))) for n in (10**9, 10**4))
    assert not strategy.plan_painting(many, dr.Grid(256, 1), "tsc").routed
    assert strategy.plan_painting(many, dr.Grid(1024, 1), "ngp").routed
    assert strategy.plan_readout(many, 4 * 1024**3).routed
    monkeypatch.setattr(runtime, "resources", lambda: runtime.Resources(1, 8, 2**40))
    assert not strategy.plan_painting(many, dr.Grid(1024, 1), "ngp").routed
    assert strategy.plan_painting(few, dr.Grid(1024, 1), "ngp").routed


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("positions", np.nan, "position in row 2500 .* NaN"),
        ("positions", -np.inf, "position in row 2500 .* infinite"),
        ("positions", 1e30, "far outside the box.*length_unit="),
        ("positions", -60, "far outside the box.*origin="),
        ("weights", -1, "weight in row 2500 .* negative"),
        ("weights", np.nan, "weight in row 2500 .* NaN"),
    ],
)
def test_bad_rows(column, value, message, regime):
    columns = {"positions": POSITIONS.copy(), "weights": WEIGHTS.copy()}
    columns[column][2500] = value
    catalog = dr.Catalog(
        source="halos.npy", **{name: da.from_array(a, chunks=700) for name, a in columns.items()}
    )
    with pytest.raises(dr.InputError, match=rf"halos\.npy: .*{message}"):
        dr.paint(catalog, GRID).compute()


def test_a_wrong_box_is_a_warning_and_a_padded_one_is_not(scheduler):
    unit = np.random.default_rng(5).random((500, 3))
    for box, message in ((1000, "only a corner"), (2, "only a corner"), (0.9, "overhang")):
        with pytest.warns(dr.DaskreconWarning, match=message):
            dr.paint(unit, dr.Grid(4, box)).compute()
    with warnings.catch_warnings(action="error", category=dr.DaskreconWarning):
        dr.paint(unit, dr.Grid(4, 2, -0.5)).compute()
        dr.paint(unit[:3], dr.Grid(4, 1000)).compute()


@pytest.mark.parametrize(
    ("particles", "options", "message"),
    [
        (POSITIONS.T, {}, r"shape \(n, 3\)"),
        ([["a", "b", "c"]], {}, "real numbers"),
        (POSITIONS, {"scheme": "sph"}, "one of ngp"),
        (POSITIONS, {"weights": WEIGHTS[1:]}, "2999 weights for 3000"),
        (dr.Catalog(positions=da.ones((2, 3)), coordinates="radec-z"), {}, "sky coordinates"),
    ],
)
def test_bad_arguments(particles, options, message):
    with pytest.raises(dr.InputError, match=message):
        dr.paint(particles, GRID, **options)


def test_weights_in_memory_for_a_catalogue_of_unknown_length():
    mesh = dr.paint(of_unknown_length(POSITIONS), GRID, weights=WEIGHTS)
    np.testing.assert_allclose(mesh, reference(POSITIONS, GRID, "ngp", WEIGHTS))


def test_subsample_depends_on_the_seed_and_the_row_alone(scheduler):
    def rows(positions, fraction=0.3, seed=1):
        catalog = dr.Catalog(positions=positions, weights=np.arange(3000))
        part = dr.subsample(catalog, fraction, seed=seed)
        kept, numbers = dask.compute(part.positions, part.weights)
        np.testing.assert_array_equal(kept, POSITIONS[numbers])
        return set(numbers)

    chosen = rows(POSITIONS)
    assert abs(len(chosen) - 900) < 4 * np.sqrt(3000 * 0.3 * 0.7)
    assert (
        rows(da.from_array(POSITIONS, chunks=(701, 3)))
        == rows(of_unknown_length(POSITIONS))
        == chosen
    )
    assert rows(POSITIONS, fraction=0.1) < chosen
    assert len(rows(POSITIONS, seed=2) & chosen) < 400
    with pytest.raises(dr.InputError, match="fraction"):
        dr.subsample(POSITIONS, 10, seed=1)


@pytest.mark.parametrize("chunks", [-1, (5, 4, 2), (1, 9, 6)])
def test_coarsening_equals_painting_on_the_coarse_grid(chunks):
    fine, coarse = (dr.Grid(shape, GRID.box, GRID.origin) for shape in ((12, 9, 6), (4, 3, 2)))
    counts = dr.paint(POSITIONS, fine).rechunk(chunks)
    expected = reference(POSITIONS, coarse, "ngp")
    np.testing.assert_array_equal(dr.coarsen(counts, 3), expected)
    np.testing.assert_allclose(dr.coarsen(counts.astype("f4"), 3, mean=True), expected / 27, 1e-6)
    for factor in (0, 2, 1.5):
        with pytest.raises(dr.InputError, match="divides every side"):
            dr.coarsen(counts, factor)


def test_coarsening_does_not_overflow_small_integers():
    assert dr.coarsen(np.full((2, 2, 2), 255, np.uint8), 2).compute().item() == 2040


def test_a_data_frame_is_read_by_name():
    import pandas as pd

    frame = pd.DataFrame({"Z": [2.5], "mass": [9.0], "x": [0.5], "y": [1.5]})
    assert dr.paint(frame, dr.Grid(4, 4.0)).compute()[0, 1, 2] == 1
    with pytest.raises(dr.InputError, match="needs x, y and z"):
        dr.paint(frame[["Z", "mass", "x"]], dr.Grid(4, 4.0))
