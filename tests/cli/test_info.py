import json

import numpy as np
import pytest

import daskrecon as dr


@pytest.fixture
def info(cli):
    def facts(path):
        text, ran = cli("info", path), cli("info", path, "--json")
        assert (text.status, ran.status) == (0, 0)
        found = json.loads(ran.out)
        assert all(name in text.out for name in found)
        return found

    return facts


@pytest.mark.parametrize("name", ["a.h5", "a.zarr"])
def test_a_mesh_file(info, tmp_path, name):
    grid = dr.Grid((2, 3, 4), (10, 30, 20), origin=-1)
    attrs = {"nbar": 0.5, "history": list(range(20)), "kind": "mine"}
    dr.write_meshes(tmp_path / name, grid, {"counts": np.ones(grid.shape, np.int32)}, attrs)
    found = info(tmp_path / name)
    assert (found["kind"], found["shape"], found["nbar"]) == ("mesh file", [2, 3, 4], 0.5)
    assert (found["cell_size"], found["arrays"]) == ([5, 10, 5], {"counts": "int32"})


def test_catalogues_and_spectra_are_told_apart(info, tmp_path):
    rising = np.geomspace([0.01, 1e4, 5], [1, 1e2, 6], 30)
    np.save(tmp_path / "points.npy", rising)
    np.savetxt(tmp_path / "points.txt", rising)
    np.savetxt(tmp_path / "bare.txt", rising[:, :2])
    np.savetxt(tmp_path / "headed.txt", rising, header="k P modes")
    assert info(tmp_path / "points.npy")["rows"] == 30
    assert info(tmp_path / "points.txt")["coordinates"] == "xyz"
    for name in ("bare.txt", "headed.txt"):
        assert info(tmp_path / name)["k_range"] == pytest.approx([0.01, 1])


@pytest.mark.parametrize(
    "name, expected",
    [
        ("snapshots/test_g2_snap.1", {"files": 2, "box_size": [3, 3, 3]}),
        ("snapshots/paicos_reduced_snap_247.hdf5", {"particles": {"type 0": 12515}}),
        ("snapshots/lcdm_gas_bigendian.dat", {"kind": "snapshot", "box_size": None}),
        ("catalogues/Mr19_randoms.fits", {"rows": 909344, "coordinates": "radec-cz"}),
        ("catalogues/Mr19_mock_northonly.rdcz.dat", {"kind": "catalogue", "coordinates": None}),
        ("masks/sel_quaia.fits", {"kind": "HEALPix map", "nside": 64}),
        ("spectra/powerspectrum-wmap9.txt", {"kind": "P(k) table", "k_range": None}),
    ],
)
def test_real_files(info, data, name, expected):
    found = info(data / name)
    assert {key: found.get(key) for key in expected} == expected
    assert ("note" in found) == (None in expected.values())


@pytest.mark.parametrize(
    "content", [None, b"", bytes(range(256)), b"\x89HDF\r\n\x1a\n" + bytes(99)]
)
def test_a_file_that_cannot_be_read(cli, tmp_path, content):
    if content is not None:
        (tmp_path / "file").write_bytes(content)
    ran = cli("info", tmp_path / "file")
    assert (ran.status, ran.out) == (2, "")
    assert str(tmp_path / "file") in ran.err
