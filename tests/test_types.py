"""A type checker sees through the lazy imports of `daskrecon`."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import daskrecon as dr

pytestmark = pytest.mark.slow

SCRIPT = """import daskrecon as dr
survey = dr.grid_survey("galaxies.fits", cell=4, full_sky=True)
dr.reconstruct(survey, power="pk.txt").save("field.h5")
dr.reconstruct(survey, spectrum="pk.txt")
dr.reconstruct(survey, power="pk.txt").detla
dr.reconstrcut
"""


def test_mypy_finds_a_users_wrong_names(tmp_path):
    pytest.importorskip("mypy", reason="mypy comes with the lint extra")
    reveals = "".join(f"reveal_type(dr.{name})\n" for name in dr.__all__)
    (tmp_path / "user.py").write_text(SCRIPT + reveals)
    # Leaving the dependencies unread saves most of the time.
    flags = "--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent"
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *flags, f"--cache-dir={os.devnull}", "user.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(Path(dr.__file__).parents[1]), "PYTHONPATH": ""},
        capture_output=True,
        text=True,
    )
    lines = done.stdout.splitlines()
    errors = [(line.split(":")[1], line.split()[-1]) for line in lines if ": error:" in line]
    assert errors == [("4", "[call-arg]"), ("5", "[attr-defined]"), ("6", "[attr-defined]")], lines
    revealed = [line for line in lines if "Revealed type" in line]
    assert len(revealed) == len(dr.__all__)
    assert [line for line in revealed if line.endswith('is "Any"')] == []
