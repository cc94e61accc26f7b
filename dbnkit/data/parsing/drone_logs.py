"""The logs of PX4 and ArduPilot: topics, each at its own times, with columns `topic.field`.

A log has thousands of fields. Only the topics of the usual channels are loaded, and those of the
columns that the options name. A second instance of a topic is `topic[1]`.
"""

from __future__ import annotations

import importlib
import io
import re
import tempfile
from collections import defaultdict
from contextlib import closing
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.frames import as_arrow
from dbnkit.data.parsing.table import Table
from dbnkit.data.recorders.catalogue import ARDUPILOT, PX4, Recorder
from dbnkit.errors import DataError

ULOG_START = b"ULog\x01\x125"
DATAFLASH_START = b"\xa3\x95\x80"

_Fields = dict[str, np.ndarray]
_Topics = dict[str, tuple[np.ndarray, _Fields]]  # each with its seconds

# PX4's navigation states whose numbers have kept their meaning from release to release.
_PX4_MODES = {0: "manual", 1: "altitude", 2: "position", 3: "mission", 4: "hold", 5: "return"}
_PX4_MODES |= {10: "acro", 12: "descend", 13: "terminate", 14: "offboard", 15: "stabilized"}
_PX4_MODES |= {17: "takeoff", 18: "land", 19: "follow", 20: "precision land", 21: "orbit"}


class _Guarded(io.BytesIO):
    """Stops pyulog, which can step back from the end of a damaged file for ever."""

    _returns = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        if whence == io.SEEK_CUR and self.tell() == len(self.getvalue()):
            self._returns += 1
            if self._returns > 100:
                raise EOFError("it ends in a damaged message")
        return super().seek(offset, whence)


def read_ulog(content: bytes, options: ReadOptions) -> Table:
    """A PX4 log, with the attitude also in degrees, and the flight mode also as a word."""
    log = _library("pyulog", "a PX4").ULog(_Guarded(content), sorted(_wanted(PX4, options)))
    topics: _Topics = {}
    for topic in log.data_list:
        fields, micros = dict(topic.data), topic.data["timestamp"]
        if not micros.any():
            continue
        if topic.name == "vehicle_attitude" and "q[0]" in fields:
            fields |= _euler_angles(*(fields[f"q[{at}]"].astype(np.float64) for at in range(4)))
        if topic.name == "vehicle_status" and "nav_state" in fields:
            fields["mode"] = _named(fields["nav_state"], _PX4_MODES)
        # A topic's first message may date from long before the log began.
        seconds = np.maximum(micros, log.start_timestamp) * 1e-6
        topics[_instance(topic.name, topic.multi_id)] = seconds, fields
    table = _table(topics, PX4)
    if log.file_corruption:
        table.notices.append("The log is damaged in places. What could be read was used.")
    return table


def read_dataflash(content: bytes, options: ReadOptions) -> Table:
    """An ArduPilot log, with the flight mode as a word."""
    library = _library("pymavlink.DFReader", "an ArduPilot")
    wanted = _wanted(ARDUPILOT, options)
    times: dict[str, list[float]] = defaultdict(list)
    columns: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    with tempfile.TemporaryDirectory(prefix="dbnkit-") as folder:
        path = Path(folder, "log.bin")  # The library maps a file into memory.
        path.write_bytes(content)
        with closing(library.DFReader_binary(str(path), zero_time_base=True)) as log:
            while (message := log.recv_match(type={*wanted, "CURR"})) is not None:
                kind = {"CURR": "BAT"}.get(message.get_type(), message.get_type())  # its old name
                fields = {name: getattr(message, name) for name in message.get_fieldnames()}
                topic = _instance(kind, fields.get(message.fmt.instance_field, 0))
                micros = fields.get("TimeUS")
                times[topic].append(message._timestamp if micros is None else micros * 1e-6)
                for name, value in fields.items():
                    columns[topic][name].append(value)
            modes = library.mavutil.mode_mapping_bynumber(log.mav_type) or {}

    topics: _Topics = {}
    for topic, seconds in times.items():
        arrays = {name: np.array(values) for name, values in columns[topic].items()}
        if topic == "MODE" and "ModeNum" in arrays:
            arrays["Mode"] = _named(arrays["ModeNum"], modes)
        topics[topic] = np.array(seconds), arrays
    return _table(topics, ARDUPILOT)


def _library(module: str, kind: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(
            f"This is {kind} log, and reading it needs {module.partition('.')[0]}. "
            'Install that with: pip install "dbnkit[drones]".'
        ) from error


def _wanted(recorder: Recorder, options: ReadOptions) -> set[str]:
    names = (*(recorder.sensors or ()), *(recorder.switches or ()), *options.named)
    topics = {re.split(r"[.\[]", name)[0] for name in names}
    return {spelled for topic in topics for spelled in (topic, topic.lower(), topic.upper())}


def _instance(topic: str, number: object) -> str:
    return f"{topic}[{number}]" if number else topic


def _named(numbers: np.ndarray, names: dict[int, str]) -> np.ndarray:
    return np.array([names.get(number, f"mode {number}") for number in numbers.tolist()])


def _euler_angles(w: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> _Fields:
    """Roll, pitch and yaw in degrees, from a unit quaternion."""
    return {
        "roll": np.degrees(np.arctan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y))),
        "pitch": np.degrees(np.arcsin(np.clip(2 * (w * y - z * x), -1, 1))),
        "yaw": np.degrees(np.arctan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))),
    }


def _table(topics: _Topics, recorder: Recorder) -> Table:
    columns = {
        f"{topic}.{name}": (seconds, values)
        for topic, (seconds, fields) in topics.items()
        for name, values in fields.items()
        if values.shape == seconds.shape
    }
    if not columns:
        raise DataError("The log holds no measurements. Download it from the vehicle again.")
    times, arrays = zip(*columns.values(), strict=True)
    table = Table(columns, lambda at: as_arrow(arrays[at]), max(map(len, times)), times=times)
    table.recorder = recorder.name
    return table
