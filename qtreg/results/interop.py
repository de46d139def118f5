"""What statsmodels' ``summary_col`` and maketables look for in results."""

import copy
import sys
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

from qtreg.errors import OptionError
from qtreg.results.record import Description, FittedModel, not_saved


class SavedModel:
    """The names and formula of the model behind saved results."""

    def __init__(self, about: Description, terms: Sequence[str]) -> None:
        self._estimator = about.estimator
        self.formula = about.formula
        self.nobs = about.nobs
        self.endog_names = about.outcome
        self.exog_names = list(terms)
        self.roles = SimpleNamespace(
            endogenous=list(about.endogenous),
            instruments=list(about.instruments),
            controls=list(about.controls),
        )

    def __getattr__(self, name: str) -> Any:
        raise not_saved(f"model.{name}")

    def __repr__(self) -> str:
        return f"<{self._estimator}: {self.formula or self.endog_names}, without its data>"


def with_param_names(model: FittedModel, terms: Sequence[str]) -> FittedModel:
    """Return the model, or a copy that names these terms if they are not its regressors.

    ``summary_col`` labels rows from the model, which a derived estimate shares with its parent.
    """
    if model.exog_names == list(terms):
        return model
    named: Any = copy.copy(model)
    named.data = SimpleNamespace(param_names=list(terms))
    return named


def refuse_summary_col() -> None:
    """Say what to pass, if it is ``summary_col`` that reads the calling property.

    It has no hook for results with several columns, and would fail on the shape of an array.
    """
    reader = sys._getframe(2)
    if reader.f_globals.get("__name__") == "statsmodels.iolib.summary2":
        raise OptionError(
            "summary_col takes one quantile in each column, and these results were fitted with a "
            "list of q. Pass list(results), or [*first, *second] for several, or use "
            "qtreg.compare(results)."
        )
