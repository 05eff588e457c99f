"""The flags that the commands which solve have in common."""

from pathlib import Path

import numpy as np
import pytest

import daskrecon as dr
from daskrecon.engine import planning
from daskrecon.engine.methods import Method

GRID = dr.Grid(8, 100.0)


@pytest.fixture
def solve(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    for name in ("a.h5", "b.h5"):
        dr.write_meshes(name, GRID, {"counts": rng.poisson(3.0, GRID.shape)})
    return lambda words: cli(*words.split(), "--power", dr.demo_data().power, "-o", "out.h5")


@pytest.mark.parametrize(
    ("words", "wanted"),
    [
        ("reconstruct a.h5", 1.2),
        pytest.param(
            "tune a.h5 --filters lognormal --amplitudes 1 --rounds 1", 1.2, marks=pytest.mark.slow
        ),
        ("reconstruct a.h5 b.h5", [0.9, 1.2]),
    ],
)
def test_a_repeated_exponent_is_the_last_or_one_for_each_tracer(solve, words, wanted):
    assert solve(f"{words} --bias-exponent 0.9 --bias-exponent 1.2 --tol 0.1").status == 0
    assert dr.read_meshes("out.h5").attrs["bias_exponent"] == wanted


def test_one_tracer_under_two_names_is_refused(solve):
    Path("link.h5").symlink_to("a.h5")
    assert "given twice" in solve("reconstruct a.h5 link.h5").err


def test_an_empty_name_for_the_tracers_spectrum_is_refused(solve):
    assert solve("reconstruct a.h5 --tracer-power=").status == 2


def test_tune_asks_for_the_memory_of_its_estimate(solve, monkeypatch):
    def refuse(cells, method, **sizes):
        raise dr.InputError(f"no room for {method}")

    monkeypatch.setattr(planning, "check_cells", refuse)
    np.save("points.npy", np.eye(3))
    assert str(Method.MEAN) in solve("tune points.npy --mesh 8 --box 2 --estimate mean").err
