"""on_lost_pc = "control", with the real engine as the PC.

Each story runs on the simulated PLC and on the program from plc-code, which must agree.
"""

import os
import random
from itertools import pairwise

import pytest

from rigloop import InputError
from rigloop.drivers.modbus.address import Table
from rigloop.rig.starters.starter import starter
from tests.conftest import CONFIGS
from tests.plc_code.machines import ProgrammedPlc, machine_for
from tests.rigs import QUIET, STARTER, TANK, Bench, make_rig

CONTROL = {"sim.noise": None, "plcs.main.on_lost_pc": "control"}
LEAK = {"at": 230, "target": "tank", "set": {"a": 0.007}}
STEADY = 0.00497 * 0.5**0.5 / 0.0122


class Story:
    """`outputs` has the plant's true input, five times a second."""

    def __init__(self, plc, changes=None, base=STARTER):
        self.pc = Bench(CONTROL | (QUIET if base is STARTER else {}) | (changes or {}), base)
        self.rig, self.simulated, self.values = (
            self.pc.engine.rig,
            self.pc.simulated,
            self.pc.process.values,
        )
        if plc == "program":
            self.simulated.plcs["main"] = ProgrammedPlc(self.rig, "main", self.pc.process, 0.2)
        self.plc, self.time, self.outputs = self.simulated.plcs["main"], 0.0, []
        self._loop = self.pc.loop.settings

    @property
    def level(self):
        return self.values[self._loop.measure]

    def run(self, seconds):
        """Returns the outputs of this stretch."""
        start = len(self.outputs)
        for _ in range(5 * seconds):
            self.time = round(self.time + 0.2, 6)
            if self.pc:
                self.pc.run_until(self.time - 0.1)
            self.simulated.advance_to(self.time - 0.1)
            self.outputs.append(self.values[self._loop.output])
        return self.outputs[start:]

    def kill(self):
        self.pc = None

    def exit(self):
        for exchange in (e for scan in self.pc.engine.scans for e in scan.exchanges):
            if exchange.health.watchdog.has_sent:
                self.pc._write(exchange, exchange.safe_values(), self.time)
                self.pc._write(exchange, exchange.release(), self.time)
        self.pc = None

    def restart(self):
        self.pc = Bench(base=self.rig)
        self.pc.simulated, self.pc.process = self.simulated, self.simulated.process
        for scan in self.pc.engine.scans:
            scan.start(self.time)


def largest_step(outputs):
    return max(abs(after - before) for before, after in pairwise(outputs))


@pytest.fixture(params=["simulator", "program"])
def plc(request):
    return request.param


@pytest.mark.parametrize("make", [None, "openplc", "m241", "m340"])
def test_the_program_controls_as_the_simulator_does_and_both_hand_back(make):
    changes = {"plcs.main.make": make, "sim.plants.tank": TANK, "sim.events": [LEAK]}
    traces = []
    for plc in ("simulator", "program"):
        story = Story(plc, changes | {"loops.tank.setpoint": 0.3, "loops.tank.filter_time": 2.0})
        story.run(20)
        story.pc.command(setpoint=0.5)
        story.run(180)
        story.kill()
        assert story.run(30) == pytest.approx([STEADY] * 150, abs=0.002)
        story.run(150)
        assert story.level == pytest.approx(0.5, abs=0.002)
        story.restart()
        story.pc.command(setpoint=0.5)
        assert story.run(20) == pytest.approx([STEADY * 0.007 / 0.00497] * 100, abs=0.003)
        assert story.pc.raised - {"loops.tank.fault"} == {"loops.tank.handover"}
        assert not story.pc.active
        story.pc.command(setpoint=0.8)
        assert max(story.run(20)) > 0.8
        traces.append(story.outputs)
    assert traces[0] == pytest.approx(traces[1], abs=0.1)
    assert traces[0][1000:1900] == pytest.approx(traces[1][1000:1900], abs=0.01)


@pytest.mark.parametrize("seconds", [2, 3, 4, 60])
def test_a_lost_link_leaves_no_bump(plc, seconds):
    story = Story(plc, {"sim.events": [{"at": 199.5, "fault": "silence", "duration": seconds}]})
    story.run(195)
    outputs = story.run(4 + seconds)
    assert "loops.tank.handover" in story.pc.active
    assert outputs + story.run(10) == pytest.approx([STEADY] * 5 * (14 + seconds), abs=0.002)
    assert (story.pc.loop.source, story.pc.active) == ("law", set())
    story.kill()
    assert min(story.run(10)) > 0.28


def test_a_safe_command_during_an_outage_acts_when_the_link_returns(plc):
    story = Story(plc, {"sim.events": [{"at": 99.5, "fault": "silence", "duration": 20}]})
    story.run(110)
    story.pc.command(safe=True)
    assert min(story.run(9)) > 0.2
    assert not any(story.run(20)[6:])


@pytest.mark.parametrize("before", ["exit", "manual", "safe", "trip", "bad reading", "power-up"])
def test_only_a_healthy_loop_in_auto_is_taken_over(plc, before):
    events = [{"at": 61, "fault": "broken_wire", "duration": 3}] * (before == "bad reading")
    story = Story(plc, {"sim.events": events})
    story.run(58)
    if before == "trip":
        story.pc.loop.trip("implausible", "stuck")
    elif before in ("manual", "safe"):
        story.pc.command(**({"mode": "manual"} if before == "manual" else {"safe": True}))
    story.run(2)
    story.exit() if before == "exit" else story.kill()
    if before == "power-up":  # the words are retained, and the variables are not
        if plc == "program":
            story.plc.machine = machine_for(story.rig)
        else:
            story.plc.faults["plc_stop"] = None
            story.run(1)
            story.plc.faults.clear()
    assert not any(story.run(30)[15:])


@pytest.mark.parametrize(("seconds", "goes_on"), [(2, True), (5, False)])
def test_a_bad_reading_holds_and_then_goes_safe(plc, seconds, goes_on):
    story = Story(plc, {"sim.events": [{"at": 70, "fault": "broken_wire", "duration": seconds}]})
    story.run(60)
    story.kill()
    held = story.run(12)[-8:]
    assert min(held) == max(held) > 0
    assert (min(story.run(20)[15:]) > 0.1) if goes_on else not any(story.run(20)[15:])


SURGE = {"at": 70, "target": "tank", "set": {"a": 0.05}}
SWITCH = {
    "signals.wet": {"address": "%M0"},
    "sim.plants.tank": TANK | {"overflow": "wet", "height": 0.45},
}


@pytest.mark.parametrize(
    ("changes", "key", "output"),
    [
        ({"loops.tank.trip_high": {"limit": 0.51, "delay": 2.0}}, "trip_high", 0),
        ({"loops.tank.trip_high": {"limit": 0.51, "output": 0.3}}, "trip_high", 0.3),
        (
            {"loops.tank.trip_low": 0.35, "sim.plants.tank": TANK, "sim.events": [SURGE]},
            "trip_low",
            0,
        ),
        (SWITCH | {"loops.tank.interlocks": ["wet"]}, "interlock.wet", 0),
    ],
)
def test_the_plc_keeps_the_trips_and_the_pc_learns_of_them(plc, changes, key, output):
    story = Story(plc, changes)
    story.run(20)
    story.kill()
    assert min(story.run(15)) > 0.3  # a low trip is not armed while the tank fills
    story.run(65)
    assert story.run(20) == pytest.approx([output] * 100, abs=1e-3)
    story.restart()
    assert story.run(10)[-1] == pytest.approx(output, abs=1e-3)
    assert (story.pc.loop.mode, list(story.pc.loop.guards.trips.latched())) == ("tripped", [key])


def test_a_low_trip_that_the_pc_had_armed_stays_armed(plc):
    changes = {"loops.tank.trip_low": 0.45, "sim.plants.tank": TANK}
    story = Story(plc, changes | {"sim.events": [SURGE | {"at": 150, "set": {"a": 0.03}}]})
    story.run(150)
    story.kill()
    assert not any(story.run(30)[50:])


def test_a_pid_on_a_relay_keeps_its_duty_and_its_least_times(plc):
    changes = {"loops.bath.mode": "auto", "sim.plants.bath.lag": 60.0, "sim.plants.bath.delay": 2.0}
    changes |= {"loops.bath.controller.ti": 50.0, "loops.bath.controller.k": 2.0}
    story = Story(plc, changes | {"signals.heater.min_on": 2.0}, starter("relay", "m340"))
    story.run(300)
    story.kill()
    outputs = story.run(200)
    assert sum(outputs) / 1000 == pytest.approx(25 / 0.7, abs=2)
    assert story.level == pytest.approx(45, abs=2)
    edges = [n for n, (a, b) in enumerate(pairwise(outputs)) if a != b]
    assert min(b - a for a, b in pairwise(edges) if outputs[b]) >= 10
    story.restart()
    story.run(5)
    assert story.pc.loop.output == pytest.approx(25 / 0.7, abs=6)


def test_a_drive_keeps_running_and_is_stopped_by_a_trip(plc):
    changes = {"loops.tank.mode": "auto", "loops.tank.trip_high": 0.515}
    story = Story(plc, changes, starter("drive", "m340"))
    story.run(30)
    story.kill()
    assert largest_step(story.outputs[-1:] + story.run(20)) < 1
    assert story.plc.memory[Table.COIL][1] == 1
    story.run(70)
    assert story.plc.memory[Table.COIL][1] == story.outputs[-1] == 0


def test_a_pc_whose_rig_file_says_safe_gets_the_loop_back_too(plc):
    story = Story(plc)
    story.run(60)
    story.kill()
    story.run(10)
    story.rig = make_rig(QUIET)
    story.restart()
    story.pc.command(safe=True)
    assert not any(story.run(20)[40:])


@pytest.mark.parametrize("seed", range(int(os.environ.get("RIGLOOP_PROMISE_RUNS", 3))))
def test_an_output_runs_only_while_someone_wants_it(plc, seed):
    """Through outages, sleeps and restarts, against the order that last reached the PLC."""
    draw, events = random.Random(seed), []
    for _ in range(6):
        fault = draw.choice(["silence", "exception", "broken_wire"])
        events += [{"at": draw.uniform(0, 200), "fault": fault, "duration": draw.uniform(1, 12)}]
    story, is_wanted = Story(plc, {"sim.events": events, "loops.tank.plausibility": False}), True
    while story.time < 200:
        act = draw.choice(["kill", "exit", "sleep", "auto", "auto", "safe"])
        if not story.pc:
            story.restart()
            is_wanted = True
        elif act == "auto":
            story.pc.command(mode="auto")
            is_wanted = True
        elif act == "sleep":
            sleeper, story.pc = story.pc, None
            story.run(draw.randint(1, 8))
            story.pc = sleeper
            for scan in sleeper.engine.scans:
                scan.skip_to(story.time + 0.99)
        else:
            story.pc.command(safe=True) if act == "safe" else None
            story.run(2)
            is_heard = not story.plc.faults and not story.pc.engine.plcs["main"].problem
            is_wanted &= act == "kill" or not is_heard
            story.exit() if act == "exit" else story.kill() if act == "kill" else None
        outputs = story.run(draw.randint(2, 12))
        assert is_wanted or not any(outputs)
        assert story.level < 0.7
        if story.pc and story.plc.loops_held:
            assert story.pc.active or story.pc.loop.source == "unknown"


def config(name):
    return (CONFIGS / name).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("changes", "base", "words"),
    [
        ({"plcs.main.watchdog": False}, STARTER, "needs a watchdog"),
        ({"plcs.main.make": "m221"}, STARTER, "the M221 has no Structured Text"),
        ({"signals.pump.write_only": True}, STARTER, "pump is write_only"),
        ({"loops.tank.period": 0.02}, STARTER, "period is below"),
        ({"plcs.main.handover": "%M3"}, STARTER, "handover: must be a writable word"),
        (
            {"plcs.main.make": "openplc", "plcs.main.watchdog.beat": "%MW1023"},
            STARTER,
            "free words",
        ),
        ({}, config("two-tanks.toml"), 'no law for kind = "two-tanks"'),
        ({}, config("m340-tcp.toml").replace("plcs.m340", "plcs.main"), "feed: it is in a cascade"),
    ],
    ids=lambda value: value if len(str(value)) < 40 else "",
)
def test_what_a_plc_cannot_take_over_is_refused(changes, base, words):
    with pytest.raises(InputError, match=words):
        make_rig({"plcs.main.on_lost_pc": "control"} | changes, base)
