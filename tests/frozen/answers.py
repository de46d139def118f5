"""What a case answers, as lists of numbers or of text by question, and how two answers differ."""

import difflib
import re
import warnings
from dataclasses import asdict

import numpy as np
import pandas as pd

import qtreg

# What is read from results, a test or a placebo, wherever it has them.
MEMBERS = (
    *("nobs", "converged", "failed_draws", "df_resid", "prsquared", "bandwidth", "first_stage"),
    *("location", "scale", "location_bse", "scale_bse", "fixed_effects", "shares", "rank_check"),
    *("plugin_bandwidths", "rates_region", "rates_estimate", "notes", "passed", "failed_reps"),
    *("statistic", "pvalue", "df", "critical_value", "latt", "latt_se", "att", "att_se"),
    *("difference_se", "combined", "combined_se"),
)
METHODS = ("to_frame", "potential_quantiles", "complier_means")
# The samples are of unit scale, so a list of numbers that are all smaller is rounding about zero.
LEAST_SCALE = 1e-5
# A tail probability magnifies the relative error of its statistic, so its scale is one.
PROBABILITIES = ("pvalue", "p_value")
# These keep half of their digits. The tests of a constant effect take the root of a singular
# covariance, and the effects of two factors solve nearly singular equations.
HALF_PRECISE = re.compile(r"(constant|cvm) critical_value|fixed_effects")
HALF_PRECISION = 1e-6


def answers_of(case):
    """Run a case, and return all that it says: values or an error, and its warnings in order."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qtreg.QtregWarning)
        try:
            value = case.run()
        except qtreg.QtregError as error:
            found = {"error": [f"{type(error).__name__}: {error}"]}
        else:
            found = dict(_flattened("", value))
    found["warnings"] = [f"{each.category.__name__}: {each.message}" for each in caught]
    if case.holds_digits:
        return found
    return {question: list(map(_without_digits, answer)) for question, answer in found.items()}


def _without_digits(value):
    return re.sub(r"\d+", "#", value) if isinstance(value, str) else value


def _flattened(name, value):
    question = name.strip() or "value"
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _flattened(f"{name} {key}", each)
    elif isinstance(value, pd.Series):
        yield from _flattened(name, value.to_frame(""))
    elif isinstance(value, pd.DataFrame):
        yield f"{question} rows", [" ".join(map(_label, value.index))]
        for label, column in value.items():
            yield from _flattened(f"{name} {_label(label)}", column.tolist())
    elif isinstance(value, qtreg.ConfidenceSet):
        yield question, np.ravel(value.intervals).tolist()
    elif isinstance(value, str):
        yield question, value.splitlines()
    elif isinstance(value, (list, tuple)) and all(isinstance(each, str) for each in value):
        yield question, list(value)
    elif isinstance(value, (list, tuple)) and not all(map(np.isscalar, value)):
        yield from _flattened(name, dict(enumerate(value)))
    elif isinstance(value, (list, tuple, np.ndarray)) or np.isscalar(value):
        yield question, np.ravel(value).astype(float).tolist()
    elif value is not None:
        yield from _flattened(name, dict(_members(value)))


def _label(label):
    return ":".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _members(value):
    yield "text", str(value.summary() if hasattr(value, "summary") else value)
    for name in (*MEMBERS, *METHODS, "cov_params"):
        try:
            member = getattr(value, name, None)
            member = member() if callable(member) else member
        except qtreg.UnavailableError:
            continue
        if name == "cov_params" and member is not None:
            # These rows reach every estimate, within and across quantiles, at a small size.
            member = member.to_numpy()[[0, -1]]
        elif name == "plugin_bandwidths" and member is not None:
            member = asdict(member)
        yield name, member


def differences(recorded, found, tolerance):
    """Return lines that say how the answers differ. Numbers may, within their tolerance."""
    lines = []
    for question in recorded | found:
        was, now = recorded.get(question), found.get(question)
        if was is None or now is None:
            lines.append(f"{question}: {'new' if was is None else 'gone'}, {was or now}")
        elif any(isinstance(each, str) for each in was + now):
            changes = difflib.ndiff(list(map(str, was)), list(map(str, now)))
            lines += [f"{question}: {line}" for line in changes if line[0] in "+-"]
        elif len(was) != len(now):
            lines.append(f"{question}: was {was}, is {now}")
        elif was:
            gaps = _gaps(np.array(was), np.array(now)) / _scale(question, np.array(was))
            worst = gaps.argmax()
            limit = max(tolerance, HALF_PRECISION) if HALF_PRECISE.match(question) else tolerance
            if gaps[worst] > limit:
                lines.append(
                    f"{question}: {(gaps > limit).sum()} of {len(was)} differ, by up to "
                    f"{gaps[worst]:.1e} of their scale: [{worst}] was {was[worst]:.12g}, is "
                    f"{now[worst]:.12g}"
                )
    return lines


def _gaps(was, now):
    alike = (was == now) | (np.isnan(was) & np.isnan(now))
    with np.errstate(invalid="ignore"):
        gaps = np.where(alike, 0.0, np.abs(was - now))
    return np.where(np.isnan(gaps), np.inf, gaps)


def _scale(question, numbers):
    if question.endswith(PROBABILITIES):
        return 1.0
    return np.abs(numbers[np.isfinite(numbers)]).max(initial=LEAST_SCALE)
