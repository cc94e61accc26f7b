"""The container of a model file: a zip of one JSON document and its arrays, as .npy files."""

from __future__ import annotations

import io
import json
import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from dbnkit.atomic import replacing
from dbnkit.errors import ModelFileError
from dbnkit.memory import out_of_memory

FORMAT = 1
MAX_UNPACKED = 4 * 2**30
MAX_DOCUMENT = 256 * 2**20

_DOCUMENT = "model.json"
_ARRAY = "$array"


def write(path: Path, document: dict[str, Any]) -> None:
    """Write a tree of JSON values and NumPy arrays. The same tree gives the same bytes."""
    members: dict[str, bytes] = {}

    def set_aside(array: Any) -> dict[str, str]:
        name, buffer = f"arrays/{len(members)}.npy", io.BytesIO()
        np.save(buffer, np.asarray(array, order="C"), allow_pickle=False)
        members[name] = buffer.getvalue()
        return {_ARRAY: name}

    text = json.dumps({"dbnkit_format": FORMAT, **document}, default=set_aside, indent=1)
    with replacing(path) as (draft,), zipfile.ZipFile(draft, "w") as archive:
        for name, content in {_DOCUMENT: text.encode(), **members}.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def read(path: Path) -> dict[str, Any]:
    """The tree that `write` was given."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _unpack(archive, path)
        except ModelFileError:
            raise
        except (zipfile.BadZipFile, zlib.error, *_MALFORMED) as error:
            raise damaged(path, error) from None


def damaged(path: Path, cause: Exception) -> ModelFileError | MemoryError:
    """The error for a file that could not be opened. It is not to blame if memory ran out."""
    if out_of_memory(cause):
        return MemoryError(f"Out of memory while opening {path}.")
    return ModelFileError(
        f"{path} is not a dbnkit model file, or is truncated or corrupt ({cause}). "
        "Copy it again, or fit the model anew."
    )


# What zipfile, json and NumPy raise for bytes that make no sense.
_MALFORMED = (EOFError, KeyError, OSError, RuntimeError, SyntaxError, TypeError, ValueError)


def _unpack(archive: zipfile.ZipFile, path: Path) -> dict[str, Any]:
    unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > MAX_UNPACKED or archive.getinfo(_DOCUMENT).file_size > MAX_DOCUMENT:
        raise ModelFileError(
            f"{path} unpacks to {unpacked:,} bytes. The limit is {MAX_UNPACKED:,}, of which "
            f"{MAX_DOCUMENT:,} may be JSON."
        )
    text = archive.read(_DOCUMENT)
    version = json.loads(text)["dbnkit_format"]
    if version > FORMAT:
        raise ModelFileError(
            f"{path} has format {version}, from a newer dbnkit; this one reads up to format "
            f"{FORMAT}. Upgrade dbnkit."
        )
    if version != FORMAT:
        raise ValueError(f"there is no format {version}")
    arrays: dict[str, np.ndarray] = {}

    def fetch(node: dict[str, Any]) -> Any:
        if _ARRAY not in node:
            return node
        if node[_ARRAY] not in arrays:
            arrays[node[_ARRAY]] = _parse_array(archive.read(node[_ARRAY]))
        return arrays[node[_ARRAY]]

    return json.loads(text, object_hook=fetch)


def _parse_array(content: bytes) -> np.ndarray:
    """A .npy file of numbers. Its header is believed only if the bytes are really there."""
    buffer = io.BytesIO(content)
    np.lib.format.read_magic(buffer)
    shape, _, dtype = np.lib.format.read_array_header_1_0(buffer)
    if (
        dtype.kind not in "biuf"
        or math.prod(shape) * dtype.itemsize != len(content) - buffer.tell()
    ):
        raise ValueError("an array does not match its header")
    return np.load(io.BytesIO(content), allow_pickle=False)
