"""Saving, pickling and tables, for every kind of results."""

import doctest
import hashlib
import inspect
import json
import pickle
import zipfile
from xml.etree import ElementTree

import maketables
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import qtreg
from qtreg.results import point
from qtreg.results.base import BaseResults
from qtreg.results.storage.archive import VERSION
from tests.results.saved.features import numbers_and_words
from tests.results.saved.write import FOLDER, KINDS, answers, model, simulate

# Kinds that release 0.2 added to the format.
LATER_KINDS = ("location-scale", "percentage")
POINT_ESTIMATES = [name for name in KINDS if name not in ("misclassified", "quantreg-point")]


@pytest.fixture(scope="module")
def fitted():
    data = simulate()
    return {name: fit(data) for name, fit in KINDS.items()}


def reloaded(results, folder):
    results.save(folder / "fit.qtreg")
    return qtreg.load(folder / "fit.qtreg")


def assert_answers(results, expected):
    found = answers(results)
    for question, numbers in expected.items():
        assert_allclose(found[question], numbers, rtol=1e-8, atol=1e-14, err_msg=question)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.qtreg")), ids=lambda path: path.stem)
def test_files_from_earlier_releases_open(path):
    expected, results = json.loads(path.with_suffix(".json").read_text()), qtreg.load(path)
    assert results._kind == expected["class"]
    assert_answers(results, expected["answers"])
    assert "Observations" in str(results.summary())


def test_version_1_files_and_their_answers_are_as_released():
    digest = hashlib.sha256()
    for path in sorted(FOLDER.glob("*-v1.*"), key=lambda path: path.name):
        if not path.name.startswith(LATER_KINDS):
            digest.update(path.read_bytes().strip())
    assert digest.hexdigest() == "3418bad8241e50fe44115bea4c8dd9139e56e96ba37d76f152ac91dde7534d05"


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.qtreg")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
@pytest.mark.filterwarnings("ignore::qtreg.ConvergenceWarning")
def test_files_with_each_released_feature_open_whole(path, tmp_path):
    expected, results = json.loads(path.with_suffix(".json").read_text()), qtreg.load(path)
    for copy in (results, reloaded(results, tmp_path)):
        numbers, words = numbers_and_words(copy)
        assert copy._kind == expected["class"]
        for question, answer in expected["answers"].items():
            assert_allclose(numbers[question], answer, rtol=1e-8, atol=1e-14, err_msg=question)
        assert {question: words[question] for question in expected["words"]} == expected["words"]


def test_files_of_release_0_2_and_their_answers_are_as_released():
    paths = [*(FOLDER / "0.2.0").iterdir()]
    paths += [path for kind in LATER_KINDS for path in FOLDER.glob(f"{kind}-v1.*")]
    digest = hashlib.sha256()
    for path in sorted(paths, key=lambda path: path.name):
        digest.update(path.read_bytes().strip())
    assert digest.hexdigest() == "5b71c2a0cc829f9be3159f5431a42d58e69a9bbc305c9da7b5fedc6bdaf9a071"


def test_every_kind_has_a_file_in_the_present_format():
    def leaves(cls):
        own = [child for child in cls.__subclasses__() if child.__module__.startswith("qtreg.")]
        return {leaf for child in own for leaf in leaves(child)} or {cls}

    saved = {type(qtreg.load(FOLDER / f"{name}-v{VERSION}.qtreg")) for name in KINDS}
    assert leaves(BaseResults) <= saved


@pytest.mark.parametrize("name", KINDS)
def test_saved_and_pickled_results_say_the_same(fitted, name, tmp_path):
    results = fitted[name]
    for copy in (reloaded(results, tmp_path), pickle.loads(pickle.dumps(results))):
        assert type(copy) is type(results)
        assert str(copy.summary()) == str(results.summary())
        assert_answers(copy, answers(results))
        pairs = zip(copy.plot().lines, results.plot().lines, strict=True)
        assert all(np.array_equal(a.get_xydata(), b.get_xydata(), equal_nan=True) for a, b in pairs)


@pytest.mark.parametrize("name", KINDS)
def test_a_file_holds_no_rows(fitted, name, tmp_path):
    data = simulate()
    fitted[name].save(tmp_path / "fit.qtreg")
    with zipfile.ZipFile(tmp_path / "fit.qtreg") as archive:
        numbers = []
        json.loads(archive.read("results.json"), parse_float=lambda x: numbers.append(float(x)))
        for member in archive.namelist()[1:]:
            numbers += np.load(archive.open(member)).ravel().tolist()
    # An estimated quantile is itself one of the outcomes, so a few may appear.
    assert data["y"].isin(numbers).sum() <= 10
    assert not data["x"].isin(numbers).any()


@pytest.mark.parametrize("name", KINDS)
def test_every_member_of_loaded_results_works_or_explains_itself(fitted, name, tmp_path):
    loaded = reloaded(fitted[name], tmp_path)
    arguments = {
        **dict.fromkeys(["t_test", "f_test", "wald_test"], ("d = 0",)),
        "ks_test": ("no_effect",),
        "cdf": (10.0,),
        "functional": ("mean",),
        **dict.fromkeys(["conditional", "percentage_effect"], ({"x": 0.0},)),
        "unconfoundedness_table": ({"all": "x > -9"},),
        "save": (tmp_path / "again.qtreg",),
    }
    answered = 0
    for member in (member for member in dir(loaded) if not member.startswith("_")):
        try:
            value = getattr(loaded, member)
            if callable(value) and hasattr(value, "__self__"):
                value(*arguments.get(member, ()))
            answered += 1
        except qtreg.QtregError:
            continue
    assert answered >= 10


@pytest.mark.parametrize("name", POINT_ESTIMATES)
def test_one_quantile_works_with_other_packages_tables(fitted, name, tmp_path):
    for results in (fitted[name], reloaded(fitted[name], tmp_path)):
        one = list(results)[-1]
        term = one.params.index[-1]
        cells = f"{one.params[term]:.3f}", f"({one.bse[term]:.3f})"
        column = summary_col([one], float_format="%.3f").tables[0]
        assert list(column.index[::2]) == list(one.params.index)
        assert (list(column.columns), tuple(column.iloc[-2:, 0])) == (["y"], cells)
        for text in (maketables.ETable([one]).make("tex"), str(qtreg.compare(one, decimals=3))):
            assert all(cell in text for cell in cells)


def test_other_packages_take_several_quantiles_or_a_list_of_them(results):
    text = maketables.ETable([results]).make("tex")
    assert all(f"({error:.3f})" in text for error in results.bse.loc["d"])
    # summary_col has no hook for several columns. It must fail, and not misplace the numbers.
    with pytest.raises(ValueError, match="dimension"):
        summary_col([results])
    assert summary_col(list(results)).tables[0].shape[1] == 3


def test_every_summary_is_valid_html_and_latex(fitted, typeset):
    for results in fitted.values():
        assert ElementTree.fromstring(f"<div>{results._repr_html_()}</div>").find("table")[0].text
        assert max(map(len, str(results.summary()).splitlines())) <= 80
    text = typeset("\n".join(results.summary().as_latex() for results in fitted.values()))
    assert text.count("Observations") == len(fitted)


def test_results_without_a_point_estimate_cannot_be_compared(fitted):
    with pytest.raises(qtreg.OptionError, match="no point estimate"):
        qtreg.compare({"sets": fitted["misclassified"]})


@pytest.mark.parametrize("name", ["QuantReg", "IVQR", "ComplierQuantReg", "LocationScaleQR"])
def test_pickled_models_and_results_predict(name):
    data = simulate()
    results = model(name, data).fit([0.3, 0.6])
    refitted = pickle.loads(pickle.dumps(model(name, data))).fit([0.3, 0.6])
    for copy in (refitted, pickle.loads(pickle.dumps(results))):
        assert_allclose(copy.predict(data.iloc[:4]), results.fittedvalues.iloc[:4])


def test_the_examples_of_methods_are_found_by_doctest():
    found = doctest.DocTestFinder().find(point)
    with_examples = {test.name.rpartition(".")[2] for test in found if test.examples}
    methods = {name for name, value in vars(point.Results).items() if inspect.isfunction(value)}
    assert {name for name in methods if not name.startswith("_")} == with_examples - {"Results"}


def test_warnings_of_an_older_file_lose_their_code_on_paper(tmp_path):
    older = qtreg.load(FOLDER / "0.2.0" / "warnings.qtreg")
    for results in (older, reloaded(older, tmp_path)):
        for table in (results.summary(), results.summary2(), qtreg.compare(results)):
            assert "conf_set()" in str(table)
            assert "errors are unreliable." in table.as_latex()
            assert "conf" not in table.as_latex()
