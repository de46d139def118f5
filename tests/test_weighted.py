import numpy as np
import pytest

from qtreg._weighted import weighted_quantiles


@pytest.mark.parametrize("size", [7, 200, 40_000])
@pytest.mark.parametrize("kind", ["continuous", "heaped", "sorted", "periodic"])
def test_integer_weights_equal_repeated_values(size, kind):
    rng = np.random.default_rng(0)
    values = {
        "continuous": rng.standard_cauchy(size),
        "heaped": rng.integers(0, 5, size).astype(float),
        "sorted": np.sort(rng.normal(size=size)),
        "periodic": np.arange(size) % 13 + rng.random(size),
    }[kind]
    for counts in (np.ones(size, dtype=int), rng.integers(0, 4, size)):
        for levels in ([0.25, 0.75], [0.001, 0.5], [0.125, 0.25, 0.5, 0.9999]):
            expected = np.quantile(
                np.repeat(values, counts), levels, method="averaged_inverted_cdf"
            )
            np.testing.assert_allclose(weighted_quantiles(values, counts / 3, levels), expected)
