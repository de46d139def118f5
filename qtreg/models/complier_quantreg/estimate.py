"""The weighted quantile regression, and its influence."""

import numpy as np

from qtreg._options import list_quantiles
from qtreg._typing import FloatArray, IntArray
from qtreg.errors import IdentificationError, InferenceWarning, Note
from qtreg.inference.density import Density
from qtreg.inference.influence import Influence, Rows
from qtreg.inference.moments import QuantileMoments, find_bread, tied_score
from qtreg.models.complier_quantreg.projection import ProjectedKappa, kappa
from qtreg.models.compliers.influence import PreparedInfluence
from qtreg.models.compliers.sample import Sample
from qtreg.models.linear import LinearEstimate
from qtreg.models.quantreg import QuantRegEstimate
from qtreg.smoothers.base import RowFunction
from qtreg.smoothers.projection import Scaled
from qtreg.smoothers.propensity import FirstStep
from qtreg.solvers.quantile_lp import QuantileLP


class ComplierEstimate(LinearEstimate):
    """Quantile regression among compliers.

    With ``inverse`` the weights are those of Frölich and Melly's proposition 6: kappa over the
    probability that the instrument assigns the row's own treatment.
    """

    def __init__(
        self, sample: Sample, quantiles: FloatArray, projection: str | None, inverse: bool
    ) -> None:
        super().__init__(sample.design, quantiles)
        self.sample, self._inverse = sample, inverse
        self.projection = ProjectedKappa(sample, projection)
        self.fit_weights = self._fit_weights(sample.first)
        design = self.design
        try:
            self._lp = QuantileLP(design.regressors, self.fit_weights)
        except IdentificationError:
            raise IdentificationError(self._no_compliers()) from None
        self.params = self._lp.solve_path(design.y, quantiles)
        self.converged = np.ones(len(quantiles), dtype=bool)
        moments = QuantileMoments(design.y, design.regressors, self._lp.columns.T, self.fit_weights)
        self.moments = [moments] * len(quantiles)

    def refit(self, weights: FloatArray) -> FloatArray:
        """Redo the propensity score and the projection, and solve from the point estimates."""
        lp = self._lp.reweighted(self._fit_weights(self.sample.first.refit(weights)))
        pairs = zip(self.quantiles, self.params.T, strict=True)
        return np.column_stack([lp.solve(self.design.y, q, coef).coef for q, coef in pairs])

    def influence(self, density: Density) -> Influence:
        """Return the influence of Abadie, Angrist and Imbens (2002)."""
        return _ComplierInfluence(self, density)

    def iid_influence(self, density: Density) -> None:  # type: ignore[override]
        """Return None: the weights make the scores heteroskedastic in any case."""
        return None

    def exogenous(self) -> QuantRegEstimate:
        """Return ordinary quantile regression."""
        self.sample.check_instrumented()
        return QuantRegEstimate(self.design, self.quantiles)

    def signed_weights(self) -> tuple[FloatArray, FloatArray]:
        """Return the weights before projection, and their slopes in the propensity score."""
        sample, p = self.sample, self.sample.first.p
        if self._inverse:
            return sample.signed_weights(p), sample.signed_slopes()
        return kappa(sample.d, sample.z, p), (sample.d != sample.z) * sample.signed_slopes()

    def _fit_weights(self, first: FirstStep) -> FloatArray:
        weights = first.weights * self.projection(first.p, first.weights)
        if self._inverse:
            return weights / np.where(self.sample.d == 1, first.p, 1 - first.p)
        return weights

    def _no_compliers(self) -> str:
        used = self.design.regressors[self.fit_weights > 0]
        flat = [
            repr(term)
            for term, left, whole in zip(self.terms, used.T, self.design.regressors.T, strict=True)
            if np.ptp(whole) > 0 and len(np.unique(left)) < 2
        ]
        fault = f"{', '.join(flat[:4])} does not vary" if flat else "the regressors are collinear"
        return (
            f"Among the {len(used):,} rows that are neither trimmed nor left without complier "
            f"weight, {fault}: some cell is empty of compliers. Drop that control or its rows, "
            "merge rare categories, or use fewer terms in projection."
        )


class _ComplierInfluence(PreparedInfluence):
    def __init__(self, estimate: ComplierEstimate, density: Density) -> None:
        self._estimate, quantiles, moments = estimate, estimate.quantiles, estimate.moments[0]
        self.shape = (estimate.design.nobs, *estimate.params.shape)  # type: ignore[assignment]
        self._breads, self._tied_scores = [], np.empty(len(quantiles))
        for column, coef in enumerate(estimate.params.T):
            residuals = moments.residuals(coef)
            bandwidth = density.choose(residuals, moments.weights, quantiles, column)
            self._breads.append(find_bread(moments, residuals, density, bandwidth))
            self._tied_scores[column] = tied_score(residuals, moments.weights, quantiles[column])
        if any(singular := [np.isnan(bread).any() for bread in self._breads]):
            text = (
                f"Standard errors are NaN at {list_quantiles(quantiles[singular])}: the compliers "
                "near the fit do not identify every coefficient, or the fit is perfect."
            )
            self.notes = (Note(text, InferenceWarning),)

    def prepare(self, terms: IntArray, columns: IntArray) -> RowFunction:
        estimate = self._estimate
        moments, first = estimate.moments[0], estimate.sample.first
        breads = np.stack([self._breads[column][terms] for column in columns], axis=1)
        breads = breads.reshape(len(terms) * len(columns), -1)

        def scores(rows: Rows) -> FloatArray:
            residuals = np.array(
                [moments.residuals(estimate.params[:, c], rows) for c in columns]
            ).T
            signs = estimate.quantiles[columns] - (residuals < 0)
            signs = np.where(residuals == 0, self._tied_scores[columns], signs)
            return (moments.instruments(rows) @ breads.T) * np.tile(signs, len(terms))

        weights, slopes = estimate.signed_weights()
        direct = Scaled(scores, first.weights * weights)
        correction = Scaled(first.correction(Scaled(scores, slopes)), first.sampling)
        return lambda rows: direct(rows) + correction(rows)
