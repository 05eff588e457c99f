import warnings

import fsspec
import h5py
import numpy as np
import pytest
from snapshot_files import write_binary, write_hdf5, write_set

import daskrecon as dr

DARK = np.random.default_rng(3).uniform(0, 100, (300, 3))
MPC, KPC = 3.085678e24, 3.085678e21
SWIFT_CGS = "Conversion factor to CGS (not including cosmological corrections)"


@pytest.mark.parametrize(
    ("header", "of_coordinates", "factor"),
    [
        ({"HubbleParam": 1, "Hubble": 70, "UnitLength_in_cm": MPC}, {}, 0.7),
        ({"HubbleParam": 1, "Hubble": 0.07, "UnitLength_in_cm": KPC}, {"h_scaling": -1}, 7e-4),
        ({"HubbleParam": 1, "Hubble": 100, "UnitLength_in_cm": MPC}, {}, 1),
        ({"HubbleParam": 0.7, "Hubble": 100, "UnitLength_in_cm": MPC}, {}, 1),
        ({"HubbleParam": 0.68, "UnitLength_In_CGS": KPC / 0.68}, {}, 1e-3),
        ({"HubbleParam": 0.68}, {SWIFT_CGS: MPC, "h-scale exponent": 0}, 0.68),
        ({"HubbleParam": 0.68}, {"CGSConversionFactor": KPC, "h-scale-exponent": -1}, 1e-3),
        ({}, {"to_cgs": KPC, "h_scaling": -1}, 1e-3),
        ({}, {"units": "kpc/h"}, 1e-3),
    ],
)
def test_a_stated_unit_is_used(tmp_path, header, of_coordinates, factor):
    path = write_hdf5(tmp_path / "snap.hdf5", {1: DARK}, header=header)
    with h5py.File(path, "r+") as file:
        file["PartType1/Coordinates"].attrs.update(of_coordinates)
    with warnings.catch_warnings(action="error"):
        catalog = dr.read_catalog(path)
    assert catalog.box == pytest.approx((100 * factor,) * 3, rel=1e-9)
    np.testing.assert_allclose(catalog.positions, DARK * factor)


def test_the_box_keeps_the_header_s_unit_where_the_positions_have_another(tmp_path):
    path = write_hdf5(tmp_path / "snap.hdf5", {1: DARK * 1000}, header={"UnitLength_in_cm": MPC})
    with h5py.File(path, "r+") as file:
        file["PartType1/Coordinates"].attrs["to_cgs"] = KPC
    catalog = dr.read_catalog(path)
    assert catalog.box == (100,) * 3
    np.testing.assert_allclose(catalog.positions, DARK)


@pytest.mark.parametrize("name", ["Masses", "Mass", "DynamicalMasses"])
def test_a_particle_s_own_mass_beats_the_table(tmp_path, name):
    path = write_hdf5(tmp_path / "snap.hdf5", {1: DARK})
    with h5py.File(path, "r+") as file:
        file[f"PartType1/{name}"] = DARK[:, 0]
    with pytest.warns(dr.DaskreconWarning, match="mass table gives 1 for type 1"):
        np.testing.assert_array_equal(dr.read_catalog(path, weights="mass").weights, DARK[:, 0])


def test_unequal_masses_are_not_counted_alike_in_silence(tmp_path):
    masses, grid = np.ones(30_000), dr.Grid(2, 100)
    header = {"MassTable": [0] * 6, "UnitLength_in_cm": MPC}

    def zoom(**options):
        particles = {1: np.tile(DARK, (100, 1))}
        write_hdf5(tmp_path / "zoom.hdf5", particles, header=header, own_masses={1: masses})
        return dr.paint(dr.read_catalog(tmp_path / "zoom.hdf5", **options), grid)

    with warnings.catch_warnings(action="error"):
        zoom()
        masses[-50:] = 27
        zoom(weights="mass")
    with pytest.warns(dr.DaskreconWarning, match="factor of 27 .*weights=.mass"):
        zoom()
    mixed = write_binary(tmp_path / "snap", {0: DARK, 1: DARK}, masses=(1, 5, 0, 0, 0, 0))
    with pytest.warns(dr.DaskreconWarning, match="factor of 5 "):
        dr.paint(dr.read_catalog(mixed, types=[0, 1]), grid)


def test_a_type_that_was_left_out_matters_only_if_asked_for(tmp_path, cli):
    counts = [500, 300, 0, 0, 0, 0]
    header = {"NumPart_ThisFile": counts, "NumPart_Total": counts}
    path = write_hdf5(tmp_path / "snap.hdf5", {1: DARK}, header=header)
    np.testing.assert_array_equal(dr.read_catalog(path).positions, DARK)
    assert "type 1: 300" in cli("info", path).out
    with pytest.raises(dr.InputError, match="has no PartType0/Coordinates"):
        dr.read_catalog(path, types=0)


@pytest.mark.parametrize("hdf5", [False, True])
def test_a_set_behind_a_url(tmp_path, hdf5):
    write_set(tmp_path / "snap", DARK, 3, hdf5=hdf5)
    fsspec.filesystem("memory").put(f"{tmp_path}/", f"/{tmp_path.name}/", recursive=True)
    for name in ("", "/snap", "/snap.1*"):
        found = dr.read_catalog(f"memory://{tmp_path.name}{name}").positions
        np.testing.assert_allclose(found, DARK, rtol=1e-6)
