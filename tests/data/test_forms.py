"""One flight gives one result, in every form."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import scipy.io
import torch

from dbnkit.data import read
from dbnkit.errors import DataError

FRAME = pd.DataFrame(
    {
        "time": [0.0, 0.5, 1.0, 1.5, 2.0, 2.5],
        "alt": [1200.5, 1190.25, np.nan, 1170.0, 987.5, 980.75],
        "pitch": [-1.5, 0.25, 1.125, 2.5, 3.0, -0.75],
        "gear": [0, 0, 0, 1, 1, 1],
        "mode": ["Montée", "Montée", "Hold", "Hold", "Hold", "Montée"],
    }
)
CSV = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)
SEMICOLONS = FRAME.to_csv(index=False, sep=";", decimal=",")


def check(recordings):
    assert [name.lower() for name in recordings.sensors] == ["alt", "pitch"]
    assert [name.lower() for name in recordings.switches] == ["gear", "mode"]
    assert recordings.options.rate == 2
    for recording, times in zip(recordings, recordings.times, strict=True):
        np.testing.assert_array_equal(times, FRAME.time)
        for name, values in recording.items():
            expected = FRAME["mode"].str.lower() if name.lower() == "mode" else FRAME[name.lower()]
            np.testing.assert_array_equal(values, expected)


def with_column(name, cells, **csv):
    return FRAME.assign(**{name: cells}).to_csv(index=False, **csv)


TEXTS = {
    "plain": CSV,
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", "|"),
    "spaces": FRAME.to_string(index=False),
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "cp1252": CSV.encode("cp1252"),
    "one stray byte": CSV.encode().replace("é".encode(), b"\xe9", 1),
    "decomposed accent": CSV.replace("é", "e\u0301", 1),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "no last line end": CSV.rstrip(),
    "gzip": gzip.compress(CSV.encode()),
    "decimal commas": SEMICOLONS,
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands commas": with_column("alt", FRAME.alt.map("{:,}".format)),
    "thousands points": SEMICOLONS.replace(";1200", ";1.200").replace(";1170,0", ";1.170"),
    "thousands spaces": SEMICOLONS.replace(";1200", ";1\u00a0200"),
    "separator hint": "sep=;\n" + SEMICOLONS,
    "title": "Flight 12, second leg\n\n" + CSV,
    "export details": "Exported,2024-01-31,,,\nPilot,Ada,,,\nRate,2,,,\n,,,,\n" + CSV,
    "comments": "# logger 1.2, fast\n" + CSV.replace("\n1.0", "\n# marker, 3\n1.0"),
    "commented header": "# " + CSV,
    "units": f"{HEADER}\ns,ft,deg,,\n{BODY}",
    "groups and units": f",air,air,crew,crew\n{HEADER}\n[s],[ft],[deg],[-],[-]\n{BODY}",
    "padding": CSV.replace(",", "  ,  "),
    "empty rows": CSV.replace("\n1.0", "\n\n,,,,\n  \n1.0") + ",,,,\n\n",
    "trailing delimiters": CSV.replace("\n", ",\n"),
    "cut-off row": CSV + "3.0,97",
    "zeros after a power cut": CSV + "3.0,97" + "\0" * 50,
    "upper-case names": f"{HEADER.upper()}\n{BODY}",
    "other order": FRAME.iloc[:, ::-1].to_csv(index=False),
    "index column": FRAME.to_csv(),
    "id column": FRAME.assign(flight_id=12).to_csv(index=False),
    "unsorted": FRAME.iloc[[3, 0, 5, 1, 2, 4]].to_csv(index=False),
    "repeated row": FRAME.iloc[[0, 1, 1, 2, 3, 4, 5]].to_csv(index=False),
    "typographic minus": CSV.replace("-", "\u2212"),
    "negatives in brackets": CSV.replace("-1.5", "(1.5)").replace("-0.75", "(0.75)"),
    "brackets and decimal commas": SEMICOLONS.replace("-1,5", "(1,5)"),
    "minus last": CSV.replace("-1.5", "1.5-").replace("-0.75", "0.75-"),
    "json lines below a remark": "# rig 2\r" + FRAME.to_json(orient="records", lines=True),
    "summary table": f"Crew,Tail,From,To,Hours,Fuel,Miles\nAda,N1,A,B,2,30,400\n{CSV}",
    "summary of numbers": f"Hours,Fuel,Miles,Legs,Bags,Seats\n2,30,400,1,2,4\n{CSV}",
    "narrow summary": f"Hours,Fuel,Miles,Legs\n2,30,400,1\n\n{CSV}",
    "json lines": FRAME.to_json(orient="records", lines=True),
    "json lines, cut off": FRAME.to_json(orient="records", lines=True) + '{"time":3.0,"al',
    "json list": FRAME.to_json(orient="records", indent=2),
    "header again": CSV.replace("\n1.5", f"\n{HEADER}\n1.5"),
    "comment that rows leave out": f"{HEADER},Comment\n{BODY}",
    "switch spellings": with_column("gear", ["OFF", "false", "0.0", "TRUE", " on", "1"]),
    "word spellings": CSV.replace("Hold", "HOLD ", 1),
} | {
    f"missing as {text}": FRAME.to_csv(index=False, na_rep=text)
    for text in ("NaN", "NA", "n/a", "#N/A", "NULL", "None", "-", "?", "*", "#DIV/0!", "inf")
}


@pytest.mark.parametrize("form", TEXTS)
def test_text(read_text, form):
    check(read_text(TEXTS[form]))


def test_units_are_kept(read_text):
    assert read_text(TEXTS["groups and units"]).units == {"alt": "ft", "pitch": "deg"}


def test_a_named_encoding(read_text):
    content = "x,режим\n1.5,Вкл\n2.5,Выкл\n".encode("cp1251")
    assert read_text(content, encoding="cp1251")[0]["режим"].tolist() == ["вкл", "выкл"]
    assert any("encoding" in notice for notice in read_text(content).notices)


def test_further_spellings_of_missing(read_text):
    for marker in ("-9999", "ERR"):
        check(read_text(FRAME.to_csv(index=False, na_rep=marker), missing=[-9999, "err"]))


@pytest.mark.parametrize("cells", [("1,200", "987"), ("1.200", "987")])
def test_a_mark_that_could_be_either_asks_for_the_option(read_text, cells):
    text = f"time;alt\n0;{cells[0]}\n1;{cells[1]}\n"
    with pytest.raises(DataError, match=r"1.200.*'alt', line 2.*option decimal"):
        read_text(text)
    readings = {read_text(text, decimal=mark)[0]["alt"][0] for mark in ".,"}
    assert readings == {1.2, 1200}


def test_none_is_a_state_among_words_and_a_gap_among_numbers(read_text):
    (recording,) = read_text("x,ap,gear\n.5,NONE,0\n.7,HDG,None\n.2,None,1\n")
    assert recording["ap"].tolist() == ["none", "hdg", "none"]
    np.testing.assert_array_equal(recording["gear"], [0, np.nan, 1])


def test_no_header(read_text):
    recordings = read_text("1.5,2.5\n3.5,4.5\n")
    assert {name: values.tolist() for name, values in recordings[0].items()} == {
        "x_0": [1.5, 3.5],
        "x_1": [2.5, 4.5],
    }


def test_files_of_every_format_in_one_folder(tmp_path):
    FRAME.to_parquet(tmp_path / "a.parquet")
    FRAME.to_csv(tmp_path / "b.TSV.GZ", sep="\t", index=False, compression="gzip")
    FRAME.to_excel(tmp_path / "c.xlsx", index=False, startrow=2, startcol=1)
    (tmp_path / "d.txt").write_text(TEXTS["tabs"], encoding="utf-16")
    FRAME.to_feather(tmp_path / "g.feather")
    (tmp_path / "h.dat").write_text(CSV)
    FRAME.to_json(tmp_path / "i.jsonl", orient="records", lines=True)
    (tmp_path / "firmware.bin").write_bytes(bytes(range(99)))
    with zipfile.ZipFile(tmp_path / "e.zip", "w") as archive:
        archive.writestr("deep/f.csv", TEXTS["switch spellings"])
        archive.writestr("__MACOSX/deep/._f.csv", b"\0\5")
    recordings = read(tmp_path)
    assert recordings.ids == ["a", "b", "c", "d", "f", "g", "h", "i"]
    check(recordings)


def test_a_workbook_with_two_sheets_asks_which(tmp_path):
    path = tmp_path / "book.xlsx"
    FRAME.to_excel(path, index=False, sheet_name="Data")
    book = openpyxl.load_workbook(path)
    book.create_sheet("Notes", 0).append(["calm day"])
    book.save(path)
    with pytest.raises(DataError, match=r"'Notes', 'Data'.*option sheet"):
        read(path)
    check(read(path, sheet="Data"))


@pytest.mark.parametrize(
    "data",
    [
        FRAME,
        FRAME.convert_dtypes(),
        FRAME.astype({"mode": "category", "gear": bool, "pitch": "float32"}),
        FRAME.assign(gear=[0, "off", False, True, 1.0, "ON"]),
        FRAME.drop(columns="time").set_index(pd.to_datetime(FRAME.time.to_numpy(), unit="s")),
        pl.from_pandas(FRAME),
        pl.from_pandas(FRAME).with_columns(pl.col("mode").cast(pl.Categorical)).lazy(),
        {name: FRAME[name].to_numpy() for name in FRAME},
        [FRAME, pl.from_pandas(FRAME)],
        {"a": FRAME, "b": FRAME},
    ],
)
def test_frames(data):
    check(read(data))


def test_arrays_and_tensors(tmp_path):
    values = np.random.default_rng(0).normal(size=(3, 8, 2))
    np.save(tmp_path / "one.npy", values[0])
    scipy.io.savemat(tmp_path / "two.mat", {"x": values[1]})
    files = [tmp_path / "one.npy", tmp_path / "two.mat", values[2]]
    for data in (values, list(values), torch.tensor(values, requires_grad=True), files):
        recordings = read(data)
        np.testing.assert_array_equal(np.stack([recordings["x_0"], recordings["x_1"]], -1), values)


def test_masked_values_are_missing():
    masked = np.ma.masked_equal([1.5, -1.0, 2.5], -1.0)
    np.testing.assert_array_equal(read(masked)[0]["x_0"], [1.5, np.nan, 2.5])


def test_a_long_table(read_text):
    table = pd.concat([FRAME.assign(tail=id_) for id_ in ("007", "=1+1", "NA")]).sort_values("time")
    recordings = read_text(table.to_csv(index=False), id="TAIL")
    assert sorted(recordings.ids) == ["007", "=1+1", "NA"]
    check(recordings)
    assert read_text(CSV, options=recordings.options).ids == ["flight"]


@pytest.mark.parametrize("column", ["flight_id", "bird"])
def test_a_long_table_without_its_id_is_refused(column):
    table = pd.concat([FRAME.assign(**{column: n}, pitch=FRAME.pitch + n) for n in (5, 6)])
    with pytest.raises(DataError, match="option id"):
        read(table)


def test_interleaved_sequences_without_their_id_are_refused():
    table = pd.concat(
        [FRAME.assign(bird=name, pitch=FRAME.pitch + len(name)) for name in ("owl", "wren")]
    )
    with pytest.raises(DataError, match="option id to 'bird'"):
        read(table.sort_values("time"))


@pytest.mark.parametrize(
    "text",
    [
        "x,s\n.5,up\nNA,down\n.5,up\n.5,up\n",
        "Author,Ada\nRate,10\nx,s\n.5,up\nNA,down\n.5,up\n.5,up\n",
        "Author,Ada\n\nx,s\n.5,up\n,down\n.5,up\n.5,up\n",
    ],
)
def test_the_header_of_a_narrow_table(read_text, text):
    assert read_text(text)[0]["s"].tolist() == ["up", "down", "up", "up"]


@pytest.mark.parametrize(("cell", "cut"), [("12.75", "12.7"), ("12.75", "1"), ("Climb", "Cl")])
def test_a_file_that_ends_inside_its_last_cell(read_text, cell, cut):
    start = "x,y\n" + f".5,{cell}\n" * 12 + ".5,"
    assert pd.isna(read_text(start + cut)[0]["y"]).tolist() == [False] * 12 + [True]
    assert not pd.isna(read_text(start + cell)[0]["y"]).any()


@pytest.mark.parametrize("cells", [("12 kt", "13.5 kt", "14 kt"), ("ERR", "2.5", "3.5")])
def test_words_among_measurements_do_not_make_a_switch(read_text, cells):
    with pytest.raises(DataError, match=f"{cells[0]!r} in line 2"):
        read_text("x,s\n" + "".join(f"{cell},up\n" for cell in cells))
