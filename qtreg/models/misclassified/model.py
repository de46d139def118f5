"""The model of a misreported binary treatment."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qtreg._notes import Note, announce
from qtreg._options import (
    check_alpha,
    check_choice,
    check_quantiles,
    list_quantiles,
    strict_keywords,
)
from qtreg._progress import shows_progress
from qtreg._threads import takes_jobs
from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.errors import (
    IdentificationWarning,
    InferenceWarning,
    OptionError,
    UnavailableError,
    WeakInstrumentWarning,
)
from qtreg.inference.confidence_set import ConfidenceSet
from qtreg.inference.covariance import CovarianceRequest
from qtreg.inference.parallel import check_workers, parallel_map
from qtreg.models import features
from qtreg.models.estimator import Report
from qtreg.models.features import Feature, Setting
from qtreg.models.misclassified import identified, roles, union
from qtreg.models.misclassified.first_step import RatesEstimate, check_rates_alpha, first_step
from qtreg.models.misclassified.rates import RatesRegion, check_rates
from qtreg.models.misclassified.record import MisclassifiedRecord, Tracer
from qtreg.models.misclassified.reduced_form import beyond, fit_reduced_form
from qtreg.models.misclassified.results import MisclassifiedResults
from qtreg.models.misclassified.stacked import StackedRegression
from qtreg.models.misclassified.statistic import EffectTest
from qtreg.models.model import Model
from qtreg.models.pipeline import Fit
from qtreg.models.shared.first_stage import first_stage_of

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
            ``kernel`` and ``bandwidth``; ``groups`` for clusters.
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
        """
        quantiles, scalar = check_quantiles(q)
        alpha = check_alpha(alpha)
        assumed = check_rates(rates)
        check_choice("method", method, METHODS)
        check_workers(n_jobs, progress)
        has_report = roles.has_treatment(self._design)
        request = CovarianceRequest.check(cov_type, cov_kwds)
        fit = Fit.accepted(self, "fit", {"cov_type": cov_type, "cov_kwds": cov_kwds})
        if not has_report:
            unused = {
                "rates": rates,
                "rates_alpha": rates_alpha,
                "n_jobs": n_jobs,
                "second_measurement": second_measurement,
                "progress": progress,
                "method": None if method == METHODS[0] else method,
            }
            _refuse_unused(unused)
        rates_alpha = check_rates_alpha(rates_alpha, alpha, assumed, second_measurement)
        design, covariance = fit.settle(request)
        fit = fit.of_rows(design)
        about = fit.describe(Report(design))
        splits = roles.split_instruments(design)
        stage = first_stage_of(design)
        if stage is not None and (lack := stage.why_no_set(covariance.clustering)) is not None:
            raise UnavailableError(f"The confidence set needs {lack}.")
        reduced = fit_reduced_form(fit, design, splits, quantiles, scalar, covariance, about, stage)
        about = replace(about, notes=about.notes + reduced._record.cov_notes)
        if not has_report:
            limits = reduced._bound(alpha)[["lower", "upper"]].to_numpy().tolist()
            about = replace(about, notes=(*about.notes, _ONE_SIDED))
            rays = [beyond(low, high) for low, high in limits]
            return MisclassifiedResults(
                MisclassifiedRecord(about, quantiles, scalar, alpha, reduced, rays)
            )

        upper = roles.strongest_split(design, splits)
        dependence = covariance.clustering
        # Any of the splits might have been the strongest, so each takes a share of the level.
        level = rates_alpha / len(splits)
        debiased = method == "debiased"
        step = first_step(design, upper, dependence, assumed, second_measurement, level, debiased)
        arms = [split.upper for split in splits]
        regression = StackedRegression(design, arms, covariance.density, dependence)
        task = _Task(regression, quantiles, step.searched, alpha, rates_alpha, debiased)
        found = parallel_map(
            task,
            range(len(quantiles)),
            n_jobs=n_jobs,
            progress=progress,
            label="Quantiles",
            in_threads=design.nobs >= _ROWS_FOR_THREADS,
        )
        notes = fit.advised([*step.notes, *regression.probit.notes, *_diagnose(quantiles, found)])
        announce(notes)
        is_discrete = bool(identified.is_discrete(design))
        discrete = None
        if is_discrete and not identified.has_controls(design):
            discrete = identified.discrete_points(design, upper, step.admissible, quantiles)
        record = MisclassifiedRecord(
            replace(about, header=_header(step, rates_alpha, method), notes=(*about.notes, *notes)),
            quantiles,
            scalar,
            alpha,
            reduced,
            sets=[each.nested[-1] for each in found],
            region=step.region,
            estimate=step.estimate,
            ceilings=union.ceilings(step.searched),
            nested=[each.nested for each in found],
            ignoring=[each.ignoring for each in found],
            is_discrete=is_discrete,
            discrete=discrete,
            tracer=None if is_discrete else Tracer(regression, step.admissible),
        )
        return MisclassifiedResults(record)

    @classmethod
    def _checked(cls, design: Design) -> Design:
        design = super()._checked(design)
        if roles.has_treatment(design) or design.instrument_names:
            return design
        return roles.first_term_as_instrument(design, cls.__name__)

    @classmethod
    def _supported(cls, setting: Setting) -> frozenset[Feature]:
        """Add any covariance where only the reduced form has to take it."""
        has_report = setting.design is not None and roles.has_treatment(setting.design)
        is_own = has_report or setting.options.get("cov_type") == "none"
        if is_own and setting.member != "get_robustcov_results":
            return cls._supports
        return cls._supports | features.COVARIANCES


@dataclass(frozen=True, eq=False)
class _Task:
    regression: StackedRegression
    quantiles: FloatArray
    region: RatesRegion
    alpha: float
    rates_alpha: float
    debiased: bool

    def __call__(self, column: int) -> union.Sets:
        test = EffectTest(self.regression, self.quantiles, column, self.debiased)
        return union.find_sets(test, self.region, self.alpha, self.rates_alpha, not self.debiased)


def _refuse_unused(options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        if value is not None:
            raise OptionError(
                f"{name} has no effect without a reported treatment. "
                "Drop it, or name the treatment, as in y ~ d | z + x."
            )


def _header(step: RatesEstimate, rates_alpha: float, method: str) -> tuple[tuple[str, str], ...]:
    level = f", {100 * (1 - rates_alpha):g}% region" if rates_alpha else ""
    header = [("Method", method), ("Misreporting rates", step.source + level)]
    names = ("False reports, p0", "Missed reports, p1")
    for name, allowed, searched in zip(names, step.region, step.searched, strict=True):
        header.append((name, _range(allowed)))
        if searched != allowed:
            header.append(("  that the outcome allows", _range(searched)))
    if step.estimate:
        header.append(("Estimated p0, p1", "{:.3f}, {:.3f}".format(*step.estimate)))
    return tuple(header)


def _range(rates: tuple[float, float]) -> str:
    low, high = rates
    return f"{low:.1%}" if low == high else f"{low:.1%} to {high:.1%}"


def _diagnose(quantiles: FloatArray, found: list[union.Sets]) -> list[Note]:
    sets = [ConfidenceSet(each.nested[-1]) for each in found]
    checks = [
        (
            [not each.is_bounded for each in sets],
            "The confidence set is unbounded at {}: at some of the rates, the instrument is too "
            "weak to rule out effects of any size. sensitivity() shows from which rate on.",
            WeakInstrumentWarning,
        ),
        (
            [each.is_empty for each in sets],
            "The confidence set is empty at {}: no effect fits the data at these rates. Check the "
            "rates, and whether every instrument is valid.",
            IdentificationWarning,
        ),
        (
            [each.probit_biased for each in found],
            "At {} the probit for the reported treatment visibly shifts the test, so the set may "
            "miss the effect. Use method='debiased'.",
            InferenceWarning,
        ),
    ]
    return [
        Note(text.format(list_quantiles(np.compress(where, quantiles))), category)
        for where, text, category in checks
        if any(where)
    ]
