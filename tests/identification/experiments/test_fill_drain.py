"""The fill-drain experiment, through the runtime's own scans in virtual time."""

import pytest

from benchmarks.tank_trials import finished
from rigloop._errors import RigloopError
from rigloop.commissioning.tank_results import tank_controller, tank_found
from rigloop.rig.editor import write_controller
from rigloop.rig.reader import read_rig
from rigloop.runtime.experiments.tank_plan import plan_fill_drain
from tests.experiments import UNKNOWN_TANK, perform
from tests.rigs import STARTER, Bench, rig_text

TANK = "sim.plants.tank"
TRIP = 56.0


def fill_drain(changes=None, base=UNKNOWN_TANK, **options):
    return perform(plan_fill_drain, changes, base, **options)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {
            f"{TANK}.a": 0.0474,
            f"{TANK}.b": 0.0082,
            f"{TANK}.u0": 33.7,
            f"{TANK}.gamma": 1.19,
            "sim.noise.level": 0.1,
        },
    ],
    ids=["the example", "a noisier tank with a rising pump curve"],
)
def test_the_model_found_gives_the_overshoot_asked_at_a_low_and_a_high_level(changes, tmp_path):
    path = tmp_path / "rig.toml"
    path.write_text(rig_text(changes, UNKNOWN_TANK))
    run, _ = fill_drain(changes)
    keys, _ = tank_controller(finished(run), tank_found(finished(run)))
    write_controller(path, "tank", keys, auto=True)
    bench = Bench(base=read_rig(path))
    bench.run_until(1600)
    for start, target in ((400, 15.0), (1200, 45.0)):
        overshoot = 100 * (max(bench.levels[start : start + 400]) - target) / 5.0
        assert overshoot == pytest.approx(5.0, abs=1.0)
    assert not bench.raised


def test_a_far_wrong_model_and_a_schedule_in_the_file_do_not_matter():
    truth = {"kind": "tank", "pump": "pump", "level": "level", "a": 0.00497, "b": 0.0122}
    wrong = {"loops.tank.controller.a": 0.0002, "loops.tank.controller.b": 0.3, TANK: truth}
    run, bench = fill_drain(wrong | {"loops.tank.period": 2.0}, STARTER)
    fit = tank_found(finished(run))
    assert (fit.a, fit.b) == pytest.approx((0.00497, 0.0122), rel=0.01)
    assert not bench.raised
    assert "auto" not in {sample.mode for sample in bench.samples}
    assert not [event for event in bench.events if event.source == "schedule"]


def test_a_loop_with_no_controller_gets_one_that_suits_its_delay(tmp_path):
    changes = {"loops.tank.controller": None, f"{TANK}.delay": 8.0, "loops.tank.schedule": None}
    changes["loops.tank.period"] = 2.0
    path = tmp_path / "rig.toml"
    path.write_text(rig_text(changes, UNKNOWN_TANK))
    run, _ = fill_drain(changes)
    keys, notes = tank_controller(finished(run), tank_found(finished(run)))
    assert keys["delay"] == pytest.approx(8.0, abs=0.5)
    assert "settling_time" in notes[0]
    write_controller(path, "tank", keys, auto=True)
    bench = Bench(base=read_rig(path))
    bench.run_until(3 * keys["settling_time"])
    assert bench.levels[-1] == pytest.approx(10.0, abs=0.1)


@pytest.mark.parametrize(
    "changes",
    [
        {f"{TANK}.b": 0.3},
        {f"{TANK}.b": 0.1, f"{TANK}.delay": 12.0},
        {f"{TANK}.delay": 20.0, f"{TANK}.lag": 10.0},
        {f"{TANK}.u0": 80.0, f"{TANK}.b": 0.08},
        {f"{TANK}.start": 55.0},
        {"loops.tank.rate_limit": 1.0},
        {"sim.noise.level": 0.6},
        {"sim.events": [{"fault": "spikes", "size": 0.1}], "loops.tank.trip_high": None},
    ],
    ids=str,
)
def test_awkward_tanks_are_filled_well_short_of_the_trip(changes):
    run, bench = fill_drain(changes)
    assert run.failure is None
    assert 25 < max(bench.levels[100:]) < TRIP - 2
    assert bench.pumped[-1] == 0


@pytest.mark.parametrize(
    ("at", "b"), [*((at, 0.021) for at in (0, 170, 400, 720, 810, 970)), (330, 0.06), (430, 0.06)]
)
def test_a_quiet_sensor_that_sticks_at_any_stage_never_overflows_the_tank(at, b):
    stuck = [{"at": float(at), "fault": "stuck_sensor"}]
    run, bench = fill_drain({"sim.events": stuck, "sim.noise.level": 0.0, f"{TANK}.b": b})
    assert "sensor" in run.failure
    assert max(bench.levels) < TRIP
    assert bench.pumped[-1] == 0


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({f"{TANK}.a": 0.0}, "the outlet is shut"),
        ({f"{TANK}.a": 0.0, f"{TANK}.start": 50.0}, "Open the outlet"),
        ({f"{TANK}.b": 0.0}, "Check that the pump runs"),
        ({"sim.events": [{"at": 380.0, "fault": "pump_failure"}]}, "Check the pump"),
        ({"sim.events": [{"at": 400.0, "fault": "broken_wire"}]}, "level is bad"),
        ({"sim.events": [{"at": 400.0, "fault": "silence", "duration": 5.0}]}, "went to fault"),
        ({"sim.events": [{"at": 700.0, "set": {"inflow": 0.5}}]}, "too near 56"),
        ({f"{TANK}.start": 58.0}, "above trip_high"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_goes_wrong_ends_the_test_with_its_reason(changes, reason):
    run, bench = fill_drain(changes)
    assert reason in run.failure
    assert bench.loop.output == 0
    assert bench.loop.mode != "experiment"


def test_a_dropout_within_the_grace_only_leaves_a_gap():
    run, _ = fill_drain({"sim.events": [{"at": 500.0, "fault": "broken_wire", "duration": 2.0}]})
    assert run.failure is None
    assert len(run.log().time) == run.log().time[-1] + 1 - 2


def test_a_test_that_was_disturbed_gives_no_controller():
    run, _ = fill_drain({"sim.events": [{"at": 750.0, "set": {"a": 0.09}}]})
    fit = tank_found(finished(run))
    with pytest.raises(RigloopError, match=r"the outflow changed about 7[45]\d s into the test"):
        tank_controller(finished(run), fit)


def test_top_and_the_time_limit_are_kept():
    run, bench = fill_drain(top=25.0)
    assert run.failure is None
    assert 23 < max(bench.levels) < 25.5
    run, bench = fill_drain(time_limit=400.0)
    assert "time limit of 400 s" in run.failure
    assert (bench.pumped[395] > 0, bench.pumped[-1]) == (True, 0)
