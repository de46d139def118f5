"""The quantile regression for compliers of Abadie, Angrist and Imbens (2002), and its influence.

    b(q) = argmin sum w kappa rho_q(y - R'b),    kappa = 1 - D (1 - Z) / (1 - p) - (1 - D) Z / p

R holds the treatment and the controls, and p = P(Z = 1 | X). This is equation (12) of Frölich and
Melly (2007). Some kappa are negative, so the LP takes their projections E[kappa | y, D, X] instead.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from qtreg._notes import Note, by_set_of
from qtreg._rows import ALL, Rows
from qtreg._typing import FloatArray, IntArray
from qtreg._weighted import weighted_quantiles
from qtreg.checks.curvature import missed_curvature, net_of_controls, shared_curvature
from qtreg.errors import IdentificationError, OptionError
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.influence import Influence, PreparedInfluence
from qtreg.inference.leverage import Leverage
from qtreg.inference.moments import QuantileMoments, quantile_scores
from qtreg.inference.sandwich import SandwichInfluence, kernel_sandwich
from qtreg.inference.steady import SteadySandwiches
from qtreg.models.shared.compliers.checks import small_strata
from qtreg.models.shared.compliers.ranks import rank_hats
from qtreg.models.shared.compliers.sample import ComplierSample
from qtreg.models.shared.linear.estimate import LinearEstimate, two_stage_leverage
from qtreg.models.shared.linear.quantile_regression import QuantRegEstimate
from qtreg.smoothers.base import Projection, RowFunction, Scaled, basis_with_constant
from qtreg.smoothers.first_step import FirstStep
from qtreg.solvers.orthonormal import Orthonormal
from qtreg.solvers.quantile_lp import QuantileLP

_ROWS_PER_COLUMN = 20
_MOST_PIECES = 12
_MOST_PIECES_IN_PRODUCTS = 2
# A weight below this is zero but for rounding.
_NO_WEIGHT = 1e-9


class ComplierEstimate(LinearEstimate):
    """Quantile regression among compliers.

    With ``inverse`` the weights are those of Frölich and Melly's proposition 6: kappa over the
    probability that the instrument assigns the row's own treatment.
    """

    robust_set = by_set_of("LocalQTE")
    # It takes no fixed effects, so there is no correction to point to.
    panel = None

    def __init__(
        self,
        sample: ComplierSample,
        quantiles: FloatArray,
        projection: FloatArray | None,
        inverse: bool,
    ) -> None:
        super().__init__(sample.design, quantiles)
        self.sample = sample
        self.inverse = inverse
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
        return _ComplierInfluence(self, self._sandwich(density, iid=False), density.steady)

    def iid_influence(self, density: Density) -> None:  # type: ignore[override]
        """Return None: the weights make the scores heteroskedastic in any case."""
        return None

    @cached_property
    def leverage(self) -> Leverage:
        """Two-stage least squares, with the instrument less its propensity score."""
        return two_stage_leverage(self.design, self.variation)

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
        if not self.inverse:
            design = self.design
            fit = (self.params, self.quantiles)
            places = [design.endogenous.start]
            variation = net_of_controls(design, places, design.instruments)
            yield from missed_curvature(
                case, shared_curvature(design, places, variation, *fit, case.dependence)
            )

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Add doubts about weighting by the score."""
        yield from self.sample.first.weighting_notes()
        yield from small_strata(case, self.sample.strata)
        yield from super().check_inference(case)

    def exogenous(self) -> QuantRegEstimate:
        """Return ordinary quantile regression."""
        self.sample.check_instrumented()
        return QuantRegEstimate(self.design, self.quantiles)

    def signed_weights(self, first: FirstStep) -> FloatArray:
        """Return the weights before projection, sampling weights included."""
        sample = self.sample
        if self.inverse:
            return first.weights * sample.signed_weights(first.p)
        return first.weights * kappa(sample.d, sample.z, first.p)

    def _steady(self, density: Density, iid: bool) -> SteadySandwiches:
        leverage = Leverage(self._coordinates, self.design.y)
        # The projected weights owe their noise to the instrument, as two-stage least squares does.
        leverage.jacobian_shares = np.maximum(
            leverage.jacobian_shares, self.leverage.jacobian_shares
        )
        arguments = self.moments, self.params, self.quantiles, density, leverage
        return SteadySandwiches(*arguments, who="compliers", vertices=self._projected_fit)

    def _powell(self, density: Density, iid: bool) -> SandwichInfluence:
        return SandwichInfluence(
            self.moments, self.params, self.quantiles, density, who="compliers"
        )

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
        if self.inverse:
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

    def __init__(
        self,
        estimate: ComplierEstimate,
        sandwiches: SandwichInfluence | SteadySandwiches,
        steady: bool,
    ) -> None:
        self._estimate = estimate
        self._sample = estimate.sample.steadied() if steady else estimate.sample
        self._sandwiches = sandwiches
        self.shape = self._sandwiches.shape
        self.notes = self._sandwiches.notes

    def prepare(self, terms: IntArray, columns: IntArray) -> RowFunction:
        estimate = self._estimate
        sample = self._sample

        def scores(rows: Rows) -> FloatArray:
            unweighted = self._sandwiches.weighted_block(rows, terms, columns, 1.0)
            return unweighted.reshape(len(unweighted), len(terms) * len(columns))

        direct = Scaled(scores, estimate.signed_weights(sample.first))
        # Kappa depends on p only where D differs from Z, and there it moves as W does.
        correction = sample.weight_correction(scores, estimate.inverse | (sample.d != sample.z))
        return lambda rows: direct(rows) + correction(rows)


def kappa(d: FloatArray, z: FloatArray, p: FloatArray) -> FloatArray:
    """Return the weights of Abadie, Angrist and Imbens (2002), whose mean picks out compliers."""
    return 1 - d * (1 - z) / (1 - p) - (1 - d) * z / p


class ProjectedKappa:
    """Estimates of E[kappa | y, d, x], the probability that a row is a complier.

        E[kappa | y, D, X] = 1 - D (1 - nu) / (1 - p) - (1 - D) nu / p,    nu = E[Z | y, D, X]

    With the user's ``terms`` the instrument is regressed on them in each treatment arm, as Abadie,
    Angrist and Imbens (2002) do. By default kappa itself is regressed, on a series.
    """

    def __init__(self, sample: ComplierSample, terms: FloatArray | None) -> None:
        self._d = sample.d
        self._z = sample.z
        self._by_instrument = terms is not None
        if terms is not None and sample.everyone_complies:
            raise OptionError(
                "projection has no effect when the treatment is its own instrument, since no "
                "weight is negative. Drop it."
            )
        self._arms = []
        for arm in (0, 1):
            rows = np.flatnonzero(sample.d == arm)
            # Where no one defies the assignment, every row is a complier.
            if (sample.z[rows] != arm).any():
                basis = _series(sample, rows) if terms is None else terms[rows]
                self._arms.append((rows, Projection(basis_with_constant(basis))))
        self.width = max((model.basis.shape[1] for _, model in self._arms), default=0)

    def __call__(self, p: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the estimates under these row weights, with zero in place of a negative one."""
        fitted = self._z.copy() if self._by_instrument else kappa(self._d, self._z, p)
        for rows, model in self._arms:
            if weights[rows].any():
                fitted[rows] = model.fitted_values(fitted[rows], weights[rows])
        fitted = kappa(self._d, fitted, p) if self._by_instrument else fitted
        return np.where(fitted > _NO_WEIGHT, fitted, 0.0)


def _series(sample: ComplierSample, rows: IntArray) -> FloatArray:
    """Return the controls, a spline in the rank of the outcome's residual, and their products.

    The bias is the product of the series' errors in approximating the weights and the quantile
    regression's scores, and those are controls times a step in the residual.
    """
    y = sample.y[rows]
    weights = sample.design.weights[rows]
    x = basis_with_constant(sample.design.controls[rows])
    winsorised = y.clip(*weighted_quantiles(y, weights, (0.01, 0.99)))
    residuals = y - Projection(x).fitted_values(winsorised, weights)
    # Equal rows must keep equal ranks, whatever the rounding.
    residuals = (residuals / (winsorised.std() or 1.0)).round(9)
    pieces = min(round(len(rows) ** 0.25), _MOST_PIECES)
    columns = [x, rank_hats(residuals, weights, pieces).toarray()]
    pieces = min(len(rows) // (_ROWS_PER_COLUMN * x.shape[1]) - 1, _MOST_PIECES_IN_PRODUCTS)
    if pieces > 0:
        coarse = rank_hats(residuals, weights, pieces).toarray()
        columns += [x[:, 1:] * hat[:, None] for hat in coarse.T[1:]]
    return np.hstack(columns)
