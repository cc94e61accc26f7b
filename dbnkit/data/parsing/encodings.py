"""Bring text of any encoding to UTF-8."""

from __future__ import annotations

import codecs
from collections.abc import Iterator

from dbnkit.errors import DataError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ESCAPED_AS_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)
}
_BLOCK = 2**20


def as_utf8(content: bytes, encoding: str | None, notices: list[str]) -> bytes:
    """The text in UTF-8, which may start with a byte-order mark. It is not copied if it is so."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(content[:1024]) or "utf-8"
    try:
        if encoding != "utf-8":
            return b"".join(text.encode() for text in _decoded(content, encoding))
        if content.isascii() or sum(map(len, map(str.encode, _decoded(content)))) == len(content):
            return content
    except UnicodeError as error:
        if encoding != "utf-8":
            cause = getattr(error, "reason", error)
            message = f"The text is not {encoding}: {cause}. Set the option encoding."
            raise DataError(message) from error
        notices.append(
            "It is not UTF-8, and was read as cp1252. The option encoding names another."
        )
    escaped = _decoded(content, errors="surrogateescape")
    return b"".join(mend_escapes(text).encode() for text in escaped)


def mend_escapes(text: str) -> str:
    """Text that was decoded with `surrogateescape`, with the stray bytes read as cp1252."""
    return text if text.isascii() else text.translate(_ESCAPED_AS_WINDOWS)


def _decoded(content: bytes, encoding: str = "utf-8", errors: str = "strict") -> Iterator[str]:
    """The text in blocks, without a character that the end of the file cuts in two."""
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    return (decoder.decode(content[at : at + _BLOCK]) for at in range(0, len(content), _BLOCK))


def _unmarked_utf16(start: bytes) -> str | None:
    """Digits and delimiters in UTF-16 leave every other byte zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) <= len(start) / 4:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"
