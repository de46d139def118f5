"""Large designs: their memory, and their rank."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from qtreg import CollinearityWarning, DataError, QuantReg
from qtreg.data import memory, rank


@pytest.fixture
def firms():
    rng = np.random.default_rng(0)
    firm = np.arange(20_000) % 300
    return pd.DataFrame({"y": rng.normal(size=20_000), "firm": firm, "size": np.sqrt(firm)})


def peak_of(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_dummies_are_stored_once_even_if_a_control_is_dropped(firms):
    def build():
        with pytest.warns(CollinearityWarning, match=r"'C\(firm\)\[T.299\]'"):
            return QuantReg.from_formula("y ~ size + C(firm)", firms)

    assert peak_of(build) < 1.25 * 8 * 20_000 * 300
    dummies = firms[["firm"]].to_numpy() == np.arange(1, 299)
    assert np.array_equal(build()._design.regressors[:, 2:], dummies)


@pytest.mark.parametrize(
    "build",
    [
        lambda t: QuantReg.from_formula("y ~ C(firm)", t),
        lambda t: QuantReg.from_formula("y ~ bs(size, df=300)", t),
        lambda t: QuantReg(t["y"], sparse.eye(20_000, 300)),
        lambda t: QuantReg(t["y"], np.broadcast_to(1.0, (20_000, 300))),
    ],
)
def test_a_design_beyond_the_memory_is_refused_before_it_is_built(firms, monkeypatch, build):
    monkeypatch.setattr(memory, "memory_limit", lambda: 100_000_000)

    def refuse():
        with pytest.raises(DataError, match=r"48 MB.*needs about 2\d\d MB.*may use 100 MB"):
            build(firms)

    assert peak_of(refuse) < 5_000_000


@pytest.mark.parametrize(
    ("line", "limits"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "5000"}),
        ("0::/", {"memory.max": "5000\n"}),
        ("4:cpu,memory:/hidden", {"memory/memory.limit_in_bytes": "5000"}),
    ],
)
def test_the_limit_of_a_container_or_a_job_counts(tmp_path, line, limits):
    files = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    for name, text in {**files, "proc/self/cgroup": f"7:pids:/\n{line}\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.memory_limit(tmp_path) == 5000


def test_a_term_that_runs_out_of_memory_says_so(data):
    def greedy(values):
        raise MemoryError("Unable to allocate 8.00 TiB")

    with pytest.raises(DataError, match=r"not enough free memory for the term 'greedy.*8.00 TiB"):
        QuantReg.from_formula("y ~ greedy(x)", data)


@pytest.mark.parametrize("share", [0.01, 1])
def test_the_gram_matrix_of_sparse_and_dense_blocks(share):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(9_000, 250)) * (rng.random((9_000, 250)) < share)
    assert_allclose(rank.gram_matrix(matrix), matrix.T @ matrix, atol=1e-9)


@pytest.mark.parametrize(("noise", "expected"), [(0, [3, 5]), (1e-10, [3, 5]), (1e-5, [5])])
def test_a_column_is_dependent_only_if_the_rows_say_so(noise, expected):
    matrix = np.random.default_rng(0).normal(size=(200_000, 7))
    matrix[:, 3] = matrix[:, 0] - 2 * matrix[:, 1] + noise * matrix[:, 3]
    matrix[:, 5] = matrix[:, 3] + matrix[:, 4]
    assert rank.dependent_columns(matrix, matrix.T @ matrix) == expected
