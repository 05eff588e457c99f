import shutil
import struct
import warnings

import fsspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import daskrecon as dr
from daskrecon.io.snapshots import catalog as snapshot_catalog

RANDOM = np.random.default_rng(5)
GAS, DARK, STARS = (RANDOM.uniform(-0.5, 0.5, (n, 3)).astype("f4") for n in (3, 40, 5))
ALL = np.concatenate([GAS, DARK, STARS])


@pytest.fixture(autouse=True)
def short_partitions(monkeypatch):
    monkeypatch.setattr(snapshot_catalog, "PARTITION_ROWS", 16)


def tipsy_bytes(order=">", position="f", velocity="f", padded=True):
    content = struct.pack(f"{order}d5i{4 * padded}x", 0.25, len(ALL), 3, 3, 40, 5)
    for mass, rows, others in ((1, GAS, 5), (2, DARK, 2), (3, STARS, 4)):
        layout = f"{order}f3{position}3{velocity}{others}f"
        content += b"".join(struct.pack(layout, mass, *row, *[9] * (3 + others)) for row in rows)
    return content


@pytest.mark.parametrize(
    "layout", [(">",), ("<",), ("<", "f", "f", False), (">", "d"), ("<", "d", "d")]
)
def test_tipsy_layouts(tmp_path, layout):
    (path := tmp_path / "run.000128").write_bytes(tipsy_bytes(*layout))
    catalog = dr.read_catalog(path, box=80, types=[0, 1, 4], weights="mass")
    np.testing.assert_allclose(catalog.positions, ALL.astype(float) * 80)
    np.testing.assert_array_equal(catalog.weights, [1] * 3 + [2] * 40 + [3] * 5)
    assert (catalog.box, catalog.origin) == ((80,) * 3, (-40,) * 3)
    assert catalog.header["redshift"] == 3
    with pytest.raises(dr.InputError, match="give box="):
        dr.read_catalog(path)


def write_block(folder, values, splits=()):
    folder.mkdir(parents=True)
    parts = np.split(values, splits)
    width = values.shape[1] if values.ndim > 1 else 1
    lines = [f"DTYPE: {values.dtype.str}", f"NMEMB: {width}", f"NFILE: {len(parts)}"]
    for number, part in enumerate(parts):
        part.tofile(folder / f"{number:06X}")
        lines.append(f"{number:06X}: {len(part)} : 0 : 0")
    (folder / "header").write_text("\n".join(lines) + "\n")


def write_bigfile(path, **attrs):
    write_block(path / "1/Position", DARK + 0.5, [0, *range(3, 36, 3)])
    write_block(path / "0/Position", (GAS + 0.5).astype(">f8"))
    write_block(path / "0/Mass", np.arange(1, 4, dtype="f4"))
    (path / "Header").mkdir()
    (path / "Header/attr-v2").write_text(
        "".join(
            f"{name} <f8 {np.size(value)} {np.array(value, '<f8').tobytes().hex().upper()} #\n"
            for name, value in attrs.items()
        )
    )
    return path


MP_GADGET = {"BoxSize": 1, "Time": 0.5, "UnitLength_in_cm": 3.085678e21, "MassTable": [0, 7]}


def test_bigfile_blocks_span_their_files(tmp_path):
    path = write_bigfile(tmp_path / "PART_005", **MP_GADGET)
    catalog = dr.read_catalog(path, types=[0, 1], weights="mass")
    np.testing.assert_allclose(catalog.positions, (ALL[:43] + 0.5) / 1000, rtol=1e-6)
    np.testing.assert_array_equal(catalog.weights, [1, 2, 3] + [7] * 40)
    assert (catalog.box, catalog.header["redshift"]) == ((1e-3,) * 3, 1)


def test_fastpm_haloes_take_the_header_above_them(tmp_path):
    path = write_bigfile(tmp_path / "fof_1.0000", BoxSize=1, ScalingFactor=1)
    write_block(path / "LL-0.200/Position", STARS + 0.5)
    catalog = dr.read_catalog(path / "LL-0.200")
    np.testing.assert_array_equal(catalog.positions, STARS + 0.5)
    assert catalog.box == (1, 1, 1)


def test_a_missing_bigfile_file_matters_only_for_its_type(tmp_path):
    path = write_bigfile(tmp_path / "PART_005", **MP_GADGET)
    (path / "1/Position/00000A").unlink()
    assert len(dr.read_catalog(path, types=0).positions) == 3
    with pytest.raises(dr.InputError, match="00000A is missing"):
        dr.read_catalog(path)


def read_or_refuse(path):
    """The positions, or None if the snapshot is refused by name. Any other error fails the test."""
    try:
        with warnings.catch_warnings(action="ignore", category=dr.DaskreconWarning):
            return dr.read_catalog(path, box=1, length_unit="Mpc/h").positions.compute()
    except dr.InputError as error:
        assert path.name in str(error)
        return None


def test_no_truncated_tipsy_file_is_read(tmp_path):
    for content in (tipsy_bytes(">"), tipsy_bytes("<"), tipsy_bytes("<", padded=False)):
        for length in (*range(0, len(content), 37), 28, 32, len(content) - 4):
            (path := tmp_path / "cut").write_bytes(content[:length])
            assert read_or_refuse(path) is None


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(
    order=st.sampled_from("<>"),
    word=st.integers(0, 8) | st.integers(0, 450),
    junk=st.binary(min_size=4, max_size=4),
)
def test_an_altered_tipsy_file_is_refused_or_differs_only_there(
    tmp_path_factory, order, word, junk
):
    content = bytearray(tipsy_bytes(order))
    content[4 * word : 4 * word + 4] = junk
    (path := tmp_path_factory.getbasetemp() / "altered").write_bytes(content)
    found = read_or_refuse(path)
    if found is not None:
        row, field = divmod(word - 8 - 12 * len(GAS), 9)
        assert found.shape == DARK.shape
        assert set(np.flatnonzero(found != DARK)) <= {3 * row + field - 1}


@settings(derandomize=True, deadline=None, max_examples=120, database=None)
@given(
    name=st.sampled_from(["1/Position/header", "1/Position/000002", "Header/attr-v2"]),
    place=st.integers(0, 300),
    junk=st.none() | st.sampled_from(b"0189AFf<>: \n\xff"),
)
def test_a_cut_or_altered_bigfile_never_gives_other_rows(tmp_path_factory, name, place, junk):
    path = tmp_path_factory.getbasetemp() / "PART_000"
    shutil.rmtree(path, ignore_errors=True)
    content = bytearray((write_bigfile(path, **MP_GADGET) / name).read_bytes())
    place %= len(content)
    content[place:] = b"" if junk is None else bytes([junk]) + content[place + 1 :]
    (path / name).write_bytes(content)
    found = read_or_refuse(path)
    # Nothing in the format can tell that the mark of the byte order was changed.
    if found is not None and not content.startswith(b"DTYPE: >"):
        assert found.shape == DARK.shape
        assert np.count_nonzero(found != DARK + 0.5) <= name.endswith("2")


def test_both_formats_behind_a_url(tmp_path):
    (tmp_path / "run.tipsy").write_bytes(tipsy_bytes())
    write_bigfile(tmp_path / "PART_005", **MP_GADGET)
    fsspec.filesystem("memory").put(f"{tmp_path}/", f"/{tmp_path.name}/", recursive=True)
    for name, expected in (("run.tipsy", DARK), ("PART_005", DARK + 0.5)):
        catalog = dr.read_catalog(f"memory://{tmp_path.name}/{name}", box=1e-3, length_unit="kpc/h")
        np.testing.assert_allclose(catalog.positions, expected / 1000, rtol=1e-6)
