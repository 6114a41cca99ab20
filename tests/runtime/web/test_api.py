import csv
import http.client
import io
import json
import math
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from functools import partial

import pytest

from rigloop import workers
from rigloop.files.strict_json import to_json
from rigloop.runtime.web import _api, _history_api
from rigloop.runtime.web._history_api import MAX_AT_ONCE
from rigloop.runtime.web._server import MAX_CONNECTIONS
from tests.rigs import wait_until
from tests.served import record_a_day, served

SET = "/api/loops/tank/set"
DAY_END = int(time.time()) - 100
DAY = f"from={1000 * (DAY_END - 86_399)}&to={1000 * DAY_END}"


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    folder = tmp_path_factory.mktemp("api")
    record_a_day(folder / "rig-sim.rigloop", DAY_END)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RIGLOOP_LOCK_DIR", str(folder / "locks"))
        with served(folder) as rig:
            yield rig


def test_the_rig_is_described_and_its_status_is_live(rig):
    described = rig.get("/api/rig")
    assert (described["version"], described["simulated"], described["faults"]) == (1, True, {})
    assert described["loops"]["tank"]["range"] == [0.0, 1.5]
    assert rig.get("/api/loops/tank")["meta"] == described["loops"]["tank"]
    seq = rig.get("/api/status")["loops"]["tank"]["seq"]
    wait_until(lambda: rig.get("/api/status")["loops"]["tank"]["seq"] > seq)


def test_a_command_is_applied_answered_and_recorded_with_its_source(rig):
    before = rig.get("/api/status")["last_event"]
    assert rig.ask(SET, {"setpoint": 0.81, "id": 7}) == (200, {"ok": True, "id": 7})
    assert rig.get("/api/status")["loops"]["tank"]["setpoint"] == 0.81
    events = rig.get(f"/api/events?after={before}")["events"]
    [event] = [event for event in events if event["kind"] == "command"]
    assert (event["subject"], event["source"]) == ("tank", "web 127.0.0.1")


@pytest.mark.parametrize(
    ("path", "body", "status", "words"),
    [
        (SET, {"setpoint": 9}, 400, "Give 0 to 1.5 m"),
        (SET, {"setpiont": 0.2}, 400, "Did you mean 'setpoint'"),
        (SET, '{"setpoint": NaN}', 400, "not valid JSON"),
        (SET, b"\xff\x00\xfe", 400, "not valid JSON"),
        (SET, "", 400, "not valid JSON"),
        pytest.param(SET, '{"setpoint": 0.2}' + " " * 5000, 400, "over 4096", id="oversized"),
        ("/api/set", {"setpoint": 0.2}, 400, "one named loop"),
        ("/api/loops/tnak/set", {"setpoint": 0.2}, 404, "Did you mean 'tank'"),
        ("/api/faults/leak", {"on": True}, 404, "no fault"),
        (SET, None, 405, "Not Allowed"),
        ("/api/loops/tnak", None, 404, "Did you mean 'tank'"),
        ("/api/events?after=x", None, 400, "whole number"),
        ("/api/loops/tank/history?points=99999", None, 400, "2 to 5000"),
        ("/api/loops/tank/history?from=nan", None, 400, "from: must be a number"),
        ("/api/loops/tank/history?from=9&to=5", None, 400, "later than"),
        ("/api/history.csv?form=5", None, 400, "Did you mean 'from'"),
        ("/api/history.csv?loop=x", None, 404, "no loop"),
        ("/static/..%2F_api.py", None, 404, "Not Found"),
    ],
)
def test_a_bad_request_is_explained_and_changes_nothing(rig, path, body, status, words):
    setpoint = rig.tank.setpoint.target
    got, answer = rig.ask(path, body)
    assert (got, answer["ok"], rig.tank.setpoint.target) == (status, False, setpoint)
    assert words in answer["error"]


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Sec_Fetch_Site": "cross-site"}, 403),
        ({"Host": "other.example", "Origin": "http://other.example"}, 403),
        ({"Host": "127.0.0.1.other.example"}, 403),
        ({"Host": "[oops"}, 403),
        ({"Content_Type": "text/plain"}, 415),
        ({"Rigloop_Run": "r00000000"}, 409),
    ],
)
def test_another_site_or_a_page_of_another_run_cannot_command(rig, headers, status):
    assert rig.ask(SET, {"setpoint": 0.123}, **headers)[0] == status
    assert rig.tank.setpoint.target != 0.123


@pytest.mark.parametrize("host", ["localhost:9000", "127.0.0.1", "[::1]:8350"])
def test_loopback_works_by_any_name_and_through_a_tunnel(rig, host):
    assert rig.ask(SET, {"setpoint": 0.6}, Host=host, Origin=f"http://{host}")[0] == 200


def test_the_page_cannot_be_framed_and_plotly_is_served_from_here(rig):
    assert b"<title>" in rig.get("/")
    assert "frame-ancestors 'none'" in rig.headers["Content-Security-Policy"]
    assert b"plotly.js" in rig.get("/static/plotly.min.js")[:100]
    assert rig.ask("/static/plotly.min.js", If_None_Match=rig.headers["ETag"]) == (304, b"")


def test_a_day_is_thinned_and_keeps_its_one_spike_and_its_bad_scans(rig):
    trend = rig.get(f"/api/loops/tank/history?{DAY}&points=500")
    assert 499 <= len(trend["time"]) <= 500
    assert trend["time"] == sorted(trend["time"])
    assert (sum(trend["scans"]), sum(trend["bad"])) == (86_400, 10)
    assert sorted(trend["measurement_max"])[-2:] == [0.5, 1.25]


def test_recent_history_counts_back_from_the_rigs_clock(rig):
    # At 20 times speed the rig's last 15 s soon lie ahead of the calendar.
    wait_until(lambda: rig.runtime.clock.unix() > time.time() + 20)
    times = wait_until(lambda: rig.get("/api/loops/tank/history?from=-15000")["time"])
    assert 1000 * time.time() < times[0] <= times[-1] <= times[0] + 15_000


def test_a_trend_leaves_the_recorders_lock_in_place(rig):
    """Without that lock, another program would delete the live write-ahead log as it left."""
    file = rig.runtime.data_dir / "history.sqlite"
    wait_until(lambda: rig.get("/api/loops/tank/history?from=-60000")["time"])
    visit = (
        "import sqlite3, sys; d = sqlite3.connect(sys.argv[1]); d.execute('PRAGMA user_version')"
    )
    subprocess.run([sys.executable, "-c", f"{visit}; d.close()", file], check=True)
    assert file.with_name("history.sqlite-wal").exists()


def test_csv_has_every_scan_of_the_window_and_the_events(rig):
    window = f"from={1000 * (DAY_END - 4999)}&to={1000 * DAY_END}"
    text = rig.get(f"/api/history.csv?loop=tank&{window}").decode()
    rows = csv.DictReader(io.StringIO(text))
    assert [int(row["seq"]) for row in rows] == list(range(81_400, 86_400))
    assert b"system,dashboard,open http://127.0.0.1" in rig.get("/api/events.csv")


def stall(rig, stack, request=""):
    client = stack.enter_context(socket.create_connection(rig.address, timeout=30))
    client.sendall(request.encode())
    return client


def test_downloads_are_limited_and_an_abandoned_one_frees_its_place(rig):
    with ExitStack() as stack:
        for _ in range(MAX_AT_ONCE["downloads"]):
            stall(rig, stack, "GET /api/history.csv HTTP/1.1\r\nHost: localhost\r\n\r\n")
        rig.get("/api/status")
        assert rig.ask("/api/events.csv")[0] == 429
    wait_until(lambda: rig.ask("/api/events.csv")[0] == 200)


def test_a_stalled_download_is_cut_off_so_that_it_cannot_pass_for_whole(rig, monkeypatch):
    monkeypatch.setattr(_history_api, "_READER_TIMEOUT", 0.05)
    start_worker, started = workers._start, []

    def start_and_keep(time_limit):
        started.append(start_worker(time_limit))
        return started[-1]

    monkeypatch.setattr(workers, "_start", start_and_keep)
    with ExitStack() as stack:
        client = stall(rig, stack, "GET /api/history.csv HTTP/1.1\r\nHost: localhost\r\n\r\n")
        wait_until(lambda: started and started[0].returncode is not None)
        response = stack.enter_context(http.client.HTTPResponse(client))
        response.begin()
        with pytest.raises((http.client.IncompleteRead, ConnectionError)):
            response.read()


def test_a_download_whose_process_fails_is_refused_or_cut_off(rig, monkeypatch):
    monkeypatch.setattr(_history_api, "next_piece", partial(os._exit, 1))
    with pytest.raises((http.client.IncompleteRead, ConnectionError)):
        rig.get("/api/history.csv")
    monkeypatch.setattr(_history_api, "first_piece", int)
    assert rig.ask("/api/history.csv")[0] == 503


def test_a_slow_query_and_half_a_command_are_given_up(rig, monkeypatch):
    monkeypatch.setattr(_history_api, "_QUERY_TIMEOUT", 0)
    monkeypatch.setattr(_api, "_BODY_TIMEOUT", 0.05)
    assert rig.ask(f"/api/loops/tank/history?{DAY}")[0] == 503
    assert rig.ask(SET, '{"setpoint": 0.2}', Content_Length="99")[0] == 408
    assert rig.tank.setpoint.target != 0.2


def test_stalled_clients_are_dropped_and_cannot_lock_an_operator_out(rig):
    with ExitStack() as stack:
        first = stall(rig, stack)
        stall(rig, stack, "GET /static/plotly.min.js HTTP/1.1\r\nHost: localhost\r\n\r\n")
        for _ in range(MAX_CONNECTIONS):
            stall(rig, stack, "GET /api/sta")
        assert rig.ask("/api/set", {"safe": True}) == (200, {"ok": True})
        assert (rig.tank.mode, rig.tank.output) == ("manual", 0.0)
        with suppress(ConnectionResetError):
            assert first.recv(1) == b""


def test_json_has_no_nan():
    assert json.loads(to_json({"a_sd": math.inf, "a": [math.nan, 1]})) == {
        "a_sd": None,
        "a": [None, 1],
    }
