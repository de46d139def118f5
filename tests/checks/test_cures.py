"""Advice names only options and estimators that accept the model."""

import ast
import re
import warnings
from dataclasses import replace
from pathlib import Path

import pytest

import qtreg
from qtreg.models.features import MODELS, cured_options
from tests.frozen import faults

PACKAGE = Path(qtreg.__file__).parent
CODE = re.compile(r"\w=[^\s=]|\w\(\)|\b(" + "|".join(MODELS) + r")\b")
CURES = {"Cure", "by_estimator", "by_option", "by_set_of"}
FAULTS = {
    name: case
    for group in faults.GROUPS
    for name, case in group()
    if "refuses" not in name and case.derive is None
}


def calls(name):
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == name:
                yield path, node


def words(node):
    """Yield the text in an expression, but for that of its cures."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif not (isinstance(node, ast.Call) and getattr(node.func, "id", None) in CURES):
        for child in ast.iter_child_nodes(node):
            yield from words(child)


def test_only_a_check_makes_a_warning():
    found = [
        f"{path.relative_to(PACKAGE)}:{node.lineno}"
        for path, node in calls("Note")
        if len(node.args) + len(node.keywords) > 1 and path.name != "_notes.py"
    ]
    assert found == []


def test_only_a_cure_names_an_option_or_an_estimator():
    found = {
        f"{path.relative_to(PACKAGE)}:{node.lineno}"
        for name in ("Finding", "Advice")
        for path, node in calls(name)
        if any(map(CODE.search, words(node)))
    }
    assert found == set()


def follow(case, cure):
    cured = replace(case, options=cured_options(case.options, cure))
    if cure.estimator is not None:
        cured = replace(cured, estimator=cure.estimator, method="fit")
    if cure.estimator not in (None, "LATE"):
        cured = cured.fit(q=case.options.get("q", 0.5))
    if cured.options.get("cov_type") == "bootstrap":
        cured = cured.fit(cov_kwds=cured.options["cov_kwds"] | {"reps": 4})
    results = cured.run()
    return results if cure.member is None else getattr(results, cure.member)()


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_every_cure_that_a_fit_offers_can_be_followed(name):
    case = FAULTS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qtreg.QtregWarning)
        try:
            record = case.run()._record
        except qtreg.QtregError:
            pytest.skip("these data are refused, and so get no advice")
        notes = (*record.description.notes, *getattr(record, "cov_notes", ()))
        cures = {cure.text: cure for note in notes for cure in note.cures}
        for cure in cures.values():
            if cure.estimator or cure.options or cure.member:
                assert follow(case, cure) is not None
