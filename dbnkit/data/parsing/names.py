"""What a column's name says about it: that it is a time, a counter or a label, and its unit."""

from __future__ import annotations

import re

from dbnkit.data.parsing.tokens import fold


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_TIME_UNITS = {
    "ns": r"ns|nsecs?|nanos|nano(sec|seconds?|sekunden?)",
    "us": r"[uμ]s|[uμ]sec(ond)?s?|micros|micro(secs?|seconds?)|mikrosekunden?",
    "ms": r"ms|msec(ond)?s?|millis?|milli?(secs?|seconds?|secondes?|sekunden?|segundos?)",
    "s": r"s|secs?|seconds?|secondes|sek|sekunden?|segundos?",
    "min": r"mins?|minutes?|minuten|minutos",
    "h": r"h|hrs?|hours?|stunden|heures|horas",
    "d": r"d|days|tage",
}
_ANY_TIME_UNIT = "|".join(_TIME_UNITS.values())
_GLUED = re.compile(rf"\b(timestamp|time|elapsed|epoch)(?!s\b|d\b)({_ANY_TIME_UNIT})\b")
_PREFIXED = re.compile(r"\b(milli|micro|nano) (?=sec)")

_DATE = _set("date datum fecha")
_TIME = _set("time timestamp datetime timestep epoch elapsed zeit uhrzeit zeitstempel temps tiempo")
_PERHAPS = _set("t ts utc gmt stamp clock sec secs second seconds ms msec millis micros usec")
_PERHAPS |= _set("millisecond milliseconds microsecond microseconds")
_QUALIFIERS = _set("lcl local gps unix sys system rel relative in of since start sample flight")
_GLUED_TIME = re.compile(r"(up|run|sys|gps|utc|unix|local|log|boot|sim|fly|abs|rel)time|tstamp")
_CALENDAR = _set("year yr month day doy weekday week hour hr minute second sec millisecond")
_CALENDAR |= _set("yyyy yy dd hh")
_TIMER = _set("timer duration hobbs tach hours minutes seconds secs millis micros clock ticks")
_COUNTER = _set("record rec recno counter count cnt ctr iteration iter loop seq sequence tick")
_COUNTER |= _set("frame packet sample scan row line index idx number num no nr")
_INDEX = re.compile(
    r"index( level \d+)?|idx|step|(row|sample|frame|record)( (nr|no|num|number|index))?|"
)
_SEQUENCE = _set("flight sequence seq series recording run trip session file episode trial")
_SEQUENCE |= _set("subject unique tail flightid filename")
_ID = _set("id uuid name number no nr num")
_LABEL = _set("anomaly anomalous label labels class fault failure outlier changepoint attack att")
_ANSWER = _set("anomaly anomalies anomalous label labels outlier truth groundtruth")
_REMARK = _set("message messages msg comment comments note notes remark remarks description text")

_SYMBOLS = (
    r"[mnuμ]?s|secs?|seconds|min|h|[kcm]?m|ft|feet|meters?|metres?|miles|nm|kts?|knots|fpm|mph|kph"
    r"|kmh|deg|degrees?|deg ?[cf]|celsius|fahrenheit|rad|k?g|lbs?|[mk]?hz|rpm|psi|[hkm]?pa|m?bar"
    r"|[mk]?v|volts?|amps?|ma|m?ah|k?wh?|gph|lph|gals?|gallons|lit(er|re)s?|(in|mm)? ?hg|pct"
    r"|percent|ppm|dbm?"
)
_MEASURE = re.compile(rf"{_SYMBOLS}|[acfkln]|.*[°%].*|[a-zμ]\w{{0,5}}/[\w^]{{1,6}}|(deg|ft) .*")
_UNIT = re.compile(
    rf"{_SYMBOLS}|[(\[].*[)\]]|.*[°%].*|\w{{1,6}}/[\w^]{{1,6}}|(deg|ft) .*|[a-z-]*(hh:mm|mm-dd).*"
    r"|counts|bool|enum|units?|unitless|ts|rn"
)
_QUANTITY = _set("temp temperature pressure humidity voltage current speed altitude quantity qty")


def words_of(name: str) -> list[str]:
    """The words of a column name, so that `FlightID` and `flight_id` give the same two."""
    return re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def time_unit_in(text: str) -> str | None:
    """The unit of time that a name or a unit spells, as a value of the option `time_unit`."""
    # Case may split a unit, as in `mSec`, so the text is also tried without regard to case.
    for spelling in (text.lower(), text):
        for word in reversed(_time_words(spelling)):
            for unit, pattern in _TIME_UNITS.items():
                if re.fullmatch(pattern, word):
                    return unit
    return None


def names_time(name: str) -> bool:
    """Whether a name says that a column is a date or a time, and nothing else."""
    return bool(set(_time_words(name)) & (_DATE | _TIME)) and _only_time_words(name)


def names_date(name: str) -> bool:
    """Whether a name speaks of a date, and not of a time of day."""
    words = set(_time_words(name))
    return bool(words & _DATE) and not words & _TIME


def abbreviates_time(name: str) -> bool:
    """Whether a name such as `t` or `millis` may stand for the time."""
    words = _time_words(name)
    return (bool(_PERHAPS.intersection(words)) and _only_time_words(name)) or name == "X_Value"


def mentions_time(name: str) -> bool:
    """Whether one of a name's words is for time, as in `sim_time` and `Injection time`."""
    return any(word in _TIME or _GLUED_TIME.fullmatch(word) for word in _time_words(name))


def names_moment(name: str) -> bool:
    """Whether a column holds points in time, or a part of them such as the month."""
    words = set(words_of(name))
    calendar = bool(words & _CALENDAR) and words <= _CALENDAR | {"of", "date", "utc", "gmt", "gps"}
    calendar |= name in ("MM", "mm")
    return names_time(name) or calendar or bool(words & {"timestamp", "datetime"})


def names_milliseconds(name: str) -> bool:
    """Whether a name is only that of milliseconds, which may be the last part of a time."""
    return bool(re.fullmatch(rf"{_TIME_UNITS['ms']}|millitm", fold(name)))


def names_timer(name: str, stated: str = "") -> bool:
    """Whether a column may add up time, by its name or its stated unit."""
    in_seconds = fold(stated) in ("s", "sec") or fold(name).endswith(("(s)", "[s]", "(sec)"))
    return in_seconds or mentions_time(name) or not _TIMER.isdisjoint(words_of(name))


def names_counter(name: str) -> bool:
    """Whether a column may count records."""
    return not _COUNTER.isdisjoint(words_of(name))


def names_index(name: str) -> bool:
    """Whether a column numbers the rows."""
    return bool(_INDEX.fullmatch(" ".join(words_of(name)))) or name == "Unnamed: 0"


def names_sequence(name: str) -> bool:
    """Whether a column tells sequences apart, as `id` and `flight_no` do."""
    words = set(words_of(name))
    return words <= _SEQUENCE | _ID and bool(words - _ID or words & {"id", "uuid"})


def names_label(name: str) -> bool:
    """Whether a name says that a column is the answer, and nothing else."""
    stem = set(words_of(name)) - {"is", "has", "type", "true", "flag", "number", "normal"}
    return bool(stem) and stem <= _LABEL and words_of(name) != ["att"]


def mentions_label(name: str) -> bool:
    """Whether a column is the answer if it holds states. A temperature anomaly holds none."""
    words = words_of(name)
    return not _ANSWER.isdisjoint(words) or words == ["target"]


def names_remark(name: str) -> bool:
    """Whether a column is for messages or comments."""
    return not _REMARK.isdisjoint(words_of(name)[-1:])


def is_unit(text: str) -> bool:
    """Whether a folded cell looks like one of a row of units."""
    return bool(_UNIT.fullmatch(text))


def has_unit(name: str, stated: str = "") -> bool:
    """Whether a column has a physical unit: as stated, in brackets, or as its name's last word."""
    bracketed = re.findall(r"[(\[]([^()\[\]]+)[)\]]$", name)
    suffix = [word for word in words_of(name)[1:][-1:] if len(word) > 2 and word != "min"]
    return any(_MEASURE.fullmatch(fold(text)) for text in (stated, *bracketed, *suffix))


def names_quantity(name: str) -> bool:
    """Whether a name ends in something that is measured, as `OilTemp` does."""
    return not _QUANTITY.isdisjoint(words_of(name)[-1:])


def _time_words(name: str) -> list[str]:
    return _PREFIXED.sub(r"\1", _GLUED.sub(r"\1 \2", " ".join(words_of(name)))).split()


def _only_time_words(name: str) -> bool:
    words = set(_time_words(name))
    if "time" in words:
        words.discard("day")
    others = words - _DATE - _TIME - _PERHAPS - _QUALIFIERS
    return all(re.fullmatch(_ANY_TIME_UNIT, word) for word in others)
