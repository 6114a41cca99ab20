"""The cost of a scan over TCP, for 1, 100 and 1,000 loops, and of the slowest scan in a run."""

import asyncio
import gc
import statistics
import tempfile
import time
from contextlib import asynccontextmanager
from pathlib import Path

from pymodbus.client import AsyncModbusTcpClient, ModbusTcpClient
from simple_pid import PID

from benchmarks.harness import Row
from benchmarks.plc import PUMP_COUNTS, addresses, plc, tanks
from rigloop.rig.reader import parse_rig
from rigloop.runtime.engine.clock import Clock
from rigloop.runtime.engine.engine import Engine
from rigloop.runtime.live._scanner import Scanner
from rigloop.runtime.live.connections import close, connect
from rigloop.runtime.live.runtime import Runtime
from rigloop.sim._virtual import VirtualRig
from tests.rigs import TANK, running, until

HOST = "127.0.0.1"
SLOWEST_SCAN_CASES = [  # each with the valves that stick, and the scans between setpoint steps
    ("10 valves stick", 10, 3),
    ("every valve sticks", 100, 3),
    ("every setpoint steps in one scan", 0, 0),
]


@asynccontextmanager
async def our_scan(loops, port):
    rig = parse_rig(tanks(loops, 0.1, port))
    engine, devices = Engine(rig, Clock()), connect(rig, None)
    scanner = Scanner(engine, devices)
    yield lambda: scanner.scan_once(engine.scans[0])
    assert all(loop.in_control for loop in engine.loops.values())
    await close(devices)


async def median_times(scans, rounds, repeats):
    """The scans take turns, so that a change in the machine's load hits them alike."""
    times = [[] for _ in scans]
    for _ in range(rounds):
        for scan, kept in zip(scans, times, strict=True):
            for _ in range(repeats):
                started = time.perf_counter()
                await scan()
                kept.append(time.perf_counter() - started)
    return [statistics.median(kept) for kept in times]


async def beside_scripts(what, loops, port, blocks, decide, most):
    """Our scan beside a script that reads `blocks`, and writes what `decide` makes of the words.

    The script runs on each of pymodbus's clients, and the faster one is the peer.
    """
    pumps = addresses(loops)[2]
    async with our_scan(loops, port) as ours, AsyncModbusTcpClient(HOST, port=port) as awaited:
        with ModbusTcpClient(HOST, port=port) as blocking:

            async def with_blocking():
                words = []
                for start, count in blocks:
                    words += blocking.read_holding_registers(start, count=count).registers
                blocking.write_registers(pumps, decide(words))

            async def with_asyncio():
                words = []
                for start, count in blocks:
                    words += (await awaited.read_holding_registers(start, count=count)).registers
                await awaited.write_registers(pumps, decide(words))

            mine, *theirs = await median_times([ours, with_blocking, with_asyncio], 50, 20)
    return Row(
        what,
        f"{1e3 * mine:.2f} ms",
        f"a script with {len(blocks) + 1} requests: {1e3 * theirs[0]:.2f} ms on pymodbus's "
        f"blocking client, {1e3 * theirs[1]:.2f} ms on its asyncio client",
        f"{mine / theirs[0]:.2f} and {mine / theirs[1]:.2f} times its time",
        f"at most {most}",
        mine <= most * min(theirs),
    )


def one_loop(port):
    """The peer makes our two requests, and computes nothing."""
    beat = addresses(1)[3]

    def decide(words):
        return [PUMP_COUNTS, words[beat]]

    return beside_scripts("One loop's scan over TCP", 1, port, [(0, beat + 1)], decide, 1.25)


def hundred_loops(port):
    """The peer reads the levels in two blocks, runs simple-pid, and writes the pumps in one."""
    pids = [PID(7.5, 0.35, 0, 0.75, None, (0, 2), starting_output=0.3528) for _ in range(100)]

    def decide(words):
        levels = zip(pids, words[::2], strict=True)
        return [round(4000 + 8000 * pid((counts - 4000) / 16000 * 1.5)) for pid, counts in levels]

    what = "A scan of 100 loops on one PLC"
    return beside_scripts(what, 100, port, [(0, 100), (100, 100)], decide, 2.5)


async def load(loops, period, seconds):
    """The share of a core that the whole runtime takes, history included, and its missed scans."""
    with plc(loops) as port, tempfile.TemporaryDirectory() as folder:
        runtime = Runtime(parse_rig(tanks(loops, period, port)), data_dir=Path(folder))
        async with running(runtime):
            await until(lambda: runtime.engine.scans[0].count > 1)
            started = time.process_time()
            await asyncio.sleep(seconds)
            share = (time.process_time() - started) / seconds
            assert not runtime.engine.alarms.standing
    return share, runtime.engine.scans[0].missed


class TimedRig(VirtualRig):
    """`times` has the CPU time of each scan, without the work of the simulated PLC and plants."""

    def __init__(self, rig):
        super().__init__(rig)
        self.times, self._writes = [], []
        simulated = self.simulated.plcs["main"]
        self._apply, simulated.write = simulated.write, lambda *write: self._writes.append(write)

    def _scan(self, scan, now):
        started = time.thread_time()
        super()._scan(scan, now)
        self.times.append(time.thread_time() - started)
        while self._writes:
            self._apply(*self._writes.pop(0))


def tanks_in_service(loops, sticking, spacing):
    """Noisy tanks that start together. Of their valves, the first `sticking` stick.

    Each setpoint steps once, `spacing` scans after another, and the last in scan 950. A step costs
    more the later it comes, since the monitor then has more history to search.
    """
    changes = {}
    for n in range(loops):
        wiring = {"pump": f"pump{n}", "level": f"level{n}", "start": 0.75}
        changes[f"sim.plants.tank{n}"] = TANK | wiring | {"stiction": 0.1 * (n < sticking)}
        changes[f"sim.noise.level{n}"] = 0.002
        changes[f"loops.tank{n}.schedule"] = [[950.0 - spacing * n, 0.9]]
    return parse_rig(tanks(loops, 1.0, 502, changes))


def scan_times(rig):
    """The times of 1,000 scans, and the alarms that stand at the end."""
    timed = TimedRig(rig)
    thresholds = gc.get_threshold()
    gc.set_threshold(700)  # as in Python 3.11; importing the tests has raised it
    gc.collect()
    gc.freeze()  # as `Runtime` does
    timed.run_until(1000)
    gc.unfreeze()
    gc.set_threshold(*thresholds)
    return timed.times, list(timed.engine.alarms.standing)


def slowest_scan(what, sticking, spacing, runs=5):
    """Each scan counts with its least time in several identical runs.

    Our work comes in the same scan in every run, and the machine's noise does not. Garbage
    collection stays on. It follows the allocations, so it repeats too, and counts as our work.
    """
    rig = tanks_in_service(100, sticking, spacing)
    times, alarms = zip(*(scan_times(rig) for _ in range(runs)), strict=True)
    least = list(map(min, *times))
    slowest, median = max(least), statistics.median(least)
    found = sum(alarm.endswith(".sticking") for alarm in alarms[0])
    return Row(
        f"The slowest of 1,000 scans of 100 tank loops: {what}",
        f"{1e3 * slowest:.1f} ms of CPU, in scan {least.index(slowest)}",
        f"the median scan: {1e3 * median:.1f} ms",
        f"{slowest / median:.1f} times the median; {found} valves are reported to stick",
        "at most 3",
        slowest <= 3 * median,
    )


def run():
    with plc(1) as port:
        rows = [asyncio.run(one_loop(port))]
    with plc(100) as port:
        rows.append(asyncio.run(hundred_loops(port)))
    share, missed = asyncio.run(load(100, 0.1, 15))
    rows.append(
        Row(
            "100 loops at 100 ms, with history",
            f"{share:.1%} of a core",
            "",
            f"{missed} scans missed",
            "under 25 %, none missed",
            share < 0.25 and not missed,
        )
    )
    (small, _), (large, missed) = (asyncio.run(load(count, 1.0, 15)) for count in (100, 1000))
    rows.append(
        Row(
            "1,000 loops at 1 s, with history",
            f"{large:.1%} of a core",
            f"100 loops: {small:.1%}",
            f"{large / small:.1f} times the cost",
            "at most 10",
            large <= 10 * small and not missed,
        )
    )
    return rows + [slowest_scan(*case) for case in SLOWEST_SCAN_CASES]
