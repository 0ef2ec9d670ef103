"""Sphinx builds the site from the README, the manual, the notebooks and the docstrings.

Its source is the project's root, so a link that works between the files works on the site.
"""

import re
import shutil
from pathlib import Path
from posixpath import normpath
from typing import Any

import smc_stack

project, release = "smc_stack", smc_stack.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "data/README.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "site", "jupyter_execute"]

myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are stored with their outputs, and the tests run them
default_role = "py:obj"
autodoc_default_options = {"members": True, "inherited-members": "tuple,BaseException"}
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar, napoleon_use_param = True, False  # or a type such as "table" becomes a link

html_theme, html_title = "furo", f"smc_stack {release}"
html_show_copyright = html_copy_source = False


def _with_contents(app: Any, name: str, source: list[str]) -> None:
    """Make the sidebar from the sections of the manual's index."""
    if name == root_doc:
        index = Path(app.srcdir, "docs", "index.md").read_text(encoding="utf-8")
        for title, text in re.findall(r"^## (.*)\n((?:(?!#).*\n)*)", index, re.MULTILINE):
            pages = "\n".join(normpath(f"docs/{link}") for link in re.findall(r"\]\((.*)\)", text))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {title}\n\n{pages}\n```\n"
    elif name in ("data/README", "docs/index"):
        source[0] = "---\norphan: true\n---\n" + source[0]


def _with_front_page(app: Any, error: Exception | None) -> None:
    """Make the README the page that a browser opens first."""
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    """Register the two steps above."""
    app.connect("source-read", _with_contents)
    app.connect("build-finished", _with_front_page)
