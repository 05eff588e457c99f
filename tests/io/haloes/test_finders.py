"""Halo catalogues, written from their finders' layouts."""

import gzip
import warnings

import fsspec
import h5py
import numpy as np
import pytest

import daskrecon as dr

RANDOM = np.random.default_rng(7)
PLACES, MASSES = RANDOM.uniform(0, 50, (30, 3)).round(4), np.arange(1.0, 31)
PARTS = (slice(0, 0), slice(0, 12), slice(12, 30))
MPC = 3.085678e24

pytestmark = pytest.mark.filterwarnings("error::daskrecon.core.errors.DaskreconWarning")


def write_hdf5(path, attrs, arrays):
    with h5py.File(path, "w") as file:
        for group, values in attrs.items():
            file.require_group(group).attrs.update(values)
        file.update(arrays)
    return path


def write_text(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), fmt="%.10g", header=header, comments="#")
    return path


def subfind(folder, subhaloes="Nsubgroups"):
    for number, part in enumerate(PARTS):
        groups = PLACES[number : number + 1]
        header = {"BoxSize": 5e4, "Redshift": 1.0, "NumFiles": 3, "Ngroups_Total": 3}
        header |= {"Ngroups_ThisFile": 1, f"{subhaloes}_Total": 30}
        arrays = {"Group/GroupPos": groups * 1000}
        if part.stop:
            arrays |= {
                "Subhalo/SubhaloPos": PLACES[part] * 1000,
                "Subhalo/SubhaloMass": MASSES[part],
            }
        write_hdf5(folder / f"fof_subhalo_tab_099.{number}.hdf5", {"Header": header}, arrays)
    return folder / "fof_subhalo_tab_099.1.hdf5", "SubhaloMass"


def gadget4(folder):
    return subfind(folder, "Nsubhalos")


def eagle(folder):
    header = {"BoxSize": 50.0, "Redshift": 1.0, "NumPart_ThisFile": [0] * 6}
    attrs = {
        "Header": header,
        "FOF": {"NTask": 3},
        "Subhalo": {},
        "Units": {"UnitLength_in_cm": MPC},
    }
    for number, part in enumerate(PARTS):
        arrays = {"Subhalo/CentreOfPotential": PLACES[part], "Subhalo/Mass": MASSES[part]}
        write_hdf5(folder / f"eagle_subfind_tab_028.{number}.hdf5", attrs, arrays)
    return folder / "eagle_subfind_tab_028.2.hdf5", "Mass"


def soap(folder):
    header = {"BoxSize": [100.0] * 3, "Redshift": [1.0], "NumSubhalos_ThisFile": [30]}
    attrs = {"Header": header | {"NumPart_ThisFile": [0] * 7}, "Cosmology": {"h": [0.5]}}
    attrs["Units"] = {"Unit length in cgs (U_L)": [MPC]}
    arrays = {"InputHalos/HaloCentre": 2 * PLACES, "SO/200_crit/TotalMass": MASSES}
    arrays["BoundSubhalo/TotalMass"] = 0 * MASSES
    return write_hdf5(
        folder / "halo_properties_0077.hdf5", attrs, arrays
    ), "`SO/200_crit/TotalMass`"


def velociraptor(folder, comoving=0):
    # Physical Mpc are a/h = 0.5/0.8 of comoving Mpc/h.
    factor = 1 if comoving else 0.5 / 0.8
    root = {"Period": 50 * factor, "Time": 0.5, "Length_unit_to_kpc": 1000.0}
    attrs = {"/": root | {"Comoving_or_Physical": comoving}, "SimulationInfo": {"h_val": b"0.8"}}
    for number, part in enumerate(PARTS):
        arrays = dict(zip(("Xc", "Yc", "Zc"), PLACES[part].T * factor, strict=True))
        arrays |= {"Mvir": MASSES[part], "Num_of_files": [3], "Total_num_of_groups": [30]}
        write_hdf5(folder / f"snap_0031.properties.{number}", attrs, arrays)
    return folder / "snap_0031.properties.0", "Mvir"


def comoving_velociraptor(folder):
    return velociraptor(folder, 1)


def rockstar(folder):
    header = "ID DescID Mvir X Y Z\na = 0.5\nOm = 0.3; Ol = 0.7; h = 0.7\nBox size: 50.000 Mpc/h"
    return write_text(folder / "out_7.list", header, MASSES, -MASSES, MASSES, PLACES), "Mvir"


def rockstar_pieces(folder):
    for number, (part, low, high) in enumerate(zip(PARTS, (0, 1, 20), (1, 20, 50), strict=True)):
        header = f"id num_p mvir x y z\na = 0.5\nBounds: ({low}, 0, 0) - ({high}, 50, 50)"
        columns = (*[MASSES[part]] * 3, PLACES[part])
        write_text(folder / f"halos_7.{number}.ascii", header + "\nBox size: 50 Mpc/h", *columns)
    return folder / "halos_7.1.ascii", "mvir"


HLIST = "scale(0) id(1) mmp?(2) mvir(3) x(4) y(5) z(6)\nFull box size = 50.0 Mpc/h"


def hlist(folder):
    return write_text(
        folder / "hlist_0.5.list.gz", HLIST, [0.5] * 30, *[MASSES] * 3, PLACES
    ), "mvir"


def ahf(folder):
    names = "ID(1) hostHalo(2) numSubStruct(3) Mvir(4) npart(5) Xc(6) Yc(7) Zc(8) Vmax(9)"
    for number, part in enumerate((*PARTS, slice(0, 0))):
        columns = (*[0 * MASSES[part]] * 5, PLACES[part] * 1000, MASSES[part])
        write_text(folder / f"run.{number:04}.z1.000.AHF_halos", names * (not number), *columns)
    return folder / "run.0002.z1.000.AHF_halos", "Vmax"


IN_PIECES = [subfind, gadget4, eagle, velociraptor, comoving_velociraptor, rockstar_pieces, ahf]


def box_for(write):
    return 50 if write is ahf else None


@pytest.mark.parametrize("write", [*IN_PIECES, soap, rockstar, hlist])
def test_any_piece_gives_all_the_haloes_in_their_box(tmp_path, write):
    piece, mass = write(tmp_path)
    for name in (piece, tmp_path, tmp_path / "*"):
        catalog = dr.read_catalog(name, box=box_for(write))
        np.testing.assert_allclose(catalog.positions.compute(), PLACES)
        assert (catalog.box, catalog.header["redshift"]) == ((50, 50, 50), 1)
    cut = dr.read_catalog(piece, box=box_for(write), where=f"{mass} > 10", weights=mass)
    np.testing.assert_allclose(cut.positions.compute(), PLACES[10:])
    np.testing.assert_array_equal(cut.weights.compute(), MASSES[10:])


@pytest.mark.parametrize("write", IN_PIECES)
def test_a_missing_piece_is_named(tmp_path, write):
    write(tmp_path)
    _, gone, kept, *_ = sorted(tmp_path.iterdir())
    gone.unlink()
    with pytest.raises(dr.InputError, match=f"{gone.name} is missing"):
        dr.read_catalog(kept, box=box_for(write))
    alone = dr.read_catalog(kept, box=box_for(write), whole_set=False)
    np.testing.assert_allclose(alone.positions.compute(), PLACES[12:])


def test_rockstar_s_bounds_show_that_its_last_piece_is_missing(tmp_path):
    piece, _ = rockstar_pieces(tmp_path)
    (tmp_path / "halos_7.2.ascii").unlink()
    with pytest.warns(dr.DaskreconWarning, match=r"cover only 40\.00%"):
        dr.read_catalog(piece)


def test_a_title_and_windows_line_ends_hide_nothing(tmp_path):
    path, _ = rockstar(tmp_path)
    path.write_bytes(b"Run 12, hosts only\r\n\r\n" + path.read_bytes().replace(b"\n", b"\r\n"))
    catalog = dr.read_catalog(path)
    np.testing.assert_allclose(catalog.positions.compute(), PLACES)
    assert (catalog.box, catalog.header["redshift"]) == ((50, 50, 50), 1)


def test_subfind_s_groups_come_from_every_piece_that_has_any(tmp_path):
    piece, _ = subfind(tmp_path)
    np.testing.assert_allclose(dr.read_catalog(piece, columns="GroupPos").positions, PLACES[:3])


def test_epochs_are_never_stacked(tmp_path):
    path, _ = rockstar(tmp_path)
    path.with_name("out_8.list").write_text(path.read_text().replace("a = 0.5", "a = 1.0"))
    with pytest.raises(dr.InputError, match="differ in redshift"):
        dr.read_catalog(tmp_path)
    tree = tmp_path / "tree_0_0_0.dat.gz"
    tree.write_bytes(gzip.compress(f"#{HLIST}\n".replace("\nF", "\n#F").encode() + b"1\n#tree 1\n"))
    with pytest.raises(dr.InputError, match=r"merger tree.* many epochs"):
        dr.read_catalog(tree)
    sublink = write_hdf5(tmp_path / "t.hdf5", {}, {"SubhaloPos": PLACES, "DescendantID": MASSES})
    with pytest.warns(dr.DaskreconWarning, match="many epochs; choose one with where="):
        dr.read_catalog(sublink, columns="SubhaloPos")


def test_a_box_that_differs_from_the_header_s_is_a_warning(tmp_path):
    path, _ = velociraptor(tmp_path)
    with pytest.warns(dr.DaskreconWarning, match="55 Mpc/h, replaces the header's 50"):
        assert dr.read_catalog(path, box=55).box == (55,) * 3


def test_the_command_cuts_haloes_on_a_cluster(tmp_path, cli, client):
    piece, mass = subfind(tmp_path)
    with warnings.catch_warnings(action="ignore"):
        done = cli("grid", piece, "--where", f"{mass} > 10", "--mesh", 3, "-o", tmp_path / "o.h5")
    assert done.status == 0
    meshes = dr.read_meshes(tmp_path / "o.h5")
    np.testing.assert_array_equal(
        meshes["counts"], np.histogramdd(PLACES[10:], 3, [(0, 50)] * 3)[0]
    )
    assert meshes.attrs["redshift"] == 1
    assert "subhaloes    30" in cli("info", tmp_path / "fof_subhalo_tab_099").out


def test_readout_adds_to_the_piece_that_is_named(tmp_path, cli):
    piece, _ = rockstar_pieces(tmp_path)
    delta = RANDOM.normal(size=(5, 5, 5))
    dr.write_meshes(tmp_path / "f.h5", dr.Grid(5, 50), {"delta": delta})
    assert cli("readout", tmp_path / "f.h5", piece, "-o", tmp_path / "o.csv").status == 0
    found = np.genfromtxt(tmp_path / "o.csv", delimiter=",", names=True)["delta"]
    np.testing.assert_allclose(found, delta[*(PLACES[:12] // 10).astype(int).T], rtol=1e-6)


@pytest.mark.parametrize("write", [subfind, rockstar_pieces, ahf])
def test_haloes_behind_a_url(tmp_path, write):
    piece, _ = write(tmp_path)
    fsspec.filesystem("memory").put(f"{tmp_path}/", f"/{tmp_path.name}/", recursive=True)
    catalog = dr.read_catalog(f"memory://{tmp_path.name}/{piece.name}", box=box_for(write))
    np.testing.assert_allclose(catalog.positions.compute(), PLACES)
