"""A plant and its PLCs, and a PC that runs the real engine, scanner and Modbus driver against them.

Time is virtual. The PLC is written from docs/plc.md, and shares no code with the simulator.
"""

import struct
from collections import defaultdict
from types import SimpleNamespace

import tomlkit

from rigloop.drivers import reconnection
from rigloop.drivers.interface import LinkDown
from rigloop.drivers.modbus import device
from rigloop.drivers.modbus.link import Link
from rigloop.rig.reader import parse_rig
from rigloop.runtime.engine import clock
from rigloop.runtime.engine.engine import Engine
from rigloop.runtime.live import _saved_state, _scanner
from tests.promises.rigs import ECHO, INTERLOCK, OFF, ON, RUN, TIMEOUT

# A fault is (kind, name of its PLC or signal).
PLC_FAULTS = (
    *("silence", "server down", "lost replies", "garbled", "exception 2", "exception 4"),
    *("writes time out", "outputs refused", "stop", "rival"),
)
INPUT_FAULTS = ("broken wire", "frozen", "reads full")
OUTPUT_FAULTS = ("readback full", "readback zero")


def word(address):
    return int(address.lstrip("%MW"))


def counts(value):
    return round(4000 + 160 * value)


class Plc(Link):
    """`command` is what an output's word holds, and `applied` what reaches the plant.

    A drive's command is 0 while its run word is off. A relay's is the output that the PC had
    published when it last wrote the coil, and its real state is in `coils`.
    """

    def __init__(self, world, name):
        super().__init__()
        self.world, self.name, table = world, name, world.table
        signals = {key: s for key, s in table["signals"].items() if s["plc"] == name}
        loops = [loop for loop in table["loops"].values() if loop["output"] in signals]
        self.safe = {loop["output"]: loop["safe_output"] for loop in loops}
        self.at = {key: word(signal["address"]) for key, signal in signals.items()}
        self.inputs = {key: word(s["status"]) for key, s in signals.items() if "status" in s}
        self.readbacks = {key: word(s["readback"]) for key, s in signals.items() if "readback" in s}
        self.drives = {key for key, s in signals.items() if "run" in s}
        self.relays = {key: s for key, s in signals.items() if "cycle" in s}
        self.plain = set(self.safe) - self.drives - set(self.relays)
        self.is_blind = bool(self.relays) or any("write_only" in s for s in signals.values())
        self.writes_on_change = any("write" in s for s in signals.values())
        watchdog = table["plcs"][name]["watchdog"]
        self.beat = watchdog and word(watchdog["beat"])
        self.requests = 0
        self.overwritten = {}  # outputs that the device's own controller sets
        self.power_up()

    def power_up(self):
        self.memory, self.coils, self._duties = defaultdict(int), {}, {}
        for name in self.relays:
            self._set(name, self.safe[name])
        self._last_beat, self._safe_from, self._open = 0, -1.0, False

    def _set(self, output, value):
        if output in self.relays:
            self.coils[output], self._duties[output] = value > 50, value
            return
        self.memory[self.at[output]] = counts(value)
        if output in self.drives:
            self.memory[RUN] = ON if value else OFF

    def has(self, kind):
        return (kind, self.name) in self.world.faults

    def command(self, output):
        if output in self.relays:
            return self._duties[output]
        if output in self.drives and self.memory[RUN] != ON:
            return 0.0
        held = self.memory[self.at[output]]
        return (held - 4000) / 160 if held else self.safe[output]

    def applied(self, output):
        return self.safe[output] if self.has("stop") else self.command(output)

    def delivered(self, output):
        is_pulsed = output in self.relays and not self.has("stop")
        return 100.0 * self.coils[output] if is_pulsed else self.applied(output)

    def start_running(self, output, value):
        self._set(output, 100.0 * (value > 50) if output in self.relays else value)
        self._safe_from = self.world.time + TIMEOUT

    def cycle(self):
        memory, world = self.memory, self.world
        if self.has("rival"):
            memory[self.beat] = 0x7F00 + round(4 * world.time) % 256
        if self.has("stop"):
            self._safe_from = -1.0
            return
        if self.beat:
            memory[ECHO] = memory[self.beat]
            if memory[self.beat] != self._last_beat:
                self._last_beat, self._safe_from = memory[self.beat], world.time + TIMEOUT
            elif world.time >= self._safe_from:
                for name, safe in self.safe.items():
                    self._set(name, safe)
        for name, value in self.overwritten.items():
            self._set(name, value)
        for name, address in self.readbacks.items():
            shown = 100 if ("readback full", name) in world.faults else self.applied(name)
            memory[address] = counts(0 if ("readback zero", name) in world.faults else shown)
        for name, status in self.inputs.items():
            memory[status] = 6 * (("broken wire", name) in world.faults)
            if ("reads full", name) in world.faults:
                memory[self.at[name]] = counts(100)
            elif ("frozen", name) not in world.faults:
                noisy = world.values[name] + world.dice.uniform(-0.1, 0.1)
                memory[self.at[name]] = counts(min(max(noisy, 0), 100))
        memory[INTERLOCK] = int(("on", "switch") in world.faults)

    @property
    def is_open(self):
        return self._open

    async def open(self, max_wait):
        if self.has("server down"):
            raise LinkDown("Connection refused")
        self._open = True

    def discard(self, max_wait):
        self._open = False

    async def close(self):
        self._open = False

    async def exchange(self, unit, request, reply_size, max_wait):
        self.requests += 1
        is_write = request[0] > 4
        if self.has("server down"):
            raise LinkDown("the connection was closed")
        unheard = self.has("silence") or (is_write and self.has("writes time out"))
        reply = None if unheard else self._serve(request)
        if unheard or self.has("lost replies"):
            self.world.pass_time(max_wait)
            raise LinkDown("no reply")
        if not is_write:
            self.world.maybe_sleep("in a read")
        return reply[:-1] if self.has("garbled") else reply

    def _serve(self, request):
        function, start, count = struct.unpack(">BHH", request[:5])
        addresses = range(start, start + count)
        outputs = list(self.relays) if function == 5 else []
        if function == 16:
            outputs = [name for name in self.safe if self.at[name] in addresses]
            outputs += list(self.drives) if RUN in addresses else []
        if self.has("exception 2"):
            return bytes([function | 0x80, 2])
        if self.has("exception 4") or (outputs and self.has("outputs refused")):
            return bytes([function | 0x80, 4])
        if function == 3:
            return struct.pack(f">BB{count}H", 3, 2 * count, *(self.memory[a] for a in addresses))
        if function == 1:
            return bytes([1, 1, *self.coils.values()])
        before = [self.command(name) for name in outputs]
        if function == 5:
            self._switch(outputs[0], bool(count))
        else:
            words = struct.unpack(f">{count}H", request[6:])
            self.memory.update(zip(addresses, words, strict=True))
        for name, old in zip(outputs, before, strict=True):
            self.world.on_write(name, old, self.command(name))
        self.cycle()
        return request[:5]

    def _switch(self, relay, on):
        world, safe = self.world, self.safe[relay]
        was_on, self.coils[relay] = self.coils[relay], on
        duty, has_reading = world.published.get(relay, (safe, False))
        world.on_switch(relay, was_on, on, duty)
        # A write of the safe state may be a gap between pulses, or the PC's last resort.
        is_a_gap = has_reading and not world.time == world.awake_since != world._started
        if on != bool(safe) or is_a_gap or abs(duty - safe) < abs(self._duties[relay] - safe):
            self._duties[relay] = duty


class World:
    """The oracles set `on_write(output, before, after)`, `on_sample` and `on_event`."""

    def __init__(self, table, rates, dice, state_path, monkeypatch):
        self.table, self.dice, self._rates, self._state_path = table, dice, rates, state_path
        self.rig = parse_rig(tomlkit.dumps(table))
        self.time = self.date_error = 0.0
        self.faults = {}  # each with the time at which it began
        self.next_sleep = None  # (where, seconds)
        self.awake_since = 0.0
        self.values = {loop["measure"]: dice.uniform(5, 60) for loop in table["loops"].values()}
        self.plcs = {name: Plc(self, name) for name in table["plcs"]}
        self.main = self.plcs["main"]
        self.published = {}  # each output's latest value, and whether its loop was working
        self.on_write = self.on_switch = self.on_sample = self.on_event = lambda *_: None
        self._runs, self.scanning = 0, False
        clocks = SimpleNamespace(
            time=lambda: 1.8e9 + self.time + self.date_error, perf_counter=lambda: self.time
        )
        for module in (clock, reconnection, _saved_state):
            monkeypatch.setattr(module, "time", clocks)
        monkeypatch.setattr(clock, "steady_time", clocks.perf_counter)
        monkeypatch.setattr(_scanner, "_SAFE_WRITE_PAUSE", 0.0)

    def pass_time(self, seconds):
        """The plant and the PLCs go on, and the PC does nothing."""
        end = self.time + seconds
        while self.time < end:
            step = min(end - self.time, 0.5)
            outputs = {name: self.main.delivered(name) for name in self.main.safe}
            for name, rate in self._rates(self.values | outputs).items():
                self.values[name] = self.values.get(name, 0.0) + step * rate
            self.time = end if step < 0.5 else self.time + step
            for plc in self.plcs.values():
                plc.cycle()

    def maybe_sleep(self, where):
        if self.next_sleep and self.next_sleep[0] == where:
            seconds, self.next_sleep = self.next_sleep[1], None
            self.pass_time(seconds)
            self.awake_since = self.time

    def start(self):
        """As `rigloop run` does, but for the lock and the services."""
        self._runs += 1
        self._state = _saved_state.StateFile(self._state_path, self.rig)
        before = self._state.saved and self._state.saved.tag
        self.engine = Engine(self.rig, clock.Clock(), tag=self._runs, predecessor=before)
        devices = {
            name: device.Device(self.plcs[name], (plc.endpoint, plc.unit, plc), shared=False)
            for name, plc in self.rig.plcs.items()
        }
        self.scanner = _scanner.Scanner(self.engine, devices)
        self._state.restore(self.engine, trips_only=False)
        self.engine.journal.event_listeners.append(lambda event: self.on_event(event))
        self._started = self.awake_since = self.time
        self._samples = []
        self.engine.journal.sample_listeners.append(self._samples.extend)
        for scan in self.engine.scans:
            scan.start(0.0)
            scan.decide = self._with_sleep(scan.decide)
        for plc in self.plcs.values():
            plc.cycle()

    def _with_sleep(self, decide):
        def sleepy(*arguments):
            samples = decide(*arguments)
            for sample in samples:
                output = self.table["loops"][sample.loop]["output"]
                self.published[output] = sample.output, sample.mode != "hold"
            self.maybe_sleep("before a write")
            return samples

        return sleepy

    async def stop(self, *, clean):
        snapshot = self._state.snapshot(self.engine, trips_only=False, clean_exit=clean)
        self._state_path.write_text(snapshot)
        self.published.clear()
        return await self.scanner.leave_safe() if clean else None

    async def run(self, seconds):
        end = self.time + seconds
        while True:
            self.maybe_sleep("between scans")
            scan = min(self.engine.scans, key=lambda scan: scan.next_turn)
            due = self._started + scan.next_turn
            if max(due, self.time) >= end:
                return self.pass_time(end - self.time)
            self.pass_time(due - self.time)
            if scan.next_write < scan.deadline > self.time - self._started:
                await self.scanner.write_between_scans(scan)
                continue
            scan.skip_to(self.time - self._started)
            self.scanning = True
            await self.scanner.scan_once(scan)
            self.scanning = False
            while self._samples:  # here, since the journal would swallow a failed assertion
                self.on_sample(self._samples.pop(0))

    def active_alarms(self):
        return {alarm["id"] for alarm in self.engine.alarms.status() if alarm["active"]}
