import numpy as np
import pytest
from scipy.stats import norm
from statsmodels.regression import quantile_regression as peer

from qtreg.inference.density import Density


@pytest.mark.parametrize("name", ["epa", "gau", "biw"])
def test_statsmodels_names_mean_its_kernels(name):
    u = np.linspace(-3, 3, 41)
    np.testing.assert_allclose(Density.from_options(name).at_zero(u, 1.0), peer.kernels[name](u))


@pytest.mark.parametrize(
    ("rule", "width"),
    [
        ("hsheather", peer.hall_sheather(1000, 0.9)),
        ("chamberlain", peer.chamberlain(1000, 0.9)),
        # R's quantreg::bandwidth.rq(0.9, 1000, hs = FALSE).
        ("bofinger", 0.04712927398),
    ],
)
def test_rules_agree_with_peers_away_from_the_median(rule, width):
    expected = norm.ppf(0.9 + width) - norm.ppf(0.9 - width)
    assert Density(bandwidth=rule).per_unit_scale(1000, 0.9) == pytest.approx(expected, rel=1e-6)
