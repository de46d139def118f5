"""What a summary says, and in which order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qtreg._notes import Note
from qtreg._options import count_of, list_quantiles
from qtreg.inference.estimate import Estimate
from qtreg.inference.outcomes import MANY_DF, format_df, law_symbol
from qtreg.inference.whole_terms import is_dummy, whole_terms
from qtreg.results.record import Description, Record
from qtreg.results.tables.numbers import (
    Cell,
    coefficient_headings,
    coefficient_table,
    explain_marks,
    folded_rows,
    quantile_grid,
)
from qtreg.results.tables.table import Table
from qtreg.results.terms import choose_terms, count_columns, fixed_effects, fold, long_controls

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary
    from statsmodels.iolib.summary2 import Summary as Summary2

# Longer lists of names are cut short; ``model.roles`` has them all.
_MOST_NAMES = 40
# At several quantiles, up to this many chosen terms each get a table with tests and intervals.
_MOST_DETAILED = 3
# A table without a column of degrees of freedom names up to this many terms that have few.
_MOST_WITH_FEW_DF = 3
Pairs = Sequence[tuple[str, str]]


@dataclass(frozen=True, eq=False)
class Contents:
    """What a summary of point estimates is to show.

    Attributes
    ----------
    about
        The description, with the user's title and name of the outcome.
    estimates
        ``to_frame()``, with the columns ``converged`` and ``df``.
    names
        The name to show for each term.
    axis
        What the quantiles are called.
    """

    record: Record[Estimate, object]
    about: Description
    estimates: pd.DataFrame
    alpha: float
    names: Mapping[str, str]
    axis: str

    @property
    def quantiles(self) -> list[float]:
        """The quantiles in the order fitted."""
        return self.estimates["q"].unique().tolist()

    @property
    def failed(self) -> list[float]:
        """The quantiles whose estimates did not converge. Where there are none, a note says why."""
        estimates = self.estimates
        failed = ~estimates["converged"] & estimates["estimate"].notna()
        return estimates["q"][failed].unique().tolist()

    @property
    def header(self) -> Pairs:
        """The header's lines beyond the description's."""
        is_single = len(self.quantiles) == 1
        lines = []
        if is_single and not np.isnan(self.quantiles[0]):
            lines.append((self.axis, f"{self.quantiles[0]:g}"))
        if self.failed:
            lines.append(("Converged", "no" if is_single else "not at all quantiles"))
        return [*lines, *self.record.cov_header]

    def headings(self, terms: Sequence[str]) -> list[str]:
        """Return the headings of the numbers that each estimate has, in a table of some terms."""
        symbol = law_symbol(self.rows(terms)["df"])
        headings = coefficient_headings(self.alpha, symbol, self.record.uncertainty.corrected)
        return headings[:1] if self.record.cov_type == "none" else headings

    def few_df(self, terms: Sequence[str]) -> list[str]:
        """Return a sentence on those of the terms with the fewest degrees of freedom, if few."""
        rows = self.rows(terms)
        few = rows[rows["df"] < MANY_DF].sort_values("df", kind="stable").drop_duplicates("term")
        if few.empty or not self.record.uncertainty.corrected:
            return []
        symbol = "q" if self.axis == "Quantile" else self.axis
        named = []
        for term, q, df in few[["term", "q", "df"]].head(_MOST_WITH_FEW_DF).to_numpy():
            where = f" at {symbol} = {q:g}" if len(self.quantiles) > 1 else ""
            named.append(f"{format_df(df)} for {self.names[term]}{where}")
        if rest := len(few) - len(named):
            named.append(f"and below {MANY_DF} for {count_of(rest, 'other term')}")
        return [f"The degrees of freedom of Student's t are as few as {', '.join(named)}."]

    def rows(self, terms: Sequence[str]) -> pd.DataFrame:
        """Return the estimates of some terms, in their order."""
        count = len(self.estimates) // len(self.record.terms)
        starts = np.array([count * self.record.terms.index(term) for term in terms], dtype=int)
        return self.estimates.iloc[np.add.outer(starts, np.arange(count)).ravel()]


def summarise(contents: Contents, terms: Any, default: str | list[str], example: str) -> "Summary":
    """Show the terms that the user asked for, or else the ``default``, and say how to see more."""
    record = contents.record
    chosen = default if terms is None else terms
    is_all = isinstance(chosen, str) and chosen == "all"
    runs = long_controls(record) if terms is None and is_all else {}
    folded = {column for run in runs.values() for column in run}
    shown = [term for term in choose_terms(chosen, record.terms) if term not in folded]
    detailed = _detailed(contents, shown, is_all)
    others = [term for term in shown if term not in detailed]
    hints = []
    if terms is None and len(shown) < len(record.terms):
        hints.append("summary(terms='all') shows the other coefficients.")
    if terms is None and others and record.cov_type != "none":
        hints.append(f"summary(terms={example!r}) shows one term's tests and intervals.")
    return _lay_out(contents, detailed, others, runs, hints)


def _detailed(contents: Contents, shown: list[str], is_all: bool) -> list[str]:
    """Return those of the terms shown that get their tests and intervals."""
    if len(contents.quantiles) == 1:
        return shown
    if is_all and len(shown) > 1:
        shown = [term for term in shown if term in contents.about.endogenous]
    return shown if len(shown) <= _MOST_DETAILED else []


def _lay_out(
    contents: Contents,
    detailed: Sequence[str],
    others: Sequence[str],
    runs: Mapping[str, list[str]],
    hints: Sequence[str],
) -> "Summary":
    """Lay out the estimates.

    At several quantiles, each ``detailed`` term has a table with tests and intervals, and the
    ``others`` share one. Each of the ``runs`` of dummies takes one line.
    """
    folded = {term: count_columns(run) for term, run in runs.items()}
    notes = list(contents.record.notes)
    legend: list[str] = []
    if len(contents.quantiles) == 1:
        tables = [_at_one_quantile(contents, [*detailed, *others], folded)]
    else:
        points = [f"{q:g}{' (!)' if q in contents.failed else ''}" for q in contents.quantiles]
        tables = [_by_quantile(contents, term, points) for term in detailed]
        if others or (folded and not detailed):
            title = "Other coefficients" if detailed else None
            grid, legend = _grid(contents, title, others, folded, points)
            tables += grid
        if contents.failed:
            where = list_quantiles(contents.failed)
            notes.append(Note(f"(!) marks estimates that did not converge: {where}."))
    tables += first_stage_tables(contents.record, contents.names)
    return compose(contents.about, contents.header, tables, notes, legend, hints)


def summarise_in_frames(contents: Contents, float_format: str) -> "Summary2":
    """Lay out every estimate under the headings of statsmodels' ``summary2``."""
    from qtreg.results.tables.sheet import FrameSummary

    estimates = contents.estimates
    labels = [contents.names[term] for term in estimates["term"]]
    if len(contents.quantiles) > 1:
        labels = [f"{label}[{q:g}]" for label, q in zip(labels, estimates["q"], strict=True)]
    numbers = estimates[["estimate", "std_error", "statistic", "p_value", "lower", "upper"]]
    # Programs index these columns, so their names must not change with each sample's leverage.
    headings = coefficient_headings(
        contents.alpha, law_symbol(contents.record.uncertainty.common_df)
    )
    frame = pd.DataFrame(numbers.to_numpy(), labels, ["Coef.", "Std.Err.", *headings[2:]])
    about = contents.about
    heading = [*_sample(about), *_method(about), *contents.header]
    remarks = _remarks(contents.record.notes)
    notes = [*contents.few_df(contents.record.terms), *_roles(about), *remarks]
    return FrameSummary(about.title, heading, frame, notes, remarks, float_format)


def compose(
    about: Description,
    header: Pairs,
    tables: Sequence[Table],
    notes: Sequence[Note],
    legend: Sequence[str] = (),
    hints: Sequence[str] = (),
) -> "Summary":
    """Put a description and further lines above the tables, and roles and notes below them.

    ``hints`` say what to type, so they show on a screen and not on paper.
    """
    from qtreg.results.tables.sheet import Heading, Sheet

    heading = Heading(about.title, _sample(about), [*_method(about), *header])
    formulas = [f"Formula: {' '.join(about.formula.split())}"] if about.formula else []
    readings = [f"Read as: {about.explicit_formula}"] if about.explicit_formula else []
    remarks = _remarks(notes)
    advice = [f"Note: {hint}" for hint in hints]
    lines = [*legend, *formulas, *readings, *_roles(about), *remarks, *advice]
    return Sheet(heading, tables, lines, remarks | dict.fromkeys([*readings, *advice], ""))


def _at_one_quantile(contents: Contents, terms: Sequence[str], folded: Mapping[str, str]) -> Table:
    headings = ["", *contents.headings(terms)]
    labels = [contents.names[term] for term in terms]
    table = coefficient_table(None, headings, labels, contents.rows(terms))
    return Table(None, headings, table.rows + folded_rows(folded, len(headings)))


def _by_quantile(contents: Contents, term: str, points: Sequence[str]) -> Table:
    name = contents.names[term]
    title = f"Effect of {name}" if term in contents.about.endogenous else name
    headings = [contents.axis, *contents.headings([term])]
    return coefficient_table(title, headings, points, contents.rows([term]))


def _grid(
    contents: Contents,
    title: str | None,
    terms: Sequence[str],
    folded: Mapping[str, str],
    points: Sequence[str],
) -> tuple[list[Table], list[str]]:
    """Return the table of terms by quantiles, and the line that explains it."""
    cells = []
    for term in terms:
        numbers = contents.rows([term])[["estimate", "std_error", "p_value"]].to_numpy()
        cells.append((contents.names[term], [Cell(*row) for row in numbers.tolist()]))
    # There is no room for intervals, so a star says whether one leaves out zero.
    levels = [] if contents.record.cov_type == "none" else [contents.alpha]
    tables = quantile_grid(title, cells, folded, contents.axis, points, levels)
    legend = " ".join([*explain_marks(tables[0].rows, levels), *contents.few_df(terms)])
    return tables, [legend] if legend else []


def _sample(about: Description) -> Pairs:
    pairs = [("Dep. variable", about.outcome), ("Model", about.estimator)]
    pairs.append(("Observations", f"{about.nobs:,}"))
    if about.dropped:
        pairs.append(("Rows dropped", f"{about.dropped:,}"))
    if about.weights:
        pairs.append(("Weights", about.weights))
    return [*pairs, *fixed_effects(about).items()]


def _method(about: Description) -> Pairs:
    absorbed = fixed_effects(about)
    return [(label, value) for label, value in about.header if label not in absorbed]


def _roles(about: Description) -> list[str]:
    roles = {
        "Endogenous": about.endogenous,
        "Instruments": about.instruments,
        "Controls" if about.endogenous else "Regressors": about.controls,
    }
    return [f"{role}: {_listed(columns)}" for role, columns in roles.items() if columns]


def _remarks(notes: Sequence[Note]) -> dict[str, str]:
    """Return each distinct note as it stands on a screen, warnings first, and as on paper."""
    remarks = {}
    for note in sorted(notes, key=lambda note: note.category is None):
        kind = "Warning" if note.category else "Note"
        remarks[f"{kind}: {note.text}"] = f"{kind}: {note.on_paper or note.text}"
    return remarks


def _listed(columns: Sequence[str]) -> str:
    """List columns, with each term of three or more under its own name."""
    runs = {term: run for term, run in whole_terms(columns).items() if len(run) > 2}
    names = [
        f"{name} ({count_columns(runs[name])})"
        if name in runs and is_dummy(runs[name][0])
        else name
        for name in fold(columns, runs)
    ]
    more = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


def first_stage_tables(record: Record[Any, Any], names: Mapping[str, str]) -> list[Table]:
    """Return the summary's table if there is one, with some terms under other ``names``."""
    if not record.has_first_stage:
        return []
    headings = ["", "robust F", "P>F", "partial R2", "conditional F"]
    rows = [
        [
            names.get(row.Index, row.Index),
            f"{row.f_statistic:,.1f}",
            f"{row.p_value:.3f}",
            f"{row.partial_r2:.3f}",
            f"{row.conditional_f:,.1f}",
        ]
        for row in record.first_stage_frame().itertuples()
    ]
    width = len(headings) - (len(rows) == 1)
    return [Table("First stage", headings[:width], [row[:width] for row in rows])]
