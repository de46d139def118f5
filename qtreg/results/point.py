"""Results that have point estimates: their tests, and what refits them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from qtreg._notes import announce
from qtreg._options import (
    MOST_REPS,
    check_alpha,
    check_choice,
    check_integer,
    list_names,
    strict_keywords,
)
from qtreg._progress import shows_progress
from qtreg._threads import takes_jobs
from qtreg.errors import OptionError, UnavailableError
from qtreg.inference import process
from qtreg.inference.estimate import Difference
from qtreg.inference.outcomes import (
    FTest,
    HypothesisTest,
    f_outcome,
)
from qtreg.inference.parallel import check_workers
from qtreg.inference.placebo import replicate
from qtreg.inference.restrictions import Restrictions
from qtreg.results.contrasts import ContrastTest
from qtreg.results.placebo import Placebo
from qtreg.results.presentation import Presentation
from qtreg.results.record import infer_record


class Results(Presentation):
    """Read-only estimates with their uncertainty, at one quantile or many.

    With one ``q``, members such as ``params`` are Series by term. With a list they are data
    frames of terms by quantiles, and ``results[0.5]`` or iteration gives one-quantile results.
    Results come from a model's ``fit`` or from ``qtreg.load``.
    """

    @strict_keywords
    @shows_progress
    @takes_jobs
    def ks_test(
        self,
        null: str,
        term: str | Sequence[str] | None = None,
        statistic: str = "ks",
        *,
        seed: int = 0,
    ) -> HypothesisTest:
        """Test a hypothesis about one term's whole curve, or about those of several.

        Parameters
        ----------
        null : {"no_effect", "constant", "nonnegative", "nonpositive", "exogeneity"}
            ``"exogeneity"`` compares with the estimate that takes the treatment as exogenous.
        term : str, list of str or "all", optional
            By default the first endogenous term. A list takes the nulls about zero and the sign.
        statistic : {"ks", "cvm"}
            The largest studentised deviation, or the mean of their squares.
        seed : int
            Seeds the normal draws behind an analytic p-value.

        Returns
        -------
        HypothesisTest
        """
        check_choice("null", null, process.NULLS)
        check_choice("statistic", statistic, process.STATISTICS)
        if term is not None and (not isinstance(term, str) or self._means_all(term)):
            return self._joint_ks_test(null, term, statistic, seed)
        place = self._place(term)
        uncertainty = self._record.uncertainty
        name = self._record.terms[place]
        values = self._params[place]
        least = 2 if null == "constant" else 1
        self._check_process(f"ks_test({null!r})", seed, self._columns, least)
        if null == "exogeneity":
            live = self._record.need_data("The exogeneity test")
            gap = Difference(live.estimate, self._exogenous, name)
            uncertainty, notes = live.infer(gap)
            announce(note for note in notes if note not in self._record.cov_notes)
            place = 0
            values = gap.params[0, self._columns]
        elif null == "constant":
            values = values - values.mean()
        errors, scales = uncertainty.process(place, self._columns, seed, centred=null == "constant")
        return process.process_test(values, errors, scales, null, statistic, name)

    @strict_keywords
    def wald_test(self, restrictions: Any) -> HypothesisTest:
        """Test linear restrictions jointly.

        Parameters
        ----------
        restrictions : str, list of str, array or (array, array)
            Such as ``"d = 0, x1 = x2"``, which holds at every quantile, or
            ``"d[0.25] = d[0.75]"``. A term of the formula stands for each of its columns, as in
            ``"C(g) = 0"``. Arrays are as in statsmodels.

        Returns
        -------
        HypothesisTest
        """
        parsed = Restrictions.parse(restrictions, self._record.terms, self._quantiles)
        return parsed.wald_test(self._record.params, self._record.uncertainty, self._columns)

    @strict_keywords
    def f_test(self, restrictions: Any) -> FTest:
        """Test linear restrictions jointly, by the F form of the Wald test.

        The statistic is Wald's over the number of restrictions. Its denominator has the degrees
        of freedom of the residuals, or of the clusters. With under 50 clusters the statistic is
        scaled down, so that its p-value is that of ``wald_test``.

        Parameters
        ----------
        restrictions : str, list of str, array or (array, array)
            As for ``wald_test``.

        Returns
        -------
        FTest
            With statsmodels' ``fvalue``, ``pvalue``, ``df_num`` and ``df_denom``.
        """
        clusters = self._record.uncertainty.cluster_count
        df_denom = clusters - 1 if clusters else self.nobs - self._rank
        return f_outcome(self.wald_test(restrictions), max(df_denom, 1))

    @strict_keywords
    def t_test(self, restrictions: Any) -> ContrastTest:
        """Test linear restrictions one by one.

        Parameters
        ----------
        restrictions : str, list of str, array or (array, array)
            As for ``wald_test``.

        Returns
        -------
        ContrastTest
        """
        parsed = Restrictions.parse(restrictions, self._record.terms, self._quantiles)
        effect, sd = parsed.estimates(self._record.params, self._record.uncertainty, self._columns)
        return ContrastTest(parsed.labels(), effect, sd, parsed.constants, self._df)

    @strict_keywords
    @shows_progress
    @takes_jobs
    def get_robustcov_results(self, cov_type: str = "robust", **kwds: Any) -> Self:
        """Return the same estimates with another covariance.

        Parameters
        ----------
        cov_type : {"robust", "iid", "cluster", "bootstrap", "replicate", "none"}
            The kind of covariance.
        **kwds
            What ``fit`` takes as ``cov_kwds``.

        Returns
        -------
        Results
        """
        record = self._record
        live = record.need_data("Another covariance")
        nested = kwds.pop("cov_kwds", None)
        if nested is not None and not isinstance(nested, Mapping):
            raise OptionError(f"cov_kwds must be a dict, not {type(nested).__name__}.")
        options = {**(nested or {}), **kwds}
        fit, covariance = live.fit.with_covariance(cov_type, options)
        live = replace(live, fit=fit, covariance=covariance)
        new = infer_record(live, record.description, record.scalar, record.extras)
        return type(self)(new, self._column)

    @strict_keywords
    def placebo(
        self,
        reps: int = 200,
        *,
        alpha: float = 0.05,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Placebo:
        """Refit on the same rows with a treatment that has no effect, and count false findings.

        The controls stay, and so does the outcome, less its estimated effect in a linear model.
        Instruments and treatments are drawn anew from flexible models of them, by cluster where
        the fit is clustered and they vary so.
        Failing shows a wrong functional form or too small a sample. Passing says nothing of
        whether the instrument is valid.

        Parameters
        ----------
        reps : int
            The number of refits.
        alpha : float
            The level at which each refit tests for an effect.
        seed : int
            Seeds the draws.
        n_jobs : int, optional
            Workers; -1 for every core. The answer does not depend on them.
        progress : bool, optional
            Show a progress bar. By default one appears when a run is long and watched.

        Returns
        -------
        Placebo
            With ``passed``, ``to_frame()`` and ``plot()``. It prints a table and a verdict.
        """
        reps = check_integer("reps", reps, 10, MOST_REPS)
        seed = check_integer("seed", seed, 0)
        alpha = check_alpha(alpha)
        record = self._record
        check_workers(n_jobs, progress)
        live = record.need_data("placebo")
        live.fit.require("placebo")
        assert live.refitter is not None
        if record.cov_type == "none":
            raise UnavailableError(
                "placebo counts rejections, which need standard errors. "
                "Call get_robustcov_results with another cov_type first."
            )
        terms = self._effects
        places = np.array(self._places(terms))
        estimates, std_errors = replicate(
            live.refitter, live.covariance, places, self._columns, reps, seed, n_jobs, progress
        )
        points = pd.Index(self._quantiles, name=self._axis)
        return Placebo(
            record.description.estimator, terms, points, estimates, std_errors, alpha, self._df
        )

    def _joint_ks_test(
        self, null: str, terms: str | Sequence[str], statistic: str, seed: int
    ) -> HypothesisTest:
        if null in ("constant", "exogeneity"):
            raise OptionError(f"ks_test({null!r}) concerns one term's curve. Name one term.")
        places, errors, scales = self._joint_process(f"ks_test({null!r})", terms, seed)
        std_errors = self._std_errors[places]
        values = (self._params[places] / np.where(std_errors > 0, std_errors, np.inf)).ravel()
        name = "each of " + list_names([self._record.terms[place] for place in places])
        return process.process_test(values, errors, scales, null, statistic, name)
