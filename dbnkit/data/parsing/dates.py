"""Dates and times of day, written as text, in seconds."""

from __future__ import annotations

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dbnkit.data.parsing.tokens import MISSING, NONE, are_few
from dbnkit.errors import DataError

DAY = 86_400.0
SPREADSHEET_1970 = 25_569
"""The number that spreadsheets give to the first of January 1970."""

# Hours ahead of UTC. A name that several regions share has its commonest meaning: all that
# matters within one file is the hour between a zone's winter and its summer.
_ZONES = {
    name: hours
    for hours, names in {
        -10: "hst", -9: "akst hdt", -8: "pst akdt", -7: "mst pdt", -6: "cst mdt", -5: "est cdt",
        -4: "edt ast clt", -3.5: "nst", -3: "adt brt art clst", -2.5: "ndt", -2: "brst",
        0: "z ut utc gmt wet", 1: "cet mez bst west wat", 2: "cest mesz eet sast cat",
        3: "eest msk eat trt", 4: "gst", 5: "pkt", 5.5: "ist", 7: "ict wib",
        8: "sgt hkt awst myt pht", 9: "jst kst", 9.5: "acst", 10: "aest", 10.5: "acdt",
        11: "aedt", 12: "nzst", 13: "nzdt",
    }.items()
    for name in names.split()
}  # fmt: skip

# These patterns are matched by Arrow, so they keep to the syntax of RE2.
_RESPELLINGS = {
    r"[\x00\x{200b}\x{feff}]| ?(\[.*\]|\(.*\)|[a-z]{4,}/[a-z_/]+)$": "",  # zones of regions
    r"[\s\p{Z}]+": " ",
    r"^(\d{8})[t_ -]?(\d\d):?(\d\d):?(\d\d)": r"\1 \2:\3:\4",
    r"^(\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4})[t_ :-](\d\d)[-.:_](\d\d)[-.:_](\d\d)": r"\1 \2:\3:\4",
}
_TIME_OF_DAY = (
    r"^(?:(?P<before>.*?)[t ])??(?P<hours>\d+):(?P<minutes>[0-5]?\d)(?::(?P<seconds>[0-5]?\d|60))?"
    r"(?:[.,](?P<fraction>\d+)|:(?P<count>\d+))? ?(?:(?P<half>[ap])\.?m\.?)?"
    rf" ?(?P<zone>{'|'.join(_ZONES)})?(?:[.,](?P<late>\d+))?"
    r" ?(?P<offset>[-+]\d\d?(?::?\d\d)?)?(?: (?:utc|gmt))?(?P<after>(?: .*)?)$"
)
_THREE_NUMBERS = re.compile(r"(\d{1,4})[-/.] ?(\d\d?)[-/.] ?(\d{1,4})")
_ORDERS = {None: ("dmy", "mdy", "ymd"), True: ("dmy",), False: ("mdy",)}
_CHUNK_ROWS = 2**15

Locate = Callable[[int], str]
"""Describes the cell in a row, for a message."""


class Dates(NamedTuple):
    """The distinct dates of a column, and each row's position among them, or -1 for none."""

    texts: tuple[str, ...]
    codes: np.ndarray


def split_times(texts: pa.Array, locate: Locate, unit: str | None) -> tuple[Dates, np.ndarray]:
    """The texts' dates, and their `[rows]` seconds since midnight UTC, NaN where there are none.

    `unit` is that of the last number in `12:30`. A few texts that are no time count as missing.
    """
    seen = dict.fromkeys((*MISSING, NONE), -1)
    dates: list[str] = []
    codes = np.empty(len(texts), dtype=np.int32)
    whole, fraction = np.empty(len(texts)), np.empty(len(texts))
    has_hours = False
    for start in range(0, len(texts), _CHUNK_ROWS):
        rows = slice(start, start + _CHUNK_ROWS)
        date, whole[rows], fraction[rows], shown = _split(texts[rows])
        has_hours |= shown
        for text in date.dictionary.to_pylist():
            if text not in seen:
                seen[text] = len(dates)
                dates.append(text)
        known = np.array([seen[text] for text in date.dictionary.to_pylist()])
        codes[rows] = known[date.indices.to_numpy()]

    readings = [_days(tuple(dates), order, None) for order in _ORDERS[None]]
    readable = np.isfinite(np.fmax.reduce(readings))
    odd = ~np.append(readable, True)[codes]
    if not are_few(odd.sum(), np.sum((codes >= 0) | np.isfinite(whole))):
        raise _no_date(locate(int(odd.argmax())))
    whole[odd] = np.nan
    codes = np.append(np.where(readable, np.cumsum(readable) - 1, -1), -1).astype(np.int32)[codes]

    if readable.any() or has_hours:
        unit = "min"
    elif fraction.any() or pc.match_substring_regex(texts, r"\d[.,]\d").true_count:
        unit = "s"
    if unit not in ("s", "min") and np.isfinite(whole).any():
        raise DataError(
            f"{locate(int(np.isfinite(whole).argmax()))} may be minutes and seconds, or hours and "
            "minutes. Set the option time_unit to 's' or 'min'."
        )
    kept = tuple(text for text, is_date in zip(dates, readable, strict=True) if is_date)
    return Dates(kept, codes), (whole / 60 if unit == "s" else whole) + fraction


def add_dates(
    dates: Dates, seconds: np.ndarray, locate: Locate, day_first: bool | None
) -> tuple[np.ndarray, float]:
    """`[rows]` seconds since the first date's midnight, and that midnight's seconds since 1970.

    01/02/2024 is ambiguous only if its readings differ in the time that passes between rows,
    and neither makes the recording run on without a break of a day.
    """

    def elapsed(days: np.ndarray) -> np.ndarray:
        return np.append(days - days[0], np.nan)[dates.codes] * DAY + seconds

    def first_row(code: int) -> int:
        return int(np.argmax(dates.codes == code))

    tried = [_days(dates.texts, order, day_first) for order in _ORDERS[day_first]]
    readings: list[np.ndarray] = []
    for days in tried:
        new = not any(np.array_equal(days - days[0], other - other[0]) for other in readings)
        if new and np.isfinite(days).all():
            readings.append(days)
    if not readings:
        raise _no_date(locate(first_row(max(int(np.isnan(days).argmax()) for days in tried))))
    if len(readings) > 1:
        readings = [days for days in readings if not (np.diff(np.sort(elapsed(days))) >= DAY).any()]
    if len(readings) != 1:
        raise DataError(
            f"{locate(first_row(len(dates.texts) - 1))} may have the day or the month first. "
            "Set the option day_first to true or false."
        )
    return elapsed(readings[0]), readings[0][0] * DAY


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


def offset_seconds(text: str) -> float:
    """An offset from UTC such as `+02:00`, or NaN if the text is none."""
    match = re.fullmatch(r"([-+]?)(\d\d?)(?::?(\d\d))?(?::00)?", text.strip())
    if not match:
        return math.nan
    return (-60.0 if match[1] == "-" else 60.0) * (60 * int(match[2]) + int(match[3] or 0))


def _no_date(cell: str) -> DataError:
    return DataError(f"{cell} is no date or time. Mend it, or set the option time.")


def _split(texts: pa.Array) -> tuple[pa.DictionaryArray, np.ndarray, np.ndarray, bool]:
    """Dates, whole seconds with `12:30` as hours and minutes, fractions, and whether the texts
    prove that they start with hours."""
    texts = pc.utf8_trim_whitespace(pc.utf8_lower(texts.cast(pa.string()))).fill_null("")
    for pattern, spelling in _RESPELLINGS.items():
        texts = pc.replace_substring_regex(texts, pattern, spelling)
    match = pc.extract_regex(texts, _TIME_OF_DAY)

    def part(name: str, meaning: Callable[[str], float]) -> np.ndarray:
        """A part's values, with 0 where a text lacks it."""
        encoded = pc.struct_field(match, name).fill_null("").dictionary_encode()
        values = [meaning(text) if text else 0.0 for text in encoded.dictionary.to_pylist()]
        return np.array(values)[encoded.indices.to_numpy()]

    hours, half = part("hours", float), part("half", {"a": 1.0, "p": 2.0}.__getitem__)
    hours = np.where(half > 0, hours % 12 + 12 * (half - 1), hours)
    ahead = part("offset", offset_seconds)
    ahead = np.where(ahead != 0, ahead, 3600 * part("zone", _ZONES.__getitem__))
    whole = 3600 * hours + 60 * part("minutes", float) + part("seconds", float) - ahead
    whole[match.is_null().to_numpy(zero_copy_only=False)] = np.nan

    fraction = sum(part(name, lambda digits: float(f".{digits}")) for name in ("fraction", "late"))
    # After a colon comes a count of milliseconds, which need not be padded, or of hundredths.
    longest = pc.max(pc.utf8_length(pc.struct_field(match, "count"))).as_py() or 0
    shortest = part("count", lambda digits: len(digits) == 1).any()
    fraction += part("count", float) / 10.0 ** min(max(longest, 3 * shortest), 18)

    around = (pc.struct_field(match, name) for name in ("before", "after"))
    dates = pc.utf8_trim(pc.coalesce(pc.binary_join_element_wise(*around, ""), texts), " ,")
    return (
        dates.dictionary_encode(),
        whole,
        fraction,
        bool(half.any() or part("seconds", len).any()),
    )


@lru_cache(maxsize=12)
def _days(dates: tuple[str, ...], order: str, day_first: bool | None) -> np.ndarray:
    """Days since 1970, if three numbers come in the given order. NaN for what is no date."""
    days = np.full(len(dates), np.nan)
    by_format: dict[str, dict[int, str]] = defaultdict(dict)
    for at, text in enumerate(dates):
        if match := _THREE_NUMBERS.fullmatch(text):
            dotted = "." in text and day_first is None
            own = "ymd" if len(match[1]) == 4 else "dmy" if dotted else order
            year = "Y" if len(match[own.index("y") + 1]) == 4 else "y"
            by_format["%" + "/%".join(own).replace("y", year)][at] = "/".join(match.groups())
        elif match := re.fullmatch(r"(\d{1,9}) days?", text):
            days[at] = int(match[1])
        elif re.fullmatch(r"\d{5}(\.0*)?", text):
            days[at] = float(text) - SPREADSHEET_1970
        elif len(text) < 60 and ":" not in text and re.search(r"\d{4}|\d.*[a-z]{3}.*\d", text):
            by_format["mixed"][at] = text.upper()
    for spelling, texts in by_format.items():
        with warnings.catch_warnings(action="ignore"):
            found = pd.to_datetime(list(texts.values()), format=spelling, errors="coerce", utc=True)
        since = found.tz_localize(None).to_numpy().astype("datetime64[D]") - np.datetime64(0, "D")
        days[list(texts)] = since / np.timedelta64(1, "D")
    return days
