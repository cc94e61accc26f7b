"""What is known about particular flight recorders, so that their files need no options."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from dbnkit.data.recorders.repairs import Dropout, Repair, shortest_turn
from dbnkit.data.recorders.window import airborne_by_speed, airborne_by_wheels


@dataclass(frozen=True)
class Recorder:
    """A recorder's columns and habits. Whatever is None is inferred, as for any table.

    Attributes:
        name: The value of the reading option `recorder`.
        signature: Columns that, together, only this recorder writes. None if its format
            tells it apart.
        sensors: The usual sensors, with their units. Those that a fleet has are used.
        switches: The usual switches.
        labels: Columns that hold the answer, and so are no input.
        angles: Channels that wrap at 360 degrees.
        repairs: What must be done to a channel's samples before they are used.
        rate: Steps per second.
        configurable: Whether owners choose what is logged, and how often. Then a usual sensor
            that never varies is not connected, and logs too brief for `rate` are read faster.
        utc_offset: The column that holds the offset of a local clock.
        window: The part of a recording that is kept by default.
        altitude: The column that an approach's height refers to.
        air_signal: The column from which `airborne` tells flight from ground.
        airborne: Maps that column and the altitude, both `[T]`, to `[T]` booleans.
    """

    name: str
    signature: tuple[str, ...] | None = None
    sensors: Mapping[str, str] | None = None
    switches: tuple[str, ...] | None = None
    labels: tuple[str, ...] = ()
    angles: tuple[str, ...] | None = None
    repairs: Mapping[str, Repair] = field(default_factory=dict)
    rate: float | None = None
    configurable: bool = False
    utc_offset: str | None = None
    window: str = "whole"
    altitude: str | None = None
    air_signal: str | None = None
    airborne: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None


DASHLINK = Recorder(
    "dashlink",
    signature=("ALT", "WOW", "LGDN", "VRTG"),
    sensors={
        "ALT": "ft",
        "ALTR": "ft/min",
        "IVV": "ft/min",
        "CAS": "kt",
        "GS": "kt",
        "TAS": "kt",
        "MACH": "Mach",
        "PTCH": "deg",
        "ROLL": "deg",
        "AOAC": "deg",
        "DA": "deg",
        "LONG": "g",
        "LATG": "g",
        "VRTG": "g",
        "FPAC": "g",
        "N1_1": "%",
        "N2_1": "%",
        "FF_1": "lb/h",
        "EGT_1": "deg",
        "PLA_1": "deg",
        "ELEV_1": "deg",
        "AIL_1": "deg",
        "RUDD": "deg",
        "PTRM": "deg",
        "FLAP": "counts",
        "ABRK": "deg",
        "LOC": "DDM",
        "GLS": "DDM",
        "WS": "kt",
        "CCPC": "counts",
        "RALT": "ft",
    },
    switches=("APFD", "ATEN", "LGDN", "LMOD", "VMODE", "TMODE"),
    angles=("TH", "MH", "TRK", "TRKM", "WD", "HDGS", "CRSS", "LONP"),
    # A lost word is all zeros, which decodes to the bottom of the channel's range.
    repairs={
        "VRTG": Dropout(-3.375),
        "LONG": Dropout(-1.0833),
        "LATG": Dropout(-1.0833),
        "ELEV_1": Dropout(-41.9),
        "AIL_1": Dropout(41.9),
        "RUDD": Dropout(-41.9),
        "PTRM": Dropout(-36.86),
        "CCPC": Dropout(0.0),
        "ABRK": Dropout(60.0, jump=20.0),
        "TAS": Dropout(0.0),  # written for any speed below about 100 kt
    },
    rate=1.0,
    window="approach",
    altitude="ALT",
    air_signal="WOW",
    airborne=airborne_by_wheels,
)

G1000 = Recorder(
    "g1000",
    signature=("Lcl Date", "Lcl Time", "AltMSL", "IAS"),
    sensors={
        "AltMSL": "ft",
        "IAS": "kt",
        "GndSpd": "kt",
        "VSpd": "ft/min",
        "Pitch": "deg",
        "Roll": "deg",
        "LatAc": "g",
        "NormAc": "g",
        "HDG": "deg",
        "OAT": "deg C",
        "E1 FFlow": "gal/h",
        "E1 MAP": "inHg",
        "E1 RPM": "rpm",
        "E1 OilT": "deg F",
        "E1 OilP": "psi",
        "E1 CHT1": "deg F",
        "E1 EGT1": "deg F",
    },
    switches=("AfcsOn", "RollM", "PitchM"),
    angles=("HDG", "TRK", "CRS", "WndDr", "WptBrg", "Longitude"),
    rate=1.0,
    utc_offset="UTCOfst",
    window="flight",
    altitude="AltMSL",
    air_signal="IAS",
    airborne=airborne_by_speed,
)

ALFA = Recorder(
    "alfa",
    signature=("%time", "field.aspd_error", "field.xtrack_error"),
    labels=("field.data",),
    angles=(),
    repairs={"delta_yaw": shortest_turn},
)

PX4 = Recorder(
    "px4",
    sensors={f"vehicle_attitude.{angle}": "deg" for angle in ("roll", "pitch", "yaw")}
    | {f"sensor_combined.gyro_rad[{axis}]": "rad/s" for axis in range(3)}
    | {f"sensor_combined.accelerometer_m_s2[{axis}]": "m/s²" for axis in range(3)}
    | {"vehicle_local_position.z": "m"}
    | {f"vehicle_local_position.v{axis}": "m/s" for axis in "xyz"}
    | {f"actuator_outputs.output[{motor}]": "" for motor in range(4)}
    | {"battery_status.voltage_v": "V", "battery_status.current_a": "A"},
    switches=("vehicle_status.mode", "vehicle_status.arming_state", "vehicle_land_detected.landed"),
    angles=("vehicle_attitude.roll", "vehicle_attitude.yaw"),
    rate=10.0,
    configurable=True,
)

ARDUPILOT = Recorder(
    "ardupilot",
    sensors={f"ATT.{angle}": "deg" for angle in ("Roll", "Pitch", "Yaw")}
    | {f"IMU.Gyr{axis}": "rad/s" for axis in "XYZ"}
    | {f"IMU.Acc{axis}": "m/s²" for axis in "XYZ"}
    | {"BARO.Alt": "m", "GPS.Spd": "m/s", "GPS.VZ": "m/s"}
    | {f"RCOU.C{output}": "µs" for output in range(1, 5)}
    | {"BAT.Volt": "V", "BAT.Curr": "A"},
    switches=("MODE.Mode",),
    angles=("ATT.Roll", "ATT.Yaw", "ATT.DesYaw", "GPS.GCrs"),
    rate=10.0,
    configurable=True,
)

TABLE = Recorder("table", signature=())

RECORDERS = {recorder.name: recorder for recorder in (DASHLINK, G1000, ALFA, PX4, ARDUPILOT, TABLE)}


def recognise(has_column: Callable[[str], object]) -> Recorder:
    """The recorder that wrote a table, or `TABLE` if it is none in particular."""
    signed = (each for each in RECORDERS.values() if each.signature is not None)
    return next(each for each in signed if all(map(has_column, each.signature or ())))
