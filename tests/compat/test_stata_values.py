"""Dates on different scales, text, and a ``replace`` that reads the rows above."""

import numpy as np
import pandas as pd
import pytest

import didml
from didml.compat.stata.language import operands

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
MONTHS = pd.date_range("2019-11-01", periods=5, freq="MS")


def z(commands, data):
    return didml.stata(commands, pd.DataFrame(data)).data["z"].tolist()


@pytest.mark.parametrize(
    ("dates", "start"),
    [
        (MONTHS, "2020-01-01"),
        (MONTHS, "2020-02-01"),
        (MONTHS, "2020-01-15"),
        (MONTHS + pd.offsets.MonthEnd(), "2020-01-15"),
        (MONTHS + pd.offsets.MonthEnd(), "2019-12-31"),
        (pd.date_range("2020-01-29", periods=5), "2020-01-31"),
    ],
)
@pytest.mark.parametrize(
    "commands",
    [
        "gen z = date >= start",
        "gen z = date - start >= 0",
        "gen z = inrange(date, start, .)",
        "gen z = max(date, start) == date",
        "gen g = cond(missing(start), 0, start * 1)\nrecode g (. = 0)\ngen z = g <= date",
        "egen g = min(start)\nreplace g = 0 if missing(g)\nrename g h\ngen z = date >= h[1]",
        "summarize start\nscalar first = r(min)\ngen z = date >= first",
        "replace start = date in 1\ngen z = date >= start[2]",
    ],
)
def test_two_date_columns_meet_on_one_scale(dates, start, commands):
    data = {"date": dates, "start": pd.Timestamp(start)}
    assert z(commands, data) == (dates >= start).tolist()


def test_a_date_keeps_its_unit():
    data = {"date": MONTHS, "start": pd.Timestamp("2020-01-01")}
    assert z("gen z = date - start", data) == [-2, -1, 0, 1, 2]
    assert z("keep in 3\ngen z = date", data) == [720]
    assert z("gen z = date - (start - 1960) * 12", data) == [-2, -1, 0, 1, 2]
    with pytest.raises(didml.DataError, match="mixes dates that count in months and in days"):
        z("gen z = date >= start", {"date": MONTHS.to_period("M"), "start": pd.Timestamp("2020-01-15")})


def test_a_date_in_a_macro_is_warned_of():
    for line in ("levelsof start, local(g)", "summarize start\nlocal g = r(min)"):
        with pytest.warns(didml.DidmlWarning, match="date as a number of years"):
            didml.stata(line, pd.DataFrame({"date": MONTHS, "start": pd.Timestamp("2020-01-01")}))


def test_times_in_two_zones_meet_on_one_clock():
    times = pd.date_range("2020-01-01 10:00", periods=3, freq="h", tz="UTC")
    assert z("gen z = at >= start", {"at": times, "start": times[1].tz_convert("America/New_York")}) == [0, 1, 1]


def test_a_recoded_cohort_is_put_on_the_scale_of_time():
    panel = didml.simulate.staggered(200, seed=1).query("cohort in (0, 3)")
    months = dict(enumerate(MONTHS, 1))
    dated = panel.assign(time=panel["time"].map(months), cohort=panel["cohort"].map(months))
    commands = "replace cohort = 0 if missing(cohort)\ncsdid y, ivar(unit) time(time) gvar(cohort) agg(event)"
    pd.testing.assert_frame_equal(didml.stata(commands, dated).table(), didml.stata(commands, panel).table())


@pytest.mark.parametrize(
    ("number", "text"),
    [
        ("1234567", "1234567"),
        ("-12345678", "-1.23e+07"),
        ("1/3", ".3333333"),
        ("123.456789", "123.4568"),
        ("2000", "2000"),
        (".00001234", ".0000123"),
        ("1e-6", "1.00e-06"),
    ],
)
def test_string_has_statas_default_format(number, text):
    assert z(f"gen z = string({number})", {"x": [1]}) == [text]


def test_text_is_cut_by_generate_and_widened_by_replace():
    assert z('gen str2 a = s\nreplace a = a + "xyz"\nclonevar z = a', {"s": ["06037", "é1"]}) == ["06xyz", "éxyz"]
    assert z("tostring x, gen(z)", {"x": [1234567890]}) == ["1234567890"]


@pytest.mark.parametrize("block_rows", [3, 1024])
@pytest.mark.parametrize(
    ("command", "by_hand"),
    [
        ("replace z = z[_n-1] + x if _n > 1", lambda z, x, i: z[i - 1] + x[i] if i else z[i]),
        ("by id: replace z = z[_n-1] * 2 - z if _n > 1", lambda z, x, i: z[i - 1] * 2 - z[i] if i % 7 else z[i]),
        ("replace z = L.z + F.z if L.z + F.z < .", lambda z, x, i: z[i - 1] + z[i + 1] if 0 < i % 7 < 6 else z[i]),
        ("replace z = z[mod(z[_n-1], 9) + 1] + 1 in 2/l", lambda z, x, i: z[int(z[i - 1] % 9)] + 1 if i else z[i]),
        ("by id: replace z = sum(z[_n-1]) + 1", lambda z, x, i: z[i - i % 7 : i].sum() + 1),
    ],
)
def test_replace_works_down_the_rows(monkeypatch, block_rows, command, by_hand):
    monkeypatch.setattr(operands, "_BLOCK_ROWS", block_rows)
    x, start = np.random.default_rng(0).integers(0, 9, (2, 21)).astype(float)
    expected = start.copy()
    for row in range(21):
        expected[row] = by_hand(expected, x, row)
    data = {"id": np.arange(21) // 7, "t": np.arange(21) % 7, "x": x, "z": start}
    assert z(f"xtset id t\n{command}", data) == expected.tolist()


def test_replace_rounds_each_row_before_the_next_reads_it():
    expected = np.full(50, 0.1, np.float32)
    for row in range(1, 50):
        expected[row] = float(expected[row - 1]) + 0.1
    assert z("gen z = 0.1\nreplace z = z[_n-1] + 0.1 in 2/l", {"x": range(50)}) == expected.tolist()
    assert z('replace z = z[_n-1] if z == ""', {"z": ["a", "", "", "b", ""]}) == list("aaabb")
