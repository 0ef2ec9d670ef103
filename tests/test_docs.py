"""The manual's code runs, in order, a page at a time; and so do the notebooks.

Blocks marked `python`, `toml` and `bash` run. Those marked `sh` need a network, a cluster or
minutes, so only their flags are checked.
"""

import re
import shlex
import shutil
from pathlib import Path

import nbformat
import pytest
import typer
from helpers import ROOT
from nbclient import NotebookClient

import smc_stack as ss
from smc_stack.cli import app

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = {"calendar.md", "outside.md", "own-models.md", "portfolios.md", "risk.md"}
COMMANDS = typer.main.get_command(app).commands


def flags_of(command):
    return {
        flag
        for p in COMMANDS[command].params
        for flag in (*p.opts, *p.secondary_opts)
        if flag[0] == "-"
    }


def case_of(page):
    marks = [pytest.mark.thorough] if page.name in SLOW_PAGES else []
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", [case_of(page) for page in PAGES])
def test_a_pages_code_runs_and_its_links_lead_somewhere(page, cli):
    for folder in ("data", "models"):
        shutil.copytree(ROOT / folder, folder)
    text, namespace = page.read_text(), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, namespace)
        elif language == "toml":
            path = Path(re.match(r"# (\S+)", code)[1])
            path.write_text(code)
            assert ss.read_config(path).experts
        for line in re.findall(r"^smc-stack (.*)", code, re.MULTILINE):
            words = shlex.split(line, comments=True)
            assert {word for word in words if word.startswith("--")} <= flags_of(words[0])
            if language == "bash":
                assert cli(*words).status == 0, line
    for link, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", text):
        target = page.parent / link if link else page
        assert target.exists(), link
        titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles], (
            anchor
        )


def test_the_reference_names_every_flag_and_model():
    text = "".join((ROOT / "docs" / name).read_text() for name in ("reference.md", "api.rst"))
    names = {flag for command in COMMANDS for flag in flags_of(command)} | {
        *ss.__all__,
        *ss.models.__all__,
    }
    assert names - set(re.findall(r"[\w-]+", text)) == set()


@pytest.mark.notebook
@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name
)
def test_a_notebook_runs_cleanly_and_is_stored_with_its_pictures(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    assert "image/png" in str(notebook)
    NotebookClient(notebook, timeout=400).execute()
    assert "Warning" not in str([cell.get("outputs") for cell in notebook.cells])
