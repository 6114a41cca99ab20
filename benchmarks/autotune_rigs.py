"""A rig around one of the benchmark's processes, run by the real engine in virtual time.

Both signals run from 0 to 100, with trips at 10 and 90. A cold process rests at 20 with its output
at 0, or at 80 if its gain is negative. An integrator is a vessel that stands empty, or full, until
the output passes 30.
"""

import math
from collections import deque
from concurrent.futures import Future
from pathlib import Path

import numpy as np
from scipy import linalg, signal

from rigloop import RigloopError
from rigloop.rig.reader import parse_rig
from rigloop.sim._virtual import VirtualRig

NOISE, BALANCE = 0.1, 30.0
NOISE_GAIN = 2.0 / NOISE  # the output may have 2 % of its range
_RIG = """
version = 1
[plcs.main]
url = "tcp://127.0.0.1:5020"
watchdog = false
[signals.y]
address = "%MW100"
raw = [4000, 20000]
range = [0.0, 100.0]
status = "%MW101"
[signals.u]
address = "%MW110"
raw = [4000, 20000]
range = [0.0, 100.0]
[loops.loop]
measure = "y"
output = "u"
period = {period}
setpoint = {setpoint}
safe_output = 0.0
trip_low = 10.0
trip_high = 90.0
{loop}
[sim]
noise = {{ y = {noise} }}
start = {{ u = {output} }}
[sim.plants.plant]
kind = "linear"
G = [["1/(s+1)"]]
inputs = ["u"]
outputs = ["y"]
rest_outputs = [{level}]
"""


class AtOnce:
    """Does each of an autotune's jobs in this process. In virtual time no scan can be late."""

    def submit(self, job, /, *args, **kwargs):
        future = Future()
        try:
            future.set_result(job(*args, **kwargs))
        except RigloopError as error:
            future.set_exception(error)
        return future


class Plant:
    """A process, stepped exactly for a held input. `load` is added to its input.

    The valve stays put until the command is `stiction` away from it, and then jumps to the command.
    """

    def __init__(self, process, *, cold=True, period=None, noise=NOISE, loop=""):
        self.process, self.sign = process, math.copysign(1.0, process.gain)
        self.period = period or float(f"{process.unit / 10:.2g}")
        self.end = 50 - 30 * self.sign
        move = 30 if process.integrates else min(30, 50 * abs(process.gain))
        self.setpoint = round(self.end + self.sign * move, 2)
        self.holding = BALANCE if process.integrates else move / abs(process.gain)
        self.valve = self._rest = 0.0 if cold else self.holding
        self.level = self.lowest = self.highest = self.end if cold else self.setpoint
        self.load = self.stiction = 0.0
        self.curve = lambda valve: valve
        values = {"output": self.valve, "level": self.level, "noise": noise, "loop": loop}
        self.text = _RIG.format(period=self.period, setpoint=self.setpoint, **values)
        self.rig = parse_rig(self.text, Path("rig.toml"))

        unit, polynomials = process.unit, (process.numerator, process.denominator)
        a, b, c, _ = signal.tf2ss(*(p / unit ** np.arange(len(p))[::-1] for p in polynomials))
        whole = np.block([[a, b], [np.zeros((1, len(a) + 1))]]) / unit
        scans, part = divmod(process.delay, self.period)
        self._early, self._late = (linalg.expm(whole * t) for t in (part, self.period - part))
        self._c, self._state = np.append(c, 0.0), np.zeros(len(whole))
        self._pipe = deque([0.0] * int(scans))

    def advance(self, inputs, dt):
        if abs(inputs[0] - self.valve) > self.stiction:
            self.valve = inputs[0]
        self._pipe.append(self.curve(self.valve) - self.curve(self._rest) + self.load)
        before, state = self._c @ self._state, self._early @ self._state
        state[-1] = self._pipe.popleft()
        self._state = self._late @ state
        self.level += float(self._c @ self._state - before)
        if self.process.integrates:
            self.level += self.process.gain * (self._rest - BALANCE) * dt
            self.level = self.end + self.sign * max(self.sign * (self.level - self.end), 0.0)
        self.lowest, self.highest = min(self.lowest, self.level), max(self.highest, self.level)

    def virtual(self, rig, seed=0):
        virtual = VirtualRig(rig, seed)
        simulated = virtual.process.plants["plant"]
        simulated.advance, simulated.outputs = self.advance, lambda: [self.level]
        return virtual

    def perform(self, run, seed=0, each_scan=None):
        """Run an experiment to its end. Returns whether the loop tripped."""
        virtual = self.virtual(run.rig, seed)
        run.attach(virtual.engine)
        if each_scan:
            virtual.engine.journal.sample_listeners.append(lambda _: each_scan())
        while not run.ended:
            virtual.run_until(virtual.clock.time + 20.5 * self.period)
        return virtual.engine.loops["loop"].mode == "tripped"
