import pytest

from qtreg import IVQR
from tests.published import STATA_401K


@pytest.fixture(scope="session")
def stata_model(pension):
    return IVQR.from_formula(STATA_401K, pension[pension.inc >= 0])


@pytest.fixture(scope="session")
def stata_table(reference):
    """Return Stata's coefficients and standard errors, by quantile and term."""

    def read(estimator):
        table = reference(f"stata-ivqregress-{estimator}.csv").replace("_cons", "Intercept")
        return {q: rows.set_index("term") for q, rows in table.groupby("q")}

    return read
