"""Which facts deserve a warning, and what the user should do; ``panels`` adds fixed effects.

Every cure named here changes the estimate or its error, and is one that the results have.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from qtreg._options import at_quantiles as _at
from qtreg._options import count_of, format_pvalue
from qtreg._typing import BoolArray, FloatArray
from qtreg.errors import IdentificationWarning, InferenceWarning, Note, WeakInstrumentWarning
from qtreg.inference.clusters import Clusters
from qtreg.inference.diagnostics import facts, panels
from qtreg.inference.diagnostics.measures import LEAST_HEAP, cdf_noise

WEAK_F = 10.0
_MODEST_F = 30.0
_WEAK_F_IN_A_TAIL = 8.0
# The closed form inverts the compliers' tails, and its intervals miss at a higher F than IVQR's.
_WEAK_F_FOR_CLOSED_FORM = 16.0
DISCRETE_VALUES = 20
_TAIL_ROWS = 10
# A kernel's error over the fitted densities'. One that is too small does more harm.
_AGREEING_ERRORS = (0.6, 2.0)
# Fitted densities whose errors are so many times the kernel's have broken down themselves.
FAR_APART = 10.0
_FEW_CLUSTERS = 30
_FEW_EFFECTIVE_CLUSTERS = 15
_FEW_CLUSTERS_IN_AN_ARM = 12
# A bias of this many standard errors takes a 95% interval's coverage below 90%.
_HARMFUL_SHIFT = 0.7
_SIGNIFICANT = 3.0
# It is measured at the biased estimate, which hides part of it.
_HARMFUL_OVERFITTING = 0.5
# Censoring flattens the fit, so fewer rows reach the limit than should, and the shift understates.
_HARMFUL_CENSORING = 0.4
_MUCH_CENSORING = 0.2
# Heaps that hold this share of the kernel shrink a standard error by as much.
_HARMFUL_HEAPS = 0.15
# In standard errors.
_MUCH_EXTRAPOLATED = 2.0
# Arms and compliers are fewer than all rows, so their ranks are two or three times as noisy.
_NEAR_A_GAP = 6.0
_DOMINANT_SHARE = 0.5
_OVERWHELMING_SHARE = 0.9
_HEAVY_WEIGHT = 5.0
_ROWS_FOR_DOMINANCE = 50


class Judge:
    """Turns the facts of one estimate into notes, naming each kind of fault once a quantile.

    Parameters
    ----------
    bootstrapped
        Whether the standard errors come from draws, and so need no density.
    robust_set
        The call that gives the nearest confidence set that stays valid with weak instruments.
    is_average
        Whether the results average over the quantiles that the facts name.
    std_errors
        Terms by quantiles.
    default_kernel
        Whether the standard errors take each row's density from the default kernel.
    """

    def __init__(
        self,
        bootstrapped: bool,
        robust_set: str,
        is_average: bool,
        std_errors: FloatArray,
        default_kernel: bool = False,
    ) -> None:
        self._default_kernel = default_kernel
        self._is_average = is_average
        self._std_errors = std_errors
        self._bootstrapped = bootstrapped
        self._robust_set: str | None = robust_set
        self._named: dict[str, set[float]] = {}

    def notes(self, offered: Iterable[facts.Fact]) -> list[Note]:
        """Return the notes that the facts call for."""
        return list(dict.fromkeys(note for fact in offered for note in self._judge(fact)))

    def cluster_notes(self, clusters: Clusters, weights: FloatArray) -> list[Note]:
        """Warn when the clusters are few, or so unequal in weight that they count as few."""
        effective = clusters.effective_count(weights)
        if clusters.count < _FEW_CLUSTERS:
            fault = f"There are only {clusters.count} clusters"
        elif effective < _FEW_EFFECTIVE_CLUSTERS:
            fault = f"The {clusters.count:,} clusters are so unequal that they count as"
            fault += f" {effective:.0f}"
        else:
            return []
        self._is_first("clusters")
        text = (
            f"{fault} in {clusters.name!r}. With so few, standard errors tend to be too small; "
            "treat borderline results as inconclusive."
        )
        return [Note(text, InferenceWarning)]

    def _judge(self, fact: facts.Fact) -> Iterable[Note]:
        match fact:
            case facts.FirstStageF():
                return self._first_stage(fact)
            case facts.ManyInstruments():
                return self._many_instruments(fact)
            case facts.TailStrength():
                return self._tail_strength(fact)
            case facts.ComplierShare():
                return self._complier_share(fact)
            case facts.RejectedScore():
                return [_rejected_score(fact)]
            case facts.SharedCurvature():
                return self._curvature(fact)
            case facts.Limit():
                return self._limit(fact)
            case facts.Masses():
                return self._masses(fact)
            case facts.Gap():
                return self._gap(fact)
            case facts.Tails():
                return self._tails(fact)
            case facts.KernelRows():
                return self._kernel_rows(fact)
            case facts.ShortPanel():
                return panels.short_panel(fact, self._std_errors)
            case facts.ThinHalves():
                return panels.thin_halves(fact, self._std_errors)
            case facts.Arms():
                return [*self._arm_rows(fact), *self._arm_clusters(fact)]
            case facts.DominantRow():
                return _dominant_row(fact)
            case facts.Extrapolation():
                return self._extrapolation(fact)
        return [fact]

    def _first_stage(self, fact: facts.FirstStageF) -> Iterator[Note]:
        kind = "conditional F" if fact.conditional else "F"
        kind += " of the jackknife instrument" * fact.jackknife
        if not fact.has_set:
            self._robust_set = None
        if fact.statistic < _MODEST_F and not self._is_first(f"first stage of {fact.treatment}"):
            return
        if not fact.statistic >= WEAK_F:
            self._is_first("weak")
            text = (
                f"The instruments are weak for {fact.treatment!r}: the first-stage {kind} is "
                f"{fact.statistic:.2f}, below {WEAK_F:g}. Estimates and standard errors are "
                f"unreliable; {self._weak_cure}"
            )
            yield Note(text, WeakInstrumentWarning)
        elif fact.statistic < _MODEST_F:
            cure = ""
            if self._robust_set is not None:
                cure = f" Check {self._robust_set} before relying on the intervals."
            yield Note(
                f"The first-stage {kind} for {fact.treatment!r} is only {fact.statistic:.1f}, and "
                f"each quantile draws on part of the rows.{cure}"
            )

    def _tail_strength(self, fact: facts.TailStrength) -> Iterator[Note]:
        least = _WEAK_F_FOR_CLOSED_FORM if fact.closed_form else _WEAK_F_IN_A_TAIL
        weak = (fact.statistics < least) & ~self._is_explained(fact.quantiles)
        if weak.any() and self._is_first("weak"):
            text = (
                f"The instruments are weak{_at(fact.quantiles[weak])}: they barely move the "
                f"treatment of the rows beyond the fit (F = {fact.statistics[weak].min():.1f}). "
                f"Estimates and standard errors there are unreliable; {self._weak_cure}"
            )
            yield Note(text, WeakInstrumentWarning)

    def _complier_share(self, fact: facts.ComplierShare) -> Iterator[Note]:
        if is_weak(fact):
            self._is_first("weak")
            text = (
                f"Compliers are few: the instrument {fact.instrument!r} moves {fact.treatment!r} "
                f"for {fact.share:.1%} of rows, with a standard error of {fact.error:.1%} "
                f"(F = {(fact.share / fact.error) ** 2:.1f}, below {WEAK_F:g}). Estimates and "
                f"standard errors are unreliable; {self._weak_cure}"
            )
            yield Note(text, WeakInstrumentWarning)

    @property
    def _weak_cure(self) -> str:
        if self._robust_set is None:
            return "no confidence set allows for these clusters, but one for finer clusters may."
        return f"{self._robust_set} stays valid."

    def _many_instruments(self, fact: facts.ManyInstruments) -> Iterator[Note]:
        if (biased := fact.shifts > _HARMFUL_OVERFITTING).any():
            text = (
                f"With {fact.count} instruments, the first stage fits some of each row's own "
                f"noise. That biases the estimate for {fact.treatment!r} towards ordinary quantile "
                f"regression{_at(fact.quantiles[biased])}, by {fact.shifts[biased].max():.1f} "
                "standard errors or more. Use instruments='jackknife'."
            )
            yield Note(text, WeakInstrumentWarning)

    def _curvature(self, fact: facts.SharedCurvature) -> Iterator[Note]:
        biased = (fact.shifts > _HARMFUL_SHIFT) & (fact.statistics > _SIGNIFICANT)
        if biased.any() and self._is_first("curvature"):
            source = "the instrument" if fact.instrumented else repr(fact.term)
            text = (
                f"The controls miss {fact.label}, which predicts both {source} and the "
                f"outcome. That biases the estimate for {fact.term!r}"
                f"{_at(fact.quantiles[biased])}, by up to {fact.shifts[biased].max():.1f} standard "
                "errors. Add products of the controls, or splines such as bs(x, df=5)."
            )
            yield Note(text, IdentificationWarning)

    def _limit(self, fact: facts.Limit) -> Iterator[Note]:
        biased = (fact.shifts > _HARMFUL_CENSORING) | (fact.reached > _MUCH_CENSORING)
        if biased.any():
            self._not_yet_named("mass", fact.quantiles, biased)
            side, direction = ("ceiling", "lower") if fact.upper else ("floor", "higher")
            cure = self._elsewhere(f"use {direction} quantiles")
            limit = f"{fact.value:.10g}"
            limits = f"None, {limit}" if fact.upper else f"{limit}, None"
            text = (
                f"A mass of {fact.outcome!r} ({fact.share:.1%} of rows) lies at its "
                f"{side}, {fact.value:.6g}, which the fitted quantile reaches for up to "
                f"{fact.reached[biased].max():.0%} of rows{_at(fact.quantiles[biased])}. The model "
                "takes such censored outcomes at face value, so estimates there are biased and "
                f"intervals miss. Fit QuantReg or IVQR with censoring=({limits}), or {cure}. Keep "
                "any limit at the other end, and give a column if the limit varies by row. With a "
                "binary treatment and instrument, LocalQTE's quantiles inside the limit are "
                "unaffected."
            )
            yield Note(text, InferenceWarning)

    def _masses(self, fact: facts.Masses) -> Iterator[Note]:
        among = "" if fact.who is None else f"Among {fact.who}, "
        least = np.maximum(cdf_noise(fact.size, fact.quantiles), max(fact.width, LEAST_HEAP))
        on_fit = fact.on_fit - fact.width > least
        if fact.values <= DISCRETE_VALUES and fact.size > 3 * fact.values:
            text = (
                f"{among}the outcome {fact.outcome!r} is discrete, with {fact.values} distinct "
                "values. Standard errors assume a continuous outcome and are unreliable. A mean "
                "effect, from least squares or from LATE with an instrument, suits any outcome."
            )
            self._not_yet_named("mass", fact.quantiles, np.ones(len(fact.quantiles), dtype=bool))
            yield Note(_capitalised(text), InferenceWarning)
            return
        # Each arm has masses of its own, but a limit has been named for all rows.
        fresh = self._not_yet_named("mass", fact.quantiles, on_fit)
        fresh = on_fit if fact.who else fresh
        if fresh.any():
            text = (
                f"{among}a mass of {fact.outcome!r} lies exactly at the fitted quantile,"
                f"{_at(fact.quantiles[fresh])} (up to {fact.on_fit[fresh].max() / fact.size:.1%} "
                "of rows). Standard errors there are unreliable; "
                f"{self._elsewhere('prefer quantiles away from the mass')}."
            )
            yield Note(_capitalised(text), InferenceWarning)
        near = (fact.nearby > _HARMFUL_HEAPS) & ~on_fit
        if near.any() and not self._bootstrapped:
            text = (
                f"{among}a heap of {fact.outcome!r} lies near the fitted quantile,"
                f"{_at(fact.quantiles[near])}. It inflates the estimated density, so standard "
                "errors there are too small. Use cov_type='bootstrap', which needs no density."
            )
            yield Note(_capitalised(text), InferenceWarning)

    def _gap(self, fact: facts.Gap) -> Iterator[Note]:
        if (
            near := self._not_yet_named("mass", fact.quantiles, fact.distances < _NEAR_A_GAP)
        ).any():
            text = (
                f"No {fact.outcome!r} lies between {fact.low:.4g} and {fact.high:.4g}, and the "
                f"estimate{_at(fact.quantiles[near])} may fall on either side of that gap. "
                "Standard errors there are unreliable; "
                f"{self._elsewhere('prefer quantiles away from it')}."
            )
            yield Note(text, InferenceWarning)

    def _tails(self, fact: facts.Tails) -> Iterator[Note]:
        beyond = fact.size * np.minimum(fact.quantiles, 1 - fact.quantiles)
        thin = beyond + 1e-9 < max(_TAIL_ROWS, fact.width)
        if (thin := self._not_yet_named("tail", fact.quantiles, thin)).any():
            text = (
                f"Few rows (about {beyond.min():.0f}) lie beyond the extreme quantile,"
                f"{_at(fact.quantiles[thin])}. Standard errors there are unreliable; use a less "
                "extreme quantile or more data."
            )
            yield Note(text, InferenceWarning)

    def _kernel_rows(self, fact: facts.KernelRows) -> Iterator[Note]:
        low, high = _AGREEING_ERRORS
        apart = ((fact.ratios < low) | (fact.ratios > high)) & ~self._is_explained(fact.quantiles)
        if self._default_kernel and apart.any():
            gaps = np.abs(np.log(np.where(apart, fact.ratios, 1.0)))
            worst = np.unravel_index(gaps.argmax(), gaps.shape)
            cure = "cov_type='bootstrap'"
            if fact.ratios[worst] * FAR_APART > 1:
                cure = f"cov_kwds={{'density': 'fitted'}}, or {cure}"
            text = (
                f"Few rows lie near the fit{_at(fact.quantiles[apart.any(axis=0)])}, so the "
                f"kernel's standard errors are erratic. That of {fact.terms[worst[0]]!r} rests on "
                f"about {count_of(max(round(fact.rows[worst]), 1), 'row')}, and is "
                f"{fact.ratios[worst]:.2g} times the one from fitted densities. Use {cure}."
            )
            yield Note(text, InferenceWarning)

    def _arm_rows(self, fact: facts.Arms) -> Iterator[Note]:
        arm, worth = _thinner(fact.rows)
        label = fact.labels[arm]
        rows = fact.rows[arm]
        if fact.quantiles is None:
            if worth < _TAIL_ROWS and self._is_first("rows"):
                text = (
                    f"Only {rows:.0f} of the rows count, once weighted, among the {label}. That is "
                    "too few for a reliable standard error; more such rows are needed."
                )
                yield Note(text, InferenceWarning)
            return
        thin = worth * np.minimum(fact.quantiles, 1 - fact.quantiles) + 1e-9 < _TAIL_ROWS
        if (thin := self._not_yet_named("tail", fact.quantiles, thin)).any():
            cure = "a less extreme quantile or " if worth >= 2 * _TAIL_ROWS else ""
            text = (
                f"The {label} are worth about {rows:,.0f} equally weighted rows, so too few lie "
                f"beyond the quantile{_at(fact.quantiles[thin])}. Intervals that rest on them can "
                f"be too narrow; use {cure}more data."
            )
            yield Note(text, InferenceWarning)

    def _arm_clusters(self, fact: facts.Arms) -> Iterator[Note]:
        if fact.clusters is None:
            return
        arm, worth = _thinner(fact.clusters)
        if worth < _FEW_CLUSTERS_IN_AN_ARM and self._is_first("clusters"):
            text = (
                f"The {fact.labels[arm]} lie in about {fact.clusters[arm]:.0f} clusters, counted "
                "by weight. With so few, standard errors tend to be too small however many "
                "clusters there are in all; treat borderline results as inconclusive."
            )
            yield Note(text, InferenceWarning)

    def _extrapolation(self, fact: facts.Extrapolation) -> Iterator[Note]:
        for term, amount, error in zip(fact.terms, fact.amounts, self._std_errors, strict=True):
            if abs(amount) > _MUCH_EXTRAPOLATED * error[0]:
                text = (
                    f"Of the average effect of {term!r}, {amount:.4g} comes from the tails beyond "
                    f"ranks {fact.low:.3g} and {fact.high:.6g}, where the instruments say little. "
                    "That part assumes that a tail has one shape under every treatment. trim=0.05 "
                    "gives the average over the middle ranks, which does not."
                )
                yield Note(text, InferenceWarning)

    def _elsewhere(self, other_quantiles: str) -> str:
        """Say how to avoid some quantiles, which those who asked for an average cannot choose."""
        if self._is_average:
            return "report the effects at other quantiles, from fit(), in place of their average"
        return other_quantiles

    def _is_explained(self, quantiles: FloatArray) -> BoolArray:
        """Flag the quantiles that a note has named for a thin tail or a mass."""
        return np.isin(quantiles, [*self._named.get("tail", ()), *self._named.get("mass", ())])

    def _not_yet_named(self, fault: str, quantiles: FloatArray, flags: BoolArray) -> BoolArray:
        """Keep the flags of quantiles at which no note has named this fault, and record them."""
        named = self._named.setdefault(fault, set())
        if flags.any():
            flags = flags & ~np.isin(quantiles, list(named))
            named.update(quantiles[flags].tolist())
        return flags

    def _is_first(self, fault: str) -> bool:
        return bool(self._not_yet_named(fault, np.zeros(1), np.array([True]))[0])


def is_weak(fact: facts.ComplierShare) -> bool:
    """Whether a share of compliers is small beside its standard error."""
    return fact.share**2 < WEAK_F * fact.error**2


def _thinner(counts: FloatArray) -> tuple[int, float]:
    """Return the smaller arm, and its count over its share of the contrast's variance.

    Two equal arms pool their evidence, while a lone thin one must stand by itself.
    """
    arm = int(counts.argmin())
    return arm, float(counts[arm] * (1 + counts[arm] / (counts.max() or 1.0)))


def _rejected_score(fact: facts.RejectedScore) -> Note:
    if fact.known:
        cure = (
            "A known score is the chance of the instrument being on among the rows used, which "
            "leaving out other arms or rows changes. Correct it, or use propensity='auto'."
        )
    elif fact.automatic:
        cure = (
            "No automatic fit passes. Write the missing terms among the controls, or pass a "
            "classifier as propensity."
        )
    else:
        cure = "Use propensity='auto', or write the missing terms among the controls."
    text = (
        f"The data reject the propensity score of {fact.variable!r} ({fact.label}): it misses "
        f"{fact.misses} ({format_pvalue(fact.pvalue)}). Estimates that rest on it can be far off. "
        f"{cure}"
    )
    return Note(text, IdentificationWarning)


def _dominant_row(fact: facts.DominantRow) -> Iterator[Note]:
    if fact.size < _ROWS_FOR_DOMINANCE or fact.share <= _DOMINANT_SHARE:
        return
    fault = f"makes {fact.share:.0%} of the variance, so the estimate and its error are fragile"
    if fact.relative_weight > _HEAVY_WEIGHT:
        text = (
            f"One row, with {fact.relative_weight:.0f} times the usual weight, {fault}. Check that "
            "row and its propensity score, which may need more flexible terms."
        )
        yield Note(text, InferenceWarning)
    else:
        # A heavy tail widens the interval as it should, so it is only worth a warning at its worst.
        text = f"One row {fault}. Check the outcome for errors, or estimate quantile effects."
        yield Note(text, InferenceWarning if fact.share > _OVERWHELMING_SHARE else None)


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]
