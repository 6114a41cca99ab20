import json
import sqlite3
from contextlib import closing
from threading import Event

from hypothesis import given
from hypothesis import strategies as st

from rigloop.files.history.database import HISTORY_FILE, SCHEMA
from rigloop.runtime.web._trend import trend_json

EPOCH = 1_800_000_000
TENTHS = st.integers(0, 3000)


def test_no_history_yet_is_an_empty_trend(tmp_path):
    assert json.loads(trend_json(tmp_path, "scans", "tank", (0, 10), 11, Event()))["time"] == []
    assert not list(tmp_path.iterdir())


def test_every_scan_of_any_window_is_in_exactly_one_bucket(tmp_path):
    with closing(sqlite3.connect(tmp_path / HISTORY_FILE)) as database, database:
        database.executescript(SCHEMA)
        rows = [(EPOCH + n / 10, loop, n) for n in range(3001) for loop in ("tank", "other")]
        database.executemany("INSERT INTO scans (time, loop, output) VALUES (?, ?, ?)", rows)

    @given(TENTHS, TENTHS, st.integers(2, 400))
    def check(one, other, points):
        first, last = sorted((one, other))
        span = EPOCH + first / 10, EPOCH + last / 10
        trend = json.loads(trend_json(tmp_path, "scans", "tank", span, points, Event()))
        buckets = zip(trend["output_min"], trend["output_max"], strict=True)
        covered = [n for low, high in buckets for n in range(int(low), int(high) + 1)]
        assert covered == list(range(first, last + 1))
        assert trend["scans"] == trend["bad"]
        assert (sum(trend["scans"]), len(trend["time"]) <= points) == (len(covered), True)

    check()
