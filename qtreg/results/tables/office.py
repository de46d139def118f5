"""What Excel and Word files share: an optional package, and a place to write to."""

import importlib.util
import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from qtreg.errors import OptionError, ResultsFileError


def require(module: str, package: str, extra: str) -> None:
    """Say how to install the package behind ``to_excel`` or ``to_docx``, if it is missing."""
    if importlib.util.find_spec(module) is None:
        raise OptionError(
            f"to_{extra} needs {package}, from the extra qtreg[{extra}]. Run: pip install {package}"
        )


def write(path: Any, suffix: str, save: Callable[[IO[bytes]], object]) -> None:
    """Write what ``save`` makes to a path or a binary file, once it is complete."""
    is_file = isinstance(path, io.IOBase) and not isinstance(path, io.TextIOBase)
    if not is_file and not isinstance(path, str | os.PathLike):
        raise OptionError(
            f"path must be a name such as 'table{suffix}' or a binary file, not {path!r}."
        )
    if not is_file and Path(path).suffix.lower() != suffix:
        raise OptionError(
            f"{os.fspath(path)!r} must end in {suffix}, or other programs will not open it."
        )
    buffer = io.BytesIO()
    save(buffer)
    try:
        if is_file:
            path.write(buffer.getvalue())
        else:
            Path(path).expanduser().write_bytes(buffer.getvalue())
    except OSError as error:
        raise ResultsFileError(
            f"Cannot write {str(path)!r} ({error.strerror or error}). Name a file in a folder that "
            "exists and that you may write to, and close it in any other program."
        ) from None
