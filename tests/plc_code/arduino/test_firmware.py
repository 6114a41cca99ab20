"""The sketch, built by avr-gcc and run by simavr. Every time is the chip's own."""

import math
import random
import struct

import pytest

from rigloop.rig.starters.starter import starter
from tests.plc_code.arduino.board import Board, framed
from tests.plc_code.arduino.conftest import sketch_of

pytestmark = pytest.mark.xdist_group("arduino")  # one build of the core serves them all

QUICK = {"plcs.uno.watchdog.timeout": 0.3}
LEVEL, STATUS, ECHO, READBACK, PUMP, BEAT = 0, 2, 3, 4, 10, 11
SAFE, RUNNING = (0, 0, 1), (200 / 255, 1, 0)  # the heater's relay is on when low


def outputs(board):
    return tuple(map(board.duty, ("D9", "D8", "D7")))


def start_everything(board):
    board.write(PUMP, 200, 1)
    board.write_coil(0, True)
    board.write_coil(1, True)
    board.write(BEAT, 2)
    assert outputs(board) == RUNNING


@pytest.mark.parametrize("kind", ["tank", "pid", "drive", "relay"])
def test_each_starter_builds_unchanged_and_without_a_message(toolchain, kind):
    assert toolchain.build(sketch_of(base=starter(kind, "arduino"))).messages == ""


def test_no_output_leaves_its_safe_level_at_power_up(power_up):
    board, seen = power_up(QUICK, start=False), set()
    assert board.firmware.messages == ""
    while board.time < 0.002:
        board.run(0)  # one instruction
        seen |= set(enumerate(outputs(board)))
    assert seen == set(enumerate(SAFE)) | set(enumerate([None] * 3))


def test_commands_before_the_first_beat_are_dropped(power_up):
    board = power_up(QUICK)
    board.write(PUMP, 200, 0)
    board.write_coil(1, True)
    assert outputs(board) == SAFE
    board.write(BEAT, 7)
    assert (outputs(board), board.read(ECHO, 2), board.read(PUMP)) == (SAFE, [7, 0], [0])


def test_a_beat_that_stands_still_stops_everything_and_no_old_command_returns(power_up):
    board = power_up(QUICK)
    start_everything(board)
    last_beat = board.time
    while board.time < last_beat + 0.25:
        board.write(PUMP, 200, 2)  # traffic is no beat
    assert outputs(board) == RUNNING
    board.seconds_until(lambda: outputs(board) == SAFE, 0.1)
    assert board.time - last_beat == pytest.approx(0.3, abs=0.01)
    board.write(BEAT, 3)
    assert (outputs(board), board.read(PUMP), board.read(0, 2, function=1)) == (SAFE, [0], [0, 0])
    start_everything(board)


def test_the_watchdog_keeps_time_on_a_line_that_is_never_silent(power_up):
    board = power_up(QUICK)
    start_everything(board)
    board.receive(random.Random(1).randbytes(round(0.31 / board.character)))
    assert outputs(board) == SAFE


def test_the_clocks_wrap_around_without_effect(power_up):
    board = power_up(QUICK)
    board.poke("timer0_millis", struct.pack("<I", 2**32 - 150))
    board.poke("timer0_overflow_count", struct.pack("<I", 2**22 - 20))  # micros() wraps at 20 ms
    start_everything(board)
    assert board.seconds_until(lambda: outputs(board) != RUNNING, 1) == pytest.approx(0.3, abs=0.01)
    board.poke("timer0_millis", struct.pack("<I", 2**32 - 80))  # 49 days on, the beat looks recent
    board.write(PUMP, 200)
    assert outputs(board) == SAFE


def test_a_hung_sketch_is_reset_by_the_chips_own_watchdog(power_up):
    board = power_up(QUICK)
    start_everything(board)
    board.hang()
    assert board.seconds_until(lambda: outputs(board) == SAFE, 1) == pytest.approx(0.51, abs=0.02)
    board.run(0.005)
    board.write(BEAT, 3)
    assert outputs(board) == SAFE
    start_everything(board)
    board.run(0.1)  # and it does not go on resetting
    assert outputs(board) == RUNNING


def test_inputs_follow_their_pins(power_up):
    board = power_up(QUICK)
    assert board.read(STATUS) == [1]  # a loose wire
    board.set_volts(0, 2.5)
    board.set_volts(1, 5.0)
    board.drive("D2", False)
    assert board.read(LEVEL, 3) == [pytest.approx(512, abs=1), 1023, 0]


@pytest.mark.parametrize(("command", "applied"), [(1, 1), (255, 255), (256, 255), (0xFFFF, 0)])
def test_a_command_is_limited_and_read_back(power_up, command, applied):
    board = power_up(QUICK)
    board.write(PUMP, command, 1)
    assert (board.duty("D9"), board.read(READBACK)) == (applied / 255, [applied])


def test_garbled_and_foreign_frames_get_no_answer_and_change_nothing(power_up):
    board = power_up(QUICK)
    pdu = bytes.fromhex("10 000A 0002 04 00C8 0001")
    good = framed(pdu)
    flipped = [good[:n] + bytes([good[n] ^ 1 << n % 8]) + good[n + 1 :] for n in range(len(good))]
    cut = [good[:n] for n in (1, 3, 8, 12)]
    others = [framed(pdu, unit=2), framed(pdu, unit=0), framed(b"\x90\x02"), framed(b"")]
    inside = [framed(b"\x03\x0e" + good + b"\0", unit=2), bytes(257) + good, good + bytes(256)]
    for frame in (*flipped, *cut, *others, *inside):
        assert (board.exchange(frame), outputs(board)) == (b"", SAFE), frame.hex()
    assert (board.ask(pdu), board.duty("D9")) == (pdu[:5], 200 / 255)


def test_a_request_is_heard_one_frame_gap_after_another_units_reply(power_up):
    board = power_up(QUICK)
    for _ in range(10):
        board.receive(framed(bytes.fromhex("03 02 1234"), unit=2))
        board.run(0.00175)
        assert board.read(LEVEL) == [0]


def test_its_own_reply_is_not_taken_for_a_request(power_up):
    board, request = power_up(QUICK), framed(bytes.fromhex("06 000B 0001"))
    board.receive(request)
    sent = b""
    while board.time < 0.05:  # as an RS-485 module that receives what it sends
        board.run(board.character / 4)
        sent += (more := board.take_sent())
        board.receive(more)
    assert sent == request


REFUSED = {
    "03 0005 0001": 2,  # between the words
    "03 000B 0002": 2,
    "03 FFFF 0002": 2,  # it would wrap to address 0
    "04 0000 0001": 2,
    "02 0000 0001": 2,
    "01 0000 0003": 2,
    "06 0000 0001": 2,  # an input
    "06 0003 0001": 2,  # the echo
    "05 0002 FF00": 2,
    "10 000A 0003 06 00C8 0009 0000": 2,
    "10 0004 0007 0E" + "0009" * 7: 2,
    "03 0000 0000": 3,
    "03 0000 007E": 3,
    "01 0000 07D1": 3,
    "03 0000": 3,
    "06 000A 0009 00": 3,
    "05 0000 0001": 3,
    "10 000A 0002 02 0009": 3,
    "10 000A 0002 04 0009": 3,
    "10 000A 0000 00": 3,
    "0F 0000 0002 02 0000": 3,
    "08 0000 0000": 1,
    "2B 0E 01 00": 1,
}


def test_wrong_requests_get_the_standards_exception_and_change_nothing(power_up):
    board = power_up({"plcs.uno.watchdog": False})
    board.write(PUMP, 200)
    assert board.ask(bytes.fromhex("0F 0000 0002 01 03")) == bytes.fromhex("0F 0000 0002")
    for request, code in REFUSED.items():
        pdu = bytes.fromhex(request)
        assert (board.ask(pdu), outputs(board)) == (bytes([pdu[0] | 0x80, code]), RUNNING), request
    board.run(0.3)  # with the above, longer than the chip's own watchdog
    assert board.read(0, 11) == [0, 0, 1, 0, 200, 0, 0, 0, 0, 0, 200]


def test_random_requests_with_a_good_crc_are_all_answered(power_up):
    board, chance = power_up(QUICK), random.Random(2)
    for _ in range(60):
        start, count = (chance.choice([0, 1, 2, 10, 11, 125, 2000, 0xFFFF]) for _ in range(2))
        pdu = struct.pack(">BHH", chance.choice([1, 2, 3, 4, 5, 6, 15, 16]), start, count)
        pdu += chance.choice([b"", b"", bytes([2 * count % 256]) + bytes(2 * count % 8)])
        assert board.ask(pdu)[0] & 0x7F == pdu[0]


@pytest.mark.parametrize("order", ["low-first", "high-first"])
def test_every_table_and_type_and_a_safe_output_that_is_not_off(power_up, order):
    def words(kind, value):
        halves = struct.unpack(">HH", struct.pack(f">{kind}", value))
        return list(halves if order == "high-first" else reversed(halves))

    board = power_up(
        {
            "plcs.uno.url": "rtu:COM3?baud=9600&parity=E&stopbits=2",
            "plcs.uno.word_order": order,
            "plcs.uno.read_blocks": [{"address": "input:1000", "count": 125}],
            "signals.level.address": "input:1001",
            "signals.level.type": "float32",
            "signals.level.status": "discrete:40000",
            "signals.level.status_io": "!A2",
            "signals.temperature.address": "%MD30",
            "signals.pump.address": "%MF20",
            "signals.pump.readback": "%MF22",
            "signals.pump.io": 3,
            "signals.pump.raw": [255, 0],
            "signals.pump.run": {"address": "holding:0x2000", "on": 0x8001, "off": 5, "io": "A3"},
            "signals.heater.address": "holding:12",
            "signals.heater.readback": "discrete:40009",
            "signals.heater.io": "D7",
            "loops.tank.period": 2.0,
            "loops.tank.safe_output": 20.0,
            "loops.heat.period": 2.0,
            "loops.heat.safe_output": 100.0,
        },
        baud=9600 * 11 / 12,
    )
    assert board.firmware.messages == ""
    assert (board.memory[0xC2], board.memory[0xC4]) == (0b0010_1110, 207)  # UCSR0C and UBRR0L
    assert list(map(board.duty, ("D3", "A3", "D7"))) == [204 / 255, 1, 1]
    board.set_volts(0, 5.0)
    board.set_volts(1, 5.0)
    board.drive("A2", False)
    assert board.read(1000, 125, function=4) == [0, *words("f", 1023), *[0] * 122]
    assert board.read(30, 2) == words("i", 1023)
    assert board.read(40000, 10, function=2) == [1, *[0] * 8, 1]
    board.write(BEAT, 1, 0)
    board.write(0x2000, 1)  # neither of its two commands
    for command, applied in ((99.75, 99.75), (math.inf, 255), (math.nan, 204)):
        board.write(20, *words("f", command))
        assert (board.duty("D3"), board.read(22, 2)) == (round(applied) / 255, words("f", applied))
    assert (board.duty("A3"), board.duty("D7")) == (0, 0)
    for half in ("06 0014 0000", "06 0015 0000"):
        assert board.ask(bytes.fromhex(half)) == b"\x86\x02"


def test_a_mega_uses_its_own_pins_and_its_sketch_is_refused_for_an_uno(toolchain, power_up):
    changes = {"signals.level.io": "A7", "signals.pump.io": "D7", "signals.heater.io": "D22"}
    changes["plcs.uno.url"] = "rtu:COM3?baud=115200&parity=N"
    board = power_up(changes, kind="mega", baud=115200)
    board.set_volts(7, 5.0)
    board.write(PUMP, 51, 1)
    board.write_coil(1, True)
    assert (board.read(LEVEL), board.duty("D7"), board.duty("D22")) == ([1023], 0.2, 1)
    with pytest.raises(AssertionError, match="is for an Arduino Mega"):
        toolchain.build(sketch_of({"plcs.uno.board": "mega"}))


def test_a_nano_reads_a7(power_up):
    board = power_up({"signals.level.io": "A7", "plcs.uno.unit": 247}, kind="nano")
    board.set_volts(7, 5.0)
    assert board.ask(bytes.fromhex("03 0000 0001"), unit=247) == bytes.fromhex("03 02 03FF")


def test_the_largest_table_fits_an_uno_and_a_signal_with_no_pin_has_a_variable(toolchain):
    changes = {f"signals.s{n}.address": f"input:{n}" for n in range(141)}
    changes |= {"name": "*/ \\ °/ ??/", "signals.level.unit": "??/", "signals.pump.io": None}
    text = sketch_of(changes).replace(
        "  readInputs();", "  s140_io = pump_io + 1;\n  readInputs();"
    )
    firmware = toolchain.build(text)
    assert "Connected to no pin: s0_io" in firmware.messages
    assert firmware.ram < 2048 - 300
    board = Board(toolchain, firmware)
    board.run(0.005)
    board.write(PUMP, 41, 1)
    assert board.read(140, function=4) == [42]
