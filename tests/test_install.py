"""The package installs and runs the README's example away from the checkout."""

import os
import re
import shutil
import subprocess
import sysconfig
import venv
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parents[1]
CHECKS = """
import importlib.resources, pathlib, sys
import qtreg
assert pathlib.Path(qtreg.__file__).is_relative_to(sys.prefix), qtreg.__file__
assert importlib.resources.files("qtreg").joinpath("py.typed").is_file()
for name, rows in {"401k": 9275, "card": 3010, "fish": 97, "engel": 235}.items():
    assert len(qtreg.datasets.load(name)) == rows
"""


def run(*command, cwd, **variables):
    inherited = {
        k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "NUMBA", "GIT_"))
    }
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=inherited | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def make_environment(folder, requirement):
    """Install into a new environment, which borrows only its dependencies from this one."""
    venv.create(folder, with_pip=True)
    paths = sysconfig.get_paths("venv", {"base": folder, "platbase": folder})
    python = Path(paths["scripts"]) / "python"
    run(python, "-m", "pip", "install", "--no-deps", requirement, cwd=folder)
    Path(paths["purelib"], "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    return python


def run_example(python, cwd, **variables):
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[
        1
    ]
    done = run(python, "-c", example + CHECKS, cwd=cwd, MPLBACKEND="Agg", **variables)
    assert re.search(r"^0\.5 +\d+\.\d+ +\d+\.\d+", done.stdout, re.MULTILINE), done.stdout
    assert "Warning" not in done.stderr


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A repository of the files that git tracks or would add, as they now stand."""
    if not shutil.which("git") or not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    folder = tmp_path_factory.mktemp("repository")
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listed.stdout.split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    run("git", "init", cwd=folder)
    run("git", "add", ".", cwd=folder)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    run("git", *author, "commit", "--no-gpg-sign", "-m", "Snapshot", cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    venv.create(folder / "builder", with_pip=True)
    python = Path(sysconfig.get_path("scripts", "venv", {"base": folder / "builder"})) / "python"
    run(python, "-m", "pip", "wheel", "--no-deps", repository, cwd=folder)
    return next(folder.glob("qtreg-*-py3-none-any.whl"))


def test_a_wheel_installs_and_runs(wheel, tmp_path):
    run_example(make_environment(tmp_path / "env", wheel), tmp_path)


def test_a_git_url_installs_and_runs(repository, tmp_path):
    run_example(make_environment(tmp_path / "env", f"git+{repository.as_uri()}"), tmp_path)


def test_it_runs_where_nothing_can_be_written(wheel, tmp_path):
    python = make_environment(tmp_path / "env", wheel)
    folders = [tmp_path, *(p for p in tmp_path.rglob("*") if p.is_dir() and not p.is_symlink())]
    # Permissions do not bind root, so every cache folder is also blocked by a file in its place.
    for package in next(tmp_path.glob("env/**/site-packages/qtreg")).rglob("__init__.py"):
        shutil.rmtree(package.with_name("__pycache__"), ignore_errors=True)
        package.with_name("__pycache__").touch()
    (home := tmp_path / "home").touch()
    folders = [folder for folder in folders if folder.is_dir()]
    before = set(tmp_path.rglob("*"))
    try:
        for folder in folders:
            folder.chmod(0o555)
        homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"], str(home))
        run_example(python, tmp_path, PYTHONDONTWRITEBYTECODE="1", **homes)
    finally:
        for folder in folders:
            folder.chmod(0o755)
    assert set(tmp_path.rglob("*")) == before
