"""Each function block, in 32-bit arithmetic, against the law that the PC runs."""

import random

import pytest

from benchmarks.tank_plants import PLANTS
from rigloop.controllers.kind import LawInput
from rigloop.plc_code.program import plc_code
from rigloop.rig.starters.starter import starter
from tests.plc_code.machines import Unit, units_in
from tests.rigs import make_rig
from tests.tank_models import CHAIN, MODELS, ClosedLoop


def block_of(rig, output):
    units = units_in(plc_code(rig, controller=True))
    block = Unit(units, next(iter(units)), None)
    block.values["command"] = output
    return block


PLAIN = {"shape": None, "lag": 0.0}
TANKS = [(name, {}) for name in MODELS if name != CHAIN]
TANKS += [
    ("cone", PLAIN),
    ("cone", PLAIN | {"gamma": 1.2}),
    ("sphere", {"delay": 2.0, "gamma": 0.9}),
]


@pytest.mark.parametrize(("name", "keys"), TANKS)
def test_the_block_gives_a_tank_the_same_levels(name, keys):
    plant, traces = PLANTS[name], []
    for in_plc in (False, True):
        loop = ClosedLoop(name, keys, rate_limit=5.0)
        rig = plant.rig(MODELS[name] | keys, rate_limit=5.0)
        if in_plc:
            loop.law = BlockLaw(block_of(rig, loop.output))
        top = rig.signals["level"].bounds[1]
        traces.append(loop.hold(0.6 * top, 1.2) + loop.hold(0.15 * top, 1.2))
    assert max(traces[0]) > 0.5 * top
    assert traces[1] == pytest.approx(traces[0], abs=2e-4 * top)


class BlockLaw:
    def __init__(self, block):
        self._block = block

    def update(self, scan):
        self._block(setpoint=scan.setpoint, level=scan.measurement, level_ok=True, automatic=True)
        return self._block.command

    reset = update


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"k": -1.5, "td": 4.0, "setpoint_weight": 0.5, "derivative_weight": 1.0},
        {"td": 6.0, "form": "series", "feedforward": "load", "feedforward_gain": -0.4},
        {"ti": None, "bias": 30.0},
    ],
)
def test_the_block_is_the_same_pid(keys):
    changes = {f"loops.heat.controller.{key}": value for key, value in keys.items()}
    changes |= {"loops.heat.rate_limit": 8.0, "signals.load": {"address": "%MW7", "range": [0, 9]}}
    rig, draw = make_rig(changes, starter("pid", None)), random.Random(1)
    law = rig.loops["heat"].controller.make_law(1.0, rig.output_limits("heat"))
    block, measurement, outputs = block_of(rig, 20.0), 40.0, set()
    for n in range(600):
        setpoint, load = (42.0, 70.0, 10.0)[n // 200], 5.0 * (n % 90 > 40)
        measurement += draw.gauss(0, 0.2)
        scan = LawInput(setpoint, measurement, 1.0, 20.0, {"load": load})
        inputs = {"setpoint": setpoint, "measurement": measurement, "measurement_ok": True}
        block(**inputs, automatic=True, **({"feedforward": load} if "feedforward" in keys else {}))
        expected = law.update(scan) if n else law.reset(scan) or 20.0
        assert block.command == pytest.approx(expected, abs=2e-3)
        outputs.add(expected)
    assert 0 in outputs
    block(measurement_ok=False)
    assert block.command == 0
