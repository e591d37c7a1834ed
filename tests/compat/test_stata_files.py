"""What ``use`` and ``import`` load, and what a do-file writes."""

import datetime
import gzip
import struct
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import didml

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents(commands):
    data = didml.stata(commands).data
    return {name: [None if pd.isna(value) else value for value in data[name]] for name in data}


def types(commands, names):
    listed = " ".join(f"`: type {name}'" for name in names.split())
    return contents(f'{commands}\ngen types = "{listed}"')["types"][0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("id,y\n1,2.5\nTotal,2.5\nSource: us\n", {"id": ["1", "Total", "Source: us"], "y": [2.5, 2.5, None]}),
        (
            "a,b,c\nTRUE,NA,2020-01-15\nFALSE,3,\n",
            {"a": ["TRUE", "FALSE"], "b": ["NA", "3"], "c": ["2020-01-15", None]},
        ),
        ('a,b,c\n"1,200", 007 , x\n3,.a,.\n', {"a": ["1,200", "3"], "b": [7, None], "c": [" x", "."]}),
        ("a;b\r\n1,5;+2\r\n\r\n;\r\na;-1e2\r\n", {"a": ["1,5", None, "a"], "b": [2, None, -100]}),
        ("a,A\n1,2,3\n4\n", {"a": [1, 4], "v2": [2, None], "v3": [3, None]}),
        ("1\t2\n3\t4\n", {"v1": [1, 3], "v2": [2, 4]}),
        ('a, "b"\n1, "x, y"\n', {"a": [1], "b": ["x, y"]}),
        ("a,b\n", {"a": [], "b": []}),
        ("id,y\n9007199254740993,inf\n,1\n", {"id": [9007199254740993, None], "y": ["inf", "1"]}),
    ],
)
def test_import_delimited_cleans_nothing(text, expected):
    Path("in.csv").write_bytes(text.encode())
    assert contents("import delimited in") == expected


def test_import_delimited_chooses_statas_types():
    Path("in.csv").write_text("a,b,c,d,e,f\n1,101,16777217,10010201001,0.1,Zoë\n")
    assert types("import delimited in", "a b c d e f") == "byte int long double float str4"
    for commands in (
        "import delimited in, asdouble",
        "set type double\nimport delimited in",
        "insheet using in, double",
    ):
        assert contents(commands)["e"] == [0.1]
    assert contents("import delimited in")["e"] == [float(np.float32(0.1))]


def test_import_excel_takes_the_first_sheet_as_it_is():
    book = openpyxl.Workbook()
    book.create_sheet("other").append(["x"])
    book.active.append(["id", "2005", "code", "day", "on", "at"])
    book.active.append([1, 0.1, "01", datetime.date(1960, 1, 3), True, datetime.datetime(1960, 1, 1, 0, 1)])
    book.active.append([])
    book.active.append(["Total", "#DIV/0!", 2, None, False])
    book.save("in.xlsx")
    found = contents("import excel in, firstrow\ngen days = day\ngen clock = at\ndrop day at")
    assert found == {
        "id": ["1", None, "Total"],
        "B": [0.1, None, None],
        "code": ["01", None, "2"],
        "on": [1, None, 0],
        "days": [2, None, None],
        "clock": [60_000, None, None],
    }
    assert contents("import excel in, firstrow sheet(other)") == {"x": []}


def save_with_characteristics(frame, version, byteorder, **facts):
    frame.to_stata("p.dta", write_index=False, version=version, byteorder=byteorder)
    raw, size, added = bytearray(Path("p.dta").read_bytes()), 129 if version > 117 else 33, b""
    for key, value in facts.items():
        body = b"_dta".ljust(size, b"\0") + key.encode().ljust(size, b"\0") + value.encode() + b"\0"
        record = struct.pack(f"{byteorder}I", len(body)) + body
        added += b"\1" + record if version == 114 else b"<ch>" + record + b"</ch>"
    if version == 114:
        cut = len(raw) - frame.to_numpy().nbytes - 5
    else:
        cut, start = raw.index(b"</characteristics>"), raw.index(b"<map>") + 5
        offsets = [at + len(added) * (at > cut) for at in struct.unpack_from(f"{byteorder}14Q", raw, start)]
        struct.pack_into(f"{byteorder}14Q", raw, start, *offsets)
    Path("p.dta").write_bytes(raw[:cut] + added + raw[cut:])


@pytest.mark.parametrize(("version", "byteorder"), [(114, "<"), (114, ">"), (117, "<"), (118, ">"), (119, "<")])
def test_use_keeps_a_saved_xtset(version, byteorder):
    frame = pd.DataFrame({"id": [1.0, 1, 2], "t": [0, 1024.0, 2048], "x": [5.0, 6, 7]})
    save_with_characteristics(frame, version, byteorder, _TSpanel="id", _TStvar="t", _TSdelta="+1.0000000000000X+00a")
    Path("p.dta.gz").write_bytes(gzip.compress(Path("p.dta").read_bytes()))
    assert contents("use p\ngen z = L.x")["z"] == contents("use p.dta.gz\ngen z = L.x")["z"] == [None, 5, None]
    assert didml.stata("gen z = F.x", "p.dta").data["z"][0] == 6


def test_use_keeps_storage_types_and_value_labels():
    frame = pd.DataFrame({"b": np.int8([1, 2]), "i": np.int16([1, 2]), "l": np.int32([1, 2]), "f": np.float32([1, 2])})
    frame = frame.assign(d=0.5, s=["west", "east"], region=pd.Categorical(["west", "east"], ["west", "east"]))
    for version in (114, 118):
        frame.to_stata("p.dta", write_index=False, version=version)
        assert types("use p", "b i l f d s") == "byte int long float double str4"
    assert types('use p\nreplace b = 0.1\nreplace s = "north" in 1', "b s") == "float str5"
    assert contents("use p\nencode s, gen(k) label(region)")["k"] == [0, 1]
    assert contents("use p, nolabel\nencode s, gen(k) label(region)")["k"] == [2, 1]


@pytest.mark.parametrize("display", ["%th", "%tq", "%tm", "%tw", "%td", "%tc", "%tC", "%ty"])
@pytest.mark.parametrize("counts", [[101, 102, None], [-3, 0, 99_999_999], [0.5, 1.9e12, 1.9e12 + 1]])
def test_use_keeps_statas_numbers_for_dates(display, counts):
    pyreadstat.write_dta(pd.DataFrame({"t": counts}, dtype=float), "p.dta", variable_format={"t": display})
    assert contents("use p\ngen double z = t")["z"] == counts


def test_half_years_and_clock_values_survive_didml_read():
    frame = pd.DataFrame({"h": [101.0, 102], "c": [1.9e12, 1.9e12 + 1]})
    pyreadstat.write_dta(frame, "p.dta", variable_format={"h": "%th", "c": "%tc"})
    data = didml.stata("gen double a = h\ngen double b = c", didml.read("p.dta")).data
    np.testing.assert_array_equal(data[["a", "b"]], frame)


def test_a_failed_write_keeps_the_earlier_file(tmp_path, monkeypatch):
    def fill_the_disk(path, contents):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    Path("table.tex").write_text("earlier")
    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    commands = "csdid y, ivar(unit) time(time) gvar(cohort)\nesttab using table.tex, replace"
    with pytest.raises(didml.DataError, match=r"table\.tex cannot be written: No space left"):
        didml.stata(commands, didml.simulate.staggered(100, seed=1))
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"table.tex": "earlier"}
