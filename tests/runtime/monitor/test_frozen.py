"""A noisy reading that becomes exactly constant, and the live sensors that must not pass for it."""

import math
import random

import pytest

from rigloop.control.limits import Limits
from rigloop.runtime.monitor._frozen import Frozen
from rigloop.runtime.monitor.plausibility import FROZEN, Plausibility
from rigloop.runtime.monitor.setup import Setup
from tests.rigs import QUIET, Bench, with_fault
from tests.runtime.monitor.test_plausibility import sensor

NOISY = {"sim.noise": {"level": 0.002}}


def readings(noise, step, every, count, level=lambda _: 0.5, seed=0):
    dice, value = random.Random(seed), 0.0
    for scan in range(count):
        if scan % every == 0:
            value = step * round((level(scan) + dice.gauss(0, noise)) / step)
        yield value


def first_frozen(values):
    detector = Frozen(0.0, 1.0)
    for scan, value in enumerate(values):
        detector.update(value)
        if detector.is_frozen:
            return scan
    return None


@pytest.mark.parametrize(
    ("step", "every", "within"), [(1e-5, 1, 25), (1e-3, 1, 60), (1e-5, 7, 175)]
)
def test_it_is_seen_within_a_few_of_the_sensors_own_updates(step, every, within):
    for seed in range(10):
        live = list(readings(0.0015, step, every, 200 * every, seed=seed))
        assert 0 < first_frozen(live + live[-1:] * within) - len(live) < within


@pytest.mark.parametrize("every", [1, 2, 20])
@pytest.mark.parametrize("noise", [0, 0.1, 0.3, 0.5, 0.8, 1.5, 10])
def test_no_live_sensor_is_frozen_however_coarse_slow_or_quiet(noise, every):
    def level(scan):
        """Fills, rests on the edge between two steps and in the middle of one, and swings."""
        stage, within = divmod(scan % 8000, 2000)
        return [0.2 + within / 10_000, 0.4005, 0.401, 0.4 + 0.02 * math.sin(within / 30)][stage]

    assert first_frozen(readings(noise * 0.001, 0.001, every, 16_000, level)) is None


def test_a_floats_rounding_and_a_coarse_sensor_that_was_once_fine_are_not_noise():
    dice = random.Random(0)
    rounding = [0.1, 0.1 + 1e-9, *(0.75 + 6e-8 * dice.randint(-2, 2) for _ in range(200))]
    flicker = [0.5, 0.5001, *(0.5 + 0.01 * dice.randint(0, 1) for _ in range(400))]
    for values in (rounding, flicker):
        assert first_frozen(values + values[-1:] * 500) is None


def test_the_uneven_steps_of_a_coarse_sensor_in_a_fill_are_not_noise():
    fill = readings(0.0, 0.001, 1, 2000, lambda scan: min(0.1 + 0.0025 * scan, 0.8))
    assert first_frozen(fill) is None


def test_a_transmitter_at_the_end_of_its_range_is_not_frozen():
    draining = readings(0.002, 1e-5, 1, 2000, lambda scan: 0.3 - scan / 1000)
    assert first_frozen(max(value, 0.0) for value in draining) is None


def test_it_holds_then_goes_safe_and_resumes_when_the_reading_moves():
    bench = with_fault("stuck_sensor", 300, NOISY)
    bench.run_until(599)
    held = next(n for n, sample in enumerate(bench.samples) if sample.mode == "hold")
    assert 305 < held < 325
    assert [sample.mode for sample in bench.samples[held:]] == ["hold"] * 3 + ["fault"] * (
        596 - held
    )
    assert (bench.samples[-1].quality, bench.pumped[-1]) == ("bad", 0)
    assert bench.raised == {"loops.tank.fault"}
    assert "frozen" in bench.engine.alarms.standing["loops.tank.fault"].message
    bench.run_until(900)
    assert (bench.loop.mode, bench.active) == ("auto", set())
    assert bench.levels[-1] == pytest.approx(0.5, abs=0.005)


def test_a_drain_that_shuts_behind_a_frozen_reading_floods_nothing():
    events = [{"at": 300, "fault": "stuck_sensor"}, {"at": 305, "set": {"a": 0.0}}]
    bench = Bench(QUIET | NOISY | {"sim.events": events})
    bench.run_until(1000)
    assert max(bench.levels) < 0.6


def test_a_reset_vouches_for_a_sensor_that_has_only_gone_quiet():
    bench, dice = Bench(QUIET | {"sim.plants.tank": None}), random.Random(0)
    sensor(bench, lambda level, time: level + dice.gauss(0, 0.002) if time < 300 else 0.5)
    bench.run_until(340)
    assert bench.loop.mode == "fault"
    bench.command(reset=True)
    bench.run_until(400)
    assert (bench.loop.mode, bench.active) == ("auto", set())


def test_with_plausibility_alarm_it_only_warns():
    bench = with_fault("stuck_sensor", 60, NOISY | {"loops.tank.plausibility": "alarm"})
    bench.run_until(350)
    assert (bench.loop.mode, bench.active) == ("auto", {"loops.tank.model"})
    bench.run_until(500)
    assert not bench.active


def monitor_for(acts):
    return Plausibility(Setup(0.0, 1.0, 0.0, 1.0, 1e-5, 1.0, Limits(0, 100), 0.0, acts), None, 10.0)


@pytest.mark.parametrize("acts", [True, False])
def test_a_freeze_during_an_experiment_is_still_known_after_it(acts):
    monitor = monitor_for(acts)
    for value in readings(0.0015, 1e-5, 1, 200):
        monitor.update(value, 50.0, 0.5, 1.0, True)
    for _ in range(30):
        shown = monitor.update_without_model(value)
    expected = (None, True, None) if acts else (value, False, FROZEN)
    assert (shown, monitor.frozen, monitor.warning) == expected
    shown = monitor.update(value, 50.0, 0.5, 1.0, True)
    assert (shown, monitor.frozen, monitor.warning) == expected
    assert monitor.update(0.51, 50.0, 0.5, 1.0, True) == 0.51


def test_an_experiment_ends_a_sensor_test_and_the_suspicion_behind_it():
    monitor, output = monitor_for(acts=True), 50.0
    while not monitor.test:
        monitor.update(0.3, output := min(output + 5, 100.0), 0.5, 1.0, True)
    assert (monitor.update_without_model(0.3), monitor.test) == (0.3, None)
    for _ in range(5):
        monitor.update(0.3, 100.0, 0.5, 1.0, True)
    assert (monitor.test, monitor.trip, monitor.warning) == (None, None, None)
