"""``QuantReg``'s estimate, which can read its densities from the fits on both sides.

A conditional quantile's slope in q is one over the density, so Hendricks and Koenker (1992) take

    f = 2 d / x'(b(q + d) - b(q - d)),

with d from a rule such as Hall and Sheather's, and f = 0 in rows where the two fits cross. Under
iid errors, x is the mean row. These are Stata's ``qreg, vce(robust)`` and its default.
"""

import numpy as np

from qtreg._notes import BOOTSTRAP, Advice, Cure, Finding, Findings, check
from qtreg._options import list_quantiles
from qtreg._typing import BoolArray, FloatArray
from qtreg.errors import InferenceWarning
from qtreg.inference.density import Density
from qtreg.inference.influence import Influence
from qtreg.inference.moments import Moments
from qtreg.inference.sandwich import signed_sandwich
from qtreg.inference.uncertainty import standard_errors
from qtreg.models.shared.linear.quantile_regression import QuantRegEstimate

# As a share of the mean gap: where both fits pass through one row, the gap is rounding.
_NO_GAP = 1e-8
# Rows beside a crossing get enormous densities, which shrink the standard errors.
_MANY_CROSSINGS = 0.05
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
