"""The examples in the README, the docs, the docstrings and the notebooks."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import hist_trigger as ht
from hist_trigger.cli import main

ROOT = Path(__file__).parents[1]
SOURCE = Path(ht.__file__).parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.M)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_pages(page, tmp_path, monkeypatch):
    """A page's Python runs from top to bottom, and then its ``hist-trigger`` lines."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    assert "ht" in names
    for block in blocks(page, "console"):
        for line in block.replace("\\\n", " ").splitlines():
            assert main(shlex.split(line.removeprefix("$ hist-trigger"))) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def count_prompts(path):
    return len(re.findall(r"^ *>>> ", path.read_text("utf-8"), re.MULTILINE))


def module_name(path):
    parts = path.relative_to(SOURCE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


@pytest.mark.recorded_seeds
@pytest.mark.parametrize(
    "path", [path for path in sorted(SOURCE.rglob("*.py")) if count_prompts(path)], ids=module_name
)
def test_docstrings(path, tmp_path, monkeypatch):
    """Every example in the source runs, those of methods and properties too."""
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(importlib.import_module(module_name(path)))
    assert result.attempted == count_prompts(path)
    assert result.failed == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks(path, tmp_path, monkeypatch):
    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == stored > 0
