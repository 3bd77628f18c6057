"""The manual's links lead somewhere, its commands parse, and its own examples run."""

import inspect
import json
import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import stacfuse
from catalogs.simulation import simulate, write_catalog
from flows.job.model import Job
from fusion_core import METHODS, fuse
from stacfuse import cli
from tests.support.jobs import succeed

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *languages):
    return re.findall(rf"^```(?:{'|'.join(languages)})\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in PAGES[0].read_text() for page in PAGES[1:])


def test_every_command_shown_parses(monkeypatch):
    def bind(command, keywords):
        keywords.pop("json", None)
        inspect.signature(getattr(stacfuse, command)).bind(*keywords.pop("places", ()), **keywords)

    monkeypatch.setattr(cli, "_call", bind)
    lines = "\n".join(block for page in PAGES for block in blocks(page, "sh", "console", "bash")).replace("\\\n", " ")
    commands = re.findall(r"^(?:\$ )?stacfuse (.*)", lines, re.MULTILINE)
    assert len(commands) > 15
    for command in commands:
        succeed(*shlex.split(command, comments=True))


def test_the_reference_has_every_key_and_only_real_names():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert [key for key in Job.model_fields if f"`{key}`" not in text] == []
    for name in re.findall(r"`((?:fusion_core|flows|catalogs|stacfuse)\.[\w.]+)", text):
        assert pkgutil.resolve_name(name)


def test_the_recipes_and_the_three_readers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    farm = simulate(size=24)
    settings = {
        "bbox": farm.bbox,
        "start": "2021-11",
        "catalog": str(write_catalog(farm, "in", all_bands=False)),
        "out": "farm",
    }
    Path("farm.yaml").write_text(json.dumps(settings))
    names = {}
    for code in blocks(ROOT / "docs" / "recipes.md", "python"):
        exec(code, names)
    shutil.copytree("farm", "OUT")
    for code in blocks(ROOT / "docs" / "output.md", "python"):
        exec(code, names)
    for reader in ("cube", "by_zarr", "by_odc", "by_stackstac"):
        values = names[reader]["ndvi"] if reader == "cube" else names[reader].squeeze()
        np.testing.assert_allclose(values, names["ndvi"], atol=1e-6)
        np.testing.assert_array_equal(values.x, names["ndvi"].x)


def test_the_tutorial_runs_and_draws(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
    assert "<img" in outputs[0].data["text/html"]
    assert not [output for output in outputs if "Warning" in output.get("text", "")]


def test_the_site_builds_strictly_and_covers_the_interface(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path], cwd=ROOT, check=True)
    indexed = {entry["location"] for entry in json.loads((tmp_path / "search/search_index.json").read_text())["docs"]}
    assert [name for name in stacfuse.__all__ if f"python.html#stacfuse.{name}" not in indexed] == []


def test_the_example_method_works(monkeypatch):
    from fusion_core.methods import baselines

    names = {}
    exec(blocks(ROOT / "docs" / "architecture.md", "python")[0], names)
    monkeypatch.setattr(baselines, "BLOCKY", names["BLOCKY"], raising=False)
    monkeypatch.setitem(METHODS, "blocky", "baselines:BLOCKY")
    farm = simulate(size=16)
    plain, halved = (fuse(farm.fine(), farm.coarse(), method="blocky", gain=gain).ndvi for gain in (1, 0.5))
    np.testing.assert_allclose(halved, plain.fillna(9) / 2)
