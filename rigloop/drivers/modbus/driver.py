"""Modbus's entry in the table of drivers, and the check that the scans fit on their links."""

from collections.abc import Iterable, Iterator, Mapping

from rigloop.drivers.interface import Connection, Driver, Traffic
from rigloop.drivers.modbus._diagnosis import diagnose
from rigloop.drivers.modbus.device import make_devices
from rigloop.drivers.modbus.endpoint import Endpoint, SerialEndpoint
from rigloop.drivers.modbus.registers import RegisterPlan
from rigloop.drivers.modbus.settings import ModbusPlc, link_users
from rigloop.files.toml import KeyProblem

_MOST_LINE_LOAD = 0.8  # the rest of the time is for the PLC to prepare its replies
# The characters of a request and its reply on a serial line, without a block's data.
_READ, _WRITE, _SINGLE_WRITE = 8 + 5, 9 + 8, 8 + 8


def _connect(plcs: Mapping[str, ModbusPlc]) -> Mapping[str, Connection]:
    return make_devices({name: (plc.endpoint, plc.unit, plc) for name, plc in plcs.items()})


def _check_links(plcs: Mapping[str, ModbusPlc], traffic: Iterable[Traffic]) -> Iterator[KeyProblem]:
    """Units on one link agree on its settings, and their requests and pauses fit into it."""
    all_scans: list[Traffic] = []
    for names in link_users({name: (plc.endpoint, plc) for name, plc in plcs.items()}):
        line, pause = plcs[names[0]].endpoint, max(plcs[name].pause for name in names)
        for name in names:
            if plcs[name].endpoint.framing != line.framing:
                yield KeyProblem(["plcs", name, "url"], f"must match its line's settings, {line}.")
        if not (pause or isinstance(line, SerialEndpoint)):
            continue
        all_scans = all_scans or list(traffic)  # planned only where a link needs it
        scans = [scan for scan in all_scans if scan.plc in names]
        loads = [_line_time(plcs[scan.plc], scan, line, pause) / scan.period for scan in scans]
        if sum(loads) > _MOST_LINE_LOAD:
            yield _overload(scans[loads.index(max(loads))], sum(loads), line, pause)


def _overload(worst: Traffic, load: float, line: Endpoint, pause: float) -> KeyProblem:
    enough = 1.05 * worst.period * load / _MOST_LINE_LOAD
    limits = {f"pause = {pause:g}": "a shorter pause"} if pause else {}
    if isinstance(line, SerialEndpoint):
        limits[f"{line.baud} baud"] = "a higher baud rate"
    return KeyProblem(
        worst.period_key,
        f"{worst.period:g} s is too short for {' and '.join(limits)}: the requests would take "
        f"{load:.0%} of the line's time. Use {enough:.2g} s or more, "
        f"{', '.join(limits.values())}, or neighbouring addresses.",
    )


def _line_time(plc: ModbusPlc, scan: Traffic, line: Endpoint, pause: float) -> float:
    """The seconds for which one scan occupies the link, if the PLC answers at once."""
    plan = RegisterPlan(plc, scan.points)
    sizes = [_READ + block.data_size for block in plan.blocks]
    for table, _, cells in plan.encode(dict.fromkeys(scan.written, 0.0)):
        is_single = table.holds_bits or plc.write_function == 6
        sizes.append(_SINGLE_WRITE if is_single else _WRITE + 2 * len(cells))
    if not isinstance(line, SerialEndpoint):
        return len(sizes) * pause
    return sum(sizes) * line.character_time + len(sizes) * (line.gap + max(line.gap, pause))


DRIVER = Driver(ModbusPlc, _connect, _check_links, diagnose)
