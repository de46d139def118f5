import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from qtreg.matrix.absorbed import demeaned, with_effects
from qtreg.matrix.effects import FixedEffects
from qtreg.solvers.absorbed_lp import quantile_lp
from qtreg.solvers.orthonormal import orthonormal
from tests.oracles import check_loss, highs


def problem(seed, size, factors, disconnected, tied, weighted):
    rng = np.random.default_rng(seed)
    island = rng.integers(2, size=size) * disconnected
    codes = []
    for count in (size // 6, 7, 3)[:factors]:
        chances = rng.lognormal(size=count)
        drawn = rng.choice(count, size, p=chances / chances.sum())
        codes.append(np.unique(2 * drawn + island, return_inverse=True)[1])
    codes.sort(key=lambda each: -each.max())
    x = np.column_stack([rng.standard_normal(size), rng.integers(2, size=size)])
    y = x.sum(axis=1) + sum(np.sin(each) for each in codes) + rng.standard_t(3, size)
    if tied:
        x = x.round()
        y = y.round()
    weights = rng.choice([0.0, 0.3, 1.0, 7.0], size, p=[0.1, 0.3, 0.4, 0.2]) if weighted else None
    return y, x, codes, np.ones(size) if weights is None else weights


def fitted(y, x, codes, weights, q):
    matrix = with_effects(x, FixedEffects(codes, [y, *x.T, weights]))
    return matrix.multiply(quantile_lp(orthonormal(matrix, weights)).solve(y, q).coef)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**31),
    size=st.sampled_from([60, 240, 900]),
    factors=st.integers(1, 3),
    traits=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    q=st.sampled_from([0.03, 0.2, 0.25, 0.5, 0.9]),
)
def test_the_loss_is_that_of_highs_on_the_dummies(seed, size, factors, traits, q):
    y, x, codes, weights = problem(seed, size, factors, *traits)
    within = demeaned(x, FixedEffects(codes), weights) * weights[:, None]
    assume(np.linalg.svd(within)[1].min() > 1e-3)
    dummies = [np.eye(each.max() + 1)[each] for each in codes]
    least = highs(np.hstack([x, *dummies]), y, q, weights)[1]
    ours = check_loss(y - fitted(y, x, codes, weights, q), q, weights)
    assert ours == pytest.approx(least, rel=1e-9)


@pytest.mark.parametrize("factors", [1, 2, 3])
@pytest.mark.parametrize("tied", [False, True])
def test_row_order_and_labels_do_not_choose_among_optima(factors, tied):
    y, x, codes, weights = problem(5, 600, factors, False, tied, False)
    rng = np.random.default_rng(1)
    order = rng.permutation(len(y))
    relabelled = [rng.permutation(each.max() + 1)[each][order] for each in codes]
    shuffled = fitted(y[order], x[order], relabelled, weights, 0.5)
    np.testing.assert_allclose(shuffled, fitted(y, x, codes, weights, 0.5)[order], atol=1e-7)


def test_a_large_further_factor_in_sparse_storage_gives_the_same_fit(monkeypatch):
    y, x, codes, weights = problem(2, 900, 3, True, False, True)
    dense = fitted(y, x, codes, weights, 0.3)
    monkeypatch.setattr("qtreg.matrix.absorbed.DENSE_LEVELS", 0)
    sparse = fitted(y, x, codes, weights, 0.3)
    np.testing.assert_allclose(sparse[weights > 0], dense[weights > 0], atol=1e-7)
