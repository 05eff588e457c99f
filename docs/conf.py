"""The manual as a site: `sphinx-build -W -c docs . site`, from the root of the repository."""

import re
import shutil
from pathlib import Path

from daskrecon import __version__

project = "daskrecon"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]

# The sources stay where they are, so a link works both in the site and between the plain files.
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*", "deploy/*.md", "examples/*.md"]
exclude_patterns = [".*", "site"]
myst_heading_anchors = 3
highlight_language = "none"

default_role = "literal"
add_module_names = False
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"daskrecon {release}"
html_show_copyright = False


def add_contents(app, name, source):
    """The README's tables of pages are the site's table of contents."""
    if name != root_doc:
        return
    for caption, table in re.findall(r"^### (.*)\n\n((?:\|.*\n)+)", source[0], re.MULTILINE):
        pages = "\n".join(re.findall(r"^\| \[.*?\]\((.*?)\)", table, re.MULTILINE))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def add_index(app, error):
    front = Path(app.outdir, f"{root_doc}.html")
    if front.exists():
        shutil.copy(front, front.with_name("index.html"))


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
