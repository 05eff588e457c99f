import re
import struct
import warnings

import h5py
import hdf5plugin
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from snapshot_files import classic_header, gadget4_header, write_binary, write_hdf5, write_set

import daskrecon as dr
from daskrecon.core.units import parse_length_unit
from daskrecon.io.snapshots import catalog as snapshot_catalog

RANDOM = np.random.default_rng(3)
GAS, DARK, STARS = (RANDOM.uniform(0, 100, (n, 3)).astype(np.float32) for n in (50, 120, 7))
MIXED = {0: GAS, 1: DARK, 4: STARS}
MPC_IN_CM = 3.085678e24


@pytest.fixture(autouse=True)
def short_partitions(monkeypatch):
    monkeypatch.setattr(snapshot_catalog, "PARTITION_ROWS", 32)


def positions(*arguments, **options):
    return dr.read_catalog(*arguments, **options).positions.compute()


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("width", "id_width"), [(4, 4), (4, 8), (8, 4)])
def test_binary_layouts(tmp_path, labelled, order, width, id_width):
    own = np.arange(1.0, 58)
    layout = {"labelled": labelled, "order": order, "width": width, "id_width": id_width}
    path = write_binary(tmp_path / "snap", MIXED, own_masses=own, **layout)
    np.testing.assert_array_equal(positions(path), DARK)
    catalog = dr.read_catalog(path, types=[4, 1, 0], weights="mass")
    np.testing.assert_array_equal(catalog.positions, np.concatenate([GAS, DARK, STARS]))
    np.testing.assert_array_equal(catalog.weights, [*own[:50], *[1] * 120, *own[50:]])
    assert catalog.box == (100, 100, 100)
    assert catalog.header["redshift"] == 0.5


def test_l_gadget_with_its_high_word_and_hash_tables(tmp_path):
    fields = {"totals": [0, 120, 2, 0, 0, 0], "high_words": [2**24, 0, 0, 0, 0, 0], "id_width": 8}
    paths = write_set(tmp_path / "snap", DARK, 2, extra=[bytes(8), bytes(400)], **fields)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(positions(paths[1]), DARK)


@pytest.mark.parametrize("labelled", [False, True])
def test_gadget4_binary_header(tmp_path, labelled):
    header = gadget4_header([50, 120], 100.0)
    path = write_binary(tmp_path / "snap", {0: GAS, 1: DARK}, header=header, labelled=labelled)
    np.testing.assert_array_equal(positions(path), DARK)


@pytest.mark.parametrize(("count", "width"), [(400_000_000, 4), (2**30, 4), (200_000_000, 8)])
def test_blocks_over_4_gib(tmp_path, monkeypatch, count, width):
    monkeypatch.setattr(snapshot_catalog, "PARTITION_ROWS", 2**20)
    path, last = tmp_path / "sparse", np.array([1, 2, 3], f"f{width}").tobytes()
    header = classic_header([0, count, 0, 0, 0, 0])
    with path.open("wb") as file:
        for size, tail in ((256, header), *[(3 * width * count, last)] * 2, (8 * count, b"")):
            file.write(struct.pack("<I", size % 2**32))
            file.seek(size - len(tail), 1)
            file.write(tail + struct.pack("<I", size % 2**32))
    found = dr.read_catalog(path, length_unit="Mpc/h").positions
    assert found.shape == (count, 3)
    assert found[-1].compute().tolist() == [1, 2, 3]


def test_quijote_blosc_on_workers(tmp_path, client):
    storage = {"chunks": (20, 3), **hdf5plugin.Blosc()}
    header = {"BoxSize": 1e5, "Omega0": 0.3, "NumPart_Total_HighWord": [0] * 6}
    stored = np.repeat(DARK, 10, axis=0) * 1000
    path = write_hdf5(tmp_path / "snap.hdf5", {1: stored}, header=header, **storage)
    catalog = dr.read_catalog(path)
    assert set(catalog.positions.chunks[0]) == {20}
    expected = np.histogramdd(stored, 4, [(0, 1e5)] * 3)[0]
    np.testing.assert_array_equal(dr.paint(catalog, dr.Grid(4, catalog.box)), expected)


def test_tng_pieces_that_lack_a_type(tmp_path):
    header = {"NumPart_Total": [50, 120, 0, 0, 0, 0], "NumFilesPerSnapshot": 2}
    header |= {"UnitLength_in_cm": MPC_IN_CM / 1000}
    write_hdf5(tmp_path / "snap_099.0.hdf5", {0: GAS}, header=header)
    write_hdf5(tmp_path / "snap_099.1.hdf5", {1: DARK.astype(">f8")}, header=header)
    np.testing.assert_allclose(positions(tmp_path), DARK.astype(float) / 1000, rtol=1e-14)


def test_swifts_virtual_file_far_from_its_pieces_and_a_subset_of_it(tmp_path):
    header = {"Virtual": [1], "NumFilesPerSnapshot": [3], "UnitLength_in_cm": MPC_IN_CM}
    subset = write_hdf5(tmp_path / "cut.hdf5", {1: DARK}, header=header)
    np.testing.assert_array_equal(positions(subset), DARK)
    (tmp_path / "pieces").mkdir()
    layout = h5py.VirtualLayout(DARK.shape, DARK.dtype)
    for i in range(3):
        name, rows = f"pieces/other.{i}.hdf5", slice(40 * i, 40 * i + 40)
        write_hdf5(tmp_path / name, {1: DARK[rows]})
        layout[rows] = h5py.VirtualSource(name, "PartType1/Coordinates", (40, 3))
    with h5py.File(subset, "r+") as file:
        del file["PartType1/Coordinates"]
        file.create_virtual_dataset("PartType1/Coordinates", layout)
    np.testing.assert_array_equal(positions(subset), DARK)
    (tmp_path / name).unlink()
    with pytest.raises(dr.InputError, match=r"other\.2\.hdf5, which is missing"):
        positions(subset)


def test_swift_lengths_lack_h_and_its_index_is_not_read_twice(tmp_path):
    groups = {"Units": {"Unit length in cgs (U_L)": [MPC_IN_CM]}, "Cosmology": {"h": [0.5]}}
    header = {"BoxSize": [100.0, 120.0, 140.0], "NumPart_Total": [0, 120, 0, 0, 0, 0, 0]}
    header |= {"MassTable": [0.0] * 7, "Redshift": [0.0]}
    for i, part in enumerate((DARK[:70], DARK[70:])):
        options = {"groups": groups, "types": 7, "own_masses": {1: part[:, 0]}}
        write_hdf5(
            tmp_path / f"out_0003.{i}.hdf5",
            {1: part},
            header=header | {"NumFilesPerSnapshot": [2]},
            **options,
        )
    index = tmp_path / "out_0003.hdf5"
    write_hdf5(index, {1: DARK}, header=header | {"Virtual": [1]}, groups=groups, types=7)
    for name in (index, tmp_path, tmp_path / "out*", tmp_path / "out_0003"):
        catalog = dr.read_catalog(name, weights="mass")
        np.testing.assert_allclose(catalog.positions, DARK / 2)
        np.testing.assert_array_equal(catalog.weights, DARK[:, 0])
        assert catalog.box == (50, 60, 70)
    (tmp_path / "out_0003.1.hdf5").unlink()
    with pytest.raises(dr.InputError, match=r"out_0003\.1\.hdf5 is missing"):
        dr.read_catalog(index)


@pytest.mark.parametrize("hdf5", [False, True])
def test_every_way_of_naming_a_set(tmp_path, hdf5):
    paths = write_set(tmp_path / "snap_063", DARK, 12, hdf5=hdf5)
    (tmp_path / "notes.txt").write_text("1 2 3\n")
    for name in (tmp_path, tmp_path / "snap_063", f"{tmp_path}/snap*", paths[7], paths[::-1]):
        np.testing.assert_array_equal(positions(name), DARK)


def test_a_set_whose_headers_give_no_file_count(tmp_path):
    paths = write_set(tmp_path / "snap", DARK, 3, files=0)
    np.testing.assert_array_equal(positions(paths[0]), DARK)
    paths[2].unlink()
    with pytest.raises(dr.InputError, match="a piece is missing"):
        dr.read_catalog(paths[0])


def test_a_set_whose_headers_give_no_totals_either(tmp_path):
    paths = write_set(tmp_path / "snap", DARK, 3, files=0, totals=[0] * 6)
    np.testing.assert_array_equal(positions(paths[1]), DARK)


def test_a_cut_out_that_keeps_the_old_totals_is_a_warning(tmp_path):
    path = write_binary(tmp_path / "snap.063", {1: DARK}, totals=[0, 5000, 0, 0, 0, 0])
    with pytest.warns(dr.DaskreconWarning, match="5,000 particles of type 1, but 120"):
        np.testing.assert_array_equal(positions(path), DARK)


def test_numbered_outputs_are_not_one_set(tmp_path):
    write_binary(tmp_path / "snap.0", {1: DARK})
    write_binary(tmp_path / "snap.1", {1: DARK[::-1]})
    np.testing.assert_array_equal(positions(tmp_path / "snap.1"), DARK[::-1])
    with pytest.raises(dr.InputError, match="not pieces of one snapshot"):
        dr.read_catalog(tmp_path)


@pytest.mark.parametrize("hdf5", [False, True])
@pytest.mark.parametrize("fault", ["missing", "truncated", "empty", "different snapshots"])
def test_a_bad_piece_is_named(tmp_path, hdf5, fault):
    paths = write_set(tmp_path / "snap", DARK, 3, hdf5=hdf5)
    if fault == "missing":
        paths[1].unlink()
    elif fault == "different snapshots":
        later = {"Redshift" if hdf5 else "redshift": 0.0}
        write_set(tmp_path / "later", DARK, 3, hdf5=hdf5, **later)[1].replace(paths[1])
    else:
        paths[1].write_bytes(paths[1].read_bytes()[: 0 if fault == "empty" else -30])
    for name in (paths[0], tmp_path / "snap"):
        with pytest.raises(dr.InputError, match=f"{re.escape(paths[1].name)}.* {fault}"):
            dr.read_catalog(name)


def test_a_file_cut_short_after_opening(tmp_path):
    path = write_binary(tmp_path / "snap", {1: DARK})
    catalog = dr.read_catalog(path)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(dr.InputError, match="snap has changed since it was opened"):
        dr.paint(catalog, dr.Grid(4, 100)).compute()


def test_headers_that_claim_more_than_the_file_holds(tmp_path):
    claim = [0, 2**31, 0, 0, 0, 0]
    binary = write_binary(tmp_path / "a", {1: DARK}, header=classic_header(claim))
    hdf5 = write_hdf5(
        tmp_path / "b.hdf5", {1: DARK}, header={"NumPart_ThisFile": claim, "NumPart_Total": claim}
    )
    for path in (binary, hdf5):
        with pytest.raises(dr.InputError, match="claims 2,147,483,648"):
            dr.read_catalog(path)
    with h5py.File(hdf5, "r+") as file:
        del file["PartType1/Coordinates"]
        file.create_dataset("PartType1/Coordinates", (2**31, 3), "f4", chunks=(1024, 3))
    with pytest.raises(dr.InputError, match="never written"):
        dr.read_catalog(hdf5)


def test_nan_names_its_piece_and_row(tmp_path):
    spoiled = DARK.copy()
    spoiled[100, 1] = np.nan
    write_set(tmp_path / "snap", spoiled, 2)
    with pytest.raises(dr.InputError, match=r"snap\.1, type 1: .* row 40 .* NaN"):
        dr.paint(dr.read_catalog(tmp_path), dr.Grid(4, 100)).compute()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"types": 2}, "no particles of type 2: it holds 50 of type 0, 120 of type 1, 7 of type 4"),
        ({"types": [1.5]}, "whole numbers"),
        ({"types": 0, "weights": "mass"}, "no masses for type 0"),
        ({"weights": "density"}, "'mass' only"),
        ({"columns": "x,y,z"}, "columns= does not apply"),
        ({"length_unit": "furlong"}, "unknown length unit"),
        ({"hubble": 70}, "such as 0.7"),
        ({"box": -1}, "must be positive"),
    ],
)
def test_options_that_do_not_fit(tmp_path, options, message):
    with pytest.raises(dr.InputError, match=message):
        dr.read_catalog(write_binary(tmp_path / "snap", MIXED), **options)


@pytest.mark.parametrize("stored_per_mpc", [1, 1000])
@pytest.mark.parametrize("box", [3.0, 500.0, 3000.0])
@pytest.mark.parametrize("kept", [1, 1e-3])
def test_the_mass_settles_the_unit(tmp_path, stored_per_mpc, box, kept):
    masses = (0, kept * 0.3 * 27.75 * box**3 / len(DARK), 0, 0, 0, 0)
    path = write_binary(tmp_path / "snap", {1: DARK}, masses=masses, box=box * stored_per_mpc)
    with warnings.catch_warnings(action="error"):
        assert dr.read_catalog(path).box == (box,) * 3


def test_a_guessed_unit_is_a_warning_and_flags_override(tmp_path):
    path = write_binary(tmp_path / "snap", {1: DARK}, masses=(0,) * 6)
    with pytest.warns(dr.DaskreconWarning, match="length_unit="):
        assert dr.read_catalog(path).box == (100,) * 3
    assert dr.read_catalog(path, length_unit="kpc/h").box == (0.1,) * 3
    assert dr.read_catalog(path, length_unit="Mpc").box == (70,) * 3
    assert dr.read_catalog(path, length_unit="Mpc", hubble=0.5).box == (50,) * 3


@pytest.mark.parametrize("stored_per_mpc", [1, 1000])
def test_a_header_without_a_box(tmp_path, stored_per_mpc):
    path = write_binary(tmp_path / "snap", {1: DARK * stored_per_mpc}, box=0.0)
    with pytest.raises(dr.InputError, match="no box size; give box="):
        dr.read_catalog(path)
    np.testing.assert_allclose(positions(path, box=100), DARK, rtol=1e-6)


def test_a_lattice_on_the_cell_edges_survives_the_change_of_unit(tmp_path):
    edges = np.zeros((250, 3))
    edges[:, 0] = 300 * np.arange(250)
    catalog = dr.read_catalog(write_binary(tmp_path / "ics", {1: edges}, box=75000.0))
    grid = dr.Grid((250, 1, 1), catalog.box)
    for particles in (catalog, catalog.positions):
        assert (dr.paint(particles, grid).compute() == 1).all()


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("kpc/h", 1e-3),
        ("ckpc/h", 1e-3),
        ("Mpccm/h", 1),
        ("MPC", 0.5),
        ("h^-1 Mpc", 1),
        ("100 h⁻¹ kpc", 0.1),
        ("kpc h-1", 1e-3),
        ("Mpc / littleh", 1),
        ("100 kpc/h", 0.1),
        (2.5, 2.5),
        ("1e-3", 1e-3),
        ("cm", 0.5 / MPC_IN_CM),
    ],
)
def test_length_units(text, size):
    assert parse_length_unit(text).in_mpc_h(0.5, "") == pytest.approx(size, rel=1e-6, abs=0)


@pytest.fixture(scope="module")
def specimens(tmp_path_factory):
    folder = tmp_path_factory.mktemp("specimens")
    layouts = [
        {"labelled": labelled, "order": order} for labelled in (False, True) for order in "<>"
    ]
    files = [
        write_binary(folder / "snap", {1: DARK[:20]}, **layout).read_bytes() for layout in layouts
    ]
    return folder / "snap", files


def read_or_refuse(path, content):
    """The positions, or None if the file is refused by name. Any other error fails the test."""
    path.write_bytes(content)
    try:
        with warnings.catch_warnings(action="ignore", category=dr.DaskreconWarning):
            return positions(path, length_unit="Mpc/h", box=100)
    except dr.InputError as error:
        assert path.name in str(error)
        return None


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(which=st.integers(0, 3), length=st.integers(0, 847))
def test_a_truncated_file_never_gives_part_of_its_particles(specimens, which, length):
    path, files = specimens
    found = read_or_refuse(path, files[which][:length])
    # Cut exactly between blocks, a file is a valid one that lacks the later blocks.
    if found is not None:
        assert length in ((512, 760) if which < 2 else (544, 808))
        np.testing.assert_array_equal(found, DARK[:20])


@settings(derandomize=True, deadline=None, max_examples=250, database=None)
@given(which=st.integers(0, 3), word=st.integers(0, 211), junk=st.binary(min_size=4, max_size=4))
def test_an_altered_file_is_refused_or_differs_only_where_altered(specimens, which, word, junk):
    path, files = specimens
    content = bytearray(files[which])
    content[4 * word : 4 * word + 4] = junk
    found = read_or_refuse(path, content)
    if found is not None:
        first_word = 67 if which < 2 else 75
        assert found.shape == (20, 3)
        assert set(np.flatnonzero(found != DARK[:20])) <= {word - first_word}
