"""Stata, SPSS, R, Parquet and Excel files, and files that are not what they claim."""

import datetime
import json
import shutil
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlwt
from pandas.testing import assert_frame_equal

from didml.errors import DataError, DidmlWarning
from didml.files import column_names, read

SAMPLES = Path(__file__).parents[1] / "samples"
TABLE = pd.DataFrame({"id": np.arange(200.0), "y": np.arange(200) / 8})
WRITERS = {
    ".dta": lambda path: TABLE.to_stata(path, write_index=False, version=118),
    ".sav": lambda path: pyreadstat.write_sav(TABLE, str(path)),
    ".parquet": TABLE.to_parquet,
    ".xlsx": lambda path: TABLE.to_excel(path, index=False, engine="openpyxl"),
    ".csv.gz": lambda path: TABLE.to_csv(path, index=False),
    ".zsav": lambda path: pyreadstat.write_sav(TABLE, str(path), compress=True),
    ".feather": TABLE.to_feather,
    ".arrow": pl.from_pandas(TABLE).write_ipc_stream,
    ".xlsm": lambda path: TABLE.to_excel(path, index=False, engine="openpyxl"),
    ".xls": lambda path: old_workbook(path, data=[list(TABLE), *TABLE.to_numpy().tolist()]),
}


def present(series):
    return [None if pd.isna(value) else value for value in series]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def old_workbook(path, **sheets):
    book, as_date = xlwt.Workbook(), xlwt.easyxf(num_format_str="D-MMM-YY")
    for title, rows in sheets.items():
        sheet = book.add_sheet(title)
        for at, row in enumerate(rows):
            for column, value in enumerate(row):
                sheet.write(at, column, value, *[as_date] * isinstance(value, datetime.date))
    book.save(path)
    return path


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_keeps_one_contract(tmp_path, suffix):
    WRITERS[suffix](tmp_path / f"data{suffix}")
    path = (tmp_path / f"data{suffix}").rename(tmp_path / f"Löhne{suffix.upper()}")
    assert_frame_equal(read(str(path)), TABLE, check_dtype=False)
    assert_frame_equal(read(path, columns=["Y", "id"]), TABLE[["y", "id"]], check_dtype=False)
    assert column_names(path) == ["id", "y"]
    assert set(json.loads(json.dumps(read(path).attrs))) == {"labels", "value_labels", "formats", "notes"}
    with pytest.raises(DataError, match="Did you mean 'id'"):
        read(path, columns=["idd"])
    with pytest.raises(DataError, match="object_name= does not apply"):
        read(path, object_name="panel")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(DataError, match=r"^[^\n]*damaged[^\n]*$"):
        read(path)


@pytest.mark.parametrize("suffix", [".dta", ".sav", ".rds", ".RData", ".parquet", ".xlsx", ".csv"])
def test_unusable_paths(tmp_path, suffix):
    path = tmp_path / f"data{suffix}"
    with pytest.raises(DataError, match="no such file"):
        read(path)
    for content, message in [(b"", "empty"), (np.random.default_rng(0).bytes(2000), "is not a")]:
        path.write_bytes(content)
        with pytest.raises(DataError, match=message):
            read(path)


def test_misnamed_files(tmp_path):
    WRITERS[".dta"](tmp_path / "data.csv")
    messages = {"data.pdf": "must end in", "data.fst": r"saveRDS\(fst::read_fst", "data.qs.gz": r"saveRDS\(qs::qread"}
    for name in messages:
        (tmp_path / name).write_text("x")
    for name, message in (messages | {"data.csv": "should end in .dta", "": "folder with no Parquet"}).items():
        with pytest.raises(DataError, match=message):
            read(tmp_path / name)


def test_stata_labels_and_missing_values(tmp_path):
    pyreadstat.write_dta(
        pd.DataFrame({"sex": [1, 2, "a"], "town": ["Zürich", "", "Bern"]}),
        str(tmp_path / "data.dta"),
        column_labels={"sex": "Sex at birth"},
        variable_value_labels={"sex": {1: "male", 2: "female", "a": "refused"}},
        missing_user_values={"sex": ["a"]},
    )
    frame = read(tmp_path / "data.dta")
    assert present(frame.sex) == [1, 2, None]
    assert present(frame.town) == ["Zürich", None, "Bern"]
    assert frame.attrs["labels"] == {"sex": "Sex at birth"}
    assert frame.attrs["value_labels"] == {"sex": {1: "male", 2: "female"}}


@pytest.mark.parametrize(
    ("display", "expected"),
    [
        ("%tq", [pd.Period("1960Q1"), pd.Period("2005Q3")]),
        ("%tmCCYY-NN", [pd.Period("1960-01"), pd.Period("1975-03")]),
        ("%th", [pd.Timestamp("1960-01-01"), pd.Timestamp("2051-01-01")]),
        ("%td", [pd.Timestamp("1960-01-01"), pd.Timestamp("1960-07-01")]),
        ("%tw", [0, 182]),
        ("%ty", [0, 182]),
    ],
)
def test_stata_time(tmp_path, display, expected):
    path = tmp_path / "data.dta"
    pyreadstat.write_dta(pd.DataFrame({"t": [0, 182, np.nan]}), str(path), variable_format={"t": display})
    assert present(read(path).t) == [*expected, None]
    assert read(path).attrs["formats"] == {"t": display[:3]}


def test_spss_dates_and_declared_missing_values(tmp_path):
    table = pd.DataFrame({"day": [datetime.date(2005, 3, 1)] * 2, "y": [1.0, 99.0]})
    pyreadstat.write_sav(table, str(tmp_path / "data.sav"), missing_ranges={"y": [99]})
    frame = read(tmp_path / "data.sav")
    assert frame.day[0] == pd.Timestamp("2005-03-01")
    assert present(frame.y) == [1, None]


def test_r_columns():
    frame = read(SAMPLES / "panel.rds")
    assert {name: present(frame[name]) for name in frame} == {
        "id": [1, 2, 3],
        "count": [4, None, 6],
        "wage": [1.5, None, 3.25],
        "region": ["south", None, "north"],
        "day": [pd.Timestamp("2005-03-01"), None, pd.Timestamp("1959-12-31")],
        "town": ["Zürich", None, "NA"],
        "union": [True, None, False],
        "sex": [1, 2, None],
        "quarter": [pd.Period("2005Q1"), pd.Period("2005Q4"), None],
        "moment": [pd.Timestamp("2005-03-01"), None, pd.Timestamp("2005-07-01 12:30")],
        "scaled": [-1, 0, 1],
    }
    assert column_names(SAMPLES / "panel.rds") == list(frame)
    assert list(frame.region.cat.categories) == ["south", "north"]
    assert frame.attrs["labels"] == {"wage": "Hourly wage"}
    assert frame.attrs["value_labels"] == {"sex": {1: "male", 2: "female"}}
    assert "'nested'" in frame.attrs["notes"][0]


def test_r_workspace():
    path = SAMPLES / "workspace.RData"
    with pytest.raises(DataError, match=r"'tidy', 'keyed'.*object_name="):
        read(path)
    assert read(path, object_name="tidy").y.tolist() == [0.5, 1.5]
    assert read(path, object_name="keyed").y.tolist() == [2.5, 3.5]
    with pytest.raises(DataError, match="no data frame"):
        read(SAMPLES / "vector.rds")


def test_parquet_types_and_index(tmp_path):
    table = pd.DataFrame(
        {
            "id": pd.array([2**53 + 1, None], dtype="Int64"),
            "t": pd.period_range("2005Q3", periods=2, freq="Q"),
            "y": [Decimal("1.50"), Decimal("2.25")],
        }
    )
    table.set_index("t").to_parquet(tmp_path / "data.parquet")
    assert_frame_equal(read(tmp_path / "data.parquet", columns=list(table)), table.astype({"y": float}))


@pytest.mark.parametrize("suffix", [".parquet", ".feather"])
@pytest.mark.parametrize("index", [pd.RangeIndex(1, 4), pd.RangeIndex(2010, 2000, -4), pd.Index([5, 3, 9])])
def test_an_index_of_ids_comes_back(tmp_path, suffix, index):
    table, path = pd.DataFrame({"y": [1.0, 2.0, 3.0]}, index.rename("id")), tmp_path / f"data{suffix}"
    getattr(table, f"to_{suffix[1:]}")(path)
    assert column_names(path) == ["y", "id"]
    assert read(path, columns=["id"])["id"].tolist() == index.tolist()


KEYS = {
    "year": [2005, 2010],
    "half": [2005.5, 2006.0],
    "code": ["01", "002"],
    "place": ["São Paulo/SP", None],
    "day": pd.to_datetime(["2005-03-01", "2005-04-01"]),
    "on": [True, False],
}


@pytest.mark.parametrize("key", KEYS)
def test_a_partitioned_folder(tmp_path, key):
    table = TABLE.assign(**{key: pd.Series(KEYS[key]).take(np.arange(200) % 2).array})
    table.to_parquet(tmp_path / "panel", partition_cols=[key])
    (tmp_path / "panel" / "_SUCCESS").touch()
    (tmp_path / "panel" / "README.md").write_text("Wages")
    for path in (tmp_path / "panel", shutil.make_archive(tmp_path / "panel", "zip", tmp_path, "panel")):
        frame = read(path).sort_values("id")
        assert {name: present(frame[name]) for name in frame} == {name: present(table[name]) for name in table}
        assert column_names(path) == list(table)
        assert len(read(path, columns=[key])) == 200


@pytest.mark.parametrize("suffix", [".parquet", ".feather", ".arrow"])
def test_a_large_table_is_read_by_column_and_can_be_changed(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr("didml.files.columnar._VALUES_AT_ONCE", 1)
    WRITERS[suffix](tmp_path / f"data{suffix}")
    frame = read(tmp_path / f"data{suffix}", columns=["y", "id"])
    frame.loc[0, "y"] = 9.0
    assert_frame_equal(frame, TABLE[["y", "id"]].replace({"y": {0: 9}}))


def test_a_folder_of_different_tables_is_refused(tmp_path):
    TABLE.to_parquet(tmp_path / "a.parquet")
    TABLE.assign(z=1).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(DataError, match="differ in the columns 'z'"):
        read(tmp_path)


def test_arrow_files_from_polars(tmp_path):
    table = pl.DataFrame({"id": [2**53 + 1, None], "town": ["Zürich", None], "size": ["big", "small"]})
    table.with_columns(pl.col("size").cast(pl.Categorical)).write_ipc(tmp_path / "data.arrow", compression="zstd")
    frame = read(tmp_path / "data.arrow")
    assert {name: present(frame[name]) for name in frame} == table.to_dict(as_series=False)


SAS = pd.DataFrame({"ID": [1.0, 0.0], "TOWN": ["Bern", ""], "DAY": [182.0, np.nan], "AT": [90_000.0, 0.0]})


@pytest.mark.parametrize("version", [5, 8, None])
def test_sas_files(tmp_path, version):
    """The sample holds the same table, and was written with the ReadStat library: pyreadstat cannot write one."""
    path = tmp_path / "data.xpt" if version else SAMPLES / "panel.sas7bdat"
    if version:
        settings = {"column_labels": {"ID": "Firm"}, "variable_format": {"DAY": "DATE9", "AT": "DATETIME20"}}
        pyreadstat.write_xport(SAS, str(path), file_format_version=version, **settings)
    frame = read(path)
    assert {name: present(frame[name]) for name in frame} == {
        "ID": [1, 0],
        "TOWN": ["Bern", None],
        "DAY": [pd.Timestamp("1960-07-01"), None],
        "AT": [pd.Timestamp("1960-01-02 01:00"), pd.Timestamp("1960-01-01")],
    }
    assert frame.attrs["labels"] == {"ID": "Firm"}


@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "L1", "iso8859_15", "windows-1252", "mac_roman", "cp850"])
def test_pythons_names_for_encodings(tmp_path, encoding):
    pd.DataFrame({"s": ["é"]}).to_stata(tmp_path / "data.dta", version=114, write_index=False)
    assert read(tmp_path / "data.dta", encoding=encoding)["s"].tolist() == [b"\xe9".decode(encoding)]


def test_an_r_workspace_with_models_and_local_times():
    with pytest.warns(DidmlWarning, match="time zone.*'taken'.*UTC"):
        frame = read(SAMPLES / "models.RData")
    assert frame.wt.tolist() == [0.5, 1.5]
    assert frame.taken[0] == pd.Timestamp("2005-02-28 23:00")
    assert present(frame.parsed) == [pd.Timestamp("1965-03-01 12:30:15"), None]


def test_text_that_is_named_as_a_workbook(tmp_path):
    TABLE.to_csv(tmp_path / "data.xls", sep="\t", index=False)
    assert_frame_equal(read(tmp_path / "data.xls"), TABLE, check_dtype=False)


@pytest.mark.parametrize(("write", "suffix"), [(workbook, ".xlsx"), (old_workbook, ".xls"), (workbook, ".xls")])
def test_a_workbook_as_people_keep_it(tmp_path, write, suffix):
    rows = [
        ["Wages"],
        [],
        [None, " id ", "day", "y", "pay"],
        [None, 1, datetime.date(2005, 3, 1), 1.234, "1.200,5"],
        [],
        [None, "2", datetime.date(2005, 4, 1), "#N/A", 0.125],
        [None, "Source: survey"],
    ]
    path = write(tmp_path / f"data{suffix}", about=[["Read me"]], wages=rows)
    frame = read(path)
    assert {name: present(frame[name]) for name in frame} == {
        "id": [1, 2],
        "day": list(pd.to_datetime(["2005-03-01", "2005-04-01"])),
        "y": [1.234, None],
        "pay": [1200.5, 0.125],
    }
    assert column_names(path) == list(frame)
    assert len(frame.attrs["notes"]) == 3


def test_a_workbook_column_with_stray_text_stays_text(tmp_path):
    path = workbook(tmp_path / "data.xlsx", wages=[["id", "y"], [1, 1.25], [2, "withheld"], [3, -0.5]])
    assert read(path).y.tolist() == ["1.25", "withheld", "-0.5"]


def test_workbook_ambiguities(tmp_path):
    path = workbook(tmp_path / "data.xlsx", raw=[["id", "y"], [1, 2]], derived=[["id", "y"], [1, "=A2*2"]])
    with pytest.raises(DataError, match="sheet="):
        read(path)
    assert read(path, sheet="raw").y.tolist() == [2]
    with pytest.raises(DataError, match="formulas with no results"):
        read(path, sheet="derived")


def test_a_csv_loads_no_other_formats_library(tmp_path):
    TABLE.to_csv(tmp_path / "data.csv")
    code = "import sys; from didml.files import read; read(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code, tmp_path / "data.csv"], text=True).split()
    assert not {"pyreadstat", "rdata", "openpyxl", "xlrd"} & set(loaded)
