"""`rigloop autotune` through a running rig, and the routes that it uses."""

import signal

import pytest

from benchmarks.processes import Process, judge
from rigloop.rig.reader import read_rig
from tests.experiments import linear_rig
from tests.rigs import process, wait_until, write_rig
from tests.served import served

ROUTE = "/api/loops/loop1/autotune"
PROCESS = Process("lag", (-2.0,), (20.0, 1.0), 4.0, 4.0, 24.0)
PATH = PROCESS.expression
WRONG_SIGN = {"kind": "pid", "k": 0.1, "ti": 20.0}
TWO_LOOPS = linear_rig([[PATH, "0"], ["0", PATH]], noise=0.05) | {
    "web.port": 0,
    "loops.loop1.setpoint": 45.0,
    "loops.loop1.controller": WRONG_SIGN,
}


def test_the_command_works_through_the_run_and_keeps_the_settings(cli, tmp_path):
    path, log = write_rig(tmp_path, TWO_LOOPS, ""), tmp_path / "mine.csv"
    with served(tmp_path, speed=200.0, rig_file=path) as rig:
        assert "one loop at a time" in cli("autotune", path, "--sim").err
        flags = ("--sim", "--loop", "loop1", "--pi", "--write", "--json", "--log", log)
        found = cli("autotune", path, *flags).json
        first, second = rig.runtime.engine.loops.values()
        assert (first.mode, second.mode, second.output) == ("auto", "manual", 50)
        assert first.tuning.k == found["loops"][0]["k"]
        true = judge(PROCESS, first.tuning.k, first.tuning.ti, period=1.0)
        assert true.ms == pytest.approx(1.6, abs=0.08)
        assert rig.get("/api/status")["timing"]["missed"] == 0

        assert "choice: give 0 to 6" in rig.ask(f"{ROUTE}/apply", {"choice": -1})[1]["error"]
        assert rig.ask(f"{ROUTE}/apply", {"choice": 0})[0] == 200
        assert abs(first.tuning.k) < 0.6
    assert (found["stable"], found["before"]["stable"]) == (True, False)
    assert found["model"]["gain"][0][0] == pytest.approx(-2, rel=0.15)
    assert {"method", "inputs", "closed_loop", "warnings"} <= set(found)
    assert read_rig(path).loops["loop1"].controller.k == found["loops"][0]["k"]
    assert log.read_text().startswith("time,seconds,loop")


@pytest.mark.parametrize(("ending", "reason"), [("SIGHUP", "by hand"), ("SIGKILL", "has gone")])
def test_the_test_ends_with_the_command_and_a_manual_loop_stays_in_manual(ending, reason, tmp_path):
    if not hasattr(signal, ending):
        pytest.skip("Windows has no such signal")
    path = write_rig(tmp_path, TWO_LOOPS, "")
    with served(tmp_path, rig_file=path) as rig:
        # With this time scale, the test cannot finish first.
        flags = ("--sim", "--loop", "loop1", "--at", "u1=55", "--time-scale", 1e6)
        with process("autotune", path, *flags, log=tmp_path / "printed") as child:
            wait_until(lambda: rig.tank.output != 50)
            child.send_signal(getattr(signal, ending))
            wait_until(lambda: rig.get(ROUTE)["state"] == "failed")
        assert reason in rig.get(ROUTE)["failure"]
        assert (rig.tank.mode, rig.tank.output, rig.tank.tuning.k) == ("manual", 50, 0.1)


def test_a_tank_in_service_needs_consent_and_bad_requests_change_nothing(cli, tmp_path):
    route = "/api/loops/tank/autotune"
    with served(tmp_path, {"loops.tank.mode": "auto"}) as rig:
        refused = cli("autotune", rig.rig_file, "--sim")
        assert (refused.status, "add --yes" in refused.err) == (2, True)
        for action, body, reason in [
            ("", {}, "tank in service"),
            ("", {"drain": True, "pi": True}, "takes no such option"),
            ("", {"ms": 0.5}, "ms"),
            ("", {"speed": 1}, "speed"),
            ("", b"[", "not valid JSON"),
            ("/abort", {}, "not being tuned"),
            ("/apply", {}, "no settings that have passed"),
            ("/save", {}, "no settings that have passed"),
        ]:
            status, answer = rig.ask(route + action, body)
            assert (status, reason in answer["error"]) == (400, True), answer
        assert rig.ask("/api/loops/other/autotune", {})[0] == 404
        assert (rig.get(route), rig.tank.mode) == ({"state": "none"}, "auto")

        assert rig.ask(route, {"drain": True})[0] == 200
        assert "being tuned already" in rig.ask(route, {"drain": True})[1]["error"]
        assert rig.ask(f"{route}/abort", {})[0] == 200
        wait_until(lambda: rig.get(route)["state"] == "failed")
        assert rig.tank.mode == "auto"
