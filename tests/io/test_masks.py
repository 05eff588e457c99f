"""Masks as healpy, healsparse and MOCpy write them, against those libraries' own look-ups."""

import astropy.units as u
import healpy
import healsparse
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from mocpy import MOC

from daskrecon import DaskreconWarning, InputError
from daskrecon.io.describe import describe
from daskrecon.io.inputs import masks
from daskrecon.io.inputs.masks import read_mask
from daskrecon.sky.coordinates import unit_vectors

pytestmark = pytest.mark.filterwarnings("error::daskrecon.DaskreconWarning")
RA, DEC = np.random.default_rng(0).uniform((20, -15), (60, 25), (5000, 2)).T
DISC = healpy.query_disc(64, healpy.ang2vec(40, 5, lonlat=True), 0.2, nest=True)


def looked_up(path, column=None):
    return read_mask(path, None, "galactic", column)(unit_vectors(RA, DEC))


def write(path, columns, **cards):
    part = fits.table_to_hdu(Table(columns))
    part.header.update(cards)
    part.writeto(path)
    return path


def cone(order):
    return MOC.from_cone(lon=40 * u.deg, lat=5 * u.deg, radius=12 * u.deg, max_depth=order)


@pytest.mark.parametrize("order", [3, 9])
@pytest.mark.parametrize("as_uniq", [True, False])
def test_a_moc(tmp_path, order, as_uniq):
    moc = cone(order)
    moc.save(tmp_path / "moc.fits", v1_compatible=as_uniq)
    wanted = moc.contains_lonlat(RA * u.deg, DEC * u.deg)
    np.testing.assert_array_equal(looked_up(tmp_path / "moc.fits"), wanted)
    assert read_mask(tmp_path / "moc.fits", None, "galactic").frame == "equatorial"


def test_a_moc_too_fine_to_hold_keeps_its_area(tmp_path):
    moc = MOC.from_cone(lon=40 * u.deg, lat=5 * u.deg, radius=0.05 * u.deg, max_depth=18)
    moc.save(tmp_path / "moc.fits")
    area = read_mask(tmp_path / "moc.fits", None, "galactic").averaged(0).mean()
    assert area == pytest.approx(moc.sky_fraction, rel=1e-4)


@pytest.mark.parametrize("kind", ["float", "bool", "bits", "records"])
def test_a_healsparse_map(tmp_path, kind):
    values = np.linspace(0.1, 1, DISC.size, dtype="f4") if kind in ("float", "records") else True
    if kind == "records":
        dtype = [("depth", "f4"), ("fracdet", "f4")]
        sparse = healsparse.HealSparseMap.make_empty(4, 64, dtype, primary="depth")
        sparse[DISC] = np.rec.fromarrays([24 + values, values], dtype=dtype)
    else:
        dtype = np.asarray(values).dtype
        sparse = healsparse.HealSparseMap.make_empty(4, 64, dtype, bit_packed=kind == "bits")
        sparse[DISC] = values
    sparse.write(tmp_path / "map.hsp")
    wanted = (sparse["fracdet"] if kind == "records" else sparse).get_values_pos(RA, DEC)
    assert 0.1 < np.mean(wanted > 0) < 0.5
    np.testing.assert_array_equal(looked_up(tmp_path / "map.hsp"), np.maximum(wanted, 0))
    assert describe(tmp_path / "map.hsp") == {"kind": "healsparse map", "nside": 64}


def test_a_map_is_described_as_one_beside_another_table(tmp_path):
    healpy.write_map(path := tmp_path / "map.fits", np.ones(48))
    fits.append(path, np.zeros(2, [("epoch", "f8")]))
    assert describe(path) == {"kind": "HEALPix map", "nside": 2, "ordering": "RING"}


def test_a_healsparse_map_too_fine_to_hold_keeps_its_area(tmp_path, monkeypatch):
    monkeypatch.setattr(masks, "_MOST_PIXELS", 200)
    sparse = healsparse.HealSparseMap.make_empty(4, 64, bool)
    sparse[DISC] = True
    sparse.write(tmp_path / "map.hsp")
    sky_map = read_mask(tmp_path / "map.hsp", None, "galactic")
    assert sky_map.order < 6
    assert sky_map.averaged(0).mean() == pytest.approx(DISC.size / healpy.nside2npix(64))


@pytest.mark.parametrize(
    ("listing", "cards"),
    [
        ("HPXPIXEL", {"HPXNSIDE": 64, "HPXNEST": True}),
        ("HPIX", {"NSIDE": 64, "NEST": 0}),
        ("hpix_ring", {"NSIDE": 64}),
    ],
)
def test_a_table_of_pixels_and_fractions(tmp_path, listing, cards):
    pixels = DISC if cards.get("HPXNEST") else healpy.nest2ring(64, DISC)
    fractions, full = np.linspace(0.1, 1, DISC.size, dtype="f4"), np.zeros(12 * 64**2, "f4")
    full[DISC] = fractions
    columns = {"EXPTIME": 90 * fractions + 5, listing: pixels, "FRAC_AREA": fractions}
    wanted = full[healpy.ang2pix(64, RA, DEC, nest=True, lonlat=True)]
    np.testing.assert_array_equal(looked_up(write(tmp_path / "a.fits", columns, **cards)), wanted)
    bare = write(tmp_path / "b.fits", {listing: pixels}, **cards)
    np.testing.assert_array_equal(looked_up(bare), wanted > 0)


def test_a_partial_map_keeps_its_first_values_whatever_follows(tmp_path):
    columns = {"PIXEL": DISC, "WEIGHT": np.full(DISC.size, 0.75), "FRAC_MASKED": DISC * 0 + 0.25}
    path = write(tmp_path / "m.fits", columns, NSIDE=64, ORDERING="NESTED")
    with pytest.warns(UserWarning, match="WEIGHT is used"):
        assert set(looked_up(path)) == {0, 0.75}


def test_columns_and_flags(tmp_path):
    flags = np.random.default_rng(0).choice(np.array([0, 1, 4, 5], "i4"), 12 * 16**2)
    maps, names = [flags / 5, flags], ["DEPTH", "MASKBITS"]
    healpy.write_map(tmp_path / "m.fits", maps, column_names=names, dtype=["f4", "i4"])
    here = flags[healpy.ang2pix(16, RA, DEC, lonlat=True)]
    with pytest.warns(DaskreconWarning, match="DEPTH, MASKBITS; DEPTH is used"):
        np.testing.assert_allclose(looked_up(tmp_path / "m.fits"), here / 5)
    good = looked_up(tmp_path / "m.fits", "(maskbits & 4) == 0")
    np.testing.assert_array_equal(good, here < 4)
    for column, complaint in (("maskbits", "bit flags"), ("W", "no column W; it has DEPTH")):
        with pytest.raises(InputError, match=complaint):
            looked_up(tmp_path / "m.fits", column)


def test_whole_numbers_are_questioned(tmp_path):
    path = write(tmp_path / "m.fits", {"T": np.arange(48)}, ORDERING="RING")
    with pytest.warns(DaskreconWarning, match="If these are bit flags"):
        assert looked_up(path).max() > 1


@pytest.mark.parametrize(
    ("cards", "frame"), [({"COORD": "E"}, "ecliptic"), ({"COORDSYS": "CEL"}, "equatorial")]
)
def test_other_spellings_of_the_frame(tmp_path, cards, frame):
    path = write(tmp_path / "m.fits", {"T": np.ones(48)}, ORDERING="RING", **cards)
    assert read_mask(path, None, "galactic").frame == frame


@pytest.mark.parametrize(
    ("columns", "cards", "complaint"),
    [
        ({"UNIQ": [4], "PROBDENSITY": [1.0]}, {"ORDERING": "NUNIQ"}, "with values"),
        ({"UNIQ": [-3]}, {"ORDERING": "NUNIQ"}, "damaged"),
        ({"RANGE": [9, 2]}, {"ORDERING": "RANGE"}, "damaged"),
        ({"RANGE": [2, 9]}, {"ORDERING": "RANGE", "MOCDIM": "TIME"}, "in TIME"),
        ({"HPIX": [1], "FRACGOOD": [1.0]}, {"NSIDE": 2}, "ORDERING"),
        ({"HPIX": [1], "FRACGOOD": [1.0]}, {"NEST": 1}, "NSIDE"),
    ],
)
def test_what_cannot_be_a_completeness_is_refused(tmp_path, columns, cards, complaint):
    with pytest.raises(InputError, match=complaint):
        looked_up(write(tmp_path / "m.fits", columns, **cards))
