"""No fit runs inside a scan."""

import subprocess
import sys

EVERY_EXPERIMENT = """
import random, sys
from rigloop.control.limits import Limits
from rigloop.identification.experiments.experiment import LoopUnderTest
from rigloop.identification.experiments.fill_drain import FillDrain, TankSetup
from rigloop.identification.experiments.operating_point import Target
from rigloop.identification.experiments.relay_test import RelaySet, RelayTest
from rigloop.identification.experiments.step_test import StepTest

loop = LoopUnderTest(
    input="u", output="y", limits=Limits(0, 100), floor=0, ceiling=100, resolution=0.0, period=1,
    time_scale=60,
)
for test, start in [
    (FillDrain(loop, TankSetup(top=85)), 0.0),
    (StepTest([loop]), 50.0),
    (RelayTest([loop], approach=Target(50, 100)), 0.0),
    (RelaySet([loop, loop]), 50.0),
]:
    noise, time = random.Random(0), 0
    levels = test.wanted = [start] * len(test.loops)
    while not test.finished:
        test.update(time, [level + noise.gauss(0, 0.02) for level in levels], list(test.wanted))
        levels = [y + (u - y) / 30 for y, u in zip(levels, test.wanted)]
        time += 1
sys.exit("scipy" in sys.modules)
"""


def test_no_experiment_loads_scipy_from_its_start_to_its_end():
    done = subprocess.run([sys.executable, "-c", EVERY_EXPERIMENT], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
