"""The reference data sets, which are not part of the project."""

import os
from pathlib import Path

import pandas as pd

PENSION_CONTROLS = "inc + age + fsize + educ + marr + twoearn + db + pira + hown"
DECILES = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]


class MissingError(Exception):
    """A peer or a data set is absent, so a measurement is skipped."""


def read(name: str) -> pd.DataFrame:
    """Read a file from ``$QTREG_REFERENCE_DATA`` or ``../shared/data``."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    path = Path(os.environ.get("QTREG_REFERENCE_DATA", default)) / name
    if not path.exists():
        raise MissingError(f"{name} not found; set QTREG_REFERENCE_DATA")
    return pd.read_csv(path)
