"""The simulated PLC: its memory, its analogue channels, and the program that `plc-code` writes."""

import math
import random
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from rigloop.drivers.modbus.address import LAST_ADDRESS, Table
from rigloop.drivers.modbus.channel import Channel
from rigloop.drivers.modbus.makes import locate
from rigloop.drivers.settings import SignalSettings
from rigloop.rig.schema import Rig
from rigloop.rig.standby import FIRST_TRIP, HELD, STEPS, standbys
from rigloop.sim.plants.process import Process
from rigloop.sim.plc._standby import SimulatedStandby

WIRING_ERROR = 6  # a TM3 channel's status with the wire off
DEVICE_FAILURE = 4  # the Modbus exception that the "exception" fault answers with
_SPIKE_CHANCE = 0.1
_SPIKE_SIZE = 0.3  # as a share of the signal's span
_NO_FAULTS: Mapping[str, float | None] = {}


class _Variable:
    """A value in the PLC's memory."""

    def __init__(self, channel: Channel, memory: list[int]) -> None:
        self.channel = channel
        self._memory = memory
        _, self._start, _, self._bit = channel.address
        self._end = self._start + channel.address.width

    def load(self) -> float:
        return self.channel.counts_in(self._memory, self._start)

    def store(self, counts: float) -> None:
        cells = self.channel.cells_for(counts)
        if self._bit is not None:
            cells = [self._memory[self._start] & ~(1 << self._bit) | cells[0] << self._bit]
        self._memory[self._start : self._end] = cells


@dataclass(slots=True)
class _Point:
    """`relay` holds the values of a relay that is off and on. `run` is a drive's run word."""

    name: str
    signal: SignalSettings
    own: _Variable
    status: _Variable | None
    readback: _Variable | None
    run: _Variable | None
    relay: tuple[float, float] | None
    bounds: tuple[float, float]
    noise: float
    safe: float
    sensed: float | None = None  # before the noise
    shown: float | None = None  # after the noise
    broken: bool = False

    def counts_of(self, output: float) -> float:
        return output == self.relay[1] if self.relay else self.own.channel.counts_of(output)

    def command(self, output: float) -> None:
        """Put into memory what the runtime would write for a steady `output`."""
        self.own.store(self.counts_of(output))
        if self.run and (run := self.signal.run):
            self.run.store(run.off if output == self.signal.no_flow else run.on)

    def output(self) -> float:
        """What the words in memory make the actuator do."""
        if self.relay:
            return self.relay[self.own.load() != 0]
        if self.run and (run := self.signal.run) and (self.run.load() - run.on) % 2**16:
            return self.signal.no_flow
        value, (low, high) = self.own.channel.value_of(self.own.load()), self.bounds
        return (
            low if value < low else high if value > high else value if value == value else self.safe
        )


class SimulatedPlc:
    """`due` is when the program must run again, if nothing is written before."""

    def __init__(self, rig: Rig, name: str, process: Process, seed: int) -> None:
        self.name = name
        self.faults = process.faults.setdefault(name, {})
        self.memory: dict[Table, list[int]] = defaultdict(lambda: [0] * (LAST_ADDRESS + 1))
        self._process = process
        self._seed = f"{seed}/{name}"
        settings = rig.modbus_plcs()[name]
        safe = {loop.output: loop.safe_output for loop in rig.loops.values()}
        points = []
        for key, signal in rig.signals.items():
            if rig.plc_of(key) == name:
                words = {
                    point.partition(".")[2]: self._variable(settings.channel(settings_of_point))
                    for point, settings_of_point in signal.points(key).items()
                }
                points.append(
                    _Point(
                        key,
                        signal,
                        words[""],
                        words.get("status"),
                        words.get("readback"),
                        words.get("run"),
                        signal.range if signal.cycle else None,
                        signal.bounds,
                        rig.sim.noise.get(key, 0.0),
                        safe.get(key, 0.0),
                    )
                )
        self._inputs = [point for point in points if point.name not in safe]
        self._outputs = [point for point in points if point.name in safe]
        self._output_at: dict[Table, dict[int, _Point]] = defaultdict(dict)
        for point in self._outputs:
            for variable in filter(None, (point.own, point.run)):
                for table, index in variable.channel.address.cells:
                    self._output_at[table][index] = point
        self._ramping = [p for p in self._outputs if p.signal.readback_lag and not p.relay]
        self._ramped_at = 0.0
        watchdog = settings.watchdog
        self._timeout = watchdog.timeout if watchdog else 0.0
        self.due = self.trips_at = self._timeout or math.inf
        self.tripped = self.stopped = False
        self._last_beat = 0
        if watchdog:
            self._beat, self._echo = locate(watchdog.beat), locate(watchdog.echo)
        self._points = {point.name: point for point in points}
        self._standbys = [
            (
                SimulatedStandby(rig, standby, self._value_of),
                [self._variable(settings.channel(word)) for word in standby.points.values()],
            )
            for standby in standbys(rig, name)
            if rig.has_tuning(standby.name)
        ]
        self.has_laws = bool(self._standbys)
        for point in self._outputs:
            point.command(process.values[point.name])
        for point in self._ramping:
            point.shown = point.output()
        self.run_program()
        self.restart_noise()

    def restart_noise(self) -> None:
        """Begin the seeded sequence of noise again, and sample the inputs."""
        self._random = random.Random(self._seed)
        self.scan_inputs()

    def _variable(self, channel: Channel) -> _Variable:
        return _Variable(channel, self.memory[channel.address.table])

    def write(self, table: Table, start: int, values: Sequence[int]) -> None:
        self.memory[table][start : start + len(values)] = values
        at = self._output_at[table]
        self.run_program([at[i] for i in range(start, start + len(values)) if i in at])

    def run_program(self, changed: Sequence[_Point] | None = None) -> None:
        """Run the watchdog, and copy each command (or each `changed` one) to its output."""
        values = self._process.values
        if "plc_stop" in self.faults:  # the memory freezes, and the outputs fall back
            values.update((point.name, point.safe) for point in self._outputs)
            self.stopped, self.tripped, self.trips_at = True, bool(self._timeout), math.inf
            self.due = math.inf
            return
        was_tripped = self.tripped
        if self._timeout:
            beat = self.memory[self._beat.table][self._beat.start]
            self.memory[self._echo.table][self._echo.start] = beat
            if beat != self._last_beat:
                self._last_beat, self.tripped = beat, False
                self.trips_at = self._process.time + self._timeout
            elif self._process.time >= self.trips_at - 1e-9:
                self.tripped, self.trips_at = True, math.inf
        self.due = self.trips_at
        held: tuple[str, ...] = ()
        if self._standbys:
            just_lost = self.tripped and not was_tripped and self._last_beat != 0
            changed, held = None, self._run_standbys(just_lost=just_lost)
        if changed is None or self.tripped or self.stopped:
            changed, self.stopped = self._outputs, False
        for point in changed:
            if self.tripped and point.name not in held:
                point.command(point.safe)
            values[point.name] = value = point.output()
            if point.readback and point.shown is None:
                point.readback.store(point.counts_of(value))

    @property
    def loops_held(self) -> list[str]:
        """The loops that the PLC is controlling by itself."""
        return [loop.standby.name for loop, words in self._standbys if words[0].load() == HELD]

    def _run_standbys(self, *, just_lost: bool) -> tuple[str, ...]:
        """Returns the outputs that the PLC's own laws have set."""
        held: tuple[str, ...] = ()
        for loop, (word, *duty) in self._standbys:
            point, state = self._points[loop.standby.loop.output], int(word.load())
            is_unasked = loop.unasked.update(loop.has_it and not self.tripped, self._process.time)
            lets_go = loop.has_it and (is_unasked or self._last_beat == 0)
            if lets_go or (self.stopped and state < FIRST_TRIP):
                state = 0
            output = point.output()
            if point.relay:
                (off, on), loop.is_on = point.relay, output == point.relay[1]
                output = off + (on - off) * duty[0].load() / STEPS
            state = loop.cycle(state, output, self._process.time, just_lost=just_lost)
            word.store(0 if self.tripped and state < HELD else state)
            self.due = min(self.due, loop.due)
            if loop.has_it:
                held += (point.name,)
                point.command(point.relay[loop.is_on] if point.relay else loop.output)
                if point.run and point.signal.run and state == HELD:
                    point.run.store(point.signal.run.on)
                for variable in duty:
                    variable.store(STEPS * loop.duty)
        return held

    def _value_of(self, name: str) -> float | None:
        point = self._points[name]
        if point.status and point.status.load():
            return None
        return point.own.channel.reading(point.own.load()).value

    def _ramp_readbacks(self) -> None:
        """A readback with a lag crosses its whole range in that time, like a drive's speed."""
        dt, self._ramped_at = self._process.time - self._ramped_at, self._process.time
        for point in self._ramping:
            assert point.readback
            assert point.shown is not None
            step = dt * (point.bounds[1] - point.bounds[0]) / point.signal.readback_lag
            point.shown += min(max(self._process.values[point.name] - point.shown, -step), step)
            point.readback.store(point.counts_of(point.shown))

    def scan_inputs(self) -> None:
        """Convert each true value as its transmitter and input module would."""
        if self.stopped:
            return
        if self._ramping:
            self._ramp_readbacks()
        values, all_faults = self._process.values, self._process.faults
        for point in self._inputs:
            faults = all_faults.get(point.name, _NO_FAULTS)
            if "stuck_sensor" not in faults or point.shown is None:
                if "stuck_float" not in faults or point.sensed is None:
                    point.sensed = values[point.name]
                point.shown = point.sensed
                if point.noise:
                    point.shown += self._random.gauss(0.0, point.noise)
                if "spikes" in faults and self._random.random() < _SPIKE_CHANCE:
                    size = faults["spikes"] or _SPIKE_SIZE * (point.bounds[1] - point.bounds[0])
                    point.shown += self._random.choice((-size, size))
            broken = "broken_wire" in faults
            point.own.store(_open_circuit(point) if broken else _converted(point, point.shown))
            if point.status and broken != point.broken:
                point.status.store(WIRING_ERROR * broken)
                point.broken = broken


def _converted(point: _Point, value: float) -> float:
    """A transmitter saturates just outside its measuring range."""
    low, high = point.bounds
    if not low <= value <= high:
        margin = 0.01 * (high - low)
        value = min(max(value, low - margin), high + margin)
    return point.own.channel.counts_of(value)


def _open_circuit(point: _Point) -> float:
    """A broken wire's counts. With a status word it reads 4 mA, like a TM3, and otherwise 0."""
    channel, scaling = point.own.channel, point.own.channel.scaling
    if scaling.invalid:
        return scaling.invalid[0]
    if not point.signal.raw:
        return math.nan if channel.address.type == "float32" else 0
    return scaling.counts_at(scaling.standard.ends[0] if point.status else 0.0)
