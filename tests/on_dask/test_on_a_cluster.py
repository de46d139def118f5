"""Exact fits on a ``LocalCluster``, however the rows lie in partitions."""

import os
import pickle
import warnings

import numpy as np
import pytest

import qtreg
from qtreg import _progress
from tests.on_dask.cases import (
    QUANTILES,
    assert_agree,
    check_loss,
    fit_both,
    simulate,
    split,
)

distributed = pytest.importorskip("distributed")
# Without an address of its own, the scheduler would listen for HTTP on every interface.
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
    "threads_per_worker": 1,
}
CONTROLS = "x + C(region)"


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(n_workers=2, processes=False, protocol="tcp://", **LOOPBACK) as c,
        distributed.Client(c, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def on_cluster(client):
    import dask

    with dask.config.set(scheduler=client):
        yield client


def laid_out(case):
    data = simulate()
    cuts = (0.2, 0.5, 0.7)
    if case == "sorted":
        data = data.sort_values("y")
    elif case == "uneven and empty":
        cuts = (0, 1 / len(data), 0.01, 0.01, 0.95, 1)
    elif case == "lacking levels":
        data = data.sort_values(["region", "z"])
    elif case == "heaped":
        data["y"] = np.where(np.random.default_rng(1).random(len(data)) < 0.5, 2.0, data["y"])
    elif case == "rounded":
        data = data.assign(y=data["y"].round(1), x=data["x"].round())
    return data, split(data, cuts)


SLOW_CASES = ["plain", "uneven and empty", "lacking levels", "rounded"]
CASES = ["sorted", "heaped", *(pytest.param(each, marks=pytest.mark.slow) for each in SLOW_CASES)]


@pytest.mark.parametrize("case", CASES)
def test_quantreg_has_the_least_check_loss(case, on_cluster):
    data, frame = laid_out(case)
    ours, theirs = fit_both(qtreg.QuantReg, f"y ~ d + {CONTROLS}", data, frame)
    residuals = data[["y"]].to_numpy() - ours.predict(data).to_numpy()
    np.testing.assert_allclose(
        check_loss(residuals, QUANTILES), check_loss(theirs.resid, QUANTILES), rtol=1e-9
    )
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=0.01)
    if case == "heaped":
        assert (np.abs(residuals[:, 1]) < 1e-9).mean() > 0.45


@pytest.mark.parametrize("case", CASES)
def test_ivqr_solves_its_equation_over_all_rows(case, on_cluster):
    data, frame = laid_out(case)
    ours, theirs = fit_both(qtreg.IVQR, f"y ~ d | z + {CONTROLS}", data, frame)
    assert ours.converged.all()
    assert_agree(ours, theirs)
    # With the instrument among the regressors, no fit has less loss than the one without it.
    for q in QUANTILES:
        net = data.assign(y=data["y"] - ours.params.loc["d", q] * data["d"])
        best = qtreg.QuantReg.from_formula(f"y ~ z + {CONTROLS}", net)
        with warnings.catch_warnings(action="ignore", category=qtreg.QtregWarning):
            least = check_loss(best.fit(q, cov_type="none").resid, q)
        assert check_loss(data["y"] - ours[q].predict(data), q) == pytest.approx(least, rel=1e-11)


@pytest.mark.slow
def test_nineteen_quantiles_share_twelve_passes_that_leave_the_rows_behind(on_cluster, passes):
    data = simulate(200_000)
    model = qtreg.IVQR.from_formula(f"y ~ d | z + {CONTROLS}", split(data))
    assert model.fit(np.arange(1, 20) / 20).converged.all()
    assert len(passes) <= 12
    passes.clear()
    model.fit(0.5)
    assert max(len(pickle.dumps(each)) for each in passes) < 0.05 * data.size * 8
    assert on_cluster.cluster.scheduler.n_tasks > 0


@pytest.mark.slow
def test_clusters_that_span_partitions_are_gathered(on_cluster):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm", "small_sample": False}}
    assert_agree(*fit_both(qtreg.IVQR, "y ~ d | z + x", simulate(), **options))


def test_progress_is_shown_with_and_without_a_cluster(client, monkeypatch, capsys):
    import dask

    monkeypatch.setattr(_progress, "is_watched", lambda: True)
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0.0)
    for scheduler in ("threads", client):
        with dask.config.set(scheduler=scheduler):
            qtreg.QuantReg.from_formula("y ~ x", split(simulate(5000)))
        assert "% of 4 partitions" in capsys.readouterr().err


@pytest.mark.slow
def test_a_worker_that_dies_changes_nothing(tmp_path):
    data = simulate()
    formula = f"y ~ d | z + {CONTROLS}"
    expected = qtreg.IVQR.from_formula(formula, split(data)).fit(QUANTILES)

    def die_in_the_fifth_pass(partition):
        if len(partition) and partition.index[-1] == len(data) - 1:
            with open(tmp_path / "reads", "a") as file:
                file.write(".")
            if (tmp_path / "reads").stat().st_size == 5:
                os._exit(1)
        return partition

    frame = split(data).map_partitions(die_in_the_fifth_pass, meta=data.iloc[:0])
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **LOOPBACK) as cluster,
        distributed.Client(cluster),
    ):
        found = qtreg.IVQR.from_formula(formula, frame).fit(QUANTILES)
    assert (tmp_path / "reads").stat().st_size > 5
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-10)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-10)
