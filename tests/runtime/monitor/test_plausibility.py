"""Stuck sensors, dry pumps and leaks, and the healthy plants that must not pass for them."""

import itertools
import math
from collections import Counter

import pytest

from benchmarks.random_rigs import manual_steps, setpoint_steps, stuck_in_a_rise, tried
from rigloop.control.limits import Limits
from rigloop.control.tank.model import TankModel
from rigloop.rig.sim import SimEvent
from rigloop.runtime.monitor._tank import TankWatch
from rigloop.runtime.monitor.plausibility import Plausibility
from rigloop.runtime.monitor.setup import Setup
from tests.rigs import QUIET, TANK, Bench, with_fault


@pytest.mark.parametrize("setpoint", [0.5, 1.0, 1.3])
@pytest.mark.parametrize("wrong", [1, 2, 0.5])
def test_a_reading_frozen_1_mm_low_trips_before_the_flood(setpoint, wrong):
    def run(plausibility):
        plant = TANK | {"b": 0.0122 * wrong, "a": 0.00497 * wrong}
        changes = {"loops.tank.setpoint": setpoint, "loops.tank.plausibility": plausibility}
        bench = Bench(QUIET | changes | {"sim.plants.tank": plant})
        bench.run_until(500)
        bench.process.inject(SimEvent(fault="stuck_sensor"))
        bench.simulated.plcs["main"]._inputs[0].shown = setpoint - 0.001
        while not (bench.process.plants["tank"].overflowed or bench.loop.mode == "tripped"):
            assert bench.clock.time < 3000
            bench.run_until(bench.clock.time + 50)
        return bench

    assert run(False).process.plants["tank"].overflowed
    guarded = run("trip")
    assert guarded.active == {"loops.tank.implausible"}
    assert max(guarded.levels) < 1.48


@pytest.mark.parametrize("fault", ["stuck_sensor", "stuck_float"])
@pytest.mark.parametrize("at", [1, 255, 280, 298, 320, 600])
def test_a_sensor_that_sticks_at_any_moment_floods_nothing(fault, at):
    bench = Bench({"sim.noise.level": 0.002, "sim.events": [{"at": at, "fault": fault}]})
    while bench.clock.time < 2000 and not bench.active:
        bench.run_until(bench.clock.time + 50)
    assert max(bench.levels) < 1.4
    assert bench.active or abs(bench.levels[-1] - 1.0) < 0.3


@pytest.mark.parametrize(("wrong", "setpoint"), [(0.5, 1.25), (1, 1.0), (2, 1.0), (2, 1.25)])
def test_a_float_that_sticks_as_the_level_arrives(wrong, setpoint):
    """Here the error is tiny, so the pump hardly moves: it only fails to come down."""
    plant = TANK | {"a": 0.00497 * wrong, "b": 0.0122 * wrong, "start": setpoint - 0.4}
    noisy = {
        "sim.noise": {"level": 0.002},
        "loops.tank.setpoint": setpoint,
        "sim.plants.tank": plant,
    }
    for at in range(29, 100, 6):
        bench = with_fault("stuck_float", None, noisy, at)
        while bench.clock.time < 500 and not bench.active:
            bench.run_until(bench.clock.time + 20)
        assert max(bench.levels) < 1.43, at


@pytest.mark.parametrize("at", [1, 300])
def test_a_dry_pump_is_stopped(at):
    bench = with_fault("pump_failure", at=at)
    bench.run_until(at + 200)
    assert ("loops.tank.implausible" in bench.active, bench.pumped[-1]) == (True, 0)


@pytest.mark.parametrize("schedule", [None, [[295, 0.9]]])
def test_a_leak_raises_an_alarm_and_control_goes_on(schedule):
    bench = with_fault("leak", 400, {"loops.tank.schedule": schedule})
    bench.run_until(690)
    assert (bench.active, bench.loop.mode) == ({"loops.tank.model"}, "auto")
    assert bench.levels[-1] == pytest.approx(bench.loop.setpoint.target, abs=0.005)
    bench.run_until(1000)
    assert not bench.active


def test_a_jump_does_not_pass_for_noise_and_so_hide_a_stuck_sensor():
    bench = Bench(QUIET | {"loops.tank.setpoint": 1.28})
    sensor(bench, lambda level, time: 0.235 if time else 0.0)
    bench.run_until(200)
    assert (bench.active, max(bench.levels) < 1.0) == ({"loops.tank.implausible"}, True)


@pytest.mark.parametrize(
    ("start", "stuck_at"), [(1.0, 0.4), (0.4, 0.408), (0.4, 0.413)], ids=["spike", "near", "edge"]
)
def test_a_sensor_that_sticks_away_from_the_level_while_the_pump_runs_up(start, stuck_at):
    changes = {"loops.tank.setpoint": start, "loops.tank.schedule": [[400, 1.2]]}
    for seed in range(3):
        bench = Bench(changes | {"sim.noise.level": 0.002}, seed=seed)
        sensor(bench, lambda level, time: stuck_at if time > 402 else level)
        bench.run_until(520)
        assert (bench.loop.mode, max(bench.levels) < 1.4) == ("tripped", True)


def test_a_failed_pump_that_comes_back_behind_a_stuck_sensor():
    events = [
        {"at": 300, "fault": "pump_failure", "duration": 100},
        {"at": 340, "fault": "stuck_sensor"},
    ]
    bench = Bench(QUIET | {"loops.tank.setpoint": 1.0, "sim.events": events})
    bench.run_until(600)
    assert (bench.loop.mode, max(bench.levels) < 1.1) == ("tripped", True)


def test_a_pump_that_comes_back_as_the_float_sticks_before_any_outflow_is_learnt():
    events = [
        {"at": 0, "fault": "pump_failure", "duration": 100},
        {"at": 100, "fault": "stuck_float"},
    ]
    start = {"loops.tank.setpoint": 0.8, "sim.plants.tank": TANK | {"start": 0.95}}
    bench = Bench(QUIET | start | {"sim.events": events})
    bench.run_until(300)
    assert (bench.loop.mode, max(bench.levels) < 1.2) == ("tripped", True)


def test_a_failed_pump_that_comes_back_at_full_speed_as_the_float_sticks():
    events = [
        {"at": 20, "fault": "pump_failure", "duration": 120},
        {"at": 140, "fault": "stuck_float"},
    ]
    weak = {"loops.tank.output_limits": [0, 0.7], "loops.tank.setpoint": 1.2}
    bench = Bench(QUIET | weak | {"sim.plants.tank": TANK | {"start": 0.8}, "sim.events": events})
    bench.run_until(900)
    assert (bench.loop.mode, max(bench.levels) < 1.4) == ("tripped", True)


def test_loud_noise_on_a_stuck_float_is_no_sign_of_life():
    bench = with_fault("stuck_float", None, {"sim.noise": {"level": 0.01}}, at=20)
    bench.run_until(200)
    assert (bench.loop.mode, max(bench.levels) < 1.2) == ("tripped", True)


def test_spikes_do_not_reach_the_pump():
    bench = with_fault("spikes")
    bench.run_until(900)
    assert bench.levels[300:] == pytest.approx([0.5] * 600, abs=0.001)


def test_plausibility_alarm_moves_nothing():
    bench = with_fault("stuck_sensor", None, {"loops.tank.plausibility": "alarm"}, at=20)
    bench.run_until(70)
    assert (bench.active, bench.loop.mode, bench.pumped[-1]) == ({"loops.tank.model"}, "auto", 2)


@pytest.mark.parametrize(("a", "b"), list(itertools.product([0.5, 1, 2], repeat=2)))
@pytest.mark.parametrize(
    "flaws", [{}, {"u0": 0.2, "lag": 2.0, "delay": 1.0}], ids=["ideal", "flawed"]
)
def test_no_false_alarm_with_a_model_wrong_by_a_factor_of_two(a, b, flaws):
    bench = Bench(
        {
            "sim.noise.level": 0.002,
            "sim.plants.tank": TANK | {"a": 0.00497 * a, "b": 0.0122 * b} | flaws,
            "loops.tank.schedule": [[300, 1.0], [650, 0.1], [1250, 1.15], [1700, 1.2], [2100, 0.6]],
        }
    )
    bench.run_until(2500)
    assert bench.raised <= {"loops.tank.sensor_test"}
    assert sensor_tests(bench) <= bool(flaws)


@pytest.mark.parametrize("opening", [1.2, 1.5])
@pytest.mark.parametrize("setpoint", [0.5, 1.0])
def test_an_outlet_that_opens_is_neither_a_leak_nor_a_stuck_sensor(opening, setpoint):
    event = {"at": 400, "set": {"a": 0.00497 * opening}}
    changes = {
        "sim.noise": {"level": 0.002},
        "loops.tank.setpoint": setpoint,
        "sim.events": [event],
    }
    bench = Bench(QUIET | changes)
    bench.run_until(1000)
    assert bench.events == []


def sensor_tests(bench):
    return sum("to test the sensor" in event.text for event in bench.events)


def sensor(bench, shown):
    """Have the PLC show `shown(true level, time)`."""
    plc, values = bench.simulated.plcs["main"], bench.process.values
    scan_inputs = plc.scan_inputs

    def scan():
        level, values["level"] = values["level"], shown(values["level"], bench.clock.time)
        scan_inputs()
        values["level"] = level

    plc.scan_inputs = scan


@pytest.mark.parametrize(
    "interference",
    [lambda t: 0.003 * math.sin(0.314 * t), lambda t: 0.02 * (t % 37 == 0), lambda t: 0.0],
    ids=["ripple", "blips", "meddling"],
)
def test_neither_interference_nor_an_operator_hides_a_stuck_sensor(interference):
    bench = Bench(QUIET)
    sensor(bench, lambda level, time: (0.498 if time > 400 else level) + interference(time))
    for time in range(400, 1500, 50):
        bench.run_until(time)
        if bench.loop.mode == "auto":
            bench.command(reset=True, tuning={"settling_time": 100 + time / 1000, "b": 0.0122})
    assert "loops.tank.implausible" in bench.active
    assert max(bench.levels) < 1.0


@pytest.mark.parametrize(("noise", "step"), [(0.015, 1e-9), (0.02, 1e-9), (0.0, 0.05), (0.0, 0.03)])
def test_a_noisy_or_coarse_sensor_is_not_a_stuck_one(noise, step):
    bench = Bench(QUIET | {"loops.tank.setpoint": 1.21, "sim.noise": {"level": noise}})
    sensor(bench, lambda level, _: round(level / step) * step)
    bench.run_until(500)
    assert "loops.tank.implausible" not in bench.raised


def test_no_random_rig_overflows_behind_a_sensor_that_sticks_in_a_rise():
    seeds = [*range(110), 287, 723, 772, 1913]  # the last four stick where a turn could be true
    assert [seed for seed in seeds if tried(stuck_in_a_rise, seed).tank.overflowed] == []
    assert any(tried(stuck_in_a_rise, seed, "off").tank.overflowed for seed in seeds)


@pytest.mark.parametrize("story", [setpoint_steps, manual_steps])
def test_no_healthy_random_rig_raises_an_alarm(story):
    slow_from_the_start = [10_036, 10_077]
    assert [seed for seed in [*range(15), *slow_from_the_start] if tried(story, seed).alarmed] == []


ENDS = {None: "auto", "stuck_sensor": "fault", "pump_failure": "tripped"}


@pytest.mark.parametrize("fault", ENDS)
@pytest.mark.parametrize("draw", [0.002, 0.008])
def test_a_tank_with_a_pumped_outlet_trips_only_for_a_fault(draw, fault):
    bench = Bench(
        {
            "sim.noise.level": 0.002,
            "loops.tank.controller.a": 0.0,
            "sim.plants.tank": TANK | {"a": 0.0, "inflow": -draw},
            "sim.events": [{"at": 900, "fault": fault}] if fault else [],
        }
    )
    bench.run_until(2500)
    assert (bench.loop.mode, max(bench.levels) < 1.3) == (ENDS[fault], True)


def test_output_limits_inside_the_dead_zone_are_no_internal_error():
    bench = Bench(QUIET | {"loops.tank.output_limits": [0, 0.2], "loops.tank.controller.u0": 0.3})
    bench.run_until(50)
    assert (bench.loop.mode, bench.pumped[-1]) == ("auto", pytest.approx(0.2))


def test_the_blocks_of_many_loops_end_in_different_scans(monkeypatch):
    model, judged = TankModel(0.00497, 0.0122), []
    monkeypatch.setattr(TankWatch, "_judge", lambda _: judged.append(scan))
    for position in range(100):
        setup = Setup(0.0, 1.5, 0.0, 1.4, 1e-4, 1.0, Limits(0, 2), 0.0, True, position)
        monitor = Plausibility(setup, model, 100.0)
        for scan in range(40):  # with an outage, after which all loops start new blocks together
            monitor.update(None if 12 <= scan < 20 else 0.75, 0.35, 0.75, 1.0, True)
    assert set(Counter(judged).values()) == {25}
