import numpy as np
import pandas as pd
import pytest
from scipy.optimize import fsolve
from scipy.special import ndtr

from qtreg import MisclassifiedIVQR
from qtreg.inference.density import Density
from qtreg.inference.dependence import INDEPENDENT
from qtreg.models.misclassified.second_step import EffectTest
from qtreg.models.misclassified.stacked import StackedRegression

SIZE, EFFECT, RATE = 100_000, 4.0, 0.2


@pytest.fixture(scope="module")
def design():
    """A large effect makes E[D | y, X, Z] a step from one rate to the other, unlike any probit."""
    rng = np.random.default_rng(0)
    z, (x, error, noise) = rng.integers(2, size=SIZE), rng.standard_normal((3, SIZE))
    treated = 1.6 * z - 0.8 + 0.5 * error + 0.866 * noise > 0
    report = treated ^ (rng.random(SIZE) < RATE)
    data = pd.DataFrame({"y": EFFECT * treated + 2 * x + error, "d": 1 * report, "z": z, "x": x})
    return MisclassifiedIVQR.from_formula("y ~ d | z + x", data)._design


def statistic_without_a_probit(design, q):
    """Solve lemma 4's first line, lightly smoothed, and studentise the instrument's coefficient."""
    matrix, d = np.column_stack([design.instruments, design.controls]), design.endog[:, 0]

    def scores(coef):
        gap = matrix @ coef - design.y
        below, below_treated = ndtr(gap / 0.05), ndtr((gap + EFFECT) / 0.05)
        return matrix.T * ((q - below) * (1 - RATE - d) + (q - below_treated) * (d - RATE))

    root = fsolve(lambda coef: scores(coef).mean(axis=1), [0.0, 0.0, 2.0])
    slopes = [(scores(root + step) - scores(root - step)).sum(axis=1) for step in np.eye(3) / 20]
    return root[0] / np.linalg.norm(np.linalg.solve(10 * np.transpose(slopes), scores(root))[0])


@pytest.mark.parametrize("q", [0.1, 0.9])
def test_a_wrong_probit_misleads_the_papers_test_but_not_the_default(design, q):
    regression = StackedRegression(design, [design.instruments[:, 0] == 1], Density(), INDEPENDENT)
    paper, default = (
        EffectTest(regression, np.array([q]), 0, debiased)(EFFECT, (RATE, RATE)).signed
        for debiased in (False, True)
    )
    assert abs(paper) > 10
    assert default == pytest.approx(statistic_without_a_probit(design, q), abs=0.5)
