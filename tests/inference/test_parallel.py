import os
import signal
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest

from benchmarks.designs import ura
from qtreg import IVQR
from qtreg.inference.parallel import parallel_map


@pytest.fixture(scope="module")
def results():
    return IVQR.from_formula(ura.FORMULA, ura.simulate(2000, np.random.default_rng(0))).fit(
        [0.4, 0.6]
    )


def covariance(results, **options):
    return results.get_robustcov_results("bootstrap", reps=40, **options).cov_params()


@pytest.mark.parametrize(
    ("backend", "workers"), [("loky", 2), ("threading", 3), ("multiprocessing", 2)]
)
def test_local_backends_give_the_same_numbers(results, backend, workers):
    with joblib.parallel_config(backend=backend):
        parallel = covariance(results, n_jobs=workers)
    pd.testing.assert_frame_equal(parallel, covariance(results), check_exact=True)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.slow
def test_dask_gives_the_same_numbers_and_gets_the_data_once(results, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        sent, scatter = [], client.scatter
        monkeypatch.setattr(
            client, "scatter", lambda data, **k: sent.append(data) or scatter(data, **k)
        )
        with joblib.parallel_config(backend="dask"):
            parallel = covariance(results)
            assert len(sent) == 1
            workers = parallel_map(
                lambda _: os.getpid(), range(8), n_jobs=None, progress=False, label=""
            )
    pd.testing.assert_frame_equal(parallel, covariance(results), check_exact=True)
    assert os.getpid() not in workers


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.slow
def test_a_lone_dask_worker_gets_the_work_and_may_die(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    data = np.arange(10_000.0)

    def task(number):
        if number == 5 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return data[number], os.getpid()

    with (
        distributed.LocalCluster(n_workers=1, processes=True, **options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask", wait_for_workers_timeout=60),
    ):
        found = parallel_map(task, range(12), n_jobs=None, progress=False, label="")
    values, workers = zip(*found, strict=True)
    assert values == tuple(range(12))
    assert (tmp_path / "died").exists()
    assert os.getpid() not in workers


def test_progress_bar_appears_on_request_only(results, capsys):
    covariance(results)
    assert capsys.readouterr().err == ""
    covariance(results, progress=True)
    assert "40/40" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.slow
def test_ctrl_c_stops_a_run_that_would_take_hours(workers):
    code = (
        "import signal, qtreg\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "model = qtreg.QuantReg.from_formula('nettfa ~ inc + age', qtreg.datasets.load('401k'))\n"
        f"options = dict(reps=10**7, progress=True, n_jobs={workers})\n"
        "model.fit(cov_type='bootstrap', cov_kwds=options)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as process:
        try:
            seen = b""
            while seen.count(b"Bootstrap") < 2 and process.poll() is None:
                seen += process.stderr.read1()
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()
