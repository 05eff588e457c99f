"""The manual's snippets run, its flags exist, and its links lead somewhere.

A page's `python` and `sh` blocks run in order in one empty directory. `console` blocks need the
reader's own files, so only their commands and flags are checked. A tutorial's `text` blocks
must be what it prints, but for the numbers.
"""

import inspect
import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pytest

import daskrecon as dr
from daskrecon.cli.main import _daskrecon

ROOT = Path(__file__).parents[1]
PAGES = sorted(
    page for at in ("", "docs", "deploy", "examples") for page in (ROOT / at).glob("*.md")
)
TUTORIALS = SURVEY_TUTORIAL, CLUSTER_TUTORIAL = [
    ROOT / "docs/tutorial.md",
    ROOT / "docs/cluster-tutorial.md",
]


def name_of(page):
    return str(page.relative_to(ROOT))


every_page = pytest.mark.parametrize("page", PAGES, ids=name_of)


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def runnable(page):
    return [block for block in blocks(page) if block[0] in ("python", "sh")]


def run(page, folder):
    """Run a page's blocks, check its `text` blocks against what they print, and return that."""
    lines = ["import subprocess"]
    for language, text in runnable(page):
        shell = f"subprocess.run(['bash', '-euo', 'pipefail', '-c', {text!r}], check=True)"
        lines.append(text if language == "python" else shell)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [sys.executable, "-c", "\n".join(lines)],
        cwd=folder,
        env=os.environ | {"PATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert done.returncode == 0, done.stdout
    if page in TUTORIALS:
        shown = "".join(text for language, text in blocks(page) if language == "text")
        printed = without_numbers(done.stdout)
        assert [line for line in shown.splitlines() if without_numbers(line) not in printed] == []
    return done.stdout


def without_numbers(text):
    return " ".join(re.sub(r"-?\d[\d,.]*", "#", text).split())


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if runnable(page) and page not in TUTORIALS], ids=name_of
)
def test_snippets_run(page, tmp_path):
    run(page, tmp_path)


@pytest.mark.slow
def test_the_survey_tutorial_recovers_its_mock(tmp_path):
    run(SURVEY_TUTORIAL, tmp_path)
    attrs = dr.read_meshes(tmp_path / "map.h5").attrs
    assert abs(attrs["bias_exponent"] - 1.2) < 2 * attrs["bias_exponent_error"]
    galaxies = pd.read_csv(tmp_path / "environments.csv")
    assert np.corrcoef(np.log1p(galaxies[["delta_4", "true_delta_4"]].T))[0, 1] > 0.85
    supernovae = pd.read_csv(tmp_path / "corrected.csv")
    errors = supernovae[["Z", "z_cosmological"]].sub(supernovae["true_z_cosmological"], axis=0)
    assert errors["z_cosmological"].std() < 0.95 * errors["Z"].std()


@pytest.mark.slow
def test_the_cluster_tutorial_resumes(tmp_path):
    assert "resuming from" in run(CLUSTER_TUTORIAL, tmp_path)
    resumed, direct = (dr.read_meshes(tmp_path / name) for name in ("field.zarr", "threads.h5"))
    np.testing.assert_allclose(resumed.s_mean.compute(), direct.s_mean.compute(), atol=0.01)


@every_page
def test_commands_and_flags_exist(page):
    context, unknown = click.Context(_daskrecon), []
    text = "\n".join(text for language, text in blocks(page) if language in ("console", "bash"))
    for line in re.findall(
        r"(?:^\$ |&& \S*)daskrecon (.*)", text.replace("\\\n", " "), re.MULTILINE
    ):
        name, *words = shlex.split(line, comments=True)
        command = _daskrecon.get_command(context, name)
        assert command is not None, line
        flags = {flag for parameter in command.get_params(context) for flag in parameter.opts}
        unknown += [word for word in words if re.match(r"--?[a-z]", word) and word not in flags]
    assert unknown == []


@every_page
def test_links_and_names_exist(page):
    text = page.read_text()
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    assert set(re.findall(r"\bdr\.([A-Za-z]\w*)", text)) <= set(dr.__all__)


def test_the_reference_and_the_readme_list_everything():
    reference, readme = (ROOT / "docs/api.md").read_text(), (ROOT / "README.md").read_text()
    assert [name for name in dr.__all__ if not re.search(rf"`{name}\b", reference)] == []
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in readme] == []


@pytest.mark.parametrize("name", dr.__all__)
def test_docstrings_list_every_argument(name):
    public = getattr(dr, name)
    text = inspect.getdoc(public)
    assert text
    is_made_for_the_user = name in ("Reconstruction", "Posterior")
    if is_made_for_the_user or (inspect.isclass(public) and issubclass(public, Exception)):
        return
    section = re.search(r"^Parameters\n-+\n(.*?)(?:\n\n\w+\n-+|\Z)", text, re.DOTALL | re.MULTILINE)
    entries = re.findall(r"^\w[\w, ]*", section[1] if section else "", re.MULTILINE)
    arguments = {word for word in inspect.signature(public).parameters if word[0] != "_"}
    assert arguments <= set(re.findall(r"\w+", " ".join(entries)))


def test_the_table_of_layers_is_the_folder_listing():
    text = (ROOT / "docs/architecture.md").read_text()
    rows = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", text, re.MULTILINE)
    names = [path.name for path in (ROOT / "daskrecon").iterdir() if path.name[0] not in "_."]
    assert sorted([*rows, "py.typed"]) == sorted(name.removesuffix(".py") for name in names)
    linter = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    assert rows == [*" | ".join(linter["contracts"][0]["layers"]).split(" | "), "data"]
    named = re.findall(r"`([\w/]+(?:/|\.pyi?))`", text)
    assert [p for p in named if not any((ROOT / at / p).exists() for at in ("", "daskrecon"))] == []
