import random

import pytest

from tests.promises.rigs import draw_rig
from tests.promises.world import World

OPTIONS = "rate_limit", "output_limits", "setpoint_ramp", "filter_time", "interlocks", "schedule"
WATCHDOG = {"beat": "%MW130", "echo": "%MW112", "timeout": 3.0}


@pytest.fixture
def started(tmp_path, monkeypatch):
    """Starts a plain loop in manual. The world then keeps `writes`, `events` and `modes`."""

    def start(shape="pid", *, watchdog=True, running=None, faults=(), **changes):
        dice = random.Random(0)
        table, rates = draw_rig(shape, dice)
        table["plcs"]["main"]["watchdog"] = watchdog and WATCHDOG
        output = "b_out" if shape == "cascade" else "a_out"
        table["signals"][output]["readback"] = "%MW108"
        table["signals"].pop("switch", None)
        loop = {key: value for key, value in table["loops"]["a"].items() if key not in OPTIONS}
        usual = {"period": 1.0, "mode": "manual", "safe_output": 0.0, "grace": 3.0}
        table["loops"]["a"] = loop | usual | {"after_fault": "resume"} | changes
        if inner := table["loops"].get("b"):
            table["loops"]["b"] = {key: v for key, v in inner.items() if key not in OPTIONS}
            table["loops"]["b"] |= {"mode": "auto", "grace": 3.0, "after_fault": "resume"}
        if "far" in table["plcs"]:
            table["plcs"]["far"]["timeout"] = 5.0
        world = World(table, rates, dice, tmp_path / "state.json", monkeypatch)
        world.faults |= dict.fromkeys(faults, 0.0)
        if running:
            world.main.start_running(output, running)
        world.writes, world.events, world.modes = [], [], []
        world.on_write = lambda _, __, value: world.writes.append(value)
        world.on_event = world.events.append
        world.on_sample = lambda sample: world.modes.append(sample.mode)
        world.start()
        return world

    return start
