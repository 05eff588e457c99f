import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import daskrecon as dr

PLACES = np.random.default_rng(1).uniform(0, 250, (40, 3))
KPC = 3.085678e21


def text(path, comment, scale=1):
    np.savetxt(path, PLACES * scale, header=f"x y z\n{comment}")


def fits_table(path, card, scale=1):
    hdu = fits.table_to_hdu(Table(PLACES * scale, names=list("XYZ")))
    hdu.header["BOXSIZE"] = card
    hdu.writeto(path)


def hdf5(path, header, scale=1):
    with h5py.File(path, "w") as file:
        file["Position"] = PLACES * scale
        file.create_group("Header").attrs.update(header)


@pytest.mark.parametrize(
    ("write", "stated", "scale"),
    [
        (text, "Box size: 250.000000 Mpc/h", 1),
        (text, "Lbox = 250", 1),
        (text, "boxsize = 2.5e5 [kpc/h]", 1000),
        (fits_table, 250.0, 1),
        (fits_table, (250_000, "side of the box in kpc/h"), 1000),
        (hdf5, {"BoxSize": [250.0] * 3}, 1),
        (hdf5, {"BoxSize": 2.5e5, "UnitLength_in_cm": KPC}, 1000),
        (hdf5, {"BoxSize": 2.5e5, "UnitLength_in_cm": KPC}, 1),
    ],
)
def test_a_stated_box_is_used_and_checked(tmp_path, write, stated, scale):
    write(path := tmp_path / "table", stated, scale)
    catalog = dr.read_catalog(path)
    assert catalog.box == (250,) * 3
    np.testing.assert_allclose(catalog.positions.compute(), PLACES)
    with pytest.warns(dr.DaskreconWarning, match="275 Mpc/h, replaces the header's 250"):
        assert dr.read_catalog(path, box=275).box == (275,) * 3


@pytest.mark.parametrize("comment", ["the box size: 3 times the last", "Box size: 64 cells"])
def test_prose_is_no_box(tmp_path, comment):
    text(path := tmp_path / "table", comment)
    assert dr.read_catalog(path).box is None


def test_a_piece_with_no_rows_is_passed_over_but_an_empty_file_is_not(tmp_path):
    (tmp_path / "part.0").write_text("# x y z\n")
    text(tmp_path / "part.1", "")
    np.testing.assert_allclose(dr.read_catalog(tmp_path / "part.*").positions.compute(), PLACES)
    (tmp_path / "part.2").touch()
    with pytest.raises(dr.InputError, match=r"part\.2 is empty"):
        dr.read_catalog(tmp_path / "part.*")
