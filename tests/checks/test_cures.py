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
from tests.frozen.case import QUANTREG, cluster
from tests.frozen.samples import altered

PACKAGE = Path(qtreg.__file__).parent
CODE = re.compile(r"\w=[^\s=]|\w\(\)|\b(" + "|".join(MODELS) + r")\b")
CURES = {"Cure", "by_estimator", "by_option", "by_set_of"}
FAULTS = {
    name: case
    for group in faults.GROUPS
    for name, case in group()
    if "refuses" not in name and case.derive is None
}
FAULTS |= {f"{name}-textbook": FAULTS[name].textbook() for name in FAULTS if "clusters" in name}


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


def test_the_cure_of_uncorrected_errors_widens_the_interval_and_ends_the_warning():
    case = FAULTS["ivqr-warns-few_clusters_in_an_arm-textbook"]
    with pytest.warns(qtreg.InferenceWarning, match="textbook interval is too narrow"):
        textbook = case.run()
    (cure,) = (cure for note in textbook._record.cov_notes for cure in note.cures)
    cured = follow(case, cure)
    was, now = (each.to_frame().query("term == 'd'") for each in (textbook, cured))
    assert (now["upper"] > was["upper"]).all() and (now["lower"] < was["lower"]).all()


@pytest.mark.parametrize("small_sample", [True, False])
@pytest.mark.parametrize(("unit", "column"), [("row", "index"), ("cluster", "town")])
def test_the_cure_of_one_unit_is_more_units(warned, unit, column, small_sample):
    case = QUANTREG.on("y ~ x + rare").fit(**(cluster() if unit == "cluster" else {}))
    case = case if small_sample else case.textbook()

    def texts(units):
        sample = altered(rare=lambda rows: 1.0 * (rows.reset_index()[column] < units))
        return warned(case.on(sample=sample).run)[1]

    (text,) = texts(1)
    assert f"'rare' rests on one {unit}" in text and f"more {unit}s" in text
    assert not any("rests on one" in text for text in texts(3))
