"""How large an input may be. Each limit is checked before the memory is allocated."""

from dbnkit.errors import TooLargeError

UNPACKED_BYTES = 2**31
"""Bytes in one file or archive member, once it is decompressed."""

COLUMNS = 10_000
"""Columns in one table."""

ROWS = 100_000_000
"""Rows in one table."""

LINE_CHARACTERS = 10_000_000
"""Characters in one line of text."""

CELLS = 500_000_000
"""Rows times columns in one table, and steps times channels in one recording."""

SWITCH_STATES = 1_000
"""States of one switch in one recording."""

MODES = 10_000
"""Combinations of switch states in one fleet."""


def check(amount: float, limit: int, what: str, cure: str) -> None:
    """Refuse an `amount` of `what` that is past its `limit`."""
    if amount > limit:
        raise TooLargeError(f"There are {amount:,.0f} {what}, and the limit is {limit:,}. {cure}")


def check_unpacked(size: int) -> None:
    """Refuse a file that unpacks to `size` bytes or more, if that is too many."""
    check(size, UNPACKED_BYTES, "bytes or more once unpacked", "Split the file.")


def check_table(rows: int, columns: int) -> None:
    """Refuse a table that is too wide or too large."""
    check(columns, COLUMNS, "columns", "Time must run down the rows, one channel to a column.")
    check(rows, ROWS, "rows", "Split the table.")
    check(rows * columns, CELLS, "cells", "Split the table, or drop columns from it.")
