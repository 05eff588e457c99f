"""The manual's snippets run, its flags exist, and its links lead somewhere.

A page's `python` and `sh` blocks run in order in one empty directory. `console` blocks need the
reader's own files, so only their commands and flags are checked.
"""

import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import click
import pytest

import daskrecon as dr
from daskrecon.cli.main import _daskrecon

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("deploy/*.md")]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def runnable(page):
    return [block for block in blocks(page) if block[0] in ("python", "sh")]


@pytest.mark.parametrize("page", [page for page in PAGES if runnable(page)], ids=lambda p: p.name)
def test_snippets_run(page, tmp_path):
    lines = ["import subprocess"]
    for language, text in runnable(page):
        shell = f"subprocess.run(['bash', '-euo', 'pipefail', '-c', {text!r}], check=True)"
        lines.append(text if language == "python" else shell)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [sys.executable, "-c", "\n".join(lines)],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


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
    assert [name for name in dr.__all__ if not getattr(dr, name).__doc__] == []
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in readme] == []


def test_the_table_of_layers_is_the_folder_listing():
    text = (ROOT / "docs/architecture.md").read_text()
    rows = re.findall(r"^\| `(\w+)/` \|", text, re.MULTILINE)
    listed = [path.name for path in (ROOT / "daskrecon").iterdir() if path.name[0] not in "_."]
    assert sorted([*rows, "py.typed"]) == sorted(listed)
    linter = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    assert rows == [*" | ".join(linter["contracts"][0]["layers"]).split(" | "), "data"]
    named = re.findall(r"`([\w/]+(?:/|\.pyi?))`", text)
    assert [p for p in named if not any((ROOT / at / p).exists() for at in ("", "daskrecon"))] == []
