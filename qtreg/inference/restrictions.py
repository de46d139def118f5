"""Linear combinations of terms at one or many quantiles: their errors, and tests of them.

For the hypothesis R b = r about estimates b with the covariance V, the Wald statistic

    (R b - r)' (R V R')^-1 (R b - r)

is chi-squared in large samples, with as many degrees of freedom as R has independent rows.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from qtreg._notes import Advice, Cure, Finding, Findings, Note, announce, check
from qtreg._options import list_names, suggest
from qtreg._rows import row_blocks
from qtreg._typing import FloatArray, IntArray
from qtreg.errors import InferenceWarning, OptionError, UnavailableError
from qtreg.inference.combined_df import combination_df, joint_df
from qtreg.inference.outcomes import HypothesisTest, Pointwise, corrected_wald_outcome, wald_outcome
from qtreg.inference.uncertainty import Uncertainty, power_of_two
from qtreg.inference.whole_terms import respell, whole_terms

# Clusters that leave a combination this share of its variance have no information on it.
_LEAST_RATIO = 0.005
_CLUSTERS_PER_RESTRICTION = 8
_AT_QUANTILE = re.compile(r"\[\s*(0?\.\d+|\d(?:\.\d+)?e-\d+)\s*\]")

# A term or a column, and the place of its quantile, or None for each in turn.
Symbol = tuple[str, int | None]


@dataclass(frozen=True, eq=False)
class Restrictions:
    """The hypothesis that ``coefs`` times the estimates equals ``constants``.

    ``coefs`` is restrictions by terms by quantiles; ``names`` labels its last two axes.
    """

    coefs: FloatArray
    constants: FloatArray
    names: list[str]

    @classmethod
    def parse(cls, given: Any, terms: Sequence[str], quantiles: FloatArray) -> Self:
        """Read strings, a dict, a matrix or a pair (R, r).

        A bare name holds at every quantile, and the name of a whole term for each of its columns.
        """
        count = len(quantiles)
        wholes = whole_terms(terms)
        labelled = _at_quantiles(terms, quantiles)
        # A column's own name wins where a level looks like a quantile, as in C(g)[0.5].
        symbols = _symbols(list(wholes), quantiles) | _symbols(terms, quantiles)
        if isinstance(given, list) and given and all(isinstance(item, str) for item in given):
            given = ", ".join(given)
        if isinstance(given, str):
            given = respell(given, [*terms, *wholes])
            given = _AT_QUANTILE.sub(lambda match: _relabel(match, terms), given)
            names = list(symbols)
        elif isinstance(given, Mapping):
            given = _respell_keys(given, [*terms, *wholes])
            names = list(dict.fromkeys([*terms, *symbols]))
        else:
            matrix = given[0] if isinstance(given, tuple) and given else given
            joint = count > 1 and np.shape(matrix)[-1:] == (len(labelled),)
            names = labelled if joint else list(terms)
        coefs, constants = _read(given, names, [*wholes, *terms], quantiles)
        rows = []
        targets = []
        for row, constant in zip(coefs, constants, strict=True):
            stated = {symbols[names[place]]: row[place] for place in np.flatnonzero(row)}
            for expanded in _expand(stated, terms, wholes, count):
                rows.append(expanded)
                targets.append(constant)
        return cls(np.array(rows), np.array(targets), labelled if count > 1 else list(terms))

    def labels(self) -> list[str]:
        """Write each restriction out."""
        labels = []
        for row, constant in zip(self.coefs, self.constants, strict=True):
            parts = [
                f"{'-' if coef < 0 else '+'} {'' if abs(coef) == 1 else f'{abs(coef):g}*'}{name}"
                for coef, name in zip(row.ravel(), self.names, strict=True)
                if coef
            ]
            parts.sort(key=lambda part: part.startswith("-"))
            labels.append(f"{' '.join(parts).removeprefix('+ ')} = {constant + 0:g}")
        return labels

    def contrasts(
        self, params: FloatArray, uncertainty: Uncertainty, columns: IntArray
    ) -> Pointwise:
        """Return each left-hand side, with its standard error and its law."""
        effect, covariance, units = self._estimate_and_covariance(params, uncertainty, columns)
        variances = np.maximum(covariance.diagonal(), 0)
        df: float | FloatArray = uncertainty.common_df
        if uncertainty.corrected:
            parts, own = self._parts(uncertainty, columns, units)
            df = combination_df(parts**2, variances, own)
        return Pointwise(effect, units * np.sqrt(variances), df, self.constants)

    def wald_test(
        self,
        params: FloatArray,
        uncertainty: Uncertainty,
        columns: IntArray,
        advised: Callable[[Iterable[Note]], list[Note]] = list,
    ) -> HypothesisTest:
        """Test the restrictions jointly. Warnings keep the cures that ``advised`` leaves them."""
        flat = self.coefs.reshape(len(self.coefs), -1)
        used = flat[:, flat.any(axis=0)]
        used = used / np.maximum(np.abs(used).max(axis=0), 1e-300)
        stated = np.linalg.matrix_rank(used) if used.size else 0
        target = self.constants / (np.abs(self.constants).max() or 1.0)
        if stated == 0 or np.linalg.matrix_rank(np.column_stack([used, target])) > stated:
            raise OptionError("The restrictions are empty or contradict each other. Correct them.")
        effect, covariance, units = self._estimate_and_covariance(params, uncertainty, columns)
        statistic, rank = wald_statistic((effect - self.constants) / units, covariance)
        rank = int(min(rank, uncertainty.most_restrictions))
        if rank < stated:
            raise UnavailableError(
                f"The covariance supports only {rank} of these {stated} restrictions. Test fewer, "
                "or use more clusters, draws or replicates; ks_test suits many quantiles."
            )
        labels = self.labels()
        null = ", ".join(labels[:4]) + (f" and {len(labels) - 4} more" if len(labels) > 4 else "")
        if uncertainty.corrected and np.isfinite(covariance).all():
            parts, own = self._parts(uncertainty, columns, units)
            # An estimate's share is the statistic that an error of its own size would give.
            df = joint_df((_whiten(parts.T, covariance) ** 2).sum(axis=1), own, rank)
            clusters = uncertainty.cluster_count
            test = corrected_wald_outcome("Wald test", null, statistic, rank, df, clusters)
        else:
            test = wald_outcome("Wald test", null, statistic, rank, uncertainty.common_df)
        if rank < 2 or not uncertainty.cluster_count or not np.isfinite(covariance).all():
            return test
        plain = self._estimate_and_covariance(params, uncertainty, columns, unclustered=True)[1]
        # A clustered covariance may have its rank only by rounding and noise.
        if least_variance_ratio(covariance, plain) < _LEAST_RATIO:
            raise UnavailableError(
                "The clustered covariance of these restrictions is singular, or nearly so. That "
                "happens when the terms tested are dummies of the clusters, or vary within one "
                "cluster only. Test fewer, or use finer clusters or cov_type='robust'."
            )
        if test.df_denom is None:
            announce(advised(many_restrictions(rank, uncertainty.cluster_count)))
        return test

    def _parts(
        self, uncertainty: Uncertainty, columns: IntArray, units: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return coefficients times standard errors for the estimates that enter, and their df."""
        used = self.coefs.any(axis=0)
        parts = self.coefs[:, used] * uncertainty.std_errors[:, columns][used] / units[:, None]
        return parts, uncertainty.df[:, columns][used]

    def _estimate_and_covariance(
        self,
        params: FloatArray,
        uncertainty: Uncertainty,
        columns: IntArray,
        unclustered: bool = False,
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the left-hand sides, their covariance in units of their own, and those units."""
        terms = np.flatnonzero(self.coefs.any(axis=(0, 2)))
        used = np.flatnonzero(self.coefs.any(axis=(0, 1)))
        coefs = self.coefs[:, terms][:, :, used].reshape(len(self.coefs), -1)
        term_units = uncertainty.units[terms]
        errors = uncertainty.std_errors[np.ix_(terms, columns[used])]
        covariance: FloatArray = (errors / term_units[:, None]) ** 2
        # One estimate needs no pass over the rows, and then agrees with the table to the last bit.
        plain = uncertainty.unclustered(terms, columns[used]) if unclustered else None
        if plain is not None:
            covariance = plain
        elif covariance.size != 1 or np.isnan(covariance).any():
            covariance = uncertainty.scaled_covariance(terms, columns[used])
        scaled = coefs * np.repeat(term_units, len(used))
        units = power_of_two(np.abs(scaled).max(axis=1, initial=0))
        scaled /= units[:, None]
        effect = coefs @ params[np.ix_(terms, columns[used])].ravel()
        return effect, scaled @ covariance @ scaled.T, units


@check(InferenceWarning)
def many_restrictions(count: int, clusters: int) -> Findings:
    """Warn that a chi-squared Wald test has too many restrictions for its clusters."""
    if count * _CLUSTERS_PER_RESTRICTION > clusters:
        yield Finding(
            f"With {count} restrictions and {clusters:,} clusters, the Wald test rejects too "
            "often.",
            "Test fewer at once.",
            Advice("; {cures} suits many quantiles.", Cure("ks_test", member="ks_test")),
        )


def wald_statistic(gap: FloatArray, covariance: FloatArray) -> tuple[float, int]:
    """Return the quadratic form of ``gap`` in the inverse covariance, and the covariance's rank."""
    if not np.isfinite(covariance).all():
        return np.nan, len(gap)
    whitened = _whiten(gap, covariance)
    return float((whitened**2).sum()), len(whitened)


def _whiten(gaps: FloatArray, covariance: FloatArray) -> FloatArray:
    """Return the last axis as uncorrelated combinations of variance one, as many as the rank."""
    scales = np.sqrt(np.maximum(covariance.diagonal(), 0))
    scales[scales == 0] = 1.0
    values, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    kept = values > 1e-12 * len(values)
    return np.asarray((gaps / scales) @ vectors[:, kept] / np.sqrt(values[kept]))


def least_variance_ratio(first: FloatArray, second: FloatArray) -> float:
    """Return the least ratio of two covariances' variances, over all linear combinations."""
    scales = np.sqrt(second.diagonal())
    scales = np.outer(scales, scales) + (second == 0)
    values, vectors = np.linalg.eigh(second / scales)
    kept = values > 1e-12 * len(values)
    whitener = vectors[:, kept] / np.sqrt(values[kept])
    return float(np.linalg.eigvalsh(whitener.T @ (first / scales) @ whitener).min(initial=np.inf))


def _at_quantiles(terms: Sequence[str], quantiles: FloatArray) -> list[str]:
    return [f"{term}[{q:.10g}]" for term in terms for q in quantiles]


def _symbols(terms: Sequence[str], quantiles: FloatArray) -> dict[str, Symbol]:
    """Return what each name that a restriction may use stands for."""
    places = [(term, place) for term in terms for place in range(len(quantiles))]
    symbols: dict[str, Symbol] = dict(zip(_at_quantiles(terms, quantiles), places, strict=True))
    return symbols | {term: (term, None) for term in terms}


def _expand(
    stated: Mapping[Symbol, float],
    terms: Sequence[str],
    wholes: Mapping[str, list[str]],
    count: int,
) -> Iterator[FloatArray]:
    """Yield the coefficients, as terms by quantiles, of all that one restriction stands for."""
    named = list(dict.fromkeys(name for name, _ in stated if len(wholes.get(name, ())) > 1))
    if len(named) > 1:
        raise OptionError(
            f"One restriction combines {list_names(named)}, which each have several columns. "
            f"Give each its own, as in '{named[0]} = 0, {named[1]} = 0', or name single columns."
        )
    is_bare = any(place is None for _, place in stated)
    for member in range(len(wholes[named[0]]) if named else 1):
        for each in range(count if is_bare else 1):
            coefs = np.zeros((len(terms), count))
            for (name, place), coef in stated.items():
                column = wholes.get(name, [name])[member if name in named else 0]
                coefs[terms.index(column), each if place is None else place] += coef
            yield coefs


def _respell_keys(given: Mapping[Any, Any], terms: Sequence[str]) -> Mapping[Any, Any]:
    """Respell the names in a dict of restrictions, unless that would merge two of them."""
    spelt = {respell(key, terms) if isinstance(key, str) else key: given[key] for key in given}
    return spelt if len(spelt) == len(given) else given


def _relabel(match: re.Match[str], terms: Sequence[str]) -> str:
    """Write ``[.50]`` as ``[0.5]``, unless the brackets are part of a term's name."""
    if match.string[: match.end()].endswith(tuple(term for term in terms if term.endswith("]"))):
        return match[0]
    return f"[{float(match[1]):.10g}]"


def _unknown_level(given: str, terms: Sequence[str]) -> str | None:
    """Return a name such as ``C(g)[T.9]``, whose term exists and whose level does not."""
    for term in whole_terms(name for name in terms if name.endswith("]")):
        for found in re.finditer(rf"(?<![\w:]){re.escape(term)}(\[[^\]]*\])(?!:)", given):
            if found[0] not in terms and not _AT_QUANTILE.fullmatch(found[1]):
                return found[0]
    return None


def _read(
    given: Any, names: list[str], terms: Sequence[str], quantiles: FloatArray
) -> tuple[FloatArray, FloatArray]:
    import patsy

    if isinstance(given, str) and not given.strip():
        raise OptionError(f"The restrictions are empty. Write one, such as '{terms[-1]} = 0'.")
    try:
        with np.errstate(all="ignore"):
            constraint = patsy.DesignInfo(names).linear_constraint(given)
    except (patsy.PatsyError, ValueError, TypeError, OverflowError, RecursionError) as error:
        advice = f"The terms are {list_names(terms, 12)}."
        if isinstance(given, str):
            longest_first = sorted(names, key=len, reverse=True)
            known = "|".join(rf"(?<!\w){re.escape(name)}(?!\w)" for name in longest_first)
            rest = re.sub(known, " ", given)
            if level := _unknown_level(given, terms):
                advice = f"{level!r} is not a column. {suggest(level, terms)}"
            elif unknown := re.search(r"(?<![\w.])[^\W\d]\w*(\([^()]*\))?", rest):
                advice = f"{unknown[0]!r} is not a term. {suggest(unknown[0], terms)}"
            elif "[" in rest:
                advice = f"The fitted quantiles are {', '.join(f'{q:g}' for q in quantiles)}."
        reason = getattr(error, "message", str(error))
        raise OptionError(f"Cannot read the restrictions {given!r}: {reason}. {advice}") from None
    if not (np.isfinite(constraint.coefs).all() and np.isfinite(constraint.constants).all()):
        raise OptionError(
            f"The restrictions {given!r} hold a number that is not finite. Check for a division by "
            "zero or a missing value."
        )
    return constraint.coefs, constraint.constants.ravel()


def combination_errors(
    uncertainty: Uncertainty, loadings: FloatArray, columns: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Return the errors and df of ``loadings @ params``, as rows by the quantiles ``columns``.

    The combination g'b has the variance g'Vg. An estimate that is NaN, or whose error is, spoils
    only the combinations that depend on it.
    """
    errors = np.full((len(loadings), len(columns)), np.nan)
    df = np.full(errors.shape, float(uncertainty.common_df))
    for position, column in enumerate(columns):
        known = np.isfinite(uncertainty.std_errors[:, column])
        if not known.any():
            continue
        covariance = uncertainty.scaled_covariance(np.flatnonzero(known), np.array([column]))
        units = uncertainty.units[known]
        for rows in row_blocks(len(loadings), len(known)):
            scaled = loadings[rows][:, known] * (units / units.max())
            variances = ((scaled @ covariance) * scaled).sum(axis=1)
            errors[rows, position] = units.max() * np.sqrt(np.maximum(variances, 0))
            if uncertainty.corrected:
                parts = scaled**2 * covariance.diagonal()
                df[rows, position] = combination_df(parts, variances, uncertainty.df[known, column])
        errors[(loadings[:, ~known] != 0).any(axis=1), position] = np.nan
    return errors, df
