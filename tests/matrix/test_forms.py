"""Any form of storage that gives the abstract methods serves the solvers, models and sandwiches."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import qtreg
from qtreg._rows import row_blocks
from qtreg.data.design import Design
from qtreg.matrix.base import DesignMatrix, TransformedMatrix
from qtreg.matrix.dense import DenseMatrix, SideBySide
from qtreg.matrix.sparse import SparseMatrix
from qtreg.solvers.quantile_lp import QuantileLP
from tests.oracles import check_loss, highs

SIZE = 900
TURN = np.triu(np.ones((5, 5)))


class InParts(DesignMatrix):
    """Rows in uneven parts, one of them empty. Products may read one part at a time."""

    def __init__(self, parts):
        self.parts = parts
        self.starts = np.cumsum([0, *map(len, parts)])
        self.shape = (int(self.starts[-1]), parts[0].shape[1])

    @classmethod
    def of(cls, values):
        return cls(np.split(values, [7, 7, len(values) // 2]))

    def blocks(self):
        return map(slice, self.starts[:-1], self.starts[1:])

    def rows(self, rows):
        places = np.arange(self.shape[0])[rows]
        found = np.empty((len(places), self.shape[1]))
        for part, start in zip(self.parts, self.starts, strict=False):
            inside = (places >= start) & (places < start + len(part))
            found[inside] = part[places[inside] - start]
        return found

    def columns(self, place):
        return np.vstack([part[:, place] for part in self.parts])

    def take(self, rows):
        return DenseMatrix(np.asfortranarray(self.rows(rows)))

    def spliced(self, place, columns):
        columns = np.empty((self.shape[0], 0)) if columns is None else columns
        pairs = zip(self.parts, self.blocks(), strict=True)
        return InParts(
            [
                np.hstack([x[:, : place.start], columns[rows], x[:, place.stop :]])
                for x, rows in pairs
            ]
        )

    def transformed(self, transform):
        return InParts([part @ transform for part in self.parts])


FORMS = {
    "by rows": DenseMatrix,
    "by columns": lambda x: DenseMatrix(np.asfortranarray(x)),
    "side by side": lambda x: SideBySide(x[:, :1], x[:, :0], x[:, 1:3], x[:, 3:]),
    "in parts": InParts.of,
    "sparse": lambda x: SparseMatrix(sparse.csr_array(x)),
    "sparse, transformed": lambda x: TransformedMatrix(
        SparseMatrix(sparse.csr_array(x @ np.linalg.inv(TURN))), TURN
    ),
}


@pytest.fixture(scope="module")
def x():
    return np.column_stack([np.ones(SIZE), np.random.default_rng(0).normal(size=(SIZE, 4))])


@pytest.mark.parametrize("form", FORMS)
def test_products_equal_those_of_the_array(x, form):
    matrix = FORMS[form](x)
    rng = np.random.default_rng(1)
    coefs = rng.normal(size=(5, 2))
    values = rng.normal(size=(SIZE, 2))
    weights = rng.random(SIZE)
    rows = np.array([800, 3, 3, 451])
    gram = x.T @ np.diag(weights) @ x
    assert_allclose(matrix.multiply(coefs), x @ coefs)
    assert_allclose(matrix.multiply(coefs[:, 0], rows), x[rows] @ coefs[:, 0])
    assert_allclose(matrix.transpose_multiply(values), x.T @ values)
    assert_allclose(matrix.gram(weights), gram)
    assert_allclose(matrix.cross(DenseMatrix(values), -weights), -(x.T * weights) @ values)
    assert_allclose(gram @ matrix.solve_gram(weights, coefs[:, 0]), coefs[:, 0])
    assert matrix.solve_gram(0 * weights, coefs[:, 0]) is None
    assert_allclose(matrix.squared_row_norms(), (x**2).sum(axis=1))
    assert_allclose(matrix.take(rows).rows(slice(None)), x[rows])
    assert_allclose(matrix.columns(slice(2, 4)), x[:, 2:4])
    assert_allclose(matrix.transformed(coefs).rows(rows), x[rows] @ coefs)
    swapped = np.hstack([x[:, :2], values, x[:, 3:]])
    assert_allclose(matrix.spliced(slice(2, 3), values).rows(rows), swapped[rows])
    assert_allclose(matrix.spliced(slice(0, 2), None).rows(rows), x[rows, 2:])


@pytest.mark.parametrize("form", FORMS)
def test_the_lp_equals_highs(x, form):
    rng = np.random.default_rng(2)
    y = (x.sum(axis=1) + rng.standard_t(3, SIZE)).round(1)
    weights = rng.poisson(2, SIZE).astype(float)
    coef = QuantileLP(FORMS[form](x), weights).solve(y, 0.3).coef
    assert check_loss(y - x @ coef, 0.3, weights) == pytest.approx(
        highs(x, y, 0.3, weights)[1], 1e-9
    )


@pytest.mark.parametrize(
    ("estimator", "formula", "options"),
    [
        ("QuantReg", "y ~ d + x", {}),
        ("IVQR", "y ~ d | z + x", {}),
        ("IVQR", "y ~ d | z + x", {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}),
        ("IVQR", "y ~ d | z + x", {"cov_type": "bootstrap", "cov_kwds": {"reps": 4}}),
        ("IVQR", "y ~ d | z + x", {"method": "smooth"}),
        ("IVQR", "y ~ d | z + v | x", {"instruments": "all"}),
    ],
)
def test_linear_models_need_no_dense_design(monkeypatch, estimator, formula, options):
    x, z, v, u = np.random.default_rng(3).normal(size=(4, SIZE))
    d = z + v + 0.3 * u
    data = pd.DataFrame({"y": d + x + u, "d": d, "x": x, "z": z, "v": v, "g": np.arange(SIZE) % 90})
    model = getattr(qtreg, estimator).from_formula(formula, data)
    dense = model.fit([0.3, 0.6], **options).to_frame()
    made = []
    in_parts = property(lambda design: made.append(1) or InParts.of(design.regressors))
    monkeypatch.setattr(Design, "matrix", in_parts)
    pd.testing.assert_frame_equal(model.fit([0.3, 0.6], **options).to_frame(), dense, rtol=1e-7)
    assert made


@pytest.mark.parametrize(("size", "width"), [(0, 3), (1, 3), (100_001, 1), (5000, 10**7)])
@pytest.mark.parametrize("in_cache", [True, False])
def test_blocks_hold_each_row_once(size, width, in_cache):
    rows = np.arange(size)
    blocks = [rows[block] for block in row_blocks(size, width, in_cache=in_cache)]
    assert np.array_equal(np.concatenate([rows[:0], *blocks]), rows)
