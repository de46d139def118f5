"""The container of a results file: a zip archive of one JSON document and NumPy arrays."""

import io
import json
import math
import os
import secrets
import shutil
import stat
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from qtreg._version import __version__
from qtreg.errors import OptionError, ResultsFileError

FORMAT = "qtreg-results"
# Format 2 adds each estimate's degrees of freedom, which a reader of format 1 would pass over.
VERSION = 2
_DOCUMENT = "results.json"
# Only a document up to this size is compressed, so reading can refuse a file that swells further.
MAX_INFLATED = 2**22


def write(path: Any, content: Any, arrays: Mapping[str, np.ndarray]) -> None:
    """Replace the file at ``path`` in one step, or leave it as it was."""
    document = {"format": FORMAT, "version": VERSION, "qtreg": __version__, "content": content}
    text = json.dumps(document, indent=1, allow_nan=False)
    target = Path(os.path.realpath(_as_path(path)))
    partial = target.parent / f".qtreg-{secrets.token_hex(8)}.partial"
    try:
        _check_replaceable(target)
        with partial.open("xb") as file:
            # ZipInfo's fixed date makes equal results give equal bytes.
            with zipfile.ZipFile(file, "w") as archive:
                method = zipfile.ZIP_DEFLATED if len(text) <= MAX_INFLATED else zipfile.ZIP_STORED
                archive.writestr(zipfile.ZipInfo(_DOCUMENT), text, method)
                for name, array in arrays.items():
                    buffer = io.BytesIO()
                    np.save(buffer, array, allow_pickle=False)
                    archive.writestr(zipfile.ZipInfo(name), buffer.getvalue())
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        raise ResultsFileError(
            f"Cannot write {str(path)!r} ({error.strerror or error}). "
            "Name a file in a folder that exists and that you may write to."
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def read(path: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """Return a file's content and its arrays by name."""
    try:
        file = _as_path(path).open("rb")
    except OSError as error:
        raise ResultsFileError(
            f"Cannot read {str(path)!r} ({error.strerror or error}). Check the path; for a "
            "bundled data set call qtreg.datasets.load."
        ) from None
    with file, damage_reported(path):
        if file.read(2) != b"PK":
            raise _foreign(path)
        with zipfile.ZipFile(file) as archive:
            if _DOCUMENT not in archive.namelist():
                raise _foreign(path)
            _check_sizes(archive, os.fstat(file.fileno()).st_size)
            document = json.loads(_member(archive, _DOCUMENT))
            if document.get("format") != FORMAT:
                raise _foreign(path)
            if document["version"] > VERSION:
                raise ResultsFileError(
                    f"{str(path)!r} was written by a newer qtreg ({document.get('qtreg')}, format "
                    f"{document['version']}); this one reads formats up to {VERSION}. "
                    "Upgrade qtreg."
                )
            return document["content"], {
                name: _array(_member(archive, name))
                for name in archive.namelist()
                if name.endswith(".npy")
            }


@contextmanager
def damage_reported(path: Any) -> Iterator[None]:
    """Report whatever goes wrong in making sense of a file as damage to it."""
    try:
        yield
    except ResultsFileError:
        raise
    except Exception as error:
        raise ResultsFileError(
            f"{str(path)!r} is damaged ({type(error).__name__}: {error}). "
            "Restore it from a copy, or fit the model and save again."
        ) from error


def _check_replaceable(target: Path) -> None:
    """Refuse what opening for writing would respect, since renaming over it would not."""
    try:
        mode = target.stat().st_mode
    except FileNotFoundError:
        return
    if not stat.S_ISREG(mode):
        raise OSError("it is not an ordinary file")
    if not (mode & 0o222 and os.access(target, os.W_OK)):
        raise OSError("it is write-protected")


def _check_sizes(archive: zipfile.ZipFile, size: int) -> None:
    members = archive.infolist()
    # zipfile puts no bound on what the other methods unpack at a time.
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise ValueError("it is compressed by a method that qtreg does not use")
    if (total := sum(member.file_size for member in members)) > 2 * size + MAX_INFLATED:
        raise ValueError(f"its {size:,} bytes would unpack to {total:,}")


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Unpack no more than the size declared. Reaching it verifies the checksum."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size)


def _array(data: bytes) -> np.ndarray:
    """Read an array whose header asks for no more than the data hold."""
    stream = io.BytesIO(data)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError("an array is in an unknown format")
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    # An empty array takes no bytes, however long its other axes are.
    cells = math.prod(max(length, 1) for length in shape) * max(dtype.itemsize, 1)
    if dtype.kind not in "biufU" or cells > len(data) + MAX_INFLATED:
        raise ValueError(f"it cannot hold an array of {dtype} with the shape {shape}")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path):
        raise OptionError(f"path must be a file name or a pathlib.Path, not {path!r}.")
    return Path(os.path.expanduser(os.fsdecode(path)))


def _foreign(path: Any) -> ResultsFileError:
    return ResultsFileError(
        f"{str(path)!r} is not a qtreg results file, or is damaged. qtreg.load opens what "
        "results.save() wrote."
    )
