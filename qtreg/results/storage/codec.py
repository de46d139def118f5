"""``save`` and ``load``, and the mapping between values and a file's JSON."""

import math
import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

import numpy as np

from qtreg import errors
from qtreg._notes import Note
from qtreg._options import strict_keywords
from qtreg.errors import QtregWarning, ResultsFileError
from qtreg.inference.confidence_set import ConfidenceSet
from qtreg.results.record import Description
from qtreg.results.storage import archive
from qtreg.results.storage.extras import check_fields
from qtreg.results.storage.migrations import complete_note

# A file can ask for these classes and for the kinds of results, and for nothing else.
_VALUES: dict[str, Any] = {"description": Description, "note": Note, "set": ConfidenceSet}
_TAGS = {cls: tag for tag, cls in _VALUES.items()}
# Fields that a file names otherwise than the code does.
_FILE_NAMES = {"header": "facts"}
_FIELD_NAMES = {saved: name for name, saved in _FILE_NAMES.items()}
KINDS: dict[str, type["Savable"]] = {}


@runtime_checkable
class Savable(Protocol):
    """What a file needs of results; see ``BaseResults``."""

    _kind: ClassVar[str]
    _record: Any

    def _to_saved(self) -> Mapping[str, Any]: ...

    @classmethod
    def _from_saved(cls, state: Mapping[str, Any]) -> Self: ...


def save(results: Savable, path: str | os.PathLike[str]) -> None:
    """Write results to a file, whole or not at all."""
    arrays: dict[str, np.ndarray] = {}
    archive.write(path, _encode(results, arrays), arrays)


@strict_keywords
def load(path: str | os.PathLike[str]) -> Any:
    """Open results that ``save`` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    results
        Of the class that was saved. Tables, intervals, bands, tests and plots work; what needs the
        data, such as ``predict``, raises ``UnavailableError``.

    Raises
    ------
    ResultsFileError
        If the file is absent, damaged, or in a newer format.

    See Also
    --------
    qtreg.datasets.load : Open a bundled data set.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("engel")
    >>> results = qtreg.QuantReg.from_formula("foodexp ~ income", data).fit([0.25, 0.75])
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     results.save(f"{folder}/engel.qtreg")
    ...     loaded = qtreg.load(f"{folder}/engel.qtreg")
    >>> loaded.params.equals(results.params)
    True
    """
    content, arrays = archive.read(path)
    with archive.damage_reported(path):
        return _decode({"results": content["results"]}, arrays)


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Return strict JSON. What JSON lacks becomes an object whose one key names the type."""

    def each(items: Mapping[str, Any]) -> dict[str, Any]:
        return {key: _encode(item, arrays) for key, item in items.items()}

    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, list | tuple):
        items = [_encode(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {"dict": each(value)}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufU":
        name = f"{len(arrays)}.npy"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, type) and issubclass(value, QtregWarning):
        return {"warning": next(c.__name__ for c in value.__mro__ if c.__name__ in errors.__all__)}
    if type(value) in _TAGS:
        saved = [field.name for field in fields(value) if field.metadata.get("saved", True)]
        state = {_FILE_NAMES.get(name, name): getattr(value, name) for name in saved}
        return {_TAGS[type(value)]: each(state)}
    if isinstance(value, Savable):
        return {"results": {"kind": value._kind, "state": each(value._to_saved())}}
    raise TypeError(f"A results file cannot hold a value of type {type(value).__name__}.")


def _decode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    def each(items: Mapping[str, Any]) -> dict[str, Any]:
        return {key: _decode(item, arrays) for key, item in items.items()}

    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, body),) = value.items()
    match tag:
        case "float":
            return float(body)
        case "tuple":
            return tuple(_decode(item, arrays) for item in body)
        case "dict":
            return each(body)
        case "array":
            # One use each, or a small file could have the same array unfolded without end.
            return arrays.pop(body)
        case "warning":
            return getattr(errors, body) if body in errors.__all__ else QtregWarning
        case "results" if body["kind"] not in KINDS:
            raise ResultsFileError(
                f"The file holds results of kind {body['kind']!r}, which only a newer qtreg "
                "knows. Upgrade qtreg."
            )
        case "results":
            results = KINDS[body["kind"]]._from_saved(each(body["state"]))
            check_fields(results._record)
            return results
        case "note":
            return Note(**complete_note(each(body)))
    return _VALUES[tag](**{_FIELD_NAMES.get(key, key): item for key, item in each(body).items()})
