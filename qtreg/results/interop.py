"""What statsmodels' ``summary_col`` and maketables look for in results."""

import copy
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import pandas as pd

from qtreg.errors import UnavailableError
from qtreg.results.record import Description, Record


class AbsentModelError(UnavailableError, AttributeError):
    """A member of a model that a saved file does not hold."""


class SavedModel:
    """The names and formula of the model behind saved results."""

    def __init__(self, about: Description, terms: Sequence[str]) -> None:
        self._estimator, self.formula, self.nobs = about.estimator, about.formula, about.nobs
        self.endog_names, self.exog_names = about.outcome, list(terms)
        self.roles = SimpleNamespace(
            endogenous=list(about.endogenous),
            instruments=list(about.instruments),
            controls=list(about.controls),
        )

    def __getattr__(self, name: str) -> Any:
        raise AbsentModelError(
            f"model.{name} needs the data, which a saved results file does not hold. "
            "Fit the model again."
        )

    def __repr__(self) -> str:
        return f"<{self._estimator}: {self.formula or self.endog_names}, without its data>"


def with_param_names(model: Any, terms: Sequence[str]) -> Any:
    """Return the model, or a copy that names these terms if they are not its regressors.

    ``summary_col`` labels rows from the model, which a derived estimate shares with its parent.
    """
    if model.exog_names == list(terms):
        return model
    named = copy.copy(model)
    named.data = SimpleNamespace(param_names=list(terms))
    return named


class MaketablesPlugin:
    """The plug-in attributes of maketables. Several quantiles give a row for each."""

    _record: Record
    to_frame: Any

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        wide, narrow = self.to_frame(0.05), self.to_frame(0.1)
        names = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
        table = wide.rename(columns={**names, "lower": "ci95l", "upper": "ci95u"})
        table = table.assign(ci90l=narrow["lower"], ci90u=narrow["upper"])
        terms, quantiles = table.pop("term"), table.pop("q")
        if not terms.is_unique:
            terms = [f"{term}[{q:g}]" for term, q in zip(terms, quantiles, strict=True)]
        return table.set_axis(pd.Index(terms, name="Coefficient"))

    @property
    def __maketables_depvar__(self) -> str:
        return self._record.description.outcome

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._record.cov_type}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"q": "Quantile"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N"] if self.__maketables_stat__("q") is None else ["q", "N"]

    def __maketables_stat__(self, key: str) -> Any:
        quantiles = self.to_frame()["q"].dropna().unique()
        q = f"{quantiles[0]:g}" if len(quantiles) == 1 else None
        return {"N": self._record.description.nobs, "q": q}.get(key)
