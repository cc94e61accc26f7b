"""What the text of one cell means: a number, a word or a missing value."""

from __future__ import annotations

import math
import re
import unicodedata
from functools import lru_cache
from typing import Any, SupportsInt

import numpy as np

from dbnkit.errors import DataError

State = int | float | str
"""A switch's state in its canonical spelling."""

MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "?", "\\n", "missing", "null", "nil"}  # noqa: RUF001
    | {"na", "n/a", "n.a.", "<na>", "nat", "nan", "-nan", "+nan", "1.#qnan", "-1.#ind"}
    | {"*", "**", "***", "****", "*****", "----", "-----", "(n/a)", "(null)", "no data"}
    | {"#n/a", "#na", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
NONE = "none"
"""Missing among numbers, but a state among words: autopilots have a mode of this name."""

TRUTH = {"true": 1, "on": 1, "yes": 1, "wahr": 1, "vrai": 1}
TRUTH |= {"false": 0, "off": 0, "no": 0, "falsch": 0, "faux": 0}

# These patterns are matched by Arrow as well, so they keep to the syntax that RE2 shares.
EITHER_MARK = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
POINT_DECIMAL = r"^[-+]?(\d*\.\d+|[1-9]\d{0,2}(([, ']\d{3})+\.\d*|(,\d{3}){2,}))([eE][-+]?\d+)?$"
COMMA_DECIMAL = r"^[-+]?(\d*,\d+|[1-9]\d{0,2}(([. ']\d{3})+,\d*|(\.\d{3}){2,}))([eE][-+]?\d+)?$"

DATE_OR_TIME = re.compile(
    r"(?:.{0,40}(?:[ t]|\d[_:-]))?\d{1,9}:(?:\d\d\b|\d:\d).{0,60}"
    r"|\d{1,4}([-/.])(\d\d?|[a-z]{3})\1\d{1,4}"
    r"|\d\d? [a-z]{3,9} \d{4}|[a-z]{3,9} \d\d?, \d{4}|\d{8}[t_ -]\d{6}.*"
    r"|\d{4}-\d\d-\d\d[t_ -]\d\d[-._]\d\d[-._]\d\d.*"
)
"""Matches folded text that looks like a date, a time of day, or both."""

_NUMBER = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
NEGATIVE = r"^(?:\( ?([\d.,][\d.,' ]*?) ?\)|([\d.,]*\d)-)$"
"""A negative number as accountants write it: in brackets, or with the minus last."""

_INFINITY = re.compile(r"[-+]?(inf|infinity|∞)")
_LOOKALIKES = str.maketrans({"\N{MINUS SIGN}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"})
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00\u200b\ufeff]")


@lru_cache(maxsize=2**16)
def fold(text: str) -> str:
    """Text without the differences that carry no meaning: case, padding and Unicode form."""
    text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).translate(_LOOKALIKES)
    return " ".join(text.casefold().split())


def are_few(odd: SupportsInt, total: SupportsInt) -> bool:
    """Whether so few of some cells or rows are odd that they can count as missing."""
    return 10 * int(odd) <= int(total)


def is_number(text: str) -> bool:
    """Whether folded text is a number, with either decimal mark."""
    text = _signed(text)
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def decimal_mark(text: str) -> str | None:
    """The decimal mark that a number shows, or None if it leaves that open, as 1,234 does."""
    text = _signed(text)
    if re.match(EITHER_MARK, text):
        return None
    if re.match(POINT_DECIMAL, text):
        return "."
    return "," if re.match(COMMA_DECIMAL, text) else None


def parse_cell(text: str, decimal: str | None = ".") -> float | str:
    """A cell's number, NaN if it is missing, or else its folded text.

    Without a `decimal` mark, a number that depends on it is refused.
    """
    text = _signed(fold(text))
    if text in MISSING:
        return math.nan
    if _INFINITY.fullmatch(text):
        return math.inf
    if decimal is None:
        if re.match(EITHER_MARK, text):
            raise DataError(
                f"{text!r} may have a decimal mark or a thousands separator. "
                "Set the option decimal to '.' or ','."
            )
        decimal = decimal_mark(text) or "."
    if not _NUMBER[decimal].fullmatch(text):
        return text
    digits = re.sub(r"[, ']" if decimal == "." else r"[. ']", "", text)
    return float(digits.replace(",", "."))


def canonical(value: Any) -> State | None:
    """The one spelling of a switch's state: 1 for `1.0`, `TRUE` or `on`, and words in lower case.

    A missing value gives None.
    """
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        value = parse_cell(value)
        if isinstance(value, str):
            word = value.removesuffix(".")
            return TRUTH.get(word, word)
    if value is None or not math.isfinite(value):
        return None
    # Seven digits make a state that was stored in single precision equal to its text.
    return int(value) if value == int(value) else float(f"{value:.7g}")


def rank(state: State | None) -> tuple[bool, Any]:
    """A sort key that puts numbers before words."""
    return (False, state) if isinstance(state, int | float) else (True, state or "")


def as_states(values: np.ndarray) -> np.ndarray:
    """A switch's column as an object array of states, with None for missing."""
    if values.dtype == object:
        return values
    numbers, codes = np.unique(values, return_inverse=True)
    return np.array([canonical(number) for number in numbers.tolist()], dtype=object)[codes]


def _signed(text: str) -> str:
    return re.sub(NEGATIVE, r"-\1\2", text) if text.endswith((")", "-")) else text
