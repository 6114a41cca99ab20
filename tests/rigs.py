"""Rig files for tests, and ways to run them."""

import asyncio
import os
import socket
import subprocess
import sys
import time
import tomllib
from contextlib import asynccontextmanager, contextmanager, suppress
from copy import deepcopy
from itertools import count, islice

import tomlkit

from rigloop.drivers.modbus.endpoint import TcpEndpoint
from rigloop.rig.reader import parse_rig
from rigloop.rig.starters.starter import starter
from rigloop.runtime.live.runtime import Runtime
from rigloop.sim._virtual import VirtualRig
from rigloop.sim.simulator import Simulator

STARTER = starter("tank", None)
QUIET = {"sim.noise": None, "loops.tank.schedule": None}
# At speed 1 nothing waits for a stalled test machine, so the timeouts must outlast any stall.
LONG_TIMEOUTS = {"plcs.main.timeout": 20.0, "plcs.main.watchdog.timeout": 120.0}
TANK = {"kind": "tank", "pump": "pump", "level": "level", "a": 0.00497, "b": 0.0122}


def rig_text(changes=None, base=STARTER):
    """The laboratory rig with {"dotted.key": value} changes. None removes a key."""
    table = tomllib.loads(base)
    for dotted, value in (changes or {}).items():
        *parents, key = dotted.split(".")
        section = table
        for parent in parents:
            section = section.setdefault(parent, {})
        if value is None:
            section.pop(key, None)
        else:
            section[key] = deepcopy(value)  # a later key must not change a table that tests share
    return tomlkit.dumps(table)


def make_rig(changes=None, base=STARTER):
    return parse_rig(rig_text(changes, base))


def write_rig(folder, changes=None, base=STARTER):
    """A rig file whose simulator is on a free port, unless the changes say otherwise."""
    path = folder / "rig.toml"
    changes = dict(changes or {})
    changes.setdefault("sim.url", f"tcp://127.0.0.1:{free_port()}")  # last, so no [sim] replaces it
    path.write_text(rig_text(changes, base), encoding="utf-8")
    return path


# A port that the system chooses may go to another socket before the server binds it. So each
# worker has its own thousand, below the system's range.
_FIRST_PORT = 20000 + 1000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 12)
_turns = count(os.getpid())


def free_port():
    for turn in islice(_turns, 1000):
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", _FIRST_PORT + turn % 1000))
            return probe.getsockname()[1]
    raise OSError(f"no port is free among the thousand from {_FIRST_PORT}")


class Bench(VirtualRig):
    """A rig in virtual time that keeps its samples, and the first loop's true values."""

    def __init__(self, changes=None, base=STARTER, seed=None):
        rig = make_rig(changes, base) if isinstance(base, str) else base
        super().__init__(rig, seed)
        self.loop = next(iter(self.engine.loops.values()))
        self.samples, self.events, self.levels, self.pumped = [], [], [], []
        self.engine.journal.sample_listeners.append(self._keep)
        self.engine.journal.event_listeners.append(self.events.append)

    def _keep(self, samples):
        for sample in samples:
            if sample.loop == self.loop.name:
                self.samples.append(sample)
                self.levels.append(self.process.values[self.loop.settings.measure])
                self.pumped.append(self.process.values.get(self.loop.settings.output))

    def command(self, loop="tank", **payload):
        self.engine.commands.apply(loop, payload, "test")

    @property
    def raised(self):
        """The id of every alarm that was ever raised."""
        return {e.subject for e in self.events if e.kind == "alarm" and "raised" in e.text}

    @property
    def active(self):
        return {id for id, alarm in self.engine.alarms.standing.items() if alarm.active}


def with_fault(fault, duration=None, changes=None, at=300):
    event = {"at": at - 0.5, "fault": fault} | ({"duration": duration} if duration else {})
    return Bench(QUIET | {"sim.events": [event]} | (changes or {}))


async def until(condition, patience=120.0):
    give_up = time.monotonic() + patience
    while not condition():
        assert time.monotonic() < give_up, "the condition never came true"
        await asyncio.sleep(0.01)


def wait_until(condition, patience=120.0):
    give_up = time.monotonic() + patience
    while not (result := condition()):
        assert time.monotonic() < give_up, "the condition never came true"
        time.sleep(0.02)
    return result


@asynccontextmanager
async def running(runtime, services=()):
    """Run a runtime for the length of the block."""
    task = asyncio.create_task(runtime.run(services=services))
    try:
        yield runtime
    finally:
        runtime.stop()
        await task


@asynccontextmanager
async def rehearsal(rig, data_dir, speed=20.0, endpoint=None, services=()):
    """A simulator and its runtime in this process, joined by real Modbus."""
    simulator = Simulator(rig, speed=speed, endpoint=endpoint or TcpEndpoint("127.0.0.1", 0))
    async with simulator.serving():
        runtime = Runtime(rig, simulator=simulator.endpoint, speed=speed, data_dir=data_dir)
        async with running(runtime, services):
            yield simulator, runtime


@contextmanager
def process(*arguments, log, ready=None):
    """`rigloop ARGUMENTS` as a child, with its messages in the file `log`."""
    with log.open("w") as file:
        child = subprocess.Popen(
            [sys.executable, "-m", "rigloop", *map(str, arguments)], stdout=file, stderr=file
        )
    try:
        if ready:
            wait_until(lambda: ready in log.read_text() or child.poll() is not None)
            assert ready in log.read_text(), log.read_text()
        yield child
    finally:
        child.terminate()
        try:
            child.wait(60)
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()
