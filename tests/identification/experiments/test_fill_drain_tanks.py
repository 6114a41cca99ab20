"""fill-drain on tanks whose equations the product does not share."""

import math

import pytest

from benchmarks.tank_plants import OVERSHOOT, PLANTS, pump
from benchmarks.tank_trials import fill_drain, finished, overshoots
from rigloop._errors import InputError, RigloopError
from rigloop.commissioning.tank_results import tank_controller, tank_found
from rigloop.rig.editor import write_controller
from rigloop.rig.reader import read_rig
from rigloop.runtime.experiments.plans import Choices
from rigloop.runtime.experiments.tank_plan import plan_fill_drain

BASE, CONE, OUTLET = PLANTS["upright cylinder"], PLANTS["cone"], PLANTS["outlet pump"]
QUANSER = PLANTS["Quanser's pair"].but(period=0.5)
ONE_TANK = {"kind": "tank", "upper": None}


def result(run):
    assert run.failure is None
    fit = tank_found(finished(run))
    return fit, *tank_controller(finished(run), fit)


def at_time(seconds, action):
    return lambda bench: bench.clock.time >= seconds and action(bench)


@pytest.mark.parametrize("plant", [CONE, QUANSER], ids=["cone", "two tanks"])
def test_the_model_found_gives_the_overshoot_asked_at_every_level(plant):
    run, bench = fill_drain(plant)
    _, keys, _ = result(run)
    assert keys["levels"][0] < 0.1 * plant.height < 0.74 * plant.height < keys["levels"][1]
    assert (bench.water.upper or bench.water.tank).highest < 0.9 * plant.height
    found = overshoots(plant.but(noise=0.0), keys, plant.levels[::2])
    assert found == pytest.approx([OVERSHOOT] * 2, abs=1)


def test_a_right_shape_is_kept_and_a_wrong_one_replaced(tmp_path):
    cone = {"kind": "cone", "bottom": 0.04, "top": 0.4, "height": 1.0}
    fit, keys, _ = result(fill_drain(CONE, controller={"shape": cone})[0])
    assert "as the rig file says" in fit.structure
    assert (keys["area"], "shape" in keys) == (None, False)
    wrong = {"shape": cone | {"bottom": 0.2}, "u0": 3.0, "droop": 1e-5}
    _, keys, notes = result(fill_drain(CONE, controller=wrong)[0])
    assert "does not agree with the `shape`" in notes[0]
    path = tmp_path / "rig.toml"
    path.write_text(CONE.rig_text(wrong))
    write_controller(path, "tank", keys)
    written = read_rig(path).loops["tank"].controller
    assert (written.shape, written.droop) == (None, 0)
    ratio = written.model.area_at(0.7) / written.model.area_at(0.2)
    assert ratio == pytest.approx(CONE.area(0.7) / CONE.area(0.2), rel=0.03)


def test_an_upper_tank_is_kept_under_its_limit_measured_or_not():
    run, bench = fill_drain(QUANSER, controller={"upper_limit": 0.15})
    assert bench.water.upper.highest < 0.15
    with pytest.raises(RigloopError, match="upper tank's limit allows no more flow"):
        result(fill_drain(QUANSER, controller={"upper_limit": 0.15}, setpoint=0.2)[0])
    run, bench = fill_drain(QUANSER.but(upper_measured=False))
    assert run.failure is None
    assert bench.water.upper.highest < 0.27


def test_a_quiet_upper_sensor_that_sticks_ends_the_test():
    stuck = [{"at": 110.0, "fault": "stuck_sensor", "target": "top"}]
    run, bench = fill_drain(QUANSER.but(noise=0.0, events=stuck))
    assert "top stays at" in run.failure
    assert not bench.water.spilt


@pytest.mark.parametrize("plant", [QUANSER, BASE.but(upper=BASE.but(area=lambda _: 0.02))])
def test_a_second_tank_that_the_file_does_not_name_stops_the_test(plant):
    run, bench = fill_drain(plant, controller=ONE_TANK)
    assert "through a second tank" in run.failure
    assert bench.water.upper.highest < 0.7 * plant.height


def test_an_outlet_is_found_from_its_safe_output_and_its_feed_may_change():
    def more_feed(bench):
        bench.water.plant = OUTLET.but(feed=0.35)

    run, bench = fill_drain(
        OUTLET, controller={"actuator": None}, meanwhile=at_time(700, more_feed)
    )
    fit, keys, _ = result(run)
    assert (keys["actuator"], keys["valve"]) == ("outlet", False)
    assert keys["b"] == pytest.approx(0.6 / 90 / 50, rel=0.02)
    assert fit.conditions["change"] == pytest.approx(0.4, abs=0.02)
    assert (bench.loop.output, bench.water.spilt) == (100, 0)


def test_a_feed_that_wanders_does_not_bend_the_flow_curve():
    valve = PLANTS["outlet valve"]

    def wander(bench):
        bench.water.plant = valve.but(feed=0.25 * (1 + 0.05 * math.sin(bench.clock.time / 90)))

    _, keys, notes = result(fill_drain(valve, meanwhile=wander)[0])
    assert (keys["valve"], keys["flow"], keys["area"]) == (True, None, None)
    assert "Noise does not explain" in notes[0]


def test_an_outlet_is_never_left_shut():
    with pytest.raises(InputError, match="safe_output: 0 shuts the outlet"):
        plan_fill_drain(OUTLET.rig(safe_output=0.0), Choices())
    run, bench = fill_drain(OUTLET, controller={"actuator": "inlet"})
    assert 'set actuator = "outlet"' in run.failure
    assert bench.water.tank.highest < 0.6


@pytest.mark.parametrize("at", [0.0, 150.0, 500.0, 780.0])
def test_a_quiet_sensor_that_sticks_never_floods_a_tank_with_an_outlet_pump(at):
    stuck = [{"at": at, "fault": "stuck_sensor"}]
    run, bench = fill_drain(OUTLET.but(noise=0.0, feed=0.4, events=stuck))
    assert "sensor" in run.failure
    assert bench.water.tank.highest < 0.9


def test_it_waits_for_a_pipe_to_prime():
    fit, keys, _ = result(fill_drain(BASE.but(riser=2.5, settling_time=100.0))[0])
    assert fit.conditions == {"prime": pytest.approx(0.05, rel=0.1)}
    assert (keys["a"], keys["u0"]) == pytest.approx((0.007, 10), rel=0.03)


@pytest.mark.parametrize(("fault", "size"), [("stiction", 0.01), ("backlash", 0.05)])
def test_a_valve_that_sticks_is_named_and_the_model_is_not_blamed(fault, size):
    fit, _, notes = result(fill_drain(PLANTS["equal-percentage valve"].but(**{fault: size}))[0])
    assert fit.conditions == {"stiction": pytest.approx(100 * size, rel=0.25)}
    assert fit.warnings[0].startswith("The valve sticks")
    assert "equal-percentage" in fit.structure
    assert notes == []


def test_a_pump_that_cannot_reach_the_setpoint_gives_no_model():
    weak = BASE.but(flow=pump(0.24), period=2.0)
    with pytest.raises(RigloopError, match=r"only from .* to 0\.4.*setpoint of 0\.7"):
        result(fill_drain(weak, setpoint=0.7)[0])
    _, keys, notes = result(fill_drain(weak, setpoint=0.3)[0])
    assert keys["levels"][1] < 0.45
    assert "cannot reach a higher setpoint" in notes[0]


@pytest.mark.parametrize("plant", [BASE, CONE], ids=["cylinder", "cone"])
def test_a_slow_pump_is_not_taken_for_a_second_tank(plant):
    assert fill_drain(plant.but(lag=12.0, delay=3.0))[0].failure is None


def test_the_level_that_a_tank_started_from_is_not_taken_as_reached():
    run, _ = fill_drain(BASE.but(flow=pump(0.24), period=2.0, start=0.7))
    assert (run.failure, run.experiment.out_of_reach) == (None, True)
    assert run.experiment.highest < 0.45
