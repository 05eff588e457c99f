import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from snapshot_files import write_binary, write_set

import daskrecon as dr

POSITIONS = np.random.default_rng(0).uniform(0, 100, (2000, 3)).astype(np.float32)


def histogram(shape):
    return np.histogramdd(POSITIONS.astype(float), shape, [(0, 100)] * 3)[0]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_set(tmp_path / "snap", POSITIONS, 3)
    np.save("table.npy", POSITIONS)
    return tmp_path


@pytest.fixture
def grid(cli, folder):
    """Run `daskrecon grid`, and open what it wrote."""

    def run(arguments, output="out.h5"):
        result = cli("grid", *arguments.split(), "-o", output)
        assert result.status == 0, result.err
        return dr.read_meshes(output)

    return run


@pytest.mark.parametrize(
    ("arguments", "box", "peak", "place", "squares"),
    [
        ("disperse_simu_32_id.gad", 50, 875, (3, 12, 8), 2866654),
        ("gadget4_lcdm_gas_z0.hdf5", 50, 456, (9, 6, 3), 2099412),
        ("test_g2_snap.1", 3, 47, (4, 3, 1), 24458),
        ("lcdm_gas_bigendian.dat --box 50", 50, 26, (12, 9, 8), 304240),
        ("swift_g32_randB_withVP.hdf5 --types 0", 2 * np.pi / 3.0856776e24, 13, (8, 0, 6), 268152),
        ("paicos_reduced_snap_247.hdf5 --types 0", 1000, 12515, (6, 3, 10), 12515**2),
        (
            "abacus_Mini_N64_L32_z0_pos.npy --box 32 --origin -16 -16 -16",
            32,
            6595,
            (2, 15, 5),
            252323586,
        ),
        ("../catalogues/Mr19_box.npy --box 420", 420, 1399, (4, 0, 10), 473201930),
    ],
)
def test_real_files(data, grid, arguments, box, peak, place, squares):
    Path("real").symlink_to(data / "snapshots")
    meshes = grid(f"real/{arguments} --mesh 16")
    counts = meshes["counts"].compute()
    assert (counts.max(), counts[place], (counts**2).sum()) == (peak, peak, squares)
    assert meshes.grid.box == pytest.approx((box,) * 3, rel=1e-6, abs=0)
    assert meshes.attrs["particles"] == counts.sum()


def test_real_masses_add_up_to_the_matter_density(data, grid):
    Path("real").symlink_to(data / "snapshots")
    meshes = grid("real/test_g2_snap --types 0 1 4 --weights mass --scheme tsc --mesh 4")
    assert meshes["counts"].sum().compute() == pytest.approx(0.2669 * 27.7537 * 3**3, rel=2e-3)


@pytest.mark.parametrize("output", ["out.h5", "out.zarr"])
def test_a_snapshot_to_a_mesh_file(grid, scheduler, output):
    meshes = grid("--mesh 6 5 4 snap --chunks 2 2", output)
    np.testing.assert_array_equal(meshes["counts"], histogram((6, 5, 4)))
    expected = {"scheme": "ngp", "particles": 2000, "redshift": 0.5, "length_unit": "Mpc/h"}
    assert expected.items() <= meshes.attrs.items()


@pytest.mark.parametrize("mesh_share", [0.4, 0])
def test_text_in_kpc_found_by_a_glob(grid, monkeypatch, mesh_share):
    monkeypatch.setattr("daskrecon.gridding.strategy._MESH_SHARE", mesh_share)
    for i, half in enumerate(np.split(POSITIONS.astype(float) * 1000, 2)):
        np.savetxt(f"part{i}.txt", half)
    meshes = grid("part*.txt --mesh 4 --box 100 --length-unit kpc/h")
    np.testing.assert_array_equal(meshes["counts"], histogram(4))
    assert meshes.attrs["particles"] == 2000


def test_subsample_records_the_number_kept(grid):
    meshes = grid("snap --mesh 4 --subsample 0.25 --subsample-seed 3")
    kept = dr.subsample(POSITIONS, 0.25, seed=3)
    np.testing.assert_array_equal(meshes["counts"], dr.paint(kept, meshes.grid))
    assert meshes.attrs["particles"] == len(kept.positions.compute())


def test_coarsening_and_smoothing_a_mesh_file(grid):
    arrays = {"counts": histogram(8).astype(int), "delta": histogram(8) - 1}
    dr.write_meshes("fine.h5", dr.Grid(8, 100), arrays, {"nbar": 2.0})
    coarse = grid("fine.h5 --coarsen 2")
    np.testing.assert_array_equal(coarse["counts"], histogram(4))
    np.testing.assert_allclose(coarse["delta"], histogram(4) / 8 - 1)
    assert (coarse.grid, coarse.attrs["nbar"]) == (dr.Grid(4, 100), 16)
    smooth = grid("fine.h5 --smoothing 20", "smooth.h5")
    np.testing.assert_allclose(smooth["delta"], dr.smooth(arrays["delta"], smooth.grid, 20))
    assert smooth.attrs["smoothed_by"] == 20


def test_coarsening_averages_neither_errors_nor_masked_data(cli, folder):
    ones, mask = np.ones((4, 4, 4)), np.ones((4, 4, 4))
    mask[0] = 0
    arrays = {"data": np.where(mask, 3, np.nan), "mask": mask, "noise": ones, "s_std": ones}
    dr.write_meshes("fine.h5", dr.Grid(4, 100), arrays)
    assert "leaving out noise and s_std" in cli("grid", "fine.h5", "--coarsen", 2, "-o", "a.h5").err
    coarse = dr.read_meshes("a.h5")
    assert set(coarse.arrays) == {"data", "mask"}
    np.testing.assert_array_equal(coarse["data"], 3 * coarse["mask"])


@pytest.mark.parametrize("mesh", ["--mesh 2 4 5", "--mesh 2,4,5", "--mesh=2 4 5"])
def test_flags_of_several_numbers(grid, mesh):
    meshes = grid(f"--box 101 --origin -1 -.5 0 table.npy {mesh}")
    assert meshes.grid == dr.Grid((2, 4, 5), 101, (-1, -0.5, 0))


def test_a_table_named_twice_is_a_warning(cli, folder):
    result = cli("grid", "table.npy", "t*.npy", "--mesh", 4, "--box", 100, "-o", "out.h5")
    assert "table.npy is named 2 times" in result.err


@pytest.mark.parametrize(
    ("flags", "fault"),
    [
        ("", None),
        ("--scheme cic", "shared among cells by cic"),
        ("--weights 0 --where col1>50", None),
    ],
)
def test_counts_that_are_not_poisson_are_a_warning(cli, grid, flags, fault):
    grid(f"table.npy --mesh 4 --box 100 {flags}")
    result = cli("reconstruct", "out.h5", "--filter", "inverse-weighting", "-o", "field.h5")
    assert result.status == 0
    assert fault in result.err if fault else "warning" not in result.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--tol 2", "below 1"),
        ("--nbar -1", "nbar must be"),
        ("--smoothing -1", "not negative"),
        ("--filter flat", "takes a mesh file"),
    ],
)
def test_reconstruct_checks_its_flags_before_it_paints(cli, folder, flags, message):
    words = "reconstruct table.npy --mesh 4 --box 10 --filter inverse-weighting -o field.h5"
    result = cli(*words.split(), *flags.split())
    assert result.status == 2
    assert message in result.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("snap", "give --mesh"),
        ("snap --mesh 4 4", "one number or three"),
        ("snap --mesh four", "not a valid integer"),
        ("snap --mesh 4 --types 0", "no particles of type 0"),
        ("snap --mesh 4 --coarsen 3", "divides every side"),
        ("snap --mesh 4 --smoothing -1", "not negative"),
        ("snap --mesh 4 --zmax 0.1", "leave out --zmax"),
        ("snap --mesh 4 --subsample 1e-9", "no particles to grid"),
        ("snap table.npy --mesh 4", "table.npy is not a snapshot"),
        ("absent --mesh 4", "absent"),
        ("table.npy --mesh 4", "give --box"),
        ("table.npy --mesh 4 --box 10", "table.npy: positions lie far outside the box"),
        ("table.npy --mesh 4 --box 100 --types 1", "--types does not apply"),
        ("table.npy --mesh 4 --box 100 --length-unit Mpc", "give --hubble"),
        ("table.npy --mesh 4 --box 100 --hubble 0.7", "--hubble would do nothing"),
        ("spoiled --mesh 4", "spoiled, type 1: the position in row 0 (from 0) is NaN"),
        ("mesh.h5 --mesh 2", "already a mesh"),
        ("mesh.h5 mesh.h5", "the only input"),
    ],
)
def test_bad_input_leaves_no_output(cli, folder, arguments, message):
    write_binary(folder / "spoiled", {1: np.full((300, 3), np.nan)})
    dr.write_meshes("mesh.h5", dr.Grid(4, 100), {"counts": histogram(4)})
    result = cli("grid", *arguments.split(), "-o", "out.h5")
    assert (result.status, result.out) == (2, "")
    assert message in result.err
    assert not list(folder.glob("*out.h5"))


def test_a_corner_is_a_warning(cli, folder):
    result = cli("grid", "table.npy", "--mesh", 4, "--box", 1000, "-o", "out.h5")
    assert result.status == 0
    assert "warning: table.npy: the positions fill only a corner" in result.err


def test_the_example_improves_on_its_tracers(folder, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["example"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "snapshot_to_field.py"))
    tracers, field = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    assert field > tracers
    assert dr.read_meshes("field.h5").attrs["converged"]
