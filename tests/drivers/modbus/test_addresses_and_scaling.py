import contextlib
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.client import ModbusTcpClient

from rigloop.drivers.interface import Traffic
from rigloop.drivers.modbus.address import Address, Table, parse_address
from rigloop.drivers.modbus.blocks import plan_reads
from rigloop.drivers.modbus.channel import Channel
from rigloop.drivers.modbus.driver import _line_time
from rigloop.drivers.modbus.endpoint import SerialEndpoint, TcpEndpoint, parse_endpoint
from rigloop.drivers.modbus.registers import RegisterPlan
from rigloop.drivers.modbus.settings import ModbusPlc, ModbusSignal
from rigloop.drivers.reading import Quality
from rigloop.drivers.scaling import Scaling

LEVEL = Channel(parse_address("%MW100"), Scaling((4000, 20000), (0, 1.5)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("%MW100", (Table.HOLDING, 100, "int16", None)),
        (" %mw 100", (Table.HOLDING, 100, "int16", None)),
        ("400101", (Table.HOLDING, 100, "int16", None)),
        ("30001", (Table.INPUT, 0, "int16", None)),
        ("%MD4", (Table.HOLDING, 4, "int32", None)),
        ("%MF65534", (Table.HOLDING, 65534, "float32", None)),
        ("%M5", (Table.COIL, 5, "bit", None)),
        ("%MW7:X15", (Table.HOLDING, 7, "bit", 15)),
        ("input:3", (Table.INPUT, 3, "int16", None)),
        ("Discrete 2", (Table.DISCRETE, 2, "bit", None)),
    ],
)
def test_notations(text, expected):
    assert parse_address(text) == expected
    assert parse_address(str(parse_address(text))) == expected


@pytest.mark.parametrize(
    ("text", "data_type", "hint"),
    [
        ("%IW0.1", None, "copy it"),
        ("MW100", None, "Write it like"),
        ("%MW1 00", None, "space inside"),
        ("100", None, "Write it like"),
        ("%MF65535", None, "outside"),
        ("40000", None, "outside"),
        ("%MW1:X16", None, "bits 0 to 15"),
        ("%MF2", "int16", "cannot hold"),
        ("%M2", "uint16", "cannot hold"),
    ],
)
def test_bad_addresses_name_the_cure(text, data_type, hint):
    with pytest.raises(ValueError, match=hint):
        parse_address(text, data_type)


def test_urls():
    assert parse_endpoint("TCP://PLC.local") == TcpEndpoint("plc.local", 502)
    assert parse_endpoint("rtu:COM3") == SerialEndpoint("COM3", 19200, "E", 1)
    line = parse_endpoint("rtu:///dev/ttyS0?Baud=9600&parity=none&stopbits=2")
    assert line == SerialEndpoint("/dev/ttyS0", 9600, "N", 2)
    assert line.gap == pytest.approx(0.004, rel=0.01)
    assert parse_endpoint("rtu:COM3?baud=38400").gap == 0.00175
    assert parse_endpoint("rtu:com3").identity == parse_endpoint(r"rtu:\\.\COM3").identity
    with pytest.raises(ValueError, match="Did you mean 'baud'"):
        parse_endpoint("rtu:COM3?baudrate=9600")


@given(
    st.text("%MWDFX:.0129 ?&=/[]tcprubad\0²", max_size=20), st.sampled_from(["", "tcp://", "rtu:"])
)
def test_parsers_raise_only_value_errors(text, scheme):
    with contextlib.suppress(ValueError):
        assert 0 <= parse_address(text).start <= 65535
    with contextlib.suppress(ValueError):
        assert parse_endpoint(scheme + text).identity


@given(st.data(), st.booleans())
@pytest.mark.parametrize(
    ("data_type", "values"),
    [
        ("int16", st.integers(-(2**15), 2**15 - 1)),
        ("uint16", st.integers(0, 2**16 - 1)),
        ("int32", st.integers(-(2**31), 2**31 - 1)),
        ("uint32", st.integers(0, 2**32 - 1)),
        ("float32", st.floats(-(2.0**100), 2.0**100, width=32)),
    ],
)
def test_registers_agree_with_pymodbus(data_type, values, data, low_first):
    value = data.draw(values)
    channel = Channel(
        parse_address("holding:0", data_type), order="low-first" if low_first else "high-first"
    )
    expected = ModbusTcpClient.convert_to_registers(
        value, ModbusTcpClient.DATATYPE[data_type.upper()], "little" if low_first else "big"
    )
    assert channel.cells_for(value) == expected
    assert channel.counts_in(expected) == value


def test_a_value_beyond_the_type_saturates_and_never_wraps():
    assert LEVEL.cells_for(40000) == [32767]
    assert Channel(parse_address("%MW0", "uint16")).cells_for(-5) == [0]


@given(
    st.floats(0, 1),
    st.sampled_from([(0, 1.5), (100, -20)]),
    st.sampled_from([(0, 10000), (4000, 20000)]),
)
def test_scaling_round_trips_within_half_a_count(share, scale, raw):
    channel = Channel(parse_address("%MW0"), Scaling(raw, scale))
    value = scale[0] + share * (scale[1] - scale[0])
    counts = channel.counts_in(channel.cells_for(channel.counts_of(value)))
    assert channel.reading(counts).value == pytest.approx(
        value, abs=0.501 * abs(channel.scaling.slope) * (channel.address.type != "float32")
    )
    assert channel.scaling.electrical(counts) == pytest.approx(4 + 16 * share, abs=0.001)


@pytest.mark.parametrize(
    ("counts", "quality"),
    [
        (3600, "bad"),
        (3601, "uncertain"),
        (3800, "good"),
        (20500, "good"),
        (20999, "uncertain"),
        (21000, "bad"),
        (math.nan, "bad"),
    ],
)
def test_ne43(counts, quality):
    reading = LEVEL.reading(counts)
    assert (reading.quality, reading.raw) == (quality, counts)
    assert (reading.value is None) == (quality == "bad")


def test_a_tm3_with_a_broken_wire_is_not_an_empty_tank():
    status = Channel(parse_address("%MW101"))
    assert LEVEL.reading(4000).with_status(status.reading(0)).value == 0
    broken = LEVEL.reading(4000).with_status(status.reading(6))
    assert (broken.value, broken.quality) == (None, Quality.BAD)


addresses = st.builds(
    Address,
    st.sampled_from([Table.HOLDING, Table.INPUT]),
    st.integers(0, 400),
    st.sampled_from(["int16", "float32"]),
)


@given(st.lists(addresses, max_size=200), st.integers(0, 50))
def test_reads_cover_every_value_whole_within_the_protocol_limit(wanted, gap):
    blocks = plan_reads(wanted, gap)
    assert all(block.length <= 125 for block in blocks)
    for a in wanted:
        assert any(
            b.table is a.table and b.start <= a.start and a.start + a.width <= b.start + b.length
            for b in blocks
        )


PLC = ModbusPlc(url="rtu:COM1", watchdog=False)
WORDS = {str(n): ModbusSignal(address=f"%MW{n}") for n in range(301)}
PLAN = RegisterPlan(PLC, WORDS)


@given(st.sets(st.integers(0, 300)), st.booleans())
def test_writes_touch_exactly_the_named_registers(holes, dense):
    named = sorted(set(range(300)) - holes if dense else holes)
    writes = [write[1:] for write in PLAN.encode({str(index): index for index in named})]
    assert all(cells == list(range(start, start + len(cells))) for start, cells in writes)
    assert [cell for _, cells in writes for cell in cells] == named
    assert all(len(cells) <= 123 for _, cells in writes)


def test_ten_registers_in_and_two_out_take_39_ms_at_19200():
    scan = Traffic("main", {name: WORDS[name] for name in "0123456789"}, ["8", "9"], 1.0, [])
    assert _line_time(PLC, scan, PLC.endpoint, 0.0) == pytest.approx(0.039, abs=0.0005)
