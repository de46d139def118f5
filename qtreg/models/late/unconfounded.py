"""The test of unconfoundedness (Donald, Hsu and Lieli 2012, section 4).

If no one is treated while the instrument is off, the LATT is the ATT. If the treatment is also
unconfounded, weighting by P(D = 1 | X) estimates the same ATT. By theorem 4 of the paper,

    (latt - att) / se(latt - att)

is then standard normal. By its lemma 1, the most precise combination of the two estimates is

    att + a (latt - att),    a = -Cov(att, latt - att) / Var(latt - att).
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qtreg._notes import Note
from qtreg._options import count_of, list_names
from qtreg._typing import BoolArray, FloatArray
from qtreg.checks.review import review
from qtreg.data.rank import dependent_columns
from qtreg.errors import DataError, IdentificationError, IdentificationWarning, UnavailableError
from qtreg.inference.case import Case
from qtreg.inference.covariance import Covariance
from qtreg.inference.dependence import Dependence
from qtreg.inference.outcomes import HypothesisTest, two_sided_pvalues
from qtreg.models.late.contrast import Recipe
from qtreg.models.late.estimate import LATEEstimate, MeanEstimate, tune_regressions
from qtreg.results.tables.numbers import format_numbers
from qtreg.smoothers.first_step import FirstStep, Trim
from qtreg.smoothers.local import LocalSmoother
from qtreg.smoothers.propensity import fit_propensity

_FEW_VIOLATIONS = 0.05


@dataclass(frozen=True, repr=False, kw_only=True)
class UnconfoundednessTest(HypothesisTest):
    """A z test that two estimates of the effect on the treated agree.

    Attributes
    ----------
    statistic, pvalue : float
        ``(latt - att) / difference_se``, and its two-sided p-value.
    latt, latt_se : float
        The estimate that uses the instrument.
    att, att_se : float
        The estimate that takes the treatment as unconfounded.
    combined, combined_se : float
        The most precise combination of the two, valid only if the null holds.
    weight : float
        The weight of ``latt`` in ``combined``.
    nobs : int
        The number of rows used.
    notes : tuple of str
        Rows dropped or trimmed, and any warnings.
    """

    latt: float
    latt_se: float
    att: float
    att_se: float
    difference_se: float
    combined: float
    combined_se: float
    weight: float
    nobs: int
    notes: tuple[str, ...]

    def _lines(self) -> list[tuple[str, str]]:
        pairs = {
            "With the instrument": (self.latt, self.latt_se),
            "If unconfounded": (self.att, self.att_se),
            "Difference": (self.latt - self.att, self.difference_se),
            "Combined": (self.combined, self.combined_se),
        }
        shown = [(k, "{} ({})".format(*format_numbers(v, self.att_se))) for k, v in pairs.items()]
        notes = [("Note", text) for text in self.notes]
        return [*super()._lines(), *shown, ("Observations", f"{self.nobs:,}"), *notes]


class Assignment(NamedTuple):
    """A binary variable, the controls given which it is as good as random, and their model."""

    name: str
    values: FloatArray
    controls: FloatArray
    names: list[str]
    propensity: Any

    def first_step(
        self,
        rows: BoolArray,
        y: FloatArray,
        weights: FloatArray,
        trim: Any,
        dependence: Dependence,
    ) -> FirstStep:
        """Fit the score on some rows, without the controls that are redundant there."""
        controls = np.column_stack([np.ones(len(weights)), self.controls[rows]])
        redundant = dependent_columns(controls, controls.T @ controls)
        kept = [j for j in range(controls.shape[1]) if j not in redundant]
        controls = controls[:, kept]
        names = [["const", *self.names][j] for j in kept]
        propensity = self.propensity
        if isinstance(propensity, np.ndarray):
            propensity = propensity[rows]
        elif len(kept) == 1:
            propensity = "constant"
        elif isinstance(propensity, LocalSmoother):
            propensity = propensity._narrowed(self.controls, self.names, controls, names)
        return fit_propensity(
            propensity,
            controls,
            self.values[rows],
            weights,
            trim=trim,
            name=self.name,
            names=names,
            outcome=y,
            groups=dependence.codes,
            on_only=True,
        )


class _Comparison(MeanEstimate):
    """The LATT, the ATT and their difference, as one estimate with a joint covariance."""

    def __init__(self, latt: LATEEstimate, att: LATEEstimate) -> None:
        self._pair = latt, att
        first = latt.params[0, 0]
        second = att.params[0, 0]
        scores = np.column_stack([latt.scores, att.scores, latt.scores - att.scores])
        values = np.array([first, second, first - second])
        super().__init__(("latt", "att", "difference"), values, scores, latt.weights)

    def refit(self, weights: FloatArray) -> FloatArray:
        first, second = (estimate.refit(weights) for estimate in self._pair)
        return np.vstack([first, second, first - second])

    def check_identification(self, case: Case) -> Iterable[Note]:
        for estimate in self._pair:
            step = estimate.step
            unnamed = [*step.score.notes, *step.trimming_notes, *step.overlap_notes]
            for note in estimate.check_identification(case):
                yield note.about(f"For {step.name!r}") if note in unnamed else note

    def check_inference(self, case: Case) -> Iterable[Note]:
        for estimate in self._pair:
            yield from estimate.check_inference(case)


@dataclass(frozen=True, eq=False)
class Tester:
    """Runs the test on any subset of the rows of a fit."""

    y: FloatArray
    weights: FloatArray
    instrument: Assignment
    treatment: Assignment
    recipe: Recipe
    trim: Any
    covariance: Covariance

    def eligible_rows(self, drop_violations: bool) -> tuple[BoolArray, list[Note]]:
        """Return the rows that obey one-sided non-compliance, and a note on the others."""
        if self.covariance.kind == "none":
            raise UnavailableError("The test needs standard errors. Use another cov_type.")
        violates = self.treatment.values > self.instrument.values
        if not violates.any():
            return ~violates, []
        count = count_of(int(violates.sum()), "row")
        fault = f"{self.treatment.name!r} on although {self.instrument.name!r} is off"
        if not drop_violations:
            raise DataError(
                f"The test needs one-sided non-compliance, which is broken by {count} of "
                f"{len(violates):,}, with {fault}. If they are few, pass drop_violations=True."
            )
        share = violates.sum() / (1 - self.instrument.values).sum()
        text = f"{count} dropped, with {fault} ({share:.1%} of the rows with it off)."
        if share <= _FEW_VIOLATIONS:
            return ~violates, [Note(text)]
        text += " Dropping so many makes the instrument's arms unlike, and biases the test."
        return ~violates, [Note(text, IdentificationWarning)]

    def run(self, rows: BoolArray, notes: list[Note]) -> tuple[UnconfoundednessTest, list[Note]]:
        """Return the test on the given rows, and its notes after those given."""
        y = self.y[rows]
        d = self.treatment.values[rows]
        self._check_degenerate(y, d, self.instrument.values[rows])
        weights = self.weights[rows] / self.weights[rows].mean()
        request = self.covariance.restricted(rows)
        notes = list(notes)
        steps = [
            variable.first_step(rows, y, weights, self.trim, request.clustering)
            for variable in (self.instrument, self.treatment)
        ]
        if (steps[0].keep != steps[1].keep).any():
            for step in steps:
                notes += [note.about(f"For {step.name!r}") for note in step.trimming_notes]
            # The two estimates must describe the same people.
            common = weights * (steps[0].keep & steps[1].keep)
            steps = [step.with_trim(Trim(0.0, 1.0, True)).refit(common) for step in steps]
            notes.append(Note("Rows trimmed for either estimate are left out of both."))
        tuned = (tune_regressions(step, y, d, self.recipe) for step in steps)
        latt, att = (LATEEstimate(self.treatment.name, y, d, step, self.recipe) for step in tuned)
        comparison = _Comparison(latt, att)
        uncertainty, inference_notes = request.uncertainty(comparison)
        covariance = uncertainty.covariance(np.arange(3), np.arange(1))
        notes += review(comparison, request, uncertainty) + inference_notes
        return self._conclude(
            comparison.params[:, 0], covariance, len(y), notes, uncertainty.df
        ), notes

    def _conclude(
        self, values: FloatArray, covariance: FloatArray, size: int, notes: list[Note], df: float
    ) -> UnconfoundednessTest:
        latt, att, difference = values.tolist()
        latt_se, att_se, difference_se = np.sqrt(covariance.diagonal()).tolist()
        if not difference_se > 1e-7 * max(latt_se, att_se, self.y.std() / size):
            raise IdentificationError(
                "The test is degenerate: its two estimates agree in every sample, as when the "
                "controls determine the untreated outcome, or all those compared comply."
            )
        weight = float(-covariance[1, 2] / covariance[2, 2])
        controls = [name for name in self.treatment.names if name not in ("Intercept", "const")]
        given = f" given {list_names(controls)}" if controls else ""
        return UnconfoundednessTest(
            "Test of unconfoundedness",
            f"{self.treatment.name!r} is as good as randomly assigned{given}",
            difference / difference_se,
            float(two_sided_pvalues(np.array(difference / difference_se), df)),
            latt=latt,
            latt_se=latt_se,
            att=att,
            att_se=att_se,
            difference_se=difference_se,
            combined=att + weight * difference,
            combined_se=max(att_se**2 - (weight * difference_se) ** 2, 0.0) ** 0.5,
            weight=weight,
            nobs=size,
            notes=tuple(note.text for note in notes),
        )

    def _check_degenerate(self, y: FloatArray, d: FloatArray, z: FloatArray) -> None:
        treatment = self.treatment.name
        instrument = self.instrument.name
        if not (d.any() and (z == 0).any()):
            raise IdentificationError(
                f"The test needs rows with {treatment!r} on, and rows with {instrument!r} off."
            )
        if np.array_equal(d, z):
            raise IdentificationError(
                f"The test is degenerate: everyone complies, so {treatment!r} equals "
                f"{instrument!r}. Unconfoundedness is then the same assumption as the "
                "instrument's validity, and cannot be tested against it."
            )
        if np.ptp(y[d == 0]) == 0:
            raise IdentificationError(
                f"The test is degenerate: the outcome is {y[d == 0][0]:g} for all the untreated. "
                "Both estimates are then the treated's mean less that value, whether or not the "
                "treatment is confounded."
            )
