"""From any ``propensity`` option to a fitted first step."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from qtreg._notes import Note
from qtreg._options import check_choice, format_pvalue
from qtreg._rows import ALL
from qtreg._typing import FloatArray, IntArray
from qtreg.errors import ConvergenceError, OptionError, QtregError
from qtreg.smoothers.base import Cells, Projection, PropensityScore, Smoother, with_constant
from qtreg.smoothers.crossfit import CrossFitted
from qtreg.smoothers.first_step import FirstStep, Trim, TruncatedStep
from qtreg.smoothers.local import LocalLogit, LocalPolynomial
from qtreg.smoothers.parametric import IndexScore, KnownScore, ProjectedScore
from qtreg.smoothers.series import SeriesLogit
from qtreg.smoothers.specification import SpecificationTest
from qtreg.smoothers.splines import SplineScore, chosen_under_clusters, outlier_hinges
from qtreg.solvers.binary import LINKS
from qtreg.solvers.orthonormal import Orthonormal

_RECIPES = {"series": SeriesLogit, "local_linear": LocalPolynomial, "local_logit": LocalLogit}
_INDEX_FITS = (*LINKS, "balancing")
PROPENSITIES = ("auto", *_INDEX_FITS, "linear", "constant", "cells", *_RECIPES)


@dataclass(frozen=True, eq=False)
class ScoreData:
    """The rows on which a score is fitted and tested.

    Attributes
    ----------
    names, name
        Of the controls, and of ``z``.
    outcome
        Tells the tests which departures from a score would bias the estimate.
    groups
        The codes of the clusters, if the rows are not independent.
    on_only
        Whether the estimand concerns the rows with ``z`` on.
    """

    controls: FloatArray
    z: FloatArray
    weights: FloatArray
    names: Sequence[str]
    name: str
    outcome: FloatArray | None = None
    groups: IntArray | None = None
    on_only: bool = False

    def test(self, score: PropensityScore) -> SpecificationTest:
        """Test a score that was fitted to these rows."""
        return SpecificationTest(
            score, self.controls, self.names, self.z, self.weights, self.outcome, self.on_only
        )


def fit_propensity(
    propensity: Any,
    controls: FloatArray,
    z: FloatArray,
    weights: FloatArray,
    *,
    trim: Any = None,
    name: str = "z",
    names: Sequence[str] | None = None,
    outcome: FloatArray | None = None,
    groups: IntArray | None = None,
    on_only: bool = False,
    cap: float | None = None,
) -> FirstStep:
    """Fit P(z = 1 | controls), always with a constant, as the option ``propensity`` asks.

    ``ScoreData`` describes the arguments. ``cap`` is the largest inverse weight, if there is one.
    """
    bounds = Trim.from_option(trim)
    names = [f"x{j}" for j in range(controls.shape[1])] if names is None else names
    data = ScoreData(controls, z, weights, names, name, outcome, groups, on_only)
    if isinstance(propensity, str) and propensity == "auto":
        score, test = _choose_score(data)
    else:
        score = _fit_chosen(propensity, data)
        test = data.test(score)
    parts = score, test, z, weights, bounds, name, on_only, (score.regression, score.regression)
    return FirstStep(*parts) if cap is None else TruncatedStep(*parts, cap=cap)


def _choose_score(data: ScoreData) -> tuple[PropensityScore, SpecificationTest]:
    """Return the logit, or a flexible score if the data reject that.

    That is the series logit, unless it is rejected too or trims rows, and splines do better.
    """
    score = IndexScore(with_constant(data.controls), data.z, data.weights, "logit")
    test = data.test(score)
    if (misfit := test.rejection(data.groups, eager=True)) is None:
        if data.groups is not None and test.rejection(None, eager=True) is not None:
            score.notes = (chosen_under_clusters("the propensity score"),)
        return score, test
    flexible = []
    held_back = False
    for each in _flexible_scores(data):
        own_test = data.test(each)
        # Polynomials are erratic in the tail of a skewed control, where splines stay linear.
        trims = not Trim.from_option(None).keeps(each.fitted, data.on_only).all()
        faults = own_test.rejection(data.groups) is not None, trims
        held_back |= faults[0] != (own_test.rejection(None) is not None)
        held_back |= isinstance(each, SplineScore) and each.held_back
        flexible.append((faults, each.akaike(), each, own_test))
        if not any(faults):
            break
    if not flexible:
        return score, test
    _, _, score, test = min(flexible, key=lambda each: each[:2])
    text = (
        f"The data reject a logit for {data.name!r}, which misses {misfit.label} "
        f"({format_pvalue(misfit.pvalue)}). A flexible score takes its place: {score.label}."
    )
    score.notes = (Note(text), *[chosen_under_clusters("the propensity score")] * held_back)
    score.automatic = True
    return score, test


def _flexible_scores(data: ScoreData) -> Iterator[IndexScore]:
    # A series can have too many terms, and either fit can fail to converge.
    with suppress(OptionError, ConvergenceError):
        # A few outliers in a control would dominate a polynomial.
        if not outlier_hinges(data.controls):
            yield SeriesLogit()._fit(data.controls, data.z, data.weights, data.names)
    with suppress(ConvergenceError):
        yield SplineScore(data.controls, data.z, data.weights, data.groups)


def _fit_chosen(propensity: Any, data: ScoreData) -> PropensityScore:
    controls = data.controls
    z = data.z
    weights = data.weights
    if isinstance(propensity, str) and propensity in _RECIPES:
        propensity = _RECIPES[propensity]()
    elif isinstance(propensity, type) and issubclass(propensity, Smoother):
        raise OptionError(f"Pass an instance, as in propensity={propensity.__name__}().")
    elif hasattr(propensity, "fit"):
        propensity = CrossFitted(propensity)
    if isinstance(propensity, Smoother):
        return propensity._fit(controls, z, weights, data.names)
    if isinstance(propensity, str):
        choice = check_choice("propensity", propensity, PROPENSITIES)
        return _fit_named(choice, controls, z, weights)
    return KnownScore(read_known(propensity, len(z), None), _linear(controls, weights))


def _fit_named(
    choice: str, controls: FloatArray, z: FloatArray, weights: FloatArray
) -> PropensityScore:
    if choice in _INDEX_FITS:
        return IndexScore(with_constant(controls), z, weights, choice)
    if choice == "cells":
        cells = Cells(controls)
        return ProjectedScore(cells, cells, z, weights, f"cells ({cells.count:,})")
    linear = _linear(controls, weights)
    model = linear if choice == "linear" else Projection(linear.basis[:, :1])
    return ProjectedScore(model, linear, z, weights, choice)


def _linear(controls: FloatArray, weights: FloatArray) -> Projection:
    return Projection(Orthonormal(with_constant(controls), weights).matrix.rows(ALL))


def is_known(propensity: Any) -> bool:
    """Whether the option gives the score itself, and not a way to estimate it."""
    return not (isinstance(propensity, str | Smoother | type) or hasattr(propensity, "fit"))


def for_the_treatment(propensity: Any) -> Any:
    """Return the option for the treatment's score, given that for the instrument's.

    How the instrument was assigned says nothing of who takes the treatment, so a score that is
    known, constant or a plain logit is replaced by ``"auto"``, which tests its own fit.
    """
    if is_known(propensity) or propensity in ("constant", "logit"):
        return "auto"
    return propensity


def read_known(values: Any, size: int, align: Callable[[Any, str], Any] | None) -> FloatArray:
    """Return a known score as one value for each row used."""
    try:
        if values is None or isinstance(values, bool):
            raise TypeError(values)
        aligned = align(values, "propensity") if align and np.ndim(values) else values
        known = np.array(np.broadcast_to(np.asarray(aligned, dtype=float), size))
    except QtregError:
        raise
    except (TypeError, ValueError):
        raise OptionError(
            f"propensity must be one of {', '.join(map(repr, PROPENSITIES))}, a number, one "
            "number for each row, a smoother from qtreg.smoothers or a scikit-learn classifier."
        ) from None
    if wrong := int((~((known > 0) & (known < 1))).sum()):
        raise OptionError(
            f"A known propensity must lie strictly between 0 and 1, but is missing or outside in "
            f"{wrong:,} of {size:,} rows. Give P(instrument on | controls), or drop those rows."
        )
    return known
