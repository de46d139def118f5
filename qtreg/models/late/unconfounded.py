"""The test of unconfoundedness (Donald, Hsu and Lieli 2012, section 4).

If no one is treated while the instrument is off, the LATT is the ATT. If the treatment is also
unconfounded, weighting by P(D = 1 | X) estimates the same ATT. By theorem 4 of the paper,

    (latt - att) / se(latt - att)

is then standard normal. By its lemma 1, the most precise combination of the two estimates is

    att + a (latt - att),    a = -Cov(att, latt - att) / Var(latt - att).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qtreg._notes import Finding, Findings, Note, announce, check
from qtreg._options import check_flag, count_of, list_names
from qtreg._typing import BoolArray, FloatArray
from qtreg.data.columns.cleaning import clean
from qtreg.data.design import Design
from qtreg.data.formulas.parts import factor_names, parse_terms
from qtreg.data.rank import dependent_columns
from qtreg.data.terms.variables import sees_neighbours
from qtreg.errors import (
    DataError,
    FormulaError,
    IdentificationError,
    IdentificationWarning,
    InferenceWarning,
    OptionError,
    QtregError,
    UnavailableError,
)
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.dependence import Dependence
from qtreg.inference.estimate import Estimate
from qtreg.inference.influence import Influence
from qtreg.inference.outcomes import HypothesisTest, two_sided_pvalues
from qtreg.inference.reliability import Reliability
from qtreg.models.late.estimate import LATEEstimate, tune_regressions
from qtreg.models.shared.compliers.sample import align_propensity
from qtreg.results.record import Live
from qtreg.results.tables.numbers import format_numbers
from qtreg.smoothers.first_step import FirstStep, Trim
from qtreg.smoothers.local import LocalSmoother
from qtreg.smoothers.propensity import fit_propensity, for_the_treatment

# How the two estimates enter the terms of the comparison: latt, att and difference.
_OF_LATT = np.array([[1.0], [0.0], [1.0]])
_OF_ATT = np.array([[0.0], [1.0], [-1.0]])
_FEW_VIOLATIONS = 0.05
_MOST_GROUPS = 500
_COLUMNS = (
    *("nobs", "latt", "latt_se", "att", "att_se", "difference_se"),
    *("statistic", "pvalue", "combined", "combined_se"),
)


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

    See Also
    --------
    LATEResults.unconfoundedness_test : The method that returns it, with an example.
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
        self, rows: BoolArray, part: Design, trim: Any, dependence: Dependence
    ) -> FirstStep:
        """Fit the score on the rows of ``part``, without the controls that are redundant there."""
        controls = np.column_stack([np.ones(part.nobs), self.controls[rows]])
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
            part.weights,
            trim=trim,
            name=self.name,
            names=names,
            outcome=part.y,
            groups=dependence.codes,
            on_only=True,
        )


class _Comparison(Estimate):
    """The LATT, the ATT and their difference, as one estimate with a joint covariance."""

    terms = ("latt", "att", "difference")

    def __init__(self, latt: LATEEstimate, att: LATEEstimate) -> None:
        self._pair = latt, att
        self.quantiles = latt.quantiles
        self.converged = latt.converged
        self.weights = latt.weights
        self.params = _OF_LATT * latt.params + _OF_ATT * att.params

    def refit(self, weights: FloatArray) -> FloatArray:
        latt, att = (estimate.refit(weights) for estimate in self._pair)
        return np.vstack([latt, att, latt - att])

    def influence(self, density: Density) -> Influence:
        latt, att = (estimate.influence(density) for estimate in self._pair)
        return latt.combined(_OF_LATT[:, None]) + att.combined(_OF_ATT[:, None])

    def reliability(self, dependence: Dependence, density: Density | None = None) -> Reliability:
        """Give the difference the figures of the weaker estimate."""
        latt, att = (estimate.reliability(dependence) for estimate in self._pair)
        return Reliability(*map(np.vstack, zip(latt, att, latt.beside(att), strict=True)))

    def check_identification(self, case: Case) -> Iterable[Note]:
        for estimate in self._pair:
            step = estimate.sample.first
            unnamed = step.notes
            for note in estimate.check_identification(case):
                yield note.about(f"For {step.name!r}") if note in unnamed else note

    def check_inference(self, case: Case) -> Iterable[Note]:
        for estimate in self._pair:
            yield from estimate.check_inference(case)


class Tester:
    """Runs the test on the rows of a fit that obey one-sided non-compliance, or on some of them."""

    def __init__(
        self, live: Live[LATEEstimate], controls: Any, propensity: Any, drop_violations: Any
    ) -> None:
        self._live = live
        estimate = live.estimate
        self._design = design = estimate.sample.design
        step = estimate.sample.first
        own = step.fitted if step.kind == "known" else estimate.propensity
        if propensity is None:
            propensity = for_the_treatment(own)
        else:
            propensity = align_propensity(design, propensity)
        self.instrument = Assignment(step.name, step.z, design.controls, design.roles.controls, own)
        self.treatment = Assignment(
            estimate.terms[0], estimate.sample.d, *_read_controls(design, controls), propensity
        )
        self._recipe = replace(estimate.recipe, bias_correction=False)
        # The step's bounds, unlike the option, are mirrored with a flipped instrument.
        self._trim = step.trim[:2] if step.trim.chosen else None
        may_drop = check_flag("drop_violations", drop_violations)
        if live.covariance.kind == "none":
            raise UnavailableError("The test needs standard errors. Use another cov_type.")
        self._eligible = self.treatment.values <= self.instrument.values
        self._dropped = two_sided_noncompliance(self.instrument, self.treatment, may_drop)

    def test(self) -> UnconfoundednessTest:
        """Test all the eligible rows, and issue the warnings."""
        test, notes = self.run(self._eligible, self._dropped)
        announce(notes)
        return test

    def table(self, by: Any) -> pd.DataFrame:
        """Test all rows and then each subgroup. One that cannot be tested gets NaN and why."""
        groups = [
            group
            for columns in _panels(by)
            for group in _groups(self._design, columns, self._eligible)
        ]
        test, notes = self.run(self._eligible, self._dropped)
        table = {"All": _row(test)}
        doubtful = []
        for label, rows in groups:
            try:
                test, subgroup_notes = self.run(rows, [])
                table[label] = _row(test)
                warned = any(note.category for note in subgroup_notes)
            except QtregError as error:
                table[label] = {"nobs": int(rows.sum()), "notes": str(error)}
                warned = True
            if warned:
                doubtful.append(label)
        announce([*notes, *doubtful_subgroups(doubtful)])
        frame = pd.DataFrame(list(table.values()), index=pd.Index(list(table), name="subgroup"))
        return frame.rename(columns={"pvalue": "p_value"})

    def run(self, rows: BoolArray, notes: list[Note]) -> tuple[UnconfoundednessTest, list[Note]]:
        """Return the test on the given rows, and its notes after those given."""
        self._check_degenerate(
            self._design.y[rows], self.treatment.values[rows], self.instrument.values[rows]
        )
        part = self._design.subset(np.flatnonzero(rows))
        live = replace(self._live, covariance=self._live.covariance.restricted(rows))
        notes = list(notes)
        steps = [
            variable.first_step(rows, part, self._trim, live.covariance.clustering)
            for variable in (self.instrument, self.treatment)
        ]
        if (steps[0].keep != steps[1].keep).any():
            for step in steps:
                notes += [note.about(f"For {step.name!r}") for note in step.trimming_notes]
            # The two estimates must describe the same people.
            common = part.weights * (steps[0].keep & steps[1].keep)
            steps = [step.with_trim(Trim(0.0, 1.0, True)).refit(common) for step in steps]
            notes.append(Note("Rows trimmed for either estimate are left out of both."))
        tuned = (tune_regressions(part, step, self._recipe) for step in steps)
        comparison = _Comparison(*(LATEEstimate(part, step, self._recipe) for step in tuned))
        uncertainty, inference_notes = live.infer(comparison)
        covariance = uncertainty.covariance(np.arange(3), np.arange(1))
        notes = [*live.fit.advised(notes), *inference_notes]
        df = float(uncertainty.df[2, 0])
        test = self._conclude(comparison.params[:, 0], covariance, part.nobs, notes, df)
        return test, notes

    def _conclude(
        self, values: FloatArray, covariance: FloatArray, size: int, notes: list[Note], df: float
    ) -> UnconfoundednessTest:
        latt, att, difference = values.tolist()
        latt_se, att_se, difference_se = np.sqrt(covariance.diagonal()).tolist()
        if not difference_se > 1e-7 * max(latt_se, att_se, self._design.y.std() / size):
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


@check(IdentificationWarning)
def two_sided_noncompliance(
    instrument: Assignment, treatment: Assignment, may_drop: bool
) -> Findings:
    """Many rows are treated with the instrument off, and dropping them biases the test."""
    violates = treatment.values > instrument.values
    if not violates.any():
        return
    count = count_of(int(violates.sum()), "row")
    fault = f"{treatment.name!r} on although {instrument.name!r} is off"
    if not may_drop:
        raise DataError(
            f"The test needs one-sided non-compliance, which is broken by {count} of "
            f"{len(violates):,}, with {fault}. If they are few, pass drop_violations=True."
        )
    share = violates.sum() / (1 - instrument.values).sum()
    text = f"{count} dropped, with {fault} ({share:.1%} of the rows with it off)."
    if are_many := bool(share > _FEW_VIOLATIONS):
        text += " Dropping so many makes the instrument's arms unlike, and biases the test."
    yield Finding(text, warns=are_many)


@check(InferenceWarning)
def doubtful_subgroups(labels: list[str]) -> Findings:
    """The test of unconfoundedness is unreliable or impossible in some subgroups."""
    if labels:
        yield Finding(
            f"The test is unreliable or impossible in {count_of(len(labels), 'subgroup')}: "
            f"{list_names(labels, 3)}. The column 'notes' says why."
        )


def _read_controls(design: Design, controls: Any) -> tuple[FloatArray, list[str]]:
    """Return the matrix and the column names that the option ``controls`` asks for."""
    if controls is None:
        return design.controls, design.roles.controls
    if isinstance(controls, list | tuple | pd.Index) and all(isinstance(c, str) for c in controls):
        controls = " + ".join(_as_term(design, item) for item in controls)
    if isinstance(controls, str) and not controls.strip():
        controls = "1"
    matrix, names = design.further_terms(controls, "controls")
    terms = _variables_by_term(controls)
    for role, name in (("outcome", design.outcome), ("instrument", design.instrument_names[0])):
        # The baseline of a change score is a fair control, so a term must read all its variables.
        own = set[str]().union(*_variables_by_term(name))
        if name in names or any(name in read or (own and own <= read) for read in terms):
            raise OptionError(
                f"controls include the {role} {name!r}, or a term made from it. Remove that term."
            )
    return matrix, names


def _as_term(design: Design, item: str) -> str:
    """Quote a column's name, but not a term such as C(g)."""
    if set(item) & set("(:*`+"):
        try:
            design.column(item, "controls")
        except QtregError:
            return item
    return f"`{item}`"


def _variables_by_term(text: str) -> list[set[str]]:
    """Return what each term reads in its own row: a lag does not count."""
    try:
        terms = parse_terms(text).terms
    except FormulaError:
        return [{text}]
    return [
        {name for f in term.factors if not sees_neighbours(f) for name in factor_names(f)} - {"np"}
        for term in terms
    ]


def _row(test: UnconfoundednessTest) -> dict[str, Any]:
    return {**{name: getattr(test, name) for name in _COLUMNS}, "notes": " ".join(test.notes)}


def _panels(by: Any) -> list[list[Any]]:
    """Read ``by`` as lists of columns, each list to be crossed."""
    if isinstance(by, pd.DataFrame):
        return [[column for _, column in by.items()]]
    if not isinstance(by, list | tuple):
        return [[by]]
    nested = any(isinstance(item, list | tuple) for item in by)
    panels = [list(p) if isinstance(p, list | tuple) else [p] for p in by] if nested else [list(by)]
    if not all(panels):
        raise OptionError("by must name at least one column.")
    return panels


def _groups(
    design: Design, columns: list[Any], eligible: BoolArray
) -> Iterator[tuple[str, BoolArray]]:
    names = []
    codes = []
    levels = []
    for place, column in enumerate(columns, start=1):
        name = column if isinstance(column, str) else getattr(column, "name", None) or f"by{place}"
        labels = design.column(column, "by")
        if labels.dtype.kind not in "iufb":
            labels = clean(labels, str(name), [], categorical=True)
        numbers, values = pd.factorize(labels, sort=True)
        names.append(name)
        # Rows with a missing value form a subgroup of their own, listed last.
        codes.append(np.where(numbers < 0, len(values), numbers))
        levels.append([*(f"{v:.15g}" if isinstance(v, float) else v for v in values), "missing"])
    matrix = np.column_stack(codes)
    present = np.unique(matrix[eligible], axis=0)
    if len(present) > _MOST_GROUPS:
        raise DataError(
            f"by={list_names(names)} makes {len(present):,} subgroups, and the limit is "
            f"{_MOST_GROUPS}. Use columns with few values."
        )
    for cell in present:
        parts = (f"{n}={values[code]}" for n, values, code in zip(names, levels, cell, strict=True))
        yield ", ".join(parts), eligible & (matrix == cell).all(axis=1)
