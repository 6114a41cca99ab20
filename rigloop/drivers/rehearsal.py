"""The link from a runtime to `rigloop sim`. The simulator is a Modbus server.

A PLC of another driver is rehearsed by a Modbus stand-in, which holds the same points.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import count
from typing import Protocol, cast
from urllib.parse import urlsplit

from pydantic import PrivateAttr

from rigloop._errors import InputError
from rigloop.drivers.interface import Connection
from rigloop.drivers.modbus.address import Address, Table
from rigloop.drivers.modbus.channel import Channel
from rigloop.drivers.modbus.device import make_devices
from rigloop.drivers.modbus.endpoint import Endpoint, SerialEndpoint, TcpEndpoint, parse_endpoint
from rigloop.drivers.modbus.settings import SERIAL_UNITS, ModbusPlc, ModbusUrl
from rigloop.drivers.modbus.simulator_device import SimulatorDevice
from rigloop.drivers.scaling import DataType
from rigloop.drivers.settings import BEAT, ECHO, PlcSettings, SignalSettings
from rigloop.files.toml import KeyProblem, Section

_FIRST_PORT = 5021
_STAND_IN_REGISTERS = 65_000  # the simulator's own registers lie above

SimulatorAddress = Endpoint
Plcs = Mapping[str, PlcSettings]
ModbusPlcs = Mapping[str, ModbusPlc]


class SimulatorConnection(Connection, Protocol):
    async def step(self, run: int, now: float) -> None:
        """Move the plant to the time `now` of the run with that 32-bit number, and hold it."""


class SimulatorLink(Section):
    """The part of [sim] that says where the simulator is."""

    url: ModbusUrl | None = None
    runtime_url: ModbusUrl | None = None

    def listens_at(self, plcs: Plcs) -> Endpoint:
        """By default, a loopback port that no PLC of the rig has."""
        if self.url:
            return parse_endpoint(self.url)
        endpoints = (TcpEndpoint("127.0.0.1", port) for port in count(_FIRST_PORT))
        return next(end for end in endpoints if end.identity not in _real_places(plcs))

    def reached_at(self, plcs: Plcs) -> Endpoint | None:
        """Where the runtime finds it. None if that is the other end of a cable, and not given."""
        if self.runtime_url:
            return parse_endpoint(self.runtime_url)
        endpoint = self.listens_at(plcs)
        return None if isinstance(endpoint, SerialEndpoint) and not endpoint.pty else endpoint

    def check_link(self, plcs: Plcs) -> Iterator[KeyProblem]:
        for key, url in (("url", self.url), ("runtime_url", self.runtime_url)):
            if url and (plc := _real_places(plcs).get(parse_endpoint(url).identity)):
                message = f"is PLC {plc}'s address. The simulator needs its own, or leave this out."
                yield KeyProblem(["sim", key], message)
        is_serial = self.listens_at(plcs).framing != "TCP"
        if is_serial and not all(unit in SERIAL_UNITS for unit in simulator_units(plcs).values()):
            yield KeyProblem(["sim", "url"], "a serial line needs every PLC's unit to be 1 to 247.")


def _real_places(plcs: Plcs) -> dict[str, str]:
    """Each PLC's name, by the identity of its host and port, or of its serial port."""
    places = {}
    for name, plc in plcs.items():
        if isinstance(plc, ModbusPlc):
            places[plc.endpoint.identity] = name
        else:
            url = urlsplit(plc.url)
            places[TcpEndpoint(url.hostname or "", url.port or 0).identity] = name
    return places


class _Register(Address):
    """Messages show the real PLC's address."""

    location: object

    def __str__(self) -> str:
        return str(self.location)


class StandIn(ModbusPlc):
    """Has a register for each point of another driver's PLC. Its own URL means nothing."""

    _addresses: dict[tuple[object, str], Address] = PrivateAttr(default_factory=dict)

    def channel(self, point: SignalSettings) -> Channel:
        return Channel(self._addresses[point.location, point.data_type], point.scaling())

    def place(self, point: SignalSettings, start: int, held_in: str) -> int:
        """Give the point the register or coil `start`. Returns the next free address."""
        table = Table.COIL if held_in == "bit" else Table.HOLDING
        register = _Register(table, start, cast(DataType, held_in))
        register.location = point.location
        self._addresses[point.location, point.data_type] = register
        return start + register.width


def modbus_plc(plc: PlcSettings, points: Iterable[SignalSettings]) -> ModbusPlc:
    """The PLC itself, or its stand-in. `points` are those of its signals, in the file's order."""
    if isinstance(plc, ModbusPlc):
        return plc
    words = {"beat": "%MW0", "echo": "%MW1"}
    watchdog = plc.watchdog and words | {"timeout": plc.watchdog.timeout}
    table = {"url": "tcp://stand-in", "timeout": plc.timeout, "watchdog": watchdog or False}
    stand_in = StandIn.model_validate(table)
    for name, word in plc.points().items():
        stand_in.place(word, (BEAT, ECHO).index(name), "int16")
    free = len(words)
    for point in points:
        if (point.location, point.data_type) not in stand_in._addresses:
            free = stand_in.place(point, free, point.data_type)
    if free > _STAND_IN_REGISTERS:
        raise InputError(f"{plc.rig_file}: {plc.url} has too many signals to be simulated.")
    return stand_in.model_copy(update={"make": plc.make})


def simulator_units(plcs: Plcs) -> dict[str, int]:
    """Each PLC's unit at the simulator: its own, unless two PLCs have the same."""
    units = {name: plc.unit if isinstance(plc, ModbusPlc) else 1 for name, plc in plcs.items()}
    return units if len(set(units.values())) == len(units) else dict(zip(plcs, count(1)))


def connect_to_simulator(
    plcs: ModbusPlcs, at: Endpoint, speed: float | None, on_speed: Callable[[float], object]
) -> Mapping[str, Connection]:
    """Each PLC's connection, to the simulator and nowhere else."""
    units = simulator_units(plcs)
    peers = {name: (at, units[name], plcs[name]) for name in plcs}
    return make_devices(peers, partial(SimulatorDevice, speed=speed, on_speed=on_speed))
