"""Files whose rows or values could be lost or changed without a word."""

import zipfile

import pandas as pd
import pyreadstat
import pytest

import didml
from didml.errors import DataError, DidmlWarning
from didml.files import read

pytestmark = pytest.mark.filterwarnings("error::didml.errors.DidmlWarning")


def write_parts(folder, *names):
    for row, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame({"y": [row]}).to_parquet(folder / name)
    return folder


def test_every_parquet_file_of_a_folder_is_read_or_named(tmp_path):
    folder = write_parts(tmp_path / "parts", "000000_0", "a.parquet", "b.parquet.gzip", "deep/c.snappy")
    (folder / "linked").symlink_to(write_parts(tmp_path / "elsewhere", "d.parquet"))
    (folder / "loop").symlink_to(folder)
    (folder / "_SUCCESS").touch()
    assert read(folder)["y"].tolist() == [0, 1, 2, 3, 0]
    write_parts(folder, "_late.parquet")
    (folder / "more.csv").write_text("y\n9\n")
    with pytest.warns(DidmlWarning, match=r"Left out 2 files in 'parts' \('_late.parquet', 'more.csv'\)"):
        assert len(read(folder)) == 5


def test_every_part_in_a_zip_archive_is_read(tmp_path):
    folder = write_parts(tmp_path / "parts", "part-0.parquet", "part-1.parquet.gzip")
    with zipfile.ZipFile(tmp_path / "parts.zip", "w") as archive:
        for file in folder.iterdir():
            archive.write(file, file.name)
    assert read(tmp_path / "parts.zip")["y"].tolist() == [0, 1]


@pytest.mark.parametrize("keys", [["NA", "US"], ["NA"], ["-", "NULL", "None"], ["1", "2", "NA"]])
def test_a_partition_is_missing_only_under_hives_name(tmp_path, keys):
    write_parts(tmp_path, *(f"key={key}/a.parquet" for key in [*keys, "__HIVE_DEFAULT_PARTITION__"]))
    assert read(tmp_path)["key"].fillna("missing").tolist() == [*keys, "missing"]


def test_only_sas_own_formats_mark_dates(tmp_path):
    users, dates = (
        ["YEARFMT", "DATEGRP5", "DTMFMT", "YYQTR", "DATETIMEGRP"],
        ["YEAR4", "YYMMDDN8", "WEEKDATX", "E8601DT"],
    )
    formats = {f"v{place}": name for place, name in enumerate(users + dates)}
    table = pd.DataFrame(dict.fromkeys(formats, (2005.0,)))
    pyreadstat.write_xport(table, str(tmp_path / "a.xpt"), variable_format=formats, file_format_version=8)
    assert [dtype.kind for dtype in read(tmp_path / "a.xpt").dtypes] == ["f"] * len(users) + ["M"] * len(dates)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("missing", [None, ["-99"]])
def test_a_spreadsheets_errors_are_missing(tmp_path, suffix, missing):
    table, path = pd.DataFrame({"y": [1.5, "#DIV/0!", "#N/A", "#REF!"], "id": range(4)}), tmp_path / f"a{suffix}"
    (table.to_csv if suffix == ".csv" else table.to_excel)(path, index=False)
    with pytest.warns(DidmlWarning, match="'y' has a spreadsheet's error"):
        assert read(path, missing=missing)["y"].fillna(0).tolist() == [1.5, 0, 0, 0]


@pytest.mark.parametrize("form", ["{}-", "{} \u2212", "{}%-", "\u2013{}", "{} CR", "{}**", "{}k"])
def test_marked_numbers_are_no_factor(form):
    data = didml.simulate.staggered(60, seed=1)
    data["growth"] = [form.format(unit % 3 + 0.5) for unit in data["unit"]]
    with pytest.raises(DataError, match=r"'growth'.*must hold numbers"):
        didml.att_gt("y ~ growth", data, unit="unit", time="time", cohort="cohort")


@pytest.mark.parametrize(("sep", "padded"), [("\t", False), (",", False), (",", True)])
def test_footnotes_of_any_length_and_marked_subtotals(tmp_path, sep, padded):
    rows = ['"Notes"|"State"|"Year"|Deaths', '|"Ohio"|"2001"|5', '|"Ohio"|"2002"|6', '"Total"|"Ohio"||11']
    rows += ['|"Utah"|"2001"|7', '"Total"|"Utah"||7', '"Total"|||18']
    notes = [
        '"---"',
        '"Dataset: Deaths, 2001-2002"',
        '"Query Parameters:"',
        '"Released in June,"',
        '"2003."',
        "Caveats:",
    ]
    (path := tmp_path / "a.txt").write_text(
        "\n".join(rows + [note + "|||" * padded for note in notes] * 20).replace("|", sep)
    )
    with pytest.warns(DidmlWarning, match="3 total rows"):
        frame, deaths = read(path), read(path, columns=["Deaths"])
    assert frame["Year"].tolist() == [2001, 2002, 2001] and deaths["Deaths"].tolist() == [5, 6, 7]
    assert "Skipped 120 footnote rows, beginning '---'." in frame.attrs["notes"]
