"""Results of ``LocationScaleQR``."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qtreg._notes import announce
from qtreg._options import list_names, strict_keywords
from qtreg._progress import shows_progress
from qtreg._threads import takes_jobs
from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.inference.dependence import INDEPENDENT
from qtreg.inference.estimate import Estimate
from qtreg.inference.outcomes import HypothesisTest
from qtreg.inference.restrictions import Restrictions
from qtreg.models.location_scale.checks import too_short_to_test
from qtreg.models.location_scale.estimate import LocationAndScale, LocationScaleEstimate
from qtreg.models.location_scale.fit import MomentFit, fit_moments
from qtreg.models.location_scale.restriction import QuantileGap, check_testable, tested_places
from qtreg.models.shared.linear.estimate import LinearFit
from qtreg.models.shared.linear.quantile_regression import QuantRegEstimate
from qtreg.models.shared.linear.results import LinearResults
from qtreg.panel.half_panel import HalfPanelEstimate, uncorrected
from qtreg.results.record import Record
from qtreg.results.storage.extras import require_shape


@dataclass(frozen=True)
class LocationScaleExtras:
    """The columns b and g. Their errors depend on ``cov_type``, and join them in a file."""

    coefs: FloatArray
    std_errors: FloatArray | None = None


class LocationScaleResults(LinearResults):
    """Results of ``LocationScaleQR``."""

    _record: Record[LinearFit, LocationScaleExtras]
    _extras_type = LocationScaleExtras

    @property
    def location(self) -> pd.Series:
        """The coefficients b of the location, which are the average effects, by term."""
        return self._column_of(self._record.extras.coefs, "location")

    @property
    def scale(self) -> pd.Series:
        """The coefficients g of the scale, the mean absolute deviation, by term."""
        return self._column_of(self._record.extras.coefs, "scale")

    @property
    def location_bse(self) -> pd.Series:
        """The standard errors of ``location``, under the covariance of these results."""
        return self._column_of(self._moment_errors, "location")

    @property
    def scale_bse(self) -> pd.Series:
        """The standard errors of ``scale``, under the covariance of these results."""
        return self._column_of(self._moment_errors, "scale")

    @strict_keywords
    @shows_progress
    @takes_jobs
    def specification_test(self, terms: str | Sequence[str] | None = None) -> HypothesisTest:
        """Test that the regressors change only the outcome's location and scale.

        It is the Wald test that one Newton step towards unrestricted quantile regression, with the
        same instruments, leaves the coefficients where they are. The quantiles are always 0.1,
        0.25, 0.5, 0.75 and 0.9. With ``fe()`` the step is corrected by the jackknife.

        Parameters
        ----------
        terms : str or list of str, optional
            The coefficients to compare. By default the endogenous terms, or else all but the
            intercept.

        Returns
        -------
        HypothesisTest

        See Also
        --------
        QuantReg, IVQR : The estimators to use if it rejects.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("engel")
        >>> model = qtreg.LocationScaleQR.from_formula("foodexp ~ income", data)
        >>> model.fit().specification_test().null
        "only the location and scale depend on 'income'"
        """
        live = self._record.need_data("specification_test")
        fit = _moment_fit(live.estimate)
        design = fit.design
        places = tested_places(design) if terms is None else np.array(self._places(terms))
        check_testable(fit, places)
        halved = None if design.effects is None else design.in_time(None)
        gap = _estimated(lambda each: QuantileGap(each, places), fit, halved)
        uncertainty, notes = live.covariance.uncertainty(gap)
        notes += too_short_to_test(fit, places, uncertainty.std_errors)
        announce(note for note in notes if note.category and note not in self._record.cov_notes)
        zero = Restrictions.parse(np.eye(len(places)), gap.terms, gap.quantiles)
        test = zero.wald_test(gap.params, uncertainty, np.arange(len(gap.quantiles)))
        null = f"only the location and scale depend on {list_names(gap.terms)}"
        return replace(test, name="Location-scale test", null=null)

    @cached_property
    def _moment_errors(self) -> FloatArray:
        """Found on first use, since a bootstrap must draw again for them."""
        if (saved := self._record.extras.std_errors) is not None:
            return saved
        live = self._record.need_data("The errors of the location and scale")
        return live.covariance.uncertainty(location_and_scale(live.estimate))[0].std_errors

    def _column_of(self, table: FloatArray, name: str) -> pd.Series:
        column = table[:, ("location", "scale").index(name)]
        return pd.Series(column, index=list(self._record.terms), name=name, copy=True)

    def _to_saved(self) -> Mapping[str, Any]:
        state = super()._to_saved()
        return {**state, "extras": {**state["extras"], "std_errors": self._moment_errors}}

    def _check_extras(self) -> None:
        super()._check_extras()
        record = self._record
        require_shape("coefs", record.extras.coefs, len(record.terms), 2)
        require_shape("std_errors", record.extras.std_errors, len(record.terms), 2)

    def _comparison(self, kind: str, term: str) -> tuple[str, FloatArray]:
        if self._record.description.instruments:
            return super()._comparison(kind, term)
        place = self._record.terms.index(term)
        return "Quantile regression", self._unrestricted.params[place]

    @cached_property
    def _unrestricted(self) -> Estimate:
        return QuantRegEstimate(self._design("A comparison"), self._quantiles)


def location_and_scale(estimate: LinearFit) -> Estimate:
    """Return b and g, corrected as the estimate is."""
    halved = None if uncorrected(estimate) is estimate else estimate.design
    return _estimated(LocationAndScale, _moment_fit(estimate), halved)


def _moment_fit(estimate: LinearFit) -> MomentFit:
    whole = uncorrected(estimate)
    assert isinstance(whole, LocationScaleEstimate)
    return whole.fit


def _estimated(
    derive: Callable[[MomentFit], Estimate], fit: MomentFit, halved: Design | None
) -> Estimate:
    """Return an estimate from a fit, corrected by the jackknife if there is a design to halve."""
    if halved is None:
        return derive(fit)
    return HalfPanelEstimate(
        lambda half, _: derive(fit_moments(half)), halved, INDEPENDENT, derive(fit)
    )
