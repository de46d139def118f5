"""The manual's examples run, its links resolve, and the notebooks execute."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import qtreg

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


# Real data earn real warnings, which the pages discuss; any other warning is still an error.
@pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in examples(page):
        exec(compile(block, str(page), "exec"), names)
    plt.close("all")


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def faults_in_mathematics(text):
    """Return what GitHub would show wrongly, or not typeset at all."""
    text = re.sub(r"^~~~.*?^~~~$", "", text, flags=re.DOTALL | re.MULTILINE)
    formula = r"^```math\n(.*?)\n```$|\$`([^`\n]+)`\$"
    pieces = re.compile(formula + r"|^```.*?^```$|`[^`\n]+`", re.DOTALL | re.MULTILINE)
    formulas = " ".join(block + inline for block, inline in pieces.findall(text))
    prose = pieces.sub("", text)
    return [
        *re.findall(r"[<>|]|\\\\|\\operatorname", formulas),
        *re.findall(r"\$|\\[(\[]|```math|<su[bp]>|[\u0370-\u03ff\u2070-\u209f∂√≤≥]", prose),
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_mathematics_has_the_form_that_github_and_the_site_share(page):
    assert faults_in_mathematics(page.read_text("utf-8")) == []


@pytest.mark.parametrize(
    "text", ["$x_i$", "$$x$$", r"\(x\)", "$`a < b`$", "- a\n  ```math\n  x\n  ```", "Σ w"]
)
def test_other_forms_of_mathematics_are_caught(text):
    assert faults_in_mathematics(text)


def test_every_cited_work_is_among_the_references():
    entries = (ROOT / "docs" / "references.md").read_text("utf-8").split("\n- ")
    text = " ".join(page.read_text("utf-8") for page in PAGES if page.name != "references.md")
    cited = set(re.findall(r"([A-Z][\w-]+)(?:'s)?\s\(?((?:19|20)\d\d)[),\]]", text))
    assert len(cited) > 20
    for author, year in cited:
        assert any(author in entry and f"({year})" in entry for entry in entries), (author, year)


def test_citation_file_has_the_current_version():
    assert f"\nversion: {qtreg.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_readme_table_is_what_its_example_prints(capsys):
    exec(examples(PAGES[0])[0], {})
    plt.close("all")
    table = re.search(r"```text\n(.*?)```", PAGES[0].read_text("utf-8"), re.DOTALL)[1]
    assert " ".join(table.split()) in " ".join(capsys.readouterr().out.split())


def test_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    public = [*qtreg.__all__, *qtreg.datasets.__all__, *qtreg.smoothers.__all__]
    assert [name for name in public if not re.search(rf"\b{name}\b", text)] == []


@pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
def test_docstring_examples_hold():
    names = [module.name for module in pkgutil.walk_packages(qtreg.__path__, "qtreg.")]
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in names]
    plt.close("all")
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_notebook_is_committed_with_output_and_executes(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
