"""Local linear fits against statsmodels' KernelReg, and how their memory grows."""

import tracemalloc
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.speed.harness import Mark, faster, peer, seconds
from qtreg.smoothers import LocalPolynomial
from qtreg.smoothers.propensity import fit_propensity

BANDWIDTH = 0.5
# The Epanechnikov kernel with the Gaussian's variance.
DEFAULT_KERNEL = LocalPolynomial(bandwidth=BANDWIDTH * 5**0.5)
SAME_FIT = LocalPolynomial(bandwidth=BANDWIDTH, kernel="gaussian", min_neighbors=1)


def sample(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((size, 3))
    return x, (x[:, 0] / 4 + rng.logistic(size=size) > 0) * 1.0, np.ones(size)


def local_linear() -> Iterator[Mark]:
    x, z, weights = sample(5000)
    model = peer("statsmodels.nonparametric.kernel_regression").KernelReg
    theirs = seconds(model(z, x, "ccc", bw=[BANDWIDTH] * 3).fit, budget=5, warm_up=False)
    for kernel, smoother in (("default", DEFAULT_KERNEL), ("the same Gaussian", SAME_FIT)):
        ours = seconds(partial(fit_propensity, smoother, x, z, weights))
        what = f"Local linear, n = 5,000, 3 regressors, {kernel} kernel, against KernelReg"
        yield faster(what, ours, theirs, at_least=20)


def local_linear_memory() -> Iterator[Mark]:
    fit_propensity(DEFAULT_KERNEL, *sample(500))
    peaks = []
    for size in (5000, 20_000):
        data = sample(size)
        tracemalloc.start()
        fit_propensity(DEFAULT_KERNEL, *data)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    what = "Local linear, peak memory at n = 20,000 over that at 5,000"
    detail = f"{peaks[1]:.1f} MB against {peaks[0]:.1f} MB"
    yield Mark(what, peaks[1] / peaks[0], "times", detail, at_most=4.4)


CASES = [local_linear, local_linear_memory]
