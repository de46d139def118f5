"""The first stage of some results, as a data frame and as a table of their summary."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from qtreg.errors import NotApplicableError, NotSavedError
from qtreg.results.record import Record
from qtreg.results.tables.table import Table


def first_stage_frame(record: Record[Any, Any]) -> pd.DataFrame:
    """Return one row for each endogenous term, or say why there is none."""
    about = record.description
    if not about.endogenous:
        raise NotApplicableError("These results have no first_stage: they have no endogenous term.")
    if record.first_stage is None:
        raise NotSavedError("The file of these results holds no first_stage. Fit the model again.")
    return pd.DataFrame(asdict(record.first_stage), index=list(about.endogenous))


def has_first_stage(record: Record[Any, Any]) -> bool:
    """Say whether there is a first stage to show, which needs an excluded instrument."""
    if record.first_stage is None:
        return False
    about = record.description
    is_perfect = np.isinf(record.first_stage.f_statistic).all()
    return not (about.instruments == about.endogenous and is_perfect)


def first_stage_tables(record: Record[Any, Any], names: Mapping[str, str]) -> list[Table]:
    """Return the summary's table if there is one, with some terms under other ``names``."""
    if not has_first_stage(record):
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
        for row in first_stage_frame(record).itertuples()
    ]
    width = len(headings) - (len(rows) == 1)
    return [Table("First stage", headings[:width], [row[:width] for row in rows])]
