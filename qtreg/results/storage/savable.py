"""``save`` and ``load``, and the mapping between values and a file's JSON."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, ClassVar, Self

import numpy as np

from qtreg import errors
from qtreg._options import strict_keywords
from qtreg.errors import Note, QtregWarning, ResultsFileError
from qtreg.inference.confidence_set import ConfidenceSet
from qtreg.results.record import Description
from qtreg.results.storage import archive
from qtreg.results.storage.field_types import check_fields

# A file can ask for these classes and for the kinds of results, and for nothing else.
_VALUES: dict[str, Any] = {"description": Description, "note": Note, "set": ConfidenceSet}
_TAGS = {cls: tag for tag, cls in _VALUES.items()}
_KINDS: dict[str, type["Savable"]] = {}


class Savable(ABC):
    """Results that ``qtreg.load`` can open again.

    A file names its kind of results by ``_kind``, which is the class's name unless the class sets
    it. Once released, a kind and the keys of its state must stay readable: a class that is renamed
    sets ``_kind`` to its old name, and a key that is added needs a default.
    """

    _kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A user's subclass saves as the kind that it extends.
        if cls.__module__.startswith("qtreg."):
            cls._kind = vars(cls).get("_kind", cls.__name__)
            _KINDS[cls._kind] = cls

    @strict_keywords
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results to a file that ``qtreg.load`` opens, in this release or a later one.

        The file holds no row-level data and no pickle. It appears whole or not at all.

        Parameters
        ----------
        path : str or path
            Used as given; ``.qtreg`` is the customary ending. An existing file is replaced.
        """
        arrays: dict[str, np.ndarray] = {}
        archive.write(path, _encode(self, arrays), arrays)

    @abstractmethod
    def _to_saved(self) -> Mapping[str, Any]:
        """Return the state to save, which holds nothing row by row.

        Values may be None, numbers, strings, arrays, a ``Description``, ``Note`` or
        ``ConfidenceSet``, other ``Savable`` results, and lists, tuples and str-keyed dicts of them.
        """

    @classmethod
    @abstractmethod
    def _from_saved(cls, state: Mapping[str, Any]) -> Self:
        """Rebuild results from what ``_to_saved`` returned."""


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
        return {_TAGS[type(value)]: each({f.name: getattr(value, f.name) for f in fields(value)})}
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
        case "results" if body["kind"] not in _KINDS:
            raise ResultsFileError(
                f"The file holds results of kind {body['kind']!r}, which only a newer qtreg "
                "knows. Upgrade qtreg."
            )
        case "results":
            results = _KINDS[body["kind"]]._from_saved(each(body["state"]))
            for part in filter(is_dataclass, vars(results).values()):
                check_fields(part)
            return results
    return _VALUES[tag](**each(body))
