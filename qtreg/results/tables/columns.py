"""The results handed to ``compare``, read into the columns of a table."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qtreg._notes import Note
from qtreg.errors import OptionError
from qtreg.results.base import BaseResults
from qtreg.results.point import Results
from qtreg.results.tables.numbers import Cell
from qtreg.results.tables.table import numeral, user_text
from qtreg.results.terms import fixed_effects, shared_spellings


class Strength(NamedTuple):
    """The first-stage statistics of one endogenous term."""

    f_statistic: float
    conditional_f: float


@dataclass(frozen=True)
class Column:
    """One column's estimates, by term and then by quantile. A mean has the quantile None.

    Attributes
    ----------
    model
        The place of its results among those compared.
    """

    results: Any
    model: int
    group: str
    heading: str
    cells: Mapping[str, Mapping[float | None, Cell]]
    header: Mapping[str, str]
    effects: tuple[str, ...] = ()
    warnings: tuple[Note, ...] = ()
    axis: str = "q"
    axis_label: str = "Quantile"
    fixed_effects: Mapping[str, str] = field(default_factory=dict)
    first_stage: Mapping[str, Strength] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The name of its model, or else its heading."""
        return self.group or self.heading

    @property
    def is_ours(self) -> bool:
        """Whether the results are from this package."""
        return isinstance(self.results, Results)

    @property
    def quantiles(self) -> list[float | None]:
        """The quantiles in the order fitted."""
        return list(next(iter(self.cells.values())))


def read_columns(given: Any, across: str | None) -> list[Column]:
    """Return a column for each of the results, or for each of their quantiles."""
    named: list[tuple[str, Any]]
    if isinstance(given, Mapping):
        named = [(user_text(name), results) for name, results in given.items()]
    elif isinstance(given, list | tuple | Iterator):
        named = [(f"({number})", results) for number, results in enumerate(given, start=1)]
    else:
        named = [("", given)]
    if not named:
        raise OptionError("There is nothing to compare. Pass results, as in {'IVQR': results}.")
    spread = across == "quantiles" or (across is None and len(named) == 1)
    columns = []
    for model, (name, results) in enumerate(named):
        if not isinstance(results, Results):
            columns.append(_read_foreign(model, name, results))
        elif spread and results.q is not None and (len(results) > 1 or not name):
            columns += [_read(model, name, f"{one._axis} = {one.q:g}", one) for one in results]
        else:
            columns.append(_read(model, "", name or results._record.description.estimator, results))
    return _spelt_alike(columns)


def _spelt_alike(columns: list[Column]) -> list[Column]:
    """Give each term one name in all columns, so that ``a:b`` and ``b:a`` share a row."""
    models = {column.model: column for column in columns}.values()
    terms = shared_spellings(dict.fromkeys([*each.cells, *each.first_stage]) for each in models)
    factors = shared_spellings(each.fixed_effects for each in models)
    return [
        replace(
            column,
            cells={terms[name]: cells for name, cells in column.cells.items()},
            effects=tuple(terms[name] for name in column.effects),
            first_stage={terms[name]: each for name, each in column.first_stage.items()},
            fixed_effects={factors[name]: size for name, size in column.fixed_effects.items()},
        )
        for column in columns
    ]


def _read(model: int, group: str, heading: str, results: Results) -> Column:
    record = results._record
    about = record.description
    quantiles = [None if np.isnan(q) else round(q, 10) for q in results._quantiles.tolist()]
    converged = record.converged[results._columns].tolist()
    arrays = (results.params, results.bse, results.pvalues)
    numbers = np.reshape(arrays, (3, len(record.terms), -1)).swapaxes(0, 1).tolist()
    cells = {
        term: dict(zip(quantiles, map(Cell, *parts, converged), strict=True))
        for term, parts in zip(record.terms, numbers, strict=True)
    }
    header = {"Dep. variable": about.outcome, "Model": about.estimator}
    header |= {"Observations": _count(about.nobs), "Weights": about.weights or ""}
    header |= {key: value for key, value in record.cov_header if key in ("Covariance", "Clusters")}
    if (
        len(quantiles) == 1
        and quantiles[0] is not None
        and heading != f"{results._axis} = {results.q:g}"
    ):
        header[results._axis_label] = f"{quantiles[0]:g}"
    effects = tuple(term for term in about.endogenous if term in record.terms)
    warnings = tuple(note for note in record.notes if note.category)
    return Column(
        results,
        model,
        group,
        heading,
        cells,
        header,
        effects=effects,
        warnings=warnings,
        axis=results._axis,
        axis_label=results._axis_label,
        fixed_effects=fixed_effects(about),
        first_stage=_strengths(results),
    )


def _strengths(results: Results) -> dict[str, Strength]:
    if not results._record.has_first_stage:
        return {}
    statistics = results.first_stage[list(Strength._fields)]
    return {term: Strength(*numbers) for term, *numbers in statistics.itertuples()}


def _count(number: float) -> str:
    return numeral(f"{int(number):,}", int(number))


def _read_foreign(place: int, name: str, results: Any) -> Column:
    """Read the results of statsmodels or linearmodels."""
    params = getattr(results, "params", None)
    pvalues = getattr(results, "pvalues", None)
    errors = getattr(results, "bse" if hasattr(results, "bse") else "std_errors", None)
    if not all(isinstance(part, pd.Series) for part in (params, errors, pvalues)):
        cure = "Pass what a model's fit() returns; other packages' results need named parameters."
        kind = f"a {type(results).__name__}"
        if isinstance(results, BaseResults):
            kind = f"the results of {results._record.description.estimator}"
            cure = "These results have no point estimate; use their summary() or conf_set()."
        raise OptionError(f"Cannot compare {name or 'the results'!r}, {kind}. {cure}")
    q = getattr(results, "q", None)
    model = getattr(results, "model", None)
    outcomes = getattr(getattr(model, "dependent", None), "cols", [""])
    table = pd.concat([params, errors, pvalues], axis=1)
    cells = {str(term): {q: Cell(b, se, p)} for term, b, se, p in table.itertuples()}
    header = {
        "Dep. variable": str(getattr(model, "endog_names", outcomes[0])),
        "Model": "" if model is None else type(model).__name__,
        "Quantile": "" if q is None else f"{q:g}",
        "Observations": _count(results.nobs) if hasattr(results, "nobs") else "",
        "Covariance": str(getattr(results, "cov_type", "")),
    }
    clusters = getattr(results, "n_groups", None)
    if header["Covariance"] == "cluster" and clusters is not None:
        header["Clusters"] = " and ".join(f"{count:,}" for count in np.ravel(clusters))
    return Column(results, place, "", name or header["Model"], cells, header)
