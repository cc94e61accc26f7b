"""Random tables in random dialects, and random damage to them."""

import csv
import io
import math
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from dbnkit.data import Encoder, RowReader, describe, read
from dbnkit.errors import DbnkitError

seeded = settings(max_examples=120, derandomize=True, deadline=None, database=None)

STATES = {
    0: ["0", "0.0", "off", "FALSE"],
    1: ["1", "On", "true"],
    "alt hold": ["Alt Hold", "ALT  HOLD"],
    'a,"b";c': ['A,"B";C'],
}
readings = st.integers(-(10**8), 10**8).map(lambda n: n / 100) | st.just(math.nan)
rows = st.lists(st.tuples(readings, readings, st.sampled_from(list(STATES))), max_size=10)


@st.composite
def tables(draw):
    """The text of a table, and its true columns."""
    truth = [(0.25, -0.75, 0), (0.5, 1.25, 1), *draw(rows)]
    decimal = draw(st.sampled_from(".,"))
    grouping = draw(st.sampled_from(["", " ", "'", "," if decimal == "." else "."]))
    missing = draw(st.sampled_from(["", "NA", "nan", "#N/A", "null"]))
    order = draw(st.permutations(range(4)))

    def number(value):
        marks = str.maketrans({",": grouping, ".": decimal})
        return missing if math.isnan(value) else f"{value:,.2f}".translate(marks)

    stream = io.StringIO()
    writer = csv.writer(
        stream,
        delimiter=draw(st.sampled_from(",;\t|")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    )
    writer.writerows(draw(st.sampled_from([[], [["# Made by a logger"], []]])))
    writer.writerow(["Time", "X", "y", "Mode"][at] for at in order)
    pad = draw(st.sampled_from(["", " "]))
    for step, (x, y, mode) in enumerate(truth):
        cells = [str(step), number(x), number(y), draw(st.sampled_from(STATES[mode]))]
        writer.writerow(pad + cells[at] + pad for at in order)
    return stream.getvalue(), dict(zip(("x", "y", "mode"), zip(*truth, strict=True), strict=True))


def read_bytes(content, name="table.csv", **options):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(content)
        return read(Path(folder, name), **options)


@seeded
@given(tables(), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_any_dialect_gives_the_true_values_whole_and_row_by_row(table, encoding):
    text, truth = table
    recordings = read_bytes(text.encode(encoding), sensors=["x", "y"], switches=["mode"])
    reader = RowReader(recordings.options)
    streamed = list(filter(None, map(reader.read, text.splitlines())))
    for name, expected in truth.items():
        np.testing.assert_equal(recordings[0][name].tolist(), list(expected))
        np.testing.assert_equal([row[name] for row in streamed], list(expected))


def survives(content, name):
    """Damaged input is read into something usable, or refused with an error of our own."""
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            recordings = read_bytes(content, name)
            encoded = Encoder.fit(recordings).transform(recordings)
    except DbnkitError as error:
        return str(error).endswith(".")
    return encoded.lengths == recordings.lengths and "Rate" in describe(recordings)


def damaged(content, edits):
    for place, length, insert in edits:
        at = int(place * len(content))
        content = content[:at] + insert + content[at + length :]
    return content


scraps = st.sampled_from([b'"', b"\n", b",", b"\0", b"#", b"1e308", b"12:00", b"1/2/2024", b"-"])
edits = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 30), scraps | st.binary(max_size=4)))


@seeded
@given(tables(), edits)
def test_damaged_text(table, edits):
    assert survives(damaged(table[0].encode(), edits), "table.csv")


PARQUET = pd.DataFrame({"time": range(9), "x": np.arange(9) / 7, "s": list("abc") * 3}).to_parquet()


@seeded
@given(st.lists(st.tuples(st.floats(0, 1), st.just(1), st.binary(min_size=1, max_size=1))))
def test_damaged_parquet(edits):
    assert survives(damaged(PARQUET, edits), "table.parquet")
