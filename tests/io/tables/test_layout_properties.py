"""Any layout of text gives back its numbers, and any damage to it a refusal or a table."""

import contextlib
import warnings

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import daskrecon as dr

SEEDED = settings(
    derandomize=True,
    deadline=None,
    max_examples=80,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@st.composite
def tables(draw):
    """The bytes of a file, and the RA, Dec and z in it."""

    def one_of(*choices):
        return draw(st.sampled_from(choices))

    random = np.random.default_rng(draw(st.integers(0, 99)))
    rows = random.uniform([0, -90, 0.001], [360, 90, 0.9], (draw(st.integers(1, 12)), 3))
    gap, spelling = one_of(" ", "   ", "\t", ",", ", ", ";", "|"), one_of("{:.5f}", "{:+.8e}", "{}")
    cells = [[spelling.format(value) for value in row] for row in rows.tolist()]
    values = np.array(cells, float)
    if gap in (";", "\t") and draw(st.booleans()):
        cells = [[cell.replace(".", ",") for cell in row] for row in cells]
    name, quote = one_of("NGC{}", '"M {}"', "{}"), one_of("", '"')
    order = draw(st.permutations(range(4)))
    lines = [[f"{quote}{label}{quote}" for label in ("RA", "Dec", "z", "name")]]
    lines += [[*row, name.format(number)] for number, row in enumerate(cells)]
    head, *body = (gap.join(line[index] for index in order) for line in lines)
    body.insert(draw(st.integers(0, len(body))), one_of("", "# a remark, of 2 or 3 words"))
    above = one_of([], ["Galaxies of the survey"], ["# made in 2024; version 2", ""])
    end = one_of("\n", "\r\n", "\r")
    text = end.join([*above, one_of("", "# ") + head, *body]) + one_of("", end)
    return text.encode(one_of("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")), values


@SEEDED
@given(table=tables())
def test_every_layout_gives_back_its_numbers(tmp_path, table):
    (tmp_path / "a").write_bytes(table[0])
    np.testing.assert_array_equal(dr.read_catalog(tmp_path / "a").positions.compute(), table[1])


@SEEDED
@given(table=tables(), place=st.floats(0, 1), junk=st.binary(max_size=3), lost=st.integers(0, 40))
def test_damage_raises_nothing_but_input_error(tmp_path, table, place, junk, lost):
    content, start = table[0], int(place * len(table[0]))
    (tmp_path / "a").write_bytes(content[:start] + junk + content[start + lost :])
    with contextlib.suppress(dr.InputError), warnings.catch_warnings(action="ignore"):
        assert dr.read_catalog(tmp_path / "a").positions.compute().shape[1] == 3
