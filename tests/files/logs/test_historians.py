"""Logs as historians, WinCC, InfluxDB, Home Assistant and LabVIEW save them."""

import random
from datetime import datetime, timedelta

import numpy as np
import pytest

from rigloop._errors import InputError
from rigloop.files.logs.log import read_log

T = 2.0 * np.arange(40)
U = np.where(T < 10, 20.0, 30.0)
Y = 50 + np.arange(40) % 7 + T / 8
START = datetime(2026, 3, 1, 23, 59, 30)
LEVELS = [("level", t, y) for t, y in zip(T.tolist(), Y.tolist(), strict=True)]
PUMPS = [("pump", t, u) for t, u in zip(T.tolist(), U.tolist(), strict=True)]
ON_CHANGE = [PUMPS[0], PUMPS[5], *LEVELS]
CYCLIC = sorted(PUMPS + LEVELS, key=lambda reading: reading[1])


def lines(form, readings=ON_CHANGE):
    return [
        form.format(
            tag=tag,
            t=t,
            at=START + timedelta(seconds=t),
            value=value,
            comma=str(value).replace(".", ","),
            ticks=f"{46082999652.7778 + t / 0.0864:.4f}".replace(".", ","),
            ns=int(1.8e9 + t) * 10**9,
        )
        for tag, t, value in readings
    ]


ISO = "{at:%Y-%m-%dT%H:%M:%S}Z"
FLUX = "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double\n"
RANGE = ",,0,2026-03-01T00:00:00Z,2026-03-03T00:00:00Z,"
WINCC = '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"'
WINCC_ROW = '"{tag}";"{at:%d.%m.%Y %H:%M:%S}";{comma};1;'
EXPORTS = {
    "by tag": ["tag,time,value", *lines("{tag},{at},{value}")],
    "newest first": ["Tag Name,Timestamp,Value", *lines("{tag},{at},{value}")[::-1]],
    "one row typed by hand": [
        "tag,time,value",
        "Level.,2026-03-02 00:00:48,63.75",
        *lines("{tag},{at},{value}")[:-1],
    ],
    "no header": lines("{tag};{t:.0f};{comma}"),
    "other headings": ["Messstelle;Uhrzeit;Messwert", *lines("{tag};{at};{comma}")],
    "qualities": [
        "Report\n",
        "DateTime,TagName,Value,Quality,Unit",
        *lines("{at},{tag},{value},192,%"),
    ],
    "date apart": [
        ";Date,Time,Millitm,Tagname,Value,Status",
        *lines("{at:%m/%d/%Y},{at:%H:%M:%S},0,{tag},{value},"),
    ],
    "Home Assistant": ["entity_id,state,last_changed", *lines("sensor.{tag},{value}," + ISO)],
    "WinCC": [
        WINCC,
        *lines(WINCC_ROW + "{ticks}", CYCLIC),
        '"$RT_OFF$";"02.03.2026 00:00:48";0;2;46083000555,5556',
        '"$RT_COUNT$";82;;;;',
    ],
    "WinCC, circular": [WINCC, *lines(WINCC_ROW + "{ticks}", CYCLIC[50:] + CYCLIC[:50])],
    "WinCC through Excel": [WINCC, *lines(WINCC_ROW + "4,61E+10", CYCLIC)],
    "WinCC trend": [
        "Pump Time;Pump ValueY;Level Time;Level ValueY",
        *map(
            ";".join,
            zip(
                lines("{at};{comma}", ON_CHANGE[:2]) + [";"] * 38,
                lines("{at};{comma}", LEVELS),
                strict=True,
            ),
        ),
    ],
    "InfluxDB 2": [
        FLUX + ",result,table,_start,_stop,_time,_value,_field,_measurement,host",
        *lines(RANGE + ISO + ",{value},{tag},rig,lab", ON_CHANGE[:2]),
        "\n" + FLUX + ",result,table,_start,_stop,_time,_value,_field,_measurement",
        *lines(RANGE + ISO + ",{value},{tag},rig", LEVELS),
    ],
    "InfluxDB 2, by a tag": [
        ",result,table,_start,_stop,_time,_value,_field,_measurement,entity_id",
        *lines(RANGE + ISO + ",{value},value,%,{tag}"),
    ],
    "InfluxDB 2, pivoted": [
        FLUX + ",result,table,_start,_stop,_time,pump,level",
        *(f"{a},{y}" for a, y in zip(lines(RANGE + ISO + ",{value}", PUMPS), Y, strict=True)),
    ],
    "InfluxDB 1": ["name,tags,time,value", *lines("{tag},,{ns},{value}")],
}


@pytest.fixture
def read(tmp_path):
    def read(rows, **options):
        (path := tmp_path / "log.csv").write_text("\n".join(rows) + "\n", encoding="utf-8")
        return read_log(path, **options)

    return read


def assert_whole(log, skipped=()):
    order = np.argsort(log.time)
    expected = np.column_stack([T, U, Y])
    expected[list(skipped), 2] = np.nan
    found = np.column_stack([log.time, log.inputs, log.outputs])[order]
    assert found == pytest.approx(expected, abs=1e-3, nan_ok=True)
    assert len(log.warnings) == bool(skipped)


@pytest.mark.parametrize("name", EXPORTS)
@pytest.mark.parametrize("kind", ["steps", "tank"])
def test_exports(read, name, kind):
    assert_whole(read(EXPORTS[name], kind=kind))


@pytest.mark.parametrize("seed", range(5))
def test_the_order_of_the_rows_does_not_matter(read, seed):
    rows = lines("{tag},{at},{value}")
    random.Random(seed).shuffle(rows)
    assert_whole(read(["tag,time,value", *rows]))


def test_tags_that_say_nothing_are_told_apart_by_their_shapes(read):
    rows = [row.replace("pump", "17").replace("level", "4") for row in lines("{tag},{at},{value}")]
    log = read(["TagId,Timestamp,RealValue", *rows])
    assert (log.input_names, log.output_names) == (("17",), ("4",))


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("Quality", "Good", "Bad - Comm Failure"),
        ("Status", "Good", "UncertainLastUsableValue"),
        ("Quality", "192", "24"),
        ("Quality", "0", "1"),
        ("StatusCode", "0x00000000", "0x80050000"),
        ("Validity", "1", "0"),
    ],
)
def test_a_value_of_bad_quality_is_skipped_and_named(read, heading, good, bad):
    rows = lines("{tag},{at},{value}," + good)
    rows[9] = lines("{tag},{at},0," + bad)[9]
    log = read([f"tag,time,value,{heading}", *rows])
    assert_whole(log, [7])
    assert "line 11" in log.warnings[0]


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("level,Quality", 192, 0),
        ("level (cm),level quality", 192, 0),
        ("level,status", "OK", "Bad"),
    ],
)
def test_a_quality_column_beside_its_signal(read, header, good, bad):
    rows = [f"{t},{u},{y},{bad if t == 14 else good}" for t, u, y in zip(T, U, Y, strict=True)]
    assert_whole(read([f"time,pump,{header}", *rows]), [7])


def test_a_measured_quality_is_a_signal(read):
    rows = [f"{t},{u},{y}" for t, u, y in zip(T, U, Y, strict=True)]
    assert_whole(read(["time,pump,steam quality", *rows]))


def test_an_hour_that_comes_twice_is_not_mixed(read):
    again = [(tag, t - 59, value) for tag, t, value in LEVELS[30:]]
    with pytest.raises(InputError, match="line 34: the time of 'level' jumps back"):
        read(["tag,time,value", *lines("{tag},{at},{value}", ON_CHANGE[:32] + again)])


@pytest.mark.parametrize(
    ("before", "after", "hours"),
    [
        ("EDT", "EST", -1),
        ("AEST", "AEDT", 1),
        ("GMT", "IST", 1),
        ("UTC", "PDT", -7),
        ("EDT", "CDT", -1),
        ("SGT", "SGT", 0),
        ("+0200 CEST", "+0100 CET", -1),
        ("UTC+2", "GMT+01:00", -1),
    ],
)
def test_time_zones(read, before, after, hours):
    times = [
        f"{START + timedelta(seconds=t, hours=hours * (t > 40))} {after if t > 40 else before}"
        for t in T.tolist()
    ]
    assert_whole(read(["time,pump,level", *map("{},{},{}".format, times, U, Y)]))


def test_zones_that_cannot_be_compared_are_refused(read):
    rows = [f"{START} {'IST' if t else 'EDT'},{u},{y}" for t, u, y in zip(T, U, Y, strict=True)]
    with pytest.raises(InputError, match="IST is unknown or has several meanings"):
        read(["time,pump,level", *rows])


def labview(columns, segments=1, samples=None, separator="\t", decimal="."):
    rows = [
        "LabVIEW Measurement|",
        "Writer_Version|2",
        f"X_Columns|{columns}",
        "***End_of_Header***|",
    ]
    for part in np.split(np.column_stack([T, U, Y]), segments):
        clock, count = START + timedelta(seconds=part[0, 0]), samples or len(part)
        rows += ["|", "Channels|2|", f"Samples|{count}|{count}|", f"Date|{clock:%Y/%m/%d}|"]
        rows += [f"Time|{clock:%H:%M:%S}.5|", "X0|0.0E+0|0.0E+0|", "Delta_X|2.000|2.000|"]
        rows += [
            "***End_of_Header***||",
            f"X_Value|Pump|{'X_Value|' * (columns == 'Multi')}Level|Comment",
        ]
        form = {"No": "|{1}|{2}", "One": "{0}|{1}|{2}", "Multi": "{0}|{1}|{0}|{2}"}[columns]
        rows += [form.format(t - part[0, 0], u, y) for t, u, y in part.tolist()]
    rows[-3] += "|valve checked"
    return [row.replace(".", decimal).replace("|", separator) for row in rows]


@pytest.mark.parametrize("columns", ["No", "One", "Multi"])
@pytest.mark.parametrize(
    "options",
    [{}, {"segments": 4}, {"segments": 40}, {"separator": ","}, {"decimal": ","}],
    ids=str,
)
def test_labview(read, columns, options):
    assert_whole(read(labview(columns, **options)))


def test_labview_values_written_one_at_a_time_have_no_true_pace(read):
    with pytest.raises(InputError, match="`dt=`"):
        read(labview("No", samples=1))
    assert_whole(read(labview("No", samples=1), dt=2))


def test_setpoints_go_with_the_outputs_that_they_are_named_after(read):
    rows = [f"{t},{u},{y},{-y},1,2" for t, u, y in zip(T, U, Y, strict=True)]
    rows.insert(0, "time,valve,TIC1.PV,FIC2.PV,FIC2.SP,TIC1.SP")
    assert read(rows).setpoints[0].tolist() == [2, 1]
    assert read(rows, setpoints=[5, 6]).setpoints[0].tolist() == [1, 2]
    with pytest.raises(InputError, match="`setpoints=` must name one column for each output"):
        read(rows, setpoints=[5])


def test_one_of_several_drains_needs_no_input(read):
    rows = [f"{t},{(9 - t / 20) ** 2},{(9 - t / 30) ** 2},{y}" for t, y in zip(T, Y, strict=True)]
    assert read(["time,A,B,C", *rows], kind="tank", outputs=["A"]).input_names == ()
    with pytest.raises(InputError, match="no column is clearly the input"):
        read(["time,A,B,C", *rows], kind="tank", outputs=["C"])
