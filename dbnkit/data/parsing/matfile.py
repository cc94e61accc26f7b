"""MATLAB files as NASA's DASHlink serves them: one struct to a channel, each at its own rate."""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dbnkit.errors import DataError

_HEADER_BYTES = 128
_COMPRESSED = 15


class Channel(NamedTuple):
    """A channel's samples with time first, and its rate in hertz if it has one of its own."""

    data: np.ndarray
    rate: float | None = None
    unit: str = ""


def read_mat(content: bytes, check_size: Callable[[int], None]) -> dict[str, Channel]:
    """The structs with `data` and `Rate` in a file or, if it has none, its numeric arrays.

    `check_size` is given the number of unpacked bytes before they are unpacked.
    """
    import scipy.io

    if content.startswith(b"MATLAB 7.3"):
        raise DataError("This is a MATLAB 7.3 file. Save it again with the flag -v7.")
    check_size(_unpacked_size(content))
    variables = scipy.io.loadmat(io.BytesIO(content))
    arrays = {name: v for name, v in variables.items() if isinstance(v, np.ndarray) and v.size}

    channels = {
        name: _channel(name, array.flat[0])
        for name, array in arrays.items()
        if {"data", "Rate"}.issubset(array.dtype.names or ())
    }
    channels = channels or {
        name: Channel(array.squeeze())
        for name, array in arrays.items()
        if array.dtype.kind in "biuf" and array.size > 1
    }
    if not channels:
        raise DataError("It holds no channels. Save vectors, or structs with data and Rate.")
    return channels


def _channel(name: str, fields: np.void) -> Channel:
    data, rate = np.ravel(fields["data"]), np.ravel(fields["Rate"])
    numeric = data.dtype.kind in "biuf" and rate.dtype.kind in "iuf" and rate.size == 1
    if not numeric or not 0 < rate[0] < np.inf:
        raise DataError(f"The channel {name!r} needs numeric data and a positive Rate. Mend it.")
    unit = np.ravel(fields["Units"]) if "Units" in (fields.dtype.names or ()) else ()
    native = data.astype(data.dtype.newbyteorder("="), copy=False)
    return Channel(native, float(rate[0]), "".join(map(str, unit)).strip())


def _unpacked_size(content: bytes) -> int:
    """Add up the sizes that the variables state, and refuse a file that ends inside one."""
    order = {b"IM": "<", b"MI": ">"}.get(content[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if order is None:
        raise DataError("This is no MATLAB file of version 5 to 7. Download or save it again.")
    total, at = 0, _HEADER_BYTES
    while at < len(content):
        kind, size = struct.unpack(f"{order}II", content[at : at + 8].ljust(8, b"\xff"))
        start, at = at + 8, at + 8 + size
        if at > len(content):
            raise DataError("The MATLAB file is cut off. Download it again.")
        if kind == _COMPRESSED:
            tag = zlib.decompressobj().decompress(memoryview(content)[start:at], 8)
            size = struct.unpack(f"{order}II", tag)[1]
        total += size
    return total
