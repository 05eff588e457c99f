"""Whole surveys on coarse cells, held to the benchmarks' targets."""

import re
import runpy
import sys
from importlib import import_module
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    "name", ["real_surveys", "cut_surveys", "weighted_back", "randoms_as_galaxies"]
)
def test_targets_are_met(data, monkeypatch, name):
    monkeypatch.syspath_prepend(ROOT)
    rows = [str(row) for row in getattr(import_module("benchmarks.bench_survey"), name)(quick=True)]
    assert not [row for row in rows if "MISSED" in row]
    assert sum("| met |" in row for row in rows) >= (1 if name == "weighted_back" else 2)


def test_the_2mrs_example(data, tmp_path, monkeypatch, capsys):
    catalogue, picture = data / "catalogues/2MRS_group_member_catalog.dat", tmp_path / "2mrs.png"
    monkeypatch.setattr(
        sys, "argv", ["2mrs.py", str(catalogue), "--cell=8", f"--picture={picture}"]
    )
    runpy.run_path(str(ROOT / "examples/2mrs.py"))
    peaks = dict(re.findall(r"(\w+): δ = (\S+)", capsys.readouterr().out))
    assert list(peaks) == ["Virgo", "Coma", "Perseus"]
    assert min(map(float, peaks.values())) > 1
    assert picture.read_bytes().startswith(b"\x89PNG")
