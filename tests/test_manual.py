"""The examples in the README and the manual run, as do the notebooks, and its pointers hold."""

import re
import shutil
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import jqvp

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in EXAMPLE.findall(page.read_text("utf-8")):
        rule = (
            "standard" if "blackjax" in example else jax.numpy_dtype_promotion.value
        )  # as it needs
        with jax.numpy_dtype_promotion(rule):
            exec(compile(example, page.name, "exec"), namespace)
    plt.close("all")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.name)
def test_a_notebook_shows_its_plots_and_runs(path, tmp_path, monkeypatch, shared):
    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, as_version=4)
    for name in notebook.metadata.get("data", []):
        shutil.copy(shared(f"data/{name}"), tmp_path)
    saved = pictures(notebook)
    assert path.stat().st_size < 600_000
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".jax_cache"))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == saved > 0


@pytest.mark.parametrize("page", ["algorithm.md", "contributing.md"])
def test_the_code_that_a_page_points_to_is_there(page):
    text = (ROOT / "docs" / page).read_text("utf-8")
    places = re.findall(r"(?:`([\w.]+)`\s+and\s+)?(?:`([\w.]+)`\s+in\s+)?`(\w+/[\w/]+\.py)`", text)
    assert len(places) > 5
    for *names, file in places:
        home = ROOT if file.startswith(("tests/", "jqvp/")) else ROOT / "jqvp"
        source = (home / file).read_text("utf-8")
        for name in filter(None, ".".join(names).split(".")):
            assert re.search(rf"(?m)(def |class |^){name}\b", source), f"{name} in {file}"


def test_every_exported_name_is_in_the_reference():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [*jqvp.__all__, *jqvp.study.__all__, *jqvp.estimators.__all__]
    assert not [name for name in names if not re.search(rf"(?m)[.`]{name}(`|$)", text)]
