"""Tries to break the four promises, with seeded mixes of commands, autotunes, faults and restarts.

Set RIGLOOP_PROMISE_RUNS for a longer search. To cover a new kind of output, add a shape to rigs.py
and its words to `Plc` in world.py: the oracles see an output only through `command` and `applied`.
"""

import os
import random
from functools import partial

import pytest

from benchmarks.autotune_rigs import AtOnce
from rigloop import InputError, RigloopError
from rigloop.autotune.in_service import InServiceAutotune
from rigloop.autotune.request import Request
from rigloop.runtime.engine.commands import CommandRefused
from tests.promises.oracles import Oracles
from tests.promises.rigs import SHAPES, draw_rig
from tests.promises.world import INPUT_FAULTS, OUTPUT_FAULTS, PLC_FAULTS, World

RUNS = int(os.environ.get("RIGLOOP_PROMISE_RUNS", "20"))  # for each shape
STEPS = 30


class Story:
    """One seeded run. Each method in MOVES is something that can happen to the rig."""

    def __init__(self, shape, seed, folder, monkeypatch):
        self.dice = dice = random.Random(f"{shape} {seed}")
        table, rates = draw_rig(shape, dice)
        self.world = World(table, rates, dice, folder / f"{seed}.json", monkeypatch)
        self.oracles = Oracles(self.world)
        self.log = [f"{shape}, seed {seed}: {table}"]
        self._ends = {}  # of the faults
        self._aborts = []  # each ends an experiment

    def note(self, *what):
        self.log.append(f"{self.world.time:7.1f} s  {' '.join(map(str, what))}")

    async def play(self):
        world, dice = self.world, self.dice
        for output in world.main.safe:
            if dice.random() < 0.5:
                world.main.start_running(output, dice.uniform(0, 100))
        if dice.random() < 0.3:
            await self.fault()
        self.oracles.run_starts()
        world.start()
        for move in dice.choices(list(MOVES), list(MOVES.values()), k=STEPS):
            await move(self)
            await self.wait(dice.choice([0, 0.3, 1, 1, 2, 5, 12]))
        await self.recover()

    async def wait(self, seconds):
        try:
            await self._wait(seconds)
        except RigloopError:  # a run that finds another program at its start gives way
            self.oracles.require(
                any("rival" in line for line in self.log), 3, "it gave way to nobody"
            )
            if ("rival", "main") in self._ends:
                self._end(("rival", "main"))
            await self.restart()

    async def _wait(self, seconds):
        world, end = self.world, self.world.time + seconds
        for fault, until in sorted(self._ends.items(), key=lambda item: item[1]):
            if until <= end:
                await world.run(until - world.time)
                self._end(fault)
        await world.run(end - world.time)
        self.oracles.verdict()

    def _end(self, fault):
        self.oracles.faults_changed()
        self.note("over:", *fault)
        del self.world.faults[fault], self._ends[fault]
        # With no watchdog, neither a relay nor a write-only word can show a short restart.
        would_show = self.world.main.beat or not self.world.main.is_blind
        if fault[0] == "server down" and self.dice.random() < 0.5 and would_show:
            self.note("with its memory cleared")
            self.world.plcs[fault[1]].power_up()
        self.world.pass_time(0.01)

    async def fault(self):
        world, dice = self.world, self.dice
        plc = dice.choice(list(world.plcs.values()))
        needs_watchdog = () if plc.beat else ("stop", "rival")
        measurements = [ledger.table["measure"] for ledger in self.oracles.loops.values()]
        choices = [
            *((kind, plc.name) for kind in PLC_FAULTS if kind not in needs_watchdog),
            *((kind, dice.choice(measurements)) for kind in INPUT_FAULTS),
            *((kind, dice.choice(list(world.main.safe))) for kind in OUTPUT_FAULTS),
            ("on", "switch"),
        ]
        fault = dice.choice(choices)
        seconds = dice.choice([1, 2, 4, 10, 50]) * (10 if fault[0] in OUTPUT_FAULTS else 1)
        self.note("fault:", *fault)
        world.faults.setdefault(fault, world.time)
        self._ends[fault] = world.time + seconds
        world.pass_time(0.01)

    async def command(self):
        dice = self.dice
        name = dice.choice(list(self.oracles.loops))
        manual = {"mode": "manual", "output": dice.choice([dice.uniform(10, 90)] * 3 + [0.0])}
        if dice.random() < 0.3:
            manual["time_limit"] = dice.choice([3.0, 20.0, 60.0])
        others = {"mode": "manual"}, {"setpoint": dice.uniform(20, 80)}, {"acknowledge": True}
        commands = [manual, manual, manual, {"mode": "auto"}, {"mode": "auto"}, *others]
        command = dice.choice([*commands, {"reset": True}, {"reset": True}, {"safe": True}])
        if command.keys() <= {"reset", "safe"} and dice.random() < 0.5:
            name = None
        try:
            self.world.engine.commands.apply(name, command, "test")
        except CommandRefused:
            return
        self.note("command:", name, command)
        self.oracles.commanded(name, command)
        if command.get("safe"):
            ledgers = self.oracles.loops
            stopped = [name, ledgers[name].secondary] if name else ledgers
            await self.world.scanner.write_safe_now(list(filter(None, stopped)))

    async def experiment(self):
        """A plain relay. Unlike an autotune, it takes any loop at once."""
        ledger = self.dice.choice(list(self.oracles.loops.values()))
        try:
            lease = self.world.engine.commands.lease([ledger.name], purpose="test", source="test")
        except CommandRefused:
            return
        self.note("experiment:", ledger.name)
        self._aborts.append(lease.give_back)
        ledger.may_experiment = "test"
        lease.drive(ledger.name, lambda value, _: 70.0 if value < 50 else 30.0)
        if self.dice.random() < 0.5:
            await self.wait(6)
            lease.give_back()

    async def autotune(self):
        dice, engine = self.dice, self.world.engine
        ledger = dice.choice(list(self.oracles.loops.values()))
        request = Request(keep=dice.random() < 0.5, drain=True, time_scale=dice.choice([None, 40]))
        try:
            autotune = InServiceAutotune(engine, ledger.name, request, AtOnce())
            autotune.start("test", dice.choice([lambda: None, lambda: 1 / 0]))
        except InputError:
            return
        self.note("autotune:", ledger.name, request)
        self._aborts.append(partial(self._leave, autotune.run, ledger))
        ledger.may_experiment = "autotune"
        self.oracles.follow(autotune.run, ledger, keep=request.keep)
        for _ in range(dice.choice([0, 5, 5, 10, 10, 20, 100])):
            if not autotune.run.released:
                await self.wait(8)
        is_plain = ledger.table["output"] in self.world.main.plain
        if ledger.experiment and is_plain and not self.world.faults and dice.random() < 0.6:
            await self._overwrite(autotune.run, ledger)

    def _leave(self, run, ledger):
        if self.dice.random() < 0.5:
            run.abort("by hand.")
        elif not run.ended:  # its terminal is closed
            run.is_attended = lambda: False
            ledger.since["unattended"] = self.world.time

    async def _overwrite(self, run, ledger):
        """The device's own controller takes the output, and moves it toward safety."""
        plc, output = self.world.main, ledger.table["output"]
        if abs((value := plc.command(output)) - ledger.safe) < 20:
            return
        self.note("overwritten:", output)
        for scan in range(25):  # a word may lag its command by 20 scans
            if not run.ended:
                plc.overwritten[output] = value + (0.4 + 0.02 * scan) * (ledger.safe - value)
                ledger.since["overwritten"] = self.world.time
                await self.wait(ledger.period)
        plc.overwritten.clear()
        ledger.since["overwritten"] = self.world.time
        # A tank's test moves over the whole range, so any value may be a recent command's.
        is_tank = ledger.table["controller"]["kind"] == "tank"
        self.oracles.require(run.ended or is_tank, 2, "an autotune went on without its output")

    async def abort(self):
        self.note("every experiment is ended")
        while self._aborts:
            self._aborts.pop()()

    async def sleep(self):
        where = self.dice.choice(["between scans", "in a read", "before a write"])
        self.world.next_sleep = where, self.dice.choice([0.7, 2.5, 5, 40])
        self.note("sleep:", *self.world.next_sleep)

    async def jump_the_date(self):
        self.world.date_error += self.dice.choice([-1, 1]) * self.dice.choice(
            [30, 3600, 40 * 86400]
        )
        self.note("the date is wrong by", self.world.date_error)

    async def restart(self):
        world, clean, away = self.world, self.dice.random() < 0.5, self.dice.choice([0.5, 2, 20])
        self.note("exit" if clean else "crash", "for", away)
        leased = {name for name, loop in world.engine.loops.items() if loop.lease}
        self._aborts.clear()
        healthy = not any(plc == "main" for _, plc in world.faults)
        if await world.stop(clean=clean) == [] and healthy and world.scanner._written_to:
            left = {name: world.main.command(name) for name in world.main.safe}
            wrote = (
                "main" in world.scanner._written_to
                and "plcs.main.rival" not in world.active_alarms()
            )
            self.oracles.require(left == world.main.safe or not wrote, 4, f"it left {left}")
        world.pass_time(away)
        jump = self.dice.choice([0, 0, 0, 40 * 86400, -3600])
        world.date_error += jump
        for ledger in self.oracles.loops.values():
            ledger.restarted |= ledger.name in leased
            ledger.forget()
            ledger.auto &= not jump or ledger.table["mode"] == "auto"
        self.oracles.run_starts()
        world.start()

    async def recover(self):
        """With every fault over, all must be as at first within 100 scans."""
        world = self.world
        world.next_sleep = None
        await self.abort()
        for fault in list(self._ends):
            self._end(fault)
        slowest = max(ledger.period for ledger in self.oracles.loops.values())
        await self.wait(3 * slowest)
        wrong = None
        for _ in range(25):
            before = sum(plc.requests for plc in world.plcs.values())
            await self.wait(4 * slowest)
            requests = sum(plc.requests for plc in world.plcs.values()) - before
            # One read of each PLC, and a write each for the outputs and the beat.
            most = sum((2 + len(s.exchanges)) * 4 * slowest / s.period for s in world.engine.scans)
            if world.main.drives or world.main.relays:  # another word, edges and keep-alives
                most = 2 * most + 2 * 4 * slowest / 0.7
            wrong = self.oracles.degraded() or (requests > most and f"{requests} requests")
            if not wrong:
                return
        self.oracles.require(False, 3, wrong)
        self.oracles.verdict()


MOVES = {
    Story.command: 12,
    Story.fault: 6,
    Story.sleep: 2,
    Story.restart: 1.5,
    Story.experiment: 1.5,
    Story.autotune: 2,
    Story.abort: 1.5,
    Story.jump_the_date: 0.5,
}


@pytest.mark.parametrize("shape", SHAPES)
async def test_no_story_breaks_a_promise(shape, tmp_path, monkeypatch):
    seen = set()
    for seed in range(RUNS):
        story = Story(shape, seed, tmp_path, monkeypatch)
        try:
            await story.play()
        except AssertionError as error:
            error.add_note("\n".join(story.log))
            raise
        seen |= story.oracles.seen
    # A search that never got anywhere would prove nothing.
    assert seen >= {"auto", "manual", "experiment", "hold", "fault", "tripped", "a manual move"}
    is_group = shape in ("decoupler", "state space")  # autotune refuses one loop of a group
    assert "a time limit" in seen
    assert is_group or seen >= {"a failed autotune", "an output given back"}
    assert "a passed autotune" in seen or shape != "pid"
    assert ("a pulse" in seen, "a drive at rest" in seen) == ("relay" in shape, "drive" in shape)
    assert len(seen & {"link", "stopped", "rival", "readback", "trip_high", "interlock"}) >= 4
