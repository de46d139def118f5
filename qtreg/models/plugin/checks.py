"""The checks of the plug-in estimator: of its assumptions, its chosen form, and its grid."""

from collections.abc import Iterator, Sequence

import numpy as np

from qtreg._notes import Advice, Cure, Finding, Findings, Note, by_estimator, by_option, check
from qtreg._options import count_of, format_pvalue, list_names, list_quantiles
from qtreg._typing import BoolArray, FloatArray
from qtreg.checks.instruments import few_compliers, weak_tail
from qtreg.checks.outcome import LEAST_HEAP, Ties, masses
from qtreg.checks.sizes import thin_tails
from qtreg.errors import IdentificationWarning, InferenceWarning
from qtreg.inference.case import Case
from qtreg.inference.dependence import Dependence
from qtreg.models.plugin.choice import ChosenFit
from qtreg.models.plugin.closed_form import CELLS, Specification
from qtreg.models.plugin.fits import Fits, gaps_holding
from qtreg.smoothers.specification import SpecificationTest

_NO_OVERLAP = 0.005
_NO_COMPLIERS = 0.01
_MANY_ROWS = 0.05
_ROWS_PER_COLUMN = 5
# The statistic is about the bias in standard errors, with a noise of a half.
_MISFIT_TO_WARN = 2.5
_GROSS_MISFIT = 1e-6
# The bias from uneven selection is of second order: in standard errors it grows as z^2 / sqrt(F).
_HARMFUL_UNEVENNESS = 0.5
# Overfitting's grows as columns / rows, times the arms' gap in mean rank, times sqrt(F).
_HARMFUL_OVERFITTING = 0.2
_LEAST_SELECTION = 0.05
_COARSE_GAP = 0.15
# The outer gaps between thresholds hold this share of the variance only if a tail is heavy.
_HEAVY_TAILS = 1 / 3


def check_fit(case: Case, chosen: ChosenFit) -> Iterator[Note]:
    """Check the assumptions, and look for signs that the chosen form is biased."""
    dependence = case.dependence
    compliers = chosen.assumptions.compliers(dependence)
    yield from few_compliers(case, compliers)
    # A weak instrument explains any sign of bias.
    if not compliers.is_weak:
        yield from unmoved_rows(chosen)
    if compliers.share < 0:
        yield Note("The instrument lowers take-up, so its two values swap roles.")
    yield from no_overlap(chosen)
    if not chosen.is_pooled:
        yield from thin_cells(chosen)
    yield from falling_compliers(chosen, dependence)
    if chosen.varying and not compliers.is_weak:
        pooled = rejected_score, uneven_selection, overfitted_arm
        for bias in pooled if chosen.is_pooled else (biased_rowwise,):
            yield from bias(chosen, dependence)


def check_fitted_quantiles(
    case: Case, chosen: ChosenFit, quantiles: FloatArray, fitted: FloatArray
) -> Iterator[Note]:
    """Check the rows behind the ``fitted`` quantiles, which are arms by rows by quantiles."""
    y = chosen.specification.y
    ties = np.zeros(len(quantiles))
    for arm, values in enumerate(fitted):
        ordered = np.sort(y[chosen.specification.treated == arm])
        counts = np.searchsorted(ordered, values, side="right") - np.searchsorted(ordered, values)
        ties += counts.max(axis=0)
    yield from masses(case.unwidened(), _ties(chosen, quantiles, ties))
    yield from thin_tails(case, len(y), 2, quantiles)
    yield from weak_tail(case, quantiles, chosen.tail_strength(quantiles), closed_form=True)


def check_whole_distribution(case: Case, chosen: ChosenFit) -> Iterator[Note]:
    """Check the outcome behind a functional that rests on no particular quantile."""
    # Matching ranks needs a continuous outcome, whatever is then read from them.
    yield from masses(case.unwidened(), _ties(chosen, np.zeros(0), np.zeros(0)))


@check(IdentificationWarning)
def unmoved_rows(chosen: ChosenFit) -> Findings:
    """For many rows the instrument does not move the treatment."""
    assumptions = chosen.assumptions
    effects = assumptions.pooled_first_stage if chosen.is_pooled else assumptions.first_stage
    unmoved = np.sign(assumptions.share) * effects < _NO_COMPLIERS
    if (share := np.average(unmoved, weights=chosen.specification.weights)) > _MANY_ROWS:
        local = Cure("use LocalQTE, which concerns the compliers alone", "LocalQTE")
        yield Finding(
            f"For {share:.0%} of rows the instrument barely moves the treatment, or moves it "
            "the other way. Where it does not move it, effects are not identified.",
            Advice("; {cures}.", "leave those rows out", local),
        )


@check(IdentificationWarning)
def no_overlap(chosen: ChosenFit) -> Findings:
    """For some rows the controls all but fix the instrument."""
    assumptions = chosen.assumptions
    x = chosen.specification.x
    # The pooled form weights by the score, while the cells extrapolate along a linear index.
    score = assumptions.score.fitted if chosen.is_pooled else assumptions.assignment(x)
    share = np.average(_is_fixed(score), weights=chosen.specification.weights)
    if share > _MANY_ROWS / 5:
        yield Finding(
            f"The controls all but fix the instrument for {share:.1%} of rows, so effects there "
            "are extrapolated.",
            "Leave those rows out, or merge rare categories.",
        )


@check(IdentificationWarning)
def thin_cells(chosen: ChosenFit) -> Findings:
    """A cell of the treatment and the instrument has few rows for its coefficients."""
    width = chosen.specification.x.shape[1]
    for d, z in CELLS:
        if 0 < (count := int(chosen.cells.rows(d, z).sum())) < _ROWS_PER_COLUMN * width:
            yield Finding(
                f"The cell with {chosen.design.roles.endogenous[0]} = {d} and the instrument "
                f"{('off', 'on')[z]} has {count_of(count, 'row')} for "
                f"{count_of(width, 'coefficient')}, so its distribution is poorly estimated.",
                # A thin cell does harm in proportion to its share of that side of the instrument.
                warns=bool(count > 2 * _MANY_ROWS * np.sum(chosen.cells.on == z)),
            )


@check(IdentificationWarning)
def falling_compliers(chosen: ChosenFit, dependence: Dependence) -> Findings:
    """A complier distribution surely falls, against the full-rank condition."""
    falls = chosen.assumptions.full_rank.falls(dependence)
    for arm, fall in zip(("untreated", "treated"), falls, strict=True):
        if fall.violated:
            yield Finding(
                f"The full-rank condition looks violated: among {fall.among}, the compliers' "
                f"{arm} distribution falls by {fall.fall:.0%} of their mass for "
                f"{chosen.design.outcome!r} from {fall.lower:.4g} to {fall.upper:.4g} "
                f"({fall.statistic:.1f} standard errors). It should increase. The instrument may "
                "be invalid or the controls too rigid.",
                "; if the latter, add splines or products of them.",
            )


@check(IdentificationWarning)
def extrapolated_effects(chosen: ChosenFit, x: FloatArray, terms: Sequence[str]) -> Findings:
    """The data say little about the effect at the chosen controls."""
    fitted = chosen.specification.x
    slack = 1e-9 * np.abs(fitted).max(axis=0)
    outside = (x < fitted.min(axis=0) - slack) | (x > fitted.max(axis=0) + slack)
    compliers = np.ptp(chosen.cells.take_up(x), axis=0)
    reasons = {
        "a control lies outside its range in the data": outside.any(axis=1),
        "the controls all but fix the instrument": _is_fixed(chosen.assumptions.assignment(x)),
        "the instrument barely moves the treatment": compliers < _NO_COMPLIERS,
    }
    for reason, rows in reasons.items():
        if rows.any():
            yield Finding(
                f"For {list_names(np.compress(rows, terms).tolist())} {reason}, so the effect is "
                "extrapolated.",
                "Choose controls nearer the bulk of the data.",
            )


@check(IdentificationWarning)
def biased_rowwise(chosen: ChosenFit, dependence: Dependence) -> Findings:
    """The closed form at each row of controls shows signs of bias."""
    if (fault := chosen.rowwise_fault(dependence, _MISFIT_TO_WARN)) is not None:
        yield Finding(
            f"The estimates are probably biased: row by row {fault}.",
            Advice("Use {cures}.", by_option("method", "pooled")),
        )


@check(IdentificationWarning)
def rejected_score(chosen: ChosenFit, dependence: Dependence) -> Findings:
    """The propensity score by which the pooled closed form weights rows is misspecified."""
    rows = chosen.specification
    names = [*chosen.design.roles.controls, "const"]
    z = chosen.design.instruments[:, 0]
    test = SpecificationTest(chosen.assumptions.score, rows.x, names, z, rows.weights, rows.y)
    groups = dependence.codes
    # The outcome's model has the same terms, so a slight misfit does next to no harm.
    gross = test.rejection(groups)
    if misfit := gross if gross and gross.pvalue < _GROSS_MISFIT else test.harmful(groups):
        yield Finding(
            "The pooled closed form weights rows by a propensity score that misses "
            f"{misfit.label} ({format_pvalue(misfit.pvalue)}), so estimates may be biased.",
            "Write the missing terms among the controls.",
        )


@check(IdentificationWarning)
def uneven_selection(chosen: ChosenFit, dependence: Dependence) -> Findings:
    """Selection varies with a control in a way that the pooled closed form misses."""
    statistic, _, label = chosen.most_uneven(dependence)
    size = statistic**2 / np.sqrt(chosen.assumptions.strength(dependence))
    if statistic > chosen.critical_unevenness and size > _HARMFUL_UNEVENNESS:
        yield Finding(
            f"Selection into treatment, or the fit of the outcome, varies with {label} (z = "
            f"{statistic:.1f}) in a way that the pooled closed form misses. Estimates may be "
            "biased, most in the tails.",
            "Add flexible terms in it, or fit its subgroups apart.",
        )


@check(IdentificationWarning)
def overfitted_arm(chosen: ChosenFit, dependence: Dependence) -> Findings:
    """An arm's fit absorbs enough of the ranks to hide selection, which then stays in."""
    treated = chosen.specification.treated
    ranks = chosen.fits.ranks.mean(axis=1)
    width = chosen.specification.x.shape[1]
    rows = int(min(treated.sum(), (~treated).sum()))
    selection = abs(ranks[treated].mean() - ranks[~treated].mean())
    strength = min(chosen.assumptions.strength(dependence), len(ranks))
    if width / rows * (selection + _LEAST_SELECTION) * np.sqrt(strength) > _HARMFUL_OVERFITTING:
        # The plural clause goes with the cure that may be left out.
        local = Cure("LocalQTE, which bear many controls better", "LocalQTE")
        yield Finding(
            f"A treatment arm has {rows:,} rows for {width} columns of controls, so its "
            "distribution is overfitted and the estimates are biased.",
            Advice("Use {cures}.", by_estimator("IVQR"), local, joint=" or "),
        )


@check(InferenceWarning)
def coarse_grid(fits: Fits, cdfs: FloatArray, quantiles: FloatArray) -> Findings:
    """A quantile lies in a wide gap between thresholds.

    ``cdfs`` is arms by rows by thresholds.
    """
    widest = np.zeros(len(quantiles))
    for support, values in zip(fits.supports, cdfs, strict=True):
        rises = np.where(support.single_values, 0.0, np.diff(values, axis=1, prepend=0.0))
        holding = np.take_along_axis(rises, gaps_holding(values, quantiles), axis=1)
        widest = np.maximum(widest, holding.max(axis=0))
    if (coarse := widest > _COARSE_GAP).any():
        yield Finding(
            f"The thresholds are too far apart at {list_quantiles(quantiles[coarse])}: up to "
            f"{widest.max():.0%} of a distribution lies between two of them, where it is "
            "interpolated and not estimated.",
            "Use a finer or wider grid.",
        )


def variance_in_outer_gaps(specification: Specification) -> Iterator[Note]:
    """Remark on it if much of the outcome's variance lies in the first and last gap of the grid."""
    y = specification.y
    cuts = specification.thresholds
    squares = specification.weights * (y - np.average(y, weights=specification.weights)) ** 2
    in_outer_gaps = ((y <= cuts[0]) & (y > y.min())) | (y > cuts[max(len(cuts) - 2, 0)])
    outer = squares[in_outer_gaps].sum()
    if in_outer_gaps.sum() >= LEAST_HEAP and outer > _HEAVY_TAILS * squares.sum():
        yield Note(
            f"{outer / squares.sum():.0%} of the outcome's variance lies in the grid's first and "
            "last gap, where the distributions are interpolated. This estimate can move with grid, "
            "which its standard error does not allow for; compare with a finer one."
        )


@check(InferenceWarning)
def clustered_specification_test(dependence: Dependence) -> Findings:
    """The test of the cells' distributions is run on rows that are not independent."""
    if not dependence.is_independent:
        yield Finding(
            "specification_test takes rows as independent; with clusters it rejects too often."
        )


@check(InferenceWarning)
def failed_cell_draws(cell: str, failures: int, reps: int) -> Findings:
    """Some refits behind the test of a cell's distribution failed."""
    if failures:
        yield Finding(f"{cell}: {failures:,} of {reps:,} draws failed and are left out.")


def _is_fixed(score: FloatArray) -> BoolArray:
    return np.minimum(score, 1 - score) < _NO_OVERLAP


def _ties(chosen: ChosenFit, quantiles: FloatArray, ties: FloatArray) -> Ties:
    y = chosen.specification.y
    nearby = np.zeros(len(quantiles))
    return Ties(chosen.design.outcome, len(y), len(np.unique(y)), quantiles, ties, nearby, 2)
