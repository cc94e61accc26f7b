import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import scipy.io

from dbnkit.data import limits, read
from dbnkit.errors import DataError, DbnkitWarning, TooLargeError

ROWS = [f"{step},{step / 4},{step % 2}\n" for step in range(20)]
GOOD = "time,x,s\n" + "".join(ROWS)


def write(folder, files):
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def saved(save, *arguments):
    stream = io.BytesIO()
    save(stream, *arguments)
    return stream.getvalue()


BAD = {
    "empty.csv": ("", "empty"),
    "header.csv": ("time,x,s\n", "no rows"),
    "short.csv": ("time,x,s\n" + ROWS[0], "fewer than two steps"),
    "word.csv": (GOOD.replace(".75", " or so"), "'x' holds '0 or so' in line 5"),
    "lacking.csv": (GOOD.replace("x", "y"), "lacks the channel 'x'"),
    "twice.csv": (GOOD.replace("time,x,s", "x,x,s"), "2 columns are named 'x'"),
    "commas.csv": (GOOD.replace(".", ","), "Line 2 has 4 cells"),
    "quote.csv": (GOOD.replace("0.75", '"0.75'), "Line 5 .* quotation mark"),
    "binary.csv": (b"\x7fELF\x02\x01\x01" + bytes(99) + b"x", "binary"),
    "cut.csv.gz": (gzip.compress(GOOD.encode())[:-12], "gzip file cannot be read"),
    "cut.parquet": (pd.DataFrame({"x": [1.5]}).to_parquet()[:-9], "Parquet file cannot be read"),
    "cut.xlsx": (b"PK\x03\x04 and no more", "workbook cannot be read"),
    "cut.zip": (b"PK\x03\x04 and no more", "archive is damaged"),
    "cut.mat": (saved(scipy.io.savemat, {"x": np.ones(99)})[:-9], "cut off"),
    "new.mat": (b"MATLAB 7.3 MAT-file", "-v7"),
    "old.xls": (b"\xd0\xcf\x11\xe0", "xlsx"),
    "cut.feather": (b"ARROW1\0\0 and no more", "Feather file cannot be read"),
    "hdf.csv": (b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5.*h5py"),
    "page.csv": ('<?xml version="1.0"?>\n<a b="1,2">\n<c/>\n</a>', "XML.*read_xml"),
    "box.csv": ("H Product:Blackbox flight data recorder\nH I interval:32\n", "blackbox_decode"),
    "pickle.npy": (saved(np.save, np.array([{}, {}])), "NumPy file cannot be read"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_file_is_skipped_or_stops_a_strict_job(tmp_path, name):
    content, reason = BAD[name]
    write(tmp_path, {name: content} | {f"good{n}.csv": GOOD for n in range(3)})
    with pytest.warns(DbnkitWarning, match=f"Skipped 1 of 4.*{reason}"):
        recordings = read(tmp_path)
    assert recordings.ids == ["good0", "good1", "good2"]
    assert recordings.names == ["x", "s"]
    assert [each[:2] for each in recordings.skipped] == [(name.split(".")[0], str(tmp_path / name))]
    with pytest.raises(DataError, match=f"{name}: .*{reason}"):
        read(tmp_path, strict=True)


def test_one_bad_sequence_of_a_long_table_is_skipped():
    table = pd.DataFrame({"id": ["a", "a", "b"], "x": [0.5, 0.7, 0.2]})
    with pytest.warns(DbnkitWarning):
        recordings = read(table, id="id")
    assert (recordings.ids, recordings.skipped[0].id) == (["a"], "b")
    with pytest.raises(DataError, match="'id' is empty in row 3"):
        read(table.replace("b", None), id="id")
    with pytest.raises(DataError, match="no column 'flight'"):
        read(table, id="flight")


def test_a_damaged_row_is_a_missing_step(read_text):
    recordings = read_text(GOOD.replace(ROWS[3], "0.75,1\n"), sensors="x", switches=[], time=[])
    np.testing.assert_array_equal(recordings[0]["x"][2:5], [0.5, np.nan, 1.0])
    assert "Line 5 has 2 cells" in recordings.notices[0]


def test_files_that_all_lack_a_trained_channel_name_it(tmp_path, read_text):
    options = read_text(GOOD).options
    write(tmp_path / "new", {f"{n}.csv": BAD["lacking.csv"][0] for n in range(2)})
    with pytest.raises(DataError, match=r"None of the 2 .*\n.*lacks the channel 'x'"):
        read(tmp_path / "new", options=options)


def test_nothing_to_read(tmp_path):
    with pytest.raises(DataError, match="no such file"):
        read(tmp_path / "absent.csv")
    with pytest.raises(DataError, match=r"No recordings.*photo\.png"):
        read(write(tmp_path, {"photo.png": ""}))


def test_strays_and_earlier_results_are_passed_over(tmp_path):
    strays = ["photo.png", "README.txt", "out/ranking.csv", "out/steps.parquet"]
    files = {"2024/march/a.csv": GOOD, "._a.csv": "x", ".git/b.csv": GOOD}
    write(tmp_path, files | dict.fromkeys(strays, "Flights\nof March\n" * 30))
    (tmp_path / "2024" / "loop").symlink_to(tmp_path)
    recordings = read(tmp_path, strict=True)
    assert recordings.ids == ["a"]
    assert all(name in " ".join(recordings.notices) for name in strays)


def test_ids_stay_distinct(tmp_path):
    names = ["n1/may/a.csv", "n2/may/a.csv", "n2/a.csv", "n2/b.1.csv", "n2/c.csv", "n2/c.tsv"]
    write(tmp_path, dict.fromkeys(names, GOOD))
    recordings = read([tmp_path, tmp_path / "n2" / "a.csv"])
    assert recordings.ids == ["n1/may/a", "n2/a", "b.1", "c.csv", "c.tsv", "n2/may/a"]


def test_ids_of_long_tables_stay_distinct(tmp_path):
    write(tmp_path, {f"{name}.csv": f"id,x\n1,.5\n1,.6\n{name},.5\n{name},.6\n" for name in "ab"})
    assert read(tmp_path, id="id").ids == ["a/1", "a", "b/1", "b"]


def test_a_fleet_larger_than_the_survey_is_read_whole():
    fleet = [{"x": np.array([n + 0.5, 0.25])} for n in range(250)]
    assert [values[0] for values in read(fleet)["x"]] == [n + 0.5 for n in range(250)]


def test_units_that_differ_are_noticed(tmp_path):
    write(tmp_path, {f"{u}.csv": GOOD.replace("\n", f"\ns,{u},\n", 1) for u in ("ft", "m")})
    assert any("'x' in 'ft', 'm'" in notice for notice in read(tmp_path).notices)


def test_size_is_limited_after_unpacking(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 50_000)
    monkeypatch.setattr("dbnkit.data.parsing.formats._BLOCK", 500)
    text = GOOD + ROWS[0] * 20_000
    write(tmp_path, {"a.csv.gz": gzip.compress(text.encode())})
    with zipfile.ZipFile(tmp_path / "b.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("b.csv", text)
    scipy.io.savemat(tmp_path / "c.mat", {"x": np.zeros(10_000)}, do_compression=True)
    pd.DataFrame({"x": np.zeros(2_000)}).to_excel(tmp_path / "d.xlsx")
    for path in tmp_path.iterdir():
        assert path.stat().st_size < 50_000
        with pytest.raises(TooLargeError, match="unpacked"):
            read(path)


@pytest.mark.parametrize("form", ["dictionary", "prefixes", "nested", "numbers", "feather", "lz4"])
def test_repeats_count_towards_the_unpacked_size(tmp_path, monkeypatch, form):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 1_000_000)
    notes = pa.array(["n" * 1000] * 2000)
    column = {
        "nested": pa.ListArray.from_arrays(np.arange(2001), notes),
        "numbers": pa.array(np.zeros(200_000)),
        "feather": notes.dictionary_encode(),
    }.get(form, notes)
    path, table = tmp_path / "small", pa.table({"note": column})
    if form in ("feather", "lz4"):
        pyarrow.feather.write_feather(table, path, compression="lz4")
    elif form == "prefixes":
        pq.write_table(table, path, use_dictionary=False, column_encoding="DELTA_BYTE_ARRAY")
    else:
        pq.write_table(table, path)
    assert path.stat().st_size < 50_000
    with pytest.raises(TooLargeError, match="unpacked"):
        read(path)


def test_text_that_fits_the_limit_is_read_though_it_might_not_have(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 100_000)
    frame = pd.DataFrame({"x": np.arange(2000) / 3, "note": ["n" * 5000] + ["n"] * 1999})
    frame.to_parquet(tmp_path / "a.parquet")
    assert read(tmp_path).lengths == [2000]


def test_a_formatted_empty_cell_is_no_column(tmp_path):
    book = openpyxl.Workbook()
    for row in [["x"], [0.5], [0.75]]:
        book.active.append(row)
    book.active.cell(2, 16_000).number_format = "0.00"
    book.save(tmp_path / "a.xlsx")
    assert read(tmp_path)[0]["x"].tolist() == [0.5, 0.75]


@pytest.mark.parametrize(
    "note", ["word " * 40_000, '"' + "a, " * 70_000 + '"'], ids=["plain", "quoted"]
)
def test_a_long_note_is_no_reason_to_refuse_a_file(read_text, note):
    assert read_text(f"x,note\n.5,\n.7,{note}\n.2,\n")[0]["x"].tolist() == [0.5, 0.7, 0.2]


def test_a_csv_file_is_read_in_four_times_its_size(tmp_path):
    """Of Python's and NumPy's memory. Arrow's holds the text, which is freed as it is parsed."""
    block = pd.DataFrame(np.random.default_rng(0).normal(50, 9, (2000, 10)).round(3))
    path = tmp_path / "large.csv"
    path.write_text("a,b,c,d,e,f,g,h,i,j\n" + block.to_csv(index=False, header=False) * 40)
    tracemalloc.start()
    try:
        recordings = read(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(recordings[0]["j"], np.tile(block[9], 40))
    assert peak < 2.5 * path.stat().st_size


def test_faults_far_down_a_file_are_found_on_their_lines(read_text, monkeypatch):
    monkeypatch.setattr("dbnkit.data.parsing.text._BLOCK_BYTES", 300)
    lines = ["time,x,note", *(f"{step},{step}.5,n" for step in range(1000))]
    lines[600] = '599,599.5,"two\nlines"'
    lines[700] = "# a remark, with, commas\n" + lines[700]
    lines[800], lines[900] = "799,799.5,n,n,n", "899,ERR,n"
    recordings = read_text("\r\n".join(lines), sensors="x", switches=[])
    expected = np.arange(1000) + 0.5
    expected[[799, 899]] = np.nan
    np.testing.assert_array_equal(recordings[0]["x"], expected)
    notices = " ".join(recordings.notices)
    assert "Line 803 has 5 cells" in notices
    assert "'ERR' in line 903" in notices


def test_all_problems_of_a_file_are_reported_at_once(read_text):
    text = "time,a,b\n" + "1,1,1\nnoon,low,high\n" * 5 + "2,1,1\n"
    with pytest.raises(DataError, match=r"(?s)4 problems.*'noon'.*'c'.*'low'.*'high'"):
        read_text(text, sensors="a,b,c", switches=[])


def test_a_short_row_is_not_blamed_on_quoting(read_text):
    with pytest.raises(DataError, match="option header") as raised:
        read_text("a,b,c\n" + "1,2,3\n1,2\n" * 9)
    assert "quote" not in str(raised.value)


def test_a_folder_of_another_format_says_how_to_convert_it(tmp_path):
    with pytest.raises(DataError, match=r"rig\.tdms.*TDMS file.*npTDMS"):
        read(write(tmp_path, {"rig.tdms": b"TDSm"}))


def test_other_limits(read_text):
    with pytest.raises(TooLargeError, match="columns"):
        read_text("x," * 10_001 + "\n" + "1," * 10_001)
    with pytest.raises(TooLargeError, match="cells"):
        read(np.broadcast_to(0.0, (10**6, 1000)))
    with pytest.raises(TooLargeError, match="states of the switch 'x'"):
        read({"x": np.arange(2000) / 3}, switches=["x"])
