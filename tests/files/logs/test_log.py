import sqlite3
from contextlib import closing
from datetime import datetime, timedelta
from zipfile import ZipFile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigloop._errors import InputError
from rigloop.files._table import parse_number
from rigloop.files.history.database import HISTORY_FILE, SCHEMA
from rigloop.files.logs.log import read_log

T = np.arange(40.0) * 2
U = np.repeat([10.5, 60.5], 20)
Y = 3.25 + np.arange(40) % 13 * 0.5
ROWS = np.column_stack([T, U, Y])
NIGHT = [datetime(2026, 3, 1, 23, 59, 30) + timedelta(seconds=t) for t in T]


def text(header="time,pump,level\n", separator=",", decimal=".", times=T):
    rows = zip(times, U, Y, strict=True)
    return header + "".join(separator.join(map(str, r)).replace(".", decimal) + "\n" for r in rows)


def assert_read(path, **options):
    log = read_log(path, kind="tank", **options)
    assert np.column_stack([log.time, log.inputs, log.outputs]) == pytest.approx(ROWS)


@pytest.mark.parametrize(
    "content",
    [
        text(),
        text(""),
        text("0,1,2\n"),
        text("Rig 4\nRate,2\n\ntime,pump,level\ns,%,cm\n") + "end of run 7\n",
        text("Zeit;Pumpe;Füllstand\n", ";", ","),
        text("t\tu\th\n", "\t", ","),
        text("# Time (s) Pump (%) Level (cm)\n", "   "),
        text("", " ", ","),
        text("time,output,input\n"),
        text("time_ms,pump,level\n", times=T * 1000),
        text("Time (min),pump,level\n", times=T / 60),
        text(times=T + 1.8e9),
        "t;u;h\n" + "".join(f"{1000 * t} ms;{u}%;{y} cm\n" for t, u, y in ROWS).replace(".", ","),
        "".join(f"level={y} time={t} pump={u}\n" for t, u, y in ROWS),
        *(
            text(times=[moment.strftime(form) for moment in NIGHT])
            for form in (
                "%H:%M:%S",
                "%Y-%m-%dT%H:%M:%S+01:00",
                "%d/%m/%Y %H:%M:%S",
                "%m/%d/%y %I:%M:%S %p",
                "%d-%b-%Y %H:%M:%S",
                "%M:%S.0",
            )
        ),
        text("date,time,pump,level\n", times=[m.strftime("%d.%m.%Y,%H:%M:%S") for m in NIGHT]),
    ],
    ids=lambda content: content[:40],
)
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_text_as_people_save_it(tmp_path, content, encoding):
    (path := tmp_path / "log.csv").write_text(content, encoding=encoding)
    assert_read(path)


@pytest.mark.parametrize(
    ("line", "damaged"),
    [
        (2, "0.0,10.5,about 3"),
        (9, "14,10,5,6.75"),
        (9, "14,10.5,6 75"),
        (9, "14,6.75"),
        (3, "2,10.5,x"),
        (3, "2 10.x"),
    ],
)
def test_a_damaged_row_is_skipped_and_named(tmp_path, line, damaged):
    lines = text().splitlines()
    lines[line - 1] = damaged
    (path := tmp_path / "log.csv").write_text("\n".join(lines))
    log = read_log(path, kind="tank")
    assert log.outputs[np.isfinite(log.outputs)] == pytest.approx(np.delete(Y, line - 2))
    assert f"'level' cannot be read on line {line}." in " ".join(log.warnings)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Уровень", "cp1251"), ("液位高度", "gb18030"), ("수위", "cp949"), ("Füllhöhe °C", "cp1252")],
)
def test_one_short_name_in_a_code_page(tmp_path, name, encoding):
    (path := tmp_path / "log.csv").write_text(text(f"time,pump,{name}\n"), encoding=encoding)
    assert read_log(path, kind="tank").output_names == (name,)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("0.3-", -0.3),
        ("-3-", None),
        ("1 234.5", 1234.5),
        ("1'234", 1234),
        ("\uff13\uff0e5", 3.5),
        ("12 5", None),
        ("1_2", None),
    ],
)
def test_numbers_as_typed(cell, value):
    assert parse_number(cell) == value


def test_a_long_gap_is_named(tmp_path):
    (path := tmp_path / "log.csv").write_text(text(times=T + 900 * (T > 50)))
    assert "no rows from 50 to 952 s" in read_log(path, kind="tank").warnings[0]


def test_a_timer_that_wraps(tmp_path):
    (path := tmp_path / "log.csv").write_text(text("ms,u,y\n", times=T * 1000 % 65536))
    assert_read(path, time=1)


def test_a_workbook(tmp_path):
    from openpyxl import Workbook

    book = Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet("run")
    for row in [["Title"], ["when", "pump", "level"], *zip(NIGHT, U, Y, strict=True)]:
        sheet.append(row)
    book.save(tmp_path / "log.xlsx")
    assert_read(tmp_path / "log.xlsx")


@pytest.mark.parametrize("marks", [",.", ".,", " ,"])
def test_numbers_stored_as_text_in_a_workbook(tmp_path, marks):
    from openpyxl import Workbook

    book = Workbook()
    book.active.append(["time (ms)", "pump", "level"])
    for t, u, y in ROWS:
        typed = [
            cell.translate(str.maketrans(",.", marks)) for cell in (f"{1000 * t:,.0f}", str(u))
        ]
        book.active.append([*typed, y])
    book.save(tmp_path / "log.xlsx")
    assert_read(tmp_path / "log.xlsx")


def test_a_first_row_without_its_time_is_no_header(tmp_path):
    (path := tmp_path / "log.csv").write_text(text(times=["#DIV/0!", *T[1:]]))
    log = read_log(path, kind="tank")
    assert (log.output_names, log.time.tolist()) == (("level",), T[1:].tolist())


@pytest.mark.parametrize(
    "variables", [{"data": ROWS}, {"run": {"t": T.astype("u2"), "u": U, "y": Y}}]
)
def test_matlab(tmp_path, variables):
    from scipy.io import savemat

    savemat(tmp_path / "log.mat", variables)
    assert_read(tmp_path / "log.mat")


def test_history_and_its_export(tmp_path, cli):
    with closing(sqlite3.connect(tmp_path / HISTORY_FILE)) as database, database:
        database.executescript(SCHEMA)
        database.executemany(
            "INSERT INTO scans (time, loop, output, measurement) VALUES (?, ?, ?, ?)",
            [
                row
                for t, u, y in ROWS.tolist()
                for row in ((1.8e9 + t, "one", u, y), (1.8e9 + t, "two", 0, None))
            ],
        )
    (tmp_path / "export.csv").write_text(cli("export", tmp_path).out)
    for path in (tmp_path, tmp_path / HISTORY_FILE, tmp_path / "export.csv"):
        assert_read(path, loops=["one"])


@pytest.mark.parametrize(
    ("content", "options", "reason"),
    [
        ("", {}, "is empty"),
        ("a,b\nc,d\n", {}, "no rows of numbers"),
        (text("time,level 1,level 2\n"), {}, "could be the output.*3 'level 2'"),
        (text("x,pump,level\n", times=Y), {}, "`dt=`"),
        (text(), {"outputs": ["levle"]}, "Did you mean 'level'"),
        (text(), {"inputs": [3], "outputs": [3]}, "twice"),
        (text(), {"start": 500}, "from 0 to 78 s"),
        (text(times=np.r_[T[:30], T[:10]]), {"time": 1}, "jumps back"),
        (text(times=[f"10:{k:02}" for k in range(40)]), {}, "hours and minutes"),
    ],
    ids=range(9),
)
def test_doubts_are_errors(tmp_path, content, options, reason):
    (path := tmp_path / "log.csv").write_text(content)
    with pytest.raises(InputError, match=reason):
        read_log(path, kind="tank", **options)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_read_back_with_either_mark(value):
    assert parse_number(repr(value)) == parse_number(repr(value).replace(".", ","), ",") == value


def test_a_damaged_matlab_file_is_an_error_and_no_crash(tmp_path):
    from scipy.io import savemat

    savemat(path := tmp_path / "log.mat", {"d": ROWS})
    content = bytearray(path.read_bytes())
    content[177] = 7  # in the type of the numbers
    path.write_bytes(content)
    with pytest.raises(InputError, match="not a MATLAB file that can be read"):
        read_log(path)


def test_a_workbook_without_sheets(tmp_path):
    from openpyxl import Workbook

    Workbook().save(tmp_path / "whole.xlsx")
    with ZipFile(tmp_path / "whole.xlsx") as whole, ZipFile(tmp_path / "log.xlsx", "w") as damaged:
        for name in whole.namelist():
            damaged.writestr(name, whole.read(name).replace(b"<sheet ", b"<shet "))
    with pytest.raises(InputError, match="has no sheet"):
        read_log(tmp_path / "log.xlsx")
