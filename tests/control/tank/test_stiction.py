import gc
import math
import random
from collections import Counter

import pytest

from benchmarks.tank_plants import PLANTS, PlantRig
from rigloop.control.tank import stiction
from rigloop.control.tank.model import TankModel
from rigloop.control.tank.stiction import StictionWatch
from tests.tank_models import CHAIN, MODELS, ClosedLoop

VALVE = "equal-percentage valve"


def bands(loop, meanwhile=None, level=0.45):
    loop.hold(level, 2)
    loop.hold(level, 20, meanwhile)
    watch, found = StictionWatch(loop.settings.model, loop.plant.settling_time), []
    for scan in loop.scans[400:]:
        watch.update(scan.measurement, scan.output, scan.setpoint, scan.dt)
        found += [watch.band] if watch.band else []
    return found


@pytest.mark.parametrize(
    ("name", "percent"), [(VALVE, 2), (VALVE, 3), (VALVE, 5), ("outlet valve", 3)]
)
def test_stiction_is_found_with_its_size(name, percent):
    loop = ClosedLoop(name, plant=PLANTS[name].but(stiction=percent / 100), noise=0.001)
    assert bands(loop)[-1] == pytest.approx(percent, rel=0.35)


def test_it_is_found_through_an_upper_tank():
    loop = ClosedLoop(
        CHAIN, plant=PLANTS[CHAIN].but(stiction=0.05, upper_measured=False), noise=3e-4
    )
    assert bands(loop, level=0.05)[-1] == pytest.approx(5, rel=0.35)


@pytest.mark.parametrize(
    "load",
    [
        lambda time: math.sin(time / 20),
        lambda time: 1 if time % 120 < 60 else -1,
        lambda time: random.Random(time // 90).uniform(-1, 1),
    ],
    ids=["sine", "square", "random"],
)
def test_a_swinging_load_is_not_stiction(load):
    plant = PLANTS[VALVE]

    def loaded(time):
        return plant.but(flow=lambda x, h: plant.flow(x, h) + 0.04 * load(time))

    assert bands(ClosedLoop(VALVE, noise=0.001), loaded) == []


def test_a_loop_that_rings_on_an_unknown_delay_is_not_stiction():
    loop = ClosedLoop(VALVE, plant=PLANTS[VALVE].but(delay=24.0), noise=0.001)
    assert bands(loop) == []
    assert max(scan.measurement for scan in loop.scans[-400:]) > 0.46


def test_the_user_is_told_of_the_valve_and_not_of_the_model():
    plant = PLANTS[VALVE].but(stiction=0.05)
    rig = plant.rig(MODELS[VALVE] | {"self_tuning": "on"}, mode="auto", setpoint=0.45)
    bench = PlantRig(plant, rig)
    levels = bench.run_for(2000)
    raised = {e.subject for e in bench.events if e.kind == "alarm" and e.subject[:5] == "loops"}
    assert raised == {"loops.tank.sticking"}
    assert max(abs(level - 0.45) for level in levels[600:]) < 0.02


@pytest.mark.parametrize("percent", [0, 5])
def test_staggered_loops_take_turns_and_find_the_same(percent, monkeypatch):
    loop = ClosedLoop(VALVE, plant=PLANTS[VALVE].but(stiction=percent / 100), noise=0.001)
    loop.hold(0.45, 2)
    loop.hold(0.45, 16)
    model, time_scale = loop.settings.model, loop.plant.settling_time
    watches = [StictionWatch(model, time_scale, stagger) for stagger in (0.0, 0.25, 0.5, 0.99)]
    filtered, filter_errors = [], stiction._prediction_errors  # every fit filters one series

    def counted(series, *poles):
        filtered.append((number, watch, sum(series)))
        return filter_errors(series, *poles)

    monkeypatch.setattr(stiction, "_prediction_errors", counted)
    found = {watch: {} for watch in watches}
    for number, scan in enumerate(loop.scans[400:]):  # noqa: B007 (`counted` reads it)
        for watch in watches:
            watch.update(scan.measurement, scan.output, scan.setpoint, scan.dt)
            found[watch][watch.band] = None
    assert max(Counter(number for number, _, _ in filtered).values()) == 2
    first, *_, last = work = [
        [total for _, w, total in filtered if w is watch] for watch in watches
    ]
    assert len(last) >= 4  # two windows at least
    assert all(series == first[: len(series)] for series in work)
    assert all([*bands] == [*found[watches[0]]][: len(bands)] for bands in found.values())
    assert any(found[watches[-1]]) == bool(percent)


def test_a_window_leaves_no_objects_for_the_garbage_collector():
    watch = StictionWatch(TankModel(0.005, 0.012), 100.0)
    gc.disable()  # a collection would stop tracking any tuples, and so hide them
    try:
        before = len(gc.get_objects(0))
        for scan in range(300):
            watch.update(0.5 + 1e-4 * scan, 0.3, 0.5, 1.0)
        assert len(gc.get_objects(0)) - before < 20
    finally:
        gc.enable()
