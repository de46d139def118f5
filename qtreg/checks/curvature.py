"""The bias from curvature in the controls that the instrument and the outcome share.

A linear model identifies an effect from sum w r psi = 0, where r is the instrument less its linear
regression on the controls, and psi = q - 1{residual < 0}. That holds if either r or psi has mean
zero given the controls. If r depends on a nonlinear term g, the sum of w g psi is what the effect
has absorbed. Both links must be significant before that counts as evidence.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qtreg._notes import Advice, Cure, Finding, Findings, check
from qtreg._options import at_quantiles
from qtreg._rows import ALL, Rows, row_blocks
from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.errors import IdentificationWarning
from qtreg.inference.case import Case
from qtreg.inference.dependence import Dependence
from qtreg.matrix.absorbed import demeaned
from qtreg.matrix.base import DesignMatrix
from qtreg.matrix.dense import DenseMatrix
from qtreg.matrix.sparse import LEAST_WIDTH, MOST_FILLED, sparse_columns
from qtreg.smoothers.curvature import (
    AddedTerms,
    CurvatureTerms,
    StandardControls,
    design_effect,
    generalised_inverse,
    second_moments,
    tested_rows,
)

_MANY_GROUPS = 1000
# A bias of this many standard errors takes a 95% interval's coverage below 90%.
_HARMFUL_SHIFT = 0.7
_SIGNIFICANT = 3.0


class SharedCurvature(NamedTuple):
    """A nonlinear function of the controls that predicts both the instrument and the outcome.

    Attributes
    ----------
    term, label
        The coefficient that it biases, and the function in words.
    shifts, statistics
        By quantile: that bias in standard errors, and the lesser z statistic of the two links.
    instrumented
        False if the term itself stands in the instrument's place.
    """

    term: str
    label: str
    quantiles: FloatArray
    shifts: FloatArray
    statistics: FloatArray
    instrumented: bool = True


@check(IdentificationWarning)
def missed_curvature(case: Case, measured: Iterable[SharedCurvature]) -> Findings:
    """The controls miss a curve or a product that predicts both the instrument and the outcome."""
    for term, label, quantiles, shifts, statistics, instrumented in measured:
        biased = (shifts > _HARMFUL_SHIFT) & (statistics > _SIGNIFICANT)
        if biased.any() and case.is_first("curvature"):
            source = "the instrument" if instrumented else repr(term)
            splines = Cure("splines such as bs(x, df=5)", rebuilds=True)
            yield Finding(
                f"The controls miss {label}, which predicts both {source} and the outcome. That "
                f"biases the estimate for {term!r}{at_quantiles(quantiles[biased])}, by up to "
                f"{shifts[biased].max():.1f} standard errors.",
                Advice("Add {cures}.", "products of the controls", splines),
            )


class _Controls:
    """The regressors that are not at ``places``, in some rows.

    The many rare dummies of a wide design are only partialled out. They cannot curve, and dense
    copies and products of them would cost more than the fit.

    Attributes
    ----------
    standard
        The other controls.
    """

    def __init__(self, design: Design, places: Sequence[int], rows: Rows) -> None:
        regressors = design.matrix.explicit.rows(rows)
        self._effects = design.effects
        if self._effects is not None and not isinstance(rows, slice):
            self._effects = self._effects.take(rows)[0]
        self._weights = design.weights[rows]
        others = [place for place in range(len(design.terms)) if place not in places]
        self._rare: DesignMatrix | None = None
        if len(others) >= LEAST_WIDTH and self._effects is None:
            rare = [j for j in others if np.mean(regressors[:, j] != 0) < MOST_FILLED]
            if len(rare) >= LEAST_WIDTH:
                self._rare = sparse_columns(DenseMatrix(regressors), rare)
                others = sorted(set(others) - set(rare))
        self.standard = StandardControls(regressors, ALL, others)

    def less_rare(self, columns: FloatArray) -> FloatArray:
        """Return columns by rows, less their regression on the rare dummies or the effects."""
        if self._effects is not None:
            means = np.average(columns, axis=1, weights=self._weights)
            return demeaned(columns.T, self._effects, self._weights).T + means[:, None]
        if self._rare is None:
            return columns
        totals = self._rare.transpose_multiply((columns * self._weights).T)
        # The ridge covers a dummy that is zero in all of these rows.
        coef = self._rare.solve_gram(self._weights, totals, ridge=1e-10)
        return columns if coef is None else columns - self._rare.multiply(coef).T


def _tested_rows(design: Design) -> Rows:
    """Return all rows, or some of very many. Fixed effects need whole groups."""
    rows = tested_rows(design.nobs)
    if (effects := design.effects) is None or rows.step == 1:
        return rows
    if effects.counts[0] < _MANY_GROUPS:
        return np.arange(design.nobs)[rows]
    return np.flatnonzero(effects.groups % rows.step == 0)


def net_of_controls(design: Design, places: Sequence[int], instruments: FloatArray) -> FloatArray:
    """Return instruments less their regression on the regressors that are not at ``places``."""
    controls = _Controls(design, places, ALL)
    basis = controls.less_rare(controls.standard.basis)
    instruments = controls.less_rare(instruments.T).T
    inverse = generalised_inverse(second_moments([basis], design.weights))
    return instruments - basis.T @ (inverse @ (basis @ (instruments * design.weights[:, None])))


def shared_curvature(
    design: Design,
    places: Sequence[int],
    variation: FloatArray,
    params: FloatArray,
    quantiles: FloatArray,
    dependence: Dependence,
) -> Iterator[SharedCurvature]:
    """Yield the bias of the coefficients at ``places``, given r for each."""
    rows = _tested_rows(design)
    y = design.y[rows]
    regressors = design.matrix.explicit.rows(rows)
    below = y < design.matrix.multiply(params, rows).T
    weights = design.weights[rows]
    controls = _Controls(design, places, rows)
    treatments = regressors[:, places]
    variation = variation[rows].T
    # Each of these moves one effect alone.
    duals = np.linalg.pinv((variation * weights) @ treatments) @ variation
    groups = None if dependence.codes is None else dependence.codes[rows]

    def psi(some: slice, columns: slice = slice(None)) -> FloatArray:
        return quantiles[columns, None] - below[columns, some]

    for place, dual in zip(places, duals, strict=True):
        scores = weights * dual
        curvature = CurvatureTerms(controls.standard, design.terms, scores, scores**2)
        if not curvature.candidates or not len(quantiles):
            return
        basis = controls.standard.basis
        added = controls.less_rare(curvature(basis[1:]))
        tests = AddedTerms(controls.less_rare(basis), added, scores, scores**2, weights)
        blocks = row_blocks(len(y), 4 * len(quantiles))
        sums = np.sum([tests.cross((psi(some) * weights[some]).T, some) for some in blocks], axis=0)
        inverse = generalised_inverse(tests.information)
        biases = np.abs(tests.totals @ inverse @ sums)
        curve = tests.combine(inverse @ tests.totals)
        # Fitting the effects takes this part out of the sum of w g psi.
        net = curve - ((weights * curve) @ treatments) @ duals

        # The instrument's link, and what clusters do, are measured where the bias is largest.
        in_deviations = biases / np.sqrt(quantiles * (1 - quantiles))
        worst = int(in_deviations.argmax())
        shared = tests.combine(inverse @ sums[:, worst])
        errors = np.linalg.norm([scores, weights * net, scores * shared], axis=1)
        if groups is not None:
            own = psi(slice(None), slice(worst, worst + 1))[0]
            parts = dual * own, net * (own - shared), shared * (dual - curve)
            errors *= np.sqrt([design_effect(weights * part, groups) for part in parts])
        if not errors.min() > 0:
            continue
        of_effect, of_outcome_link, of_instrument_link = errors
        shifts = in_deviations / of_effect * np.sqrt(design.nobs / len(y))
        statistics = np.minimum(in_deviations / of_outcome_link, biases[worst] / of_instrument_link)
        strengths = tests.totals**2 / np.maximum(tests.information.diagonal(), 1e-300)
        plainest = max(curvature.candidates, key=lambda each: strengths[each.columns].max())
        instrumented = bool(design.instrument_names)
        yield SharedCurvature(
            design.terms[place], plainest.label, quantiles, shifts, statistics, instrumented
        )
