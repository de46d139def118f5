import itertools
from inspect import signature

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate
from scipy.special import expit
from statsmodels.nonparametric.kernel_regression import KernelReg

from qtreg import OptionError
from qtreg.smoothers import LocalLogit, LocalPolynomial
from qtreg.smoothers.base import by_rows
from qtreg.smoothers.local_regression import KERNELS, ORDERS, make_kernel
from qtreg.smoothers.propensity import fit_propensity


def sample(size=300, width=2):
    rng = np.random.default_rng(1)
    x = rng.random((size, width))
    z = (rng.random(size) < expit(np.sin(4 * x[:, 0]))) * 1.0
    return x, z, rng.uniform(0.5, 1.5, size), rng.integers(0, 3, size)


def fitted(smoother, x, z, weights=None):
    weights = np.ones(len(z)) if weights is None else weights
    return fit_propensity(smoother, x, z, weights).fitted


def monomials(u, degree):
    powers = itertools.product(range(degree + 1), repeat=u.shape[1])
    return np.column_stack([np.prod(u**p, axis=1) for p in powers if sum(p) <= degree])


def least_squares(basis, z, k):
    return np.linalg.solve((basis.T * k) @ basis, (basis.T * k) @ z)


@pytest.mark.parametrize(("name", "order"), list(itertools.product(KERNELS, ORDERS)))
def test_kernels_have_their_order(name, order):
    kernel = make_kernel(name, order)
    u = np.linspace(-kernel.reach, kernel.reach, 4001)
    moments = [integrate.simpson(u**k * kernel.at(u), x=u) for k in range(order + 1)]
    np.testing.assert_allclose(moments[:-1], np.eye(order)[0], atol=1e-7)
    assert abs(moments[-1]) > 1e-4


def test_gaussian_local_linear_equals_statsmodels():
    x, z, _, _ = sample(width=3)
    widths = [0.2, 0.3, 0.4]
    expected = KernelReg(z, x, "ccc", bw=widths, **seed_for(KernelReg)).fit()[0]
    ours = LocalPolynomial(bandwidth=widths, kernel="gaussian", min_neighbors=1)
    np.testing.assert_allclose(fitted(ours, x, z), expected, atol=1e-9)


def seed_for(peer):
    # Newer versions of statsmodels warn unless they are given a generator.
    return {"rng": np.random.default_rng(0)} if "rng" in signature(peer).parameters else {}


@pytest.mark.parametrize(
    ("degree", "order", "leave"), [(1, 2, True), (2, 2, False), (3, 2, True), (1, 4, False)]
)
def test_local_polynomials_equal_weighted_least_squares(degree, order, leave):
    x, z, weights, _ = sample()
    expected = []
    for i, u in enumerate((x - x[:, None]) / 0.8):
        k, basis = np.maximum(1 - u**2, 0).prod(axis=1) * weights, monomials(u, degree)
        k[i] *= not leave
        coef = least_squares(basis, z, k)
        sharp = k * (3 - 7 * u**2).prod(axis=1) if order == 4 else k
        expected.append(coef[0] + np.average(z - basis @ coef, weights=sharp))
    options = {"degree": degree, "kernel_order": order, "leave_one_out": leave}
    ours = LocalPolynomial(bandwidth=0.8, min_neighbors=1, **options)
    np.testing.assert_allclose(fitted(ours, x, z, weights), expected, atol=1e-9)


@pytest.mark.parametrize("smoother", [LocalPolynomial, LocalLogit])
@pytest.mark.parametrize("order", [2, 4, 6])
def test_bias_falls_with_the_power_of_the_kernels_order(smoother, order):
    x = np.linspace(-1, 1, 601)
    truth = 0.5 + 0.3 * np.cos(5 * x)
    options = {"kernel": "biweight", "kernel_order": order}
    arguments = x[:, None], truth, np.ones(601), ["x"]
    fits = [smoother(bandwidth=h, **options)._fit(*arguments).fitted[300] for h in (0.3, 0.15)]
    assert np.log2((fits[0] - 0.8) / (fits[1] - 0.8)) == pytest.approx(order, abs=0.5)


def test_local_logit_equals_a_weighted_logit_at_each_point():
    x, z, weights, _ = sample()
    ours = fitted(LocalLogit(bandwidth=0.6, leave_one_out=True, min_neighbors=1), x, z, weights)
    for i in range(0, len(z), 30):
        k = np.maximum(1 - ((x - x[i]) / 0.6) ** 2, 0).prod(axis=1) * weights
        k[i] = 0
        near, basis = k > 0, monomials(x - x[i], 1)
        peer = sm.GLM(z[near], basis[near], sm.families.Binomial(), var_weights=k[near]).fit()
        assert ours[i] == pytest.approx(expit(peer.params[0]), abs=1e-6)


@pytest.mark.parametrize("kind", ["dummies", "unordered", "ordered"])
def test_discrete_controls_get_the_kernels_of_racine_and_li(kind):
    x, z, _, group = sample(width=1)
    expected = []
    for i, u in enumerate((x - x[:, None]) / 0.5):
        distance = np.abs(group - group[i]) if kind == "ordered" else group != group[i]
        k = np.maximum(1 - u[:, 0] ** 2, 0) * 0.3**distance
        expected.append(least_squares(monomials(u, 1), z, k)[0])
    columns = [group == 1, group == 2] if kind == "dummies" else [group * 10]
    options = {} if kind == "dummies" else {kind: "x1"}
    ours = LocalPolynomial(bandwidth=0.5, pooling=0.3, min_neighbors=1, **options)
    np.testing.assert_allclose(fitted(ours, np.column_stack([x, *columns]), z), expected, atol=1e-9)


@pytest.mark.parametrize("smoother", [LocalPolynomial, LocalLogit])
def test_no_pooling_gives_cell_frequencies(smoother):
    _, z, _, group = sample()
    dummies = np.column_stack([group == 1, group == 2]) * 1.0
    expected = np.array([z[group == g].mean() for g in range(3)])[group]
    np.testing.assert_allclose(fitted(smoother(pooling=0), dummies, z), expected, atol=1e-8)


def test_only_points_with_few_neighbours_are_widened():
    x, z, _, _ = sample(width=1)
    smoother = LocalPolynomial(bandwidth=0.3, leave_one_out=True)
    step = fit_propensity(smoother, np.vstack([x, [[1.4]]]), np.append(z, 1), np.ones(301))
    assert "widened at 1 row " in step.notes[0].text
    np.testing.assert_allclose(step.fitted[:-1], fitted(smoother, x, z))
    assert 0 < step.fitted[-1] < 1


def test_a_tiny_bandwidth_is_widened_to_the_precision_asked_for():
    x, z, _, _ = sample()
    ones = np.ones(len(z))
    model = fit_propensity(LocalPolynomial(bandwidth=1e-3), x, z, ones).score.regression
    matrix = model.regress(by_rows(np.eye(len(z))), ones)(slice(None))
    assert (matrix**2).sum(axis=1).max() <= 0.1 + 1e-9
    np.testing.assert_allclose(matrix @ x, x, atol=1e-9)
    np.testing.assert_allclose(model.transpose_apply(z, ones), z @ matrix, atol=1e-12)


def test_cross_validation_smooths_away_what_is_irrelevant():
    rng = np.random.default_rng(2)
    x = np.column_stack([rng.random((1500, 2)), rng.random((1500, 2)) < 0.5])
    p = expit(2 * np.sin(9 * x[:, 0]) + 2 * x[:, 2] - 1)
    z, ones = (rng.random(1500) < p) * 1.0, np.ones(1500)
    step = fit_propensity(LocalPolynomial(undersmooth=1), x, z, ones)
    chosen, halved = (
        step.score.regression,
        fit_propensity("local_linear", x, z, ones).score.regression,
    )
    assert chosen.bandwidths[1] > 3 * chosen.bandwidths[0]
    assert chosen.pooling[1] > 3 * chosen.pooling[0]
    assert np.std(step.fitted - p) < np.std(fitted("logit", x, z) - p) / 3
    np.testing.assert_allclose(halved.bandwidths, chosen.bandwidths / 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bw": 1}, "Did you mean 'bandwidth'"),
        ({"bandwidth": -1}, "positive"),
        ({"bandwidth": [1, 2, 3]}, "3 values"),
        ({"bandwidth": "plugin"}, "LATE only"),
        ({"bandwidth": 1, "undersmooth": 0.5}, "applies to bandwidth='cv'"),
        ({"undersmooth": 2}, "at most 1"),
        ({"kernel": "gausian"}, "Did you mean 'gaussian'"),
        ({"kernel_order": 3}, "2, 4, 6 or 8"),
        ({"pooling": 2}, "from 0 to 1"),
        ({"pooling": 0.5}, "without discrete"),
        ({"ordered": "x11"}, "Did you mean 'x1'"),
        ({"ordered": "x1", "unordered": "x1"}, "both"),
        ({"degree": 30}, "too many"),
    ],
)
def test_bad_options_name_the_cause(options, message):
    x, z, _, _ = sample()
    with pytest.raises(OptionError, match=message):
        fitted(LocalPolynomial(**options), x, z)
