"""The quantile regression for compliers of Abadie, Angrist and Imbens (2002), and its influence.

    b(q) = argmin sum w kappa rho_q(y - R'b),    kappa = 1 - D (1 - Z) / (1 - p) - (1 - D) Z / p

R holds the treatment and the controls, and p = P(Z = 1 | X). This is equation (12) of Frölich and
Melly (2007). Some kappa are negative, so the LP takes their projections E[kappa | y, D, X] instead.
"""

from collections.abc import Iterable

import numpy as np

from qtreg._notes import Note, by_set_of
from qtreg._rows import ALL, Rows
from qtreg._typing import FloatArray, IntArray
from qtreg.checks.curvature import missed_curvature, net_of_controls, shared_curvature
from qtreg.errors import IdentificationError
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.influence import Influence, PreparedInfluence
from qtreg.inference.moments import QuantileMoments
from qtreg.inference.sandwich import SandwichInfluence, kernel_sandwich
from qtreg.inference.scores import quantile_scores
from qtreg.models.complier_quantreg.projection import ProjectedKappa, kappa
from qtreg.models.shared.compliers.sample import ComplierSample
from qtreg.models.shared.linear.estimate import LinearEstimate
from qtreg.models.shared.linear.quantile_regression import QuantRegEstimate
from qtreg.smoothers.base import RowFunction
from qtreg.smoothers.first_step import FirstStep
from qtreg.smoothers.projection import Scaled
from qtreg.solvers.orthonormal import Orthonormal
from qtreg.solvers.quantile_lp import QuantileLP


class ComplierEstimate(LinearEstimate):
    """Quantile regression among compliers.

    With ``inverse`` the weights are those of Frölich and Melly's proposition 6: kappa over the
    probability that the instrument assigns the row's own treatment.
    """

    robust_set = by_set_of("LocalQTE")

    def __init__(
        self,
        sample: ComplierSample,
        quantiles: FloatArray,
        projection: FloatArray | None,
        inverse: bool,
    ) -> None:
        super().__init__(sample.design, quantiles)
        self.sample = sample
        self._inverse = inverse
        self.projection = ProjectedKappa(sample, projection)
        self.fit_weights = self._fit_weights(sample.first)
        design = self.design
        try:
            self._coordinates = Orthonormal(design.matrix, self.fit_weights)
            self._lp = QuantileLP(self._coordinates)
        except IdentificationError:
            raise IdentificationError(self._no_compliers()) from None
        self._projected_fit = self._lp.solve_path(design.y, quantiles)
        self._debiased = projection is None and not sample.everyone_complies
        self.params = self.coefs = self._debias(self._projected_fit, sample.first, self.fit_weights)
        self.converged = np.ones(len(quantiles), dtype=bool)
        self.moments = [self._moments(self.fit_weights)] * len(quantiles)

    def refit(self, weights: FloatArray) -> FloatArray:
        """Redo the propensity score and the projection, and solve from the point estimates."""
        first = self.sample.first.refit(weights)
        fit_weights = self._fit_weights(first)
        lp = self._lp.reweighted(fit_weights)
        pairs = zip(self.quantiles, self._projected_fit.T, strict=True)
        coefs = np.column_stack([lp.solve(self.design.y, q, coef).coef for q, coef in pairs])
        return self._debias(coefs, first, fit_weights)

    def influence(self, density: Density) -> Influence:
        """Return the influence of Abadie, Angrist and Imbens (2002)."""
        return _ComplierInfluence(self, density)

    def iid_influence(self, density: Density) -> None:  # type: ignore[override]
        """Return None: the weights make the scores heteroskedastic in any case."""
        return None

    @property
    def variation(self) -> FloatArray:
        """The instrument less its propensity score."""
        first = self.sample.first
        return (first.keep * (first.z - first.p))[:, None]

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check the first step and the outcome, and curvature in the controls."""
        yield from self.sample.check_identification(case)
        yield from super().check_identification(case)
        # Inverse weights make the treatment independent of the controls, and curvature harmless.
        if not self._inverse:
            design = self.design
            fit = (self.params, self.quantiles)
            places = [design.endogenous.start]
            variation = net_of_controls(design, places, design.instruments)
            yield from missed_curvature(
                case, shared_curvature(design, places, variation, *fit, case.dependence)
            )

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Add doubts about weighting by the score, and the rows in each arm."""
        yield from self.sample.first.weighting_notes()
        yield from super().check_inference(case)
        yield from self.sample.check_arms(case, self.quantiles)

    def exogenous(self) -> QuantRegEstimate:
        """Return ordinary quantile regression."""
        self.sample.check_instrumented()
        return QuantRegEstimate(self.design, self.quantiles)

    def signed_weights(self, first: FirstStep) -> FloatArray:
        """Return the weights before projection, sampling weights included."""
        sample = self.sample
        if self._inverse:
            return first.weights * sample.signed_weights(first.p)
        return first.weights * kappa(sample.d, sample.z, first.p)

    def signed_slopes(self) -> FloatArray:
        """Return the derivative of a row's signed weight with respect to its propensity score."""
        slopes = self.sample.signed_slopes()
        return slopes if self._inverse else slopes * (self.sample.d != self.sample.z)

    def _moments(self, weights: FloatArray) -> QuantileMoments:
        return QuantileMoments(self.design.y, self.design.matrix, self._coordinates.matrix, weights)

    def _debias(self, coefs: FloatArray, first: FirstStep, fit_weights: FloatArray) -> FloatArray:
        """Take one Newton step from the projected fit towards the root of the signed moments.

        The series' error and the dropping of negative weights can bias the projected fit by a
        standard error or more. The signed moments have neither fault.
        """
        if not self._debiased:
            return coefs
        moments = self._moments(fit_weights)
        density = Density()
        coefs = coefs.copy()
        left_out = self.signed_weights(first) - fit_weights
        for column, q in enumerate(self.quantiles):
            residuals = moments.residuals(coefs[:, column])
            # A mass of outcomes pins the fit: a step would only hide that from the warnings.
            if np.sum(residuals == 0) > len(coefs) + max(np.sqrt(len(residuals) * q * (1 - q)), 10):
                continue
            width = density.choose(residuals, fit_weights, self.quantiles, column)
            scores = quantile_scores(residuals, fit_weights, q)
            bread = kernel_sandwich(moments, residuals, q, density, width)[0].bread
            # Without a Jacobian the standard errors are NaN, and a warning says so.
            if np.isfinite(bread).all():
                coefs[:, column] += bread @ moments.instruments.transpose_multiply(
                    left_out * scores
                )
        return coefs

    def _fit_weights(self, first: FirstStep) -> FloatArray:
        weights = first.weights * self.projection(first.p, first.weights)
        if self._inverse:
            return weights / np.where(self.sample.d == 1, first.p, 1 - first.p)
        return weights

    def _no_compliers(self) -> str:
        regressors = self.design.matrix.rows(ALL)
        used = regressors[self.fit_weights > 0]
        flat = [
            repr(term)
            for term, left, whole in zip(self.terms, used.T, regressors.T, strict=True)
            if np.ptp(whole) > 0 and len(np.unique(left)) < 2
        ]
        fault = f"{', '.join(flat[:4])} does not vary" if flat else "the regressors are collinear"
        text = (
            f"Among the {len(used):,} rows that are neither trimmed nor left without complier "
            f"weight, {fault}: some cell is empty of compliers. Drop that control or its rows, "
            "merge rare categories, or use fewer terms in projection."
        )
        return " ".join([text, *(note.text for note in self.sample.first.notes if note.category)])


class _ComplierInfluence(PreparedInfluence):
    """J^-1 psi R times the signed weights, plus what estimating p adds through those weights.

    The Jacobian J has the projected weights.
    """

    def __init__(self, estimate: ComplierEstimate, density: Density) -> None:
        self._estimate = estimate
        self._sandwiches = SandwichInfluence(
            estimate.moments, estimate.params, estimate.quantiles, density, who="compliers"
        )
        self.shape = self._sandwiches.shape
        self.notes = self._sandwiches.notes

    def prepare(self, terms: IntArray, columns: IntArray) -> RowFunction:
        estimate = self._estimate
        first = estimate.sample.first

        def scores(rows: Rows) -> FloatArray:
            unweighted = self._sandwiches.weighted_block(rows, terms, columns, 1.0)
            return unweighted.reshape(len(unweighted), len(terms) * len(columns))

        direct = Scaled(scores, estimate.signed_weights(first))
        slopes = estimate.signed_slopes()
        correction = Scaled(first.correction(Scaled(scores, slopes)), first.sampling)
        return lambda rows: direct(rows) + correction(rows)
