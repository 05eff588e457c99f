"""Galaxies in haloes and real ones, on coarse cells."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from benchmarks.bench_real_space import _Haloes

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def test_real_space_is_nearer_to_the_matter(data):
    haloes = _Haloes(quick=True)
    before, after = (
        haloes.score(haloes.galaxies, moved, full_sky=True, selection="flat")
        for moved in (False, True)
    )
    assert after.distance[0] < before.distance[0]
    assert after.scatter < before.scatter
    assert after.placing < before.placing


def test_the_flows_of_2mrs_fit_measured_distances(data, tmp_path, monkeypatch, capsys):
    tables = [
        data / f"catalogues/{name}_catalog.dat" for name in ("2MRS_group_member", "CF3_group")
    ]
    words = [
        "2mrs_flows.py",
        *map(str, tables),
        "--cell=10",
        "--draws=2",
        f"--picture={tmp_path / 'a.png'}",
    ]
    monkeypatch.setattr(sys, "argv", words)
    runpy.run_path(str(ROOT / "examples/2mrs_flows.py"))
    said = capsys.readouterr().out
    assert int(re.search(r"χ² falls by (\d+)", said)[1]) > 100
    flow = np.array(re.search(r"observer: (.*) km/s", said)[1].split(), float)
    local_group = SkyCoord(271.9, 29.6, unit="deg", frame="galactic").cartesian.xyz.value
    assert flow @ local_group / np.linalg.norm(flow) > np.cos(np.radians(45))
