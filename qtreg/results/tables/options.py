"""The options of each fit that a table of several must show.

They are read from the description's header, title and notes, which every release has saved.
"""

import re
from collections.abc import Sequence

from qtreg.results.record import Description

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
    "Instrument values": r"The instrument .* has [\d,]+ values\. Comparing (.*) leaves ",
    "Instrument on where": r"The instrument is made binary: on where (.*)\.$",
    "Instrument on at": r"The instrument .* is coded 1 \(on\) for (.*) and 0 for ",
}


def option_rows(fits: Sequence[Description | None]) -> list[list[str]]:
    """Write the options that change the estimand, and any other in which like fits differ.

    None stands for another package's results, whose options are unknown.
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
