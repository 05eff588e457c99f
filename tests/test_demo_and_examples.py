import csv
import re
import runpy
import sys
from pathlib import Path

import healpy
import numpy as np
import pytest
from matplotlib.figure import Figure

import daskrecon as dr

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(monkeypatch, tmp_path):
    """Run a script in an empty directory, and return its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        try:
            runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        except SystemExit as stop:
            return stop.code
        return 0

    return run


def test_the_demo(cli, tmp_path):
    folder = tmp_path / "new" / "demo"
    ran = cli("demo", "-o", folder)
    assert ran.status == 0, ran.err
    r = float(re.search(r"r = ([\d.]+)", ran.out)[1])
    saved = dr.compare(dr.read_meshes(folder / "field.h5"), dr.read_meshes(dr.demo_data().field))
    assert r == round(saved.r, 3) >= 0.87
    assert (folder / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in cli("demo", "-o", folder).err
    assert cli("demo", "-o", folder / "demo.png").status == 2


def test_custom_bias(example, capsys):
    assert example("custom_bias.py", 32) == 0
    unit, own = map(float, re.findall(r"D_Euc = ([\d.]+)", capsys.readouterr().out))
    assert own < unit / 2


def test_healpix_shell(example):
    grid = dr.Grid(20, 200, origin=-100)
    x, _, z = np.meshgrid(*map(grid.centres, range(3)), indexing="ij")
    arrays = {"delta": x / 100, "completeness": (z > 0) * 1.0}
    dr.write_meshes("field.h5", grid, arrays, {"frame": "galactic"})
    assert example("healpix_shell.py", "field.h5", "--nside", 4, "--near", 69, "--far", 71) == 0
    towards, shell = healpy.pix2vec(4, np.arange(192)), healpy.read_map("shell.fits")
    np.testing.assert_allclose(shell[:80], 0.7 * towards[0][:80], atol=1e-3)
    assert np.all(shell[-80:] == healpy.UNSEEN)


def test_quick_start(example, capsys):
    assert example("quick_start.py", 16) == 0
    assert float(re.search(r"r = ([\d.]+)", capsys.readouterr().out)[1]) > 0.9
    assert Path("quick_start.png").exists()


@pytest.mark.filterwarnings("ignore:the Gaussian prior")
def test_paper_experiments_resume(example, monkeypatch, capsys):
    rng = np.random.default_rng(0)
    clumps = rng.uniform(0, 200, (2000, 1, 3)) + rng.normal(0, 5, (2000, 20, 3))
    np.save("points.npy", clumps.reshape(-1, 3) % 200)
    flags = ("points.npy", "--box", 200, "--mesh", 16, "-o", "run")

    # Drawing every figure would take most of the time, and other tests draw each kind.
    plot = dr.plot

    def plot_selection(fields, kind, **options):
        return plot(fields, kind, **options) if kind == "selection" else Figure((1, 1))

    monkeypatch.setattr(dr, "plot", plot_selection)
    assert example("paper_experiments.py", *flags, "--filters", "wiener") == 0
    done = {path: path.stat().st_mtime_ns for path in Path("run/fields").iterdir()}
    assert example("paper_experiments.py", *flags) == 0
    assert done == {path: path.stat().st_mtime_ns for path in done}

    rows = list(csv.DictReader(Path("run/table.csv").read_text().splitlines()))
    fields = {(row["mesh"], row["selection"], row["filter"]): row for row in rows}
    assert len(fields) == 3 * (1 + 3 * 4)
    files = map(dr.read_meshes, ("run/fields/soft_8_lognormal.h5", "run/fields/truth.h5"))
    assert float(fields["8", "soft", "lognormal"]["r"]) == pytest.approx(dr.compare(*files).r, 1e-3)
    assert Path("run/selection.png").exists()

    assert example("paper_experiments.py", *flags, "--seed", 2) == 2
    assert "choose another -o" in capsys.readouterr().err
