"""A ``Record`` as the plain values that a file holds. The keys here are part of the format."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qtreg._typing import IntArray
from qtreg.inference.estimate import Estimate
from qtreg.inference.level_effects import LevelEffects
from qtreg.inference.outcomes import FirstStageTable
from qtreg.results.record import FitStatistics, Record
from qtreg.results.storage import covariance, extras

_PLAIN = ("description", "terms", "scalar", "cov_type")


def pack(record: Record[Estimate, object], columns: IntArray) -> dict[str, Any]:
    """Return the record without its data, and with the covariance at the given quantiles."""
    table = record.first_stage
    first_stage = {} if table is None else {"first_stage": extras.pack(table)}
    factors = [_pack_effects(each) for each in record.fixed_effects]
    return {
        **pack_statistics(record.statistics),
        **({"fixed_effects": factors} if factors else {}),
        **{name: getattr(record, name) for name in _PLAIN},
        "cov_facts": record.cov_header,
        "cov_notes": record.cov_notes,
        "quantiles": record.quantiles,
        "params": record.params,
        "converged": record.converged,
        "uncertainty": covariance.pack(record.uncertainty, columns),
        "extras": {**first_stage, **extras.pack(record.extras)},
    }


def pack_statistics(statistics: FitStatistics | None) -> dict[str, Any]:
    """Return the key of a linear fit's statistics, which other results and older files lack."""
    return {} if statistics is None else {"statistics": extras.pack(statistics)}


def unpack(state: Mapping[str, Any], extras_type: type[Any] | None) -> Record[Any, Any]:
    """Rebuild a record. Reshaping fails if the parts do not belong together."""
    shape = len(state["terms"]), len(state["quantiles"])
    tables = dict(state["extras"])
    first_stage = tables.pop("first_stage", None)
    if first_stage is not None:
        first_stage = extras.unpack(first_stage, FirstStageTable)
        extras.require_length(first_stage, len(state["description"].endogenous))
    statistics = None
    if "statistics" in state:
        statistics = extras.unpack(state["statistics"], FitStatistics)
        if statistics.pseudo_r2 is not None:
            extras.require_shape("pseudo_r2", statistics.pseudo_r2, shape[1])
    params = state["params"].reshape(shape)
    uncertainty = covariance.unpack(state["uncertainty"], shape)
    uncertainty.estimated = ~np.isnan(params)
    return Record(
        **{name: state[name] for name in _PLAIN},
        cov_header=state["cov_facts"],
        cov_notes=state["cov_notes"],
        quantiles=state["quantiles"].reshape(shape[1]),
        params=params,
        converged=state["converged"].reshape(shape[1]),
        uncertainty=uncertainty,
        extras=extras.unpack(tables, extras_type),
        first_stage=first_stage,
        statistics=statistics,
        fixed_effects=tuple(
            _unpack_effects(each, shape[1]) for each in state.get("fixed_effects", ())
        ),
    )


def _pack_effects(effects: LevelEffects) -> dict[str, Any]:
    """Return one factor, with a list of labels for each of the columns that it crosses."""
    levels = effects.levels
    columns = [_pack_labels(levels.get_level_values(j)) for j in range(levels.nlevels)]
    return {"term": effects.term, "columns": columns, "values": effects.values}


def _unpack_effects(state: Mapping[str, Any], quantiles: int) -> LevelEffects:
    """Rebuild one factor. Reshaping fails if the parts do not belong together."""
    columns = [_unpack_labels(each) for each in state["columns"]]
    levels = columns[0] if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)
    return LevelEffects(str(state["term"]), levels, state["values"].reshape(len(levels), quantiles))


def _pack_labels(labels: pd.Index) -> dict[str, Any]:
    """Keep numbers, flags, dates and text as they are, and write any other label as text."""
    name = str(labels.name)
    if isinstance(labels, pd.DatetimeIndex):
        zone = None if labels.tz is None else str(labels.tz)
        in_utc = (labels if zone is None else labels.tz_convert(None)).to_numpy()
        return {"name": name, "labels": in_utc.astype(str), "dates": True, "zone": zone}
    if labels.dtype.kind in "biuf":
        return {"name": name, "labels": np.array(labels.tolist())}
    plain = [each if isinstance(each, int | float | str) else str(each) for each in labels]
    return {"name": name, "labels": plain}


def _unpack_labels(state: Mapping[str, Any]) -> pd.Index:
    if not state.get("dates"):
        return pd.Index(state["labels"], name=state["name"])
    dates = pd.DatetimeIndex(state["labels"].astype("datetime64"), name=state["name"])
    return dates if state["zone"] is None else dates.tz_localize("UTC").tz_convert(state["zone"])
