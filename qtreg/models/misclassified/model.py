"""The model of a misreported binary treatment."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qtreg._notes import Note, announce
from qtreg._options import (
    check_alpha,
    check_choice,
    strict_keywords,
)
from qtreg._progress import shows_progress
from qtreg._threads import takes_jobs
from qtreg.data.design import Design
from qtreg.errors import (
    FormulaError,
    OptionError,
)
from qtreg.inference.null_law import NullLaw
from qtreg.inference.parallel import check_workers, parallel_map
from qtreg.models import features, pipeline
from qtreg.models.features import Feature, Setting
from qtreg.models.misclassified import checks, identified
from qtreg.models.misclassified.first_step import RatesEstimate, check_rates_alpha, first_step
from qtreg.models.misclassified.rates import Assumed, check_rates
from qtreg.models.misclassified.record import MisclassifiedRecord, Tracer
from qtreg.models.misclassified.reduced_form import (
    ReducedFormEstimate,
    ReducedFormEstimator,
    ReducedFormResults,
    beyond,
    has_treatment,
    strongest_split,
)
from qtreg.models.misclassified.results import MisclassifiedResults
from qtreg.models.misclassified.second_step import SecondStep
from qtreg.models.misclassified.stacked import StackedRegression
from qtreg.models.model import Model
from qtreg.results.record import Header, Record

# With fewer rows a trial is mostly Python, which threads cannot share.
_ROWS_FOR_THREADS = 8000
METHODS = ("debiased", "probit")
_ONE_SIDED = Note(
    "Without a treatment the sets are unbounded on one side at least. They assume that larger "
    "values of the instrument make treatment more likely at every rank."
)


class MisclassifiedIVQR(Model):
    """Bounds and confidence sets when a binary treatment is misreported (Ura 2019).

    The model is that of ``IVQR``, but the true treatment D* is seen only through a report D,
    which errs at the rates p0 = P(D = 1 | D* = 0) and p1 = P(D = 0 | D* = 1) whatever the outcome,
    controls and instruments. The formula ``y ~ z + x``, with no treatment and the instrument
    first, gives the bound from the reduced form alone.

    Parameters
    ----------
    dependent : array_like
        The outcome.
    exog : array_like or None
        The controls. No intercept is added.
    endog : array_like or None
        The reported treatment, with two values; None if there is no report.
    instruments : array_like
        The excluded instruments, of any kind.
    weights : array_like, optional
        Sampling weights.

    See Also
    --------
    IVQR : Point estimates, when the treatment is reported without error.

    Notes
    -----
    The q-th quantile of the potential outcome is a D* + X'b, the instruments are independent of the
    ranks given X, ranks are similar across treatments, and p0 + p1 < 1. With rho the check function
    and W = (X, Z), lemma 4 of Ura (2019) says that at the true a, p0 and p1 the minimiser of ::

        E[(1 - p1 - D) rho(Y - W'theta) + (D - p0) rho(Y - a - W'theta)]

    has zero coefficients on Z. The confidence set holds each a at which a Wald test accepts this
    for some rates in their confidence region. It stays valid with weak instruments. Unless the
    rates are known or estimated, the effect is in general only bounded.

    By theorem 1 of the paper, the coefficient of a binary instrument in the quantile regression of
    Y on Z lies between zero and the effect, if the instrument makes treatment more likely at every
    rank.

    Both methods depart from the paper in details: the rates have Wilson's limits and not those of a
    t test, and the probit for E[D | Y, X, Z] is cubic in the outcome's rank and not in the outcome.

    References
    ----------
    Chernozhukov, V. and Hansen, C. (2008). Instrumental variable quantile regression: A robust
    inference approach. Journal of Econometrics 142, 379-398.

    Ura, T. (2019). Instrumental variable quantile regression with misclassification. Working paper,
    version of 15 November 2019.

    Wilson, E. B. (1927). Probable inference, the law of succession, and statistical inference.
    Journal of the American Statistical Association 22, 209-212.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("401k")
    >>> model = qtreg.MisclassifiedIVQR.from_formula("nettfa ~ p401k | e401k + inc", data)
    >>> results = model.fit(q=0.5)
    >>> print(results.rates_region, 0 in results.conf_set())
    {0} x [0, 0.317] False
    """

    _title = "Instrumental variable quantile regression with misclassification"
    _supports = frozenset(
        {
            features.INSTRUMENTS,
            features.NO_INSTRUMENT,
            features.NO_TREATMENT,
            features.CONTINUOUS_INSTRUMENT,
            features.CLUSTERS,
            features.KERNEL,
            features.CONF_SET,
        }
    )

    @strict_keywords
    @shows_progress
    @takes_jobs
    def fit(
        self,
        q: Any = 0.5,
        *,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        rates: Any = None,
        alpha: float = 0.05,
        rates_alpha: float | None = None,
        second_measurement: Any = None,
        method: str = "debiased",
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> MisclassifiedResults:
        """Find the confidence set for the effect at one quantile or many.

        Parameters
        ----------
        q : float or list of float
            Strictly between 0 and 1.
        cov_type : {"robust", "cluster"}
            The kind of covariance. Without a treatment, also "iid" and "bootstrap".
        cov_kwds : dict, optional
            ``kernel`` and ``bandwidth``; ``groups`` for clusters. ``small_sample=False`` gives the
            textbook analytic errors, without the correction for leverage.
        rates : (p0, p1), optional
            The rates to assume, each a number, a ``(low, high)`` pair, or None to bound it from
            the data, which is the default for both.
        alpha : float
            One minus the confidence level.
        rates_alpha : float, optional
            The part of ``alpha`` spent on the rates that are not assumed; by default a fifth.
        second_measurement : str or array_like, optional
            Another measurement of the treatment, whose error is independent of the report's and
            of the instrument. The rates are then estimated.
        method : {"debiased", "probit"}
            ``"probit"`` is the paper's procedure, which trusts a probit for E[D | y, X, Z] and
            under-covers when that is wrong. ``"debiased"`` removes the probit's error by a Newton
            step, and leaves out rates that the reports refute within ranges of the outcome.
        n_jobs : int, optional
            Workers, among which the quantiles are shared; -1 for every core. By default large data
            use threads instead.
        progress : bool, optional
            Show a progress bar. By default one appears when a run is long and watched.

        Returns
        -------
        MisclassifiedResults

        See Also
        --------
        MisclassifiedResults.sensitivity : The set as the rates grow.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.MisclassifiedIVQR.from_formula("nettfa ~ p401k | e401k + inc", data)
        >>> results = model.fit(q=0.5, rates=(0, (0, 0.02)))
        >>> print(results.rates_region, 0 in results.conf_set())
        {0} x [0, 0.02] False
        """
        alpha = check_alpha(alpha)
        assumed = check_rates(rates)
        check_choice("method", method, METHODS)
        check_workers(n_jobs, progress)
        if not has_treatment(self._design):
            _refuse_unused(
                rates=rates,
                rates_alpha=rates_alpha,
                n_jobs=n_jobs,
                second_measurement=second_measurement,
                progress=progress,
                method=None if method == METHODS[0] else method,
            )
        rates_alpha = check_rates_alpha(rates_alpha, alpha, assumed, second_measurement)
        reduced = pipeline.run(self, ReducedFormEstimator(), q, cov_type, cov_kwds)
        if not has_treatment(self._design):
            return MisclassifiedResults(_bound(reduced, alpha))
        steps = _TwoSteps(assumed, second_measurement, alpha, rates_alpha, method)
        return MisclassifiedResults(steps.run(reduced, n_jobs, progress))

    @classmethod
    def _checked(cls, design: Design) -> Design:
        design = super()._checked(design)
        if has_treatment(design) or design.instrument_names:
            return design
        return _first_term_as_instrument(design, cls.__name__)

    @classmethod
    def _supported(cls, setting: Setting) -> frozenset[Feature]:
        """Add any covariance where only the reduced form has to take it."""
        has_report = setting.design is not None and has_treatment(setting.design)
        is_own = has_report or setting.options.get("cov_type") == "none"
        if is_own and setting.member != "get_robustcov_results":
            return cls._supports
        return cls._supports | features.COVARIANCES


@dataclass(frozen=True, eq=False)
class _TwoSteps:
    """The procedure of section 5 in Ura (2019), with its options."""

    assumed: Assumed
    second_measurement: Any
    alpha: float
    rates_alpha: float
    method: str

    def run(
        self, reduced: Record[ReducedFormEstimate, None], n_jobs: int | None, progress: bool | None
    ) -> MisclassifiedRecord:
        """Find the sets on the rows, and under the covariance, of the reduced form."""
        live = reduced.need_data("fit")
        design = live.estimate.structural
        splits = live.estimate.splits
        dependence = live.covariance.clustering
        quantiles = reduced.quantiles
        debiased = self.method == "debiased"
        law = NullLaw.of(live.estimate, live.covariance, live.estimate.treatments())

        # Step 1: a confidence region for the rates. Any of the splits might have been the
        # strongest, so each takes a share of the level.
        upper = strongest_split(design, splits)
        level = self.rates_alpha / len(splits)
        rates = first_step(
            design, upper, dependence, self.assumed, self.second_measurement, level, debiased, law
        )

        # Step 2: the effects that pass the test at some rates in that region.
        arms = [split.upper for split in splits]
        regression = StackedRegression(design, arms, live.covariance.density, dependence)
        search = SecondStep(
            regression, quantiles, rates.searched, self.alpha, self.rates_alpha, debiased, law
        )
        found = parallel_map(
            search,
            range(len(quantiles)),
            n_jobs=n_jobs,
            progress=progress,
            label="Quantiles",
            in_threads=design.nobs >= _ROWS_FOR_THREADS,
        )
        sets = [each.nested[-1] for each in found]

        notes = [
            *rates.notes,
            *regression.probit.notes,
            *checks.unbounded_set(quantiles, sets),
            *checks.empty_set(quantiles, sets),
            *checks.biased_probit(quantiles, [each.probit_biased for each in found]),
        ]
        announce(notes := live.fit.advised(notes))
        is_discrete = identified.is_discrete(design)
        discrete = None
        if is_discrete and not identified.has_controls(design):
            discrete = identified.discrete_points(design, upper, rates.admissible, quantiles)
        about = replace(reduced.description, header=self._header(rates))
        return MisclassifiedRecord(
            replace(about, notes=(*reduced.notes, *notes)),
            quantiles,
            reduced.scalar,
            self.alpha,
            ReducedFormResults._of(reduced),
            sets,
            region=rates.region,
            estimate=rates.estimate,
            ceilings=search.ceilings,
            nested=[each.nested for each in found],
            ignoring=[each.ignoring for each in found],
            is_discrete=is_discrete,
            discrete=discrete,
            tracer=None if is_discrete else Tracer(regression, rates.admissible),
        )

    def _header(self, rates: RatesEstimate) -> Header:
        level = f", {100 * (1 - self.rates_alpha):g}% region" if self.rates_alpha else ""
        header = [("Method", self.method), ("Misreporting rates", rates.source + level)]
        names = ("False reports, p0", "Missed reports, p1")
        for name, allowed, searched in zip(names, rates.region, rates.searched, strict=True):
            header.append((name, _range(allowed)))
            if searched != allowed:
                header.append(("  that the outcome allows", _range(searched)))
        if rates.estimate:
            header.append(("Estimated p0, p1", "{:.3f}, {:.3f}".format(*rates.estimate)))
        return tuple(header)


def _bound(reduced: Record[ReducedFormEstimate, None], alpha: float) -> MisclassifiedRecord:
    """Return the sets of theorem 1, which need no report of the treatment."""
    results = ReducedFormResults._of(reduced)
    limits = results._bound(alpha)[["lower", "upper"]].to_numpy().tolist()
    rays = [beyond(low, high) for low, high in limits]
    about = replace(reduced.description, notes=(*reduced.notes, _ONE_SIDED))
    return MisclassifiedRecord(about, reduced.quantiles, reduced.scalar, alpha, results, rays)


def _refuse_unused(**options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise OptionError(
                f"{name} has no effect without a reported treatment. "
                "Drop it, or name the treatment, as in y ~ d | z + x."
            )


def _range(rates: tuple[float, float]) -> str:
    low, high = rates
    return f"{low:.1%}" if low == high else f"{low:.1%} to {high:.1%}"


def _first_term_as_instrument(design: Design, estimator: str) -> Design:
    """Read a formula without bars as that of the reduced form."""
    varying = np.flatnonzero(np.ptp(design.regressors, axis=0) > 0)
    if len(varying) == 0:
        raise FormulaError(
            f"{estimator} needs an instrument, as in y ~ d | z + x, or y ~ z + x when no "
            "treatment is observed."
        )
    place = int(varying[0])
    terms = design.terms
    note = Note(f"No treatment is given, so the first term, {terms[place]!r}, is the instrument.")
    return replace(
        design,
        regressors=np.delete(design.regressors, place, axis=1),
        instruments=design.regressors[:, [place]],
        terms=terms[:place] + terms[place + 1 :],
        endogenous=slice(0, 0),
        instrument_names=(terms[place],),
        notes=(*design.notes, note),
    )
