"""``QuantReg``'s estimate, which can read its densities from the fits on both sides.

A conditional quantile's slope in q is one over the density, so Hendricks and Koenker (1992) take

    f = 2 d / x'(b(q + d) - b(q - d)),

with d from a rule such as Hall and Sheather's, and f = 0 in rows where the two fits cross. Under
iid errors, x is the mean row. These are Stata's ``qreg, vce(robust)`` and its default.
"""

from collections.abc import Iterable

import numpy as np

from qtreg._notes import BOOTSTRAP, Advice, Cure, Finding, Findings, Note, check
from qtreg._options import at_quantiles, count_of, list_quantiles
from qtreg._typing import BoolArray, FloatArray
from qtreg.errors import InferenceWarning
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.influence import Influence
from qtreg.inference.moments import Moments
from qtreg.inference.sandwich import signed_sandwich
from qtreg.inference.uncertainty import standard_errors
from qtreg.inference.whole_terms import is_dummy
from qtreg.models.shared.linear.quantile_regression import QuantRegEstimate

_FITTED = Density(bandwidth="hsheather", fitted=True)
# As a share of the mean gap: where both fits pass through one row, the gap is rounding.
_NO_GAP = 1e-8
# Rows beside a crossing get enormous densities, which shrink the standard errors.
_MANY_CROSSINGS = 0.05
# The kernel is checked if at most so many rows lie beyond the quantile.
_SMALL_SAMPLE = 250
_FEW_KERNEL_ROWS = 15
# A kernel's error over the fitted densities'. One that is too small does more harm.
_AGREEING_ERRORS = (0.6, 2.0)
# Fitted densities whose errors are so many times the kernel's have broken down themselves.
FAR_APART = 10.0


class TwoDensityEstimate(QuantRegEstimate):
    """A quantile regression whose sandwich takes kernel densities or fitted ones."""

    def influence(self, density: Density) -> Influence:
        """Return the sandwich with either density."""
        if density.fitted:
            return self._fitted_sandwich(density, iid=False)
        return super().influence(density)

    def iid_influence(self, density: Density) -> Influence:
        """Return the sandwich with one density, of either kind, for all rows."""
        if density.fitted:
            return self._fitted_sandwich(density, iid=True)
        return super().iid_influence(density)

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Add, where few rows carry the kernel, how far its errors lie from the fitted ones."""
        yield from super().check_inference(case)
        design = self.design
        beyond = design.nobs * np.minimum(self.quantiles, 1 - self.quantiles)
        if not case.default_kernel or design.effects is not None or beyond.min() > _SMALL_SAMPLE:
            return
        # The constant and the levels of a factor are seldom the point.
        varies = np.ptp(design.regressors, axis=0) > 0
        places = [
            place
            for place, term in enumerate(self.terms)
            if varies[place] and (place in self.dummies or not is_dummy(term))
        ]
        rows = np.full((len(places), len(self.quantiles)), np.inf)
        for column in np.flatnonzero(beyond <= _SMALL_SAMPLE).tolist():
            rows[:, column] = self._kernel_rows(column)[places]
        if (few := rows < _FEW_KERNEL_ROWS).any():
            kernel = standard_errors(self._default)[places]
            fitted = standard_errors(self._fitted_sandwich(_FITTED, iid=False))[places]
            ratios = np.divide(kernel, fitted, out=np.ones_like(kernel), where=few & (fitted > 0))
            terms = tuple(self.terms[place] for place in places)
            yield from erratic_kernel(case, terms, self.quantiles, rows, ratios)

    def _kernel_rows(self, column: int) -> FloatArray:
        """Count the rows on which each term's standard error rests, by the default kernel.

        With V = J^-1 S J^-1, a row's density moves the logarithm of term j's error by the share
        t = w f (J^-1 x)_j (V x)_j / V_jj. The shares sum to one, and count as 1 / sum t^2 rows.
        """
        moments = self.moments[0]
        residuals = moments.residuals(self.coefs[:, column])
        bandwidth = Density().choose(residuals, self.weights, self.quantiles, column)
        bread = self._default.sandwiches[column].bread
        if not (bandwidth > 0 and np.isfinite(bread).all()):
            return np.full(len(self.terms), np.inf)
        x = moments.instruments.rows(slice(None))
        masses = self.weights * Density().at_zero(residuals, bandwidth) * bandwidth
        # The instruments are the regressors in other coordinates, and the shares have no unit.
        moves = x @ (bread / np.abs(bread).max(axis=1, keepdims=True)).T
        meat = (x.T * self.weights**2) @ moves
        shares = masses[:, None] * moves * (x @ np.linalg.pinv((x.T * masses) @ x) @ meat)
        squares = (shares**2).sum(axis=0)
        unknown = np.full(len(squares), np.inf)
        return np.divide(shares.sum(axis=0) ** 2, squares, out=unknown, where=squares > 0)

    def _fitted_sandwich(self, density: Density, iid: bool) -> Influence:
        design = self.design
        moments = self.moments[0]
        breads = []
        crossings = np.zeros(len(self.quantiles))
        for column, q in enumerate(self.quantiles):
            width = density.rank_width(design.nobs, q)
            start = self.coefs[:, column]
            low, high = (self._lp.solve(design.y, t, start).coef for t in (q - width, q + width))
            gaps = design.matrix.multiply(high - low)
            if iid:
                gaps = np.full(design.nobs, np.average(gaps, weights=self.weights))
            least = _NO_GAP * np.abs(gaps).mean() + 1e-13 * np.abs(design.y).mean()
            crossings[column] = np.average(gaps < -least, weights=self.weights)
            densities = 2 * width / np.where(gaps > least, gaps, np.inf)
            breads.append(_bread(moments, q, densities))
        influence = self._default.with_breads(breads)
        singular = np.array([np.isnan(bread).any() for bread in breads])
        kernel = standard_errors(self._default)
        inflated = np.asarray((standard_errors(influence) > FAR_APART * kernel).any(axis=0))
        influence.notes = tuple(failed_densities(self.quantiles, singular, crossings, inflated))
        return influence


@check(InferenceWarning)
def erratic_kernel(
    case: Case, terms: tuple[str, ...], quantiles: FloatArray, rows: FloatArray, ratios: FloatArray
) -> Findings:
    """Few rows carry the kernel, and its standard errors are far from those of fitted densities."""
    low, high = _AGREEING_ERRORS
    apart = ((ratios < low) | (ratios > high)) & ~case.is_explained(quantiles)
    if not apart.any():
        return
    gaps = np.abs(np.log(np.where(apart, ratios, 1.0)))
    worst = np.unravel_index(gaps.argmax(), gaps.shape)
    fitted = Cure("cov_kwds={'density': 'fitted'}", options={"cov_kwds": {"density": "fitted"}})
    cures = [fitted, BOOTSTRAP] if ratios[worst] * FAR_APART > 1 else [BOOTSTRAP]
    yield Finding(
        f"Few rows lie near the fit{at_quantiles(quantiles[apart.any(axis=0)])}, so the kernel's "
        f"standard errors are erratic. That of {terms[worst[0]]!r} rests on about "
        f"{count_of(max(round(rows[worst]), 1), 'row')}, and is {ratios[worst]:.2g} times the one "
        "from fitted densities.",
        Advice("Use {cures}.", *cures),
    )


@check(InferenceWarning)
def failed_densities(
    quantiles: FloatArray, singular: BoolArray, crossings: FloatArray, inflated: BoolArray
) -> Findings:
    """The fits on both sides of a quantile coincide or cross, and give no sound density."""
    if singular.any():
        kernel = Cure("density='kernel'", options={"cov_kwds": {"density": "kernel"}})
        yield Finding(
            f"Standard errors are NaN at {list_quantiles(quantiles[singular])}: the fits on both "
            "sides coincide in too many rows to give a density, as ties and rare categories make "
            "them.",
            Advice("Use {cures}.", kernel, BOOTSTRAP),
        )
    if (many := (crossings > _MANY_CROSSINGS) & ~singular).any():
        yield Finding(
            f"The fits on both sides of {list_quantiles(quantiles[many])} cross in up to "
            f"{crossings[many].max():.0%} of the rows, so the fitted densities and the standard "
            "errors are unreliable.",
            Advice("Use {cures}.", BOOTSTRAP, "fewer regressors"),
        )
    if inflated.any():
        yield Finding(
            f"Some standard errors at {list_quantiles(quantiles[inflated])} are over "
            f"{FAR_APART:g} times the kernel's, as when both fits pass through a row with "
            "extreme regressors and leave it no density.",
            Advice("Use {cures}.", BOOTSTRAP),
        )


def _bread(moments: Moments, q: float, densities: FloatArray) -> FloatArray:
    """Return J^-1 under these densities, or NaN if there is none."""
    width = moments.instruments.shape[1]
    # In the instruments' own coordinates the Jacobian is symmetric, so that its rank shows.
    own = Moments(moments.instruments, moments.instruments, moments.weights)
    if signed_sandwich(own, q, densities) is None:
        return np.full((width, width), np.nan)
    return np.linalg.inv(moments.jacobian(densities))
