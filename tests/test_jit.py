"""Compiled code is kept on disk, and never outlives the source that it rests on."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import qtreg

pytestmark = pytest.mark.slow

CALLEE = """
from typing import NamedTuple

import numpy as np

from qtreg._jit import compiled, inlined, inner

IMPORTED = 1
QUALIFIED = 1
BEHIND = 1
TABLE = np.array([1.0])
UNUSED = 1

class Pair(NamedTuple):
    first: float; second: float

@inlined
def deepest():
    return 1 * BEHIND

@inner
def middle():
    return deepest()

@compiled
def direct(value=1):
    return value
"""
CALLER = """
from qtreg._jit import compiled
from tiny import callee
from tiny.callee import IMPORTED, TABLE, direct, middle

@compiled
def through_two_calls(pair):
    return middle()

@compiled
def default(pair):
    return direct()

@compiled
def imported(pair):
    return IMPORTED

@compiled
def qualified(pair):
    return callee.QUALIFIED

@compiled
def table(pair):
    return TABLE[0]

@compiled
def field(pair):
    return pair.first

def report():
    for function in (through_two_calls, default, imported, qualified, table, field):
        answer = int(function(callee.Pair(1.0, 2.0)))
        print(answer, "loaded" if function.stats.cache_hits else "compiled")
"""
COUNT = 6
COMPILED, LOADED = ["1 compiled"] * COUNT, ["1 loaded"] * COUNT


class Package:
    def __init__(self, folder):
        self.folder = folder
        self.callee = folder / "tiny" / "callee.py"
        self.callee.parent.mkdir()
        self.callee.write_text(CALLEE)
        self.callee.with_name("caller.py").write_text(CALLER)

    def edit(self, *changes):
        text = self.callee.read_text()
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        self.callee.write_text(text)

    def run(self, before_import="", after_import=""):
        code = f"{before_import}\nfrom tiny.caller import report\n{after_import}\nreport()"
        paths = os.pathsep.join([str(self.folder), str(Path(qtreg.__file__).parents[1])])
        environment = os.environ | {"NUMBA_CACHE_DIR": str(self.folder), "PYTHONPATH": paths}
        # Python's own cache can miss an edit within the second.
        command = [sys.executable, "-B", "-c", code]
        answer = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert answer.returncode == 0, answer.stderr
        return answer.stdout.splitlines()

    def cached(self):
        return list(self.folder.rglob("*.nbc"))


@pytest.fixture
def package(tmp_path):
    return Package(tmp_path)


def test_callers_follow_each_kind_of_change_in_another_module(package):
    assert package.run() == COMPILED
    package.edit(
        ("1 * BEHIND", "2 * BEHIND"),
        ("value=1", "value=2"),
        ("IMPORTED = 1", "IMPORTED = 2"),
        ("QUALIFIED = 1", "QUALIFIED = 2"),
        ("[1.0]", "[2.0]"),
        ("first: float; second: float", "second: float; first: float"),
    )
    assert package.run() == ["2 compiled"] * COUNT


def test_only_what_rests_on_a_change_is_compiled_again(package):
    package.run()
    files = len(package.cached())
    package.edit(("UNUSED = 1", "UNUSED = 2"))
    assert package.run() == LOADED
    package.edit(("BEHIND = 1", "BEHIND = 3"))
    assert package.run() == ["3 compiled", *LOADED[1:]]
    assert len(package.cached()) == files


def test_other_options_compile_again(package):
    package.run()
    assert package.run("from qtreg import _jit; _jit._OPTIONS['fastmath'] = False") == COMPILED


def test_an_upgrade_under_a_running_program_leaves_no_old_code(package):
    upgraded = CALLEE.replace("1 * BEHIND", "2 * BEHIND")
    upgrade = f"import pathlib; pathlib.Path({str(package.callee)!r}).write_text({upgraded!r})"
    assert package.run(after_import=upgrade) == COMPILED
    assert package.run()[0] == "2 compiled"


@pytest.mark.parametrize("name", ["FunctionCache", "IndexDataCacheFile"])
def test_without_numbas_private_names_nothing_is_kept(package, name):
    # Numba's own use of the name comes first.
    removal = f"import numba.core.ccallback; del numba.core.caching.{name}"
    assert package.run(removal) == COMPILED
    assert package.cached() == []
