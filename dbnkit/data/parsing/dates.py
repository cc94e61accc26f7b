"""Dates and times of day, written as text, in seconds."""

from __future__ import annotations

import datetime
import math
import re
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.tokens import MISSING, NONE, fold
from dbnkit.errors import DataError

DAY = 86_400.0

_TIME_OF_DAY = re.compile(
    r"(?:^|t|\s)(?P<hours>\d+):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-5]\d|60))?(?P<fraction>[.,]\d+)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?:z|utc|gmt)? ?(?P<offset>[-+]\d\d?(?::?\d\d)?)?(?=$| )"
)
_COMPACT = re.compile(r"^(\d{8})t?(\d\d)(\d\d)(\d\d)")
_THREE_NUMBERS = re.compile(r"(\d{1,4})[-/.] ?(\d\d?)[-/.] ?(\d{1,4})")
_ORDERS = {None: ("dmy", "mdy", "ymd"), True: ("dmy",), False: ("mdy",)}
_SPREADSHEET_ZERO = datetime.date(1899, 12, 30).toordinal()

Locate = Callable[[int], str]
"""Describes the cell in a row, for a message."""


def split_times(
    texts: Sequence[str | None], locate: Locate, unit: str | None
) -> tuple[list[str], np.ndarray]:
    """Each text's date part, and its `[rows]` seconds since midnight UTC, NaN if it has none.

    `unit` is that of the last number in `12:30`.
    """
    dates, matches = [], []
    for raw in texts:
        text = _COMPACT.sub(r"\1 \2:\3:\4", fold(raw or ""))
        match = _TIME_OF_DAY.search(text)
        if match:
            text = f"{text[: match.start()]} {text[match.end() :]}".strip(" ,")
        dates.append("" if text in MISSING or text == NONE else text)
        matches.append(match)

    pairs = [match for match in matches if match and not match["seconds"]]
    if any(dates) or any(match["seconds"] or match["half"] for match in matches if match):
        unit = "min"
    elif any(match["fraction"] for match in pairs):
        unit = "s"
    if pairs and unit not in ("s", "min"):
        raise DataError(
            f"{locate(matches.index(pairs[0]))} may be minutes and seconds, or hours and minutes. "
            "Set the option time_unit to 's' or 'min'."
        )
    return dates, np.array([_seconds(match, unit) if match else np.nan for match in matches])


def add_dates(
    dates: Sequence[str], seconds: np.ndarray, locate: Locate, options: ReadOptions
) -> np.ndarray:
    """`[rows]` seconds since the first date's midnight, NaN where the date is empty.

    01/02/2024 is ambiguous only if its readings differ in the time that passes between rows,
    and neither makes the recording run on without a break of a day.
    """
    distinct = list(dict.fromkeys(date for date in dates if date))
    readings: list[np.ndarray] = []
    stuck = 0
    for order in _ORDERS[options.day_first]:
        days = {date: _day(date, order, options.day_first) for date in distinct}
        unread = [date for date in distinct if math.isnan(days[date])]
        if unread:
            stuck = max(stuck, dates.index(unread[0]))
            continue
        reading = np.array([days.get(date, np.nan) - days[distinct[0]] for date in dates])
        reading = reading * DAY + seconds
        if not any(np.array_equal(reading, other, equal_nan=True) for other in readings):
            readings.append(reading)
    if not readings:
        raise DataError(f"{locate(stuck)} is no date or time. Mend it, or set the option time.")
    if len(readings) > 1:
        readings = [each for each in readings if np.nanmax(np.diff(np.sort(each))) < DAY]
    if len(readings) != 1:
        raise DataError(
            f"{locate(dates.index(distinct[-1]))} may have the day or the month first. "
            "Set the option day_first to true or false."
        )
    return readings[0]


def past_midnight(seconds: np.ndarray) -> np.ndarray:
    """Times of day that carry on past midnight, if the rows are otherwise in order."""
    known = np.flatnonzero(np.isfinite(seconds))
    steps = np.diff(seconds[known])
    wraps = steps < -DAY / 2
    if not wraps.any() or np.mean((steps < 0) & ~wraps) > 0.1:
        return seconds
    seconds = seconds.copy()
    seconds[known[1:]] += DAY * np.cumsum(wraps)
    return seconds


def offset_seconds(text: str | None) -> float:
    """An offset from UTC such as `+02:00`, or NaN if the text is none."""
    match = re.fullmatch(r"([-+]?)(\d\d?)(?::?(\d\d))?(?::00)?", (text or "").strip())
    if not match:
        return math.nan
    return (-60.0 if match[1] == "-" else 60.0) * (60 * int(match[2]) + int(match[3] or 0))


def _seconds(match: re.Match[str], unit: str | None) -> float:
    hours, minutes = int(match["hours"]), int(match["minutes"])
    fraction = float(match["fraction"].replace(",", ".")) if match["fraction"] else 0.0
    if unit == "s":
        return 60 * hours + minutes + fraction
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"] == "p")
    offset = offset_seconds(match["offset"]) if match["offset"] else 0.0
    return 3600 * hours + 60 * minutes + int(match["seconds"] or 0) + fraction - offset


def _day(text: str, order: str, day_first: bool | None) -> float:
    """A date's ordinal when its numbers come in the given order, or NaN if it has none."""
    try:
        if match := _THREE_NUMBERS.fullmatch(text):
            if len(match[1]) == 4:
                order = "ymd"
            elif "." in text and day_first is None:
                order = "dmy"
            year, month, day = (int(match[order.index(part) + 1]) for part in "ymd")
            return datetime.date(year + 2000 * (year < 100), month, day).toordinal()
        if match := re.fullmatch(r"(\d+) days?", text):
            return int(match[1])
        if re.fullmatch(r"\d{5}(\.0*)?", text):
            return _SPREADSHEET_ZERO + float(text)
        if not re.search(r"\d{4}|\d.*[a-z]{3}.*\d", text):
            return math.nan
        with warnings.catch_warnings(action="error"):
            return pd.Timestamp(text.upper()).toordinal()
    except (ValueError, OverflowError, NotImplementedError, Warning):
        return math.nan
