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
from daskrecon.io.snapshots import tipsy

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


def test_tipsy_in_parts_that_cut_records_in_two(tmp_path):
    content = tipsy_bytes("<", "d")
    for number, (start, stop) in enumerate([(0, 500), (500, 501), (501, None)]):
        (tmp_path / f"run.00010.{number}").write_bytes(content[start:stop])
    for name in ("run.00010.0", "run.00010.2", "run.00010", "run*", "."):
        catalog = dr.read_catalog(tmp_path / name, box=1, types=[0, 1, 4])
        np.testing.assert_allclose(catalog.positions, ALL)
    (tmp_path / "run.00010.2").unlink()
    with pytest.raises(dr.InputError, match="truncated"):
        dr.read_catalog(tmp_path / "run.00010.0", box=1)


def test_tipsy_counts_of_forty_bits_and_junk_in_their_place(tmp_path):
    gas, dark = 2**32 - 1, 2**32 + 7
    total, path = gas + dark, tmp_path / "big"
    with path.open("wb") as file:
        file.write(struct.pack("<d5I4B", 1.0, total % 2**32, 3, gas, 7, 0, 2, 0, 1, 0))
        file.seek(32 + 48 * gas + 36 * (dark - 1))  # The rest is a hole, which takes no room.
        file.write(struct.pack("<9f", 1, 0.25, 0.125, -0.25, *[0] * 5))
    [piece] = snapshot_catalog.find_snapshot([path])
    last = piece.positions[1][dark - 1 : dark]
    path.unlink()
    assert piece.counts[:2] == (gas, dark)
    assert last.tolist() == [[0.25, 0.125, -0.25]]
    content = tipsy_bytes("<")
    path.write_bytes(content[:28] + bytes([1, 0, 1, 0]) + content[32:])
    np.testing.assert_allclose(dr.read_catalog(path, box=1).positions, DARK)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.tuples(*[st.integers(0, 2**38)] * 3).filter(any), st.sampled_from("<>"))
def test_any_tipsy_counts_are_read_from_the_header(counts, order):
    high = bytes(count >> 32 for count in (sum(counts), *counts))
    low = [count % 2**32 for count in (sum(counts), 3, *counts)]
    header = struct.pack(f"{order}d6I", 1.0, *low, int.from_bytes(high, "little"))
    assert tipsy.byte_order(header) == order
    assert tipsy._counts(header, order)[-1] == (*counts[:2], 0, 0, counts[2])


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


def test_mp_gadgets_haloes_are_not_their_members(tmp_path, cli):
    path = write_bigfile(tmp_path / "PIG_005", **MP_GADGET)
    write_block(path / "FOFGroups/MassCenterPosition", STARS + 0.5, [2])
    write_block(path / "FOFGroups/Mass", np.arange(5, dtype=">f4"))
    write_block(path / "FOFGroups/LengthByType", np.arange(30, dtype="u4").reshape(5, 6), [1])
    for name in (path, path / "FOFGroups"):
        haloes = dr.read_catalog(name, where="LengthByType[1] > 10", weights="Mass")
        np.testing.assert_allclose(haloes.positions.compute(), (STARS[2:] + 0.5) / 1000, rtol=1e-6)
        assert haloes.weights.compute().tolist() == [2, 3, 4]
        assert (haloes.box, haloes.header["redshift"]) == ((1e-3,) * 3, 1)
    assert len(dr.read_catalog(path, types=1).positions) == len(DARK)
    assert "halo catalogue" in cli("info", path).out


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
