"""The simulated PLC: its memory, its analogue channels, and the program that `plc-code` writes."""

import math
import random
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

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

    def __init__(self, channel: Channel, memory: Mapping[Table, list[int]]) -> None:
        self.channel = channel
        table, self._start, _, self._bit = channel.address
        self._memory, self._end = memory[table], self._start + channel.address.width

    def load(self) -> float:
        return self.channel.counts_in(self._memory, self._start)

    def store(self, counts: float) -> None:
        cells = self.channel.cells_for(counts)
        if self._bit is not None:
            cells = [self._memory[self._start] & ~(1 << self._bit) | cells[0] << self._bit]
        self._memory[self._start : self._end] = cells


class _Signal:
    """A signal's variables in the PLC's memory. `run` is a drive's run word."""

    def __init__(
        self, rig: Rig, name: str, safe: float, variable: Callable[[SignalSettings], _Variable]
    ) -> None:
        self.name, self.safe, self.noise = name, safe, rig.sim.noise.get(name, 0.0)
        self.settings = settings = rig.signals[name]
        variables = {key: variable(point) for key, point in settings.points(name).items()}
        self.own, self.status = variables[name], variables.get(f"{name}.status")
        self.readback, self.run = variables.get(f"{name}.readback"), variables.get(f"{name}.run")
        self.bounds = settings.bounds
        self.relay = settings.range if settings.cycle else None  # its values when off and on
        self.sensed: float | None = None  # before the noise
        self.shown: float | None = None  # after the noise
        self.broken = False

    def counts_of(self, output: float) -> float:
        return output == self.relay[1] if self.relay else self.own.channel.counts_of(output)

    def command(self, output: float) -> None:
        """Put into memory what the runtime would write for a steady `output`."""
        self.own.store(self.counts_of(output))
        if self.run and (run := self.settings.run):
            self.run.store(run.off if output == self.settings.no_flow else run.on)

    def output(self) -> float:
        """What the words in memory make the actuator do."""
        if self.relay:
            return self.relay[self.own.load() != 0]
        if self.run and (run := self.settings.run) and (self.run.load() - run.on) % 2**16:
            return self.settings.no_flow
        value, (low, high) = self.own.channel.value_of(self.own.load()), self.bounds
        if low <= value <= high:
            return value
        return self.safe if math.isnan(value) else min(max(value, low), high)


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

        def variable(point: SignalSettings) -> _Variable:
            return _Variable(settings.channel(point), self.memory)

        self._signals = {
            key: _Signal(rig, key, safe.get(key, 0.0), variable) for key in rig.signals_of(name)
        }
        self._inputs = [signal for key, signal in self._signals.items() if key not in safe]
        self._outputs = [signal for key, signal in self._signals.items() if key in safe]
        self._output_at: dict[Table, dict[int, _Signal]] = defaultdict(dict)
        for signal in self._outputs:
            for written in filter(None, (signal.own, signal.run)):
                for table, index in written.channel.address.cells:
                    self._output_at[table][index] = signal
        self._ramping = [s for s in self._outputs if s.settings.readback_lag and not s.relay]
        self._ramped_at = 0.0
        watchdog = settings.watchdog
        self._timeout = watchdog.timeout if watchdog else 0.0
        self.due = self.trips_at = self._timeout or math.inf
        self.tripped = self.stopped = False
        self._last_beat = 0
        if watchdog:
            self._beat, self._echo = locate(watchdog.beat), locate(watchdog.echo)
        self._standbys = [
            (SimulatedStandby(rig, each, self._value_of), list(map(variable, each.points.values())))
            for each in standbys(rig, name)
            if rig.has_tuning(each.name)
        ]
        self.has_laws = bool(self._standbys)
        for signal in self._outputs:
            signal.command(process.values[signal.name])
        for signal in self._ramping:
            signal.shown = signal.output()
        self.run_program()
        self.restart_noise()

    def restart_noise(self) -> None:
        """Begin the seeded sequence of noise again, and sample the inputs."""
        self._random = random.Random(self._seed)
        self.scan_inputs()

    def write(self, table: Table, start: int, values: Sequence[int]) -> None:
        self.memory[table][start : start + len(values)] = values
        at = self._output_at[table]
        self.run_program([at[i] for i in range(start, start + len(values)) if i in at])

    def run_program(self, changed: Sequence[_Signal] | None = None) -> None:
        """Run the watchdog, and copy each command (or each `changed` one) to its output."""
        values = self._process.values
        if "plc_stop" in self.faults:  # the memory freezes, and the outputs fall back
            values.update((signal.name, signal.safe) for signal in self._outputs)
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
        for signal in changed:
            if self.tripped and signal.name not in held:
                signal.command(signal.safe)
            values[signal.name] = value = signal.output()
            if signal.readback and signal.shown is None:
                signal.readback.store(signal.counts_of(value))

    @property
    def loops_held(self) -> list[str]:
        """The loops that the PLC is controlling by itself."""
        return [loop.standby.name for loop, words in self._standbys if words[0].load() == HELD]

    def _run_standbys(self, *, just_lost: bool) -> tuple[str, ...]:
        """Returns the outputs that the PLC's own laws have set."""
        held: tuple[str, ...] = ()
        for loop, (word, *duty) in self._standbys:
            signal, state = self._signals[loop.standby.loop.output], int(word.load())
            is_unasked = loop.unasked.update(loop.has_it and not self.tripped, self._process.time)
            lets_go = loop.has_it and (is_unasked or self._last_beat == 0)
            if lets_go or (self.stopped and state < FIRST_TRIP):
                state = 0
            output = signal.output()
            if signal.relay:
                (off, on), loop.is_on = signal.relay, output == signal.relay[1]
                output = off + (on - off) * duty[0].load() / STEPS
            state = loop.cycle(state, output, self._process.time, just_lost=just_lost)
            word.store(0 if self.tripped and state < HELD else state)
            self.due = min(self.due, loop.due)
            if loop.has_it:
                held += (signal.name,)
                signal.command(signal.relay[loop.is_on] if signal.relay else loop.output)
                if signal.run and signal.settings.run and state == HELD:
                    signal.run.store(signal.settings.run.on)
                for variable in duty:
                    variable.store(STEPS * loop.duty)
        return held

    def _value_of(self, name: str) -> float | None:
        signal = self._signals[name]
        if signal.status and signal.status.load():
            return None
        return signal.own.channel.reading(signal.own.load()).value

    def _ramp_readbacks(self) -> None:
        """A readback with a lag crosses its whole range in that time, like a drive's speed."""
        dt, self._ramped_at = self._process.time - self._ramped_at, self._process.time
        for signal in self._ramping:
            assert signal.readback
            assert signal.shown is not None
            step = dt * (signal.bounds[1] - signal.bounds[0]) / signal.settings.readback_lag
            signal.shown += min(max(self._process.values[signal.name] - signal.shown, -step), step)
            signal.readback.store(signal.counts_of(signal.shown))

    def scan_inputs(self) -> None:
        """Convert each true value as its transmitter and input module would."""
        if self.stopped:
            return
        if self._ramping:
            self._ramp_readbacks()
        values, all_faults = self._process.values, self._process.faults
        for signal in self._inputs:
            faults = all_faults.get(signal.name, _NO_FAULTS)
            if "stuck_sensor" not in faults or signal.shown is None:
                if "stuck_float" not in faults or signal.sensed is None:
                    signal.sensed = values[signal.name]
                signal.shown = signal.sensed
                if signal.noise:
                    signal.shown += self._random.gauss(0.0, signal.noise)
                if "spikes" in faults and self._random.random() < _SPIKE_CHANCE:
                    size = faults["spikes"] or _SPIKE_SIZE * (signal.bounds[1] - signal.bounds[0])
                    signal.shown += self._random.choice((-size, size))
            broken = "broken_wire" in faults
            signal.own.store(_open_circuit(signal) if broken else _converted(signal, signal.shown))
            if signal.status and broken != signal.broken:
                signal.status.store(WIRING_ERROR * broken)
                signal.broken = broken


def _converted(signal: _Signal, value: float) -> float:
    """A transmitter saturates just outside its measuring range."""
    low, high = signal.bounds
    if not low <= value <= high:
        margin = 0.01 * (high - low)
        value = min(max(value, low - margin), high + margin)
    return signal.own.channel.counts_of(value)


def _open_circuit(signal: _Signal) -> float:
    """A broken wire's counts. With a status word it reads 4 mA, like a TM3, and otherwise 0."""
    channel, scaling = signal.own.channel, signal.own.channel.scaling
    if scaling.invalid:
        return scaling.invalid[0]
    if not signal.settings.raw:
        return math.nan if channel.address.type == "float32" else 0
    return scaling.counts_at(scaling.standard.ends[0] if signal.status else 0.0)
