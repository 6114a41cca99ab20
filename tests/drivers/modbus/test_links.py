import asyncio
import os
import time
from contextlib import asynccontextmanager, contextmanager

import pytest
from pymodbus.framer import FramerRTU

from rigloop.drivers.interface import LinkDown
from rigloop.drivers.modbus.address import Table
from rigloop.drivers.modbus.blocks import Block
from rigloop.drivers.modbus.device import make_devices
from rigloop.drivers.modbus.endpoint import SerialEndpoint, TcpEndpoint
from rigloop.drivers.modbus.link import Refused
from rigloop.drivers.modbus.settings import ModbusPlc
from rigloop.drivers.reconnection import LONGEST_BACKOFF
from rigloop.runtime.live.connections import close
from tests.peers import PymodbusPlc, needs_pty, null_modem
from tests.rigs import free_port

ONE = Block(Table.HOLDING, 0, 1)


@asynccontextmanager
async def devices_at(endpoint, units=(1,), patience=20.0):
    plc = ModbusPlc.model_construct(timeout=patience)
    devices = make_devices({str(unit): (endpoint, unit, plc) for unit in units})
    try:
        yield list(devices.values())
    finally:
        await close(devices)


async def read_when_back(device):
    async with asyncio.timeout(120):
        while True:
            try:
                return await device.read(ONE)
            except LinkDown:
                await asyncio.sleep(0.02)


@pytest.mark.parametrize("serial", [False, pytest.param(True, marks=needs_pty)])
async def test_every_table_of_two_units_on_pymodbus_own_server(serial, tmp_path):
    @contextmanager
    def wiring():
        if serial:
            with null_modem(tmp_path) as (ours, theirs):
                yield SerialEndpoint(str(ours)), theirs
        else:
            yield TcpEndpoint("127.0.0.1", port := free_port()), port

    with wiring() as (endpoint, port):
        async with PymodbusPlc((1, 7)).serving(port) as plc, devices_at(endpoint, (1, 7)) as pair:
            units = await asyncio.gather(*(d.read(Block(Table.INPUT, 3, 2)) for d in pair))
            assert units == [(1, 1), (7, 7)]
            assert await pair[0].read(Block(Table.COIL, 0, 10)) == [1, 0, 1] + [0] * 7
            assert await pair[0].read(Block(Table.DISCRETE, 1, 3)) == [1, 0, 1]
            await pair[1].write(100, list(range(123)))
            assert await plc.get(100, 123, unit=7) == list(range(123))
            assert await pair[1].read(Block(Table.HOLDING, 99, 125)) == (0, *range(123), 0)
            with pytest.raises(Refused, match="%MW5000: exception 2, it has no such address"):
                await pair[0].read(Block(Table.HOLDING, 5000, 1))
            assert await pair[0].read(ONE) == (0,)


@asynccontextmanager
async def scripted_tcp(reply, unit=1, patience=20.0):
    """`reply(request_frame)` gives bytes to send back, a list of segments, or None to hang up."""
    requests, handlers = [], []

    async def serve(reader, writer):
        handlers.append(asyncio.current_task())
        try:
            while request := await reader.read(300):
                requests.append(request[7:])
                if (segments := reply(request)) is None:
                    break
                for segment in segments if isinstance(segments, list) else [segments]:
                    writer.write(segment)
                    await asyncio.sleep(0.001)
        except ConnectionResetError:
            pass
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        endpoint = TcpEndpoint(*server.sockets[0].getsockname())
        async with devices_at(endpoint, (unit,), patience) as (device,):
            yield device, requests
        await asyncio.gather(*handlers)


def framed(request, pdu):
    return request[:4] + (len(pdu) + 1).to_bytes(2) + request[6:7] + pdu


@pytest.mark.parametrize(
    "reply",
    [
        lambda r: framed(r, b"\x03\x04\0\1\0\2"),  # too many registers
        lambda r: framed(r, b"\x03\x02\0"),  # too short
        lambda r: framed(r, b"\x04\x02\0\1"),  # another function
        lambda r: framed(b"\x7f" + r[1:], b"\x03\x02\0\1"),  # another transaction
        lambda r: framed(r[:6] + b"\x09", b"\x03\x02\0\1"),  # another unit
        lambda r: framed(r, b"\x83\x0b"),  # a gateway whose unit is dead
        lambda r: b"HTTP/1.1 400 Bad Request\r\n\r\n",
        lambda r: b"",
    ],
)
async def test_a_wrong_reply_is_never_a_reading(reply):
    async with scripted_tcp(reply, patience=0.2) as (device, _):
        with pytest.raises(LinkDown):
            await device.read(ONE)


@pytest.mark.parametrize("acknowledgement", [b"\x10\0\x63\0\1", None])
async def test_a_failed_write_is_reported_and_never_sent_again(acknowledgement):
    def reply(request):
        pdu = b"\x03\x02\0\1" if request[7] == 3 else acknowledgement
        return framed(request, pdu) if pdu else b""

    async with scripted_tcp(reply) as (device, requests):
        await device.read(ONE)
        device._timeout = 0.3
        for _ in range(2):
            with pytest.raises(LinkDown):
                await device.write(5, [777])
        device._timeout = 20.0
        await read_when_back(device)
    assert [request[0] for request in requests] == [3, 16, 3]


async def test_backoff_is_capped_and_an_absent_plc_is_found_later():
    port = free_port()
    async with devices_at(TcpEndpoint("127.0.0.1", port)) as (device,):
        waits = []
        for _ in range(9):
            device.backoff.retry_at = 0
            with pytest.raises(LinkDown, match="cannot connect"):
                await device.read(ONE)
            waits.append(device.backoff.wait)
        assert waits == sorted(waits)
        assert waits[0] < waits[-2] == waits[-1] == LONGEST_BACKOFF
        device.backoff.retry_at = 0
        async with PymodbusPlc().serving(port):
            assert await read_when_back(device) == (0,)


def rtu(pdu):
    frame = b"\1" + pdu
    return frame + FramerRTU.compute_CRC(frame).to_bytes(2)


@contextmanager
def pty(baud=19200):
    master, slave = os.openpty()
    try:
        yield master, SerialEndpoint(os.ttyname(slave), baud)
    finally:
        os.close(master)
        os.close(slave)


@needs_pty
async def test_a_late_rtu_reply_is_not_taken_for_the_next():
    with pty() as (master, endpoint):
        async with devices_at(endpoint, patience=0.5) as (device,):
            with pytest.raises(LinkDown, match="no reply"):
                await device.read(ONE)
            os.read(master, 8)
            os.write(master, rtu(b"\x03\x02\0\1"))
            device._timeout = 20.0
            second = asyncio.create_task(read_when_back(device))
            await asyncio.to_thread(os.read, master, 8)
            os.write(master, rtu(b"\x03\x02\0\2"))
            assert await second == (2,)


@needs_pty
async def test_the_gap_between_rtu_frames_is_kept():
    def slave(master):
        os.read(master, 8)
        replied = time.perf_counter()
        os.write(master, rtu(b"\x03\x02\0\1"))
        os.read(master, 8)
        gap = time.perf_counter() - replied
        os.write(master, rtu(b"\x03\x02\0\1")[:-1] + b"?")
        return gap

    with pty(baud=1200) as (master, endpoint):
        async with devices_at(endpoint) as (device,):
            gap = asyncio.create_task(asyncio.to_thread(slave, master))
            await device.read(ONE)
            with pytest.raises(LinkDown, match="garbled"):
                await device.read(ONE)
            assert await gap >= 3.5 * 11 / 1200


@needs_pty
async def test_an_adapter_that_is_unplugged_and_returns(tmp_path):
    async with devices_at(SerialEndpoint(str(tmp_path / "ttyA")), patience=2.0) as (device,):
        with pytest.raises(LinkDown, match="cannot open the port: No such file"):
            await device.read(ONE)
        for _ in range(2):
            with null_modem(tmp_path) as (_, theirs):
                async with PymodbusPlc().serving(theirs):
                    assert await read_when_back(device) == (0,)
            with pytest.raises(LinkDown, match="the port failed"):
                await device.read(ONE)
