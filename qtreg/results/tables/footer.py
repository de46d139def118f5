"""The rows under the estimates of a comparison: the user's own, and facts about each fit."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from qtreg._options import count_of, suggest
from qtreg.errors import OptionError
from qtreg.results.record import Description
from qtreg.results.tables.columns import Column
from qtreg.results.tables.numbers import format_numbers
from qtreg.results.tables.table import joined, numeral, user_text
from qtreg.results.terms import count_columns

# The facts that are one line of a column's header, by their names in ``stats``.
_LABELS = {
    "outcome": "Dep. variable",
    "model": "Model",
    "nobs": "Observations",
    "weights": "Weights",
    "cov_type": "Covariance",
    "clusters": "Clusters",
}
STATS = (
    "fixed_effects",
    "outcome",
    "model",
    "options",
    "quantile",
    "nobs",
    "first_stage_f",
    "weights",
    "cov_type",
    "clusters",
)
_OTHER_NAMES = {
    **{label.lower(): name for name, label in _LABELS.items()},
    **dict.fromkeys(["f", "first-stage f", "first_stage"], "first_stage_f"),
    **dict.fromkeys(["fe", "fixed effects"], "fixed_effects"),
    "n": "nobs",
}
_MEMBER_LABELS = {"prsquared": "Pseudo R-squared", "rsquared": "R-squared"}
# These change what is estimated, so they show even if all fits share them. Each has the entry of a
# fit without it. That is blank where an older file would not say.
_ALWAYS = {
    "Estimand": "",
    "Change": "",
    "Subset": "",
    "Censored below": "No",
    "Censored above": "No",
    "Instrument values": "",
    "Instrument on where": "",
    "Rows trimmed": "",
    "Quantiles trimmed": "",
    "Weights truncated": "No",
    "Bias correction": "No",
}
# Lines of a header that report a finding, and no choice.
_FINDINGS = (
    "Compliers",
    "Always-takers",
    "Never-takers",
    "Non-compliance",
    "First stage",
    "Rows with zero weight",
    "Rows without weight",
)
# The words of release 0.1, which must not pass for other options.
_OLDER_LABELS = {"Thresholds": "Outcome grid points", "Projection": "Weights fitted on"}
_OLDER_VALUES = {
    ("Method", "iqr"): "inverse quantile",
    ("Method", "smooth"): "smoothed moments",
    ("Method", "weighting"): "inverse propensity weighting",
    ("Weighting", "kappa"): "Abadie's kappa",
    ("First steps", "Distribution regression"): "distribution regression",
    ("First steps", "Quantile regression"): "quantile regression",
}
_CORRECTED = ", bias-corrected"
_IN_NOTES = {
    "Instrument values": r"The instruments? .* [\d,]+ (?:joint )?values\. Comparing (.*) leaves ",
    "Instrument on where": r"The instrument is made binary: on where (.*)\.$",
    "Instrument on at": r"The instrument .* is coded 1 \(on\) for (.*) and 0 for ",
}


def own_rows(rows: Any, columns: Sequence[Column], decimals: int | None) -> list[list[str]]:
    """Write the user's rows, which have an entry for each column, for each model or for all."""
    if rows is None:
        return []
    if not isinstance(rows, Mapping):
        raise OptionError(
            f"rows must be a dict such as {{'Controls': ['No', 'Yes']}}, not {rows!r}."
        )
    return [
        [user_text(label), *_write(_by_column(label, entries, columns), decimals)]
        for label, entries in rows.items()
    ]


def fact_rows(
    stats: Any,
    columns: Sequence[Column],
    folded: Mapping[str, list[str]],
    dropped: Collection[str],
    names: Mapping[str, str],
) -> list[list[str]]:
    """Write the facts that ``stats`` names, or by default all that apply and add something."""
    rows: list[list[str]] = []
    for stat in STATS if stats is None else _check_stats(stats):
        if stat == "fixed_effects":
            rows += _fixed_effects(columns, folded, dropped, names)
        elif stat == "first_stage_f":
            rows += _first_stages(columns, names)
        elif stat == "options":
            fits = [each.results._record.description if each.is_ours else None for each in columns]
            rows += option_rows(fits)
        elif stat == "quantile":
            for axis in dict.fromkeys(column.axis_label for column in columns):
                rows.append([axis, *(column.header.get(axis, "") for column in columns)])
        elif stat in _LABELS:
            values = [column.header.get(_LABELS[stat], "") for column in columns]
            if stat == "outcome":
                values = [names.get(value, value) for value in values]
            if stats is not None or values != [column.name for column in columns]:
                rows.append([_LABELS[stat], *values])
        else:
            rows.append([_MEMBER_LABELS.get(stat, stat), *_write(_members(stat, columns), 3)])
    return [[names.get(label, label), *values] for label, *values in rows if any(values)]


def _check_stats(stats: Any) -> list[str]:
    given = [stats] if isinstance(stats, str) else stats
    if not isinstance(given, list | tuple) or not all(isinstance(stat, str) for stat in given):
        raise OptionError(
            f"stats must be a list of names such as ['nobs', 'first_stage_f'], not {stats!r}. "
            "Values of your own go in rows=."
        )
    known = {name: name for name in STATS} | _OTHER_NAMES
    return list(dict.fromkeys(known.get(stat.lower()) or stat for stat in given))


def _fixed_effects(
    columns: Sequence[Column],
    folded: Mapping[str, list[str]],
    dropped: Collection[str],
    names: Mapping[str, str],
) -> Iterator[list[str]]:
    for term in dict.fromkeys(term for column in columns for term in column.fixed_effects):
        if term in dropped:
            continue
        factor = term.removeprefix("fe(").removesuffix(")")
        label = names.get(term, joined("Fixed effects: ", names.get(factor, factor)))
        # Another package's results may have absorbed the factor without saying so.
        sizes = [each.fixed_effects.get(term, "No" if each.is_ours else "") for each in columns]
        yield [label, *sizes]
    for term, run in folded.items():
        present = [[name for name in run if name in column.cells] for column in columns]
        yield [term, *(count_columns(dummies) if dummies else "No" for dummies in present)]


def _first_stages(columns: Sequence[Column], names: Mapping[str, str]) -> Iterator[list[str]]:
    """Yield one row, or with several endogenous terms both of each term's F statistics."""
    if all(len(column.first_stage) <= 1 for column in columns):
        stages = [next(iter(column.first_stage.values()), None) for column in columns]
        yield ["First-stage F", *(_f(stage.f_statistic) if stage else "" for stage in stages)]
        return
    for term in dict.fromkeys(term for column in columns for term in column.first_stage):
        stages = [column.first_stage.get(term) for column in columns]
        for place, kind in enumerate(("First-stage F: ", "Conditional F: ")):
            label = joined(kind, names.get(term, term))
            yield [label, *(_f(stage[place]) if stage else "" for stage in stages)]


def _f(statistic: float) -> str:
    return numeral(f"{statistic:,.1f}", statistic)


def _members(name: str, columns: Sequence[Column]) -> list[Any]:
    """Return a number that results have as a member, such as ``prsquared``."""
    values = [getattr(column.results, name, None) for column in columns]
    if any(isinstance(value, pd.Series) for value in values):
        raise OptionError(
            f"{name!r} is not one number for each column. If it varies by quantile, pass "
            "across='quantiles'."
        )
    if not any(isinstance(value, Real) for value in values):
        raise OptionError(
            f"stats has no {name!r}, and no results have a number of that name. "
            f"{suggest(name, STATS)}"
        )
    return [value if isinstance(value, Real) else None for value in values]


def _by_column(label: Any, entries: Any, columns: Sequence[Column]) -> list[Any]:
    if isinstance(entries, Mapping):
        known = [column.name for column in columns]
        by_name = {str(name): entry for name, entry in entries.items()}
        for name in by_name:
            if name not in known:
                raise OptionError(
                    f"The row {label!r} names no model: {name!r}. {suggest(name, known)}"
                )
        return [by_name.get(name) for name in known]
    if isinstance(entries, str) or not isinstance(entries, Iterable):
        return [entries] * len(columns)
    given = list(entries)
    models = columns[-1].model + 1
    if len(given) == len(columns):
        return given
    if len(given) == models:
        return [given[column.model] for column in columns]
    or_models = "" if models == len(columns) else f", or for each of {count_of(models, 'model')}"
    raise OptionError(
        f"The row {label!r} has {count_of(len(given), 'value')}. Give one for each of "
        f"{count_of(len(columns), 'column')}{or_models}; None leaves a cell empty."
    )


def _write(entries: Sequence[Any], decimals: int | None) -> list[str]:
    """Write a row, whose fractions share their decimals."""
    fractions = [
        float(entry)
        for entry in entries
        if isinstance(entry, Real) and not isinstance(entry, Integral) and not pd.isna(entry)
    ]
    if decimals is None:
        least = min((abs(value) for value in fractions if value), default=1.0)
        texts = format_numbers(fractions, least, 3)
    else:
        texts = [f"{value:z.{decimals}f}" for value in fractions]
    written = dict(zip(fractions, texts, strict=True))
    cells: list[str] = []
    for entry in entries:
        if pd.isna(entry) is True:
            cells.append("")
        elif isinstance(entry, bool | np.bool_):
            cells.append("Yes" if entry else "No")
        elif isinstance(entry, Integral):
            cells.append(numeral(str(entry), int(entry)))
        elif isinstance(entry, Real):
            cells.append(numeral(written[float(entry)], float(entry)))
        else:
            cells.append(user_text(entry))
    return cells


def option_rows(fits: Sequence[Description | None]) -> list[list[str]]:
    """Write the options that change the estimand, and any other in which like fits differ.

    None stands for another package's results, whose options are unknown. Ours are read from the
    description's header, title and notes, which every release has saved.
    """
    ours = [fit for fit in fits if fit is not None]
    options = {fit: _options(fit, ours) for fit in ours}
    rows = []
    for label in dict.fromkeys([*_ALWAYS, *(label for each in options.values() for label in each)]):
        values = {fit: each.get(label) for fit, each in options.items()}
        choices = {(fit.estimator, value) for fit, value in values.items()}
        differs = len(choices) > len({fit.estimator for fit in ours})
        is_used = any(value not in (None, "0") for value in values.values())
        if is_used and (label in _ALWAYS or differs):
            without = _ALWAYS.get(label, "")
            rows.append([label, *((values[fit] or without) if fit else "" for fit in fits)])
    return rows


def _options(fit: Description, among: Sequence[Description]) -> dict[str, str]:
    options = {
        _OLDER_LABELS.get(label, label): _OLDER_VALUES.get((label, value), value)
        for label, value in fit.header
        if label not in _FINDINGS and not label.startswith("fe(")
    }
    if _CORRECTED in options.get("Method", ""):
        options["Method"] = options["Method"].replace(_CORRECTED, "")
        options["Bias correction"] = "Yes"
    for label, pattern in _IN_NOTES.items():
        for note in fit.notes:
            if found := re.match(pattern, note.text):
                options[label] = found[1]
    if title := _distinct_title(fit, among):
        named = options.get("Estimand", title)
        options["Estimand"] = title if named in title else f"{title} ({named})"
    return options


def _distinct_title(fit: Description, among: Sequence[Description]) -> str:
    """Return what sets a title apart from those of the same estimator, as "treated compliers"."""
    titles = {each.title for each in among if each.estimator == fit.estimator}
    if len(titles) == 1:
        return ""
    start = re.match(r".*?( for|:) ", fit.title)
    is_shared = start and all(title.startswith(start[0]) for title in titles)
    return fit.title[start.end() :] if start and is_shared else fit.title
