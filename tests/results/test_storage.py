import io
import json
import os
import pickle
import shutil
import tracemalloc
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import qtreg
from qtreg import OptionError, QuantReg, ResultsFileError, UnavailableError
from qtreg.results.storage import archive as container
from qtreg.results.storage import covariance
from tests.results.saved.write import FOLDER

COVARIANCES = {"robust": {}, "iid": {}, "cluster": {"groups": "town"}, "bootstrap": {"reps": 20}}


@pytest.fixture
def path(tmp_path, results):
    results.save(tmp_path / "fit.qtreg")
    return tmp_path / "fit.qtreg"


def rewrite(path, change):
    """Replace each member of a file by ``change(name, content)``, or leave it out for None."""
    with zipfile.ZipFile(path) as archive:
        members = {name: change(name, archive.read(name)) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            if content is not None:
                archive.writestr(name, content)


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.mark.parametrize("cov_type", COVARIANCES)
def test_inference_works_without_refitting(results, path, cov_type):
    fitted = results.get_robustcov_results(cov_type, **COVARIANCES[cov_type])
    fitted.save(path)
    loaded = qtreg.load(path)
    assert type(loaded) is type(fitted)
    assert str(loaded.summary(terms="all")) == str(fitted.summary(terms="all"))
    assert_frame_equal(loaded.to_frame(), fitted.to_frame(), check_exact=True)
    for ask in (
        lambda each: each.cov_params(["noise", "d"]),
        lambda each: each[0.75].cov_params(),
        lambda each: each.conf_band("x"),
        lambda each: each.ks_test("constant").pvalue,
        lambda each: each.wald_test("d[0.25] = x[0.75], noise = 0").statistic,
        lambda each: each.plot().collections[1].get_paths()[0].vertices,
        lambda each: each.conf_int(method="percentile" if cov_type == "bootstrap" else "normal"),
    ):
        assert_allclose(ask(loaded), ask(fitted), rtol=1e-9, atol=1e-15)


def test_one_quantile_of_many_and_point_estimates(model, results, path):
    results[0.75].save(path)
    assert qtreg.load(path).q == 0.75
    assert_frame_equal(qtreg.load(path).cov_params(), results[0.75].cov_params())
    model.fit(cov_type="none").save(path)
    assert qtreg.load(path).bse.isna().all()


def test_saving_what_was_loaded_gives_the_same_bytes(path):
    before = path.read_bytes()
    qtreg.load(str(path)).save(str(path))
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "ask",
    [
        lambda each: each.predict({"d": 1, "x": 0, "noise": 0}),
        lambda each: each.resid,
        lambda each: each.model.fit(),
        lambda each: each.get_robustcov_results("iid"),
        lambda each: each.ks_test("exogeneity"),
        lambda each: each.plot(compare="qr"),
    ],
)
def test_what_needs_the_data_says_so(path, ask):
    with pytest.raises(UnavailableError, match="needs the data"):
        ask(qtreg.load(path))


def test_loaded_results_know_their_model_and_pickle(path, results):
    loaded = pickle.loads(pickle.dumps(qtreg.load(path)))
    assert loaded.model.formula == results.model.formula
    assert loaded.model.roles.instruments == ["z"]


def test_a_large_covariance_is_kept_in_blocks(results, path, monkeypatch):
    monkeypatch.setattr(covariance, "MAX_JOINT", 6)
    results.save(path)
    qtreg.load(path).save(path)
    loaded = qtreg.load(path)
    for terms in (["d", "Intercept"], "noise"):
        assert_frame_equal(loaded.cov_params(terms), results.cov_params(terms))
    assert_frame_equal(loaded[0.5].cov_params(), results[0.5].cov_params())
    with pytest.raises(UnavailableError, match="one term or one quantile at a time"):
        loaded.wald_test("d[0.25] = noise[0.5]")


def test_many_terms_and_quantiles_make_a_file_of_modest_size(path):
    rng = np.random.default_rng(0)
    model = QuantReg(rng.normal(size=1_000), rng.normal(size=(1_000, 60)))
    model.fit(np.linspace(0.2, 0.8, 99)).save(path)
    # The whole covariance would take 280 MB.
    assert path.stat().st_size < 20e6


def test_a_failed_save_leaves_the_old_file_and_no_litter(results, path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ResultsFileError, match="No space left"):
        results[0.5].save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_bad_paths(results, tmp_path):
    for target in (tmp_path / "absent" / "fit.qtreg", tmp_path):
        with pytest.raises(ResultsFileError, match="Cannot write"):
            results.save(target)
        with pytest.raises(ResultsFileError, match="Cannot read"):
            qtreg.load(target)
    with pytest.raises(OptionError, match="path must be"):
        results.save(None)
    with pytest.raises(ResultsFileError, match=r"qtreg\.datasets\.load"):
        qtreg.load("401k")


def test_damage_is_reported_or_harmless(results, path):
    whole, expected = path.read_bytes(), str(results.summary(terms="all"))
    for position in range(0, len(whole), 13):
        path.write_bytes(whole[:position])
        with pytest.raises(ResultsFileError, match="damaged"):
            qtreg.load(path)
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 4]) + whole[position + 1 :])
        try:
            loaded = qtreg.load(path)
        except ResultsFileError:
            continue
        # Some bytes of a zip archive, such as its dates, carry nothing that is read.
        assert str(loaded.summary(terms="all")) == expected


@pytest.mark.parametrize("content", [None, npy(np.zeros(5))])
def test_parts_that_are_absent_or_do_not_fit(path, content):
    rewrite(path, lambda name, old: content if name == "1.npy" else old)
    with pytest.raises(ResultsFileError, match="damaged"):
        qtreg.load(path)


@pytest.mark.parametrize(("old", "new"), [('"version": 2', '"version": 3'), ("IVQRResults", "New")])
def test_a_newer_file_asks_for_an_upgrade(path, old, new):
    rewrite(path, lambda name, content: content.replace(old.encode(), new.encode()))
    with pytest.raises(ResultsFileError, match="newer qtreg.*Upgrade"):
        qtreg.load(path)


def test_loading_never_unpickles(path, tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    rewrite(path, lambda name, old: npy(np.array([Marker()])) if name == "0.npy" else old)
    with pytest.raises(ResultsFileError, match="damaged"):
        qtreg.load(path)
    path.write_bytes(pickle.dumps(Marker()))
    with pytest.raises(ResultsFileError, match="not a qtreg results file"):
        qtreg.load(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("fault", ["swells", "lies", "bzip2", "nested"])
def test_a_small_file_cannot_fill_the_memory(path, fault):
    content, size = npy(np.zeros(2_000_000)), 16e6
    if fault == "nested":
        np.savez_compressed(buffer := io.BytesIO(), np.zeros(2_000_000))
        content = buffer.getvalue()
    method = zipfile.ZIP_BZIP2 if fault == "bzip2" else zipfile.ZIP_DEFLATED
    with zipfile.ZipFile(path, "a", method) as archive:
        archive.writestr("more.npy", content)
        if fault in ("lies", "bzip2"):
            archive.getinfo("more.npy").file_size = 200
    tracemalloc.start()
    try:
        with pytest.raises(ResultsFileError, match="damaged"):
            qtreg.load(path)
        assert tracemalloc.get_traced_memory()[1] < size / 4
    finally:
        tracemalloc.stop()


def test_a_long_document_is_not_compressed_and_so_loads(path, monkeypatch):
    loaded = qtreg.load(path)
    monkeypatch.setattr(container, "MAX_INFLATED", 100)
    loaded.save(path)
    with zipfile.ZipFile(path) as archive:
        assert archive.getinfo("results.json").compress_type == zipfile.ZIP_STORED
    assert_frame_equal(qtreg.load(path).params, loaded.params)


def edit(path, change):
    """Apply ``change`` to the state in a file's document."""
    with zipfile.ZipFile(path) as archive:
        document = json.loads(archive.read("results.json"))
    change(document["content"]["results"]["state"])
    rewrite(path, lambda name, old: json.dumps(document) if name == "results.json" else old)


@pytest.mark.parametrize(
    "change",
    [
        lambda state: state.update(description=None),
        lambda state: state.update(cov_notes=["text"]),
        lambda state: state.update(cov_facts=[["one"]]),
        lambda state: state["description"]["description"].update(nobs="many"),
        lambda state: (blocks := state["uncertainty"]["dict"]["blocks"]).extend(blocks),
    ],
)
def test_values_of_the_wrong_kind_and_arrays_used_twice(path, change):
    edit(path, change)
    with pytest.raises(ResultsFileError, match="damaged"):
        qtreg.load(path)


def test_arrays_of_text_or_of_no_bytes_are_refused(path):
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        arrays = {n: np.load(io.BytesIO(archive.read(n))) for n in archive.namelist()[1:]}
    for name, array in arrays.items():
        for content in (npy(array.astype(str)), npy(np.empty((10**12, 0)))):
            path.write_bytes(whole)
            rewrite(path, lambda each, old, name=name, new=content: new if each == name else old)
            with pytest.raises(ResultsFileError, match="damaged"):
                qtreg.load(path)


def test_the_document_is_strict_json_without_import_paths(path):
    with zipfile.ZipFile(path) as archive:
        text = archive.read("results.json").decode()
    assert json.loads(text, parse_constant=pytest.fail)["version"] == 2
    assert "qtreg." not in text


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("ivqr", lambda extras: extras["first_stage"]["dict"]["f_statistic"].append(1.0)),
        ("ivqr", lambda extras: extras["first_stage"]["dict"].update(df=["one"])),
        ("ivqr", lambda extras: extras.pop("first_stage")),
        ("ivqr", lambda extras: extras.update(bandwidths=[0.1])),
        ("late", lambda extras: extras["shares"].pop()),
        ("local-qte", lambda extras: extras["characteristics"].append("age")),
        ("plugin", lambda extras: extras["rank_check"]["dict"]["fall"].pop()),
    ],
)
def test_a_table_edited_by_hand_is_refused_on_loading(tmp_path, name, change):
    path = shutil.copy(FOLDER / f"{name}-v1.qtreg", tmp_path)
    edit(path, lambda state: change(state["extras"]["dict"]))
    with pytest.raises(ResultsFileError, match="damaged"):
        qtreg.load(path)


def test_a_protected_file_is_left_alone(results, path):
    before = path.read_bytes()
    path.chmod(0o444)
    with pytest.raises(ResultsFileError, match="write-protected"):
        results[0.5].save(path)
    assert path.read_bytes() == before


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe_is_left_alone(results, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ResultsFileError, match="not an ordinary file"):
        results.save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()
