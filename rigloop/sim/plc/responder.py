"""The simulated PLCs' answers to Modbus requests, link faults included."""

import struct
from typing import NamedTuple

from rigloop.drivers.modbus.address import LAST_ADDRESS, Table
from rigloop.drivers.modbus.blocks import (
    MOST_BITS_READ,
    MOST_REGISTERS_READ,
    MOST_REGISTERS_WRITTEN,
)
from rigloop.drivers.modbus.signature import (
    END_OF_RUN,
    FIRST_FAULT_CODE,
    LINK_FAULTS,
    MAX_SPEED,
    SIGNATURE,
    SIGNATURE_BLOCK,
    SPEED,
    STEP,
    STEP_HEADER,
)
from rigloop.rig.schema import Rig
from rigloop.runtime.engine.clock import Clock
from rigloop.sim.plc.plc import DEVICE_FAILURE, SimulatedPlc
from rigloop.sim.plc.simulated_rig import SimulatedRig

_READ_TABLES = {1: Table.COIL, 2: Table.DISCRETE, 3: Table.HOLDING, 4: Table.INPUT}
_WRITE_TABLES = {5: Table.COIL, 6: Table.HOLDING, 15: Table.COIL, 16: Table.HOLDING}
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE = 1, 2, 3
_MOST_BITS_WRITTEN = 1968
_COIL_ON = 0xFF00
_LATE_BY = 1.5  # a late reply's delay, as a multiple of the runtime's timeout
# Requests this close together, in real seconds, see the same PLC cycle.
_CYCLE = 0.002
_LONGEST_STEP = 10 * MAX_SPEED  # seconds; a runtime's steps are a quarter of a real second at most
_HANDSHAKE_ADDRESSES = (SIGNATURE_BLOCK.start.to_bytes(2), SPEED.address.start.to_bytes(2))


class Answer(NamedTuple):
    """With no `pdu`, nothing is sent. `delay` is in real seconds."""

    pdu: bytes | None = None
    delay: float = 0.0
    garbled: bool = False
    hang_up: bool = False


class _Refusal(Exception):
    pass


class Responder:
    """The plant waits at its start until the first write, so that all runs begin alike."""

    def __init__(self, rig: Rig, clock: Clock) -> None:
        self.clock = clock
        self.simulated = SimulatedRig(rig)
        self._rig = rig
        self._units = {unit: self.simulated.plcs[name] for name, unit in rig.sim_units().items()}
        self._started_at: float | None = None
        self._cycled_at = -1.0
        self._offsets: dict[int, float] = {}  # in lock-step, this clock minus each runtime's
        # In lock-step, a link fault begins and ends only at a step. These are the last step's.
        self._step_faults: dict[str, dict[str, float | None]] = {}

    def catch_up(self) -> None:
        """Bring the plant up to the present, unless a runtime is moving it in lock-step."""
        since_cycle = self.clock.real_seconds() - self._cycled_at
        if not self.clock.is_held and since_cycle > _CYCLE / self.clock.speed:
            self._cycle()

    def _cycle(self) -> None:
        started = self._started_at
        # Rounding makes the plant's time independent of when the first write came.
        self.simulated.advance_to(0.0 if started is None else round(self.clock.now() - started, 6))
        self._cycled_at = self.clock.real_seconds()

    def answer(self, unit: int, request: bytes) -> Answer:
        if (plc := self._units.get(unit)) is None or not request:
            return Answer()
        self.catch_up()
        if request.startswith(STEP_HEADER) and len(request) == len(STEP_HEADER) + STEP.size:
            return Answer(self._step(plc, request))
        faults = plc.faults
        if held := self.clock.is_held:
            # The runtime must be able to reconnect and send its steps during a link fault.
            is_handshake = request[1:3] in _HANDSHAKE_ADDRESSES
            faults = {} if is_handshake else self._step_faults[plc.name]
        if "disconnect" in faults or "silence" in faults:
            return Answer(hang_up="disconnect" in faults)
        try:
            pdu = self._serve(plc, request)
        except _Refusal as refusal:
            pdu = _exception(request, refusal.args[0])
        delay, timeout = 0.0, self._rig.plcs[plc.name].timeout
        if "late" in faults:
            delay = faults["late"] or _LATE_BY * timeout
        if held and delay < timeout:
            delay /= self.clock.speed
        return Answer(pdu, delay, "garbled" in faults)

    def _step(self, plc: SimulatedPlc, request: bytes) -> bytes:
        """Move the plant to the runtime's time. The reply names the link fault, if there is one."""
        run, time = STEP.unpack_from(request, len(STEP_HEADER))
        now = self.clock.now()
        if time == END_OF_RUN:
            self._offsets.pop(run, None)
            if not self._offsets:
                self.clock.hold_at(now, 0.0)
            return request[:5]
        if not self.clock.is_held:
            self._offsets.clear()
            if self._started_at is None:
                for each in self._units.values():
                    each.restart_noise()
        time += self._offsets.setdefault(run, now - time)
        if not time - now <= _LONGEST_STEP:  # also refuses NaN
            return _exception(request, _ILLEGAL_VALUE)
        self.clock.hold_at(max(now, time))
        self._cycle()
        self._step_faults = {each.name: dict(each.faults) for each in self._units.values()}
        in_time = 0 < (plc.faults.get("late") or 0) < self._rig.plcs[plc.name].timeout
        for code, fault in enumerate(LINK_FAULTS, FIRST_FAULT_CODE):
            if fault in plc.faults and not (fault == "late" and in_time):
                return _exception(request, code)
        return request[:5]

    def _serve(self, plc: SimulatedPlc, request: bytes) -> bytes:
        function = request[0]
        if function not in _READ_TABLES and function not in _WRITE_TABLES:
            raise _Refusal(_ILLEGAL_FUNCTION)
        if len(request) < 5:
            raise _Refusal(_ILLEGAL_VALUE)
        start, count = struct.unpack(">HH", request[1:5])
        if (_READ_TABLES.get(function), start, count) == SIGNATURE_BLOCK:
            return _read_reply(function, [*SIGNATURE, *SPEED.cells_for(self.clock.speed)])
        if function == 16 and start == SPEED.address.start and count == 2:
            speed = SPEED.counts_in(_values_written(request, count))
            if not 0 < speed <= MAX_SPEED:
                raise _Refusal(_ILLEGAL_VALUE)
            self.clock.set_speed(speed)
            return request[:5]
        if "exception" in plc.faults:
            raise _Refusal(DEVICE_FAILURE)
        if table := _READ_TABLES.get(function):
            most = MOST_BITS_READ if table.holds_bits else MOST_REGISTERS_READ
            _check_range(start, count, most)
            return _read_reply(function, plc.memory[table][start : start + count])
        table, values = _WRITE_TABLES[function], _values_written(request, count)
        most = _MOST_BITS_WRITTEN if table.holds_bits else MOST_REGISTERS_WRITTEN
        _check_range(start, len(values), most)
        if self._started_at is None:
            self._started_at = self.clock.now()
            self.simulated.process.on_change("first write: the plant is running")
        plc.write(table, start, values)
        return request[:5]


def _exception(request: bytes, code: int) -> bytes:
    return bytes([request[0] | 0x80, code])


def _check_range(start: int, count: int, most: int) -> None:
    if not 1 <= count <= most:
        raise _Refusal(_ILLEGAL_VALUE)
    if start + count > LAST_ADDRESS + 1:
        raise _Refusal(_ILLEGAL_ADDRESS)


def _read_reply(function: int, cells: list[int]) -> bytes:
    if _READ_TABLES[function].holds_bits:
        bits = sum(cell << index for index, cell in enumerate(cells))
        data = bits.to_bytes((len(cells) + 7) // 8, "little")
    else:
        data = struct.pack(f">{len(cells)}H", *cells)
    return bytes([function, len(data)]) + data


def _values_written(request: bytes, count: int) -> list[int]:
    """In a single write, `count` is the value itself."""
    function, data = request[0], request[6:]
    if function == 6:
        return [count]
    if function == 5 and count in (0, _COIL_ON):
        return [int(count == _COIL_ON)]
    size = 2 * count if function == 16 else (count + 7) // 8
    if function == 5 or len(data) != size or list(request[5:6]) != [size]:
        raise _Refusal(_ILLEGAL_VALUE)
    if function == 16:
        return list(struct.unpack(f">{count}H", data))
    return [data[index // 8] >> index % 8 & 1 for index in range(count)]
