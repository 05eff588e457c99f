import warnings

import pytest

from daskrecon.cli.commands.grid import command
from daskrecon.cli.variadic import repeat_randoms


@pytest.mark.parametrize(
    ("words", "galaxies", "randoms", "warns"),
    [
        ("g --randoms a b --cell 4", "g", "a b", False),
        ("--cell 4 --randoms=a b --full-sky g", "g", "a b", False),
        ("g --randoms a --randoms b c", "g", "a b c", False),
        ("--cell 4 --randoms r g", "g", "r", False),
        ("--chunks 2 2 --randoms r g", "g", "r", False),
        ("--randoms a1 a2", "a2", "a1", False),
        ("--randoms ran_N --randoms ran_S g", "g", "ran_N ran_S", False),
        ("--randoms r north south", "north south", "r", True),
        ("--randoms r_0 r_1 g", "g", "r_0 r_1", True),
        (
            "--randoms N.ran S.ran N.dat S.dat",
            "N.dat S.dat",
            "N.ran S.ran",
            True,
        ),
        ("north --randoms random0 south", "north south", "random0", True),
        ("--randoms a b -- g", "g", "a b", False),
    ],
)
def test_galaxies_and_randoms_are_told_apart(words, galaxies, randoms, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        words = repeat_randoms(command, ["-o", "out.h5", *words.split()])
    found = command.make_context("grid", words).params
    assert [" ".join(map(str, found[name])) for name in ("paths", "randoms")] == [galaxies, randoms]
    assert bool(caught) == warns
