"""Formats that hold recordings but are not read, each with a way to convert it."""

from __future__ import annotations

import re
from typing import NamedTuple


class _Format(NamedTuple):
    name: str
    endings: str
    start: bytes | None
    cure: str


_SAVE_AGAIN = "Save it as plain xlsx or CSV"
_FORMATS = (
    _Format("an old or encrypted Excel workbook", ".xls", rb"\xd0\xcf\x11\xe0", _SAVE_AGAIN),
    _Format("a binary Excel workbook", ".xlsb", None, _SAVE_AGAIN),
    _Format("an OpenDocument spreadsheet", ".ods", rb"PK.{28}mimetype", _SAVE_AGAIN),
    _Format("a NumPy archive", ".npz", None, "Pass dict(numpy.load(file)) to dbnkit.read"),
    _Format(
        "an HDF5 or NetCDF file",
        ".h5 .hdf5 .hdf .nc",
        rb"\x89HDF|CDF[\x01\x02\x05]",
        "Load it with h5py or xarray, and save a table as Parquet or CSV",
    ),
    _Format("a TDMS file", ".tdms", rb"TDSm", "Convert it to Parquet or CSV with npTDMS"),
    _Format("an MDF file", ".mf4 .mdf", rb"MDF {5}|UnFinMF", "Export it as CSV with asammdf"),
    _Format(
        "a ROS bag",
        ".bag .mcap",
        rb"#ROSBAG|\x89MCAP",
        "Export its topics as CSV with PlotJuggler, and read them with the option join",
    ),
    _Format("an SQLite database", ".sqlite .db3", rb"SQLite format 3", "Export a table as CSV"),
    _Format(
        "a Blackbox flight log",
        ".bbl .bfl",
        rb"H Product:Blackbox",
        "Convert it to CSV with blackbox_decode",
    ),
    _Format(
        "a MAVLink telemetry log",
        ".tlog",
        None,
        "Give the vehicle's own .bin or .ulg log, or export CSV with mavlogdump.py",
    ),
    _Format(
        "an ArduPilot log as text",
        "",
        rb"FMT, ?128, ?89,",
        "Give the .bin log from which it was made",
    ),
    _Format(
        "a binary Campbell Scientific table",
        "",
        rb'"TOB[123]"',
        "Convert it to TOA5 with CardConvert",
    ),
    _Format("a FIT file", ".fit", rb"[\x0c\x0e].{7}\.FIT", "Convert it to CSV with GPSBabel"),
    _Format(
        "a log of NMEA sentences",
        ".nmea",
        rb"\$G[A-Z]{4},.{0,90}\*[0-9A-F]{2}\s",
        "Convert it to CSV with GPSBabel",
    ),
    _Format("a GPX or KML track", ".gpx .kml", None, "Convert it to CSV with GPSBabel"),
    _Format(
        "XML or HTML",
        "",
        rb"(?i:(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html))",
        "If it holds a table, convert that to CSV with pandas.read_xml or pandas.read_html",
    ),
    _Format(
        "a Python pickle, which could run code if it were opened",
        ".pkl .pickle",
        rb"\x80[\x04\x05]\x95",
        "If you trust it, load it yourself and save it as Parquet",
    ),
    _Format(
        "an archive other than zip or gzip",
        ".7z .rar .tar .tgz .bz2 .xz .zst",
        rb"7z\xbc\xaf|Rar!\x1a|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|.{257}ustar[\0 ]",
        "Unpack it first",
    ),
    _Format(
        "a PDF document", "", rb"%PDF-", "Export the data as CSV from the program that made it"
    ),
)


def unsupported(name: str, content: bytes = b"") -> str | None:
    """What a file is and how to convert it, judged by its first bytes or else by its name."""
    by_start = (f for f in _FORMATS if f.start and re.match(f.start, content[:512], re.DOTALL))
    # A format that has a signature may lend its ending to plain text, as .xls often does.
    nameable = (f for f in _FORMATS if not (content and f.start))
    by_name = (f for f in nameable if name.lower().endswith(tuple(f.endings.split())))
    found = next(by_start, None) or next(by_name, None)
    return found and f"This is {found.name}; that format is not read. {found.cure}."
