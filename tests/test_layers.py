import ast
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import qtreg

PACKAGE = Path(qtreg.__file__).parent
MAY_IMPORT = {
    "matrix": set(),
    "data": {"matrix"},
    "solvers": {"matrix"},
    "smoothers": {"matrix", "solvers"},
    "inference": {"matrix", "solvers"},
    "checks": {"matrix", "data", "solvers", "smoothers", "inference"},
    "panel": {"matrix", "data", "solvers", "inference"},
    "results": {"inference", "checks"},
    "models": {"matrix", "data", "solvers", "smoothers", "inference", "checks", "panel", "results"},
    "datasets": set(),
}
MODELS = [each for name in qtreg.__all__ if hasattr(each := getattr(qtreg, name), "from_formula")]
ESTIMATORS = sorted(model.__module__.split(".")[2] for model in MODELS)


def syntax(folder):
    """Yield every node of a folder's modules, or of one module, with its file."""
    paths = folder.rglob("*.py") if folder.is_dir() else [folder.with_suffix(".py")]
    for path in paths:
        yield from ((path, node) for node in ast.walk(ast.parse(path.read_text("utf-8"))))


def imported_modules(folder):
    for _, node in syntax(folder):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    modules = list(imported_modules(PACKAGE / layer))
    layers = {parts[1] for parts in modules if parts[0] == "qtreg"} & set(MAY_IMPORT)
    assert layers <= MAY_IMPORT[layer] | {layer}
    assert layer == "data" or all(parts[0] != "formulaic" for parts in modules)
    assert layer != "solvers" or all(parts[0] != "pandas" for parts in modules)


@pytest.mark.parametrize("room", [*ESTIMATORS, "shared"])
def test_no_estimator_imports_another(room):
    modules = imported_modules(PACKAGE / "models" / room)
    rooms = {parts[2] for parts in modules if parts[:2] == ["qtreg", "models"]}
    assert rooms & set(ESTIMATORS) <= {room}


def test_every_folder_under_models_is_an_estimator_but_shared():
    folders = {path.parent.name for path in (PACKAGE / "models").glob("*/__init__.py")}
    assert folders - {"shared"} <= set(ESTIMATORS)


def test_models_ask_the_lp_only_for_solutions():
    allowed = {"solve", "solve_path", "reweighted", "folded", "reuse", "may_reuse", "interpolate"}
    allowed |= {"size", "width", "weights", "rows_needed", "vertex_size", "through", "for_window"}
    allowed |= {"refolded"}
    asked = {
        node.attr
        for _, node in syntax(PACKAGE / "models")
        if isinstance(node, ast.Attribute) and re.search(r"(\b|_)lp$", ast.unparse(node.value))
    }
    assert "solve" in asked
    assert asked <= allowed


def test_nothing_is_built_through_its_attribute_dictionary():
    found = [
        path.name
        for path, node in syntax(PACKAGE)
        if getattr(node, "id", None) == "vars" or getattr(node, "attr", None) == "__dict__"
    ]
    # The cache of compiled code only reads what a module holds.
    assert found == ["_jit.py"]


def test_no_two_classes_share_a_name():
    names = Counter(node.name for _, node in syntax(PACKAGE) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_heavy_packages_wait_for_first_use():
    code = "import sys, qtreg; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"matplotlib", "statsmodels", "sklearn", "joblib", "dask"} & set(
        loaded.stdout.split()
    )
