import gzip
import io
import pickle
import re

import h5py
import numpy as np
import pytest
from astropy.io import fits
from snapshot_files import classic_header

import daskrecon as dr

CUBE = np.random.default_rng(0).lognormal(size=(8, 8, 8))


def record(payload):
    return np.int32(len(payload)).tobytes() + payload + np.int32(len(payload)).tobytes()


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def pandas_frame(buffer):
    with h5py.File(buffer, "w") as file:
        file["data/block0_values"], file["data/axis1"] = CUBE[0], np.arange(8)
        file["data"].attrs["pandas_type"] = "frame"


FILES = {
    "raw 8³ cube": np.full(3, 8, "i4").tobytes() + CUBE.astype("f4").tobytes(),
    "compressed Gadget": gzip.compress(record(classic_header([0] * 6))),
    "ASDF, as Abacus": b"#ASDF 1.0.0\n%YAML 1.1\n...\n" + CUBE.tobytes(),
    "pandas' HDF5": saved(pandas_frame),
    "npz archive": saved(lambda buffer: np.savez(buffer, pos=CUBE)),
    "pickle": pickle.dumps(CUBE),
    "Rockstar's binary": np.uint64(0xFADEDACEC0C0D0D0).tobytes() + bytes(300),
    "compressed FITS cube": gzip.compress(saved(fits.PrimaryHDU(CUBE).writeto)),
    "and is no Gadget": record(CUBE.tobytes()[:256]) * 5,
    # As long as a header of Gadget-4's.
    "Fortran records": record(CUBE.tobytes()[:96]) + record(bytes(70)),
}


@pytest.mark.parametrize("name", FILES)
def test_a_sound_file_of_another_format_is_named(tmp_path, cli, name):
    (path := tmp_path / "file").write_bytes(FILES[name])
    with pytest.raises(dr.InputError, match=name) as refusal:
        dr.read_catalog(path)
    told = cli("info", path).err
    assert name in told
    assert not re.search("damaged|truncated|again", told + str(refusal.value))


@pytest.mark.parametrize(
    "content",
    [
        CUBE.tobytes(),
        record(CUBE.astype("f4").tobytes()),
        record(np.full(3, 8, "i4").tobytes()) + record(CUBE.tobytes()),
    ],
    ids=["bare", "one record", "two records"],
)
def test_the_recipe_for_a_raw_cube_reads_it(tmp_path, content):
    (path := tmp_path / "file").write_bytes(content)
    with pytest.raises(dr.InputError) as refusal:
        dr.read_catalog(path)
    dtype, offset = re.search(r"'(f\d)', 8\*\*3, offset=(\d+)", str(refusal.value)).groups()
    np.testing.assert_allclose(
        np.fromfile(path, dtype, 512, offset=int(offset)), CUBE.ravel(), 1e-6
    )
