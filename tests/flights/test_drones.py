"""PX4 and ArduPilot logs: small ones written here byte by byte, and real ones."""

import struct
import sys

import numpy as np
import pytest

from dbnkit.data import read
from dbnkit.errors import DataError

MICROS = range(5_000_000, 8_000_000, 20_000)


def ulog():
    """Three seconds of a steady turn at 30° of bank, with a change of mode after one."""

    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    topics = {"vehicle_attitude": "float[4] q;", "vehicle_status": "uint8_t nav_state;"}
    topics["cpuload"] = "float load;"
    log = b"ULog\x01\x125\x01" + struct.pack("<Q", MICROS[0])
    for name, fields in topics.items():
        log += message("F", f"{name}:uint64_t timestamp;{fields}".encode())
    for number, name in enumerate(topics):
        log += message("A", struct.pack("<BH", 0, number) + name.encode())
    log += message("D", struct.pack("<HQB", 1, 1_000, 2))  # from before the log began
    log += message("D", struct.pack("<HQB", 1, 6_000_000, 5))
    for step, micros in enumerate(MICROS):
        roll, yaw = np.radians([30, 100 + step]) / 2
        q = np.outer([np.cos(yaw), np.sin(yaw)], [np.cos(roll), np.sin(roll)]).ravel()[[0, 1, 3, 2]]
        log += message("D", struct.pack("<HQ4f", 0, micros, *q))
        log += message("D", struct.pack("<HQf", 2, micros, 0.25))
    return log


def dataflash():
    """Three seconds of a copter with two barometers, with a change of mode after one."""
    kinds = {
        "FMT": ("BBnNZ", "BB4s16s64s", "Type,Length,Name,Format,Columns"),
        "FMTU": ("QBNN", "QB16s16s", "TimeUS,FmtType,UnitIds,MultIds"),
        "MSG": ("QZ", "Q64s", "TimeUS,Message"),
        "MODE": ("QMB", "QbB", "TimeUS,Mode,ModeNum"),
        "ATT": ("Qcc", "Qhh", "TimeUS,Roll,Pitch"),
        "BARO": ("QBf", "QBf", "TimeUS,I,Alt"),
    }
    number = {name: 128 + at for at, name in enumerate(kinds)}

    def message(name, *values):
        values = [value.encode() if isinstance(value, str) else value for value in values]
        return bytes([0xA3, 0x95, number[name]]) + struct.pack("<" + kinds[name][1], *values)

    log = b"".join(
        message("FMT", number[name], 3 + struct.calcsize("<" + packed), name, codes, columns)
        for name, (codes, packed, columns) in kinds.items()
    )
    log += message("FMTU", MICROS[0], number["BARO"], "s#m", "F-0")
    log += message("MODE", MICROS[0], 5, 5) + message("MSG", MICROS[0], "ArduCopter V4.5")
    for step, micros in enumerate(MICROS):
        log += message("ATT", micros, 1250, step)
        log += message("BARO", micros, 0, 10.0) + message("BARO", micros, 1, 99.0)
        log += message("MODE", micros, 6, 6) * (micros == 6_000_000)
    return log


def test_a_px4_log(tmp_path):
    (tmp_path / "a.ulg").write_bytes(ulog())
    (flight,) = read(tmp_path)
    np.testing.assert_allclose(flight["vehicle_attitude.roll"], 30, atol=1e-3)
    np.testing.assert_allclose(flight["vehicle_attitude.yaw"], 102 + 5 * np.arange(30), atol=1e-3)
    assert flight["vehicle_status.mode"].tolist() == ["position"] * 10 + ["return"] * 20
    assert set(read(tmp_path, sensors="cpuload.load")[0]["cpuload.load"]) == {0.25}


@pytest.mark.parametrize("lost", [0, 7])
def test_an_ardupilot_log_whole_or_cut_off(tmp_path, lost):
    (tmp_path / "00000001.BIN").write_bytes(dataflash()[: -lost or None])
    (flight,) = read(tmp_path)
    assert list(flight) == ["ATT.Pitch", "MODE.Mode"]  # The other sensors never vary.
    np.testing.assert_allclose(flight["ATT.Pitch"], (2 + 5 * np.arange(30)) / 100)
    assert flight["MODE.Mode"].tolist() == ["loiter"] * 10 + ["rtl"] * 20
    (named,) = read(tmp_path, sensors=["ATT.Roll", "BARO.Alt", "BARO[1].Alt"], switches=[])
    assert [set(values) for values in named.values()] == [{12.5}, {10}, {99}]


@pytest.mark.parametrize(("log", "module"), [(ulog, "pyulog"), (dataflash, "pymavlink.DFReader")])
def test_without_the_extra_the_message_says_what_to_install(tmp_path, monkeypatch, log, module):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "log").write_bytes(log())
    with pytest.raises(DataError, match=r"pip install \"dbnkit\[drones\]\""):
        read(tmp_path / "log")


@pytest.mark.parametrize("log", [ulog, dataflash])
def test_a_log_that_ends_in_its_definitions_is_refused(tmp_path, log):
    (tmp_path / "log").write_bytes(log()[:100])
    with pytest.raises(DataError, match="again"):
        read(tmp_path / "log")


def test_real_logs(real_data):
    px4, ardupilot = (read(real_data / "drones" / name) for name in ("px4.ulg", "ardupilot.BIN"))
    assert (px4.lengths, ardupilot.lengths) == ([690], [49])
    assert np.nanmean(px4[0]["sensor_combined.accelerometer_m_s2[2]"]) == pytest.approx(
        -9.6, abs=0.2
    )
    assert ardupilot[0]["ATT.Roll"][0] == pytest.approx(-7.2, abs=0.3)
    assert px4[0]["vehicle_status.mode"][-1] == ardupilot[0]["MODE.Mode"][-1] == "manual"


def test_a_px4_log_with_damaged_definitions_does_not_hang(tmp_path):
    start = ulog()[:16]
    # A message of no known type that claims to reach just past the end, and back to itself.
    (tmp_path / "a.ulg").write_bytes(start + struct.pack("<HB", 21, 0) + bytes(20))
    with pytest.raises(DataError, match="damaged message"):
        read(tmp_path)
