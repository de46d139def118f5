import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import qtreg
from qtreg import InferenceWarning, OptionError, QuantReg

FITTED = {"density": "fitted"}
TEXTBOOK = FITTED | {"small_sample": False}


@pytest.fixture(scope="module")
def cars(reference):
    return QuantReg.from_formula("price ~ weight + length + foreign", reference("auto.csv"))


def test_stata_qreg_with_robust_errors(cars):
    results = cars.fit(cov_kwds=TEXTBOOK)
    np.testing.assert_allclose(results.bse, [5096.528, 1.694477, 51.73571, 728.5115], rtol=5e-7)
    assert results.prsquared == pytest.approx(0.2347485, abs=1e-7)
    assert "fitted (hsheather)" in str(results.summary())


def test_stata_qreg_by_default(cars):
    results = cars.fit(cov_type="iid", cov_kwds=TEXTBOOK)
    np.testing.assert_allclose(results.bse, [5182.394, 1.328718, 45.46469, 885.4198], rtol=5e-7)


def test_r_quantreg_nid():
    # summary(rq(foodexp ~ income, tau = q, data = engel), se = "nid") in quantreg.
    model = QuantReg.from_formula("foodexp ~ income", qtreg.datasets.load("engel"))
    results = model.fit([0.25, 0.75], cov_kwds=TEXTBOOK)
    np.testing.assert_allclose(
        results.bse.T, [[21.39237, 0.029055273], [16.305377, 0.023239168]], rtol=1e-6
    )


def test_a_kernel_on_few_rows_has_few_degrees_of_freedom(cars):
    # About 13 rows carry the kernel for this term.
    assert cars.fit().effective_df["weight"] < 20


@pytest.mark.parametrize("case", ["plain", "iid", "weights", "clusters", "censoring"])
def test_errors_equal_the_known_sandwich(case):
    size = 40_000
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, size)
    scale = np.ones(size) if case == "iid" else 1 + x
    data = pd.DataFrame({"x": x, "y": x + scale * rng.normal(size=size), "row": range(size)})
    weights = 1 + 2 * x if case == "weights" else np.ones(size)
    options = {"cov_type": "iid" if case == "iid" else "robust", "cov_kwds": FITTED}
    if case == "clusters":
        # Copies add nothing, once they are clustered.
        data = pd.concat([data, data])
        options = {"cov_type": "cluster", "cov_kwds": FITTED | {"groups": "row"}}
    if case == "censoring":
        data["y"] = data.y.clip(upper=2.0)
        options["censoring"] = (None, 2.0)
    model = QuantReg.from_formula("y ~ x", data, weights=np.resize(weights, len(data)))
    matrix = np.c_[np.ones(size), x] * weights[:, None]
    bread = np.linalg.inv(matrix.T * norm.pdf(norm.ppf(0.4)) / scale / weights @ matrix)
    expected = np.sqrt(np.diag(0.24 * bread @ matrix.T @ matrix @ bread))
    np.testing.assert_allclose(model.fit(0.4, **options).bse, expected, rtol=0.1)


def test_coinciding_fits_give_no_number():
    y = np.r_[np.zeros(300), np.arange(1, 101)]
    with pytest.warns(InferenceWarning) as caught:
        results = QuantReg(y, np.ones(400)).fit(0.3, cov_kwds=FITTED)
    assert any("fits on both sides coincide" in str(each.message) for each in caught)
    assert results.bse.isna().all()


@pytest.mark.parametrize(
    ("model", "formula", "options", "message"),
    [
        (qtreg.IVQR, "lwage ~ educ | nearc4", FITTED, "only QuantReg's residuals"),
        (qtreg.LocationScaleQR, "lwage ~ educ", FITTED, "only QuantReg's residuals"),
        (QuantReg, "lwage ~ educ + fe(age)", FITTED, r"does not go with fe\(\)"),
        (QuantReg, "lwage ~ educ", FITTED | {"kernel": "gaussian"}, "uses no kernel"),
        (QuantReg, "lwage ~ educ", FITTED | {"bandwidth": 0.1}, "distance between quantiles"),
        (QuantReg, "lwage ~ educ", {"density": "fited"}, "Did you mean 'fitted'"),
    ],
)
def test_what_has_no_fitted_density_is_refused(model, formula, options, message):
    with pytest.raises(OptionError, match=message):
        model.from_formula(formula, qtreg.datasets.load("card")).fit(cov_kwds=options)


def test_a_row_that_both_fits_pass_through_is_named_under_either_density():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=299), 1000.0)
    model = QuantReg(rng.normal(size=300), np.c_[x**0, x])
    with pytest.warns(InferenceWarning, match="rests on one row"):
        model.fit()
    with pytest.warns(InferenceWarning) as caught:
        model.fit(cov_kwds=FITTED)
    assert any("over 10 times the kernel's" in str(each.message) for each in caught)
