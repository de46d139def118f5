"""Models or quantiles side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qtreg._notes import Note
from qtreg._options import check_choice, check_flag, check_integer, check_numbers, strict_keywords
from qtreg.errors import OptionError
from qtreg.inference.whole_terms import whole_terms
from qtreg.results.tables import footer
from qtreg.results.tables.columns import Column, read_columns
from qtreg.results.tables.comparison_table import Comparison
from qtreg.results.tables.numbers import CellRow, decimals_for, explain_marks, stack
from qtreg.results.tables.table import INDENT, Table, joined, user_text
from qtreg.results.terms import CONSTANTS, by_meaning, choose_terms, long_runs

_STARS = (0.1, 0.05, 0.01)

# One term's rows by quantile. Where each column has one quantile, the only key is None.
TermRows = dict[float | None, CellRow]


@strict_keywords
def compare(
    results: Any,
    *,
    terms: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    across: str | None = None,
    stars: bool | Sequence[float] = False,
    decimals: int | None = None,
    labels: Mapping[str, str] | None = None,
    rows: Mapping[str, Any] | None = None,
    stats: str | Sequence[str] | None = None,
    notes: bool | str | Sequence[str] = True,
    warnings: bool = True,
) -> Comparison:
    """Set models or quantiles side by side, with standard errors.

    Parameters
    ----------
    results : dict, list or results
        Results by the name of their column. Those of statsmodels and linearmodels work too.
    terms : "all", str or list of str, optional
        By default every term, or the endogenous ones if quantiles run down the rows, with a long
        run of dummies folded into one row. A name such as ``"C(g)"`` stands for all its columns.
        Terms match by meaning, so ``a:b`` is ``b:a``.
    drop : str or list of str, optional
        Terms to leave out, named in the same way, or fixed effects such as ``"fe(firm)"``.
    across : {"models", "quantiles"}, optional
        Give each model one column, with its quantiles down the rows, or give each quantile a
        column. By default quantiles run across only if there is a single model.
    stars : bool or list of float
        Add a star for each of these levels that the p-value lies below; True is 0.1, 0.05, 0.01.
    decimals : int, optional
        By default enough to show two digits or more of every standard error.
    labels : dict, optional
        Names to show in place of terms, outcomes and the labels of other rows. It may list
        names that the table lacks.
    rows : dict, optional
        Rows of your own by label, as in ``{"Controls": ["No", "Yes"]}``. Each has a value for
        every column or every model, a dict by model, or one value for all.
    stats : list of str, optional
        The facts under the estimates, in order. By default those that apply of "fixed_effects",
        "outcome", "model", "options", "quantile", "nobs", "first_stage_f", "weights", "cov_type"
        and "clusters". A number that results have as a member, such as "failed_draws", works too.
    notes : bool, str or list of str
        Lines to add to the standard ones under the table, or False for no lines at all.
    warnings : bool
        Repeat the fits' warnings among the notes.

    Returns
    -------
    Comparison
        With ``as_text``, ``as_html``, ``as_markdown``, ``as_latex``, ``as_csv``, ``to_frame``,
        ``to_excel`` and ``to_docx``.

    See Also
    --------
    Comparison : The table, and its formats.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("engel")
    >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
    >>> qtreg.compare(results, terms="income", decimals=2).to_frame(formatted=True).head(1)
           q = 0.25 q = 0.75
    income     0.47     0.64
    """
    if across is not None:
        check_choice("across", across, ("models", "quantiles"))
    if decimals is not None:
        check_integer("decimals", decimals, 0, 100)
    columns = read_columns(results, across)
    levels = _star_levels(stars)
    by_quantile = any(len(column.quantiles) > 1 for column in columns)
    axes = {column.axis for column in columns if column.quantiles != [None]}
    if by_quantile and len(axes) > 1:
        raise OptionError("These curves run over different things. Pass across='quantiles'.")
    names = by_meaning(_check_labels(labels), _named(columns))
    dropped = _dropped(columns, drop)
    chosen = _choose_terms(columns, terms, dropped, by_quantile)
    folded = _folded(columns, dropped, [] if terms is None else chosen)
    hidden = {dummy for run in folded.values() for dummy in run}
    estimates = {term: _find_cells(columns, term, by_quantile) for term in chosen}
    shown = {term: found for term, found in estimates.items() if term not in hidden}
    body = _body(shown, names, min(axes) if by_quantile else None, decimals, levels)

    own = footer.own_rows(rows, columns, decimals)
    facts = footer.fact_rows(stats, columns, folded, dropped, names)
    # A row of the user's own takes the place of ours with the same label.
    facts = [fact for fact in facts if fact[0] not in [row[0] for row in own]]
    groups = [column.group for column in columns]
    table = Table(
        title=None,
        header=["", *(column.heading for column in columns)],
        rows=body,
        groups=["", *groups] if any(groups) else None,
        footer=[*own, *facts],
    )
    numbers = _numbers(columns, estimates, by_quantile)
    doubts = _warnings(columns) if check_flag("warnings", warnings) else []
    if notes is False:
        return Comparison(table, [], numbers)
    legend = explain_marks(body, levels)
    added = _check_notes(notes)
    on_screen = [joined(start, note.text) for start, note in doubts]
    on_paper = [joined(start, note.on_paper or note.text) for start, note in doubts]
    return Comparison(table, [*legend, *on_screen, *added], numbers, [*legend, *on_paper, *added])


def _all_terms(columns: list[Column]) -> list[str]:
    """Return every term. Effects come first and the constant last, as in papers."""
    known = dict.fromkeys([*_effects(columns), *(term for each in columns for term in each.cells)])
    return sorted(known, key=lambda term: term in CONSTANTS)


def _named(columns: list[Column]) -> list[str]:
    """Return all the names from formulas that a table may show."""
    terms = _all_terms(columns)
    others = [(column.header["Dep. variable"], *column.fixed_effects) for column in columns]
    return [*terms, *whole_terms(terms), *(name for each in others for name in each)]


def _effects(columns: list[Column]) -> list[str]:
    return list(dict.fromkeys(term for column in columns for term in column.effects))


def _dropped(columns: list[Column], drop: Any) -> set[str]:
    if drop is None or (isinstance(drop, list | tuple) and not drop):
        return set()
    absorbed = [term for column in columns for term in column.fixed_effects]
    return set(choose_terms(drop, [*_all_terms(columns), *absorbed], "drop"))


def _choose_terms(
    columns: list[Column], terms: Any, dropped: set[str], by_quantile: bool
) -> list[str]:
    if terms is None and by_quantile and _effects(columns):
        chosen = _effects(columns)
    else:
        chosen = choose_terms("all" if terms is None else terms, _all_terms(columns))
    kept = [term for term in chosen if term not in dropped]
    if not kept:
        raise OptionError("drop leaves no term to show. Drop fewer, or name others in terms.")
    return kept


def _folded(columns: list[Column], dropped: set[str], named: list[str]) -> dict[str, list[str]]:
    """Return the long runs of dummies that the user neither asked for nor dropped."""
    runs = long_runs(_all_terms(columns), _effects(columns))
    return {
        term: run
        for term, run in runs.items()
        if set(run).isdisjoint(named) and not dropped.issuperset(run)
    }


def _find_cells(columns: list[Column], term: str, by_quantile: bool) -> TermRows:
    """Return a term's estimates as rows of the table, None where a column lacks one."""
    found = [column.cells.get(term, {}) for column in columns]
    if not by_quantile:
        return {None: [next(iter(cells.values()), None) for cells in found]}
    quantiles = sorted({q for cells in found for q in cells}, key=lambda q: (q is None, q))
    return {q: [cells.get(q) for cells in found] for q in quantiles}


def _body(
    estimates: Mapping[str, TermRows],
    names: Mapping[str, str],
    axis: str | None,
    decimals: int | None,
    levels: list[float],
) -> list[list[str]]:
    """Write the estimates. With an ``axis``, each term's quantiles run down under its name."""
    if decimals is None:
        decimals = decimals_for(row for rows in estimates.values() for row in rows.values())
    lines: list[list[str]] = []
    for term, found in estimates.items():
        rows = list(found.values())
        labels = [names.get(term, term)]
        if axis is not None:
            lines.append([*labels, *[""] * len(rows[0])])
            labels = [INDENT + ("overall" if q is None else f"{axis} = {q:g}") for q in found]
        lines += stack(labels, rows, decimals, levels)
    return lines


def _numbers(
    columns: list[Column], estimates: Mapping[str, TermRows], by_quantile: bool
) -> pd.DataFrame:
    numbers = {}
    for term, found in estimates.items():
        for q, cells in found.items():
            for statistic in ("estimate", "std_error"):
                key = (term, q, statistic) if by_quantile else (term, statistic)
                numbers[key] = [getattr(cell, statistic, np.nan) for cell in cells]
    levels = ["term", "q", "statistic"] if by_quantile else ["term", "statistic"]
    headings = [str(column.heading) for column in columns]
    groups = [str(column.group) for column in columns]
    return pd.DataFrame(
        list(numbers.values()),
        index=pd.MultiIndex.from_tuples(numbers, names=levels),
        columns=pd.MultiIndex.from_arrays([groups, headings]) if any(groups) else headings,
    )


def _warnings(columns: list[Column]) -> list[tuple[str, Note]]:
    """Return each distinct warning after the words that say whose it is."""
    owners: dict[Note, dict[str, None]] = {}
    for column in columns:
        for note in column.warnings:
            owners.setdefault(note, {})[column.name] = None
    everyone = {column.name for column in columns}
    found = []
    for note, whose in owners.items():
        listed = [part for name in whose for part in (", ", name)][1:]
        start = "Warning: " if set(whose) == everyone else joined("Warning for ", *listed, ": ")
        found.append((start, note))
    return found


def _check_notes(notes: Any) -> list[str]:
    own = [] if notes is True else [notes] if isinstance(notes, str) else notes
    if not isinstance(own, list | tuple) or not all(isinstance(note, str) for note in own):
        raise OptionError(f"notes must be True, False, a string or a list of them, not {notes!r}.")
    return [user_text(note) for note in own]


def _star_levels(stars: Any) -> list[float]:
    if isinstance(stars, bool | np.bool_):
        return list(_STARS) if stars else []
    levels = sorted(set(check_numbers("stars", stars).ravel().tolist()), reverse=True)
    if not 0 < levels[-1] <= levels[0] < 1:
        raise OptionError(f"stars must be True or levels such as [0.05, 0.01], not {stars!r}.")
    return levels


def _check_labels(labels: Any) -> dict[str, str]:
    if labels is not None and not isinstance(labels, Mapping):
        raise OptionError(f"labels must be a dict from names to labels, not {labels!r}.")
    return {str(name): user_text(label) for name, label in (labels or {}).items()}
